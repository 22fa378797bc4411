"""Who is at risk at each event time. Every sum over them is a cumulative one."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from csme.algebra import Array
from csme.algebra.optional import part
from csme.estimating.covariances import Rows


class RiskSets:
    """A row is at risk in its stratum after its `entry`, up to and including its `time`.

    Values by event time have them along the last axis, by stratum and then in order. One more place
    at the end stands for no event time, and holds zero.

    Attributes
    ----------
    times, stratum_of
        Each event time, and the code of its stratum.
    last, before
        For each row, the place of the last event time up to its exit, and up to its entry.
    """

    def __init__(self, time: Array, status: Array, entry: Array | None, strata: Array) -> None:
        self.time, self.status, self.entry, self.strata = time, status, entry, strata
        self._distinct = _distinct(time[status])
        keys = self._keys(time, strata)
        self._event_keys = _distinct(keys[status])
        self.stratum_of, ranks = np.divmod(self._event_keys, len(self._distinct) + 1)
        self.times = self._distinct[ranks - 1]
        self.last = self._places(keys, strata)
        self.before = None if entry is None else self.place(entry, strata)
        self._own = np.where(status, self.last, len(self.times))

    def place(self, times: Array, strata: Array) -> Array:
        """That of the last event time up to each of these, in its stratum."""
        return self._places(self._keys(times, strata), strata)

    def _keys(self, times: Array, strata: Array) -> Array:
        return strata * (len(self._distinct) + 1) + _count_up_to(self._distinct, times)

    def _places(self, keys: Array, strata: Array) -> Array:
        places = _count_up_to(self._event_keys, keys) - 1
        return np.where(
            (places >= 0) & (self.stratum_of[places] == strata), places, len(self.times)
        )

    def with_status(self, status: Array) -> RiskSets:
        return RiskSets(self.time, status, self.entry, self.strata)

    @cached_property
    def in_order(self) -> tuple[Array, RiskSets]:
        """The rows by their exits, and the sets on those. Sums then run straight through memory."""
        order = np.argsort(self.last)
        return order, RiskSets(
            self.time[order], self.status[order], part(self.entry, order), self.strata[order]
        )

    def of_events(self, values: Array) -> Array:
        """The sums of (quantities, rows) over the rows that have their event at each time."""
        return _sums(self._events, values)

    def at_risk(self, values: Array) -> Array:
        """The same over the rows that are at risk."""
        return self._accumulate(_sums(self._changes, values), slice(None, None, -1))

    @cached_property
    def _events(self) -> sparse.csc_matrix:
        return self._incidence(self._own)

    @cached_property
    def _changes(self) -> sparse.csc_matrix:
        """Going back in time, a row comes at its exit and goes at its entry."""
        comes = self._incidence(self.last)
        return comes if self.before is None else comes - self._incidence(self.before)

    def _incidence(self, places: Array) -> sparse.csc_matrix:
        counts, shape = 1.0 * (places < len(self.times)), (len(self.times) + 1, len(places))
        return sparse.csc_matrix((counts, places, np.arange(len(places) + 1)), shape)

    def cumulated(self, values: Array) -> Array:
        """Up to each time."""
        return self._accumulate(np.copy(values), slice(None))

    def _accumulate(self, sums: Array, order: slice) -> Array:
        """In place; and each stratum by itself, so that one's large sums do not blur another's."""
        if self.stratum_of[0] == self.stratum_of[-1]:
            ordered = sums[:, :-1][:, order]
            np.cumsum(ordered, axis=1, out=ordered)
            return sums
        for places in self._strata_of_like_length:
            sums[:, places[:, order]] = np.cumsum(sums[:, places[:, order]], axis=2)
            sums[:, -1] = 0
        return sums

    @cached_property
    def _strata_of_like_length(self) -> list[Array]:
        """Tables of places, (strata, times), which the place of no time fills up."""
        _, starts, lengths = np.unique(self.stratum_of, return_index=True, return_counts=True)
        tables, kinds = [], np.ceil(np.log2(lengths))
        for alike in (kinds == kind for kind in np.unique(kinds)):
            steps = np.arange(lengths[alike].max())
            tables.append(
                np.where(steps < lengths[alike, None], starts[alike, None] + steps, len(self.times))
            )
        return tables

    def while_at_risk(self, cumulated: Array, rows: Rows) -> Array:
        """Each row's sum over the event times at which it is at risk."""
        sums = _at(cumulated, self.last[rows])
        return sums if self.before is None else sums - _at(cumulated, self.before[rows])

    def expected_events(self, mass: Array) -> Array:
        """Nelson and Aalen's cumulative hazard over each row's time at risk."""
        events, at_risk = self.of_events(mass[None]), self.at_risk(mass[None])
        increments = events / np.where(events > 0, at_risk, 1)
        return self.while_at_risk(self.cumulated(increments), slice(None))[0]

    def at_own_event(self, values: Array, rows: Rows) -> Array:
        """Zero for a row without one."""
        return _at(values, self._own[rows])


def _at(values: Array, places: Array) -> Array:
    return values.take(places, axis=1)


def _sums(incidence: sparse.csc_matrix, values: Array) -> Array:
    sums = np.empty((len(values), incidence.shape[0]))
    for own, quantity in zip(sums, values, strict=True):
        own[:] = incidence @ quantity
    return sums


def _distinct(values: Array) -> Array:
    """As np.unique, whose hashing is slow when nearly all differ."""
    ordered = np.sort(values)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]


def _count_up_to(ordered: Array, values: Array) -> Array:
    """Sorting first is several times quicker, since each search then starts in the cache."""
    order, counts = np.argsort(values), np.empty(len(values), dtype=np.intp)
    counts[order] = np.searchsorted(ordered, values[order], side="right")
    return counts
