"""A regression, weighted by a propensity or not: the root of any score on any view of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from csme.algebra import Array, row_blocks
from csme.causal.densities import PropensityFactor
from csme.causal.weighting import weight_by_propensity
from csme.estimating import roots
from csme.estimating.roots import IterationLimitError, PathEndedError, Search, System
from csme.estimating.stack import At, Stack
from csme.families.score import Sample, Score
from csme.fitting.outcome import OutcomeModel
from csme.measurement.views import VarianceBoundError, View, with_error_scaled


@dataclass(frozen=True)
class Regression:
    """`plain` is the score at zero error. Without a `corrected` one, the view must be exact."""

    model: OutcomeModel
    plain: Score
    corrected: Score | None = None
    propensity: Sequence[PropensityFactor] = ()
    name: str = "coefficients"

    def __call__(self, stack: Stack, view: View, search: Search) -> Stack:
        score, converged = self.corrected or self.plain, True
        final, weighted, samples = self._prepare(stack, view, score)

        def samples_at(fraction: float) -> list[Sample]:
            if fraction == 1 or self.corrected is None:
                return samples
            return self._prepare(stack, with_error_scaled(view, fraction), score)[2]

        exact = samples_at(0.0)
        try:
            root = self.model.maximise(_system(self.plain, exact), search)
        except IterationLimitError as stopped:
            root, converged = stopped.last, False
        root = score.extend(root, exact)
        try:
            if self.corrected is not None:
                unit = self.model.unit
                root = roots.follow(lambda f: _system(score, samples_at(f)), root, unit, search)
        except IterationLimitError as stopped:
            root, converged = stopped.last, False
        except PathEndedError as ended:
            cause = "the root that is joined to the uncorrected fit ceases to exist"
            raise VarianceBoundError(ended.reached, cause) from None

        position = len(final)

        def local(at: At) -> tuple[Sample, Array]:
            return self.model.sample(at.rows, weighted(at)), at.values[position][:, 0]

        block = self.model.block(
            self.name, root, lambda at: score.equations(*local(at)), score.extra_parameters
        )
        return final.add(
            replace(
                block,
                linearise=lambda at: score.linearise(*local(at)),
                converged=converged,
                width=self.model.width(score),
            )
        )

    def _prepare(self, stack: Stack, view: View, score: Score) -> tuple[Stack, View, list[Sample]]:
        stack, weighted, _ = weight_by_propensity(stack, view, self.propensity)
        mass, blocks = stack.mass, row_blocks(stack.rows, self.model.width(score))
        return stack, weighted, [self.model.sample(r, weighted(stack.at(r)), mass) for r in blocks]


def _system(score: Score, samples: list[Sample]) -> System:
    def totals(params: Array) -> tuple[Array, Array]:
        equations, jacobian = score.totals(samples[0], params)
        for sample in samples[1:]:
            more_equations, more_jacobian = score.totals(sample, params)
            equations, jacobian = equations + more_equations, jacobian + more_jacobian
        return equations, jacobian

    return totals
