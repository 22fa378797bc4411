"""Each member of statsmodels' results has its value at zero error, or says what to use."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.imputation import mice
from support import RATES, cohort, family, followed, ignoring_warnings, labelled, z_scores

import csme
from csme.exceptions import CsmeError, CsmeWarning
from csme.results.absent import ABSENT

DATA = cohort(300).assign(g=list("uvw") * 100, w=np.linspace(0.5, 3, 300), unit=np.arange(300) // 5)
DATA = DATA.assign(event=1 * (DATA.y > 2), size=np.exp(DATA.y / 4), flag=1 * (DATA.b > 0))
TERMS, NEW = "{} + l + flag + C(g)", DATA[:5]
GAMMA = family("Gamma", "Log")
PAIRS = {
    "ols": (csme.ols, smf.ols, "y", {}),
    "wls": (csme.wls, smf.wls, "y", {"weights": DATA.w}),
    "logit": (csme.logit, smf.logit, "event", {}),
    "binomial": (csme.glm, smf.glm, "event", {"family": family("Binomial")}),
    "gamma": (csme.glm, smf.glm, "size", {"family": GAMMA, "var_weights": DATA.w}),
}


def pair(kind):
    ours, theirs, outcome, options = PAIRS[kind]
    settings = {"cov_type": "HC0"} | ({"disp": 0, "tol": 1e-12} if kind[1:] != "ls" else {})
    return (
        ours(f"{outcome} ~ {TERMS.format('mis(a, var=0)')}", DATA, **options).fit(**settings),
        theirs(f"{outcome} ~ {TERMS.format('a')}", DATA, **options).fit(**settings),
    )


def by_name(result, values):
    """The two order their columns differently."""
    names = [name.replace("mis(a)", "a") for name in result.params.index]
    return np.asarray(values)[..., np.argsort(names)]


def margins(result, *arguments, **options):
    frame = result.get_margeff(*arguments, **options).summary_frame()
    return frame.rename({"mis(a)": "a"}).sort_index()


def steps(result):
    """statsmodels' step in a weighted or non-canonical model is another approximation."""
    influence = result.get_influence()
    return by_name(result, influence.dfbeta if hasattr(influence, "dfbeta") else influence.d_params)


NUMBERS = {
    "conf_int": lambda r: by_name(r, r.conf_int().T),
    "cov_params": lambda r: by_name(r, by_name(r, r.cov_params()).T),
    "cov_params_default": lambda r: by_name(r, by_name(r, r.cov_params_default).T),
    "f_test": lambda r: r.f_test("l = flag, flag = 0").pvalue,
    "t_test": lambda r: r.t_test("l = flag").summary_frame(),
    "wald_test": lambda r: r.wald_test("l = 0, flag = 0", scalar=True).pvalue,
    "wald_test_terms": lambda r: r.wald_test_terms(scalar=True).table.loc["C(g)"].astype(float),
    "t_test_pairwise": lambda r: r.t_test_pairwise("C(g)").result_frame.astype(float),
    "predict": lambda r: r.predict(NEW),
    "get_prediction": lambda r: r.get_prediction(NEW).summary_frame().iloc[:, :2],
    "get_margeff": margins,
    "get_robustcov_results": lambda r: np.sort(
        r.get_robustcov_results("cluster", groups=DATA.unit).bse
    ),
    "summary2": lambda r: by_name(r, r.summary2().tables[1].T),
    "family": lambda r: r.family.variance(0.3),
    **{
        name: lambda r, name=name: by_name(r, getattr(r, name))
        for name in ("params", "bse", "tvalues", "pvalues")
    },
}
# They give no numbers, or have tests of their own.
ELSEWHERE = [
    "cov_kwds",
    "get_influence",
    "initialize",
    "load",
    "model",
    "remove_data",
    "save",
    "summary",
]


@pytest.mark.parametrize("kind", PAIRS)
def test_every_public_member(kind):
    ours, theirs = pair(kind)
    for name in (name for name in dir(theirs) if not name.startswith("_")):
        if name in ABSENT:
            with pytest.raises(AttributeError, match=f"no {name}. .*(Use|use|predict|converged)"):
                getattr(ours, name)
        elif name in ELSEWHERE:
            assert getattr(ours, name) is not None
        elif name == "cov_type":
            assert ours.cov_type == theirs.cov_type
        elif (kind, name) != ("gamma", "get_margeff"):  # statsmodels' ignores the weights
            read = NUMBERS.get(name, lambda r, name=name: getattr(r, name))
            np.testing.assert_allclose(read(ours), read(theirs), 2e-5, 1e-9, err_msg=name)


@pytest.mark.parametrize("kind", ["ols", "logit"])
def test_influence_is_statsmodels(kind):
    ours, theirs = pair(kind)
    np.testing.assert_allclose(steps(ours), steps(theirs), atol=1e-8)
    first, second = ours.get_influence(), theirs.get_influence()
    np.testing.assert_allclose(first.hat_matrix_diag, second.hat_matrix_diag, rtol=1e-6)
    if kind == "logit":
        np.testing.assert_allclose(first.cooks_distance, second.cooks_distance, rtol=1e-6)


def test_influence_is_about_the_change_without_the_row():
    formula = "y ~ mis(a, replicates=[a2]) + l"
    result = csme.ols(formula, DATA).fit("fieller")
    worst = result.get_influence().summary_frame().cooks_d.idxmax()
    change = result.params - csme.ols(formula, DATA.drop(worst)).fit("fieller").params
    np.testing.assert_allclose(result.get_influence().d_params[worst], change, atol=0.002)


@pytest.mark.parametrize(
    ("at", "options"),
    [
        (at, {"method": m})
        for at in ("overall", "mean", "median", "zero")
        for m in ("dydx", "eydx", "dyex")
    ]
    + [("overall", {"dummy": True}), ("mean", {"dummy": True}), ("overall", {"method": "eyex"})],
)
def test_marginal_effects_are_statsmodels(at, options):
    ours, theirs = pair("logit")
    with np.errstate(all="ignore"):
        found, wanted = (margins(result, at, **options).iloc[:, :2] for result in (ours, theirs))
    np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-10)


def test_marginal_effects_are_those_at_the_true_values():
    data = labelled(40_000)
    eta = data.c_all + 0.8 * data.x_all + 0.5 * data.l - 0.5
    data["y"], slope = 1 * (data.chance < expit(eta)), np.mean(expit(eta) * expit(-eta))
    result = csme.logit(f"y ~ mis(c, var=0.25) + mis(x, {RATES}) + l", data).fit()
    found, naive = result.get_margeff(), result.naive.get_margeff()
    truth = slope * np.array([1, 0.8, 0.5])
    assert z_scores(found.margeff, found.margeff_se, truth).max() < 3.3
    assert z_scores(naive.margeff, naive.margeff_se, truth).max() > 10
    held = result.get_margeff("mean", atexog={"mis(c)": 1, 2: 0, "l": 0})
    risk = expit(result.params.iloc[:2].sum())
    np.testing.assert_allclose(held.margeff, result.params[1:] * risk * (1 - risk))
    assert "dy/dx" in str(found.summary())


LARGE = cohort(60_000, seed=1).assign(unit=np.arange(60_000) // 3)
EXACT = "y_all ~ {} + b_all + l"


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (EXACT.format("mis(a, var=0.5)"), {}),
        (EXACT.format("mis(a, var=0.5) + I(a**2)"), {}),
        (EXACT.format("mis(a, var=0.5)"), {"correction": "conditional"}),
        (EXACT.format("mis(a, var=0.5)"), {"correction": "calibration"}),
        (EXACT.format("mis(a, var=0.5)"), {"absorb": "unit"}),
        (EXACT.format("mis(a, replicates=[a2])"), {}),
        (EXACT.format("mis(a, validation=a_true)"), {}),
        (EXACT.format("mis(a, validation=a_true)"), {"correction": csme.Calibration("raking")}),
        (EXACT.format("mis(a, validation=a_true)"), {"validation_data": cohort(30_000, 1)}),
        (EXACT.format("mis(a, biomarker=a_bio)"), {}),
        (EXACT.format("mis(a, instrument=a2)"), {}),
        (EXACT.format("mis(a, instrument=a2)"), {"absorb": "unit"}),
        ("mis(y, replicates=[y2]) ~ mis(a, replicates=[a2]) + b_all + l", {}),
        ("mis(y, validation=y_true) ~ mis(a, validation=a_true) + b_all + l", {}),
    ],
)
def test_scale_and_rsquared_are_those_at_the_true_values(formula, options):
    with ignoring_warnings():
        result = csme.ols(formula, LARGE, **options).fit()
    assert result.scale == pytest.approx(0.49, abs=0.03) and result.naive.scale > 0.7
    assert result.rsquared_adj == pytest.approx(1 - 0.49 / LARGE.y_all.var(), abs=0.012)


def test_the_dispersion_of_other_families_labels_and_weighted_fits():
    data, rng = labelled(60_000), np.random.default_rng(0)
    data["size"] = rng.gamma(4, np.exp(0.6 * data.c_all) / 4)
    gamma = csme.glm("size ~ mis(c, var=0.25)", data, GAMMA).fit()
    assert gamma.scale == pytest.approx(0.25, abs=0.01) and gamma.naive.scale > 0.3
    data["y"] = 2 * data.x_all + data.noise
    assert csme.ols(f"y ~ mis(x, {RATES})", data).fit().scale == pytest.approx(1, abs=0.03)
    data["y"] = data.a_all + data.l + data.noise
    for outcome in (None, "y ~ a + l"):
        marginal = csme.ipw("y ~ mis(a, var=0.09)", data, "a ~ l", outcome=outcome).fit()
        assert marginal.scale == pytest.approx(1 + 1 / 3, abs=0.03)


def test_what_has_no_meaning_says_why():
    logit = pair("logit")[0]
    with pytest.raises(AttributeError, match="Only a linear model has rsquared"):
        _ = logit.rsquared
    with pytest.raises(AttributeError, match=r"no exact correction.*naive.scale"):
        _ = csme.ols("y ~ I(mis(a, var=0.3) > 0)", DATA, correction=csme.Simex(draws=5)).fit().scale
    panel = csme.ols("y ~ mis(a, var=0.3)", DATA, absorb="unit").fit()
    cox = csme.phreg("t ~ mis(a, var=0.3)", followed(200), "died").fit()
    for call, message in [
        (panel.get_influence, "subset="),
        (cox.get_margeff, "time="),
        (lambda: logit.get_margeff("all"), "at='overall'"),
        (lambda: logit.get_margeff(atexog={"b": 1}), "the columns are"),
        (lambda: logit.t_test_pairwise("l"), r"Those are: 'C\(g\)'"),
    ]:
        with pytest.raises(CsmeError, match=message):
            call()


def test_multiple_imputation_pools_by_rubins_rules():
    data = DATA[["y", "a", "l"]].assign(l=DATA.l.where(DATA.index % 4 > 0))
    imputing = mice.MICE("y ~ mis(a, var=0.5) + l", csme.GLM, mice.MICEData(data))
    pooled, fits = imputing.fit(1, 4), imputing.results_list
    params = pd.concat([fit.params for fit in fits], axis=1)
    variances = np.mean([fit.bse**2 for fit in fits], axis=0) + 1.25 * params.var(axis=1)
    np.testing.assert_allclose(pooled.params, params.mean(axis=1))
    np.testing.assert_allclose(pooled.bse**2, variances)
    assert "mis(a)" in str(pooled.summary())


def test_stargazer_makes_a_table():
    stargazer = pytest.importorskip("stargazer.stargazer")
    result = csme.ols("y ~ mis(a, var=0.5) + l", DATA).fit()
    table = stargazer.Stargazer([result, result.naive, *pair("logit")])
    for text in (table.render_html(), table.render_latex()):
        for number in (result.params["mis(a)"], result.bse["mis(a)"], result.rsquared):
            assert f"{number:.3f}" in text


def test_a_calibration_says_that_its_means_are_off_where_its_slopes_are_not():
    counts = LARGE.assign(y=np.random.default_rng(0).poisson(np.exp(0.5 * LARGE.a_all)))
    result = csme.poisson("y ~ mis(a, validation=a_true)", counts).fit()
    result.get_margeff(), result.contrast({"a": 1}, {"a": 0}, "ratio")
    assert result.params.iloc[0] == pytest.approx(0.047, abs=0.01)
    for call in (result.predict, result.dose_response, lambda: result.get_margeff("mean")):
        with pytest.warns(CsmeWarning, match=r"too high by roughly 0\.04"):
            call()
    with pytest.raises(CsmeError, match="spread of the true values"):
        result.get_margeff(method="dyex")


def test_counts_and_offsets():
    data, formula = DATA.assign(n=1 + 3 * (DATA.l > 0)), "event ~ mis(a, var=0.3) + l"
    counted = csme.logit(formula, data, freq_weights="n").fit()
    repeated = csme.logit(formula, data.loc[data.index.repeat(data.n)]).fit()
    np.testing.assert_allclose(margins(counted, "median"), margins(repeated, "median"), rtol=1e-6)
    shifted = csme.ols("y ~ mis(a, var=0)", DATA, offset="b").fit()
    assert shifted.rsquared == pytest.approx(smf.ols("I(y - b) ~ a", DATA).fit().rsquared)


@pytest.mark.parametrize("term", ["np.log(mis(a, var=0.5) + 9)", "np.sqrt(mis(a, var=0.5) + 9)"])
def test_imputation_goes_on_where_the_scale_is_unknown(term):
    data = cohort(300)[["y", "a", "l"]]
    imputer = mice.MICEData(data.assign(l=data.l.where(data.index % 10 > 0)))
    options = {"correction": csme.Simex(draws=2, seed=1)}
    imputing = mice.MICE(f"y ~ {term} + l", csme.GLM, imputer, 0, options)
    with pytest.warns(CsmeWarning, match="do not depend on it"):
        pooled = imputing.fit(1, 3)
    fits = imputing.results_list
    within, between = (
        np.mean([r.bse**2 for r in fits], 0),
        np.var([r.params for r in fits], 0, ddof=1),
    )
    np.testing.assert_allclose(pooled.bse, np.sqrt(within + 4 / 3 * between))
    with pytest.raises(AttributeError, match="cannot be estimated"):
        _ = fits[0].scale
