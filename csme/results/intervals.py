"""Confidence intervals that keep to the range of what they are for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.estimating.mixtures import Mixture
from csme.estimating.spectrum import Spectrum
from csme.exceptions import OptionError
from csme.results.bands import quantile_of_largest

_UNBOUNDED = (-np.inf, np.inf)


@dataclass(frozen=True)
class Reference:
    """The distribution of an estimate over its standard error: normal, or Student's t."""

    df: float | None = None

    def critical(self, alpha: float) -> float:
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
        """(quantities, 2): Wald's, or the quantiles of a mixture or of (resamples, quantities)."""
        if distribution is None:
            return wald(estimate, self.critical(alpha) * se, limits).T
        check_alpha(alpha)
        if isinstance(distribution, Mixture):
            return distribution.interval(alpha, self.df)
        return np.clip(np.quantile(distribution, [alpha / 2, 1 - alpha / 2], axis=0), *limits).T

    def pvalues(self, statistic: Array, distribution: Array | Mixture | None = None) -> Array:
        """Of zero. Resamples have too few in their tails, so the statistic serves for them."""
        if isinstance(distribution, Mixture):
            return distribution.pvalues(0.0, self.df)
        below = -abs(statistic)
        tail = special.ndtr(below) if self.df is None else special.stdtr(self.df, below)
        return np.asarray(2 * tail)

    def simultaneous_critical(self, alpha: float, spectrum: Spectrum) -> float:
        """The quantile of the largest absolute statistic."""
        return max(self.critical(alpha), quantile_of_largest(spectrum.loadings, 1 - alpha, self.df))


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise OptionError(f"alpha must lie between 0 and 1, not {alpha!r}.")


def wald(estimate: Array, margin: Array, limits: tuple[float, float]) -> Array:
    """(2, quantities). A risk's interval is formed on the logit scale, a rate's on the log."""
    low, high = limits
    margins = np.array([-margin, margin])
    if low == -np.inf:
        return estimate + margins
    with np.errstate(all="ignore"):
        if high == np.inf:
            bounds = estimate * np.exp(margins / estimate)
        else:
            bounds = special.expit(special.logit(estimate) + margins / (estimate * (1 - estimate)))
    inside = (low < estimate) & (estimate < high)
    return np.where(inside, bounds, np.clip(estimate + margins, low, high))
