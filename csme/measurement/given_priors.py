"""Reading a distribution that was given in place of an error's size or of a rate."""

from __future__ import annotations

import numpy as np
from scipy import stats

from csme.estimating.priors import FrozenDistribution, Prior
from csme.exceptions import InputError
from csme.formula.expressions import Expression
from csme.formula.frames import Table

_LIMITS = {"var": (0.0, np.inf), "sd": (0.0, np.inf), "reliability": (0.0, 1.0)}
_EXAMPLES = {
    "var": "stats.lognorm(0.2, scale=0.1)",
    "sd": "stats.lognorm(0.1, scale=0.3)",
    "reliability": "stats.beta(35, 15)",
    "sensitivity": "stats.beta(85, 15)",
    "specificity": "stats.beta(95, 5)",
    "ppv": "stats.beta(85, 15)",
    "npv": "stats.beta(95, 5)",
}


def _has_one_median(distribution: FrozenDistribution) -> bool:
    """Whether a distribution is a single frozen one with valid parameters."""
    if distribution is getattr(stats, getattr(distribution, "name", ""), None):  # not frozen
        return False
    with np.errstate(invalid="ignore"):
        median = distribution.ppf(0.5)
    return np.ndim(median) == 0 and not np.isnan(median)


def read_prior(value: Expression, keyword: str, what: str) -> Prior | None:
    """Return the prior that a keyword's value gives, or None if that is no distribution."""
    return None if value.columns else as_prior(value.evaluate(Table({}, 0)), keyword, what)


def as_prior(given: object, keyword: str, what: str) -> Prior | None:
    """Return a distribution as a prior, after checking it; and anything else as None."""
    if not (
        type(given).__module__.startswith("scipy.stats") or isinstance(given, FrozenDistribution)
    ):
        return None
    low, high = _LIMITS.get(keyword, (0.0, 1.0))
    if not (isinstance(given, FrozenDistribution) and _has_one_median(given)):
        raise InputError(
            f"{what} must be one frozen distribution of scipy.stats with valid parameters, such as "
            f"{_EXAMPLES[keyword]}. Classes such as stats.Normal are not taken."
        )
    # A normal distribution many standard deviations inside the range is let through.
    if (outside := float(given.cdf(low - 1e-300) + 1 - given.cdf(high))) > 1e-6:
        where = "below 0" if high == np.inf else "outside 0 to 1"
        raise InputError(
            f"The distribution in {what} has {outside:.2g} of its mass {where}. Use one that stays "
            f"in range, such as {_EXAMPLES[keyword]}, or cut it with stats.truncnorm."
        )
    return Prior(given, (low, high), power=2 if keyword == "sd" else 1)


def remark_on_prior(size: str, name: str, prior: Prior) -> str:
    """Return a summary's note on the `size` of a variable that was given as a distribution."""
    low, high = prior.quantile([0.025, 0.975])
    return (
        f"The {size} of {name} is uncertain, with 95% of its distribution from {low:.3g} to "
        f"{high:.3g}. The fit is at its median, and the errors include its spread."
    )
