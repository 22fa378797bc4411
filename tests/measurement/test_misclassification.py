"""Wrong labels, corrected by their rates."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import (
    MATRIX,
    RATES,
    assert_recovers,
    assert_same_fit,
    family,
    ignoring_warnings,
    label,
    labelled,
    saved,
)

import csme
from csme.exceptions import CsmeWarning, ErrorTooLargeError

SMALL, LARGE = labelled(800), labelled(60_000, seed=1)
NAMES = {"eval_env": {"MATRIX": MATRIX}}
EXPOSURE = f"d_all ~ mis(x, {RATES}) + l"


@given(st.lists(st.integers(60, 200), min_size=4, max_size=4), *[st.floats(0.85, 1)] * 2)
def test_a_two_by_two_table_gives_the_matrix_method(counts, sensitivity, specificity):
    """With Greenland's (1988) variance for known rates."""
    table = pd.DataFrame({"case": [1, 1, 0, 0], "x": [1, 0, 1, 0], "n": counts})
    formula = f"case ~ mis(x, sensitivity={sensitivity}, specificity={specificity})"
    result = csme.logit(formula, table, freq_weights="n").fit()
    exposed, totals = np.array(counts[::2]), np.add(counts[::2], counts[1::2])
    youden, seen = sensitivity + specificity - 1, exposed / totals
    true = (seen - (1 - specificity)) / youden
    variance = np.sum(seen * (1 - seen) / totals / (youden * true * (1 - true)) ** 2)
    assert result.params.iloc[1] == pytest.approx(-np.diff(special.logit(true))[0], abs=1e-9)
    assert result.bse.iloc[1] == pytest.approx(np.sqrt(variance), rel=1e-8)


LINKS = [("Binomial", link) for link in ("Logit", "Probit", "CLogLog", "Log")]


@pytest.mark.parametrize("kind", [*LINKS, ("Gaussian", "Identity"), ("Poisson", "Log")])
@pytest.mark.parametrize(
    "formula",
    [
        "d ~ mis(x, sensitivity=1, specificity=1) * l",
        "mis(d, sensitivity=1, specificity=1) ~ x + l",
        "d ~ mis(g, matrix=perfect) + l",
    ],
)
def test_perfect_rates_give_statsmodels_fit(formula, kind):
    perfect = pd.DataFrame(np.eye(3), list("abc"), list("abc"))
    result = csme.glm(formula, SMALL, family(*kind), eval_env={"perfect": perfect}).fit()
    plain = formula.replace("mis(", "").replace(", sensitivity=1, specificity=1)", "")
    model = smf.glm(plain.replace(", matrix=perfect)", ""), SMALL, family=family(*kind))
    assert_same_fit(result, model.fit(method="newton", cov_type="HC0", tol=1e-12), 1e-6)
    assert_same_fit(result, result.naive)


def test_an_exposure_an_outcome_and_both():
    assert_recovers(csme.logit(EXPOSURE, LARGE).fit(), [-0.5, 0.8, 0.5])
    assert_recovers(csme.logit(f"mis(d, {RATES}) ~ x_all + l", LARGE).fit(), [-0.5, 0.8, 0.5])
    both = f"mis(d, {RATES}) ~ mis(x, {RATES}) + l"
    assert_recovers(csme.logit(both, LARGE).fit(), [-0.5, 0.8, 0.5])


def test_recall_bias():
    formula = "d_all ~ mis(recalled, sensitivity=recall, specificity=0.9) + l"
    assert_recovers(csme.logit(formula, LARGE).fit(), [-0.5, 0.8, 0.5])


@pytest.mark.parametrize("kind", [*LINKS, ("Binomial", "Identity")])
def test_any_link(kind):
    base = family(*kind).link(np.array([0.25, 0.45]))
    eta = base[0] + np.diff(base) * LARGE.x_all + 0.08 * LARGE.l
    data = LARGE.assign(y=1 * (LARGE.chance < family(*kind).link.inverse(eta)))
    result = csme.glm(f"y ~ mis(x, {RATES}) + l", data, family(*kind)).fit()
    assert_recovers(result, [base[0], base[1] - base[0], 0.08])


@pytest.mark.parametrize("correction", ["auto", "conditional"])
def test_several_levels_beside_another_label_and_a_continuous_error(correction):
    x, c, g = LARGE.x_all, LARGE.c_all, LARGE.g_all
    data = LARGE.assign(
        y=LARGE.noise + 0.5 * x + 0.4 * (g == "b") - 0.6 * (g == "c") + c - 0.5 * x * c
    )
    formula = f"y ~ mis(g, matrix=MATRIX) + mis(x, {RATES}) * mis(c, replicates=[c2])"
    result = csme.ols(formula, data, correction=correction, **NAMES).fit()
    assert list(result.params.index[1:4]) == ["mis(g)[T.b]", "mis(g)[T.c]", "mis(x)"]
    assert_recovers(result, [0, 0.4, -0.6, 0.5, 1, -0.5])


def test_simex_for_the_continuous_error_keeps_the_labels_exact():
    data = SMALL.assign(y=SMALL.noise + SMALL.x_all + SMALL.c_all)
    formula = f"y ~ mis(x, {RATES}) + mis(c, var=0.05)"
    exact = csme.ols(formula, data).fit()
    simex = csme.ols(formula, data, correction=csme.Simex(draws=20, seed=1)).fit()
    np.testing.assert_allclose(simex.params, exact.params, atol=0.01)
    np.testing.assert_allclose(simex.bse, exact.bse, rtol=0.03)


def test_one_level_of_a_misclassified_outcome():
    formula = "I(mis(g, matrix=MATRIX) == 'b') ~ l"
    truth = smf.logit("I(1 * (g_all == 'b')) ~ l", LARGE).fit(disp=0).params
    assert_recovers(csme.logit(formula, LARGE, **NAMES).fit(), truth.to_numpy())


def test_absorbed_effects():
    rng = np.random.default_rng(3)
    unit = np.arange(len(LARGE)) // 2
    y = rng.normal(size=len(LARGE))[unit] + LARGE.noise + LARGE.x_all + 0.5 * LARGE.c_all
    data = LARGE.assign(y=y, unit=unit)
    formula = f"y ~ mis(x, {RATES}) + mis(c, var=0.25)"
    assert_recovers(csme.ols(formula, data, absorb="unit").fit(), [1, 0.5])


def test_absorbing_two_large_groups_is_the_fit_with_their_dummy():
    """Nearly: it takes two rows' share off the correction."""
    data, formula = LARGE.assign(unit=LARGE.index % 2), "C(mis(x, validation=x_true)) + l"
    options = {"correction": "corrected", "validation_data": labelled(300, 1, seed=4)}
    for left in ("d_all", "mis(d, sensitivity=stats.beta(85, 15), specificity=0.9)"):
        with ignoring_warnings():
            absorbed = csme.ols(f"{left} ~ {formula}", data, absorb="unit", **options).fit("HC0")
            plain = csme.ols(f"{left} ~ {formula} + unit", data, **options).fit()
        np.testing.assert_allclose(absorbed.params, plain.params.iloc[1:3], rtol=1e-3)
        np.testing.assert_allclose(absorbed.bse, plain.bse.iloc[1:3], rtol=2e-3)


@pytest.mark.parametrize(
    "formula",
    [
        "mis(x == 1, sensitivity=0.85, specificity=0.9)",
        "mis(flag, sensitivity=0.85, specificity=0.9)",
        "C(mis(x, sensitivity=0.85, specificity=0.9))",
        "mis(C(x), sensitivity=0.85, specificity=0.9)",
        "mis(text == 'yes', specificity=0.9, sensitivity=0.85)",
        "mis(text, matrix=m)",
        "mis(category, matrix=pd.DataFrame(m).T.iloc[::-1])",
        "mis(x, matrix={1: {1: 0.85, 0: 0.15}, 0: {0: 0.9, 1: 0.1}})",
    ],
)
def test_the_ways_to_write_two_levels_agree(formula):
    text = SMALL.x.map({0: "no", 1: "yes"})
    data = SMALL.assign(flag=SMALL.x == 1, text=text, category=text.astype("category"))
    m = {"no": {"no": 0.9, "yes": 0.1}, "yes": {"no": 0.15, "yes": 0.85}}
    result = csme.logit(f"d_all ~ {formula} + l", data, eval_env={"m": m, "pd": pd}).fit()
    assert_same_fit(result, csme.logit(EXPOSURE, SMALL).fit())
    assert_same_fit(csme.load(io.BytesIO(saved(result))).with_cov("HC0"), result)


def test_rows_without_a_label_are_dropped():
    data = SMALL.assign(text=SMALL.x.map({0: "no", 1: "yes"}).where(SMALL.index > 9))
    result = csme.logit(f"d_all ~ mis(text == 'yes', {RATES}) + l", data).fit()
    assert_same_fit(result, csme.logit(EXPOSURE, SMALL[10:]).fit())


@pytest.mark.parametrize("cov_type", ["sandwich", "HC3", "bias_corrected"])
def test_counts_are_repeated_rows(cov_type):
    data = SMALL.assign(n=1 + SMALL.index % 3)
    formula = "d_all ~ C(mis(x, validation=x_true)) + mis(g, matrix=MATRIX)"
    for correction in ("auto", "corrected"):
        with ignoring_warnings():
            counted = csme.logit(formula, data, freq_weights="n", correction=correction, **NAMES)
            repeated = csme.logit(
                formula, data.loc[data.index.repeat(data.n)], correction=correction, **NAMES
            )
            assert_same_fit(counted.fit(cov_type), repeated.fit(cov_type), 1e-6)


def slopes_in_rates(data, rates):
    def at(sensitivity, specificity):
        formula = f"d_all ~ mis(x, sensitivity={sensitivity}, specificity={specificity}) + l"
        return csme.logit(formula, data).fit()

    steps = 1e-5 * np.eye(2)
    slopes = [(at(*rates + h).params - at(*rates - h).params) / 2e-5 for h in steps]
    return at(*rates), np.array(slopes)


def test_an_external_study_adds_the_variance_of_its_rates():
    study = labelled(900, 1, seed=5)[["x", "x_true"]]
    result = csme.logit(
        "d_all ~ C(mis(x, validation=x_true)) + l", SMALL, validation_data=study
    ).fit()
    right = (study.x == study.x_true).groupby(study.x_true)
    rates, sizes = right.mean().to_numpy()[::-1], right.size().to_numpy()[::-1]
    fixed, slopes = slopes_in_rates(SMALL, rates)
    np.testing.assert_allclose(result.params, fixed.params, rtol=1e-9)
    np.testing.assert_allclose(
        result.bse**2, fixed.bse**2 + (rates * (1 - rates) / sizes) @ slopes**2, rtol=1e-5
    )
    np.testing.assert_allclose(result.nuisance["estimate"], rates)
    assert f"validation, n=900 {rates[0]:.3f} {rates[1]:.3f}" in " ".join(str(result).split())


def test_a_distribution_adds_its_variance():
    given = stats.beta(170, 30)
    formula = "d_all ~ mis(x, sensitivity=given, specificity=0.9) + l"
    result = csme.logit(formula, SMALL, eval_env={"given": given}).fit()
    fixed, slopes = slopes_in_rates(SMALL, np.array([given.median(), 0.9]))
    np.testing.assert_allclose(
        result.bse**2, fixed.bse**2 + given.var() * slopes[0] ** 2, rtol=1e-5
    )
    assert "The sensitivity of x is uncertain" in str(result)


def test_fieller_is_the_mixture_over_a_distribution_of_a_rate():
    given, data = stats.beta(45, 5), LARGE[:5000]
    formula = "d_all ~ mis(x, sensitivity=0.85, specificity=given) + l"
    result = csme.logit(formula, data, eval_env={"given": given}).fit("fieller")
    with ignoring_warnings():
        fits = result.with_cov("HC3").sensitivity(
            specificity=given.ppf((np.arange(100) + 0.5) / 100)
        )
    fits = fits.summary_frame().query("term == 'mis(x)'")
    below = [
        stats.norm.cdf(limit, fits.estimate, fits.se).sum() / 100
        for limit in result.conf_int().iloc[1]
    ]
    np.testing.assert_allclose(below, [0.025, 0.975], atol=0.006)


def test_fieller_allows_for_a_mistake_that_the_validation_never_saw():
    data = LARGE.assign(x=label(np.random.default_rng(0), LARGE.x_all, 0.85, 0.99))
    study = pd.DataFrame({"x_true": [0] * 40 + [1] * 4000, "x": [0] * 640 + [1] * 3400})
    model = csme.logit("d_all ~ C(mis(x, validation=x_true)) + l", data, validation_data=study)
    with pytest.warns(CsmeWarning, match="occurs in none of the 40 validated rows"):
        wald = model.fit().conf_int().iloc[1]
    assert model.fit("fieller").conf_int().iloc[1, 1] > wald[1] + 0.03


def test_rates_that_the_share_of_labels_contradicts():
    data = SMALL.assign(x=1 * (SMALL.index % 20 == 0))
    with pytest.raises(ErrorTooLargeError, match=r"5.0% of the rows.*specificity above 0.950"):
        csme.logit(EXPOSURE, data).fit()
    with pytest.raises(ErrorTooLargeError, match=r"labelled 0.*sensitivity above 0.950"):
        csme.logit(EXPOSURE, data.assign(x=1 - data.x)).fit()


def test_the_rates_that_an_error_names_are_the_worst_that_fit():
    table = pd.DataFrame({"case": [1, 1, 0, 0], "x": [1, 0, 1, 0], "n": [80, 120, 16, 184]})
    with pytest.raises(ErrorTooLargeError, match=r"sensitivity 0.88[0-9]* and specificity 0.92"):
        csme.logit(f"case ~ mis(x, {RATES})", table, freq_weights="n").fit()
    formula = "case ~ mis(x, sensitivity=0.882, specificity=0.921)"
    assert csme.logit(formula, table, freq_weights="n").fit().params.iloc[1] > 5
