"""The summary, in every format."""

import csv
import io
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary
from support import DATA

import csme

HOSTILE = ["<script>x</script>", r"50% & $5_a^b \input{x}", '=1+1,"q"']


def test_summary_says_what_was_done(data):
    data.loc[:2, "l"] = np.nan
    summary = csme.logit("binary ~ mis(a, var=0.1) + l", data).fit("bias_corrected").summary()
    reliability = 1 - 0.1 / data.a[3:].var(ddof=0)
    assert isinstance(summary, Summary)
    for pattern in (
        r"Correction: +conditional score",
        r"Covariance Type: +Fay-Graubard",
        r"No. Observations: +997",
        r"Rows Dropped: +3",
        rf"\na +given +0.1 +{reliability:.3f}",
    ):
        assert re.search(pattern, str(summary))


def test_a_note_points_to_hc3_only_where_leverage_is_high(data):
    cubic = csme.ols("y ~ poly(mis(a, var=0.05), 3) + l", pd.read_csv(DATA / "cubic.csv")).fit()
    assert "HC3" in str(cubic.summary())
    assert "leverage" not in str(cubic.with_cov("HC3").summary())
    assert "HC3" not in str(csme.ols("y ~ mis(a, var=0.1) + l", data).fit().summary())


@pytest.fixture
def hostile(data):
    data = data.assign(g=np.array(["0", *HOSTILE])[data.index % 4]).rename(
        columns={"a": HOSTILE[0], "y": "=cmd()"}
    )
    return csme.ipw(
        f"`=cmd()` ~ mis(`{HOSTILE[0]}`, var=0.1) + g",
        data,
        [f"`{HOSTILE[0]}` ~ g"],
        treatment=[HOSTILE[0], "g"],
    ).fit()


def test_names_stay_text_in_html(hostile):
    class Page(HTMLParser):
        def __init__(self, source):
            super().__init__()
            self.tags, self.text = set(), ""
            self.feed(source)

        def handle_starttag(self, tag, attributes):
            self.tags.add(tag)

        def handle_data(self, text):
            self.text += text

    at = {HOSTILE[0]: 0, "g": HOSTILE}
    shown = [
        hostile,
        hostile.summary(),
        hostile.dose_response(at),
        hostile.slope(),
        hostile.diagnostics(),
    ]
    for each in [*shown, hostile.contrast(at, at | {"g": "0"}), hostile.sensitivity([0.1])]:
        page = Page(each._repr_html_())
        assert "script" not in page.tags and "table" in page.tags
        assert all(name in page.text for name in HOSTILE)
        assert "object at" not in repr(each)


def test_names_stay_text_in_latex_and_csv(hostile):
    latex = hostile.summary().as_latex()
    assert r"50\% \& \$5\_a\textasciicircum{}b \textbackslash{}input\{x\}" in latex
    assert "<script>" not in latex
    rows = list(csv.reader(io.StringIO(hostile.summary().as_csv())))
    assert all(
        any(row[0] == name and len(row) == 7 for row in rows) for name in hostile.params.index
    )
    assert rows[1][1] == "'=cmd()"
