"""The likelihood correction: sum each row over the true values that it may have."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csme import limits
from csme.corrections.calibration import read_covariates
from csme.corrections.correction import Assumes, Correction, Solver
from csme.corrections.joint_problem import JointProblem, have_correlated_errors
from csme.corrections.likelihood_solver import LikelihoodSolver, gives_whole_distribution
from csme.corrections.naive import Naive
from csme.corrections.single_truths import SingleTruth, single_truth
from csme.corrections.truth_fitting import TruthProblem, check_form
from csme.estimating.stack import Stack
from csme.exceptions import UnsupportedError, show
from csme.inputs import Names
from csme.measurement.given_sizes import WithCovariance, with_size
from csme.measurement.variables import Variable
from csme.specification.specification import Specification


@dataclass(frozen=True)
class Likelihood(Correction):
    r"""The likelihood correction with options, for ``correction=``.

    Parameters
    ----------
    components : int, optional
        The number of normals in each true exposure's distribution, from 1 to 4. By default the
        data choose. With 1 the error is normal too, as in the textbooks' model.
    spread : list of str, optional
        The exact terms that a true exposure's standard deviation follows; ``[]`` for none. By
        default the data choose.
    covariates : list of str, optional
        Columns or terms that help to predict the true exposures but are not in the outcome model.
        They must have no bearing on the outcome, given the truth and the model's terms.

    Notes
    -----
    The truth :math:`X` has the model of `distribution`, given the exact terms :math:`Z`. For a 0/1,
    ordered, multinomial or negative binomial outcome, or a Cox model, the estimates maximise the
    product over the rows of

    .. math:: \int p(y \mid x, Z)\, p(W \mid x)\, p(x \mid Z)\, dx.

    Any other model gives only a mean :math:`\mu`, and nothing more is assumed: the coefficients
    solve the quasi-score of :math:`E[\mu(X, Z) \mid W, Z]`.

    Examples
    --------
    >>> data = csme.simulation.logistic()(seed=1)
    >>> normal = csme.Likelihood(components=1, spread=[])
    >>> model = csme.logit("y ~ mis(a, var=0.09) + l1 + l2", data, correction=normal)
    >>> model.fit().params.round(2)
    Intercept   -2.24
    mis(a)       0.80
    l1          -2.00
    l2           0.20
    dtype: float64
    """

    components: int | None = None
    spread: Names | None = None
    covariates: Names = ()

    name = "likelihood"
    label = "likelihood"
    has_options = True
    assumes = Assumes(nondifferential_error=True, error_stays_whole=True, model_of_truth=True)

    def __post_init__(self) -> None:
        check_form(self.components, self.spread)
        if self.spread is not None:
            terms = [self.spread] if isinstance(self.spread, str) else self.spread
            object.__setattr__(self, "spread", tuple(terms))
        object.__setattr__(self, "covariates", read_covariates(self.covariates or ()))

    @property
    def predictors(self) -> Sequence[str]:
        return self.covariates

    @property
    def spelling(self) -> str:
        options = {"components": self.components, "spread": self.spread}
        options["covariates"] = self.covariates or None
        given = [
            f"{name}={list(value) if isinstance(value, tuple) else value}"
            for name, value in options.items()
            if value is not None
        ]
        return f"correction=csme.Likelihood({', '.join(given)})" if given else super().spelling

    def truth_of(self, spec: Specification, variable: Variable) -> SingleTruth:
        """Return the model of one true exposure by itself, in the form that these options give."""
        return single_truth(spec, variable, self.components, self.spread)

    def solver(self, spec: Specification) -> Solver:
        if not (spec.measurement.misclassified or spec.beyond_additive) and spec.errors_are_zero:
            return Naive().solver(spec)
        spec = _with_means_where_correlated(spec)
        exposures = spec.measurement.exposures
        for variable in exposures:  # bad input is refused now, though the fits wait until needed
            if (variable.name, self.components, self.spread) not in spec.truths:
                TruthProblem.of(spec, variable).form(self.components, self.spread)
        return LikelihoodSolver(
            spec, lambda: JointProblem(spec, [self.truth_of(spec, own) for own in exposures])
        )

    def _check_applies(self, spec: Specification) -> None:
        """Refuse the models and the errors that the likelihood does not take."""
        if spec.refusal:
            raise UnsupportedError(spec.refusal)
        if obstacle := _obstacle_in_model(spec) or _obstacle_in_errors(spec):
            raise UnsupportedError(obstacle)
        if not spec.beyond_additive:
            self._check_covariance(spec)


def _obstacle_in_model(spec: Specification) -> str | None:
    """Return what the likelihood cannot take of a model's outcome, terms or weights."""
    outcome, measurement = spec.outcome, spec.measurement
    if spec.weighting:
        return (
            "The likelihood takes no weights of treatment or follow-up. For a causal effect, it "
            "works in gformula(), with the confounders in the formula."
        )
    if outcome.default_groups is not None or not spec.has_few_strata:
        return (
            "The likelihood would need the level of the true exposure in each set, stratum or "
            "absorbed unit, which these data cannot give."
        )
    if outcome.tied is not None:
        return "The likelihood takes no outcome or offset that holds a mismeasured variable."
    if spec.curves.here:
        return "covariates= of a likelihood must be exact."
    if measurement.outcome is not None:
        return (
            f"The likelihood does not correct the error in the outcome {measurement.outcome.name}. "
            "One of mean zero does no harm, so for that kind take mis() off it."
        )
    is_binary = gives_whole_distribution(outcome) and not outcome.is_time_to_event
    if len(spec.outcomes) > 1 and not is_binary:
        return "The likelihood takes a misclassified outcome only under a link such as the logit."
    if measurement.validation_weights is not None and spec.arguments.validation_data is None:
        return (
            "The likelihood takes no validation_weights=. With a 0/1 outcome or a Cox model it "
            "needs none, if the subset was chosen by the outcome, the readings or the terms."
        )
    return None


def _obstacle_in_errors(spec: Specification) -> str | None:
    """Return what the likelihood cannot take of several continuous errors together."""
    exposures, flags = spec.measurement.exposures, spec.dataset.continuous_flags
    if len(flags) + sum(flag.options.episodic for flag in flags) > limits.TRUE_VARIABLES:
        return (
            f"The likelihood takes up to {limits.TRUE_VARIABLES} continuous mismeasured variables, "
            "of which an episodic one counts as two. Take mis() off those that matter least."
        )
    for labels in spec.measurement.misclassified:
        if labels.is_predictive:
            return f"The likelihood needs the rates of {labels.name}, and not predictive values."
        if labels.has_subset and labels.by is not None:
            return f"The likelihood takes no by= beside the true values of {labels.name}."
    if len(flags) > 1 and any(flag.external for flag in flags):
        return "With validation_data=, the likelihood takes one continuous mismeasured variable."
    options = {flag.name: flag.options for flag in flags}
    for first, second in itertools.permutations(exposures, 2):
        own, is_given = options[first.name], {type(first), type(second)} == {WithCovariance}
        is_cut = (own.episodic or own.limits) and have_correlated_errors(first, second)
        if is_cut or (is_given and own.beyond_additive):
            return (
                f"With {own.beyond_additive[0]}=, the error of {first.name} cannot be correlated "
                f"with that of {second.name}. If they are independent, give the size of one as "
                "var=; or else take mis() off the one that matters less."
            )
    return None


def _with_means_where_correlated(spec: Specification) -> Specification:
    """Return the model with replicates averaged, if their error correlates with an assumed one."""
    measurement = spec.measurement
    names = {name for pair in measurement.correlations for name in pair}
    if not (replicated := [own for own in measurement.replicated if own.name in names]):
        return spec
    if others := [own.name for own in replicated if not own.is_additive]:
        raise UnsupportedError(
            f"The error of {show(others)} is correlated with another, and its replicates have no "
            "mean. So its size cannot be varied; give var= in each mis() instead."
        )
    stack, cov = measurement.error_model(takes_references=False).fit(spec.dataset.stack, Stack)
    variances = dict(zip(measurement.names, np.einsum("jjn->jn", cov(stack.at())), strict=True))
    for own in replicated:
        measurement = measurement.with_variable(with_size(own, "var", variances[own.name]))
    return spec.with_measurement(measurement)
