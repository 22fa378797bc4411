"""The parameters of the truth's model, in named parts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from csme.algebra import Array, take
from csme.estimating.auxiliary import Regressors

Values = Mapping[str, Array]
"""What the likelihood sees of each part: (values, rows), with one row if all have the same."""

MEAN, SPREAD, SHAPE = "mean", "log sd", "shape"
"""The truth on the working scale is T = mean + exp(log sd) e, where e has that shape."""
POWER, ERROR, OCCASIONS = "power", "error sd", "occasions"
"""A reading has g(W) = T + occasions + u, where g has that power and u that sd."""
TAILS = "error's tails"
"""If it has this part, u is a mixture of a narrow normal and a wide one."""
BIAS, SLOPE, REFERENCE_ERROR = "bias", "slope", "reference's error sd"
"""Beside a reference R, it has g(W) = bias + slope T + u, and g(R) is T plus an error."""
CHANCE, CHANCE_OCCASIONS = "chance", "chance's occasions"
CHANCE_SLOPE, CHANCE_SPREAD = "chance's slope", "chance's log sd"
"""An episodic one is above zero with the log odds chance + occasions + slope e + exp(log sd) v."""


@dataclass(frozen=True)
class Part:
    """Some parameters, with their present `estimate` and their natural `scale`.

    With a `design`, (columns, rows), the likelihood sees only their linear predictor. The reported
    parameters are then `basis` times these. Values that the data may leave unbounded have a weak
    normal prior, with its mean and sd as the `ridge`.
    """

    labels: Sequence[str]
    estimate: Array
    scale: Array | float = 1.0
    design: Array | None = None
    basis: Array | None = None
    ridge: tuple[float, Array | float] | None = None

    @classmethod
    def single(cls, estimate: float, scale: float = 1.0) -> Part:
        return cls([""], np.array([estimate]), scale)

    @classmethod
    def regression(cls, on: Regressors, predictor: Array | float, scale: float = 1.0) -> Part:
        """Return the coefficients of orthonormal regressors that come nearest to a predictor."""
        design = on.terms[0]
        estimate = np.mean(design * predictor, axis=1)
        if len(design) == 1:
            return cls.single(float(on.basis[0] @ estimate), scale)
        return cls(on.names, estimate, scale, design, on.basis)

    def values(self, estimate: Array, rows: slice) -> Array:
        if self.design is None:
            return estimate[:, None]
        return (estimate @ take(self.design, rows))[None]


@dataclass(frozen=True)
class Parameters:
    """All `parts` by name, which stand one after the other in a vector."""

    parts: Mapping[str, Part]

    @cached_property
    def spans(self) -> dict[str, slice]:
        stops = np.cumsum([len(part.estimate) for part in self.parts.values()])
        pairs = zip(self.parts.items(), stops.tolist(), strict=True)
        return {name: slice(stop - len(part.estimate), stop) for (name, part), stop in pairs}

    @cached_property
    def estimate(self) -> Array:
        return np.concatenate([part.estimate for part in self.parts.values()])

    @cached_property
    def scale(self) -> Array:
        return np.concatenate([part.scale + 0 * part.estimate for part in self.parts.values()])

    @property
    def labels(self) -> list[str]:
        return [
            f"{name}: {label}" if label else name
            for name, part in self.parts.items()
            for label in part.labels
        ]

    @property
    def basis(self) -> Array:
        parts = self.parts.values()
        return linalg.block_diag(
            *(np.eye(len(part.estimate)) if part.basis is None else part.basis for part in parts)
        )

    def with_estimate(self, estimate: Array) -> Parameters:
        spans = self.spans
        return Parameters(
            {k: replace(p, estimate=estimate[spans[k]]) for k, p in self.parts.items()}
        )

    def with_part(self, name: str, part: Part) -> Parameters:
        return Parameters({**self.parts, name: part})

    def values(self, estimate: Array, rows: slice) -> dict[str, Array]:
        return {k: part.values(estimate[self.spans[k]], rows) for k, part in self.parts.items()}

    def scores(self, slopes: Values, rows: slice) -> Array:
        """Return each row's slopes in the parameters, from its `slopes` in their values."""
        return np.vstack(
            [
                slopes[name] if part.design is None else slopes[name] * take(part.design, rows)
                for name, part in self.parts.items()
            ]
        )

    def total_score(self, slopes: Values, rows: slice, weights: Array) -> Array:
        """Return the weighted sum of the `scores`, without forming them."""
        return np.concatenate(
            [
                slopes[name] @ weights
                if part.design is None
                else take(part.design, rows) @ (slopes[name][0] * weights)
                for name, part in self.parts.items()
            ]
        )

    def steps(self, values: Values, rows: slice, size: float) -> Iterator[tuple[Values, Array]]:
        """Yield the values with each in turn raised by a step of this relative `size`.

        With each comes that value's slope in all parameters, over the step.
        """
        for name, part in self.parts.items():
            span, design = self.spans[name], part.design
            for k in range(len(values[name])):
                step, moved = size * self.scale[span][k], values[name].copy()
                moved[k] += step
                slope = np.zeros((len(self.scale), 1 if design is None else moved.shape[1]))
                slope[span] = np.eye(len(moved))[:, [k]] if design is None else take(design, rows)
                yield {**values, name: moved}, slope / step
