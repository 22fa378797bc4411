"""From a data set to the description of its errors, with any external validation study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.exceptions import InputError, OptionError
from csme.formula import frames
from csme.formula.expressions import Expression
from csme.formula.frames import Frame, Table
from csme.measurement.description import Measurement, match_error_cov
from csme.measurement.variables import Variable, read_variable
from csme.specification.arguments import Arguments
from csme.specification.dataset import Dataset
from csme.specification.rows import check_weights


class ValidationStudy(NamedTuple):
    """A mask of the complete `rows` of `validation_data`, and what was read on them.

    It has a column such as `mis(a)` for each of its `variables`. A study of the outcome alone may
    lack any exposure or covariate.
    """

    rows: Array
    table: Table
    variables: Mapping[str, Variable]


def exposure_columns(dataset: Dataset) -> list[str]:
    """The table's columns of the mismeasured variables other than the outcome."""
    outcome, pairs = _flagged_outcome(dataset), zip(dataset.flags, dataset.variables, strict=True)
    return [flag.column for flag, variable in pairs if variable is not outcome]


def read_validation_study(frame: Frame, dataset: Dataset) -> ValidationStudy:
    _check_has_reference(dataset, "validation_data")
    exposures = exposure_columns(dataset)
    referenced = [flag for flag in dataset.flags if flag.external]
    others = [flag for flag in dataset.flags if not flag.external and flag.column in exposures]
    exact = [f.expression for matrix in dataset.matrices for f in matrix.not_using(exposures)]
    if all(flag.keyword == "validation" and flag.column not in exposures for flag in referenced):
        others = [flag for flag in others if _has(frame, flag.expression)]
        exact = [expression for expression in exact if _has(frame, expression)]

    needed = [*exact, *(flag.expression for flag in (*referenced, *others))]
    needed += [flag.by for flag in referenced if flag.by]
    optional = [detail for flag in referenced for detail in flag.details]
    optional += [outcome for outcome in dataset.formulas[0].left if _has(frame, outcome)]
    table = frame.table(column for e in (*needed, *optional) for column in e.columns)
    rows = ~np.any([expression.incomplete(table) for expression in needed], axis=0)
    table, variables = table.take(rows), {}
    for flag in referenced:
        variables[flag.name] = read_variable(
            flag, table, dataset.learnt[flag.column], external=True
        )
    for flag in others:
        values = dataset.measured(flag, table)
        variables[flag.name] = Variable(flag.name, values, flag.keyword, values)
    measured = {flag.column: variables[flag.name].values for flag in (*referenced, *others)}
    return ValidationStudy(rows, table.replace(measured), variables)


def _has(frame: Frame, expression: Expression) -> bool:
    return all(
        frame.find(name) and not frames.is_missing(frame.column(name)).all()
        for name in expression.columns
    )


def describe_errors(
    arguments: Arguments, dataset: Dataset, study: ValidationStudy | None
) -> Measurement:
    outcome = _flagged_outcome(dataset)
    exposures = [variable for variable in dataset.variables if variable is not outcome]
    weights = _validation_weights(arguments, dataset, study)
    exact = {column for formula in dataset.formulas for column in formula.columns}
    exact -= {flag.column for flag in dataset.flags}
    names = match_error_cov(dataset.variables, arguments.error_cov, exact)
    validated = None if study is None else study.variables
    return Measurement(exposures, outcome, arguments.error_cov, names, validated, weights)


def _check_has_reference(dataset: Dataset, option: str) -> None:
    if not any(variable.has_reference for variable in dataset.variables):
        raise OptionError(f"{option}= needs a mis() with validation= or biomarker=.")


def _validation_weights(
    arguments: Arguments, dataset: Dataset, study: ValidationStudy | None
) -> Array | None:
    """On the rows of the study that has the references, and zero outside its subset."""
    what, given = "validation_weights", arguments.validation_weights
    if given is None:
        return None
    _check_has_reference(dataset, what)
    variables: Sequence[Variable]
    if study is None or arguments.validation_data is None:
        weights, variables = dataset.frame.numbers(given, what)[dataset.rows], dataset.variables
    else:
        weights = arguments.validation_data.numbers(given, what)[study.rows]
        variables = list(study.variables.values())
    inside = ~np.all([np.isnan(v.detail) for v in variables if v.has_reference], axis=0)
    check_weights(weights[inside], what)
    if not (np.isfinite(weights[inside]) & (weights[inside] > 0)).all():
        raise InputError(f"{what} must be positive and finite in every row with a reference.")
    return np.where(inside, weights, 0.0)


def _flagged_outcome(dataset: Dataset) -> Variable | None:
    left = dataset.formulas[0].left
    for flag, variable in zip(dataset.flags, dataset.variables, strict=True):
        if any(flag.column in expression.columns for expression in left):
            as_term = any(flag.column in formula.columns for formula in dataset.formulas)
            if as_term or [expression.column for expression in left] != [flag.column]:
                raise InputError(
                    f"A mismeasured outcome must stand alone on the left, as {flag.column} ~ ..., "
                    "with any transform inside the mis()."
                )
            return variable
    return None
