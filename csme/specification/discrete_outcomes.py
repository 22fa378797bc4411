"""Reading the outcomes of ordered, multinomial and negative binomial models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.exceptions import InputError, UnsupportedError, show
from csme.formula import frames
from csme.formula.expansion import expand
from csme.formula.expressions import Expression, as_column
from csme.formula.factors import Factor
from csme.formula.frames import Column
from csme.formula.parsing import Parsed
from csme.formula.transforms import C
from csme.outcomes.discrete import Discrete
from csme.outcomes.multinomial import Multinomial
from csme.outcomes.negative_binomial import Overdispersed
from csme.outcomes.ordered import OrderedLevels
from csme.specification.arguments import ESTIMATORS, Arguments
from csme.specification.dataset import Dataset
from csme.specification.response import outcome_name, total_offset

# An outcome with more is a measurement or an identifier.
_MOST_LEVELS = 50

_NOT_IN_ANY = {
    "absorb": "Put that column in the formula in C(), which is right if each level has many rows.",
    "var_weights": "Give freq_weights= for repeated rows, or sampling_weights= for a survey's.",
}
_NOT_IN = {
    "OrderedModel": {"exposure": "Use offset=, or put its log in the formula."},
    "MNLogit": dict.fromkeys(("offset", "exposure"), "Put it in the formula."),
    "NegativeBinomial": {},
}


def checked(arguments: Arguments, parsed: Parsed) -> Parsed:
    """Refuse the options and errors that the model does not take, and return its formulas.

    An ordered model's always has an intercept, which becomes its first threshold.
    """
    title, (formula, *others) = ESTIMATORS[arguments.estimator].title.lower(), parsed.formulas
    for option, way_out in (_NOT_IN_ANY | _NOT_IN[arguments.estimator]).items():
        if getattr(arguments, option) is not None:
            raise UnsupportedError(f"{option}= does not go with {title} models. {way_out}")
    for flag in (flag for flag in parsed.flags if flag.column in formula.left_columns):
        if not arguments.has_levels:
            raise UnsupportedError(
                f"An error in the outcome {flag.name} would pass for overdispersion. Take mis() "
                "off it if that error has a mean of zero, which leaves the coefficients right. "
                "With validation=, use csme.poisson()."
            )
        if not flag.is_misclassified:
            raise UnsupportedError(
                f"The outcome {flag.name} has levels, so its error has no variance. Describe its "
                "mistakes with matrix= or validation= in mis()."
            )
        if flag.column in formula.columns:
            raise InputError(f"The misclassified outcome {flag.name} cannot be a term as well.")
    if arguments.estimator != "OrderedModel":
        return parsed
    formula = replace(formula, terms=((), *filter(None, formula.terms)))
    return replace(parsed, formulas=[formula, *others])


def discrete_model(arguments: Arguments, dataset: Dataset, variables: Sequence[str]) -> Discrete:
    """Return the model of the first formula, after checking its outcome."""
    name, (left, *others) = outcome_name(dataset), dataset.formulas[0].left
    if others or len((factor := dataset.factors[left]).values) > 1:
        raise InputError(f"The left side must be one column, with each row's outcome; not {name}.")
    fields: dict[str, Any] = {
        "expansion": expand(dataset.matrices[0], variables, dataset.true_levels),
        "family": arguments.family,
        "offset": total_offset(dataset.vectors, arguments.family),
        "observed": dataset.observed,
        "outcome": name,
        "row_mass": dataset.stack.row_mass,
    }
    model: Discrete
    if arguments.has_levels:
        kind = OrderedLevels if arguments.estimator == "OrderedModel" else Multinomial
        levels = _levels(arguments, dataset, factor, kind is OrderedLevels)
        values = levels if factor.levels is None else map(factor.levels.index, levels)
        positions = {float(value): position for position, value in enumerate(values)}
        model = kind(y=factor.values[0], levels=_labels(levels), positions=positions, **fields)
        _check_true_levels(dataset, left, list(positions), name)
        model = replace(model, y=model.coded(model.y))
    else:
        model = Overdispersed(y=_counts(factor, name), **fields)
    if twice := [own for own in model.names if model.names.count(own) > 1]:
        raise InputError(f"Two of the model's parameters would be named {twice[0]}. Rename one.")
    return model


def _counts(factor: Factor, name: str) -> Array:
    """Return an outcome's counts, and refuse any other values."""
    if factor.levels is not None:
        raise InputError(f"The outcome {name} must be counts, not {show(factor.levels)}.")
    y = np.asarray(factor.values[0], dtype=float)
    if (y < 0).any():
        raise InputError(
            f"The counts of {name} are negative in {np.sum(y < 0)} rows "
            f"({show(np.unique(y[y < 0]))}). Replace any codes for a missing value with np.nan."
        )
    if (is_fraction := abs(y - y.round()) > 1e-9).any():
        raise InputError(
            f"The counts of {name} are not whole numbers in {is_fraction.sum()} rows "
            f"({show(y[is_fraction], 3)}). For a rate, give the count, with its time at risk as "
            "exposure=. For any other amount, use csme.poisson(), which needs only the mean."
        )
    if not y.any():
        raise InputError(f"The outcome {name} has no events: it is 0 in every row.")
    return y.round()


def _levels(arguments: Arguments, dataset: Dataset, factor: Factor, is_ordered: bool) -> list[Any]:
    """Return an outcome's levels in their order, each of which must have a row."""
    name, values = outcome_name(dataset), np.unique(factor.values[0])
    fitted = values.tolist() if factor.levels is None else [factor.levels[k] for k in values]
    if len(fitted) > _MOST_LEVELS:
        raise InputError(
            f"The outcome {name} has {len(fitted):,} levels, and this model takes up to "
            f"{_MOST_LEVELS}. Merge some; or, if it is a measurement, use csme.ols()."
        )
    levels, has_order = _declared(arguments, dataset, factor.expression)
    if is_ordered and not has_order:
        raise InputError(
            f"The levels of {name} ({show(levels)}) have no order. Make its column a "
            "pd.Categorical(column, [lowest, ..., highest], ordered=True). If they truly have "
            "none, use csme.mnlogit()."
        )
    if empty := [level for level in levels if level not in fitted]:
        raise InputError(
            f"The level {show(empty)} of {name} has no events: no row that is fitted has it, with "
            "a weight above zero and no missing value. Leave out the rows that have it, and if "
            "the column is categorical, call its cat.remove_unused_categories()."
        )
    if len(levels) < 2:
        raise InputError(f"The outcome {name} is {show(levels)} in every row.")
    return levels


def _declared(arguments: Arguments, dataset: Dataset, left: Expression) -> tuple[list[Any], bool]:
    """Return the levels that the user's outcome has or declares, and whether they have an order."""
    flag = dataset.flag(left.column)
    source = left if flag is None else flag.expression
    column: Column
    if source.column and not dataset.flag(source.column):  # with the rows that were dropped
        column = arguments.data.column(source.column)
        column = column if arguments.subset is None else column[arguments.subset]
    else:
        value = source.evaluate(dataset.table)
        if isinstance(value, C) and value.levels is not None:
            return list(value.levels), True
        column = as_column(value.data if isinstance(value, C) else value)
    if isinstance(column, pd.Categorical):
        is_of_numbers = frames.is_number(column.categories.to_numpy())
        has_order = column.ordered or (is_of_numbers and column.categories.is_monotonic_increasing)
        return list(column.categories), bool(has_order)
    levels = frames.in_order(frames.distinct(column).tolist())
    return levels, frames.is_number(column)


def _labels(levels: Sequence[Any]) -> list[str]:
    """Return the levels as text, with whole numbers as integers."""
    is_whole = all(isinstance(level, float) and level.is_integer() for level in levels)
    return [str(int(level) if is_whole else level) for level in levels]


def _check_true_levels(dataset: Dataset, left: Expression, known: list[float], name: str) -> None:
    """Refuse a misclassified outcome with a true level that no row was given as its label."""
    if not all(np.isin(own, known).all() for own in dataset.at_true_levels(left).values):
        raise InputError(
            f"A level that {name} may truly have is no row's label. Merge it with another."
        )
