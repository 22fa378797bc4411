"""Estimators that fit the reference values of a validation or biomarker subset directly."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from statsmodels.genmod import families

from csme.algebra import Array
from csme.corrections.calibrator import can_calibrate_columns
from csme.corrections.correction import Solution
from csme.corrections.references import (
    Predictors,
    ReferenceRegression,
    check_subset,
    predictors,
    true_columns,
)
from csme.estimating.covariances import Sandwich
from csme.estimating.roots import NoRootError, Search, maximise
from csme.estimating.stack import At, Block, Stack, part, weigh
from csme.exceptions import FitError, InputError, OptionError, UnsupportedError
from csme.measurement.variables import Variable, known_first, mean_of_known
from csme.measurement.views import View, WorkingData
from csme.outcomes.regression import Estimator
from csme.specification.covariates import Covariates
from csme.specification.specification import Specification

EVENTS_PER_COEFFICIENT = 10
"""With fewer in a subset, its own fit is unsteady and its intervals too short."""


def rows_with_references(variables: Sequence[Variable]) -> Array:
    """A mask of those that have every one."""
    return np.asarray(~np.any([np.isnan(variable.detail) for variable in variables], axis=0))


def events_among(spec: Specification, rows: Array) -> float:
    """Of a binomial outcome the rarer kind. An outcome that is not counted has no such limit."""
    model = spec.outcome
    if not isinstance(model.family, families.Binomial | families.Poisson) or rows.all():
        return np.inf
    counts = weigh(1.0 * rows, spec.dataset.stack.counts)
    events = float(counts @ model.y)
    if isinstance(model.family, families.Poisson):
        return events
    return min(events, float(weigh(counts, model.trials).sum()) - events)


class SubsetEstimator:
    """`repeats` are second measurements of the exposures' biomarkers, NaN where there is none."""

    def __init__(
        self,
        method: str,
        spec: Specification,
        covariates: Covariates,
        repeats: Mapping[str, Array],
    ) -> None:
        measurement, outcome = spec.measurement, spec.outcome.y
        self.method, self.repeats, variables = method, dict(repeats), measurement.variables
        references = {variable.name: variable.detail for variable in variables}
        for variable in measurement.exposures:
            if variable.repeats is not None and variable.name not in repeats:
                readings = known_first(variable.repeats)
                references[variable.name] = readings[0]
                self.repeats[variable.name] = mean_of_known(readings[1:])
            elif variable.repeats is not None:
                raise OptionError(
                    f"The biomarker of {variable.name} has repeats in mis(). Leave out repeats=."
                )
        if measurement.validated is not None or not all(v.has_reference for v in variables):
            raise UnsupportedError(
                f"Calibration({method!r}) needs validation= or biomarker= columns in the data "
                "itself, for every mismeasured variable. Use correction='calibration'."
            )
        noisy = {v.name for v in measurement.exposures if v.keyword == "biomarker"}
        if noisy != set(self.repeats):
            raise UnsupportedError(
                f"Calibration({method!r}) needs repeats= for just those exposures that have a "
                f"biomarker, whose own error would bias it: {sorted(noisy)}. Give each a repeat "
                "of its biomarker, as in biomarker=[b1, b2], or use correction='calibration'."
            )
        inside = rows_with_references(variables)
        self.weights = weigh(1.0 * inside, measurement.validation_weights)
        self.exposures = measurement.exposures
        self.references = {
            v.name: np.where(inside, references[v.name], v.values) for v in self.exposures
        }
        gaps = [self.references[variable.name] - variable.values for variable in self.exposures]
        self.shift = np.reshape(gaps, (len(gaps), len(outcome)))
        flagged = measurement.outcome
        self.outcome = outcome if flagged is None else np.where(inside, flagged.detail, outcome)
        self.on, _ = covariates.beside(self.references, "the subset's model")
        for variable in variables:
            known = np.where(inside, self.repeats.get(variable.name, 0.0), np.nan)
            check_subset(variable, known, self.on)
        # A shift gives back a reference only to rounding, which could carry it over a threshold.
        expansion, self.design = spec.outcome.expansion, None
        if not (expansion.entire or self.repeats or spec.structural):
            self.design = expansion.basis.T @ np.nan_to_num(true_columns(spec))
        self.of_columns: list[ReferenceRegression] = []
        self.warnings: list[str] = []
        if self.repeats and not spec.is_additive:
            self._calibrate_products(spec, covariates)

    def _calibrate_products(self, spec: Specification, covariates: Covariates) -> None:
        """A calibrated biomarker would bias its products, so each column is calibrated itself."""
        expansion, matrix = spec.outcome.expansion, spec.outcome.expansion.matrix
        if not can_calibrate_columns(spec):
            self.warnings.append(
                "The calibrated biomarker is put into a curve or product, which biases its "
                "coefficients. If the biomarker's error is classical, fit the subset by itself, "
                "with mis(b1, replicates=[b2])."
            )
            return

        def columns(values: Mapping[str, Array]) -> Array:
            by_column = dict(zip(spec.exposures, values.values(), strict=True))
            return matrix.assemble(matrix.values(slice(None), by_column), matrix.table.rows)

        first, second = columns(self.references), columns(self.references | self.repeats)
        positions = np.flatnonzero(matrix.involving(spec.exposures))
        instruments = {matrix.names[k]: first[k] for k in positions} | self.references
        on, _ = predictors(covariates, instruments, None)
        for k in positions:
            name, gap = matrix.names[k], second[k] - first[k]
            labels = f"biomarker's calibration of {name}", f"repeat less biomarker of {name}"
            self.of_columns.append(ReferenceRegression(*labels, gap, on, name))
        self.design, self.to_working = expansion.basis.T @ first, expansion.basis.T[:, positions]

    def fit(self, stack: Stack, calibrated: View, estimator: Estimator, search: Search) -> Solution:
        # The calibration serves these estimators for precision only, so its sizes skew nothing.
        stack = replace(stack, blocks=tuple(replace(block, sizes=()) for block in stack.blocks))
        upstream, view = self._on_subset(stack)
        stack, weighted = upstream, view
        if self.method != "subset":
            stack = estimator(stack, calibrated, search).renamed(len(upstream), "standard")
        standard = len(stack)
        if self.method == "raking":
            stack, weighted = _rake(stack, view, self.weights)
        stack = estimator(stack, weighted, search)
        if self.method == "efficient":
            stack = _pool(stack.renamed(standard, "subset"), standard - 1)
        return Solution(stack, upstream, view, exposures_known=self.weights, warnings=self.warnings)

    def _on_subset(self, stack: Stack) -> tuple[Stack, View]:
        positions, exact = {}, np.zeros((len(self.shift), len(self.shift), 1))
        for j, name in enumerate(self.references):
            if name in self.repeats:
                positions[j], gap = len(stack), self.repeats[name] - self.references[name]
                names = f"biomarker's calibration of {name}", f"repeat less biomarker of {name}"
                known = self.weights * ~np.isnan(gap)
                divisor = None if self.of_columns else name  # it then serves slope() alone
                regression = ReferenceRegression(*names, gap, Predictors(self.on, self.on), divisor)
                stack = stack.add(regression.block(stack, known))
        first_column = len(stack)
        for regression in self.of_columns:
            known = self.weights * ~np.isnan(regression.response)
            stack = stack.add(regression.block(stack, known))

        def view(at: At) -> WorkingData:
            shift = self.shift[:, at.rows].copy()
            for j, position in positions.items():
                shift[j] += at.values[position][0]
            weights, design = self.weights[at.rows], part(self.design, at.rows)
            if design is not None and self.of_columns:
                gaps = [at.values[first_column + k][0] for k in range(len(self.of_columns))]
                design = design + self.to_working @ np.array(gaps)
            return WorkingData(self.outcome[at.rows], exact, shift, weights, design)

        return stack, view


def _rake(stack: Stack, view: View, design_weights: Array) -> tuple[Stack, View]:
    """Tilt the subset's weights until it has the cohort's totals of the last block's equations."""
    position, scores = len(stack), stack.blocks[-1].equations
    psi = scores(stack.at())
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(psi @ psi.T / stack.rows))
    except np.linalg.LinAlgError:
        raise InputError("The standard fit is exact, so there is nothing to rake on.") from None
    design_weights = design_weights / stack.mean(design_weights)

    def auxiliaries(at: At) -> Array:
        psi = whiten @ scores(at)
        return np.vstack([np.ones_like(psi[:1]), psi])

    def raked(rows: slice, tilt: Array, h: Array) -> Array:
        inside = design_weights[rows] > 0
        return design_weights[rows] * np.exp(np.where(inside, tilt @ h, 0))

    def equations(at: At) -> Array:
        h = auxiliaries(at)
        return (1 - raked(at.rows, at.values[position][:, 0], h)) * h

    everyone = auxiliaries(stack.at())
    weighted = weigh(everyone, stack.mass)

    def system(tilt: Array) -> tuple[Array, Array]:
        weights = raked(slice(None), tilt, everyone)
        return weighted @ (1 - weights), (weighted * weights) @ everyone.T

    try:
        tilt = maximise(system, np.zeros(len(everyone)), 1.0, Search())
    except NoRootError:
        raise FitError(
            "No weights give the subset the cohort's totals: it is too small or too unlike the "
            "cohort for raking. Use Calibration('subset')."
        ) from None
    labels = [f"tilt {k}" for k in range(len(tilt))]
    stack = stack.add(Block("raking", labels, tilt, equations, np.ones(len(tilt))))
    return stack, lambda at: view(at)._replace(
        weight=raked(at.rows, at.values[position][:, 0], auxiliaries(at))
    )


def _pool(stack: Stack, first: int) -> Stack:
    """The inverse-covariance mean of block `first` and the last block."""
    second, position = len(stack) - 1, len(stack)
    cov = Sandwich().matrix(stack, Sandwich().influence(stack))
    one, other = (cov[stack.spans[k], stack.spans[k]] for k in (first, second))
    share = other @ np.linalg.inv(one + other)

    def pooled(at: At) -> Array:
        return share @ at.values[first] + (np.eye(len(share)) - share) @ at.values[second]

    def equations(at: At) -> Array:
        return (pooled(at) - at.values[position]) * np.ones(at.rows.stop - at.rows.start)

    last = stack.blocks[-1]
    estimate = pooled(stack.at())[:, 0]
    return stack.add(
        Block("coefficients", last.labels, estimate, equations, last.scale, basis=last.basis)
    )
