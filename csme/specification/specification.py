"""A model as the user described it, read and checked: all that a correction starts from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from statsmodels.genmod import families

from csme.algebra import Array
from csme.causal.densities import DiscreteFactor, PropensityFactor
from csme.exceptions import InputError, UnsupportedError
from csme.families import links
from csme.formula.expansion import expand
from csme.formula.parsing import Formula, parse
from csme.formula.scope import callers_names, quoted
from csme.inputs import Family
from csme.measurement.description import Measurement
from csme.outcomes.augmented import Augmented
from csme.outcomes.glm import GeneralisedLinear
from csme.outcomes.outcome_model import OutcomeModel, Scores
from csme.outcomes.regression import Estimator, Regression
from csme.specification import error_data, propensity
from csme.specification.arguments import Arguments, take_columns
from csme.specification.covariates import Covariates, exact_covariates
from csme.specification.dataset import Dataset, read_dataset
from csme.specification.error_data import ValidationStudy
from csme.specification.response import outcome_model, outcome_name
from csme.specification.treatments import Treatments


@dataclass(frozen=True)
class Specification:
    """It never changes: another assumption about the error is another specification.

    Attributes
    ----------
    arguments
        What the constructor was given, with copies of all that it uses.
    exposures
        The columns of the data set's table that hold the mismeasured exposures.
    measurement, validation_study
        What is known of the errors.
    outcome
        The model whose score is solved.
    structural
        For the augmented estimator, the model whose coefficients are reported instead.
    propensity
        The factors of the treatments' density.
    predictors
        Terms that are among the covariates but in no model.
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

    @property
    def reported(self) -> OutcomeModel:
        """The model of the first formula, whose coefficients the results show."""
        return self.structural or self.outcome

    @property
    def outcome_name(self) -> str:
        return outcome_name(self.dataset)

    @cached_property
    def treatments(self) -> Treatments:
        """A regression has none until an effect is asked for; they are then what it flags."""
        formulas = self.dataset.formulas
        of_propensity = formulas[len(formulas) - len(self.propensity) :]
        return Treatments(self.dataset, self.arguments.treatment, of_propensity)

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
        study = self.validation_study
        return exact_covariates(self.dataset, self.exposures, study.table if study else None)

    def estimator(self, scores: Scores) -> Estimator:
        """What solves these scores of the outcome model, with any propensity weights."""
        if self.structural is None:
            return Regression(self.outcome, scores, self.propensity)
        assert isinstance(self.outcome, GeneralisedLinear)
        return Augmented(self.structural, self.outcome, scores, self.propensity)


def specify(
    arguments: Arguments, also: Sequence[str] = (), predictors: Sequence[str] = ()
) -> Specification:
    """Parse, take the columns, drop rows, build the designs.

    A correction may need more of the data: `also` are columns to keep, and `predictors` are terms
    that join the covariates but no model.
    """
    models, where = arguments.propensity_models, arguments.eval_env
    texts = (
        [arguments.formula] if arguments.outcome is None else [arguments.formula, arguments.outcome]
    )
    if predictors:
        terms = [quoted(term) if arguments.data.find(term) else term for term in predictors]
        texts.append(f"{arguments.formula.partition('~')[0]} ~ {' + '.join(terms)}")
    caller = where if isinstance(where, Mapping) else callers_names(where)
    parsed = parse(
        texts + propensity.propensity_formulas(models),
        caller,
        arguments.data,
        arguments.validation_data,
    )
    arguments = take_columns(arguments, parsed, also)
    models = arguments.propensity_models
    dataset = read_dataset(arguments, parsed, propensity.known_means(models))

    if predictors:
        _check_predictors(dataset, dataset.formulas[len(texts) - 1])

    exposures, study = error_data.exposure_columns(dataset), None
    if arguments.validation_data is not None:
        study = error_data.read_validation_study(arguments.validation_data, dataset)
    measurement = error_data.describe_errors(arguments, dataset, study)

    outcome, structural = outcome_model(arguments, dataset, exposures), None
    factors = propensity.propensity_factors(models, dataset, exposures)
    if arguments.outcome is not None:
        assert isinstance(outcome, GeneralisedLinear)
        expansion, structural = expand(dataset.matrices[1], exposures), outcome
        outcome = replace(structural, expansion=expansion, family=_outcome_family(arguments))
    spec = Specification(
        arguments, dataset, exposures, measurement, study, outcome, structural, factors, predictors
    )
    if structural is not None:
        _check_augmented(spec)
    return spec


def _check_predictors(dataset: Dataset, predictors: Formula) -> None:
    outcome = {column for expression in predictors.left for column in expression.columns}
    if wrong := predictors.columns & {*outcome, *(flag.column for flag in dataset.flags)}:
        raise InputError(
            f"covariates= of a calibration must be exact and come before the outcome, so "
            f"{', '.join(sorted(wrong))} cannot be among them."
        )


def _outcome_family(arguments: Arguments) -> Family:
    if arguments.outcome_family is not None:
        return links.as_family(arguments.outcome_family)
    if links.link_kind(arguments.family) in ("identity", "log"):
        return arguments.family
    return families.Gaussian()


def _check_augmented(spec: Specification) -> None:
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
    if unmodelled := [column for column in spec.exposures if column not in modelled]:
        raise UnsupportedError(
            "With outcome=, every mismeasured variable needs a propensity model. If "
            f"{unmodelled[0]} is an unconfounded treatment, add '{unmodelled[0]} ~ 1' to the "
            "list; or else use glm()."
        )
