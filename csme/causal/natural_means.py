"""Each row's mean outcome under one treatment, with the mediator as it would be under another.

This is Pearl's (2001) mediation formula: E Y(t, M(s)) is the mean over rows of the integral of
mu(t, m, L) over the distribution of the true mediator given s and L.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.causal.corrected_means import Response
from csme.causal.mediator import MEAN, SPREAD, Changes, Mediator, StandIns, design_at
from csme.estimating.covariances import Rows
from csme.estimating.stack import STEP, Stack
from csme.estimating.values import At, blocks_read
from csme.formula.expansion import Expansion
from csme.formula.frames import Table
from csme.measurement.views import View

WORLDS = ((0, 0), (0, 1), (1, 1))
"""For each mean, the dose that the outcome has and the one that the mediator has: 0 is `at`."""


class _Value(NamedTuple):
    """A `value` that the mediator may take, with its `chance`.

    `of_value` and `of_chance` are their gradients in the mediator's parameters, if they have any.
    """

    value: Array
    chance: Array | float = 1.0
    of_value: Array | None = None
    of_chance: Array | None = None


@dataclass(frozen=True)
class NaturalMeans:
    """The three means of `WORLDS` in each row, for two `doses`, to be `Averaged`.

    The errors that the `view` leaves are taken out by the signed rule of this `order`.
    """

    outcome: Expansion
    response: Response
    mediator: Mediator
    doses: Table
    view: View
    order: int

    @cached_property
    def points(self) -> StandIns:
        """The points for the true values that a row keeps, whatever its treatment."""
        mediator = self.mediator
        columns = self.outcome.matrix.formula.columns | mediator.expansion.matrix.formula.columns
        if not mediator.has_spread:  # otherwise it keeps its residual, which needs both
            columns -= {mediator.column, *self.doses.columns}
        return StandIns(self.outcome, self.view, columns, self.order)

    @property
    def width(self) -> int:
        return 3 * (len(self.outcome.basis) + 2 * len(self.mediator.expansion.basis))

    def _mediator_values(
        self, params: Array, rows: Rows, true: Changes, dose: Changes
    ) -> Iterator[_Value]:
        """Yield the values that a row's mediator may take under a dose, for its `true` values."""
        mediator = self.mediator
        design = design_at(mediator.expansion, rows, {**true, **dose})
        of_mean, of_spread = np.split(params, [len(design)])
        mean = of_mean @ design
        if mediator.levels is not None:
            chance, first = special.expit(mean), np.zeros(len(mean), dtype=int)
            slope = chance * (1 - chance) * design
            yield _Value(mediator.levels[first + 1], chance, of_chance=slope)
            yield _Value(mediator.levels[first], 1 - chance, of_chance=-slope)
        elif not mediator.has_spread:
            yield _Value(mean, of_value=design)
        else:
            own = design_at(mediator.expansion, rows, true)
            ratio = np.exp(of_spread @ (design - own) / 2)
            residual = ratio * (mediator.true_value(rows, true) - of_mean @ own)
            gradient = np.vstack([design - ratio * own, residual * (design - own) / 2])
            yield _Value(mean + residual, of_value=gradient)

    def _span(self, stack: Stack) -> slice:
        """Return the place of the mediator's parameters in the stack."""
        last = SPREAD if self.mediator.has_spread else MEAN
        return slice(stack.find(MEAN).span.start, stack.find(last).span.stop)

    def _evaluate(self, stack: Stack, at: At, with_gradient: bool = False) -> tuple[Array, Array]:
        """Return the means, and perhaps their gradient in both models' parameters."""
        params = stack.coefficients.first(len(self.outcome.basis)).estimate
        of_mediator, rows = stack.estimate[self._span(stack)], at.rows
        count, column = self.outcome.matrix.table.count(rows), self.mediator.column
        doses = [self.doses.take(np.full(count, k)).columns for k in (0, 1)]
        means = np.zeros((len(WORLDS), count))
        size = len(params) + len(of_mediator) if with_gradient else 0
        gradient = np.zeros((len(WORLDS), size, count))
        for weight, true in self.points(at):
            values = [list(self._mediator_values(of_mediator, rows, true, dose)) for dose in doses]
            for world, (dose, of_dose) in enumerate(WORLDS):
                for one in values[of_dose]:
                    changes = {**true, **doses[dose], column: one.value}
                    design = design_at(self.outcome, rows, changes)
                    eta = self.response.index(params @ design, rows)
                    mean = self.response.mean(eta)
                    means[world] += weight * one.chance * mean
                    if not with_gradient:
                        continue
                    slope = weight * one.chance * self.response.slope(eta, mean)
                    gradient[world, : len(params)] += slope * design
                    if one.of_chance is not None:
                        gradient[world, len(params) :] += weight * mean * one.of_chance
                    if one.of_value is not None:
                        rise = params @ self._slope_in_mediator(rows, changes)
                        gradient[world, len(params) :] += slope * rise * one.of_value
        return means, gradient

    def _slope_in_mediator(self, rows: Rows, changes: Changes) -> Array:
        """Return the derivative of the outcome's design in a continuous mediator."""
        column, step = self.mediator.column, STEP * self.mediator.scale
        above, below = (
            design_at(self.outcome, rows, {**changes, column: changes[column] + move})
            for move in (step, -step)
        )
        return np.asarray((above - below) / (2 * step))

    def _linearised(self, stack: Stack, rows: Rows) -> tuple[Array, Array, Array]:
        """Return the means, their gradient in both models, and the positions of its parameters."""
        means, gradient = self._evaluate(stack, stack.at(rows), with_gradient=True)
        coefficients = stack.coefficients.first(len(self.outcome.basis)).span
        return means, gradient, np.r_[coefficients, self._span(stack)]

    def _through_view(self, stack: Stack, rows: Rows) -> Iterator[tuple[Array, slice, Array]]:
        """Yield the means' derivatives in the blocks that describe the errors."""
        at = stack.at(rows)
        read = blocks_read(lambda at: list(self.points(at)), at)
        return stack.derivatives(lambda at: self._evaluate(stack, at)[0], at, read)

    def values(self, stack: Stack, rows: Rows) -> Array:
        return self._evaluate(stack, stack.at(rows))[0]

    def totals(self, stack: Stack, rows: slice, weights: Array) -> tuple[Array, Array]:
        means, own, positions = self._linearised(stack, rows)
        gradient = np.zeros((len(means), stack.size))
        gradient[:, positions] = own @ weights
        for change, columns, slope in self._through_view(stack, rows):
            gradient[:, columns] += change @ (slope * weights).T
        return means @ weights, gradient

    def change(self, stack: Stack, rows: Rows, direction: Array) -> Array:
        _, own, positions = self._linearised(stack, rows)
        found = np.einsum("fpn,pn->fn", own, direction[positions])
        for change, columns, slope in self._through_view(stack, rows):
            found += change * (slope * direction[columns]).sum(axis=0)
        return np.asarray(found)
