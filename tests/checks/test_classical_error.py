"""Signs that an error is not classical."""

import numpy as np
import pandas as pd
import pytest
from support import cohort, told, z_scores

import csme
from csme.exceptions import CsmeWarning


def test_a_binary_variable_has_no_classical_error(awkward):
    with pytest.warns(CsmeWarning, match="l has only two values"):
        csme.ols("y ~ mis(l, var=0.01)", awkward).fit()


def test_signs_that_an_error_is_not_classical():
    data = cohort(2_000)
    with pytest.warns(CsmeWarning, match="replicates of a have different means"):
        result = csme.ols("y_all ~ mis(a, replicates=[a2 + 0.5])", data).fit()
    assert "different means" in str(result.summary())
    with pytest.warns(CsmeWarning, match="replicates of a have different means"):
        csme.ErrorCovariance.from_replicates(data.assign(a2=data.a2 + 0.5), {"a": ["a", "a2"]})
    with pytest.warns(CsmeWarning, match="error of a has a (mean|trend)"):
        csme.ols(
            "y_all ~ mis(a, validation=a_true) + l",
            cohort(2_000, systematic=True),
            correction="corrected",
        ).fit()


def test_nor_has_it_one_with_an_instrument():
    data = cohort(2_000).assign(high=lambda d: 1 * (d.a > 0))
    with pytest.warns(CsmeWarning, match="high has only two values"):
        csme.ols("y_all ~ mis(high, instrument=a_all) + l", data).fit()


def by_batch(a):
    limit = np.resize([-1.2, -1, -0.7, -0.5], len(a))
    return np.where(a < limit, limit - np.log(2), a)


CUT_OFF = {
    "a floor": lambda a: np.maximum(a, -0.6),
    "limits by batch": by_batch,
    "ceilings by batch": lambda a: -by_batch(-a),
    "one batch without a limit": lambda a: np.where((a < -0.5) & (a.index % 20 > 0), -1.2, a),
    "the same, rounded": lambda a: np.where((a < -0.5) & (a.index % 20 > 0), -1.2, a.round(1)),
}


@pytest.mark.parametrize("cut", CUT_OFF.values(), ids=CUT_OFF)
def test_heaps_in_a_tail_have_one_warning_and_a_remedy(cut):
    data = cohort(10_000).assign(a=lambda d: cut(d.a), a2=lambda d: cut(d.a2))
    _, (warning,) = told(csme.ols("y_all ~ mis(a, replicates=[a2]) + b_all + l", data).fit)
    assert "are heaped" in warning and "subset=" not in warning
    mended = csme.ols("y_all ~ mis(a, validation=a_true) + b_all + l", data).fit()
    assert z_scores(mended.params["mis(a)"], mended.bse["mis(a)"], 1) < 3


@pytest.mark.parametrize(
    "record",
    [
        np.round,
        lambda a: np.round(a, 2),
        lambda a: np.where(a.index % 3, a.round(2), a.round()),
        lambda a: np.maximum(a, 0),
        lambda a: np.maximum(a, 5.397605346934028e-79),
    ],
    ids=["whole", "rounded", "a liking for round numbers", "zeros", "zeros from SAS"],
)
def test_what_is_no_heap(record):
    data = cohort(10_000).assign(a=lambda d: record(d.a))
    assert told(csme.ols("y_all ~ mis(a, var=0.3) + l", data).fit)[1] == []


@pytest.mark.parametrize(
    "size",
    [lambda a: 0.3 * a, lambda a: np.round(0.3 * a, 1).clip(0.1), lambda a: 0.2 + 0.3 * abs(a - 1)],
    ids=["a percentage", "rounded", "least in the middle"],
)
def test_a_size_that_comes_from_the_reading(size):
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 0.45, 20_000)
    data = pd.DataFrame({"y": rng.normal(np.log(x), 0.5), "a": x * rng.lognormal(0, 0.3, len(x))})
    data["case"], data["s"] = rng.binomial(1, x / (1 + x)), size(data.a)
    _, (warning,) = told(csme.logit("case ~ mis(a, sd=s)", data).fit)
    assert "follows from each row's own measurement" in warning
    mended = csme.logit("case ~ mis(np.log(a), sd=0.3)", data).fit()
    assert z_scores(mended.params.iloc[1], mended.bse.iloc[1], 1) < 3
