"""Following a mismeasured variable through a term's code.

A transform may silently drop an imaginary part, or be analytic but not entire. So code is never
handed a complex column. It gets a `Traced` value, which allows entire operations and no others.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from csme import limits
from csme.algebra.polynomials import Polynomial
from csme.exceptions import UnsupportedError


class NotEntireError(Exception):
    """The code did something to a mismeasured variable that is not known to be entire."""


class NotPolynomialError(Exception):
    """The code is entire so far, but no polynomial."""


_TRANSCENDENTAL = {np.exp, np.exp2, np.expm1, np.sin, np.cos, np.sinh, np.cosh}


class Traced(NDArrayOperatorsMixin):
    """A polynomial or a complex array, behind NumPy's arithmetic."""

    __pandas_priority__ = 5000

    def __init__(self, value: Any) -> None:
        self.value = value

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise NotEntireError

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Traced:
        if method != "__call__" or set(kwargs) - {"out"}:
            raise NotEntireError
        values = [x.value if isinstance(x, Traced) else np.asarray(x, dtype=float) for x in inputs]
        first, last = values[0], values[-1]
        last_is_exact = not isinstance(inputs[-1], Traced)
        if ufunc is np.add:
            return Traced(first + last)
        if ufunc is np.subtract:
            return Traced(first + last * -1.0)
        if ufunc in (np.multiply, np.square):
            return Traced(_bounded(first * last))
        if ufunc in (np.negative, np.positive):
            return Traced(first * ufunc(1.0))
        if ufunc is np.divide and last_is_exact:
            return Traced(first * (1 / last))
        if ufunc in (np.power, np.float_power):
            if last_is_exact and last.ndim == 0 and last >= 1 and last == round(float(last)):
                check_degree(int(last))
                return Traced(functools.reduce(lambda a, b: _bounded(a * b), [first] * int(last)))
            if not isinstance(inputs[0], Traced) and (first > 0).all():
                return np.exp(inputs[-1] * np.log(first))
        if ufunc in _TRANSCENDENTAL:
            if isinstance(first, Polynomial):
                raise NotPolynomialError
            return Traced(ufunc(first))
        raise NotEntireError


def check_degree(degree: int) -> None:
    if degree > limits.DEGREE:
        raise UnsupportedError(
            f"A term has degree {degree} in the mismeasured variables, past the limit of "
            f"{limits.DEGREE}. Use a lower degree, or a spline."
        )


def _bounded(value: Any) -> Any:
    """Return a product as it is, unless it is a polynomial past the limits of degree or size."""
    if isinstance(value, Polynomial):
        check_degree(value.degree)
        if len(value.coefficients) > limits.MONOMIALS:
            raise too_many_monomials()
    return value


def too_many_monomials() -> UnsupportedError:
    return UnsupportedError(
        f"The formula holds more than the limit of {limits.MONOMIALS} products of mismeasured "
        "variables. Use fewer powers and interactions among them."
    )


def _scaled(x: Traced, state: dict[str, Any], *args: Any, **kwargs: Any) -> Traced:
    """Return (x - centre) / scale, with the centre and the scale that formulaic learnt."""
    x = x if state["center"] is None else x - state["center"]
    return x if state["scale"] is None else x / state["scale"]


def _poly(x: Traced, state: dict[str, Any], degree: int = 1, raw: bool = False) -> list[Traced]:
    """Return the columns of `poly(x, degree)`, by the recurrence that formulaic learnt."""
    if raw:
        return [x**k for k in range(1, degree + 1)]
    centres, norms = state["alpha"], state["norms2"]
    monic: list[Any] = [1.0, x - centres[0]]
    for k in range(1, degree):
        monic.append((x - centres[k]) * monic[k] - norms[k] / norms[k - 1] * monic[k - 1])
    return [monic[k] / np.sqrt(norms[k]) for k in range(1, degree + 1)]


STATEFUL: dict[str, Callable[..., Any]] = {
    "center": _scaled,
    "scale": _scaled,
    "standardize": _scaled,
    "poly": _poly,
}
"""formulaic's polynomial transforms, replayed from the state that it fitted."""
