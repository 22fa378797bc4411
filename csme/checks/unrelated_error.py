"""Whether an error is unrelated to the model's other variables, as a classical one is.

The difference of two readings holds errors alone, so nothing should predict it.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.changes import RAKING, as_biomarkers
from csme.checks.evidence import Evidence
from csme.checks.finding import Change, Check, Finding
from csme.checks.second_measurements import Errors
from csme.estimating.sampling import Adjustment
from csme.estimating.score_tests import Test, marginal_statistics
from csme.measurement.variables import known_first

_LOSS = "having the outcome"


class _Other(NamedTuple):
    """The `name` and `values` of a variable that should not predict the error."""

    name: str
    values: Array


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield, for each classical error, the variable that best predicts it."""
    for errors in evidence.errors:
        variable = errors.variable
        if errors.external or not evidence.is_classical(variable):
            continue
        if not (others := list(_others(evidence, errors))):
            continue
        sampling = errors.sampling
        columns = sampling.centred(np.array([other.values[errors.rows] for other in others]))
        contrasts = _contrasts(evidence, errors)
        statistics = np.array([marginal_statistics(c, columns, sampling) for c in contrasts])
        if np.isnan(statistics).all():
            yield Finding(variable.name, None)
            continue
        contrast, k = divmod(int(np.nanargmax(abs(statistics))), len(others))
        test = Test.normal(statistics[contrast, k]).among(int(np.isfinite(statistics).sum()))
        what = "error of" if errors.truth is not None else "difference between the replicates of"
        bias = partial(_bias, evidence, errors, contrasts[contrast], columns[k])
        yield Finding(
            variable.name,
            test,
            f"The {what} {variable.name} is related to {others[k].name}, so the error is not "
            "classical. That happens when a measurement decides something, or when two are taken "
            "together and share their error.",
            _remedy(errors, others[k].name),
            None if variable is evidence.spec.measurement.outcome else bias,
            size_is_known=False,
            changes=_changes(evidence, errors, others[k].name),
        )


def _others(evidence: Evidence, errors: Errors) -> Iterator[_Other]:
    """Yield all that the error is taken to be unrelated to, less what other checks look at."""
    spec, variable = evidence.spec, errors.variable
    measurement, covariates = spec.measurement, evidence.covariates
    if errors.truth is None:
        yield from map(_Other, covariates.terms[1:], covariates.values[1:])
    for other in measurement.variables:
        # Errors that are described alike have their covariance estimated, or it was assumed.
        is_assumed = {variable.name, other.name} in map(set, measurement.correlations)
        if type(other) is not type(variable) and not is_assumed:
            yield _Other(other.name, other.values)
    for labels in measurement.misclassified:
        yield from (_Other(labels.name, values) for values in labels.indicators[1:])
    if (observed := spec.dataset.observed) is not None:
        yield _Other(_LOSS, 1.0 * observed)


def _contrasts(evidence: Evidence, errors: Errors) -> Array:
    """Return the first reading less the mean of the others, and the last of three likewise.

    What the outcome explains of them is taken off, since that is a differential error.
    """
    if errors.truth is not None:
        contrasts = errors.contrasts[0][None]
    else:
        orders = [errors.readings, errors.readings[::-1]][: len(errors.readings) - 1]
        ends = np.array([known_first(readings)[0] for readings in orders])
        contrasts = (ends - errors.level) * (1 + 1 / errors.freedom)
    if evidence.spec.measurement.outcome or evidence.spec.dataset.observed is not None:
        return contrasts
    return Adjustment(errors.sampling, evidence.outcome_columns[:, errors.rows]).residuals(
        contrasts
    )


def _changes(evidence: Evidence, errors: Errors, other: str) -> list[Change]:
    """Return the calls that may allow for an error that is related to the `other` variable."""
    if errors.truth is not None:
        return [Change(), RAKING]
    change = as_biomarkers(evidence, "If only the first measurement is affected")
    why = f". If {other} has repeats from the same occasions, give it replicates= instead"
    # Outside a linear model a biomarker's calibration is approximate, and covers too seldom.
    return [change._replace(why=why)] if evidence.is_least_squares and other != _LOSS else []


def _remedy(errors: Errors, other: str) -> str:
    """Return what to do about an error related to the `other` variable, if no change works."""
    if other == _LOSS:
        return (
            "Estimate each row's chance of having the outcome from the measurement itself, and "
            "give its inverse as sampling_weights=, in place of missing_model=."
        )
    if errors.truth is not None:
        return f"Give {other} its true values with validation= too."
    return (
        "Use only a measurement that is free of it, on the rows that have that one, with "
        f"var={errors.sampling.mean(errors.variance):.3g}. If {other} has repeats from the same "
        "occasions, give it replicates= instead."
    )


def _bias(evidence: Evidence, errors: Errors, contrast: Array, other: Array) -> Array:
    """Return a bias that is about as large in standard errors as the real one.

    The other's coefficient takes up the slope times cov(error, other) / var(other). In standard
    errors that is about the slope's own times this share, if every row's error has it.
    """
    variable, sampling = errors.variable, errors.sampling
    true_variance = evidence.true_variances[evidence.position(variable)]
    share = sampling.mean(contrast * other) / np.sqrt(true_variance * sampling.mean(other**2))
    return harm.of_slopes(evidence, variable, float(share))


CHECK = Check(
    "the error is unrelated to the other variables",
    lambda evidence: any(evidence.is_classical(errors.variable) for errors in evidence.errors),
    _examine,
    "replicates or true values, and another variable",
)
