"""The quantile of the largest of many correlated statistics, from a fixed set of draws."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from csme.algebra import Array, row_chunks
from csme.estimating.parallel import stream

_BATCHES, _BATCH = 40, 5_000
_LANDMARKS = 500


def quantile_of_largest(loadings: Array, level: float, df: float | None) -> float:
    """Return the quantile of the largest absolute statistic, max |L z|, by simulation.

    L is the `loadings` and z is standard normal; with `df`, the statistics are Student's t. Some
    landmarks among them bound each draw's largest. Only the draws whose bounds leave it open on
    which side of the quantile they lie need all the statistics.
    """
    landmarks = loadings[:: max(len(loadings) // _LANDMARKS, 1)]
    random, rank = stream(0), loadings.shape[1]
    found = [(_largest(landmarks, z), np.linalg.norm(z, axis=0)) for z in _batches(random, rank)]
    largest, lengths = np.concatenate(found, axis=1)
    count = len(largest)
    scale = np.ones(count) if df is None else np.sqrt(random.chisquare(df, count) / df)
    if len(landmarks) < len(loadings):
        least, most = largest / scale, (largest + _reach(landmarks, loadings) * lengths) / scale
        is_open = most >= np.quantile(least, level, method="lower")
        is_open &= least <= np.quantile(most, level, method="higher")
        batches = zip(_batches(stream(0), rank), np.split(is_open, _BATCHES), strict=True)
        largest[is_open] = np.concatenate([_largest(loadings, z[:, own]) for z, own in batches])
    return float(np.quantile(largest / scale, level))


def _batches(random: np.random.RandomState, rank: int) -> Iterator[Array]:
    """Yield the standard normal draws in batches, each (rank, draws)."""
    return (random.standard_normal((rank, _BATCH)) for _ in range(_BATCHES))


def _largest(loadings: Array, draws: Array) -> Array:
    """Return the largest absolute statistic in each draw."""
    largest = np.zeros(draws.shape[1])
    for chunk in row_chunks(len(loadings), len(largest)):
        np.maximum(largest, abs(loadings[chunk] @ draws).max(axis=0), out=largest)
    return largest


def _reach(landmarks: Array, loadings: Array) -> float:
    """Return the furthest that any statistic's loadings lie from the nearest landmark's."""
    halves, furthest = (landmarks**2).sum(axis=1) / 2, 0.0
    for chunk in row_chunks(len(loadings), len(landmarks)):
        nearest = landmarks[np.argmax(loadings[chunk] @ landmarks.T - halves, axis=1)]
        furthest = max(furthest, np.linalg.norm(loadings[chunk] - nearest, axis=1).max())
    return furthest
