"""Confidence intervals that keep to the range of what they are for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.estimating.mixtures import Mixture
from csme.estimating.spectrum import Spectrum
from csme.exceptions import OptionError
from csme.results.bands import quantile_of_largest

_UNBOUNDED = (-np.inf, np.inf)


class Scale(NamedTuple):
    """A transform that takes the means between two `limits` to the whole line."""

    limits: tuple[float, float]
    transform: Callable[[Array], Array]
    derivative: Callable[[Array], Array]
    inverse: Callable[[Array], Array]

    def holds(self, means: Array) -> Array:
        """Whether each mean lies strictly between the limits."""
        return (self.limits[0] < means) & (means < self.limits[1])

    def of(self, means: Array) -> tuple[Array, Array]:
        """Return the transform and its derivative; past a limit, its furthest value and 0."""
        inside = np.clip(means, *np.clip(np.nextafter(self.limits, 0.5), -1e100, 1e100))
        return self.transform(inside), np.where(self.holds(means), self.derivative(inside), 0)


SCALES = {
    "difference": Scale(_UNBOUNDED, np.asarray, np.ones_like, np.asarray),
    "ratio": Scale((0, np.inf), np.log, np.reciprocal, np.exp),
    "odds_ratio": Scale((0, 1), special.logit, lambda p: 1 / (p * (1 - p)), special.expit),
}
SCALE_WITHIN = {scale.limits: name for name, scale in SCALES.items()}
"""The name of the scale for means between some limits: the logit for a risk, the log for a rate."""


@dataclass(frozen=True)
class Reference:
    """The distribution of an estimate over its standard error: normal, or Student's t."""

    df: float | None = None

    def critical(self, alpha: float) -> float:
        """Return the critical value of a two-sided test at level `alpha`."""
        check_alpha(alpha)
        level = 1 - alpha / 2
        return float(special.ndtri(level) if self.df is None else special.stdtrit(self.df, level))

    def interval(
        self,
        estimate: Array,
        se: Array,
        alpha: float,
        distribution: Array | Mixture | None = None,
        limits: tuple[float, float] = _UNBOUNDED,
    ) -> Array:
        """Return each quantity's lower and upper limit, as (quantities, 2).

        They are Wald's, or the quantiles of a `distribution`: a mixture, or (resamples,
        quantities).
        """
        if distribution is None:
            return wald(estimate, self.critical(alpha) * se, limits).T
        check_alpha(alpha)
        if isinstance(distribution, Mixture):
            return distribution.interval(alpha, self.df)
        return np.clip(np.quantile(distribution, [alpha / 2, 1 - alpha / 2], axis=0), *limits).T

    def pvalues(self, statistic: Array, distribution: Array | Mixture | None = None) -> Array:
        """Return two-sided p-values of zero, from a mixture or else from the statistic.

        Resamples are not used, since they have too few values in their tails.
        """
        if isinstance(distribution, Mixture):
            return distribution.pvalues(0.0, self.df)
        below = -abs(statistic)
        tail = special.ndtr(below) if self.df is None else special.stdtr(self.df, below)
        return np.asarray(2 * tail)

    def simultaneous_critical(self, alpha: float, spectrum: Spectrum) -> float:
        """Return the critical value of the largest absolute statistic, for a simultaneous band."""
        return max(self.critical(alpha), quantile_of_largest(spectrum.loadings, 1 - alpha, self.df))


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise OptionError(f"alpha must lie between 0 and 1, not {alpha!r}.")


def wald(estimate: Array, margin: Array, limits: tuple[float, float]) -> Array:
    """Return Wald's lower and upper limits, as (2, quantities), inside the range of the means.

    They are g^-1(g(estimate) -+ margin g'(estimate)), with g the scale of these `limits`.
    """
    scale, margins = SCALES[SCALE_WITHIN[limits]], np.array([-margin, margin])
    with np.errstate(all="ignore"):
        bounds = scale.inverse(scale.transform(estimate) + margins * scale.derivative(estimate))
    return np.where(scale.holds(estimate), bounds, np.clip(estimate + margins, *limits))
