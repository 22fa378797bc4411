"""Weighted means over rows of functions of the parameters, with their sampling error.

They count as part of the stack, but are never put into it: a thousand means cost a thousand
influence functions, a chunk of rows at a time, and no system of a thousand equations.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from csme.algebra import Array, row_chunks
from csme.estimating.bootstrap import Bootstrap, Resamples
from csme.estimating.covariances import InfluenceFunction, Pair, Rows, Sandwich
from csme.estimating.mixtures import Combination, Mixture, Normal
from csme.estimating.stack import Stack


class Averaged(Protocol):
    """Some functions f(theta) of each row, whose means over the rows are wanted."""

    @property
    def width(self) -> int:
        """The approximate count of numbers per row that their evaluation needs."""

    def values(self, stack: Stack, rows: Rows) -> Array:
        """Return f as (functions, rows), in an array that the caller may overwrite."""

    def totals(self, stack: Stack, rows: slice, weights: Array) -> tuple[Array, Array]:
        """Return the weighted sums of f and of its gradient, which is (functions, parameters)."""

    def change(self, stack: Stack, rows: Rows, direction: Array) -> Array:
        """Return each row's gradient of f times that row's `direction`, as (functions, rows)."""


@dataclass(frozen=True)
class Averages:
    """The means of a `function` over the rows of a `stack`, and their covariance in parts.

    `weights` multiply the stack's own.
    """

    function: Averaged
    stack: Stack
    weights: Array | None

    @cached_property
    def estimate(self) -> Array:
        return mean_of(self.function, self.stack, self.weights)

    @property
    def resampled(self) -> Array | None:
        """The means in each bootstrap resample, if there are any."""
        return None

    def mixture(self, of: Callable[[Normal], tuple[Array, Array]]) -> Mixture | None:
        """Return the distribution of some functions of the means, if it is a normal mixture.

        From one of those, `of` gives the functions' values and variances.
        """
        return None

    @property
    def distribution(self) -> Array | Mixture | None:
        """The mixture or resamples that give the means' intervals; None if standard errors do."""
        return self.mixture(lambda normal: (normal.estimate, normal.variance)) or self.resampled

    def _pairs(self) -> Iterator[Pair]:
        """Yield pairs (a, b) of (means, units), whose products a b' add up to the covariance."""
        raise NotImplementedError

    @cached_property
    def variance(self) -> Array:
        return self.variance_of(np.asarray)

    @cached_property
    def cov(self) -> Array:
        return self.cov_against(np.asarray)

    def variance_of(self, combine: Combination) -> Array:
        """Return the variance of each of some linear combinations of the means."""
        parts = (np.einsum("fn,fn->f", combine(a), combine(b)) for a, b in self._pairs())
        return sum(parts, np.zeros(1))

    def cov_against(self, combine: Combination) -> Array:
        """Return the covariance of the means with some combinations, (means, combinations)."""
        return sum((a @ combine(b).T for a, b in self._pairs()), np.zeros((1, 1)))


@dataclass(frozen=True)
class StackedAverages(Averages):
    """Means whose covariance follows from the stack's `influence` by the delta method."""

    covariance: Sandwich
    influence: InfluenceFunction

    @cached_property
    def estimate(self) -> Array:
        return self._linearised[0]

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        """The means, and their gradient in the stack's parameters."""
        shares = self.stack.shares(self.weights)
        chunks = row_chunks(self.stack.rows, self.function.width)
        mean, gradient = np.zeros(1), np.zeros((1, 1))
        for rows in chunks:
            values, slopes = self.function.totals(self.stack, rows, shares[rows])
            mean, gradient = mean + values, gradient + slopes
        return mean, gradient

    @property
    def gradient(self) -> Array:
        """The gradient of the means in the stack's parameters."""
        return self._linearised[1]

    def cov_with(self, other: InfluenceFunction) -> Array:
        """Return the covariance of the means with quantities that have this `other` influence."""
        count = len(self.estimate)
        return sum((a[:count] @ b[count:].T for a, b in self._pairs(other)), np.zeros((1, 1)))

    def _pairs(self, beside: InfluenceFunction | None = None) -> Iterator[Pair]:
        """Yield the covariance in parts, of the means and then any quantities `beside` them."""
        stack, (mean, gradient) = self.stack, self._linearised
        # The share of one copy of a row, which is what the influence refers to.
        shares = stack.shares(self.weights) / (1 if stack.counts is None else stack.counts)

        def influence(rows: Rows) -> Array:
            on_parameters = self.influence.rows[:, rows]
            deviation = self.function.values(stack, rows)
            deviation -= mean[:, None]
            own = self.covariance.average_influence(
                shares[rows],
                deviation,
                gradient @ on_parameters,
                lambda: self.function.change(stack, rows, on_parameters),
            )
            return own if beside is None else np.vstack([own, beside.rows[:, rows]])

        yield from self.covariance.pairs(influence, stack, self.function.width)
        outside = gradient @ self.influence.outside
        outside = outside if beside is None else np.vstack([outside, beside.outside])
        yield outside, outside


@dataclass(frozen=True)
class ResampledAverages(Averages):
    """Means whose covariance is that of their values in the bootstrap's resamples."""

    bootstrap: Bootstrap
    resamples: Resamples

    @cached_property
    def resampled(self) -> Array:
        means = []
        for number, estimate in zip(self.resamples.numbers, self.resamples.estimates, strict=True):
            counts = self.bootstrap.resample(self.stack, int(number))[0].counts
            blocks = self.stack.with_estimate(estimate).blocks
            stack = Stack(self.stack.rows, self.stack.weights, counts, blocks)
            means.append(mean_of(self.function, stack, self.weights))
        return np.array(means)

    def _pairs(self) -> Iterator[Pair]:
        """Yield the resamples' deviations from their mean, whose products give the covariance."""
        deviations = (self.resampled - self.resampled.mean(axis=0)).T
        yield deviations, deviations / (len(self.resampled) - 1)


def mean_of(function: Averaged, stack: Stack, weights: Array | None) -> Array:
    """Return the function's mean over the rows, under the stack's weights times these."""
    shares = stack.shares(weights)
    chunks = row_chunks(stack.rows, function.width)
    return sum((function.values(stack, rows) @ shares[rows] for rows in chunks), np.zeros(1))
