"""Ordinal, multinomial and negative binomial models either work or say what to use instead."""

import io
import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from discrete_studies import MODELS, model, study, with_outcomes
from scipy import stats
from support import MATRIX, RATES, ignoring_warnings, label, labelled, saved, unchecked
from test_grid import proposed

import csme
from csme.exceptions import UnsupportedError


def with_readings(data):
    """The data with further readings of x, and with the columns that covariances take."""
    rng, rows = np.random.default_rng(2), data.index
    readings = dict(zip(["i1", "i2", "i3"], rng.normal(data.x, 0.8, (3, len(data))), strict=True))
    data = data.assign(**readings, true=data.x.where(rows % 2 == 0), lab=data.g % 2)
    return data.assign(score=sum(readings.values()) / 3, s=0.5**0.5, id=rows)


DATA = with_readings(study(360, seed=1))
LONG = pd.concat([DATA, DATA.assign(a=DATA.a2)], ignore_index=True)
SHARED = DATA.loc[DATA.index // 2].reset_index(drop=True)
SHARED = with_outcomes(SHARED, SHARED.x)
LOST = DATA.assign(**{y: DATA[y].where(DATA.index % 6 > 0) for _, y, _ in MODELS.values()})
LABELS = labelled(400, share=0.6).rename(columns={"g": "kind"}).assign(g=np.arange(400) % 40)
LABELS = with_outcomes(LABELS, LABELS.x_all, seed=3).assign(lab=LABELS.g % 2)
for seed in (1, 2):
    LABELS[f"x{seed}"] = label(np.random.default_rng(seed), LABELS.x_all)
NAMES = {"MATRIX": MATRIX, "UNCERTAIN": stats.beta(70, 30), "np": np}

CORRECTIONS = ["auto", "corrected", "conditional", "likelihood", "calibration", "simex", "naive"]
SCORES = {"ordinal": set(), "mnlogit": {"conditional"}, "negativebinomial": {"corrected"}}
# Those that take it besides "auto" and "naive". "score" is the model's own, if it has one.
CLASSICAL, OF_LABELS = "score likelihood calibration simex", "corrected conditional likelihood"
DESCRIPTIONS = {
    "sizes by row": ("mis(a, sd=s)", DATA, {}, CLASSICAL),
    "uncertain size": ("mis(a, reliability=UNCERTAIN)", DATA, {}, CLASSICAL),
    "replicates": ("mis(a, replicates=[a2], by=lab)", DATA, {"sampling_weights": "w"}, CLASSICAL),
    "long format": ("mis(a, per=id)", LONG, {}, CLASSICAL),
    "shared readings": ("mis(a, var=0.5, per=id)", SHARED, {}, CLASSICAL),
    "items": ("mis(score, items=[i1, i2, i3])", DATA, {}, CLASSICAL),
    "validation": ("mis(a, validation=true)", DATA, {}, CLASSICAL),
    "external": (
        "mis(a, validation=x)",
        DATA.drop(columns="x"),
        {"validation_data": study(200, seed=2)[["a", "x", "l"]]},
        CLASSICAL,
    ),
    "lost outcomes": ("mis(a, var=0.5)", LOST, {"missing_model": "l"}, "score calibration simex"),
    "biomarker": ("mis(a, biomarker=i1)", DATA, {}, "calibration"),
    "instrument": ("mis(a, instrument=i1)", DATA, {}, "calibration"),
    "detection limit": ("mis(a, replicates=[a2], lod=-1.5)", DATA, {}, "likelihood"),
    "rates": (f"mis(x, {RATES})", LABELS, {}, OF_LABELS),
    "matrix": ("mis(kind, matrix=MATRIX)", LABELS, {}, OF_LABELS),
    "validated labels": ("C(mis(x, validation=x_true))", LABELS, {}, OF_LABELS),
    "raters": ("C(mis(x, replicates=[x1, x2]))", LABELS, {}, OF_LABELS),
}
COVARIANCES = [
    ("HC1", None),
    ("cluster", {"groups": "g", "strata": "lab"}),
    ("HC3", None),
    ("bias_corrected", None),
    ("HAC", {"maxlags": 2}),
]


def reopened(result):
    return csme.load(io.BytesIO(saved(result)))


def in_turns():
    """Each cell of descriptions by corrections takes one model, and one covariance."""
    cells = itertools.product(enumerate(DESCRIPTIONS), enumerate(CORRECTIONS))
    return [(row, own, list(MODELS)[(j + k) % 3], j + 2 * k) for (j, row), (k, own) in cells]


@pytest.mark.parametrize("row, correction, name, turn", in_turns())
def test_each_description_of_the_error(row, correction, name, turn):
    """The default runs its checks too, and is saved."""
    term, data, options, takers = DESCRIPTIONS[row]
    takers = {"auto", "naive", *takers.split(), *(SCORES[name] if "score" in takers else ())}
    if (row, name) == ("lost outcomes", "ordinal"):
        takers.remove("auto")
    covariances = COVARIANCES[:2] if data is SHARED else COVARIANCES

    def fit(correction):
        correction = csme.Simex((1, 2), 2, seed=1) if correction == "simex" else correction
        own = model(name, f"{term} + l", data, correction=correction, eval_env=NAMES, **options)
        return own.fit()

    with ignoring_warnings() if correction == "auto" else unchecked():
        if correction not in takers:
            with pytest.raises(UnsupportedError) as refusal:
                fit(correction)
            others = proposed(refusal.value)
            assert fit(others[turn % len(others)]).converged
            return
        result = fit(correction)
        if correction == "auto":
            assert str(opened := reopened(result)) == str(result)
            assert len(opened.error_diagnostics().summary_frame())
        other = result.with_cov(*covariances[turn % len(covariances)])
        np.testing.assert_allclose(other.bse, result.bse, rtol=0.5)
        errors = [other.get_margeff().margeff_se, other.get_prediction(data[:3]).se_mean]
    assert all((np.isfinite(own) & (own > 0)).all() for own in errors)


@cache
def fitted(name):
    """The default fit, the name of its last slope, and what picks that slope's curve."""
    result = model(name, "mis(a, replicates=[a2]) + l", DATA).fit()
    if name == "mnlogit":
        return result, "choice=2: mis(a)", {"level": 2}
    return result, "mis(a)", {}


@pytest.mark.parametrize("name", MODELS)
def test_ratios_follow_from_the_slope(name):
    result, term, level = fitted(name)
    columns, frame = ["estimate", "ci_lower", "ci_upper"], result.summary_frame()
    ratios = result.summary_frame(exponentiate=True)
    curve = result.relative_curve({"a": 1}, {"a": 0}, **level).summary_frame()
    for found in (ratios.loc[term], curve.iloc[0]):
        np.testing.assert_allclose(found[columns], np.exp(frame.loc[term, columns]))
    assert (ratios.estimate.iloc[-1] == frame.estimate.iloc[-1]) == (name != "mnlogit")
    assert f"{ratios.estimate[term]:.2f}" in csme.table([result], exponentiate=True).as_text()

    slope, true = frame.estimate[term], DATA.x.sort_values()
    per_sd = result.summary_frame(per="sd").estimate[term]
    assert per_sd == pytest.approx(slope * true.std(), rel=0.05)
    halves = np.log(result.by_quantile("a", 2, **level).estimate[1])
    assert halves == pytest.approx(slope * (true[180:].mean() - true[:180].mean()), rel=0.1)


@pytest.mark.parametrize("name", MODELS)
def test_sensitivity_is_a_fit_at_each_size(name):
    result, term, _ = fitted(name)
    with unchecked():
        found = result.sensitivity(var=[0, 0.4])
        means = DATA.assign(a=(DATA.a + DATA.a2) / 2)
        known = model(name, "mis(a, var=0.4) + l", means).fit()
        tips = found.tipping_point()
    expected = pd.concat([own.summary_frame() for own in (result.naive, known)])
    columns = ["estimate", "se"]
    np.testing.assert_allclose(found.summary_frame()[columns], expected[columns], 1e-3, 1e-4)
    assert tips.loc[term].isna().all()


@pytest.mark.parametrize("name", MODELS)
def test_covariances_that_fit_again(name):
    result, term, _ = fitted(name)
    resampled = reopened(result.with_cov("bootstrap", {"reps": 8, "seed": 1}))
    assert 0.4 < resampled.summary_frame().se[term] / result.summary_frame().se[term] < 2
    assert np.isfinite(resampled.get_margeff().conf_int()).all()
    if name == "ordinal":
        with pytest.raises(UnsupportedError, match="Use cov_type='bootstrap'"):
            result.with_cov("fieller")
    else:
        widths = [np.diff(own.conf_int()) for own in (result.with_cov("fieller"), result)]
        np.testing.assert_allclose(*widths, rtol=0.15)


@pytest.mark.parametrize("name", MODELS)
def test_pooling_is_by_rubins_rules(name):
    other = model(name, "mis(a, replicates=[a2]) + l", DATA.assign(l=DATA.l + DATA.t)).fit()
    fits = [fitted(name)[0], other]
    estimates, errors = np.array([own.summary_frame()[["estimate", "se"]] for own in fits]).T
    pooled = csme.pool(fits).summary_frame()
    np.testing.assert_allclose(pooled.estimate, estimates.mean(axis=1))
    total = (errors**2).mean(axis=1) + 1.5 * estimates.var(axis=1, ddof=1)
    np.testing.assert_allclose(pooled.se**2, total)


@pytest.mark.parametrize("name", MODELS)
def test_a_curve_is_found(name):
    data = with_outcomes(DATA, 2 * abs(DATA.x) - 1.5)
    with unchecked():
        result = model(name, "rcs(mis(a, replicates=[a2]), 3) + l", data).fit()
    test = result.test_linearity("a")
    assert test.pvalue < 0.001 and test.df_denom == 1 + (name == "mnlogit")


@pytest.mark.parametrize("name", ["ordinal", "mnlogit"])
def test_levels_have_no_mean(name):
    result = fitted(name)[0]
    for ask in (result.dose_response, result.slope, lambda: result.contrast({"a": 1}, {"a": 0})):
        with pytest.raises(UnsupportedError, match=r"get_margeff\(\)"):
            ask()
    for member in ("resid", "resid_prob", "fittedvalues", "llf", "prsquared", "rsquared"):
        with pytest.raises(AttributeError, match=r"(Use|use|predict) ?\w*\("):
            getattr(result, member)


def test_the_mean_count_at_a_dose():
    result = fitted("negativebinomial")[0]
    means = [result.predict(DATA.assign(a=dose)).mean() for dose in (0, 1)]
    np.testing.assert_allclose(result.dose_response({"a": [0, 1]}).summary_frame()["mean"], means)
    assert result.contrast({"a": 1}, {"a": 0}).estimate == pytest.approx(means[1] - means[0])
    assert result.slope().estimate == pytest.approx(result.get_margeff().margeff[0])
