"""A design matrix as a function of a displacement u of the mismeasured variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from csme.algebra import Array
from csme.algebra.polynomials import Monomial, power


@dataclass(frozen=True)
class TaylorDesign:
    """x(W + u) as the sum of terms[k] u^monomials[k]; `terms` is (monomials, columns, rows).

    The constant comes first, then every variable in order.
    """

    terms: Array
    monomials: tuple[Monomial, ...]

    @property
    def degree(self) -> int:
        return max(map(sum, self.monomials))

    def degree_in(self, variables: Sequence[int]) -> int:
        return max(sum(monomial[j] for j in variables) for monomial in self.monomials)

    def take(self, rows: slice | Array) -> TaylorDesign:
        return TaylorDesign(self.terms[:, :, rows], self.monomials)

    def at(self, shift: Array | None = None) -> Array:
        """x(W + shift), for a real or complex shift of shape (..., variables, rows)."""
        matrix = self.terms[0]
        if shift is not None:
            for term, monomial in zip(self.terms[1:], self.monomials[1:], strict=True):
                matrix = matrix + term * power(shift, monomial)[..., None, :]
        return matrix

    def shifted(self, shift: Array | None) -> TaylorDesign:
        """The same design, expanded about W + shift."""
        if shift is None:
            return self
        terms = self.terms.copy()
        for term, low in zip(terms, self.monomials, strict=True):
            for source, high in zip(self.terms, self.monomials, strict=True):
                gap = tuple(h - k for h, k in zip(high, low, strict=True))
                if any(gap) and min(gap) >= 0:
                    term += source * (math.prod(map(math.comb, high, low)) * power(shift, gap))
        return TaylorDesign(terms, self.monomials)


@dataclass(frozen=True)
class FunctionDesign:
    """A design that is no polynomial, and so is evaluated anew at each point."""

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
    """Per row, the sum over k of coefficients[..., k] terms[k]."""
    if len(terms) == 1:
        return coefficients * terms[0]
    return np.einsum("...kn,kpn->...pn", coefficients, terms)
