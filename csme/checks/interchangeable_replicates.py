"""Whether replicates are alike: of one mean and variance, and taken whatever the first one read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import weigh
from csme.algebra.pairwise import Pairwise
from csme.checks import harm
from csme.checks.changes import as_biomarkers, lack_a_first_reading, with_drift
from csme.checks.evidence import CANNOT_COMPUTE, Evidence
from csme.checks.finding import Change, Check, Finding
from csme.checks.second_measurements import Errors
from csme.corrections.likelihood import Likelihood
from csme.estimating.paired_tests import strongest_differences
from csme.estimating.score_tests import Test, score_test, strongest
from csme.measurement.variables import Variable


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield tests that the occasions have one mean and variance, and any selection behind it."""
    replicated = [errors for errors in evidence.errors if errors.variable.is_replicated]
    differences = [strongest_differences(errors.readings, errors.sampling) for errors in replicated]
    bias_of_means = _biases(evidence, replicated, [tests[0] for tests in differences], False)
    bias_of_variances = _biases(evidence, replicated, [tests[1] for tests in differences], True)
    for errors, (of_means, of_variances, (j, k), change) in zip(
        replicated, differences, strict=True
    ):
        variable, name = errors.variable, errors.variable.name
        unequal = strongest([of_means, of_variances])[1]
        flag = evidence.flag_of(variable)
        # drift=True would take regression to the mean for a drift, and hide it.
        is_suspect = flag.options.drift or (unequal is not None and unequal.is_significant)
        if (
            is_suspect
            and (chosen := _choice_by_first(evidence, variable))
            and chosen.is_significant
        ):
            if evidence.assumes.model_of_truth:  # a likelihood allows for that choice
                continue
            yield Finding(
                name,
                chosen if flag.options.drift else unequal,
                f"Whether {name} was measured again depends on its first measurement, so the "
                "repeats regress to the mean and the rows' means have no classical error.",
                "Take the error's size from rows that were measured again whatever they read.",
                partial(_bias_of_choice, evidence),
                changes=[as_biomarkers(evidence), Change(Likelihood())],
            )
        yield Finding(
            name,
            of_means,
            f"The replicates of {name} have different means: measurement {k + 1} less measurement "
            f"{j + 1} averages {change:.3g}, so the error is not classical.",
            "Put them on the same scale. If they still differ, add drift=True to mis().",
            partial(bias_of_means, variable),
            "That overstates the error, and so the correction.",
            changes=[with_drift(flag)],
        )
        yield Finding(
            name,
            of_variances,
            f"The replicates of {name} have different variances, but one is used for them all.",
            "Keep only measurements that were taken alike.",
            partial(bias_of_variances, variable),
            changes=[as_biomarkers(evidence, "If the later ones are unbiased")],
        )


def _bias_of_choice(evidence: Evidence) -> Array:
    """Return the gap to a fit with biomarkers on the same rows, or else to the likelihood."""
    try:
        gap = harm.gap_after(evidence, as_biomarkers(evidence))
    except CANNOT_COMPUTE:
        return harm.gap(evidence, correction=Likelihood())
    if not (lost := lack_a_first_reading(evidence)).any():
        return gap
    stack = evidence.spec.dataset.stack
    return gap - harm.gap(evidence, stack=replace(stack, counts=weigh(1.0 * ~lost, stack.counts)))


def _choice_by_first(evidence: Evidence, variable: Variable) -> Test | None:
    """Test whether the first reading predicts a row's number of readings, beside all else."""
    rows = np.flatnonzero(~np.isnan(variable.readings[0]))
    sampling = evidence.sampling.take(rows)
    first = sampling.centred(variable.readings[0, rows])
    given = np.vstack([evidence.covariates.values[1:], evidence.outcome_columns])[:, rows]
    return score_test(
        1.0 * variable.measurements[rows], np.array([first, first**2]), sampling, given
    )


def _biases(
    evidence: Evidence, errors: Sequence[Errors], tests: Sequence[Test | None], own_variances: bool
) -> Callable[[Variable], Array]:
    """Return what gives a variable's bias, from one refit that mends all whose test is significant.

    The coefficients of the other such variables are left to their own findings.
    """
    failing = [one for one, test in zip(errors, tests, strict=True) if test and test.is_significant]

    @cache
    def gap() -> Array:
        sizes = {one.variable.name: _row_variances(evidence, one, own_variances) for one in failing}
        return harm.gap(evidence, harm.with_variances(evidence, sizes))

    def bias(variable: Variable) -> Array:
        others = [
            evidence.column_of(one.variable) for one in failing if one.variable is not variable
        ]
        return gap() * (evidence.scaled_by(variable) | ~evidence.involves(others))

    return bias


def _row_variances(evidence: Evidence, errors: Errors, own_variances: bool) -> Array:
    """Return each row's error variance, if each occasion has its own mean and perhaps variance."""
    variable, pairs = errors.variable, Pairwise(errors.readings, errors.sampling.shares)
    rows = Pairwise(errors.readings).mass
    np.fill_diagonal(rows, 0)
    linked = 1.0 * (rows > 0)
    # The normal equations of the means, from the change within each pair that shares a row.
    gram, changes = np.diag(linked.sum(axis=0)) - linked, (linked * pairs.mean_change).sum(axis=0)
    means = np.linalg.lstsq(gram, changes, rcond=1e-10)[0]
    squares = pairs.moment(2, 0) - pairs.moment(1, 1) if own_variances else pairs.squares(-1) / 2
    totals = np.where(rows > 0, np.maximum(squares, 0) / pairs.mass * rows, 0).sum(axis=1)
    sizes = np.where(rows.any(axis=1), totals / rows.sum(axis=1), totals.sum() / rows.sum())
    shares = ~np.isnan(variable.readings) / variable.measurements
    per_row = sizes @ shares**2 + evidence.sampling.centred(means @ shares) ** 2
    if variable.by is not None:  # keep the levels' proportions
        fitted = evidence.row_variances(variable) * variable.measurements
        per_row *= fitted / errors.sampling.mean(errors.variance)
    return per_row


CHECK = Check(
    "the replicates are interchangeable",
    lambda evidence: evidence.correction.corrects and bool(evidence.spec.measurement.replicated),
    _examine,
    "replicates",
)
