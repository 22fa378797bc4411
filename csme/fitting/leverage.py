"""Whether single rows have so much leverage that HC3's standard errors exceed the sandwich's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csme.algebra import Array, row_chunks
from csme.algebra.optional import total, weigh
from csme.estimating.covariances import HC3, InfluenceFunction, leverages
from csme.fitting.uncertainty import ByInfluence

# The approximate ratio leaves out how blocks act on each other, so HC3 may add far more.
_NEGLIGIBLE = 1.015
# Up to this many rows HC3 itself costs little, and one odd row can do most harm.
_FEW_ROWS = 5_000
# Past this leverage the approximate ratio is no guide, and HC3 may be undefined.
_HIGH = 0.5


@dataclass(frozen=True)
class Leverage:
    """The rows' leverage on the coefficients at this `span`, whose working `basis` is given."""

    sandwich: ByInfluence
    span: slice
    basis: Array

    def hc3_ratio_above(self, limit: float) -> float | None:
        """Return the largest ratio of HC3's standard errors to the sandwich's, if above the limit.

        The limit must be 1.1 or more. `FitError` if HC3 is undefined.
        """
        with np.errstate(all="ignore"):
            if self.sandwich.stack.rows > _FEW_ROWS and self._is_negligible:
                return None
            return self._ratio if self._ratio > limit else None

    @cached_property
    def _is_negligible(self) -> bool:
        """Whether the leverages alone show that HC3 is close to the sandwich."""
        stack, influence = self.sandwich.stack, self.sandwich.influence
        if influence.bread is None or any(block.study is not None for block in stack.blocks):
            return False
        return (
            self._approximate_ratio(abs(leverages(stack, influence.bread)).sum(axis=0))
            < _NEGLIGIBLE
        )

    def _approximate_ratio(self, leverage: Array) -> float:
        """Approximate the ratio of HC3 to the sandwich, with influences over 1 - leverage."""
        stack, influence = self.sandwich.stack, self.sandwich.influence
        if not leverage.max() < _HIGH:
            return np.inf
        inflation = weigh((1 - leverage) ** -2 - 1, stack.counts)
        gains = total(
            (self.basis @ influence.rows[self.span, rows]) ** 2 @ inflation[rows]
            for rows in row_chunks(stack.rows, len(self.basis))
        )
        return float(np.sqrt(1 + np.fmax.reduce(gains / self._variances(self.sandwich.cov))))

    @cached_property
    def _hc3(self) -> InfluenceFunction:
        """Each row's influence under HC3, from the Jacobian that the sandwich has summed."""
        return HC3().influence(self.sandwich.stack, self.sandwich.influence.jacobian)

    @cached_property
    def _ratio(self) -> float:
        """The largest ratio of HC3's standard errors to the sandwich's."""
        jackknife = HC3().matrix(self.sandwich.stack, self._hc3)
        ratios = self._variances(jackknife) / self._variances(self.sandwich.cov)
        return float(np.sqrt(np.fmax.reduce(ratios)))

    @property
    def most_influential(self) -> Array:
        """The rows' positions, by how far each moves a coefficient in standard errors."""
        squares = (self.basis @ self._hc3.rows[self.span]) ** 2
        return np.argsort(-np.fmax.reduce(squares.T / self._variances(self.sandwich.cov), axis=1))

    def _variances(self, cov: Array) -> Array:
        """Return the reported coefficients' variances, from the covariance of the whole stack."""
        return np.diag(self.basis @ cov[self.span, self.span] @ self.basis.T)
