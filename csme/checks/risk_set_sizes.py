"""Whether a Cox model's risk sets are large enough for the corrected score.

It corrects a risk set's two sums, but not their ratio. Like an adjustment for one more column, each
set takes the share 1 / m of the error variance away, and all of it is corrected for.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.corrections.corrected_score import CorrectedScore
from csme.estimating.score_tests import Test
from csme.measurement.labels import Misclassified
from csme.measurement.variables import Variable
from csme.outcomes.cox import Cox

# Past this mean reciprocal size the approximation of the bias no longer holds.
_TOO_SMALL = 0.1


def _variables(evidence: Evidence) -> list[Variable | Misclassified]:
    """Those whose correction needs large sets."""
    spec, corrected = evidence.spec, isinstance(evidence.correction, CorrectedScore)
    variables = [*evidence.inverted_labels, *(evidence.classical_exposures if corrected else ())]
    terms = spec.outcome.expansion.matrix.formula.columns if spec.arguments.is_survival else ()
    return [variable for variable in variables if evidence.column_of(variable) in terms]


def _examine(evidence: Evidence) -> Iterator[Finding]:
    if not isinstance(model := evidence.spec.outcome, Cox):
        return
    events = np.flatnonzero(model.y)
    sampling = evidence.sampling.take(events)
    share = float(sampling.mean(1 / model.risk_set_sizes[events]))
    for variable in _variables(evidence):
        remedy = "Merge strata."
        if isinstance(variable, Variable):
            remedy = "Use correction='conditional', which is exact in sets of any size."
        yield Finding(
            variable.name,
            # In standard errors, the bias is of the order of the share times the root of the
            # events.
            Test.of_fact(
                share,
                share > _TOO_SMALL
                or (evidence.has_fit and share * np.sqrt(sampling.observations) > 0.2),
            ),
            f"The risk sets have only {1 / share:.3g} rows in the harmonic mean, and the "
            f"correction of {variable.name} is not consistent in small ones.",
            remedy,
            None if share > _TOO_SMALL else partial(_bias, evidence, variable, share),
            "It exaggerates the coefficient, or leaves no root.",
        )


def _bias(evidence: Evidence, variable: Variable | Misclassified, share: float) -> Array:
    if isinstance(variable, Misclassified):
        return harm.of_slopes(evidence, variable, share * evidence.noise_ratio(variable))
    ratio = evidence.error_variance(variable) / evidence.true_variances[evidence.position(variable)]
    return harm.of_slopes(evidence, variable, share * ratio)


CHECK = Check(
    "the risk sets are large",
    lambda evidence: bool(_variables(evidence)),
    _examine,
    "a Cox model with the corrected score, or with rates of misclassification",
)
