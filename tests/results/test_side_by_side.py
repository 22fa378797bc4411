"""Fits side by side: the right numbers in the right rows."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import ignoring_warnings

import csme
from csme import mis  # noqa: F401, for statsmodels' formulas
from csme.exceptions import InputError, OptionError
from csme.results.term_names import term_names


def study(rows=400):
    rng = np.random.default_rng(0)
    true, x = rng.normal(5, 1, rows), rng.integers(0, 2, rows)
    a, a2 = rng.normal(true, 0.5, (2, rows))
    data = pd.DataFrame({"a": a, "a2": a2, "l": rng.normal(size=rows), "y": rng.normal(true)})
    for rater in ("x", "x2", "x3"):
        data[rater] = np.where(rng.random(rows) < 0.9, x, 1 - x)
    return data.assign(
        g=rng.choice(["u", "v:1", "w]"], rows),
        q=pd.cut(data.l, [-5, 0, 5]),
        is_old=rng.random(rows) < 0.5,
        b=1 * (rng.logistic(true - 5) > 0),
        k=np.digitize(rng.logistic(true), [4, 6]),
        count=rng.negative_binomial(2, 0.4, rows),
        t=rng.exponential(np.exp(2.5 - true / 2)),
        id=np.arange(rows) // 8,
    )


DATA = study()


def rows_of(table):
    """The cells of the HTML by the label of their row; after "|", those of the row below."""
    found, label = {}, None
    for row in table.as_html().split("<tr")[2:]:
        stub, *cells = (c.strip() for c in re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row))
        label = stub or f"{label}|"
        assert label not in found
        found[label] = [cell.replace("\N{MINUS SIGN}", "-") for cell in cells]
    return found


def numbers(cells):
    return [float(number) for cell in cells for number in re.findall(r"[-\d.e+]+", cell)]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("mis(a, var=0) * g + I(a**2) + q + is_old", "g * a + I(a ** 2) + q + is_old"),
        ("mis(np.log(a), var=0) * l", "l * np.log(a)"),
        ("mis(a / 10, var=0) + mis(l, var=0)", "I(a/10) + mis(l, var=.1)"),
        ("I(mis(a - l, var=0)**2)", "I((a - l)**2)"),
        ("bs(mis(a, var=0), df=4)", "bs(a, df=4)"),
        ("C(mis(x, sensitivity=1, specificity=1)) * l", "C(x) * l"),
    ],
)
def test_the_same_coefficient_is_in_one_row(ours, theirs):
    with ignoring_warnings():
        fits = [smf.ols(f"y ~ {theirs}", DATA).fit()]
        fits.append(csme.ols(f"y ~ {ours}", DATA, correction="naive").fit())
    rows = list(rows_of(csme.table(fits)).items())
    assert rows[2 * len(fits[0].params)][0] == "Outcome"
    for label, cells in rows[: 2 * len(fits[0].params) : 2]:
        assert "mis" not in label and cells[0] == cells[1] != ""


@given(st.permutations(["a", "np.log(b)", "C(g)[T.u:v]", "I(c[1:] ** 2)"]), st.integers(1, 4))
def test_names_match_in_any_order_and_no_others_do(factors, count):
    name = ":".join(sorted(factors[:count]))
    flagged = re.sub(r"\b([abcg])\b", r"mis(\1, var=1)", ":".join(factors[:count]))
    (key, _), (other, label) = term_names([name])[0], term_names([flagged])[0]
    assert key == other and len(key) == count and label == ":".join(factors[:count])
    assert len({one.key for one in term_names([name, flagged, "z"])}) == 3


def test_what_stands_below_the_estimates():
    labelled = "y ~ mis(a, var=0.25) + mis(x, sensitivity=0.9, specificity=0.8)"
    fit = csme.ols(labelled, DATA, absorb="id").fit()
    rated = csme.logit("b ~ C(mis(x, replicates=[x2, x3]))", DATA).fit()
    loaded = pickle.loads(pickle.dumps(fit))
    rows = rows_of(csme.table([fit.naive, loaded, rated, smf.ols("y ~ a", DATA[:100]).fit()]))
    assert "fit" not in vars(loaded._origin)
    assert numbers(rows["a"])[1] == round(fit.params["mis(a)"], 3)
    assert numbers(rows["a|"])[1] == round(fit.bse["mis(a)"], 3)
    expected = {
        "Outcome": ["y", "y", "b", "y"],
        "Model": ["linear", "linear", "logit", "linear"],
        "Correction": ["none", "corrected score", "corrected score", "none"],
        "Error in a": ["", "given", "", ""],
        "Reliability of a": ["", f"{1 - 0.25 / DATA.a.var():.2f}", "", ""],
        "Error in x": ["", "given", "3 raters", ""],
        "Specificity of x": ["", "0.80", "", ""],
        "Covariance": ["cluster", "cluster", "sandwich", "nonrobust"],
        "Clusters": ["50", "50", "", ""],
        "Fixed effects": ["id", "id", "", ""],
        "Rows": ["400", "400", "400", "100"],
    }
    assert {name: rows[name] for name in expected} == expected


def test_ratios_have_each_fits_own_interval():
    fits = [
        csme.logit("b ~ mis(a, replicates=[a2])", DATA.assign(a2=DATA.a2[:30])).fit("fieller"),
        smf.glm("b ~ a", DATA, family=sm.families.Binomial()).fit(),
        smf.phreg("t ~ a", DATA, status=DATA.b).fit(),
        smf.probit("b ~ a", DATA).fit(disp=0),
    ]
    table = csme.table(fits, exponentiate=True, alpha=0.1)
    rows, limits = rows_of(table), [np.asarray(fit.conf_int(alpha=0.1))[-1] for fit in fits]
    assert numbers(rows["a|"]) == pytest.approx([*np.exp(limits[:3]).flat, *limits[3]], abs=0.005)
    assert rows["Estimates"] == ["odds ratio", "odds ratio", "hazard ratio", "coefficient"]
    assert "(4) is not exponentiated" in table.as_html() and "90% confidence" in table.as_text()


def test_levels_thresholds_and_alpha():
    levels = smf.mnlogit("k ~ a", DATA).fit(disp=0)
    ordered = OrderedModel(DATA.k, DATA[["a"]], distr="logit").fit(disp=0)
    counts = smf.negativebinomial("count ~ a", DATA).fit(disp=0)
    rows = rows_of(csme.table([levels, ordered, counts], exponentiate=True))
    slopes = [*levels.params.loc["a"], ordered.params["a"], counts.params["a"]]
    assert numbers(rows["a"]) == pytest.approx(np.exp(slopes), abs=0.005)
    limits = np.exp(levels.conf_int().loc["2", "a"])
    assert numbers(rows["a|"])[2:4] == pytest.approx(list(limits), abs=0.005)
    assert rows["Outcome"] == ["k, vs 0", "k, vs 0", "k", "count"]
    for name, fit in {"0/1": ordered, "1/2": ordered, "alpha": counts}.items():
        assert numbers(rows[name]) == pytest.approx([fit.params[name]], abs=0.005)


def test_small_numbers_keep_their_digits():
    fit = smf.ols("y ~ I(a * 1e3) + I(l * 1e9)", DATA).fit()
    cells = [numbers(own)[0] for own in list(rows_of(csme.table(fit)).values())[:6]]
    assert (abs(cells[::2] - fit.params) < 0.05 * fit.bse).all()
    assert cells[1::2] == pytest.approx(list(fit.bse), rel=0.05)


def test_notes_of_what_cannot_be_trusted():
    with pytest.warns(ConvergenceWarning):
        stopped = csme.logit("b ~ mis(a, var=0.25)", DATA).fit(maxiter=1)
    assert "(1) did not converge" in csme.table([stopped]).as_html()
    whole, part = (csme.ols("y ~ mis(a, var=0.1) + rcs(l, 3)", d).fit() for d in (DATA, DATA[:200]))
    assert "knots of rcs(l, 3) differ" in csme.table([whole, part]).as_html()
    assert "knots" not in csme.table([whole, whole.naive]).as_html()


def test_names_stay_text():
    odd = "<b>$1_a% & $2"
    data = DATA.assign(g=np.where(DATA.is_old, odd, "0"), y_1=-DATA.y)
    table = csme.table(
        [smf.ols("y_1 ~ a + g", data).fit(), smf.ols("y_1 ~ a", data).fit()], [1, odd]
    )
    assert table.as_text().count(odd) == 2 and table.as_text().isascii()
    assert "<b>" not in table._repr_html_() and table.as_html().count("&lt;b&gt;") == 2
    latex = table.as_latex()
    assert latex.count(r"$<$b$>$\$1\_a\% \& \$2") == 2 and not re.search(r"(?<!\\)[_%]", latex)
    assert latex.count(r"\begin{tabular}") == 1 and latex.count(r"\midrule") == 2
    assert "$-$0." in latex and latex.isascii()


def test_bad_input():
    model = csme.ols("y ~ mis(a, var=0.25)", DATA)
    fit = model.fit()
    for arguments, message in [
        (([],), "at least one"),
        (([fit, model],), r"results\[1\].*Call its fit"),
        (([fit.slope()],), "summary_frame"),
        (({"one": fit},), "values"),
        (([fit], ["one", "two"]), "one name for each"),
    ]:
        with pytest.raises(InputError, match=message):
            csme.table(*arguments)
    with pytest.raises(OptionError, match="log or logit"):
        csme.table([fit], exponentiate=True)
    with pytest.raises(OptionError, match="True or False"):
        csme.table([fit], exponentiate=[False])
