"""A Cox model's partial score, as an ordinary block of the stack.

With the risk sets' means xbar and the hazard's increments dH held at the estimate, a row has

    status (x - xbar) - exp(eta) x sum of dH + exp(eta) sum of xbar dH,

summed over its time at risk. The total has no derivative in what is held, so its Jacobian is right.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, row_blocks, take
from csme.algebra.optional import add_offset, part, total, weigh
from csme.algebra.terms import Terms
from csme.estimating.covariances import Rows
from csme.estimating.derivatives import Linearised, OuterProducts, Slope, ThroughTerms
from csme.estimating.roots import System
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At
from csme.families import hazards
from csme.families.hazards import HazardScore, Part, Parts
from csme.families.score import Sample
from csme.measurement.views import View, WorkingData
from csme.outcomes.outcome_model import OutcomeModel
from csme.outcomes.risk_sets import RiskSets
from csme.outcomes.risk_sums import Held

# Where signed weights leave a risk set less than this share of its due, its mean is near a pole.
_LEAST_RISK = 0.1


class Copy(NamedTuple):
    """One copy of some rows, with the design's `terms` about its stratum's centre."""

    sample: Sample
    terms: Terms

    def take(self, rows: slice) -> Copy:
        sample = self.sample
        offset, weights = part(sample.offset, rows), part(sample.weights, rows)
        design, cov = sample.design.take(rows), take(sample.cov, rows)
        return Copy(
            Sample(rows, sample.y[rows], design, cov, offset, None, weights), self.terms.take(rows)
        )


Blocks = Iterable[tuple[slice, Sequence[Copy]]]


class RowSums(NamedTuple):
    """Over each row's copies: their `weights`, and the risk above the risk times the design.

    `own` is what the conditional score adds at the row's event. `unsigned` is the risk without the
    weights' signs.
    """

    weights: Array
    risk: Array
    own: Array | None
    unsigned: Array


@dataclass(frozen=True)
class PartialScore:
    model: OutcomeModel
    sets: RiskSets
    efron: bool
    centres: Array
    score: HazardScore

    def copies(
        self, rows: Rows, copies: Sequence[WorkingData], mass: Array | None = None
    ) -> list[Copy]:
        found, single = [], self.centres.shape[1] == 1
        centres = self.centres if single else self.centres[:, self.sets.strata[rows]]
        for sample in (self.model.sample(rows, seen, mass) for seen in copies):
            exact = self.score is hazards.ordinary
            terms = Terms.single(sample.design.at()) if exact else sample.taylor.terms
            found.append(Copy(sample, terms.with_first(terms.first - centres)))
        return found

    def blocks(self, stack: Stack, view: View) -> Iterator[tuple[slice, list[Copy]]]:
        """All rows with their mass, in the order of their exits; and each block's place in it."""
        order = self.sets.in_order[0]
        # Gathering all rows at once is several times quicker than a block at a time.
        copies = self.copies(order, [seen.take(order) for seen in view(stack.at())], stack.mass)
        for block in row_blocks(stack.rows, self.model.width()):
            yield block, [copy.take(block) for copy in copies]

    def row_sums(self, copies: Sequence[Copy], params: Array) -> RowSums:
        weights, risks, owns, unsigned = [], [], [], []
        for copy in copies:
            weight, (_, risk, own) = copy.sample.weights, self._parts(copy, params)
            weights.append(weigh(np.ones(len(copy.sample.y)), weight))
            risks.append(_with_design(risk, copy))
            unsigned.append(abs(risks[-1][0]))
            owns += [] if own is None else [_with_design(own, copy)]
        return RowSums(total(weights), total(risks), total(owns) if owns else None, total(unsigned))

    def held(self, stack: Stack, blocks: Blocks, params: Array) -> Held:
        order, sets = self.sets.in_order
        weights, unsigned = np.empty((2, stack.rows))
        risk, own = (np.empty((1 + len(params), stack.rows)) for _ in range(2))
        for block, copies in blocks:
            sums = self.row_sums(copies, params)
            for whole, values in zip((weights, risk, own, unsigned), sums, strict=True):
                if values is not None:
                    whole[..., block] = values
        present = weigh(1.0 * (weights != 0), part(stack.counts, order))
        events, counts = sets.of_events(np.array([weights, present]))
        at_risk = sets.at_risk(risk)
        if (ratio := risk[0].sum() / unsigned.sum()) < 1 - 1e-12:
            least = _LEAST_RISK * ratio * sets.at_risk(unsigned[None])[0]
            at_risk[0, at_risk[0] < least] = 0
        if self.score is hazards.conditional:
            at_risk += _mean_addition(sets, own, counts)
        return Held(sets, events, counts, at_risk, sets.of_events(risk) if self.efron else None)

    def system(self, stack: Stack, view: View) -> System:
        """Over all rows the score's terms in xbar cancel, and their slopes add up by event time."""
        blocks, sets = list(self.blocks(stack, view)), self.sets.in_order[1]

        def totals(params: Array) -> tuple[Array, Array]:
            held = self.held(stack, blocks, params)
            of_risk, excess = held.of_risk_alone(), []
            equations = np.zeros(len(params))
            jacobian = -held.through_means(held.at_risk, held.tied)[:, 1:]
            for block, copies in blocks:
                exposures = self._exposures(of_risk, sets, block)
                parts = [self._parts(copy, params) for copy in copies]
                for copy, own in zip(copies, parts, strict=True):
                    r, h = _residuals(copy, own, exposures, sets.status[block])
                    equations += copy.terms.total(r)
                    jacobian += copy.terms.cross_products(h)
                if self.score is hazards.conditional:
                    excess.append(np.hstack(list(map(_excess_slopes, copies, parts))))
            if excess:
                risk, added = np.concatenate(excess, axis=2)
                at_risk = sets.at_risk(risk) + _mean_addition(sets, added, held.counts)
                loadings = np.hstack([copy.terms.loadings.matrix for copy in copies])
                tied = sets.of_events(risk) if self.efron else None
                jacobian -= held.through_means(at_risk, tied) @ loadings.T
            return equations, jacobian

        return totals

    def extend(self, coefficients: Array, stack: Stack, view: View) -> Array:
        return coefficients

    def block(self, name: str, root: Array, stack: Stack, view: View) -> Block:
        position, met = len(stack), self._met(stack, view, root)

        def linearise(at: At) -> Linearised:
            return self._linearised(self.copies(at.rows, view(at)), at.values[position][:, 0], met)

        block = self.model.block(name, root, lambda at: linearise(at).psi)
        width = self.model.width() * len(view(stack.at(slice(0, 1))))
        return replace(block, linearise=linearise, width=width)

    def shares(self, stack: Stack, view: View, params: Array) -> tuple[Array, Array]:
        """Each row's share of the score at any coefficients, and the total's Jacobian."""
        met = self._met(stack, view, params)
        psi, jacobian = np.empty((len(params), stack.rows)), np.zeros((len(params), len(params)))
        for rows in row_blocks(stack.rows, self.model.width()):
            piece = self._linearised(self.copies(rows, view(stack.at(rows))), params, met)
            psi[:, rows] = piece.psi
            jacobian += piece.jacobian(part(stack.mass, rows))
        return psi, jacobian

    def _parts(self, copy: Copy, params: Array) -> Parts:
        eta = copy.terms.predictors(params)
        eta[0] = add_offset(eta[0], copy.sample.offset)
        return self.score(copy.sample, eta)

    def _exposures(self, held: Held, sets: RiskSets, rows: Rows) -> list[Array]:
        """The increments that meet each row's risk, and any that meet its addition at its event."""
        hazard = sets.while_at_risk(held.cumulated, rows)
        if self.efron:
            hazard -= sets.at_own_event(held.missed, rows)
        if self.score is not hazards.conditional:
            return [hazard]
        return [hazard, sets.at_own_event(held.shared_increments, rows)]

    def _met(self, stack: Stack, view: View, params: Array) -> list[Array]:
        """For all rows: xbar at their events, and then their `_exposures`."""
        held, rows = self.held(stack, self.blocks(stack, view), params), slice(None)
        return [
            self.sets.at_own_event(held.means[1:], rows),
            *self._exposures(held, self.sets, rows),
        ]

    def _linearised(
        self, copies: Sequence[Copy], params: Array, met: Sequence[Array]
    ) -> Linearised:
        rows, found = copies[0].sample.rows, []
        means, *exposures = (values[:, rows] for values in met)
        for copy in copies:
            parts, terms, weights = self._parts(copy, params), copy.terms, copy.sample.weights
            r, h = _residuals(copy, parts, exposures, self.sets.status[rows])
            psi = terms.combine(r) - weigh(means, weights)
            slopes: list[Slope] = [ThroughTerms(h, terms)]
            for one, sums in zip(parts.risks, exposures, strict=True):
                psi += weigh(one.values[0], weights) * sums[1:]
                gradient = terms.combine(-weigh(one.slopes[0], weights))
                slopes.append(OuterProducts(sums[None, 1:], gradient[None]))
            found.append(Linearised(psi, slopes))
        return Linearised.summed(found)


def _residuals(
    copy: Copy, parts: Parts, exposures: Sequence[Array], status: Array
) -> tuple[Array, Array]:
    """r and h of the part of the score that has no xbar in it."""
    r, h = status * parts.event.values, -(status * parts.event.slopes)
    for one, sums in zip(parts.risks, exposures, strict=True):
        r, h = r - sums[0] * one.values, h + sums[0] * one.slopes
    return weigh(r, copy.sample.weights), weigh(h, copy.sample.weights)


def _with_design(risk: Part, copy: Copy) -> Array:
    values = weigh(risk.values, copy.sample.weights)
    return np.vstack([values[0], copy.terms.combine(values)])


def _mean_addition(sets: RiskSets, own: Array, counts: Array) -> Array:
    """Tied events share one risk set, which has the mean of their additions."""
    sums = sets.of_events(own)
    return sums if counts.max() <= 1 else sums / np.maximum(counts, 1)


def _excess_slopes(copy: Copy, parts: Parts) -> Array:
    """By feature of the terms: the gradient of each risk, less that risk times the design.

    Only the conditional score has any, since its offset follows the coefficients.
    """
    gaps = np.array([one.slopes[0] - one.values for one in parts.risks])
    return weigh(gaps[:, copy.terms.loadings.owners] * copy.terms.features, copy.sample.weights)
