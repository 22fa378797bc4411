"""The conditional score: the outcome given a statistic that is sufficient for the truth."""

from __future__ import annotations

from dataclasses import dataclass

from csme.corrections.exact import OF_EXACT_SCORES, ExactScore
from csme.estimating.stack import Stack
from csme.measurement.views import View
from csme.outcomes.outcome_model import OutcomeModel, Scores


@dataclass(frozen=True)
class ConditionalScore(ExactScore):
    name = "conditional"
    label = "conditional score"
    assumes = OF_EXACT_SCORES._replace(outcome_distribution=True, size_is_covariate=True)

    def scores(self, model: OutcomeModel, stack: Stack, measured: View) -> Scores:
        return model.conditional_score(stack, measured)
