"""The sections that every report ends with: what data was used, and with which settings."""

import numpy as np
import pandas as pd
from matplotlib import figure as mpl_figure
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize

from glyco_pipeline.reports.blocks import Block, Evidence, Figure, Folded, Table, Text
from glyco_pipeline.reports.drawings import day_of_recording
from glyco_pipeline.reports.plotting import BLUE, RED, as_png, new_figure

_MOST_CALENDAR_ROWS = 40
_CELL_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * (0.45, 0.19)
_MOST_LISTED = 200  # periods, patients or files in one table


@as_png
def _calendar(periods: pd.DataFrame) -> mpl_figure.Figure:
    patients = list(periods["patient_id"].unique())
    figure = new_figure(1.3 + 0.36 * len(patients))
    axis = figure.subplots()
    day = day_of_recording(periods) + 1
    row = pd.Index(patients).get_indexer(periods["patient_id"]) + np.where(
        periods["is_night"], 0.21, -0.21
    )
    shades = ScalarMappable(
        Normalize(0, 100), LinearSegmentedColormap.from_list("", ["#f0f3f7", BLUE])
    )
    colours = shades.to_rgba(100 * (1 - periods["missing_fraction"].to_numpy()))
    # One collection: thousands of bars of their own take seconds.
    cells = np.column_stack([day, row])[:, None] + _CELL_CORNERS
    axis.add_collection(PolyCollection(list(cells), facecolors=colours, linewidths=0))
    dropped = ~periods["is_kept"].to_numpy()
    axis.plot(day[dropped], row[dropped], "x", color=RED, ms=5, mew=1.6, label="dropped")
    axis.set_yticks(range(len(patients)), [patient[:24] for patient in patients])
    axis.set(xlabel="Day of the recording", xlim=(0.3, day.max() + 0.7))
    axis.locator_params(axis="x", integer=True)
    axis.set_ylim(len(patients) - 0.4, -0.6)
    axis.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    figure.colorbar(shades, ax=axis, label="% of slots observed", fraction=0.03, pad=0.015)
    return figure


def _first_of(caption: str, rows: list[dict[str, str]], label_columns: int) -> Table:
    if len(rows) > _MOST_LISTED:
        caption += f" The first {_MOST_LISTED} of {len(rows):,}."
    return Table(caption, rows[:_MOST_LISTED], label_columns)


def coverage(evidence: Evidence) -> list[Block]:
    cohort = evidence.cohort
    periods, patients = cohort.table("periods"), cohort.table("patients")
    dropped = periods[~periods["is_kept"]]
    shown = (~periods["is_kept"]).groupby(periods["patient_id"]).sum().nlargest(_MOST_CALENDAR_ROWS)
    rules = ", ".join(f"{rule} {n:,}" for rule, n in periods["night_rule"].value_counts().items())
    listed = [
        {
            "Patient": period.patient_id,
            "Period": "night" if period.is_night else "day",
            "From": f"{period.start_time:%Y-%m-%d %H:%M}",
            "To": f"{period.end_time:%Y-%m-%d %H:%M}",
            "Reason": period.drop_reason,
        }
        for period in dropped.head(_MOST_LISTED).itertuples()
    ]
    left_out = [
        {"Patient": patient.patient_id, "Reason": patient.exclusion_reason}
        for patient in patients[~patients["is_included"]].itertuples()
    ] + [
        {"Patient": patient, "Reason": reason}
        for patient, reason in evidence.lacking_streams.items()
    ]
    shared = [
        {
            "Patient": pair.patient_id,
            "Also in": pair.other_patient_id,
            "Share of readings": f"{pair.shared_fraction:.1%}",
        }
        for pair in cohort.table("shared_traces").itertuples()
    ]
    is_cut = len(shown) < periods["patient_id"].nunique()
    return [
        Text(
            f"{len(patients):,} patients gave {patients['readings'].sum():,} readings and "
            f"{patients['windows'].sum():,} prediction slots. {len(dropped):,} of {len(periods):,} "
            f"days and nights lacked more than {100 * cohort.preparation.max_missing_fraction:g}% "
            "of their slots and were dropped from training and scoring. Nights by the rule that "
            f"made them: {rules or 'none'}."
        ),
        Figure(
            "Coverage calendar. Each patient has days above and nights below."
            + (f" The {len(shown)} patients with most dropped periods." if is_cut else ""),
            _calendar(periods[periods["patient_id"].isin(shown.index)]),
            key="coverage",
        ),
        Folded(
            f"The dropped periods ({len(listed):,} of {len(dropped):,} listed)",
            [Table("The warehouse's periods table has them all.", listed, label_columns=5)],
        ),
        _first_of("Patients who share readings, and are held out together.", shared, 2),
        _first_of("Patients left out.", left_out, 2),
        _first_of("Files set aside.", [{"File, line and cause": f} for f in evidence.set_aside], 1),
    ]


def settings_table(evidence: Evidence) -> Block:
    flat = pd.json_normalize(evidence.settings).iloc[0]
    rows = [{"Setting": name, "Value": str(value)} for name, value in flat.items()]
    return Folded("All settings", [Table("As this run used them.", rows, label_columns=2)])
