"""A declared model as a `Study`, like any of ours."""

import logging
import re
import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.export import PortableNetwork
from glyco_pipeline.prepare.channels import channels, lagged
from glyco_pipeline.prepare.windows import is_prediction_slot
from glyco_pipeline.reports.alarm_sections import thresholds
from glyco_pipeline.reports.blocks import Block, Evidence, Text
from glyco_pipeline.scoring.event_metrics import NOUNS
from glyco_pipeline.settings.sections import EVENTS, SLOT_MIN, Count, Horizons, Section
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline.store.atomic import read_json, sha256
from glyco_pipeline.store.home import Home
from glyco_pipeline.store.model_files import Part
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Study
from glyco_pipeline.tasks.alarm import CalibratedAlarmTask
from glyco_pipeline.tasks.base import Chapter, Task
from glyco_pipeline.tasks.cross_fitting import CrossFitted, ScoredAlarm
from glyco_pipeline.tasks.forecast import ForecastTask
from glyco_pipeline.tasks.scored_forecast import ScoredForecast
from glyco_pipeline.user_models import leaks, trust
from glyco_pipeline.user_models.learners import LEARNERS, KerasLearner, Learner, learner_for
from glyco_pipeline.user_models.source import Code, Source, import_source

_CAUTION = "caution"  # in the rows that `fit` returns
FEATURE_CHECK = "feature_check"  # the folder of a study in which its result lies
log = logging.getLogger(__name__)


class Declared(Section):
    """The keywords of `glyco.Alarm` or `glyco.Forecast`, and a digest of the code behind them."""

    kind: Literal["alarm", "forecast"]
    digest: str
    has_features: bool
    history_min: int = Field(ge=SLOT_MIN, le=24 * 60, multiple_of=SLOT_MIN)
    inputs: list[Literal["insulin", "meals", "clock"]]
    members: int = Field(ge=2, le=20)
    max_rows: int | None = Field(ge=100)
    epochs: Count
    batch_size: Count


class DeclaredAlarm(Declared):
    notice_min: int = Field(ge=5, le=35, multiple_of=SLOT_MIN)
    false_alarms_per_day: float | None = Field(gt=0)


class DeclaredForecast(Declared):
    horizons_min: Horizons
    interval_level: float = Field(gt=0, lt=1)


def features_of(code: Code, frame: pd.DataFrame) -> pd.DataFrame:
    """The columns that the user's function makes of a frame, which it may change."""
    assert code.declaration.features
    times = frame.index
    with code.running("computing its features"):
        made = pd.DataFrame(code.declaration.features(frame))
        if len(made) != len(times):
            raise GlycoError(f"features gave {len(made):,} rows for {len(times):,} slots")
        return made.astype(float).set_axis(times).add_prefix("feature ")


class UserModel(CrossFitted):
    """One learner for each member, and for each event or horizon."""

    home: Home
    source: Source | None  # None for a stored version, which can be applied but not trained

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.learners: dict[str, Learner] = {}
        self.code: Code | None = None

    def _running(self, doing: str) -> AbstractContextManager[None]:
        """A stored model that needed none of its code still has its failures put down to it."""
        if self.code:
            return self.code.running(doing)
        source = Source(**self.parts["training"].info["source"])
        return Code(replace(source, folder=None)).running(doing)  # its folder is not trusted

    @property
    def _outputs(self) -> list[str]:
        is_alarm = self.settings.kind == "alarm"
        return list(EVENTS) if is_alarm else [f"{at}_min" for at in self.settings.horizons_min]

    def _names_by_output(self) -> dict[str, list[str]]:
        """Of its learners, in the order of the members."""
        members = range(self.settings.members)
        return {output: [f"{output}_member_{m}" for m in members] for output in self._outputs}

    def _channels(self, patient: Cohort, slots: pd.DataFrame) -> pd.DataFrame:
        columns = self._recorded(patient, slots)
        if not (self.code and self.code.declaration.features):
            return columns
        return columns.join(features_of(self.code, columns.copy()))

    def _recorded(self, patient: Cohort, slots: pd.DataFrame) -> pd.DataFrame:
        doses = patient.table("doses") if self.extra_tables else None
        return channels(slots, doses, self.settings.inputs)

    def _declared_code(self) -> Code:
        assert self.source
        code = trusted_code(self.home, self.source)
        if code.digest != self.settings.digest:
            raise GlycoError(
                f"{self.source} was edited since the run began; run the pipeline again"
            )
        return code

    def check_features(self, cohort: Cohort) -> dict[str, Any]:
        """Probe its feature function for leaks on all these people. It needs no training."""
        code = self._declared_code()

        def person(name: str, patient: Cohort) -> leaks.Person:
            frame = self._recorded(patient, slots := patient.table("slots"))
            return leaks.Person(name, frame, slots["observed_mg_dl"].set_axis(frame.index))

        return leaks.check_features(
            partial(features_of, code),
            lambda: partial(features_of, Code(code.source).load()),
            (person(name, patient) for name, patient in cohort.one_by_one()),
            len(cohort.patients),
            self.task.preparation,
        )

    def check_rows(self, patient: Cohort) -> str | None:
        """In words, how its fitted estimators read later rows of those that they are given."""
        at = is_prediction_slot(slots := patient.table("slots"))
        columns, steps = self._channels(patient, slots), self.settings.history_min // SLOT_MIN
        inputs, times = lagged(columns.to_numpy(np.float32), steps)[at], columns.index[at]

        def outputs(rows: pd.DataFrame) -> pd.DataFrame:
            values = self.mean_output(rows.to_numpy(np.float32).reshape(inputs.shape))
            return pd.DataFrame(values, times, self._outputs)

        frame = pd.DataFrame(
            inputs.reshape(len(inputs), -1), times, np.tile(columns.columns, steps)
        )
        person = leaks.Person(
            patient.patients[0], frame, slots["observed_mg_dl"][at].set_axis(times)
        )
        return leaks.check_rows(outputs, person, self.task.preparation)

    def inputs(self, patient: Cohort) -> pd.DataFrame:
        slots = patient.table("slots")
        return self._channels(patient, slots)[slots["observed_mg_dl"].notna().to_numpy()]

    def slot_inputs(self, patient: Cohort, slots: pd.DataFrame) -> np.ndarray:
        values = self._channels(patient, slots).to_numpy(np.float32)
        return lagged(values, self.settings.history_min // SLOT_MIN)

    def _learner(self, kind: type[Learner]) -> Learner:
        return kind.for_inputs(self.settings.kind, self.settings.inputs)

    def fit(self, cohort: Cohort) -> list[dict[str, Any]]:
        self.code = self._declared_code()
        summary = super().fit(cohort)
        self.parts["training"].info["source"] = asdict(self.code.source)
        cautions = [self._caution(*each) for each in self._names_by_output().items()]
        if not any(cautions):
            return summary
        for caution in filter(None, cautions):
            log.warning("  %s", caution)
        return [row | {_CAUTION: caution} for row, caution in zip(summary, cautions, strict=True)]

    def _caution(self, output: str, learners: list[str]) -> str:
        """What to say if only some members learned that output. Otherwise empty."""
        if not 0 < sum(name in self.learners for name in learners) < len(learners):
            return ""
        if self.settings.kind == "alarm":
            lacked, tuned, fault = NOUNS[output], "threshold and calibration", "quiet"
        else:
            lacked, tuned, fault = f"readings for {output}", "intervals", "sure"
        return (
            f"a member had no {lacked} to learn from, so the {tuned} rest on people whom the "
            f"other members trained on. A flexible model comes out too {fault} that way; more "
            "people would help"
        )

    def fit_member(self, member: int, inputs: np.ndarray, targets: np.ndarray) -> None:
        assert self.code
        for at, names in enumerate(self._names_by_output().values()):
            name, target = names[member], targets[:, at]
            is_known = ~np.isnan(target)
            if len(np.unique(target[is_known])) < (2 if self.settings.kind == "alarm" else 1):
                self.parts[name] = Part({"is_mean_of_others": True}, {})  # nothing to learn from
                continue
            with self._running("training it"):
                learner = self._learner(learner_for(self.code.declaration.estimator))
                learner.fit(
                    self.code, inputs[is_known], target[is_known], [self.task.seed, member, at]
                )
            self.learners[name], self.parts[name] = (
                learner,
                Part({"learner": learner.kind}, learner.arrays),
            )

    def _learners_of(self, member: int) -> Iterator[dict[str, Learner]]:
        """For each output, the learners whose mean the member gives. Without any it gives zeros.

        One that had nothing to learn from gives the others' mean. That leaves the prediction as it
        is, and gives the threshold scores for the only people who had episodes. In versions of
        earlier releases such a member has no part, and gives zeros.
        """
        for names in self._names_by_output().values():
            own = names[member]
            is_stood_in_for = own in self.parts and "is_mean_of_others" in self.parts[own].info
            used = names if is_stood_in_for else [own]
            yield {name: self.learners[name] for name in used if name in self.learners}

    def apply_member(self, member: int, inputs: np.ndarray) -> np.ndarray:
        columns = []
        with self._running("applying it"):
            for learners in self._learners_of(member):
                outputs = [learner.predict(inputs) for learner in learners.values()]
                columns.append(np.mean(outputs, axis=0) if outputs else np.zeros(len(inputs)))
        return np.column_stack(columns)

    def _member_in_keras(self, member: int, inputs: Any) -> Any:
        columns = []
        for learners in self._learners_of(member):
            outputs = [
                learner.in_keras(inputs, name, self.settings.has_features)
                for name, learner in learners.items()
                if isinstance(learner, KerasLearner)
            ]
            columns.append(sum(outputs) / len(outputs) if outputs else 0 * inputs[:, -1, :1])
        return keras.ops.concatenate(columns, axis=1)

    def networks(self, person: Cohort) -> list[PortableNetwork]:
        if not any(isinstance(learner, KerasLearner) for learner in self.learners.values()):
            return []
        described = {"units": "as named", "channels": list(self.inputs(person))}
        recipes = (*self.extra_tables, "channels")
        return [self.mean_network(person, self._member_in_keras, described, recipes)]

    def save(self, folder: Path) -> None:
        """With a copy of its source, so that a later edit cannot change what it predicts."""
        assert self.code
        super().save(folder)
        with self._running("storing it"):
            for name, learner in self.learners.items():
                learner.save(folder / name)
        if root := self.code.source.folder:
            copies = {
                path: folder / trust.CODE / path.relative_to(root) for path in self.code.files
            }
            for path, copy in copies.items():
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, copy)
            # The user may have edited a file since it was imported.
            hashes = {path: sha256(copy) for path, copy in copies.items()}
            trust.grant_copies(self.home, self.code.source, hashes)

    def _same_code_as_named(self, source: Source) -> Code | None:
        """The user's own file, if it still declares this very model, as after moving a home."""
        with suppress(GlycoError):
            if (code := trusted_code(self.home, source)).digest == self.settings.digest:
                return code
        return None

    def _stored_code(self, folder: Path) -> Code:
        if self.code:
            return self.code
        source, name = _stored_source(folder), self.task.name
        if trust.may_run_stored(self.home, source, folder):
            copy = replace(source, folder=str(folder / trust.CODE)) if source.folder else source
            self.code = import_source(copy)
            if not source.folder and self.code.digest != self.settings.digest:
                log.warning("%s has changed since %s was trained", source, name)
        elif code := self._same_code_as_named(source):
            self.code = code
        else:
            raise InputError(
                f"{name} needs code of its own, which you have not asked to run here. Read "
                f"{folder / trust.CODE if source.folder else source}, then give --trust-code to "
                f"`glyco predict --study {name}` once"
            )
        return self.code

    def load(self, folder: Path) -> None:
        super().load(folder)
        if self.settings.has_features:
            self._stored_code(folder)
        for name, part in self.parts.items():
            if "learner" in part.info:
                self.learners[name] = learner = self._learner(LEARNERS[part.info["learner"]])
                learner.arrays = part.arrays
                learner.load(folder / name, partial(self._stored_code, folder))


def trusted_code(home: Home, source: Source) -> Code:
    if not trust.is_granted(home, source):
        raise InputError(
            f"it would run {source}, which you have not asked to run in this home, or only before "
            "an upgrade. Read that file, then give it to `glyco run` with --model, once"
        )
    code = import_source(source)
    trust.grant_copies(home, source, code.files)  # also those that a worker on another host stores
    return code


def _stored_source(folder: Path) -> Source:
    """That of a stored model. It must be the code that the user is told to read."""
    source = Source(**read_json(path := folder / "training.json")["source"])
    is_file = source.module.endswith(".py")
    if re.search(r"[/\\]", source.module) or (is_file and not source.folder):
        raise InputError(f"{path}: {source.module!r} is no name of a module")
    stem = folder.joinpath(trust.CODE, *[source.module] if is_file else source.module.split("."))
    copies = [stem] if is_file else [stem.with_suffix(".py"), stem / "__init__.py"]
    if source.folder and not any(copy.is_file() for copy in copies):
        raise InputError(f"{path}: {source.module!r} is no name of a module in {trust.CODE}/")
    return source


def trust_stored_code(home: Home, folder: Path) -> None:
    """For `--trust-code`. A model that has no code of its own needs none."""
    if (path := folder / "training.json").exists() and "source" in read_json(path):
        _stored_source(folder)
        trust.grant_stored(home, folder)


def _on_features(home: Home, task: Task) -> list[Block]:
    if not task.settings.has_features:
        return []
    if not (stamp := read_stamp(home.study(task.name) / FEATURE_CHECK)):
        return [Text("Its features were not checked for leaks.", is_prominent=True)]
    check = stamp.details["leak_check"]
    blocks: list[Block] = [Text(f"{warning}.", is_prominent=True) for warning in check["warnings"]]
    if check["passed"]:
        blocks.append(
            Text(
                f"Before any training, {check['note']}, each of which cut away or replaced the "
                f"future. Everybody is probed, up to {leaks.MOST_PEOPLE} people."
            )
        )
    return blocks


def _on_leaks(home: Home, task: Task, evidence: Evidence) -> list[Block]:
    blocks, folds = _on_features(home, task), len(evidence.models)
    stamps = [
        read_stamp(home.fold(task.name, evidence.settings["profile"], fold) / "predictions")
        for fold in evidence.models
    ]
    checked = sum(stamp.details["leak_check"]["passed"] for stamp in stamps if stamp)
    if checked < folds:
        unchecked = (
            f"In {folds - checked} of {folds} folds, the trained model was not checked for leaks: "
            "a recording that was cut short gave no prediction to compare."
        )
        blocks.append(Text(unchecked, is_prominent=True))
    if checked:
        same = (
            f"In {checked} of {folds} folds, one held-out person's predictions stayed the same "
            "when their recording was cut short and prepared again."
        )
        blocks.append(Text(same))
    limits = (
        "Two kinds of leak cannot be caught: a table of the model's own that holds the future and "
        "is keyed by position, and weights that were trained elsewhere on the people who are "
        "scored here."
    )
    return [*blocks, Text(limits)]


def _cautions(evidence: Evidence) -> list[Block]:
    folds = Counter(row.get(_CAUTION) for rows in evidence.models.values() for row in rows)
    return [
        Text(f"In {count} of {len(evidence.models)} folds, {caution}.", is_prominent=True)
        for caution, count in folds.items()
        if caution
    ]


def _chapter(home: Home, task: Task, evidence: Evidence) -> Chapter:
    settings = task.settings
    seen = ["glucose", *settings.inputs, *["features of its own"] * settings.has_features]
    cautions = _cautions(evidence)
    tuned = "calibration and thresholds" if settings.kind == "alarm" else "intervals"
    exception = ", except as said below" if cautions else ""
    method = (
        f"A model of your own, which sees {settings.history_min} minutes of: {', '.join(seen)}. "
        f"Each fold trains {settings.members} copies, each without some of its training patients, "
        f"and averages them. What they made of those patients gave the {tuned}{exception}. "
        "No prediction comes from a model that had seen its patient."
    )
    sections = {}
    if settings.kind == "alarm":
        sections["Thresholds and probabilities"] = [*cautions, *thresholds(evidence)]
    sections["The check for leaks"] = _on_leaks(home, task, evidence)
    return Chapter(f"{task.name}: your own {settings.kind}", [Text(method), *cautions], sections)


_KINDS: dict[str, tuple[type[Task], type[CrossFitted], type[Declared], str]] = {
    "alarm": (CalibratedAlarmTask, ScoredAlarm, DeclaredAlarm, "Will a low or a high begin soon?"),
    "forecast": (ForecastTask, ScoredForecast, DeclaredForecast, "What will glucose be?"),
}


def settings_class(kind: str) -> Any:
    return _KINDS[kind][2]


def user_study(home: Home, name: str, declared: dict[str, Any], source: Source | None) -> Study:
    """From what was noted of the model. None of the user's code runs."""
    task, base, settings, question = _KINDS[declared["kind"]]
    tables = ("doses",) if {"insulin", "meals"} & set(declared["inputs"]) else ()
    traits = {"home": home, "source": source, "extra_tables": tables}
    return Study(
        name=name,
        question=question,
        task=task,
        model=type(f"User{base.__name__}", (UserModel, base), traits),
        chapter=partial(_chapter, home),
        settings=settings,
        fixed=declared,
        training_revision=2,
        scoring_revision=3 if declared["kind"] == "forecast" else 2,
    )
