"""From a fit to the averages that are its causal effects."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from csme import limits
from csme.algebra import Array
from csme.algebra.normal import deconvolution_rule, smooth_order
from csme.algebra.optional import multiply
from csme.causal.corrected_means import MeanRule, Response, SignedNodes, exact_rule
from csme.causal.counterfactual import Counterfactual
from csme.causal.slopes import Derivative, Difference, PolynomialSlopes, Slopes
from csme.causal.standardisation import MeansOverTrueValues, MeansUnderDoses
from csme.estimating.averages import Averaged, Averages, mean_of
from csme.exceptions import UnsupportedError, warn
from csme.families import links
from csme.fitting.fit import Fit
from csme.fitting.fitted_hazard import hazard_of
from csme.measurement.views import View
from csme.outcomes.baseline import OfBaseline
from csme.outcomes.cox import Cox
from csme.outcomes.outcome_model import OutcomeModel
from csme.results import risks
from csme.results.populations import Population


def _response(model: OutcomeModel, scale: str) -> Response:
    """Return the map from the linear predictor to the mean, or on the link's scale to itself."""
    if scale == "link":
        return Response(lambda eta: eta, lambda eta, _: np.ones_like(eta))
    return Response.of(model.family, model.offset)


def row_weights(population: Population) -> Array | None:
    """Return each row's further weight in a mean: its trials, over any precision weight.

    Rows outside the population get 0. Each trial counts, as it does in the scores; otherwise IPW
    would estimate another mean.
    """
    fit, rows = population
    precision = fit.spec.dataset.precision
    mask = None if rows is None else 1.0 * rows
    return multiply(fit.spec.reported.trials, mask, None if precision is None else 1 / precision)


def means(population: Population, doses: pd.DataFrame, times: Array | None = None) -> Averages:
    """Return the standardised mean at each dose; for a Cox model, the risks by the `times`."""
    fit, weights = population.fit, row_weights(population)
    model, view = fit.spec.reported, fit.solution.cohort or fit.solution.view
    counterfactual = Counterfactual(model.expansion, fit.spec.treatments.table(doses))
    variables = len(counterfactual.noisy)
    is_exact = not (fit.correction.corrects and (variables or counterfactual.misclassified))

    def of_rows(rule: MeanRule, response: Response) -> Averaged:
        """Return each row's mean under the doses, with any confounders' error removed by `rule`."""
        if is_exact:
            return MeansUnderDoses(counterfactual, response)
        return MeansOverTrueValues(counterfactual, response, view, rule)

    def function(rule: MeanRule) -> Averaged:
        """Return what is averaged under a rule: the rows' means, or their risks by each time."""
        if times is None:
            return of_rows(rule, _response(model, "response"))
        assert isinstance(model, Cox)
        width = len(times) * counterfactual.width * len(rule.nodes)
        linear = partial(risks.standardised, model, partial(of_rows, rule), weights)
        return OfBaseline(*hazard_of(fit), times, linear, width)

    def by_nodes(order: int) -> Averaged:
        """Return what is averaged under the signed rule of this order."""
        return function(SignedNodes(*signed_rule(order, variables)))

    outer = weights if times is None else None  # every row has a part in the hazard
    if is_exact or not variables or not fit.has_noise_in(view):
        return fit.uncertainty.averages(by_nodes(0), outer)
    if times is None and (rule := exact_rule(counterfactual, model.family)) is not None:
        return fit.uncertainty.averages(function(rule), outer)
    return approximated(
        fit,
        by_nodes,
        variables,
        outer,
        "The confounders' error is too large for these means to be corrected accurately on this "
        "scale. Use ipw(), which corrects its weights exactly.",
    )


def slopes(
    population: Population, comparisons: list[Derivative | Difference], scale: str
) -> Averages:
    """Return the average derivative or difference for each of the comparisons, on this `scale`."""
    spec = population.fit.spec
    model, degree = spec.reported, np.inf
    if scale == "link" or links.link_kind(model.family) == "identity":
        lowered = all(comparison.column in spec.exposures for comparison in comparisons)
        degree = model.expansion.design.degree - lowered
    kind = PolynomialSlopes if PolynomialSlopes.apply_to(model.expansion, comparisons) else Slopes
    function = partial(kind, model.expansion, comparisons, _response(model, scale))
    return over_true_values(population, function, degree)


def over_true_values(
    population: Population, of_rule: Callable[[View, Array, Array], Averaged], degree: float
) -> Averages:
    """Return the mean over the rows of a function of their true exposures.

    `of_rule` builds its corrected form from a view, and a rule's nodes and weights. If `degree` is
    finite the function is a polynomial of that degree, and the correction is exact.
    """
    fit, weights = population.fit, row_weights(population)
    solution, variables = fit.solution, len(fit.spec.exposures)
    view = solution.cohort or solution.view
    if solution.cohort is None:
        weights = multiply(weights, solution.subset_weights)

    def function(order: int) -> Averaged:
        """Return the corrected function under the signed rule of this order."""
        return of_rule(view, *signed_rule(order, variables))

    if not (fit.spec.reported.expansion.has_noise and fit.has_noise_in(view)):
        return fit.uncertainty.averages(function(0), weights)
    if degree < np.inf:  # a rule of order k is exact to degree 2k + 1
        return fit.uncertainty.averages(function(int(degree) // 2), weights)
    return approximated(
        fit,
        function,
        variables,
        weights,
        "The error is too large for the average slope on this scale to be corrected accurately. "
        "Use contrast() or slope(scale='link').",
    )


def signed_rule(order: int, variables: int) -> tuple[Array, Array]:
    """Return the nodes and weights of the rule that takes a normal error out of a function."""
    if order > 1 and (2 * order + 1) ** variables > limits.QUADRATURE_NODES:
        raise UnsupportedError("Too many mismeasured variables for slope(). Use contrast().")
    return deconvolution_rule(order, variables)


def approximated(
    fit: Fit, of_order: Callable[[int], Averaged], noisy: int, weights: Array | None, warning: str
) -> Averages:
    """Average by the rule for so many `noisy` variables, and warn if a lower order disagrees.

    The two disagree if they lie more than a quarter of a standard error apart.
    """
    order = smooth_order(noisy) if fit.spec.reported.expansion.entire else 1
    averages = fit.uncertainty.averages(of_order(order), weights)
    if order > 1:
        gap = mean_of(of_order(order - 1), fit.stack, weights) - averages.estimate
        if (gap**2 > averages.variance / 16).any():
            warn(warning)
    return averages
