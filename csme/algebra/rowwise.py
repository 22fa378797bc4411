"""Linear algebra on one small matrix per row, held as (m, m, rows)."""

from __future__ import annotations

import numpy as np

from csme.algebra import Array


def product(first: Array, second: Array) -> Array:
    """Return each row's product of two matrices."""
    if len(second) == 1:
        return first * second
    return np.einsum("ij...,jk...->ik...", first, second)


def apply(matrix: Array, vector: Array) -> Array:
    """Return each row's matrix times its vector, which is (m, rows)."""
    if len(vector) == 1:
        return matrix[:, 0] * vector[0]
    if matrix.shape[2] == 1:
        return matrix[:, :, 0] @ vector
    return np.einsum("ij...,j...->i...", matrix, vector)


def dot(first: Array, second: Array) -> Array:
    """Return each row's inner product, over the first axis."""
    return np.einsum("i...,i...->...", first, second)


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def identity(size: int) -> Array:
    return np.eye(size)[:, :, None]


def inverse(matrix: Array) -> Array:
    if len(matrix) == 1:
        return 1 / matrix
    if len(matrix) == 2 and matrix.shape[2] > 1:  # many times quicker than a call for each row
        (a, b), (c, d) = matrix
        return np.array([[d, -b], [-c, a]]) / (a * d - b * c)
    return np.linalg.inv(matrix.T).T


def log_determinant(matrix: Array) -> Array:
    """Return the log of the absolute value of each row's determinant."""
    if len(matrix) == 1:
        return np.log(abs(matrix[0, 0]))
    return np.asarray(np.linalg.slogdet(matrix.T)[1])


def solve(matrix: Array, vector: Array) -> Array:
    if len(matrix) <= 2 or matrix.shape[2] == 1:
        return apply(inverse(matrix), vector)
    return np.linalg.solve(matrix.transpose(2, 0, 1), vector.T[:, :, None])[:, :, 0].T


def eigenvalues(symmetric: Array) -> Array:
    if len(symmetric) == 1:
        return symmetric[0]
    return np.linalg.eigvalsh(symmetric.T).T


def correlation(cov: Array) -> tuple[Array, Array]:
    """Return standard deviations and correlations. A variable without variance is left unscaled."""
    sd = np.sqrt(np.maximum(np.einsum("ii...->i...", cov), 0))
    unit = np.where(sd > 0, sd, 1)
    return sd, cov / (unit[:, None] * unit)


def square_root(cov: Array) -> Array:
    """Return R with R R' = cov, which may be singular. It follows a change of the units."""
    if len(cov) == 1:
        return np.sqrt(np.maximum(cov, 0))
    sd, corr = correlation(cov)
    values, vectors = np.linalg.eigh(corr.T)
    root = np.einsum("nik,nk,njk->ijn", vectors, np.sqrt(np.maximum(values, 0)), vectors)
    return sd[:, None] * root


def log_sum_exp(values: Array) -> Array:
    """Return log sum exp over the first axis. On a few long rows SciPy's is much slower."""
    largest = values.max(axis=0)
    if len(values) == 2:
        return np.asarray(largest + np.log(1 + np.exp(-abs(values[0] - values[1]))))
    return np.asarray(largest + np.log(np.exp(values - largest).sum(axis=0)))
