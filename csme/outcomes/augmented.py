"""The augmented inverse probability weighted estimator of a marginal structural model.

    corrected[ SW (y - mu(A, L)) x(A) ] + integral of f(a) (mu(a, L) - msm(a)) x(a) da

f is the numerator of the weights, mu the outcome model and x the structural model's design.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from csme import limits
from csme.algebra import Array, row_blocks
from csme.algebra.design_matrices import combine
from csme.algebra.normal import even_grid, gauss_hermite
from csme.causal.counterfactual import Counterfactual, Dense, Separable
from csme.causal.densities import FittedFactor, NormalFactor, PropensityFactor, StandardRule
from csme.causal.weighting import weight_by_propensity
from csme.estimating.roots import IterationLimitError, Search
from csme.estimating.stack import At, Stack, add_offset, multiply, part, weigh
from csme.exceptions import UnsupportedError
from csme.families import links
from csme.families.corrected import check_under_exponential, exponential_moments, linear_moments
from csme.families.residuals import Exponentials
from csme.formula.expansion import is_entire
from csme.formula.frames import Table
from csme.measurement.views import View, WorkingData
from csme.outcomes.glm import GeneralisedLinear
from csme.outcomes.outcome_model import OutcomeModel, Scores
from csme.outcomes.regression import Regression

# Gauss-Hermite points per treatment, by the number of continuous treatments.
_POINTS = (1, 40, 16, 8, 6)
# On this grid, a threshold is misplaced by at most 0.002 of the probability.
_EVEN_POINTS = 1_200


@dataclass(frozen=True)
class Augmented:
    """An `Estimator`; `scores` are those of the `outcome` model."""

    structural: GeneralisedLinear
    outcome: GeneralisedLinear
    scores: Scores
    propensity: Sequence[PropensityFactor]

    def __call__(self, stack: Stack, view: View, search: Search) -> Stack:
        regression = Regression(self.outcome, self.scores, name="outcome model")
        stack = regression(stack, view, replace(search, start=None))
        of_outcome, columns = len(stack) - 1, len(self.outcome.names)
        stack, weighted, factors = weight_by_propensity(stack, view, self.propensity)
        doses, rule = self._quadrature(factors)
        structural = Counterfactual(self.structural.expansion, doses)
        conditional = Counterfactual(self.outcome.expansion, doses)
        position, family = len(stack), self.structural.family

        def row_weights(at: At) -> Array:
            ones = np.ones(at.rows.stop - at.rows.start)
            return weigh(ones, multiply(view(at).weight, part(self.structural.trials, at.rows)))

        def fixed_part(at: At) -> Array:
            """All that does not depend on the structural model."""
            params = at.values[of_outcome][:columns, 0]
            eta = self._index(conditional.on(at.rows).index(params), at.rows)
            expected = rule(at) * links.mean(self.outcome.family, eta)
            integral = structural.on(at.rows).sum_over_doses(expected)
            return (
                self._weighted_residual(at.rows, weighted(at), params) + row_weights(at) * integral
            )

        def structural_mean(at: At, params: Array) -> tuple[Separable | Dense, Array, Array]:
            """Its design, predictor and mean: of one row, if that stands for all."""
            alike = structural.same_for_all_rows and self.structural.offset is None
            design = structural.on(slice(0, 1) if alike else at.rows)
            eta = self._index(design.index(params), at.rows)
            return design, eta, links.mean(family, eta)

        def equations(at: At) -> Array:
            design, _, mean = structural_mean(at, at.values[position][:, 0])
            return fixed_part(at) - row_weights(at) * design.sum_over_doses(rule(at) * mean)

        width, mass = max(structural.width, conditional.width), stack.mass
        points = [stack.at(rows) for rows in row_blocks(stack.rows, width)]
        target = sum(weigh(fixed_part(at), part(mass, at.rows)).sum(axis=1) for at in points)

        def system(params: Array) -> tuple[Array, Array]:
            total, jacobian = target, np.zeros((len(params), len(params)))
            for at in points:
                design, eta, mean = structural_mean(at, params)
                own = weigh(row_weights(at), part(mass, at.rows))
                own, nodes = own.sum(keepdims=True) if eta.shape[1] == 1 else own, rule(at)
                total = total - design.sum_over_rows(nodes * mean, own).sum(axis=0)
                jacobian += design.cross_products(nodes * own * links.mean_slope(family, eta, mean))
            return np.asarray(total), jacobian

        try:
            root, converged = self.structural.maximise(system, search), True
        except IterationLimitError as stopped:
            root, converged = stopped.last, False
        block = self.structural.block("coefficients", root, equations)
        return stack.add(replace(block, converged=converged, width=width))

    def _index(self, predictor: Array, rows: slice) -> Array:
        return add_offset(predictor, part(self.structural.offset, rows))

    def _weighted_residual(self, rows: slice, seen: WorkingData, params: Array) -> Array:
        model = self.outcome
        sample, structural = model.sample(rows, seen), self.structural.sample(rows, seen)
        if self.scores.corrected is None:
            mean = links.mean(model.family, self._index(params @ sample.design.at(), rows))
            return (
                weigh(sample.y - weigh(mean, sample.trials), seen.weight) * structural.design.at()
            )
        eta, wanted = params @ sample.taylor.terms, structural.taylor.monomials
        eta[0] = self._index(eta[0], rows)
        if links.link_kind(model.family) == "identity":
            r, _ = linear_moments(sample, eta, wanted)
        else:
            r, _ = exponential_moments(Exponentials(0.0), sample, eta, wanted)
        return combine(weigh(r, seen.weight), structural.taylor.terms)

    @cached_property
    def _standard_rule(self) -> StandardRule:
        """Gauss-Hermite's converges quickly, but only where the terms are smooth."""
        normal = [f for f in self.propensity if isinstance(f, NormalFactor)]
        columns = [str(column) for factor in normal for column in factor.columns]
        matrices = [model.expansion.matrix for model in (self.structural, self.outcome)]
        if all(is_entire(f, matrix, columns) for matrix in matrices for f in matrix.using(columns)):
            if len(columns) < len(_POINTS):
                return partial(gauss_hermite, _POINTS[len(columns)])
        elif len(columns) == 1:
            return partial(even_grid, _EVEN_POINTS)
        raise _too_many_nodes()

    def _quadrature(self, factors: Sequence[FittedFactor]) -> tuple[Table, Callable[[At], Array]]:
        """The product of the numerators' rules."""
        rules = [factor.rule(self._standard_rule) for factor in factors]
        sizes = [len(next(iter(rule.nodes.values()))) for rule in rules]
        if np.prod(sizes, dtype=float) > limits.QUADRATURE_NODES:
            raise _too_many_nodes()
        picks = np.array(list(itertools.product(*map(range, sizes)))).T
        pairs = list(zip(rules, picks, strict=True))
        nodes = {name: values[pick] for rule, pick in pairs for name, values in rule.nodes.items()}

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
