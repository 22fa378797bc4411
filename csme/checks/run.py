"""The list of checks, in the order of their warnings."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from csme.checks import classical_error, double_robustness, propensity_weights, solving
from csme.fitting.fit import Fit

CHECKS: list[Callable[[Fit], Iterable[str]]] = [
    lambda fit: fit.spec.dataset.warnings,
    lambda fit: classical_error.signs_against(fit.spec, fit.correction),
    solving.fell_back,
    lambda fit: fit.uncertainty.warnings(),
    solving.too_few_clusters,
    lambda fit: fit.solution.warnings,
    propensity_weights.few_rows_carry_the_fit,
    propensity_weights.weighted_counts,
    double_robustness.not_doubly_robust,
]


def warnings_of(fit: Fit) -> list[str]:
    return [warning for check in CHECKS for warning in check(fit)]
