"""Prediction on new data."""

import decimal
import pickle
import random
import warnings

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from support import DATA, assert_same_fit, ignoring_doubts

import csme
from csme.exceptions import CsmeError, CsmeWarning



@pytest.fixture
def clean():
    """Values that float32 holds exactly, with gaps in a number and in a category."""
    data, rng = pd.read_csv(DATA / "families.csv")[:400], np.random.default_rng(0)
    data["a2"] = (data.a + rng.normal(0, 0.3, 400)).where(data.index % 2 == 0)
    data["x"] = pd.Series(rng.integers(0, 120, 400)).where(data.index != 7)
    data["g"] = pd.Series(rng.choice(list("uvw"), 400), dtype=object).where(data.index != 9, None)
    data = data.assign(k=rng.integers(1, 4, 400), w=rng.integers(1, 4, 400))
    return data.assign(a=np.round(data.a * 256) / 256, a2=np.round(data.a2 * 256) / 256)


def test_prediction_needs_only_the_formulas_columns(clean):
    data = clean.assign(v=0.1, truth=clean.cost.where(clean.index < 99))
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
