"""Any CSV, TSV or Parquet table with a time and a glucose column."""

from collections.abc import Iterator
from contextlib import suppress

import pandas as pd

from glyco_pipeline.errors import UnreadableFile
from glyco_pipeline.readers.parquet import is_parquet, parquet_header, parquet_rows
from glyco_pipeline.readers.recording import Format, Recording
from glyco_pipeline.readers.row_kinds import (
    METER_ROW,
    OTHER_ROW,
    SENSOR_ROW,
    kind_columns,
    row_kinds,
    section_kind,
)
from glyco_pipeline.readers.rows import Streams, events, recordings, spans
from glyco_pipeline.readers.sheets import (
    Header,
    find_header,
    key,
    read_rows,
    sections,
    stack_sections,
)
from glyco_pipeline.readers.source import Source, setting
from glyco_pipeline.readers.times import (
    as_written,
    join_date_and_time,
    with_local_times,
    with_times,
)
from glyco_pipeline.readers.values import (
    MG_DL,
    MMOL_L,
    amounts,
    decide_unit,
    evident_units,
    fold,
    numbers,
    sensor_readings,
    unit_in,
)
from glyco_pipeline.readers.vocabulary import (
    LONG_ACTING,
    note_names_long_acting,
    says,
)

MAPPING = setting('columns = {"its time header" = "time", "its glucose header" = "glucose"}')

_GLUCOSE = "glu[ck]ose|glu[ck]osa|glucosio|glycemie|glycaemia|glycemia|gl[iu]cemia|glicose|gluc?|gl"
_SUFFIX = "(value|level|reading|concentration|wert)?s?(in)?(mgdl|mmoll?|mgperdl|mmolperl)?"
_STAMP_SUFFIX = "(utc|gmt|local|iso|ms|s|unix|epoch|[ymdjta]{6,9}hhmm(ss)?)?"
_VAGUE = "value|reading|result|wert|valeur|valor"
# Header keys for each role, the likeliest first.
_NAMES = {
    "time": (
        "(local|display|device)(date)?time(stamp)?|(date)?time(stamp)?local",
        f"(timestamp|date(and)?time|zeitstempel|datumzeit|datumuhrzeit|horodatage|dateheure"
        f"|fechay?hora|dataora){_STAMP_SUFFIX}",
        f"(time|zeit|uhrzeit|heure|hora|ora|tijd|时间|時間|время){_STAMP_SUFFIX}|timeofday|timehhmm(ss)?",
        f"(event|reading|measurement|record|sensor|system|cgm|glucose|bg|utc|unix|epoch|data|device)"
        f"(display)?(date)?(time|timestamp|dttm|ts){_STAMP_SUFFIX}"
        "|ts|dt|t|epoch|(measured|recorded|created)at|lbdtc|datestring|zeitpunkt|[ymdjta]{6,9}hhmm(ss)?",
    ),
    "date": (
        f"(measurement|reading|event)?(date|datum|fecha|data|日期|дата){_STAMP_SUFFIX}",
        "day",
    ),
    "glucose": (
        f"((cgm|sensor|interstitial|historic)({_GLUCOSE})?|sgv?|egv){_SUFFIX}",
        f"({_GLUCOSE}|血糖值?|血糖値|глюкоза){_SUFFIX}",
        f"glc{_SUFFIX}",
        f"(blood(glucose|sugar)|bgl?|cbg|blutzucker|bz){_SUFFIX}",
        f"({_VAGUE})?(mgdl|mmoll?)",
        f"(smbg|finger(stick|prick)|calibration|meter|capillary)(bg|{_GLUCOSE})?{_SUFFIX}",
    ),
    "unit": ("(glucose)?units?|einheit",),
    "offset": ("(timezone|utc|tz)offset(min|minutes|h|hours)?|tz",),
    "half": ("ampm|meridiem",),
    # Without its unit, even "basal_rate" may be the dose of five minutes.
    "basal": ("basal(rate)?(uh|uhr|uperh)",),
    "bolus": ("bolus(dose|insulin)?(u|units)?",),
    "carbs": ("(carbs?|carbohydrates?|cho)(input)?(g|grams)?",),
}
# In a section of treatments. Beside glucose, "insulin" is often the sum of basal and bolus.
_INSULIN = "insulin(dose|value|delivered)?(u|iu|units)?"
_MOST_OTHER_TIMES = 3
_PERSON = "(patient|subject|participant|full|last|first|sur|user)?name"


def _candidates(source: Source, header: Header, role: str) -> list[int]:
    mapping = {key(title): meant for title, meant in source.options.columns.items()}
    meant = [mapping.get(key(cell)) for cell in header.cells] if mapping else []
    if role in meant:
        return [place for place, found in enumerate(meant) if found == role]
    for pattern in _NAMES.get(role, ()):
        if found := [place for place in header.find_all(pattern) if not (meant and meant[place])]:
            return found
    return []


def _places(source: Source, header: Header) -> dict[str, int | None]:
    places = {
        role: next(iter(_candidates(source, header, role)), None)
        for role in (*_NAMES, "patient_id")
    }
    for found in (header.patient_column, header.find("id")):
        if places["patient_id"] is None:
            places["patient_id"] = found
    # "value" could be anything, so it passes only where the table has nothing else to offer.
    others = {place for place, cell in enumerate(header.cells) if key(cell)} - {*places.values()}
    if places["glucose"] is None and others == {header.find(_VAGUE)}:
        places["glucose"] = others.pop()
    if places["patient_id"] is None:
        del places["patient_id"]
    return places


def _has_time(source: Source, header: Header) -> bool:
    return bool(_candidates(source, header, "time") or _candidates(source, header, "date"))


def _is_header(source: Source, header: Header) -> bool:
    return _has_time(source, header) and _places(source, header)["glucose"] is not None


def _header(source: Source) -> Header | None:
    if is_parquet(source):
        return parquet_header(source)
    return find_header(source, lambda header: _is_header(source, header))


def _check_glucose_column(source: Source, header: Header, place: int | None) -> None:
    rivals = _candidates(source, header, "glucose")
    units = [unit_in(header.title(rival)) for rival in rivals]
    if len(rivals) > 1 and sorted(map(str, units)) != [MG_DL, MMOL_L]:
        listed = " and ".join(str(rival + 1) for rival in rivals[:5])
        example = 'columns = {"the right header" = "glucose"}'
        raise source.refusal(
            f"columns {listed} could each be the glucose; {setting(example)}", header.line
        )
    if not rivals:
        source.warn(f"no header says glucose, so column {(place or 0) + 1} was taken for it")


def _settle_patients(source: Source, header: Header, rows: pd.DataFrame) -> pd.DataFrame:
    """A bare `id` may number the rows. Names tell people apart, but must not become ids."""
    is_bare = header.patient_column is None and not _candidates(source, header, "patient_id")
    if is_bare and "patient_id" in rows and rows["patient_id"].nunique() > max(1, len(rows) * 0.9):
        source.warn("the id column numbers the rows, so it was not taken for the patient")
        rows = rows.drop(columns="patient_id")
    if "patient_id" not in rows and rows.loc[rows["person"] != "", "person"].nunique() > 1:
        example = 'columns = {"its header" = "patient_id"}'
        raise source.refusal(
            "the table names several people but has no patient id; add a patient_id column, "
            f"or, if these are codes and not real names, {setting(example)}",
            header.line,
        )
    return rows.drop(columns="person")


def _units(source: Source, rows: pd.DataFrame, stated: str | None) -> pd.Series:
    """Each row's unit: the one it names, or its patient's, since pooled tables mix them."""
    named = fold(rows["glucose"] + " " + rows["unit"])
    units = pd.Series(None, index=rows.index, dtype="str")
    units = units.mask(named.str.contains("mg ?/? ?dl"), MG_DL)
    units = units.mask(named.str.contains("mmol"), MMOL_L)
    values = numbers(rows["glucose"]).where(units.isna())
    if stated is None and "patient_id" in rows:
        units = units.fillna(evident_units(values, rows["patient_id"]))
    if (values.notna() & units.isna()).any():
        return units.fillna(decide_unit(source, values, rows["source_line"], stated))
    return units.fillna(MG_DL)


def _streams(rows: pd.DataFrame) -> Streams:
    has_event = rows[["basal", "bolus", "long", "carbs"]].notna().any(axis=1)
    is_reading = ((rows["glucose"] != "") | ~has_event) & (rows["row_kind"] == SENSOR_ROW)
    values = {"glucose_mg_dl": rows["glucose_mg_dl"]}
    streams = {"glucose": events(rows, is_reading, **values, is_clipped=rows["is_clipped"])}
    if (is_meter := (rows["row_kind"] == METER_ROW) & (rows["glucose"] != "")).any():
        streams["finger_sticks"] = events(rows, is_meter, **values)
    if has_event.any():
        streams["basal"] = events(rows, rows["basal"].notna(), rate_u_per_h=rows["basal"])
        streams["boluses"] = spans(rows, rows["bolus"].fillna(0) != 0, dose_u=rows["bolus"])
        streams["long_acting"] = events(rows, rows["long"].fillna(0) != 0, dose_u=rows["long"])
        streams["meals"] = events(rows, rows["carbs"].fillna(0) != 0, carbs_g=rows["carbs"])
    return streams


def _columns(source: Source, header: Header) -> dict[str, int | None]:
    """Those with a role, and those that may say more about the time or the kind of a row."""
    places = {**_places(source, header), "person": header.find(_PERSON)}
    if places["glucose"] is None and places["bolus"] is None:
        places["bolus"] = header.find(_INSULIN)
        places["note"] = header.find("notes?|comments?")
    taken = {*places.values(), *_candidates(source, header, "ignore")}
    if "time" not in source.options.columns.values():
        times = (place for pattern in _NAMES["time"] for place in header.find_all(pattern))
        others = [place for place in dict.fromkeys(times) if place not in taken]
        places |= {f"time {place}": place for place in others[:_MOST_OTHER_TIMES]}
    told = {f"kind:{place}": place for place in _candidates(source, header, "kind")}
    taken |= {*places.values(), *told.values()}
    return places | told | kind_columns(header, taken, by_values=not is_parquet(source))


def _section_rows(source: Source, first: Header) -> Iterator[tuple[Header, pd.DataFrame]]:
    """The rows below each header, as text."""
    if is_parquet(source):
        yield first, parquet_rows(source, first, _columns(source, first))
        return

    def opens_section(header: Header) -> bool:
        if list(map(key, header.cells)) == list(map(key, first.cells)):
            return bool(header.above)
        return _has_time(source, header) or (bool(header.above) and header.width > 1)

    for header, body in sections(source, first, opens_section):
        # Without a known time column, this may be a mere remark among the readings.
        places = _columns(source, header if _has_time(source, header) else first)
        yield header, read_rows(source, max(header, first, key=lambda row: row.width), places, body)


def _with_clock(source: Source, rows: pd.DataFrame, is_utc: bool) -> pd.DataFrame:
    """The rows with times: the local ones, if the table has them beside UTC."""
    for column in ("time", *rows.filter(like="time ")):
        if (rows["date"] != "").any():
            rows[column] = join_date_and_time(rows["date"], rows[column])
        if (rows["half"] != "").any():
            rows[column] += " " + rows["half"]
    is_instant = (
        rows["time"]
        .head(100)
        .str.contains(r"(?i)(?:z|utc|gmt|\+00:?00)$|^\d{10}(?:\d{3})*(?:\.\d*)?$")
    )
    if is_utc or is_instant.any():
        sample = rows.iloc[:: max(1, len(rows) // 200)]
        instant = as_written(source, sample, "time", is_utc=True)
        for column in rows.filter(like="time "):
            with suppress(UnreadableFile):
                ahead = (as_written(source, sample, column) - instant).dt.total_seconds() / 60
                is_zone = (ahead.abs() <= 14 * 60) & ((ahead + 1) % 15 <= 2)
                if is_zone.mean() > 0.9 and (ahead.abs() > 1).any():
                    local = rows.assign(utc=rows["time"], time=rows[column], offset="")
                    return with_local_times(source, local)
        offset = numbers(rows["offset"])
        if (offset.abs() > 0).any():
            offset = (offset * 60 if offset.abs().max() <= 14 else offset).astype("str").fillna("")
            return with_local_times(source, rows.assign(utc=rows["time"], time="", offset=offset))
    return with_times(source, rows, is_utc=is_utc)


def _settle_section(
    source: Source, first: Header, header: Header, rows: pd.DataFrame
) -> pd.DataFrame:
    """A section's rows with their `row_kind`, glucose and amounts."""
    places = _places(source, header)
    if places["basal"] is None and header.has("basal.*"):
        example = 'columns = {"its header" = "basal"}'
        source.warn(
            f"the basal column names no unit and was not read; if in U/h, {setting(example)}"
        )
    kinds = row_kinds(source, rows)
    title = key(header.title(places["glucose"]))
    is_told = any(key(name) == title for name in source.options.columns)
    if not (is_told and header is first):
        is_open = kinds == SENSOR_ROW
        kind = section_kind(source, header, places["glucose"], rows[is_open], header is first)
        kinds = kinds.mask(is_open, kind)
    rows = rows.assign(glucose=rows["glucose"].mask(kinds == OTHER_ROW, ""))
    units = _units(source, rows, unit_in(header.title(places["glucose"])))
    given = {column: amounts(rows[column]) for column in ("basal", "bolus", "carbs")}
    is_long = note_names_long_acting(rows["note"]) if "note" in rows else kinds == ""
    for column in rows.filter(like="kind:") if given["bolus"].notna().any() else ():
        is_rate = says(rows[column], "temp|rate")
        is_long |= says(rows[column], LONG_ACTING) & ~is_rate
        given["bolus"] = given["bolus"].mask(is_rate & says(rows[column], "basal"))
    given |= {"long": given["bolus"].where(is_long), "bolus": given["bolus"].mask(is_long)}
    kept = rows.filter(["source_line", "fault", "time", "order", "patient_id", "glucose"])
    return kept.assign(row_kind=kinds, **sensor_readings(rows["glucose"], units), **given)


def read(source: Source, first: Header) -> list[Recording]:
    if not _is_header(source, first):
        raise source.refusal(f"found no time and glucose columns; {MAPPING}")
    places = _places(source, first)
    _check_glucose_column(source, first, places["glucose"])
    headers, parts = zip(*_section_rows(source, first), strict=True)
    rows = stack_sections([part.assign(section=number) for number, part in enumerate(parts)])
    rows = _settle_patients(source, first, rows)
    time_title = key(first.title(places["time"]) + first.title(places["date"]))
    rows = _with_clock(source, rows, is_utc="utc" in time_title or "gmt" in time_title)
    settled = [
        _settle_section(source, first, headers[number], section)
        for number, section in (rows.groupby("section") if len(rows) else [(0, rows)])
    ]
    name = "parquet" if is_parquet(source) else FORMAT.name
    return recordings(source, name, pd.concat(settled), _streams)


FORMAT = Format("csv", _header, read)
