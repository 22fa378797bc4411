"""From a data set to the description of its errors, and what that description comes to."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.corrections.calibration import Covariates
from csme.estimating.stack import Stack
from csme.exceptions import ErrorTooLargeError, InputError, OptionError
from csme.formula.factors import Factor
from csme.formula.frames import Table
from csme.formula.matrix import MatrixColumn, ModelMatrix
from csme.measurement.covariance import ErrorModel
from csme.measurement.description import Measurement, match_error_cov
from csme.measurement.variables import Variable, finite_numbers
from csme.measurement.views import VarianceBoundError
from csme.models.dataset import Dataset, check_weights


class Errors:
    """`measurement` describes the errors; `columns` are the exposures' in the model's table."""

    def __init__(self, dataset: Dataset, options: Mapping[str, Any]) -> None:
        self._dataset = dataset
        outcome = _flagged_outcome(dataset)
        exposures = [variable for variable in dataset.variables if variable is not outcome]
        pairs = zip(dataset.flags, dataset.variables, strict=True)
        self.columns = [flag.column for flag, variable in pairs if variable is not outcome]

        referenced = [variable for variable in dataset.variables if variable.has_reference]
        for name in ("validation_data", "validation_weights"):
            if options.get(name) is not None and not referenced:
                raise OptionError(f"{name}= needs a mis() with validation= or biomarker=.")
        rows, validated = dataset.rows, None
        self._outside: Table | None = None
        if dataset.reference_scope is not dataset.scope:
            rows, validated = self._read_validation_data()
        weights = None
        if (given := options.get("validation_weights")) is not None:
            seen = [v for v in (validated or {}).values() if v.has_reference] or referenced
            weights = self._validation_weights(given, rows, seen)

        exact = {column for formula in dataset.formulas for column in formula.columns}
        exact -= {flag.column for flag in dataset.flags}
        error_cov = options.get("error_cov")
        names = match_error_cov(dataset.variables, error_cov, exact)
        self.measurement = Measurement(exposures, outcome, error_cov, names, validated, weights)

    def _exact_factors(self, matrix: ModelMatrix) -> list[Factor]:
        varying = matrix.using(self.columns)
        return [factor for factor in matrix.factors if factor not in varying]

    def _read_validation_data(self) -> tuple[Array, dict[str, Variable]]:
        """Its complete rows, and the mismeasured variables on them."""
        dataset, frame = self._dataset, self._dataset.reference_scope.frame
        readers = [r for r in dataset.readers if r.outside or r.flag.column in self.columns]
        needed = [
            f.expression for matrix in self._dataset.matrices for f in self._exact_factors(matrix)
        ]
        needed += [reader.flag.expression for reader in readers]
        references = [reader.details[0] for reader in readers if reader.outside]
        table = frame.table(column for e in (*needed, *references) for column in e.columns)
        rows = ~np.any([expression.incomplete(table) for expression in needed], axis=0)
        self._outside = table = table.take(rows)
        validated = {}
        for reader in readers:
            name, values = reader.flag.name, reader.measured(table)
            reference = (
                finite_numbers(reader.details[0], table, reader.what) if reader.outside else values
            )
            validated[name] = Variable(name, values, reader.keyword, reference)
        return rows, validated

    def _validation_weights(self, given: Any, rows: Array, referenced: Sequence[Variable]) -> Array:
        what = "validation_weights"
        weights = self._dataset.reference_scope.frame.numbers(given, what)[rows]
        inside = ~np.all([np.isnan(variable.detail) for variable in referenced], axis=0)
        check_weights(weights[inside], what)
        if not (np.isfinite(weights[inside]) & (weights[inside] > 0)).all():
            raise InputError(f"{what} must be positive and finite in every row with a reference.")
        return np.where(inside, weights, 0.0)

    def covariates(self) -> Covariates:
        """The exact part of every column of every formula: what calibration conditions on."""
        names, inside, outside = ["Intercept"], [np.ones(self._dataset.table.rows)], []
        for matrix in self._dataset.matrices:
            exact = self._exact_factors(matrix)
            values = matrix.observed(without=matrix.using(self.columns))
            there = {} if self._outside is None else {f: f.evaluate(self._outside) for f in exact}
            for column in matrix.columns:
                if (name := _exact_name(column, exact)) and name not in names:
                    names.append(name)
                    inside.append(column.product(values))
                    outside.append(column.product(there))
        if self._outside is None:
            return Covariates(names, np.array(inside))
        external = np.array([np.ones(self._outside.rows), *outside])
        if not np.isfinite(external).all():
            raise InputError("A term of the formula is not finite in every row of validation_data.")
        return Covariates(names, np.array(inside), external)


def _exact_name(column: MatrixColumn, exact: Sequence[Factor]) -> str:
    pairs = zip(column.part_names, column.parts, strict=True)
    return ":".join(name for name, (factor, _) in pairs if factor in exact)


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


def mean_error_cov(error: ErrorModel, stack: Stack) -> Array:
    stack, covariance = error.fit(stack, Stack)
    return stack.mean(covariance(stack.at()))


def too_large(
    failure: VarianceBoundError, cov: pd.DataFrame, doubts: Iterable[str]
) -> ErrorTooLargeError:
    """The failure in terms of the user's variances, with any `doubts` that may explain it."""
    sizes = [
        f"{_rounded_down(failure.fraction * variance):g} for {name} (not {variance:.4g})"
        for name, variance in zip(cov.index, np.diag(cov), strict=True)
        if variance > 0
    ]
    together = "With all errors scaled together, the" if len(sizes) > 1 else "The"
    return ErrorTooLargeError(
        f"The error variance is too large for these data: {failure.cause}. {together} largest "
        f"that they allow is about {', '.join(sizes)}. Check the error's size and units, or use "
        "a simpler model." + "".join(f" {doubt}" for doubt in doubts)
    )


def _rounded_down(value: float) -> float:
    if value <= 0:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.floor(value / unit) * unit
