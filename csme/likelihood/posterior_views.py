"""A fitted likelihood's nodes as views, for the scores and effects that follow it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from csme.algebra import Array
from csme.algebra.variants import Variants
from csme.estimating.values import At, remembered
from csme.likelihood.joint_model import JointModel, Posterior, gathered
from csme.measurement.views import View, WorkingData
from csme.truth.parameters import Values


@dataclass(frozen=True)
class PosteriorViews:
    """The true values that each row may have under a `model`, which has these `values`.

    `outcomes` are the rows' outcomes at each assignment of true levels.
    """

    model: JointModel
    values: Callable[[At], Values]
    outcomes: Variants[Array]

    @property
    def nodes(self) -> View:
        """The view with one copy of each row, which holds all of its nodes."""

        def of_group(posterior: Posterior) -> Array:
            return np.concatenate([posterior.chances[None], posterior.placed.moves])

        def view(at: At) -> list[WorkingData]:
            nodes = self._gathered(at, of_group)
            return [WorkingData(self.outcomes[()][at.rows], self._no_error, nodes=nodes)]

        return remembered(view)

    @property
    def copies(self) -> View:
        """The view with a weighted copy of each row for each node."""
        unknowns, table = self.model.unknowns, self.model.design.expansion.matrix.table
        assignments = unknowns.assignments

        def of_group(posterior: Posterior) -> Array:
            placed, chances = posterior
            shifts = (
                (placed.true[own.column] - table.columns[own.column][placed.unknowns.rows])
                * (chances > 0)
                for own in unknowns.numbers
            )
            return np.array([chances, *shifts])

        def view(at: At) -> list[WorkingData]:
            nodes, found = self._gathered(at, of_group), []
            for position in range(nodes.shape[1]):
                levels = assignments[position % len(assignments)]
                weight, shift = nodes[0, position], nodes[1:, position] if len(nodes) > 1 else None
                outcome = self.outcomes[levels][at.rows]
                found.append(WorkingData(outcome, self._no_error, shift, weight, levels=levels))
            return found

        return remembered(view)

    @property
    def _no_error(self) -> Array:
        """The covariance of a copy's error, which is zero."""
        count = len(self.model.unknowns.numbers)
        return np.zeros((count, count, 1))

    def _gathered(self, at: At, of_group: Callable[[Posterior], Array]) -> Array:
        """Return some quantities at the nodes of all cases, as (quantities, nodes, rows)."""
        places, arrays = [], []
        with np.errstate(all="ignore"):
            for rows, posterior in self.model.posteriors(at.rows, self.values(at)):
                own = of_group(posterior)
                places.append(rows)
                arrays.append(own.reshape(len(own), -1, len(rows)))
        return gathered(places, arrays)
