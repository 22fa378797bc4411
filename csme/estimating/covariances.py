"""Covariances of a stack. Each is a sum of u u' over rows, for its own influence u."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from csme.algebra import Array, row_chunks, rowwise, select, take
from csme.algebra.optional import part, weigh
from csme.estimating.derivatives import OuterProducts
from csme.estimating.stack import Stack
from csme.exceptions import FitError

Rows = slice | Array


@dataclass(frozen=True)
class InfluenceFunction:
    """Each row's share of the estimation error, (parameters, rows), and that of outside studies.

    `bread` is the inverse of the summed `jacobian`, where one stack gave them.
    """

    rows: Array
    outside: Array
    bread: Array | None = None
    jacobian: Array | None = None


Pair = tuple[Array, Array]
"""Two arrays (quantities, units), whose product adds to a covariance."""


def carried(bread: Array, span: slice) -> Array:
    """Return how all parameters move with each of one block's, as (parameters, that block's)."""
    return np.linalg.solve(bread[span, span].T, bread[:, span].T).T


class Sandwich:
    """The covariance with the influence u = inv(A) psi, where A is minus the summed Jacobian.

    Each subclass changes one step: the influence, or the `pairs` of it that are summed.
    """

    description = "sandwich"
    may_be_indefinite = False

    def influence(self, stack: Stack, known: Array | None = None) -> InfluenceFunction:
        """Return the influence of the rows, of outside studies and of priors on the estimates.

        If the stack's summed Jacobian is `known`, that saves a pass of differences.
        """
        of_rows, jacobian, bread = self._of_rows(stack, known)
        outside, previous = [np.empty((stack.size, 0))], None
        for block, span in zip(stack.blocks, stack.spans, strict=True):
            if block.study is not None and block.study is not previous:
                # A study's blocks stand together, and share its rows.
                own, previous = self.influence(block.study).rows, block.study
                outside.append(bread[:, span.start : span.start + len(own)] @ own)
            for parameter in block.error_parameters:
                if (prior := parameter.prior) is not None:
                    outside.append(carried(bread, span)[:, [parameter.index]] * prior.spread)
        return InfluenceFunction(of_rows, np.hstack(outside), bread, jacobian)

    def _of_rows(self, stack: Stack, known: Array | None) -> tuple[Array, Array, Array]:
        """Return the influence of the stack's own rows, the summed Jacobian, and its inverse."""
        influence, jacobian = np.empty((stack.size, stack.rows)), np.zeros((stack.size, stack.size))
        if known is not None:
            jacobian = known
            for rows in stack.row_chunks:
                influence[:, rows] = stack.equations(rows)
        else:
            for rows, piece in stack.pieces():
                influence[:, rows] = piece.psi
                jacobian += piece.jacobian(part(stack.counts, rows))
        bread = stack.invert(jacobian)
        for rows in row_chunks(stack.rows, stack.size):
            for span in reversed(stack.spans):  # the bread is triangular by blocks
                influence[span, rows] = bread[span, : span.stop] @ influence[: span.stop, rows]
        return influence, jacobian, bread

    def average_influence(
        self, share: Array, deviation: Array, through: Array, own: Callable[[], Array]
    ) -> Array:
        """Return the influence on a weighted mean of f(theta), as if it were in the stack.

        `share` is a row's weight over the total, `deviation` its f less the mean, `through` the
        mean gradient of f times the row's u, and `own()` the row's own gradient times its u.
        """
        deviation *= share
        deviation += through
        return deviation

    def pairs(self, influence: Callable[[Rows], Array], stack: Stack, width: int) -> Iterator[Pair]:
        """Yield the covariance in parts, for quantities whose `influence` on any rows is given."""
        for rows in row_chunks(stack.rows, width):
            units = influence(rows)
            yield units, weigh(units, part(stack.counts, rows))

    def matrix(self, stack: Stack, influence: InfluenceFunction) -> Array:
        """Return the covariance matrix of the quantities that have this `influence`."""
        pairs = self.pairs(lambda rows: select(influence.rows, rows), stack, len(influence.rows))
        total = sum((a @ b.T for a, b in pairs), influence.outside @ influence.outside.T)
        return (total + total.T) / 2


@dataclass(frozen=True)
class HC1(Sandwich):
    """The sandwich times a `factor` for the degrees of freedom."""

    factor: float
    description = "HC1"

    def pairs(self, influence: Callable[[Rows], Array], stack: Stack, width: int) -> Iterator[Pair]:
        yield from ((a, self.factor * b) for a, b in super().pairs(influence, stack, width))


@dataclass(frozen=True)
class FayGraubard(Sandwich):
    """The sandwich with Fay and Graubard's correction for few rows: u = inv(A) H psi.

    H is diagonal, with the entries (1 - min(bound, [A_i inv(A)]_jj))^(-1/2).
    """

    bound: float = 0.75
    description = "Fay-Graubard"

    def _of_rows(self, stack: Stack, known: Array | None) -> tuple[Array, Array, Array]:
        """Return the influence inv(A) H psi, with the summed Jacobian A and its inverse."""
        jacobian = stack.jacobian() if known is None else known
        bread, influence = stack.invert(jacobian), np.empty((stack.size, stack.rows))
        # H depends on the parametrisation, so it is formed in the one that is reported. A and its
        # inverse are triangular by blocks, so only each block's own slopes reach the diagonal.
        basis = stack.basis
        to_reported = np.linalg.inv(basis).T
        for rows, piece in stack.pieces(across=False):
            reported = to_reported @ piece.psi
            for span in stack.spans:
                before, after = to_reported[span, span], basis[span, span] @ bread[span, span].T
                if (diagonal := piece.diagonal(span)) is None:
                    left, right = piece.own(span)
                    leverage = np.einsum("kjn,kjn->jn", before @ left, after @ right)
                else:
                    leverage = (before * after) @ diagonal
                reported[span] *= self._inflation(leverage)
            influence[:, rows] = (bread @ basis.T) @ reported
        return influence, jacobian, bread

    def average_influence(
        self, share: Array, deviation: Array, through: Array, own: Callable[[], Array]
    ) -> Array:
        return share * self._inflation(share) * deviation + through

    def _inflation(self, leverage: Array) -> Array:
        """Return the entries of H for these leverages."""
        return 1 / np.sqrt(1 - np.minimum(self.bound, leverage))


class HC3(Sandwich):
    """The sandwich with u = inv(A - A_i) psi: one Newton step towards the fit without row i."""

    description = "HC3"

    def _of_rows(self, stack: Stack, known: Array | None) -> tuple[Array, Array, Array]:
        """Solve (A - A_i) u = psi for each row, block after block, since it is triangular."""
        jacobian = stack.jacobian() if known is None else known
        bread, influence = stack.invert(jacobian), np.empty((stack.size, stack.rows))
        for rows, piece in stack.pieces():
            steps = influence[:, rows]
            steps[:] = piece.psi
            for span in stack.spans:
                if before := span.start:
                    steps[span] += piece.through_earlier(span, steps)
                    steps[span] -= jacobian[span, :before] @ steps[:before]
                own = bread[span, span]
                if (diagonal := piece.diagonal(span)) is None:
                    steps[span] = _leave_one_out(piece.own(span), own, own @ steps[span])
                else:
                    remainder = 1 - own.diagonal()[:, None] * diagonal
                    _check_defined(remainder)
                    steps[span] = own @ steps[span] / remainder
        return influence, jacobian, bread

    def average_influence(
        self, share: Array, deviation: Array, through: Array, own: Callable[[], Array]
    ) -> Array:
        return (share * (deviation - own()) + through) / (1 - share)


def leverages(stack: Stack, bread: Array) -> Array:
    """Return each row's leverage on each block, the trace of inv(A) A_i there: (blocks, rows)."""
    found = np.empty((len(stack), stack.rows))
    for rows, piece in stack.pieces(across=False):
        for position, span in enumerate(stack.spans):
            found[position, rows] = piece.leverages(span, bread)
    return found


def _leave_one_out(slope: OuterProducts, bread: Array, influence: Array) -> Array:
    """Return inv(I - bread A_i) times each row's ordinary `influence`, which is overwritten.

    All are within one block, in which `slope` is A_i.
    """
    terms, size, _ = slope.left.shape
    for rows in row_chunks(influence.shape[1], min(terms, size) ** 2):
        ordinary, left = influence[:, rows], bread @ take(slope.left, rows)
        right = take(slope.right, rows)
        if terms < size:  # Woodbury's identity leaves one small system per row
            leverage = np.einsum("kpn,lpn->kln", right, left)
            solved = _solve_remainder(leverage, np.einsum("kp...,p...->k...", right, ordinary))
            ordinary += np.einsum("kp...,k...->p...", left, solved)
        else:
            leverage = left.transpose(2, 1, 0) @ right.transpose(2, 0, 1)
            ordinary[:] = _solve_remainder(np.moveaxis(leverage, 0, -1), ordinary)
    return influence


def _solve_remainder(leverage: Array, vector: Array) -> Array:
    """Return each row's solution x of (I - leverage) x = vector, refusing a singular system."""
    remainder = rowwise.identity(len(leverage)) - leverage
    # The determinant can only be near zero where the leverages add up to much.
    suspects = remainder[:, :, abs(np.einsum("iin->n", leverage)) > 0.5]
    _check_defined(np.linalg.det(np.moveaxis(suspects, -1, 0)))
    return rowwise.solve(remainder, vector)


def _check_defined(determinants: Array) -> None:
    """Refuse HC3 if any row's determinant of I - leverage is zero."""
    if (abs(determinants) < 1e-9).any():
        raise FitError(
            "HC3 is undefined: one row alone determines a parameter, as when a level of a "
            "category has a single row. Merge such levels, or use cov_type='sandwich'."
        )
