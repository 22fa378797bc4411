"""The true variables that a likelihood sums over, with what some rows show of them.

A number's truth lies along an axis: its T on the working scale. An episodic one has a second axis,
its log odds of being above zero. A *case* is one choice of all that is discrete: a normal of each
mixture, and a level of each category. Within a case the axes are jointly normal.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from csme.algebra import Array
from csme.algebra.variants import Assignment
from csme.formula.frames import Column
from csme.truth import parameters as part
from csme.truth import shape
from csme.truth.parameters import Values
from csme.truth.readings import Readings
from csme.truth.true_values import Kinds, UsualValues

_USUAL_ORDER, _MOST_OF_A_CHANCE = 5, 240

LABEL_CHANCES = "chance of the label"
"""The values of a category that hold the chance of a row's label at each true level."""


def key(owner: str, name: str) -> str:
    """Return the name of one variable's part among the parts of all."""
    return f"{owner}: {name}"


def slope_key(owner: str, other: str) -> str:
    """Return the name of the slope of an axis in another, or in a level's indicator."""
    return key(owner, f"slope in {other}")


def reading_slope_key(owner: str, other: str) -> str:
    """Return the name of the slope of a variable's reading in a true one."""
    return key(owner, part.SLOPE if other == owner else f"reading's slope in {other}")


def correlation_key(first: str, second: str) -> str:
    """Return the name of the correlation between the errors of two variables on one occasion."""
    return key(" and ".join(sorted([first, second])), "errors' correlation")


def values_of(owner: str, values: Values) -> dict[str, Array]:
    """Return one variable's values, under the names that its own model gives them."""
    prefix = key(owner, "")
    return {k.removeprefix(prefix): own for k, own in values.items() if k.startswith(prefix)}


@dataclass(frozen=True)
class TrueNumber:
    """A continuous variable: its `column` of the model's table, and its `readings`.

    Its T has about this `sd`. The formula has a jump or a kink at each of its `breaks`, which
    say whether it is a jump. An episodic one's own model needed `chance_nodes` for its log odds.
    """

    column: str
    readings: Readings
    kinds: Kinds
    sd: float
    breaks: Mapping[float, bool] = field(default_factory=dict)
    chance_nodes: int = 0

    @property
    def name(self) -> str:
        return self.readings.name

    @property
    def chance(self) -> str:
        """The name of the axis of its log odds."""
        return f"chance of {self.name}"

    @property
    def axes(self) -> list[str]:
        return [self.chance, self.name] if self.readings.is_episodic else [self.name]

    def orders(self, order: int) -> list[int]:
        """Return the number of nodes on each axis. A chance that varies widely needs many."""
        of_chance = min(order * self.chance_nodes // _USUAL_ORDER, _MOST_OF_A_CHANCE)
        return [of_chance, order] if self.readings.is_episodic else [order]

    @property
    def jumps(self) -> list[float]:
        return [value for value, is_jump in self.breaks.items() if is_jump]

    @property
    def has_moving_units(self) -> bool:
        """Whether the true value at a given T depends on the parameters."""
        return self.readings.scale.power is not None or len(self.readings.occasions.covariates) > 0

    def true(self, values: Values, axes: Mapping[str, Array]) -> Array:
        """Return its true value, in its own units, at some points on the axes."""
        # The axis of its chance has the whole log odds, and not just a row's effect on them.
        own = values_of(self.name, values) | {part.CHANCE: np.zeros(1)}
        usual = UsualValues(self.readings, self.kinds, own)
        return usual.true(axes[self.name], axes.get(self.chance, 0.0))

    def exact_readings(self, values: Values) -> Array:
        """Return a mask of the readings that are the truth itself, (occasions, rows)."""
        own, readings = values_of(self.name, values), self.readings
        is_exact = readings.seen.copy()
        is_exact[: readings.own] &= own[part.ERROR] == 0
        is_exact[readings.own :] &= own.get(part.REFERENCE_ERROR, 0) == 0
        return is_exact


@dataclass(frozen=True)
class TrueCategory:
    """A misclassified variable, whose true level is `known` where that code is not negative."""

    name: str
    column: str
    levels: Column
    known: Array

    @property
    def indicators(self) -> list[str]:
        """The names of the indicators of its levels but the first."""
        return [f"{self.name}[{level}]" for level in self.levels[1:]]


@dataclass(frozen=True)
class Unknowns:
    """The true `numbers` and `categories` of the `rows` at these positions.

    `cases` has, for each discrete choice by name, its code in every case.
    """

    rows: Array
    numbers: Sequence[TrueNumber]
    categories: Sequence[TrueCategory]
    cases: Mapping[str, Array]

    @classmethod
    def of(
        cls,
        rows: int,
        numbers: Sequence[TrueNumber],
        categories: Sequence[TrueCategory],
        parts: Mapping[str, part.Part],
    ) -> Unknowns:
        """Return those of all rows, with the cases that these `parts` of a model allow."""
        counts = {category.name: len(category.levels) for category in categories}
        for number in numbers:
            for axis in number.axes:
                mixture = parts.get(key(axis, part.SHAPE))
                counts[axis] = 1 if mixture is None else shape.components_in(mixture.estimate)
            if key(number.name, part.TAILS) in parts:
                counts |= {tail_key(number.name, j): 2 for j in range(number.readings.own)}
        codes = np.array([*itertools.product(*map(range, counts.values()))]).T
        return cls(np.arange(rows), numbers, categories, dict(zip(counts, codes, strict=True)))

    @property
    def axes(self) -> list[str]:
        return [axis for number in self.numbers for axis in number.axes]

    def orders(self, order: int) -> list[int]:
        """Return the number of nodes on each axis, for a quadrature of this order."""
        return [own for number in self.numbers for own in number.orders(order)]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of cases and of rows."""
        return len(next(iter(self.cases.values()))), len(self.rows)

    @property
    def assignments(self) -> list[Assignment]:
        """The true levels of the categories in each case."""
        codes = [self.cases[category.name].tolist() for category in self.categories]
        return [tuple(own[case] for own in codes) for case in range(self.shape[0])]

    def take(self, rows: slice | Array) -> Unknowns:
        return Unknowns(
            self.rows[rows],
            [replace(one, readings=one.readings.take(rows)) for one in self.numbers],
            [replace(one, known=one.known[rows]) for one in self.categories],
            self.cases,
        )

    def alike(self, values: Values) -> Iterator[tuple[slice | Array, Unknowns]]:
        """Yield groups of rows in which each number is known, or cut off, or neither, in all."""
        codes = np.zeros(len(self.rows), int)
        for number in self.numbers:
            is_known = number.exact_readings(values).any(axis=0)
            codes = 4 * codes + 2 * is_known + number.readings.below.any(axis=0)
        if not np.ptp(codes):
            yield slice(None), self
            return
        for code in np.unique(codes):
            rows = np.flatnonzero(codes == code)
            yield rows, self.take(rows)


def tail_key(owner: str, occasion: int) -> str:
    """Return the name of the choice between the narrow and the wide error on one occasion."""
    return key(owner, f"error {occasion}")
