"""Which two of many occasions differ most significantly, in their means and in their variances."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.algebra.pairwise import Pairwise
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import FEWEST, Test, mean_test, score_test, strongest

# With more occasions, the moments of all pairs at once are quicker than a test of each.
_FEW_OCCASIONS = 8


class Strongest(NamedTuple):
    """The tests of the largest differences between occasions, which allow for that choice.

    The means differ most on these two `occasions`, by `change`.
    """

    of_means: Test | None
    of_variances: Test | None
    occasions: tuple[int, int]
    change: float


def strongest_differences(readings: Array, sampling: Sampling) -> Strongest:
    """Compare each two of the `readings`, (occasions, rows), on the rows that have both."""
    if len(readings) > _FEW_OCCASIONS and sampling.groups is None:
        by_means, by_variances = _statistics(readings, sampling)
        if np.isfinite(by_means).any() and np.isfinite(by_variances).any():
            of_variances = _of_largest(readings, sampling, by_variances).of_variances
            return _of_largest(readings, sampling, by_means)._replace(of_variances=of_variances)
    pairs = list(_of_each_pair(readings, sampling))
    which, of_means = strongest([pair.of_means for pair in pairs])
    of_variances = strongest([pair.of_variances for pair in pairs])[1]
    return pairs[which]._replace(of_means=of_means, of_variances=of_variances)


def _of_each_pair(readings: Array, sampling: Sampling) -> Iterator[Strongest]:
    """Yield the tests of every two occasions that have a row in common."""
    known = ~np.isnan(readings)
    for j, k in itertools.combinations(range(len(readings)), 2):
        if (known[j] & known[k]).any():
            yield _of_pair(readings, sampling, j, k)


def _of_pair(readings: Array, sampling: Sampling, j: int, k: int) -> Strongest:
    """Return the tests of whether occasions j and k have equal means, and equal variances.

    The latter is Pitman and Morgan's: the readings' difference is then uncorrelated with their sum.
    """
    rows = np.flatnonzero(~np.isnan(readings[j] + readings[k]))
    first, second, own = readings[j, rows], readings[k, rows], sampling.take(rows)
    change = second - first
    tests = mean_test(change, own), score_test(change, second + first, own)
    return Strongest(*tests, (j, k), float(own.mean(change)))


def _of_largest(readings: Array, sampling: Sampling, statistics: Array) -> Strongest:
    """Return the tests of the pair with the largest statistic, allowing for all the others."""
    j, k = divmod(int(np.nanargmax(abs(statistics))), len(readings))
    pair, count = _of_pair(readings, sampling, j, k), int(np.isfinite(statistics).sum())
    of_means, of_variances = (test and test.among(count) for test in pair[:2])
    return pair._replace(of_means=of_means, of_variances=of_variances)


def _statistics(readings: Array, sampling: Sampling) -> tuple[Array, Array]:
    """Return the statistics of `_of_pair` for all pairs at once, from moments of unclustered rows.

    Each is (occasions, occasions), and NaN where there is no test.
    """
    counts = np.ones(sampling.rows) if sampling.counts is None else sampling.counts
    means = Pairwise(readings, sampling.shares)
    noise = Pairwise(readings, sampling.shares**2 / counts)
    observations, change = Pairwise(readings, counts).mass, means.mean_change
    is_pair = np.triu(np.ones(change.shape, dtype=bool), 1)
    spreads, off_centre = means.moment(2, 0), noise.moment(1, 0, means)
    rounding = 1e-13 * (spreads + spreads.T)
    varies = (means.squares(-1) > rounding) & (means.squares(1) > rounding)
    with np.errstate(all="ignore"):
        squares = noise.squares(-1, means) + 2 * change * (off_centre.T - off_centre)
        squares += change**2 * noise.mass
        by_means = np.where(squares > 0, means.mass * change / np.sqrt(squares), 0)
        fourths = noise.moment(4, 0, means)
        robust = fourths + fourths.T - 2 * noise.moment(2, 2, means)
        classical = means.squares(-1) / means.mass * noise.squares(1, means)
        variances = np.maximum(robust, classical) / (1 - 1 / observations)
        by_variances = (spreads.T - spreads) / np.sqrt(variances)
    return (
        np.where(is_pair & (observations >= FEWEST), by_means, np.nan),
        np.where(is_pair & varies & (observations >= FEWEST + 2), by_variances, np.nan),
    )
