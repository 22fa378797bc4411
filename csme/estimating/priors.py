"""A parameter that is not estimated, but given as a distribution."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from csme.algebra import Array

_QUANTILES = 10_000


@runtime_checkable
class Distribution(Protocol):
    """As a frozen one of `scipy.stats`."""

    def ppf(self, q: ArrayLike) -> Array: ...

    def cdf(self, x: ArrayLike) -> Array: ...

    def std(self) -> float: ...


@dataclass(frozen=True)
class Prior:
    """The parameter is a value of the `distribution`, within `limits`, to some `power`."""

    distribution: Distribution
    limits: tuple[float, float]
    power: int = 1

    def quantile(self, chance: ArrayLike) -> Array:
        return np.clip(self.distribution.ppf(chance), *self.limits) ** self.power

    @property
    def median(self) -> float:
        return float(self.quantile(0.5))

    @cached_property
    def spread(self) -> float:
        """Its standard deviation; from its middle quantiles if it has no finite one."""
        if np.isfinite(sd := float(self.distribution.std())):
            chances = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
            return sd if self.power == 1 else float(self.quantile(chances).std())
        return float(np.diff(self.quantile(special.ndtr([-1.0, 1.0])))[0] / 2)
