"""The corrected score: a function of the measured values whose mean is the ordinary score."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from csme.corrections.correction import Solver, check_few_copies
from csme.corrections.exact import OF_EXACT_SCORES, ExactScore
from csme.estimating.stack import Stack
from csme.families.corrected import Corrected, corrected_residual
from csme.families.nodes import Draws
from csme.families.residuals import Residual, entire_residual
from csme.inputs import Family
from csme.measurement.views import View
from csme.outcomes.equations import Scores
from csme.outcomes.glm import GeneralisedLinear
from csme.outcomes.outcome_model import OutcomeModel
from csme.specification.specification import Specification


@dataclass(frozen=True)
class CorrectedScore(ExactScore):
    """The score Re E[psi(W + iU)], for U ~ N(0, S). With `draws`, that mean is simulated."""

    draws: Draws | None = None

    name = "corrected"
    label = "corrected score"
    assumes = OF_EXACT_SCORES

    def scores(self, model: OutcomeModel, stack: Stack, measured: View) -> Scores:
        return model.corrected_score(stack, measured, self.draws)

    def solver(self, spec: Specification) -> Solver:
        if spec.has_noise and (draws := self.draws):
            # The harm is the share of the variance that is left out.
            counts = spec.dataset.stack.counts
            check_few_copies(lambda copies, _: (copies - 1) / draws.number, counts)
        return super().solver(spec)

    def residual(self, model: GeneralisedLinear) -> Residual:
        if not model.expansion.has_noise:
            return model.residual
        return corrected_residual(model.family, self.draws.number if self.draws else None)

    def remarks(self, spec: Specification) -> Iterator[str]:
        if self.draws and spec.has_noise:
            remark = (
                f"Monte Carlo corrected score: {self.draws.number} draws, seed {self.draws.seed}."
            )
            if entire_residual(spec.outcome.family) is None:
                remark += " This link has no entire score, so the correction may be approximate."
            yield remark
        if spec.needs_exact_score and not spec.outcome.corrects_own_score:
            yield spec.outcome.how_its_score_differs

    def as_argument(self, family: Family) -> object:
        return Corrected(family, *self.draws) if self.draws else self.name
