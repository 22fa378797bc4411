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
from csme.algebra import Array, row_blocks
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
from csme.estimating.stack import Stack
from csme.estimating.values import At, remembered
from csme.exceptions import UnsupportedError
from csme.families import links
from csme.families.corrected import check_under_exponential, exponential_moments, linear_moments
from csme.families.residuals import Exponentials
from csme.formula.expansion import is_entire
from csme.formula.frames import Table
from csme.measurement.views import View, WorkingData, summed, total_weight
from csme.outcomes.glm import GeneralisedLinear
from csme.outcomes.outcome_model import OutcomeModel, Scores
from csme.outcomes.regression import Regression

# Gauss-Hermite points per treatment, by the number of continuous treatments.
_POINTS = (1, 40, 16, 8, 6)
# On this grid, a threshold is misplaced by at most 0.002 of the probability.
_EVEN_POINTS = 1_200


class _StructuralMean(NamedTuple):
    """Of one copy under each dose. If one row stands for all, only `weights` are by row."""

    design: Separable | Dense
    eta: Array
    mean: Array
    weights: Array


class _Residual(NamedTuple):
    """The correction of (y - mu) x, and what gives minus its derivative in the outcome model."""

    psi: Array
    slopes: Callable[[], Array]


@dataclass(frozen=True)
class Augmented:
    """An `Estimator`; `scores` are those of the `outcome` model."""

    structural: GeneralisedLinear
    outcome: GeneralisedLinear
    scores: Scores
    propensity: Sequence[PropensityFactor]
    follow_up: Sequence[FollowUp] = ()

    def __call__(self, stack: Stack, view: View, search: Search) -> Stack:
        stack, followed = weight_by(stack, view, self.follow_up)
        regression = Regression(self.outcome, self.scores, name="outcome model")
        stack = regression(stack, followed, replace(search, start=None))
        of_outcome, columns = len(stack) - 1, len(self.outcome.names)
        stack, factors = fit_factors(stack, view, self.propensity)
        weighted = weighted_view(followed, [factor.ratio for factor in factors])
        doses, rule = _quadrature(factors, self._standard_rule)
        structural = Counterfactual(self.structural.expansion, doses)
        few_doses, few_weights = _quadrature(factors, self._rule_for_outcome)
        beside_outcome = Counterfactual(self.structural.expansion, few_doses)
        outcome_means, outcome_width = self._outcome_means(few_doses)
        position, family = len(stack), self.structural.family
        population = multiply(self.structural.trials, self._target_rows)
        alike = structural.same_for_all_rows and self.structural.offset is None

        def outcome_params(at: At) -> Array:
            return at.values[of_outcome][:columns, 0]

        @remembered
        def expected(at: At) -> list[tuple[Separable | Dense, CorrectedMean, Array | None]]:
            """For each copy: the structural design and the outcome's mean by dose, and a weight."""
            return [
                (
                    beside_outcome.on(at.rows, seen.levels),
                    outcome_means(outcome_params(at), at.rows, seen),
                    multiply(seen.weight, part(population, at.rows)),
                )
                for seen in view(at)
            ]

        @remembered
        def integral(at: At) -> Array:
            return total(
                weigh(design.sum_over_doses(few_weights(at) * found.mean), weight)
                for design, found, weight in expected(at)
            )

        @remembered
        def fixed_part(at: At) -> Array:
            """All that does not depend on the structural model."""
            residual = partial(self._residual, outcome_params(at), at.rows)
            return summed(weighted(at), lambda seen: residual(seen).psi) + integral(at)

        def in_outcome_model(at: At) -> OuterProducts:
            """Each equation's derivative in that model's parameters."""
            residual, each = partial(self._residual, outcome_params(at), at.rows), np.eye(len(root))
            slopes = np.zeros((len(root), len(at.values[of_outcome]), at.rows.stop - at.rows.start))
            slopes[:, :columns] = summed(weighted(at), lambda seen: residual(seen).slopes())
            for design, found, weight in expected(at):
                for own, unit in zip(slopes[:, :columns], each, strict=True):
                    factors = weigh(few_weights(at) * design.index(unit), weight)
                    own -= total(one.sum_over_doses(factors * by) for one, by in found.parts)
            return OuterProducts(each[:, :, None], slopes)

        def structural_means(at: At, params: Array) -> Iterator[_StructuralMean]:
            copies, ones = view(at), np.ones(at.rows.stop - at.rows.start)
            if not structural.misclassified:
                copies = [copies[0]._replace(weight=total_weight(copies))]
            for seen in copies:
                design = structural.on(slice(0, 1) if alike else at.rows, seen.levels)
                eta = self._index(design.index(params), at.rows)
                weights = weigh(ones, multiply(seen.weight, part(population, at.rows)))
                yield _StructuralMean(design, eta, links.mean(family, eta), weights)

        def equations(at: At) -> Array:
            return fixed_part(at) - total(
                weights * design.sum_over_doses(rule(at) * mean)
                for design, _, mean, weights in structural_means(at, at.values[position][:, 0])
            )

        width = max((beside_outcome if alike else structural).width, outcome_width)
        mass = stack.mass
        points = [stack.at(rows) for rows in row_blocks(stack.rows, width)]
        target = total(weigh(fixed_part(at), part(mass, at.rows)).sum(axis=1) for at in points)

        def system(params: Array) -> tuple[Array, Array]:
            left, jacobian = target, np.zeros((len(params), len(params)))
            for at in points:
                for design, eta, mean, weights in structural_means(at, params):
                    own = weigh(weights, part(mass, at.rows))
                    own, nodes = own.sum(keepdims=True) if eta.shape[1] == 1 else own, rule(at)
                    left = left - design.sum_over_rows(nodes * mean, own).sum(axis=0)
                    jacobian += design.cross_products(
                        nodes * own * links.mean_slope(family, eta, mean)
                    )
            return left, jacobian

        try:
            root, converged = self.structural.maximise(system, search), True
        except IterationLimitError as stopped:
            root, converged = stopped.last, False
        block = self.structural.block("coefficients", root, equations, width)
        slopes = {of_outcome: in_outcome_model}
        return stack.add(replace(block, converged=converged, slopes_in=slopes))

    def _index(self, predictor: Array, rows: slice) -> Array:
        return add_offset(predictor, part(self.structural.offset, rows))

    @property
    def _target_rows(self) -> Array | None:
        first = self.propensity[0]
        if isinstance(first, DiscreteFactor) and first.target is not None:
            return np.asarray(first.indicators[()][list(first.target)].sum(axis=0))
        return None

    def _outcome_means(
        self, doses: Table
    ) -> tuple[Callable[[Array, slice, WorkingData], CorrectedMean], int]:
        """Those of a copy under each dose, and the numbers per row that they need."""
        counterfactual = Counterfactual(self.outcome.expansion, doses)
        response = Response.of(self.outcome.family, self.structural.offset)
        rule = exact_rule(counterfactual, self.outcome.family)

        def means(params: Array, rows: slice, seen: WorkingData) -> CorrectedMean:
            if counterfactual.noisy and self.scores.removes_noise:
                assert rule is not None
                return corrected_mean(counterfactual, response, rule, params, rows, seen)
            shift = None if seen.shift is None else seen.shift[counterfactual.noisy]
            design = counterfactual.on(rows, seen.levels, shift)
            mean = response.mean(eta := response.index(design.index(params), rows))
            return CorrectedMean(mean, [(design, response.slope(eta, mean))])

        return means, counterfactual.width * (1 if rule is None else len(rule.nodes))

    def _residual(self, params: Array, rows: slice, seen: WorkingData) -> _Residual:
        model, structural = self.outcome, self.structural.sample(rows, seen)
        # Only the slopes need the shifted design, which is much work to form.
        sample = model.sample(rows, seen._replace(shift=None))
        shifted = partial(model.sample, rows, seen)
        if isinstance(sample.design, TaylorDesign) and seen.design is None:
            eta = sample.design.predictors(params, seen.shift)
        else:
            eta = params[None] @ shifted().design.at()
        eta[0] = self._index(eta[0], rows)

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
    def _standard_rule(self) -> StandardRule:
        """Gauss-Hermite's converges quickly, but only where the terms are smooth."""
        columns = self._continuous
        matrices = [model.expansion.matrix for model in (self.structural, self.outcome)]
        if all(is_entire(f, matrix, columns) for matrix in matrices for f in matrix.using(columns)):
            if len(columns) < len(_POINTS):
                return partial(gauss_hermite, _POINTS[len(columns)])
        elif len(columns) == 1:
            return partial(even_grid, _EVEN_POINTS)
        raise _too_many_nodes()

    @cached_property
    def _rule_for_outcome(self) -> StandardRule:
        """A linear model's part of the integrand may be a polynomial, and so need few points."""
        expansions, columns = (self.structural.expansion, self.outcome.expansion), self._continuous
        degree = sum(expansion.design.degree for expansion in expansions)
        traced = all(set(columns) <= set(expansion.variables) for expansion in expansions)
        if not (traced and links.link_kind(self.outcome.family) == "identity" and degree < np.inf):
            return self._standard_rule
        # The weights' derivatives in the numerator's parameters add to the degree.
        return partial(gauss_hermite, min(int(degree) // 2 + 4, _POINTS[len(columns)]))

    @cached_property
    def _continuous(self) -> list[str]:
        """The columns of the continuous treatments."""
        normal = [f for f in self.propensity if isinstance(f, NormalFactor)]
        return [str(column) for factor in normal for column in factor.columns]


def _quadrature(
    factors: Sequence[FittedFactor], standard: StandardRule
) -> tuple[Table, Callable[[At], Array]]:
    """The product of the numerators' rules."""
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
            "link. Use one of those, or correction='simex'."
        )
    for model in (structural, outcome):
        if np.isinf(model.expansion.design.degree):
            raise UnsupportedError(
                f"The augmented estimator needs polynomials in the mismeasured variables, and "
                f"{model.expansion.highest} is none. Use correction='simex' or doubly_robust()."
            )
    if kind == "log":
        check_under_exponential(outcome.expansion.design, outcome.expansion.highest)


def _too_many_nodes() -> UnsupportedError:
    return UnsupportedError(
        f"The augmented estimator's integral needs more than the limit of "
        f"{limits.QUADRATURE_NODES:,} nodes: there are too many treatments, or several with terms "
        "that are not smooth. Use doubly_robust()."
    )
