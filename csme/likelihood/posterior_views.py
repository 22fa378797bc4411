"""A fitted likelihood's nodes as views, for the scores and effects that follow it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from csme.algebra import Array
from csme.algebra.variants import Variants
from csme.estimating.stack import Stack
from csme.estimating.values import At, remembered
from csme.likelihood.joint_model import JointModel, Posterior, gathered
from csme.likelihood.unknowns import correlation_key, values_of
from csme.measurement.views import View, WorkingData
from csme.truth import parameters as part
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
            placed, chances = posterior
            return np.concatenate([chances[None], placed.moves * (chances > 0)])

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

    def error_cov(self, stack: Stack, single: bool) -> Array:
        """Return the mean error covariance of a `single` reading, or of a row's mean reading.

        Under a transform it is that of the plain log or power.
        """
        numbers, values = self.model.unknowns.numbers, self.values(stack.at())
        sds, shares = [], []
        for number in numbers:
            own, taken = values_of(number.name, values), number.readings.occasions.taken
            sds.append(abs(own[part.ERROR][0] / number.readings.scale_at(own).per_plain_power))
            shares.append(np.ones((1, 1)) if single else taken / taken.sum(axis=0))
        cov = np.zeros((len(numbers), len(numbers)))
        for j, k in np.ndindex(cov.shape):
            name = correlation_key(numbers[j].name, numbers[k].name)
            overlap = sum(map(np.multiply, shares[j], shares[k]))
            correlation = np.ravel(values.get(name, j == k))[0]
            cov[j, k] = correlation * stack.mean(sds[j] * sds[k] * overlap)
        return cov

    def without_outcome(self) -> PosteriorViews:
        """Return the views of the true values given the readings alone."""
        return replace(self, model=replace(self.model, outcome=None))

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
