"""Prediction on new data."""

import numpy as np
import pandas as pd
import pytest

import csme
from csme.exceptions import CsmeError


def test_prediction_needs_only_the_formulas_columns(clean):
    data = clean.assign(v=0.1, truth=(0.9 * clean.cost).where(clean.index < 99))
    result = csme.ols("y ~ mis(a, var=v) + mis(cost, validation=truth) + g", data).fit()
    new = pd.DataFrame({"a": [1, np.nan, 0], "cost": 0, "g": ["v", "u", "u"]}, index=list("pqr"))
    b = result.params
    expected = pd.Series(
        [b["Intercept"] + b["mis(a)"] + b["g[T.v]"], np.nan, b["Intercept"]], new.index
    )
    pd.testing.assert_series_equal(result.predict(new), expected)
    with pytest.raises(CsmeError, match="g has the level 'z', which the model has not seen"):
        result.predict(new.assign(g="z"))
    with pytest.raises(CsmeError, match="No column 'cost' in the new data"):
        result.predict(new.drop(columns="cost"))
    with pytest.raises(CsmeError, match="depends on the other rows"):
        csme.ols("y ~ mis(a, var=0.1) + I(l - l.mean())", clean).fit().predict(clean[:3])
