"""The <event> elements of an OhioT1DM file's sections, as columns of text."""

import re
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, groupby, repeat
from typing import NamedTuple, NoReturn
from xml.parsers import expat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glyco_pipeline.readers.source import Source

Attributes = dict[str, str]

# Nearly all of a file is such lines. The parser gets one element in place of each run of them,
# and Arrow splits the run, which is four times as fast as a call into Python for every line.
_RUN = re.compile(rb'(?:\n[ \t]*+<event ts="[-0-9: ]*+" value="[0-9.]*+" ?/>\r?){20,}+')
_RUN_NUMBER = "glyco-run"


class Events(NamedTuple):
    """Some that follow each other in one section."""

    section: str
    lines: np.ndarray
    cells: dict[str, pa.Array]  # by attribute; null where an event lacks it


class _Event(NamedTuple):
    section: str
    line: int
    attributes: Attributes


def _without_runs(content: bytes) -> tuple[bytes, list[bytes]]:
    """Every line keeps its number."""
    runs: list[bytes] = []

    def stand_in(run: re.Match[bytes]) -> bytes:
        runs.append(run[0])
        element = f'\n<event {_RUN_NUMBER}="{len(runs) - 1}"/>'
        return element.encode() + b"\n" * (run[0].count(b"\n") - 1) + b"\r" * run[0].endswith(b"\r")

    return content if _RUN_NUMBER.encode() in content else _RUN.sub(stand_in, content), runs


def _parse(
    source: Source, content: bytes, skipped_lines: int, sections: Collection[str]
) -> tuple[Attributes, list[_Event]]:
    # The text is already decoded, so the declared encoding no longer applies.
    parser = expat.ParserCreate("utf-8")
    root: Attributes = {}
    found: list[_Event] = []
    path: list[str] = []

    def refuse(cause: str) -> NoReturn:
        raise source.refusal(cause, parser.CurrentLineNumber + skipped_lines)

    def start(tag: str, attributes: Attributes) -> None:
        path.append(tag.lower())
        if len(path) == 3 and path[2] == "event" and path[1] in sections:
            found.append(_Event(path[1], parser.CurrentLineNumber + skipped_lines, attributes))
        elif len(path) == 1:
            if path != ["patient"]:
                refuse(f"not a CGM recording: the root element is <{tag[:40]}>, not <patient>")
            root.update({name.lower(): value.strip() for name, value in attributes.items()})
            if not root.get("id"):
                refuse("<patient> has no id")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: path.pop()
    parser.EntityDeclHandler = lambda *_: refuse("entity declarations are not accepted")
    # Defaults declared for attributes are copied to every element, as entities are.
    parser.AttlistDeclHandler = lambda *_: refuse("attribute declarations are not accepted")
    try:
        parser.Parse(content, True)
    except expat.ExpatError as error:
        cause = f"broken or truncated XML: {expat.ErrorString(error.code)}"
        raise source.refusal(cause, error.lineno + skipped_lines) from None
    finally:
        # These refer back to the parser, and the cycle would keep every file's rows in memory.
        parser.StartElementHandler = parser.EntityDeclHandler = parser.AttlistDeclHandler = None
    return root, found


def _of_run(stand_in: _Event, run: bytes) -> Events:
    pieces = pc.split_pattern(pa.array([run], pa.large_string()), '"').values
    starts = np.arange(0, len(pieces) - 1, 4)
    cells = {"ts": pieces.take(starts + 1), "value": pieces.take(starts + 3)}
    return Events(stand_in.section, stand_in.line + np.arange(len(starts)), cells)


def _of_elements(events: Iterable[_Event], wanted: Collection[str]) -> Events:
    sections, lines, attributes = zip(*events, strict=True)
    cells = {
        name: pa.array(map(dict.get, attributes, repeat(name)), pa.large_string(), size=len(lines))
        for name in dict.fromkeys(chain.from_iterable(attributes))
        if name.lower() in wanted
    }
    return Events(sections[0], np.array(lines), cells)


def read_events(
    source: Source, sections: Collection[str], attributes: Collection[str]
) -> tuple[Attributes, list[Events]]:
    """The root's attributes, and these sections' events with these attributes, in any case."""
    text = source.text.lstrip()
    skipped_lines = source.text.count("\n", 0, len(source.text) - len(text))
    content, runs = _without_runs(text.encode(errors="replace"))
    root, found = _parse(source, content, skipped_lines, sections)

    def kind(event: _Event) -> tuple[str, str | None]:
        return event.section, event.attributes.get(_RUN_NUMBER) if runs else None

    def grouped() -> Iterator[Events]:
        for (_, number), events in groupby(found, kind):
            if number is None:
                yield _of_elements(events, attributes)
            else:
                yield _of_run(next(events), runs[int(number)])

    return root, list(grouped())
