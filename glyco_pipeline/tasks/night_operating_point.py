"""The alarm of a night study: a score for a low that is about to begin, and its threshold.

The papers' models learn whether glucose is low at any time within a horizon, and most such windows
are low already. So a logistic regression turns what a study knows into a score for the minutes in
which an alarm helps. Its threshold is the standard operating point.
"""

import logging
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.preprocessing import StandardScaler

from glyco_pipeline.models.autoregression import without_gaps
from glyco_pipeline.models.estimators import fit_logistic, predict_logistic
from glyco_pipeline.scoring import operating_point
from glyco_pipeline.scoring.baselines import RULES, rule_counts
from glyco_pipeline.scoring.timeline import AT_ALL, FALSE, IN_TIME, Timeline, timeline_of
from glyco_pipeline.store.model_files import Arrays, Part
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.alarm import AlarmTask, slots_by_patient
from glyco_pipeline.tasks.cross_fitting import members_of

ALARM = "alarm"  # the part's name. Versions of training revision 1 have no such part.
UNSEEN, SEEN, NOTHING = "unseen nights", "training nights", "nothing"  # what a threshold rests on
_MEMBERS = 4
_RECIPE = (
    "With g the window in mg/dL, in which a 0 takes the next value, the last three columns are "
    "ln(g[-1]), ln(g[-1] / g[-2]) and ln(g[-2] / g[-4]); a window of three slots uses g[-3]. A "
    "log_odds column is the logit of that horizon's output, kept between 1e-6 and 1 - 1e-6. The "
    "score is sigmoid(intercept + coefficients . columns). The decision is on if it exceeds "
    "threshold, which null never is, or if the reading is below the limit."
)
log = logging.getLogger(__name__)


class _Patient(NamedTuple):
    slots: pd.DataFrame
    rows: np.ndarray  # positions among everybody's windows
    at: np.ndarray  # and on the patient's grid

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        spread = np.full(len(self.slots), np.nan)
        spread[self.at] = values[self.rows]
        return spread

    def timeline(self, task: AlarmTask, values: np.ndarray) -> Timeline:
        """Of an alarm that runs where `values` has one."""
        is_predicted = ~np.isnan(self.on_grid(values))
        return timeline_of(self.slots, "hypo", task.preparation, task.training_rules, is_predicted)


def alarm_inputs(glucose: pd.DataFrame, own: pd.DataFrame) -> pd.DataFrame:
    """The study's own columns, then the reading and how it has just moved."""
    logs = np.log(without_gaps(glucose.to_numpy()))[:, -4:]
    return own.set_axis(glucose.index).assign(
        log_reading=logs[:, -1],
        last_change=logs[:, -1] - logs[:, -2],
        change_before=logs[:, -2] - logs[:, 0],
    )


def _targets(task: AlarmTask, patients: list[_Patient], count: int) -> np.ndarray:
    """1 from just before the last chance to warn in time, 0 where an alarm is false, else NaN."""
    targets = np.full(count, np.nan)
    for patient in patients:
        line = patient.timeline(task, np.zeros(count))
        is_due = line.lead <= line.rules.min_lead_slots + 1
        teaches = line.is_open & (is_due | line.is_false)
        targets[patient.rows] = np.where(teaches, is_due, np.nan)[patient.at]
    return targets


def _fit(inputs: np.ndarray, targets: np.ndarray) -> Arrays | None:
    """Coefficients for the unscaled inputs; None without both outcomes to learn from."""
    inputs, labels = inputs[~np.isnan(targets)], targets[~np.isnan(targets)] == 1
    if not 0 < labels.sum() < len(labels):
        return None
    scaler = StandardScaler().fit(inputs)
    fitted = fit_logistic(scaler.transform(inputs), labels)
    slopes = fitted["coefficients"] / scaler.scale_
    return {"coefficients": slopes, "intercept": fitted["intercept"] - slopes @ scaler.mean_}


def _out_of_fold(
    cohort: Cohort, patients: dict[str, _Patient], inputs: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Scores from fits without the window's patient, or among very few, without that quarter."""
    groups = cohort.table("patients").set_index("patient_id")["group_id"]
    owners, scores = np.zeros(len(targets), int), np.full(len(targets), np.nan)
    for name, member in members_of(groups[list(patients)].to_dict(), _MEMBERS).items():
        rows = patients[name].rows
        owners[rows] = np.arange(len(rows)) * _MEMBERS // len(rows) if member is None else member
    for owner in np.unique(owners):
        if fitted := _fit(inputs[owners != owner], targets[owners != owner]):
            scores[owners == owner] = predict_logistic(fitted, inputs[owners == owner])
    return scores


def _operating_point(
    task: AlarmTask, patients: list[_Patient], scores: np.ndarray
) -> dict[str, Any] | None:
    """On the windows that have a score; None if no low follows any of them."""
    lines = [patient.timeline(task, scores) for patient in patients]
    if not (episodes := sum(len(line.starts) for line in lines)):
        return None
    by_patient = [
        rule_counts(patient.slots, line, "hypo", task.preparation, [RULES["trend"]])[0]
        for patient, line in zip(patients, lines, strict=True)
    ]
    trend = np.sum(by_patient, axis=0)
    thresholds, counts = operating_point.sweep(lines, [one.on_grid(scores) for one in patients])
    position, warns_as_often = operating_point.choose(counts, trend)
    if position is not None:
        # Night lows are so few that many thresholds tie. The quietest of them only just catches
        # these lows, and the noisiest only just keeps to the rule, so take the middle one.
        warned = counts[:, [IN_TIME, AT_ALL]]
        is_tied = (warned == warned[position]).all(axis=1) & (counts[:, FALSE] <= trend[FALSE])
        position = int(np.flatnonzero(is_tied)[is_tied.sum() // 2])
    return {
        "alarm_threshold": None if position is None else float(thresholds[position]),
        "alarm_episodes": episodes,
        "warns_as_often_as_trend": warns_as_often,
    }


def fit_alarm(
    task: AlarmTask,
    cohort: Cohort,
    windows: pd.DataFrame,
    inputs: pd.DataFrame,
    is_unseen: np.ndarray | bool = True,
) -> tuple[dict[str, Part], dict[str, Any]]:
    """The part, if there is a low to learn from, and how its threshold was chosen.

    Where an input is another model's output, `is_unseen` marks the windows it did not train on.
    """
    slots_of, values = slots_by_patient(cohort), inputs.to_numpy(float)
    patients = {
        name: _Patient(slots, rows, slots["time"].searchsorted(windows["time"].iloc[rows]))
        for name, rows in windows.groupby("patient_id").indices.items()
        for slots in [slots_of[name]]
    }
    everybody = list(patients.values())
    targets = _targets(task, everybody, len(windows))
    if (fitted := _fit(values, targets)) is None:
        log.warning("  no low begins in the training nights, so the paper's decision is the alarm")
        return {}, {"alarm_threshold_from": NOTHING}
    unseen = np.where(is_unseen, _out_of_fold(cohort, patients, values, targets), np.nan)
    source, point = UNSEEN, _operating_point(task, everybody, unseen)
    if point is None:
        log.warning("  no unseen night has a low, so the alarm's threshold uses training nights")
        source, point = SEEN, _operating_point(task, everybody, predict_logistic(fitted, values))
    assert point  # a positive target is followed by a low
    if point["alarm_threshold"] is None:
        log.warning("  every threshold has more false alarms than trend, so the alarm is silent")
    summary = {"alarm_threshold_from": source, **point}
    return {ALARM: Part(summary | {"columns": list(inputs)}, fitted)}, summary


def with_alarm(
    rows: pd.DataFrame, alarm: Part, windows: pd.DataFrame, inputs: pd.DataFrame
) -> pd.DataFrame:
    """The alarm takes over `score` and `decision`. Each horizon's columns stay the paper's."""
    scores = predict_logistic(alarm.arrays, inputs[alarm.info["columns"]].to_numpy(float))
    threshold = np.inf if alarm.info["alarm_threshold"] is None else alarm.info["alarm_threshold"]
    is_low = ~windows["is_in_range"].to_numpy()
    return rows.assign(
        decision=is_low | (scores > threshold),
        score=np.where(is_low, 1, scores).astype(np.float32),
        threshold=np.float32(threshold),
    )


def alarm_description(parts: dict[str, Part]) -> dict[str, Any]:
    """For model.json: the alarm lies outside the exported graph."""
    if ALARM not in parts:
        return {}
    info, arrays = parts[ALARM]
    return {
        "alarm": {
            "columns": info["columns"],
            "coefficients": arrays["coefficients"].tolist(),
            "intercept": arrays["intercept"].item(),
            "threshold": info["alarm_threshold"],
            "how_to_use": _RECIPE,
        }
    }
