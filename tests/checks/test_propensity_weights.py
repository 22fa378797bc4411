"""Warnings about propensity weights."""

from support import mixed, told

import csme


def test_a_near_violation_of_positivity_has_one_warning():
    data = mixed(800).assign(a=lambda d: d.a + 4 * d.l)
    result, (warning,) = told(csme.ipw("y ~ mis(a, var=0.1)", data, "a ~ l").fit)
    for words in ("The confounding is too strong", "A few rows carry the fit"):
        assert words in warning and words in str(result.summary())
