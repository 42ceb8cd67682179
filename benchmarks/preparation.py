"""From XML to windows, beside GluPredKit's OhioT1DM parser on the same files of six weeks each.

    python -m venv PEER && PEER/bin/pip install pandas && PEER/bin/pip install --no-deps glupredkit
    python benchmarks/preparation.py --peer PEER/bin/python [--json] [--patients 240] [--rounds 3]

Ours is a whole `glyco run --until windows` into a new home, on every core. The peer parses each
person onto its 5-minute grid, as it ships, on one core, and stores nothing. Both include imports.
"""

import json
import re
import shutil
import statistics
import tempfile
from functools import partial
from itertools import cycle
from pathlib import Path

import click
from measuring import glyco_run, measured

from glyco_pipeline.physiology.demo_cohort import write_cohort
from glyco_pipeline.processes import in_processes

DAYS = 42
_FOLDERS = {"training": "OhioT1DM/2020/train", "testing": "OhioT1DM/2020/test"}
_SECTIONS_IT_NEEDS = ("exercise", "basis_heart_rate", "basis_gsr", "basis_skin_temperature")
_PEER = """
import sys
from pathlib import Path
from glupredkit.parsers import ohio_t1dm

# It looks these up by OhioT1DM's own ids.
ohio_t1dm.get_gender = ohio_t1dm.get_insulin_delivery_device = lambda _: "unknown"
for path in sorted(Path(sys.argv[1]).rglob("*-ws-training.xml")):
    grid = ohio_t1dm.Parser()(sys.argv[1], path.name.removesuffix("-ws-training.xml"), "2020")
    assert grid["CGM"].count()
"""


def write_person(raw: Path, number: int) -> None:
    """In the folders, and with the empty sections, that the peer expects."""
    blanks = "".join(f"\t<{name} />\n" for name in _SECTIONS_IT_NEEDS)
    paths = write_cohort(raw, number, DAYS, first=number)
    for path, folder in zip(paths, _FOLDERS.values(), strict=True):
        (raw / folder).mkdir(parents=True, exist_ok=True)
        text = path.read_text().replace("</patient>", f"{blanks}</patient>")
        (raw / folder / path.name).write_text(text)
        path.unlink()


def copy_people(raw: Path, patients: int, originals: Path) -> None:
    """Round and round, under new ids. Ours then also has their shared traces to find."""
    firsts = sorted(originals.rglob("*-ws-training.xml"))
    for number, first in zip(range(1, patients + 1), cycle(firsts)):
        for part, folder in _FOLDERS.items():
            (path,) = originals.rglob(first.name.replace("training", part))
            text = re.sub(r'<patient id="[^"]*"', f'<patient id="copy-{number}"', path.read_text())
            (raw / folder).mkdir(parents=True, exist_ok=True)
            (raw / folder / f"copy-{number}-ws-{part}.xml").write_text(text)


@click.command(help=__doc__)
@click.option("--peer", required=True, type=click.Path(exists=True), help="Its Python.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--patients", type=click.IntRange(1), default=240)
@click.option("--rounds", type=click.IntRange(1), default=3)
@click.option("--copies-of", type=Path, help="A folder of XML to use in place of simulated people.")
@click.option("--keep", type=click.Path(path_type=Path), help="A folder to keep the files in.")
def main(
    peer: str, as_json: bool, patients: int, rounds: int, copies_of: Path | None, keep: Path | None
) -> None:
    kind = "copied" if copies_of else "simulated"
    with tempfile.TemporaryDirectory() as scratch:
        raw, home = (keep or Path(scratch)) / f"{kind}-{patients}", Path(scratch) / "home"
        if copies_of:
            copy_people(raw, patients, copies_of)
        elif not raw.exists():
            list(in_processes(partial(write_person, raw), list(range(1, patients + 1))))
        timings = []
        for _ in range(rounds):
            ours = glyco_run(raw, home, "--until", "windows")
            timings.append({"ours": ours, "peer": measured(peer, "-c", _PEER, raw)})
            shutil.rmtree(home)
    ratios = [timing["ours"]["seconds"] / timing["peer"]["seconds"] for timing in timings]
    ratio = statistics.median(ratios)
    click.echo(
        f"{patients} {kind} patients: {ratio:.2f} of the peer's time "
        f"({min(ratios):.2f} to {max(ratios):.2f})",
        err=as_json,
    )
    if as_json:
        found = {"data": kind, "patients": patients, "time_over_peer": ratio}
        click.echo(json.dumps(found | {"rounds": timings}, indent=2))


if __name__ == "__main__":
    main()
