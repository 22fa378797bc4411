"""Values computed independently, by R packages or by brute force."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import DATA, NO_REFERENCE, REFERENCE, family, ignoring_warnings, public

import csme


def cases():
    yield from (
        pytest.param(c, id=c["name"]) for c in json.loads((DATA / "expected.json").read_text())
    )
    if not REFERENCE or not (path := Path(REFERENCE, "expected.json")).exists():
        yield pytest.param(None, id="public", marks=pytest.mark.skip(reason=NO_REFERENCE))
        return
    for case in json.loads(path.read_text()):
        if case["data"].startswith("public/"):
            yield pytest.param(case, id=case["name"])


@pytest.mark.filterwarnings("ignore:.*(outside the observed range|replicates of sbp30)")
@pytest.mark.parametrize("case", list(cases()))
def test_expected_values(case):
    folder, _, name = case["data"].rpartition("/")
    data = public(name) if folder else pd.read_csv(DATA / name)
    options = dict(case["options"])
    if "family" in case:
        options["family"] = family(*case["family"])
    result = getattr(csme, case["function"])(case["formula"], data, **options).fit()

    assert list(result.params.index) == list(case["params"])
    np.testing.assert_allclose(result.params, list(case["params"].values()), rtol=1e-6)
    for cov_type, bse in case["bse"].items():
        found = result.with_cov(cov_type, case.get("cov_kwds")).bse
        np.testing.assert_allclose(found, list(bse.values()), rtol=1e-4)
    if cluster := case.get("cluster"):
        clustered = result.with_cov("cluster", cluster["cov_kwds"])
        np.testing.assert_allclose(clustered.bse, list(cluster["bse"].values()), rtol=1e-4)
    if curve := case.get("dose_response"):
        frame = result.dose_response(curve["at"], time=curve.get("time")).summary_frame()
        np.testing.assert_allclose(frame["mean"], curve["mean"], rtol=1e-6)
        np.testing.assert_allclose(frame["mean_se"], curve["mean_se"], rtol=1e-4)


def test_simex_on_framingham_agrees_with_r():
    """R's simex 1.8 gave 1.92 and 1.94, with a jackknife error of 0.47 from model-based ones."""
    formula, data = "chd ~ mis(lsbp, var=0.0063) + chol + age + smoke", public("framingham.csv")
    result = csme.logit(formula, data, correction=csme.Simex(draws=500, seed=1)).fit()
    assert result.naive.params["mis(lsbp)"] == pytest.approx(1.707, abs=5e-4)
    assert result.params["mis(lsbp)"] == pytest.approx(1.93, abs=0.02)
    assert result.bse["mis(lsbp)"] == pytest.approx(0.47, rel=0.1)


@pytest.mark.parametrize(
    "correction, slope, within",
    [("calibration", 0.808, 0.001), (csme.Likelihood(1, []), 0.80, 0.01), ("auto", 0.80, 0.26 / 3)],
)
def test_grades_of_cholesterol_on_the_true_pressure(correction, slope, within):
    """The reference takes the truth as normal. The default finds it skewed, and gives 0.74."""
    data = public("framingham_replicates.csv")
    for name, exam in (("w1", "sbp2"), ("w2", "sbp3")):
        data[name] = np.log((data[f"{exam}1"] + data[f"{exam}2"]) / 2 - 50)
    data["grade"] = np.digitize(data.cholest3, [200, 240])
    formula = "grade ~ mis(w1, replicates=[w2]) + age + smoke"
    with ignoring_warnings():
        result = csme.ordinal(formula, data, correction=correction).fit()
    assert result.naive.params["mis(w1)"] == pytest.approx(0.6866, abs=5e-5)
    assert result.params["mis(w1)"] == pytest.approx(slope, abs=within)
    assert result.bse["mis(w1)"] == pytest.approx(0.26, abs=0.01)


def test_external_validation_agrees_with_mecor():
    formula = "ir_ln ~ mis(wc, validation=vat) + sex + age + tbf"
    main = public("vat.csv").drop(columns="vat")
    result = csme.ols(formula, main, validation_data=public("vat_ext.csv")).fit()
    assert result.params["mis(wc)"] == pytest.approx(0.169757, abs=1e-6)
    assert result.bse["mis(wc)"] == pytest.approx(0.030, rel=0.1)


def test_an_outcome_validated_in_another_study_agrees_with_mecor():
    main, other = public("haemoglobin.csv"), public("haemoglobin_ext.csv")
    formula = "mis(capillary, validation=venous) ~ supplement"
    result = csme.ols(formula, main, validation_data=other).fit()
    assert result.params["supplement"] == pytest.approx(7.227, abs=5e-4)


def test_efficient_calibration_agrees_with_mecor():
    """mecor gives 0.200 (0.021). It pools by model-based covariances, and takes the two estimates
    as independent although they share rows; here the covariances are sandwiches, and stacked."""
    formula, data = "ir_ln ~ mis(wc, validation=vat) + sex + age + tbf", public("vat.csv")
    result = csme.ols(formula, data, correction=csme.Calibration("efficient")).fit()
    parts = [
        csme.ols(formula, data).fit(),
        smf.ols("ir_ln ~ vat + sex + age + tbf", data).fit(cov_type="HC0"),
    ]
    precisions = [np.linalg.inv(part.cov_params()) for part in parts]
    weighted = sum(p @ part.params for p, part in zip(precisions, parts, strict=True))
    np.testing.assert_allclose(result.params, np.linalg.solve(sum(precisions), weighted), rtol=1e-7)
    assert abs(result.params["mis(wc)"] - 0.200) < 0.021 / 5
    assert 0.021 < result.bse["mis(wc)"] < 0.75 * parts[0].bse["mis(wc)"]


@pytest.mark.parametrize(
    ("method", "slopes"), [("subset", [-0.178583, 0.011177]), ("raking", [-0.158541, 0.012226])]
)
def test_subset_estimators_agree_with_r(method, slopes):
    formula = "mis(energy, biomarker=energy_bio) ~ mis(protein, biomarker=protein_bio) + bmi"
    correction = csme.Calibration(method, repeats={"protein": "protein_bio2"})
    result = csme.ols(formula, public("diet.csv"), correction=correction).fit()
    np.testing.assert_allclose(result.params.iloc[1:], slopes, rtol=0, atol=1e-6)


def test_hvtn505_slopes_over_error_sizes():
    data, covariates = public("hvtn505.csv"), "age + race + bmi + risk + cd4 + cd8"
    result = csme.doubly_robust(
        f"hiv ~ mis(np.log(adcp), var=0.1) + {covariates}",
        data,
        propensity=f"np.log(adcp) ~ {covariates}",
        family=family("Binomial", "Log"),
        sampling_weights="wt",
    ).fit()
    frame = result.sensitivity(reliability=[1, 7 / 8, 13 / 16, 3 / 4]).summary_frame()
    total = np.cov(np.log(data.adcp), aweights=data.wt, ddof=0)
    known = result.sensitivity(var=total * np.array([0, 1 / 8, 3 / 16, 1 / 4])).summary_frame()
    for table in (frame, known):
        slopes = table.loc[table.term == "mis(np.log(adcp))", "estimate"]
        np.testing.assert_allclose(slopes, [-0.477, -0.562, -0.619, -0.693], atol=5e-4)
