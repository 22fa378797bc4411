"""The table and the plot of what the data say about the error."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import cohort

import csme
from csme.exceptions import UnsupportedError

DATA = cohort(600, share=0.5)


def test_the_frame_says_what_this_estimator_relies_on():
    def relied_on(correction):
        result = csme.ols(
            "y_all ~ mis(a, validation=a_true) + l", DATA, correction=correction
        ).fit()
        frame = result.error_diagnostics().summary_frame().set_index("assumption")
        assert frame.loc["the error is not differential", "status"] == "no sign"
        return set(frame.index[frame["relied_on"]])

    assert "the error is not differential" in relied_on("auto") - relied_on(
        csme.Calibration("raking")
    )
    assert "the error is classical" in relied_on("corrected") - relied_on("auto")
    assert relied_on("naive") == {"no number is a code for a missing value"}


def test_the_plot_has_a_calibration_only_with_references():
    formula = "y_all ~ mis(a, replicates=[a2]) + mis(b, biomarker=b_bio) + l"
    diagnostics = pickle.loads(pickle.dumps(csme.ols(formula, DATA).fit().error_diagnostics()))
    repeats, references = diagnostics.plot(), diagnostics.plot("b")
    titles = ["Difference against mean", "Normal quantile plot", "Calibration"]
    assert [ax.get_title() for ax in references.axes] == titles and len(repeats.axes) == 2
    drawn = repeats.axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(drawn.T, [(DATA.a + DATA.a2)[:300] / 2, (DATA.a - DATA.a2)[:300]])
    assert "no sign" in repr(diagnostics) and "not checked" not in repr(diagnostics)
    plt.close("all")


def test_an_assumed_error_has_nothing_to_plot():
    with pytest.raises(UnsupportedError, match="sensitivity"):
        csme.ols("y_all ~ mis(a, var=0.5)", DATA).fit().error_diagnostics().plot()
