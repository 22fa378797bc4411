"""The conditional score: the outcome given a statistic that is sufficient for the truth."""

from __future__ import annotations

from dataclasses import dataclass

from statsmodels.genmod import families

from csme.corrections.exact import OF_EXACT_SCORES, ExactScore
from csme.estimating.stack import Stack
from csme.families import links
from csme.families.conditional import counts_events
from csme.measurement.views import View
from csme.outcomes.outcome_model import OutcomeModel, Scores


@dataclass(frozen=True)
class ConditionalScore(ExactScore):
    name = "conditional"
    label = "conditional score"
    assumes = OF_EXACT_SCORES._replace(outcome_distribution=True, size_is_covariate=True)

    def scores(self, model: OutcomeModel, stack: Stack, measured: View) -> Scores:
        return model.conditional_score(stack, measured)


def is_linear_logit(model: OutcomeModel) -> bool:
    """Whether it is a logit of counted events, with at most linear terms in its continuous errors.

    There the conditional score is more precise than the corrected one.
    """
    logit = links.link_kind(model.family) == "logit" and isinstance(model.family, families.Binomial)
    linear = model.expansion.has_noise and model.expansion.design.degree <= 1
    return logit and linear and counts_events(model.y, model.trials)
