"""Covariances of a stack. Each is a sum of u u' over rows or clusters, for its own influence u."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from csme.algebra import Array, row_blocks, rowwise
from csme.estimating.stack import Linearised, Stack, part, weigh
from csme.exceptions import FitError

Rows = slice | Array


@dataclass(frozen=True)
class Influence:
    """Each row's share of the estimation error, (parameters, rows), and that of outside studies."""

    rows: Array
    outside: Array


class Sandwich:
    """u = inv(A) psi, where A is minus the summed Jacobian. The others change one step of it."""

    description = "sandwich"

    def influence(self, stack: Stack) -> Influence:
        influence = np.empty((stack.size, stack.rows))
        jacobian = np.zeros((stack.size, stack.size))
        for rows, piece in stack.pieces():
            influence[:, rows] = piece.psi
            jacobian += piece.jacobian(part(stack.counts, rows))
        bread = stack.invert(jacobian)
        self._fill(influence, stack, jacobian, bread)
        outside, previous = [np.empty((stack.size, 0))], None
        for block, span in zip(stack.blocks, stack.spans, strict=True):
            if block.study is not None and block.study is not previous:
                # A study's blocks stand together, and share its rows.
                own, previous = self.influence(block.study).rows, block.study
                outside.append(bread[:, span.start : span.start + len(own)] @ own)
        return Influence(influence, np.hstack(outside))

    def _fill(self, psi: Array, stack: Stack, jacobian: Array, bread: Array) -> None:
        """Overwrite the estimating functions with the influence."""
        for rows in row_blocks(stack.rows, stack.size):
            psi[:, rows] = bread @ psi[:, rows]

    def average_influence(
        self, share: Array, deviation: Array, carried: Array, own: Callable[[], Array]
    ) -> Array:
        """The influence on a weighted mean of f(theta), as if its equation were in the stack.

        `share` is a row's weight over the total, `deviation` its f less the mean, `carried` the
        mean gradient of f times the row's u, and `own()` the row's own gradient times its u.
        """
        deviation *= share
        deviation += carried
        return deviation

    def units(
        self, influence: Callable[[Rows], Array], stack: Stack, width: int
    ) -> Iterator[Array]:
        """Blocks of independent contributions, whose outer products sum to the covariance."""
        for rows in row_blocks(stack.rows, width):
            yield weigh(
                influence(rows), None if stack.counts is None else stack.counts[rows] ** 0.5
            )

    def matrix(self, stack: Stack, influence: Influence) -> Array:
        units = self.units(lambda rows: influence.rows[:, rows], stack, stack.size)
        return sum((u @ u.T for u in units), influence.outside @ influence.outside.T)


@dataclass(frozen=True)
class FayGraubard(Sandwich):
    """u = inv(A) H psi, with H diagonal: (1 - min(bound, [A_i inv(A)]_jj))^(-1/2)."""

    bound: float = 0.75
    description = "Fay-Graubard"

    def _fill(self, psi: Array, stack: Stack, jacobian: Array, bread: Array) -> None:
        # H depends on the parametrisation, so it is formed in the one that is reported.
        basis = stack.basis
        to_reported = np.linalg.inv(basis).T
        for rows, piece in stack.pieces():
            left, right = to_reported @ piece.left, (basis @ bread.T) @ piece.right
            inflation = self._inflation(np.einsum("kjn,kjn->jn", left, right))
            psi[:, rows] = (bread @ basis.T) @ (inflation * (to_reported @ piece.psi))

    def average_influence(
        self, share: Array, deviation: Array, carried: Array, own: Callable[[], Array]
    ) -> Array:
        return share * self._inflation(share) * deviation + carried

    def _inflation(self, leverage: Array) -> Array:
        return 1 / np.sqrt(1 - np.minimum(self.bound, leverage))


class HC3(Sandwich):
    """u = inv(A - A_i) psi: one Newton step towards the fit without row i."""

    description = "HC3"

    def _fill(self, psi: Array, stack: Stack, jacobian: Array, bread: Array) -> None:
        for rows, piece in stack.pieces():
            psi[:, rows] = _leave_one_out(piece, bread)

    def average_influence(
        self, share: Array, deviation: Array, carried: Array, own: Callable[[], Array]
    ) -> Array:
        return (share * (deviation - own()) + carried) / (1 - share)


def _leave_one_out(piece: Linearised, bread: Array) -> Array:
    terms, size, count = piece.left.shape
    influence = bread @ piece.psi
    for rows in row_blocks(count, min(terms, size) ** 2):
        ordinary, left = influence[:, rows], bread @ piece.left[:, :, rows]
        right = piece.right[:, :, rows]
        if terms < size:  # Woodbury's identity leaves one small system per row
            leverage = np.einsum("kpn,lpn->kln", right, left)
            solved = _solve_remainder(leverage, np.einsum("kpn,pn->kn", right, ordinary))
            ordinary += np.einsum("kpn,kn->pn", left, solved)
        else:
            leverage = left.transpose(2, 1, 0) @ right.transpose(2, 0, 1)
            ordinary[:] = _solve_remainder(np.moveaxis(leverage, 0, -1), ordinary)
    return influence


def _solve_remainder(leverage: Array, vector: Array) -> Array:
    remainder = rowwise.identity(len(leverage)) - leverage
    # The determinant can only be near zero where the leverages add up to much.
    suspects = remainder[:, :, abs(np.einsum("iin->n", leverage)) > 0.5]
    if (abs(np.linalg.det(np.moveaxis(suspects, -1, 0))) < 1e-9).any():
        raise FitError(
            "HC3 is undefined: one row alone determines a parameter, as when a level of a "
            "category has a single row. Merge such levels, or use cov_type='sandwich'."
        )
    return rowwise.solve(remainder, vector)


@dataclass(frozen=True)
class Cluster(Sandwich):
    """The sandwich's influence, summed within `groups` (codes from 0) and times `factor`."""

    groups: Array
    factor: float = 1.0
    description = "cluster"

    def units(
        self, influence: Callable[[Rows], Array], stack: Stack, width: int
    ) -> Iterator[Array]:
        order = np.argsort(self.groups, kind="stable")
        unfinished: Array | float = 0.0
        for block in row_blocks(stack.rows, width):
            rows = order[block]
            starts = np.flatnonzero(np.diff(self.groups[rows], prepend=-1))
            sums = np.add.reduceat(weigh(influence(rows), part(stack.counts, rows)), starts, axis=1)
            sums[:, 0] += unfinished
            unfinished = 0.0
            if block.stop < stack.rows and self.groups[order[block.stop]] == self.groups[rows[-1]]:
                sums, unfinished = sums[:, :-1], sums[:, -1]
            yield np.sqrt(self.factor) * sums
