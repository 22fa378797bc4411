"""Completing the square, against quadrature over the imaginary error."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from csme.algebra.normal import gauss_hermite, tilt


@given(seed=st.integers(0, 2**32 - 1), size=st.integers(1, 3), rank=st.integers(1, 3))
def test_a_tilt_gives_the_mean_of_the_exponential_in_any_units(seed, size, rank):
    rng = np.random.default_rng(seed)
    root, gradient = rng.uniform(-0.3, 0.3, (size, rank)), rng.uniform(-1, 1, size)
    curvature = rng.uniform(-0.15, 0.15, (size, size))
    curvature += curvature.T
    nodes, weights = gauss_hermite(16, rank)
    errors = 1j * nodes @ root.T
    weights = weights * np.exp(errors @ gradient - ((errors @ curvature) * errors).sum(axis=1) / 2)
    shift = weights @ errors / weights.sum()
    cov = -(weights * (errors - shift).T) @ (errors - shift) / weights.sum()

    units = 10.0 ** rng.integers(-6, 7, size)
    squares = np.outer(units, units)[:, :, None]
    given_cov = (root @ root.T)[:, :, None] * squares
    found = tilt(given_cov, (gradient / units)[:, None], curvature[:, :, None] / squares)
    assert_allclose(found.log_factor, np.log(weights.sum().real), atol=1e-7)
    assert_allclose(found.shift[:, 0] / units, shift.real, atol=1e-7)
    assert_allclose((found.cov / squares)[:, :, 0], cov.real, atol=1e-7)


@pytest.mark.parametrize("diagonal", [[2], [2, 0], [2, 2], [2, 2, 0], [0, 0, 2]])
def test_there_is_no_tilt_where_the_mean_diverges(diagonal):
    size = len(diagonal)
    found = tilt(np.eye(size)[:, :, None], np.ones((size, 1)), 1.0 * np.diag(diagonal)[:, :, None])
    assert np.isnan(found.log_factor).all()
