"""From one MetaboNet-shaped file of simulated people, eight weeks each, to a finished report.

    python benchmarks/scale.py [--json] [--patients 200 --patients 2000]

For each size: a run from nothing to the windows; its continuation to the `early_warning` report;
and the windows again, after the file was written anew with one more person. Each is a process of
its own. 2,000 people need about 10 GB in the temporary folder.
"""

import json
import tempfile
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from measuring import glyco_run

from glyco_pipeline.physiology.simulator import START, simulate_patient
from glyco_pipeline.prepare.grid import SLOT
from glyco_pipeline.processes import in_processes
from glyco_pipeline.settings.sections import SLOTS_PER_DAY

DAYS = 56
_COLUMNS = 37  # as MetaboNet has
_PEOPLE_A_ROW_GROUP = 64


def _on_slots(events: list[Any], otherwise: float) -> np.ndarray:
    """Each event's last value, in the slot that holds its time."""
    grid = np.full(DAYS * SLOTS_PER_DAY, otherwise)
    times = np.array([event[0].asm8 for event in events])
    slots = (times - START.asm8) // SLOT.to_timedelta64()
    grid[slots.clip(0, len(grid) - 1)] = [event[-1] for event in events]
    return grid


def simulated_rows(number: int) -> pa.Table:
    rng = np.random.default_rng([0, number])
    person, slots = simulate_patient(DAYS, rng), np.arange(DAYS * SLOTS_PER_DAY)
    # Every other person has a closed loop's basal, which changes in each slot and fills a table.
    basal = person.basal[0][1] / 12 * (1 + number % 2 * rng.uniform(-0.5, 0.5, len(slots)))
    basal, bolus = basal.round(3), _on_slots(person.boluses, 0)
    rows = {
        "source_file": "simulated",
        "id": str(number),
        "date": pd.date_range(START, periods=len(slots), freq=SLOT),
        "CGM": _on_slots(person.glucose, np.nan),
        "basal": basal,
        "bolus": bolus,
        "insulin": basal + bolus,
        "carbs": _on_slots(person.meals, np.nan),
        "is_test": slots >= 0.8 * len(slots),
        "weight": round(person.weight_kg * 2.2046),
    }
    unread = {f"unread_{place}": np.nan for place in range(len(rows), _COLUMNS)}
    return pa.Table.from_pandas(pd.DataFrame(rows | unread), preserve_index=False)


def _row_group(numbers: range) -> pa.Table:
    return pa.concat_tables(map(simulated_rows, numbers))


def write_pool(path: Path, people: int, earlier: Path | None = None) -> None:
    """The people of an `earlier` file are copied, since simulating takes longer."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft, first = path.with_name(".draft"), 1
    with pq.ParquetWriter(draft, simulated_rows(0).schema) as writer:
        if earlier:
            with pq.ParquetFile(earlier) as file:
                first += file.metadata.num_rows // (DAYS * SLOTS_PER_DAY)
                for group in range(file.num_row_groups):
                    writer.write_table(file.read_row_group(group))
        numbers, step = range(first, people + 1), _PEOPLE_A_ROW_GROUP
        groups = [numbers[at : at + step] for at in range(0, len(numbers), step)]
        for rows in in_processes(_row_group, groups):
            writer.write_table(rows)
    draft.replace(path)


def measure(patients: int, pool: Path, folder: Path) -> dict[str, Any]:
    raw, home = folder / "raw", folder / "home"
    write_pool(raw / "pool.parquet", patients, pool)
    windows = glyco_run(raw, home, "--until", "windows")
    report = glyco_run(raw, home, "--study", "early_warning", "--until", "report")
    rows = json.loads((home / "cohort/warehouse/stamp.json").read_text())["details"]["patients"]
    page = home / "reports/early_warning/index.html"
    write_pool(raw / "pool.parquet", patients + 1, pool)
    return {
        "patients": patients,
        "readings": sum(row["readings"] for row in rows.values()),
        "to_windows": windows,
        "on_to_report": report,
        "whole": {
            "seconds": windows["seconds"] + report["seconds"],
            "peak_gb": max(windows["peak_gb"], report["peak_gb"]),
        },
        "page_mb": page.stat().st_size / 1e6,
        "one_more_patient": glyco_run(raw, home, "--until", "windows"),
    }


@click.command(help=__doc__)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--patients", "sizes", multiple=True, type=click.IntRange(2), default=(200, 2000))
@click.option("--keep", type=click.Path(path_type=Path), help="A folder to keep the homes in.")
def main(as_json: bool, sizes: tuple[int, ...], keep: Path | None) -> None:
    found: list[dict[str, Any]] = []
    for patients in sizes:
        with tempfile.TemporaryDirectory() as scratch:
            folder = (keep or Path(scratch)).resolve()
            if not (pool := folder / f"pool-{patients}.parquet").exists():
                write_pool(pool, patients)
            run = Path(tempfile.mkdtemp(f"-{patients}", "run-", folder))
            found.append(measure(patients, pool, run))
    found.sort(key=lambda size: size["patients"])
    rates = [size["whole"]["seconds"] / size["readings"] for size in found]
    for size, rate in zip(found, rates, strict=True):
        whole, one_more = size["whole"], size["one_more_patient"]["seconds"]
        size["ratios"] = {
            "time_per_reading_over_the_smallest": rate / rates[0],
            "one_more_patient_over_whole": one_more / whole["seconds"],
        }
        click.echo(
            f"{size['patients']} simulated patients: {whole['seconds']:.0f} s, "
            f"{whole['peak_gb']:.2f} GB, {rate / rates[0]:.2f} x the smallest's time per reading; "
            f"one more in {one_more:.0f} s",
            err=as_json,
        )
    if as_json:
        click.echo(json.dumps({"data": "simulated", "sizes": found}, indent=2))


if __name__ == "__main__":
    main()
