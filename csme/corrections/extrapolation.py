"""Curves through SIMEX's mean estimates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from csme.algebra import Array

PARAMETERS = {"linear": 2, "quadratic": 3, "rational": 3}

# The rational curve of a linear model has d = 1 - reliability, and a pole at lambda = -1 / d.
_LARGEST_BEND = 0.9


@dataclass(frozen=True)
class Extrapolant:
    """A curve fitted to `values`; `weights` is the derivative of its value at -1 in them."""

    kind: str
    lambdas: Array
    values: Array
    weights: Array
    curve: Callable[[Any], Any]

    def __call__(self, lambdas: Any) -> Any:
        return self.curve(lambdas)


def extrapolate(lambdas: Array, values: Array, kind: str) -> Extrapolant:
    """Fit a curve of this kind, or a quadratic if a rational one has a pole in the way."""
    if kind == "rational":
        return _rational(lambdas, values) or extrapolate(lambdas, values, "quadratic")
    size = PARAMETERS[kind]
    fit = np.linalg.pinv(np.vander(lambdas, size))
    coefficients = fit @ (values - values[0])
    weights = np.vander([-1.0], size)[0] @ fit
    return Extrapolant(
        kind, lambdas, values, weights, lambda x: values[0] + np.polyval(coefficients, x)
    )


def _rational(lambdas: Array, values: Array) -> Extrapolant | None:
    """Fit a + b lambda / (1 + d lambda), or return None if the best bend d is at a limit."""
    change = values - values[0]
    size = abs(change).max()
    if size <= 1e-12 * abs(values).max():
        return extrapolate(lambdas, values, "linear")

    def columns(x: Any, bend: float) -> Array:
        return np.stack([np.ones_like(x), x / (1 + bend * x)], axis=-1)

    def fit(bend: float) -> tuple[Array, float]:
        design = columns(lambdas, bend)
        coefficients = np.linalg.lstsq(design, change, rcond=None)[0]
        return coefficients, float(np.linalg.norm(design @ coefficients - change) / size) ** 2

    low, high = -_LARGEST_BEND / lambdas.max(), _LARGEST_BEND
    options = {"xatol": 1e-10}
    bend = minimize_scalar(lambda d: fit(d)[1], bounds=(low, high), options=options).x
    if min(bend - low, high - bend) < 1e-4:
        return None
    coefficients = fit(bend)[0]
    # The curve's tangent space is spanned by 1, its shape and the square of its shape.
    shape = columns(np.append(lambdas, -1.0), bend)[:, 1]
    weights = np.vander(shape[-1:], 3)[0] @ np.linalg.pinv(np.vander(shape[:-1], 3))
    return Extrapolant(
        "rational", lambdas, values, weights, lambda x: values[0] + columns(x, bend) @ coefficients
    )
