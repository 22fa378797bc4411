"""Each form of the rows' derivatives against the array that it stands for."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from csme.algebra.subset import Subset
from csme.algebra.terms import Terms
from csme.estimating.derivatives import AlongTerms, OnSubset, OuterProducts, ThroughTerms
from csme.estimating.roots import Search, contract

ROWS, COLUMNS = 6, 4
seeds = st.integers(0, 2**32 - 1)


def slopes_and_arrays(rng, features):
    """The arrays are (rows, equations, parameters)."""
    others = [(rng.normal(size=(COLUMNS, k)), rng.normal(size=(k, ROWS))) for k in features]
    terms = Terms.of(rng.normal(size=(COLUMNS, ROWS)), others)
    x, (left, right) = terms.dense(), rng.normal(size=(2, 2, COLUMNS, ROWS))
    h, c = rng.normal(size=(len(x), len(x), ROWS)), rng.normal(size=(2, len(x), ROWS))
    products = np.einsum("kin,kjn->nij", left, right)
    yield OuterProducts(left, right), products
    yield ThroughTerms(h, terms), np.einsum("kln,kin,ljn->nij", h, x, x)
    yield AlongTerms(list(left), c, terms), np.einsum("kln,kin,ljn->nij", c, left, x)
    few = OuterProducts(left[..., ::2], right[..., ::2])
    even = np.arange(ROWS) % 2 == 0
    yield OnSubset(few, Subset(np.flatnonzero(even), ROWS)), products * even[:, None, None]


@given(seed=seeds, features=st.lists(st.integers(0, 3), max_size=3))
def test_every_form_acts_as_its_array(seed, features):
    rng = np.random.default_rng(seed)
    weights, matrix = rng.normal(size=ROWS), rng.normal(size=(COLUMNS, COLUMNS))
    vectors = rng.normal(size=(COLUMNS, ROWS))
    for slope, array in slopes_and_arrays(rng, features):
        for found, expected in [
            (slope.summed(weights, ROWS), np.tensordot(weights, array, 1)),
            (slope.traces(matrix), np.einsum("ji,nij->n", matrix, array)),
            (slope.outer_products().times(vectors), np.einsum("nij,jn->in", array, vectors)),
            (np.einsum("kin,kjn->nij", *slope.outer_products()), array),
        ]:
            assert_allclose(found, expected, atol=1e-10)


@given(seed=seeds, size=st.integers(2, 6), symmetric=st.booleans())
def test_newtons_method_keeps_to_the_branch_on_which_it_started(seed, size, symmetric):
    rng = np.random.default_rng(seed)
    jacobian, root = rng.normal(size=(size, size)), rng.normal(size=size)
    if symmetric:
        jacobian = jacobian + jacobian.T + 3 * np.eye(size)
    signs = np.linalg.eigvalsh(jacobian) if symmetric else np.linalg.det(jacobian)
    found = contract(lambda x: (jacobian @ (root - x), jacobian), np.zeros(size), 1.0, Search())
    if np.all(signs > 0):
        assert_allclose(found, root, atol=1e-6)
    else:
        assert found is None
