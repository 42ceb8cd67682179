"""Merge all of a patient's files into one recording."""

import pandas as pd

from glyco_pipeline.readers.options import Reading
from glyco_pipeline.readers.recording import RECORDING_TABLES, STREAMS, Recording
from glyco_pipeline.readers.screening import rejections

_PROVENANCE = ["source_file", "source_line", "split"]


def _time_column(rows: pd.DataFrame) -> str:
    return "time" if "time" in rows else "start_time"


def _main_span(times: pd.Series, options: Reading) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The stretch with most readings, so that one mistyped year cannot stretch the grid."""
    times = times.sort_values(ignore_index=True)
    stretch = (times.diff() > pd.Timedelta(days=options.max_gap_days)).cumsum()
    main = times[stretch == stretch.mode().iloc[-1]]
    last = main.iloc[-1]
    return max(main.iloc[0], last - pd.Timedelta(days=options.max_span_days)), last


def merge_recordings(parts: list[Recording], options: Reading) -> Recording:
    """One sorted recording in which an event counts once. Earlier `parts` win a conflict."""
    tables = {
        name: pd.concat([part.tables[name] for part in parts], ignore_index=True)
        for name in RECORDING_TABLES
    }
    rejected = [tables["rejected_rows"]]

    def reject(stream: str, is_rejected: pd.Series, reason: str) -> None:
        if is_rejected.any():
            rejected.append(rejections(stream, tables[stream][is_rejected], reason))
            tables[stream] = tables[stream][~is_rejected]

    if not tables["glucose"].empty:
        first, last = _main_span(tables["glucose"]["time"], options)
        for stream in STREAMS:
            margin = pd.Timedelta(days=0 if stream == "glucose" else options.max_gap_days)
            times = tables[stream][_time_column(tables[stream])]
            is_far = ~times.between(first - margin, last + margin)
            reject(
                stream, is_far, "far from the rest of the recording (max_gap_days, max_span_days)"
            )

    for stream in STREAMS:
        values = tables[stream].drop(columns=_PROVENANCE, errors="ignore")
        reject(stream, values.duplicated(), "repeats another row")
    reject("glucose", tables["glucose"].duplicated("time"), "conflicts with a row at the same time")
    # Of two rates set at one moment, the second is the one that holds.
    reject("basal", tables["basal"].duplicated("time", keep="last"), "replaced at the same time")

    for stream in STREAMS:
        rows = tables[stream]
        tables[stream] = rows.sort_values(_time_column(rows), kind="stable", ignore_index=True)
    tables["rejected_rows"] = pd.concat(rejected, ignore_index=True)
    return Recording(
        patient_id=parts[0].patient_id,
        format="+".join(sorted({part.format for part in parts})),
        tables=tables,
        warnings=list(dict.fromkeys(warning for part in parts for warning in part.warnings)),
        weight_kg=next((part.weight_kg for part in parts if part.weight_kg), None),
        is_simulated=any(part.is_simulated for part in parts),
    )
