"""Where the true values of a mismeasured treatment lie, which is not where its readings do."""

from __future__ import annotations

import numpy as np

from csme.algebra import Array
from csme.checks.evidence import Evidence
from csme.checks.second_measurements import References
from csme.corrections.single_truths import single_truth
from csme.estimating.sampling import Sampling
from csme.fitting.fit import Fit
from csme.measurement.variables import Variable

_MIDDLE = [0.025, 0.975]


def true_spans(fit: Fit) -> dict[str, Array]:
    """Return about the middle 95% of each treatment's true values, by column, where it is known.

    An instrument does not show their variance, and code of several columns has no inverse.
    """
    if not fit.correction.corrects:
        return {}
    evidence, dataset, spans = Evidence.of(fit), fit.spec.dataset, {}
    for flag, variable in dataset.continuous:
        if len(columns := flag.expression.columns) != 1 or variable.instruments:
            continue
        if variable.is_the_truth or columns[0] not in fit.spec.treatments.names:
            continue
        if variable.is_additive:
            span = _span(evidence, variable)
        else:
            span = np.quantile(single_truth(fit.spec, variable).sample()[0], _MIDDLE)
        if not flag.expression.column:
            measured = np.asarray(dataset.measured(flag, dataset.table))
            span = in_data_units(span, measured, dataset.table[columns[0]])
        spans[columns[0]] = span
    return spans


def _span(evidence: Evidence, variable: Variable) -> Array:
    """Return the middle 95% of the measured values, moved to the true ones' mean and variance."""
    mean, variance = _moments(variable.values, evidence.sampling)
    standardised = (np.quantile(variable.values, _MIDDLE) - mean) / np.sqrt(variance)
    if evidence.is_classical(variable):
        variance -= evidence.error_variance(variable)
    else:
        subset = next(s for s in evidence.references if s.variable.name == variable.name)
        mean, variance = _moments_of_truth(subset)
    return np.asarray(mean + standardised * np.sqrt(max(variance, 0)))


def _moments(values: Array, sampling: Sampling) -> tuple[float, float]:
    """Return the mean and the variance of some values."""
    return float(sampling.mean(values)), float(sampling.mean(sampling.centred(values) ** 2))


def _moments_of_truth(subset: References) -> tuple[float, float]:
    """Return the mean and the variance of the true values, from the rows with a reference.

    A biomarker has an error of its own, so only its part that the measured values predict counts.
    """
    values = subset.reference
    if subset.variable.has_biomarker:
        values = values - subset.given_measured.residuals(values)
    return _moments(values, subset.sampling)


def in_data_units(span: Array, measured: Array, column: Array) -> Array:
    """Return values of a transformed variable in the units of its `column`, by interpolation."""
    known = np.flatnonzero(~np.isnan(measured))
    order = known[np.argsort(measured[known])]
    return np.sort(np.interp(span, measured[order], np.asarray(column, float)[order]))
