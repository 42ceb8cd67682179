"""The model that ships in the package, and so needs no home."""

from dataclasses import dataclass
from pathlib import Path

from glyco_pipeline.errors import InputError
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline.store.atomic import read_json, write_json, write_text
from glyco_pipeline.studies import STUDIES, base
from glyco_pipeline.tasks.base import Model, Task

FOLDER = Path(__file__).parents[1] / "bundled"
_SETTINGS, _CARD = "settings.json", "model_card.md"


@dataclass(frozen=True)
class BundledVersion:
    study: base.Study
    task: Task
    name = "bundled"
    reading = Reading()

    @property
    def card(self) -> Path:
        return FOLDER / self.study.name / _CARD

    def load(self) -> Model:
        return base.load(self.study, self.task, "production", self.card.parent)


def bundled_version(study: str) -> BundledVersion:
    if study not in (names := sorted(path.parent.name for path in FOLDER.glob(f"*/{_SETTINGS}"))):
        raise InputError(f"{study} has no bundled model; there is one for: {', '.join(names)}")
    stored, known = read_json(FOLDER / study / _SETTINGS), STUDIES[study]
    settings, preparation = known.settings(**stored[study]), Preparation(**stored["preparation"])
    return BundledVersion(known, known.task(study, settings, preparation))


def write(model: Model, card: str) -> None:
    folder = FOLDER / model.task.name
    model.save(folder)
    sections = {model.task.name: model.settings, "preparation": model.task.preparation}
    write_json(folder / _SETTINGS, {k: v.model_dump(mode="json") for k, v in sections.items()})
    write_text(folder / _CARD, card)
