"""Whether the size of a row's error depends on its outcome, as when only cases are measured twice.

The conditional score and calibration take a row's error covariance as a covariate, and are biased
if it tells of the outcome. The corrected score is not.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from csme.algebra import Array
from csme.corrections.correction import Solution
from csme.estimating.sampling import Adjustment, Sampling
from csme.estimating.score_tests import Test, score_test, strongest
from csme.measurement.variables import Variable
from csme.specification.specification import Specification


def uneven_sizes(spec: Specification) -> Iterator[tuple[Variable, Array]]:
    """Yield the exposures whose error differs by row, with the (columns, rows) that set it."""
    for variable in spec.measurement.exposures:
        if len(columns := variable.size_columns):
            yield variable, columns


def given_measured(spec: Specification, given_covariates: Adjustment) -> Adjustment:
    """Return the adjustment for the covariates, the measured exposures and their squares."""
    if not (exposures := spec.measurement.exposures):
        return given_covariates
    measured = given_covariates.sampling.centred(np.array([v.values for v in exposures]))
    return given_covariates.beside(measured, measured**2)


def dependence(spec: Specification, sizes: Array, sampling: Sampling) -> Test | None:
    """Test the outcome against the `sizes`, given the covariates and the measured values.

    A size that only follows the truth shows in it too.
    """
    given = given_measured(spec, Adjustment(sampling, spec.covariates.values[1:]))
    return _against_outcome(spec, sizes, sampling, given)


def _against_outcome(
    spec: Specification, sizes: Array, sampling: Sampling, given: Adjustment | None = None
) -> Test | None:
    """Return the strongest test of the `sizes` against a number that stands for the outcome."""
    contrasts = spec.outcome.contrasts.values()
    return strongest([score_test(own, sizes, sampling, given) for own in contrasts])[1]


def quick_test(spec: Specification, sizes: Array, sampling: Sampling) -> Test | None:
    """Return the unadjusted test, if it is quiet and the sizes follow nothing else either.

    Adjusting would then change nothing, and it is most of the work.
    """
    test = _against_outcome(spec, sizes, sampling)
    if test is None or test.pvalue < 0.05:
        return None
    # The design's columns are orthonormal, so the parts that they explain add up.
    design, sizes = spec.outcome.expansion.design.at(), Adjustment(sampling).standardised(sizes)
    explained = np.sum(sampling.mean_products(sizes, design) ** 2, axis=1)
    chance = len(design) / sampling.unclustered.effective_size(sizes[0])
    return test if (explained < chance + 0.01).all() else None


def dependence_given_truth(
    spec: Specification, solution: Solution, sizes: Array, sampling: Sampling
) -> Test | None:
    """Test the `sizes` against the conditional score's residuals, which are free of the truth."""
    model = spec.outcome
    found = None
    if not (spec.weighting or spec.measurement.misclassified):
        found = model.conditional_residuals(solution.stack, solution.view, lambda *both: list(both))
    if found is None:
        return dependence(spec, sizes, sampling)
    residuals, variances = found
    variances = np.maximum(variances, 1e-12)
    given = model.expansion.design.at()
    return score_test(residuals / variances, sizes, sampling.weighted(variances), given)
