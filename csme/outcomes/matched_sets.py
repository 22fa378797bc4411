"""The conditional logit model of matched sets.

Given D = W + y c S, the rows follow a conditional logit model in x(D) with the offset -q / 2,
whatever their true exposures. A row's share of its set's score is (y - p) x(D), for its chance p of
being a case.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from csme.algebra import Array, row_chunks, rowwise, select
from csme.algebra.design_matrices import combine
from csme.algebra.inclusion import inclusion
from csme.algebra.optional import add_offset, part, total, weigh
from csme.estimating.derivatives import Linearised, OuterProducts
from csme.estimating.roots import System
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At
from csme.exceptions import UnsupportedError
from csme.families import conditional
from csme.families.nodes import Draws
from csme.families.score import Sample
from csme.measurement.views import View
from csme.outcomes.equations import Equations, Scores
from csme.outcomes.grouped import Grouped
from csme.outcomes.outcome_model import Heading

# Chances are good to about this much, so nearer 0 or 1 their log odds are noise.
_CERTAIN = 1e-13


@dataclass(frozen=True, kw_only=True)
class MatchedSets(Grouped):
    """A conditional logit model of the `groups`, less so many `dropped` for a constant outcome."""

    dropped: int

    is_of_matched_sets = True

    def check_has_mean(self, what: str) -> None:
        self.check_has_level(what)

    def check_has_level(self, what: str) -> None:
        raise UnsupportedError(
            f"{what} needs each set's own level of risk, which a conditional logit model does not "
            "estimate. Use summary_frame(exponentiate=True), slope(scale='link') or "
            "predict(which='linear')."
        )

    @cached_property
    def cases(self) -> Array:
        """The number of cases in each set."""
        return np.bincount(self.groups, self.y)

    @cached_property
    def whole_sets(self) -> list[Array]:
        """The positions of the rows, in chunks that each keep their sets whole."""
        order, ends = np.argsort(self.groups, kind="stable"), np.cumsum(np.bincount(self.groups))
        stops = [chunk.stop for chunk in row_chunks(len(order), 4 * self.width())]
        return np.split(order, np.unique(ends[np.searchsorted(ends, stops)])[:-1])

    @property
    def default_groups(self) -> Array:
        return self.groups

    @cached_property
    def rate(self) -> Array:
        return self.y - (self.cases / np.bincount(self.groups))[self.groups]

    @property
    def heading(self) -> Heading:
        counts = {
            "No. Sets": len(self.cases),
            "Sets Dropped": self.dropped,
            "No. Cases": self.y.sum(),
        }
        details = [(label, f"{count:.10g}") for label, count in counts.items()]
        return Heading("Binomial", "Logit", details, "odds ratio")

    def ordinary_score(self) -> Scores:
        return Scores(SetEquations(self, conditions=False))

    def corrected_score(self, stack: Stack, measured: View, draws: Draws | None) -> Scores:
        raise UnsupportedError("The corrected score is not consistent in matched sets.")

    def conditional_score(self, stack: Stack, measured: View) -> Scores:
        at = stack.at(slice(0, 1))
        conditional.check_linear(self.sample(at.rows, measured(at)[0]), self.expansion.highest)
        return self.ordinary_score()._replace(corrected=SetEquations(self, conditions=True))

    def why_no_root(self) -> str:
        return (
            "the likelihood is monotone, since some terms tell the cases from their controls "
            "perfectly. Drop or merge such terms"
        )


class _AtSufficient(NamedTuple):
    """The design x(D), the predictor `eta`, its `gradient`, and any derivative `of_design`."""

    design: Array
    eta: Array
    gradient: Array
    of_design: OuterProducts | None = None


class _RestOfSet(NamedTuple):
    """What the rest of its set means to each row, at fixed coefficients.

    `offset` is the log odds of its `chances` less its predictor, and `others` is the mean design of
    a case in its place.
    """

    offset: Array
    chances: Array
    others: Array


@dataclass(frozen=True)
class SetEquations(Equations):
    """The `Equations` of matched sets, which are given D if the score `conditions` on it.

    With the other rows of its set held fixed, a row follows an ordinary logit model.
    """

    model: MatchedSets
    conditions: bool

    def system(self, stack: Stack, view: View) -> System:
        samples, row_mass = list(self._samples(stack, view)), stack.mass

        def totals(params: Array) -> tuple[Array, Array]:
            equations, jacobians = [], []
            for sample in samples:
                given, mass = self._given(sample, params), part(row_mass, sample.rows)
                rest = self._rest_of_set(sample, given)
                piece = _linearised(sample.y, given, rest, rest.chances)
                equations.append(weigh(piece.psi, mass).sum(axis=1))
                jacobians.append(piece.jacobian(mass))
            return total(equations), total(jacobians)

        return totals

    def block(self, name: str, root: Array, stack: Stack, view: View) -> Block:
        model = self.model
        rest = _RestOfSet(np.empty(stack.rows), np.empty(stack.rows), np.empty(model.within.shape))
        for sample in self._samples(stack, view):
            for whole, own in zip(
                rest, self._rest_of_set(sample, self._given(sample, root)), strict=True
            ):
                whole[..., sample.rows] = own

        def linearise(at: At, own: Array) -> Linearised:
            sample = model.sample(at.rows, view(at)[0])
            given = self._given(sample, own[:, 0])
            here = _RestOfSet(*(whole[..., at.rows] for whole in rest))
            return _linearised(sample.y, given, here, special.expit(given.eta + here.offset))

        return model.block(
            name, root, lambda at, own: linearise(at, own).psi, model.width(), linearise
        )

    def _samples(self, stack: Stack, view: View) -> Iterator[Sample]:
        """Yield the data of each chunk of whole sets."""
        (copy,) = view(stack.at())
        return (self.model.sample(rows, copy.take(rows)) for rows in self.model.whole_sets)

    def _given(self, sample: Sample, params: Array) -> _AtSufficient:
        """Return x(D) about its set's mean, and the predictor with the offset -q / 2."""
        design = sample.design.at() - select(self._centres, sample.rows)
        eta = add_offset(params @ design, sample.offset)
        if not self.conditions:
            return _AtSufficient(design, eta, design)
        terms = sample.taylor.terms
        direction = rowwise.apply(sample.cov, terms.predictors(params)[1:])
        pull = terms.of_features(direction[terms.loadings.owners - 1])
        slopes = terms.dense()[1:]
        of_design = OuterProducts(sample.y * slopes, combine(sample.cov, slopes))
        eta += (sample.y - 0.5) * (params @ pull)
        gradient = design + (2 * sample.y - 1) * pull
        return _AtSufficient(design + sample.y * pull, eta, gradient, of_design)

    @cached_property
    def _centres(self) -> Array:
        """The mean design of each row's set, which drops out of the likelihood."""
        return self.model.expansion.design.at() - self.model.within

    def _rest_of_set(self, sample: Sample, given: _AtSufficient) -> _RestOfSet:
        """Return each row's chance of being a case, and what the rest of its set adds to that."""
        sets = self.model.groups[sample.rows]
        cases = self.model.cases[sets[0] : sets[-1] + 1]
        chances, shared = inclusion(given.eta, sets - sets[0], cases, given.design)
        bounded = np.clip(chances, _CERTAIN, 1 - _CERTAIN)
        others = given.design - shared / (bounded * (1 - bounded))
        return _RestOfSet(special.logit(bounded) - given.eta, bounded, others)


def _linearised(y: Array, given: _AtSufficient, rest: _RestOfSet, chances: Array) -> Linearised:
    """Return each row's share of the score, (y - p) x(D) for its `chances` p, and its derivative.

    The share has a second term, zero at the estimate, which takes a change in p from the others.
    """
    psi = (y - chances) * given.design + (chances - rest.chances) * rest.others
    slope = chances * (1 - chances) * (given.design - rest.others)
    slopes = [OuterProducts(slope[None], given.gradient[None])]
    if (of_design := given.of_design) is not None:
        slopes.append(OuterProducts((chances - y) * of_design.left, of_design.right))
    return Linearised(psi, slopes)
