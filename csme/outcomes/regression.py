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

# The uncorrected root only starts a path. Separation still shows, since it moves some row's
# predictor by about 1 at every step.
_ROUGH = 0.1
# A refit is left with about the square of this as its error.
_CLOSE = 1e-4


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
            system, close = corrected.system(final.stack, final.view), self._within(_CLOSE, search)
            if (near := roots.contract(system, search.start, self.model.unit, close)) is not None:
                return final.stack.add(corrected.block(self.name, near, final.stack, final.view))

        exact, first = weighted(0.0), search if corrected is None else self._within(_ROUGH, search)
        try:
            root = self.model.maximise(uncorrected.system(exact.stack, exact.view), first)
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
                cause = "with so much error, the corrected equations have no root"
                raise VarianceBoundError(ended.reached, cause) from None

        block = (corrected or uncorrected).block(self.name, root, final.stack, final.view)
        return final.stack.add(replace(block, converged=converged))

    def _within(self, change: float, search: Search) -> Search:
        """The search, but ending once a step moves no row's predictor by more than `change`."""
        return replace(search, tolerance=max(search.tolerance, change / self.model.reach))
