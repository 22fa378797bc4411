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
    averaged,
    follow_error,
    total_weight,
    with_error_scaled,
)

# Below this, no sum of odds overflows.
_SAFE_EXPONENT = 300


class _GivenSufficient(NamedTuple):
    """The `chances` of all levels but the first; D - W; and S c_k for each of those levels."""

    chances: Array
    shift: Array | None
    drifts: Array | None = None


class _WeightedRows(NamedTuple):
    """A copy on its `rows` with weight, which may be a `subset`, and its `own` indicators there."""

    rows: Rows
    seen: WorkingData
    own: Array
    subset: Subset | None


@dataclass(frozen=True)
class LogitModel:
    """`indicators` are (levels, rows), and may be shares. The first level is the reference.

    The regressors are at most linear in the continuous exposures. `size_tells_level` if their
    error's size depends on the level.
    """

    name: str
    labels: Sequence[str]
    indicators: Variants[Array]
    on: Regressors
    size_tells_level: bool = False

    def fit(self, stack: Stack, view: View) -> Stack:
        """Adds one block. `NoRootError` means separation."""

        def equations(at: At, own: Array) -> Array:
            return total(self._scores(own, copy) for copy in self._copies(at.rows, view(at)))

        scale = np.tile(self.on.term_scale, len(self.labels) - 1)
        root = self._solve(stack, view)
        return stack.add(self.on.block(self.name, self.labels[1:], root, equations, scale))

    def _copies(
        self, rows: slice, copies: Sequence[WorkingData], mass: Array | None = None
    ) -> Iterator[_WeightedRows]:
        """Copies that have the same regressors count as one, which has a share of each level."""

        def own(seen: WorkingData) -> Array:
            return self.indicators[seen.levels][:, rows]

        if self.on.has_slopes or self.on.by_levels or self.size_tells_level:
            pairs = [(seen, own(seen)) for seen in copies]
        else:
            pairs = [(copies[0]._replace(weight=total_weight(copies)), averaged(copies, own))]
        for seen, shares in pairs:
            kept, seen, subset = seen.rows_with_weight(rows, mass)
            yield _WeightedRows(kept, seen, in_subset(shares, subset), subset)

    def _scores(self, values: Array, copy: _WeightedRows) -> Array:
        """With the copy's weight, on all rows of the block."""
        (rows, seen, own, subset), values = copy, in_subset(values, copy.subset)
        if self.size_tells_level:
            terms = self._entire_terms(values, copy)
            psi = total(outer_rows(weigh(size * signs, seen.weight), x) for size, signs, x in terms)
        else:
            given = self._given(values, seen, own[1:])
            design = self.on.at(rows, given.shift, seen.levels)
            psi = outer_rows(weigh(own[1:] - given.chances, seen.weight), design)
        return on_all_rows(psi, subset)

    def chances(self, values: Array, seen: WorkingData) -> Array:
        """Of all levels, as if the exposures were exact, from the block's values."""
        return chances_at(self.on.predict(values, seen.shift, seen.levels))

    def residuals(self, values: Array, rows: Rows, seen: WorkingData) -> Array:
        """Of all levels but the first. They have mean zero given the true values."""
        own = select(self.indicators[seen.levels][1:], rows)
        return own - self._given(values, seen, own).chances

    def ratios(self, values: Array, seen: WorkingData, own: Array) -> tuple[Array, Array]:
        """The log of each level's chance over that of the `own`, and its slopes in the exposures.

        They are (levels, rows) and (levels, exposures, rows).
        """
        index = self.on.predict(values, seen.shift, seen.levels)
        slopes = self.on.predictors(values, seen.levels)[:, 1:]
        index, slopes = (np.concatenate([np.zeros_like(v[:1]), v]) for v in (index, slopes))
        index -= rowwise.dot(own, index)
        return index, slopes - combine(own, slopes) if self.on.has_slopes else slopes

    def has_noise(self, seen: WorkingData) -> bool:
        return self.on.has_slopes and bool(seen.cov.any())

    def _given(self, values: Array, seen: WorkingData, own: Array) -> _GivenSufficient:
        """`own` are the indicators of all levels but the first."""
        if not self.has_noise(seen):
            return _GivenSufficient(self.chances(values, seen)[1:], seen.shift)
        slopes = self.on.predictors(values, seen.levels)[:, 1:]
        drifts = np.array([rowwise.apply(seen.cov, slope) for slope in slopes])
        shift = np.einsum("kn,kmn->mn", own, drifts) + (0 if seen.shift is None else seen.shift)
        index = self.on.predict(values, shift, seen.levels) - (slopes * drifts).sum(axis=1) / 2
        return _GivenSufficient(chances_at(index)[1:], shift, drifts)

    def _entire_terms(
        self, values: Array, copy: _WeightedRows
    ) -> Iterator[tuple[Array, Array, Array]]:
        """For each level: its corrected exponential, each equation's sign, and the design."""
        rows, seen, own, _ = copy
        origin, each = 0 if seen.shift is None else seen.shift, np.eye(len(own))[:, 1:, None]
        for ratio, slopes, level in zip(*self.ratios(values, seen, own), each, strict=True):
            tilted = tilt(seen.cov, slopes / 2)
            design = self.on.at(rows, origin + tilted.shift, seen.levels)
            yield np.exp(ratio / 2 + tilted.log_factor), own[1:] - level, design

    def _entire_totals(
        self, values: Array, copy: _WeightedRows, weights: Array | None
    ) -> tuple[Array, Array]:
        rows, seen, scores, jacobians = copy.rows, copy.seen, [], []
        slopes = self.on.variants[seen.levels][1:, :, rows]
        noise = combine(seen.cov, slopes).swapaxes(1, 2)
        for size, signs, design in self._entire_terms(values, copy):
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
        def path(fraction: float) -> System:
            return self._system(stack, with_error_scaled(view, fraction))

        start = np.zeros((len(self.labels) - 1) * len(self.on.names))
        if not any(self.has_noise(c) or c.naive_weight is not None for c in view(stack.at())):
            return roots.maximise(path(1), start, 1.0, Search())
        naive = roots.maximise(path(0), start, 1.0, Search())
        return follow_error(path, naive, 1.0, Search(), f"the {self.name} ceases to have a root")

    def _system(self, stack: Stack, view: View) -> System:
        width, mass = len(self.labels) * self.on.terms[:, :, 0].size, stack.mass
        blocks = row_chunks(stack.rows, min(width, 64))
        copies = [c for rows in blocks for c in self._copies(rows, view(stack.at(rows)), mass)]

        def system(params: Array) -> tuple[Array, Array]:
            equations, jacobian = np.zeros(len(params)), np.zeros((len(params), len(params)))
            for copy in copies:
                score, slope = self._totals(params, copy, part(mass, copy.rows))
                equations += score
                jacobian += slope
            return equations, jacobian

        return system

    def _totals(
        self, params: Array, copy: _WeightedRows, mass: Array | None
    ) -> tuple[Array, Array]:
        """The summed score of one copy, and minus its Jacobian."""
        rows, seen, own = copy.rows, copy.seen, copy.own[1:]
        coefficients, weights = params.reshape(-1, len(self.on.names)), multiply(mass, seen.weight)
        terms = select(self.on.variants[seen.levels], rows)
        values = np.zeros((len(coefficients), len(self.on.variants), *terms[:, 0].shape))
        values[:, self.on.variants.position(seen.levels)] = (coefficients @ terms).swapaxes(0, 1)
        if self.size_tells_level:
            return self._entire_totals(values, copy, weights)
        chances, shift, drifts = self._given(values, seen, own)
        design = self.on.at(rows, shift, seen.levels)
        weighted, residuals, levels = weigh(design, weights), own - chances, range(len(own))
        if drifts is None:
            return (residuals @ weighted.T).ravel(), _information(chances, weighted, design)

        # How level k's chance follows level j's predictor.
        follows = chances[:, None] * (np.eye(len(own))[:, :, None] - chances)
        slopes, pulls = terms[1:], combine(drifts, terms[1:])
        of_design = combine(seen.cov, slopes)

        def block(k: int, j: int) -> Array:
            # Level j's coefficients move its own predictor and, in its own rows, D too.
            through_d = own[j] * combine(follows[k], pulls)
            moved = weighted @ (follows[k, j] * (design - pulls[j]) + through_d).T
            shares = weigh(residuals[k] * own[j], weights)
            return moved - ((slopes * shares) @ of_design.swapaxes(1, 2)).sum(axis=0)

        return (residuals @ weighted.T).ravel(), np.block(
            [[block(k, j) for j in levels] for k in levels]
        )


def _information(chances: Array, weighted: Array, design: Array) -> Array:
    """That of the ordinary likelihood, with a row and a column for each level and regressor."""
    own = [(weighted * (chance * (1 - chance))) @ design.T for chance in chances]
    if len(own) == 1:
        return own[0]
    information = -(outer_rows(chances, weighted) @ outer_rows(chances, design).T)
    levels = np.arange(len(own))
    information.reshape(len(own), len(design), len(own), -1)[levels, :, levels] = own
    return information


def chances_at(index: Array) -> Array:
    """Of all levels, from the predictors of all but the first."""
    if not index.max() < _SAFE_EXPONENT:
        return np.exp(log_chances(index))
    odds = np.ones((1 + len(index), index.shape[1]))
    np.exp(index, out=odds[1:])
    return odds / odds.sum(axis=0)


def log_chances(index: Array) -> Array:
    """Their logs, which hold however small the chances."""
    index = np.vstack([np.zeros_like(index[:1]), index])
    return index - rowwise.log_sum_exp(index)
