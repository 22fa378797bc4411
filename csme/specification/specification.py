"""A model as the user described it, read and checked: all that a correction starts from."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod import families

from csme import limits
from csme.algebra import Array
from csme.algebra.variants import Variants
from csme.causal.densities import DiscreteFactor, PropensityFactor
from csme.causal.follow_up import FollowUp
from csme.causal.mediator import Mediator
from csme.causal.weighting import WeightModel
from csme.exceptions import InputError, UnsupportedError
from csme.families import links
from csme.formula.expansion import expand
from csme.formula.expressions import Learnt
from csme.formula.flags import Flag
from csme.formula.matrix import ModelMatrix
from csme.formula.parsing import Formula, Parsed, parse
from csme.formula.scope import callers_names, quoted
from csme.inputs import Family
from csme.measurement.description import Measurement
from csme.measurement.given_sizes import names_in
from csme.measurement.variables import Variable
from csme.outcomes.augmented import Augmented
from csme.outcomes.equations import Scores
from csme.outcomes.glm import GeneralisedLinear
from csme.outcomes.outcome_model import OutcomeModel
from csme.outcomes.regression import Estimator, Regression
from csme.specification import (
    discrete_outcomes,
    error_data,
    groups,
    mediator_formula,
    propensity,
    shared_errors,
    tied_outcome,
)
from csme.specification.arguments import Arguments, take_columns, with_counts_of_validation
from csme.specification.covariates import Covariates, Curves, curves_in, exact_covariates
from csme.specification.dataset import Dataset, read_dataset
from csme.specification.error_data import ValidationStudy
from csme.specification.rater_terms import with_terms
from csme.specification.response import outcome_model, outcome_name
from csme.specification.treatments import Treatments

_MOST_STRATA = 50


@dataclass(frozen=True)
class Specification:
    """A model, read and checked. It never changes: another error is another specification.

    Attributes
    ----------
    arguments
        What the constructor was given, with copies of all that it uses.
    exposures
        The columns of the data set's table that hold the exposures with a continuous error.
    measurement, validation_study
        What is known of the errors.
    outcome
        The model whose score is solved.
    structural
        For the augmented estimator, the model whose coefficients are reported instead.
    propensity
        The factors of the treatments' density.
    predictors
        Terms that a calibration has, but no model.
    follow_up
        The model of having the outcome, if some were lost.
    refusal
        Why no correction applies, if its offset holds an error that it cannot allow for.
    mediator
        The model of the mediator, in a mediation.
    truths
        The models of single true variables that have been fitted to it, which are kept for reuse.
    """

    arguments: Arguments
    dataset: Dataset
    exposures: Sequence[str]
    measurement: Measurement
    validation_study: ValidationStudy | None
    outcome: OutcomeModel
    structural: GeneralisedLinear | None
    propensity: Sequence[PropensityFactor]
    predictors: Sequence[str]
    follow_up: FollowUp | None
    refusal: str | None = None
    mediator: Mediator | None = None
    truths: dict[Hashable, Any] = field(default_factory=dict, compare=False)

    @property
    def weighting(self) -> list[WeightModel]:
        """The models whose weights multiply the score: those of treatment, then of follow-up."""
        return [*self.propensity, *filter(None, [self.follow_up])]

    @property
    def exposures_by_column(self) -> dict[str, Variable]:
        """The variable that describes the error of each of the `exposures`."""
        return dict(zip(self.exposures, self.measurement.exposures, strict=True))

    @property
    def has_noise(self) -> bool:
        """Whether the outcome's models have a term with a continuous error."""
        return self.outcome.expansion.has_noise or self.reported.expansion.has_noise

    @property
    def errors_are_zero(self) -> bool:
        """Whether every continuous error is given as zero."""
        return all(variable.is_given_as_zero for variable in self.measurement.variables)

    @property
    def beyond_additive(self) -> list[Flag]:
        """The flags of the variables whose readings are not the truth plus an error."""
        return [flag for flag in self.dataset.flags if flag.options.beyond_additive]

    @property
    def needs_exact_score(self) -> bool:
        """Whether a term has an error that the score must remove.

        An error of zero counts, unless the model says otherwise or there are precision weights,
        which have no conditional score.
        """
        zero_counts = self.outcome.needs_score_at_zero_error and self.dataset.precision is None
        return self.has_noise and (zero_counts or not self.errors_are_zero)

    @cached_property
    def outcomes(self) -> Variants[Array]:
        """The outcome at each assignment of true levels, which differ if it is misclassified."""
        left = self.dataset.formulas[0].left[0]
        return self.dataset.at_true_levels(left).map(self.outcome.coded)

    @property
    def reported(self) -> OutcomeModel:
        """The model of the first formula, whose coefficients the results show."""
        return self.structural or self.outcome

    @property
    def outcome_name(self) -> str:
        return outcome_name(self.dataset)

    @cached_property
    def treatments(self) -> Treatments:
        """The columns to intervene on. In a regression they are the variables that it flags."""
        return Treatments(self.dataset, self.arguments.treatment, len(self.propensity))

    @property
    def mismeasured_confounders(self) -> list[Flag]:
        """The flagged terms of a causal estimator that are no treatments."""
        if not self.arguments.is_causal:
            return []
        formulas, averaged = self.dataset.formulas, self.treatments.averaged_over
        terms = {c for formula in formulas for c in formula.columns} - self.treatments.columns
        terms -= {c for formula in formulas for c in formula.left_columns}
        return [flag for flag in self.dataset.flags if flag in averaged or flag.column in terms]

    @property
    def is_additive(self) -> bool:
        """Whether each exposure has one constant slope in the linear predictor."""
        return all(
            model.expansion.design.degree <= 1
            and not any(model.expansion.matrix.formula.interacts({c}) for c in self.exposures)
            for model in (self.outcome, self.reported)
        )

    @cached_property
    def observed_variance(self) -> Array:
        """The covariance of the measured exposures given the outcome model's exact terms."""
        return self.outcome.observed_variance(self.exposures, self.dataset.stack.mass)

    @cached_property
    def covariates(self) -> Covariates:
        """The exact columns that a calibration conditions on, with any few strata."""
        study = self.validation_study
        exact = exact_covariates(self.dataset, self.exposures, study.table if study else None)
        if self.outcome.strata == 1 or not self.has_few_strata:
            return exact
        return exact.with_levels(groups.strata_of(self.arguments, self.dataset))

    @property
    def matrix_of_predictors(self) -> ModelMatrix:
        """The design of the `predictors`, whose formula follows those of the outcome."""
        return self.dataset.matrices[1 if self.structural is None else 2]

    @cached_property
    def curves(self) -> Curves:
        """The columns of the `predictors` that are made of measured exposures."""
        if not self.predictors:
            return Curves({}, {})
        study = self.validation_study
        return curves_in(self.matrix_of_predictors, self.exposures, study.table if study else None)

    @property
    def has_few_strata(self) -> bool:
        """Whether a Cox model's strata, if there are any, can be covariates of a calibration."""
        strata, few = self.outcome.strata, min(_MOST_STRATA, self.dataset.table.rows / 50)
        return strata == 1 or (self.validation_study is None and strata - 1 < few)

    @property
    def has_rows_in_sequence(self) -> bool:
        """Whether the rows look like pieces of the same people's follow-up."""
        return self.outcome.has_rows_in_sequence([v.values for v in self.dataset.variables])

    @cached_property
    def default_groups(self) -> Array | None:
        """The clusters that the model implies, as codes: (rows,), or (rows, 2) for two ways."""
        return shared_errors.clusters(self.dataset.units, self.outcome.default_groups)

    def with_measurement(self, measurement: Measurement) -> Specification:
        """Return a copy with other errors of the same values, keeping what is cached."""
        changed = copy.copy(self)
        object.__setattr__(changed, "measurement", measurement)
        return changed

    def estimator(self, scores: Scores) -> Estimator:
        """Return the estimator that solves these scores of the outcome model, with any weights."""
        if self.structural is None:
            return Regression(self.outcome, scores, self.weighting)
        assert isinstance(self.outcome, GeneralisedLinear)
        follow_up = [] if self.follow_up is None else [self.follow_up]
        return Augmented(self.structural, self.outcome, scores, self.propensity, follow_up)


def specify(
    arguments: Arguments,
    also: Sequence[str] = (),
    predictors: Sequence[str] = (),
    redescribed: Sequence[Flag] = (),
    knots: Mapping[str, Learnt] | None = None,
) -> Specification:
    """Return a model's specification: parse, take the columns, drop rows, build the designs.

    A correction may need more of the data: `also` are columns to keep, and `predictors` are terms
    that join the covariates but no model. `redescribed` flags replace those of their columns.
    The splines in a factor that has `knots`, by its key, do not choose their own.
    """
    arguments = with_counts_of_validation(arguments)
    parsed = _parsed(arguments, predictors, redescribed, knots or {})
    arguments = take_columns(arguments, parsed, also)
    models = arguments.propensity_models
    dataset = read_dataset(arguments, parsed, propensity.known_means(models))

    dropped_sets = 0
    if arguments.groups is not None:
        dataset, dropped_sets = groups.without_constant_sets(arguments, parsed, dataset)
    copies = {variable.name: len(variable.levels) for variable in dataset.misclassified}
    _check_copies(copies)
    if predictors:
        _check_predictors(dataset, dataset.formulas[1 if arguments.outcome is None else 2])

    exposures, study = error_data.exposure_columns(dataset), None
    if arguments.validation_data is not None:
        study = error_data.read_validation_study(arguments.validation_data, dataset)
    measurement = error_data.describe_errors(arguments, dataset, study)

    outcome, structural = _outcome_model(arguments, dataset, exposures, dropped_sets), None
    if outcome.is_of_matched_sets and study is None:
        measurement = measurement.with_people(groups.recurring_people(dataset))
    outcome = shared_errors.allowed_for(outcome, dataset, exposures)
    outcome, refusal = tied_outcome.allowed_for(outcome, arguments, dataset, exposures)
    factors = propensity.propensity_factors(models, dataset, exposures)
    if arguments.outcome is not None:
        assert isinstance(outcome, GeneralisedLinear)
        expansion, structural = expand(dataset.matrices[1], exposures, dataset.true_levels), outcome
        outcome = replace(structural, expansion=expansion, family=_outcome_family(arguments))
    follow_up = None
    if dataset.missing_matrix is not None and (observed := dataset.observed) is not None:
        on = propensity.regressors(dataset, dataset.missing_matrix, exposures, "missing_model=")
        levels = 1.0 * np.array([observed, ~observed])
        tells = propensity.size_tells_level(dataset, dataset.missing_matrix, levels)
        follow_up = FollowUp(observed, on, tells)
        copies |= {"missing_model=": 2} if on.has_slopes else {}
    logits = [f for f in factors if isinstance(f, DiscreteFactor) and f.on.has_slopes]
    _check_copies(copies | {f"the weights of {f.name}": len(f.labels) for f in logits})
    spec = Specification(
        arguments,
        dataset,
        exposures,
        measurement,
        study,
        outcome,
        structural,
        factors,
        predictors,
        follow_up,
        refusal,
    )
    if structural is not None:
        _check_augmented(spec)
    if arguments.mediator is not None:
        mediator = mediator_formula.read_mediator(arguments, dataset, outcome, exposures)
        spec = replace(spec, mediator=mediator)
    if arguments.is_causal:
        Treatments(dataset, arguments.treatment, len(factors))  # refuses any that it lacks
    for variable in measurement.rated:
        rated = with_terms(variable, spec.covariates, outcome, dataset, _is_plain_logit(spec))
        spec = spec.with_measurement(spec.measurement.with_labels(rated))
    return spec


def _parsed(
    arguments: Arguments,
    predictors: Sequence[str],
    redescribed: Sequence[Flag],
    knots: Mapping[str, Learnt],
) -> Parsed:
    """Return all of a model's formulas, after the checks that need no rows.

    Their order is: its own, `outcome=`, the `predictors`, the propensities, `missing_model=` and
    `mediator=`.
    """
    where = arguments.eval_env
    texts = [arguments.formula]
    if arguments.outcome is not None:
        texts.append(arguments.outcome)
    left = arguments.formula.partition("~")[0] if isinstance(arguments.formula, str) else ""
    if predictors:
        terms = [quoted(term) if arguments.data.find(term) else term for term in predictors]
        texts.append(f"{left} ~ {' + '.join(terms)}")
    texts += propensity.propensity_formulas(arguments.propensity_models)
    if arguments.missing_model is not None:
        texts.append(f"{left} ~ {arguments.missing_model}")
    if arguments.mediator is not None:
        texts.append(arguments.mediator)
    caller = where if isinstance(where, Mapping) else callers_names(where)
    data, sized = (arguments.data, arguments.validation_data), names_in(arguments.error_cov)
    parsed = parse(texts, caller, *data, sized)
    by_column = {flag.column: flag for flag in (*parsed.flags, *redescribed)}
    parsed = replace(parsed, flags=list(by_column.values()), knots=knots)
    parsed = error_data.with_categories_marked(parsed, arguments)
    if arguments.is_distribution:
        error_data.check_is_one_variable(parsed)
    if arguments.is_survival or arguments.groups is not None:
        groups.check_options(arguments, parsed)
    if arguments.is_discrete:
        parsed = discrete_outcomes.checked(arguments, parsed)
    if arguments.mediator is not None:
        mediator_formula.check_formulas(arguments, parsed)
    if arguments.missing_model is not None:
        _check_missing_model(parsed)
    return parsed


def _is_plain_logit(spec: Specification) -> bool:
    """Whether the outcome follows a logit in the exact terms, and is all that is mismeasured."""
    is_logit = links.link_kind(spec.outcome.family) == "logit" and not spec.weighting
    is_logit &= not spec.outcome.has_levels
    return len(spec.dataset.flags) == 1 and (is_logit or spec.arguments.is_distribution)


def _outcome_model(
    arguments: Arguments, dataset: Dataset, exposures: Sequence[str], dropped_sets: int
) -> OutcomeModel:
    """Return the model of the first formula: Cox's, of matched sets, a discrete one or a GLM."""
    if arguments.is_survival:
        return groups.cox_model(arguments, dataset, exposures)
    if arguments.groups is not None:
        return groups.matched_sets(arguments, dataset, exposures, dropped_sets)
    if arguments.is_discrete:
        return discrete_outcomes.discrete_model(arguments, dataset, exposures)
    return outcome_model(arguments, dataset, exposures)


def _check_copies(copies: Mapping[str, int]) -> None:
    """Refuse a model in which a row has too many copies: the product of these counts by cause."""
    if (total := math.prod(copies.values())) > limits.COPIES:
        causes = ", ".join(f"{count} for {name}" for name, count in copies.items())
        raise UnsupportedError(
            f"Each row would stand for {total:,} copies ({causes}), past the limit of "
            f"{limits.COPIES}. Merge levels, or take mis() off the variables that matter least."
        )


def _check_missing_model(parsed: Parsed) -> None:
    """Refuse `missing_model=` beside a mismeasured outcome, or a term made of the outcome."""
    outcome = set(parsed.formulas[0].left_columns)
    if any(flag.column in outcome for flag in parsed.flags):
        raise UnsupportedError(
            "missing_model= does not go with mis() on the outcome. Estimate the chance of having "
            "the outcome yourself, and give its inverse as sampling_weights=."
        )
    for term in (factor for formula in parsed.formulas for factor in formula.factors):
        if set(term.columns) >= outcome:
            raise InputError(
                f"With missing_model=, every term must be known in the rows that lack the outcome, "
                f"so {term.label} cannot be one."
            )


def _check_predictors(dataset: Dataset, predictors: Formula) -> None:
    """Refuse a calibration's covariates that hold the outcome, or an error without a reference."""
    if wrong := predictors.columns.intersection(predictors.left_columns):
        raise InputError(
            f"covariates= of a calibration must come before the outcome, so "
            f"{', '.join(sorted(wrong))} cannot be among them."
        )
    for flag in dataset.flags:
        has_reference = flag.syntax.is_reference and not flag.is_misclassified
        if flag.column in predictors.columns and not has_reference:
            raise InputError(
                "covariates= of a calibration must be exact, or curves of a measurement whose "
                f"validation= or biomarker= shows their slopes. So {flag.column} cannot be among "
                "them."
            )


def _outcome_family(arguments: Arguments) -> Family:
    """Return the family of the augmented estimator's outcome model, as given or by default."""
    if arguments.outcome_family is not None:
        return links.as_family(arguments.outcome_family)
    if links.link_kind(arguments.family) in ("identity", "log"):
        return arguments.family
    return families.Gaussian()


def _check_augmented(spec: Specification) -> None:
    """Refuse structural, outcome and propensity models that the augmented estimator cannot join."""
    structural, outcome = spec.dataset.formulas[:2]
    if structural.left != outcome.left:
        raise InputError("outcome= must have the same left side as the structural model.")
    same_link = type(spec.reported.family.link) is type(spec.outcome.family.link)
    if spec.reported.offset is not None and not same_link:
        raise UnsupportedError("An offset needs an outcome_family= with the model's own link.")
    modelled = [
        column
        for factor in spec.propensity
        for column in ([factor.column] if isinstance(factor, DiscreteFactor) else factor.columns)
    ]
    if None in modelled:
        raise UnsupportedError(
            "With outcome=, the left sides of propensity= must be plain columns. Compute the "
            "transformed treatment as a column, and use that in every formula."
        )
    if unmodelled := [c for c in spec.exposures if c in structural.columns and c not in modelled]:
        raise UnsupportedError(
            "With outcome=, every continuous mismeasured variable of the structural model needs a "
            f"propensity model. If {unmodelled[0]} is an unconfounded treatment, add "
            f"'{unmodelled[0]} ~ 1' to the list; or else use doubly_robust()."
        )
