"""The model of a true mediator M given the treatment and the confounders, whose design is x.

A binary one has P(M = 1) = expit(x'g). A continuous one is M = x'g + exp(x'd / 2) e, where e has
whatever shape the data give it. Each equation is one for true values, summed over points that stand
for those.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.algebra.normal import deconvolution_rule, smooth_order
from csme.algebra.optional import total, weigh
from csme.causal.standardisation import shares_of
from csme.estimating.auxiliary import spread
from csme.estimating.covariances import Rows
from csme.estimating.derivatives import Diagonal, Linearised, OuterProducts
from csme.estimating.roots import NoRootError, Search, maximise
from csme.estimating.sampling import Sampling
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At
from csme.exceptions import FitError
from csme.formula.expansion import Expansion
from csme.formula.frames import Column
from csme.measurement.views import View

MEAN, SPREAD = "mediator", "mediator's log variance"

Changes = Mapping[str, Column]
"""Other values for some columns of the model's table, on some rows."""


class _Link(NamedTuple):
    """A canonical link: the `mean` from the predictor, and its `slope` from the mean."""

    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]


_IDENTITY = _Link(np.asarray, np.ones_like)
_LOGIT = _Link(special.expit, lambda mean: mean * (1 - mean))
_LOG = _Link(np.exp, np.asarray)


def design_at(expansion: Expansion, rows: Rows, changes: Changes) -> Array:
    """Return a model's design on some rows with some columns changed, in its working basis."""
    matrix = expansion.matrix
    count = matrix.table.count(rows)
    return np.asarray(expansion.basis.T @ matrix.assemble(matrix.values(rows, changes), count))


@dataclass(frozen=True)
class StandIns:
    """Weighted points that stand for the true values of some `columns` of the rows of a `view`.

    Any error that the view leaves is taken out by the signed rule of this `order`.
    """

    expansion: Expansion
    view: View
    columns: Collection[str]
    order: int

    @cached_property
    def noisy(self) -> list[int]:
        """The positions of those columns among the exposures with a continuous error."""
        return [j for j, name in enumerate(self.expansion.variables) if name in self.columns]

    def __call__(self, at: At) -> Iterator[tuple[Array | float, Changes]]:
        """Yield each point's weight, and its values."""
        true_levels, table = self.expansion.true_levels, self.expansion.matrix.table
        if not self.noisy and true_levels.columns.keys().isdisjoint(self.columns):
            yield 1.0, {}
            return
        names = [self.expansion.variables[j] for j in self.noisy]
        measured = table.select(names).take(at.rows)
        for copy, share in shares_of(self.view(at)):
            labels = true_levels.values(true_levels.among(copy.levels, self.columns), measured.rows)
            order = self.order if copy.cov[self.noisy].any() else 0
            nodes, weights = deconvolution_rule(order, len(names))
            shifts = copy.shifts_at(nodes, self.noisy) if names else iter(nodes)
            for shift, weight in zip(shifts, weights, strict=True):
                moved = {v: measured.columns[v] + u for v, u in zip(names, shift, strict=True)}
                yield weigh(weight, share), labels | moved


@dataclass(frozen=True)
class Mediator:
    """The `column` of the model's table that is the mediator, and the `expansion` of its design.

    A binary one has its two `levels`. The spread of a continuous one is fitted if it `has_spread`,
    which only an outcome whose mean is curved in the mediator needs.
    """

    column: str
    expansion: Expansion
    levels: Column | None
    has_spread: bool

    def true_value(self, rows: Rows, changes: Changes) -> Array:
        """Return the mediator at a point: its value, or 1 at the second of its levels."""
        values = changes.get(self.column, self.expansion.matrix.table.columns[self.column][rows])
        return np.asarray(values if self.levels is None else values == self.levels[1], dtype=float)

    @cached_property
    def scale(self) -> float:
        """The natural size of a change in the mediator."""
        return spread(self.true_value(slice(None), {}))

    def fit(self, stack: Stack, view: View) -> Stack:
        """Return the stack with the block of g, and then any of d, for a view's true values."""
        expansion, position = self.expansion, len(stack)
        columns = {self.column, *expansion.matrix.formula.columns}
        exact = StandIns(expansion, view, columns, int(expansion.has_noise))
        smooth = replace(exact, order=smooth_order(len(exact.noisy)))

        def value(at: At, design: Array, changes: Changes) -> Array:
            return self.true_value(at.rows, changes)

        def square(at: At, design: Array, changes: Changes) -> Array:
            residual = value(at, design, changes) - at.values[position][:, 0] @ design
            return np.asarray((residual / self.scale) ** 2)

        if self.levels is not None:
            points = smooth if expansion.has_noise else exact
            return stack.add(self._regression(stack, MEAN, points, value, _LOGIT, 1.0))
        points = exact if expansion.design.degree <= 1 else smooth
        stack = stack.add(self._regression(stack, MEAN, points, value, _IDENTITY, self.scale))
        if not self.has_spread:
            return stack
        # A corrected variance can be negative among few rows. One row's worth of ridge bounds it.
        ridge = 1 / Sampling.of(stack).observations
        points = smooth if expansion.has_noise else replace(exact, order=1)
        return stack.add(self._regression(stack, SPREAD, points, square, _LOG, 1.0, ridge))

    def _regression(
        self,
        stack: Stack,
        name: str,
        points: StandIns,
        response: Callable[[At, Array, Changes], Array],
        link: _Link,
        unit: float,
        ridge: float = 0.0,
    ) -> Block:
        """Return the block of b, whose equations sum w x (response - mean), less ridge b."""
        expansion, size = self.expansion, len(self.expansion.basis)

        def terms(at: At) -> list[tuple[Array | float, Array, Array]]:
            """Return each point's weight, design and response; for an exact design, their sum."""
            if expansion.mismeasured.any():
                designs = ((w, design_at(expansion, at.rows, c), c) for w, c in points(at))
                return [(w, design, response(at, design, c)) for w, design, c in designs]
            design = expansion.design.take(at.rows).at()
            return [(1.0, design, total(w * response(at, design, c) for w, c in points(at)))]

        def linearised(
            own: Array, of_points: Sequence[tuple[Array | float, Array, Array]]
        ) -> Linearised:
            psi, slopes = -ridge * own, []
            for weight, design, values in of_points:
                mean = link.mean(own[:, 0] @ design)
                psi = psi + design * (weight * (values - mean))
                slopes.append(
                    OuterProducts((design * (weight * link.slope(mean)))[None], design[None])
                )
            return Linearised(psi, [*slopes, Diagonal(np.full((size, 1), ridge))])

        of_all, shares = terms(stack.at()), stack.shares(None)

        def system(params: Array) -> tuple[Array, Array]:
            psi, slopes = linearised(params[:, None], of_all)
            return psi @ shares, total(slope.summed(shares, stack.rows) for slope in slopes)

        try:
            root = maximise(system, np.zeros(size), unit, Search())
        except NoRootError:
            raise FitError(
                f"The model of the {name} does not converge. Some of its terms may predict "
                f"{self.column} perfectly, or the error leaves them too little true variation. Use "
                "fewer terms in mediator=."
            ) from None
        return Block(
            name,
            expansion.matrix.names,
            root,
            lambda at, own: linearised(own, terms(at)).psi,
            np.full(size, unit),
            basis=expansion.basis,
            linearise=lambda at, own: linearised(own, terms(at)),
        )
