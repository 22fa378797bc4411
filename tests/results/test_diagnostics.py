"""The balance that weights achieve."""

import pytest
from support import mixed

import csme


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
