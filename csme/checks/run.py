"""The lists of checks, and running them."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from csme.checks import (
    calibration_approximation,
    censoring,
    changing_truth,
    classical_error,
    copied_values,
    differential_error,
    differential_labels,
    dispersion,
    double_robustness,
    equal_variance,
    errors_within_units,
    excluded_covariates,
    external_study,
    gold_rows,
    hidden_curves,
    instrument_validity,
    interchangeable_replicates,
    item_loadings,
    many_parameters,
    missing_codes,
    missing_model,
    normal_errors,
    outcome_dependent_size,
    outlying_row,
    pooled_estimates,
    possible_rates,
    precision_of_size,
    propensity_weights,
    random_subset,
    rater_mistakes,
    reference_coding,
    residual_variance,
    risk_set_sizes,
    size_from_reading,
    solving,
    truth_fits,
    unrelated_error,
    unseen_mistakes,
    waves,
)
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Verdict, verdicts
from csme.fitting.fit import Fit

CHECKS: list[Check] = [
    missing_codes.CHECK,
    reference_coding.CHECK,
    copied_values.CHECK,
    outlying_row.CHECK,
    classical_error.CHECK,
    size_from_reading.CHECK,
    waves.CHECK,
    changing_truth.BY_VISIT,
    interchangeable_replicates.CHECK,
    changing_truth.OVER_TIME,
    item_loadings.CHECK,
    unrelated_error.CHECK,
    random_subset.CHECK,
    differential_error.CHECK,
    differential_labels.CHECK,
    possible_rates.CHECK,
    rater_mistakes.INDEPENDENCE,
    equal_variance.CHECK,
    normal_errors.CHECK,
    truth_fits.READINGS,
    truth_fits.DESIGN,
    truth_fits.SCORE,
    hidden_curves.THRESHOLDS,
    hidden_curves.KNOTS,
    outcome_dependent_size.CHECK,
    errors_within_units.CHECK,
    external_study.CHECK,
    instrument_validity.STRENGTH,
    instrument_validity.AGREEMENT,
    calibration_approximation.CHECK,
    pooled_estimates.CHECK,
    excluded_covariates.CHECK,
    dispersion.CHECK,
    many_parameters.CHECK,
    risk_set_sizes.CHECK,
    residual_variance.CHECK,
    unseen_mistakes.CHECK,
    precision_of_size.CHECK,
    rater_mistakes.PRECISION,
    gold_rows.CHECK,
    propensity_weights.VARIANCE,
    propensity_weights.DENSITY,
    propensity_weights.BALANCE,
    missing_model.CHECK,
    censoring.CHECK,
]
"""The assumptions that data can refute, in the order in which to mend them."""

_OF_TRUTH = [truth_fits.READINGS, truth_fits.SCORE]
_OF_OCCASIONS = [
    interchangeable_replicates.CHECK,
    changing_truth.OVER_TIME,
    unrelated_error.CHECK,
    differential_error.CHECK,
    *_OF_TRUTH,
]
_CONSEQUENCES: dict[Check, list[Check]] = {
    missing_codes.CHECK: CHECKS,
    reference_coding.CHECK: CHECKS,
    copied_values.CHECK: CHECKS,
    outlying_row.CHECK: [normal_errors.CHECK, precision_of_size.CHECK],
    classical_error.CHECK: [
        interchangeable_replicates.CHECK,
        unrelated_error.CHECK,
        equal_variance.CHECK,
        normal_errors.CHECK,
        errors_within_units.CHECK,
        *_OF_TRUTH,
    ],
    size_from_reading.CHECK: [outcome_dependent_size.CHECK, *_OF_TRUTH],
    waves.CHECK: [changing_truth.BY_VISIT, *_OF_OCCASIONS],
    changing_truth.BY_VISIT: _OF_OCCASIONS,
    interchangeable_replicates.CHECK: [changing_truth.OVER_TIME, unrelated_error.CHECK, *_OF_TRUTH],
    changing_truth.OVER_TIME: _OF_TRUTH,
    unrelated_error.CHECK: [differential_error.CHECK],
    equal_variance.CHECK: _OF_TRUTH,
    truth_fits.READINGS: [truth_fits.SCORE],
    truth_fits.DESIGN: [truth_fits.SCORE],
    unseen_mistakes.CHECK: [precision_of_size.CHECK],
    propensity_weights.VARIANCE: [propensity_weights.BALANCE],
    propensity_weights.DENSITY: [propensity_weights.BALANCE],
}
"""The checks that fail because an earlier one does, and then need no warning of their own."""

MISHAPS: list[Callable[[Fit], Iterable[str]]] = [
    lambda fit: fit.spec.dataset.warnings,
    solving.fell_back,
    lambda fit: fit.uncertainty.warnings(),
    solving.too_few_clusters,
    solving.too_many_lags,
    solving.small_subset,
    solving.few_mistakes,
    solving.rare_outcome,
    solving.ratings_as_numbers,
    solving.same_predictive_values,
    solving.unclustered_panel,
    solving.unclustered_intervals,
    solving.reliability_of_intervals,
    lambda fit: fit.solution.warnings,
    solving.few_rows_carry_the_fit,
    solving.few_outcomes_stand_for_the_lost,
    solving.weighted_counts,
    solving.counts_that_are_weights,
    double_robustness.not_doubly_robust,
]
"""What a fit warns of whenever it happens."""


def failures(evidence: Evidence) -> list[Verdict]:
    """Return the verdicts that call for a warning, less those that an earlier one explains."""
    found, explained = [], set[tuple[Check, str]]()
    for check in CHECKS:
        for verdict in verdicts(check, evidence) if check.relied_on(evidence) else ():
            if verdict.status == "warning" and (check, verdict.variable) not in explained:
                found.append(verdict)
                explained |= {(later, verdict.variable) for later in _CONSEQUENCES.get(check, ())}
    return found
