"""The conditional score: the outcome given a statistic that is sufficient for the truth."""

from __future__ import annotations

from dataclasses import dataclass

from csme.corrections.exact import ExactScore
from csme.estimating.stack import Stack
from csme.measurement.views import View
from csme.outcomes.outcome_model import OutcomeModel, Scores


@dataclass(frozen=True)
class ConditionalScore(ExactScore):
    name = "conditional"
    label = "conditional score"
    assumes_outcome_distribution = True

    def scores(self, model: OutcomeModel, stack: Stack, measured: View) -> Scores:
        return model.conditional_score(stack, measured)
