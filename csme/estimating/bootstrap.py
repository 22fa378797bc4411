"""The bootstrap. A resample is a vector of counts, so that every step of a fit can repeat."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.estimating import parallel
from csme.estimating.stack import Stack
from csme.exceptions import CsmeError, FitError

ExternalStudy = Callable[[int], Stack]
"""A function that gives the empty stack of an outside study with that many rows."""


@dataclass(frozen=True)
class Resamples:
    """The `numbers` of the resamples that could be fitted, and their `estimates`, a row each."""

    numbers: Array
    estimates: Array
    first_failure: str = ""


class _Stratum(NamedTuple):
    """A stratum's `members`, and how many sampling `units` it has if those are counted."""

    members: Array | slice
    units: float | None = None


@dataclass(frozen=True)
class Bootstrap:
    """Resampling of rows, or of whole `groups`, within `strata`; both are codes from 0.

    Drawing as many as a stratum has leaves out one part in that many of the variance. So if the
    strata's `units` are counted, one fewer is drawn and scaled up (Rao and Wu 1988).
    """

    reps: int
    seed: int
    n_jobs: int | None = None
    groups: Array | None = None
    strata: Array | None = None
    units: Array | None = None
    description = "bootstrap"

    def resample(self, stack: Stack, number: int) -> tuple[Stack, ExternalStudy]:
        """Return an empty stack on the rows of one resample, and a resampler of outside studies."""
        random = parallel.stream(self.seed, number)
        counts = np.ones(stack.rows) if stack.counts is None else stack.counts
        if self.groups is None:
            counts = _redraw(counts, self._strata, random)
        else:
            drawn = _redraw(np.ones(self.groups.max() + 1), self._strata, random)
            counts = counts * drawn[self.groups]

        def study(rows: int) -> Stack:
            return Stack(rows, counts=_redraw(np.ones(rows), [_Stratum(slice(None))], random))

        return replace(stack, counts=counts, blocks=(), random=random), study

    @cached_property
    def _strata(self) -> list[_Stratum]:
        """The strata of whatever is drawn: the groups if there are any, and otherwise the rows."""
        if (codes := self.strata) is None or not codes.any():
            return [_Stratum(slice(None), None if self.units is None else self.units[0])]
        if self.groups is not None:
            codes = np.zeros(self.groups.max() + 1, dtype=int)
            codes[self.groups] = self.strata
        order = np.argsort(codes, kind="stable")
        return [
            _Stratum(members, None if self.units is None else self.units[codes[members[0]]])
            for members in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        ]

    def run(self, stack: Stack, fit: Callable[[Stack, ExternalStudy], Array]) -> Resamples:
        """Return the estimates that `fit` gives in each resample, unless over half of them fail."""

        def attempt(number: int) -> Array | str:
            resampled = self.resample(stack, number)
            try:
                return fit(*resampled)
            except CsmeError as error:
                return str(error)

        tasks = parallel.batches(self.reps, 20)
        done = parallel.run(
            lambda batch: list(map(attempt, batch)), tasks, self.n_jobs, "bootstrap"
        )
        outcomes = [outcome for batch in done for outcome in batch]
        failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
        if 2 * len(failures) > self.reps or self.reps - len(failures) < 2:
            raise FitError(
                f"{len(failures)} of {self.reps} bootstrap resamples failed, too many to go on; "
                f"use cov_type='HC3'. The first failure: {failures[0]}"
            )
        numbers = [k for k, outcome in enumerate(outcomes) if not isinstance(outcome, str)]
        estimates = np.array([outcomes[k] for k in numbers])
        return Resamples(np.array(numbers), estimates, failures[0] if failures else "")


def _redraw(counts: Array, strata: Sequence[_Stratum], random: np.random.RandomState) -> Array:
    """Return how often each member is drawn, with replacement, from the `counts` of its stratum."""
    drawn = np.zeros(len(counts))
    for members, units in strata:
        total = float(counts[members].sum())
        if units is None:
            drawn[members] = random.multinomial(round(total), counts[members] / total)
        else:  # the last share is that of the units without a row here
            shares = np.append(counts[members], max(units - total, 0)) / units
            drawn[members] = random.multinomial(round(units) - 1, shares)[:-1] * units / (units - 1)
    return drawn
