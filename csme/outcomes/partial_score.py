"""A Cox model's partial score, as an ordinary block of the stack.

With the risk sets' means xbar and the hazard's increments dH held at the estimate, a row has

    status (x - xbar) - exp(eta) x sum of dH + exp(eta) sum of xbar dH,

summed over its time at risk. The total has no derivative in what is held, so its Jacobian is right.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, row_chunks, select
from csme.algebra.design_matrices import Design
from csme.algebra.incidence import Incidence
from csme.algebra.optional import part, total, weigh
from csme.algebra.terms import Terms
from csme.algebra.variants import Variants
from csme.estimating.covariances import Rows
from csme.estimating.derivatives import AlongTerms, Linearised, ThroughTerms
from csme.estimating.roots import System
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At
from csme.families import hazards
from csme.families.hazards import HazardScore, Parts
from csme.families.score import Sample
from csme.measurement.views import View, WorkingData
from csme.outcomes.exit_order import Copy, Ordered, of_strata, weights_of
from csme.outcomes.outcome_model import OutcomeModel
from csme.outcomes.risk_sets import RiskSets
from csme.outcomes.risk_sums import RiskSetSums

# Where signed weights leave a risk set less than this share of its due, its mean is near a pole.
_LEAST_RISK = 0.1


class RowSums(NamedTuple):
    """Over each row's copies: their `weights`, and the risk above the risk times the design."""

    weights: Array
    risk: Array


class _Risks(NamedTuple):
    """Of one copy of all rows, the weighted coefficients of its `terms`."""

    terms: Terms
    values: Array


class _Chunk(NamedTuple):
    """The `copies` of some `rows`, and the `parts` of each."""

    rows: slice
    copies: Sequence[Copy]
    parts: Sequence[Parts]


class _Met(NamedTuple):
    """By row: the increments over its time at risk, and the risk set of its own event."""

    hazard: Array
    at_event: RiskSetSums

    @classmethod
    def of(cls, held: RiskSetSums, sets: RiskSets, rows: slice) -> _Met:
        return cls(sets.while_at_risk(held.cumulated, rows), held.take(sets.own[rows]))


@dataclass(frozen=True)
class PartialScore:
    """`in_order` has the model's designs from `centred_in_order`, if they are polynomials."""

    model: OutcomeModel
    sets: RiskSets
    efron: bool
    centres: Array
    in_order: Variants[Design] | None
    score: HazardScore

    @cached_property
    def usual_offset(self) -> float:
        """Risks are taken about it, as about the `centres`. A few extreme ones must not move it."""
        offset = self.model.offset
        return 0.0 if offset is None else float(np.median(offset[self.sets.status]))

    def copies(
        self, rows: Rows, copies: Sequence[WorkingData], mass: Array | None = None
    ) -> list[Copy]:
        centres = of_strata(self.centres, self.sets.strata[rows])
        found = [self._copy(self.model.sample(rows, seen, mass)) for seen in copies]
        return [Copy(one.sample, one.terms.with_first(one.terms.first - centres)) for one in found]

    def _copy(self, sample: Sample) -> Copy:
        exact = self.score is hazards.ordinary
        return Copy(sample, Terms.single(sample.design.at()) if exact else sample.taylor.terms)

    def ordered(self, stack: Stack, view: View) -> Ordered:
        """All rows, with their mass."""
        order, found = self.sets.order, []
        for seen in (seen.take(order) for seen in view(stack.at())):
            if self.in_order is None or seen.design is not None:
                (copy,) = self.copies(order, [seen], stack.mass)
            else:
                design = self.in_order[seen.levels].shifted(seen.shift)
                copy = self._copy(self.model.sample_with(design, order, seen, stack.mass))
            terms = copy.terms.with_first(np.asfortranarray(copy.terms.first))
            found.append(Copy(copy.sample, terms))
        return Ordered(found, self.sets.in_order, part(stack.counts, order))

    def row_sums(self, copies: Sequence[Copy], params: Array) -> RowSums:
        risks = [weigh(self._parts(c, params).risk.values, c.sample.weights) for c in copies]
        with_design = total(c.terms.combine(own) for c, own in zip(copies, risks, strict=True))
        return RowSums(weights_of(copies), np.vstack([total(own[0] for own in risks), with_design]))

    def held(self, ordered: Ordered, params: Array) -> RiskSetSums:
        return self._held(ordered, self._by_block(ordered, params))

    def _by_block(self, ordered: Ordered, params: Array) -> list[_Chunk]:
        found = []
        for rows in row_chunks(len(ordered.sets.time), self.model.width()):
            copies = [copy.take(rows) for copy in ordered.copies]
            found.append(_Chunk(rows, copies, [self._parts(copy, params) for copy in copies]))
        return found

    def _held(self, ordered: Ordered, blocks: Sequence[_Chunk]) -> RiskSetSums:
        sets, (events, counts) = ordered.sets, ordered.events
        by_copy = (_risks(c, [b.parts[k] for b in blocks]) for k, c in enumerate(ordered.copies))
        risks, *additions = zip(*by_copy, strict=True)
        # Adding to np.zeros would fault each page in twice, once to read and once to write.
        at_risk, tied = np.full((1 + len(self.model.names), len(events)), 0.0), None
        _add_sums(at_risk, sets.changes, risks)
        at_risk = sets.from_changes(at_risk)
        unsigned = total(abs(one.values[0]) for one in risks)
        if (ratio := sum(one.values[0].sum() for one in risks) / unsigned.sum()) < 1 - 1e-12:
            least = _LEAST_RISK * ratio * sets.at_risk(unsigned[None])[0]
            at_risk[0, at_risk[0] < least] = 0
        for own in additions:
            share = ordered.share_of_addition
            _add_sums(at_risk, sets.events, [_Risks(t, weigh(v, share)) for t, v in own])
        if self.efron:
            _add_sums(tied := np.full_like(at_risk, 0.0), sets.events, risks)
        return RiskSetSums.of(sets, events, counts, at_risk, tied)

    def system(self, stack: Stack, view: View) -> System:
        """Over all rows the score's terms in xbar cancel, and their slopes add up by event time."""
        ordered = self.ordered(stack, view).with_weight()
        sets = ordered.sets

        def totals(params: Array) -> tuple[Array, Array]:
            blocks = self._by_block(ordered, params)
            held = self._held(ordered, blocks)
            of_risk, excess = held.of_risk_alone(), []
            equations = np.zeros(len(params))
            jacobian = -held.through_means(held.at_risk, held.tied)[:, 1:]
            while blocks:  # each keeps the slopes that are asked of it, so it is let go
                block, copies, parts = blocks.pop(0)
                exposures = self._exposures(_Met.of(of_risk, sets, block))
                for copy, own in zip(copies, parts, strict=True):
                    r, h = _residuals(copy, own, exposures, sets.status[block])
                    equations += copy.terms.total(r)
                    jacobian += copy.terms.cross_products(h)
                if self.score is hazards.conditional:
                    excess.append(np.hstack(list(map(_excess_slopes, copies, parts))))
            if excess:
                risk, added = np.concatenate(excess, axis=2)
                at_risk = sets.at_risk(risk)
                at_risk += sets.of_events(weigh(added, ordered.share_of_addition))
                loadings = np.hstack([copy.terms.loadings.matrix for copy in copies])
                tied = sets.of_events(risk) if self.efron else None
                jacobian -= held.through_means(at_risk, tied) @ loadings.T
            return equations, jacobian

        return totals

    def extend(self, coefficients: Array, stack: Stack, view: View) -> Array:
        return coefficients

    def block(self, name: str, root: Array, stack: Stack, view: View) -> Block:
        met = self._met(stack, view, root)

        def linearise(at: At, own: Array) -> Linearised:
            return self._linearised(self.copies(at.rows, view(at)), own[:, 0], met)

        width = self.model.width() * len(view(stack.at(slice(0, 1))))
        return self.model.block(
            name, root, lambda at, own: linearise(at, own).psi, width, linearise
        )

    def shares(self, stack: Stack, view: View, params: Array) -> tuple[Array, Array]:
        """Each row's share of the score at any coefficients, and the total's Jacobian."""
        met = self._met(stack, view, params)
        psi, jacobian = np.empty((len(params), stack.rows)), np.zeros((len(params), len(params)))
        for rows in row_chunks(stack.rows, self.model.width()):
            piece = self._linearised(self.copies(rows, view(stack.at(rows))), params, met)
            psi[:, rows] = piece.psi
            jacobian += piece.jacobian(part(stack.mass, rows))
        return psi, jacobian

    def _parts(self, copy: Copy, params: Array) -> Parts:
        eta = copy.terms.predictors(params)
        if copy.sample.offset is not None:
            eta[0] += copy.sample.offset - self.usual_offset
        return self.score(copy.sample, eta)

    def _exposures(self, met: _Met) -> list[Array]:
        """The increments that meet each row's risk, and any that meet its addition at its event."""
        hazard = met.hazard - met.at_event.missed if self.efron else met.hazard
        if self.score is not hazards.conditional:
            return [hazard]
        return [hazard, met.at_event.shared_increments]

    def _met(self, stack: Stack, view: View, params: Array) -> _Met:
        return _Met.of(self.held(self.ordered(stack, view), params), self.sets, slice(None))

    def _linearised(self, copies: Sequence[Copy], params: Array, of_all: _Met) -> Linearised:
        rows, found = copies[0].sample.rows, []
        met = _Met(select(of_all.hazard, rows), of_all.at_event.take(rows))
        means, exposures = met.at_event.means[1:], self._exposures(met)
        for copy in copies:
            parts, terms, weights = self._parts(copy, params), copy.terms, copy.sample.weights
            r, h = _residuals(copy, parts, exposures, self.sets.status[rows])
            psi = terms.combine(r) - weigh(means, weights)
            for one, sums in zip(parts.risks, exposures, strict=True):
                psi += weigh(one.values[0], weights) * sums[1:]
            gradients = weigh(np.array([-one.slopes()[0] for one in parts.risks]), weights)
            in_means = AlongTerms([sums[1:] for sums in exposures], gradients, terms)
            found.append(Linearised(psi, [ThroughTerms(h, terms), in_means]))
        return Linearised.summed(found)


def _risks(copy: Copy, by_block: Sequence[Parts]) -> list[_Risks]:
    """While each row is at risk; and under the conditional score, its addition at its event."""
    kinds = zip(*(parts.risks for parts in by_block), strict=True)
    joined = (np.hstack([one.values for one in kind]) for kind in kinds)
    return [_Risks(copy.terms, weigh(values, copy.sample.weights)) for values in joined]


def _residuals(
    copy: Copy, parts: Parts, exposures: Sequence[Array], status: Array
) -> tuple[Array, Array]:
    """r and h of the part of the score that has no xbar in it."""
    r, h = status * parts.event.values, -(status * parts.event.slopes())
    for one, sums in zip(parts.risks, exposures, strict=True):
        r, h = r - sums[0] * one.values, h + sums[0] * one.slopes()
    return weigh(r, copy.sample.weights), weigh(h, copy.sample.weights)


def _add_sums(sums: Array, incidence: Incidence, risks: Sequence[_Risks]) -> None:
    """Of the risk above the risk times the design."""
    for terms, values in risks:
        sums[:1] += incidence.sums(values[:1])
        incidence.add_combined(sums[1:], terms, values)


def _excess_slopes(copy: Copy, parts: Parts) -> Array:
    """By feature of the terms: the gradient of each risk, less that risk times the design.

    Only the conditional score has any, since its offset follows the coefficients.
    """
    gaps = np.array([one.slopes()[0] - one.values for one in parts.risks])
    return weigh(gaps[:, copy.terms.loadings.picks] * copy.terms.features, copy.sample.weights)
