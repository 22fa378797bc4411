"""A regression, weighted or not: the root of any score on any view of the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from csme.causal.weighting import Weighted, WeightModel, weight_by
from csme.estimating import roots
from csme.estimating.roots import IterationLimitError, PathEndedError, Search, System
from csme.estimating.stack import Stack
from csme.measurement.views import VarianceBoundError, View, with_error_scaled
from csme.outcomes.outcome_model import OutcomeModel, Scores

Estimator = Callable[[Stack, View, Search], Stack]
"""Adds its blocks to a stack, the coefficients last."""


@dataclass(frozen=True)
class Regression:
    """An `Estimator`. It finds the root at zero error, and follows it as the error grows."""

    model: OutcomeModel
    scores: Scores
    weighting: Sequence[WeightModel] = ()
    name: str = "coefficients"

    def __call__(self, stack: Stack, view: View, search: Search) -> Stack:
        (uncorrected, corrected), converged = self.scores, True
        final = weight_by(stack, view, self.weighting)

        def weighted(fraction: float) -> Weighted:
            if fraction == 1 or corrected is None:
                return final
            return weight_by(stack, with_error_scaled(view, fraction), self.weighting)

        if corrected is not None and search.nearby and search.start is not None:
            system = corrected.system(final.stack, final.view)
            if (near := roots.contract(system, search.start, self.model.unit, search)) is not None:
                return final.stack.add(corrected.block(self.name, near, final.stack, final.view))

        exact = weighted(0.0)
        try:
            root = self.model.maximise(uncorrected.system(exact.stack, exact.view), search)
        except IterationLimitError as stopped:
            root, converged = stopped.last, False

        if corrected is not None:

            def path(fraction: float) -> System:
                on_the_way = weighted(fraction)
                return corrected.system(on_the_way.stack, on_the_way.view)

            root = corrected.extend(root, exact.stack, exact.view)
            try:
                root = roots.follow(path, root, self.model.unit, search)
            except IterationLimitError as stopped:
                root, converged = stopped.last, False
            except PathEndedError as ended:
                cause = "the root that is joined to the uncorrected fit ceases to exist"
                raise VarianceBoundError(ended.reached, cause) from None

        block = (corrected or uncorrected).block(self.name, root, final.stack, final.view)
        return final.stack.add(replace(block, converged=converged))
