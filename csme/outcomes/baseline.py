"""A Cox model's baseline hazard, and the sampling error of functions of it.

Such a function is the mean of a value for each row, whose deviation is that row's influence through
the hazard. So it is `Averaged`, and has every covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, row_chunks
from csme.estimating.covariances import Rows
from csme.estimating.stack import Stack
from csme.estimating.values import At, blocks_read
from csme.measurement.views import View
from csme.outcomes.partial_score import PartialScore

# Stands for no hazard at all, whose log would spoil the sums.
_NONE = 1e-300


class Baseline:
    """The cumulative hazard under a solved `stack`, whose `view` has any weights of the fit."""

    def __init__(self, score: PartialScore, view: View, stack: Stack) -> None:
        self.score, self.view, self.stack, self.sets = score, view, stack, score.sets
        self.params = stack.coefficients.estimate
        self.sums = score.risk_set_sums(score.ordered(stack, view), self.params)
        self.mass = stack.row_mass
        self.total_mass = self.mass.sum()
        self._to_origin = -self.params @ score.centres - score.usual_offset

    @property
    def at_event_times(self) -> Array:
        """The cumulative hazard at each event time, for a design and an offset of zero."""
        return self.sums.cumulated[0, :-1] * np.exp(self._to_origin[self.sets.stratum_of])

    def places(self, times: Array) -> Array:
        """Return the place of the last event time up to each time, as (times, strata)."""
        times = self.sets.with_rounding(times)
        times, strata = np.meshgrid(times, np.arange(len(self._to_origin)), indexing="ij")
        return self.sets.place(times.ravel(), strata.ravel()).reshape(times.shape)

    def log_hazard(self, places: Array) -> Array:
        """Return the log cumulative hazard at (times, strata) places, for a design of zero."""
        return np.log(np.maximum(self.sums.cumulated[0, places], _NONE)) + self._to_origin

    def influence(self, places: Array, at: At) -> Array:
        """Return each row's influence per unit of mass on its stratum's log hazard, by time."""
        of_events, of_risk = self._factors(places, at.rows)
        weights, risk = self._row_sums(at)[:2]
        return of_events * weights - of_risk * risk

    def gradient(self, places: Array, slopes: Array, times: Array) -> Array:
        """Return the gradient in the stack's parameters of some functions of the log hazards.

        Each has its `slopes` in the strata's log hazards at one time, whose position is in `times`.
        """
        stack, gradient = self.stack, np.zeros((len(slopes), self.stack.size))
        gradient[:, stack.coefficients.span] = -slopes @ self.score.centres.T
        for rows in row_chunks(stack.rows, max(len(slopes), self.score.model.width())):
            at, own = stack.at(rows), slopes[:, self.sets.strata[rows]] * self.mass[rows]
            of_events, of_risk = (own * factors[times] for factors in self._factors(places, rows))
            gradient[:, stack.coefficients.span] -= of_risk @ self._row_sums(at)[2:].T
            read = blocks_read(self.view, at)
            for change, columns, slope in stack.derivatives(self._row_sums, at, read):
                moved = of_events * change[0] - of_risk * change[1]
                gradient[:, columns] += moved @ (slope * np.ones(moved.shape[1])).T
        return gradient

    def _row_sums(self, at: At) -> Array:
        """Return each row's weight, its risk and the risk's gradient, as (2 + columns, rows)."""
        sums = self.score.row_sums(self.score.copies(at.rows, self.view(at)), self.params)
        return np.vstack([sums.weights, sums.risk])

    def _factors(self, places: Array, rows: Rows) -> tuple[Array, Array]:
        """Return the log hazard's slopes in each row's weight as an event, and against its risk.

        Each is (times, rows). The second is minus the derivative, since more risk lowers the
        hazard.
        """
        sets, (first, second) = self.sets, self.sums.reciprocals
        limits, last, none = places[:, sets.strata[rows]], sets.last[rows], len(sets.times)

        def up_to(own: Array) -> Array:
            is_none = (own == none) | (limits == none)
            return self._falls[np.where(is_none, none, np.minimum(own, limits))]

        happened = sets.status[rows] & (last <= limits) & (limits < none)
        of_events, of_risk = np.where(happened, first[0, last], 0), up_to(last)
        if sets.before is not None:
            of_risk -= up_to(sets.before[rows])
        if self.sums.tied is not None:
            of_risk -= np.where(happened, self.sums.events[last] * second[1, last], 0)
        hazard = np.maximum(self.sums.cumulated[0, limits], _NONE)
        return of_events / hazard, of_risk / hazard

    @cached_property
    def _falls(self) -> Array:
        """The fall of the cumulative hazard per unit of risk in a row that is always at risk."""
        return self.sets.cumulated(self.sums.events * self.sums.reciprocals.second[:1])[0]


class Linear(NamedTuple):
    """Some functions, each of the hazards at one of the `times`, about the estimate.

    They have `slopes` in each stratum's log hazard and, at fixed hazards, a `gradient` in the
    stack's parameters. If they are means over rows, `deviations` gives those rows' part, per unit
    of share.
    """

    estimate: Array
    times: Array
    slopes: Array
    gradient: Array
    deviations: Callable[[Rows], Array] | None = None


@dataclass(frozen=True)
class _Solved:
    """The `baseline` of one stack, the `places` of the wanted times, and the functions there."""

    baseline: Baseline
    places: Array
    linear: Linear

    @cached_property
    def gradient(self) -> Array:
        """The functions' whole gradient in the stack's parameters, through the hazards too."""
        _, times, slopes, direct, _ = self.linear
        return direct + self.baseline.gradient(self.places, slopes, times)


@dataclass
class OfBaseline:
    """Some functions of the baseline hazard, in a form that can be `Averaged` over all rows.

    `functions` takes a stack and its log cumulative hazards, (times, strata).
    """

    score: PartialScore
    view: View
    times: Array
    functions: Callable[[Stack, Array], Linear]
    width: int
    _last: _Solved | None = field(default=None, init=False)

    def solved(self, stack: Stack) -> _Solved:
        """Return the functions under this stack's own hazard. The last answer is kept."""
        if (last := self._last) is None or last.baseline.stack is not stack:
            baseline = Baseline(self.score, self.view, stack)
            places = baseline.places(self.times)
            linear = self.functions(stack, baseline.log_hazard(places))
            last = self._last = _Solved(baseline, places, linear)
        return last

    def values(self, stack: Stack, rows: Rows) -> Array:
        solved = self.solved(stack)
        estimate, times, slopes, _, deviations = solved.linear
        influence = solved.baseline.influence(solved.places, stack.at(rows))[times]
        whole = solved.baseline.total_mass
        values = estimate[:, None] + whole * slopes[:, self.score.sets.strata[rows]] * influence
        return values if deviations is None else values + deviations(rows)

    def totals(self, stack: Stack, rows: slice, weights: Array) -> tuple[Array, Array]:
        solved = self.solved(stack)
        return solved.linear.estimate * weights.sum(), solved.gradient * weights.sum()

    def change(self, stack: Stack, rows: Rows, direction: Array) -> Array:
        return self.solved(stack).gradient @ direction
