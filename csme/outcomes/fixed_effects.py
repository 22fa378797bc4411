"""The linear model with fixed effects swept out.

With M the residual maker of the dummies and C the correction of a function, the equations are

    C[X]' M (y - C[X] b) + sum over rows of M_ii (C[x] C[x]' - C[x x']) b,

since sweeping leaves a row only the share M_ii of its error variance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, gather, row_blocks
from csme.algebra.design_matrices import TaylorDesign, combine
from csme.algebra.normal import Moments
from csme.algebra.optional import less_offset, total, weigh
from csme.algebra.polynomials import times
from csme.algebra.sweeping import Sweep, is_nested
from csme.estimating.auxiliary import spread
from csme.estimating.derivatives import Linearised, OuterProducts
from csme.estimating.roots import System
from csme.estimating.sampling import Sampling
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At
from csme.exceptions import InputError, UnsupportedError
from csme.families.nodes import Draws
from csme.formula.expansion import Expansion
from csme.inputs import Family
from csme.measurement.views import View, WorkingData, summed
from csme.outcomes.outcome_model import OutcomeModel, Scores
from csme.outcomes.strata import variance_within, within_groups


@dataclass(frozen=True, kw_only=True)
class FixedEffects(OutcomeModel):
    """`factors` are codes by name. `swept` is the design and then the outcome, under `sweep`."""

    factors: Mapping[str, Array]
    copies: Array | None
    sweep: Sweep
    swept: Array

    @classmethod
    def of(
        cls,
        expansion: Expansion,
        family: Family,
        y: Array,
        offset: Array | None,
        factors: Mapping[str, Array],
        stack: Stack,
    ) -> FixedEffects:
        sweep = Sweep(list(factors.values()), stack.row_mass, stack.counts)
        absorbed = ", ".join(factors)
        if (
            Sampling.of(stack).observations <= sweep.rank + len(expansion.basis)
            and sweep.retained.any()
        ):
            raise InputError(
                f"Too few rows: the effects of {absorbed} and the coefficients use up all of them."
            )
        expansion, within = within_groups(expansion, sweep, f"The absorbed effects of {absorbed}")
        outcome = sweep.residuals(less_offset(y, offset)[None])
        return cls(
            expansion,
            family,
            y,
            offset,
            factors=factors,
            copies=stack.counts,
            sweep=sweep,
            swept=np.vstack([within, outcome]),
        )

    @property
    def unit(self) -> float:
        return spread(self.swept[-1])

    @property
    def default_groups(self) -> Array:
        return next(iter(self.factors.values()))

    def absorbed_parameters(self, groups: Array | None = None) -> int:
        """Effects that are nested in the clusters count as one, as in reghdfe and fixest."""
        if groups is None:
            return self.sweep.rank
        nested = [codes.max() for codes in self.factors.values() if is_nested(codes, groups)]
        return self.sweep.rank - int(max(nested, default=0))

    def observed_variance(self, exposures: Sequence[str], mass: Array | None) -> Array:
        return variance_within(self.expansion, self.sweep, exposures, self.swept[:-1])

    def ordinary_score(self) -> Scores:
        return Scores(WithinEquations(self, corrected=False), are_linear=True)

    def corrected_score(self, stack: Stack, measured: View, draws: Draws | None) -> Scores:
        if draws is not None:
            raise UnsupportedError("With absorb= the score is exact. Use correction='corrected'.")
        if not isinstance(self.expansion.design, TaylorDesign):
            raise UnsupportedError(
                "With absorb=, the corrected score needs polynomials in the mismeasured variables, "
                f"and {self.expansion.highest} is none. Use correction='simex'."
            )
        return self.ordinary_score()._replace(corrected=WithinEquations(self, corrected=True))

    def conditional_score(self, stack: Stack, measured: View) -> Scores:
        raise UnsupportedError("absorb= has no conditional score. Use correction='corrected'.")

    def squared_residuals(self, params: Array, stack: Stack, view: View) -> Callable[[At], Array]:
        equations = WithinEquations(self, corrected=True)
        frozen = equations.within(stack, view)
        residuals = frozen.outcome - params @ frozen.design

        def squares(at: At) -> Array:
            rows = equations.rows(at.rows, view(at))
            noise = params @ rows.noise_times(params) * frozen.sweep.retained[at.rows]
            return residuals[at.rows] ** 2 - noise

        return squares

    def starts(self) -> Iterator[Array]:
        yield np.zeros(len(self.names))

    def why_no_root(self) -> str:
        return "the rows that count leave its columns collinear with the effects. Drop a term"


class _Rows(NamedTuple):
    """C[x], C[y], and the estimate of C[x]'s error covariance: the sum of left[k] right[k]'."""

    design: Array
    outcome: Array
    left: Array
    right: Array

    def noise_times(self, params: Array) -> Array:
        return np.einsum("kpn,kn->pn", self.left, params @ self.right)


class _Within(NamedTuple):
    sweep: Sweep
    design: Array
    outcome: Array


@dataclass(frozen=True)
class WithinEquations:
    model: FixedEffects
    corrected: bool

    def rows(self, rows: slice, copies: Sequence[WorkingData]) -> _Rows:
        parts = [self._of_copy(rows, seen) for seen in copies]
        if len(parts) == 1:
            return parts[0]
        pairs = [(seen.weight, one) for seen, one in zip(copies, parts, strict=True)]
        design = total(weigh(one.design, weight) for weight, one in pairs)
        left, right = [], []
        for weight, one in pairs:
            gap = (one.design - design)[None]
            left += [weigh(one.left, weight), -weigh(gap, weight)]
            right += [one.right, gap]
        outcome = summed(copies, lambda seen: seen.outcome)
        return _Rows(design, outcome, np.concatenate(left), np.concatenate(right))

    def _of_copy(self, rows: slice, seen: WorkingData) -> _Rows:
        design = self.model.sample(rows, seen).design
        if not (self.corrected and isinstance(design, TaylorDesign) and design.degree):
            columns = design.at()
            return _Rows(columns, seen.outcome, *np.empty((2, 0, *columns.shape)))
        moments, count = Moments(seen.cov), rows.stop - rows.start
        means = gather([moments[k] for k in design.monomials], count)
        varying, slopes = design.monomials[1:], design.terms.dense()[1:]
        products = np.array(
            [gather([moments[times(k, m)] for m in varying], count) for k in varying]
        )
        noise = means[1:, None] * means[1:] - products
        return _Rows(design.terms.combine(means), seen.outcome, combine(noise, slopes), slopes)

    def within(self, stack: Stack, view: View) -> _Within:
        """The corrected design and the outcome of all rows, with the effects swept out."""
        model, at, mass = self.model, stack.at(), stack.row_mass
        copies, sweep = view(at), model.sweep
        linear = not self.corrected or model.expansion.design.degree <= 1
        if not np.array_equal(mass, sweep.mass):
            sweep = Sweep(list(model.factors.values()), mass, model.copies)
        elif linear and len(copies) == 1 and copies[0].shift is None:
            return _Within(sweep, model.swept[:-1], model.swept[-1])
        rows = self.rows(at.rows, copies)
        values = np.vstack([rows.design, less_offset(rows.outcome, model.offset)])
        swept = sweep.residuals(values - values.mean(axis=1, keepdims=True))
        return _Within(sweep, swept[:-1], swept[-1])

    def system(self, stack: Stack, view: View) -> System:
        sweep, design, outcome = self.within(stack, view)
        weighted, shares = weigh(design, stack.mass), sweep.mass * sweep.retained
        gram, moments = weighted @ design.T, weighted @ outcome
        if self.corrected or len(view(stack.at(slice(0, 1)))) > 1:
            for rows in row_blocks(stack.rows, self.model.width()):
                *_, left, right = self.rows(rows, view(stack.at(rows)))
                gram -= ((left * shares[rows]) @ right.swapaxes(1, 2)).sum(axis=0)
        return lambda params: (moments - gram @ params, gram)

    def extend(self, coefficients: Array, stack: Stack, view: View) -> Array:
        return coefficients

    def block(self, name: str, root: Array, stack: Stack, view: View) -> Block:
        """The sweep is held at the estimate. M is idempotent, so the summed Jacobian is exact."""
        position, within = len(stack), self.within(stack, view)
        at_estimate = self.rows(slice(0, stack.rows), view(stack.at())) if position else None

        def scores(at: At, rows: _Rows) -> Array:
            params = at.values[position][:, 0]
            design, retained = within.design[:, at.rows], within.sweep.retained[at.rows]
            residual = within.outcome[at.rows] - params @ design
            psi = design * residual + retained * rows.noise_times(params)
            if at_estimate is not None:  # the design moves with the earlier blocks' parameters
                moved = rows.design - at_estimate.design[:, at.rows]
                change = params @ moved
                psi += design * (rows.outcome - at_estimate.outcome[at.rows] - change)
                psi += moved * (residual - retained * change)
            return psi

        def linearise(at: At) -> Linearised:
            rows, design = self.rows(at.rows, view(at)), within.design[None, :, at.rows]
            noise = OuterProducts(-within.sweep.retained[at.rows] * rows.left, rows.right)
            return Linearised(scores(at, rows), [OuterProducts(design, design), noise])

        block = self.model.block(name, root, lambda at: scores(at, self.rows(at.rows, view(at))))
        return replace(block, linearise=linearise, width=self.model.width())
