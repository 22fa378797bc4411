"""The bootstrap. A resample is a vector of counts, so that every step of a fit can repeat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from csme.algebra import Array
from csme.estimating import parallel
from csme.estimating.stack import Stack
from csme.exceptions import CsmeError, FitError, InputError

ExternalStudy = Callable[[int], Stack]
"""Gives the empty stack of an outside study with that many rows."""


@dataclass(frozen=True)
class Resamples:
    """The estimates (resamples, parameters) of the resamples that could be fitted."""

    numbers: Array
    estimates: Array
    first_failure: str = ""


@dataclass(frozen=True)
class Bootstrap:
    """Resampling of rows, or of whole `groups`, within `strata`; both are codes from 0."""

    reps: int
    seed: int
    n_jobs: int | None = None
    groups: Array | None = None
    strata: Array | None = None
    description = "bootstrap"

    def resample(self, stack: Stack, number: int) -> tuple[Stack, ExternalStudy]:
        """An empty stack on resampled rows, and the same for outside studies."""
        random = parallel.stream(self.seed, number)
        counts = np.ones(stack.rows) if stack.counts is None else stack.counts
        strata = np.zeros(stack.rows, dtype=int) if self.strata is None else self.strata
        if self.groups is None:
            counts = _redraw(counts, strata, random)
        else:
            group_strata = np.zeros(self.groups.max() + 1, dtype=int)
            group_strata[self.groups] = strata
            if (group_strata[self.groups] != strata).any():
                raise InputError(
                    "A cluster in groups= lies in several strata. Give clusters of different "
                    "strata different labels."
                )
            counts = counts * _redraw(np.ones(len(group_strata)), group_strata, random)[self.groups]

        def study(rows: int) -> Stack:
            return Stack(rows, counts=_redraw(np.ones(rows), np.zeros(rows, dtype=int), random))

        return replace(stack, counts=counts, blocks=()), study

    def run(self, stack: Stack, fit: Callable[[Stack, ExternalStudy], Array]) -> Resamples:
        empty = replace(stack, blocks=())

        def attempt(number: int) -> Array | str:
            resampled = self.resample(empty, number)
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


def _redraw(counts: Array, strata: Array, random: np.random.RandomState) -> Array:
    drawn = np.zeros(len(counts))
    order = np.argsort(strata, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
        total = counts[members].sum()
        drawn[members] = random.multinomial(round(total), counts[members] / total)
    return drawn
