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
class FrozenDistribution(Protocol):
    """The methods that a prior needs, as a frozen distribution of `scipy.stats` has them."""

    def ppf(self, q: ArrayLike) -> Array: ...

    def cdf(self, x: ArrayLike) -> Array: ...

    def std(self) -> float: ...


@dataclass(frozen=True)
class Prior:
    """The prior of a parameter that is a value of `distribution`, within `limits`, to a `power`."""

    distribution: FrozenDistribution
    limits: tuple[float, float]
    power: int = 1

    def quantile(self, chance: ArrayLike) -> Array:
        return np.clip(self.distribution.ppf(chance), *self.limits) ** self.power

    @property
    def median(self) -> float:
        return float(self.quantile(0.5))

    @cached_property
    def spread(self) -> float:
        """The standard deviation; or, if that is not finite, half the range of the middle 68%."""
        if np.isfinite(sd := float(self.distribution.std())):
            chances = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
            return sd if self.power == 1 else float(self.quantile(chances).std())
        return float(np.diff(self.quantile(special.ndtr([-1.0, 1.0])))[0] / 2)
