"""An orthonormal working basis for a design, so that no column's units or centre matter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from csme.algebra import Array, row_chunks
from csme.exceptions import InputError

_COLLINEAR = 1e-11


def triangular_factor(matrix: Array) -> Array:
    """Return upper triangular R with R'R the mean cross-product of a (columns, rows) matrix."""
    columns, rows = matrix.shape
    gram = matrix @ matrix.T / rows
    size = np.sqrt(np.diag(gram))
    if size.all() and np.linalg.eigvalsh(gram / np.outer(size, size))[0] > 1e-7:
        return np.linalg.cholesky(gram).T
    # Cross-products square the condition number; QR is slower but does not.
    factor = np.zeros((columns, columns))
    for chunk in row_chunks(rows, min(columns, 32)):
        factor = np.asarray(np.linalg.qr(np.vstack([factor, matrix[:, chunk].T]), mode="r"))
    return factor / np.sqrt(rows)


def orthonormal_basis(
    matrix: Array, names: Sequence[str], where: str, factor: Array | None = None
) -> Array:
    """Return T such that T' matrix has orthonormal columns, or refuse columns that are collinear.

    Coefficients are T times the working ones. `factor` is the matrix's `triangular_factor`, if that
    is at hand. The columns' `names`, and `where` they come from, are for messages.
    """
    if matrix.shape[1] <= len(names):
        raise InputError(
            f"Too few rows for {where}: {matrix.shape[1]} for {len(names)} coefficients. "
            "Use fewer terms or more rows."
        )
    factor, size = unit_columns(triangular_factor(matrix) if factor is None else factor)
    _, singular, directions = np.linalg.svd(factor)
    if singular[-1] < _COLLINEAR:
        loading = np.abs(directions[singular < _COLLINEAR]).max(axis=0)
        culprits = [name for name, load in zip(names, loading, strict=True) if load > 1e-8]
        way_out = (
            "Drop a term or merge levels; if they are powers of a variable far from zero, "
            "center() it."
        )
        if any(name.startswith(("cr(", "cc(", "cs(")) for name in culprits):
            way_out = "This spline's columns sum to 1: give it constraints='center'."
        raise InputError(f"Collinear columns in {where}: {', '.join(culprits)}. {way_out}")
    return np.linalg.inv(factor) / size[:, None]


def independent_columns(matrix: Array, factor: Array | None = None) -> list[int]:
    """Return the positions of the columns that are not combinations of earlier ones."""
    factor, _ = unit_columns(triangular_factor(matrix) if factor is None else factor)
    if np.all(abs(factor.diagonal()) > 1e-6):
        return list(range(len(factor)))
    kept: list[int] = []
    span = np.zeros((len(factor), 0))
    for position, column in enumerate(factor.T):
        for _ in range(2):  # the second projection removes the first one's rounding
            column = column - span @ (span.T @ column)
        if (length := np.linalg.norm(column)) > 1e-9:
            kept.append(position)
            span = np.column_stack([span, column / length])
    return kept


def unit_columns(factor: Array) -> tuple[Array, Array]:
    """Return a matrix with its columns scaled to length 1, and their lengths (1 for zeros)."""
    size = np.linalg.norm(factor, axis=0)
    size[size == 0] = 1
    return factor / size, size


def to_basis(matrix: Array, basis: Array) -> Array:
    """Rewrite a (columns, rows) matrix in the working basis, in place."""
    for chunk in row_chunks(matrix.shape[1], min(len(basis), 64)):
        matrix[:, chunk] = basis.T @ matrix[:, chunk]
    return matrix
