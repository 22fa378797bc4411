"""The exact part of every column of every formula: what calibration conditions on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.algebra.basis import independent_columns, triangular_factor
from csme.estimating.auxiliary import Regressors
from csme.exceptions import InputError
from csme.formula.factors import Factor
from csme.formula.frames import Table
from csme.formula.levels import Levels
from csme.formula.matrix import ModelMatrix
from csme.specification.dataset import Dataset


@dataclass(frozen=True)
class Covariates:
    """The exact columns, the intercept first, with the name of the term that each codes.

    `outside` holds the same on the rows of an external study; NaN for a column that it lacks.
    """

    names: Sequence[str]
    terms: Sequence[str]
    values: Array
    outside: Array | None = None

    def with_levels(self, levels: Levels) -> Covariates:
        """Return the same covariates, with an indicator of each level but the first."""
        names = [f"{levels.name}[{label}]" for label in levels.labels[1:]]
        values = np.vstack([self.values, levels.indicators[1:]])
        terms = [*self.terms, *[levels.name] * len(names)]
        return Covariates([*self.names, *names], terms, values, self.outside)

    def with_columns(self, columns: Mapping[str, Array]) -> Covariates:
        """Return the same covariates with more columns, each a term of its own."""
        values = np.vstack([self.values, *columns.values()])
        return Covariates([*self.names, *columns], [*self.terms, *columns], values, self.outside)

    def without(self, term: str) -> Covariates:
        """Return the covariates of these rows, less the columns of one term."""
        kept = [k for k, own in enumerate(self.terms) if own != term]
        return Covariates(
            [self.names[k] for k in kept], [self.terms[k] for k in kept], self.values[kept]
        )

    def beside(self, variables: Mapping[str, Array], where: str) -> tuple[Regressors, list[int]]:
        """Return these columns and the `variables` as regressors, less any that are redundant.

        The positions of those that are kept come second.
        """
        matrix = np.vstack([self.values, *variables.values()])
        names, factor = [*self.names, *variables], triangular_factor(matrix)
        if len(kept := independent_columns(matrix, factor)) == len(names):
            return Regressors.of(matrix, names, where, factor), kept
        return Regressors.of(matrix[kept], [names[k] for k in kept], where), kept


class Curves(NamedTuple):
    """Some columns by name, `here` in the main study and `there` in the one with the references."""

    here: Mapping[str, Array]
    there: Mapping[str, Array]


def curves_in(matrix: ModelMatrix, exposures: Sequence[str], external: Table | None) -> Curves:
    """Return the matrix's columns in which any of the exposures occurs, at the measured values."""
    if not len(positions := np.flatnonzero(matrix.involving(exposures))):
        return Curves({}, {})
    here = matrix.as_measured()
    with np.errstate(all="ignore"):
        there = here if external is None else matrix.on(external)
    for k in positions:
        if not np.isfinite(there[k]).all():
            raise InputError(f"{matrix.names[k]} is not finite in every row of validation_data.")
    return Curves(*({matrix.names[k]: values[k] for k in positions} for values in (here, there)))


def exact_covariates(
    dataset: Dataset, exposures: Sequence[str], external: Table | None
) -> Covariates:
    """Return the exact part of each column of every formula, in any `external` study too."""
    names, terms = ["Intercept"], ["Intercept"]
    inside, outside = [np.ones(dataset.table.rows)], []
    mismeasured = [*exposures, *dataset.true_levels.columns]
    for matrix in dataset.matrices:
        exact = matrix.not_using(mismeasured)
        values = matrix.observed(without=matrix.using(mismeasured))
        there = {} if external is None else _evaluate_available(exact, external)
        for column in matrix.columns:
            pairs = zip(column.part_names, column.parts, strict=True)
            parts = {name: factor for name, (factor, _) in pairs if factor in exact}
            if parts and (name := ":".join(parts)) not in names:
                names.append(name)
                terms.append(":".join(factor.label for factor in parts.values()))
                inside.append(column.product(values))
                is_available = set(parts.values()) <= set(there)
                outside.append(column.product(there) if is_available else np.nan)
    if external is None:
        return Covariates(names, terms, np.array(inside))
    in_study = np.array(np.broadcast_arrays(np.ones(external.rows), *outside))
    return Covariates(names, terms, np.array(inside), in_study)


def _evaluate_available(factors: Sequence[Factor], external: Table) -> dict[Factor, list[Array]]:
    """Return the values of the factors whose columns the external study has; refuse any gap."""
    available = [f for f in factors if set(f.expression.columns) <= set(external.columns)]
    values = {factor: factor.evaluate(external) for factor in available}
    for factor, columns in values.items():
        if not np.isfinite(columns).all() or (factor.levels is not None and columns[0].min() < 0):
            raise InputError(f"{factor.label} is not finite in every row of validation_data.")
    return values
