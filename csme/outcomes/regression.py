"""A regression, weighted or not: the root of any score on any view of the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import weigh
from csme.causal.weighting import Weighted, WeightModel, weight_by
from csme.estimating import roots
from csme.estimating.roots import IterationLimitError, Search, System
from csme.estimating.stack import COEFFICIENTS, Stack
from csme.exceptions import FitError
from csme.measurement.views import View, follow_error, view_of, with_error_scaled
from csme.outcomes.equations import Equations, Scores
from csme.outcomes.outcome_model import OutcomeModel

Estimator = Callable[[Stack, View, Search], Stack]
"""A function that adds its blocks to a stack, the coefficients last."""

# The uncorrected root only starts a path. Separation still shows, since it moves some row's
# predictor by about 1 at every step.
_APPROXIMATE = 0.1
# A refit is left with about the square of this as its error.
_CLOSE = 1e-4
# A prime, so that the rows that are kept fall in step with no period of the data.
_THINNING = 17
_FEWEST_KEPT, _KEPT_PER_COLUMN = 2_000, 100
# A thinned sample that needs more steps than this is no guide.
_FEW_STEPS = 10


@dataclass(frozen=True)
class Regression:
    """An `Estimator` that finds the root at zero error, and follows it as the error grows."""

    model: OutcomeModel
    scores: Scores
    weighting: Sequence[WeightModel] = ()
    name: str = COEFFICIENTS

    def __call__(self, stack: Stack, view: View, search: Search) -> Stack:
        final, converged = weight_by(stack, view, self.weighting), True
        search = replace(search, small=_CLOSE / self.model.reach)
        root = self._from_nearby(final, search) if search.nearby else None
        if root is None and search.start is None and search.maxiter is None:
            root = self._from_thinned(final, search)
        if root is None:
            root, converged = self._from_zero_error(stack, view, final, search)
        block = self._solved.block(self.name, root, *final)
        return final.stack.add(block if converged else replace(block, converged=False))

    @property
    def _solved(self) -> Equations:
        """The equations whose root is the estimate: the corrected ones, if there are any."""
        return self.scores.corrected or self.scores.uncorrected

    def _from_nearby(self, final: Weighted, search: Search) -> Array | None:
        """Return the root next to that of a nearby problem, or None if there is none."""
        if self.scores.corrected is None or search.start is None:
            return None
        close = replace(self._within(_CLOSE, search), small=10 * search.small)
        return self._on_branch(self._solved.system(*final), search.start, close)

    def _from_thinned(self, final: Weighted, search: Search) -> Array | None:
        """Return the root next to that of every 17th row, among very many rows; or else None."""
        model, stack = self.model, final.stack
        if model.rows_to_thin < _THINNING * max(_FEWEST_KEPT, _KEPT_PER_COLUMN * len(model.names)):
            return None
        kept, view = np.arange(stack.rows) % _THINNING == 0, view_of(final.view(stack.at()))
        few = Weighted(replace(stack, counts=weigh(1.0 * kept, stack.counts)), view)
        quick = replace(self._within(_APPROXIMATE, search), maxiter=_FEW_STEPS, is_reported=False)
        try:
            start, converged = replace(self, weighting=())._from_zero_error(*few, few, quick)
        except FitError:
            return None
        system = self._solved.system(stack, view)
        return self._on_branch(system, start, search) if converged else None

    def _on_branch(self, system: System, start: Array, search: Search) -> Array | None:
        """Return the root that Newton's method finds, unless it may be another branch's."""
        root = roots.contract(system, start, self.model.unit, search)
        if root is None or self.scores.are_linear or roots.is_near(root, start, self.model.unit):
            return root
        return None

    def _from_zero_error(
        self, stack: Stack, view: View, final: Weighted, search: Search
    ) -> tuple[Array, bool]:
        """Return the root that is joined to the one at zero error, and whether it converged."""
        (uncorrected, corrected, _), converged = self.scores, True

        def weighted(fraction: float) -> Weighted:
            if fraction == 1 or corrected is None:
                return final
            return weight_by(stack, with_error_scaled(view, fraction), self.weighting)

        exact = weighted(0.0)
        first = search if corrected is None else self._within(_APPROXIMATE, search)
        try:
            root = self.model.maximise(uncorrected.system(*exact), first)
        except IterationLimitError as stopped:
            root, converged = stopped.last, False
        if corrected is None:
            return root, converged

        def path(fraction: float) -> System:
            return corrected.system(*weighted(fraction))

        root = corrected.extend(root, *exact)
        cause = "with so much error, the corrected equations have no root"
        try:
            return follow_error(path, root, self.model.unit, search, cause), converged
        except IterationLimitError as stopped:
            return stopped.last, False

    def _within(self, change: float, search: Search) -> Search:
        """Return the search, ending once a step moves no row's predictor by more than `change`."""
        return replace(search, tolerance=max(search.tolerance, change / self.model.reach))
