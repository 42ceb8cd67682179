"""Merge all of a patient's files into one recording."""

import numpy as np
import pandas as pd

from glyco_pipeline.readers.basal import PERCENT_ONLY, with_shares_as_rates, with_unknown_stretches
from glyco_pipeline.readers.options import Reading, best_pattern
from glyco_pipeline.readers.profiles import scheduled_rates
from glyco_pipeline.readers.recording import RECORDING_TABLES, REPEAT, STREAMS, Recording
from glyco_pipeline.readers.rows import Mask, is_echo
from glyco_pipeline.readers.screening import rejections, stack
from glyco_pipeline.readers.source import setting
from glyco_pipeline.store import contracts

_PROVENANCE = ["source_file", "source_line", "split"]
CONFLICT = "conflicts with a row at the same time"
FAR = "far from the rest of the recording (max_gap_days, max_span_days)"
ECHO = "repeats a treatment stored seconds earlier"
# In a pump's own log and in a curated cohort, two like doses in quick succession were both given.
_WITHOUT_ECHOES = {"carelink", "tandem", "ohio_xml", "azt1d", "t1d_uom"}
_WITHOUT_ECHOES |= {"metabonet", "glupredkit", "babelbetes"}
_ALMOST_AT_ONCE = np.timedelta64(150, "s")
_IF_TWO_PEOPLE = f"if they are two people, {setting('patient_id_by_file')}"


def _time_column(rows: pd.DataFrame) -> str:
    return "time" if "time" in rows else "start_time"


def _times(rows: pd.DataFrame) -> np.ndarray:
    return rows[_time_column(rows)].to_numpy()


def _is_in_strict_order(rows: pd.DataFrame) -> bool:
    """Most streams are, and then need no sorting and no search for repeats."""
    return bool((np.diff(_times(rows)) > np.timedelta64(0)).all())


def _main_span(times: np.ndarray, options: Reading) -> tuple[np.datetime64, np.datetime64]:
    """The stretch with most readings, so that one mistyped year cannot stretch the grid."""
    times = np.sort(times)
    gaps = np.flatnonzero(np.diff(times) > np.timedelta64(options.max_gap_days, "D"))
    main = max(reversed(np.split(times, gaps + 1)), key=len)
    return max(main[0], main[-1] - np.timedelta64(options.max_span_days, "D")), main[-1]


def _namesake_warning(parts: list[Recording], options: Reading) -> list[str]:
    """Ids such as 1 recur between studies, so say when unrelated files meet under one."""
    origins = {}
    for part in parts:
        glucose = part.tables["glucose"]
        # Training and testing files belong together, wherever they lie.
        if len(glucose) and pd.isna(glucose["split"].iloc[0]):
            name = glucose["source_file"].iloc[0]
            if not best_pattern(name, options.patient_id_by_file):
                kind = "" if options.patient_id_from == "folder" else part.format
                origins[name.rpartition("/")[0], kind] = name
    if len(origins) < 2:
        return []
    files = " and ".join(sorted(origins.values())[:3])
    return [f"{files} have one patient id and were merged; {_IF_TWO_PEOPLE}"]


def _two_traces_warning(glucose: pd.DataFrame) -> list[str]:
    """One person's glucose does not jump by 30 mg/dL in two minutes, time after time."""
    if not (np.diff(np.sort(_times(glucose))) <= _ALMOST_AT_ONCE).any():
        return []
    ordered = glucose.sort_values("time", kind="stable")
    is_close = ordered["time"].diff() <= _ALMOST_AT_ONCE
    is_jump = is_close & (ordered["glucose_mg_dl"].diff().abs() > 30)
    if is_jump.sum() < max(24, is_close.sum() / 5):
        return []
    is_involved = is_jump | is_jump.shift(-1, fill_value=False)
    files = sorted(ordered.loc[is_involved, "source_file"].unique())
    times = ordered.loc[is_jump, "time"]
    advice = f"; {_IF_TWO_PEOPLE}" if files[1:] else ""
    return [
        f"{' and '.join(files[:3])}: two different traces run side by side between "
        f"{times.iloc[0]:%Y-%m-%d} and {times.iloc[-1]:%Y-%m-%d}: {len(times)} readings differ "
        f"by over 30 mg/dL from one taken at almost the same time{advice}"
    ]


def _without_overlaps(temp_basal: pd.DataFrame) -> pd.DataFrame:
    """A pump runs one temporary rate at a time: the next one ends it."""
    rows = temp_basal.sort_values(["start_time", "end_time"], kind="stable")
    following = rows["start_time"].shift(-1)
    return rows.assign(end_time=rows["end_time"].mask(following < rows["end_time"], following))


def _is_repeated_treatment(rows: pd.DataFrame) -> pd.Series:
    if "start_time" in rows:
        return is_echo(rows["start_time"], rows["dose_u"], rows["end_time"] - rows["start_time"])
    return is_echo(rows["time"], rows["dose_u" if "dose_u" in rows else "carbs_g"])


def _scheduled_basal(parts: list[Recording], read_at: pd.Series) -> pd.DataFrame:
    """What the patient's profiles schedule, over the days that have readings."""
    profiles = [profile for part in parts for profile in part.profiles]
    span = read_at.min().floor("D"), read_at.max() + pd.Timedelta(seconds=1)
    rates = scheduled_rates(profiles, *(moment.to_pydatetime() for moment in span))
    rates = rates.assign(patient_id=parts[0].patient_id)
    # Switches alone, without the profiles that they name, tell nothing.
    return contracts.conform("basal", rates if rates["rate_u_per_h"].notna().any() else rates[:0])


def merge_recordings(parts: list[Recording], options: Reading) -> Recording:
    """One sorted recording in which an event counts once. Earlier `parts` win a conflict."""
    tables = {name: stack(name, [part.tables[name] for part in parts]) for name in RECORDING_TABLES}
    streams = [stream for stream in STREAMS if not tables[stream].empty]
    rejected = [tables["rejected_rows"]]
    warnings = [warning for part in parts for warning in part.warnings]

    def reject(stream: str, is_rejected: Mask, reason: str) -> None:
        if is_rejected.any():
            rejected.append(rejections(stream, tables[stream][is_rejected], reason))
            tables[stream] = tables[stream][~is_rejected]

    for stream in streams:
        if not _is_in_strict_order(tables[stream]):
            values = tables[stream].drop(columns=_PROVENANCE, errors="ignore")
            reject(stream, values.duplicated(), REPEAT)
    if not {part.format for part in parts} <= _WITHOUT_ECHOES:
        for stream in filter(streams.__contains__, ("boluses", "long_acting", "meals")):
            reject(stream, _is_repeated_treatment(tables[stream]), ECHO)

    if "glucose" in streams:
        first, last = _main_span(_times(tables["glucose"]), options)
        for stream in streams:
            margin = np.timedelta64(0 if stream == "glucose" else options.max_gap_days, "D")
            times = _times(tables[stream])
            reject(stream, (times < first - margin) | (times > last + margin), FAR)
        warnings += _namesake_warning(parts, options) + _two_traces_warning(tables["glucose"])
        if not _is_in_strict_order(tables["glucose"]):
            reject("glucose", tables["glucose"].duplicated("time"), CONFLICT)
        if any(part.profiles for part in parts):
            scheduled = _scheduled_basal(parts, tables["glucose"]["time"])
            tables["basal"] = stack("basal", [scheduled, tables["basal"]])
    # Of two rates set at one moment, the one that lasts longer holds, or else the second.
    if "until" in tables["basal"]:
        tables["basal"] = tables["basal"].sort_values(["time", "until"], kind="stable")
    reject("basal", tables["basal"].duplicated("time", keep="last"), "replaced at the same time")
    if "until" in tables["basal"]:
        tables["basal"] = with_unknown_stretches(tables["basal"])
    if "temp_basal" in streams:
        temp = tables["temp_basal"] = _without_overlaps(tables["temp_basal"])
        is_instant = temp["end_time"] == temp["start_time"]
        reject("temp_basal", is_instant, "only ends an earlier rate, or is replaced at once")
    if "share" in tables["temp_basal"]:
        basal = tables["basal"].sort_values("time")
        tables["temp_basal"] = with_shares_as_rates(tables["temp_basal"], basal)
        reject("temp_basal", tables["temp_basal"]["rate_u_per_h"].isna(), PERCENT_ONLY)
    if "temp_basal" in streams and tables["basal"].empty:
        warnings.append(
            "only temporary basal rates are recorded, so basal is unknown between them"
            + "; add Nightscout's profile.json" * any(part.format == "nightscout" for part in parts)
        )

    for stream in STREAMS:
        if not _is_in_strict_order(rows := tables[stream]):
            rows = rows.sort_values(_time_column(rows), kind="stable")
        tables[stream] = stack(stream, [rows])
    tables["rejected_rows"] = stack("rejected_rows", rejected)
    return Recording(
        patient_id=parts[0].patient_id,
        format="+".join(sorted({part.format for part in parts})),
        tables=tables,
        warnings=list(dict.fromkeys(warnings)),
        weight_kg=next((part.weight_kg for part in parts if part.weight_kg), None),
        is_simulated=any(part.is_simulated for part in parts),
    )
