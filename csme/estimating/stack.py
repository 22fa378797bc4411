"""Blocks of estimating equations, each of which may use the estimates before it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from csme.algebra import Array, row_blocks
from csme.estimating.priors import Prior
from csme.exceptions import FitError

Result = TypeVar("Result")

STEP = 1e-4
"""The step of a central difference, relative to the natural size of what is moved."""


class At(NamedTuple):
    """Where equations are evaluated: some rows, and the values of each block on them."""

    rows: slice
    values: Sequence[Array]


class Linearised(NamedTuple):
    """Estimating functions psi (parameters, rows) and their derivatives.

    A row's -d psi / d theta is the sum over k of the outer products left[k] right[k]'. There are
    few such terms, so no array of rows by parameters by parameters is ever needed.
    """

    psi: Array
    left: Array
    right: Array

    @classmethod
    def summed(cls, parts: Sequence[Linearised]) -> Linearised:
        """Of the sum of several functions of the same rows."""
        if len(parts) == 1:
            return parts[0]
        psi, left, right = zip(*parts, strict=True)
        return cls(total(psi), np.concatenate(left), np.concatenate(right))

    def jacobian(self, weights: Array | None = None) -> Array:
        """The sum over rows of -d psi / d theta."""
        left = self.left if weights is None else self.left * weights
        return (left @ self.right.swapaxes(1, 2)).sum(axis=0)


class Size(NamedTuple):
    """One of a block's reported parameters, on which later estimates depend far from linearly.

    It is the variance of a `variable`; or a slope, or if it `is_rate` a probability, that has a
    `pole` where it divides by zero. It was estimated on so many degrees of `freedom`, or comes from
    a `prior`. The strength of instruments is a `combination` of the working parameters instead.
    """

    parameter: int
    variable: str
    freedom: float = np.inf
    pole: float | None = None
    prior: Prior | None = None
    is_rate: bool = False
    combination: Array | None = None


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
        The estimating functions, (parameters, rows).
    scale
        The natural size of each of the block's values.
    design
        (terms, columns, rows). If given, the parameters are regression coefficients, and
        equations see only their linear predictors, (responses * terms, rows). Derivatives are
        then taken in those few predictors, however many columns there are.
    basis
        Reported parameters are `basis` times the working ones.
    linearise
        The block's derivatives in its own parameters, where they are analytic.
    study
        The stack of the outside study that estimated the block. It has no equations here.
    converged
        False if the caller's limit on iterations stopped the search for the root.
    width
        How many numbers per row the equations need, where that is more than usual.
    sizes
        Its parameters whose uncertainty skews that of later blocks.
    """

    name: str
    labels: Sequence[str]
    estimate: Array
    equations: Callable[[At], Array]
    scale: Array
    design: Array | None = None
    basis: Array | None = None
    linearise: Callable[[At], Linearised] | None = None
    study: Stack | None = None
    converged: bool = True
    width: int = 0
    sizes: Sequence[Size] = ()

    def values(self, rows: slice) -> Array:
        if self.design is None:
            return self.estimate[:, None]
        design = self.design[:, :, rows]
        predictors = self.estimate.reshape(-1, design.shape[1]) @ design
        return predictors.swapaxes(0, 1).reshape(-1, design.shape[2])

    def reach(self, value: int, rows: slice) -> tuple[slice, Array | float]:
        """The parameters that one value depends on, and its derivative in them."""
        if self.design is None:
            return slice(value, value + 1), 1.0
        terms, columns, _ = self.design.shape
        response, term = divmod(value, terms)
        return slice(response * columns, (response + 1) * columns), self.design[term, :, rows]


def _displaced(block: Block, position: int, change: Array) -> Block:
    """Later blocks see its estimate changed, while its own equations keep their root there."""
    of_change = replace(block, estimate=change)

    def equations(at: At) -> Array:
        restored = at.values[position] - of_change.values(at.rows)
        return block.equations(At(at.rows, _Overlaid(at.values, position, restored)))

    return replace(block, estimate=block.estimate + change, equations=equations)


class _Overlaid(list[Array]):
    """Values with one replaced, which still pass on to a `_Watched` that they are read."""

    def __init__(self, values: Sequence[Array], position: int, replacement: Array) -> None:
        super().__init__(values)
        self[position], self._values = replacement, values

    def __getitem__(self, position: Any) -> Any:
        self._values.__getitem__(position)
        return super().__getitem__(position)


class _Watched(list[Array]):
    """Notes which blocks' values an equation reads, so that no other derivative is taken."""

    def __init__(self, values: Sequence[Array]) -> None:
        super().__init__(values)
        self.read: set[int] = set()

    def __getitem__(self, position: Any) -> Any:
        self.read.add(position)
        return super().__getitem__(position)


def blocks_read(function: Callable[[At], object], at: At) -> set[int]:
    values = _Watched(at.values)
    function(At(at.rows, values))
    return values.read


def remembered(function: Callable[[At], Result]) -> Callable[[At], Result]:
    """Skip the work while the values that `function` reads are the very same arrays.

    Several equations share one view of the data, and a derivative moves one block at a time.
    """
    last: Any = None

    def recall(at: At) -> Result:
        nonlocal last
        memory = last
        if memory and memory[0] is at.rows and all(at.values[k] is v for k, v in memory[1]):
            result: Result = memory[2]
            return result
        values = _Watched(at.values)
        result = function(At(at.rows, values))
        last = at.rows, [(k, at.values[k]) for k in values.read], result
        return result

    return recall


@dataclass(frozen=True)
class Stack:
    """Blocks on the same rows, in the order in which they were solved.

    Sampling `weights` multiply every equation; `counts` say how often each row occurs. A
    resample has a source of `random` numbers. A block that is added at a position in `displaced`
    has its estimate changed by that much, so that what follows is solved at another size.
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
        if self.displaced and len(self) in self.displaced:
            block = _displaced(block, len(self), self.displaced[len(self)])
        blocks = (*self.blocks, block)
        return Stack(self.rows, self.weights, self.counts, blocks, self.random, self.displaced)

    def add_study(self, study: Stack, designs: Sequence[Array | None]) -> Stack:
        """Take over the blocks of an independent study, with their `designs` on these rows."""

        def nothing(size: int, at: At) -> Array:
            return np.zeros((size, at.rows.stop - at.rows.start))

        taken = [
            replace(
                block, equations=partial(nothing, len(block.estimate)), design=design, study=study
            )
            for block, design in zip(study.blocks, designs, strict=True)
        ]
        return reduce(Stack.add, taken, self)

    def widened(self, factor: float) -> Stack:
        """With longer steps in the differences, which a later function with jumps needs."""
        return replace(self, blocks=tuple(replace(b, scale=factor * b.scale) for b in self.blocks))

    def renamed(self, first: int, prefix: str) -> Stack:
        """With a prefix to the names of the blocks from position `first` on."""
        later = (replace(block, name=f"{prefix} {block.name}") for block in self.blocks[first:])
        return replace(self, blocks=(*self.blocks[:first], *later))

    @property
    def mass(self) -> Array | None:
        """Each row's weight in a sum; None if all are 1."""
        return multiply(self.weights, self.counts)

    @property
    def row_mass(self) -> Array:
        """The same as an array in any case."""
        return weigh(np.ones(self.rows), self.mass)

    def shares(self, weights: Array | None) -> Array:
        """Each row's in a mean with these further `weights`."""
        mass = weigh(self.row_mass, weights)
        return mass / mass.sum()

    @property
    def estimate(self) -> Array:
        return np.concatenate([block.estimate for block in self.blocks])

    @property
    def labels(self) -> list[tuple[str, str]]:
        """Each parameter's block and name."""
        return [(block.name, label) for block in self.blocks for label in block.labels]

    def with_estimate(self, estimate: Array) -> Stack:
        parts = zip(self.blocks, self.spans, strict=True)
        return replace(self, blocks=tuple(replace(b, estimate=estimate[at]) for b, at in parts))

    @cached_property
    def spans(self) -> list[slice]:
        """Where each block's parameters stand in the whole vector."""
        spans, start = [], 0
        for block in self.blocks:
            spans.append(slice(start, start := start + len(block.estimate)))
        return spans

    @property
    def size(self) -> int:
        return self.spans[-1].stop

    @cached_property
    def basis(self) -> Array:
        basis = np.eye(self.size)
        for block, span in zip(self.blocks, self.spans, strict=True):
            if block.basis is not None:
                basis[span, span] = block.basis
        return basis

    def at(self, rows: Any = None) -> At:
        """All rows, a slice of them or, where no equation is evaluated, their positions."""
        rows = slice(0, self.rows) if rows is None else rows
        return At(rows, [block.values(rows) for block in self.blocks])

    def mean(self, values: Array, weights: Array | None = None) -> Array:
        """The weighted mean over rows."""
        weights = multiply(self.mass, weights)
        if weights is None or values.shape[-1] == 1:
            return values.mean(axis=-1)
        return values @ weights / weights.sum()

    def derivatives(
        self, function: Callable[[At], Array], at: At, position: int
    ) -> Iterator[tuple[Array, slice, Array | float]]:
        """For each value of one block: d function / d value, its parameters, d value / d those."""
        block, start = self.blocks[position], self.spans[position].start
        for value, scale in enumerate(block.scale):
            sides = []
            for step in (STEP * scale, -STEP * scale):
                values = list(at.values)
                values[position] = moved = values[position].copy()
                moved[value] += step
                sides.append((function(At(at.rows, values)), moved[value]))
            (above, high), (below, low) = sides
            span, slope = block.reach(value, at.rows)
            yield (
                (above - below) / (high - low),
                slice(start + span.start, start + span.stop),
                slope,
            )

    def linearise(self, rows: slice) -> Linearised:
        """The whole stack on some rows, with the sampling weights but not the counts."""
        at = self.at(rows)
        only = self.blocks[0].linearise if len(self) == 1 else None
        psi, left, right = only(at) if only else self._linearise_blocks(at)
        if self.weights is not None:
            psi, left = psi * self.weights[rows], left * self.weights[rows]
        return Linearised(psi, left, right)

    def _linearise_blocks(self, at: At) -> Linearised:
        psi, readers = [], defaultdict(list)
        terms: list[tuple[Any, Array, slice, Any]] = []
        for position, (block, span) in enumerate(zip(self.blocks, self.spans, strict=True)):
            values = _Watched(at.values)
            if block.linearise is None:
                psi.append(block.equations(At(at.rows, values)))
            else:
                own = block.linearise(At(at.rows, values))
                psi.append(own.psi)
                terms += [(span, a, span, b) for a, b in zip(own.left, own.right, strict=True)]
                values.read.discard(position)
            for source in values.read:
                readers[source].append(position)
        for source, positions in readers.items():
            affected = np.r_[tuple(self.spans[position] for position in positions)]
            changes = self.derivatives(partial(self._equations, positions), at, source)
            terms += [(affected, -change, columns, slope) for change, columns, slope in changes]
        left, right = np.zeros((2, len(terms), self.size, psi[0].shape[1]))
        for k, (equations, change, parameters, slope) in enumerate(terms):
            left[k, equations], right[k, parameters] = change, slope
        return Linearised(np.concatenate(psi), left, right)

    def _equations(self, positions: Sequence[int], at: At) -> Array:
        return np.concatenate([self.blocks[position].equations(at) for position in positions])

    def pieces(self) -> Iterator[tuple[slice, Linearised]]:
        """`linearise`, over all rows a block at a time. A single block is kept for next time."""
        if len(self._row_blocks) == 1:
            yield self._row_blocks[0], self._whole
        else:
            yield from ((rows, self.linearise(rows)) for rows in self._row_blocks)

    @cached_property
    def _row_blocks(self) -> list[slice]:
        # The padded derivatives are written once and read once, so they need not fit the cache.
        terms = sum(len(block.scale) for block in self.blocks if block.linearise is None)
        width = max(terms * self.size // 16, *(block.width for block in self.blocks))
        return list(row_blocks(self.rows, width))

    @cached_property
    def _whole(self) -> Linearised:
        return self.linearise(slice(0, self.rows))

    def jacobian(self) -> Array:
        """Minus that of the summed equations."""
        parts = (piece.jacobian(part(self.counts, rows)) for rows, piece in self.pieces())
        return np.asarray(sum(parts))

    def shift_of_root(self, bias: Array) -> Array:
        """How far the root moves, to first order, if each row's equations gain their `bias`."""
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


def multiply(*factors: Array | None) -> Array | None:
    """The product of weights, where None stands for 1."""
    product = None
    for factor in factors:
        if factor is not None:
            product = factor if product is None else product * factor
    return product


def total(parts: Iterable[Array]) -> Array:
    """Their sum. A single part, which is the usual case, is not copied."""
    return reduce(np.add, parts)


def weigh(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights


def part(weights: Array | None, rows: slice | Array) -> Array | None:
    return None if weights is None else weights[..., rows]


def add_offset(predictor: Array, offset: Array | None) -> Array:
    return predictor if offset is None else predictor + offset
