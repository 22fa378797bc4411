"""The factored terms against the dense arrays that they stand for."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from support import cohort

import csme
from csme.algebra.design_matrices import TaylorDesign
from csme.algebra.terms import Terms
from csme.outcomes.risk_sets import _sums

ROWS, COLUMNS = 7, 4
seeds = st.integers(0, 2**32 - 1)


def random_terms(rng, features):
    """With that many features in each term after the first, and the same as one array."""
    first = rng.normal(size=(COLUMNS, ROWS))
    others = [(rng.normal(size=(COLUMNS, k)), rng.normal(size=(k, ROWS))) for k in features]
    return Terms.of(first, others), np.array([first, *(a @ b for a, b in others)])


@given(seed=seeds, features=st.lists(st.integers(0, 3), max_size=4), alike=st.booleans())
def test_every_sum_is_that_of_the_dense_terms(seed, features, alike):
    rng = np.random.default_rng(seed)
    terms, dense = random_terms(rng, features)
    params, matrix = rng.normal(size=COLUMNS), rng.normal(size=(COLUMNS, COLUMNS))
    r = rng.normal(size=(len(dense), ROWS))
    h = rng.normal(size=(len(dense), len(dense), 1 if alike else ROWS))
    by_row = np.einsum("kln,kin,ljn->ijn", h * np.ones(ROWS), dense, dense)
    for found, expected in [
        (terms.dense(), dense),
        (terms.predictors(params), params @ dense),
        (terms.combine(r), np.einsum("kn,kpn->pn", r, dense)),
        (terms.total(r), np.einsum("kn,kpn->p", r, dense)),
        (terms.cross_products(h), by_row.sum(axis=2)),
        (terms.traces(h, matrix), np.einsum("ij,jin->n", matrix, by_row)),
    ]:
        assert_allclose(found, expected, atol=1e-10)


@given(seed=seeds)
def test_a_shifted_design_is_the_same_polynomial(seed):
    rng, monomials = np.random.default_rng(seed), ((0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (2, 1))
    design = TaylorDesign(random_terms(rng, [2, 1, 1, 3, 1])[0], monomials)
    first, second = rng.normal(size=(2, 2, ROWS))
    assert_allclose(design.shifted(first).at(second), design.at(first + second), atol=1e-10)


def test_the_powers_of_a_variable_far_from_zero_keep_their_digits():
    data, formula = cohort(2000), "y ~ mis(a, var=0.05) + I(a**2) + I(a**3) + l"
    near, far = (csme.ols(formula, data.assign(a=data.a + c)).fit() for c in (0, 1000))
    assert_allclose(far.params["I(mis(a) ** 3)"], near.params["I(mis(a) ** 3)"], rtol=1e-4)
    assert_allclose(far.bse["I(mis(a) ** 3)"], near.bse["I(mis(a) ** 3)"], rtol=1e-4)


@given(seed=seeds, features=st.lists(st.integers(0, 3), max_size=3), places=st.integers(1, 9))
def test_sums_by_place_are_those_of_the_combined_terms(seed, features, places):
    rng = np.random.default_rng(seed)
    terms, dense = random_terms(rng, features)
    matrix = rng.choice([-1.0, 0, 0, 1], (places, ROWS))
    coefficients = rng.normal(size=(len(dense), ROWS))
    sums = _sums(sparse.csc_matrix(matrix), coefficients, terms)
    assert_allclose(sums[0], matrix @ coefficients[0], atol=1e-12)
    assert_allclose(sums[1:], np.einsum("kn,kpn,tn->pt", coefficients, dense, matrix), atol=1e-12)
