"""A design matrix as a function of a displacement u of the mismeasured variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from csme.algebra import Array, rowwise
from csme.algebra.polynomials import Monomial, power
from csme.algebra.terms import Terms


@dataclass(frozen=True)
class TaylorDesign:
    """A polynomial design: x(W + u) is the sum over k of term k times u^monomials[k].

    The constant comes first, then every variable in order.
    """

    terms: Terms
    monomials: tuple[Monomial, ...]

    @property
    def degree(self) -> int:
        return max(map(sum, self.monomials))

    def degree_in(self, variables: Sequence[int]) -> int:
        """Return the design's degree in the variables at these positions."""
        return max(sum(monomial[j] for j in variables) for monomial in self.monomials)

    def take(self, rows: slice | Array) -> TaylorDesign:
        return TaylorDesign(self.terms.take(rows), self.monomials)

    def at(self, shift: Array | None = None) -> Array:
        """Return x(W + shift), for a real or complex shift of shape (..., variables, rows)."""
        terms = self.terms
        if shift is None or not len(terms.features):
            return terms.first
        powers = np.stack([power(shift, k) for k in self.monomials[1:]], axis=-2)
        moved = terms.of_features(powers[..., terms.loadings.owners - 1, :])
        return np.add(moved, terms.first, out=moved)

    def predictors(self, params: Array, shift: Array | None) -> Array:
        """Return the predictors of the `shifted` design's terms, without forming it if linear."""
        if shift is None or self.degree > 1:
            return self.shifted(shift).terms.predictors(params)
        eta = self.terms.predictors(params)
        eta[0] += rowwise.dot(shift, eta[1:])
        return eta

    def shifted(self, shift: Array | None) -> TaylorDesign:
        """Return the same design expanded about W + shift, by the binomial theorem."""
        if shift is None:
            return self
        if self.degree <= 1:
            return TaylorDesign(self.terms.with_first(self.at(shift)), self.monomials)
        others, shifted = list(zip(self.monomials[1:], self.terms.others, strict=True)), []
        for low, _ in others:
            matrices, features = [], []
            for high, (matrix, own) in others:
                gap = tuple(h - k for h, k in zip(high, low, strict=True))
                if min(gap) >= 0:
                    matrices.append(matrix)
                    features.append(
                        own * (math.prod(map(math.comb, high, low)) * power(shift, gap))
                    )
            shifted.append((np.hstack(matrices), np.vstack(features)))
        return TaylorDesign(Terms.of(self.at(shift), shifted), self.monomials)


@dataclass(frozen=True)
class FunctionDesign:
    """A design that is no polynomial, and so is evaluated anew at each point.

    `function` gives x(W + u) from some rows and u. A shift is counted from the `origin`.
    """

    function: Callable[[slice | Array, Array | None], Array]
    rows: slice | Array
    origin: Array | None = None

    @property
    def degree(self) -> float:
        return math.inf

    def degree_in(self, variables: Sequence[int]) -> float:
        return math.inf if variables else 0

    def take(self, rows: slice | Array) -> FunctionDesign:
        return replace(self, rows=rows)

    def at(self, shift: Array | None = None) -> Array:
        if self.origin is not None:
            shift = self.origin if shift is None else self.origin + shift
        return self.function(self.rows, shift)

    def shifted(self, shift: Array | None) -> FunctionDesign:
        return replace(self, origin=shift)


Design = TaylorDesign | FunctionDesign


def combine(coefficients: Array, terms: Array) -> Array:
    """Return each row's sum over k of coefficients[..., k] terms[k], as (..., columns, rows)."""
    if len(terms) == 1:
        return coefficients * terms[0]
    return np.einsum("...kn,kpn->...pn", coefficients, terms)
