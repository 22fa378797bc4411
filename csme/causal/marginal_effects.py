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
from csme.estimating.stack import STEP, Stack
from csme.estimating.values import At, blocks_read
from csme.formula.expansion import Expansion
from csme.measurement.views import View


@dataclass(frozen=True)
class Definition:
    """The marginal effects wanted: those of some `columns`, with others `fixed`, by position.

    `method` is statsmodels'. The `dummies` among the columns go from 0 to 1 instead. Without a
    `response`, the functions are the columns themselves. The `basis` is the design's.
    """

    basis: Array
    columns: Array
    response: Response | None = None
    method: str = "dydx"
    fixed: Mapping[int, float] | None = None
    dummies: Array | None = None

    def of(self, design: Array, params: Array, rows: Rows) -> Array:
        """Return the effects in each row of a design, as (effects, rows), at working `params`."""
        if (response := self.response) is None:
            return design[self.columns]
        params = self.basis @ params[: len(self.basis)]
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

    They are evaluated at `nodes` about the exposures that `view` gives, with signed `weights`. The
    model has so many `parameters`.
    """

    expansion: Expansion
    parameters: int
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

    def _evaluate(
        self, params: Array, rows: Rows, designs: list[tuple[Array | float, Array]]
    ) -> Array:
        """Return each row's weighted sum of the effects over the `designs`."""
        return total(w * self.definition.of(design, params, rows) for w, design in designs)

    def _derivatives(self, stack: Stack, rows: Rows) -> Iterator[tuple[Array, slice, Array]]:
        """Yield the effects' `Stack.derivatives` in the parameters and in what the view reads."""
        at, (position, span, params) = stack.at(rows), stack.coefficients.first(self.parameters)
        designs, step = self._designs(at), STEP * stack.blocks[position].scale[0]
        for k, move in enumerate(step * np.eye(len(params)), span.start):
            above, below = (
                self._evaluate(own, rows, designs) for own in (params + move, params - move)
            )
            yield (above - below) / (2 * step), slice(k, k + 1), np.ones((1, 1))
        yield from stack.derivatives(
            lambda moved: self._evaluate(params, rows, self._designs(moved)),
            at,
            blocks_read(self.view, at),
        )

    def values(self, stack: Stack, rows: Rows) -> Array:
        params = stack.coefficients.first(self.parameters).estimate
        return self._evaluate(params, rows, self._designs(stack.at(rows)))

    def totals(self, stack: Stack, rows: slice, weights: Array) -> tuple[Array, Array]:
        values = self.values(stack, rows)
        gradient = np.zeros((len(values), stack.size))
        for change, columns, slope in self._derivatives(stack, rows):
            gradient[:, columns] += change @ (slope * weights).T
        return values @ weights, gradient

    def change(self, stack: Stack, rows: Rows, direction: Array) -> Array:
        return total(
            change * (slope * direction[columns]).sum(axis=0)
            for change, columns, slope in self._derivatives(stack, rows)
        )
