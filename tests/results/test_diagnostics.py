"""The balance that weights achieve."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats
from scipy.special import expit, logit
from support import assert_recovers, assert_same_fit, family, ignoring_doubts, z_scores

import csme
from csme.exceptions import CsmeError, CsmeWarning, ErrorTooLargeError



def mixed(n, seed=0):
    """Treatments t (binary), g (three levels), a and b (error variance 0.1), confounded by l."""
    rng = np.random.default_rng(seed)
    l = rng.uniform(-1, 1, n)
    t = rng.binomial(1, expit(l))
    g = np.array(list("uvw"))[
        (rng.gumbel(size=(3, n)) + np.outer([0, 0.5, -0.5], l)).argmax(axis=0)
    ]
    a = rng.normal(0.5 * l + 0.3 * t, 0.8)
    b = rng.normal(0.3 * a - 0.4 * l, 0.8)
    y = rng.normal(1 + 0.5 * t + a - 0.5 * b + 0.4 * (g == "v") + l + 0.5 * a * l, 0.5)
    errors = rng.normal(0, 0.1**0.5, (2, n))
    columns = {"y": y, "l": l, "t": t, "g": g, "a": a + errors[0], "b": b + errors[1], "exact": b}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.5, 2, n), event=y > 1.5)


def test_diagnostics_show_balance():
    data = mixed(20_000)
    checks = csme.ipw("y ~ mis(a, var=0.1) + t", data, ["t ~ l", "a ~ t + l"]).fit().diagnostics()
    balance = checks.summary_frame()
    assert balance.loc[("a", "l"), "before"] == pytest.approx(data.a.corr(data.l))
    assert balance.before.min() > 0.2 and balance.after.abs().max() < 0.03
    assert checks.weights.mean() == pytest.approx(1, abs=0.02)
    assert checks.effective_sample_size == pytest.approx(
        checks.weights.sum() ** 2 / (checks.weights**2).sum()
    )
