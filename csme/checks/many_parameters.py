"""Whether the exact terms are few beside the rows.

Adjusting for them takes the share p / n of the error variance away, but all of it is corrected for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.evidence import Evidence
from csme.checks.finding import MATERIAL, Check, Finding
from csme.estimating.score_tests import Test
from csme.families import links
from csme.measurement.labels import Misclassified


def _examine(evidence: Evidence) -> Iterator[Finding]:
    spec, exposures = evidence.spec, evidence.classical_exposures
    if not _relied_on(evidence):
        return
    mismeasured = [flag.column for flag in spec.dataset.flags]
    columns = max(
        len(m.columns) - int(m.involving(mismeasured).sum()) for m in spec.dataset.matrices
    )
    leverage = columns / (evidence.sampling.observations - spec.outcome.absorbed_parameters())
    remedy = "Use fewer terms, or pool small levels."
    widths = {f: f.width(True) for f in spec.outcome.expansion.matrix.not_using(mismeasured)}
    widest = max(widths, key=widths.__getitem__, default=None)
    if widest is not None and widest.levels is not None and 2 * widths[widest] > columns:
        name = widest.expression.columns[0]
        absorb = f"absorb={name!r}"
        remedy = f"Take {widest.label} out of the formula and give {absorb}."
        if not links.is_linear(spec.outcome.family) or spec.propensity:
            remedy = f"Pool small levels of {widest.label}, or use ols(..., {absorb})."
        if spec.outcome.is_time_to_event:
            remedy = f"Take {widest.label} out of the formula and give {name!r} as strata=."
        elif spec.outcome.prefers_conditional_score and not spec.propensity:
            remedy += f" For odds ratios, use conditional_logit(..., groups={name!r})."

    def bias() -> Array:
        smaller = {v.name: evidence.row_variances(v) * (1 - leverage) for v in exposures}
        return harm.gap(evidence, harm.with_variances(evidence, smaller))

    def finding(names: str, could_matter: bool, bias: Callable[[], Array]) -> Finding:
        return Finding(
            names,
            Test.of_fact(leverage, could_matter),
            f"The {columns:,} exact columns take up {leverage:.0%} of the rows, and with that as "
            "much of the error variance, so the correction takes off too much.",
            remedy,
            bias,
            "That exaggerates the exposure's coefficient.",
        )

    if exposures:
        names = ", ".join(variable.name for variable in exposures)
        yield finding(names, columns > 3 and _could_matter(evidence, leverage), bias)
    for variable in _labelled_terms(evidence):
        # In standard errors, the bias is of the order of the columns over the root of the rows.
        many = columns > 3 and 25 * columns**2 > evidence.sampling.observations
        yield finding(variable.name, many, partial(_bias_of_labels, evidence, variable, leverage))


def _labelled_terms(evidence: Evidence) -> list[Misclassified]:
    terms = evidence.spec.outcome.expansion.matrix.formula.columns
    return [variable for variable in evidence.inverted_labels if variable.column in terms]


def _bias_of_labels(evidence: Evidence, variable: Misclassified, leverage: float) -> Array:
    return harm.of_slopes(evidence, variable, leverage * evidence.noise_ratio(variable))


def _relied_on(evidence: Evidence) -> bool:
    return evidence.assumes.error_stays_whole and bool(
        evidence.classical_exposures or _labelled_terms(evidence)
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
    _relied_on,
    _examine,
    "an exposure with a classical error, or with rates of misclassification",
)
