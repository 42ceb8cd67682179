"""The `[reading]` section of the settings."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Literal, Self, get_args
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from glyco_pipeline.settings.sections import Section

DateOrder = Literal["day_first", "month_first", "year_first"]
Unit = Literal["mg/dL", "mmol/L"]
COLUMN_ROLES = (
    *("time", "date", "glucose", "unit", "patient_id", "basal", "bolus", "carbs"),
    *("kind", "ignore"),
)
_WITH_MEMBERS = re.compile(r"\.(zip|parquet|csv)(?=/)")


def best_pattern(name: str, patterns: Iterable[str]) -> str | None:
    """The longest pattern that matches the file's name, or that name from some folder on.

    A pattern for a zip or a pooled table holds for its members.
    """
    name = name.casefold()
    names = [name, *(name[: outer.end()] for outer in _WITH_MEMBERS.finditer(name))]
    matches = [
        pattern
        for pattern in patterns
        for name in names
        if name == pattern.casefold()
        or fnmatchcase(name, pattern.casefold())
        or fnmatchcase(name, f"*/{pattern.casefold()}")
    ]
    return max(matches, key=lambda pattern: (len(pattern), pattern), default=None)


def _check_choices(option: str, chosen: dict[str, str], choices: tuple[str, ...]) -> None:
    for key, value in chosen.items():
        if value not in choices:
            raise ValueError(f"{option}: {key!r} is {value!r}, not one of {', '.join(choices)}")


class Reading(Section):
    """How raw files are read."""

    date_order: DateOrder | None = Field(
        default=None, description="How to read 01/02/2024 in a file whose own dates do not tell."
    )
    unit: Unit | None = Field(
        default=None, description="Glucose unit of a file whose header and values do not tell."
    )
    time_zone: str | None = Field(
        default=None,
        description="The patient's zone, such as Europe/Berlin, for times in UTC.",
    )
    patient_id_from: Literal["file", "folder"] = Field(
        default="file", description="What names the patient of a file that holds no id."
    )
    date_order_by_file: dict[str, str] = Field(
        default={}, description="File pattern to date_order."
    )
    unit_by_file: dict[str, str] = Field(default={}, description="File pattern to unit.")
    time_zone_by_file: dict[str, str] = Field(default={}, description="File pattern to time_zone.")
    patient_id_by_file: dict[str, str] = Field(
        default={}, description="File pattern to patient id. Files with one id are merged."
    )
    columns: dict[str, str] = Field(
        default={},
        description=f"Header of a plain table to what it holds: {', '.join(COLUMN_ROLES)}.",
    )
    encoding: str = Field(
        default="cp1252", description="Code page of files that are not UTF-8, UTF-16 or UTF-32."
    )
    ignore: list[str] = Field(default=[], description="Patterns of files that are not recordings.")
    link_exports: bool = Field(
        default=True,
        description="Hold out together the ids whose exports have one name or serial number.",
    )
    max_file_mb: int = Field(default=200, ge=1, description="A larger file is set aside unread.")
    max_gap_days: int = Field(
        default=366,
        ge=2,
        le=36_600,
        description="Rows this far from a patient's main recording are rejected.",
    )
    max_span_days: int = Field(
        default=3660,
        ge=1,
        le=36_600,
        description="Longest recording of one patient; older rows are rejected.",
    )

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, encoding: str) -> str:
        try:
            b"\xe4".decode(encoding, "replace")
        except (LookupError, ValueError):
            raise ValueError(f"{encoding!r} is not a text encoding, such as cp1251") from None
        return encoding

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        _check_choices("date_order_by_file", self.date_order_by_file, get_args(DateOrder))
        _check_choices("unit_by_file", self.unit_by_file, get_args(Unit))
        _check_choices("columns", self.columns, COLUMN_ROLES)
        for zone in (self.time_zone, *self.time_zone_by_file.values()):
            try:
                if zone is not None:
                    ZoneInfo(zone)
            except (KeyError, ValueError, OSError):
                raise ValueError(f"{zone!r} is not a time zone, such as Europe/Berlin") from None
        if not all(patient.strip() for patient in self.patient_id_by_file.values()):
            raise ValueError("patient_id_by_file: an id is blank")
        return self

    def for_file(self, name: str) -> Self:
        """These options, with the `*_by_file` answers for this file in place."""
        answers = {}
        for option in ("date_order", "unit", "time_zone"):
            by_file = getattr(self, f"{option}_by_file")
            if pattern := best_pattern(name, by_file):
                answers[option] = by_file[pattern]
        return self.model_copy(update=answers)
