"""Covariances for rows that are not independent: in clusters, in strata, or along time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate1d

from csme.algebra import Array, row_chunks
from csme.algebra.optional import part, weigh
from csme.estimating.covariances import Pair, Rows, Sandwich
from csme.estimating.stack import Stack


def _sums(
    influence: Callable[[Rows], Array], stack: Stack, width: int, groups: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield the codes of some groups and their sums of the influence, a chunk of rows at a time.

    A group that runs past the end of a chunk is carried into the next, so each comes once.
    """
    order = np.argsort(groups, kind="stable")
    unfinished: Array | float = 0.0
    for chunk in row_chunks(stack.rows, width):
        rows = order[chunk]
        starts = np.flatnonzero(np.diff(codes := groups[rows], prepend=-1))
        sums = np.add.reduceat(weigh(influence(rows), part(stack.counts, rows)), starts, axis=1)
        sums[:, 0] += unfinished
        unfinished = 0.0
        if chunk.stop < stack.rows and groups[order[chunk.stop]] == codes[-1]:
            starts, sums, unfinished = starts[:-1], sums[:, :-1], sums[:, -1]
        yield codes[starts], sums


@dataclass(frozen=True)
class Cluster(Sandwich):
    """The sandwich's influence, summed within `groups` (codes from 0) and times `factor`."""

    groups: Array
    factor: float = 1.0
    description = "cluster"

    def pairs(self, influence: Callable[[Rows], Array], stack: Stack, width: int) -> Iterator[Pair]:
        for _, sums in _sums(influence, stack, width, self.groups):
            yield sums, self.factor * sums


@dataclass(frozen=True)
class TwoWayCluster(Sandwich):
    """The covariance clustered each way, less that by cells (Cameron, Gelbach and Miller 2011).

    The `ways` hold all three, the last with a negative factor. The sum need not be positive.
    """

    ways: Sequence[Cluster]
    description = "two-way cluster"
    may_be_indefinite = True

    def pairs(self, influence: Callable[[Rows], Array], stack: Stack, width: int) -> Iterator[Pair]:
        for way in self.ways:
            yield from way.pairs(influence, stack, width)


@dataclass(frozen=True)
class Stratified(Sandwich):
    """The variation among the sampling units of each stratum, drawn with replacement.

    The units are `groups`, or else rows. `units` counts them by stratum, with any that have no row
    in the fit, and each stratum has its own of the `factors`.
    """

    strata: Array
    groups: Array | None
    units: Array
    factors: Array
    description = "survey"

    def pairs(self, influence: Callable[[Rows], Array], stack: Stack, width: int) -> Iterator[Pair]:
        if self.groups is None:
            for rows in row_chunks(stack.rows, width):
                values, factors = influence(rows), self.factors[self.strata[rows]]
                yield values, values * weigh(factors, part(stack.counts, rows))
        else:
            stratum_of = np.zeros(self.groups.max() + 1, dtype=int)
            stratum_of[self.groups] = self.strata
            for groups, sums in _sums(influence, stack, width, self.groups):
                yield sums, sums * self.factors[stratum_of[groups]]
        for strata, sums in _sums(influence, stack, width, self.strata):
            yield sums, -sums * (self.factors / self.units)[strata]


@dataclass(frozen=True)
class Autocorrelated(Sandwich):
    """Newey and West's covariance: products of rows 0, 1, ... apart count with these `weights`."""

    weights: Array
    description = "HAC"
    may_be_indefinite = True

    def pairs(self, influence: Callable[[Rows], Array], stack: Stack, width: int) -> Iterator[Pair]:
        lags, kernel = len(self.weights) - 1, np.concatenate([self.weights[:0:-1], self.weights])
        for rows in row_chunks(stack.rows, width):
            start = max(rows.start - lags, 0)
            wider = influence(slice(start, min(rows.stop + lags, stack.rows)))
            own = slice(rows.start - start, rows.stop - start)
            yield wider[:, own], correlate1d(wider, kernel, mode="constant")[:, own]
