"""Summaries of the true values of a population, whose rows have some `shares` in it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from csme.algebra import Array
from csme.truth.true_values import TrueValues

RowFunctions = Callable[[TrueValues], Array]
"""Some functions of each row's distribution, as (functions, rows)."""


class Statistic(Protocol):
    def __call__(self, truth: TrueValues, shares: Array) -> tuple[Array, RowFunctions]:
        """Return the estimates, and terms whose means over the rows change as those do."""


@dataclass(frozen=True)
class SharesBetween:
    """The share of the true values between each pair of `limits`."""

    limits: Sequence[tuple[float, float]]

    def __call__(self, truth: TrueValues, shares: Array) -> tuple[Array, RowFunctions]:
        def terms(truth: TrueValues) -> Array:
            return np.array([truth.below(high) - truth.below(low) for low, high in self.limits])

        return np.clip(terms(truth) @ shares, 0, 1), terms


@dataclass(frozen=True)
class Quantiles:
    """The quantiles q at these `chances`. Each moves by minus F(q) over the density there."""

    chances: Sequence[float]

    def __call__(self, truth: TrueValues, shares: Array) -> tuple[Array, RowFunctions]:
        found = [truth.quantile(chance, shares) for chance in self.chances]

        def terms(truth: TrueValues) -> Array:
            return np.array([-truth.below(value) / density for value, density in found])

        return np.array([value for value, _ in found]), terms


@dataclass(frozen=True)
class OfMoments:
    """Some of the "mean", the "sd" and the "reliability", from moments about an `origin`.

    The reliability is the squared correlation of one reading with the truth.
    """

    names: Sequence[str]
    origin: float

    def __call__(self, truth: TrueValues, shares: Array) -> tuple[Array, RowFunctions]:
        def moments(truth: TrueValues) -> Array:
            return truth.moments(self.origin, with_readings="reliability" in self.names)

        means = moments(truth) @ shares
        gradient = self._of(means[:, None] + 1e-30j * np.eye(len(means))).imag * 1e30
        # Without an error the reliability is 1, and rounding must not put it just inside its range.
        estimates = self._of(means)
        estimates[(np.array(self.names) == "reliability") & (estimates > 1 - 1e-7)] = 1
        return estimates, lambda truth: gradient @ moments(truth)

    def _of(self, means: Array) -> Array:
        """Return the statistics at these means of X and X^2, and perhaps of W, W^2 and X W."""
        variance = means[1] - means[0] ** 2
        found = {"mean": self.origin + means[0], "sd": np.sqrt(variance)}
        if len(means) > 2:
            covariance = means[4] - means[0] * means[2]
            found["reliability"] = covariance**2 / (variance * (means[3] - means[2] ** 2))
        return np.array([found[name] for name in self.names])
