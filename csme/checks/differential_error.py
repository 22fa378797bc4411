"""Whether an exposure's error tells of the outcome, as when cases recall differently."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.changes import RAKING, as_biomarkers
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding, at_level, for_each_contrast
from csme.checks.second_measurements import Errors, References
from csme.checks.truth_fits import confirmed
from csme.corrections.calibration import Calibration
from csme.estimating.sampling import Adjustment
from csme.estimating.score_tests import (
    Test,
    marginal_statistics,
    mean_test,
    score_test,
)
from csme.measurement.variables import known_first

# Less than is asked of other tests, since what this one misses is a bias of many standard errors.
_SUSPECT = 0.005


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield a test of each exposure's error against the outcome, by references or replicates."""
    measurement, outcome = evidence.spec.measurement, evidence.outcome_name
    for subset in evidence.references:
        name = subset.variable.name
        if subset.variable is measurement.outcome or (y := _outcome_on(evidence, subset)) is None:
            continue
        if subset.variable.has_true_values:
            test = _against_the_truth(evidence, subset, y)
        elif subset.repeats is not None:
            test = _against_repeats(subset, subset.repeats, y)
        else:
            continue
        if not subset.external:
            test = confirmed(evidence, test, subset.variable.values)
        direction = "higher" if test and test.statistic > 0 else "lower"
        yield Finding(
            name,
            at_level(test, _SUSPECT),
            f"The error of {name} is differential: at the same true value, rows with a higher "
            f"{outcome} are measured {direction}.",
            "Only references in the data itself allow for that, by raking.",
            partial(harm.gap, evidence, correction=Calibration("raking")),
            f"That makes the association of {name} with {outcome} too "
            f"{'positive' if direction == 'higher' else 'negative'}.",
            relied_on=evidence.assumes.nondifferential_error,
            changes=[RAKING],
        )
    for errors in evidence.errors:
        # The errors of an outcome with replicates may be correlated with the exposures'.
        if errors.variable.is_replicated and not measurement.outcome:
            yield _between_replicates(evidence, errors)


def _outcome_on(evidence: Evidence, subset: References) -> Array | None:
    """Return the true outcome on the subset's rows: NaN where unknown, None if its study lacks it.

    A mismeasured outcome will not do, since its own error may go with the exposure's.
    """
    spec, flagged = evidence.spec, evidence.spec.measurement.outcome
    if flagged is not None and flagged.has_reference:
        return spec.measurement.with_reference(flagged).reference[subset.rows]
    if spec.validation_study is None:
        return evidence.outcome[subset.rows]
    (left, *others), table = spec.dataset.formulas[0].left, spec.validation_study.table
    if others or spec.outcome.offset is not None or not set(left.columns) <= set(table.columns):
        return None
    table = table.take(subset.rows)
    return np.where(left.incomplete(table), np.nan, spec.dataset.factors[left].evaluate(table)[0])


def _against_the_truth(evidence: Evidence, subset: References, y: Array) -> Test | None:
    """Return a test of the outcome in the regression of the measurement on the truth."""
    measurement, truth = evidence.spec.measurement, subset.sampling.centred(subset.reference)
    others = [
        measurement.with_reference(v) for v in measurement.exposures if v is not subset.variable
    ]
    given = [truth, truth**2, truth * truth**2]
    given += [truth * subset.covariates[evidence.interacting(subset.variable)]]
    given += [other.reference[subset.rows] for other in others if other.has_true_values]
    test = _outcome_given(evidence, subset, y, np.vstack(given))
    noisy = [other.values[subset.rows] for other in others if not other.has_true_values]
    if test is None or not noisy:
        return test
    # The error may follow another exposure's true value or its error. Neither is differential.
    adjusted = _outcome_given(evidence, subset, y, np.vstack([*given, *noisy]))
    return adjusted and max(test, adjusted, key=lambda one: one.pvalue)


def _outcome_given(evidence: Evidence, subset: References, y: Array, more: Array) -> Test | None:
    """Return a test that `y` predicts the measurement, beside the covariates and `more` columns."""
    if (gaps := np.isnan(y + more.sum(axis=0))).any():
        rows = np.flatnonzero(~gaps)
        columns = np.vstack([subset.covariates, more])[:, rows]
        return score_test(subset.measured[rows], y[rows], subset.sampling.take(rows), columns)
    given = subset.given_covariates.beside(more)
    can_rake = not (subset.external or evidence.spec.measurement.outcome)
    sharper = _with_whole_study(evidence, subset, y, given) if can_rake else None
    return sharper or score_test(subset.measured, y, subset.sampling, given)


def _with_whole_study(
    evidence: Evidence, subset: References, y: Array, given: Adjustment
) -> Test | None:
    """Return the test of `_outcome_given`, with much of its noise taken out as raking would.

    The whole study shows how far the subset is off in the association of measurement and outcome.
    The result is None if the subset is small, or further off than chance.
    """
    sampling, rows, weights = evidence.sampling, subset.rows, evidence.membership(subset)
    pair = evidence.given_covariates.residuals(np.array([subset.variable.values, evidence.outcome]))
    association = sampling.centred(pair[0] * pair[1])
    imbalance = marginal_statistics(weights, np.vstack([association, pair]), sampling)
    if len(rows) < 10 * given.size or (abs(imbalance) > 2.6).any():
        return None
    error, outcome = given.standardised(np.array([subset.measured, y]))
    if not (products := error * outcome).any():
        return None
    slope = subset.sampling.slopes(products, association[None, rows])[0]
    terms = slope * association * (1 - weights)
    terms[rows] += weights[rows] * products
    test = mean_test(terms, sampling)
    return test and Test.normal(test.statistic * np.sqrt(1 - (given.size + 1) / len(rows)))


def _against_repeats(subset: References, repeats: Array, y: Array) -> Test | None:
    """Return a test of the outcome given the truth, where a biomarker was read twice.

    One reading is the instrument of the other, which takes the truth out of both sides.
    """
    first, second = known_first(repeats)[:2]
    rows = np.flatnonzero(~np.isnan(second + y))
    if len(rows) <= len(subset.covariates) + 2:
        return None
    sampling, values = subset.sampling.take(rows), np.array([subset.measured, y, first, second])
    measured, y, first, second = sampling.residuals(values[:, rows], subset.covariates[:, rows])
    true_variance = sampling.mean(first * second)
    error = measured - first * sampling.mean(measured * second) / true_variance
    return score_test(error, y - second * sampling.mean(y * first) / true_variance, sampling)


def _between_replicates(evidence: Evidence, errors: Errors) -> Finding:
    """Return a test that the outcome does not predict the difference between replicates.

    An error that all the readings share cannot show, but a reading that differs can.
    """
    variable, sampling = errors.variable, evidence.sampling
    later = errors.level - known_first(errors.readings)[0]

    unbiased = as_biomarkers(evidence, "If only the later ones are unbiased")

    def bias() -> Array:
        """Return each slope times the share of cov(measured, y) that the later readings add."""
        y = evidence.given_covariates.residuals(evidence.outcome)
        share = (sampling.shares * y)[errors.rows] @ later / sampling.mean(variable.values * y)
        return harm.of_slopes(evidence, variable, float(share))

    return Finding(
        variable.name,
        score_test(later, evidence.outcome[errors.rows], errors.sampling),
        f"The difference between the replicates of {variable.name} is related to the outcome, so "
        "they do not measure one true value on one scale.",
        "Put them on one scale, and leave out any that the outcome may have changed.",
        bias,
        direction_is_known=False,
        changes=[unbiased._replace(why=". Otherwise leave out any that the outcome has changed")],
    )


CHECK = Check(
    "the error is not differential",
    lambda evidence: (
        (bool(evidence.spec.measurement.variables) and evidence.assumes.nondifferential_error)
        or bool(evidence.classical_exposures)
    ),
    for_each_contrast(_examine),
    "replicates of an exposure, or its true values or a repeated biomarker beside the outcome",
)
