"""The conditional score: condition on a statistic that is sufficient for the true exposures."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from statsmodels.genmod import families

from csme.algebra import Array, rowwise
from csme.algebra.optional import less_offset, weigh
from csme.algebra.terms import Terms
from csme.estimating.auxiliary import spread
from csme.exceptions import UnsupportedError
from csme.families import links
from csme.families.score import Residuals, Sample, Score
from csme.families.series import tilted_count_moments
from csme.inputs import Family

_CANONICAL = {families.Gaussian: "identity", families.Binomial: "logit", families.Poisson: "log"}


class Conditional:
    r"""The conditional score of a statsmodels family.

    Parameters
    ----------
    family : statsmodels family
        Gaussian, Binomial or Poisson, with its canonical link.

    Notes
    -----
    The linear predictor must be linear in the mismeasured variables, with a slope :math:`c` that
    may depend on exact covariates. Then :math:`D = W + y\,cS/\phi` is sufficient for the true
    exposures, and (Stefanski and Carroll 1987)

    .. math:: \psi = (y - E[y \mid D, L])\,x(D).

    Unlike the corrected score, it relies on the outcome's whole distribution: overdispersed
    counts bias it.

    Examples
    --------
    >>> data = csme.simulation.logistic()(seed=1)
    >>> family = csme.families.Conditional(sm.families.Binomial())
    >>> model = csme.glm("y ~ mis(a, var=0.09) + l1", data, family=family)
    >>> model.fit().params.round(2)
    Intercept   -1.99
    mis(a)       0.77
    l1          -2.00
    dtype: float64
    """

    def __init__(self, family: Family) -> None:
        self.family = links.as_family(family)
        check_canonical(self.family)

    def __repr__(self) -> str:
        return f"Conditional({links.describe(self.family)})"


def check_canonical(family: Family) -> None:
    """Refuse any family but the Gaussian, Binomial and Poisson with their canonical links."""
    kind = links.link_kind(family)
    canonical = any(isinstance(family, f) and kind == link for f, link in _CANONICAL.items())
    if not canonical or links.has_own_variance(family):
        raise UnsupportedError(
            "The conditional score needs the Gaussian, Binomial or Poisson family with its "
            f"canonical link, not the {links.describe(family)}."
        )


def check_linear(sample: Sample, highest: str) -> None:
    """Refuse a design that is not linear in the exposures, naming its `highest` column."""
    if sample.design.degree > 1:
        raise UnsupportedError(
            "The conditional score needs a model that is linear in the mismeasured variables, "
            f"and {highest} is not."
        )


def conditional_score(family: Family, sample: Sample, highest: str) -> Score:
    """Return the score for the data in `sample`; `highest` names the least linear column."""
    check_canonical(family)
    check_linear(sample, highest)
    binomial = isinstance(family, families.Binomial)
    if sample.trials is not None and not binomial:
        raise UnsupportedError(
            "With trials the conditional score needs the Binomial family for the outcome model."
        )
    if isinstance(family, families.Gaussian):
        centre = np.average(less_offset(sample.y, sample.offset), weights=sample.weights)
        return GaussianScore(spread(sample.y), float(centre))
    if not counts_events(sample.y, sample.trials):
        raise UnsupportedError("The conditional score needs an outcome of whole numbers.")
    return CountScore(binomial)


def counts_events(y: Array, trials: Array | None) -> bool:
    """Whether the outcome and any trials are whole numbers."""
    return all(v is None or (v == np.round(v)).all() for v in (y, trials))


class ConditionalMean(NamedTuple):
    """The residual y - m for m = E(y|D, L), and m's slopes in eta* = x(D) b and q = c S c'."""

    residual: Array
    by_eta: Array
    by_q: Array


def _position(pull: Array, direction: Array, terms: int) -> Array:
    """Return the coefficient of each term in x(D), for D = W + pull * direction."""
    position = np.zeros((terms, direction.shape[1]))
    position[0], position[1 : len(direction) + 1] = 1, pull * direction
    return position


def _slopes(
    sample: Sample, pull: Array, direction: Array, given_d: ConditionalMean, position: Array
) -> Array:
    """Return h_kl = -d r_k / d eta_l for the score (y - m) x(D), where r = (y - m) `position`.

    D is W + pull * direction, and the `direction` is S c.
    """
    varying, mean_slopes = slice(1, len(direction) + 1), np.zeros(position.shape)
    mean_slopes[0] = given_d.by_eta
    mean_slopes[varying] = 2 * (given_d.by_eta * pull + given_d.by_q) * direction
    h = position[:, None] * mean_slopes
    h[varying, varying] -= given_d.residual * pull * sample.cov
    return h


@dataclass(frozen=True)
class CountScore(Score):
    """The conditional score of a Poisson or binomial outcome.

    Given D, y has the family's mass function at eta*, times exp(-y^2 q / 2).
    """

    binomial: bool

    def residuals(self, sample: Sample, eta: Array) -> Residuals:
        direction = rowwise.apply(sample.cov, eta[1:])
        q = rowwise.dot(eta[1:], direction)
        if self.binomial and sample.trials is None:
            risk = links.expit(eta[0] + (sample.y - 0.5) * q)
            variance = risk * (1 - risk)
            given_d = ConditionalMean(sample.y - risk, variance, -variance / 2)
        else:
            mean, variance, third = tilted_count_moments(eta[0] + sample.y * q, q, sample.trials)
            given_d = ConditionalMean(sample.y - mean, variance, -(third / 2 + mean * variance))
        position = _position(sample.y, direction, len(eta))
        return given_d.residual * position, lambda: _slopes(
            sample, sample.y, direction, given_d, position
        )


@dataclass(frozen=True)
class GaussianScore(Score):
    """The conditional score of a normal outcome, whose mean given D is m = eta* / (1 + q / phi).

    The dispersion phi has the equation (y - m)^2 (1 + q / phi) - phi.

    The last parameter is phi / `unit`, and its equation is divided by `unit`, so that both have
    the units of the others.

    D takes y about its `centre`. Any constant there leaves D sufficient, but without it a slope
    that varies with a continuous covariate would make the estimate depend on the origin of y.
    """

    unit: float
    centre: float
    extra_parameters = ("dispersion",)

    def terms(self, sample: Sample) -> Terms:
        """Return the design's terms and one more for phi, which is 1 in a column of its own."""
        return sample.taylor.terms.widened(1, 1)

    def extend(self, params: Array, samples: list[Sample]) -> Array:
        """Return the coefficients, followed by the mean squared residual over `unit`."""
        squares, total = 0.0, 0.0
        for sample in samples:
            residual = less_offset(sample.y, sample.offset) - params @ sample.design.at()
            squares += weigh(residual**2, sample.weights).sum()
            total += len(residual) if sample.weights is None else sample.weights.sum()
        return np.append(params, squares / total / self.unit)

    def for_search(self, equations: Array, jacobian: Array, params: Array) -> tuple[Array, Array]:
        """Divide the equation of phi by phi, or else phi = 0 would solve any too large error."""
        jacobian[-1, -1] += equations[-1] / params[-1]
        jacobian[-1] *= self.unit / params[-1]
        equations[-1] *= self.unit / params[-1]
        return equations, jacobian

    def residuals(self, sample: Sample, eta: Array) -> Residuals:
        phi = np.where(eta[-1] > 0, eta[-1] * self.unit, np.nan)
        direction = rowwise.apply(sample.cov, eta[1:-1])
        q = rowwise.dot(eta[1:-1], direction)
        shrink, raw = phi / (phi + q), sample.y - eta[0]
        residual = shrink * raw  # y - m, without the cancellation of its two parts
        centred = less_offset(sample.y, sample.offset) - self.centre
        position = _position(pull := centred / phi, direction, len(eta))
        r = residual * position
        r[-1] = (residual * raw - phi) / self.unit

        def slopes() -> Array:
            given_d = ConditionalMean(residual, shrink, (residual - centred) * shrink / phi)
            h = _slopes(sample, pull, direction, given_d, position)
            residual_by_phi = residual * (1 - shrink) / phi
            h[:, -1] = -self.unit * residual_by_phi * position
            h[1:-1, -1] += self.unit * r[1:-1] / phi
            h[-1, 0] = 2 * residual / self.unit
            h[-1, 1:-1] = 2 * residual**2 / phi * direction / self.unit
            h[-1, -1] = 1 - residual_by_phi * raw
            return h

        return r, slopes
