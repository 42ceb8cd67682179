"""From outcomes to the published and the early-warning score, with bootstrap intervals.

Every metric is a function of counts that add up over patients. Pooling is then a sum, and a
bootstrap resample a weighted sum. A metric without a denominator is NaN, never zero.
"""

import numpy as np
import pandas as pd

from glyco_pipeline.scoring.verdicts import Measure
from glyco_pipeline.settings.sections import SLOT_MIN, Scoring

SHORT_NOTICE = "_5_min_notice"
NOUNS = {"hypo": "lows", "hyper": "highs"}


def three_measures(noun: str) -> dict[str, Measure]:
    """The counts that describe an alarm together, by their names in metrics.csv."""
    in_time, at_all = "warning_recall", f"warning_recall{SHORT_NOTICE}"
    measures = [
        Measure(f"{noun} warned in time", ".0%", True, metric=in_time, material=0.01, large=0.2),
        Measure(
            f"{noun} warned at all",
            ".0%",
            True,
            metric=at_all,
            material=0.01,
            large=0.2,
            counts_warnings=True,
        ),
        Measure(
            name=f"false alarms of {noun} a day",
            style=".2f",
            is_higher_better=False,
            metric="false_alarms_per_day",
            material=0.05,
            large=0.5,
            is_relative=True,
        ),
    ]
    return {measure.metric: measure for measure in measures}


def count_outcomes(
    outcomes: dict[str, pd.DataFrame], prediction_slots: pd.Series, days: pd.Series, rules: Scoring
) -> pd.DataFrame:
    """One row of counts for each patient in the index of `prediction_slots`."""
    episodes, alarms, matches = (outcomes[name] for name in ("episodes", "alarms", "matches"))
    is_scored = episodes["is_scored"].to_numpy(bool)
    of_episodes, of_alarms, of_matches = (
        prediction_slots.index.get_indexer(pd.Categorical(rows["patient_id"]))
        for rows in (episodes, alarms, matches)
    )
    selections = {
        "episodes": of_episodes,
        "scored": of_episodes[is_scored],
        "false": of_alarms[alarms["verdict"] == "false"],
        **{outcome: of_matches[matches["outcome"] == outcome] for outcome in ("tp", "fp", "fn")},
        **{
            f"lead_{lead}": of_episodes[is_scored & (episodes["lead_min"] == lead * SLOT_MIN)]
            for lead in range(1, rules.max_lead_slots + 1)
        },
    }
    counts = {
        name: np.bincount(owners[owners >= 0], minlength=len(prediction_slots))
        for name, owners in selections.items()
    }
    days = days.reindex(prediction_slots.index, fill_value=0)
    return pd.DataFrame({"slots": prediction_slots, "days": days, **counts}).astype(float)


def three_counts(counts: pd.DataFrame, rules: Scoring) -> pd.DataFrame:
    """From `count_outcomes`: what a verdict rests on."""
    leads = counts[[f"lead_{lead}" for lead in range(1, rules.max_lead_slots + 1)]]
    return pd.DataFrame(
        {
            "in_time": leads.iloc[:, rules.min_lead_slots - 1 :].sum(axis=1),
            "at_all": leads.sum(axis=1),
            "false": counts["false"],
            "episodes": counts["scored"],
            "days": counts["days"],
        }
    )


def ratio(part: pd.Series, whole: pd.Series) -> pd.Series:
    return part / whole.where(whole > 0)


def _detection(hits: pd.Series, false: pd.Series, actual: pd.Series) -> dict[str, pd.Series]:
    return {
        "precision": ratio(hits, hits + false),
        "recall": ratio(hits, actual),
        # With nothing to find, recall is undefined, and so is F1.
        "f1": ratio(2 * hits, hits + false + actual).where(actual > 0),
    }


def _median_of_histogram(histogram: np.ndarray, values: np.ndarray) -> np.ndarray:
    below, total = histogram.cumsum(axis=1), histogram.sum(axis=1, keepdims=True)
    lower, upper = (below >= total / 2).argmax(axis=1), (below > total / 2).argmax(axis=1)
    return np.where(total[:, 0] > 0, (values[lower] + values[upper]) / 2, np.nan)


def rates(counts: pd.DataFrame, rules: Scoring) -> pd.DataFrame:
    """The metrics that have an interval, for each row of counts."""
    published = _detection(counts["tp"], counts["fp"], counts["tp"] + counts["fn"])
    metrics = {f"published_{name}": value for name, value in published.items()}
    metrics["false_alarms_per_day"] = ratio(counts["false"], counts["days"])
    for suffix, least in (("", rules.min_lead_slots), (SHORT_NOTICE, 1)):
        leads = np.arange(least, rules.max_lead_slots + 1)
        histogram = counts[[f"lead_{lead}" for lead in leads]]
        warning = _detection(histogram.sum(axis=1), counts["false"], counts["scored"])
        metrics |= {f"warning_{name}{suffix}": value for name, value in warning.items()}
        metrics[f"median_lead_min{suffix}"] = _median_of_histogram(
            histogram.to_numpy(), leads * SLOT_MIN
        )
    return pd.DataFrame(metrics)


def totals(counts: pd.DataFrame, rules: Scoring) -> pd.DataFrame:
    """The counts under their public names."""
    warned = three_counts(counts, rules)
    return pd.DataFrame(
        {
            "prediction_slots": counts["slots"],
            "prediction_days": counts["days"],
            "episodes": counts["episodes"],
            "scored_episodes": counts["scored"],
            "warned_episodes": warned["in_time"],
            f"warned_episodes{SHORT_NOTICE}": warned["at_all"],
            "false_alarms": counts["false"],
            **{f"published_{outcome}": counts[outcome] for outcome in ("tp", "fp", "fn")},
        }
    )
