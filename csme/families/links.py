"""statsmodels' families and links, as the scores need them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import links, varfuncs

from csme.algebra import Array
from csme.exceptions import OptionError
from csme.inputs import Family


def as_family(family: object) -> Family:
    """Return a statsmodels family from one or from its class, and refuse anything else."""
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        raise OptionError(
            f"family must be a statsmodels family such as sm.families.Poisson(), not {family!r}."
        )
    return family


def describe(family: Family) -> str:
    """Return the family and its link in the words of a message."""
    own = " and a variance of its own" if has_own_variance(family) else ""
    return f"{type(family).__name__} family with the {type(family.link).__name__} link{own}"


def link_kind(family: Family) -> str:
    """Return the kind of the family's link: 'identity', 'log', 'logit' or 'other'."""
    link = family.link
    # statsmodels derives probit and several more from Logit.
    if type(link).__name__.lower() == "logit" and isinstance(link, links.Logit):
        return "logit"
    if isinstance(link, links.Log):
        return "log"
    return "identity" if isinstance(link, links.Power) and link.power == 1 else "other"


def is_linear(family: Family) -> bool:
    """Whether the family is that of least squares."""
    gaussian = isinstance(family, families.Gaussian) and not has_own_variance(family)
    return gaussian and link_kind(family) == "identity"


def usual_variance(family: Family) -> Callable[[Array], Array]:
    """Return the variance function that a family of this kind is made with."""
    if isinstance(family, families.Tweedie):
        return varfuncs.Power(family.var_power)  # type: ignore[no-any-return]
    if isinstance(family, families.NegativeBinomial):
        return varfuncs.NegativeBinomial(family.alpha)  # type: ignore[no-any-return]
    return getattr(type(family), "variance", family.variance)


def has_own_variance(family: Family) -> bool:
    """Whether the user gave the family a variance that is no multiple of its usual one."""
    if family.variance is (usual := usual_variance(family)):
        return False
    means = np.array([0.1, 0.4, 0.9])
    ratios = family.variance(means) / usual(means)
    return bool(np.ptp(ratios) > 1e-9 * ratios[0])


def mean_range(family: Family) -> tuple[float, float]:
    if isinstance(family, families.Binomial):
        return 0.0, 1.0
    return (-np.inf if isinstance(family, families.Gaussian) else 0.0), np.inf


def expit(eta: Array) -> Array:
    """Return 1 / (1 + exp(-eta)). It is quicker than SciPy's, because NumPy vectorises exp."""
    mean = np.negative(eta)
    with np.errstate(over="ignore"):
        np.exp(mean, out=mean)
    mean += 1
    return np.divide(1, mean, out=mean)


def mean(family: Family, eta: Array) -> Array:
    kind = link_kind(family)
    return eta if kind == "identity" else (expit if kind == "logit" else family.link.inverse)(eta)


def mean_slope(family: Family, eta: Array, mean: Array) -> Array:
    """Return d mean / d eta, given both."""
    kind = link_kind(family)
    if kind == "other":
        return np.asarray(family.link.inverse_deriv(eta))
    if kind == "logit":
        slope = 1 - mean
        return np.multiply(slope, mean, out=slope)
    return mean if kind == "log" else np.ones_like(eta)


Derivatives = Callable[[Array], tuple[Array, Array, Array]]


def complex_inverse(family: Family) -> Derivatives | None:
    """Return the inverse link with two derivatives, for complex arguments; None if unknown."""
    link = family.link
    if link_kind(family) == "logit":
        return _logit
    if isinstance(link, links.Power):
        k = 1 / link.power
        return lambda eta: (eta**k, k * eta ** (k - 1), k * (k - 1) * eta ** (k - 2))
    known = {
        links.Probit: _probit,
        links.CLogLog: _cloglog,
        links.LogLog: _loglog,
        links.Cauchy: _cauchy,
        links.LogC: lambda eta: (1 - np.exp(eta), -np.exp(eta), -np.exp(eta)),
    }
    return next((inverse for kind, inverse in known.items() if isinstance(link, kind)), None)


def inverse_with_slopes(family: Family, eta: Array) -> tuple[Array, Array, Array]:
    """Return the inverse of any link at real predictors, and its first two derivatives."""
    kind, link = link_kind(family), family.link
    if kind == "identity":
        return eta, np.ones(1), np.zeros(1)
    if kind == "log":
        return (found := np.exp(eta)), found, found
    if (inverse := complex_inverse(family)) is not None:
        return inverse(eta)
    functions = link.inverse, link.inverse_deriv, link.inverse_deriv2
    found, slope, bend = (function(eta.ravel()).reshape(eta.shape) for function in functions)
    return found, slope, bend


def keeps_to_risks(family: Family) -> bool:
    """Whether the family's link gives a mean between 0 and 1 at any predictor."""
    return isinstance(family.link, links.Logit)  # from which statsmodels derives the others


def _logit(eta: Array) -> tuple[Array, Array, Array]:
    """Return the inverse of the logit link, and its first two derivatives."""
    mean = expit(eta)
    return mean, mean * (1 - mean), mean * (1 - mean) * (1 - 2 * mean)


def _probit(eta: Array) -> tuple[Array, Array, Array]:
    """Return the inverse of the probit link, and its first two derivatives."""
    density = np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
    return special.ndtr(eta), density, -eta * density


def _cloglog(eta: Array) -> tuple[Array, Array, Array]:
    """Return the inverse of the complementary log-log link, and its first two derivatives."""
    hazard = np.exp(eta)
    survival = np.exp(-hazard)
    return 1 - survival, hazard * survival, hazard * survival * (1 - hazard)


def _loglog(eta: Array) -> tuple[Array, Array, Array]:
    """Return the inverse of the log-log link, and its first two derivatives."""
    mean, slope, bend = _cloglog(-eta)
    return 1 - mean, slope, -bend


def _cauchy(eta: Array) -> tuple[Array, Array, Array]:
    """Return the inverse of the Cauchy link, and its first two derivatives."""
    density = 1 / (np.pi * (1 + eta**2))
    return 0.5 + np.arctan(eta) / np.pi, density, -2 * np.pi * eta * density**2
