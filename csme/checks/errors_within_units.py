"""Whether the errors of a unit's rows are independent, as the correction under `absorb=` needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.estimating.score_tests import mean_test
from csme.measurement.variables import Variable


def _examine(evidence: Evidence) -> Iterator[Finding]:
    units = evidence.spec.outcome.default_groups
    for errors in evidence.errors:
        if units is None or errors.external:
            continue
        values, positions = errors.contrasts
        _, first = np.unique(positions, return_index=True)  # one contrast a row
        values = errors.sampling.centred(values[first] / np.sqrt(errors.variance))
        own = units[errors.rows]
        others = np.bincount(own)[own] - 1
        rows = np.flatnonzero(others > 0)
        # The mean product with the unit's other rows estimates their correlation.
        products = (values * (np.bincount(own, values)[own] - values))[rows] / others[rows]
        sampling = replace(errors.sampling, groups=own).take(rows)
        correlation = float(sampling.mean(products)) if len(rows) else 0.0
        variable = errors.variable
        yield Finding(
            variable.name,
            mean_test(products, sampling),
            f"The errors of {variable.name} have a correlation of {correlation:.2f} within the "
            "absorbed units, whose effects therefore sweep out that share of them already.",
            f"Give var= the rest of the error variance: {1 - correlation:.2f} times the one found.",
            partial(_bias, evidence, variable, correlation),
            "The correction is too strong.",
        )


def _bias(evidence: Evidence, variable: Variable, correlation: float) -> Array:
    variances = evidence.row_variances(variable) * max(1 - correlation, 0)
    return harm.gap(evidence, harm.with_variances(evidence, {variable.name: variances}))


CHECK = Check(
    "the errors are independent within absorbed units",
    lambda evidence: bool(evidence.spec.arguments.absorbed and evidence.classical_exposures),
    _examine,
    "absorb=, and replicates or true values",
)
