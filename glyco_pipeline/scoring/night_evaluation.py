"""Score predictions of night lows at several horizons."""

from collections import defaultdict

import pandas as pd

from glyco_pipeline.prepare.night_windows import NightTask
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.scoring import alarm_scores, window_metrics
from glyco_pipeline.scoring.event_metrics import draw_patients
from glyco_pipeline.settings.sections import Preparation, Scoring

ALARM_HORIZON_MIN = 30
# The day_night paper's score counts events round the clock, so it has no meaning here.
_NOT_FOR_NIGHTS = "published_|distance_|episodes$"
_SLOWEST_SENSOR = pd.Timedelta(minutes=10)  # how late a 15-minute sensor's next reading can be


def alarm_horizon(horizons_min: list[int]) -> int:
    """The horizon whose decision sounds the alarm: the one nearest the middle of a useful lead."""
    return min(horizons_min, key=lambda minutes: abs(minutes - ALARM_HORIZON_MIN))


def alarm_rows(predictions: pd.DataFrame) -> pd.DataFrame:
    """With that horizon's decision in `decision`, if the model has one for each horizon."""
    horizons = [int(name.split("_")[1]) for name in predictions.filter(like="decision_")]
    if not horizons:
        return predictions
    return window_metrics.for_horizon(predictions, alarm_horizon(horizons))


def episode_accuracy(rows: pd.DataFrame, starts: pd.DataFrame, minutes: int) -> pd.DataFrame:
    """Equation 11 of Geetha and Shieh: of the episodes, those with the decision on that far ahead.

    An episode counts if there is a prediction slot then, and its reading is not yet low.
    """
    asked = starts.assign(time=starts["time"] - pd.Timedelta(minutes=minutes)).sort_values("time")
    answered = pd.merge_asof(
        asked[["patient_id", "time"]],
        rows[["patient_id", "time", "decision", "is_in_range"]].sort_values("time"),
        on="time",
        by="patient_id",
        direction="forward",
        tolerance=min(_SLOWEST_SENSOR, pd.Timedelta(minutes=minutes - 5)),
    )
    decisions = answered.loc[answered["is_in_range"].eq(True), "decision"].astype(float)
    values = {"episode_accuracy": decisions.mean(), "episodes_at_horizon": len(decisions)}
    return pd.DataFrame({"patient_id": POOLED_ID, "metric": list(values), "value": values.values()})


def auc_resamples(
    labelled: pd.DataFrame, patients: list[str], rules: Scoring, seed: int
) -> pd.DataFrame:
    drawn = draw_patients(len(patients), rules, seed)
    scopes = {"roc_auc": labelled, "roc_auc_in_range": labelled[labelled["is_in_range"]]}
    return pd.DataFrame(
        {name: window_metrics.resampled_auc(rows, patients, drawn) for name, rows in scopes.items()}
    )


def evaluate_nights(
    predictions: pd.DataFrame,
    slots: pd.DataFrame,
    windows: pd.DataFrame,
    task: NightTask,
    preparation: Preparation,
    rules: Scoring,
    seed: int,
) -> dict[str, list[pd.DataFrame]]:
    """The parts of `metrics`, `episodes`, `alarms` and `precision_recall`, to be gathered."""
    slots_of = dict(iter(slots.groupby("patient_id")))
    patients, alarm_min = list(slots_of), alarm_horizon(task.horizons_min)
    windows = windows[["patient_id", "time", "is_in_range", *task.labels]]
    tables: dict[str, list[pd.DataFrame]] = defaultdict(list)
    trend = None
    series = predictions.groupby(["model", "trained_on"])
    for model, trained_on in sorted(series.groups, key=lambda key: key[0] != "trend"):
        own = series.get_group((model, trained_on)).merge(windows, on=["patient_id", "time"])
        key = {"model": model, "event": "hypo", "trained_on": trained_on, "period": "night"}

        alarms = window_metrics.for_horizon(own, alarm_min)
        outcomes = alarm_scores.judge_series(alarms, slots_of, "hypo", preparation, rules)
        for name in ("episodes", "alarms"):
            tables[name].append(outcomes[name].assign(**key))
        counts = alarm_scores.count_series(outcomes, own, patients, rules)
        is_comparable = trend is not None and trend["slots"].equals(counts["slots"])
        rows = alarm_scores.event_rows(
            outcomes, counts, trend if is_comparable else None, rules, seed
        )
        rows = rows[~rows["metric"].str.match(_NOT_FOR_NIGHTS)]
        tables["metrics"].append(rows.assign(horizon_min=alarm_min, **key))
        if model == "trend":
            trend = counts

        for minutes, label in zip(task.horizons_min, task.labels, strict=True):
            labelled = window_metrics.at_horizon(own, minutes, label)
            decided = window_metrics.for_horizon(own, minutes)
            rows = pd.concat(
                [
                    window_metrics.window_rows(labelled),
                    episode_accuracy(decided, outcomes["episodes"], minutes),
                ]
            )
            rows = alarm_scores.with_intervals(rows, auc_resamples(labelled, patients, rules, seed))
            tables["metrics"].append(rows.assign(horizon_min=minutes, **key))
            if minutes == alarm_min:
                curves = window_metrics.precision_recall_curves(labelled)
                tables["precision_recall"].append(curves.assign(**key))
    return tables
