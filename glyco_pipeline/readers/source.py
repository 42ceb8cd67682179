"""A file while it is being read."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from glyco_pipeline.errors import UnreadableFile
from glyco_pipeline.readers.decoding import decode
from glyco_pipeline.readers.options import Reading


@dataclass
class Source:
    """Causes and warnings never quote a cell, since any cell may be personal."""

    name: str
    content: bytes
    options: Reading
    warnings: list[str] = field(default_factory=list)
    sheet_number: int | None = None  # if this is one sheet of a workbook
    sheet_title: str = ""
    sheets: list["Source"] = field(default_factory=list)  # if this is a workbook
    stream: Callable[[], Iterator[bytes]] | None = None  # if `content` is only the start
    heads: dict[str, list[tuple[int, list[str]]]] = field(default_factory=dict)  # by separator

    @cached_property
    def _decoded(self) -> tuple[str, bool]:
        return decode(self.content, self.options.encoding)

    @property
    def text(self) -> str:
        return self._decoded[0]

    @property
    def is_encoding_assumed(self) -> bool:
        return self._decoded[1]

    @property
    def start(self) -> str:
        """Enough of the text to tell its format."""
        return self.text[:50_000]

    def _placed(self, message: str) -> str:
        return message if self.sheet_number is None else f"sheet {self.sheet_number}: {message}"

    def refusal(self, cause: str, line: int | None = None) -> UnreadableFile:
        return UnreadableFile(self.name, self._placed(cause), None if line is None else int(line))

    def warn(self, warning: str) -> None:
        if (entry := f"{self.name}: {self._placed(warning)}") not in self.warnings:
            self.warnings.append(entry)


def setting(example: str) -> str:
    """How a message names the option that settles a matter."""
    return f"set {example} under [reading] in the --config file"
