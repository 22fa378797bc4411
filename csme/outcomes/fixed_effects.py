"""The linear model with fixed effects swept out.

With M the residual maker of the dummies and C the correction of a function, the equations are

    C[X]' M (y - C[X] b) + sum over rows of M_ii (C[x] C[x]' - C[x x']) b,

since sweeping leaves a row only the share M_ii of its error variance. If the outcome's
correction is correlated with the design's, their covariance is taken off in the same way. Where
rows i and j share an error, the sum has a like term in M_ij.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, gather, row_chunks, rowwise
from csme.algebra.design_matrices import Design, TaylorDesign, combine
from csme.algebra.normal import Moments
from csme.algebra.optional import less_offset, total, weigh
from csme.algebra.polynomials import times
from csme.algebra.sweeping import Sweep, is_nested
from csme.algebra.variants import Variants
from csme.estimating.auxiliary import spread
from csme.estimating.derivatives import Linearised, OuterProducts
from csme.estimating.roots import System
from csme.estimating.sampling import Sampling
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At
from csme.exceptions import InputError, UnsupportedError
from csme.families.nodes import Draws
from csme.formula.matrix import ModelMatrix
from csme.formula.true_levels import TrueLevels
from csme.inputs import Family
from csme.measurement.views import View, WorkingData, summed
from csme.outcomes.equations import Equations, Scores
from csme.outcomes.outcome_model import OutcomeModel
from csme.outcomes.strata import variance_within, within_groups


class SharedErrors(NamedTuple):
    """The `units` whose rows have the same errors, and a mask of the `exposures` with those."""

    units: Array
    exposures: Array


@dataclass(frozen=True, kw_only=True)
class FixedEffects(OutcomeModel):
    """A linear model that absorbs some `factors`, which are codes by name.

    `swept` holds the residuals under `sweep` of the design and then of the outcome. A row stands
    for so many `copies`, and may have `shared` errors.
    """

    factors: Mapping[str, Array]
    copies: Array | None
    sweep: Sweep
    swept: Array
    shared: SharedErrors | None = None

    has_intercept = False
    absorbs_effects = True

    @classmethod
    def of(
        cls,
        matrix: ModelMatrix,
        variables: Sequence[str],
        true_levels: TrueLevels,
        family: Family,
        y: Array,
        offset: Array | None,
        factors: Mapping[str, Array],
        stack: Stack,
    ) -> FixedEffects:
        """Return the model with its effects swept out, or refuse it if they leave nothing."""
        sweep = Sweep(list(factors.values()), stack.row_mass, stack.counts)
        absorbed = ", ".join(factors)
        parameters = sweep.rank + len(matrix.names)
        if Sampling.of(stack).observations <= parameters and sweep.retained.any():
            raise InputError(
                f"Too few rows: the effects of {absorbed} and the coefficients use up all of them."
            )
        subject = f"The absorbed effects of {absorbed}"
        expansion, within = within_groups(matrix, variables, true_levels, sweep, subject)
        outcome = sweep.residuals(less_offset(y, offset)[None])
        swept = np.vstack([within, outcome])
        return cls(
            expansion,
            family,
            y,
            offset,
            factors=factors,
            copies=stack.counts,
            sweep=sweep,
            swept=swept,
        )

    def with_offset(self, offset: Array) -> FixedEffects:
        outcome = self.sweep.residuals((self.y - offset)[None])
        return replace(self, offset=offset, swept=np.vstack([self.swept[:-1], outcome]))

    @property
    def unit(self) -> float:
        return spread(self.swept[-1])

    @property
    def default_groups(self) -> Array:
        return next(iter(self.factors.values()))

    def absorbed_parameters(self, groups: Array | None = None) -> int:
        """Count the effects. Those nested in clusters count as one, as in reghdfe and fixest."""
        if groups is None:
            return self.sweep.rank
        nested = [codes.max() for codes in self.factors.values() if is_nested(codes, groups)]
        return self.sweep.rank - int(max(nested, default=0))

    def without_effects(self, columns: Array) -> Array:
        return self.sweep.residuals(columns)

    def check_has_level(self, what: str) -> None:
        raise UnsupportedError(
            f"{what} needs the effects that absorb= sweeps out without estimating them. Use "
            "contrast() for differences, or slope()."
        )

    def observed_variance(self, exposures: Sequence[str], mass: Array | None) -> Array:
        sweep, retained = self.sweep, None
        if (shared := self.shared) is not None:
            of_shared = sweep.within_blocks(np.ones((1, len(self.y))), shared.units)
            retained = np.where(shared.exposures[:, None], of_shared, sweep.retained)
        return variance_within(self.expansion, sweep, exposures, self.swept[:-1], retained)

    def ordinary_score(self) -> Scores:
        return Scores(WithinEquations(self, corrected=False), are_linear=True)

    def corrected_score(self, stack: Stack, measured: View, draws: Draws | None) -> Scores:
        if draws is not None:
            raise UnsupportedError("With absorb= the score is exact, and takes no draws=.")
        if not isinstance(self.expansion.design, TaylorDesign):
            raise UnsupportedError(
                "With absorb=, the corrected score needs polynomials in the mismeasured variables, "
                f"and {self.expansion.highest} is none."
            )
        return self.ordinary_score()._replace(corrected=WithinEquations(self, corrected=True))

    def conditional_score(self, stack: Stack, measured: View) -> Scores:
        raise UnsupportedError("absorb= has no conditional score.")

    def squared_residuals(self, params: Array, stack: Stack, view: View) -> Callable[[At], Array]:
        equations = WithinEquations(self, corrected=True)
        frozen, params = equations.within(stack, view), self.with_tied(params)
        residuals = frozen.outcome - params @ frozen.design
        along = params @ self.expansion.directions_of_error
        left = equations.noise_left(stack, view, frozen.sweep)

        def squares(at: At) -> Array:
            rows = equations.rows(at.rows, view(at))
            noise = rows.of_outcome - 2 * along @ (rows.shared + 0 * rows.moves)
            noise *= frozen.sweep.retained[at.rows]
            noise += sum(along @ one.times(along) for one in left(at.rows, rows.noise))
            return residuals[at.rows] ** 2 - noise

        return squares

    @cached_property
    def moving(self) -> Variants[Design]:
        """The designs along the few directions in which an error moves them."""
        return self.expansion.along(self.expansion.directions_of_error)

    @cached_property
    def measured(self) -> Array:
        """The design as measured, along the directions in which an error moves it."""
        return self.moving[()].at()

    def why_no_root(self) -> str:
        return "the rows that count leave its columns collinear with the effects. Drop a term"


class _Noise(NamedTuple):
    """A covariance for each row: the sum over k and l of weights[k, l] vectors[k] partners[l]'."""

    weights: Array
    vectors: Array
    partners: Array

    @classmethod
    def of(cls, weights: Array, vectors: Array) -> _Noise:
        """Return the covariance of a row with itself."""
        return cls(weights, vectors, vectors)

    def weighted(self, factors: Array | None) -> _Noise:
        return self._replace(weights=weigh(self.weights, factors))

    def times(self, params: Array) -> Array:
        """Return each row's covariance times the coefficients."""
        return combine(rowwise.apply(self.weights, params @ self.partners), self.vectors)

    def outer_products(self) -> OuterProducts:
        return OuterProducts(combine(self.weights, self.vectors), self.partners)


class _Rows(NamedTuple):
    """The `moves` C[x] - x of some rows, their C[y], and the parts of C[x]'s error covariance.

    All of x is taken along the directions of the error. C[y]'s error has the covariance `shared`
    with that of C[x], and the variance `of_outcome`.
    """

    moves: Array
    outcome: Array
    noise: Sequence[_Noise]
    shared: Array | float = 0.0
    of_outcome: Array | float = 0.0


class _Swept(NamedTuple):
    """The residuals of the corrected `design` and of the `outcome`, under a `sweep`."""

    sweep: Sweep
    design: Array
    outcome: Array


@dataclass(frozen=True)
class WithinEquations(Equations):
    """The `Equations` of a model with fixed effects, `corrected` for continuous error or not."""

    model: FixedEffects
    corrected: bool

    @property
    def _directions(self) -> Array:
        """The orthonormal directions along which alone an error moves the design."""
        return self.model.expansion.directions_of_error

    def _in_columns(self, along: Array) -> Array:
        """Return in the design's columns some vectors given along the directions of the error."""
        return rowwise.apply(self._directions[:, :, None], along)

    def rows(self, rows: slice, copies: Sequence[WorkingData]) -> _Rows:
        """Return the corrections of a chunk. The spread among its copies adds to their noise."""
        parts = [self._of_copy(rows, copy) for copy in copies]
        if len(parts) == 1:
            return parts[0]
        pairs = [(copy.weight, one) for copy, one in zip(copies, parts, strict=True)]
        moves, noise = total(weigh(one.moves, weight) for weight, one in pairs), []
        outcome = summed(copies, lambda copy: copy.outcome)
        for weight, one in pairs:
            gap = _Noise.of(-np.ones((1, 1, 1)), (one.moves - moves)[None])
            noise += [each.weighted(weight) for each in (*one.noise, gap)]
        gaps = [(weigh(outcome - one.outcome, weight), one) for weight, one in pairs]
        shared = total(gap * (one.moves - moves) for gap, one in gaps)
        of_outcome = total(gap * (one.outcome - outcome) for gap, one in gaps)
        return _Rows(moves, outcome, noise, shared, of_outcome)

    def _of_copy(self, rows: slice, copy: WorkingData) -> _Rows:
        """Return one copy's C[x] - x, its outcome, and the noise C[x] C[x]' - C[x x']."""
        measured = self.model.measured[:, rows]
        if copy.design is not None:
            return _Rows(self._directions.T @ copy.design - measured, copy.outcome, [])
        design = self.model.moving[copy.levels].take(rows).shifted(copy.shift)
        if not (self.corrected and isinstance(design, TaylorDesign) and design.degree):
            return _Rows(design.at() - measured, copy.outcome, [])
        moments, count = Moments(copy.cov), rows.stop - rows.start
        means, varying = gather([moments[k] for k in design.monomials], count), design.monomials[1:]
        products = np.array(
            [gather([moments[times(k, m)] for m in varying], count) for k in varying]
        )
        noise = _Noise.of(means[1:, None] * means[1:] - products, design.terms.dense()[1:])
        return _Rows(design.terms.combine(means) - measured, copy.outcome, [noise])

    def within(self, stack: Stack, view: View) -> _Swept:
        """Return the corrected design and the outcome of all rows, with the effects swept out."""
        model, at, mass = self.model, stack.at(), stack.row_mass
        copies, sweep, design = view(at), model.sweep, model.swept[:-1]
        linear = not self.corrected or model.expansion.design.degree <= 1
        if not np.array_equal(mass, sweep.mass):
            sweep = Sweep(list(model.factors.values()), mass, model.copies)
            design = sweep.residuals(design)
        elif linear and len(copies) == 1 and copies[0].shift is None:
            tied = 0 if model.tied is None else model.tied @ design
            return _Swept(sweep, design, model.swept[-1] + tied)
        moves, outcome, *_ = self.rows(at.rows, copies)
        values = np.vstack([moves, less_offset(outcome, model.exact_offset)])
        swept = sweep.residuals(values - values.mean(axis=1, keepdims=True))
        moved = self._in_columns(swept[:-1])
        return _Swept(sweep, np.add(moved, design, out=moved), swept[-1])

    def noise_left(
        self, stack: Stack, view: View, sweep: Sweep
    ) -> Callable[[slice, Sequence[_Noise]], list[_Noise]]:
        """Return what gives the noise that a sweep leaves of that of some rows.

        It is the share M_ii of a row's own, and M_ij of that with each row which shares its error.
        """
        shared, of_others, is_shared = self.model.shared, [], np.ones(1, dtype=bool)
        if shared is not None:
            for noise in self.rows(slice(0, stack.rows), view(stack.at())).noise:
                vectors = noise.vectors * np.ones(stack.rows)
                blocks = sweep.within_blocks(vectors.reshape(-1, stack.rows), shared.units)
                of_others.append(blocks.reshape(vectors.shape) - sweep.retained * vectors)
            if not shared.exposures.all():  # the design is then linear in them
                design = self.model.moving[()]
                assert isinstance(design, TaylorDesign)
                is_shared = np.array(design.monomials[1:]) @ shared.exposures > 0
        mask = np.outer(is_shared, is_shared)[:, :, None]

        def left(rows: slice, noise: Sequence[_Noise]) -> list[_Noise]:
            own = [one.weighted(sweep.retained[rows]) for one in noise]
            pairs = zip(noise, of_others, strict=shared is not None)
            return own + [_Noise(one.weights * mask, one.vectors, p[..., rows]) for one, p in pairs]

        return left

    def system(self, stack: Stack, view: View) -> System:
        sweep, design, outcome = self.within(stack, view)
        weighted, shares = weigh(design, stack.mass), sweep.mass * sweep.retained
        gram, moments = weighted @ design.T, weighted @ outcome
        if self.corrected or len(view(stack.at(slice(0, 1)))) > 1:
            left = self.noise_left(stack, view, sweep)
            for rows in row_chunks(stack.rows, self.model.width()):
                own = self.rows(rows, view(stack.at(rows)))
                moments -= self._directions @ ((own.shared + 0 * own.moves) @ shares[rows])
                for noise in left(rows, own.noise):
                    along = noise.outer_products().summed(sweep.mass[rows], rows.stop - rows.start)
                    gram -= self._directions @ along @ self._directions.T
        return lambda params: (moments - gram @ self.model.with_tied(params), gram)

    def block(self, name: str, root: Array, stack: Stack, view: View) -> Block:
        """Return each row's share of the equations, with the sweep held at the estimate.

        M is idempotent, so the summed Jacobian is still exact.
        """
        within = self.within(stack, view)
        left = self.noise_left(stack, view, within.sweep)
        at_estimate = self.rows(slice(0, stack.rows), view(stack.at())) if len(stack) else None

        def scores(at: At, own: Array, rows: _Rows) -> Array:
            params = self.model.with_tied(own[:, 0])
            design, retained = within.design[:, at.rows], within.sweep.retained[at.rows]
            residual, along = within.outcome[at.rows] - params @ design, params @ self._directions
            pull = (0 * rows.moves - rows.shared) * retained
            pull = sum((one.times(along) for one in left(at.rows, rows.noise)), pull)
            if at_estimate is not None:  # the design moves with the earlier blocks' parameters
                moved = rows.moves - at_estimate.moves[:, at.rows]
                change = along @ moved
                pull += moved * (residual - retained * change)
                residual += rows.outcome - at_estimate.outcome[at.rows] - change
            psi = self._in_columns(pull)
            psi += design * residual
            return psi

        def linearise(at: At, own: Array) -> Linearised:
            rows, design = self.rows(at.rows, view(at)), within.design[None, :, at.rows]
            slopes = [OuterProducts(design, design)]
            for noise in left(at.rows, rows.noise):
                sides = noise._replace(weights=-noise.weights).outer_products()
                slopes.append(OuterProducts(*(self._directions @ side for side in sides)))
            return Linearised(scores(at, own, rows), slopes)

        def equations(at: At, own: Array) -> Array:
            return scores(at, own, self.rows(at.rows, view(at)))

        return self.model.block(name, root, equations, self.model.width(), linearise)
