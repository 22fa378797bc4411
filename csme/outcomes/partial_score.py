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

from csme.algebra import Array, row_chunks, select, take
from csme.algebra.optional import multiply, part, total, weigh
from csme.algebra.terms import Terms
from csme.estimating.covariances import Rows
from csme.estimating.derivatives import AlongTerms, Linearised, ThroughTerms
from csme.estimating.roots import System
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At
from csme.families import hazards
from csme.families.hazards import HazardScore, Parts
from csme.measurement.views import View, WorkingData
from csme.outcomes.equations import Equations
from csme.outcomes.exit_order import Copy, Ordered, weights_of
from csme.outcomes.outcome_model import OutcomeModel
from csme.outcomes.risk_sets import RiskSets
from csme.outcomes.risk_sums import RiskSetSums

# Where signed weights leave a risk set less than this share of its due, its mean is near a pole.
_LEAST_RISK = 0.1


class RowSums(NamedTuple):
    """The sums over each row's copies: of `weights`, and of `risk`, followed by risk times x."""

    weights: Array
    risk: Array


class _Met(NamedTuple):
    """The sums that each row meets: the `hazard` over its time at risk, and those `at_event`."""

    hazard: Array
    at_event: RiskSetSums

    @classmethod
    def of(cls, sums: RiskSetSums, sets: RiskSets, rows: slice) -> _Met:
        return cls(sets.while_at_risk(sums.cumulated, rows), sums.take(sets.own[rows]))


@dataclass(frozen=True)
class PartialScore(Equations):
    """The `Equations` of a Cox model, whose rows have the parts that `score` gives."""

    model: OutcomeModel
    sets: RiskSets
    efron: bool
    centres: Array
    score: HazardScore

    @cached_property
    def usual_offset(self) -> float:
        """The events' median offset, about which risks are taken so that they stay in range."""
        offset = self.model.offset
        return 0.0 if offset is None else float(np.median(offset[self.sets.status]))

    def copies(
        self, rows: Rows, copies: Sequence[WorkingData], mass: Array | None = None
    ) -> list[Copy]:
        """Return the copies of some rows, with each design about its stratum's centre."""
        centres, found = take(self.centres, self.sets.strata[rows]), []
        for copy in copies:
            sample = self.model.sample(rows, copy, mass)
            is_exact = self.score is hazards.ordinary
            terms = Terms.single(sample.design.at()) if is_exact else sample.taylor.terms
            found.append(Copy(sample, terms.with_first(terms.first - centres)))
        return found

    def ordered(self, stack: Stack, view: View) -> Ordered:
        """Return the copies of all rows in the order of their exits, weighted by their mass."""
        order, found = self.sets.order, []
        for copy in view(stack.at()):
            ((sample, terms),) = self.copies(order, [copy.take(order)], stack.mass)
            # Sparse products are quickest where each row of the data lies together in memory.
            found.append(Copy(sample, terms.with_first(np.asfortranarray(terms.first))))
        return Ordered(found, self.sets.in_order, part(stack.counts, order))

    def row_sums(self, copies: Sequence[Copy], params: Array) -> RowSums:
        """Return each row's weight, risk, and risk times the design, summed over its copies."""
        risks = [weigh(self._parts(c, params).risk.values, c.sample.weights) for c in copies]
        with_design = total(c.terms.combine(own) for c, own in zip(copies, risks, strict=True))
        return RowSums(weights_of(copies), np.vstack([total(own[0] for own in risks), with_design]))

    def risk_set_sums(self, ordered: Ordered, params: Array) -> RiskSetSums:
        """Return the sums over each risk set at these coefficients."""
        sets, (events, counts) = ordered.sets, ordered.events
        risks, additions = [], []
        for copy in ordered.copies:
            parts, weights = self._parts(copy, params), copy.sample.weights
            risks.append((weigh(parts.risk.values, weights), copy.terms))
            if parts.own is not None:
                shares = multiply(weights, ordered.share_of_addition)
                additions.append((weigh(parts.own.values, shares), copy.terms))
        at_risk = total(sets.at_risk(*risk) for risk in risks)
        unsigned = total(abs(values[0]) for values, _ in risks)
        if (ratio := sum(values[0].sum() for values, _ in risks) / unsigned.sum()) < 1 - 1e-12:
            least = _LEAST_RISK * ratio * sets.at_risk(unsigned[None])[0]
            at_risk[0, at_risk[0] < least] = 0
        for addition in additions:
            at_risk += sets.of_events(*addition)
        tied = total(sets.of_events(*risk) for risk in risks) if self.efron else None
        return RiskSetSums.of(sets, events, counts, at_risk, tied)

    def system(self, stack: Stack, view: View) -> System:
        """Return the summed score and minus its Jacobian, as a function of the coefficients.

        Over all rows the score's terms in xbar cancel, and their slopes add up by event time.
        """
        ordered = self.ordered(stack, view).with_weight()
        sets = ordered.sets

        def totals(params: Array) -> tuple[Array, Array]:
            sums = self.risk_set_sums(ordered, params)
            of_risk, excess = sums.of_risk_alone(), []
            equations = np.zeros(len(params))
            jacobian = -sums.through_means(sums.at_risk, sums.tied)[:, 1:]
            for rows in row_chunks(len(sets.time), self.model.width()):
                copies = [copy.take(rows) for copy in ordered.copies]
                parts = [self._parts(copy, params) for copy in copies]
                exposures = self._exposures(_Met.of(of_risk, sets, rows))
                for copy, own in zip(copies, parts, strict=True):
                    r, h = _residuals(copy, own, exposures, sets.status[rows])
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
                jacobian -= sums.through_means(at_risk, tied) @ loadings.T
            return equations, jacobian

        return totals

    def block(self, name: str, root: Array, stack: Stack, view: View) -> Block:
        met = self._met(stack, view, root)

        def linearise(at: At, own: Array) -> Linearised:
            return self._linearised(self.copies(at.rows, view(at)), own[:, 0], met)

        width = self.model.width() * len(view(stack.at(slice(0, 1))))
        return self.model.block(
            name, root, lambda at, own: linearise(at, own).psi, width, linearise
        )

    def shares(self, stack: Stack, view: View, params: Array) -> tuple[Array, Array]:
        """Return each row's share of the score at `params`, and minus the total's Jacobian."""
        met = self._met(stack, view, params)
        psi, jacobian = np.empty((len(params), stack.rows)), np.zeros((len(params), len(params)))
        for rows in row_chunks(stack.rows, self.model.width()):
            piece = self._linearised(self.copies(rows, view(stack.at(rows))), params, met)
            psi[:, rows] = piece.psi
            jacobian += piece.jacobian(part(stack.mass, rows))
        return psi, jacobian

    def _parts(self, copy: Copy, params: Array) -> Parts:
        """Return a copy's parts of the score at these coefficients, with its offset."""
        eta = copy.terms.predictors(params)
        if copy.sample.offset is not None:
            eta[0] += copy.sample.offset - self.usual_offset
        return self.score(copy.sample, eta)

    def _exposures(self, met: _Met) -> list[Array]:
        """Return the increments that multiply each row's risk, and any addition at its event."""
        hazard = met.hazard - met.at_event.missed if self.efron else met.hazard
        if self.score is not hazards.conditional:
            return [hazard]
        return [hazard, met.at_event.shared_increments]

    def _met(self, stack: Stack, view: View, params: Array) -> _Met:
        """Return the risk-set sums that each row meets, at these coefficients."""
        return _Met.of(
            self.risk_set_sums(self.ordered(stack, view), params), self.sets, slice(None)
        )

    def _linearised(self, copies: Sequence[Copy], params: Array, of_all: _Met) -> Linearised:
        """Return a chunk's shares of the score and their slopes, at fixed risk-set sums."""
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


def _residuals(
    copy: Copy, parts: Parts, exposures: Sequence[Array], status: Array
) -> tuple[Array, Array]:
    """Return r and h of the part of the score without xbar: status x - exp(eta) x sum of dH."""
    r, h = status * parts.event.values, -(status * parts.event.slopes())
    for one, sums in zip(parts.risks, exposures, strict=True):
        r, h = r - sums[0] * one.values, h + sums[0] * one.slopes()
    return weigh(r, copy.sample.weights), weigh(h, copy.sample.weights)


def _excess_slopes(copy: Copy, parts: Parts) -> Array:
    """Return the gradient of each risk less that risk times the design, by feature of the terms.

    Only the conditional score has any, since its offset follows the coefficients.
    """
    gaps = np.array([one.slopes()[0] - one.values for one in parts.risks])
    return weigh(gaps[:, copy.terms.loadings.picks] * copy.terms.features, copy.sample.weights)
