"""One fit of a true variable's distribution: its model, and the uncertainty of that."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.estimating.bootstrap import Bootstrap, ExternalStudy, Resamples
from csme.estimating.covariances import Sandwich
from csme.estimating.sampling import Adjustment, Sampling
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.exceptions import InputError, OptionError, UnsupportedError, check_count, show
from csme.fitting.settings import Settings
from csme.fitting.truth_fitting import TruthProblem
from csme.fitting.uncertainty import ByInfluence, ByResampling, Uncertainty
from csme.formula.levels import Levels
from csme.measurement.variables import mean_of_known
from csme.specification.specification import Specification
from csme.truth import shape
from csme.truth.parameters import Values
from csme.truth.readings import Readings
from csme.truth.selection import Form
from csme.truth.true_values import USUAL_OCCASION, Kinds
from csme.truth.truth_model import TruthModel


@dataclass(frozen=True)
class DistributionFit:
    """The `model` that solves a `problem`, in a `stack` from which come its `values`.

    The bootstrap's estimates are `drawn` when they are first needed, unless a file had them.
    """

    spec: Specification
    problem: TruthProblem
    settings: Settings
    model: TruthModel
    stack: Stack
    values: Callable[[At], Values]
    drawn: Resamples | None = None

    @classmethod
    def of(
        cls,
        spec: Specification,
        problem: TruthProblem,
        settings: Settings,
        form: Form | None = None,
    ) -> DistributionFit:
        """Return the fit in this form, by default the one that the model asks for."""
        surface = problem.fit(form or asked_form(spec, problem))
        stack, values = _with_usual_occasion(
            surface.model, *surface.model.add_to(surface.stack, surface.given)
        )
        return cls(spec, problem, settings, surface.model, stack, values)

    @cached_property
    def estimates(self) -> Values:
        """The values on all rows at the estimate."""
        return self.values(self.stack.at())

    @cached_property
    def kinds(self) -> Kinds:
        return Kinds.of(self.model.readings, self.estimates, self.stack.shares(None))

    @cached_property
    def uncertainty(self) -> Uncertainty:
        stack, covariance = self.stack, self.settings.covariance(self.spec)
        if isinstance(covariance, Bootstrap):
            return ByResampling.of(
                stack, covariance, self.drawn or covariance.run(stack, self.refit)
            )
        assert isinstance(covariance, Sandwich)
        with np.errstate(all="ignore"):
            influence = covariance.influence(stack)
        cov = covariance.matrix(stack, influence)
        return ByInfluence(stack, cov, covariance.description, covariance, influence)

    def refit(self, resample: Stack, study: ExternalStudy) -> Array:
        """Return all parameters of the same form on a resample."""
        with np.errstate(all="ignore"):
            return _with_usual_occasion(self.model, *self.model.refit(resample, study))[0].estimate

    def under(self, settings: Settings) -> DistributionFit:
        """Return the same solution under the covariance of other settings."""
        return replace(self, settings=settings, drawn=None)

    def with_cov(
        self, cov_type: str, cov_kwds: Mapping[str, Any] | None, use_t: bool
    ) -> DistributionFit:
        settings = replace(self.settings, use_t=use_t)
        return self.under(settings_with_cov(settings, cov_type, cov_kwds, self.spec))

    def knowing(self, levels: Levels) -> DistributionFit:
        """Return a fit in which each of these levels has a mean and a spread of its own.

        A model without them would give every level much the same distribution, with intervals that
        ignore any difference. A `spread=` that was given stays as it is.
        """
        problem, form = self.problem, asked_form(self.spec, self.problem)
        of_spread = [c for term in self.model.spread for c in problem.terms[term].values()]

        def are_told_apart_by(columns: Sequence[Array] | Array) -> bool:
            given = Adjustment(
                Sampling(self.stack.rows), np.reshape(columns, (-1, self.stack.rows))
            )
            return not given.standardised(levels.indicators).any()

        if are_told_apart_by(of_spread if form.spread is None else problem.covariates.values):
            return self
        if problem.flag.external and not are_told_apart_by(problem.covariates.values):
            raise UnsupportedError(
                f"The bias of the readings may differ by {levels.name}. Add it to the formula, so "
                "that validation_data can show that."
            )
        _check_is_no_reading(levels, self.model.readings)
        term = f"the levels of {levels.name}"
        wider = replace(
            problem, covariates=problem.covariates.with_levels(levels._replace(name=term))
        )
        return DistributionFit.of(
            self.spec, wider, self.settings, form._replace(least_spread=[term])
        )


def _check_is_no_reading(levels: Levels, readings: Readings) -> None:
    """Refuse levels that are ranges of a reading, or of the rows' mean reading."""
    own = readings.measured[: readings.own]
    for values in (*own[:3], mean_of_known(own)):
        ranges = (
            pd.Series(values).groupby(levels.codes).agg(["min", "max"]).dropna().sort_values("min")
        )
        is_cut = (ranges["max"].to_numpy()[:-1] <= ranges["min"].to_numpy()[1:]).all()
        if len(ranges) > 1 and is_cut and np.sum(~np.isnan(values)) > 20:
            raise InputError(
                f"The levels of {levels.name} are ranges of the readings of {readings.name}, so "
                "they share their error. For ranges of the true values, use share() or quantile()."
            )


def _with_usual_occasion(
    model: TruthModel, stack: Stack, values: Callable[[At], Values]
) -> tuple[Stack, Callable[[At], Values]]:
    """Return the stack and the values with the means of any covariates of the occasions."""
    occasions, position = model.readings.occasions, len(stack)
    if not len(occasions.covariates):
        return stack, values
    stack = stack.add(occasions.usual_block(stack, model.readings.name))
    return stack, lambda at: {**values(at), USUAL_OCCASION: at.values[position]}


def asked_form(spec: Specification, problem: TruthProblem) -> Form:
    """Return `components=` and `spread=`, checked against the formula's terms."""
    components, spread = spec.arguments.components, spec.arguments.spread
    if components is not None:
        check_count("components", components, 1)
        if components > shape.MOST_COMPONENTS:
            raise OptionError(f"components can be at most {shape.MOST_COMPONENTS}.")
    if spread is None:
        return Form(components)
    names = [spread] if isinstance(spread, str) else spread
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise OptionError("spread= is a list of the formula's terms, such as ['sex'], or [].")
    return Form(components, [_term_named(name, [*problem.terms]) for name in names])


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


def settings_with_cov(
    settings: Settings, cov_type: str, cov_kwds: Mapping[str, Any] | None, spec: Specification
) -> Settings:
    """Return the settings with another covariance, or refuse the one that a distribution lacks."""
    if cov_type == "fieller":
        raise UnsupportedError(
            "Fieller's intervals are for a regression's coefficients. To allow for a poorly known "
            "error in a distribution, use cov_type='bootstrap'."
        )
    return settings.with_cov(cov_type, cov_kwds, spec)
