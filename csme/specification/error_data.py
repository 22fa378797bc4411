"""From a data set to the description of its errors, with any external validation study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from csme import limits
from csme.algebra import Array
from csme.exceptions import InputError, OptionError, UnsupportedError
from csme.formula import frames
from csme.formula.expressions import Expression, any_incomplete
from csme.formula.flags import Flag, labels_of
from csme.formula.frames import Column, Frame, Table
from csme.formula.levels import read_levels
from csme.formula.parsing import Parsed
from csme.measurement.description import Measurement, read_variable
from csme.measurement.given_sizes import with_error_cov
from csme.measurement.labels import Misclassified, Validated
from csme.measurement.variables import Variable
from csme.specification.arguments import Arguments
from csme.specification.dataset import Dataset
from csme.specification.rows import check_weights

_OF_EITHER_KIND = ("validation", "replicates")


class ValidationStudy(NamedTuple):
    """An external study: a mask of its complete `rows`, and what was read on them.

    It has a column such as `mis(a)` for each of its `variables`. A study of the outcome alone may
    lack any exposure or covariate.
    """

    rows: Array
    table: Table
    variables: Mapping[str, Variable]
    index: pd.Index


def with_categories_marked(parsed: Parsed, arguments: Arguments) -> Parsed:
    """Decide of each variable with `validation=` or `replicates=` whether it is misclassified."""
    marked = {column for e in parsed.expressions for column in e.marked_as_categories}
    formula = parsed.formulas[0]
    outcomes = set(formula.left_columns) - formula.columns  # as in I(after - before) ~ mis(before)

    def is_category(flag: Flag) -> bool:
        """Whether the variable stands in `C()`, is no number, or is an outcome of a few levels."""
        if flag.column in marked or (arguments.has_levels and flag.column in outcomes):
            return True
        try:
            labels = labels_of(flag.expression, parsed.frame.table(flag.expression.columns))
        except InputError:  # reading it as numbers will report that
            return False
        if not frames.is_number(labels):
            return True
        if flag.column in outcomes and all(e.column is None for e in formula.left):
            return len(pd.unique(labels)) <= limits.VALIDATED_LEVELS  # as in I(mis(k) == 3) ~ ...
        if arguments.is_distribution:
            frame = parsed.validation_frame if flag.external else parsed.frame
            assert frame is not None
            others = (labels_of(own, frame.table(own.columns)) for own in flag.details)
            return all(map(_is_zero_or_one, (labels, *others)))
        is_risk = flag.column in outcomes and isinstance(arguments.family, families.Binomial)
        return is_risk and _is_zero_or_one(labels)

    flags = [
        replace(flag, is_category=is_category(flag)) if flag.keyword in _OF_EITHER_KIND else flag
        for flag in parsed.flags
    ]
    for flag in flags:
        if flag.gold is not None and not flag.is_category:
            raise InputError(
                f"The error of {flag.name} is described twice, by replicates= and validation=. "
                f"Give one; or, if these are raters of a category, write C({flag.column})."
            )
    return replace(parsed, flags=flags)


def _is_zero_or_one(values: Column) -> bool:
    """Whether a column holds numbers, all of which are 0, 1 or missing."""
    return frames.is_number(values) and bool(
        np.isin(values[~frames.is_missing(values)], (0, 1)).all()
    )


def check_is_one_variable(parsed: Parsed) -> None:
    """Refuse a distribution's formula unless just its left side is mismeasured."""
    formula, flags = parsed.formulas[0], {flag.column: flag for flag in parsed.flags}
    left = formula.left[0]
    column = left.column or next(iter(left.marked_as_categories), None)
    if len(formula.left) > 1 or column not in flags:
        raise InputError(
            "The formula of a distribution begins with one mis(), with any function inside it, as "
            "in 'mis(np.log(a), replicates=[a2]) ~ age'. For a variable without error, give sd=0."
        )
    if terms := [name for name in flags if name in formula.columns]:
        raise UnsupportedError(
            f"The terms of a distribution must be exact, and {terms[0]} is not. Leave it out: the "
            "distribution over all rows does not need it."
        )
    if flags[column].keyword == "instrument":
        raise UnsupportedError(
            f"An instrument does not show how much the true {flags[column].name} varies. If it is "
            "a second measurement on the same scale, give it as replicates=; or else give "
            "reliability=."
        )
    if left.column is None and not flags[column].is_misclassified:
        raise InputError(f"The error of {flags[column].name} is that of a number, so take off C().")


def exposure_columns(dataset: Dataset) -> list[str]:
    """Return the table's columns of the continuous mismeasured variables other than the outcome."""
    outcome = _flagged_outcome(dataset)
    return [flag.column for flag, variable in dataset.continuous if variable is not outcome]


def read_validation_study(frame: Frame, dataset: Dataset) -> ValidationStudy | None:
    """Read `validation_data` on its complete rows.

    It is None if the study is only for misclassified variables, which need no more than their
    labels.
    """
    _check_has_reference(dataset, "validation_data")
    exposures = exposure_columns(dataset)
    if not (referenced := [flag for flag in dataset.continuous_flags if flag.external]):
        return None
    mismeasured = [*exposures, *dataset.true_levels.columns]
    others = [flag for flag in dataset.flags if not flag.external and flag.column in exposures]
    exact = [f.expression for matrix in dataset.matrices for f in matrix.not_using(mismeasured)]
    if all(flag.keyword == "validation" and flag.column not in exposures for flag in referenced):
        others = [flag for flag in others if _has(frame, flag.expression)]
        exact = [expression for expression in exact if _has(frame, expression)]

    needed = [*exact, *(flag.expression for flag in (*referenced, *others))]
    needed += [flag.by for flag in referenced if flag.by]
    optional = [e for flag in referenced for e in (*flag.details, *flag.options.limits)]
    optional += [outcome for outcome in dataset.formulas[0].left if _has(frame, outcome)]
    table = frame.table(column for e in (*needed, *optional) for column in e.columns)
    rows = ~any_incomplete(needed, table)
    table, variables = table.take(rows), {}
    for flag in referenced:
        here = replace(flag, external=False)
        variables[flag.name] = read_variable(here, table, dataset.learnt[flag.column])
    for flag in others:
        values = np.asarray(dataset.measured(flag, table))
        variables[flag.name] = Variable(flag.name, values)
    measured = {flag.column: variables[flag.name].values for flag in (*referenced, *others)}
    return ValidationStudy(rows, table.replace(measured), variables, frame.index[rows])


def _has(frame: Frame, expression: Expression) -> bool:
    """Whether the frame has every column of an expression, each with at least one value."""
    return all(
        frame.find(name) and not frames.is_missing(frame.column(name)).all()
        for name in expression.columns
    )


def describe_errors(
    arguments: Arguments, dataset: Dataset, study: ValidationStudy | None
) -> Measurement:
    """Return all that is known of the errors, from `mis()`, `error_cov=` and any external study."""
    outcome = _flagged_outcome(dataset)
    _check_instruments(dataset, outcome)
    weights = _validation_weights(arguments, dataset, study)
    exact = {column for formula in dataset.formulas for column in formula.columns}
    exact -= {flag.column for flag in dataset.flags}
    variables = with_error_cov(dataset.variables, arguments.error_cov, exact)
    exposures = [v for v in variables if outcome is None or v.name != outcome.name]
    outcome = outcome and next(v for v in variables if v.name == outcome.name)
    validated = None if study is None else study.variables
    labels = [_with_its_study(variable, arguments, dataset) for variable in dataset.misclassified]
    return Measurement(exposures, outcome, validated, weights, misclassified=labels)


def _check_instruments(dataset: Dataset, outcome: Variable | None) -> None:
    """Refuse an instrument of the outcome, or one made of a reading, the outcome or the terms."""
    left = dataset.data_columns(dataset.formulas[0].left_columns)
    terms = dataset.data_columns(dataset.formulas[0].columns)
    for flag, variable in dataset.continuous:
        if not variable.instruments:
            continue
        if outcome is not None and flag.name == outcome.name:
            raise InputError(
                f"instrument= is for an exposure, and {flag.name} is the outcome. An error of mean "
                "zero in an outcome does no harm, so take mis() off it."
            )
        for instrument in flag.details:
            used = set(instrument.columns)
            if tainted := used.intersection([*left, *flag.expression.columns]):
                raise InputError(
                    f"The instrument {instrument.label} is made from {tainted.pop()}, so it shares "
                    "the error that it is to avoid. Use another variable."
                )
            if used.issubset(terms):
                raise InputError(
                    f"The instrument {instrument.label} is also a term of the model, or made of "
                    f"its terms. It must bear on the outcome through {flag.name} alone: take it "
                    "out of one of the two."
                )


def _with_its_study(
    variable: Misclassified, arguments: Arguments, dataset: Dataset
) -> Misclassified:
    """Return a misclassified variable with any external validation, and its validation weights."""
    flag, frame, used = dataset.flag(variable.column), dataset.frame, dataset.rows
    assert flag is not None
    if flag.external and arguments.validation_data is not None:
        frame, pair = arguments.validation_data, (flag.expression, flag.details[0])
        code = [*pair, *filter(None, [flag.by])]
        table, used = frame.table(c for e in code for c in e.columns), np.ones(len(frame), bool)
        labels, truth = (
            variable.codes_of(labels_of(e, table), f"{e.label} in validation_data") for e in pair
        )
        rows, groups = np.flatnonzero((labels >= 0) & (truth >= 0)), None
        if flag.by is not None and variable.by is not None:
            groups = read_levels(flag.by, table.take(rows)).among(variable.by.labels).codes
        validated = Validated(rows, labels[rows], truth[rows], external=True, groups=groups)
        variable = variable.validated_by(validated)
    if variable.validated is None or arguments.validation_weights is None:
        return variable
    validated = variable.validated
    of_frame = frame.numbers(arguments.validation_weights, "validation_weights")
    _check_validation_weights(weights := of_frame[used][validated.rows])
    return replace(variable, validated=replace(validated, weights=weights))


def _check_has_reference(dataset: Dataset, option: str) -> None:
    """Refuse an `option` that needs a variable with a reference, if there is none."""
    if any(flag.syntax.is_reference for flag in dataset.flags):
        return
    if any(flag.is_rated for flag in dataset.flags):
        raise OptionError(
            f"Raters take no {option}=. Their true values stand in the data itself, in rows that "
            "may be chosen by the ratings, or by any variable of the formula."
        )
    raise OptionError(f"{option}= needs a mis() with validation= or biomarker=.")


def _validation_weights(
    arguments: Arguments, dataset: Dataset, study: ValidationStudy | None
) -> Array | None:
    """Return the validation weights on the rows of the study with the references; 0 without one."""
    what, given = "validation_weights", arguments.validation_weights
    if given is None:
        return None
    _check_has_reference(dataset, what)
    variables: Sequence[Variable]
    if arguments.validation_data is None:
        weights, variables = dataset.frame.numbers(given, what)[dataset.rows], dataset.variables
    elif study is None:
        return None
    else:
        weights = arguments.validation_data.numbers(given, what)[study.rows]
        variables = list(study.variables.values())
    known = [~np.isnan(variable.reference) for variable in variables if variable.has_reference]
    known += [variable.truth >= 0 for variable in dataset.misclassified if variable.has_subset]
    inside = np.any(known, axis=0)
    _check_validation_weights(weights[inside])
    return np.where(inside, weights, 0.0)


def _check_validation_weights(weights: Array) -> None:
    """Refuse weights of rows with a reference unless all are positive and finite."""
    check_weights(weights, what := "validation_weights")
    if not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError(f"{what} must be positive and finite in every row with a reference.")


def _flagged_outcome(dataset: Dataset) -> Variable | None:
    """Return the outcome if it has a continuous error, and refuse one that does not stand alone."""
    left = dataset.formulas[0].left
    for flag, variable in dataset.continuous:
        if flag.column in dataset.formulas[0].left_columns:
            is_alone = [expression.column for expression in left] == [flag.column]
            is_term = any(flag.column in formula.columns for formula in dataset.formulas)
            if is_alone == is_term:
                raise InputError(
                    f"A mismeasured outcome must stand alone on the left, as {flag.column} ~ ..., "
                    "with any transform inside the mis()."
                )
            if is_alone:
                return variable
    return None
