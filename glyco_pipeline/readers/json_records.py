"""The objects of a JSON array, of JSON Lines, or of an object that wraps such arrays."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from glyco_pipeline.readers.source import Source

_BETWEEN_RECORDS = re.compile(r"[\s,]*")
_MOST_INNER_CHARS = 2000
# Numbers stay text, so that they take the same path as those of a table.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)


def as_text(value: Any, keep_inner: bool = False) -> str:
    """A field as a table's cell. An inner object is unreadable, unless it is kept as JSON."""
    if isinstance(value, dict | list) and keep_inner:
        with suppress(RecursionError):
            return json.dumps(value)[:_MOST_INNER_CHARS]
    for _ in range(2):  # a database dump writes {"$date": {"$numberLong": "..."}}
        if isinstance(value, dict) and len(value) == 1:
            (value,) = value.values()
    if isinstance(value, dict | list):
        return "?"
    return "" if value is None else str(value).strip().encode(errors="replace").decode()


def _values(source: Source) -> Iterator[tuple[int, Any]]:
    """Each top-level value, or each item of a top-level array, with its line."""
    text = source.text
    position, counted, line, is_in_array = 0, 0, 1, False
    while True:
        between = _BETWEEN_RECORDS.match(text, position)
        position = between.end() if between else position
        line += text.count("\n", counted, position)
        counted = position
        if position == len(text):
            break
        if text[position] == ("]" if is_in_array else "["):
            is_in_array, position = not is_in_array, position + 1
            continue
        try:
            value, position = _DECODER.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise source.refusal(f"broken or truncated JSON: {error.msg}", error.lineno) from None
        except RecursionError:
            raise source.refusal("the JSON is nested too deeply", line) from None
        yield line, value
    if is_in_array:
        raise source.refusal("broken or truncated JSON: the array is not closed", line)


def json_records(source: Source, wrappers: tuple[str, ...]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each object with its line, or with its number where lines do not tell objects apart."""
    is_one_line = "\n" not in source.text.strip()
    number = 0
    for line, value in _values(source):
        fields = value if isinstance(value, dict) else {}
        lists = [fields[name] for name in wrappers if isinstance(fields.get(name), list)]
        for record in (item for items in lists for item in items) if lists else [value]:
            number += 1
            place = number if lists or is_one_line else line
            yield place, record if isinstance(record, dict) else {}
