"""Names from the data stay text in every table that is written as HTML or LaTeX."""

import re

import numpy as np
import pytest
from support import ignoring_warnings, in_units

import csme

TAG = "<b>x</b>"
DATA = in_units().assign(
    g=lambda d: np.where(d.treated, f"{TAG} $1_a% $2", "0"),
    a_1=lambda d: d.a,
    site_no=lambda d: d.id % 2,
)


@pytest.fixture(scope="module")
def result():
    with ignoring_warnings():
        return csme.ols("y ~ mis(a_1, replicates=[a2], by=site_no) + g", DATA).fit()


TABLES = {
    "summary": lambda r: r.summary(),
    "one of its tables": lambda r: r.summary().tables[1],
    "summary2": lambda r: r.summary2(),
    "margins": lambda r: r.get_margeff().summary(),
    "t test": lambda r: r.t_test(np.eye(3)).summary(xname=list(r.params.index)),
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_in_statsmodels_tables(result, table):
    html = table(result).as_html()
    assert TAG not in html and html.count("&lt;b&gt;x&lt;/b&gt;") == 1
    latex = getattr(table(result), "as_latex", None) or table(result).as_latex_tabular
    # statsmodels itself begins a line with a comment.
    assert not re.search(r"(?<![\\\n])[_%]", latex()) and r"\$1\_a\% \$2" in latex()
    assert f"{TAG} $1_a% $2" in str(table(result))


@pytest.mark.parametrize(
    "shown",
    [
        lambda r: r,
        lambda r: r.sensitivity(var=[0.1]),
        lambda r: (
            csme.gformula("y ~ mis(a, sd=0.5) + g", DATA, treatment="g").fit().dose_response()
        ),
    ],
    ids=["results", "sensitivity", "doses"],
)
def test_in_a_notebook(result, shown):
    html = shown(result)._repr_html_()
    assert TAG not in html and "&lt;b&gt;x" in html and "$1_a% $" not in html


@pytest.mark.parametrize("name", ["se", "estimate", "note", "mean"])
def test_a_dose_that_is_named_like_a_column_of_the_table(name):
    result = csme.gformula(f"y ~ mis({name}, sd=0.5)", DATA.rename(columns={"a": name})).fit()
    at = {name: [0.0, 1.25]}
    for frame in (result.sensitivity(var=[0.25], at=at), result.dose_response(at)):
        frame = frame.summary_frame().reset_index()
        assert frame.columns.is_unique and frame.isin([1.25]).any(axis=None)
