"""From a fit to the averages that are its causal effects."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from csme import limits
from csme.algebra import Array
from csme.algebra.normal import deconvolution_rule
from csme.causal.corrected_means import Response, SignedNodes, exact_rule
from csme.causal.counterfactual import Counterfactual
from csme.causal.standardisation import (
    Derivative,
    Difference,
    MeansOverTrueValues,
    MeansUnderDoses,
    Slopes,
)
from csme.estimating.averages import Averaged, Averages, mean_of
from csme.estimating.stack import multiply
from csme.exceptions import UnsupportedError, warn
from csme.families import links
from csme.fitting.fit import Fit
from csme.measurement.views import View
from csme.outcomes.outcome_model import OutcomeModel
from csme.results.populations import Population

# The order of the rule that takes the error out of a smooth function, by the number of variables.
_ORDERS = {1: 4, 2: 3, 3: 2}


def _response(model: OutcomeModel, scale: str) -> Response:
    if scale == "link":
        return Response(lambda eta: eta, lambda eta, _: np.ones_like(eta))
    return Response.of(model.family, model.offset)


def _weights(population: Population) -> Array | None:
    """Each trial counts, as it does in the scores; otherwise IPW would estimate another mean."""
    fit, rows = population
    return multiply(fit.spec.reported.trials, None if rows is None else 1.0 * rows)


def _has_noise(fit: Fit, view: View) -> bool:
    return any(seen.cov.any() for seen in view(fit.stack.at()))


def means(population: Population, doses: pd.DataFrame) -> Averages:
    fit, weights = population.fit, _weights(population)
    model, view = fit.spec.reported, fit.solution.cohort or fit.solution.view
    counterfactual = Counterfactual(model.expansion, fit.spec.treatments.table(doses))
    response, variables = _response(model, "response"), len(counterfactual.noisy)
    if not (fit.correction.corrects and (variables or counterfactual.misclassified)):
        return fit.uncertainty.averages(MeansUnderDoses(counterfactual, response), weights)

    def function(order: int) -> MeansOverTrueValues:
        return MeansOverTrueValues(
            counterfactual, response, view, SignedNodes(*_rule(order, variables))
        )

    if not _has_noise(fit, view):
        return fit.uncertainty.averages(function(0), weights)
    if (rule := exact_rule(counterfactual, model.family)) is not None:
        return fit.uncertainty.averages(
            MeansOverTrueValues(counterfactual, response, view, rule), weights
        )
    return _approximated(
        fit,
        function,
        variables,
        weights,
        "The confounders' error is too large for these means to be corrected accurately under this "
        "link. Use ipw(), or an outcome model with the identity or log link.",
    )


def slopes(
    population: Population, comparisons: list[Derivative | Difference], scale: str
) -> Averages:
    fit, weights = population.fit, _weights(population)
    solution, model, variables = fit.solution, fit.spec.reported, fit.spec.exposures
    expansion, response, view = (
        model.expansion,
        _response(model, scale),
        solution.cohort or solution.view,
    )
    if solution.cohort is None:
        weights = multiply(weights, solution.exposures_known)

    def function(order: int) -> Slopes:
        return Slopes(expansion, comparisons, response, view, *_rule(order, len(variables)))

    linear_scale = scale == "link" or links.link_kind(model.family) == "identity"
    if not (expansion.has_noise and _has_noise(fit, view)):
        return fit.uncertainty.averages(function(0), weights)
    if linear_scale and expansion.design.degree < np.inf:
        # A rule of order k is exact to degree 2k + 1, and a derivative lowers the degree by one.
        lowered = all(comparison.column in variables for comparison in comparisons)
        return fit.uncertainty.averages(
            function(int(expansion.design.degree - lowered) // 2), weights
        )
    return _approximated(
        fit,
        function,
        len(variables),
        weights,
        "The error is too large for the average slope on this scale to be corrected accurately. "
        "Use contrast() or slope(scale='link').",
    )


def _rule(order: int, variables: int) -> tuple[Array, Array]:
    if order > 1 and (2 * order + 1) ** variables > limits.QUADRATURE_NODES:
        raise UnsupportedError("Too many mismeasured variables for slope(). Use contrast().")
    return deconvolution_rule(order, variables)


def _approximated(
    fit: Fit, function: Callable[[int], Averaged], variables: int, weights: Array | None, doubt: str
) -> Averages:
    """By a rule of some order, with the warning of this `doubt` if the next lower one disagrees."""
    order = _ORDERS.get(variables, 1) if fit.spec.reported.expansion.entire else 1
    averages = fit.uncertainty.averages(function(order), weights)
    if order > 1:
        gap = mean_of(function(order - 1), fit.stack, weights) - averages.estimate
        if (gap**2 > averages.variance / 16).any():
            warn(doubt)
    return averages
