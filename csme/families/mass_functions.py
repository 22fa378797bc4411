"""The chance of a discrete outcome, and its derivatives: ordered, multinomial, negative binomial.

Each is a function of one linear predictor or several, and perhaps of some further parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.algebra.optional import total
from csme.algebra.terms import Terms
from csme.families.links import expit
from csme.families.score import Residuals, Sample, Score

# The far nodes of a skewed truth would overflow, or divide zero by zero.
_HIGHEST_PREDICTOR, _LEAST_CHANCE = 100.0, 1e-300
# It stands for infinity, which would turn a density of zero into NaN.
_OUTER_CUT = 1e6
_TERMS_TO_SUM = 1_000

OverNodes = Callable[[Array], Array]
"""The mean of some values over each row's nodes. A row without error is its own only node."""


class Mass(NamedTuple):
    """The `chance` of each outcome, with the `slopes` of its log in each predictor.

    `further` gives the slopes in the further parameters. `curvature` gives minus the second
    derivatives in the predictors and then in those, for rows without nodes.
    """

    chance: Array
    slopes: Sequence[Array]
    further: Callable[[OverNodes], Array]
    curvature: Callable[[], Array]


class MassFunction(Protocol):
    """The distribution of a discrete outcome."""

    @property
    def predictors(self) -> int:
        """The number of its linear predictors, each of which has all columns of the design."""

    @property
    def further(self) -> int:
        """The number of its other parameters."""

    def __call__(self, y: Array, etas: Sequence[Array], further: Array) -> Mass:
        """Return the mass at these outcomes. The predictors may have axes of nodes in front."""


@dataclass(frozen=True)
class Cumulative:
    """Ordered levels 0, 1, ..., for which P(y <= k) = F(c_k - eta), with F logistic or normal.

    The intercept stands for the first cut, so c_0 = 0. The further parameters are the logs of the
    gaps between the cuts.
    """

    levels: int
    is_logit: bool

    predictors = 1

    @property
    def further(self) -> int:
        return self.levels - 2

    def _at(self, z: Array) -> tuple[Array, Array]:
        """Return the distribution function F and its density."""
        if self.is_logit:
            return (below := expit(z)), below * (1 - below)
        return special.ndtr(z), np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

    def _log_density_slope(self, z: Array) -> Array:
        return -np.tanh(z / 2) if self.is_logit else -z

    def __call__(self, y: Array, etas: Sequence[Array], further: Array) -> Mass:
        codes, gaps = y.astype(int), np.exp(further)
        cuts = np.concatenate([[-_OUTER_CUT, 0], gaps.cumsum(), [_OUTER_CUT]])
        lower, upper = cuts[codes] - etas[0], cuts[codes + 1] - etas[0]
        # F is symmetric, and a difference keeps its digits only in the lower tail.
        side = np.copysign(1.0, -lower - upper)
        (low, low_density), (high, high_density) = self._at(side * lower), self._at(side * upper)
        chance = np.maximum(abs(high - low), _LEAST_CHANCE)
        by_lower, by_upper = low_density / chance, high_density / chance

        def slopes_of_cut(cut: Array) -> Array:
            """Return the slope of each row's cut in the log of each gap, (gaps, ..., rows)."""
            return np.moveaxis(gaps * (cut[..., None] > np.arange(len(gaps))), -1, 0)

        def in_gaps(mean: OverNodes) -> Array:
            high, low = mean(by_upper), mean(by_lower)
            own = np.broadcast_to(codes, high.shape)
            return np.asarray(slopes_of_cut(own) * high - slopes_of_cut(own - 1) * low)

        def curvature() -> Array:
            of_eta = np.full(len(codes), -1.0)
            high, low = (np.vstack([of_eta, slopes_of_cut(own)]) for own in (codes, codes - 1))
            score, own = by_upper * high - by_lower * low, np.arange(1, len(high))
            h = score[:, None] * score
            h -= (by_upper * self._log_density_slope(upper) * high)[:, None] * high
            h += (by_lower * self._log_density_slope(lower) * low)[:, None] * low
            h[own, own] -= score[1:]
            return np.asarray(h)

        return Mass(chance, [by_lower - by_upper], in_gaps, curvature)


@dataclass(frozen=True)
class Softmax:
    """Unordered levels 0, 1, ..., for which log(P(y = k) / P(y = 0)) is the k-th predictor."""

    levels: int

    further = 0

    @property
    def predictors(self) -> int:
        return self.levels - 1

    def __call__(self, y: Array, etas: Sequence[Array], further: Array) -> Mass:
        odds = [np.exp(np.minimum(eta, _HIGHEST_PREDICTOR)) for eta in etas]
        of_first = 1 / (1 + total(odds))
        risks, has_level = [own * of_first for own in odds], [y == k for k in range(self.levels)]
        chance = total(map(np.multiply, has_level, [of_first, *risks]))

        def curvature() -> Array:
            p, own = np.array(risks), np.arange(len(risks))
            h = -p[:, None] * p
            h[own, own] += p
            return np.asarray(h)

        slopes = list(map(np.subtract, has_level[1:], risks))
        return Mass(chance, slopes, lambda over: np.empty((0, len(y))), curvature)


@dataclass(frozen=True)
class GammaPoisson:
    """Negative binomial counts, with the mean mu = exp(eta) and the variance mu + alpha mu^2.

    The further parameter is alpha over its natural `size`. Below the `least` alpha the log of the
    mass goes on as a parabola, which bends as it does at counts of this `typical` mean. So counts
    without overdispersion still have a maximum, which shows that cause.
    """

    size: float
    typical: float

    predictors, further = 1, 1

    @property
    def least(self) -> float:
        return 1e-4 * self.size

    def __call__(self, y: Array, etas: Sequence[Array], further: Array) -> Mass:
        alpha = max(further[0] * self.size, self.least)
        beyond, bend = further[0] * self.size - alpha, self.typical**2 / 2
        eta = np.minimum(etas[0], _HIGHEST_PREDICTOR)
        mean, sums, shape = np.exp(eta), _rising_sums(y, alpha), 1 / alpha
        log_excess, shrink = np.log1p(alpha * mean), 1 / (1 + alpha * mean)
        log = y * eta - (y + shape) * log_excess + (sums[0] - special.gammaln(y + 1))
        shrunk, by_eta = mean * shrink, (y - mean) * shrink
        by_alpha = shape**2 * log_excess - (y + shape) * shrunk + sums[1]
        if beyond:
            log += beyond * (by_alpha - beyond * bend / 2)
            by_eta, by_alpha = by_eta * (1 - beyond * shrunk), by_alpha - beyond * bend

        def curvature() -> Array:
            in_alpha = 2 * shape**2 * (shape * log_excess - shrunk) - (y + shape) * shrunk**2
            in_alpha = np.full(len(y), bend) if beyond else in_alpha - sums[2]
            across = self.size * (y - mean) * shrink * shrunk
            in_eta = (1 + alpha * y) * shrink * shrunk
            return np.array([[in_eta, across], [across, self.size**2 * in_alpha]])

        return Mass(np.exp(log), [by_eta], lambda over: self.size * over(by_alpha)[None], curvature)


def _rising_sums(y: Array, alpha: float) -> Array:
    """Return the sum of log(1 + alpha j) over j < y, and its first two derivatives in alpha.

    The gamma function would lose the digits of a small alpha, so it takes only a large count's end.
    """
    counts = np.minimum(y, _TERMS_TO_SUM).astype(int)
    j = np.arange(counts.max())
    terms = [np.log1p(alpha * j), ratios := j / (1 + alpha * j), -(ratios**2)]
    sums = np.pad(np.cumsum(terms, axis=1), [(0, 0), (1, 0)]).take(counts, axis=1)
    if (is_large := y > _TERMS_TO_SUM).any():
        shape, rest = 1 / alpha, y[is_large] - _TERMS_TO_SUM
        start = shape + _TERMS_TO_SUM
        first, second = (
            special.polygamma(k, start + rest) - special.polygamma(k, start) for k in (0, 1)
        )
        sums[:, is_large] += [
            special.gammaln(start + rest) - special.gammaln(start) + rest * np.log(alpha),
            shape * (rest - shape * first),
            shape**2 * (shape * (2 * first + shape * second) - rest),
        ]
    return sums


@dataclass(frozen=True)
class MaximumLikelihood(Score):
    """The gradient of the log of a mass function, which takes the exposures as exact."""

    mass: MassFunction

    def terms(self, sample: Sample) -> Terms:
        return Terms.single(sample.design.at()).widened(self.mass.predictors, self.mass.further)

    def residuals(self, sample: Sample, eta: Array) -> Residuals:
        count = self.mass.predictors
        found = self.mass(sample.y, list(eta[:count]), eta[count:, 0])
        return np.vstack([*found.slopes, found.further(np.asarray)]), found.curvature
