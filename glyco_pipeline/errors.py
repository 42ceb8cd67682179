"""Errors whose message is written for the user and needs no traceback."""


class GlycoError(Exception):
    """The work failed; the message says why and what to do."""


class InputError(GlycoError):
    """Bad usage, or no usable input."""


class UnreadableFile(InputError):
    """One raw file cannot be used. A run sets it aside and goes on with the rest."""

    def __init__(self, name: str, cause: str, line: int | None = None) -> None:
        super().__init__(name, cause, line)
        self.name = name
        self.cause = cause
        self.line = line

    def __str__(self) -> str:
        place = "" if self.line is None else f", line {self.line}"
        return f"{self.name}{place}: {self.cause}"


class ModelError(GlycoError):
    """A model failed, or may not be used. A run goes on with the other studies."""


class UnsuitableData(InputError):
    """The recordings are sound, but hold too little for one study. The others go on."""
