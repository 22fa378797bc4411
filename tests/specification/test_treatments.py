"""Doses, as users give them and by default."""

import numpy as np
import pytest
from support import (
    mixed,
)

import csme
from csme.exceptions import CsmeError, CsmeWarning


def test_default_grid_and_doses_in_the_datas_units():
    data = mixed(500).assign(raw=lambda d: np.exp(d.a))
    plain = csme.gformula("y ~ mis(a, var=0.1) * l + t", data, treatment=["a", "t"]).fit()
    logged = csme.gformula(
        "y ~ mis(np.log(raw), var=0.1) * l + t", data, treatment=["raw", "t"]
    ).fit()
    grid = plain.dose_response().summary_frame()
    assert list(grid) == ["a", "t", "mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    assert len(grid) == 100
    np.testing.assert_allclose(
        logged.dose_response({"raw": np.exp(grid.a), "t": grid.t}).mean, grid["mean"]
    )
    with pytest.warns(CsmeWarning, match="a = 9.0 is outside the observed range"):
        plain.dose_response({"a": 9, "t": 1})


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"a": [0, 1]}, "treatment 'g' is missing from at"),
        ({"a": 0, "g": "u", "l": 0}, "at sets 'l'"),
        ({"a": 0, "g": "x"}, "level 'x', which the model has not seen"),
        ({"a": [0, 1, 2], "g": ["u", "v"]}, "one length"),
        ({"a": [0, np.nan], "g": "u"}, "missing values"),
    ],
)
def test_bad_doses(at, message):
    result = csme.gformula("y ~ mis(a, var=0.1) + g + l", mixed(300), treatment=["a", "g"]).fit()
    with pytest.raises(CsmeError, match=message):
        result.dose_response(at)
