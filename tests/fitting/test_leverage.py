"""The screens that spare a large fit's summary the work of HC3."""

import numpy as np
import pytest
from support import cohort, in_short_chunks

import csme

pytestmark = pytest.mark.filterwarnings("ignore::csme.exceptions.CsmeWarning")


@pytest.fixture(params=["one block of rows", "many"])
def any_blocks(request, monkeypatch):
    if request.param == "many":
        in_short_chunks(monkeypatch)


@pytest.mark.parametrize(
    "oddity", ["none", "outlier", "rare level", "heavy weight", "few validated"]
)
@pytest.mark.usefixtures("any_blocks")
def test_a_large_fit_notes_high_leverage_just_when_hc3_differs(oddity):
    data, term = cohort(8000).assign(w=1.0, g=lambda d: d.index % 2), "mis(a, var=0.5)"
    if oddity == "outlier":
        data.loc[5, ["l", "y"]] = 60.0, 0.0
    elif oddity == "rare level":
        data.loc[:2, "g"] = 2
    elif oddity == "heavy weight":
        data.loc[5, "w"] = 2000.0
    elif oddity == "few validated":
        data.loc[15:, "a_true"], term = np.nan, "mis(a, validation=a_true)"
    result = csme.ols(f"y ~ {term} + l + C(g)", data, sampling_weights="w").fit()
    differs = (result.with_cov("HC3").bse / result.bse).max() > 1.1
    assert differs == (oddity != "none")
    assert ("High leverage" in str(result.summary())) == differs


@pytest.mark.usefixtures("any_blocks")
def test_a_large_fit_notes_a_level_with_one_row():
    data = cohort(8000).assign(g=lambda d: d.index == 7)
    assert "HC3 is undefined" in " ".join(
        str(csme.ols("y ~ mis(a, var=0.5) + g", data).fit().summary()).split()
    )
