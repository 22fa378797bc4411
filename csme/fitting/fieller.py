"""Intervals that allow for a poorly known error size.

A slope is a ratio with the size in its denominator, so its distribution is skewed. At a fixed size
it is nearly normal, so the intervals are the quantiles of the mixture of those normal distributions
over the size's own. A size at which there is no root has its mass at infinity.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import total
from csme.corrections.advice import instead
from csme.corrections.correction import Solution, Solver
from csme.corrections.simex import Simex
from csme.estimating.averages import Averaged, Averages, StackedAverages
from csme.estimating.covariances import HC3, InfluenceFunction, Sandwich, carried
from csme.estimating.mixtures import Combination, Layout, Mixture, Normal, NormalFits
from csme.estimating.roots import Search
from csme.estimating.sampling import pseudo_inverse
from csme.estimating.stack import Stack
from csme.exceptions import UnsupportedError
from csme.fitting import size_grids
from csme.fitting.size_grids import Node
from csme.fitting.uncertain_sizes import Reading, UncertainSize, uncertain_sizes
from csme.fitting.uncertainty import ByInfluence, Uncertainty
from csme.specification.specification import Specification


@dataclass(frozen=True)
class Fieller:
    """Intervals from a mixture over the error's size. The `base` gives all standard errors."""

    base: Sandwich

    def assess(self, spec: Specification, solution: Solution, solver: Solver) -> Uncertainty:
        """Return the mixture of fits at several sizes; or the base's alone, if no size skews it."""
        linear, stack = ByInfluence.of(spec, solution, self.base), solution.stack
        if not any(block.error_parameters for block in stack.blocks):
            return linear
        if solution.simulation is not None:
            raise UnsupportedError(
                "cov_type='fieller' would repeat the whole simulation at each size. Use "
                "cov_type='bootstrap', or another correction. " + instead(spec, Simex(seed=0))
            )
        with np.errstate(all="ignore"):
            if not (sizes := uncertain_sizes(spec, solution, self.base, linear.influence)):
                return linear
            held = _HeldSizes(linear, sizes, _directions(linear, sizes))

            def refit(changes: Array, start: Array) -> Stack:
                displaced = {block: along @ changes for block, along in held.directions.items()}
                empty = replace(stack, blocks=(), displaced=displaced)
                search = Search(start, tolerance=1e-4, nearby=True, is_reported=False)
                return solver(empty, Stack, search, None).stack

            layout, nodes = size_grids.lay_out(sizes, held.cov, stack, refit)
            # Near a pole HC3 is unsteady, and it is slow, so it only scales the nodes' sandwiches.
            cheap = held
            if isinstance(self.base, HC3):
                sandwich = ByInfluence.of(spec, solution, Sandwich(), linear.influence.jacobian)
                cheap = _HeldSizes(sandwich, sizes, held.directions)
        return ByMixture(
            **{**vars(linear), "description": "Fieller"},
            held=held,
            held_at_nodes=cheap,
            layout=layout,
            nodes=nodes,
            jacobians={layout.centre: linear.influence.jacobian},
        )


def _directions(linear: ByInfluence, sizes: Sequence[UncertainSize]) -> dict[int, Array]:
    """Return how each block's parameters follow the sizes, as they do from sample to sample."""
    directions = {}
    for block in dict.fromkeys(size.block for size in sizes):
        span = linear.stack.spans[block]
        none = np.zeros(span.stop - span.start)
        weights = np.array([size.weights if size.block == block else none for size in sizes])
        shared = linear.cov[span, span] @ weights.T
        # A rate whose validation saw no mistake never varies between samples, and moves alone.
        alone = [size.floor == 0 for size in sizes]
        shared[:, alone] = weights.T[:, alone]
        directions[block] = shared @ pseudo_inverse(weights @ shared)[0]
    return directions


class _HeldSizes:
    """The sizes' joint uncertainty, and what is left of a fit's once they are held fixed."""

    def __init__(
        self, linear: ByInfluence, sizes: Sequence[UncertainSize], directions: Mapping[int, Array]
    ) -> None:
        readings = Reading(*map(np.vstack, zip(*(size.reading for size in sizes), strict=True)))
        self.covariance, self.directions = linear.covariance, directions
        self.influence = readings.of(linear.influence)
        self.cov = self.covariance.matrix(linear.stack, self.influence)

    def without_their_effect(
        self, stack: Stack, influence: InfluenceFunction, span: slice
    ) -> InfluenceFunction:
        """Return the `influence` on a `span` of parameters, less its part through the sizes."""
        assert influence.bread is not None
        own, bread = self.influence, influence.bread
        slopes = total(carried(bread, stack.spans[k])[span] @ d for k, d in self.directions.items())
        rows, outside = np.dot(-slopes, own.rows), -slopes @ own.outside
        rows += influence.rows[span]
        return InfluenceFunction(rows, outside + influence.outside[span])

    def given(self, with_sizes: Array, scores: Array) -> tuple[Array, Array]:
        """Return how far some quantities shift at the sizes' normal `scores`, and their slopes.

        `with_sizes` is their covariance with the sizes, on which they are regressed.
        """
        slopes = with_sizes @ pseudo_inverse(self.cov)[0]
        return slopes @ (scores * np.sqrt(np.diag(self.cov))), slopes


@dataclass(frozen=True)
class _HeldAverages:
    """The normal distribution of means over rows, given that the sizes are at these `scores`."""

    averages: StackedAverages
    held: _HeldSizes
    scores: Array

    @cached_property
    def _given(self) -> tuple[Array, Array, Array]:
        """The means' covariance with the sizes, their shift, and their slopes on the sizes."""
        with_sizes = self.averages.cov_with(self.held.influence)
        return with_sizes, *self.held.given(with_sizes, self.scores)

    @property
    def estimate(self) -> Array:
        return self.averages.estimate + self._given[1]

    @property
    def variance(self) -> Array:
        return self.variance_of(np.asarray)

    def variance_of(self, combine: Combination) -> Array:
        explained = np.einsum("qk,qk->q", combine(self._given[0]), combine(self._given[2]))
        return self.averages.variance_of(combine) - explained

    def cov_against(self, combine: Combination) -> Array:
        return self.averages.cov_against(combine) - self._given[0] @ combine(self._given[2]).T


@dataclass(frozen=True)
class _MixedAverages(StackedAverages):
    """Means over rows whose distribution is a mixture over the fits of their `source`."""

    source: ByMixture

    def mixture(self, of: Callable[[Normal], tuple[Array, Array]]) -> Mixture:
        source, found = self.source, []
        with np.errstate(all="ignore"):
            for node, held, influence in source.influences():
                averages = StackedAverages(
                    self.function, node.stack, self.weights, held.covariance, influence
                )
                found.append(of(_HeldAverages(averages, held, node.scores)))
        return Mixture.of(source.layout, *np.swapaxes(found, 0, 1))


@dataclass(frozen=True, kw_only=True)
class ByMixture(ByInfluence):
    """Uncertainty as a mixture of normal fits, one at each of the `nodes` of the error's sizes."""

    held: _HeldSizes
    held_at_nodes: _HeldSizes
    layout: Layout
    nodes: Sequence[Node]
    jacobians: dict[int, Array | None]
    """Of the nodes, as far as they are known."""

    def influences(
        self, span: slice = slice(None)
    ) -> Iterator[tuple[Node, _HeldSizes, InfluenceFunction]]:
        """Yield each node with its sizes, and with its influence given those.

        Last comes the central one again, under the covariance that was asked for.

        They are worked out anew each time, since each is as large as the design.
        """
        held = self.held_at_nodes
        for k, node in enumerate(self.nodes):
            influence = held.covariance.influence(replace(node.stack), self.jacobians.get(k))
            self.jacobians[k] = influence.jacobian
            yield node, held, held.without_their_effect(node.stack, influence, span)
        direct = self.held.without_their_effect(self.stack, self.influence, span)
        yield self.nodes[self.layout.centre], self.held, direct

    def averages(self, function: Averaged, weights: Array | None) -> Averages:
        return _MixedAverages(function, self.stack, weights, self.covariance, self.influence, self)

    @cached_property
    def normal_fits(self) -> NormalFits:
        estimates, covs, span = [], [], self.stack.coefficients.span
        count = span.stop - span.start
        with np.errstate(all="ignore"):
            for node, held, influence in self.influences(span):
                sizes = held.influence
                rows = np.vstack([influence.rows, sizes.rows])
                both = InfluenceFunction(rows, np.vstack([influence.outside, sizes.outside]))
                cov = held.covariance.matrix(self.stack, both)
                shift, slopes = held.given(cov[:count, count:], node.scores)
                estimates.append(node.stack.estimate[span] + shift)
                covs.append(cov[:count, :count] - slopes @ cov[count:, :count])
        return NormalFits(self.layout, np.array(estimates), np.array(covs))

    def remarks(self) -> Iterator[str]:
        yield (
            "Intervals and p-values allow for the uncertainty of the error's size, and are not "
            "symmetric. Standard errors and joint tests are those of "
            f"{self.covariance.description}."
        )
