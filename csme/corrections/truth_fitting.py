"""From the description of a variable's error to the fitted model of its truth."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from csme.algebra import Array, optional
from csme.estimating.auxiliary import Regressors
from csme.estimating.sampling import Adjustment, Sampling
from csme.estimating.score_tests import score_test
from csme.estimating.stack import Stack
from csme.exceptions import InputError, OptionError, UnsupportedError, check_count, show
from csme.formula.flags import Flag
from csme.formula.levels import Levels
from csme.inputs import Names
from csme.measurement.description import Measurement
from csme.measurement.given_sizes import WithCovariance, WithReliability, WithVariance
from csme.measurement.outside import ErrorCovariance, pilot_data
from csme.measurement.variables import Variable
from csme.specification.covariates import Covariates
from csme.specification.specification import Specification
from csme.truth import error_parts, shape
from csme.truth import parameters as part
from csme.truth.density import hidden_share
from csme.truth.further_terms import curves_of_truth, related_to_truth
from csme.truth.readings import Readings
from csme.truth.selection import Columns, Form, fit_form, one_normal
from csme.truth.starts import starting_parameters
from csme.truth.surface import Surface
from csme.truth.truth_model import Given, TruthModel, TruthSurface

# The sd that stands for an assumed error of zero, as a share of the readings' own.
_TRACE = 0.03
_RELATED = 0.005  # a p-value


@dataclass(frozen=True)
class TruthProblem:
    """A variable's `readings` on the rows of an empty `stack`, with all that their model needs.

    Its error is `given` or else estimated, perhaps `by` some levels. In a regression, it knows the
    `outcome_traits`.
    """

    flag: Flag
    variable: Variable
    readings: Readings
    covariates: Covariates
    stack: Stack
    given: Given = error_parts.nothing
    by: Levels | None = None
    outcome_traits: Mapping[str, Array] | None = None

    @classmethod
    def of(cls, spec: Specification, variable: Variable) -> TruthProblem:
        """Return the problem of a model's variable, or refuse an error that leaves it open."""
        dataset, measurement = spec.dataset, spec.measurement
        flag = next(flag for flag in dataset.flags if flag.name == variable.name)
        _check_identified(measurement.with_reference(variable) if flag.external else variable)
        if flag.external and variable.has_reference:
            return cls._beside_study(spec, flag, variable)
        if not variable.is_replicated:  # as when a size is assumed for the mean of some replicates
            flag = replace(flag, options=replace(flag.options, drift=False, covariates=()))
            variable = replace(variable, effects=None)
        readings = Readings.read(flag, variable, dataset.table)
        covariates = spec.covariates.with_columns(spec.outcome.conditions)
        traits = None if spec.arguments.is_distribution else spec.outcome.traits
        problem = cls(flag, variable, readings, covariates, dataset.stack, by=variable.by)
        problem = replace(problem, outcome_traits=traits)
        # The rows that are measured more precisely may have other true values.
        if variable.by is not None and problem._tells_of_truth(variable.by.indicators[1:]):
            covariates = covariates.with_levels(variable.by)
        variances = variable.row_variances
        if variances is not None and problem._tells_of_truth(sds := np.sqrt(variances)):
            covariates = covariates.with_columns({"error sd": sds})
        problem = replace(problem, covariates=covariates)
        if variable.has_reference:
            weighted = readings.weighting_references(measurement.validation_weights)
            return replace(problem, readings=weighted)
        if variable.assumed is not None:
            return replace(problem, given=problem._size(_above_zero(variable.assumed, readings)))
        if variable.is_replicated:
            return problem
        return replace(problem, given=problem._size(variable))

    @property
    def terms(self) -> dict[str, Columns]:
        """The columns of each of the covariates' terms, by name."""
        covariates, found = self.covariates, dict[str, dict[str, Array]]()
        for term, name, values in zip(
            covariates.terms, covariates.names, covariates.values, strict=True
        ):
            found.setdefault(term, {})[name] = values
        return {term: columns for term, columns in found.items() if term != "Intercept"}

    @property
    def regressors(self) -> tuple[Regressors, list[int]]:
        """The covariates less any that are redundant, and the positions of those that are kept."""
        return self.covariates.beside({}, "the formula")

    def fit(self, form: Form) -> TruthSurface:
        """Return the model at its maximum, choosing whatever the form leaves open."""
        with np.errstate(all="ignore"):
            one, covariates = self._one_normal(), self.covariates
            further = {k: v for k, v in related_to_truth(one).items() if self._tells_of_truth(v)}
            if form.is_for_regression and len(covariates.names) > 1:
                columns = zip(covariates.names[1:], covariates.values[1:], strict=True)
                further |= curves_of_truth(one, dict(columns))
            if further:
                one = replace(self, covariates=covariates.with_columns(further))._one_normal()
            return fit_form(one, form, self.terms)

    def _tells_of_truth(self, columns: Array) -> bool:
        """Whether some columns of the study's design may stand in the truth's mean.

        In a regression they must go with the readings beside the outcome, and not far more with the
        outcome. A design that follows that, as when the controls are measured again, would put it
        into the model twice.
        """
        if self.outcome_traits is None:
            return True
        columns, sampling = np.atleast_2d(columns), Sampling.of(self.stack)
        exact, readings = self.covariates.values[1:], self.variable.values
        traits = np.vstack([*self.outcome_traits.values()])
        test = score_test(readings, columns, sampling, np.vstack([exact, traits]))
        if test is None or test.pvalue >= _RELATED:
            return False
        given = Adjustment(sampling, np.vstack([exact, readings]))
        rivals = (score_test(trait, columns, sampling, given) for trait in traits)
        return all(own is None or abs(own.statistic) < 2 * abs(test.statistic) for own in rivals)

    def form(self, components: int | None, spread: Names | None) -> Form:
        """Return `components=` and `spread=`, checked against the formula's terms."""
        check_form(components, spread)
        if spread is None:
            return Form(components)
        names = [spread] if isinstance(spread, str) else spread
        return Form(components, [_term_named(name, [*self.terms]) for name in names])

    def _one_normal(self) -> TruthSurface:
        """Return the model of one normal with a constant sd, near its maximum."""
        stack, given = self.given(self.stack, Stack)
        on, chooses_power = self.regressors[0], self.flag.options.power == "boxcox"
        start = starting_parameters(self.readings, on, stack, given, self.by, chooses_power)
        rows = Sampling.of(stack).effective_size(np.zeros(stack.rows))
        return one_normal(Surface(TruthModel(self.readings, start, self.given, rows), stack, given))

    def _size(self, variable: Variable) -> Given:
        """Return what supplies an error whose size is given, or comes from a pilot study."""
        readings = self.readings
        if isinstance(variable, WithReliability):
            constant = Covariates(["Intercept"], ["Intercept"], self.covariates.values[:1])
            alone = replace(self, covariates=constant, given=error_parts.no_error)
            observed = alone.fit(Form(None if readings.below.any() else 1))
            if share := hidden_share(readings, observed.values):
                raise InputError(
                    f"reliability= is a share of the variance of {variable.name}, which these data "
                    f"do not show: {share:.0%} of the readings lie in a lump somewhere below the "
                    "limit. Check that lod= is the limit, and not the value that stands for a "
                    "non-detect. If it is, give the error's size as sd=."
                )
            reliability = variable.prior or variable.reliability
            return error_parts.ShareOfReadings(observed.model, reliability)
        if self.flag.options.power == "boxcox" and not variable.is_given_as_zero:
            raise UnsupportedError(
                f"The size of the error in {variable.name} belongs to one scale, so the data "
                "cannot choose that. Give transform='log' or a power, in place of 'boxcox'."
            )
        if isinstance(variable, WithCovariance) and isinstance(variable.error_cov, ErrorCovariance):
            variable = replace(variable, error_cov=_on_plain_scale(variable, readings))
        model = Measurement([variable]).error_model(takes_references=False)
        return error_parts.KnownSize(model, readings.scale.per_plain_power)

    @classmethod
    def _beside_study(cls, spec: Specification, flag: Flag, variable: Variable) -> TruthProblem:
        """Return the problem with the relation of reading and truth from `validation_data`."""
        study, covariates = spec.validation_study, spec.covariates
        assert study is not None and covariates.outside is not None
        if variable.by is not None:
            raise UnsupportedError(
                f"by= of {flag.name} needs the true values in the data itself. Fit each level by "
                "itself, with its own rows of validation_data."
            )
        rows = np.flatnonzero(~np.isnan(study.variables[flag.name].reference))
        shared = np.flatnonzero(~np.isnan(covariates.outside).any(axis=1))
        names = [covariates.names[k] for k in shared.tolist()]
        there = cls(
            flag,
            variable,
            Readings.read(flag, study.variables[flag.name], study.table).take(rows),
            Covariates(names, names, covariates.outside[shared][:, rows]),
            Stack(len(rows), optional.part(spec.measurement.validation_weights, rows)),
        )
        model, (on, kept) = there.fit(Form(spread=[])).model, there.regressors
        has_design = model.parameters.parts[part.BIAS].design is not None
        design = on.basis.T @ covariates.values[shared[kept]] if has_design else None
        readings = Readings.read(flag, variable, spec.dataset.table, there.readings.scale)
        given = error_parts.FromStudy(model, there.stack.weights, design)
        covariates = covariates.with_columns(spec.outcome.conditions)
        return cls(flag, variable, readings, covariates, spec.dataset.stack, given)


def check_form(components: int | None, spread: Names | None) -> None:
    """Refuse a `components=` or a `spread=` of the wrong kind."""
    if components is not None:
        check_count("components", components, 1)
        if components > shape.MOST_COMPONENTS:
            raise OptionError(f"components can be at most {shape.MOST_COMPONENTS}.")
    names = [spread] if isinstance(spread, str) else [] if spread is None else spread
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise OptionError("spread= is a list of the formula's terms, such as ['sex'], or [].")


def _term_named(name: str, terms: Sequence[str]) -> str:
    """Return the term that has this name, whatever its spaces and with or without its `C()`."""
    bare = "".join(name.split())
    for term in terms:
        if "".join(term.split()) in (bare, f"C({bare})"):
            return term
    raise OptionError(
        f"spread= names {name!r}, which is no term of the formula. Add it there. The terms are: "
        f"{show(terms, 10) or 'none'}."
    )


def _above_zero(assumed: Variable, readings: Readings) -> Variable:
    """Return an assumed variance with a trace for zero, which replicates that differ rule out."""
    assert isinstance(assumed, WithVariance)
    scale = readings.scale
    sd = np.std(scale.of_prepared(readings.prepared[readings.seen])) / scale.per_plain_power
    return replace(assumed, variance=np.maximum(assumed.variance, (_TRACE * sd) ** 2))


def _check_identified(variable: Variable) -> None:
    """Refuse a description of the error that does not show the variance of the truth."""
    name = variable.name
    if variable.instruments:
        raise UnsupportedError(f"An instrument does not show how much the true {name} varies.")
    if variable.has_biomarker and variable.repeats is None:
        raise UnsupportedError(
            f"One reading of a biomarker does not show how much the true {name} varies, since it "
            "has an error of its own. Give its repeats too, as in biomarker=[b1, b2]; or, if that "
            "error is negligible, give it as validation=."
        )
    if len(pd.unique(variable.readings[~np.isnan(variable.readings)])) <= 2:
        raise UnsupportedError(
            f"{name} has no more than two values, and this model of the truth is of a continuous "
            f"variable. For a prevalence, fit csme.logit('mis({name}, ...) ~ 1') with its "
            "sensitivity= and specificity=, or with validation=."
        )


def _on_plain_scale(variable: WithCovariance, readings: Readings) -> ErrorCovariance:
    """Return a variable's pilot study with its readings as they are, or as logs or powers."""
    assert isinstance(variable.error_cov, ErrorCovariance)
    pilot, power = pilot_data(variable.error_cov)[0][variable.key], readings.scale.power
    least = -np.inf if power is None else 0.0
    if readings.limits is not None:
        least = max(least, float(np.nanmin(readings.limits)))
    if count := np.sum(pilot <= least):
        raise InputError(
            f"{count} readings of {variable.name} in the pilot study are at or below {least:g}, so "
            "their spread is not that of the error. Join the pilot's rows to the data, with its "
            "repeats as replicates=."
        )
    plain = pilot if power is None else pilot**power if power else np.log(pilot)
    return ErrorCovariance({variable.key: plain})
