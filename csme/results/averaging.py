"""From a fit to the averages that are its causal effects."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from csme import limits
from csme.algebra.normal import deconvolution_rule
from csme.causal.counterfactual import Counterfactual
from csme.causal.standardisation import Derivative, Difference, MeansUnderDoses, Response, Slopes
from csme.estimating.averages import Averages, mean_of
from csme.estimating.stack import multiply
from csme.exceptions import UnsupportedError, warn
from csme.families import links
from csme.fitting.fit import Fit
from csme.outcomes.outcome_model import OutcomeModel

# The order of the rule that takes the error out of a slope, by the number of variables.
_SLOPE_ORDERS = {1: 4, 2: 3, 3: 2}


def _response(model: OutcomeModel, scale: str) -> Response:
    if scale == "link":
        return Response(lambda eta: eta, lambda eta, _: np.ones_like(eta))
    family, offset = model.family, model.offset
    return Response(partial(links.mean, family), partial(links.mean_slope, family), offset)


def means(fit: Fit, doses: pd.DataFrame) -> Averages:
    """Each trial counts, as it does in the scores; otherwise IPW would estimate another mean."""
    model = fit.spec.reported
    counterfactual = Counterfactual(model.expansion, fit.treatments.table(doses))
    function = MeansUnderDoses(counterfactual, _response(model, "response"))
    return fit.uncertainty.averages(function, model.trials)


def slopes(fit: Fit, comparisons: list[Derivative | Difference], scale: str) -> Averages:
    solution, model, variables = fit.solution, fit.spec.reported, fit.spec.exposures
    expansion, response = model.expansion, _response(model, scale)
    weights = multiply(model.trials, solution.exposures_known)

    def function(order: int) -> Slopes:
        if order > 1 and (2 * order + 1) ** len(variables) > limits.QUADRATURE_NODES:
            raise UnsupportedError("Too many mismeasured variables for slope(). Use contrast().")
        rule = deconvolution_rule(order, len(variables))
        return Slopes(expansion, variables, comparisons, response, solution.view, *rule)

    linear_scale = scale == "link" or links.link_kind(model.family) == "identity"
    if not fit.correction.assumes.classical_error:  # the view has no error left in it
        return fit.uncertainty.averages(function(0), weights)
    if linear_scale and expansion.design.degree < np.inf:
        # A rule of order k is exact to degree 2k + 1, and a derivative lowers the degree by one.
        lowered = all(comparison.column in variables for comparison in comparisons)
        return fit.uncertainty.averages(
            function(int(expansion.design.degree - lowered) // 2), weights
        )

    order = _SLOPE_ORDERS.get(len(variables), 1) if expansion.entire else 1
    averages = fit.uncertainty.averages(function(order), weights)
    if order > 1:
        gap = mean_of(function(order - 1), solution.stack, weights) - averages.estimate
        if (gap**2 > averages.variance / 16).any():
            warn(
                "The error is too large for the average slope on this scale to be corrected "
                "accurately. Use contrast() or slope(scale='link')."
            )
    return averages
