"""Whether one row, perhaps a mistyped one, sets what is known of an error."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import weigh
from csme.checks import harm
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.checks.second_measurements import ObservedRows
from csme.estimating.score_tests import largest_share
from csme.estimating.stack import Stack
from csme.exceptions import show

_REMEDY = "Check all of that row's values. Mend any that is mistyped, or leave the row out."


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield, for each variable, a test of the row that disagrees most with its second reading."""
    for errors in evidence.errors:
        # A pilot study's rows have lost their labels, and were looked at when it was read.
        if errors.variable.pilot_readings is None and evidence.is_classical(errors.variable):
            squares = errors.squares / np.where(errors.variance > 0, errors.variance, 1)
            yield _finding(evidence, errors, squares, errors.freedom)
    for subset in evidence.references:
        if not evidence.is_classical(subset.variable):
            squares = subset.sampling.centred(subset.measured - subset.reference) ** 2
            yield _finding(evidence, subset, squares, np.ones(len(squares)))


def _finding(evidence: Evidence, subset: ObservedRows, squares: Array, freedom: Array) -> Finding:
    """Return the finding on the row with the largest share of these squared errors."""
    name, counts = subset.variable.name, subset.sampling.counts
    worst, test = largest_share(squares, freedom, counts)
    if test is None or not test.is_significant:
        return Finding(name, test, "", _REMEDY)
    index, where = evidence.spec.dataset.index, ""
    if subset.external and evidence.spec.validation_study:
        index, where = evidence.spec.validation_study.index, " of validation_data"
    return Finding(
        name,
        test,
        f"The row labelled {show([index[subset.rows[worst]]])}{where} alone makes "
        f"{test.statistic:.0%} of the error variance of {name}.",
        _REMEDY,
        partial(_without, evidence, subset, int(subset.rows[worst])),
        "If it is a mistake, the error is overstated and the correction too strong.",
    )


def _without(evidence: Evidence, subset: ObservedRows, row: int) -> Array:
    """Return the fit's coefficients less those without one row of the subset's study.

    The row gets a count of 0. An outside study is told from any others by its number of rows.
    """

    def dropping(stack: Stack) -> Stack:
        return replace(stack, counts=weigh(1.0 * (np.arange(stack.rows) != row), stack.counts))

    if not subset.external:
        return harm.gap(evidence, stack=dropping(evidence.spec.dataset.stack))
    size = len(evidence.spec.measurement.with_reference(subset.variable).values)
    return harm.gap(
        evidence, study=lambda rows: dropping(Stack(rows)) if rows == size else Stack(rows)
    )


CHECK = Check(
    "no single row sets the error's size",
    lambda evidence: evidence.correction.corrects and bool(evidence.errors or evidence.references),
    _examine,
    "replicates, true values or a biomarker",
)
