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


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.pieces = set(), []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, text):
        self.pieces.append(text)


def assert_text_in_html(source, names=HOSTILE):
    page = Page(source)
    assert "script" not in page.tags and "table" in page.tags
    assert all(name in "".join(page.pieces) for name in names)
    # A notebook finds mathematics only between two marks in one piece of text.
    assert all(piece == "$" or "$" not in piece for piece in page.pieces)


def test_names_stay_text_in_html(hostile):
    at = {HOSTILE[0]: 0, "g": HOSTILE}
    shown = [
        hostile,
        hostile.summary(),
        hostile.dose_response(at),
        hostile.slope(),
        hostile.diagnostics(),
    ]
    for each in [*shown, hostile.contrast(at, at | {"g": "0"}), hostile.sensitivity([0.1])]:
        assert_text_in_html(each._repr_html_())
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


TABLES = {
    "summary2": lambda result: result.summary2(),
    "marginal effects": lambda result: result.get_margeff().summary(),
    "one table of a summary": lambda result: result.summary().tables[1],
    "t test": lambda result: result.t_test(np.eye(5)).summary(list(result.params.index)),
}


@pytest.mark.parametrize("table", TABLES)
def test_names_stay_text_in_statsmodels_other_tables(hostile, table):
    shown = TABLES[table](hostile)
    text = str(shown)
    assert_text_in_html(shown._repr_html_())
    latex = shown._repr_latex_()
    assert r"50\% \& \$5\_a\textasciicircum{}b \textbackslash{}input\{x\}" in latex
    assert "$<$script$>$" in latex
    assert str(shown) == text and all(name in text for name in HOSTILE)


def test_the_title_head_and_notes_of_summary2_stay_text(data):
    result = csme.ols("y ~ mis(a, var=0.1)", data).fit()
    summary = result.summary2(yname="y_1 <script>", title="R&D")
    summary.add_text("<script> at 5%")
    assert_text_in_html(summary.as_html(), ["y_1 <script>", "<script> at 5%"])
    for part in (r"\caption{R\&D}", r"\label{tab_1}", r"y\_1 $<$", r"at 5\%"):
        assert part in summary.as_latex("tab_1")


def test_names_stay_text_in_a_pilots_covariance(data):
    pilot = data.assign(again=data.a + np.random.default_rng(0).normal(0, 0.3, len(data)))
    errors = csme.ErrorCovariance.from_replicates(pilot, {HOSTILE[1]: ["a", "again"]})
    assert_text_in_html(errors._repr_html_(), [HOSTILE[1]])
