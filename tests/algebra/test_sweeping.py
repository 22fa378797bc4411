"""Sweeping out factors, against least squares on their dummies."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from csme.algebra import sweeping


@settings(max_examples=60)
@given(
    st.integers(0, 1000),
    st.lists(st.integers(1, 45), min_size=1, max_size=4),
    st.booleans(),
    st.booleans(),
)
def test_residuals_rank_and_leverage(seed, sizes, iteratively, in_two_parts):
    rng, n = np.random.default_rng(seed), 150
    part = rng.integers(1 + in_two_parts, size=n)
    factors = [np.unique(rng.integers(k, size=n) + k * part, return_inverse=True)[1] for k in sizes]
    mass = rng.uniform(0.5, 2, n) * (rng.random(n) > 0.1)
    values, root = rng.normal(size=(2, n)), np.sqrt(mass)
    dummies = np.hstack([np.eye(codes.max() + 1)[codes] for codes in factors]) * root[:, None]
    hat = dummies @ np.linalg.pinv(dummies, 1e-10)
    with mock.patch.object(sweeping, "_DENSE_LEVELS", 0 if iteratively else 1_000):
        sweep = sweeping.Sweep(factors, mass)
        found = sweep.residuals(values) * root
    np.testing.assert_allclose(found, values * root - values * root @ hat, atol=1e-8)
    assert sweep.rank == round(np.trace(hat))
    retained, exact = sweep.retained[mass > 0], (1 - np.diag(hat))[mass > 0]
    if len(sizes) == 1 or not iteratively:
        np.testing.assert_allclose(retained, exact, atol=1e-9)


@pytest.mark.parametrize("spread, tolerance", [(0, 1e-10), (1, 0.015)])
def test_the_weighted_sum_of_leverages_where_they_are_too_many_to_work_out(spread, tolerance):
    rng, worker = np.random.default_rng(0), np.arange(2700) // 3
    firm = np.where(rng.random(2700) < 0.2, rng.integers(300, size=2700), worker // 3)
    mass = rng.lognormal(0, spread, 2700)
    exact = sweeping.Sweep([worker, firm], mass).retained
    with mock.patch.object(sweeping, "_DENSE_LEVELS", 0):
        found = sweeping.Sweep([worker, firm], mass).retained
    np.testing.assert_allclose(mass @ found, mass @ exact, rtol=tolerance)
