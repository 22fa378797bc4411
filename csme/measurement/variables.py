"""A mismeasured variable: its values, and what the keyword of its `mis()` says of their error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from csme import limits
from csme.algebra import Array
from csme.estimating.priors import Distribution, Prior
from csme.exceptions import InputError, show
from csme.formula.expressions import Expression, Learnt
from csme.formula.factors import Factor, column_of_coding
from csme.formula.flags import REFERENCES, Flag, readings_of
from csme.formula.frames import Table
from csme.formula.levels import Levels, read_levels

_LIMITS = {"var": (0.0, np.inf), "sd": (0.0, np.inf), "reliability": (0.0, 1.0)}
_EXAMPLES = {
    "var": "stats.lognorm(0.2, scale=0.1)",
    "sd": "stats.lognorm(0.1, scale=0.3)",
    "reliability": "stats.beta(35, 15)",
    "sensitivity": "stats.beta(85, 15)",
    "specificity": "stats.beta(95, 5)",
}


@dataclass(frozen=True)
class Variable:
    """`keyword` describes the error, and `detail` holds its value.

    That is a variance (one, or one per row) for "var"; the number for "reliability"; all
    measurements, (occasions, rows), for "replicates"; the reference, NaN where it is unknown, for
    "validation" and "biomarker"; the `instruments`, (columns, rows), for "instrument"; and
    nothing for "error_cov". A biomarker with `repeats`,
    (occasions, rows), is their mean. The error's size may differ `by` some levels. A size
    with a `prior` is its median.
    """

    name: str
    values: Array
    keyword: str
    detail: Array
    repeats: Array | None = None
    by: Levels | None = None
    prior: Prior | None = None
    instruments: Sequence[str] = ()

    @property
    def has_reference(self) -> bool:
        return self.keyword in REFERENCES

    @property
    def is_given_as_zero(self) -> bool:
        return self.keyword == "var" and not self.detail.any()

    @property
    def is_predicted(self) -> bool:
        """Whether other variables can predict its true value, whatever the size of its error."""
        return self.has_reference or bool(self.instruments)

    @cached_property
    def measurements(self) -> Array:
        """How many measurements each row has, where there are replicates."""
        return np.sum(~np.isnan(self.detail), axis=0)

    @property
    def size_columns(self) -> Array:
        """(columns, rows) that set the size of a row's error; none if it is one for all."""
        columns = [] if self.by is None else list(self.by.indicators[1:])
        if self.keyword == "replicates":
            columns.append(1 / self.measurements)
        elif self.keyword == "var":
            columns.append(self.detail)
        return np.reshape([column for column in columns if np.ptp(column)], (-1, len(self.values)))

    def described(self, keyword: str, size: float | Array) -> Variable:
        """The same values under another assumption."""
        return checked(Variable(self.name, self.values, keyword, np.array(size, float, ndmin=1)))


def read_variable(flag: Flag, table: Table, learnt: Learnt, external: bool = False) -> Variable:
    """On the main study's rows or, for a variable with a reference, on the `external` study's."""
    name, keyword, values = flag.name, flag.keyword, flag.measured(table, learnt)
    by = None if flag.by is None else read_levels(flag.by, table)
    if by is not None and len(by.labels) > limits.ERROR_LEVELS:
        raise InputError(
            f"by={by.name} has {len(by.labels):,} levels, past the limit of {limits.ERROR_LEVELS}. "
            "Merge levels, or give var= a column."
        )
    if flag.external and not external:
        return Variable(name, values, keyword, np.full(table.rows, np.nan), by=by)
    if keyword in _LIMITS and (prior := read_prior(flag.details[0], keyword, flag.what)):
        kind = keyword.replace("sd", "var")
        return checked(Variable(name, values, kind, np.array([prior.median]), prior=prior))
    if keyword == "instrument":
        columns = dict(pair for detail in flag.details for pair in _instrument(detail, table))
        return Variable(
            name, values, keyword, np.array([*columns.values()]), instruments=[*columns]
        )
    read = Expression.finite_numbers if keyword in _LIMITS else readings_of
    details = [read(d, table, f"{d.label} in {flag.what}") for d in flag.details]
    if keyword == "replicates":
        measurements = np.array([values, *details])
        return Variable(name, mean_of_known(measurements), keyword, measurements, by=by)
    if len(details) > 1:
        repeats = np.array(details)
        return Variable(name, values, keyword, mean_of_known(repeats), repeats)
    return checked(Variable(name, values, keyword, details[0] if details else np.empty(0), by=by))


def _instrument(expression: Expression, table: Table) -> list[tuple[str, Array]]:
    """Its columns by name; of a category, an indicator of each level but the first."""
    factor = Factor(expression, table)
    if factor.undefined().any():
        raise InputError(f"The instrument {factor.label} is not a number in some rows.")
    if not 0 < factor.width(factor.levels is not None) <= limits.COLUMNS:
        raise InputError(f"The instrument {factor.label} has one level, or too many. Recode it.")
    parts = factor.parts(reduced=True)
    return [(name, column_of_coding(factor.values, part)) for name, part in parts]


def _has_one_median(distribution: Distribution) -> bool:
    if distribution is getattr(stats, getattr(distribution, "name", ""), None):  # not frozen
        return False
    with np.errstate(invalid="ignore"):
        median = distribution.ppf(0.5)
    return np.ndim(median) == 0 and not np.isnan(median)


def read_prior(value: Expression, keyword: str, what: str) -> Prior | None:
    """None unless the keyword's value is a distribution."""
    given = None if value.columns else value.evaluate(Table({}, 0))
    if not (type(given).__module__.startswith("scipy.stats") or isinstance(given, Distribution)):
        return None
    low, high = _LIMITS.get(keyword, (0.0, 1.0))
    if not (isinstance(given, Distribution) and _has_one_median(given)):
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


def mean_of_known(measurements: Array) -> Array:
    """Over (occasions, rows); NaN in a row that has none."""
    with np.errstate(invalid="ignore"):
        return np.nansum(measurements, axis=0) / np.sum(~np.isnan(measurements), axis=0)


def known_first(measurements: Array) -> Array:
    """Each row's measurements moved up over its gaps."""
    gaps = np.isnan(measurements)
    if not (gaps[:-1] & ~gaps[1:]).any():
        return measurements
    order = np.argsort(gaps, axis=0, kind="stable")
    return np.take_along_axis(measurements, order, axis=0)


def checked(variable: Variable) -> Variable:
    """Refuse an impossible size, and turn a standard deviation into a variance."""
    keyword, size = variable.keyword, variable.detail
    what = f"{keyword}= of {variable.name}"
    if keyword == "reliability" and len(size) > 1:
        raise InputError(
            f"{what} must be one number, since it is a share of the variance over all rows. For an "
            "error that differs by row, give var= or sd= a column."
        )
    if keyword == "reliability" and not 0 < size[0] <= 1:
        raise InputError(f"{what} must be one number above 0 and at most 1, not {show(size)}.")
    if keyword in ("var", "sd"):
        if np.isnan(size).any():
            where = f" in {np.isnan(size).sum()} rows" if len(size) > 1 else ""
            raise InputError(f"{what} is missing{where}. Every row needs its error's size.")
        if (size < 0).any():
            raise InputError(f"{what} is negative ({show(size[size < 0])}); it must be at least 0.")
    return replace(variable, keyword="var", detail=size**2) if keyword == "sd" else variable
