"""Functions of each row whose means are causal effects: mean outcomes under doses, and slopes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from csme.algebra import Array, rowwise
from csme.algebra.design_matrices import TaylorDesign
from csme.algebra.variants import Assignment
from csme.causal.corrected_means import CorrectedMean, MeanRule, Response, corrected_mean
from csme.causal.counterfactual import Counterfactual, Dense, Separable
from csme.estimating.covariances import Rows
from csme.estimating.stack import STEP, At, Stack, blocks_read, total, weigh
from csme.exceptions import FitError
from csme.formula.expansion import Expansion
from csme.measurement.views import View, WorkingData


def _coefficients(stack: Stack, count: int) -> tuple[Array, slice]:
    """The outcome model's coefficients, which open the last block, and their place."""
    start = stack.spans[-1].start
    return stack.blocks[-1].estimate[:count], slice(start, start + count)


@dataclass(frozen=True)
class MeansUnderDoses:
    """mu(a, L) of each row, for each dose a."""

    counterfactual: Counterfactual
    response: Response

    @property
    def width(self) -> int:
        return self.counterfactual.width

    def _index(self, stack: Stack, rows: Rows) -> tuple[Separable | Dense, Array, slice]:
        params, span = _coefficients(stack, len(self.counterfactual.basis))
        design = self.counterfactual.on(rows)
        return design, self.response.index(design.index(params), rows), span

    def values(self, stack: Stack, rows: Rows) -> Array:
        return self.response.mean(self._index(stack, rows)[1])

    def totals(self, stack: Stack, rows: slice, weights: Array) -> tuple[Array, Array]:
        design, eta, span = self._index(stack, rows)
        mean = self.response.mean(eta)
        gradient = np.zeros((len(mean), stack.size))
        gradient[:, span] = design.sum_over_rows(self.response.slope(eta, mean), weights)
        return mean @ weights, gradient

    def change(self, stack: Stack, rows: Rows, direction: Array) -> Array:
        design, eta, span = self._index(stack, rows)
        return self.response.slope(eta, self.response.mean(eta)) * design.index(direction[span])


def shares_of(copies: Sequence[WorkingData]) -> list[tuple[WorkingData, Array | None]]:
    """The weights of several copies sum to 1. That of a single one belongs to the fit alone."""
    return [(seen, seen.weight if len(copies) > 1 else None) for seen in copies]


def _through_view(
    stack: Stack, view: View, function: Callable[[At], Array], at: At
) -> Iterator[tuple[Array, slice, Array | float]]:
    """As `Stack.derivatives`, in every block that the view reads."""
    for position in blocks_read(view, at):
        yield from stack.derivatives(function, at, position)


@dataclass(frozen=True)
class MeansOverTrueValues:
    """The correction of mu(a, L), where some of L is mismeasured."""

    counterfactual: Counterfactual
    response: Response
    view: View
    rule: MeanRule

    @property
    def width(self) -> int:
        return self.counterfactual.width * len(self.rule.nodes)

    def _evaluate(self, stack: Stack, at: At) -> CorrectedMean:
        params, means, parts = _coefficients(stack, len(self.counterfactual.basis))[0], [], []
        for seen, share in shares_of(self.view(at)):
            found = corrected_mean(
                self.counterfactual, self.response, self.rule, params, at.rows, seen
            )
            means.append(weigh(found.mean, share))
            parts += [(design, weigh(slopes, share)) for design, slopes in found.parts]
        return CorrectedMean(total(means), parts)

    def _through_view(self, stack: Stack, at: At) -> Iterator[tuple[Array, slice, Array | float]]:
        return _through_view(stack, self.view, lambda at: self._evaluate(stack, at).mean, at)

    def values(self, stack: Stack, rows: Rows) -> Array:
        return self._evaluate(stack, stack.at(rows)).mean

    def totals(self, stack: Stack, rows: slice, weights: Array) -> tuple[Array, Array]:
        at, span = stack.at(rows), _coefficients(stack, len(self.counterfactual.basis))[1]
        mean, parts = self._evaluate(stack, at)
        gradient = np.zeros((len(mean), stack.size))
        gradient[:, span] = total(design.sum_over_rows(slopes, weights) for design, slopes in parts)
        for change, columns, slope in self._through_view(stack, at):
            gradient[:, columns] += change @ np.atleast_2d(slope * weights).T
        return mean @ weights, gradient

    def change(self, stack: Stack, rows: Rows, direction: Array) -> Array:
        at, span = stack.at(rows), _coefficients(stack, len(self.counterfactual.basis))[1]
        parts = self._evaluate(stack, at).parts
        found = total(slopes * design.index(direction[span]) for design, slopes in parts)
        for change, columns, slope in self._through_view(stack, at):
            found += change * (slope * direction[columns]).sum(axis=0)
        return found


@dataclass(frozen=True)
class Derivative:
    """In one `column` of the model's table, whose natural size is `scale`."""

    column: str
    scale: float

    def sides(self, values: Array) -> tuple[Any, Any, Array | float]:
        """The two values to compare, and the divisor."""
        # A log or a root bends on the scale of the value itself.
        size = np.where(values > 0, np.clip(values, 1e-4 * self.scale, self.scale), self.scale)
        high, low = values + STEP * size, values - STEP * size
        return high, low, high - low


@dataclass(frozen=True)
class Difference:
    """Between two of the `levels` of a discrete column: that at `position`, and the first."""

    column: str
    levels: Any
    position: int

    def sides(self, values: Array) -> tuple[Any, Any, Array | float]:
        first = np.zeros(len(values), dtype=int)
        return self.levels[first + self.position], self.levels[first], 1.0


@dataclass(frozen=True)
class Slopes:
    """Each row's derivative or difference at its own true exposures.

    Those are unknown, so the function is evaluated at `nodes` about the exposures that `view`
    gives, with signed `weights` that take the error out again.
    """

    expansion: Expansion
    comparisons: Sequence[Derivative | Difference]
    response: Response
    view: View
    nodes: Array
    weights: Array

    @property
    def variables(self) -> Sequence[str]:
        return self.expansion.variables

    @property
    def width(self) -> int:
        return 2 * len(self.expansion.basis)

    def _points(self, at: At) -> Iterator[tuple[int, Array | float, Array]]:
        """The function that a point adds to, its coefficient, and its design."""
        for seen, share in shares_of(self.view(at)):
            root = rowwise.square_root(seen.cov) if self.variables else seen.cov
            origin = 0 if seen.shift is None else seen.shift
            for node, weight in zip(self.nodes, self.weights, strict=True):
                shift = origin + rowwise.apply(root, node[:, None])
                for function, comparison in enumerate(self.comparisons):
                    high, low, gap = self._sides(at.rows, seen.levels, shift, comparison)
                    yield function, weigh(weight / gap, share), high
                    yield function, weigh(-weight / gap, share), low

    def _sides(
        self, rows: slice, levels: Assignment, shift: Array, comparison: Derivative | Difference
    ) -> tuple[Array, Array, Array | float]:
        """The two designs to compare, and the divisor."""
        matrix, design = self.expansion.matrix, self.expansion.designs[levels]
        column, true_levels = comparison.column, self.expansion.true_levels
        if isinstance(design, TaylorDesign) and column in self.variables:
            # A step in the shift is not rounded away, however far the variable lies from zero.
            assert isinstance(comparison, Derivative)
            step = STEP * comparison.scale * (np.array(self.variables) == column)[:, None]
            design = design.take(rows)
            return design.at(shift + step), design.at(shift - step), 2 * step.sum()
        table = matrix.table.select({*self.variables, column}).take(rows)
        moved = {v: table.columns[v] + u for v, u in zip(self.variables, shift, strict=True)}
        moved |= true_levels.values(true_levels.among(levels, matrix.formula.columns), table.rows)
        *sides, gap = comparison.sides({**table.columns, **moved}[column])
        high, low = (
            self.expansion.basis.T
            @ matrix.assemble(matrix.values(rows, {**moved, column: side}), table.rows)
            for side in sides
        )
        return high, low, gap

    def _evaluate(self, params: Array, at: At, gradient: Array | None = None) -> Array:
        """The functions. Their derivatives in the coefficients are added to any `gradient`."""
        values: list[Any] = [0.0] * len(self.comparisons)
        for function, coefficient, design in self._points(at):
            eta = self.response.index(params @ design, at.rows)
            mean = self.response.mean(eta)
            values[function] += coefficient * mean
            if gradient is not None:
                gradient[function] += coefficient * self.response.slope(eta, mean) * design
        if not np.isfinite(values).all():
            raise FitError("The model is undefined next to an observed dose. Use contrast().")
        return np.array(values)

    def _linearise(self, stack: Stack, rows: Rows) -> tuple[Array, Array]:
        at, (params, span) = stack.at(rows), _coefficients(stack, len(self.expansion.basis))
        gradient = np.zeros((len(self.comparisons), stack.size, len(self.view(at)[0].outcome)))
        values = self._evaluate(params, at, gradient[:, span])
        moved = _through_view(stack, self.view, partial(self._evaluate, params), at)
        for change, columns, slope in moved:
            gradient[:, columns] += change[:, None] * slope
        return values, gradient

    def values(self, stack: Stack, rows: Rows) -> Array:
        params, _ = _coefficients(stack, len(self.expansion.basis))
        return self._evaluate(params, stack.at(rows))

    def totals(self, stack: Stack, rows: slice, weights: Array) -> tuple[Array, Array]:
        values, gradient = self._linearise(stack, rows)
        return values @ weights, gradient @ weights

    def change(self, stack: Stack, rows: Rows, direction: Array) -> Array:
        return (self._linearise(stack, rows)[1] * direction).sum(axis=1)
