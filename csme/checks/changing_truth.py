"""Whether the readings of a person have one true value, or one that changes between them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding, if_negative
from csme.checks.second_measurements import Errors
from csme.estimating.sampling import Adjustment, Sampling
from csme.estimating.score_tests import Test, marginal_statistics, mean_test
from csme.measurement.units import Units
from csme.measurement.variables import Variable, variance_within

_MOST_LAGS = 12
WAY_OUT = (
    "For the long-run mean, make all readings missing but those that lie far apart, such as the "
    "first and the last."
)


def _lag_squares(readings: Array, lag: int) -> Array:
    """Return half the squared differences of (occasions, rows) this far apart, with gaps as NaN."""
    return (readings[lag:] - readings[:-lag]) ** 2 / 2


def widening_with_lag(readings: Array, sampling: Sampling) -> Test | None:
    """Test that a row's readings differ more as they lie further apart, if it has three or more."""
    rows = np.flatnonzero(np.sum(~np.isnan(readings), axis=0) > 2)
    if not len(rows):
        return None
    readings, sums = readings[:, rows], np.zeros((4, len(rows)))
    for lag in range(1, min(len(readings), _MOST_LAGS + 1)):
        # Logs keep a few wild readings from deciding the test.
        squares = _lag_squares(readings, lag)
        sizes = np.log1p(squares / (np.nanvar(readings) or 1.0))
        pairs, total = np.sum(~np.isnan(squares), axis=0), np.nansum(sizes, axis=0)
        sums += [pairs, pairs * np.log(lag), total, total * np.log(lag)]
    pairs, lags, total, products = sums
    covariances = products - total * lags / np.maximum(pairs, 1)
    return if_negative(mean_test(-covariances / np.maximum(pairs, 1) ** 0.5, sampling.take(rows)))


def missed_variance(readings: Array) -> float:
    """Return about how much correlated errors add to the error variance of a mean of readings.

    With g(h) half the mean squared difference at lag h, that is its limit less the mean g. The
    longest common lags stand for the limit.
    """
    counts = np.sum(~np.isnan(readings), axis=0)
    longest = int(np.quantile(counts[counts > 2], 0.9)) - 1
    far = np.vstack([_lag_squares(readings, lag) for lag in {longest, max(longest - 1, 2)}])
    return float(max(np.nanmean(far) - variance_within(readings), 0))


def words_on_lags(name: str) -> str:
    """Return the sentence on readings that differ more as they lie further apart."""
    return (
        f"The readings of {name} correlate less as they lie further apart, so the true value "
        "changes between them, or neighbouring ones share their error."
    )


def _over_time(evidence: Evidence) -> Iterator[Finding]:
    """Yield the test of each variable with three or more readings."""
    for errors in evidence.errors:
        if errors.variable.is_replicated and len(errors.readings) > 2:
            yield Finding(
                errors.variable.name,
                widening_with_lag(errors.readings, errors.sampling),
                words_on_lags(errors.variable.name),
                WAY_OUT,
                partial(_bias_of_correlation, evidence, errors),
                "The correction is then too weak.",
                size_is_known=False,
            )


def _bias_of_correlation(evidence: Evidence, errors: Errors) -> Array:
    """Return the gap to the fit with the error of a mean of correlated readings."""
    variable, missed = errors.variable, missed_variance(errors.readings)
    variances = {variable.name: evidence.row_variances(variable) + missed}
    return harm.gap(evidence, harm.with_variances(evidence, variances))


def _by_visit(evidence: Evidence) -> Iterator[Finding]:
    """Yield the test that a row's own reading, less its unit's mean, goes with nothing else."""
    spec, units = evidence.spec, evidence.spec.dataset.units
    for variable in spec.measurement.exposures:
        if units is None or not (evidence.flag_of(variable).is_long and variable.is_additive):
            continue
        deviations = _own_deviations(variable, units)
        names, columns = evidence.covariates.terms[1:], evidence.covariates.values[1:]
        sampling = replace(evidence.sampling, groups=units.codes)
        within = _within(np.vstack([columns, evidence.outcome]), units)
        within[-1] = Adjustment(sampling, within[:-1]).residuals(within[-1])
        statistics = marginal_statistics(deviations, within, sampling)
        # A trend that the readings and the outcome share is no sign of a link between them.
        steady = deviations - _means_by(units.occasion, deviations)
        statistics[-1:] = marginal_statistics(steady, within[-1:], sampling)
        if np.isnan(statistics).all():
            continue
        tests = int(np.isfinite(statistics).sum())
        worst = int(np.nanargmax(abs(statistics)))
        test = Test.normal(statistics[worst]).among(tests)
        sign = f"Within one {units.name}, the readings of {variable.name} go with"
        if worst == len(names):
            yield Finding(
                variable.name,
                test,
                f"{sign} the outcome of the same row, so the true value changes between rows, or "
                "the error is differential.",
                "For an effect of each row's own true value, leave out per=, give the error of "
                "one reading as var= or replicates=, and cluster the standard errors.",
                partial(_bias_of_own_row, evidence, variable, steady),
            )
        else:
            yield Finding(
                variable.name,
                test,
                f"{sign} {names[worst]}, so their error is not classical.",
                _words_to_adjust(names[worst]),
                partial(_bias_of_covariate, evidence, variable, deviations, within[worst]),
                size_is_known=False,
            )


def _words_to_adjust(term: str) -> str:
    """Return the advice to free the truth of a term of the formula."""
    written = " * ".join(f"({factor})" for factor in term.split(":")) if ":" in term else term
    return f"Add adjust=[{written}] to its mis(). The truth is then free of that."


def _own_deviations(variable: Variable, units: Units) -> Array:
    """Return each row's own reading less the mean of its unit's, or zero if it has none."""
    last = len(variable.readings) - 1
    own = np.take_along_axis(variable.readings, np.minimum(units.occasion, last)[None], axis=0)[0]
    return np.where(units.occasion > last, 0, np.nan_to_num(own - variable.values))


def _within(columns: Array, units: Units) -> Array:
    """Return (columns, rows) less their means in each unit, and zero where that is all of them."""
    means = np.array([_means_by(units.codes, column) for column in columns])
    return np.asarray((columns - means) * ~units.are_constant(columns)[:, None])


def _means_by(codes: Array, values: Array) -> Array:
    """Return, for each row, the mean of the values in the rows that have its code."""
    return np.asarray(np.bincount(codes, values)[codes] / np.bincount(codes)[codes])


def _bias_of_own_row(evidence: Evidence, variable: Variable, deviations: Array) -> Array:
    """Return each slope times the share of cov(mean reading, y) that the row's own reading adds."""
    sampling, y = evidence.sampling, evidence.given_covariates.residuals(evidence.outcome)
    readings = variable.measurements
    own = sampling.mean(deviations * y) / sampling.mean(1 - 1 / readings)
    share = own * sampling.mean(1 / readings) / sampling.mean(variable.values * y)
    return harm.of_slopes(evidence, variable, float(share))


def _bias_of_covariate(
    evidence: Evidence, variable: Variable, deviations: Array, covariate: Array
) -> Array:
    """Return the gap to the fit without the part of the error that a covariate explains."""
    sampling = evidence.sampling
    explained = sampling.mean(deviations * covariate) ** 2 / sampling.mean(covariate**2)
    return harm.of_overcorrection(evidence, [variable], explained / sampling.mean(deviations**2))


def _has_replicates(evidence: Evidence) -> bool:
    return evidence.correction.corrects and bool(evidence.spec.measurement.replicated)


OVER_TIME = Check(
    "the true value is the same at each reading",
    _has_replicates,
    _over_time,
    "three or more readings",
)
BY_VISIT = Check(
    "a reading says nothing more of its own row",
    lambda evidence: _has_replicates(evidence) and evidence.spec.dataset.units is not None,
    _by_visit,
    "readings in long format, with an outcome in each row",
)
