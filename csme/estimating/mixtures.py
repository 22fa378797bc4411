"""Intervals and p-values from a mixture of normal distributions with some mass at infinity."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from csme.algebra import Array, row_chunks

_BISECTIONS = 44
# Stands for a standard deviation of zero, which could not be interpolated on the log scale.
_EXACT = 1e-100

Combination = Callable[[Array], Array]
"""A linear map from (quantities, any) to (combinations, any). It spares their whole covariance."""


class Normal(Protocol):
    """The normal distribution of some quantities, with the error parameters held fixed."""

    @property
    def estimate(self) -> Array: ...

    @property
    def variance(self) -> Array: ...

    def variance_of(self, combine: Combination) -> Array: ...

    def cov_against(self, combine: Combination) -> Array:
        """Return the quantities' covariance with some combinations, (quantities, combinations)."""


class Layout(NamedTuple):
    """The way in which a few fits, each at fixed sizes of the error, stand for all sizes.

    Attributes
    ----------
    weights
        Those of the mixture's components.
    nodes, points
        With one size, where the fits and the components lie on a scale along which estimates are
        nearly linear. With several, None: each fit is a component.
    centre
        Which fit is at the estimated sizes.
    rootless, headings
        The weights of sizes without a root; and for each, the combination of the fits that shows
        where an estimate was heading.
    may_cross
        Whether the truth may lie beyond the pole. An estimate then comes back from the other
        infinity, so an interval that is unbounded is so on both sides.
    """

    weights: Array
    nodes: Array | None
    points: Array | None
    centre: int
    rootless: Array
    headings: Array
    may_cross: bool = False


class _NormalParts(NamedTuple):
    """A mixture's normal components, (components, quantities), and its mass at either infinity."""

    weights: Array
    means: Array
    sds: Array
    below: Array
    above: Array

    def tail(self, values: Array, side: int, df: float | None) -> Array:
        """Return the mass below the values if `side` is -1, and above them if it is 1."""
        statistics = side * (self.means - values) / self.sds
        shares = special.ndtr(statistics) if df is None else special.stdtr(df, statistics)
        return np.einsum("cq,cq->q", self.weights, shares) + self.at_infinity(side)

    def at_infinity(self, side: int) -> Array:
        return self.above if side > 0 else self.below


@dataclass(frozen=True)
class Mixture:
    """The distribution of some quantities, from their `means` and `sds` as (fits, quantities)."""

    layout: Layout
    means: Array
    sds: Array

    @classmethod
    def of(cls, layout: Layout, means: Array, variances: Array) -> Mixture:
        """Return the mixture of some fits, given their means and variances.

        The last repeats the central fit under a better covariance, whose ratio scales all
        variances.
        """
        central = variances[layout.centre]
        ratio = np.divide(variances[-1], central, out=np.ones(len(central)), where=central > 0)
        return cls(layout, means[:-1], np.sqrt(np.maximum(variances[:-1] * ratio, 0)) + _EXACT)

    def interval(self, alpha: float, df: float | None = None) -> Array:
        """Return the limits, (quantities, 2). The components are Student's t if they have `df`."""
        parts = [
            [self._limit(part, alpha / 2, side, df) for side in (-1, 1)]
            for _, part in self._parts()
        ]
        return np.where(self._is_exact, self.means[0], np.concatenate(parts, axis=1)).T

    def pvalues(self, values: Array | float = 0.0, df: float | None = None) -> Array:
        """Return the level at which each interval would just reach these values."""
        values, found = values * np.ones(self.means.shape[1]), []
        for chunk, part in self._parts():
            found.append(np.minimum(*(part.tail(values[chunk], side, df) for side in (-1, 1))))
        return np.where(self._is_exact, np.nan, np.minimum(2 * np.concatenate(found), 1))

    @property
    def _is_exact(self) -> Array:
        """Whether each quantity is a constant: the same in all fits, and without variance."""
        return np.asarray((self.sds == _EXACT).all(axis=0) & (np.ptp(self.means, axis=0) == 0))

    def _limit(self, part: _NormalParts, mass: float, side: int, df: float | None) -> Array:
        """Return the values beyond which lies this `mass`, on the lower (-1) or upper (1) `side`.

        They are found by bisection on a sinh scale, which reaches far but is fine near the middle.
        """
        heaviest = np.argmax(self.layout.weights)
        middle, unit = part.means[heaviest], part.sds[heaviest] + 1e-9 * abs(part.means[heaviest])
        low, high = np.full(len(middle), -40.0), np.full(len(middle), 40.0)
        for _ in range(_BISECTIONS):
            trial = (low + high) / 2
            too_near = part.tail(middle + side * unit * np.sinh(trial), side, df) > mass
            low, high = np.where(too_near, trial, low), np.where(too_near, high, trial)
        lost = part.below + part.above if self.layout.may_cross else part.at_infinity(side)
        return np.where(
            lost >= mass, side * np.inf, middle + side * unit * np.sinh((low + high) / 2)
        )

    def _parts(self) -> Iterator[tuple[slice, _NormalParts]]:
        """Yield each chunk of the quantities with its mixture's components and mass at infinity.

        Error sizes without a root give their weight to the infinity towards which a quantity was
        heading, or to the components if it does not move with the size. With one size, the
        components' means and standard deviations are interpolated between the fits.
        """
        layout = self.layout
        for chunk in row_chunks(self.means.shape[1], len(layout.weights)):
            means, sds = self.means[:, chunk], self.sds[:, chunk]
            # An estimate heads both ways at once if its uncertainty grows as fast as it moves.
            trend, growth = layout.headings @ means, abs(layout.headings @ sds)
            moves = abs(trend) + growth > 1e-7 * sds[layout.centre]
            upwards = special.ndtr(trend / np.maximum(growth, 1e-200))
            above = layout.rootless @ (moves * upwards)
            below = layout.rootless @ (moves * (1 - upwards))
            weights = np.outer(layout.weights / layout.weights.sum(), 1 - below - above)
            if layout.nodes is not None and layout.points is not None:
                means = _interpolate(layout.nodes, means, layout.points)
                sds = np.exp(_interpolate(np.log(layout.nodes), np.log(sds), np.log(layout.points)))
            yield chunk, _NormalParts(weights, means, sds, below, above)


def _interpolate(nodes: Array, values: Array, points: Array) -> Array:
    """Return the values at `points`: monotone cubic between the nodes, and linear beyond them."""
    inside = np.clip(points, nodes[0], nodes[-1])
    slopes = np.diff(values, axis=0)[[0, -1]] / np.diff(nodes)[[0, -1], None]
    beyond = (points - inside)[:, None] * slopes[1 * (points > nodes[-1])]
    return PchipInterpolator(nodes, values)(inside) + beyond


class NormalFits(NamedTuple):
    """Some parameters' `estimates` and `covs` in each fit, in the order that `Mixture.of` takes."""

    layout: Layout
    estimates: Array
    covs: Array

    def combined(self, matrix: Array) -> NormalFits:
        """Return the fits of some linear combinations of the parameters."""
        return NormalFits(self.layout, self.estimates @ matrix.T, matrix @ self.covs @ matrix.T)

    def mixture(self, matrix: Array | None = None, offset: Array | float = 0.0) -> Mixture:
        """Return the mixture of the parameters, or of each of some linear combinations of them."""
        if matrix is None:
            return Mixture.of(self.layout, self.estimates, np.einsum("kjj->kj", self.covs))
        variances = np.array([np.einsum("qp,qp->q", matrix @ cov, matrix) for cov in self.covs])
        return Mixture.of(self.layout, self.estimates @ matrix.T + offset, variances)
