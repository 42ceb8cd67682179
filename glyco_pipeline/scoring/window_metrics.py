"""Scores of single windows: ranking, calibration and the decision's hits and misses."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.scoring.score_counts import (
    Counted,
    Pile,
    count_scores,
    precision_and_hits,
    ranking,
)

_CURVE_POINTS = 200


def for_horizon(predictions: pd.DataFrame, minutes: int) -> pd.DataFrame:
    """With `probability`, `score` and `decision` of this horizon, where a model gives them."""
    changed = {}
    for column, source in (("probability",) * 2, ("score", "probability"), ("decision",) * 2):
        of_horizon = predictions.get(f"{source}_{minutes}_min")
        if of_horizon is not None:
            general = predictions[column]
            changed[column] = of_horizon.where(of_horizon.notna(), general).astype(general.dtype)
    return predictions.assign(**changed)


def at_horizon(rows: pd.DataFrame, minutes: int, label: str) -> pd.DataFrame:
    """The labelled rows of predictions joined to their windows, ready for the functions below."""
    labelled = for_horizon(rows.dropna(subset=label), minutes)
    columns = ["patient_id", "probability", "score", "decision", "is_in_range"]
    return labelled[columns].assign(label=labelled[label].astype(bool))


def ranking_metrics(labels: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    labels, scores = np.asarray(labels, bool), np.asarray(scores)
    return ranking(count_scores(scores[labels]), count_scores(scores[~labels]))


class WindowTally:
    """All that the metrics need of some labelled windows. It adds up over patients."""

    def __init__(
        self,
        labels: np.ndarray,
        is_in_range: np.ndarray,
        scores: np.ndarray,
        probabilities: np.ndarray,
        decisions: np.ndarray,
    ) -> None:
        is_on, errors = decisions.astype(bool), probabilities.astype(float) - labels
        flags = labels, ~labels, is_on & labels, is_on & ~labels
        self.sums = np.array([*map(np.count_nonzero, flags), np.square(errors).sum()])
        self.piles = {
            (label, in_range): Pile(scores[(labels == label) & (is_in_range == in_range)])
            for label in (True, False)
            for in_range in (True, False)
        }

    def __len__(self) -> int:
        return int(self.sums[:2].sum())

    def add(self, other: "WindowTally") -> None:
        self.sums += other.sums
        for kind, pile in self.piles.items():
            pile.add(other.piles[kind])

    def settle(self) -> None:
        """Once all are added."""
        for pile in self.piles.values():
            pile.settle()


def _tally(windows: pd.DataFrame) -> WindowTally:
    flags = (windows[name].to_numpy(bool) for name in ("label", "is_in_range"))
    return WindowTally(
        *flags, *(windows[c].to_numpy() for c in ("score", "probability", "decision"))
    )


def _scores(tallies: Sequence[WindowTally], only_in_range: bool) -> tuple[Counted, Counted]:
    """Those of the positive windows, and of the negative."""
    positive, negative = (
        Pile.together([t.piles[label, at] for t in tallies for at in {True, only_in_range}])
        for label in (True, False)
    )
    return positive, negative


def ranking_of(tallies: Sequence[WindowTally], only_in_range: bool = False) -> dict[str, float]:
    return ranking(*_scores(tallies, only_in_range))


def metrics_of(tallies: Sequence[WindowTally]) -> dict[str, float]:
    positives, negatives, hits, false, squares = np.sum([t.sums for t in tallies], axis=0).tolist()

    def share(part: float, whole: float) -> float:
        return part / whole if whole else np.nan

    return {
        **ranking_of(tallies),
        **{f"{name}_in_range": value for name, value in ranking_of(tallies, True).items()},
        "brier_score": share(squares, positives + negatives),
        "sensitivity": share(hits, positives),
        "specificity": 1 - share(false, negatives),
        "window_precision": share(hits, hits + false),
        "window_f1": 2 * hits / (hits + false + positives) if positives else np.nan,
    }


def window_metrics(windows: pd.DataFrame) -> dict[str, float]:
    return metrics_of([_tally(windows)])


def metric_rows(by_patient: dict[str, dict[str, float]]) -> pd.DataFrame:
    return pd.DataFrame(
        [(patient, *pair) for patient, metrics in by_patient.items() for pair in metrics.items()],
        columns=["patient_id", "metric", "value"],
    )


def window_rows(windows: pd.DataFrame, in_full: bool = True) -> pd.DataFrame:
    """Rows of metrics.csv: every metric for everybody, or only the pooled ranking."""
    if in_full:
        groups = [(POOLED_ID, windows), *windows.groupby("patient_id")]
        by_patient = {patient: window_metrics(rows) for patient, rows in groups}
    else:
        by_patient = {
            POOLED_ID: ranking_metrics(*(windows[c].to_numpy() for c in ("label", "score")))
        }
    return metric_rows(by_patient)


def resampled_auc(
    windows: pd.DataFrame, patients: list[str], times_drawn: np.ndarray
) -> np.ndarray:
    """Pooled ROC AUC for each row of `times_drawn`, which weights the patients.

    AUC is the share of (positive, negative) pairs in the right order. Counting those once for
    each two patients makes every resample a small matrix product.
    """
    owner = pd.Index(patients).get_indexer(windows["patient_id"])
    labels, scores = windows["label"].to_numpy(bool), windows["score"].to_numpy()
    wins = np.zeros((len(patients), len(patients)))
    for other in np.unique(owner[~labels]):
        negatives = np.sort(scores[~labels & (owner == other)])
        below = negatives.searchsorted(scores[labels], "left")
        not_above = negatives.searchsorted(scores[labels], "right")
        wins[:, other] = np.bincount(owner[labels], (below + not_above) / 2, len(patients))
    positive, negative = (
        np.bincount(owner[of], minlength=len(patients)) for of in (labels, ~labels)
    )
    pairs = (times_drawn @ positive) * (times_drawn @ negative)
    return ((times_drawn @ wins) * times_drawn).sum(axis=1) / np.where(pairs > 0, pairs, np.nan)


def curves_of(tallies: Sequence[WindowTally]) -> pd.DataFrame:
    """Over all windows and over those still in range, thinned to about equal steps of recall."""
    curves = [pd.DataFrame({"recall": [], "precision": [], "windows": pd.Series(dtype="str")})]
    for name in ("all", "in_range"):
        precision, hits = precision_and_hits(*_scores(tallies, name == "in_range"))
        if len(hits):
            curve = pd.DataFrame({"recall": hits[::-1] / hits[0], "precision": precision[::-1]})
            steps = np.linspace(0, 1, _CURVE_POINTS + 1)[1:]
            chosen = np.unique(curve["recall"].searchsorted(steps))
            curves.append(curve.iloc[chosen].assign(windows=name))
    return pd.concat(curves, ignore_index=True)


def precision_recall_curves(windows: pd.DataFrame) -> pd.DataFrame:
    return curves_of([_tally(windows.assign(probability=0, decision=False))])
