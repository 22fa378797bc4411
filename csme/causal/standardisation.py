"""Each row's mean outcome under some doses. Their means over rows are the dose-response."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import total, weigh
from csme.causal.corrected_means import CorrectedMean, MeanRule, Response, corrected_mean
from csme.causal.counterfactual import Counterfactual, Dense, Separable
from csme.estimating.covariances import Rows
from csme.estimating.stack import Stack
from csme.estimating.values import At, blocks_read
from csme.measurement.views import View, WorkingData


@dataclass(frozen=True)
class MeansUnderDoses:
    """The mean mu(a, L) of each row under each dose a, to be `Averaged` where L is exact."""

    counterfactual: Counterfactual
    response: Response

    @property
    def width(self) -> int:
        return self.counterfactual.width

    def _index(self, stack: Stack, rows: Rows) -> tuple[Separable | Dense, Array, slice]:
        """Return some rows' design and predictor under each dose, and the coefficients' span."""
        _, span, params = stack.coefficients.first(len(self.counterfactual.basis))
        design = self.counterfactual.on(rows)
        return design, self.response.index(design.index(params), rows), span

    def values(self, stack: Stack, rows: Rows) -> Array:
        return self.response.mean(self._index(stack, rows)[1])

    def totals(self, stack: Stack, rows: slice, weights: Array) -> tuple[Array, Array]:
        design, eta, span = self._index(stack, rows)
        mean = self.response.mean(eta)
        gradient = np.zeros((len(mean), stack.size))
        gradient[:, span] = design.sum_over_rows(self.response.slope(eta, mean), weights)
        return mean @ weights, gradient

    def change(self, stack: Stack, rows: Rows, direction: Array) -> Array:
        design, eta, span = self._index(stack, rows)
        return self.response.slope(eta, self.response.mean(eta)) * design.index(direction[span])


def shares_of(copies: Sequence[WorkingData]) -> list[tuple[WorkingData, Array | None]]:
    """Return each copy with its share in a row's mean.

    The weights of several copies sum to 1. That of a single one belongs to the fit, and is left
    out.
    """
    return [(copy, copy.weight if len(copies) > 1 else None) for copy in copies]


@dataclass(frozen=True)
class MeansOverTrueValues:
    """The correction of each row's mu(a, L), to be `Averaged` where some of L is mismeasured."""

    counterfactual: Counterfactual
    response: Response
    view: View
    rule: MeanRule

    @property
    def width(self) -> int:
        return self.counterfactual.width * len(self.rule.nodes)

    def _evaluate(self, stack: Stack, at: At) -> CorrectedMean:
        """Return each row's corrected mean under each dose, summed over its copies."""
        params = stack.coefficients.first(len(self.counterfactual.basis)).estimate
        means, parts = [], []
        for copy, share in shares_of(self.view(at)):
            found = corrected_mean(
                self.counterfactual, self.response, self.rule, params, at.rows, copy
            )
            means.append(weigh(found.mean, share))
            parts += [(design, weigh(slopes, share)) for design, slopes in found.parts]
        return CorrectedMean(total(means), parts)

    def _through_view(self, stack: Stack, at: At) -> Iterator[tuple[Array, slice, Array]]:
        """Yield the corrected means' derivatives in the blocks that the view reads."""
        read = blocks_read(self.view, at)
        return stack.derivatives(lambda at: self._evaluate(stack, at).mean, at, read)

    def values(self, stack: Stack, rows: Rows) -> Array:
        return self._evaluate(stack, stack.at(rows)).mean

    def totals(self, stack: Stack, rows: slice, weights: Array) -> tuple[Array, Array]:
        at, span = stack.at(rows), stack.coefficients.first(len(self.counterfactual.basis)).span
        mean, parts = self._evaluate(stack, at)
        gradient = np.zeros((len(mean), stack.size))
        gradient[:, span] = total(design.sum_over_rows(slopes, weights) for design, slopes in parts)
        for change, columns, slope in self._through_view(stack, at):
            gradient[:, columns] += change @ (slope * weights).T
        return mean @ weights, gradient

    def change(self, stack: Stack, rows: Rows, direction: Array) -> Array:
        at, span = stack.at(rows), stack.coefficients.first(len(self.counterfactual.basis)).span
        parts = self._evaluate(stack, at).parts
        found = total(slopes * design.index(direction[span]) for design, slopes in parts)
        for change, columns, slope in self._through_view(stack, at):
            found += change * (slope * direction[columns]).sum(axis=0)
        return found
