"""Each row's derivative of its estimating functions, in forms that are far smaller than it is.

No array of rows by parameters by parameters is ever needed. All of them are *minus* the derivative.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import multiply, part, total, weigh
from csme.algebra.subset import Subset, on_all_rows
from csme.algebra.terms import Terms
from csme.estimating.values import At


class OuterProducts(NamedTuple):
    """A derivative that is the sum over k of left[k] right[k]'.

    The sides are (k, equations, rows) and (k, parameters, rows). Every other form of `Slope`
    can be summed, traced, and turned into this one.
    """

    left: Array
    right: Array

    @classmethod
    def joined(cls, slopes: Sequence[Slope], rows: int) -> OuterProducts:
        """Return the sum of several slopes on so many rows."""
        parts = [slope.outer_products() for slope in slopes]
        if len(parts) == 1 and parts[0].left.shape[2] == parts[0].right.shape[2] == rows:
            return parts[0]
        sides = zip(*parts, strict=True)
        return cls(*(np.concatenate([_on_rows(a, rows) for a in side]) for side in sides))

    def outer_products(self) -> OuterProducts:
        return self

    def summed(self, weights: Array | None, rows: int) -> Array:
        """Return the weighted sum of the derivative over so many rows."""
        left, right = self
        if right.shape[2] == 1:
            left = _row_sums(left, weights, rows)
        elif left.shape[2] == 1:
            right = _row_sums(right, weights, rows)
        else:
            left = weigh(left, weights)
        return (left @ right.swapaxes(1, 2)).sum(axis=0)

    def traces(self, matrix: Array) -> Array:
        """Return each row's trace of `matrix` times its derivative."""
        return np.einsum("kp...,kp...->...", matrix @ self.left, self.right)

    def times(self, vectors: Array) -> Array:
        """Return each row's derivative times its own vector, as (equations, rows)."""
        products = np.einsum("kp...,p...->k...", self.right, vectors)
        return np.einsum("kp...,k...->p...", self.left, products)


class ThroughTerms(NamedTuple):
    """A derivative that is the sum of weights[k, l] x_k x_l', for the `terms` x of a design."""

    weights: Array
    terms: Terms

    def outer_products(self) -> OuterProducts:
        return OuterProducts(self.terms.combine(self.weights.swapaxes(0, 1)), self.terms.dense())

    def summed(self, weights: Array | None, rows: int) -> Array:
        return self.terms.cross_products(weigh(self.weights, weights))

    def traces(self, matrix: Array) -> Array:
        return self.terms.traces(self.weights, matrix)


class AlongTerms(NamedTuple):
    """A derivative that is the sum of coefficients[k, l] lefts[k] x_l', for the `terms` x."""

    lefts: Sequence[Array]
    coefficients: Array
    terms: Terms

    def outer_products(self) -> OuterProducts:
        return OuterProducts(np.array(self.lefts), self.terms.combine(self.coefficients))

    def summed(self, weights: Array | None, rows: int) -> Array:
        first, features, loadings = self.terms
        pairs = list(zip(self.lefts, weigh(self.coefficients, weights), strict=True))
        with_first = total(left * own[0] for left, own in pairs)
        with_features = total(left @ (own[loadings.picks] * features).T for left, own in pairs)
        return with_first @ first.T + with_features @ loadings.matrix.T

    def traces(self, matrix: Array) -> Array:
        return self.outer_products().traces(matrix)


class Diagonal(NamedTuple):
    """A derivative in which each equation has just its own parameter: (parameters, rows)."""

    slopes: Array

    def outer_products(self) -> OuterProducts:
        each = np.eye(len(self.slopes))[:, :, None]
        return OuterProducts(each * self.slopes, each)

    def summed(self, weights: Array | None, rows: int) -> Array:
        return np.diag(_row_sums(self.slopes, weights, rows)[:, 0])

    def traces(self, matrix: Array) -> Array:
        return matrix.diagonal() @ self.slopes


class OnSubset(NamedTuple):
    """A `slope` that is zero outside a `subset` of the rows."""

    slope: Slope
    subset: Subset

    def outer_products(self) -> OuterProducts:
        left, right = self.slope.outer_products()
        right = right if right.shape[2] == 1 else on_all_rows(right, self.subset)
        return OuterProducts(on_all_rows(left, self.subset), right)

    def summed(self, weights: Array | None, rows: int) -> Array:
        return self.slope.summed(part(weights, self.subset.kept), len(self.subset.kept))

    def traces(self, matrix: Array) -> Array:
        return on_all_rows(self.slope.traces(matrix), self.subset)


Slope = OuterProducts | ThroughTerms | AlongTerms | Diagonal | OnSubset
Derivative = Callable[[At], OuterProducts]


def _on_rows(values: Array, rows: int) -> Array:
    return np.broadcast_to(values, (*values.shape[:-1], rows))


def _row_sums(values: Array, weights: Array | None, rows: int) -> Array:
    """Return the weighted sum over rows as a single row, of values that may be one for all rows."""
    weights = np.ones(rows) if weights is None else weights
    return values * weights.sum() if values.shape[-1] == 1 else (values @ weights)[..., None]


class Linearised(NamedTuple):
    """A block's estimating functions (parameters, rows), and `slopes` in its own parameters."""

    psi: Array
    slopes: Sequence[Slope]

    @classmethod
    def of(cls, psi: Array, left: Array, right: Array) -> Linearised:
        """Return the functions `psi`, whose slope is the sum over k of left[k] right[k]'."""
        return cls(psi, [OuterProducts(left, right)])

    @classmethod
    def summed(cls, parts: Sequence[Linearised]) -> Linearised:
        """Return the sum of several functions of the same rows, with its slopes."""
        return cls(total(one.psi for one in parts), [s for one in parts for s in one.slopes])

    def on_all_rows(self, subset: Subset | None) -> Linearised:
        """Return on all rows a function that was worked out on a subset, and is zero elsewhere."""
        if subset is None:
            return self
        slopes = [OnSubset(slope, subset) for slope in self.slopes]
        return Linearised(on_all_rows(self.psi, subset), slopes)

    def jacobian(self, weights: Array | None = None) -> Array:
        """Return the weighted sum of the slopes over the rows."""
        return total(slope.summed(weights, self.psi.shape[1]) for slope in self.slopes)

    def outer_products(self) -> OuterProducts:
        return OuterProducts.joined(self.slopes, self.psi.shape[1])


class Partial(NamedTuple):
    """The slope of one block's `equations` in some `parameters`, by their places in the stack."""

    equations: slice
    parameters: slice
    slope: Slope


class Piece(NamedTuple):
    """A stack's estimating functions `psi` on a chunk of rows, with their `partials`.

    `psi` has been multiplied by the sampling `weights`, and the partials have not.
    """

    psi: Array
    partials: Sequence[Partial]
    weights: Array | None

    def jacobian(self, counts: Array | None) -> Array:
        """Return minus the Jacobian of the equations, summed over these rows."""
        (size, rows), mass = self.psi.shape, multiply(self.weights, counts)
        jacobian = np.zeros((size, size))
        for equations, parameters, slope in self.partials:
            jacobian[equations, parameters] += slope.summed(mass, rows)
        return jacobian

    def leverages(self, span: slice, bread: Array) -> Array | float:
        """Return each row's leverage on the block at `span`: the trace of inv(A) A_i there."""
        traces = [
            slope.traces(bread[parameters, span])
            for _, parameters, slope in self._own_partials(span)
        ]
        return weigh(total(traces), self.weights) if traces else 0.0

    def _own_partials(self, span: slice) -> list[Partial]:
        """Return the slopes of the block at `span` in its own parameters."""
        return [
            p for p in self.partials if p.equations == span and p.parameters.start >= span.start
        ]

    def own(self, span: slice) -> OuterProducts:
        """Return each row's weighted slope of the block at `span` in its own parameters."""
        size, slopes = span.stop - span.start, []
        for _, parameters, slope in self._own_partials(span):
            left, right = slope.outer_products()
            if right.shape[1] < size:
                right, narrow = np.zeros((len(right), size, right.shape[2])), right
                right[:, parameters.start - span.start : parameters.stop - span.start] = narrow
            slopes.append(OuterProducts(weigh(left, self.weights), right))
        if not slopes:  # an outside study's block
            return OuterProducts(*np.zeros((2, 1, size, 1)))
        return OuterProducts.joined(slopes, max(a.shape[2] for slope in slopes for a in slope))

    def diagonal(self, span: slice) -> Array | None:
        """Return the diagonal of a block's `own` slope, (parameters, rows); None if it has more."""
        match self._own_partials(span):
            case [Partial(slope=Diagonal(slopes))]:
                return weigh(slopes, self.weights)
        return None

    def through_earlier(self, span: slice, vectors: Array) -> Array | float:
        """Return a block's slopes in earlier parameters, times each row's own vector of those."""
        products = [
            slope.outer_products().times(vectors[parameters])
            for equations, parameters, slope in self.partials
            if equations == span and parameters.start < span.start
        ]
        return weigh(total(products), self.weights) if products else 0.0
