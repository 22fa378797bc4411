"""The parameters of the truth's model, in named parts."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from csme.algebra import Array, take
from csme.algebra.optional import total
from csme.algebra.terms import Terms
from csme.estimating.auxiliary import Regressors
from csme.estimating.derivatives import Linearised, ThroughTerms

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

# A forward difference of the analytic slopes, relative to a value's natural size.
_STEP = 1e-6


@dataclass(frozen=True)
class Part:
    """Some parameters, with their present `estimate` and their natural `scale`.

    With a `design`, (columns, rows), the likelihood sees only their linear predictor. The reported
    parameters are then `basis` times these. It sees a further predictor for each of any
    `more_designs`. Values that the data may leave unbounded have a weak normal prior, with its mean
    and sd as the `ridge`; or another `prior`, which gives its log density and the slope of that.
    """

    labels: Sequence[str]
    estimate: Array
    scale: Array | float = 1.0
    design: Array | None = None
    basis: Array | None = None
    ridge: tuple[float, Array | float] | None = None
    prior: Callable[[Array], tuple[Array | float, Array]] | None = None
    more_designs: Sequence[Array] = ()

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

    def designs(self, rows: slice | Array) -> list[Array]:
        """Return each value's slope in the parameters, (parameters, rows)."""
        if self.design is None:
            return list(np.eye(len(self.estimate))[:, :, None])
        return [take(design, rows) for design in (self.design, *self.more_designs)]

    def values(self, estimate: Array, rows: slice | Array) -> Array:
        if self.design is None:
            return estimate[:, None]
        return np.array(np.broadcast_arrays(*(estimate @ own for own in self.designs(rows))))

    def scores(self, slopes: Array, rows: slice) -> Array:
        """Return each row's slopes in the parameters, from its `slopes` in their values."""
        if self.design is None:
            return slopes
        return total(map(np.multiply, slopes, self.designs(rows)))

    def total_score(self, slopes: Array, rows: slice, weights: Array) -> Array:
        """Return the weighted sum of the `scores`, without forming them."""
        if self.design is None:
            return slopes @ weights
        pairs = zip(self.designs(rows), slopes * weights, strict=True)
        return total(x @ own if x.shape[1] > 1 else x[:, 0] * own.sum() for x, own in pairs)

    def penalty(self, values: Array) -> tuple[Array | float, Array] | None:
        """Return the log density of any prior at its values, and the slope of that."""
        if self.ridge is None:
            return self.prior and self.prior(values)
        (mean, sd), columns = self.ridge, 1 if self.design is None else len(self.design)
        gaps, precision = values - mean, columns / np.reshape(sd, (-1, 1)) ** 2
        return -(precision * gaps**2).sum(axis=0) / 2, -precision * gaps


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

    def values(self, estimate: Array, rows: slice | Array) -> dict[str, Array]:
        return {k: part.values(estimate[self.spans[k]], rows) for k, part in self.parts.items()}

    def penalised(self, values: Values, slopes: Values, rows: float) -> tuple[Array, Values]:
        """Return each row's share of the priors, among so many `rows`, and the slopes with them."""
        slopes, penalty = dict(slopes), np.zeros(max(own.shape[1] for own in slopes.values()))
        for name, part in self.parts.items():
            if found := part.penalty(values[name]):
                penalty += found[0] / rows
                slopes[name] = slopes[name] + found[1] / rows
        return penalty, slopes

    def scores(self, slopes: Values, rows: slice) -> Array:
        """Return each row's slopes in the parameters, from its `slopes` in their values."""
        return np.vstack([part.scores(slopes[k], rows) for k, part in self.parts.items()])

    def total_score(self, slopes: Values, rows: slice, weights: Array) -> Array:
        """Return the weighted sum of the `scores`, without forming them."""
        parts = self.parts.items()
        return np.concatenate([part.total_score(slopes[k], rows, weights) for k, part in parts])

    @cached_property
    def _every_value(self) -> list[tuple[str, int]]:
        """Each value in turn, as the name of its part and its position there."""
        counts = {name: len(part.designs(slice(0, 1))) for name, part in self.parts.items()}
        return [(name, k) for name, count in counts.items() for k in range(count)]

    @property
    def value_scale(self) -> Array:
        """The natural size of each value."""
        scales = {name: self.scale[span] for name, span in self.spans.items()}
        return np.array([scales[name].take(k, mode="clip") for name, k in self._every_value])

    def stacked(self, estimate: Array, rows: slice) -> Array:
        """Return the values of all parts as one array, (values, rows)."""
        every = (own for values in self.values(estimate, rows).values() for own in values)
        return np.array(np.broadcast_arrays(*every))

    def unstacked(self, stacked: Array) -> dict[str, Array]:
        """Return the values by part, from their `stacked` form."""
        names = np.array([name for name, _ in self._every_value])
        return {
            name: stacked[names == name, : 1 if part.design is None else None]
            for name, part in self.parts.items()
        }

    def reach(self, value: int, rows: slice) -> tuple[slice, Array]:
        """Return the parameters on which one of the `stacked` values depends, and its slope."""
        name, k = self._every_value[value]
        return self.spans[name], self.parts[name].designs(rows)[k]

    def linearised(
        self, slopes_at: Callable[[Values, str], Values], values: Values, rows: slice
    ) -> Linearised:
        """Return the scores of some rows, with their slopes by a difference in each value.

        `slopes_at` gives the slopes at some values, and is told the part that was moved, if any.
        """
        slopes, changes = slopes_at(values, ""), []
        before = np.vstack([slopes[name] for name in self.parts])
        for (name, k), step in zip(self._every_value, _STEP * self.value_scale, strict=True):
            moved = values[name].copy()
            moved[k] += step
            after = slopes_at({**values, name: moved}, name)
            changes.append((before - np.vstack([after[name] for name in self.parts])) / step)
        terms = self._terms(rows, before.shape[1])
        return Linearised(self.scores(slopes, rows), [ThroughTerms(np.stack(changes, 1), terms)])

    def _terms(self, rows: slice, count: int) -> Terms:
        """Return each value's slope in all parameters, on so many rows, as a design's terms."""
        identity, terms = np.eye(len(self.scale)), []
        for value in range(len(self._every_value)):
            span, design = self.reach(value, rows)
            if design.shape[1] == count:
                terms.append((identity[:, span], design))
            else:
                terms.append((identity[:, span] @ design, np.ones((1, count))))
        return Terms.of(np.matmul(*terms[0]), terms[1:])
