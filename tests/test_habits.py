"""What a statsmodels user types by habit gives the right number, or shows the way."""

import io
import re

import joblib
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import assume, given
from hypothesis import strategies as st
from support import DATA as FILES
from support import assert_same_fit, cohort, family, saved, z_scores

import csme
from csme.exceptions import CsmeError, CsmeWarning, ErrorTooLargeError
from csme.formula import frames

RNG = np.random.default_rng(0)
DATA = cohort(400, share=1).assign(
    g=RNG.choice(list("uvw"), 400),
    h=RNG.choice(list("pq"), 400),
    flag=RNG.random(400) < 0.5,
    other=RNG.random(400) < 0.4,
    n=RNG.integers(5, 30, 400),
)
DATA["share"], DATA["count"] = RNG.binomial(DATA.n, 0.4) / DATA.n, RNG.poisson(np.exp(DATA.y / 4))
NOISY = "mis(a, var=0.3)"


def notes(result):
    return " ".join(str(result.summary()).split())


@st.composite
def formulas(draw):
    codings = ["g", "C(g)", "C(g, Treatment('v'))", "C(g, Sum(omit=0))"]
    codings += [f"C(g, {name})" for name in ("Sum", "Helmert", "Poly", "Diff")]
    factors = st.sampled_from(
        ["a", "l", "flag", "other", "h", "I(b > 0)", draw(st.sampled_from(codings))]
    )
    terms = []
    for parts in draw(
        st.lists(st.lists(factors, min_size=1, max_size=3, unique=True), min_size=1, max_size=3)
    ):
        terms.append(parts[0] + "".join(draw(st.sampled_from(":*/")) + part for part in parts[1:]))
    return " + ".join(terms) + draw(st.sampled_from(["", " - 1", " + 0"]))


@given(formulas())
def test_any_formula_has_statsmodels_fitted_values(terms):
    theirs = smf.ols(f"y ~ {terms}", DATA).fit()
    assume(np.linalg.matrix_rank(theirs.model.exog) == len(theirs.params))
    flagged = re.sub(r"\ba\b", "mis(a, var=0)", terms)
    ours = csme.ols(f"y ~ {flagged}", DATA).fit()
    np.testing.assert_allclose(ours.predict(DATA), theirs.fittedvalues, atol=1e-7)
    assert (ours.df_model, ours.df_resid) == (theirs.df_model, theirs.df_resid)


def test_a_booleans_main_effect_keeps_its_name_and_may_be_set_to_a_share():
    result = csme.ols(f"y ~ flag / {NOISY}", DATA).fit()
    assert list(result.params.index[1:]) == ["flag", "flag[False]:mis(a)", "flag[True]:mis(a)"]
    low, middle, high = result.predict({"a": 1, "flag": [0, 0.5, 1]})
    assert middle == pytest.approx((low + high) / 2)


@pytest.mark.parametrize("name", ["nested_boolean", "ignored_variance"])
def test_files_keep_the_model_that_their_release_fitted(name):
    opened = csme.load(FILES / "changed_since_0.2.0" / f"{name}.csme")
    for result in (opened, csme.load(io.BytesIO(saved(opened)))):
        solved = result.with_cov("HC0")
        assert_same_fit(solved, opened)
        assert_same_fit(csme.load(io.BytesIO(saved(solved))).with_cov("HC0"), opened)


def test_a_full_set_of_contrasts_is_cell_means():
    result = csme.ols("y ~ C(g, Sum) - 1", DATA).fit()
    np.testing.assert_allclose(result.params, DATA.groupby("g").y.mean())
    assert result.df_model == 2


class LastIsReference:
    def code_with_intercept(self, levels):
        return patsy.ContrastMatrix(np.eye(len(levels)), [f"[{level}]" for level in levels])

    def code_without_intercept(self, levels):
        return patsy.ContrastMatrix(np.eye(len(levels))[:, :-1], [f"[{k}]" for k in levels[:-1]])


@pytest.mark.parametrize("coding", ["LastIsReference", "LastIsReference()", "Sum(omit=0)"])
def test_patsys_contrasts(coding):
    ours, theirs = (module.ols(f"y ~ C(g, {coding})", DATA).fit() for module in (csme, smf))
    pd.testing.assert_series_equal(ours.params, theirs.params)


@pytest.mark.parametrize("model", [csme.ols, csme.wls, csme.glm])
def test_weights_are_precisions(model):
    ours = model("y ~ mis(a, var=0) + l", DATA, weights="n").fit("HC3")
    assert_same_fit(ours, smf.wls("y ~ a + l", DATA, weights=DATA.n).fit(cov_type="HC3"))


def test_precisions_do_not_change_whom_an_effect_is_for():
    data = cohort(30_000).assign(w=lambda d: np.exp(d.l))
    result = csme.gformula("y_all ~ mis(a, var=0.5) + b_all + l", data, var_weights="w").fit()
    curve = result.dose_response({"a": [0, 1]})
    assert z_scores(curve.mean, curve.mean_se, [2, 3]).max() < 3.3
    with pytest.raises(CsmeError, match="sampling_weights="):
        csme.ipw(f"y ~ {NOISY}", DATA, "a ~ l", weights="n")


def test_proportions_take_their_trials_as_precisions_and_not_as_counts():
    ours = csme.logit("share ~ mis(a, var=0)", DATA, var_weights="n").fit()
    theirs = smf.glm("share ~ a", DATA, family=family("Binomial"), var_weights=DATA.n)
    assert_same_fit(ours, theirs.fit(cov_type="HC0", tol=1e-12), rtol=1e-6)
    with pytest.warns(CsmeWarning, match="For trials, use var_weights="):
        csme.logit(f"share ~ {NOISY}", DATA, freq_weights="n").fit()
    with pytest.warns(CsmeWarning, match=r"has fractions.*var_weights="):
        csme.ols(f"y ~ {NOISY}", DATA, freq_weights=DATA.n / 7).fit()


@pytest.mark.parametrize(("kind", "outcome"), [("Poisson", "count"), ("Binomial", "share")])
def test_a_familys_own_variance_is_used_or_refused(kind, outcome):
    own = family(kind)
    own.variance = sm.families.varfuncs.Power(1.5)
    theirs = smf.glm(f"{outcome} ~ a", DATA, family=own).fit(tol=1e-13).params
    np.testing.assert_allclose(csme.glm(f"{outcome} ~ a", DATA, own).fit().params, theirs, 1e-5)
    if kind == "Poisson":
        np.testing.assert_allclose(
            csme.glm("count ~ mis(a, var=0)", DATA, own).fit().params, theirs, 1e-5
        )
    else:
        with pytest.raises(CsmeError, match=r"a variance of its own.*likelihood"):
            csme.glm(f"share ~ {NOISY}", DATA, own, correction="corrected")


@pytest.mark.parametrize("function", [sm.graphics.plot_partregress_grid, sm.stats.anova_lm])
def test_statsmodels_may_not_refit_the_measured_values(function):
    result = csme.ols(f"y ~ {NOISY} + l", DATA).fit()
    with pytest.raises(CsmeError, match=r"uncorrected fit.*wald_test_terms"):
        function(result)
    with pytest.raises(AttributeError, match=r"no ssr.*wald_test"):
        sm.stats.anova_lm(result, result)


def test_notes_on_what_could_mislead():
    repeated = csme.ols("y ~ mis(a, replicates=[a2])", DATA).fit()
    assert "in the mean of a row's replicates" in repr(repeated.sensitivity(var=[0.2]))
    formula = "y ~ mis(a, reliability=0.8)"
    assert "within subset=" in notes(csme.ols(formula, DATA, subset=DATA.l > 0).fit())
    assert "subset=" not in notes(csme.ols(formula, DATA).fit())
    assert "not the likelihood's" in notes(
        csme.logit("flag ~ mis(a, var=1e-12) + I(a**2)", DATA).fit()
    )
    assert "likelihood" not in notes(csme.poisson(f"count ~ {NOISY}", DATA).fit())


def test_fullers_corn_yields():
    """Fuller (1987), example 1.2.1. His moments divide by n - 1."""
    nitrogen = [70, 97, 53, 64, 95, 64, 50, 70, 94, 69, 51]
    corn = {"y": [86, 115, 90, 86, 110, 91, 99, 96, 99, 104, 96], "a": nitrogen}
    slopes = [
        csme.ols(f"y ~ mis(a, var={v})", corn).fit().params.iloc[1] for v in (57, 57 * 10 / 11)
    ]
    assert slopes == pytest.approx([0.433, 0.423], abs=5e-4)


def test_the_arguments_of_fit():
    model = csme.logit(f"flag ~ {NOISY}", DATA)
    assert_same_fit(model.fit(disp=0, method="newton", tol=1e-8), model.fit())
    assert "Df Residuals" not in str(model.fit().summary(slim=True))


def test_a_series_is_the_only_variable_or_one_row():
    result = csme.ols(f"y ~ {NOISY}", DATA).fit()
    pd.testing.assert_series_equal(result.predict(DATA.a), result.predict(DATA))
    assert result.predict(DATA.iloc[3]).item() == pytest.approx(result.predict(DATA)[3])


def test_a_bootstrap_under_the_multiprocessing_backend():
    result, settings = csme.ols(f"y ~ {NOISY}", DATA).fit(), {"reps": 6, "seed": 1}
    with joblib.parallel_backend("multiprocessing"):
        resampled = result.with_cov("bootstrap", settings | {"n_jobs": 2})
    assert_same_fit(resampled, result.with_cov("bootstrap", settings))


def test_a_score_without_a_root_names_the_corrections_that_have_one():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        true = rng.normal(size=200)
        data = {"a": rng.normal(true, (7 / 3) ** 0.5), "y": rng.poisson(np.exp(true / 2))}
        try:
            csme.poisson("y ~ mis(a, var=7 / 3)", data).fit()
        except ErrorTooLargeError as error:
            assert "correction='calibration' (an approximation)" in str(error)
            return
    pytest.fail("Every data set had a root.")


@pytest.mark.parametrize(
    ("call", "way_on"),
    [
        (lambda: csme.ols(f"y ~ {NOISY}", DATA).fit(method="bfgs"), "Newton"),
        (lambda: csme.ols(f"y ~ {NOISY}", DATA).fit(scale="X2"), "allows for any dispersion"),
        (lambda: csme.ols(f"y ~ {NOISY}", DATA).fit(covtype="HC3"), "Did you mean 'cov_type'"),
        (lambda: csme.ols(f"y ~ {NOISY}", DATA).predict, "results' predict"),
        (lambda: csme.ols(f"y ~ {NOISY} + offset(l)", DATA), "offset='l'"),
        (lambda: csme.ols(f"Surv(y, flag) ~ {NOISY}", DATA), "status='flag'"),
        (lambda: csme.ols(f"y ~ {NOISY} + (1 | g)", DATA), "'cluster'"),
        (lambda: csme.ols(f"y ~ {NOISY} + cr(l, df=4)", DATA), "constraints='center'"),
        (lambda: csme.ols("y ~ mis(a, reliability=share)", DATA), "give var= or sd= a column"),
        (lambda: csme.ipw(f"y ~ {NOISY}", DATA, "a ~ l", trim=0.01), "doubly_robust"),
    ],
)
def test_a_dead_end_shows_the_way(call, way_on):
    with pytest.raises((CsmeError, AttributeError), match=way_on):
        call()


def test_the_way_on_for_a_spline_works():
    assert len(csme.ols("y ~ cr(l, df=4, constraints='center')", DATA).fit().params) == 5


def test_frames_are_read_through_the_stable_namespace_of_narwhals():
    assert frames.narwhals.__name__.startswith("narwhals.stable.")
