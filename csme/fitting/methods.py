"""The corrections, as ways of running an analysis on mismeasured data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.corrections import ROUGH_STEP_FACTOR, Analysis
from csme.corrections.calibration import Calibrator
from csme.corrections.simex import Simex, SimexFit, simulate_and_extrapolate
from csme.corrections.subsets import SubsetEstimator
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.covariances import Influence, Sandwich
from csme.estimating.roots import Search
from csme.estimating.stack import At, Stack
from csme.measurement.covariance import ErrorModel
from csme.measurement.normal_model import largest_fraction
from csme.measurement.views import VarianceBoundError, View, WorkingData, with_error_scaled


@dataclass(frozen=True)
class Solution:
    """A solved stack, whose last block opens with the coefficients.

    `view` is the best account of the exposures, before any propensity weighting; `upstream` holds
    the blocks that it depends on. If it holds on a subset only, `exposures_known` weights that.
    """

    stack: Stack
    upstream: Stack
    view: View
    influence: Callable[[Sandwich], Influence]
    simex: SimexFit | None = None
    exposures_known: Array | None = None

    @property
    def weighted_view(self) -> View:
        """The view to which propensity weights were fitted; for SIMEX, before any added error."""
        return self.view if self.simex is None else with_error_scaled(self.view, 0)


class _Run(NamedTuple):
    """The arguments of `Method.solve`, with the error covariance that it has fitted."""

    study: ExternalStudy
    error: Callable[[At], Array]
    search: Search
    covariance: Sandwich | None


@dataclass(frozen=True)
class Method:
    """Runs `analysis` on the measured values with their classical error.

    That is all a score correction needs, and all that no correction needs, where the error is zero.
    `room` is the covariance of the exposures given the exact terms, which the error cannot exceed.
    `rough` says that the design may have jumps.
    """

    analysis: Analysis
    outcome: Array
    error: ErrorModel
    room: Array
    rough: bool = False

    def solve(
        self, stack: Stack, study: ExternalStudy, search: Search, covariance: Sandwich | None = None
    ) -> Solution:
        """`covariance` is the one that will be asked for first, if that is known."""
        with np.errstate(all="ignore"):
            stack, error = self.error.fit(stack, study)
            try:
                return self._solve(stack, _Run(study, error, search, covariance))
            except VarianceBoundError as failure:
                raise self._tightest(failure, stack, self._measured(error), search) from None

    def _measured(self, error: Callable[[At], Array]) -> View:
        size = len(self.room)
        return lambda at: WorkingData(self.outcome[at.rows], error(at)[:size, :size])

    def _check_room(self, stack: Stack, view: View) -> None:
        if (fraction := largest_fraction(self.room, stack.mean(view(stack.at()).cov))) <= 1:
            cause = "it exceeds the variance of the measured values given the exact terms"
            raise VarianceBoundError(fraction, cause)

    def _tightest(
        self, failure: VarianceBoundError, stack: Stack, view: View, search: Search
    ) -> VarianceBoundError:
        """The first bound that was met need not be the lowest: try again just inside it."""
        inside = 0.999 * failure.fraction
        try:
            if inside > 0:
                self.analysis(stack, with_error_scaled(view, inside), search)
        except VarianceBoundError as lower:
            return self._tightest(
                VarianceBoundError(lower.fraction * inside, lower.cause), stack, view, search
            )
        return failure

    def _solve(self, stack: Stack, run: _Run) -> Solution:
        view = self._measured(run.error)
        self._check_room(stack, view)
        return _solution(self.analysis(stack, view, run.search), stack, view)


def _solution(solved: Stack, upstream: Stack, view: View) -> Solution:
    return Solution(solved, upstream, view, lambda covariance: covariance.influence(solved))


@dataclass(frozen=True, kw_only=True)
class _ChangesData(Method):
    """The analysis is uncorrected, so it has no say in how large the error can be."""

    def _tightest(
        self, failure: VarianceBoundError, stack: Stack, view: View, search: Search
    ) -> VarianceBoundError:
        return failure

    def _widened(self, stack: Stack) -> Stack:
        return stack.widened(ROUGH_STEP_FACTOR) if self.rough else stack


@dataclass(frozen=True, kw_only=True)
class CalibrationMethod(_ChangesData):
    calibrator: Calibrator
    subset: SubsetEstimator | None = None

    def _solve(self, stack: Stack, run: _Run) -> Solution:
        stack, view = self.calibrator.fit(stack, run.study, run.error)
        stack = self._widened(stack)
        if self.subset is None:
            return _solution(self.analysis(stack, view, run.search), stack, view)
        solution = _solution(*self.subset.fit(stack, view, self.analysis, run.search))
        return replace(solution, exposures_known=self.subset.weights)


@dataclass(frozen=True, kw_only=True)
class SimexMethod(_ChangesData):
    options: Simex

    def _solve(self, stack: Stack, run: _Run) -> Solution:
        view, stack = self._measured(run.error), self._widened(stack)
        self._check_room(stack, view)
        refit = partial(
            simulate_and_extrapolate, self.options, stack, view, self.analysis, run.search
        )
        fit = refit(run.covariance)

        def influence(wanted: Sandwich) -> Influence:
            found = (fit if wanted is run.covariance else refit(wanted)).influence
            assert found is not None
            return found

        return Solution(fit.stack, stack, view, influence, fit)
