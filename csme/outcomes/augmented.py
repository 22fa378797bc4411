"""The augmented inverse probability weighted estimator of a marginal structural model.

    corrected[ SW (y - mu(A, L)) x(A) ] + integral of f(a) (mu(a, L) - msm(a)) x(a) da

f is the numerator of the weights, mu the outcome model and x the structural model's design.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from csme import limits
from csme.algebra import Array, row_chunks
from csme.algebra.design_matrices import TaylorDesign
from csme.algebra.normal import even_grid, gauss_hermite
from csme.algebra.optional import add_offset, multiply, part, total, weigh
from csme.causal.corrected_means import CorrectedMean, Response, corrected_mean, exact_rule
from csme.causal.counterfactual import Counterfactual, Dense, Separable
from csme.causal.densities import (
    DiscreteFactor,
    FittedFactor,
    NormalFactor,
    PropensityFactor,
    StandardRule,
    fit_factors,
)
from csme.causal.follow_up import FollowUp
from csme.causal.weighting import weight_by, weighted_view
from csme.estimating.derivatives import OuterProducts
from csme.estimating.roots import IterationLimitError, Search
from csme.estimating.stack import COEFFICIENTS, Stack
from csme.estimating.values import At, remembered
from csme.exceptions import UnsupportedError
from csme.families import links
from csme.families.corrected import check_under_exponential, exponential_moments, linear_moments
from csme.families.residuals import Exponentials
from csme.formula.expansion import is_entire
from csme.formula.frames import Table
from csme.measurement.views import View, WorkingData, summed, total_weight
from csme.outcomes.equations import Scores
from csme.outcomes.glm import GeneralisedLinear
from csme.outcomes.outcome_model import OutcomeModel
from csme.outcomes.regression import Regression

# Gauss-Hermite points per treatment, by the number of continuous treatments.
_POINTS = (1, 40, 16, 8, 6)
# On this grid, a threshold is misplaced by at most 0.002 of the probability.
_EVEN_POINTS = 1_200
_OUTCOME_MODEL = "outcome model"


class _StructuralMean(NamedTuple):
    """The structural model's design, predictor and mean in one copy, under each dose.

    If one row stands for all, only the `weights` are by row.
    """

    design: Separable | Dense
    eta: Array
    mean: Array
    weights: Array


class _Residual(NamedTuple):
    """The correction of (y - mu) x, and what gives minus its derivative in the outcome model."""

    psi: Array
    slopes: Callable[[], Array]


class _Expected(NamedTuple):
    """One copy under each dose: the structural `design`, the outcome's `mean`, and its `weight`."""

    design: Separable | Dense
    mean: CorrectedMean
    weight: Array | None


@dataclass(frozen=True)
class Augmented:
    """An `Estimator` of the `structural` model. The `scores` are those of the `outcome` model."""

    structural: GeneralisedLinear
    outcome: GeneralisedLinear
    scores: Scores
    propensity: Sequence[PropensityFactor]
    follow_up: Sequence[FollowUp] = ()

    def __call__(self, stack: Stack, view: View, search: Search) -> Stack:
        stack, followed = weight_by(stack, view, self.follow_up)
        regression = Regression(self.outcome, self.scores, name=_OUTCOME_MODEL)
        stack = regression(stack, followed, replace(search, start=None))
        stack, factors = fit_factors(stack, view, self.propensity)
        weighted = weighted_view(followed, [factor.ratio for factor in factors])
        position = stack.find(_OUTCOME_MODEL).position
        outcome = _OutcomePart(self, position, view, weighted, factors)
        structural = _StructuralPart(self, view, factors)

        def equations(at: At, own: Array) -> Array:
            return outcome.psi(at) - structural.psi(at, own[:, 0])

        width = max(outcome.width, structural.width)
        places = [stack.at(rows) for rows in row_chunks(stack.rows, width)]
        target = total(weigh(outcome.psi(at), part(stack.mass, at.rows)).sum(1) for at in places)
        system = partial(structural.gap_to, target, places, stack.mass)
        try:
            root, converged = self.structural.maximise(system, search), True
        except IterationLimitError as stopped:
            root, converged = stopped.last, False
        block = self.structural.block(COEFFICIENTS, root, equations, width)
        return stack.add(replace(block, converged=converged, slopes_in={position: outcome.slopes}))

    @cached_property
    def population(self) -> Array | None:
        """The weight of each row in the integral: its trials, if it is in the target population."""
        first, target = self.propensity[0], None
        if isinstance(first, DiscreteFactor) and first.target is not None:
            target = first.indicators[()][list(first.target)].sum(axis=0)
        return multiply(self.structural.trials, target)

    def residual(self, params: Array, rows: slice, copy: WorkingData) -> _Residual:
        """Return the correction of (y - mu) x for one copy, at the outcome model's `params`."""
        model, structural = self.outcome, self.structural.sample(rows, copy)
        # Only the slopes need the shifted design, which is much work to form.
        sample = model.sample(rows, copy._replace(shift=None))
        shifted = partial(model.sample, rows, copy)
        if isinstance(sample.design, TaylorDesign) and copy.design is None:
            eta = sample.design.predictors(params, copy.shift)
        else:
            eta = params[None] @ shifted().design.at()
        eta[0] = add_offset(eta[0], part(self.structural.offset, rows))

        if not self.scores.removes_noise:
            mean, x = links.mean(model.family, eta[0]), structural.design.at()
            slope = weigh(links.mean_slope(model.family, eta[0], mean), sample.trials)
            psi = (sample.y - weigh(mean, sample.trials)) * x
            return _Residual(psi, lambda: (slope * x)[:, None] * shifted().design.at())

        wanted = structural.taylor
        if links.link_kind(model.family) == "identity":
            r, h = linear_moments(sample, eta, wanted.monomials)
        else:
            r, h = exponential_moments(Exponentials(0.0), sample, eta, wanted.monomials)

        def slopes() -> Array:
            terms = shifted().taylor.terms
            return terms.combine(wanted.terms.combine(h().swapaxes(0, 1)).swapaxes(0, 1))

        return _Residual(wanted.terms.combine(r), slopes)

    @cached_property
    def standard_rule(self) -> StandardRule:
        """The quadrature over the doses: Gauss-Hermite if all terms are smooth, or else a grid."""
        columns = self._continuous
        matrices = [model.expansion.matrix for model in (self.structural, self.outcome)]
        if all(is_entire(f, matrix, columns) for matrix in matrices for f in matrix.using(columns)):
            if len(columns) < len(_POINTS):
                return partial(gauss_hermite, _POINTS[len(columns)])
        elif len(columns) == 1:
            return partial(even_grid, _EVEN_POINTS)
        raise _too_many_nodes()

    @cached_property
    def rule_for_outcome(self) -> StandardRule:
        """The quadrature of the outcome model's part, with few points if that is a polynomial."""
        expansions, columns = (self.structural.expansion, self.outcome.expansion), self._continuous
        degree = sum(expansion.design.degree for expansion in expansions)
        traced = all(set(columns) <= set(expansion.variables) for expansion in expansions)
        if not (traced and links.link_kind(self.outcome.family) == "identity" and degree < np.inf):
            return self.standard_rule
        # The weights' derivatives in the numerator's parameters add to the degree.
        return partial(gauss_hermite, min(int(degree) // 2 + 4, _POINTS[len(columns)]))

    @cached_property
    def _continuous(self) -> list[str]:
        """The columns of the continuous treatments."""
        normal = [f for f in self.propensity if isinstance(f, NormalFactor)]
        return [str(column) for factor in normal for column in factor.columns]


class _OutcomePart:
    """The part of the equations that is free of the structural coefficients.

    It is corrected[SW (y - mu) x] plus the integral of f mu x. The outcome model's block is at
    `position`, and the `weighted` view has the weights SW.
    """

    def __init__(
        self,
        estimator: Augmented,
        position: int,
        view: View,
        weighted: View,
        factors: Sequence[FittedFactor],
    ) -> None:
        self.estimator, self.position = estimator, position
        self.view, self.weighted = view, weighted
        doses, self.dose_weights = _quadrature(factors, estimator.rule_for_outcome)
        self.structural = Counterfactual(estimator.structural.expansion, doses)
        self.outcome = Counterfactual(estimator.outcome.expansion, doses)
        self.response = Response.of(estimator.outcome.family, estimator.structural.offset)
        self.rule = exact_rule(self.outcome, estimator.outcome.family)
        nodes = 1 if self.rule is None else len(self.rule.nodes)
        self.width = max(self.structural.width, self.outcome.width * nodes)
        # A derivative moves one block at a time, and most blocks leave some of these as they are.
        self.expected, self.integral = remembered(self._expected), remembered(self._integral)
        self.psi = remembered(self._psi)

    def _psi(self, at: At) -> Array:
        """Return each row's corrected, weighted residual plus its integral of f mu x."""
        residual = partial(self.estimator.residual, self._params(at), at.rows)
        return summed(self.weighted(at), lambda copy: residual(copy).psi) + self.integral(at)

    def slopes(self, at: At) -> OuterProducts:
        """Return minus each equation's derivative in the parameters of the outcome model."""
        params, each = self._params(at), np.eye(len(self.structural.basis))
        residual = partial(self.estimator.residual, params, at.rows)
        slopes = np.zeros((len(each), len(at.values[self.position]), at.rows.stop - at.rows.start))
        slopes[:, : len(params)] = summed(self.weighted(at), lambda copy: residual(copy).slopes())
        for design, found, weight in self.expected(at):
            for own, unit in zip(slopes[:, : len(params)], each, strict=True):
                factors = weigh(self.dose_weights(at) * design.index(unit), weight)
                own -= total(one.sum_over_doses(factors * by) for one, by in found.parts)
        return OuterProducts(each[:, :, None], slopes)

    def _params(self, at: At) -> Array:
        """Return the outcome model's coefficients, without any dispersion."""
        return at.values[self.position][: len(self.outcome.basis), 0]

    def _integral(self, at: At) -> Array:
        """Return each row's integral over the doses of f mu x."""
        return total(
            weigh(design.sum_over_doses(self.dose_weights(at) * found.mean), weight)
            for design, found, weight in self.expected(at)
        )

    def _expected(self, at: At) -> list[_Expected]:
        """Return for each copy the structural design and the outcome's mean under each dose."""
        population = part(self.estimator.population, at.rows)
        return [
            _Expected(
                self.structural.on(at.rows, copy.levels),
                self._mean(self._params(at), at.rows, copy),
                multiply(copy.weight, population),
            )
            for copy in self.view(at)
        ]

    def _mean(self, params: Array, rows: slice, copy: WorkingData) -> CorrectedMean:
        """Return mu of one copy under each dose, corrected for any error in its covariates."""
        outcome, response = self.outcome, self.response
        if outcome.noisy and self.estimator.scores.removes_noise:
            assert self.rule is not None
            return corrected_mean(outcome, response, self.rule, params, rows, copy)
        shift = None if copy.shift is None else copy.shift[outcome.noisy]
        design = outcome.on(rows, copy.levels, shift)
        mean = response.mean(eta := response.index(design.index(params), rows))
        return CorrectedMean(mean, [(design, response.slope(eta, mean))])


class _StructuralPart:
    """The part of the equations that has the structural coefficients: the integral of f msm x."""

    def __init__(self, estimator: Augmented, view: View, factors: Sequence[FittedFactor]) -> None:
        self.model, self.population, self.view = estimator.structural, estimator.population, view
        doses, self.dose_weights = _quadrature(factors, estimator.standard_rule)
        self.doses = Counterfactual(self.model.expansion, doses)
        self.rows_are_alike = self.doses.same_for_all_rows and self.model.offset is None
        self.width = 0 if self.rows_are_alike else self.doses.width

    def psi(self, at: At, params: Array) -> Array:
        """Return each row's integral over the doses of f msm x."""
        return total(
            weights * design.sum_over_doses(self.dose_weights(at) * mean)
            for design, _, mean, weights in self._means(at, params)
        )

    def gap_to(
        self, target: Array, places: Sequence[At], mass: Array | None, params: Array
    ) -> tuple[Array, Array]:
        """Return the `target` less this part's sum over all rows, and that sum's Jacobian."""
        gap, jacobian = target, np.zeros((len(params), len(params)))
        for at in places:
            for design, eta, mean, weights in self._means(at, params):
                of_rows, of_doses = weigh(weights, part(mass, at.rows)), self.dose_weights(at)
                of_rows = of_rows.sum(keepdims=True) if eta.shape[1] == 1 else of_rows
                gap = gap - design.sum_over_rows(of_doses * mean, of_rows).sum(axis=0)
                slope = links.mean_slope(self.model.family, eta, mean)
                jacobian += design.cross_products(of_doses * of_rows * slope)
        return gap, jacobian

    def _means(self, at: At, params: Array) -> Iterator[_StructuralMean]:
        """Yield each copy's structural mean under each dose; merged, if their designs are alike."""
        copies, ones = self.view(at), np.ones(at.rows.stop - at.rows.start)
        if not self.doses.misclassified:
            copies = [copies[0]._replace(weight=total_weight(copies))]
        for copy in copies:
            design = self.doses.on(slice(0, 1) if self.rows_are_alike else at.rows, copy.levels)
            eta = add_offset(design.index(params), part(self.model.offset, at.rows))
            weights = weigh(ones, multiply(copy.weight, part(self.population, at.rows)))
            yield _StructuralMean(design, eta, links.mean(self.model.family, eta), weights)


def _quadrature(
    factors: Sequence[FittedFactor], standard: StandardRule
) -> tuple[Table, Callable[[At], Array]]:
    """Return the doses of a quadrature over the treatments, and the function for their weights.

    It integrates over the numerator of the stabilised weights, which is the treatments' marginal
    density. Each factor of that has a rule of its own, and all their nodes are crossed.
    """
    rules = [factor.rule(standard) for factor in factors]
    sizes = [len(next(iter(rule.nodes.values()))) for rule in rules]
    if np.prod(sizes, dtype=float) > limits.QUADRATURE_NODES:
        raise _too_many_nodes()
    picks = np.array(list(itertools.product(*map(range, sizes)))).T
    pairs = list(zip(rules, picks, strict=True))
    nodes = {name: values[pick] for rule, pick in pairs for name, values in rule.nodes.items()}

    @remembered
    def weights(at: At) -> Array:
        return np.prod([rule.weights(at)[pick] for rule, pick in pairs], axis=0)

    return Table(nodes, picks.shape[1]), weights


def check_exact(structural: OutcomeModel, outcome: OutcomeModel) -> None:
    """Refuse models whose weighted residual has no exact correction."""
    kind = links.link_kind(outcome.family)
    if kind not in ("identity", "log"):
        raise UnsupportedError(
            "The augmented estimator is exact only with an outcome_family= of identity or log "
            "link. Use one of those."
        )
    for model in (structural, outcome):
        if np.isinf(model.expansion.design.degree):
            raise UnsupportedError(
                f"The augmented estimator needs polynomials in the mismeasured variables, and "
                f"{model.expansion.highest} is none. Use polynomials."
            )
    if kind == "log":
        check_under_exponential(outcome.expansion.design, outcome.expansion.highest)


def _too_many_nodes() -> UnsupportedError:
    return UnsupportedError(
        f"The augmented estimator's integral needs more than the limit of "
        f"{limits.QUADRATURE_NODES:,} nodes: there are too many treatments, or several with terms "
        "that are not smooth. Use doubly_robust()."
    )
