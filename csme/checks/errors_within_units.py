"""Whether the errors of a unit's rows are independent, as the correction under `absorb=` needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.evidence import Evidence, Mismeasured
from csme.checks.finding import Check, Finding
from csme.checks.second_measurements import Errors
from csme.estimating.sampling import Adjustment, Sampling
from csme.estimating.score_tests import Test, mean_test
from csme.formula.frames import is_zero
from csme.formula.levels import indicators_of
from csme.measurement.variables import Variable

_CHANCE_TIES = 20
# Less than is asked of other tests, since few rows have a repeat where batches are a danger.
_SUSPECT = 0.01
_OF_LABELS = (
    "Fit the validated rows alone on their true values, or try fewer mistakes with sensitivity()."
)


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield the signs that a unit's rows share an error: equal readings, or a correlation."""
    if (units := evidence.spec.outcome.default_groups) is None:
        return
    for variable in evidence.classical_exposures if evidence.spec.outcome.absorbs_effects else ():
        if not evidence.flag_of(variable).per:
            yield _repeated_readings(evidence, variable, units)
    for errors in evidence.errors:
        if errors.external or evidence.flag_of(errors.variable).per:
            continue
        correlation, test = _shared_with_other_rows(evidence, errors, units)
        remedy = _rest_of_variance(errors, correlation, test) if test else ""
        yield _finding(evidence, errors.variable, correlation, test, remedy)
    for labels in evidence.spec.measurement.labels_with_subset:
        if evidence.flag_of(labels).per:
            continue
        validated, sampling = labels.validated, evidence.validated_rows(labels)
        assert validated is not None
        truth = indicators_of(validated.truth, len(labels.levels))
        mistakes = Adjustment(sampling, truth[1:]).standardised(1.0 * (validated.labels == 0)[None])
        correlation, test = _correlation(mistakes[0], units[validated.rows], sampling)
        yield _finding(evidence, labels, correlation, test, _OF_LABELS)


def _rest_of_variance(errors: Errors, correlation: float, test: Test) -> str:
    """Return the advice to correct only the variance that is not shared, with its uncertainty."""
    # A uniform distribution has the correlation's standard error at this half width.
    half_width = np.sqrt(3) * abs(np.divide(correlation, test.statistic))
    shares = max(1 - correlation - half_width, 0), 2 * half_width
    least, width = np.multiply(shares, errors.sampling.mean(errors.variance))
    return (
        "Fit the first measurement alone, with the rest of its error variance, as far as that is "
        f"known: mis({errors.variable.name}, var=scipy.stats.uniform({least:.3g}, {width:.3g}))."
    )


def _repeated_readings(evidence: Evidence, variable: Variable, units: Array) -> Finding:
    """Return the finding of whether a unit's rows have the very same reading, and so error.

    If rounding had made them equal, about twice as many pairs would lie one step apart.
    """
    distinct, steps = np.unique(variable.values, return_inverse=True)
    cells, rows = np.unique(units * (len(distinct) + 1) + steps, return_counts=True)
    unit, step = np.divmod(cells, len(distinct) + 1)
    sizes = np.bincount(units)
    tied = rows * (rows - 1) * ~is_zero(distinct[step])  # zeros may be true ones
    apart = np.append(rows[:-1] * rows[1:] * (np.diff(cells) == 1), 0)
    share = float((tied - apart) @ (1 / sizes[unit]) / np.maximum(sizes - 1, 0).sum())
    is_fine = np.median(np.diff(distinct)) ** 2 < evidence.error_variance(variable) / 4
    return Finding(
        variable.name,
        Test.of_fact(share, is_fine and tied.sum() > 4 * apart.sum() + _CHANCE_TIES),
        f"Rows of the same unit often have the very same measurement of {variable.name}, and so "
        "the same error, of which the absorbed effects sweep out more than the correction allows.",
        "Add per= to its mis(), with the column that labels the rows of one measurement.",
        partial(harm.of_overcorrection, evidence, [variable], share),
        "The correction is too strong.",
    )


def _shared_with_other_rows(
    evidence: Evidence, errors: Errors, units: Array
) -> tuple[float, Test | None]:
    """Return the errors' correlation within units, and a test of it.

    It comes from a row's contrast times what its unit's other rows show. That is their own contrast
    or, if they have none, their measurement, each with the weight of its signal over its noise. Two
    contrasts meet twice, so they count half each time.
    """
    variable, sampling = errors.variable, errors.sampling
    values, positions = errors.contrasts
    _, first = np.unique(positions, return_index=True)  # one contrast a row
    contrasts = sampling.centred(values[first] / np.sqrt(errors.variance))
    sd, loading = np.sqrt(sampling.mean(errors.variance)), -np.sqrt(0.5)
    if errors.truth is not None:
        loading = 1.0
    measured = evidence.given_covariates.residuals(variable.values) / sd
    sizes = np.bincount(units)
    within = np.sum((measured - (np.bincount(units, measured) / sizes)[units]) ** 2)
    noise = within / np.maximum(sizes - 1, 0).sum()
    shown, signal = loading * measured / noise, np.full(len(units), loading**2 / noise)
    shown[errors.rows], signal[errors.rows] = contrasts / 2, 1 / 2
    has_others = np.flatnonzero(sizes[units[errors.rows]] > 1)
    rows = errors.rows[has_others]
    if not len(rows):
        return 0.0, None
    shown, signal = (
        (np.bincount(units, own)[units] - own)[rows] / (sizes[units[rows]] - 1)
        for own in (shown, signal)
    )
    sampling = replace(sampling, groups=units[errors.rows]).take(has_others)
    # The row's own level is free of its contrast, and takes out what the unit's truths share.
    products = contrasts[has_others] * sampling.residuals(shown, errors.level[None, has_others])
    test = mean_test(products, sampling)
    if test is not None:
        test = test._replace(past_limit=test.statistic > 0 and test.pvalue < _SUSPECT)
    return float(sampling.mean(products) / sampling.mean(signal)), test


def _correlation(values: Array, units: Array, sampling: Sampling) -> tuple[float, Test | None]:
    """Return the correlation of standardised values within units, and a test of it."""
    others = np.bincount(units)[units] - 1
    rows = np.flatnonzero(others > 0)
    products = (values * (np.bincount(units, values)[units] - values))[rows] / others[rows]
    sampling = replace(sampling, groups=units).take(rows)
    return float(sampling.mean(products)) if len(rows) else 0.0, mean_test(products, sampling)


def _finding(
    evidence: Evidence, variable: Mismeasured, correlation: float, test: Test | None, remedy: str
) -> Finding:
    """Return the finding that a variable's errors have this correlation within units."""
    return Finding(
        variable.name,
        test,
        f"The errors of {variable.name} have a correlation of {correlation:.2f} within the units "
        "or sets, whose effects therefore sweep out that share of them already.",
        remedy,
        partial(harm.of_overcorrection, evidence, [variable], correlation),
        "The correction is too strong.",
    )


CHECK = Check(
    "the errors are independent within absorbed units",
    lambda evidence: bool(
        evidence.spec.outcome.default_groups is not None
        and (evidence.classical_exposures or evidence.inverted_labels)
    ),
    _examine,
    "absorb=, or matched sets with replicates or true values",
)
