"""The parameters of an error on which the estimates depend far from linearly.

Their uncertainty skews that of the coefficients, which Fieller's intervals allow for.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from csme.algebra import Array
from csme.estimating.priors import Prior


@dataclass(frozen=True)
class ErrorParameter:
    """The parameter at this `index` of a block, which belongs to the error of a `variable`.

    It was estimated on so many degrees of `freedom`, or it comes from a `prior`.
    """

    index: int
    variable: str
    freedom: float = np.inf
    prior: Prior | None = None


@dataclass(frozen=True)
class ErrorVariance(ErrorParameter):
    """The variance of a classical error, or a reliability."""


@dataclass(frozen=True, kw_only=True)
class LabelRate(ErrorParameter):
    """The chance of a label at a true level. At its `pole` the correction divides by zero."""

    pole: float


@dataclass(frozen=True, kw_only=True)
class CalibrationSlope(ErrorParameter):
    """A slope of a calibration. At its `pole` the correction divides by zero.

    The strength of instruments is no single parameter, but a `combination` of the working ones.
    """

    pole: float
    combination: Array | None = None
