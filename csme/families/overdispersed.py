"""The corrected score of counts whose variance is mu + alpha mu^2."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from csme.algebra import Array
from csme.algebra.terms import Terms
from csme.families.corrected import exponential_moments
from csme.families.residuals import Exponentials
from csme.families.score import Residuals, Sample, Score


@dataclass(frozen=True)
class _Square(Exponentials):
    """The residual ((y - mu)^2 - y - mu^2) mu^(2 t), less its last term, for the rate t."""

    def parts(self, sample: Sample) -> list[tuple[Any, float]]:
        y, rate = sample.y, 2 * self.rate
        return [(y * (y - 1), rate), (-2 * y, rate + 1)]


@dataclass(frozen=True)
class _SquaredMean(Exponentials):
    """The term mu^(2 t + 2), for the rate t."""

    def parts(self, sample: Sample) -> list[tuple[Any, float]]:
        return [(1.0, 2 * self.rate + 2)]


@dataclass(frozen=True)
class TwoMoments(Score):
    """The correction of (y - mu) mu^t x, and of ((y - mu)^2 - y - alpha mu^2) mu^(2 t).

    The likelihood's own weight, 1 / (1 + alpha mu), has a pole. The power `rate` t replaces it.
    The coefficients need only the mean to be right. The last parameter is alpha over its `size`.
    """

    rate: float
    size: float

    def terms(self, sample: Sample) -> Terms:
        return sample.taylor.terms.widened(1, 1)

    def residuals(self, sample: Sample, eta: Array) -> Residuals:
        monomials, own, share = sample.taylor.monomials, eta[:-1], 1 - self.size * eta[-1]
        r, h = exponential_moments(Exponentials(self.rate), sample, own, monomials)
        square, square_slopes = exponential_moments(_Square(self.rate), sample, own, monomials[:1])
        mean, mean_slopes = exponential_moments(_SquaredMean(self.rate), sample, own, monomials[:1])

        def minus_slopes() -> Array:
            whole = np.zeros((len(eta), *eta.shape))
            whole[:-1, :-1] = h()
            whole[-1, :-1] = square_slopes()[0] + share * mean_slopes()[0]
            whole[-1, -1] = self.size * mean[0]
            return whole

        return np.vstack([r, square + share * mean]), minus_slopes


@dataclass(frozen=True)
class TwoMomentsInTurn(TwoMoments):
    """The score of two moments, with alpha a step behind, which gives a symmetric Jacobian."""

    def for_search(self, equations: Array, jacobian: Array, params: Array) -> tuple[Array, Array]:
        jacobian[-1, :-1] = 0
        return equations, jacobian
