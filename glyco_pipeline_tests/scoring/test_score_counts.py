import numpy as np
import pytest
from sklearn.metrics import average_precision_score, roc_auc_score

from glyco_pipeline.scoring import score_counts
from glyco_pipeline.scoring.score_counts import Pile, ranking


def piled(scores, parts):
    pile, *others = map(Pile, np.array_split(scores, parts))
    for other in others:
        pile.add(other)
    pile.settle()
    return Pile.together([pile])


def drawn(decimals):
    rng = np.random.default_rng(0)
    labels = rng.random(100_000) < 0.3
    return labels, (rng.normal(labels) + 10).round(decimals)


def by_scikit_learn(labels, scores):
    return [roc_auc_score(labels, scores), average_precision_score(labels, scores)]


@pytest.mark.parametrize("decimals", [0, 9])
def test_ranking_is_exact_also_with_ties(monkeypatch, decimals):
    monkeypatch.setattr(score_counts, "_MOST_UNCOUNTED", 10_000)
    labels, scores = drawn(decimals)
    found = ranking(piled(scores[labels], 7), piled(scores[~labels], 30))
    assert list(found.values()) == pytest.approx(by_scikit_learn(labels, scores), abs=1e-12)


def test_too_many_scores_are_rounded_whatever_their_order(monkeypatch):
    monkeypatch.setattr(score_counts, "_MOST_UNCOUNTED", 10_000)
    monkeypatch.setattr(score_counts, "MOST_DISTINCT", 20_000)
    labels, scores = drawn(9)
    negative = piled(scores[~labels], 30)
    assert len(negative.values) < 20_000
    assert negative.counts.sum() == (~labels).sum()
    np.testing.assert_array_equal(negative, piled(scores[~labels][::-1], 1))
    found = ranking(piled(scores[labels], 7), negative)
    assert list(found.values()) == pytest.approx(by_scikit_learn(labels, scores), abs=2e-4)
