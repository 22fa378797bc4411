"""Whether the errors of a unit's rows are independent, as the correction under `absorb=` needs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.estimating.sampling import Adjustment, Sampling
from csme.estimating.score_tests import Test, mean_test
from csme.formula.levels import indicators_of
from csme.measurement.variables import Variable


def _examine(evidence: Evidence) -> Iterator[Finding]:
    if (units := evidence.spec.outcome.default_groups) is None:
        return
    for errors in evidence.errors:
        if errors.external:
            continue
        values, positions = errors.contrasts
        _, first = np.unique(positions, return_index=True)  # one contrast a row
        values = errors.sampling.centred(values[first] / np.sqrt(errors.variance))
        correlation, test = _correlation(values, units[errors.rows], errors.sampling)
        yield _finding(
            errors.variable.name,
            correlation,
            test,
            f"Give var= the rest of the error variance: {1 - correlation:.2f} times the one found.",
            partial(_bias, evidence, errors.variable, correlation),
        )
    for labels in evidence.spec.measurement.labels_with_subset:
        validated, sampling = labels.validated, evidence.validated_rows(labels)
        assert validated is not None
        truth = indicators_of(validated.truth, len(labels.levels))
        mistakes = Adjustment(sampling, truth[1:]).standardised(1.0 * (validated.labels == 0)[None])
        correlation, test = _correlation(mistakes[0], units[validated.rows], sampling)
        yield _finding(
            labels.name,
            correlation,
            test,
            "Fit the validated rows alone on their true values, or try fewer mistakes with "
            "sensitivity().",
            partial(harm.of_slopes, evidence, labels, correlation * evidence.noise_ratio(labels)),
        )


def _correlation(values: Array, units: Array, sampling: Sampling) -> tuple[float, Test | None]:
    """Of standardised values, from their mean product with the unit's other rows."""
    others = np.bincount(units)[units] - 1
    rows = np.flatnonzero(others > 0)
    products = (values * (np.bincount(units, values)[units] - values))[rows] / others[rows]
    sampling = replace(sampling, groups=units).take(rows)
    return float(sampling.mean(products)) if len(rows) else 0.0, mean_test(products, sampling)


def _finding(
    name: str, correlation: float, test: Test | None, remedy: str, bias: Callable[[], Array]
) -> Finding:
    return Finding(
        name,
        test,
        f"The errors of {name} have a correlation of {correlation:.2f} within the units or sets, "
        "whose effects therefore sweep out that share of them already.",
        remedy,
        bias,
        "The correction is too strong.",
    )


def _bias(evidence: Evidence, variable: Variable, correlation: float) -> Array:
    variances = evidence.row_variances(variable) * max(1 - correlation, 0)
    return harm.gap(evidence, harm.with_variances(evidence, {variable.name: variances}))


CHECK = Check(
    "the errors are independent within absorbed units",
    lambda evidence: bool(
        evidence.spec.outcome.default_groups is not None
        and (evidence.classical_exposures or evidence.inverted_labels)
    ),
    _examine,
    "absorb= or matched sets, and replicates or true values",
)
