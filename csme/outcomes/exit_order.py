"""A Cox model's rows in the order of their exits, in which its sums run straight through memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, take
from csme.algebra.optional import part, total, weigh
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
        nodes = part(sample.nodes, rows)
        taken = Sample(rows, sample.y[rows], design, cov, offset, None, weights, nodes)
        return Copy(taken, self.terms.take(rows))


def weights_of(copies: Sequence[Copy]) -> Array:
    """Return each row's weight, summed over its copies."""
    return total(weigh(np.ones(copy.rows), copy.sample.weights) for copy in copies)


@dataclass(frozen=True)
class Ordered:
    """The `copies` of rows in the order of their exits, with the `sets` and `counts` of those."""

    copies: Sequence[Copy]
    sets: RiskSets
    counts: Array | None

    @cached_property
    def events(self) -> Array:
        """The total weight of the events at each time, and their count, as (2, times)."""
        weights = weights_of(self.copies)
        return self.sets.of_events(np.array([weights, weigh(1.0 * (weights != 0), self.counts)]))

    @cached_property
    def share_of_addition(self) -> Array | None:
        """The share 1 / d of each of d tied events, by row; None if there are no ties.

        Tied events share one risk set, to which the conditional score adds the mean of their
        additions.
        """
        if (counts := self.events[1]).max() <= 1:
            return None
        return self.sets.at_own_event(1 / np.maximum(counts, 1)[None], slice(None))[0]

    def with_weight(self) -> Ordered:
        """Return just the rows with weight, if they are few. The event times are then fewer too."""
        weights = [copy.sample.weights for copy in self.copies]
        if any(own is None for own in weights):
            return self
        subset = Subset.with_weight(np.any(np.array(weights), axis=0))
        if subset is None or not self.sets.status[subset.kept].any():
            return self
        copies = [copy.take(subset.kept) for copy in self.copies]
        return Ordered(copies, self.sets.take(subset.kept), part(self.counts, subset.kept))
