"""Polynomials in a few variables, with a coefficient per row."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from csme.algebra import Array

Monomial = tuple[int, ...]
"""The power of each variable."""


def times(first: Monomial, second: Monomial) -> Monomial:
    """Return the product of two monomials."""
    return tuple(map(operator.add, first, second))


def lower(monomial: Monomial, variable: int) -> Monomial:
    """Return a monomial with the power of one variable reduced by one."""
    return tuple(power - (j == variable) for j, power in enumerate(monomial))


def linear_monomials(variables: int) -> list[Monomial]:
    """Return the constant monomial, and then each variable by itself."""
    return [tuple(int(j == k) for j in range(variables)) for k in range(-1, variables)]


def power(point: Array, monomial: Monomial) -> Any:
    """Return the monomial's value at `point`, which is (..., variables, rows)."""
    factors = [point[..., j, :] for j, count in enumerate(monomial) for _ in range(count)]
    return math.prod(factors[1:], start=factors[0]) if factors else 1.0


def hessian(coefficients: Array, monomials: Sequence[Monomial]) -> Array | None:
    """Return the second derivatives of a quadratic, linear terms first; None if it is linear."""
    variables = len(monomials[0])
    if len(monomials) == variables + 1:
        return None
    matrix = np.zeros((variables, variables, coefficients.shape[1]))
    for coefficient, monomial in list(zip(coefficients, monomials, strict=True))[variables + 1 :]:
        j, k = np.repeat(range(variables), monomial)
        matrix[j, k] += coefficient
        matrix[k, j] += coefficient
    return matrix


class Polynomial:
    """A polynomial with just enough arithmetic to expand terms about the measured values."""

    # Makes an array on the left defer to the reflected operators.
    __array_ufunc__ = None

    def __init__(self, coefficients: dict[Monomial, Any]) -> None:
        self.coefficients = coefficients

    @classmethod
    def variable(cls, position: int, variables: int, origin: Array) -> Polynomial:
        """Return the polynomial `origin` + u[position], in so many `variables`."""
        monomials = linear_monomials(variables)
        return cls({monomials[0]: origin, monomials[position + 1]: 1.0})

    @property
    def degree(self) -> int:
        return max(map(sum, self.coefficients))

    def __add__(self, other: Any) -> Polynomial:
        if not isinstance(other, Polynomial):
            other = Polynomial({min(self.coefficients): other})
        total = dict(self.coefficients)
        for monomial, value in other.coefficients.items():
            total[monomial] = total[monomial] + value if monomial in total else value
        return Polynomial(total)

    def __mul__(self, other: Any) -> Polynomial:
        if not isinstance(other, Polynomial):
            return Polynomial({key: value * other for key, value in self.coefficients.items()})
        total: dict[Monomial, Any] = {}
        for first, left in self.coefficients.items():
            for second, right in other.coefficients.items():
                monomial = times(first, second)
                total[monomial] = total.get(monomial, 0.0) + left * right
        return Polynomial(total)

    __radd__ = __add__
    __rmul__ = __mul__
