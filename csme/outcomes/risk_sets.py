"""Who is at risk at each event time. Every sum over them is a cumulative one."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from csme.algebra import Array, select
from csme.algebra.optional import part
from csme.algebra.terms import Terms
from csme.estimating.covariances import Rows

# Times worked out from two dates or ages differ by up to this share where they should tie.
_ROUNDING = 1e-9


def rounding_of(times: Array, span: float) -> Array:
    """Return how far from each time another may lie and be the same, in a follow-up's `span`."""
    return _ROUNDING * np.minimum(times, span)


def with_ties_restored(time: Array, entry: Array | None) -> tuple[Array, Array | None]:
    """Return the exits and entries, with times that differ by rounding alone set to their least."""
    both = time if entry is None else np.concatenate([time, entry])
    distinct = np.unique(both)
    is_new = np.append(True, np.diff(distinct) > rounding_of(distinct[1:], np.ptp(distinct)))
    if is_new.all():
        return time, entry
    tied = distinct[is_new][np.searchsorted(distinct[is_new], both, side="right") - 1]
    if entry is None:
        return tied, None
    exits, entries = np.split(tied, 2)
    # A row that was given an instant of follow-up keeps it.
    return np.where(exits > entries, exits, time), entries


class RiskSets:
    """The risk sets: a row is in its stratum's after its `entry`, up to and including its `time`.

    Values by event time have them along the last axis, by stratum and then in order. One more place
    at the end stands for no event time, and holds zero.

    Attributes
    ----------
    times, stratum_of
        Each event time, and the code of its stratum.
    last, before
        For each row, the place of the last event time up to its exit, and up to its entry.
    own
        The place of each row's event.
    order
        The rows by stratum, and then by exit.
    """

    def __init__(self, time: Array, status: Array, entry: Array | None, strata: Array) -> None:
        self.time, self.status, self.entry, self.strata = time, status, entry, strata
        by_exit = np.argsort(time)
        self.order = order = by_exit[np.argsort(strata[by_exit], kind="stable")]
        exits, is_event, codes = time[order], status[order], strata[order]
        self._distinct = _distinct(exits[is_event])
        keys = self._keys(exits, codes)
        self._event_keys = _distinct(keys[is_event])
        self.stratum_of, ranks = np.divmod(self._event_keys, len(self._distinct) + 1)
        self.times = self._distinct[ranks - 1]
        self.last = np.empty(len(time), dtype=np.intp)
        self.last[order] = self._places(keys, codes)
        self.before = None if entry is None else self.place(entry, strata)
        self.own = np.where(status, self.last, len(self.times))

    def place(self, times: Array, strata: Array) -> Array:
        """Return the place of the last event time up to each of these times, in its stratum."""
        return self._places(self._keys(times, strata), strata)

    def with_rounding(self, times: Array) -> Array:
        """Return the latest times that differ from these by rounding alone."""
        return times + rounding_of(times, self.time.max() - self.start)

    @property
    def start(self) -> float:
        """The time at which follow-up begins."""
        return 0.0 if self.entry is None else float(self.entry.min())

    def _keys(self, times: Array, strata: Array) -> Array:
        """Return whole numbers that sort by stratum, then by the event times up to each time."""
        return strata * (len(self._distinct) + 1) + _count_up_to(self._distinct, times)

    def _places(self, keys: Array, strata: Array) -> Array:
        """Return the place of the last event up to each key in its stratum, or that of no time."""
        places = _count_up_to(self._event_keys, keys) - 1
        is_own = (places >= 0) & (self.stratum_of[places] == strata)
        return np.where(is_own, places, len(self.times))

    def with_status(self, status: Array) -> RiskSets:
        return RiskSets(self.time, status, self.entry, self.strata)

    def take(self, rows: Array) -> RiskSets:
        return RiskSets(
            self.time[rows], self.status[rows], part(self.entry, rows), self.strata[rows]
        )

    @cached_property
    def in_order(self) -> RiskSets:
        """The same sets on the rows in their `order`. Sums then run straight through memory."""
        return self.take(self.order)

    def of_events(self, values: Array, terms: Terms | None = None) -> Array:
        """Return the sums of (quantities, rows) over the rows with an event at each time.

        With `terms`, the values are their coefficients. The sums are then those of the first
        coefficient, followed by those of each column of `terms.combine(values)`.
        """
        return _sums(self._events, values, terms)

    def at_risk(self, values: Array, terms: Terms | None = None) -> Array:
        """Return such sums as `of_events` does, over the rows that are at risk at each time."""
        return self._accumulate(_sums(self._changes, values, terms), slice(None, None, -1))

    @cached_property
    def _events(self) -> sparse.csc_matrix:
        """The incidence of each row's event on the event times."""
        return self._incidence(self.own)

    @cached_property
    def _changes(self) -> sparse.csc_matrix:
        """The changes of the risk set going back in time: rows join at exit, leave at entry."""
        comes = self._incidence(self.last)
        return comes if self.before is None else comes - self._incidence(self.before)

    def _incidence(self, places: Array) -> sparse.csc_matrix:
        """Return the (places, rows) matrix with a 1 at each row's place, unless that is no time."""
        counts, shape = places < len(self.times), (len(self.times) + 1, len(places))
        starts = np.append(0, np.cumsum(counts))
        return sparse.csc_matrix((np.ones(starts[-1]), places[counts], starts), shape)

    def cumulated(self, values: Array) -> Array:
        """Turn values by event time into their sums up to each time in its stratum, in place."""
        return self._accumulate(values, slice(None))

    def _accumulate(self, sums: Array, order: slice) -> Array:
        """Take cumulative sums over the event times, forwards or backwards by `order`, in place.

        Each stratum is summed by itself, so that one's large sums do not blur another's.
        """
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
        """The places of strata of like length as tables (strata, times), padded with no time."""
        _, starts, lengths = np.unique(self.stratum_of, return_index=True, return_counts=True)
        tables, kinds = [], np.ceil(np.log2(lengths))
        for alike in (kinds == kind for kind in np.unique(kinds)):
            steps = np.arange(lengths[alike].max())
            inside = steps < lengths[alike, None]
            tables.append(np.where(inside, starts[alike, None] + steps, len(self.times)))
        return tables

    def while_at_risk(self, cumulated: Array, rows: Rows) -> Array:
        """Return each row's sum over the event times at which it is at risk."""
        sums = select(cumulated, self.last[rows])
        return sums if self.before is None else sums - select(cumulated, self.before[rows])

    def increments(self, mass: Array) -> Array:
        """Return the steps of Nelson and Aalen's cumulative hazard, as (1, event times)."""
        events, at_risk = self.of_events(mass[None]), self.at_risk(mass[None])
        return events / np.where(events > 0, at_risk, 1)

    def expected_events(self, mass: Array) -> Array:
        """Return that cumulative hazard over each row's time at risk."""
        return self.while_at_risk(self.cumulated(self.increments(mass)), slice(None))[0]

    def hazard_before_entry(self, mass: Array) -> Array:
        """Return that cumulative hazard up to each row's entry."""
        assert self.before is not None
        return select(self.cumulated(self.increments(mass)), self.before)[0]

    def at_own_event(self, values: Array, rows: Rows) -> Array:
        """Return the values by event time at each row's own event; zero for a row without one."""
        return select(values, self.own[rows])


def _sums(incidence: sparse.csc_matrix, values: Array, terms: Terms | None = None) -> Array:
    """Return each place's sums of (quantities, rows), by an `incidence` of (places, rows).

    With `terms`, they are those of values[0] and of `terms.combine(values)`, which is not formed.
    """
    if terms is None:
        return np.reshape([incidence @ own for own in values], (-1, incidence.shape[0]))
    first, features, loadings = terms
    sums = np.empty((1 + len(first), incidence.shape[0]))
    sums[0] = incidence @ values[0]
    weighted = incidence.copy()
    weighted.data *= np.repeat(values[0], np.diff(incidence.indptr))
    sums[1:] = (weighted @ first.T).T
    if (moved := values[loadings.picks] * features).any():
        sums[1:] += loadings.times(_sums(incidence, moved))
    return sums


def _distinct(values: Array) -> Array:
    """Return the sorted distinct values. np.unique hashes, which is slow when most differ."""
    ordered = np.sort(values)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]


def _count_up_to(ordered: Array, values: Array) -> Array:
    """Return how many of the `ordered` are at most each of the values.

    Sorting the values first is several times quicker, since each search then starts in the cache.
    """
    if (values[1:] >= values[:-1]).all():
        return np.searchsorted(ordered, values, side="right")
    order, counts = np.argsort(values), np.empty(len(values), dtype=np.intp)
    counts[order] = np.searchsorted(ordered, values[order], side="right")
    return counts
