"""The corrected score: E Re r(y, eta(W + iZ)) x(W + iZ), with Z distributed as the error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csme.algebra import Array, gather, rowwise
from csme.algebra.design_matrices import Design
from csme.algebra.normal import Moments, tilt
from csme.algebra.optional import weigh
from csme.algebra.polynomials import Monomial, hessian, times
from csme.estimating.parallel import fix_seed
from csme.exceptions import OptionError, UnsupportedError, check_count
from csme.families import links, nodes, residuals
from csme.families.residuals import Exponentials, Residual
from csme.families.score import Residuals, Sample, Score
from csme.inputs import Family, Seed


class Corrected:
    r"""The corrected score of a statsmodels family.

    Parameters
    ----------
    family : statsmodels family
        Gaussian or Binomial with the identity link, any family with the log link, or Binomial
        with the logit link. With `draws`, most other links as well.
    draws : int, optional
        Average over this many simulated errors per row, drawn once, instead of computing the
        expectation.
    seed : int or numpy.random.Generator, optional
        Seeds the draws.

    Notes
    -----
    For a score :math:`r(y, \eta(A))\,x(A)` that is an entire function of the exposures,

    .. math:: \psi = E\,\mathrm{Re}[\,r(y, \eta(W + iZ))\,x(W + iZ)\,], \quad Z \sim N(0, S)

    has the same mean given the true exposures (Novick and Stefanski 2002). The logistic score has
    poles, so the logit link uses :math:`r = y e^{-\eta/2} - (1 - y) e^{\eta/2}`, and the Binomial
    and negative binomial families use the Poisson score under the log link.

    Examples
    --------
    >>> data = csme.simulation.logistic()(seed=1)
    >>> family = csme.families.Corrected(sm.families.Binomial())
    >>> model = csme.glm("y ~ mis(a, var=0.09) + l1", data, family=family)
    >>> model.fit().params.round(2)
    Intercept   -1.96
    mis(a)       0.75
    l1          -1.96
    dtype: float64
    """

    def __init__(self, family: Family, draws: int | None = None, seed: Seed = None) -> None:
        self.family = links.as_family(family)
        if draws is not None:
            check_count("draws", draws, 1)
        elif seed is not None:
            raise OptionError("seed= has no effect without draws=: the exact score draws nothing.")
        self.draws = draws
        self.seed = None if draws is None else fix_seed(seed)
        corrected_residual(self.family, draws)  # refuses a family that has none

    def __repr__(self) -> str:
        options = f", draws={self.draws}, seed={self.seed}" if self.draws else ""
        return f"Corrected({links.describe(self.family)}{options})"


def corrected_residual(family: Family, draws: int | None) -> Residual:
    """Return the residual whose score is corrected. With `draws` it need not be entire."""
    if (residual := residuals.entire_residual(family)) is not None:
        return residual
    inverse_link = links.complex_inverse(family)
    if draws and inverse_link:
        return residuals.LeastSquares(inverse_link)
    simulated = " csme.families.Corrected(family, draws=...) simulates an approximate one."
    raise UnsupportedError(
        f"No exact corrected score exists for the {links.describe(family)}."
        + (simulated if inverse_link else "")
    )


def corrected_score(
    residual: Residual, sample: Sample, highest: str, simulated: nodes.Draws | None = None
) -> Score:
    """Return the score for the data in `sample`; `highest` names the least linear column."""
    if isinstance(residual, Exponentials):
        check_under_exponential(sample.design, highest)
    if simulated is not None:
        return nodes.monte_carlo(residual, sample, *simulated)
    if isinstance(residual, Exponentials):
        return ExponentialScore(residual)
    return LinearScore() if sample.design.degree < np.inf else nodes.quadrature(sample, highest)


def check_under_exponential(design: Design, highest: str) -> None:
    """Refuse a design beyond degree two, for which the mean of exp(eta) does not exist."""
    if design.degree > 2:
        raise UnsupportedError(
            f"Under a log or logit link no corrected score exists beyond degree two in the "
            f"mismeasured variables, and {highest} goes beyond it."
        )


class LinearScore(Score):
    """The corrected score of r = y - eta, in which powers of W become Hermite polynomials."""

    def residuals(self, sample: Sample, eta: Array) -> Residuals:
        if sample.design.degree != 1:
            return linear_moments(sample, eta, sample.taylor.monomials)
        # Of the first degree, the moments are those of `cov` and need not be worked out one by one.
        r = weigh(np.vstack([-eta[:1], rowwise.apply(sample.cov, eta[1:])]), sample.trials)
        r[0] += sample.y

        def slopes() -> Array:
            h = np.zeros((len(eta), len(eta), sample.cov.shape[2]))
            h[0, 0], h[1:, 1:] = 1, -sample.cov
            return weigh(h, sample.trials)

        return r, slopes


@dataclass(frozen=True)
class ExponentialScore(Score):
    """The corrected score of a sum of exponentials in eta, which is at most quadratic in W."""

    residual: Exponentials

    def residuals(self, sample: Sample, eta: Array) -> Residuals:
        return exponential_moments(self.residual, sample, eta, sample.taylor.monomials)


def linear_moments(sample: Sample, eta: Array, wanted: Sequence[Monomial]) -> Residuals:
    """Return E u^k (y - eta(u)) for each wanted monomial k, and minus its derivatives in eta."""
    moments, monomials, rows = Moments(sample.cov), sample.taylor.monomials, sample.cov.shape[-1]
    h = np.array([gather([moments[times(k, m)] for m in monomials], rows) for k in wanted])
    fitted = weigh(rowwise.apply(h, eta), sample.trials)
    return h[:, 0] * sample.y - fitted, lambda: weigh(h, sample.trials)


def exponential_moments(
    residual: Exponentials, sample: Sample, eta: Array, wanted: Sequence[Monomial]
) -> Residuals:
    """Return E u^k r(eta(u)) for each wanted monomial k, and minus its derivatives in eta."""
    monomials, variables = sample.taylor.monomials, len(sample.cov)
    slope, bend = eta[1 : variables + 1], hessian(eta, monomials)
    r, parts = np.zeros((len(wanted), len(sample.y))), []
    for coefficient, rate in residual.parts(sample):
        if rate:
            tilted = tilt(sample.cov, rate * slope, None if bend is None else -rate * bend)
            coefficient = coefficient * np.exp(rate * eta[0] + tilted.log_factor)
            moments = Moments(tilted.cov, tilted.shift)
            parts.append((rate * coefficient, moments))
        else:
            moments = Moments(sample.cov)
        for k, first in enumerate(wanted):
            r[k] += coefficient * moments[first]

    def slopes() -> Array:
        h = np.zeros((len(wanted), *eta.shape))
        for coefficient, moments in parts:
            for k, first in enumerate(wanted):
                for m, second in enumerate(monomials):
                    h[k, m] -= coefficient * moments[times(first, second)]
        return h

    return r, slopes
