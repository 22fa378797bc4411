"""The sums over each risk set, and the means and increments of the hazard that they give."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, row_chunks, select
from csme.algebra.optional import part
from csme.outcomes.risk_sets import RiskSets


class Reciprocals(NamedTuple):
    """By event time, the means over its tied events of a / R and of a / R^2.

    R is the total risk that an event sees. Under Efron's rule the k-th of d no longer sees the
    share f = k / d of the tied rows' risk, and a is each power of f in turn. Under Breslow's, f is
    zero.
    """

    first: Array
    second: Array

    @classmethod
    def of(cls, at_risk: Array, tied: Array | None, events: Array) -> Reciprocals:
        """`tied` is the risk of the rows with so many `events`. NaN where R is not positive."""
        inverse = np.where(events > 0, 1 / np.where(at_risk > 0, at_risk, np.nan), 0)
        if tied is None:
            return cls(inverse[None], inverse[None] ** 2)
        first, second = np.zeros((2, len(events))), np.zeros((3, len(events)))
        first[0], second[0] = inverse, inverse**2
        if len(places := np.flatnonzero(events >= 1.5)):
            counts = np.round(events[places]).astype(int)
            starts, own = np.cumsum(counts) - counts, np.repeat(places, counts)
            shares = (np.arange(len(own)) - np.repeat(starts, counts)) / np.repeat(counts, counts)
            left = at_risk[own] - shares * tied[own]
            inverse, powers = 1 / np.where(left > 0, left, np.nan), shares ** np.arange(3)[:, None]
            first[:, places] = np.add.reduceat(powers[:2] * inverse, starts, axis=1) / counts
            second[:, places] = np.add.reduceat(powers * inverse**2, starts, axis=1) / counts
        return cls(first, second)


@dataclass(frozen=True)
class RiskSetSums:
    """By event time: the `events`' total weight, and their `counts`.

    `at_risk` has the sums of the risk above the risk times the design; under Efron's rule, `tied`
    has them over the events.
    """

    sets: RiskSets
    events: Array
    counts: Array
    at_risk: Array
    tied: Array | None
    reciprocals: Reciprocals

    @classmethod
    def of(
        cls, sets: RiskSets, events: Array, counts: Array, at_risk: Array, tied: Array | None
    ) -> RiskSetSums:
        reciprocals = Reciprocals.of(at_risk[0], None if tied is None else tied[0], counts)
        return cls(sets, events, counts, at_risk, tied, reciprocals)

    @property
    def means(self) -> Array:
        """1 above xbar."""
        return self._seen(self.reciprocals.first)

    @property
    def increments(self) -> Array:
        """dH above xbar dH."""
        return self._seen(self.events * self.reciprocals.second)

    @cached_property
    def cumulated(self) -> Array:
        return self.sets.cumulated(self.increments)

    @property
    def missed(self) -> Array:
        """What Efron's rule takes off the increments, for the rows whose event it is."""
        return self._seen(self.events * self.reciprocals.second[1:])

    @property
    def shared_increments(self) -> Array:
        """Each tied event's share of the increments."""
        return self._seen(self.events / np.maximum(self.counts, 1) * self.reciprocals.second)

    def take(self, places: slice | Array) -> RiskSetSums:
        """At some places, such as that of each row's own event. It cannot be cumulated."""
        events, counts = self.events[places], self.counts[places]
        at_risk = select(self.at_risk, places)
        reciprocals = Reciprocals(*(select(own, places) for own in self.reciprocals))
        return RiskSetSums(self.sets, events, counts, at_risk, part(self.tied, places), reciprocals)

    def of_risk_alone(self) -> RiskSetSums:
        """Without the sums that have the design in them."""
        return replace(
            self, at_risk=self.at_risk[:1], tied=None if self.tied is None else self.tied[:1]
        )

    def through_means(self, at_risk: Array, tied: Array | None) -> Array:
        """The sum over event times of xbar dH times some other sums, as the events see those."""
        factors = self.events * self.reciprocals.second
        products = np.zeros((len(self.at_risk), len(at_risk)))
        for times in row_chunks(len(self.events), len(self.at_risk)):
            seen, others = at_risk[:, times] * factors[0, times], self.at_risk[:, times]
            if tied is not None and self.tied is not None:
                seen -= tied[:, times] * factors[1, times]
                missed = at_risk[:, times] * factors[1, times] - tied[:, times] * factors[2, times]
                products -= self.tied[:, times] @ missed.T
            products += others @ seen.T
        return products[1:]

    def _seen(self, factors: Array) -> Array:
        """The mean over tied events of the sums that each sees, times a factor."""
        whole = self.at_risk * factors[0]
        return whole if self.tied is None else whole - self.tied * factors[1]
