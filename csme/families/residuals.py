"""The residual r(y, eta) of a score r x without error, and h = -dr / d eta."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import varfuncs

from csme.algebra import Array
from csme.algebra.optional import weigh
from csme.algebra.terms import Terms
from csme.families import links
from csme.families.score import Residuals, Sample, Score
from csme.inputs import Family

Residual = Callable[[Sample, Array], tuple[Array, Array]]


def linear(sample: Sample, eta: Array) -> tuple[Array, Array]:
    """Return r = y - eta, and h. With trials, the mean is that many times eta."""
    return sample.y - weigh(eta, sample.trials), weigh(np.ones(eta.shape), sample.trials)


def logistic(sample: Sample, eta: Array) -> tuple[Array, Array]:
    """Return r = y - expit(eta), and h. With trials, the mean is that many times the risk."""
    risk = links.expit(eta)
    expected = weigh(risk, sample.trials)
    return sample.y - expected, expected * (1 - risk)


@dataclass(frozen=True)
class Exponentials:
    """The residual y exp(t eta) - b exp((t + 1) eta) of an entire score under a log or logit.

    b is the number of trials, less y where the failures are what counts.
    """

    rate: float
    against_failures: bool = False

    def parts(self, sample: Sample) -> list[tuple[Any, float]]:
        """Return each exponential's coefficient and rate."""
        trials = 1.0 if sample.trials is None else sample.trials
        against = trials - sample.y if self.against_failures else trials
        return [(sample.y, self.rate), (-against, self.rate + 1)]

    def __call__(self, sample: Sample, eta: Array) -> tuple[Array, Array]:
        (up, up_rate), (down, down_rate) = self.parts(sample)
        up = up * np.exp(up_rate * eta) if up_rate else up
        down = down * np.exp(down_rate * eta) if down_rate else down
        return up + down, -up_rate * up - down_rate * down


@dataclass(frozen=True)
class LeastSquares:
    """The residual of nonlinear least squares, r = (y - mu) d mu / d eta."""

    inverse_link: links.Derivatives

    def __call__(self, sample: Sample, eta: Array) -> tuple[Array, Array]:
        mean, slope, bend = self.inverse_link(eta)
        error = sample.y - weigh(mean, sample.trials)
        return error * slope, weigh(slope**2, sample.trials) - error * bend


@dataclass(frozen=True)
class QuasiLikelihood:
    """The residual r = (y - mu) (d mu / d eta) / V(mu) of any family; NaN outside its range."""

    family: Family

    def __call__(self, sample: Sample, eta: Array) -> tuple[Array, Array]:
        link, variance = self.family.link, self.family.variance
        low, high = links.mean_range(self.family)
        mean = link.inverse(eta)
        if getattr(link, "power", 1) < 0:  # a step must not cross the pole at eta = 0
            low = 0.0
        mean = np.where((low <= mean) & (mean <= high), mean, np.nan)
        slope, spread = link.inverse_deriv(eta), variance(mean)
        error = sample.y - weigh(mean, sample.trials)
        bend = link.inverse_deriv2(eta) - slope**2 * variance.deriv(mean) / spread
        return error * slope / spread, (weigh(slope**2, sample.trials) - error * bend) / spread


def variance_power(family: Family) -> float | None:
    """Return p if the family's variance is mu^p, and otherwise None."""
    if links.has_own_variance(family):
        return float(family.variance.power) if type(family.variance) is varfuncs.Power else None
    if isinstance(family, families.Tweedie):
        return float(family.var_power)
    powers = {families.Gaussian: 0, families.Poisson: 1, families.Gamma: 2}
    powers[families.InverseGaussian] = 3
    return next((power for kind, power in powers.items() if isinstance(family, kind)), None)


def own_residual(family: Family) -> Residual:
    """Return the residual of the family's maximum-likelihood score."""
    kind, power = links.link_kind(family), variance_power(family)
    if kind == "identity" and power == 0:
        return linear
    if kind == "log" and power is not None:
        return Exponentials(1 - power)
    if kind == "logit" and isinstance(family, families.Binomial):
        return QuasiLikelihood(family) if links.has_own_variance(family) else logistic
    return QuasiLikelihood(family)


def entire_residual(family: Family) -> Residual | None:
    """Return the residual of an unbiased score that is entire in eta, if the family has one."""
    kind, binomial = links.link_kind(family), isinstance(family, families.Binomial)
    if links.has_own_variance(family) and (kind != "log" or variance_power(family) is None):
        return None
    if kind == "identity" and (binomial or variance_power(family) == 0):
        return linear
    if kind == "log":
        power = variance_power(family)
        return Exponentials(0.0 if power is None else 1 - power)
    if kind == "logit" and binomial:
        return Exponentials(-0.5, against_failures=True)
    return None


@dataclass(frozen=True)
class Uncorrected(Score):
    """The score r(y, eta(W)) x(W), which takes the exposures as exact."""

    residual: Residual

    def terms(self, sample: Sample) -> Terms:
        return Terms.single(sample.design.at())

    def residuals(self, sample: Sample, eta: Array) -> Residuals:
        r, h = self.residual(sample, eta[0])
        return r[None], lambda: h[None, None]
