"""What a model can learn when each of some groups of rows has a level of its own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.algebra.basis import orthonormal_basis, to_basis, triangular_factor
from csme.algebra.sweeping import Sweep
from csme.exceptions import InputError
from csme.formula.expansion import Expansion, expand
from csme.formula.matrix import ModelMatrix
from csme.formula.true_levels import TrueLevels

# Of a column's length, what may be left to rounding once the levels are swept out.
_SWALLOWED = 1e-8


class Within(NamedTuple):
    """The `expansion` in a basis that is orthonormal within the groups, and its `columns` there."""

    expansion: Expansion
    columns: Array


def within_groups(
    matrix: ModelMatrix,
    variables: Sequence[str],
    true_levels: TrueLevels,
    sweep: Sweep,
    groups: str,
) -> Within:
    """Return the design with the groups swept out, or refuse terms of which they leave nothing.

    `groups` names them, as the subject of that message.
    """
    columns, where = matrix.as_measured(), f"the formula {matrix.formula.text!r}"
    if not np.isfinite(means := columns.mean(axis=1, keepdims=True)).all():
        raise InputError(f"A column of {where} is too large to compute with. Rescale it.")
    columns -= means
    within = sweep.residuals(columns)
    if terms := _swallowed(matrix, columns, factor := triangular_factor(within)):
        # This refuses columns that are collinear whatever the groups.
        orthonormal_basis(matrix.as_measured(), matrix.names, where)
        raise InputError(
            f"{groups} swallow {', '.join(terms)}: it is constant within "
            "their levels, alone or in combination. Drop such a term. To keep its interaction with "
            "x, write x + x:g for x * g."
        )
    basis = orthonormal_basis(within, matrix.names, where, factor)
    return Within(expand(matrix, variables, true_levels, basis), to_basis(within, basis))


def variance_within(
    expansion: Expansion,
    sweep: Sweep,
    exposures: Sequence[str],
    within: Array,
    retained: Array | None = None,
) -> Array:
    """Return the covariance of the measured exposures, given the groups and the exact terms.

    `within` are the columns of `within_groups`. The sweep has `retained` a share of each exposure's
    error in each row, if that is not as for independent errors.
    """
    matrix = expansion.matrix
    if not exposures:
        return np.zeros((0, 0))
    measured = sweep.residuals(np.array([matrix.table.columns[name] for name in exposures]))
    if (is_exact := ~matrix.involving(exposures)).any():
        # The exact columns, as orthonormal combinations of those in the working basis.
        exact = np.linalg.qr(np.linalg.inv(expansion.basis)[:, is_exact])[0].T
        weighted = within if (sweep.mass == 1).all() else within * sweep.mass
        gram, moments = exact @ (weighted @ within.T) @ exact.T, exact @ (weighted @ measured.T)
        measured -= (np.linalg.solve(gram, moments).T @ exact) @ within
    freedom = np.atleast_1d((sweep.retained if retained is None else retained) @ sweep.mass)
    return (measured * sweep.mass) @ measured.T / np.sqrt(np.outer(freedom, freedom))


def _swallowed(matrix: ModelMatrix, columns: Array, factor: Array) -> list[str]:
    """Return the terms of which the groups leave nothing, alone or in combination.

    `columns` are centred, and `factor` is the triangular factor of their residuals on the groups.
    """
    sizes = np.sqrt(np.einsum("pn,pn->p", columns, columns) / columns.shape[1])
    _, singular, directions = np.linalg.svd(factor / np.where(sizes > 0, sizes, 1))
    involved = abs(directions[singular < _SWALLOWED]).max(axis=0, initial=0) > 1e-4
    pairs = zip(matrix.columns, involved, strict=True)
    return list(dict.fromkeys(column.term for column, lost in pairs if lost))
