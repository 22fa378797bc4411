"""The quick tests, against scipy and statsmodels."""

import numpy as np
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from csme.estimating.sampling import Adjustment, Sampling
from csme.estimating.score_tests import marginal_statistics, score_test, shape_tests

SEEDS = st.integers(0, 1000)


def sampling_of(rng, kind, n):
    parts = {"weights": rng.uniform(0.5, 2, n), "counts": rng.integers(1, 4, n) * 1.0}
    parts["groups"] = rng.integers(40, size=n)
    return Sampling(n, **{name: parts[name] for name in kind})


KINDS = st.sets(st.sampled_from(["weights", "counts", "groups"]))


@given(SEEDS, KINDS)
def test_residuals_are_those_of_weighted_least_squares(seed, kind):
    rng = np.random.default_rng(seed)
    sampling, (y, *x) = sampling_of(rng, kind, 200), rng.normal(5, 2, (4, 200))
    expected = sm.WLS(y, sm.add_constant(np.transpose(x)), sampling.shares).fit().resid
    adjustment = Adjustment(sampling, np.array([x[0], 2 * x[0]])).beside(x[1], x[0], x[2])
    np.testing.assert_allclose(adjustment.residuals(y), expected, atol=1e-10)
    assert adjustment.size == 4


@given(SEEDS, KINDS)
def test_many_columns_at_once_equal_one_at_a_time(seed, kind):
    rng = np.random.default_rng(seed)
    sampling, (y, *x) = sampling_of(rng, kind, 200), rng.normal(0.3, 1, (4, 200))
    single = [score_test(y, column, sampling).statistic for column in x]
    np.testing.assert_allclose(marginal_statistics(y, np.array(x), sampling), single, rtol=0.01)


@given(SEEDS)
def test_the_kurtosis_test_is_scipys(seed):
    values = np.random.default_rng(seed).standard_t(8, 150)
    shape, _, test = shape_tests(values, Sampling(150))
    np.testing.assert_allclose(shape, [stats.skew(values), stats.kurtosis(values)])
    np.testing.assert_allclose(test.pvalue, stats.kurtosistest(values).pvalue)


def test_skewed_values_in_a_small_group_raise_few_alarms():
    rng, group = np.random.default_rng(0), 1.0 * (np.arange(300) < 15)
    tests = [score_test(rng.chisquare(1, 300), group, Sampling(300)) for _ in range(3000)]
    assert np.mean([test.is_significant for test in tests]) <= 0.002
