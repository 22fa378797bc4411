"""What the checks look at, worked out once for all of them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from csme.algebra import Array
from csme.checks.second_measurements import (
    Errors,
    ObservedRows,
    References,
    observed_errors,
    observed_references,
)
from csme.corrections import size_and_outcome
from csme.corrections.correction import Correction
from csme.corrections.instruments import FirstStage, Strength
from csme.estimating.error_parameters import LabelRate
from csme.estimating.sampling import Adjustment, Sampling
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.exceptions import CsmeError
from csme.families import links
from csme.fitting.fit import Fit
from csme.fitting.settings import Settings
from csme.formula.flags import Flag
from csme.measurement.labels import Misclassified
from csme.measurement.misclassification import level_weights
from csme.measurement.variables import Variable
from csme.specification.covariates import Covariates
from csme.specification.specification import Specification

Mismeasured = Variable | Misclassified


class NotCheckableError(CsmeError):
    """The error raised where these data or this model cannot answer a check's question."""


CANNOT_COMPUTE = (CsmeError, np.linalg.LinAlgError, ZeroDivisionError)
"""What may end a check. It never ends a fit."""


class Evidence:
    """The data, the correction and the fit, with the quantities that several checks need.

    A fit that failed has no `fit`, and then only the checks that need none can run.
    """

    def __init__(
        self,
        spec: Specification,
        correction: Correction,
        settings: Settings,
        fit: Fit | None = None,
    ) -> None:
        self.spec, self.correction, self.settings, self._fit = spec, correction, settings, fit
        self.assumes = correction.assumes
        groups = spec.measurement.people
        if groups is None:
            groups = settings.dependent_rows(spec.dataset.table.rows)
        self.sampling = Sampling.of(spec.dataset.stack, groups)

    @classmethod
    def of(cls, fit: Fit) -> Evidence:
        return cls(fit.spec, fit.correction, fit.settings, fit)

    @property
    def has_fit(self) -> bool:
        return self._fit is not None and self._fit.converged

    @property
    def fit(self) -> Fit:
        if self._fit is None or not self.has_fit:
            raise NotCheckableError("It needs a fit that converged.")
        return self._fit

    @property
    def covariates(self) -> Covariates:
        return self.spec.covariates

    @cached_property
    def given_covariates(self) -> Adjustment:
        """The regression on the exact columns."""
        return Adjustment(self.sampling, self.covariates.values[1:])

    @cached_property
    def centred_covariates(self) -> Array:
        return self.sampling.centred(self.covariates.values[1:])

    @cached_property
    def given_measured(self) -> Adjustment:
        """The regression on the exact columns and the measured exposures."""
        return size_and_outcome.given_measured(self.spec, self.given_covariates)

    @property
    def working_params(self) -> Array:
        """The coefficients in the working basis, in which the equations are solved."""
        return self.fit.stack.estimate[self.fit.span]

    @cached_property
    def se(self) -> Array:
        return np.sqrt(np.diag(self.fit.cov))

    @cached_property
    def errors(self) -> list[Errors]:
        """The observed errors of each additive variable with replicates, true values or a pilot."""
        return [
            own for own in observed_errors(self.spec, self.sampling) if own.variable.is_additive
        ]

    @property
    def exposure_errors(self) -> list[Errors]:
        """The observed errors of all variables but the outcome."""
        return [one for one in self.errors if one.variable is not self.spec.measurement.outcome]

    @cached_property
    def references(self) -> list[References]:
        """The subset of each variable with true values or a biomarker."""
        if not any(variable.has_reference for variable in self.spec.measurement.variables):
            return []
        subsets = observed_references(self.spec, self.sampling, self.covariates)
        return [subset for subset in subsets if subset.variable.is_additive]

    @property
    def has_second_measurements(self) -> bool:
        labels = self.spec.measurement.misclassified
        has_labels = self.spec.measurement.rated or any(v.validated for v in labels)
        return bool(self.errors or self.references or has_labels)

    @cached_property
    def first_stage(self) -> FirstStage:
        return FirstStage.of(self.spec)

    @cached_property
    def instrument_strengths(self) -> dict[str, Strength]:
        """The strength of each first stage, under the less favourable of two clusterings."""
        groups, samplings = self.settings.cov_kwds.get("groups"), [self.sampling]
        if groups is not None and groups.ndim > 1:
            samplings = [replace(self.sampling, groups=way) for way in groups.T]
        found = [self.first_stage.strengths(sampling) for sampling in samplings]
        return {name: min(one[name] for one in found) for name in found[0]}

    @cached_property
    def contrasts(self) -> dict[str, Array]:
        """By name, the outcome per trial and per unit of any offset; or its levels' indicators."""
        name, contrasts = self.spec.outcome_name, self.spec.outcome.contrasts
        return {name + level: values for level, values in contrasts.items()}

    def by_contrast(self) -> Iterator[Evidence]:
        """Yield the evidence with each of the `contrasts` in turn as its only one."""
        for name, values in self.contrasts.items():
            one = self if len(self.contrasts) == 1 else copy.copy(self)
            one.contrasts = {name: values}
            yield one

    @property
    def outcome_name(self) -> str:
        """The name of the only contrast, in a check that takes them in turn."""
        (name,) = self.contrasts
        return name

    @property
    def outcome(self) -> Array:
        """The outcome as one number for each row: the values of its contrast."""
        return self.contrasts[self.outcome_name]

    @property
    def outcome_columns(self) -> Array:
        """The (columns, rows) that adjust for the outcome."""
        return np.array([*self.contrasts.values()][-self.spec.outcome.predictors :])

    def membership(self, subset: ObservedRows) -> Array:
        """Return each row's weight in a subset of this study: zero outside it, 1 on average."""
        weights = np.zeros(self.sampling.rows)
        weights[subset.rows] = subset.sampling.shares / self.sampling.shares[subset.rows]
        return weights

    def validated_rows(self, variable: Misclassified) -> Sampling:
        """Return the sampling of the rows with its true level, in whichever study they lie."""
        validated = variable.validated
        assert validated is not None
        rows = (
            Sampling(len(validated.rows))
            if validated.external
            else self.sampling.take(validated.rows)
        )
        return rows.weighted(validated.weights)

    def uncertain_rates(self, variable: Misclassified) -> Iterator[tuple[LabelRate, float, float]]:
        """Yield each rate that is estimated or has a distribution, its estimate and variance."""
        stack, cov = self.fit.stack, self.fit.uncertainty.cov
        for block, span in zip(stack.blocks, stack.spans, strict=True):
            for rate in block.error_parameters:
                if isinstance(rate, LabelRate) and rate.variable == variable.name:
                    position = span.start + rate.index
                    yield rate, block.estimate[rate.index], cov[position, position]

    def noise_ratio(self, variable: Misclassified) -> float:
        """Return a label's error variance over its true variance given the covariates.

        Its signed weights w are unbiased for the true indicator, so their noise is E[w (w - 1)].
        """
        stack, of_rows, _ = level_weights(variable, self.spec.dataset.stack, Stack)
        sampling, weights = self.sampling, of_rows(stack.at())
        noise = sampling.mean(weights * (weights - 1))
        residuals = self.given_covariates.residuals(weights)
        return float(np.max(noise / np.maximum(sampling.mean_squares(residuals) - noise, 1e-9)))

    def is_classical(self, variable: Variable) -> bool:
        """Whether the correction takes its error as classical, and has one to correct."""
        taken_so = self.assumes.classical_error or not variable.is_predicted
        has_error = variable.is_additive and not variable.is_given_as_zero
        return self.correction.corrects and taken_so and has_error

    @property
    def classical_exposures(self) -> list[Variable]:
        return list(filter(self.is_classical, self.spec.measurement.exposures))

    @property
    def inverted_labels(self) -> list[Misclassified]:
        """The misclassified variables that the correction takes by their rates."""
        variables = self.spec.measurement.misclassified if self.correction.corrects else ()
        takes_all = self.assumes.nondifferential_error
        return [v for v in variables if v.is_inverted and (takes_all or not v.has_subset)]

    @property
    def signed_labels(self) -> list[Misclassified]:
        """Those, and the rated ones: all whose correction rests on weights that can be negative."""
        rated = self.spec.measurement.rated if self.correction.corrects else []
        return [*self.inverted_labels, *(v for v in rated if not v.is_own_model)]

    @property
    def is_least_squares(self) -> bool:
        """Whether the first two moments of the data are all that the estimate rests on."""
        spec = self.spec
        linear = links.link_kind(spec.outcome.family) == "identity" and not spec.weighting
        return linear and spec.outcome.expansion.design.degree <= 1

    def flag_of(self, variable: Mismeasured) -> Flag:
        """Return the variable's `mis()` in the formula."""
        return next(flag for flag in self.spec.dataset.flags if flag.name == variable.name)

    def column_of(self, variable: Mismeasured) -> str:
        """Return the variable's name in the model's table."""
        return self.flag_of(variable).column

    def involves(self, columns: Collection[str]) -> Array:
        """Return a mask of the coefficients of terms with any of these columns."""
        return self.spec.reported.involving(columns)

    def scaled_by(self, variable: Mismeasured) -> Array:
        """Return a mask of the coefficients of the variable's terms; for the outcome, of all."""
        column = self.column_of(variable)
        return self.involves([column]) | (column in self.spec.dataset.formulas[0].left[0].columns)

    def interacting(self, variable: Variable) -> Array:
        """Return a mask of the covariates, less the intercept, that share a term with it."""
        column, partners = self.column_of(variable), set()
        for model in (self.spec.outcome, self.spec.reported):
            for term in model.expansion.matrix.formula.terms:
                if any(column in factor.columns for factor in term):
                    partners.add(":".join(f.label for f in term if column not in f.columns))
        return np.array([term in partners for term in self.covariates.terms[1:]], dtype=bool)

    @cached_property
    def matters(self) -> Array:
        """The coefficients whose bias counts: the intercept only where means are the target."""
        matters = self.spec.reported.matters
        return np.asarray(matters | self.spec.arguments.is_causal | (not matters.any()))

    @cached_property
    def error(self) -> tuple[Stack, Callable[[At], Array]]:
        """The blocks of the classical error covariance, and that covariance."""
        if self._fit is not None and self._fit.solution.error is not None:
            return self._fit.solution.error
        model = self.correction.error_model(self.spec.measurement)
        return model.fit(self.spec.dataset.stack, Stack)

    @cached_property
    def error_cov(self) -> Array:
        """The error covariance of the measured values, averaged over the rows."""
        stack, error = self.error
        return stack.mean(error(stack.at()))

    def position(self, variable: Mismeasured) -> int:
        """Return the variable's place in the error covariance."""
        return self.spec.measurement.names.index(variable.name)

    def error_variance(self, variable: Variable) -> float:
        return float(self.error_cov.diagonal()[self.position(variable)])

    def row_variances(self, variable: Mismeasured) -> Array:
        """Return the error variance that the fit gives each row's measured value."""
        (stack, error), position = self.error, self.position(variable)
        return error(stack.at())[position, position] * np.ones(stack.rows)

    @cached_property
    def true_variances(self) -> Array:
        """The variance of each true exposure, given the exact terms and the other exposures."""
        size = len(self.spec.exposures)
        return 1 / np.diag(
            np.linalg.inv(self.spec.observed_variance - self.error_cov[:size, :size])
        )
