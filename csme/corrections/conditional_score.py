"""The conditional score: the outcome given a statistic that is sufficient for the truth."""

from __future__ import annotations

from dataclasses import dataclass

from csme.corrections.correction import Solver
from csme.corrections.exact import OF_EXACT_SCORES, ExactScore
from csme.estimating.stack import Stack
from csme.exceptions import UnsupportedError
from csme.measurement.views import View
from csme.outcomes.equations import Scores
from csme.outcomes.outcome_model import OutcomeModel
from csme.specification.specification import Specification


@dataclass(frozen=True)
class ConditionalScore(ExactScore):
    """The score of y given D = W + y S b, which is free of the true exposures."""

    name = "conditional"
    label = "conditional score"
    assumes = OF_EXACT_SCORES._replace(outcome_distribution=True, size_is_covariate=True)

    def solver(self, spec: Specification) -> Solver:
        if spec.dataset.precision is not None and spec.needs_exact_score:
            raise UnsupportedError(
                "The conditional score relies on the outcome's distribution, which var_weights= "
                "changes."
            )
        return super().solver(spec)

    def scores(self, model: OutcomeModel, stack: Stack, measured: View) -> Scores:
        return model.conditional_score(stack, measured)
