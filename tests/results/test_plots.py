"""Every plot draws what it should."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import cohort, ignoring_warnings

import csme
from csme.exceptions import CsmeError


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_dose_response_plot_shows_curve_band_naive_and_rug(data):
    result = csme.gformula("y ~ mis(a, var=0.1) * l", data).fit()
    figure, ax = plt.subplots()
    assert result.dose_response().plot(ax=ax) is figure
    curve, naive = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(curve, result.dose_response().mean)
    np.testing.assert_allclose(
        naive, result.naive.dose_response({"a": ax.lines[0].get_xdata()}).mean
    )
    assert len(ax.collections) == 2


def test_every_other_plot_draws():
    data = cohort(400).assign(t=lambda d: np.where(d.l + d.b > 0, "$yes^", "no$"))
    result = csme.doubly_robust(
        "y ~ mis(a, var=0.3) + mis(b, var=0.3) + t + l", data, ["t ~ l", "a + b ~ l"]
    )
    with ignoring_warnings():
        result = result.fit()
        line, fixed = {"a": [-1, 0, 1], "b": 0, "t": "no$"}, {"a": 0, "b": 0, "t": ["no$", "$yes^"]}
        grid = result.dose_response().doses
        figures = [
            result.dose_response(grid[grid.t == "no$"]).plot(),
            result.dose_response(fixed).plot(simultaneous=True),
            result.diagnostics().plot(),
            result.diagnostics().plot_residuals(),
            result.diagnostics().plot_residuals("a"),
            result.sensitivity({"a": [0, 0.3, 9], "b": [0, 0.3]}).plot(),
            result.sensitivity({"a": [0, 0.3]}, at=line).plot(),
            csme.ols("y ~ mis(a, var=0.3)", data, correction=csme.Simex(draws=2))
            .fit()
            .plot_extrapolation(),
        ]
    for figure in figures:
        assert (
            isinstance(figure, Figure) and figure.axes[0].has_data() and figure.axes[0].get_xlabel()
        )
        figure.canvas.draw()
    with pytest.raises(CsmeError, match="Hold the other treatments fixed"):
        result.dose_response().plot()


def test_a_plot_without_matplotlib_says_what_to_install(data, monkeypatch):
    curve = csme.gformula("y ~ mis(a, var=0.1)", data).fit().dose_response()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        curve.plot()
