"""BabelBetes' folders: STREAM/study_name=S/patient_id=P/*.parquet. The person is in the path."""

import re
from urllib.parse import unquote

from glyco_pipeline.readers.parquet import is_parquet, parquet_header, typed_rows
from glyco_pipeline.readers.recording import Format, Recording
from glyco_pipeline.readers.rows import events, spans
from glyco_pipeline.readers.sheets import Header
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import minutes
from glyco_pipeline.readers.values import MG_DL, decide_unit, in_mg_dl

_PERSON = re.compile(r"(?:^|/)(?:study_name=([^/]+)/)?patient_id=([^/]+)/[^/]+$")
_AMOUNTS = {"glucose": "cgm", "bolus": "bolus", "basal": "basalrate", "carbs": "carbs"}
_NUMBERS = _AMOUNTS | {"seconds": "deliveryduration"}


def person_in_path(name: str) -> str | None:
    found = _PERSON.search(name)
    return "/".join(map(unquote, filter(None, found.groups()))) if found else None


def _recognise(source: Source) -> Header | None:
    if not (is_parquet(source) and person_in_path(source.name)):
        return None
    header = parquet_header(source)
    is_stream = header.has("datetime", "|".join(_AMOUNTS.values()))
    return header if is_stream or header.has("age") else None


def read(source: Source, header: Header) -> list[Recording]:
    if not header.has("|".join(_AMOUNTS.values())):  # the age, which no study reads from here
        return []
    rows = typed_rows(source, header, header.locate({"time": "datetime", **_NUMBERS}), _NUMBERS)
    glucose, bolus, basal, carbs = (rows[name] for name in _AMOUNTS)
    unit = decide_unit(source, glucose, rows["source_line"], usual=MG_DL)
    end = rows["time"] + minutes(rows["seconds"].fillna(0) / 60)
    streams = {
        "glucose": events(
            rows, glucose.notna(), glucose_mg_dl=in_mg_dl(glucose, unit), is_clipped=False
        ),
        "boluses": spans(rows, bolus.fillna(0) != 0, end, dose_u=bolus),
        "basal": events(rows, basal.notna(), rate_u_per_h=basal),
        "meals": events(rows, carbs.fillna(0) != 0, carbs_g=carbs),
    }
    if all(stream.empty for stream in streams.values()):  # a person may have logged no meal
        return []
    return [Recording(str(person_in_path(source.name)), FORMAT.name, streams)]


FORMAT = Format("babelbetes", _recognise, read)
