"""A misclassified variable: its labels, and what its `mis()` says of the chances of a mistake."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from csme import limits
from csme.algebra import Array
from csme.estimating.priors import Prior
from csme.exceptions import InputError, show
from csme.formula import frames
from csme.formula.flags import Flag, labels_of
from csme.formula.frames import Column, Table
from csme.formula.keywords import RATES
from csme.formula.levels import indicators_of
from csme.measurement.given_priors import read_prior

# Published tables are rounded, so their rows may miss 1 by this much for each level.
_ROUNDING = 0.005


class NoBetterThanChanceError(InputError):
    """A sensitivity and a specificity add up to 1 or less."""


@dataclass(frozen=True)
class Validated:
    """The codes of `labels` and `truth` on some `rows` of this study, or of an `external` one."""

    rows: Array
    labels: Array
    truth: Array
    external: bool = False
    weights: Array | None = None


@dataclass(frozen=True)
class Misclassified:
    """A variable with wrong labels, whose `codes` are the positions of the labels in `levels`.

    Its rates are a `matrix` of (true level, label, one or every row), or are estimated from
    `validated` rows. `priors` are by keyword, and the matrix then has their medians.
    """

    name: str
    column: str
    levels: Column
    codes: Array
    matrix: Array | None = None
    priors: Mapping[str, Prior] = field(default_factory=dict)
    validated: Validated | None = None

    @property
    def level_names(self) -> list[Any]:
        return [_as_python(level) for level in self.levels]

    @property
    def is_binary(self) -> bool:
        """Whether its levels are 0 and 1, so that it has a sensitivity and a specificity."""
        return self.level_names == [0, 1]

    @property
    def has_subset(self) -> bool:
        """Whether some of the study's own rows have the truth."""
        return self.validated is not None and not self.validated.external

    @property
    def indicators(self) -> Array:
        """The indicators of the labels, (levels, rows)."""
        return indicators_of(self.codes, len(self.levels))

    @property
    def truth(self) -> Array:
        """The code of each row's true level, and -1 where it is unknown."""
        codes = np.full(len(self.codes), -1)
        if self.validated is not None and self.has_subset:
            codes[self.validated.rows] = self.validated.truth
        return codes

    def with_rates(self, rates: Mapping[str, Array], priors: Mapping[str, Prior]) -> Misclassified:
        """Return the variable under a given sensitivity and specificity, which are checked."""
        for keyword, values in rates.items():
            check_rate(values, f"{keyword}= of {self.name}")
        sensitivity, specificity = np.broadcast_arrays(*(rates[keyword] for keyword in RATES))
        if (chance := sensitivity + specificity <= 1).any():
            raise NoBetterThanChanceError(
                f"The sensitivity and specificity of {self.name} add up to "
                f"{(sensitivity + specificity)[chance][0]:.3g}. They must add up to more than 1, "
                "or the labels are no better than chance. They are the chances of being right, not "
                "of a mistake; and if 0 and 1 are swapped in the labels, recode them."
            )
        matrix = binary_matrix(sensitivity, specificity)
        return replace(self, matrix=matrix, priors=priors, validated=None)

    def assuming(self, rates: Mapping[str, float], fitted: Array) -> Misclassified:
        """Return it with one or both rates replaced. The other stays as given, or as `fitted`."""
        matrix = fitted[:, :, None] if self.matrix is None else self.matrix
        both = binary_rates(matrix)
        both |= {keyword: np.array([rate]) for keyword, rate in rates.items()}
        return self.with_rates(both, {k: v for k, v in self.priors.items() if k not in rates})

    def validated_by(self, validated: Validated) -> Misclassified:
        """Return the variable with its validated rows, among which every true level must occur."""
        if len(self.levels) > limits.VALIDATED_LEVELS:
            raise InputError(
                f"{self.name} has {len(self.levels)} levels, past the limit of "
                f"{limits.VALIDATED_LEVELS} for rates that are estimated. Merge levels, or give "
                "matrix=. If it is meant as a number, take it out of C(), or use pd.to_numeric."
            )
        if never := [v for k, v in enumerate(self.level_names) if k not in validated.truth]:
            where = "validation_data" if validated.external else "the data"
            raise InputError(
                f"The level {show(never)} of {self.name} is never validated: none of the "
                f"{len(validated.rows)} rows of {where} that have a true value has that one. Merge "
                "it with another level, or validate more rows."
            )
        return replace(self, validated=validated)

    def codes_of(self, column: Column, what: str) -> Array:
        """Return the position in the levels of each of a column's values; -1 if missing."""
        codes, distinct = pd.factorize(column)
        position = {level: k for k, level in enumerate(self.level_names)}
        if unknown := [_as_python(level) for level in distinct if level not in position]:
            raise InputError(
                f"{what} has the level {show(unknown)}, but the labels of {self.name} are "
                f"{show(self.level_names, 10)}. Both need the same levels, spelt and typed alike."
            )
        return np.array([*(position[level] for level in distinct), -1])[codes]


def binary_rates(matrix: Array) -> dict[str, Array]:
    return {"sensitivity": matrix[1, 1], "specificity": matrix[0, 0]}


def binary_matrix(sensitivity: Array, specificity: Array) -> Array:
    """Return the chances of (true level, label, rows) that a sensitivity and specificity give."""
    sensitivity, specificity = np.broadcast_arrays(sensitivity, specificity)
    return np.array([[specificity, 1 - specificity], [1 - sensitivity, sensitivity]])


def _as_python(level: Any) -> Any:
    """Return a level as a Python value, with 1.0 as 1: gaps turn whole numbers into floats."""
    level = level.item() if isinstance(level, np.generic) else level
    return int(level) if isinstance(level, float) and level.is_integer() else level


def read_misclassified(flag: Flag, labels: Column, table: Table) -> Misclassified:
    """Return a flagged variable with its rates or true values; an external study's come later."""
    levels = _levels(flag, labels)
    variable = Misclassified(flag.name, flag.column, levels, np.empty(0))
    variable = replace(variable, codes=variable.codes_of(labels, flag.column))
    if flag.keyword == "rates":
        return _with_given_rates(variable, flag, table)
    if flag.keyword == "matrix":
        matrix = _read_matrix(flag.details[0].evaluate(table), variable, flag.what)
        return replace(variable, matrix=matrix[:, :, None])
    if flag.external:
        return variable
    truth = variable.codes_of(labels_of(flag.details[0], table), flag.what)
    rows = np.flatnonzero(truth >= 0)
    return variable.validated_by(Validated(rows, variable.codes[rows], truth[rows]))


def _levels(flag: Flag, labels: Column) -> Column:
    """Return the labels' distinct values, in a formula's order and in the column's own type."""
    if isinstance(labels, pd.Categorical):
        levels = labels.remove_unused_categories().unique().sort_values()
    else:
        levels = np.array(frames.in_order(pd.unique(labels)), dtype=labels.dtype)
    if len(levels) < 2:
        raise InputError(f"{flag.column} is {show(levels)} in every row.")
    if flag.keyword != "rates" and len(levels) > limits.COPIES:
        raise InputError(
            f"{flag.name} has {len(levels):,} levels ({show(levels)}), past the limit of "
            f"{limits.COPIES} copies of a row. Merge levels; or, if it is meant as a number, "
            "convert it with pd.to_numeric and take it out of any C()."
        )
    if len(levels) == 2 and [_as_python(level) for level in levels] == [1, 0]:
        return levels[::-1]
    return levels


def _with_given_rates(variable: Misclassified, flag: Flag, table: Table) -> Misclassified:
    """Return a 0/1 variable with the flag's sensitivity and specificity, or their priors."""
    if not variable.is_binary:
        name, levels = variable.name, variable.level_names
        way_out = "For several levels use matrix=."
        if len(levels) == 2:
            way_out = f"Say which is the positive one, as in mis({name} == {levels[1]!r}, ...)."
        raise InputError(
            f"sensitivity= and specificity= are for a variable of 0 and 1, but {name} has "
            f"{show(levels)}. {way_out}"
        )
    rates, priors = {}, {}
    for keyword, value in zip(RATES, flag.details, strict=True):
        what = f"{keyword}= of {flag.column}"
        if (prior := read_prior(value, keyword, what)) is not None:
            priors[keyword], rates[keyword] = prior, np.array([prior.median])
        else:
            rates[keyword] = value.finite_numbers(table, what)
    return variable.with_rates(rates, priors)


def check_rate(values: Array, what: str) -> None:
    """Refuse rates that are missing, or outside 0 to 1."""
    if (gaps := np.isnan(values)).any():
        where = f" in {gaps.sum()} rows" if values.size > 1 else ""
        raise InputError(f"{what} is missing{where}. Every row needs its rates.")
    if (outside := (values < 0) | (values > 1)).any():
        first = values[outside][0]
        hint = f" If that is a percentage, give {first / 100:g}." if 1 < first <= 100 else ""
        raise InputError(f"{what} must lie from 0 to 1, but has {first:g}.{hint}")


def _read_matrix(given: object, variable: Misclassified, what: str) -> Array:
    """Return the user's `matrix=`, checked, as (true level, label) in the variable's order."""
    if isinstance(given, pd.DataFrame):
        if given.index.has_duplicates or given.columns.has_duplicates:
            raise InputError(f"{what} names a level twice.")
        given = {true: row.to_dict() for true, row in given.iterrows()}
    if not (isinstance(given, Mapping) and all(isinstance(r, Mapping) for r in given.values())):
        raise InputError(
            f"{what} must be labelled, so that no level is taken for another: a DataFrame with the "
            "true levels as its index and the recorded ones as its columns, or a dict of dicts, "
            f"matrix[true][recorded]. The levels are {show(variable.level_names, 10)}."
        )
    levels = variable.level_names
    _check_same_levels(list(given), variable, f"The true levels in {what}")
    recorded = list(dict.fromkeys(level for row in given.values() for level in row))
    _check_same_levels(recorded, variable, f"The recorded levels in {what}")
    try:
        matrix = np.array([[given[k].get(j, 0.0) for j in levels] for k in levels], dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers.") from None
    _check_is_chances(matrix, levels, what)
    matrix /= matrix.sum(axis=1, keepdims=True)
    if np.linalg.svd(matrix, compute_uv=False)[-1] < 1e-8:
        raise InputError(
            f"{what} is singular: the labels cannot tell some of the true levels apart. Merge them."
        )
    if not tells_levels_apart(matrix):
        raise InputError(
            f"Under {what} the labels are no better than chance, or swap some levels. Check that "
            "its rows and columns have the right names; if the labels are swapped, recode them."
        )
    return matrix


def tells_levels_apart(matrix: Array) -> bool:
    """Whether the rates stay invertible all the way from perfect labels to these.

    For two levels, that is whether the sensitivity plus the specificity exceeds 1.
    """
    values = np.linalg.eigvals(np.moveaxis(matrix, (0, 1), (-2, -1)))
    return not ((values.real < 1e-8) & (abs(values.imag) < 1e-8)).any()


def _check_same_levels(named: Sequence[Any], variable: Misclassified, what: str) -> None:
    """Refuse a matrix whose `named` levels are not exactly those of the variable."""
    if set(named) != set(variable.level_names):
        raise InputError(
            f"{what} are {show(named, 10)}, but the labels of {variable.name} in the rows that are "
            f"fitted are {show(variable.level_names, 10)}. Both need the same levels, spelt and "
            "typed alike. A level that no row has must be merged with another."
        )


def _check_is_chances(matrix: Array, levels: Sequence[Any], what: str) -> None:
    """Refuse a matrix unless each row holds chances that sum to 1, to within rounding."""
    if np.isnan(matrix).any():
        raise InputError(f"{what} has missing entries. Give 0 for a mistake that is never made.")
    if (matrix > 1).any() and (matrix >= 0).all():
        raise InputError(
            f"{what} must hold chances from 0 to 1, but has {matrix.max():g}. Divide percentages "
            "by 100. For counts, give the validated rows as validation_data=, which also allows "
            "for their uncertainty."
        )
    check_rate(matrix, what)
    by_row, by_column = (abs(matrix.sum(axis=axis) - 1) for axis in (1, 0))
    slack = _ROUNDING * len(matrix) + 1e-9
    # Columns that sum to 1 exactly are no accident of rounding.
    if by_column.max() < 1e-9 < by_row.max() or by_column.max() <= slack < by_row.max():
        raise InputError(
            f"{what} looks transposed: its columns sum to 1 and its rows do not. The rows must be "
            "the true levels, so transpose it. Predictive values, the chances of the truth given "
            "the label, are no such matrix."
        )
    if by_row.max() > slack:
        worst = int(np.argmax(by_row))
        raise InputError(
            f"Each row of {what} must sum to 1, but that of the true level {levels[worst]!r} sums "
            f"to {matrix[worst].sum():.4g}."
        )
