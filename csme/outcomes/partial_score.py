"""A Cox model's partial score, as an ordinary block of the stack.

With the risk sets' means xbar and the hazard's increments dH held at the estimate, a row has

    status (x - xbar) - exp(eta) x sum of dH + exp(eta) sum of xbar dH,

summed over its time at risk. The total has no derivative in what is held, so its Jacobian is right.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, row_blocks
from csme.algebra.design_matrices import combine
from csme.estimating.covariances import Rows
from csme.estimating.roots import System
from csme.estimating.stack import At, Block, Linearised, Stack, add_offset, part, total, weigh
from csme.families import hazards
from csme.families.hazards import HazardScore, Part, Parts
from csme.families.score import Sample
from csme.measurement.views import View, WorkingData
from csme.outcomes.outcome_model import OutcomeModel
from csme.outcomes.risk_sets import Reciprocals, RiskSets

# Where signed weights leave a risk set less than this share of its due, its mean is near a pole.
_LEAST_RISK = 0.1


class Copy(NamedTuple):
    """One copy of some rows, with the design's `terms` about its stratum's centre."""

    sample: Sample
    terms: Array


class RowSums(NamedTuple):
    """Over each row's copies: their `weights`, and the risk above the risk times the design.

    `own` is what the conditional score adds at the row's event. `unsigned` is the risk without the
    weights' signs.
    """

    weights: Array
    risk: Array
    own: Array | None
    unsigned: Array


class _Room(NamedTuple):
    """For the `RowSums` of all rows. Each step of a search uses it again."""

    weights: Array
    risk: Array
    own: Array
    unsigned: Array

    @classmethod
    def of(cls, columns: int, rows: int) -> _Room:
        risk, own = (np.empty((rows, 1 + columns)).T for _ in range(2))
        return cls(np.empty(rows), risk, own, np.empty(rows))


@dataclass(frozen=True)
class Held:
    """By event time: the `events`' total weight, and their `counts`.

    `at_risk` has the sums of the risk above the risk times the design; under Efron's rule, `tied`
    has them over the events.
    """

    sets: RiskSets
    events: Array
    counts: Array
    at_risk: Array
    tied: Array | None

    @cached_property
    def reciprocals(self) -> Reciprocals:
        return Reciprocals.of(
            self.at_risk[0], None if self.tied is None else self.tied[0], self.counts
        )

    @cached_property
    def means(self) -> Array:
        """1 above xbar."""
        return self._seen(self.reciprocals.first)

    @cached_property
    def increments(self) -> Array:
        """dH above xbar dH."""
        return self._seen(self.events * self.reciprocals.second)

    @cached_property
    def cumulated(self) -> Array:
        return self.sets.cumulated(self.increments)

    @cached_property
    def missed(self) -> Array:
        """What Efron's rule takes off the increments, for the rows whose event it is."""
        return self._seen(self.events * self.reciprocals.second[1:])

    def _seen(self, factors: Array) -> Array:
        """The mean over tied events of the sums that each sees, times a factor."""
        whole = self.at_risk * factors[0]
        return whole if self.tied is None else whole - self.tied * factors[1]


@dataclass(frozen=True)
class PartialScore:
    model: OutcomeModel
    sets: RiskSets
    efron: bool
    centres: Array
    score: HazardScore

    def copies(self, rows: Rows, copies: Sequence[WorkingData]) -> list[Copy]:
        found, single = [], self.centres.shape[1] == 1
        centres = self.centres if single else self.centres[:, self.sets.strata[rows]]
        for sample in (self.model.sample(rows, seen) for seen in copies):
            exact = self.score is hazards.ordinary
            terms = np.array([sample.design.at()] if exact else sample.taylor.terms)
            terms[0] -= centres
            found.append(Copy(sample, terms))
        return found

    def blocks(self, stack: Stack, view: View) -> Iterable[list[Copy]]:
        for rows in row_blocks(stack.rows, self.model.width()):
            yield self.copies(rows, view(stack.at(rows)))

    def row_sums(self, copies: Sequence[Copy], params: Array) -> RowSums:
        weights, risks, owns, unsigned = [], [], [], []
        for copy in copies:
            weight, (_, risk, own) = copy.sample.weights, self._parts(copy, params)
            weights.append(weigh(np.ones(copy.terms.shape[-1]), weight))
            risks.append(_with_design(risk, copy))
            unsigned.append(abs(risks[-1][0]))
            owns += [] if own is None else [_with_design(own, copy)]
        return RowSums(total(weights), total(risks), total(owns) if owns else None, total(unsigned))

    def held(
        self,
        stack: Stack,
        blocks: Iterable[Sequence[Copy]],
        params: Array,
        room: _Room | None = None,
    ) -> Held:
        sets, mass = self.sets, stack.mass
        weights, risk, own, unsigned = room or _Room.of(len(params), stack.rows)
        for copies in blocks:
            rows, sums = copies[0].sample.rows, self.row_sums(copies, params)
            for whole, values in zip((weights, risk, own, unsigned), sums, strict=True):
                if values is not None:
                    whole[..., rows] = weigh(values, part(mass, rows))
        events, counts = (
            sets.of_events(v[None])[0] for v in (weights, weigh(1.0 * (weights != 0), stack.counts))
        )
        at_risk = sets.at_risk(risk)
        if (ratio := risk[0].sum() / unsigned.sum()) < 1 - 1e-12:
            least = _LEAST_RISK * ratio * sets.at_risk(unsigned[None])[0]
            at_risk[0, at_risk[0] < least] = 0
        if self.score is hazards.conditional:
            # Tied events share one risk set, which has the mean of their additions.
            own /= np.maximum(counts, 1)[sets.last]
            at_risk += sets.of_events(own)
        return Held(sets, events, counts, at_risk, sets.of_events(risk) if self.efron else None)

    def system(self, stack: Stack, view: View) -> System:
        blocks, mass = list(self.blocks(stack, view)), stack.mass
        room = _Room.of(len(self.centres), stack.rows)

        def totals(params: Array) -> tuple[Array, Array]:
            held = self.held(stack, blocks, params, room)
            equations, jacobian = np.zeros(len(params)), np.zeros((len(params), len(params)))
            for copies in blocks:
                piece = self._linearised(copies, params, held, is_summed=True)
                weights = part(mass, copies[0].sample.rows)
                equations += weigh(piece.psi, weights).sum(axis=1)
                jacobian += piece.jacobian(weights)
            return equations, jacobian

        return totals

    def extend(self, coefficients: Array, stack: Stack, view: View) -> Array:
        return coefficients

    def block(self, name: str, root: Array, stack: Stack, view: View) -> Block:
        position, held = len(stack), self.held(stack, self.blocks(stack, view), root)

        def linearise(at: At) -> Linearised:
            return self._linearised(self.copies(at.rows, view(at)), at.values[position][:, 0], held)

        block = self.model.block(name, root, lambda at: linearise(at).psi)
        width = self.model.width() * len(view(stack.at(slice(0, 1))))
        return replace(block, linearise=linearise, width=width)

    def shares(self, stack: Stack, view: View, params: Array) -> tuple[Array, Array]:
        """Each row's share of the score at any coefficients, and the total's Jacobian."""
        held = self.held(stack, self.blocks(stack, view), params)
        psi, jacobian = np.empty((len(params), stack.rows)), np.zeros((len(params), len(params)))
        for copies in self.blocks(stack, view):
            piece, rows = self._linearised(copies, params, held), copies[0].sample.rows
            psi[:, rows] = piece.psi
            jacobian += piece.jacobian(part(stack.mass, rows))
        return psi, jacobian

    def _parts(self, copy: Copy, params: Array) -> Parts:
        eta = params @ copy.terms
        eta[0] = add_offset(eta[0], copy.sample.offset)
        return self.score(copy.sample, eta)

    def _linearised(
        self, copies: Sequence[Copy], params: Array, held: Held, is_summed: bool = False
    ) -> Linearised:
        """If it `is_summed` over all rows, the score's terms in xbar cancel and are left out."""
        sets, rows, found = self.sets, copies[0].sample.rows, []
        status, hazard = sets.status[rows], sets.while_at_risk(held.cumulated, rows)
        if self.efron:
            hazard -= sets.at_own_event(held.missed, rows)
        for copy in copies:
            event, risk, own = self._parts(copy, params)
            exposed = [(risk, hazard)]
            if own is not None:
                tied_with = np.maximum(sets.at_own_event(held.counts[None], rows), 1)
                exposed.append((own, sets.at_own_event(held.increments, rows) / tied_with))
            r = status * event.values - total(sums[0] * one.values for one, sums in exposed)
            h = total(sums[0] * one.slopes for one, sums in exposed) - status * event.slopes
            psi, left = combine(r, copy.terms), combine(h.swapaxes(0, 1), copy.terms)
            for one, sums in exposed:
                left -= one.slopes[0][:, None] * sums[1:]
            if not is_summed:
                psi += total(one.values[0] * sums[1:] for one, sums in exposed)
                psi -= sets.at_own_event(held.means, rows)[1:]
            weights = copy.sample.weights
            found.append(Linearised(weigh(psi, weights), weigh(left, weights), copy.terms))
        return Linearised.summed(found)


def _with_design(risk: Part, copy: Copy) -> Array:
    values = weigh(risk.values, copy.sample.weights)
    return np.vstack([values[0], combine(values, copy.terms)])
