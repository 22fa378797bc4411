"""Reading what a `mis()` says of a category's mistakes: rates, a matrix, or true levels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from csme import limits
from csme.algebra import Array
from csme.exceptions import InputError, show
from csme.formula.expressions import Expression
from csme.formula.flags import Flag, labels_of
from csme.formula.frames import Column, Table
from csme.formula.keywords import PAIRS
from csme.formula.levels import Levels, read_levels
from csme.measurement.given_priors import as_prior, read_prior
from csme.measurement.labels import (
    Misclassified,
    UncertainRate,
    Validated,
    check_rate,
    levels_of,
    tells_levels_apart,
)

# Published tables are rounded, so their rows may miss 1 by this much for each level.
_ROUNDING = 0.005


def read_misclassified(flag: Flag, labels: Column, table: Table) -> Misclassified:
    """Return a flagged variable with its rates or true values; an external study's come later."""
    by = None if flag.by is None else read_levels(flag.by, table)
    if by is not None and len(by.labels) > limits.ERROR_LEVELS:
        raise InputError(
            f"by={by.name} has {len(by.labels):,} levels, past the limit of {limits.ERROR_LEVELS}. "
            "Merge levels, or give the rates as columns."
        )
    variable = Misclassified(flag.name, flag.column, levels_of(flag, labels), np.empty(0), by=by)
    variable = replace(variable, codes=variable.codes_of(labels, flag.column))
    if flag.keyword in PAIRS:
        return _with_given_rates(variable, flag, table)
    if flag.keyword == "matrix":
        matrix = _read_matrix(flag.details[0].evaluate(table), variable, flag.what)
        return replace(variable, matrix=matrix[:, :, None])
    if flag.external:
        return variable
    truth = variable.codes_of(labels_of(flag.details[0], table), flag.what)
    rows = np.flatnonzero(truth >= 0)
    groups = None if by is None else by.codes[rows]
    return variable.validated_by(Validated(rows, variable.codes[rows], truth[rows], groups=groups))


def _with_given_rates(variable: Misclassified, flag: Flag, table: Table) -> Misclassified:
    """Return a 0/1 variable with the flag's pair of rates, or with their priors."""
    keywords = PAIRS[flag.keyword]
    if not variable.is_binary:
        name, levels = variable.name, variable.level_names
        way_out = "For several levels use matrix=."
        if len(levels) == 2:
            way_out = f"Say which is the positive one, as in mis({name} == {levels[1]!r}, ...)."
        raise InputError(
            f"{keywords[0]}= and {keywords[1]}= are for a variable of 0 and 1, but {name} has "
            f"{show(levels)}. {way_out}"
        )
    rates, priors, is_by_level = {}, list[UncertainRate](), False
    for keyword, value in zip(keywords, flag.details, strict=True):
        what = f"{keyword}= of {flag.column}"
        if (by_level := _as_mapping(value)) is not None:
            rates[keyword], own = _by_level(by_level, variable.by, keyword, what)
            priors, is_by_level = priors + own, True
        elif (prior := read_prior(value, keyword, what)) is not None:
            rates[keyword] = np.array([prior.median])
            priors.append(UncertainRate(keyword, prior))
        else:
            rates[keyword] = value.finite_numbers(table, what)
    if variable.by is not None and not is_by_level:
        raise InputError(
            f"by= of {flag.column} needs a rate for each of its levels, as in "
            f"{keywords[0]}={dict.fromkeys(variable.by.labels[:2], 0.9)}."
        )
    return variable.with_rates(rates, priors)


def _as_mapping(value: Expression) -> Mapping[object, object] | None:
    """Return a keyword's value if it is a dict, and else None."""
    given = None if value.columns else value.evaluate(Table({}, 0))
    return given if isinstance(given, Mapping) else None


def _by_level(
    given: Mapping[object, object], by: Levels | None, keyword: str, what: str
) -> tuple[Array, list[UncertainRate]]:
    """Return each row's rate from those `given` for its level, and any that are distributions."""
    if by is None:
        raise InputError(f"{what} has a rate for each of some levels. Name their column with by=.")
    if lacking := [label for label in by.labels if label not in given]:
        raise InputError(
            f"{what} has no rate for the level {show(lacking)} of {by.name}, but only for "
            f"{show(list(given), 10)}. Both need the same levels, spelt and typed alike."
        )
    rates, priors = np.empty(len(by.labels)), []
    for level, label in enumerate(by.labels):
        if (prior := as_prior(value := given[label], keyword, what)) is not None:
            rates[level] = prior.median
            priors.append(UncertainRate(keyword, prior, level))
        elif isinstance(value, int | float | np.number):
            rates[level] = value
        else:
            raise InputError(f"{what} must give each level one number or one distribution.")
    return rates[by.codes], priors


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
