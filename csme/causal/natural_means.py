"""Each row's mean outcome under one treatment, with the mediator as it would be under another.

This is Pearl's (2001) mediation formula: E Y(t, M(s)) is the mean over rows of the integral of
mu(t, m, L) over the distribution of the true mediator given s and L.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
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
from csme.formula.frames import Column, Table
from csme.measurement.views import View

WORLDS = ((0, 0), (0, 1), (1, 1))
"""For each mean, the dose that the outcome has and the one that the mediator has: 0 is `at`."""


class _Value(NamedTuple):
    """A `value` that the mediator may take, with its `chance`.

    `of_value` and `of_chance` give their gradients in the mediator's parameters, if they have any,
    times a weight for each row.
    """

    value: Array
    chance: Array | float = 1.0
    of_value: Callable[[Array], Array] | None = None
    of_chance: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class _UnderDose:
    """The mediator's model at `params`, with the `design` under a dose and the rows' `own`."""

    params: Array
    design: Array
    own: Array | None

    @cached_property
    def mean(self) -> Array:
        return np.asarray(self.params[: len(self.design)] @ self.design)

    @cached_property
    def _rescaling(self) -> tuple[Array, Array, Array]:
        """The rows' own means, the change in their design, and the ratio of their sds."""
        assert self.own is not None
        (of_mean, of_spread), change = np.split(self.params, 2), self.design - self.own
        return of_mean @ self.own, change, np.exp(of_spread @ change / 2)

    def of_levels(self, levels: Column) -> list[_Value]:
        """Return the two levels of a binary mediator, the second first."""
        chance, first = special.expit(self.mean), np.zeros(len(self.mean), dtype=int)
        slope = chance * (1 - chance) * self.design
        return [
            _Value(levels[first + 1], chance, of_chance=lambda weights: slope * weights),
            _Value(levels[first], 1 - chance, of_chance=lambda weights: slope * -weights),
        ]

    def with_residual(self, true: Array) -> _Value:
        """Return the value that keeps each row's standardised residual, from its `true` one."""
        own_mean, change, ratio = self._rescaling
        residual = ratio * (true - own_mean)

        def gradient(weights: Array) -> Array:
            of_mean = (self.design - ratio * self.own) * weights
            return np.vstack([of_mean, change * (residual * weights / 2)])

        return _Value(self.mean + residual, of_value=gradient)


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

    def _under_doses(
        self, params: Array, rows: Rows, true: Changes, doses: Sequence[Changes]
    ) -> list[_UnderDose]:
        """Return the mediator's model under each dose, at some `true` values of its terms."""
        expansion = self.mediator.expansion
        own = design_at(expansion, rows, true) if self.mediator.has_spread else None
        designs = (design_at(expansion, rows, {**true, **dose}) for dose in doses)
        return [_UnderDose(params, design, own) for design in designs]

    def _mediator_values(self, model: _UnderDose, rows: Rows, true: Changes) -> list[_Value]:
        """Return the values that a row's mediator may take under a dose, for its `true` values."""
        mediator = self.mediator
        if mediator.levels is not None:
            return model.of_levels(mediator.levels)
        if mediator.has_spread:
            return [model.with_residual(mediator.true_value(rows, true))]
        return [_Value(model.mean, of_value=lambda weights: model.design * weights)]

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
        models: list[_UnderDose] = []
        for weight, true in self.points(at):
            if not models or self.mediator.expansion.mismeasured.any():
                models = self._under_doses(of_mediator, rows, true, doses)
            values = [self._mediator_values(model, rows, true) for model in models]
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
                        gradient[world, len(params) :] += one.of_chance(weight * mean)
                    if one.of_value is not None:
                        rise = params @ self._slope_in_mediator(rows, changes)
                        gradient[world, len(params) :] += one.of_value(slope * rise)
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
