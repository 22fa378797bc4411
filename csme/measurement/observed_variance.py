"""How much variance the measured values have, which bounds that of their error."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from csme.algebra import Array, row_chunks
from csme.algebra.optional import part, weigh
from csme.estimating.stack import Stack
from csme.formula.matrix import ModelMatrix
from csme.measurement.normal_model import largest_fraction
from csme.measurement.views import VarianceBoundError, View


def check_error_is_smaller(observed: Array, stack: Stack, view: View) -> None:
    """Refuse an error covariance that would leave the true values no variance."""
    if not len(observed):
        return
    if (fraction := largest_fraction(observed, stack.mean(view(stack.at())[0].cov))) <= 1:
        cause = "it exceeds the variance of the measured values given the exact terms"
        raise VarianceBoundError(fraction, cause)


def observed_variance(
    matrix: ModelMatrix, variables: Sequence[str], weights: Array | None
) -> Array:
    """Return the covariance of `variables` given the columns that involve none of them."""
    if not variables:
        return np.zeros((0, 0))
    varying, table, size = matrix.using(variables), matrix.table, len(variables)
    exact = [c for c in matrix.columns if c.parts and all(f not in varying for f, _ in c.parts)]
    width = size + len(exact)
    origin, total, sums, gram = None, 0.0, np.zeros(width), np.zeros((width, width))
    for rows in row_chunks(table.rows, min(width, 64)):
        values = matrix.observed(rows, without=varying)
        chunk = np.array(
            [table.columns[v][rows] for v in variables] + [c.product(values) for c in exact]
        )
        # Products about an approximate centre do not cancel.
        origin = chunk.mean(axis=1, keepdims=True) if origin is None else origin
        chunk -= origin
        weighted = weigh(chunk, part(weights, rows))
        total += chunk.shape[1] if weights is None else weights[rows].sum()
        sums += weighted.sum(axis=1)
        gram += weighted @ chunk.T
    cov = gram / total - np.outer(sums, sums) / total**2
    sd = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))[size:]
    across = cov[:size, size:] / sd
    inverse = np.linalg.pinv(cov[size:, size:] / np.outer(sd, sd), 1e-12, hermitian=True)
    return cov[:size, :size] - across @ inverse @ across.T
