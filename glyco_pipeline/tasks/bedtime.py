"""At bedtime: will there be a low tonight?"""

from collections import Counter
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from glyco_pipeline.errors import InputError
from glyco_pipeline.prepare.bedtime_features import HISTORY, bedtime_features, without_gaps
from glyco_pipeline.prepare.evenings import bedtimes_of, describe_evenings
from glyco_pipeline.prepare.splits import Fold, patient_folds, start_of_testing
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.reports import bedtime_figures
from glyco_pipeline.reports.blocks import Evidence, Figure, Page, Scores, Table, Text, number
from glyco_pipeline.reports.coverage import coverage, settings_table
from glyco_pipeline.scoring.alarm_scores import gather
from glyco_pipeline.scoring.by_patient import pooled_alone_and_resampled, pooled_rows
from glyco_pipeline.scoring.comparison import LEAST_PATIENTS_FOR_A_CLAIM, Measure, Tallies, tally
from glyco_pipeline.scoring.event_metrics import ratio
from glyco_pipeline.scoring.window_metrics import ranking_metrics, resampled_auc
from glyco_pipeline.settings.sections import Folds, Simulation
from glyco_pipeline.store.model_files import Arrays
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.base import Chapter, Tables, Task

GLUCOSE, LOGISTIC = BASELINES = ("bedtime_glucose", "logistic")
# Endings of a model's name, for the nights that are not those of a left-out patient.
LATER_NIGHTS, SECOND_COHORT = ":later_nights", ":second_cohort"
_SPLITS = {"": "Patients left out", LATER_NIGHTS: "Later nights", SECOND_COHORT: "Second cohort"}
_KEYS = ["patient_id", "time"]
_WITHIN = "roc_auc_within_patients"
CONFUSION = ("true_positives", "false_positives", "false_negatives", "true_negatives")
_COUNTS = ("nights", "nights_with_low", *CONFUSION)
_CURVES = {
    "ra": "ra_mg_kg_min",
    "rai": "rai_pmol_kg_min",
    "glut4": "glut4_percent",
    "delivered_rai": "delivered_rai_pmol_kg_min",
    "delivered_glut4": "delivered_glut4_percent",
}


@dataclass(frozen=True)
class Nights:
    """Bedtimes, each with what is known by then and what followed."""

    rows: pd.DataFrame
    series: Arrays  # [nights, slots] for `cgm`, and any simulated curves

    @property
    def labels(self) -> np.ndarray:
        return self.rows["has_low"].to_numpy(int)

    @property
    def at_bedtime(self) -> np.ndarray:
        """The latest glucose."""
        return without_gaps(self.series["cgm"])[:, -1]

    def where(self, is_chosen: pd.Series | np.ndarray) -> "Nights":
        chosen = np.asarray(is_chosen, bool)
        series = {name: values[chosen] for name, values in self.series.items()}
        return Nights(self.rows[chosen].reset_index(drop=True), series)

    def seen_with(self, night_basal: str) -> Arrays:
        """With the curves of the expected or of the delivered basal."""
        prefix = "delivered_" if night_basal == "delivered" else ""
        return {
            name: self.series.get(prefix + name, values) for name, values in self.series.items()
        }


def _joined(each: list[Nights]) -> Nights:
    series = {name: np.vstack([some.series[name] for some in each]) for name in each[0].series}
    return Nights(pd.concat([some.rows for some in each], ignore_index=True), series)


def risk_columns(risk: np.ndarray, draws: np.ndarray) -> Arrays:
    """With the spread of `draws`, [nights, dropout passes or refits]."""
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=1)
    spread = {"sd": draws.std(axis=1), "lower": lower, "upper": upper}
    return {"probability": risk, "score": risk} | {f"probability_{k}": v for k, v in spread.items()}


def with_outcomes(predictions: pd.DataFrame, nights: pd.DataFrame) -> pd.DataFrame:
    """The predictions for nights that can be judged, with `label`."""
    rows = predictions.merge(nights.dropna(subset="has_low"), on=_KEYS)
    return rows.assign(label=rows["has_low"].astype(bool))


def gain_over(rival: str, metric: str = "roc_auc") -> str:
    """The name of the paired difference."""
    return f"{metric}_gain_over_{rival.replace(':', '_')}"


def _ranking(rows: pd.DataFrame) -> dict[str, float]:
    return ranking_metrics(rows["label"].to_numpy(), rows["score"].to_numpy())


def _metrics(rows: pd.DataFrame, patients: list[str], weights: np.ndarray) -> pd.DataFrame:
    low, warned = rows["label"], rows["decision"].astype(bool)
    terms = {"tp": low & warned, "fp": ~low & warned, "fn": low & ~warned, "tn": ~low & ~warned}
    terms["squared"] = (rows["probability"] - low) ** 2
    sums = pd.DataFrame(terms).groupby(rows["patient_id"]).sum().reindex(patients, fill_value=0)
    tp, fp, fn, tn, squared = (pd.Series(weights @ sums[name]) for name in terms)
    auc_of_each = pd.Series(resampled_auc(rows, patients, np.eye(len(patients))))
    nights = tp + fp + fn + tn
    return pd.DataFrame(
        {
            "nights": nights,
            "nights_with_low": tp + fn,
            **dict(zip(CONFUSION, (tp, fp, fn, tn), strict=True)),
            "roc_auc": resampled_auc(rows, patients, weights),
            _WITHIN: ratio(
                weights @ auc_of_each.fillna(0), pd.Series(weights @ auc_of_each.notna())
            ),
            "accuracy": ratio(tp + tn, nights),
            "precision": ratio(tp, tp + fp),
            "sensitivity": ratio(tp, tp + fn),
            "specificity": ratio(tn, tn + fp),
            "f1": ratio(2 * tp, 2 * tp + fp + fn).where(tp + fn > 0),
            "brier_score": ratio(squared, nights),
        }
    )


class BedtimeTask(Task):
    kind = "bedtime"
    baseline = GLUCOSE
    question_settings = tuple(Simulation.model_fields)
    fold_settings = ("second_cohort",)

    def folds(self, group_of: dict[str, str], settings: Folds) -> list[Fold]:
        """Patients left out, and then the thesis's split, which also scores the second cohort."""
        second = [patient for patient in group_of if self.settings.is_in_second_cohort(patient)]
        apart = {group_of[patient] for patient in second}
        first = {patient: group for patient, group in group_of.items() if group not in apart}
        # Somebody's later nights can be among the earlier ones of an id that shares their trace.
        sizes = Counter(first.values())
        alone = [patient for patient, group in first.items() if sizes[group] == 1]
        in_time = Fold(POOLED_ID, sorted(first), sorted(alone + second))  # no patient has that name
        return patient_folds(first, settings, self.seed) + [in_time] * in_time.is_time_split

    def evenings(self, patient: Cohort) -> Nights:
        """Every bedtime of one patient, usable or not, from glucose alone."""
        settings, readings = self.settings, patient.table("glucose")
        times = bedtimes_of(readings, settings.bedtime)
        evenings = describe_evenings(
            *(times, patient.table("slots"), readings),
            *(settings.night_slots, settings.longest_gap_slots, self.preparation),
        )
        start = start_of_testing(readings, settings.test_days)
        columns = {
            "patient_id": patient.patients[0],
            "time": times,
            "is_usable": evenings.is_usable,
            "has_low": evenings.has_low,
            "lowest_mg_dl": evenings.lowest_mg_dl,
            "is_earlier": times + pd.Timedelta(hours=settings.night_hours) < start,
            "is_later": times >= start,
            **bedtime_features(evenings.glucose, settings.night_slots, self.preparation.hypo_mg_dl),
        }
        return Nights(pd.DataFrame(columns), {"cgm": evenings.glucose})

    def nights(self, cohort: Cohort) -> Nights:
        """The bedtimes that have a usable day before them."""
        each = (self.evenings(patient) for _, patient in cohort.one_by_one())
        return _joined([evenings.where(evenings.rows["is_usable"]) for evenings in each])

    def with_curves(self, nights: Nights, cohort: Cohort) -> Nights:
        """Those that were simulated, which takes records of insulin and meals."""
        each, slots = [], self.settings.night_slots
        for name, patient in cohort.one_by_one():
            simulated = patient.table("physiology")
            facts = simulated[::slots].set_index("time")[["weight_kg", "is_basal_assumed"]]
            own = nights.where(
                (nights.rows["patient_id"] == name) & nights.rows["time"].isin(facts.index)
            )
            at = facts.index.get_indexer(own.rows["time"])
            curves = {
                curve: simulated[column].to_numpy(float).reshape(-1, slots)[at]
                for curve, column in _CURVES.items()
            }
            each.append(Nights(own.rows.join(facts, on="time"), own.series | curves))
        return _joined(each)

    def samples(self, cohort: Cohort) -> pd.DataFrame:
        return self.nights(cohort).rows

    def _split_rows(self, rows: pd.DataFrame, ending: str) -> list[pd.DataFrame]:
        """For all models on the nights of one split, with paired gains."""
        patients = sorted(rows["patient_id"].unique())
        weights = pooled_alone_and_resampled(len(patients), self.scoring, self.seed)
        series = dict(iter(rows.groupby("model")))

        @cache
        def metrics(model: str, people: frozenset[str]) -> pd.DataFrame:
            nights = series[model]
            return _metrics(nights[nights["patient_id"].isin(people)], patients, weights)

        frames = []
        rivals = dict.fromkeys([self.name, self.settings.thesis_model, *BASELINES])
        for model, nights in series.items():
            people = frozenset(nights["patient_id"])
            values = metrics(model, people).copy()
            for rival in rivals:
                if rival + ending == model or rival + ending not in series:
                    continue
                # The thesis's models serve only some people, and a gain is over the same nights.
                both = people & frozenset(series[rival + ending]["patient_id"])
                gains = metrics(model, both) - metrics(rival + ending, both)
                values[gain_over(rival)] = gains["roc_auc"]
                if rival == GLUCOSE:
                    values[gain_over(rival, _WITHIN)] = gains[_WITHIN]
            listed = pooled_rows(values, patients, _COUNTS)
            listed = listed[listed["patient_id"].isin([POOLED_ID, *people])].reset_index(drop=True)
            pooled = {"patient_id": POOLED_ID, "metric": "average_precision"}
            listed.loc[len(listed)] = pooled | {"value": _ranking(nights)["average_precision"]}
            frames.append(listed.assign(model=model))
        return frames

    def evaluate(self, predictions: pd.DataFrame, cohort: Cohort) -> Tables:
        usable = self.nights(cohort)
        simulated = self.with_curves(usable, cohort).rows
        nights = usable.rows.merge(simulated[[*_KEYS, "weight_kg", "is_basal_assumed"]], "left")
        nights = nights.drop(columns=[*HISTORY, "is_usable"]).astype(
            {"is_basal_assumed": "boolean"}
        )
        rows = predictions if predictions.empty else with_outcomes(predictions, nights)
        if rows.empty:
            raise InputError(
                "nothing to score: no fold has both usable nights and lows to learn from"
            )
        endings = rows["model"].str.extract(f"({LATER_NIGHTS}|{SECOND_COHORT}|)$")[0]
        key = {"event": "hypo", "trained_on": "all", "period": "night"}
        metrics = [
            frame.assign(**key, horizon_min=60 * self.settings.night_hours)
            for ending, split in rows.groupby(endings)
            for frame in self._split_rows(split, ending)
        ]
        return gather({"metrics": metrics}) | {"nights": nights}

    def tallies(self, predictions: pd.DataFrame, cohort: Cohort) -> Tallies:
        rows = with_outcomes(predictions, self.samples(cohort))
        low, quiet = rows[rows["label"]], rows[~rows["label"]]
        squared = (rows["probability"] - rows["label"]) ** 2
        return {
            Measure("nights with a low warned", ".0%", True): tally(low, low["decision"]),
            Measure("quiet nights warned", ".0%", False): tally(quiet, quiet["decision"]),
            Measure("Brier score", ".3f", False): tally(rows, squared),
        }

    def silent_on(self, predictions: pd.DataFrame, cohort: Cohort) -> dict[str, bool]:
        return {"night lows": not predictions["decision"].any()}

    def summarize(self, predictions: pd.DataFrame, cohort: Cohort) -> pd.DataFrame:
        """Each patient's latest night, and how earlier ones were ranked beside glucose alone."""
        nights = self.nights(cohort)
        judged = with_outcomes(predictions, nights.rows.assign(glucose=nights.at_bedtime))

        def record(rows: pd.DataFrame) -> dict[str, object]:
            return {
                "past_nights": len(rows),
                "past_lows": int(rows["label"].sum()),
                "past_auc": round(_ranking(rows)["roc_auc"], 3),
                "glucose_auc": round(_ranking(rows.assign(score=-rows["glucose"]))["roc_auc"], 3),
            }

        summary = [
            {
                "patient_id": last.patient_id,
                "bedtime": last.time,
                "risk": round(last.probability, 3),
                "risk_sd": round(last.probability_sd, 3),
                "risk_lower": round(last.probability_lower, 3),
                "risk_upper": round(last.probability_upper, 3),
                "decision": last.decision,
                **record(judged[judged["patient_id"] == last.patient_id]),
            }
            for last in predictions.drop_duplicates("patient_id", keep="last").itertuples()
        ]
        pooled = [{"patient_id": POOLED_ID, **record(judged)}] if len(summary) > 1 else []
        return pd.DataFrame(summary + pooled)

    def scores(self, evidence: Evidence, model: str) -> Scores:
        return evidence.scores(model, "hypo", "night", "all", 60 * self.settings.night_hours)

    def splits(self, evidence: Evidence, model: str | None = None) -> dict[str, str]:
        """The titles of those on which a model was scored, by their ending."""
        scored, model = set(evidence.tables["metrics"]["model"]), model or self.name
        return {ending: title for ending, title in _SPLITS.items() if model + ending in scored}

    def _shown(self, evidence: Evidence, ending: str) -> dict[str, Scores]:
        """The main models that a split has."""
        models = self.name, GLUCOSE, self.settings.thesis_model, LOGISTIC
        scores = {model: self.scores(evidence, model + ending) for model in models}
        return {model: of for model, of in scores.items() if len(of.rows)}

    def _verdict(self, evidence: Evidence, ending: str) -> str:
        model, glucose = (self.scores(evidence, name + ending) for name in (self.name, GLUCOSE))

        def comparison(metric: str) -> str:
            low, high = model.interval(gain_over(GLUCOSE, metric))
            if model.rows["patient_id"].nunique() - 1 < LEAST_PATIENTS_FOR_A_CLAIM:
                return "too few patients to say which is better"
            return "better" if low > 0 else "worse" if high < 0 else "no clear difference"

        return (
            f"{_SPLITS[ending]}: on {model.text('nights', ',.0f')} nights, "
            f"{model.text('nights_with_low', ',.0f')} of them with a low, the model's AUC is "
            f"{model.with_interval('roc_auc', '.2f')}, against {glucose.text('roc_auc', '.2f')} "
            f"for bedtime glucose alone ({comparison('roc_auc')}). Within a patient it is "
            f"{model.text(_WITHIN, '.2f')} against {glucose.text(_WITHIN, '.2f')} "
            f"({comparison(_WITHIN)})."
        )

    def _headline(self, evidence: Evidence) -> Table:
        rows = [
            {
                "Split": title,
                "Model": model,
                "Nights": scores.text("nights", ",.0f"),
                "AUC": scores.with_interval("roc_auc"),
                "Over the model": scores.with_interval(gain_over(self.name), "+.3f"),
                "AUC within patients": scores.with_interval(_WITHIN),
                "Recall": scores.text("sensitivity", ".2f"),
                "Specificity": scores.text("specificity", ".2f"),
                "Brier": scores.text("brier_score"),
            }
            for ending, title in self.splits(evidence).items()
            for model, scores in self._shown(evidence, ending).items()
        ]
        caption = (
            "In brackets, 95% bootstrap intervals over patients. A difference is over the nights "
            "that both models have. The pooled AUC also rewards telling who is often low; that "
            "within patients only rewards telling which night."
        )
        return Table(caption, rows, label_columns=2, key="bedtime_scores")

    def _patients(self, evidence: Evidence) -> Table:
        ending, title = next(iter(self.splits(evidence).items()))
        scores = self._shown(evidence, ending)
        by_patient = dict(iter(evidence.tables["nights"].groupby("patient_id")))
        rows = [
            {
                "Patient": patient,
                "Weight, kg": number(nights["weight_kg"].max(), ".0f"),
                "Usable evenings": str(len(nights)),
                "Basal assumed": number(nights["is_basal_assumed"].sum(min_count=1), ".0f"),
                "Nights judged": str(nights["has_low"].count()),
                "With a low": f"{nights['has_low'].sum():.0f}",
            }
            | {f"AUC, {model}": of.text("roc_auc", ".2f", patient) for model, of in scores.items()}
            for patient in evidence.scored_patients
            for nights in [by_patient.get(patient, evidence.tables["nights"][:0])]
        ]
        return Table(f"AUCs are those of the split: {title.lower()}.", rows)

    def page(self, evidence: Evidence, chapter: Chapter) -> Page:
        splits, settings = self.splits(evidence), self.settings
        rows = with_outcomes(evidence.predictions, evidence.tables["nights"])
        note = Text(
            "Later nights is the thesis's split: one model trains on everybody's earlier nights, "
            "and so knows the people it is scored on. "
            + (
                "The second cohort is scored by the model of the later nights, which never saw it."
                if SECOND_COHORT in splits
                else "No second cohort was scored; the setting bedtime.second_cohort names one."
            )
        )
        models = tuple(dict.fromkeys([self.name, GLUCOSE, settings.thesis_model, LOGISTIC]))
        curves = bedtime_figures.roc_curves(rows, models, splits)
        return Page(
            title=chapter.title,
            question=f"At {settings.bedtime}: a low in the next {settings.night_hours} hours?",
            verdict=[self._verdict(evidence, ending) for ending in splits],
            sections={
                "Verdict": [
                    self._headline(evidence),
                    note,
                    Figure("ROC curves.", curves, key="roc"),
                ],
                **chapter.sections,
                "Patients": [self._patients(evidence)],
                "Coverage": coverage(evidence),
                "Method": [*chapter.method, settings_table(evidence)],
            },
        )
