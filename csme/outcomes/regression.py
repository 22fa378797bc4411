"""A regression, weighted or not: the root of any score on any view of the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm

from csme.algebra import Array
from csme.algebra.optional import weigh
from csme.causal.weighting import Weighted, WeightModel, weight_by
from csme.estimating import roots
from csme.estimating.roots import IterationLimitError, PathEndedError, Search, System
from csme.estimating.stack import Stack
from csme.exceptions import FitError
from csme.measurement.views import VarianceBoundError, View, view_of, with_error_scaled
from csme.outcomes.outcome_model import Equations, OutcomeModel, Scores

Estimator = Callable[[Stack, View, Search], Stack]
"""Adds its blocks to a stack, the coefficients last."""

# The uncorrected root only starts a path. Separation still shows, since it moves some row's
# predictor by about 1 at every step.
_ROUGH = 0.1
# A refit is left with about the square of this as its error.
_CLOSE = 1e-4
# A guess that misses by more than this share of its move may have led to another branch of roots.
_GOOD_GUESS = 0.2
# A prime, so that the rows that are kept fall in step with no period of the data.
_THINNING = 17
_FEWEST_KEPT, _KEPT_PER_COLUMN = 2_000, 100
# A thinned sample that needs more steps than this is no guide.
_FEW_STEPS = 10


@dataclass(frozen=True)
class Regression:
    """An `Estimator`. It finds the root at zero error, and follows it as the error grows."""

    model: OutcomeModel
    scores: Scores
    weighting: Sequence[WeightModel] = ()
    name: str = "coefficients"

    def __call__(self, stack: Stack, view: View, search: Search) -> Stack:
        final, converged = weight_by(stack, view, self.weighting), True
        search = replace(search, small=_CLOSE / self.model.reach)
        root = self._from_nearby(final, search) if search.nearby else None
        if root is None and search.start is None and search.maxiter is None:
            root = (self._at_once if self.scores.are_linear else self._from_thinned)(final, search)
        if root is None:
            root, converged = self._from_zero_error(stack, view, final, search)
        block = self._solved.block(self.name, root, *final)
        return final.stack.add(block if converged else replace(block, converged=False))

    @property
    def _solved(self) -> Equations:
        return self.scores.corrected or self.scores.uncorrected

    def _from_nearby(self, final: Weighted, search: Search) -> Array | None:
        if self.scores.corrected is None or search.start is None:
            return None
        system = self._solved.system(*final)
        close = replace(self._within(_CLOSE, search), small=10 * search.small)
        if (guess := search.guess) is not None:
            root, move = self._on_branch(system, guess, close), norm(guess - search.start)
            if root is not None and norm(root - guess) < _GOOD_GUESS * move:
                return root
        return self._on_branch(system, search.start, close)

    def _on_branch(self, system: System, start: Array, search: Search) -> Array | None:
        """The root that Newton's method finds from there, unless it may be another branch's."""
        root = roots.contract(system, start, self.model.unit, search)
        if root is None or self.scores.are_linear or roots.is_near(root, start, self.model.unit):
            return root
        return None

    def _at_once(self, final: Weighted, search: Search) -> Array | None:
        """Linear equations need a path only to show how much error the data would allow."""
        if self.scores.corrected is None:
            return None
        start = np.zeros(len(self.model.names))
        return roots.contract(self._solved.system(*final), start, self.model.unit, search)

    def _from_thinned(self, final: Weighted, search: Search) -> Array | None:
        """Among very many rows, the root of a few leaves only the last steps to take on all."""
        model, (uncorrected, corrected, _), unit = self.model, self.scores, self.model.unit
        if model.rows_to_thin < _THINNING * max(_FEWEST_KEPT, _KEPT_PER_COLUMN * len(model.names)):
            return None
        stack, kept = final.stack, np.zeros(final.stack.rows)
        kept[::_THINNING] = 1
        few = replace(stack, counts=weigh(kept, stack.counts))
        view = view_of(final.view(stack.at()))
        rough = replace(self._within(_ROUGH, search), maxiter=_FEW_STEPS)
        try:
            start = model.maximise(uncorrected.system(few, view), rough)
            if corrected is not None:
                start = roots.follow(
                    lambda fraction: corrected.system(few, with_error_scaled(view, fraction)),
                    corrected.extend(start, few, view),
                    unit,
                    replace(rough, is_reported=False),
                )
        except FitError:
            return None
        return self._on_branch(self._solved.system(stack, view), start, search)

    def _from_zero_error(
        self, stack: Stack, view: View, final: Weighted, search: Search
    ) -> tuple[Array, bool]:
        """The root, and whether the search converged."""
        (uncorrected, corrected, _), converged = self.scores, True

        def weighted(fraction: float) -> Weighted:
            if fraction == 1 or corrected is None:
                return final
            return weight_by(stack, with_error_scaled(view, fraction), self.weighting)

        exact, first = weighted(0.0), search if corrected is None else self._within(_ROUGH, search)
        try:
            root = self.model.maximise(uncorrected.system(*exact), first)
        except IterationLimitError as stopped:
            root, converged = stopped.last, False
        if corrected is None:
            return root, converged

        def path(fraction: float) -> System:
            return corrected.system(*weighted(fraction))

        root = corrected.extend(root, *exact)
        try:
            return roots.follow(path, root, self.model.unit, search), converged
        except IterationLimitError as stopped:
            return stopped.last, False
        except PathEndedError as ended:
            cause = "with so much error, the corrected equations have no root"
            raise VarianceBoundError(ended.reached, cause) from None

    def _within(self, change: float, search: Search) -> Search:
        """The search, but ending once a step moves no row's predictor by more than `change`."""
        return replace(search, tolerance=max(search.tolerance, change / self.model.reach))
