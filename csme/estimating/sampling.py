"""Means and regressions over rows that have weights, counts and clusters, outside any stack."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csme.algebra import Array, row_chunks
from csme.algebra.optional import multiply, part
from csme.estimating.stack import Stack


@dataclass(frozen=True)
class Sampling:
    """The design of some rows: their `weights`, `counts` of independent copies, and clusters."""

    rows: int
    weights: Array | None = None
    counts: Array | None = None
    groups: Array | None = None

    @classmethod
    def of(cls, stack: Stack, groups: Array | None = None) -> Sampling:
        return cls(stack.rows, stack.weights, stack.counts, groups)

    def take(self, rows: Array) -> Sampling:
        """Return the design of the rows at these positions."""
        weights, counts = part(self.weights, rows), part(self.counts, rows)
        return Sampling(len(rows), weights, counts, part(self.groups, rows))

    def weighted(self, weights: Array | None) -> Sampling:
        return Sampling(self.rows, multiply(self.weights, weights), self.counts, self.groups)

    @property
    def unclustered(self) -> Sampling:
        return self if self.groups is None else Sampling(self.rows, self.weights, self.counts)

    @property
    def is_even(self) -> bool:
        """Whether all rows count alike."""
        return self.weights is None and self.counts is None

    @cached_property
    def shares(self) -> Array:
        """The share of each row in a mean."""
        mass = multiply(self.weights, self.counts)
        return np.full(self.rows, 1 / max(self.rows, 1)) if mass is None else mass / mass.sum()

    @cached_property
    def observations(self) -> float:
        return self.rows if self.counts is None else float(self.counts.sum())

    def mean(self, values: Array) -> Array:
        return values @ self.shares

    def centred(self, values: Array) -> Array:
        return values - (values @ self.shares)[..., None]

    def mean_products(self, first: Array, second: Array) -> Array:
        """Return the mean product of each of `first`, which should be the fewer, with `second`."""
        return first @ second.T / self.rows if self.is_even else (first * self.shares) @ second.T

    def mean_squares(self, values: Array) -> Array:
        if self.is_even:
            return np.einsum("kn,kn->k", values, values) / self.rows
        return self.mean(values**2)

    def cov_of_mean(self, values: Array) -> Array:
        """Return the covariance of the means of (quantities, rows) whose true means are zero."""
        if self.is_even and self.groups is None:
            return values @ values.T / self.rows**2
        terms = values * self.shares
        if self.groups is not None:
            terms = np.array([np.bincount(self.groups, row) for row in terms])
        elif self.counts is not None:
            terms /= np.sqrt(self.counts)
        return terms @ terms.T

    def effective_size(self, values: Array) -> float:
        """Return how many independent, equally weighted rows would give as precise a mean."""
        ones = np.ones((1, self.rows))
        size = self.rows if self.is_even else 1 / self.unclustered.cov_of_mean(ones)[0, 0]
        if self.groups is None:
            return size
        values = self.centred(values)[None]
        alone, clustered = (s.cov_of_mean(values)[0, 0] for s in (self.unclustered, self))
        return size * alone / max(clustered, alone) if alone else size

    def slopes(self, values: Array, given: Array) -> Array:
        """Return the slopes of the regression of `values` on a constant and the `given` columns."""
        return Adjustment(self, given).slopes(self.centred(values))

    def residuals(self, values: Array, given: Array) -> Array:
        """Return the residuals of `values` on a constant and the `given` (columns, rows)."""
        return Adjustment(self, given).residuals(values)


class Adjustment:
    """Least squares on a constant and some columns, which may be collinear.

    It is set up once, and `beside` adds columns without going over the `earlier` ones again.
    """

    def __init__(
        self, sampling: Sampling, columns: Array | None = None, earlier: Adjustment | None = None
    ) -> None:
        self.sampling, self._earlier = sampling, earlier
        self.size: int = 1 if earlier is None else earlier.size
        self.columns = np.empty((0, sampling.rows))
        if columns is not None and len(columns):
            self.columns = (
                sampling.centred(columns) if earlier is None else earlier.standardised(columns)
            )
            self._inverse, rank = pseudo_inverse(sampling.mean_products(self.columns, self.columns))
            self.size += rank

    def beside(self, *columns: Array) -> Adjustment:
        """Return the adjustment for these columns too."""
        return Adjustment(self.sampling, np.vstack(columns), self)

    def slopes(self, centred: Array) -> Array:
        """Return the slopes of centred values on this adjustment's own `columns`."""
        if not len(self.columns):
            return np.zeros((*centred.shape[:-1], 0))
        return self.sampling.mean_products(centred, self.columns) @ self._inverse

    def residuals(self, values: Array) -> Array:
        return self._take_off(self.sampling.centred(values))

    def standardised(self, values: Array) -> Array:
        """Return the residuals of (quantities, rows) at variance 1, or zero if mere rounding."""
        means = self.sampling.mean(values)
        values = values - means[:, None]
        left = whole = self.sampling.mean_squares(values)
        if self.size > 1:
            left = self.sampling.mean_squares(self._take_off(values))
        varies = left > 1e-12 * whole + 1e-24 * means**2
        values /= np.sqrt(np.where(varies, left, np.inf))[:, None]
        return values

    def _take_off(self, centred: Array) -> Array:
        """Subtract from centred values their fit on all the columns, in place."""
        if self._earlier is not None:
            self._earlier._take_off(centred)
        if len(self.columns):
            slopes = self.slopes(centred)
            for rows in row_chunks(self.sampling.rows, len(self.columns)):
                centred[..., rows] -= slopes @ self.columns[:, rows]
        return centred


def pseudo_inverse(symmetric: Array) -> tuple[Array, int]:
    """Return a generalised inverse and the rank, which does not depend on the columns' units."""
    diagonal = symmetric.diagonal()
    unit = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(symmetric * unit * unit[:, None])
    kept = values > 1e-11 * values.max(initial=0)
    vectors = vectors[:, kept] * unit[:, None]
    return (vectors / values[kept]) @ vectors.T, int(kept.sum())
