"""Prove that a file has only grown, when nothing is left of its earlier version but the SHA-256.

Earlier releases kept no more than that. So records are taken out of today's file, from its end or
by time, until the rest has that hash. A match is proof, and the lack of one proves nothing.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, zip_longest

import numpy as np
import pandas as pd

from glyco_pipeline.readers.recording import STREAMS, Recording

_MOST_BYTES_TO_HASH = 2**30
_XML_TIME = re.compile(rb'<event [^>]*?"(\d\d-\d\d-\d{4} \d\d:\d\d:\d\d)"')
_EMPTY_XML_SECTION = re.compile(rb"<(\w+)>\s*</\1>")
_JSON_ARRAY = re.compile(r"(\xef\xbb\xbf)?\s*\[\s*")
_JSON_COMMA = re.compile(r"\s*,\s*")


@dataclass(frozen=True)
class _Records:
    """The lines of a file, or the items of its JSON array."""

    content: bytes
    starts: np.ndarray
    ends: np.ndarray
    places: np.ndarray  # what the readers call its source_line

    def keeping(self, is_kept: np.ndarray) -> bytes:
        content, starts, ends = self.content, self.starts, self.ends
        edges = np.flatnonzero(np.diff(is_kept, prepend=False, append=False)).reshape(-1, 2)
        runs = [content[starts[first] : ends[after - 1]] for first, after in edges]
        separator = content[ends[0] : starts[1]]
        return content[: starts[0]] + separator.join(runs) + content[ends[-1] :]


def _json_items(text: str) -> Iterator[tuple[int, int]]:
    decoder, before = json.JSONDecoder(strict=False), _JSON_ARRAY.match(text)
    while before:
        end = decoder.raw_decode(text, before.end())[1]
        yield before.end(), end
        before = _JSON_COMMA.match(text, end)


def _split(content: bytes) -> _Records:
    lengths = np.array([len(line) for line in content.splitlines(keepends=True)], int)
    line_ends = lengths.cumsum()
    with suppress(ValueError, RecursionError):
        if items := list(_json_items(content.decode("latin-1"))):  # a character for each byte
            starts, ends = np.array(items).T
            lines = np.searchsorted(line_ends, starts, side="right")
            places = lines if b"\n" in content.strip() else np.arange(len(items))
            return _Records(content, starts, ends, np.asarray(places) + 1)
    return _Records(content, line_ends - lengths, line_ends, np.arange(len(lengths)) + 1)


def _hashes_of_beginnings(records: _Records) -> Iterator[str]:
    content, beginning, done = records.content, hashlib.sha256(), 0
    closing = content[records.ends[-1] :]
    for end in records.ends:
        record = content[done:end]
        bare = record.rstrip(b"\r\n")
        beginning.update(bare)
        for rest in {closing, record[len(bare) :] + closing}:
            whole = beginning.copy()
            whole.update(rest)
            yield whole.hexdigest()
        beginning.update(record[len(bare) :])
        done = end


def _record_times(records: _Records, recordings: list[Recording]) -> pd.Series:
    """NaT for what is no event, such as a header."""
    if _XML_TIME.search(records.content):  # which has sections that no reader looks at
        spans = zip(records.starts, records.ends, strict=True)
        matches = (_XML_TIME.search(records.content, *span) for span in spans)
        texts = pd.Series([match and match[1].decode() for match in matches])
        return pd.to_datetime(texts, format="%d-%m-%Y %H:%M:%S", errors="coerce")
    tables = [recording.tables[stream] for recording in recordings for stream in STREAMS]
    events = pd.concat(rows.rename(columns={"start_time": "time"}) for rows in tables)
    times = events.groupby("source_line")["time"].min().reindex(records.places)
    rejected = pd.concat(recording.tables["rejected_rows"] for recording in recordings)
    return times.mask(times.index.isin(rejected["source_line"]), times.ffill().bfill())


def _earlier_exports(
    records: _Records, times: pd.Series, not_before: pd.Timestamp | None
) -> Iterator[bytes]:
    """The file as it would have been at each earlier time, the likeliest first."""
    cuts, moments = np.unique(times.dropna())[:-1], times.to_numpy()
    hinted = cuts[cuts >= not_before.to_datetime64()] if not_before else ()
    in_turn = chain.from_iterable(zip_longest(hinted, cuts[::-1]))
    is_xml = bool(_XML_TIME.search(records.content))
    is_event = times.notna().to_numpy()
    section = np.cumsum(~is_event)[is_event]
    all_sections_begun = pd.Series(moments[is_event]).groupby(section).min().max()
    for cut in dict.fromkeys(cut for cut in in_turn if cut is not None):
        yield (export := records.keeping(~(moments > cut)))
        if is_xml and cut < all_sections_begun:
            yield from (_EMPTY_XML_SECTION.sub(tag, export) for tag in (rb"<\1 />", rb"<\1/>"))


def has_grown_from(
    sha256: str, content: bytes, recordings: list[Recording], not_before: pd.Timestamp | None
) -> bool:
    """`recordings` is what `content` reads as. The earlier file lasted until `not_before` or so."""
    records = _split(content)
    if len(records.starts) < 2:
        return False
    if sha256 in _hashes_of_beginnings(records):
        return True
    if not recordings:
        return False
    exports = _earlier_exports(records, _record_times(records, recordings), not_before)
    affordable = islice(exports, _MOST_BYTES_TO_HASH // len(content))
    return any(hashlib.sha256(export).hexdigest() == sha256 for export in affordable)
