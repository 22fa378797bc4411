"""Whether the exact terms are few beside the rows.

Adjusting for them takes the share p / n of the error variance away, but all of it is corrected for.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.evidence import Evidence
from csme.checks.finding import MATERIAL, Check, Finding
from csme.estimating.score_tests import Test
from csme.families import links


def _examine(evidence: Evidence) -> Iterator[Finding]:
    spec, exposures = evidence.spec, evidence.classical_exposures
    if not exposures:
        return
    columns = max(
        len(m.columns) - int(m.involving(spec.exposures).sum()) for m in spec.dataset.matrices
    )
    leverage = columns / (evidence.sampling.observations - spec.outcome.absorbed_parameters())
    remedy = "Use fewer terms, or pool small levels."
    widths = {f: f.width(True) for f in spec.outcome.expansion.matrix.not_using(spec.exposures)}
    widest = max(widths, key=widths.__getitem__, default=None)
    if widest is not None and widest.levels is not None and 2 * widths[widest] > columns:
        absorb = f"absorb={widest.expression.columns[0]!r}"
        remedy = f"Take {widest.label} out of the formula and give {absorb}."
        if not links.is_linear(spec.outcome.family) or spec.propensity:
            remedy = f"Pool small levels of {widest.label}, or use ols(..., {absorb})."

    def bias() -> Array:
        smaller = {v.name: evidence.row_variances(v) * (1 - leverage) for v in exposures}
        return harm.gap(evidence, harm.with_variances(evidence, smaller))

    yield Finding(
        ", ".join(variable.name for variable in exposures),
        Test.of_fact(leverage, columns > 3 and _could_matter(evidence, leverage)),
        f"The {columns:,} exact columns take up {leverage:.0%} of the rows, and with that as much "
        "of the error variance, so the correction takes off too much.",
        remedy,
        bias,
        "That exaggerates the exposure's coefficient.",
    )


def _could_matter(evidence: Evidence, leverage: float) -> bool:
    """From the bias of a linear model, with room to spare: it saves most fits a refit."""
    if not evidence.has_fit:
        return leverage > 0.1
    spec, params = evidence.spec, evidence.fit.params
    errors = evidence.error_cov.diagonal()[: len(spec.exposures)]
    slopes = evidence.involves(spec.exposures)
    if not slopes.any():
        return False
    statistic = np.max(abs(params[slopes]) / evidence.se[slopes])
    return bool(leverage * statistic * np.max(errors / evidence.true_variances) > MATERIAL / 2)


CHECK = Check(
    "the exact terms are few beside the rows",
    lambda evidence: evidence.assumes.error_stays_whole and bool(evidence.classical_exposures),
    _examine,
    "an exposure with a classical error",
)
