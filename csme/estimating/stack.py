"""Blocks of estimating equations, each of which may use the estimates before it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import repeat
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from csme.algebra import Array, row_chunks
from csme.algebra.optional import multiply, part, total, weigh
from csme.estimating.derivatives import Derivative, Linearised, OuterProducts, Partial, Piece
from csme.estimating.error_parameters import ErrorParameter
from csme.estimating.values import At, Watched
from csme.exceptions import FitError

STEP = 1e-4
"""The step of a central difference, relative to the natural size of what is moved."""

# The derivatives of up to this many chunks are kept, since a small fit's summary goes on to HC3.
_MOST_KEPT = 3

Result = TypeVar("Result")

COEFFICIENTS = "coefficients"
"""The name of the block that opens with the coefficients which the results show."""

BlockEquations = Callable[[At, Array], Array]
"""A map from the values of all blocks, and a block's own, to its estimating functions."""


class RowValues(Protocol):
    """A few values for each row, each of which depends on some of a block's parameters."""

    def stacked(self, estimate: Array, rows: slice) -> Array:
        """Return the values, (values, rows)."""

    def reach(self, value: int, rows: slice) -> tuple[slice, Array]:
        """Return the block's parameters on which one value depends, and its slope in them."""


@dataclass(frozen=True)
class Block:
    """Some parameters, and the equations of which they are the root.

    Attributes
    ----------
    name, labels
        What the block and its parameters are called in reports.
    estimate
        The root, in working coordinates.
    equations
        The estimating functions, (parameters, rows); one column if they are the same in all rows.
    scale
        The natural size of each of the block's values.
    design
        (terms, columns, rows). If given, the parameters are regression coefficients, and
        equations see only their linear predictors, (responses * terms, rows). Derivatives are
        then taken in those few predictors, however many columns there are.
    basis
        Reported parameters are `basis` times the working ones.
    linearise
        The same with their derivatives in the second argument, where those are analytic. Whatever
        is read through the first argument is differenced, even if it is this very block.
    study
        The stack of the outside study that estimated the block. It has no equations here.
    converged
        False if the caller's limit on iterations stopped the search for the root.
    width
        How many numbers per row the equations need, where that is more than usual.
    error_parameters
        Those of its parameters whose uncertainty skews that of later blocks.
    slopes_in
        Its derivatives in earlier blocks, by their position, where those are analytic.
    row_values
        What equations see of it, where its parameters have several designs.
    sees_parameters
        Whether its own equations get its parameters, and not the `row_values` that others see.
    headings
        For each parameter, the name under which it is reported, if that is not the block's.
    """

    name: str
    labels: Sequence[str]
    estimate: Array
    equations: BlockEquations
    scale: Array
    design: Array | None = None
    basis: Array | None = None
    linearise: Callable[[At, Array], Linearised] | None = None
    study: Stack | None = None
    converged: bool = True
    width: int = 0
    error_parameters: Sequence[ErrorParameter] = ()
    slopes_in: Mapping[int, Derivative] = field(default_factory=dict)
    row_values: RowValues | None = None
    sees_parameters: bool = False
    headings: Sequence[str] = ()

    def own(self, values: Array) -> Array:
        """Return the second argument of its equations, where later blocks see these `values`."""
        return self.estimate[:, None] if self.sees_parameters else values

    def values(self, rows: slice) -> Array:
        """Return what equations see of the block: its parameters, or their linear predictors."""
        if self.row_values is not None:
            return self.row_values.stacked(self.estimate, rows)
        if self.design is None:
            return self.estimate[:, None]
        design = self.design[:, :, rows]
        if design.shape[:2] == (1, 1):  # a matrix product would be several times slower
            return self.estimate[:, None] * design[0]
        predictors = self.estimate.reshape(-1, design.shape[1]) @ design
        return predictors.swapaxes(0, 1).reshape(-1, design.shape[2])


class Place(NamedTuple):
    """A block's `position` in a stack, the `span` of its parameters there, and their `estimate`."""

    position: int
    span: slice
    estimate: Array

    def first(self, count: int) -> Place:
        """Return the place of just the block's first so many parameters."""
        span = slice(self.span.start, self.span.start + count)
        return Place(self.position, span, self.estimate[:count])


def _displaced(block: Block, change: Array) -> Block:
    """Return the block with its estimate changed, and its equations' root moved along with it."""
    of_change = replace(block, estimate=change)

    def restored(function: Callable[[At, Array], Result]) -> Callable[[At, Array], Result]:
        return lambda at, own: function(at, own - of_change.values(at.rows))

    return replace(
        block,
        estimate=block.estimate + change,
        equations=restored(block.equations),
        linearise=block.linearise and restored(block.linearise),
    )


@dataclass(frozen=True)
class Stack:
    """Blocks on the same rows, in the order in which they were solved.

    Sampling `weights` multiply every equation; `counts` say how often each row occurs. A
    resample has a source of `random` numbers. A block that is added at a position in `displaced`
    has its estimate changed by that much, so that what follows is solved at another value.
    """

    rows: int
    weights: Array | None = None
    counts: Array | None = None
    blocks: tuple[Block, ...] = ()
    random: np.random.RandomState | None = None
    displaced: Mapping[int, Array] | None = None

    def __len__(self) -> int:
        return len(self.blocks)

    def add(self, block: Block) -> Stack:
        """Return the stack with one more block at its end."""
        if self.displaced and len(self) in self.displaced:
            block = _displaced(block, self.displaced[len(self)])
        return replace(self, blocks=(*self.blocks, block))

    def find(self, name: str) -> Place:
        """Return the place of the one block of this name."""
        (position,) = (k for k, block in enumerate(self.blocks) if block.name == name)
        return Place(position, self.spans[position], self.blocks[position].estimate)

    @cached_property
    def coefficients(self) -> Place:
        """The place of the coefficients, which any further parameter of their score follows."""
        return self.find(COEFFICIENTS)

    def add_study(self, study: Stack, designs: Sequence[Array | None]) -> Stack:
        """Take over the blocks of an independent study, with their `designs` on these rows."""

        def nothing(size: int, at: At, own: Array) -> Array:
            return np.zeros((size, 1))

        stack = self
        for block, design in zip(study.blocks, designs, strict=True):
            equations = partial(nothing, len(block.estimate))
            taken = replace(block, equations=equations, design=design, linearise=None, study=study)
            stack = stack.add(taken)
        return stack

    def widened(self, factor: float) -> Stack:
        """Return the stack with longer steps in its differences, as a function with jumps needs."""
        return replace(self, blocks=tuple(replace(b, scale=factor * b.scale) for b in self.blocks))

    def renamed(self, first: int, prefix: str) -> Stack:
        """Return the stack with a prefix to the names of the blocks from position `first` on."""
        later = (replace(block, name=f"{prefix} {block.name}") for block in self.blocks[first:])
        return replace(self, blocks=(*self.blocks[:first], *later))

    @property
    def mass(self) -> Array | None:
        """The weight of each row in a sum, sampling weight times count; None if all are 1."""
        return multiply(self.weights, self.counts)

    @property
    def row_mass(self) -> Array:
        """The `mass` of each row, as an array even if all are 1."""
        return weigh(np.ones(self.rows), self.mass)

    def shares(self, weights: Array | None) -> Array:
        """Return each row's share in a mean that has these further `weights`."""
        mass = weigh(self.row_mass, weights)
        return mass / mass.sum()

    @property
    def estimate(self) -> Array:
        return np.concatenate([block.estimate for block in self.blocks])

    @property
    def labels(self) -> list[tuple[str, str]]:
        """The name of each parameter's block, and its own."""
        return [
            pair
            for block in self.blocks
            for pair in zip(block.headings or repeat(block.name), block.labels, strict=False)
        ]

    def with_estimate(self, estimate: Array) -> Stack:
        parts = zip(self.blocks, self.spans, strict=True)
        return replace(self, blocks=tuple(replace(b, estimate=estimate[at]) for b, at in parts))

    @cached_property
    def spans(self) -> list[slice]:
        """The positions of each block's parameters in the whole vector."""
        spans, start = [], 0
        for block in self.blocks:
            spans.append(slice(start, start := start + len(block.estimate)))
        return spans

    @property
    def size(self) -> int:
        return self.spans[-1].stop

    @cached_property
    def basis(self) -> Array:
        """The matrix that turns all working parameters into the reported ones."""
        basis = np.eye(self.size)
        for block, span in zip(self.blocks, self.spans, strict=True):
            if block.basis is not None:
                basis[span, span] = block.basis
        return basis

    def at(self, rows: Any = None) -> At:
        """Return the blocks' values at the estimate, on some rows or by default on all.

        The rows are a slice or, where no equation is to be evaluated, their positions.
        """
        rows = slice(0, self.rows) if rows is None else rows
        return At(rows, [block.values(rows) for block in self.blocks])

    def mean(self, values: Array, weights: Array | None = None) -> Array:
        """Return the weighted mean over rows."""
        if values.shape[-1] == 1:
            return values[..., 0] * 1.0
        weights = multiply(self.mass, weights)
        return values.mean(axis=-1) if weights is None else values @ weights / weights.sum()

    def derivatives(
        self, function: Callable[[At], Array], at: At, positions: Iterable[int]
    ) -> Iterator[tuple[Array, slice, Array]]:
        """Yield a function's derivative in each value of the blocks at `positions`, by differences.

        With each come the parameters on which that value depends, and its slope in them.
        """
        for position in positions:
            for value in range(len(self.blocks[position].scale)):
                above, below, gap = self._steps(at, position, value)
                change = (function(above) - function(below)) / gap
                yield change, *self._reach(position, value, at.rows)

    def _steps(self, at: At, position: int, value: int) -> tuple[At, At, Array]:
        """Return `at` with one value stepped up, and stepped down, and the gap as rounded."""
        above, below = list(at.values), list(at.values)
        for values, sign in ((above, 1), (below, -1)):
            values[position] = values[position].copy()
            values[position][value] += sign * STEP * self.blocks[position].scale[value]
        gap = above[position][value] - below[position][value]
        return At(at.rows, above), At(at.rows, below), gap

    def _reach(self, position: int, value: int, rows: slice) -> tuple[slice, Array]:
        """Return the parameters on which one value of a block depends, and its slope in them."""
        design, start = self.blocks[position].design, self.spans[position].start
        if (row_values := self.blocks[position].row_values) is not None:
            span, slope = row_values.reach(value, rows)
            return slice(start + span.start, start + span.stop), slope
        if design is None:
            return slice(start + value, start + value + 1), np.ones((1, 1))
        (response, term), columns = divmod(value, len(design)), design.shape[1]
        start += response * columns
        return slice(start, start + columns), design[term, :, rows]

    def psi(self, position: int, at: At) -> Array:
        """Return the estimating functions of one block, without the weights."""
        block = self.blocks[position]
        return block.equations(at, block.own(at.values[position]))

    def equations(self, rows: slice) -> Array:
        """Return the estimating functions of all blocks on some rows, with the weights."""
        at, psi = self.at(rows), np.empty((self.size, rows.stop - rows.start))
        for position, span in enumerate(self.spans):
            psi[span] = self.psi(position, at)
        return weigh(psi, part(self.weights, rows))

    def linearise(self, rows: slice, across: bool = True) -> Piece:
        """Return the equations of some rows with their derivatives, within or `across` blocks."""
        at, partials, readers = self.at(rows), [], defaultdict(list)
        psi = np.empty((self.size, rows.stop - rows.start))
        for position, (block, span) in enumerate(zip(self.blocks, self.spans, strict=True)):
            values = Watched(at.values)
            if block.linearise is not None:
                psi[span], slopes = block.linearise(
                    At(rows, values), block.own(at.values[position])
                )
                partials += [Partial(span, span, slope) for slope in slopes]
            elif block.study is None:
                psi[span] = block.equations(At(rows, values), values[position])
            else:
                psi[span] = 0
            for source in values.read if across else values.read & {position}:
                if (derivative := block.slopes_in.get(source)) is None:
                    readers[source].append(position)
                else:
                    partials.append(Partial(span, self.spans[source], derivative(at)))
        for source, positions in sorted(readers.items()):
            partials += self._differences(at, source, positions)
        if (weights := part(self.weights, rows)) is not None:
            psi *= weights
        return Piece(psi, partials, weights)

    def _differences(self, at: At, source: int, readers: Sequence[int]) -> Iterator[Partial]:
        """Yield the central differences of the `readers`' equations in the block at `source`.

        All are evaluated at one step before the next, since they share views.
        """

        def psi(position: int, step: At) -> Array:
            block = self.blocks[position]
            # An analytic derivative has the part that goes through the block's own argument.
            own = (at if block.linearise else step).values[position]
            return block.equations(step, block.own(own))

        for value in range(len(self.blocks[source].scale)):
            above, below, gap = self._steps(at, source, value)
            highs, lows = ([psi(k, step) for k in readers] for step in (above, below))
            parameters, slope = self._reach(source, value, at.rows)
            for k, high, low in zip(readers, highs, lows, strict=True):
                quotient = OuterProducts(((low - high) * (1 / gap))[None], slope[None])
                yield Partial(self.spans[k], parameters, quotient)

    def pieces(self, across: bool = True) -> Iterator[tuple[slice, Piece]]:
        """Return each chunk of rows in turn, with its equations and their derivatives."""
        if len(self.row_chunks) <= _MOST_KEPT:
            return iter(self._kept_pieces)
        return ((rows, self.linearise(rows, across)) for rows in self.row_chunks)

    @cached_property
    def _kept_pieces(self) -> list[tuple[slice, Piece]]:
        return [(rows, self.linearise(rows)) for rows in self.row_chunks]

    @cached_property
    def row_chunks(self) -> list[slice]:
        return list(row_chunks(self.rows, self._width))

    @property
    def _width(self) -> int:
        """The approximate count of numbers per row that `linearise` needs in the cache."""
        # Differences are written once and read once, so they need not fit the cache.
        # Only later blocks read a block's values, and itself if it has no derivative of its own.
        differences = sum(
            len(block.scale) * (self.size - (span.start if block.linearise is None else span.stop))
            for block, span in zip(self.blocks[:-1], self.spans, strict=False)
        )
        return max(differences // 16, *(block.width for block in self.blocks))

    def jacobian(self) -> Array:
        """Return minus the Jacobian of the summed equations."""
        return total(piece.jacobian(part(self.counts, rows)) for rows, piece in self.pieces())

    def shift_of_root(self, bias: Array) -> Array:
        """Return the root's move, to first order, if each row's equations gain their `bias`."""
        return self.invert(self.jacobian()) @ weigh(bias, self.mass).sum(axis=1)

    def invert(self, jacobian: Array) -> Array:
        """Invert the summed Jacobian block by block, so that the blocks' units do not mix."""
        inverse = np.zeros_like(jacobian)
        for block, span in zip(self.blocks, self.spans, strict=True):
            try:
                own = np.linalg.inv(jacobian[span, span]) if block.study is None else None
            except np.linalg.LinAlgError:
                raise FitError(f"These data do not determine the {block.name}.") from None
            inverse[span, span] = np.eye(len(block.estimate)) if own is None else own
            if span.start:
                before = slice(span.start)
                carried = jacobian[span, before] @ inverse[before, before]
                inverse[span, before] = -inverse[span, span] @ carried
        return inverse
