"""The score of a mean that is averaged over the true values which a row may have."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import varfuncs

from csme.algebra import Array
from csme.algebra.optional import weigh
from csme.families import links
from csme.families.score import Residuals, Sample, Score
from csme.inputs import Family


class RowNodes(NamedTuple):
    """The `chances` of each row's nodes, their `factors` of the design's later terms, and `eta`."""

    chances: Array
    factors: Array
    eta: Array

    @classmethod
    def of(cls, sample: Sample, eta: Array) -> RowNodes:
        """Return a sample's nodes, given the predictors of its terms."""
        assert sample.nodes is not None
        chances, factors = sample.nodes[0], sample.nodes[1:]
        return cls(chances, factors, eta[0] + np.einsum("kqn,kn->qn", factors, eta[1:]))

    def means(self, values: Array | float) -> Array:
        """Return each row's means of the values times each term's factor, as (terms, rows)."""
        weighted = self.chances * values
        return np.vstack([weighted.sum(axis=0), np.einsum("kqn,qn->kn", self.factors, weighted)])

    def mean_products(self, values: Array) -> Array:
        """Return the means of the values times each pair of factors, as (terms, terms, rows)."""
        return np.array([self.means(values), *(self.means(values * own) for own in self.factors)])


@dataclass(frozen=True)
class ExpectedMean(Score):
    """The quasi-score (y - m) (dm / db) / V(m) of m = E[mu(X) | readings, Z].

    It assumes no more of the outcome than its mean. In a linear model it is least squares on the
    expected columns.
    """

    family: Family
    nodes: int = 1

    @property
    def variance(self) -> varfuncs.VarianceFunction:
        """The function V; for a risk that its link lets pass 1, one that stays positive there."""
        if not isinstance(self.family, families.Binomial) or links.keeps_to_risks(self.family):
            return self.family.variance
        return varfuncs.mu if links.link_kind(self.family) == "log" else varfuncs.constant

    def residuals(self, sample: Sample, eta: Array) -> Residuals:
        nodes = RowNodes.of(sample, eta)
        means, slopes, bends = links.inverse_with_slopes(self.family, nodes.eta)
        mean, slope = np.einsum("qn,qn->n", nodes.chances, means), nodes.means(slopes)
        variance = self.variance(mean)
        error = (sample.y - weigh(mean, sample.trials)) / variance

        def minus_slopes() -> Array:
            weight = weigh(np.ones(1), sample.trials) + error * self.variance.deriv(mean)
            return weight / variance * slope[:, None] * slope - error * nodes.mean_products(bends)

        return error * slope, minus_slopes
