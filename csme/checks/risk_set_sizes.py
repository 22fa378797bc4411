"""Whether a Cox model's risk sets are large enough for the corrected score.

It corrects a risk set's two sums, but not their ratio. Like an adjustment for one more column, each
set takes the share 1 / m of the error variance away, and all of it is corrected for.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from csme.checks import harm
from csme.checks.evidence import Evidence, Mismeasured
from csme.checks.finding import Change, Check, Finding
from csme.corrections.conditional_score import ConditionalScore
from csme.corrections.corrected_score import CorrectedScore
from csme.estimating.score_tests import Test
from csme.measurement.variables import Variable
from csme.outcomes.cox import Cox

# Past this mean reciprocal size the approximation of the bias no longer holds.
_TOO_SMALL = 0.1
# Fewer would be too few clusters.
_MANY_STRATA = 30


def _is_conditional(evidence: Evidence) -> bool:
    return isinstance(evidence.correction, ConditionalScore)


def _variables(evidence: Evidence) -> list[Mismeasured]:
    """Return the variables whose correction needs large risk sets."""
    spec, corrected = evidence.spec, isinstance(evidence.correction, CorrectedScore)
    corrected |= _is_conditional(evidence) and spec.arguments.ties == "efron"
    variables = [*evidence.signed_labels, *(evidence.classical_exposures if corrected else ())]
    terms = spec.outcome.expansion.matrix.formula.columns if spec.outcome.is_time_to_event else ()
    return [variable for variable in variables if evidence.column_of(variable) in terms]


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield whether the mean of 1 / m over the events' risk sets could matter."""
    if not isinstance(model := evidence.spec.outcome, Cox):
        return
    events, sets = np.flatnonzero(model.y), model.sets
    sampling, reciprocals = evidence.sampling.take(events), 1 / model.risk_set_sizes[events]
    sign = f"The risk sets have only {1 / sampling.mean(reciprocals):.3g} rows in the harmonic mean"
    why = ", which is exact in sets of any size"
    if evidence.settings.clusters is None and len(np.unique(sets.strata)) >= _MANY_STRATA:
        why += ". Cluster on the strata too, or the standard errors are too small"
    for variable in _variables(evidence):
        share, remedy = float(sampling.mean(reciprocals)), "Merge strata."
        effect = "It exaggerates the coefficient, or leaves no root."
        if isinstance(variable, Variable) and _is_conditional(evidence):
            # Only Efron's rule for ties spoils it, by about half as much and the other way.
            tied = sets.at_own_event(sets.of_events(model.y[None]), events)[0] > 1
            share, remedy = -float(sampling.mean(tied * reciprocals)) / 2, "Use ties='breslow'."
            effect = "It understates the coefficient."
        # In standard errors, the bias is of the order of the share times the root of the events.
        could_matter = evidence.has_fit and abs(share) * np.sqrt(sampling.observations) > 0.2
        bias = partial(harm.of_overcorrection, evidence, [variable], share)
        yield Finding(
            variable.name,
            Test.of_fact(abs(share), abs(share) > _TOO_SMALL or bool(could_matter)),
            f"{sign}, and this correction of {variable.name} is not consistent in small ones.",
            remedy,
            None if abs(share) > _TOO_SMALL else bias,
            effect,
            changes=[Change(ConditionalScore(), why=why)],
        )


CHECK = Check(
    "the risk sets are large",
    lambda evidence: bool(_variables(evidence)),
    _examine,
    "a Cox model with the corrected score, Efron's ties or rates of misclassification",
)
