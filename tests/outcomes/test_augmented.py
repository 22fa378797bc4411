"""The augmented estimator."""

import numpy as np
import pandas as pd
import pytest
from support import (
    assert_recovers,
    confounded,
    family,
    mixed,
    z_scores,
)

import csme


def test_augmented_with_discrete_and_exact_treatments_and_a_wrong_propensity():
    data, outcome = mixed(5_000), "y ~ mis(a, var=0.1) * l + t + exact + g"
    model = csme.ipw(
        "y ~ mis(a) + t + exact + g", data, ["g ~ 1", "t ~ 1", "a + exact ~ t"], outcome=outcome
    )
    assert_recovers(model.fit(), [1, 1, 0.5, -0.5, 0.4, 0])


@pytest.mark.parametrize("correction", ["corrected", "conditional"])
@pytest.mark.parametrize("kind", [("Gaussian", "Identity"), ("Poisson", "Log")])
def test_an_outcome_model_without_the_treatment(kind, correction):
    data, truth = confounded(kind[1], 20_000)
    model = csme.ipw(
        "y ~ mis(a, var=0.16)", data, "a ~ l1 + l2", family(*kind), "y ~ l1", correction=correction
    )
    curve = model.fit().dose_response({"a": [0, 1]})
    assert z_scores(curve.mean, curve.mean_se, truth).max() < 3


@pytest.mark.parametrize("threshold", [0.15, 0.3])
def test_augmented_integral_over_a_threshold(threshold):
    rng = np.random.default_rng(8)
    data = pd.DataFrame({"a": rng.normal(size=4000), "l": rng.normal(size=4000)})
    data["y"] = rng.normal(1.0 * (data.a > threshold), 0.1)
    result = csme.ipw(f"y ~ I(a > {threshold})", data, "a ~ l", outcome="y ~ a").fit()
    np.testing.assert_allclose(result.params, [0, 1], atol=0.03)
