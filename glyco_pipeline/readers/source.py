"""A file while it is being read."""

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

    def refusal(self, cause: str, line: int | None = None) -> UnreadableFile:
        return UnreadableFile(self.name, cause, None if line is None else int(line))

    def warn(self, warning: str) -> None:
        if (entry := f"{self.name}: {warning}") not in self.warnings:
            self.warnings.append(entry)


def setting(example: str) -> str:
    """How a message names the option that settles a matter."""
    return f"set {example} under [reading] in the --config file"
