"""One fit of a true variable's distribution: its model, and the uncertainty of that."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.corrections.truth_fitting import TruthProblem
from csme.estimating.bootstrap import ExternalStudy, Resamples
from csme.estimating.sampling import Adjustment, Sampling
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.exceptions import InputError, UnsupportedError
from csme.fitting.settings import Settings
from csme.fitting.uncertainty import Uncertainty, plain_uncertainty
from csme.formula.levels import Levels
from csme.measurement.variables import mean_of_known
from csme.specification.specification import Specification
from csme.truth.error_parts import with_usual_occasion
from csme.truth.parameters import Values
from csme.truth.readings import Readings
from csme.truth.selection import Form
from csme.truth.true_values import Kinds
from csme.truth.truth_model import TruthModel, TruthSurface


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
        return cls.at(spec, problem, settings, problem.fit(form or asked_form(spec, problem)))

    @classmethod
    def at(
        cls, spec: Specification, problem: TruthProblem, settings: Settings, surface: TruthSurface
    ) -> DistributionFit:
        """Return the fit that has this maximum."""
        fitted = surface.model.add_to(surface.stack, surface.given)
        stack, values = with_usual_occasion(problem.readings, *fitted)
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
        return plain_uncertainty(
            self.stack, self.settings.covariance(self.spec), self.refit, self.drawn
        )

    def refit(self, resample: Stack, study: ExternalStudy) -> Array:
        """Return all parameters of the same form on a resample."""
        with np.errstate(all="ignore"):
            refitted = self.model.refit(resample, study)
            return with_usual_occasion(self.model.readings, *refitted)[0].estimate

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


def asked_form(spec: Specification, problem: TruthProblem) -> Form:
    """Return the form that a distribution's `components=` and `spread=` ask for."""
    return problem.form(spec.arguments.components, spec.arguments.spread)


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
