"""Whether one measurement was copied over another, which hides the error between them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.checks.second_measurements import Errors, References, two_values
from csme.estimating.score_tests import Test

_MANY = 10


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield a finding for each variable with references, and each with replicates."""
    for subset in evidence.references:
        yield _truth_over_measurement(evidence, subset)
    for errors in evidence.errors:
        if evidence.flag_of(errors.variable).is_long:
            yield _repeated_rows(evidence, errors)
        elif errors.variable.is_replicated:
            yield _filled_repeats(evidence, errors)


def _truth_over_measurement(evidence: Evidence, subset: References) -> Finding:
    """Return the finding of whether the measurement equals its reference in every row.

    A label may well be right in every row, and its intervals are judged elsewhere.
    """
    name, equal = subset.variable.name, subset.measured == subset.reference
    others_rest_on_it = subset.external or len(subset.rows) < evidence.sampling.rows
    return Finding(
        name,
        Test.of_fact(
            float(subset.sampling.mean(equal)),
            equal.all() and others_rest_on_it and not two_values(subset.measured),
        ),
        f"{name} equals its reference in all {subset.sampling.observations:,.0f} rows that have "
        "one, as when the checked values were written over the measured ones.",
        f"Put back what was first measured in those rows. If {name} has no error, take mis() off "
        "it.",
        effect="The error of the other rows is then taken to be zero, and stays uncorrected.",
    )


def _filled_repeats(evidence: Evidence, errors: Errors) -> Finding:
    """Return the finding of whether a repeat without gaps has copies of the first reading."""
    name, readings = errors.variable.name, errors.readings
    copies = np.zeros((len(readings) - 1, len(errors.rows)), bool)
    for occasion, repeat in enumerate(readings[1:]):
        is_full = not np.isnan(errors.variable.readings[occasion + 1]).any()
        if is_full and _has_copies(readings[0], repeat):
            copies[occasion] = repeat == readings[0]
    share = float(errors.sampling.mean(copies.max(axis=0)))
    return Finding(
        name,
        Test.of_fact(share, share > 0),
        f"A repeat of {name} equals the first measurement to the last digit in {share:.0%} of the "
        "rows, as when missing repeats were filled in with it.",
        "Leave the repeats that were not taken as NaN.",
        partial(_bias_of_filling, evidence, errors, copies),
        "That understates the error, and so the correction.",
    )


def _repeated_rows(evidence: Evidence, errors: Errors) -> Finding:
    """Return the finding of whether any two readings of a unit in long format are copies."""
    ordered = np.sort(errors.readings, axis=0)
    lower, upper = (own[~np.isnan(ordered[1:])] for own in (ordered[:-1], ordered[1:]))
    share = float(np.mean(lower == upper)) * _has_copies(lower, upper)
    return Finding(
        errors.variable.name,
        Test.of_fact(share, share > 0),
        f"Of the later readings of {errors.variable.name}, {share:.0%} equal another to the last "
        "digit, as when a merge repeated rows, or a value was carried forward.",
        "Drop the repeated rows, or make those readings missing.",
        partial(harm.of_overcorrection, evidence, [errors.variable], -share),
        "That understates the error, and so the correction.",
        size_is_known=False,
    )


def _has_copies(first: Array, repeat: Array) -> bool:
    """Whether more rows tie than rounding explains, which makes as many differ by one step."""
    tied = first == repeat
    gaps = abs(repeat - first)[~tied & ~np.isnan(first)]
    if tied.sum() < _MANY or not len(gaps):
        return False
    one_step = np.sum(gaps < 1.5 * gaps.min())
    # Ties at a few values are heaps, such as at a limit of detection.
    scattered = np.sort(np.unique(first[tied], return_counts=True)[1])[:-_MANY].sum()
    return bool(scattered > 4 * one_step + _MANY and one_step < len(gaps) / 5)


def _bias_of_filling(evidence: Evidence, errors: Errors, copies: Array) -> Array:
    """Return the gap to the fit whose error variance comes from the real readings alone."""
    variable, readings = errors.variable, errors.variable.readings.copy()
    readings[1:, errors.rows] = np.where(copies, np.nan, errors.readings[1:])
    real = Errors(variable, errors.rows, False, errors.sampling, readings[:, errors.rows])
    # In a row's mean, the first reading counts once more for each of its copies.
    counted = 1.0 * ~np.isnan(readings)
    counted[0, errors.rows] += copies.sum(axis=0)
    variances = real.variance[0] * np.sum((counted / variable.measurements) ** 2, axis=0)
    return harm.gap(evidence, harm.with_variances(evidence, {variable.name: variances}))


CHECK = Check(
    "no measurement is a copy of another",
    lambda evidence: evidence.correction.corrects and bool(evidence.errors or evidence.references),
    _examine,
    "replicates, true values or a biomarker",
)
