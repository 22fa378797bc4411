"""A multinomial logit model in true values, fitted to measured ones by the conditional score.

With c_k the slopes of level k's predictor in the exposures, D = W + S c of the row's own level is
sufficient for them. Given D, level k has the predictor eta_k(D) - c_k' S c_k / 2.

That fails if a row's S tells of its level t. The gradient of the sum over k of
exp((eta_k - eta_t) / 2) has mean zero too, and is entire, so its correction serves then.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, row_chunks, rowwise, select
from csme.algebra.design_matrices import combine
from csme.algebra.normal import tilt
from csme.algebra.optional import multiply, part, total, weigh
from csme.algebra.subset import Subset, in_subset, on_all_rows
from csme.algebra.variants import Variants
from csme.estimating import roots
from csme.estimating.auxiliary import Regressors, outer_rows
from csme.estimating.covariances import Rows
from csme.estimating.roots import Search, System
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.measurement.views import (
    View,
    WorkingData,
    follow_error,
    with_error_scaled,
)


class _GivenSufficient(NamedTuple):
    """A row given D: the `chances` of all levels but the first, and the `shift` D - W.

    Where there is an error, `directions` has S c_k for each of those levels.
    """

    chances: Array
    shift: Array | None
    directions: Array | None = None


class _WeightedRows(NamedTuple):
    """A `copy` on its `rows` with weight, perhaps a `subset`, and its `own` indicators there."""

    rows: Rows
    copy: WorkingData
    own: Array
    subset: Subset | None


@dataclass(frozen=True)
class LogitModel:
    """The model of some `indicators`, (levels, rows), which may be shares, against the first.

    The regressors are at most linear in the continuous exposures. `size_tells_level` if their
    error's size depends on the level.
    """

    name: str
    labels: Sequence[str]
    indicators: Variants[Array]
    on: Regressors
    size_tells_level: bool = False

    def fit(self, stack: Stack, view: View) -> Stack:
        """Return the stack with the coefficients' block. A `NoRootError` means separation."""

        def equations(at: At, own: Array) -> Array:
            return total(self._scores(own, picked) for picked in self._copies(at, view))

        scale = np.tile(self.on.term_scale, len(self.labels) - 1)
        root = self._solve(stack, view)
        return stack.add(self.on.block(self.name, self.labels[1:], root, equations, scale))

    def _copies(self, at: At, view: View, mass: Array | None = None) -> Iterator[_WeightedRows]:
        """Yield the copies of a chunk, each on its rows with weight."""
        for copy in view(at):
            rows, own, subset = copy.rows_with_weight(at.rows, mass)
            yield _WeightedRows(rows, own, select(self.indicators[copy.levels], rows), subset)

    def _scores(self, values: Array, picked: _WeightedRows) -> Array:
        """Return one copy's weighted score on all rows of its chunk, from the block's values."""
        (rows, copy, own, subset), values = picked, in_subset(values, picked.subset)
        if self.size_tells_level:
            terms = self._entire_terms(values, picked)
            psi = total(outer_rows(weigh(size * signs, copy.weight), x) for size, signs, x in terms)
        else:
            given = self._given(values, copy, own[1:])
            design = self.on.at(rows, given.shift, copy.levels)
            psi = outer_rows(weigh(own[1:] - given.chances, copy.weight), design)
        return on_all_rows(psi, subset)

    def residuals(self, values: Array, rows: Rows, copy: WorkingData) -> Array:
        """Return the residuals of all levels but the first, whose mean is zero given the truth."""
        own = select(self.indicators[copy.levels][1:], rows)
        return own - self._given(values, copy, own).chances

    def ratios(self, values: Array, copy: WorkingData, own: Array) -> tuple[Array, Array]:
        """Return the log of each level's chance over that of the `own`, and its slopes in W.

        They are (levels, rows) and (levels, exposures, rows).
        """
        index = self.on.predict(values, copy.shift, copy.levels)
        slopes = self.on.predictors(values, copy.levels)[:, 1:]
        index, slopes = (np.concatenate([np.zeros_like(v[:1]), v]) for v in (index, slopes))
        index -= rowwise.dot(own, index)
        return index, slopes - combine(own, slopes) if self.on.has_slopes else slopes

    def has_noise(self, copy: WorkingData) -> bool:
        """Whether any regressor has a continuous error in this copy."""
        return self.on.has_slopes and bool(copy.cov.any())

    def _given(self, values: Array, copy: WorkingData, own: Array) -> _GivenSufficient:
        """Return the chances given D. `own` are the indicators of all levels but the first."""
        if not self.has_noise(copy):
            index = self.on.predict(values, copy.shift, copy.levels)
            return _GivenSufficient(chances_at(index)[1:], copy.shift)
        slopes = self.on.predictors(values, copy.levels)[:, 1:]
        directions = np.array([rowwise.apply(copy.cov, slope) for slope in slopes])
        shift = np.einsum("kn,kmn->mn", own, directions) + (0 if copy.shift is None else copy.shift)
        index = self.on.predict(values, shift, copy.levels) - (slopes * directions).sum(axis=1) / 2
        return _GivenSufficient(chances_at(index)[1:], shift, directions)

    def _entire_terms(
        self, values: Array, picked: _WeightedRows
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield for each level k the three factors of its term in the entire score.

        They are the correction of exp((eta_k - eta_t) / 2), the term's sign in each level's
        equations, and the design at the tilted exposures.
        """
        rows, copy, own, _ = picked
        origin, each = 0 if copy.shift is None else copy.shift, np.eye(len(own))[:, 1:, None]
        for ratio, slopes, level in zip(*self.ratios(values, copy, own), each, strict=True):
            tilted = tilt(copy.cov, slopes / 2)
            design = self.on.at(rows, origin + tilted.shift, copy.levels)
            yield np.exp(ratio / 2 + tilted.log_factor), own[1:] - level, design

    def _entire_totals(
        self, values: Array, picked: _WeightedRows, weights: Array | None
    ) -> tuple[Array, Array]:
        """Return one copy's entire score, summed with these `weights`, and minus its Jacobian."""
        rows, copy, scores, jacobians = picked.rows, picked.copy, [], []
        slopes = self.on.variants[copy.levels][1:, :, rows]
        noise = combine(copy.cov, slopes).swapaxes(1, 2)
        for size, signs, design in self._entire_terms(values, picked):
            weighted = weigh(size * signs, weights)
            scores.append((weighted @ design.T).ravel())
            products = weighted[:, None] * signs / 2
            blocks = [
                [(design * w) @ design.T - ((slopes * w) @ noise).sum(axis=0) for w in row]
                for row in products
            ]
            jacobians.append(np.block(blocks))
        return total(scores), total(jacobians)

    def _solve(self, stack: Stack, view: View) -> Array:
        """Return the coefficients: the root without error, followed as the error grows."""

        def path(fraction: float) -> System:
            return self._system(stack, with_error_scaled(view, fraction))

        start = np.zeros((len(self.labels) - 1) * len(self.on.names))
        if not any(self.has_noise(c) or c.naive_weight is not None for c in view(stack.at())):
            return roots.maximise(path(1), start, 1.0, Search())
        naive = roots.maximise(path(0), start, 1.0, Search())
        return follow_error(path, naive, 1.0, Search(), f"the {self.name} ceases to have a root")

    def _system(self, stack: Stack, view: View) -> System:
        """Return the summed score and minus its Jacobian, as a function of the coefficients."""
        width, mass = len(self.labels) * self.on.terms[:, :, 0].size, stack.mass
        chunks = row_chunks(stack.rows, min(width, 64))
        copies = [c for rows in chunks for c in self._copies(stack.at(rows), view, mass)]

        def system(params: Array) -> tuple[Array, Array]:
            equations, jacobian = np.zeros(len(params)), np.zeros((len(params), len(params)))
            for picked in copies:
                score, slope = self._totals(params, picked, part(mass, picked.rows))
                equations += score
                jacobian += slope
            return equations, jacobian

        return system

    def _totals(
        self, params: Array, picked: _WeightedRows, mass: Array | None
    ) -> tuple[Array, Array]:
        """Return the summed score of one copy, and minus its Jacobian."""
        rows, copy, own = picked.rows, picked.copy, picked.own[1:]
        coefficients, weights = params.reshape(-1, len(self.on.names)), multiply(mass, copy.weight)
        terms = select(self.on.variants[copy.levels], rows)
        values = np.zeros((len(coefficients), len(self.on.variants), *terms[:, 0].shape))
        values[:, self.on.variants.position(copy.levels)] = (coefficients @ terms).swapaxes(0, 1)
        if self.size_tells_level:
            return self._entire_totals(values, picked, weights)
        chances, shift, directions = self._given(values, copy, own)
        design = self.on.at(rows, shift, copy.levels)
        weighted, residuals, levels = weigh(design, weights), own - chances, range(len(own))
        score = (residuals @ weighted.T).ravel()
        if directions is None:
            return score, _information(chances, weighted, design)

        # How level k's chance follows level j's predictor.
        follows = chances[:, None] * (np.eye(len(own))[:, :, None] - chances)
        slopes, pulls = terms[1:], combine(directions, terms[1:])
        of_design = combine(copy.cov, slopes)

        def block(k: int, j: int) -> Array:
            # Level j's coefficients move its own predictor and, in its own rows, D too.
            through_d = own[j] * combine(follows[k], pulls)
            moved = weighted @ (follows[k, j] * (design - pulls[j]) + through_d).T
            shares = weigh(residuals[k] * own[j], weights)
            return moved - ((slopes * shares) @ of_design.swapaxes(1, 2)).sum(axis=0)

        return score, np.block([[block(k, j) for j in levels] for k in levels])


def _information(chances: Array, weighted: Array, design: Array) -> Array:
    """Return the ordinary likelihood's information, the sum of (diag(p) - p p') kron x x'."""
    own = [(weighted * (chance * (1 - chance))) @ design.T for chance in chances]
    if len(own) == 1:
        return own[0]
    information = -(outer_rows(chances, weighted) @ outer_rows(chances, design).T)
    levels = np.arange(len(own))
    information.reshape(len(own), len(design), len(own), -1)[levels, :, levels] = own
    return information


def chances_at(index: Array) -> Array:
    """Return the chances of all levels, from the predictors of all but the first."""
    return np.exp(log_chances(index))


def log_chances(index: Array) -> Array:
    """Return the log chances of all levels, from the predictors of all but the first."""
    index = np.vstack([np.zeros_like(index[:1]), index])
    return index - rowwise.log_sum_exp(index)
