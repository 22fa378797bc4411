"""Regressions on the rows that have a reference, which predict the truth in all rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.algebra.basis import independent_columns
from csme.estimating.auxiliary import Regressors, least_squares, spread
from csme.estimating.covariances import Rows
from csme.estimating.error_parameters import CalibrationSlope
from csme.estimating.sampling import Sampling
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At
from csme.exceptions import InputError
from csme.measurement.variables import Variable
from csme.specification.covariates import Covariates, curves_in
from csme.specification.specification import Specification


class Predictors(NamedTuple):
    """The same regressors on the main study's rows, and on those of the study with references."""

    here: Regressors
    there: Regressors


class ReferenceRegression(NamedTuple):
    """One regression of a calibration. Its `response` is NaN in the rows that lack a reference.

    The estimates divide by the coefficient of the regressor `divisor`, less its `pole`. If it
    `is_first_stage`, the response is what was measured, and they divide by its slope on the
    instruments' own part of its prediction, their `strength`. Beside curves of the divisor, that is
    the divisor's own part.
    """

    name: str
    label: str
    response: Array
    on: Predictors
    divisor: str | None = None
    pole: float = -1.0
    is_first_stage: bool = False
    strength: Array | None = None

    def gap(self, prediction: Array, rows: Rows) -> Array:
        """Return the true value less the measured one, from the regression's `prediction`."""
        return prediction - self.response[rows] if self.is_first_stage else prediction

    def block(
        self, stack: Stack, weights: Array, shift: Callable[[At], Array | None] = lambda at: None
    ) -> Block:
        """Return its block of least squares, with the slope that the estimates divide by."""
        on = self.on.there
        block = least_squares(stack, self.name, self.label, self.response, on, weights, shift)
        if self.divisor is None or (self.strength is None and self.divisor not in on.names):
            return block
        sampling = Sampling.of(stack).weighted(weights)
        freedom = max(sampling.effective_size(weights) - len(on.names), 1)
        slope = CalibrationSlope(0, self.divisor, freedom, pole=self.pole)
        if self.strength is None:
            slope = replace(slope, index=on.names.index(self.divisor))
        else:
            products = sampling.mean(on.terms[0] * self.strength)
            slope = replace(slope, combination=products / sampling.mean(self.strength**2))
        return replace(block, error_parameters=[slope])


def places_in(stack: Stack, regressions: Mapping[int, ReferenceRegression]) -> dict[int, int]:
    """Return the position of each regression's block, under the same keys."""
    return {key: stack.find(regression.name).position for key, regression in regressions.items()}


def predictors(
    covariates: Covariates, here: Mapping[str, Array], there: Mapping[str, Array] | None
) -> tuple[Predictors, list[int]]:
    """Return the covariates and some more columns, less any that are redundant; and those kept."""
    on, kept = covariates.beside(here, "calibration")
    if there is None or covariates.outside is None:
        return Predictors(on, on), kept
    design = on.basis.T @ np.vstack([covariates.outside, *there.values()])[kept]
    return Predictors(on, replace(on, terms=design[None])), kept


def of_error(spec: Specification, variable: Variable, on: Predictors) -> ReferenceRegression:
    """Return the regression of a variable's reference less its measured value."""
    in_study = spec.measurement.with_reference(variable)
    gap = in_study.reference - in_study.values
    check_subset(variable, gap, on.there)
    name = variable.name
    regression = ReferenceRegression(
        f"calibration of {name}", f"true less measured {name}", gap, on, name
    )
    if not spec.curves.here or variable is spec.measurement.outcome:
        return regression
    return regression._replace(strength=_own_part(spec, variable, ~np.isnan(gap)))


def _own_part(spec: Specification, variable: Variable, has_reference: Array) -> Array:
    """Return a measured variable's residuals on the covariates and the other exposures."""
    measurement, covariates = spec.measurement, spec.covariates
    exact = covariates.values if covariates.outside is None else covariates.outside
    others = [
        measurement.with_reference(v).values
        for v in measurement.exposures
        if v is not variable and not v.instruments
    ]
    sampling = Sampling(len(has_reference), 1.0 * has_reference)
    return sampling.residuals(
        measurement.with_reference(variable).values, np.vstack([exact, *others])[1:]
    )


def of_measured_outcome(
    spec: Specification, variable: Variable, covariates: Covariates
) -> ReferenceRegression:
    """Return the regression of the measured outcome on the true one, and all else that study has.

    Unlike a regression of the error on the covariates, it holds in any population. In the main
    study it gives two values: its prediction if the measured outcome were true, and its slope.
    """
    validated, outside = spec.measurement.validated, covariates.outside
    assert validated is not None and outside is not None
    in_study = validated[variable.name]
    known = ~np.isnan(in_study.reference)
    exposures = [v for v in spec.measurement.exposures if v.name in validated]
    names = [
        "Intercept",
        f"true {variable.name}",
        *covariates.names[1:],
        *(v.name for v in exposures),
    ]
    here = np.vstack(
        [
            covariates.values[0],
            variable.values,
            covariates.values[1:],
            *(v.values for v in exposures),
        ]
    )
    there = np.vstack(
        [
            outside[0],
            np.where(known, in_study.reference, 0),
            outside[1:],
            *(validated[v.name].values for v in exposures),
        ]
    )
    available = np.flatnonzero(~np.isnan(there).any(axis=1))
    if known.sum() <= len(available):
        raise _too_few(variable, int(known.sum()), len(available))
    kept = available[independent_columns(there[available][:, known])]
    if 1 not in kept:
        raise InputError(f"The true values of {variable.name} in validation_data do not vary.")
    on = Regressors.of(there[kept][:, known], [names[k] for k in kept], "the validation study")

    def with_slope(columns: Array) -> Regressors:
        design = on.basis.T @ columns[kept]
        terms = np.array([design, np.broadcast_to(on.basis[1][:, None], design.shape)])
        return replace(on, terms=terms, variable_scale=[spread(in_study.reference[known])])

    return ReferenceRegression(
        f"measurement of {variable.name}",
        f"measured {variable.name}",
        np.where(known, in_study.values, np.nan),
        Predictors(with_slope(here), with_slope(there)),
        divisor=names[1],
        pole=0.0,
    )


def of_columns(
    spec: Specification, covariates: Covariates
) -> tuple[dict[int, ReferenceRegression], Predictors]:
    """Return the regression of each column with an exposure in it, and their shared regressors.

    With these in place of the columns, least squares is two-stage least squares.
    """
    matrix, study = spec.outcome.expansion.matrix, spec.validation_study
    in_study = [spec.measurement.with_reference(v) for v in spec.measurement.exposures]
    true, measured = (
        true_columns(spec),
        curves_in(matrix, spec.exposures, study.table if study else None),
    )
    here = {**measured.here, **{v.name: v.values for v in spec.measurement.exposures}}
    there = {**measured.there, **{v.name: v.values for v in in_study}}
    here, there = here | dict(spec.curves.here), there | dict(spec.curves.there)
    on, _ = predictors(covariates, here, None if study is None else there)
    regressions = {}
    for k in np.flatnonzero(matrix.involving(spec.exposures)).tolist():
        gap = true[k] - measured.there[name := matrix.names[k]]
        check_subset(in_study[0], gap, on.there)
        regressions[k] = ReferenceRegression(
            f"calibration of {name}", f"true less measured {name}", gap, on, name
        )
    return regressions, on


def true_columns(spec: Specification) -> Array:
    """Return the outcome model's design at the references; NaN where a column lacks one."""
    matrix, study = spec.outcome.expansion.matrix, spec.validation_study
    in_study = map(spec.measurement.with_reference, spec.measurement.exposures)
    variables = dict(zip(spec.exposures, in_study, strict=True))
    true = {c: np.where(np.isnan(v.reference), v.values, v.reference) for c, v in variables.items()}
    with np.errstate(all="ignore"):
        if study is None:
            design = matrix.assemble(matrix.values(slice(None), true), matrix.table.rows)
        else:
            design = matrix.on(study.table.replace(true))
    for values, column in zip(design, matrix.columns, strict=True):
        if not np.isfinite(values).all():
            raise InputError(f"{column.name} is undefined at some of the reference values.")
        for name in {c for factor, _ in column.parts for c in factor.expression.columns}:
            if name in variables:
                values[np.isnan(variables[name].reference)] = np.nan
    return design


def check_subset(variable: Variable, values: Array, on: Regressors) -> None:
    """Refuse a regression on the rows where `values` is known, if they are too few."""
    if (rows := int(np.sum(~np.isnan(values)))) <= len(on.names):
        raise _too_few(variable, rows, len(on.names))


def _too_few(variable: Variable, rows: int, coefficients: int) -> InputError:
    """Return the error for a subset that has no more rows than its regression has coefficients."""
    return InputError(
        f"The {variable.keyword} subset of {variable.name} has {rows} rows, too few for a "
        f"calibration model of {coefficients} coefficients. Use fewer terms or more rows."
    )
