"""Residuals on the dummies of one or more factors, without ever forming the dummies."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from csme.algebra import Array, row_chunks
from csme.exceptions import FitError

# Up to this many levels besides those of the largest factor, their system is solved directly.
_DENSE_LEVELS = 1_000
_TOLERANCE, _MOST_STEPS, _MOST_PROBES = 1e-12, 20_000, 512
_LEVERAGE_PROBES, _FURTHER_COLUMNS = 16, 128


class Sweep:
    """Weighted least squares on factors, which are given as codes from 0.

    The largest factor is taken off by its means. That leaves a system in the others' levels.

    Attributes
    ----------
    rank
        That of all the dummies, on the rows with any mass.
    retained
        One less the leverage of each row's copies. Where the system is too large to invert it is
        approximate, and scaled to have the right weighted sum.
    """

    def __init__(self, factors: Sequence[Array], mass: Array, copies: Array | None = None) -> None:
        """Set up the regression, in which a row stands for so many `copies` with `mass` in all."""
        self.mass, factors = mass, _without_coarser(factors)
        self._first, self._others = factors[0], factors[1:]
        totals = [np.bincount(codes, mass) for codes in factors]
        self._per_mass = _reciprocal(totals[0])
        self.rank = int(np.count_nonzero(totals[0]))
        self._inverse: Array | None = None
        if self._others:
            self._set_up_system()
            self.rank += self._further_rank(totals)

        copies = np.ones(len(mass)) if copies is None else copies
        weights = mass / copies
        self.retained: Array = np.maximum(1 - weights * self._per_mass[self._first], 0)
        if self._inverse is not None:
            self.retained -= weights * self._further_leverage(self._inverse)
        elif self._others:
            wanted = mass @ self.retained - self._further_trace(weights, totals[0])
            for codes, total in zip(self._others, totals[1:], strict=True):
                self.retained *= np.maximum(1 - weights * _reciprocal(total)[codes], 0)
            if kept := mass @ self.retained:
                self.retained *= wanted / kept

    def residuals(self, values: Array) -> Array:
        """Return the residuals of (columns, rows) on the dummies of all factors."""
        swept = np.empty(values.shape)
        for column, original in zip(swept, values, strict=True):
            column[:] = self._demeaned(original)
            if self._others:
                sums = self._dummies.T @ (self.mass * column)
                effects = self._solve(sums, float(np.linalg.norm(self.mass * original)))
                column -= self._demeaned(self._dummies @ effects)
        return swept

    def within_blocks(self, values: Array, blocks: Array) -> Array:
        """Return the sum of M_ij values_j over the rows j of each row's block, for (columns, rows).

        M is the residual maker. Where the other factors have many levels, their part is estimated
        from random columns, as in `retained`.
        """
        cells = np.unique(blocks * len(self._per_mass) + self._first, return_inverse=True)[1]
        weighted, per_mass = self.mass * values, self._per_mass[self._first]
        kept = values - [np.bincount(cells, column)[cells] * per_mass for column in weighted]
        for further in self._further_columns() if self._others else ():
            kept -= [further * np.bincount(blocks, further * column)[blocks] for column in weighted]
        return np.asarray(kept)

    def _further_columns(self) -> Iterator[Array]:
        """Yield columns q for which the other factors' projection is the sum of q (mass q)'."""
        if self._inverse is not None and len(self._inverse) <= _FURTHER_COLUMNS:
            values, vectors = np.linalg.eigh(self._inverse)
            for effects in (vectors * np.sqrt(np.maximum(values, 0))).T:
                yield self._demeaned(self._dummies @ effects)
            return
        random, scale = np.random.RandomState(0), _reciprocal(np.sqrt(self.mass * _LEVERAGE_PROBES))
        for _ in range(_LEVERAGE_PROBES):
            probe = random.choice([-1.0, 1.0], len(scale)) * scale
            yield self._demeaned(probe) - self.residuals(probe[None])[0]

    def _demeaned(self, column: Array) -> Array:
        """Return a column less its weighted mean in each level of the largest factor."""
        if len(self._per_mass) == 1:  # as in a Cox model without strata
            return column - self.mass @ column * self._per_mass
        means = np.bincount(self._first, self.mass * column) * self._per_mass
        return column - means.take(self._first)

    def _set_up_system(self) -> None:
        """Form the other factors' Gram matrix S given the largest, and invert it if small."""
        self._dummies = sparse.hstack([_dummies(codes) for codes in self._others], format="csr")
        weighted = sparse.diags(self.mass) @ self._dummies
        self._gram = (self._dummies.T @ weighted).tocsr()
        self._crossed = (_dummies(self._first).T @ weighted).tocsr()
        self._scale = _reciprocal(self._gram.diagonal())
        if len(self._scale) <= _DENSE_LEVELS:
            explained = self._crossed.T @ sparse.diags(self._per_mass) @ self._crossed
            unit = np.sqrt(np.outer(self._scale, self._scale))
            system = (self._gram - explained).toarray() * unit
            inverse, self._dense_rank = linalg.pinvh(system, atol=1e-10, rtol=0, return_rank=True)
            self._inverse = inverse * unit

    def _apply(self, effects: Array) -> Array:
        """Return S effects, where S is the other factors' Gram matrix given the largest."""
        return self._gram @ effects - self._crossed.T @ (self._per_mass * (self._crossed @ effects))

    def _solve(self, sums: Array, size: float) -> Array:
        """Return effects of the other factors that solve their normal equations, S effects = sums.

        `size` is the norm that the sums would have if nothing in them cancelled.
        """
        if self._inverse is not None:
            return self._inverse @ sums
        system = LinearOperator(self._gram.shape, self._apply, dtype=float)
        # The system is singular, so rounding in the sums must not pass for something to solve.
        noise = _TOLERANCE * size
        effects, stopped = cg(
            system, sums, rtol=0, atol=noise, maxiter=_MOST_STEPS, M=sparse.diags(self._scale)
        )
        if stopped:
            raise FitError(
                "The absorbed effects cannot be separated: too few rows link the factors' levels. "
                "Absorb fewer factors, or merge levels."
            )
        return np.asarray(effects)

    def _further_leverage(self, inverse: Array) -> Array:
        """Return what the other factors add to each row's leverage per unit of mass: d' inv(S) d.

        Here d is the row's dummies less their means in its level of the largest factor, S is the
        weighted sum of d d' over the rows, and `inverse` is inv(S). The square is expanded, so that
        no d is formed.
        """
        levels = self._dummies.indices.reshape(len(self.mass), -1).T
        leverage = sum(inverse[one, other] for one in levels for other in levels)
        means = (sparse.diags(self._per_mass) @ self._crossed).tocsr()
        order = np.argsort(self._first, kind="stable")
        with_means = np.empty(len(order))
        for chunk in row_chunks(len(order), len(inverse) // 16):
            rows = order[chunk]
            own = self._first[rows] - (lowest := self._first[rows[0]])
            solved = means[lowest : lowest + own[-1] + 1] @ inverse
            with_means[rows] = solved[own, levels[:, rows]].sum(axis=0)
        of_means = np.bincount(self._first, self.mass * with_means) * self._per_mass
        return np.asarray(leverage - 2 * with_means + of_means[self._first])

    def _further_trace(self, weights: Array, first_totals: Array) -> float:
        """Return the sum over rows of `weights` times the leverage that the other factors add.

        The leverages add up to the rank. Only how they go with the weights is left to estimate,
        by Hutchinson's (1990) probes, whose noise is a small part of the data's own.
        """
        inside, root = self.mass > 0, np.sqrt(self.mass)
        mean, trend = weights[inside].mean(), 0.0
        if np.ptp(weights[inside]) > 1e-9 * mean:
            random = np.random.RandomState(0)
            for _ in range(_LEVERAGE_PROBES):
                signs = random.choice([-1.0, 1.0], len(root))
                probe = signs * _reciprocal(root)
                explained = self._demeaned(probe) - self.residuals(probe[None])[0]
                trend += (weights - mean) @ (signs * root * explained) / _LEVERAGE_PROBES
        return float(mean * (self.rank - np.count_nonzero(first_totals)) + trend)

    def _further_rank(self, totals: Sequence[Array]) -> int:
        """Return what the other factors add to the largest's rank. `totals` are by level."""
        if self._inverse is not None:
            return int(self._dense_rank)
        # Two factors lose one dimension for each set of levels that rows link together.
        links = self._crossed[:, : len(totals[1])] > 0
        sets, _ = connected_components(sparse.bmat([[None, links], [links.T, None]]))
        rank = len(totals[0]) + len(totals[1]) - sets - np.count_nonzero(totals[0])
        if len(totals) == 2:
            return int(rank)
        later = np.flatnonzero(self._scale > 0)
        later = later[later >= len(totals[1])]
        return int(rank + len(later) - self._undetermined(later))

    def _undetermined(self, levels: Array) -> int:
        """Return the number of directions in which the effects of these levels are free.

        What a solve does not recover of a generic vector lies in just those directions.
        """
        random = np.random.RandomState(0)
        lost: list[Array] = []
        while len(lost) < _MOST_PROBES:
            for _ in range(max(len(lost), 4)):
                probe = random.standard_normal(len(self._scale))
                sums = self._apply(probe)
                lost.append((probe - self._solve(sums, float(np.linalg.norm(sums))))[levels])
            if (found := np.linalg.matrix_rank(np.array(lost), tol=1e-5)) < len(lost):
                return int(found)
        raise FitError(
            "The absorbed factors overlap in too many ways to count their degrees of freedom. "
            "Leave out one that the others nearly determine."
        )


def is_nested(fine: Array, coarse: Array) -> bool:
    """Whether each level of `fine` lies within one level of `coarse`."""
    home = np.zeros(fine.max() + 1, dtype=coarse.dtype)
    home[fine] = coarse
    return bool((home[fine] == coarse).all())


def _without_coarser(factors: Sequence[Array]) -> list[Array]:
    """Return the factors from the most levels down, less any that a larger one determines."""
    kept: list[Array] = []
    for codes in sorted(factors, key=lambda codes: -codes.max()):
        if not any(is_nested(larger, codes) for larger in kept):
            kept.append(codes)
    return kept


def _dummies(codes: Array) -> sparse.csr_matrix:
    """Return a factor's indicators as a sparse matrix of (rows, levels)."""
    return sparse.csr_matrix((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def _reciprocal(values: Array) -> Array:
    """Return 1 / values where they are positive, and zero elsewhere."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
