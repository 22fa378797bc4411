"""The chance of a row's outcome at each node, where its model gives the whole distribution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import part
from csme.families import links
from csme.families.mass_functions import MassFunction
from csme.inputs import Family
from csme.likelihood.unknowns import Unknowns
from csme.outcomes.cox import Cox
from csme.truth.parameters import Part, Values

PREDICTOR, HAZARD, FURTHER = "outcome", "baseline hazard", "outcome's shape"
"""The parts of the outcome's model. The first has eta, and its slope in each direction of error."""

_MOST_PIECES, _MOST_IN_ALL, _EVENTS_PER_PIECE = 8, 64, 15
# The far nodes of a skewed truth would overflow. These give them a chance of zero, even in a row
# that left before the first event.
_HIGHEST_PREDICTOR, _LEAST_HAZARD = 100.0, 1e-12


def predictor_parts(count: int) -> list[str]:
    """Return the names of the parts of so many linear predictors."""
    return [PREDICTOR, *(f"{PREDICTOR} {k}" for k in range(2, count + 1))]


class Chances(NamedTuple):
    """The `chance` of the outcome at each node, up to a factor, and its `slopes` in each eta.

    From the nodes' chances given all of a row, `further` gives the slopes in other values.
    """

    chance: Array
    slopes: Sequence[Array]
    further: Callable[[Array], Values] = lambda chances: {}


class OutcomeChances(Protocol):
    @property
    def predictors(self) -> int:
        """The number of its linear predictors."""

    def __call__(self, unknowns: Unknowns, etas: Sequence[Array], values: Values) -> Chances:
        """Return the chances of some rows' outcomes, at predictors that it may overwrite."""


@dataclass(frozen=True)
class OfBinary:
    """The chances of a 0/1 outcome `y`, which has a first axis by case if it is misclassified."""

    family: Family
    y: Array
    offset: Array | None

    predictors = 1

    def __call__(self, unknowns: Unknowns, etas: Sequence[Array], values: Values) -> Chances:
        y, (eta,) = self.y[..., unknowns.rows], etas
        if self.offset is not None:
            eta += self.offset[unknowns.rows]
        sign = 2 * y - 1
        if links.link_kind(self.family) == "logit":
            eta *= sign
            chance = links.expit(eta)
            return Chances(chance, [(sign - sign * chance) * chance])
        risk, slope, _ = links.inverse_with_slopes(self.family, eta)
        return Chances(1 - y + sign * risk, [sign * slope])


@dataclass(frozen=True)
class OfMassFunction:
    """The chances of a discrete outcome `y`, which has a first axis by case if misclassified."""

    mass: MassFunction
    y: Array
    offset: Array | None

    @property
    def predictors(self) -> int:
        return self.mass.predictors

    def __call__(self, unknowns: Unknowns, etas: Sequence[Array], values: Values) -> Chances:
        if self.offset is not None:
            etas = [eta + self.offset[unknowns.rows] for eta in etas]
        found = self.mass(self.y[..., unknowns.rows], etas, np.ravel(values.get(FURTHER, ())))

        def further(chances: Array) -> Values:
            if not self.mass.further:
                return {}
            by_case = found.further(lambda own: np.einsum("qcn,qcn->cn", chances, own))
            return {FURTHER: by_case.sum(axis=1)}

        return Chances(found.chance, [own * found.chance for own in found.slopes], further)


@dataclass(frozen=True)
class OfHazard:
    """The chances (h exp(eta))^status exp(-H exp(eta)) of a time to an event.

    The baseline hazard h is Nelson and Aalen's, times a factor for each of a few pieces of time. So
    like Cox's model it rests on the order of the times alone.
    """

    status: Array
    offset: Array | None

    predictors = 1

    def __call__(self, unknowns: Unknowns, etas: Sequence[Array], values: Values) -> Chances:
        status, (cumulative, at_exit) = self.status[unknowns.rows], values[HAZARD]
        (eta,) = etas
        if (offset := part(self.offset, unknowns.rows)) is not None:
            eta += offset
        eta = np.minimum(eta, _HIGHEST_PREDICTOR)
        risk, at_exit = np.exp(eta), np.where(status, at_exit, 1)
        expected = (cumulative + _LEAST_HAZARD) * risk
        chance = np.exp(status * eta + np.log(at_exit) - expected)

        def further(chances: Array) -> Values:
            return {HAZARD: np.array([-np.einsum("qcn,qcn->n", chances, risk), status / at_exit])}

        return Chances(chance, [(status - expected) * chance], further)


def hazard_pieces(model: Cox, mass: Array, risks: Array) -> Part:
    """Return the baseline's factors, each 1 where rows of these `risks` would have its events."""
    sets, indicators = model.sets, _pieces(model)
    exposures = sets.while_at_risk(sets.cumulated(indicators * sets.increments(mass)), slice(None))
    at_exit = sets.at_own_event(indicators, slice(None))
    levels = (at_exit @ mass / (exposures @ (mass * risks)))[:, None]
    labels = [f"piece {k}" for k in range(1, len(levels) + 1)]
    return Part(labels, np.ones(len(levels)), 1.0, levels * exposures, more_designs=[at_exit])


def _pieces(model: Cox) -> Array:
    """Return the indicators of the pieces by event time. Strata of few events share one piece."""
    sets, strata = model.sets, model.sets.stratum_of
    counts = sets.of_events(np.ones((1, len(sets.time))))[0, :-1]
    totals = np.bincount(strata, counts)
    most = min(_MOST_PIECES, max(_MOST_IN_ALL // len(totals), 1))
    pieces = np.minimum(totals // _EVENTS_PER_PIECE, most)[strata]
    before = np.cumsum(counts) - counts - (np.cumsum(totals) - totals)[strata]
    codes = np.where(pieces, most * strata + (pieces * before) // totals[strata], -1)
    indicators = 1.0 * (np.unique(codes)[:, None] == codes)
    return np.pad(indicators, [(0, 0), (0, 1)])
