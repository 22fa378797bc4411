"""Each row's derivative or difference in a treatment. Their means over rows are average slopes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from csme.algebra import Array, rowwise
from csme.algebra.design_matrices import TaylorDesign
from csme.algebra.optional import total, weigh
from csme.algebra.polynomials import Monomial, lower, power
from csme.algebra.variants import Assignment
from csme.causal.corrected_means import Response
from csme.causal.standardisation import shares_of
from csme.estimating.covariances import Rows
from csme.estimating.stack import STEP, Stack
from csme.estimating.values import At, blocks_read
from csme.exceptions import FitError
from csme.formula.expansion import Expansion
from csme.measurement.views import View

_Collect = Callable[[int, Array], None]
"""A receiver of one comparison's position and gradient, so that no array need hold them all."""


@dataclass(frozen=True)
class Derivative:
    """The derivative in one `column` of the model's table, whose natural size is `scale`."""

    column: str
    scale: float

    def sides(self, values: Array) -> tuple[Any, Any, Array | float]:
        """Return the two values to compare, and the divisor."""
        # A log or a root bends on the scale of the value itself.
        size = np.where(values > 0, np.clip(values, 1e-4 * self.scale, self.scale), self.scale)
        high, low = values + STEP * size, values - STEP * size
        return high, low, high - low


@dataclass(frozen=True)
class Difference:
    """The difference between a discrete column's level at `position` and its first level."""

    column: str
    levels: Any
    position: int

    def sides(self, values: Array) -> tuple[Any, Any, Array | float]:
        first = np.zeros(len(values), dtype=int)
        return self.levels[first + self.position], self.levels[first], 1.0


@dataclass(frozen=True)
class Slopes:
    """The derivative or difference of each row's mean at its true exposures, to be `Averaged`.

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
        """Yield each term of the differences: its comparison's position, coefficient and design."""
        for copy, share in shares_of(self.view(at)):
            shifts = copy.shifts_at(self.nodes, range(len(self.variables)))
            for shift, weight in zip(shifts, self.weights, strict=True):
                for function, comparison in enumerate(self.comparisons):
                    high, low, gap = self._sides(at.rows, copy.levels, shift, comparison)
                    yield function, weigh(weight / gap, share), high
                    yield function, weigh(-weight / gap, share), low

    def _sides(
        self, rows: slice, levels: Assignment, shift: Array, comparison: Derivative | Difference
    ) -> tuple[Array, Array, Array | float]:
        """Return the two designs to compare, and the divisor."""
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

    def _evaluate(self, params: Array, at: At, collect: _Collect | None = None) -> Array:
        """Return each row's slopes. Any `collect` is given their gradients in the coefficients."""
        values: list[Any] = [0.0] * len(self.comparisons)
        for function, coefficient, design in self._points(at):
            eta = self.response.index(params @ design, at.rows)
            mean = self.response.mean(eta)
            values[function] += coefficient * mean
            if collect is not None:
                collect(function, coefficient * self.response.slope(eta, mean) * design)
        return _checked(np.array(values))

    def values(self, stack: Stack, rows: Rows) -> Array:
        params = stack.coefficients.first(len(self.expansion.basis)).estimate
        return self._evaluate(params, stack.at(rows))

    def totals(self, stack: Stack, rows: slice, weights: Array) -> tuple[Array, Array]:
        at, (_, span, params) = stack.at(rows), stack.coefficients.first(len(self.expansion.basis))
        gradient = np.zeros((len(self.comparisons), stack.size))

        def collect(function: int, derivatives: Array) -> None:
            gradient[function, span] += derivatives @ weights

        values = self._evaluate(params, at, collect)
        moved = stack.derivatives(partial(self._evaluate, params), at, blocks_read(self.view, at))
        for change, columns, slope in moved:
            gradient[:, columns] += change @ (slope * weights).T
        return values @ weights, gradient

    def change(self, stack: Stack, rows: Rows, direction: Array) -> Array:
        at, (_, span, params) = stack.at(rows), stack.coefficients.first(len(self.expansion.basis))
        found = np.zeros((len(self.comparisons), direction.shape[1]))

        def collect(function: int, derivatives: Array) -> None:
            found[function] += rowwise.dot(derivatives, direction[span])

        self._evaluate(params, at, collect)
        moved = stack.derivatives(partial(self._evaluate, params), at, blocks_read(self.view, at))
        for change, columns, slope in moved:
            found += change * (slope * direction[columns]).sum(axis=0)
        return found


@dataclass(frozen=True)
class PolynomialSlopes(Slopes):
    """The `Slopes` in mismeasured variables of which the design is a polynomial.

    With the predictor a sum of eta_k u^k, they need only the few eta_k, and no design at any node.
    """

    @staticmethod
    def apply_to(expansion: Expansion, comparisons: Sequence[Derivative | Difference]) -> bool:
        """Whether all comparisons are in mismeasured variables of a polynomial design."""
        in_exposures = all(one.column in expansion.variables for one in comparisons)
        return in_exposures and isinstance(expansion.design, TaylorDesign)

    def _evaluate(self, params: Array, at: At, collect: _Collect | None = None) -> Array:
        """Return each row's slopes at these coefficients, averaged over its true values."""
        values = []
        for copy, share in shares_of(self.view(at)):
            design = self.expansion.designs[copy.levels].take(at.rows).shifted(copy.shift)
            assert isinstance(design, TaylorDesign)
            eta = design.terms.predictors(params)
            errors = np.einsum("ijn,kj->kin", rowwise.square_root(copy.cov), self.nodes)
            constant = np.ones((len(errors), errors.shape[2]))
            powers = np.stack([constant * power(errors, k) for k in design.monomials], axis=1)
            index = self.response.index(rowwise.apply(powers, eta), at.rows)
            slopes = weigh(self.weights[:, None] * self._mean_slope(index), share)
            moments = rowwise.apply(rowwise.transpose(powers), slopes)
            derivatives = self._derivatives(design.monomials)
            values.append(
                np.array([sum(n * eta[k] * moments[m] for n, k, m in d) for d in derivatives])
            )
            if collect is not None:
                step = STEP * np.clip(abs(index), 1e-2, 1)
                rise = self._mean_slope(index + step) - self._mean_slope(index - step)
                bends = weigh(self.weights[:, None] * rise / (2 * step), share)
                for function, derivative in enumerate(derivatives):
                    trends = sum(n * eta[k] * powers[:, m] for n, k, m in derivative)
                    by_term = rowwise.apply(rowwise.transpose(powers), bends * trends)
                    for n, k, m in derivative:
                        by_term[k] += n * moments[m]
                    collect(function, design.terms.combine(by_term))
        return _checked(total(values))

    def _mean_slope(self, eta: Array) -> Array:
        """Return d mean / d eta at these predictors."""
        return self.response.slope(eta, self.response.mean(eta))

    def _derivatives(self, monomials: Sequence[Monomial]) -> list[list[tuple[int, int, int]]]:
        """Return by comparison each (n, k, m) where monomial k has the derivative n u^m."""
        return [
            [
                (own[j], k, monomials.index(lower(own, j)))
                for k, own in enumerate(monomials)
                if own[j]
            ]
            for j in (self.variables.index(one.column) for one in self.comparisons)
        ]


def _checked(values: Array) -> Array:
    """Return the slopes, or refuse them if any is not finite."""
    if not np.isfinite(values).all():
        raise FitError("The model is undefined next to an observed dose. Use contrast().")
    return values
