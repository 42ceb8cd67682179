"""At 20:00, a low tonight? The model that validation chooses, beside that of Tziavaras 2024."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.models import training
from glyco_pipeline.models.estimators import predict_logistic, youden_threshold
from glyco_pipeline.models.export import PortableNetwork
from glyco_pipeline.models.unscaled_logistic import fit_unscaled
from glyco_pipeline.prepare.splits import sample_patients
from glyco_pipeline.scoring.bedtime_metrics import GLUCOSE, LATER_NIGHTS, LOGISTIC, SECOND_COHORT
from glyco_pipeline.settings.sections import SLOT_MIN, SLOTS_PER_DAY
from glyco_pipeline.store.model_files import Arrays, Part
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies import bedtime_network as network
from glyco_pipeline.studies.base import Study
from glyco_pipeline.studies.bedtime_candidates import choose, learner_of
from glyco_pipeline.studies.bedtime_chapter import chapter
from glyco_pipeline.studies.bedtime_settings import NAME, PUBLISHED, Bedtime
from glyco_pipeline.tasks.base import Model
from glyco_pipeline.tasks.bedtime import BASELINE_STRENGTH, BedtimeTask, Nights, can_teach

_HALF_HOUR = 30 // SLOT_MIN
_SHARED = "shared"  # the part with what all the thesis's networks need
log = logging.getLogger(__name__)


def _baseline_features(nights: Nights, baseline: str, settings: Bedtime) -> np.ndarray:
    """Glucose at bedtime; for `logistic` also its trend, the day's statistics and the doses."""
    if baseline == GLUCOSE:
        return nights.at_bedtime[:, None]
    day = nights.series["cgm"]
    columns = [
        *(day[:, -1], day[:, -1] - day[:, -1 - _HALF_HOUR]),
        *(day.mean(axis=1), day.min(axis=1), day.std(axis=1) / day.mean(axis=1)),
        day[:, : settings.night_slots].min(axis=1),
        *(nights.series[name].mean(axis=1) for name in ("ra", "rai") if name in settings.inputs),
    ]
    return np.column_stack(columns)


def _fit_baseline(nights: Nights, name: str, settings: Bedtime) -> Part:
    features = _baseline_features(nights, name, settings)
    arrays = fit_unscaled(features, nights.labels, BASELINE_STRENGTH)
    threshold = youden_threshold(nights.labels, predict_logistic(arrays, features))
    return Part({"model": name, "threshold": threshold}, arrays)


class BedtimeModels(Model):
    """The study's own model and bedtime glucose. In a fold also the thesis's networks, and the
    `logistic` baseline, on the people who have the records that those need."""

    extra_tables = ("doses", "physiology")
    samples_rows = True

    def _for_training(self, nights: Nights) -> Nights:
        is_usable = nights.rows["is_earlier"] | (self.purpose != "later_days")
        return nights.where(is_usable & nights.rows["has_low"].notna())

    def _keep(self, arm: Part) -> None:
        self.parts[arm.info["model"].replace(":", "_").replace("+", "_")] = arm

    def fit(self, cohort: Cohort) -> list[dict[str, Any]]:
        settings, nights = self.settings, self._for_training(self.task.nights(cohort))
        summary: list[dict[str, Any]] = []
        if can_teach(nights.labels) and not settings.is_thesis_own:
            summary += self._fit_chosen(nights, cohort)
        if can_teach(nights.labels) and (settings.is_thesis_own or self.purpose != "production"):
            summary += self._fit_thesis(nights, cohort)
        if NAME not in self.parts:
            log.warning("  too few training nights with a low or without one, so no model")
            return []
        self._keep(_fit_baseline(nights, GLUCOSE, settings))
        return summary

    def _fit_chosen(self, nights: Nights, cohort: Cohort) -> list[dict[str, Any]]:
        people = nights.rows["patient_id"]
        groups = people.map(cohort.table("patients").set_index("patient_id")["group_id"])
        info, arrays = choose(nights, groups, self.task)
        self._keep(Part(info | self.provenance(people), arrays))
        counts = len(people), nights.labels.sum()
        log.info("  %d nights, %d with a low; validation chose %s", *counts, info["candidate"])
        return info["validation"]

    def _fit_thesis(self, nights: Nights, cohort: Cohort) -> list[dict[str, Any]]:
        settings, seed = self.settings, self.task.seed
        nights = self.task.with_curves(nights, cohort)
        slots_of = (nights.rows["patient_id"].value_counts() * SLOTS_PER_DAY).to_dict()
        sample = sample_patients(slots_of, self.task.training.max_windows, seed)
        nights = nights.where(nights.rows["patient_id"].isin(sample))
        if not can_teach(nights.labels):
            return []
        labels, days = nights.labels, nights.series["cgm"]
        nights = network.imputed(nights, days, settings.neighbours)
        z_scores = network.fit_z_scores(nights.seen_with(settings.night_basal), settings)
        inputs = {
            basal: network.network_inputs(nights.seen_with(basal), z_scores, settings)
            for basal in ("expected", "delivered")
        }
        trials = network.random_search(inputs[settings.night_basal], labels, settings, seed)
        best = trials[0]

        def fit_arm(name: str) -> Part:
            used, basal = settings.arms[name]
            arrays = network.fit_network(inputs[basal], labels, used, best, settings, seed)
            risk = network.apply_network(arrays, inputs[basal], best, settings, seed)[0].mean(
                axis=1
            )
            return Part({"model": name, "threshold": youden_threshold(labels, risk)}, arrays)

        names = [settings.thesis_model] if self.purpose == "production" else settings.arms
        arms = list(training.side_by_side(fit_arm, names))
        for arm in (*arms, _fit_baseline(nights, LOGISTIC, settings)):
            self._keep(arm)
        shared = {"model": _SHARED, "trials": trials, **self.provenance(nights.rows["patient_id"])}
        self._keep(Part(shared, {"training_days": days, **z_scores}))
        log.info("  the thesis's network: %d nights; search loss %.3f", len(labels), best["loss"])
        counts = {"nights": len(labels), "with_a_low": int(labels.sum())}
        return [counts | {"threshold": arms[0].info["threshold"]} | best]

    def load(self, folder: Path) -> None:
        super().load(folder)
        if NAME not in self.parts:
            return
        # Versions from before there was a choice are the thesis's network, and need its records.
        chosen = self.parts[NAME].info.get("candidate")
        held = {"candidates": [chosen]} if chosen else {"use_thesis_network": True}
        self.settings = self.settings.model_copy(update=held)
        self.task = replace(self.task, settings=self.settings)  # so that it can say whose this is

    def _as_the_thesis_sees(self, nights: Nights, cohort: Cohort) -> Nights:
        if (nights := self.task.with_curves(nights, cohort)).rows.empty:
            return nights
        days = self.parts[_SHARED].arrays["training_days"]
        return network.imputed(nights, days, self.settings.neighbours)

    def _network_inputs(self, name: str, nights: Nights) -> np.ndarray:
        series = nights.seen_with(self.settings.arms[name][1])
        return network.network_inputs(series, self.parts[_SHARED].arrays, self.settings)

    def _risk(self, arm: Part, nights: Nights) -> Arrays:
        """`probability`, `score`, and any uncertainty and attention."""
        name, settings = arm.info["model"], self.settings
        if "candidate" in arm.info:
            return learner_of(arm.info["candidate"], self.task).risk(arm.arrays, nights)
        if name in (GLUCOSE, LOGISTIC):
            features = _baseline_features(nights, name, settings)
            risk = predict_logistic(arm.arrays, features)
            # Ranked by glucose itself, so that it is the same rule in every fold.
            return {"probability": risk, "score": -features[:, 0] if name == GLUCOSE else risk}
        inputs, best = self._network_inputs(name, nights), self.parts[_SHARED].info["trials"][0]
        shown = settings.inputs if name == settings.thesis_model else []
        return network.network_risk(arm.arrays, inputs, best, settings, self.task.seed, shown)

    def _rows(self, arm: Part, nights: Nights, is_time_split: bool) -> pd.DataFrame:
        risk, threshold = self._risk(arm, nights), arm.info["threshold"]
        is_second = nights.rows["patient_id"].map(self.settings.is_in_second_cohort)
        endings = is_second.map({True: SECOND_COHORT, False: LATER_NIGHTS}) if is_time_split else ""
        columns = {
            **nights.rows[["patient_id", "time"]],
            "model": arm.info["model"] + endings,
            "event": "hypo",
            "trained_on": "all",
            "probability": risk["probability"],
            "decision": risk["probability"] >= threshold,
            "score": risk["score"],
            "threshold": threshold,
        }
        return pd.DataFrame(columns | risk)

    def predict(self, cohort: Cohort, with_rivals: bool) -> pd.DataFrame:
        nights = self.task.nights(cohort)
        if is_time_split := self.purpose == "later_days" and not cohort.is_live:
            is_second = nights.rows["patient_id"].map(self.settings.is_in_second_cohort)
            nights = nights.where(is_second.astype(bool) | nights.rows["is_later"])
        rivals = [arm for key, arm in self.parts.items() if key not in (NAME, _SHARED)]
        frames, simulated = [], None
        for arm in [self.parts[NAME], *rivals * with_rivals]:
            seen = nights
            if "candidate" not in arm.info and arm.info["model"] != GLUCOSE:
                seen = simulated = simulated or self._as_the_thesis_sees(nights, cohort)
            if len(seen.rows):
                frames.append(self._rows(arm, seen, is_time_split))
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def networks(self, person: Cohort) -> list[PortableNetwork]:
        arm, nights = self.parts[NAME], self.task.nights(person)
        recipes: tuple[str, ...]
        if "candidate" in arm.info:
            learner = learner_of(arm.info["candidate"], self.task)
            model, taken = learner.in_keras(arm.arrays)
            inputs, recipes = learner.inputs(arm.arrays, nights), ("bedtime_day", learner.recipe)
        else:
            nights, (shared, z_scores) = (
                self._as_the_thesis_sees(nights, person),
                self.parts[_SHARED],
            )
            model, taken = network.network_in_keras(
                arm.arrays, z_scores, shared["trials"][0], self.settings, self.task.seed
            )
            inputs = self._network_inputs(NAME, nights)
            recipes = ("doses", "bedtime_day", "bedtime")
        description = {
            "input": taken,
            "output": {"units": "probability"},
            "limit_mg_dl": self.task.preparation.hypo_mg_dl,
            "thresholds": [arm.info["threshold"]],
        }
        check = inputs, self._risk(arm, nights)["probability"][:, None], nights.rows["time"]
        return [PortableNetwork(NAME, model, description, *check, recipes)]


STUDY = Study(
    name=NAME,
    question="At bedtime: will there be a low tonight?",
    task=BedtimeTask,
    model=BedtimeModels,
    chapter=chapter,
    settings=Bedtime,
    published=PUBLISHED,
    training_revision=3,
    scoring_revision=4,
)
