"""`drift=` and `adjust=`: what the occasion of a reading adds to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csme.algebra import Array
from csme.estimating.auxiliary import ratio_of_sums, spread
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At
from csme.exceptions import InputError
from csme.formula import frames
from csme.formula.expressions import Expression
from csme.formula.flags import Flag, labels_of
from csme.formula.frames import Table

EFFECTS = "occasions"
USUAL = "usual occasion"


@dataclass(frozen=True)
class Occasions:
    """The terms by which the readings of a row differ in mean: d_j + c'V_j, with d_1 = 0.

    Attributes
    ----------
    taken
        A mask of the readings that were taken, (occasions, rows).
    drifting
        The occasions that have a mean d_j of their own.
    covariates
        V, as (covariates, occasions, rows); zero where no reading was taken.
    labels
        The names of the d_j, and then of the c.
    """

    taken: Array
    drifting: Sequence[int]
    covariates: Array
    labels: Sequence[str]

    @classmethod
    def read(cls, flag: Flag, table: Table, taken: Array) -> Occasions:
        """Return the terms that a variable's `mis()` asks for, on these rows."""
        names = [reading.label for reading in flag.readings]
        if flag.options.has_occasion_effects and not taken[0].any():
            raise InputError(
                f"The first reading of {flag.name} is missing in every row, so it cannot be the "
                "standard. Leave out that column, or in long format the rows without a reading."
            )
        drifting = [j for j in range(1, len(taken)) if flag.options.drift and taken[j].any()]
        columns = dict(
            pair for one in flag.options.covariates for pair in _coded(one, table, taken, flag)
        )
        covariates = np.reshape([*columns.values()], (len(columns), *taken.shape))
        return cls(
            taken, drifting, covariates, [*(f"drift({names[j]})" for j in drifting), *columns]
        )

    def take(self, rows: slice | Array) -> Occasions:
        return Occasions(
            self.taken[:, rows], self.drifting, self.covariates[..., rows], self.labels
        )

    def shifts(self, coefficients: Array) -> Array:
        """Return d_j + c'V_j of each reading, for coefficients in the order of the `labels`."""
        drifts, slopes = np.split(coefficients.ravel(), [len(self.drifting)])
        shifts = np.tensordot(slopes, self.covariates, axes=1)
        shifts[list(self.drifting)] += drifts[:, None]
        return shifts

    def products(self, values: Array) -> Array:
        """Return each row's sums of each term times `values`, which are (occasions, rows)."""
        of_covariates = np.einsum("cjn,jn->cn", self.covariates, values)
        return np.vstack([values[list(self.drifting)], of_covariates])

    def within(self, values: Array) -> Array:
        """Return the deviations of (occasions, rows) from their row's mean; zero at the gaps."""
        values = np.where(self.taken, values, 0)
        return self.taken * (values - values.sum(axis=0) / np.maximum(self.taken.sum(axis=0), 1))

    @property
    def scale(self) -> Array:
        """The natural size of each coefficient, for readings that vary by about 1."""
        sizes = [1 / spread(own[self.taken]) for own in self.covariates]
        return np.array([1.0] * len(self.drifting) + sizes)

    def gram(self, stack: Stack, name: str) -> Array:
        """Return the terms' mean products within rows, at their `scale`; refuse collinear ones."""
        units = self.scale
        deviations = (self.within(self.shifts(unit)) for unit in np.diag(units))
        gram = np.array([units * stack.mean(self.products(own)) for own in deviations])
        for count, label in enumerate(self.labels, 1):
            if np.linalg.eigvalsh(gram[:count, :count])[0] < 1e-10:
                raise InputError(
                    f"The readings of {name} do not show the effect of {label}: it does not vary "
                    "within rows, beyond the other terms of drift= and adjust=. Leave it out; what "
                    "describes the person belongs among the formula's terms."
                )
        return gram

    def usual_block(self, stack: Stack, name: str) -> Block:
        """Return the block of the covariates' means at the first readings, the usual occasion."""
        first, labels = 1.0 * self.taken[:1], self.labels[len(self.drifting) :]

        def terms(at: At) -> tuple[Array, Array]:
            return self.covariates[:, 0, at.rows], first[:, at.rows]

        sizes = 1 / self.scale[len(self.drifting) :]
        return ratio_of_sums(stack, f"{USUAL} of {name}", labels, terms, lambda _: sizes)


def _coded(
    covariate: Sequence[Expression], table: Table, taken: Array, flag: Flag
) -> list[tuple[str, Array]]:
    """Return a covariate's columns by name, (occasions, rows): of a category, its later levels'."""
    columns, name = [labels_of(one, table) for one in covariate], covariate[0].label
    used = [column[own] for column, own in zip(columns, taken, strict=True)]
    if any(frames.is_missing(own).any() for own in used):
        raise InputError(f"adjust= of {flag.column} is missing for some readings that were taken.")
    is_marked = any(one.marked_as_categories for one in covariate)
    if not is_marked and all(frames.is_number(own) for own in used if len(own)):
        numbers = np.zeros(taken.shape)
        numbers[taken] = np.concatenate([np.asarray(own, float) for own in used])
        frames.check_finite(numbers, f"adjust= of {flag.column}")
        return [(name, numbers)]
    labels = np.array([np.asarray(column, dtype=object) for column in columns])
    levels = frames.in_order(frames.distinct(labels[taken]))
    return [(f"{name}[T.{level}]", 1.0 * (taken & (labels == level))) for level in levels[1:]]


@dataclass(frozen=True)
class OccasionEffects:
    """The effects of `occasions` on the `measured` readings, by least squares within rows.

    A reading less d_j + c'(V_j - mean V_1) is unbiased for the truth, the long-run mean of first
    readings. The variable's values are such readings at the estimate under the `stack`'s weights.
    """

    name: str
    occasions: Occasions
    measured: Array
    stack: Stack

    def fit(self, stack: Stack) -> Stack:
        """Return the stack with two more blocks: the effects, and the covariates' usual values."""
        occasions, count = self.occasions, len(self.occasions.labels)

        def equations(at: At, own: Array) -> Array:
            here = occasions.take(at.rows)
            return here.products(here.within(self.measured[:, at.rows] - here.shifts(own)))

        units, gram = occasions.scale, occasions.gram(stack, self.name)
        moments = units * stack.mean(occasions.products(occasions.within(self.measured)))
        estimate = units * np.linalg.solve(gram, moments)
        scale = units * spread(self.measured[occasions.taken])
        name = f"{EFFECTS} of {self.name}"
        stack = stack.add(Block(name, occasions.labels, estimate, equations, scale, width=count))
        return stack.add(occasions.usual_block(stack, self.name)) if self.blocks > 1 else stack

    @property
    def blocks(self) -> int:
        """The number of blocks that `fit` adds."""
        return 2 if len(self.occasions.covariates) else 1

    def _taken_off(self, values: Sequence[Array], rows: slice) -> Array:
        """Return what is taken off each reading of some rows, given the values of its blocks."""
        effects, *usual = values
        shifts = self.occasions.take(rows).shifts(effects)
        return shifts - effects[len(self.occasions.drifting) :, 0] @ usual[0] if usual else shifts

    @cached_property
    def _at_estimate(self) -> Array:
        """What is taken off each reading at the estimate, (occasions, rows)."""
        at = self.fit(self.stack).at()
        return self._taken_off(at.values, at.rows)

    @property
    def adjusted(self) -> Array:
        """The readings less their occasions' effects, with gaps as NaN."""
        return self.measured - self._at_estimate

    def move(self, at: At, first: int) -> Array:
        """Return the change in each row's mean reading, if its blocks from `first` on are `at`."""
        now = self._taken_off(at.values[first : first + self.blocks], at.rows)
        taken = self.occasions.taken[:, at.rows]
        return ((self._at_estimate[:, at.rows] - now) * taken).sum(axis=0) / taken.sum(axis=0)
