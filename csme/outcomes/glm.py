"""The generalised linear model, whose scores are sums over rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from statsmodels.genmod import families

from csme.algebra import Array, row_chunks
from csme.algebra.design_matrices import TaylorDesign
from csme.algebra.normal import Moments
from csme.algebra.optional import add_offset, part, total, weigh
from csme.algebra.polynomials import times
from csme.algebra.subset import Subset, on_all_rows
from csme.estimating.auxiliary import spread
from csme.estimating.covariances import Rows
from csme.estimating.derivatives import Linearised
from csme.estimating.roots import System
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At
from csme.families import conditional, corrected, links, residuals
from csme.families.nodes import Draws
from csme.families.residuals import Residual, Uncorrected
from csme.families.score import Sample, Score
from csme.measurement.views import View, WorkingData, summed
from csme.outcomes.equations import Equations, Scores
from csme.outcomes.outcome_model import OutcomeModel


@dataclass(frozen=True)
class GeneralisedLinear(OutcomeModel):
    """A GLM. Any `substitute` is the residual of its ordinary score, for the likelihood's."""

    substitute: Residual | None = None

    @cached_property
    def residual(self) -> Residual:
        """The residual of the ordinary score."""
        return self.substitute or residuals.own_residual(self.family)

    def ordinary_score(self) -> Scores:
        uncorrected = RowEquations(self, Uncorrected(self.residual))
        return Scores(uncorrected, are_linear=self.residual is residuals.linear)

    def corrected_score(self, stack: Stack, measured: View, draws: Draws | None) -> Scores:
        residual = corrected.corrected_residual(self.family, draws.number if draws else None)
        sample, highest = self._entire_sample(stack, measured), self.expansion.highest
        score = corrected.corrected_score(residual, sample, highest, draws)
        uncorrected = RowEquations(self, Uncorrected(residual))
        return Scores(uncorrected, RowEquations(self, score), residual is residuals.linear)

    def conditional_score(self, stack: Stack, measured: View) -> Scores:
        conditional.check_canonical(self.family)
        sample, highest = self._entire_sample(stack, measured), self.expansion.highest
        score = conditional.conditional_score(self.family, sample, highest)
        return Scores(self.ordinary_score().uncorrected, RowEquations(self, score))

    def squared_residuals(
        self, params: Array, stack: Stack, view: View
    ) -> Callable[[At], Array] | None:
        polynomial = isinstance(self.expansion.design, TaylorDesign)
        if not (polynomial and links.link_kind(self.family) == "identity" and self.trials is None):
            return None

        def squares(rows: slice, copy: WorkingData) -> Array:
            sample = self.sample(rows, copy)
            eta = sample.taylor.terms.predictors(self.with_tied(params))
            eta[0] = add_offset(eta[0], sample.offset) - sample.y
            moments = Moments(sample.cov)
            pairs = list(zip(eta, sample.taylor.monomials, strict=True))
            return np.asarray(sum(a * b * moments[times(k, m)] for a, k in pairs for b, m in pairs))

        return lambda at: weigh(
            summed(view(at), partial(squares, at.rows)), part(self.observed, at.rows)
        )

    def conditional_residuals(
        self, stack: Stack, view: View, function: Callable[[Array, Array], list[Array]]
    ) -> Array:
        whole = self._entire_sample(stack, view)
        score = conditional.conditional_score(self.family, whole, self.expansion.highest)

        def of_copy(rows: slice, copy: WorkingData) -> Array:
            sample = self.sample(rows, copy)
            eta = score.terms(sample).predictors(self.with_tied(stack.coefficients.estimate))
            eta[0] = add_offset(eta[0], sample.offset)
            r, h = score.residuals(sample, eta)
            dispersion = self.unit * eta[-1] if score.extra_parameters else 1
            return np.array(function(r[0], h()[0, 0] * dispersion))

        chunks = row_chunks(stack.rows, 2 * len(self.names))
        return np.hstack([summed(view(stack.at(rows)), partial(of_copy, rows)) for rows in chunks])

    def relies_on_dispersion(self, is_additive: bool) -> bool:
        """Whether it does: not for a 0/1 outcome, nor an additive line, which is least squares."""
        if isinstance(self.family, families.Binomial):
            return self.trials is not None and self.trials.max() > 1
        return not (links.is_linear(self.family) and is_additive)

    @property
    def corrects_own_score(self) -> bool:
        return residuals.entire_residual(self.family) in (None, self.residual)

    @property
    def prefers_conditional_score(self) -> bool:
        is_logit = residuals.own_residual(self.family) is residuals.logistic
        return (
            is_logit and self.is_linear_in_noise and conditional.counts_events(self.y, self.trials)
        )

    @property
    def why_it_fell_back(self) -> str:
        score = "Poisson" if links.link_kind(self.family) == "log" else "least-squares"
        return (
            "The binomial likelihood has its maximum where a fitted risk reaches 0 or 1, so the "
            f"{score} score was solved instead. It estimates the same coefficients."
        )

    def fallback(self, error_is_too_large: bool) -> Self | None:
        """Return a model of risks whose score stays solvable where a fitted risk reaches 0 or 1."""
        binomial = isinstance(self.family, families.Binomial)
        # With a continuous error the corrected score is that one already.
        if error_is_too_large and self.expansion.has_noise:
            return None
        if binomial and links.link_kind(self.family) in ("log", "identity"):
            return replace(self, substitute=residuals.entire_residual(self.family))
        return None

    @cached_property
    def unit(self) -> float:
        kind = links.link_kind(self.family)
        if kind in ("log", "logit"):
            return 1.0
        slope = 1.0 if kind == "identity" else self.family.link.deriv(self.proportion.mean())
        return float(abs(slope)) * spread(self.proportion)

    @property
    def rows_to_thin(self) -> float:
        """The rows, or fewer if events are rare. None serve if any row may bound the root."""
        if self.has_bounded_means or links.is_linear(self.family):
            return 0
        telling = np.count_nonzero(self.y)
        if isinstance(self.family, families.Binomial):
            telling = min(telling, np.count_nonzero(self.proportion < 1))
        return min(len(self.y), 3 * int(telling))

    @property
    def has_bounded_means(self) -> bool:
        return isinstance(self.residual, residuals.QuasiLikelihood)

    def starts(self) -> Iterator[Array]:
        """Yield coefficients that give every row about the mean outcome, and then about its own."""
        rows, design = len(self.y), self.expansion.design.at()
        for guess in (lambda y: y.mean(keepdims=True), self.family.starting_mu):
            eta = self.family.link(guess(self.proportion))
            eta = eta * np.ones(rows) if self.offset is None else eta - self.offset
            yield design @ eta / rows

    def why_no_root(self) -> str:
        if links.is_linear(self.family):
            return "the rows that count leave its columns collinear. Drop a term"
        return (
            "this is separation (terms that predict the outcome perfectly, such as a level "
            "without events), or fitted means at the edge of the family's range. Drop or "
            "merge such terms, or choose another link"
        )


@dataclass(frozen=True)
class RowEquations(Equations):
    """The `Equations` of a family's `score`, taken over a view a chunk of rows at a time."""

    model: OutcomeModel
    score: Score

    def system(self, stack: Stack, view: View) -> System:
        samples = self._samples(stack, view)

        def totals(params: Array) -> tuple[Array, Array]:
            params = self.model.with_tied(params)
            equations, jacobians = zip(
                *(self.score.totals(s, params) for s in samples), strict=True
            )
            return self.score.for_search(total(equations), total(jacobians), params)

        return totals

    def extend(self, coefficients: Array, stack: Stack, view: View) -> Array:
        if not self.score.extra_parameters:
            return coefficients
        extended = self.score.extend(self.model.with_tied(coefficients), self._samples(stack, view))
        return np.append(coefficients, extended[len(coefficients) :])

    def block(self, name: str, root: Array, stack: Stack, view: View) -> Block:
        score = self.score

        def equations(at: At, own: Array) -> Array:
            params = self.model.with_tied(own[:, 0])
            samples = (self._sample(at.rows, copy) for copy in view(at))
            return total(on_all_rows(score.equations(one, params), kept) for one, kept in samples)

        def linearise(at: At, own: Array) -> Linearised:
            params = self.model.with_tied(own[:, 0])
            samples = (self._sample(at.rows, copy) for copy in view(at))
            parts = [score.linearise(one, params).on_all_rows(kept) for one, kept in samples]
            return Linearised.summed(parts)

        width = self.model.width(self.score.nodes) * len(view(stack.at(slice(0, 1))))
        return self.model.block(name, root, equations, width, linearise, score.extra_parameters)

    def _samples(self, stack: Stack, view: View) -> list[Sample]:
        """Return the data of each copy of each chunk, weighted by the stack's mass."""
        mass = stack.mass
        return [
            self._sample(rows, copy, mass)[0]
            for rows in row_chunks(stack.rows, self.model.width(self.score.nodes))
            for copy in view(stack.at(rows))
        ]

    def _sample(
        self, rows: Rows, copy: WorkingData, mass: Array | None = None
    ) -> tuple[Sample, Subset | None]:
        """Return one copy's data, on just its rows with weight if it can be, and that subset."""
        subset = None
        if not self.model.has_bounded_means:
            rows, copy, subset = copy.rows_with_weight(rows, mass)
        return self.model.sample(rows, copy, mass), subset
