"""The scale g on which the error of a reading is additive and normal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from csme.algebra import Array
from csme.algebra.normal import normal_nodes
from csme.algebra.optional import total

# Nearer to the log than this, the plain formulas lose their digits.
_NEARLY_LOG = 1e-5
_NODES = 7


@dataclass(frozen=True)
class WorkingScale:
    """Box and Cox's g(w) = ((w / c)^p - 1) / p, or log(w / c) at the `power` p = 0.

    The `centre` c keeps the values near zero whatever the power. Without a power, g(w) = w less
    an `origin`, which is zero unless the values lie very far from that.
    """

    power: float | None = None
    centre: float = 1.0
    origin: float = 0.0

    @property
    def limits(self) -> tuple[float, float]:
        """The range of the values that it takes."""
        return (-np.inf if self.power is None else 0, np.inf)

    def __str__(self) -> str:
        """Return g of the variable `{}`, as a formula."""
        ratio = "{}" if self.centre == 1 else f"{{}} / {self.centre:g}"
        if not self.power:
            return f"{{}} - {self.origin:.10g}" if self.power is None else f"log({ratio})"
        return f"(({ratio})^{self.power:.3g} - 1) / {self.power:.3g}"

    def prepared(self, values: Array) -> Array:
        """Return the part of g that is free of the power: log(w / c), or else g itself."""
        return values - self.origin if self.power is None else np.log(values / self.centre)

    def of_prepared(self, logs: Array) -> Array:
        """Return g of some `prepared` values."""
        return np.expm1(self.power * logs) / self.power if self.power else logs

    def __call__(self, values: Array) -> Array:
        return self.of_prepared(self.prepared(values))

    def of_true(self, true: Array) -> Array:
        """Return g of some true values, which unlike readings may be zero under a power."""
        return self(true if self.power is None else np.maximum(true, 1e-300))

    def slope_in_power(self, logs: Array, transformed: Array) -> Array:
        """Return the derivative of g in its power, from the `prepared` values and their g."""
        assert self.power is not None
        if abs(self.power) < _NEARLY_LOG:
            return logs**2 * (1 / 2 + self.power * logs / 3)
        return logs * transformed + (logs - transformed) / self.power

    def log_jacobian(self, logs: Array) -> Array | float:
        """Return the log of dg/dw at some `prepared` values."""
        return 0.0 if self.power is None else (self.power - 1) * logs - np.log(self.centre)

    @property
    def per_plain_power(self) -> float:
        """The change in g for a unit change in w^p, in log(w), or in w."""
        return 1 / (self.power * self.centre**self.power) if self.power else 1.0

    def inverse(self, transformed: Array) -> Array:
        """Return the w that have these values of g; zero where those lie below its range."""
        if self.power is None:
            return transformed + self.origin
        if self.power:
            with np.errstate(divide="ignore"):
                transformed = np.log1p(np.maximum(self.power * transformed, -1)) / self.power
        return self.centre * np.exp(transformed)

    def moment(self, mean: Array, sd: Array, about: float | None = None) -> Array:
        """Return the mean of w, or its mean square `about` a value, where g(w) is normal."""
        if self.power is None or not sd.any():
            first = self.inverse(mean)
            return first if about is None else (first - about) ** 2 + sd**2
        if self.power == 0:
            first = self.inverse(mean + sd**2 / 2)
            return first if about is None else first**2 * np.expm1(sd**2) + (first - about) ** 2
        nodes = zip(*normal_nodes(_NODES if about is None else 2 * _NODES), strict=True)
        values = ((weight, self.inverse(mean + z * sd)) for z, weight in nodes)
        return total(weight * (w if about is None else (w - about) ** 2) for weight, w in values)
