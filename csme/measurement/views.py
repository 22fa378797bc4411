"""The data as an estimator sees them, after each step that it has taken so far."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from csme.algebra import Array, take
from csme.estimating.stack import At, part
from csme.exceptions import ErrorTooLargeError


class WorkingData(NamedTuple):
    """On some rows: the exposures are their measured values plus `shift`, with error `cov`.

    `weight` multiplies the equations that follow. None stands for no shift and a weight of 1.
    `design`, in the working basis, replaces the outcome model's where that is known directly.
    """

    outcome: Array
    cov: Array
    shift: Array | None = None
    weight: Array | None = None
    design: Array | None = None


View = Callable[[At], WorkingData]
"""Calibration, simulated error and propensity weighting each turn one view into another."""


class VarianceBoundError(ErrorTooLargeError):
    """The data allow only this `fraction` of the error covariance."""

    def __init__(self, fraction: float, cause: str) -> None:
        super().__init__(f"The error is too large: {cause}.")
        self.fraction, self.cause = fraction, cause


def on_rows(seen: WorkingData, rows: slice) -> WorkingData:
    """Part of the data of all rows."""
    optional = (part(values, rows) for values in (seen.shift, seen.weight, seen.design))
    return WorkingData(seen.outcome[rows], take(seen.cov, rows), *optional)


def with_error_scaled(view: View, fraction: float) -> View:
    def scaled(at: At) -> WorkingData:
        seen = view(at)
        return seen._replace(cov=fraction * seen.cov)

    return view if fraction == 1 else scaled
