"""Warnings about propensity weights."""

import pytest
from support import mixed

import csme
from csme.exceptions import CsmeWarning


def test_a_near_violation_of_positivity_is_flagged():
    data = mixed(800).assign(a=lambda d: d.a + 4 * d.l)
    with pytest.warns(CsmeWarning, match="A few rows carry the fit|too strong for weighting"):
        result = csme.ipw("y ~ mis(a, var=0.1)", data, "a ~ l").fit()
    assert "A few rows carry the fit" in str(result.summary())
    assert "The confounding is too strong" in str(result.summary())
