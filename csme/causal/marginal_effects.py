"""Each row's derivatives of its mean in the design's columns, as statsmodels defines them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import total
from csme.causal.corrected_means import Response
from csme.causal.standardisation import shares_of
from csme.causal.true_points import true_points
from csme.estimating.covariances import Rows
from csme.estimating.stack import Stack
from csme.estimating.values import At, blocks_read, remembered
from csme.formula.expansion import Expansion
from csme.measurement.views import View


@dataclass(frozen=True)
class Definition:
    """The marginal effects wanted: those of some `columns`, with others `fixed`, by position.

    `method` is statsmodels'. The `dummies` among the columns go from 0 to 1 instead. Without a
    `response`, the functions are the columns themselves.
    """

    columns: Array
    response: Response | None = None
    method: str = "dydx"
    fixed: Mapping[int, float] | None = None
    dummies: Array | None = None

    def of(self, design: Array, params: Array, rows: Rows) -> Array:
        """Return the effects in each row of a design, as (columns, rows)."""
        if (response := self.response) is None:
            return design[self.columns]
        eta, own = response.index(params @ design, rows), params[self.columns, None]
        mean, in_logs = response.mean(eta), self.method.startswith("ey")
        effects = own * response.slope(eta, mean) / (mean if in_logs else 1)
        if self.method.endswith("ex"):
            effects *= design[self.columns]
        if (dummies := self.dummies) is not None:
            at_zero = eta - (own * design[self.columns])[dummies]
            high, low = response.mean(at_zero + own[dummies]), response.mean(at_zero)
            effects[dummies] = np.log(high / low) if in_logs else high - low
        return effects


@dataclass(frozen=True)
class MarginalEffects:
    """The marginal effects of each row at its true exposures, to be `Averaged`.

    They are evaluated at `nodes` about the exposures that `view` gives, with signed `weights`.
    """

    expansion: Expansion
    definition: Definition
    view: View
    nodes: Array
    weights: Array

    @property
    def width(self) -> int:
        return len(self.expansion.basis) * min(len(self.nodes) + 1, 16)

    def _designs(self, at: At) -> list[tuple[Array | float, Array]]:
        """Return the weight and the design, in the reported basis, of each copy at each node."""
        to_reported, found = np.linalg.inv(self.expansion.basis).T, []
        for copy, share in shares_of(self.view(at)):
            for point in true_points(self.expansion, copy, at.rows, self.nodes, self.weights):
                design = to_reported @ point.design
                for column, value in (self.definition.fixed or {}).items():
                    design[column] = value
                found.append((point.weight if share is None else point.weight * share, design))
        return found

    def _evaluate(self, stack: Stack, at: At, designs: list[tuple[Array | float, Array]]) -> Array:
        """Return each row's weighted sum of the effects over the `designs`."""
        basis = self.expansion.basis
        params = basis @ at.values[stack.coefficients.position][: len(basis), 0]
        return total(w * self.definition.of(design, params, at.rows) for w, design in designs)

    def _derivatives(self, stack: Stack, rows: Rows) -> Iterator[tuple[Array, slice, Array]]:
        """Yield the effects' `Stack.derivatives` in the coefficients and in what the view reads."""
        at, designs = stack.at(rows), remembered(self._designs)
        read = {stack.coefficients.position, *blocks_read(self.view, at)}
        return stack.derivatives(lambda at: self._evaluate(stack, at, designs(at)), at, read)

    def values(self, stack: Stack, rows: Rows) -> Array:
        return self._evaluate(stack, at := stack.at(rows), self._designs(at))

    def totals(self, stack: Stack, rows: slice, weights: Array) -> tuple[Array, Array]:
        gradient = np.zeros((len(self.definition.columns), stack.size))
        for change, columns, slope in self._derivatives(stack, rows):
            gradient[:, columns] += change @ (slope * weights).T
        return self.values(stack, rows) @ weights, gradient

    def change(self, stack: Stack, rows: Rows, direction: Array) -> Array:
        return total(
            change * (slope * direction[columns]).sum(axis=0)
            for change, columns, slope in self._derivatives(stack, rows)
        )
