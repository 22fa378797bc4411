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
    """The means of a / R and of a / R^2 over the tied events of each event time.

    R is the total risk that an event sees. Under Efron's rule the k-th of d no longer sees the
    share f = k / d of the tied rows' risk, and a is each power of f in turn. Under Breslow's, f is
    zero.
    """

    first: Array
    second: Array

    @classmethod
    def of(cls, at_risk: Array, tied: Array | None, events: Array) -> Reciprocals:
        """Return them from the total risk, and under Efron's rule that of the `tied` rows.

        `events` counts those rows. The result is NaN where R is not positive.
        """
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
    """The sums over the risk set at each event time, with the `events`' weight and `counts`.

    The first row of `at_risk` sums the risk, and the others the risk times the design. Under
    Efron's rule, `tied` has the same sums over the events.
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
        """The risk-weighted means at each event time: a row of ones, and then xbar."""
        return self._times(self.reciprocals.first)

    @property
    def increments(self) -> Array:
        """The hazard's increment dH at each event time, and then xbar dH."""
        return self._times(self.events * self.reciprocals.second)

    @cached_property
    def cumulated(self) -> Array:
        """The sums of the `increments` up to each event time."""
        return self.sets.cumulated(self.increments)

    @property
    def missed(self) -> Array:
        """The part of the increments that Efron's rule takes off for the rows whose event it is."""
        return self._times(self.events * self.reciprocals.second[1:])

    @property
    def shared_increments(self) -> Array:
        """The share of the increments that falls to each of the tied events."""
        return self._times(self.events / np.maximum(self.counts, 1) * self.reciprocals.second)

    def take(self, places: slice | Array) -> RiskSetSums:
        """Return the sums at some places, such as each row's event. They cannot be cumulated."""
        events, counts = self.events[places], self.counts[places]
        at_risk = select(self.at_risk, places)
        reciprocals = Reciprocals(*(select(own, places) for own in self.reciprocals))
        return RiskSetSums(self.sets, events, counts, at_risk, part(self.tied, places), reciprocals)

    def of_risk_alone(self) -> RiskSetSums:
        """Return just the sums of the risk, without those that have the design in them."""
        return replace(
            self, at_risk=self.at_risk[:1], tied=None if self.tied is None else self.tied[:1]
        )

    def through_means(self, at_risk: Array, tied: Array | None) -> Array:
        """Return the sum over event times of xbar dH / R times other sums, as events see those."""
        factors = self.events * self.reciprocals.second
        products = np.zeros((len(self.at_risk), len(at_risk)))
        for times in row_chunks(len(self.events), len(self.at_risk)):
            weighted, others = at_risk[:, times] * factors[0, times], self.at_risk[:, times]
            if tied is not None and self.tied is not None:
                weighted -= tied[:, times] * factors[1, times]
                missed = at_risk[:, times] * factors[1, times] - tied[:, times] * factors[2, times]
                products -= self.tied[:, times] @ missed.T
            products += others @ weighted.T
        return products[1:]

    def _times(self, factors: Array) -> Array:
        """Return the sums times factors[0], less any `tied` sums times factors[1]."""
        whole = self.at_risk * factors[0]
        return whole if self.tied is None else whole - self.tied * factors[1]
