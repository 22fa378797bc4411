"""Either model may be wrong, and a fit without that property says so."""

import numpy as np
import pandas as pd
import pytest
from support import (
    confounded,
    family,
    ignoring_warnings,
    z_scores,
)

import csme
from csme.exceptions import CsmeWarning


@pytest.mark.parametrize("augmented", [False, True])
@pytest.mark.parametrize("kind", [("Gaussian", "Identity"), ("Poisson", "Log")])
@pytest.mark.parametrize(
    ("in_outcome", "in_propensity"), [("l1 + l2", "l2"), ("l2", "l1 + l2"), ("l2", "l2")]
)
def test_double_robustness(augmented, kind, in_outcome, in_propensity):
    data, truth = confounded(kind[1])
    outcome, propensity = f"y ~ mis(a, var=0.16) + {in_outcome}", f"a ~ {in_propensity}"
    if augmented:
        model = csme.ipw("y ~ mis(a)", data, propensity, family(*kind), outcome=outcome)
    else:
        model = csme.doubly_robust(outcome, data, propensity, family(*kind))
    curve = model.fit().dose_response({"a": [0, 1]})
    worst = z_scores(curve.mean, curve.mean_se, truth).max()
    assert worst > 8 if in_outcome == in_propensity else worst < 3


@pytest.mark.parametrize(
    ("formula", "kind", "reason"),
    [
        ("binary ~ mis(a, var=0.1) + l", ("Binomial", "Logit"), "Logit link"),
        ("count ~ mis(a, var=0.1) * l", ("Poisson", "Log"), "interacts with covariates"),
        ("cost ~ mis(a, var=0.1) + l", ("Gamma", "Log"), "weights the residuals"),
        ("y ~ 0 + mis(a, var=0.1) + l", ("Gaussian", "Identity"), "no intercept"),
    ],
)
def test_doubly_robust_outside_its_conditions_says_so(data, formula, kind, reason):
    with pytest.warns(CsmeWarning, match=f"not doubly robust.*{reason}"):
        result = csme.doubly_robust(formula, data, "a ~ l", family(*kind)).fit()
    assert "not doubly robust" in str(result.summary())


def test_a_gamma_score_under_the_log_link_is_indeed_not_doubly_robust():
    rng, n = np.random.default_rng(6), 100_000
    l = rng.uniform(-1, 1, n)
    a = rng.normal(0.2 * l, 1)
    data = pd.DataFrame({"a": a, "l": l, "y": rng.gamma(9, np.exp(0.3 * a + 3 * (l > 0)) / 9)})
    with ignoring_warnings():
        curves = [
            csme.doubly_robust("y ~ a + l", data, "a ~ l", family(name, "Log"))
            .fit()
            .dose_response({"a": 0})
            for name in ("Poisson", "Gamma")
        ]
    poisson, gamma = (z_scores(c.mean, c.mean_se, (1 + np.exp(3)) / 2)[0] for c in curves)
    assert poisson < 3 and gamma > 8
