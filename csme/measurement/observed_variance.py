"""How much variance the measured values have, which bounds that of their error."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from csme.algebra import Array
from csme.estimating.sampling import Sampling, pseudo_inverse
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
    varying, table = matrix.using(variables), matrix.table
    exact = [c for c in matrix.columns if c.parts and all(f not in varying for f, _ in c.parts)]
    values, sampling = matrix.observed(slice(None), without=varying), Sampling(table.rows, weights)
    columns = np.array([table.columns[v] for v in variables] + [c.product(values) for c in exact])
    columns -= sampling.mean(columns)[:, None]
    cov, size = sampling.mean_products(columns, columns), len(variables)
    across, (inverse, _) = cov[:size, size:], pseudo_inverse(cov[size:, size:])
    return cov[:size, :size] - across @ inverse @ across.T
