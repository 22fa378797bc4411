"""A Cox model's rows in the order of their exits, in which its sums run straight through memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, row_blocks, select, take
from csme.algebra.design_matrices import TaylorDesign
from csme.algebra.optional import part
from csme.algebra.subset import Subset
from csme.algebra.terms import Terms
from csme.estimating.covariances import Rows
from csme.families.score import Sample
from csme.outcomes.risk_sets import RiskSets


class Copy(NamedTuple):
    """One copy of some rows, with the design's `terms` about its stratum's centre."""

    sample: Sample
    terms: Terms

    @property
    def rows(self) -> int:
        return len(self.sample.y)

    def take(self, rows: Rows) -> Copy:
        sample = self.sample
        offset, weights = part(sample.offset, rows), part(sample.weights, rows)
        design, cov = sample.design.take(rows), take(sample.cov, rows)
        return Copy(
            Sample(rows, sample.y[rows], design, cov, offset, None, weights), self.terms.take(rows)
        )


class Ordered(NamedTuple):
    """The `copies` of rows in the order of their exits, with the `sets` and `counts` of those."""

    copies: Sequence[Copy]
    sets: RiskSets
    counts: Array | None

    def with_weight(self) -> Ordered:
        """Without the rows that have none, if they are most. The event times are then fewer."""
        weights = [copy.sample.weights for copy in self.copies]
        if any(own is None for own in weights):
            return self
        subset = Subset.with_weight(np.any(np.array(weights), axis=0))
        if subset is None or not self.sets.status[subset.kept].any():
            return self
        copies = [copy.take(subset.kept) for copy in self.copies]
        return Ordered(copies, self.sets.take(subset.kept), part(self.counts, subset.kept))


def centred_in_order(design: TaylorDesign, centres: Array, sets: RiskSets) -> TaylorDesign:
    """About its strata's centres, in the order of the exits, and laid out row by row."""
    first, features, loadings = design.terms
    by_row, centres = np.empty(first.shape[::-1]), of_strata(centres, sets.strata)
    ranks = np.empty_like(sets.order)
    ranks[sets.order] = np.arange(len(ranks))
    for rows in row_blocks(len(by_row), len(first)):
        by_row[ranks[rows]] = np.subtract(first[:, rows].T, take(centres, rows).T, order="C")
    terms = Terms(by_row.T, select(features, sets.order), loadings)
    return replace(design, terms=terms)


def of_strata(centres: Array, strata: Array) -> Array:
    return centres if centres.shape[1] == 1 else select(centres, strata)
