"""One fit of a true variable's distribution: its model, and the uncertainty of that."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from csme.algebra import Array
from csme.algebra.basis import independent_columns
from csme.estimating.bootstrap import Bootstrap, ExternalStudy, Resamples
from csme.estimating.covariances import Sandwich
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.exceptions import OptionError, UnsupportedError, check_count, show
from csme.fitting.settings import Settings
from csme.fitting.truth_fitting import TruthProblem
from csme.fitting.uncertainty import ByInfluence, ByResampling, Uncertainty
from csme.formula.levels import Levels
from csme.specification.specification import Specification
from csme.truth import shape
from csme.truth.parameters import Values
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

    @property
    def form(self) -> Form:
        """The form that was fitted."""
        return Form(self.model.components, self.model.spread)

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
        """Return this fit if its terms tell these levels apart, and else one that has them too.

        A model without them would give every level much the same distribution.
        """
        problem = self.problem
        covariates = problem.covariates.with_levels(levels)
        if independent_columns(covariates.values)[-1] < len(problem.covariates.names):
            return self
        return DistributionFit.of(self.spec, replace(problem, covariates=covariates), self.settings)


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
