"""All settings together: the shared sections and one for each study."""

import tomllib
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import Field, ValidationError, create_model, field_validator

from glyco_pipeline.errors import InputError
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.settings.sections import (
    Cluster,
    Folds,
    Preparation,
    Promotion,
    Reports,
    Scoring,
    Section,
    Service,
    Training,
)
from glyco_pipeline.studies import STUDIES
from glyco_pipeline.studies.base import Study

Checked = TypeVar("Checked", bound=Section)


class Settings(Section):
    studies: list[str] = Field(
        default=["day_night"], description="The studies to run, your own models among them."
    )
    profile: Literal["fast", "published"] = Field(
        default="fast", description="`published` is the paper's settings, however slow."
    )
    seed: int = Field(default=0, ge=0, lt=2**32, description="Seeds folds, weights and resamples.")
    reading: Reading = Reading()
    preparation: Preparation = Preparation()
    folds: Folds = Folds()
    training: Training = Training()
    scoring: Scoring = Scoring()
    promotion: Promotion = Promotion()
    reports: Reports = Reports()
    service: Service = Service()
    cluster: Cluster = Cluster()

    @field_validator("studies")
    @classmethod
    def _check_studies(cls, names: list[str]) -> list[str]:
        """Which of the users' own there are, only a home knows."""
        if not names:
            raise ValueError(f"name one or more of: {', '.join(STUDIES)}")
        return list(dict.fromkeys(names))

    def given(self) -> dict[str, Any]:
        """Only what somebody set, so that the rest keeps following the profile."""
        return self.model_dump(mode="json", exclude_unset=True, exclude_none=True)

    def for_study(self, study: Study | str) -> Any:
        """The study's settings: its defaults, then the profile's, then the user's."""
        study = STUDIES[study] if isinstance(study, str) else study
        profile = study.published if self.profile == "published" else {}
        return study.settings(**study.fixed | profile | self.given().get(study.name, {}))


_study_sections: dict[str, Any] = {
    name: (study.settings, study.settings()) for name, study in STUDIES.items()
}
AllSettings: type[Settings] = create_model("AllSettings", __base__=Settings, **_study_sections)


def parse_settings(*layers: dict[str, Any], source: str = "settings") -> Settings:
    """Later layers win, key by key."""
    merged: dict[str, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            is_section = isinstance(value, dict) and isinstance(merged.get(key), dict)
            merged[key] = merged[key] | value if is_section else value
    return validated(AllSettings, merged, source)


def validated(kind: type[Checked], table: dict[str, Any], source: str) -> Checked:
    try:
        return kind.model_validate(table)
    except ValidationError as error:
        problems = [
            f"{'.'.join(map(str, problem['loc']))}: "
            + ("no such setting" if problem["type"] == "extra_forbidden" else problem["msg"])
            for problem in error.errors()
        ]
        raise InputError(f"{source}: {'; '.join(problems)}") from None


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid UTF-8 TOML: {error}") from None


def read_config(path: Path | None) -> dict[str, Any]:
    """The settings in a TOML file, checked."""
    return parse_settings(read_toml(path), source=str(path)).given() if path else {}
