"""The exact part of every column of every formula: what calibration conditions on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from csme.algebra import Array
from csme.algebra.basis import independent_columns
from csme.estimating.auxiliary import Regressors
from csme.exceptions import InputError
from csme.formula.factors import Factor
from csme.formula.frames import Table
from csme.formula.matrix import MatrixColumn
from csme.specification.dataset import Dataset


@dataclass(frozen=True)
class Covariates:
    """Exact columns, the intercept first; and the same on the rows of an external study."""

    names: Sequence[str]
    values: Array
    outside: Array | None = None

    def beside(self, variables: Mapping[str, Array], where: str) -> tuple[Regressors, list[int]]:
        """As regressors with some more, less any that are redundant; and which those kept are."""
        matrix = np.vstack([self.values, *variables.values()])
        names, kept = [*self.names, *variables], independent_columns(matrix)
        return Regressors.of(matrix[kept], [names[k] for k in kept], where), kept


def exact_covariates(
    dataset: Dataset, exposures: Sequence[str], external: Table | None
) -> Covariates:
    names, inside, outside = ["Intercept"], [np.ones(dataset.table.rows)], []
    for matrix in dataset.matrices:
        exact = matrix.not_using(exposures)
        values = matrix.observed(without=matrix.using(exposures))
        there = {} if external is None else {f: f.evaluate(external) for f in exact}
        for column in matrix.columns:
            if (name := _exact_name(column, exact)) and name not in names:
                names.append(name)
                inside.append(column.product(values))
                outside.append(column.product(there))
    if external is None:
        return Covariates(names, np.array(inside))
    in_study = np.array([np.ones(external.rows), *outside])
    if not np.isfinite(in_study).all():
        raise InputError("A term of the formula is not finite in every row of validation_data.")
    return Covariates(names, np.array(inside), in_study)


def _exact_name(column: MatrixColumn, exact: Sequence[Factor]) -> str:
    pairs = zip(column.part_names, column.parts, strict=True)
    return ":".join(name for name, (factor, _) in pairs if factor in exact)
