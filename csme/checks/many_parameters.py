"""Whether the exact terms are few beside the rows.

Adjusting for them takes the share p / n of the error variance away, but all of it is corrected for.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from csme.checks import harm
from csme.checks.evidence import Evidence, Mismeasured
from csme.checks.finding import MATERIAL, Check, Finding
from csme.estimating.score_tests import Test
from csme.families import links
from csme.measurement.labels import Misclassified
from csme.specification.specification import Specification


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield whether the share of the rows that the exact columns take up could matter."""
    spec, exposures = evidence.spec, evidence.classical_exposures
    if not _relied_on(evidence):
        return
    mismeasured = [flag.column for flag in spec.dataset.flags]
    columns = max(
        len(m.columns) - int(m.involving(mismeasured).sum()) for m in spec.dataset.matrices
    )
    leverage = columns / (evidence.sampling.observations - spec.outcome.absorbed_parameters())
    of_what = "rows"
    if (units := spec.dataset.units) is not None and columns > 3:
        between = np.sum(units.are_constant(evidence.covariates.values)) / units.count
        leverage, of_what = max((leverage, of_what), (between, f"values of {units.name}"))

    def finding(variables: Sequence[Mismeasured], could_matter: bool) -> Finding:
        return Finding(
            ", ".join(variable.name for variable in variables),
            Test.of_fact(leverage, could_matter),
            f"The {columns:,} exact columns take up {leverage:.0%} of the {of_what}, and with that "
            "as much of the error variance, so the correction takes off too much.",
            _remedy(spec, columns),
            partial(harm.of_overcorrection, evidence, variables, leverage),
            "That exaggerates the exposure's coefficient.",
        )

    if exposures:
        yield finding(exposures, columns > 3 and _could_matter(evidence, leverage))
    for labels in _labelled_terms(evidence):
        # In standard errors, the bias is of the order of the columns over the root of the rows.
        yield finding([labels], columns > 3 and 25 * columns**2 > evidence.sampling.observations)


def _remedy(spec: Specification, columns: int) -> str:
    """Return how to do without a factor's dummies, if they are most of the exact `columns`."""
    exact = spec.outcome.expansion.matrix.not_using([flag.column for flag in spec.dataset.flags])
    widest = max(exact, key=lambda factor: factor.width(True), default=None)
    if widest is None or widest.levels is None or 2 * widest.width(True) <= columns:
        return "Use fewer terms, or pool small levels."
    name = widest.expression.columns[0]
    if spec.outcome.is_time_to_event:
        return f"Take {widest.label} out of the formula and give {name!r} as strata=."
    if links.is_linear(spec.outcome.family) and not spec.propensity:
        return f"Take {widest.label} out of the formula and give absorb={name!r}."
    if spec.outcome.has_levels:
        return f"Pool small levels of {widest.label}."
    remedy = f"Pool small levels of {widest.label}, or use ols(..., absorb={name!r})."
    if spec.outcome.prefers_conditional_score and not spec.propensity:
        remedy += f" For odds ratios, use conditional_logit(..., groups={name!r})."
    return remedy


def _labelled_terms(evidence: Evidence) -> list[Misclassified]:
    """Return the misclassified terms of the model that are corrected by their rates."""
    terms = evidence.spec.outcome.expansion.matrix.formula.columns
    return [variable for variable in evidence.signed_labels if variable.column in terms]


def _relied_on(evidence: Evidence) -> bool:
    """Whether the correction takes off all of an error, however much the adjustment has taken."""
    return evidence.assumes.error_stays_whole and bool(
        evidence.classical_exposures or _labelled_terms(evidence)
    )


def _could_matter(evidence: Evidence, leverage: float) -> bool:
    """Whether a linear model's bias would be half material. If not, a refit is saved.

    In standard errors that bias is leverage * |z| * error variance / true variance.
    """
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
