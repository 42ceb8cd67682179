"""Balance the classes of a training set. Never applied to data that is scored."""

import numpy as np
from sklearn.cluster import kmeans_plusplus
from sklearn.metrics import pairwise_distances_argmin, pairwise_distances_chunked

_MOST_ROUNDS = 30


def _medoid(points: np.ndarray) -> int:
    totals = pairwise_distances_chunked(points, reduce_func=lambda chunk, _: chunk.sum(axis=1))
    return int(np.argmin(np.concatenate(list(totals))))


def k_medoids(points: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Positions of the medoids, by Voronoi iteration from a k-means++ start.

    Unlike PAM this never holds all pairwise distances, and like it, it finds a local optimum.
    """
    distinct, first = np.unique(points, axis=0, return_index=True)
    if count >= len(distinct):
        return np.sort(first)
    medoids = first[kmeans_plusplus(distinct, count, random_state=seed)[1]]
    clusters = np.full(len(points), -1)
    for _ in range(_MOST_ROUNDS):
        nearest = pairwise_distances_argmin(points, points[medoids])
        moved = nearest != clusters
        if not moved.any():
            break
        changed = np.setdiff1d(np.union1d(nearest[moved], clusters[moved]), -1)
        clusters = nearest
        for cluster in changed:
            members = np.flatnonzero(clusters == cluster)
            if len(members) > 2:
                medoids[cluster] = members[_medoid(points[members])]
    return np.sort(medoids)


def undersample(points: np.ndarray, labels: np.ndarray, seed: int) -> np.ndarray:
    """Positions of every positive row, and of as many medoids of the negative ones."""
    positives, negatives = np.flatnonzero(labels), np.flatnonzero(~labels)
    return np.concatenate(
        [positives, negatives[k_medoids(points[negatives], len(positives), seed)]]
    )


def oversample(
    points: np.ndarray, labels: np.ndarray, noise: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Add copies of positive rows until the classes are equal.

    Returns each row's position in the input, and the rows. A copy has Gaussian noise of `noise`
    times each column's standard deviation.
    """
    copies = np.resize(np.flatnonzero(labels), max(0, len(labels) - 2 * labels.sum()))
    noisy = rng.normal(points[copies], noise * points.std(axis=0))
    return np.concatenate([np.arange(len(points)), copies]), np.vstack([points, noisy])
