"""Rubin's rules, against statsmodels' and the formulas."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from statsmodels.imputation import mice
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import ignoring_warnings

import csme
from csme.exceptions import CsmeWarning, FitError, InputError, OptionError, UnsupportedError
from csme.results import rubin

LOGIT = "b ~ mis(a, replicates=[a2]) + l"


def imputations(rows=300):
    rng = np.random.default_rng(0)
    true, l = rng.normal(size=(2, rows))
    a, a2 = rng.normal(true, 0.5, (2, rows))
    data = pd.DataFrame({"a": a, "a2": a2, "l": l, "y": rng.normal(true + l)})
    data = data.assign(b=1 * (data.y > 0), k=np.digitize(data.y, [-1, 1]), t=np.exp(-data.y))
    data["id"] = data.index // 10
    return [data.assign(l=data.l.where(data.index > 80, rng.normal(data.y / 3))) for _ in range(3)]


IMPUTED = imputations()


@pytest.fixture(scope="module")
def fits():
    return [csme.logit(LOGIT, data).fit() for data in IMPUTED]


def by_hand(estimates, ses, complete=None):
    """The estimate, its standard error, the degrees of freedom, and the limits."""
    m, mean = len(estimates), np.mean(estimates, axis=0)
    within, between = np.mean(np.square(ses), axis=0), np.var(estimates, axis=0, ddof=1)
    rise = (1 + 1 / m) * between / within
    df = (m - 1) * (1 + 1 / rise) ** 2
    if complete:
        observed = (complete + 1) / (complete + 3) * complete / (1 + rise)
        df = df * observed / (df + observed)
    se = np.sqrt(within * (1 + rise))
    return mean, se, df, np.transpose(stats.t.interval(0.95, df, mean, se))


def test_against_statsmodels():
    gaps = IMPUTED[0][["y", "a", "l"]].assign(l=lambda d: d.l.where(d.index > 80))
    imputation = mice.MICE("y ~ a + l", sm.OLS, mice.MICEData(gaps))
    theirs, ours = imputation.fit(1, 3), csme.pool(imputation.results_list)
    np.testing.assert_allclose(ours.params, theirs.params)
    np.testing.assert_allclose(ours.cov_params(), theirs.cov_params())
    np.testing.assert_allclose(ours.frac_miss_info, theirs.frac_miss_info)


@pytest.mark.parametrize(
    ("fit", "complete"),
    [
        (lambda d: csme.logit(LOGIT, d).fit(), 297),
        (lambda d: csme.ols("y ~ mis(a, var=0.25) + l", d, absorb="id").fit(), 29),
        (lambda d: csme.phreg("t ~ mis(a, var=0.02) + l", d).fit(), 298),
        (lambda d: smf.phreg("t ~ a + l", d).fit(), 298),
        (lambda d: smf.mnlogit("k ~ a + l", d).fit(disp=0), 294),
    ],
)
def test_against_the_formulas(fit, complete):
    each = [fit(data) for data in IMPUTED]
    pooled = pickle.loads(pickle.dumps(csme.pool(each)))
    mean, se, df, limits = by_hand([f.params for f in each], [f.bse for f in each], complete)
    for found, expected in [(pooled.params, mean), (pooled.bse, se), (pooled.df, df)]:
        np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(pooled.conf_int(), limits.reshape(-1, 2))
    np.testing.assert_allclose(pooled.pvalues, 2 * stats.t.sf(abs(mean / se), df))
    np.testing.assert_allclose(np.diag(pooled.cov_params()), se.ravel(order="F") ** 2)
    assert "No. Imputations:" in repr(pooled) and "Imputations" in csme.table(pooled).as_text()


def test_ratios_of_coefficients(fits):
    pooled = csme.pool(iter(fits))
    ratios = pooled.summary_frame(exponentiate=True)
    np.testing.assert_allclose(ratios[["ci_lower", "ci_upper"]], np.exp(pooled.conf_int()))
    slopes = csme.pool([fit.slope("link") for fit in fits]).summary_frame(exponentiate=True)
    assert slopes.estimate["a"] == pytest.approx(ratios.estimate["mis(a)"])
    with pytest.raises(OptionError, match="log or logit"):
        csme.pool([smf.ols("y ~ l", d).fit() for d in IMPUTED]).summary_frame(exponentiate=True)


def test_a_ratio_is_pooled_on_the_log_scale(fits):
    each = [fit.contrast({"a": [1, 2]}, versus={"a": 0}, scale="ratio") for fit in fits]
    pooled = csme.pool(each)
    mean, se, df, limits = by_hand(
        np.log([e.estimate for e in each]), [e.se / e.estimate for e in each]
    )
    np.testing.assert_allclose([pooled.estimate, pooled.se], [np.exp(mean), np.exp(mean) * se])
    np.testing.assert_allclose(pooled.conf_int(), np.exp(limits))
    np.testing.assert_allclose(pooled.pvalues, 2 * stats.t.sf(abs(mean / se), df))
    with pytest.raises(UnsupportedError, match="no covariance"):
        pooled.cov_params()


def test_groups_keep_their_reference(fits):
    each = [fit.by_quantile("a", 3) for fit in fits]
    frame = csme.pool(each).summary_frame()
    assert list(frame.loc["Q1", ["estimate", "se", "ci_lower", "ci_upper"]]) == [1, 0, 1, 1]
    np.testing.assert_allclose(frame["median"], sum(e.summary_frame()["median"] for e in each) / 3)


def test_a_share_is_pooled_on_the_logit_scale():
    model = "mis(a, replicates=[a2]) ~ l"
    each = [
        csme.distribution(model, d, components=1, spread=[]).fit().share(above=2) for d in IMPUTED
    ]
    shares, ses = np.array([(e.estimate, e.se) for e in each]).swapaxes(0, 1)
    *_, limits = by_hand(special.logit(shares), ses / (shares * (1 - shares)))
    np.testing.assert_allclose(csme.pool(each).conf_int(), special.expit(limits))
    assert "pvalue" not in csme.pool(each).summary_frame()


def test_any_estimate():
    each = [
        SimpleNamespace(estimate=b, se=1, summary_frame=pd.DataFrame({"se": [1]}).copy)
        for b in (1, 3)
    ]
    assert csme.pool(each).summary_frame().loc[0, ["estimate", "se"]].tolist() == [2, 2]


@given(st.integers(2, 30), st.floats(1e-6, 1e3), st.integers(1, 10**6))
def test_imputation_never_adds_information(count, spread, complete):
    estimates = np.random.default_rng(count).normal(0, spread, (count, 2))
    found = rubin.combine(estimates, np.eye(2), complete)
    assert (found.se >= 1).all() and ((found.missing > 0) & (found.missing < 1)).all()
    assert ((found.freedom > 0) & (found.freedom < complete)).all()


def test_fits_that_do_not_belong_together(fits):
    first, data = fits[0], IMPUTED[1]
    contrasts = [first.contrast({"a": 1}, {"a": 0}, scale) for scale in ("ratio", "odds_ratio")]
    for results, message in [
        (first, "two or more"),
        ([first, first], "same estimates"),
        ([first, fits[1].naive], "differ in their correction"),
        ([first, fits[1].with_cov("HC3")], "differ in their covariance"),
        ([first, csme.logit(f"{LOGIT} + id", data).fit()], r"terms.*\['id'\]"),
        ([first, csme.logit("b ~ mis(a, var=0.25) + l", data).fit()], "differ in their errors"),
        ([smf.ols(f"{y} ~ l", data).fit() for y in "yt"], "differ in their outcome"),
        ([first, first.model], "'Results', 'GLM'"),
        (contrasts, "differ in their estimates"),
        ([first.contrast({"a": a}, {"a": 0}) for a in (1, 2)], "differ in their rows"),
        ([csme.pool(fits)] * 2, "pooled already"),
    ]:
        with pytest.raises(InputError, match=message):
            csme.pool(results)
    with pytest.warns(ConvergenceWarning):
        stopped = csme.logit(LOGIT, data).fit(maxiter=1)
    with pytest.raises(FitError, match=r"results\[1\] did not converge"):
        csme.pool([first, stopped])
    with pytest.warns(CsmeWarning, match="from 200 to 300 rows"):
        csme.pool([first, csme.logit(LOGIT, data[:200]).fit()])


@pytest.mark.parametrize(
    ("ols", "chosen", "given"),
    [
        (csme.ols, "rcs(l, 3)", "rcs(l, [-1, 0, 1])"),
        (csme.ols, "bs(l, df=4)", "bs(l, knots=[0], lower_bound=-5, upper_bound=5)"),
        (smf.ols, "bs(l, df=4)", "bs(l, knots=[0], lower_bound=-5, upper_bound=5)"),
    ],
)
def test_splines_need_the_same_knots(ols, chosen, given):
    with ignoring_warnings():
        moving, fixed = ([ols(f"y ~ {s}", d).fit() for d in IMPUTED[:2]] for s in (chosen, given))
    with pytest.raises(InputError, match="other knots"):
        csme.pool(moving)
    np.testing.assert_allclose(csme.pool(fixed).params, (fixed[0].params + fixed[1].params) / 2)
