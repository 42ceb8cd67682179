"""What `glyco inspect` says about a recording."""

from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.doses import basal_between, basal_on_grid
from glyco_pipeline.prepare.grid import SLOT
from glyco_pipeline.readers.recording import Recording
from glyco_pipeline.readers.times import SPARSE_MIN, is_sparse
from glyco_pipeline.settings.sections import SLOTS_PER_DAY

# Few people need over 200 U on a usual day, and even a small child needs 5 U.
_USUAL_DAY_U, _MOST_IN_A_DAY_U = (5, 200), 300
_ENOUGH_KNOWN = 0.95


def _basal_u(tables: dict[str, pd.DataFrame]) -> tuple[float | None, float]:
    """What a pump delivered from the first reading to the last, and the share that is known."""
    times = tables["glucose"]["time"]
    if times.empty or (tables["basal"].empty and tables["temp_basal"].empty):
        return None, 0
    return basal_between(times.min(), times.max(), tables["basal"], tables["temp_basal"])


def _daily_insulin(tables: dict[str, pd.DataFrame]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The days from the first reading to the last, their U, and whether all basal is known."""
    read_at = tables["glucose"]["time"]
    slots = pd.Series(pd.date_range(read_at.min().floor("D"), read_at.max().ceil(SLOT), freq=SLOT))
    days = slots.to_numpy("datetime64[D]")[::SLOTS_PER_DAY]
    basal = basal_on_grid(slots, tables["basal"], tables["temp_basal"]).to_numpy()
    day_of_slot = np.arange(len(slots)) // SLOTS_PER_DAY
    daily = np.bincount(day_of_slot, np.nan_to_num(basal))
    for stream, time in (("boluses", "start_time"), ("long_acting", "time")):
        day = (tables[stream][time].to_numpy("datetime64[D]") - days[0]).astype(int)
        is_inside = (day >= 0) & (day < len(days))
        np.add.at(daily, day[is_inside], tables[stream]["dose_u"].to_numpy()[is_inside])
    return days, daily, np.bincount(day_of_slot, ~np.isnan(basal)) == SLOTS_PER_DAY


def _insulin_warnings(tables: dict[str, pd.DataFrame]) -> list[str]:
    streams = ("basal", "temp_basal", "boluses", "long_acting")
    if tables["glucose"].empty or all(tables[stream].empty for stream in streams):
        return []
    warnings = []
    if 0 < (known := _basal_u(tables)[1]) < _ENOUGH_KNOWN:
        warnings.append(f"basal is known for only {known:.0%} of the time, and counts only there")
    days, daily, is_whole = _daily_insulin(tables)
    if (daily > 0).any() and (usual := np.median(daily[daily > 0])) > _USUAL_DAY_U[1]:
        amount = f"{usual:.0f} U on a usual day"
    elif daily.max() > _MOST_IN_A_DAY_U:
        amount = f"{daily.max():.0f} U on {days[daily.argmax()]}"
    # Too little shows only on a day whose basal is all known.
    elif is_whole.any() and (usual := np.median(daily[is_whole])) < _USUAL_DAY_U[0]:
        amount = f"{usual:.1f} U on a usual day"
    else:
        return warnings
    return [
        *warnings,
        f"daily insulin is implausible: {amount}; check its units, and for doses stored twice",
    ]


def recording_warnings(recording: Recording) -> list[str]:
    """The readers' warnings, then the rejected and merged rows counted by reason."""
    warnings = ["simulated data"] if recording.is_simulated else []
    warnings += recording.warnings + _insulin_warnings(recording.tables)
    if is_sparse(recording.tables["glucose"]["time"]):
        warnings.append(
            f"most readings are over {SPARSE_MIN} min apart, which is too sparse for a sensor; "
            "are they finger sticks?"
        )
    rejected = recording.tables["rejected_rows"]
    for (stream, reason), rows in rejected.groupby(["stream", "reason"]) if len(rejected) else ():
        first = rows.iloc[0]
        warnings.append(
            f"{len(rows)} {stream} row(s) left out: {reason} "
            f"(first: {first['source_file']}, line {first['source_line']})"
        )
    return warnings


def summarize(recording: Recording) -> dict[str, Any]:
    glucose = recording.tables["glucose"]
    has_readings = not glucose.empty
    basal_u, _ = _basal_u(recording.tables)
    return {
        "patient_id": recording.patient_id,
        "format": recording.format,
        "readings": len(glucose),
        "first": glucose["time"].min().isoformat() if has_readings else None,
        "last": glucose["time"].max().isoformat() if has_readings else None,
        "mean_mg_dl": round(float(glucose["glucose_mg_dl"].mean()), 2) if has_readings else None,
        "bolus_u": round(float(recording.tables["boluses"]["dose_u"].sum()), 3),
        "basal_u": None if basal_u is None else round(basal_u, 3),
        "carbs_g": round(float(recording.tables["meals"]["carbs_g"].sum()), 3),
        "warnings": recording_warnings(recording) + ([] if has_readings else ["no CGM readings"]),
    }
