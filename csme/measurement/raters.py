"""A category that several raters, tests or models have labelled, and reading their labels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from csme import limits
from csme.algebra import Array
from csme.estimating.auxiliary import Regressors
from csme.exceptions import InputError, show
from csme.formula import frames
from csme.formula.expressions import as_column
from csme.formula.flags import Flag, labels_of
from csme.formula.frames import Column, Table
from csme.measurement.labels import Misclassified, as_python, levels_of


@dataclass(frozen=True, kw_only=True)
class Rated(Misclassified):
    """A variable with the `ratings` of some `raters`, as codes (raters, rows), and -1 for a gap.

    Its own `codes` are those of the majority, or of the first rater among those who tie. `gold`
    has any true levels. The chances of the true levels follow the regressors `on`, and that
    `is_own_model` if it is the outcome's. The rows of each of the `groups` were rated about equally
    well.
    """

    raters: Sequence[str]
    ratings: Array
    gold: Array
    on: Regressors | None = None
    is_own_model: bool = False
    groups: Array | None = None

    @property
    def is_inverted(self) -> bool:
        return False

    @property
    def labels(self) -> Column:
        """The majority's label in each row, which is missing where nobody gave one."""
        labels = self.levels[self.codes]
        is_unrated = self.codes < 0
        return as_column(pd.Series(labels).mask(is_unrated)) if is_unrated.any() else labels

    def origin(self, counts: Array | None) -> str:
        gold = np.sum((self.gold >= 0) * (1 if counts is None else counts))
        return f"{len(self.raters)} raters" + (f", {gold:.10g} true" if gold else "")

    def remarks(self) -> Iterator[str]:
        yield (
            f"The raters of {self.name} are taken to err independently of each other. The "
            "uncorrected values are their majority's."
        )
        if self.groups is not None and not self.is_own_model:
            yield (
                f"How well {self.name} was rated depends on the other variables, so it is "
                f"corrected within {self.groups.max() + 1} groups of rows that were rated alike."
            )


def read_rated(flag: Flag, table: Table) -> Rated:
    """Return a variable with each rater's labels, or refuse raters that cannot be compared."""
    columns = {own.label: labels_of(own, table) for own in (flag.expression, *flag.details)}
    used = {name: _levels_in(own) for name, own in columns.items()}
    _check_levels(flag, used)
    fullest = columns[max(used, key=lambda name: len(used[name]))]
    levels = levels_of(flag, fullest[~frames.is_missing(fullest)])
    if len(levels) > limits.VALIDATED_LEVELS:
        raise InputError(
            f"{flag.name} has {len(levels)} levels, past the limit of {limits.VALIDATED_LEVELS} "
            "for rates that are estimated. Merge levels; or, for a number, take it out of C()."
        )
    plain = Misclassified(flag.name, flag.column, levels, np.empty(0))
    ratings = np.array([plain.codes_of(own, name) for name, own in columns.items()], np.int8)
    gold = np.full(table.rows, -1)
    if flag.gold is not None:
        gold = plain.codes_of(labels_of(flag.gold, table), f"validation= of {flag.column}")
    labelled = vars(replace(plain, codes=_majority(ratings, len(levels))))
    return Rated(**labelled, raters=list(columns), ratings=ratings, gold=gold)


def _levels_in(ratings: Column) -> list[object]:
    """Return the levels that one rater has used."""
    return [as_python(level) for level in pd.unique(ratings) if not pd.isna(level)]


def _check_levels(flag: Flag, used: dict[str, list[object]]) -> None:
    """Refuse a rater who never varies, or who has `used` a level that no other has."""
    for name, own in used.items():
        if len(own) < 2:
            says = f"says {show(own)} of every row" if own else "has rated no row"
            raise InputError(
                f"The rater {name} {says}, and so tells nothing of {flag.column}. Leave it out."
            )
    for name, own in used.items():
        others = {level for other in used if other != name for level in used[other]}
        if alone := [level for level in own if level not in others]:
            raise InputError(
                f"The raters of {flag.column} have different levels: only {name} has "
                f"{show(alone)}, and the others have {show(sorted(others, key=str), 10)}. All need "
                "the same levels, spelt and typed alike. Merge a level that is too rare for that."
            )


def _majority(ratings: Array, levels: int) -> Array:
    """Return the code with the most votes in each row. An earlier rater's wins a tie."""
    votes = np.array([(ratings == level).sum(axis=0) for level in range(levels)])
    most, rows = votes.max(axis=0), np.arange(ratings.shape[1])
    codes = np.full(len(rows), -1)
    for own in ratings[::-1]:
        codes = np.where((own >= 0) & (votes[own, rows] == most), own, codes)
    return codes
