"""The designs know their truth, and the runner scores fits against it."""

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import family, z_scores

import csme
from csme import simulation
from csme.exceptions import CsmeWarning, FitError, OptionError

N = 100_000
DOSES = {"a_true": np.arange(-4, 9) / 4}


@pytest.mark.parametrize(
    ("design", "formula", "treatment"),
    [
        (simulation.linear_risk(N), "y ~ a_true * (l1 + l2)", ["a_true"]),
        (simulation.two_exposures(N), "y ~ a1_true + a2_true + l", ["a1_true", "a2_true"]),
        (
            simulation.three_exposures(N),
            "y ~ a1_true * l1 + a2 * l2 + a3_true",
            ["a1_true", "a2", "a3_true"],
        ),
        (simulation.logistic(N), "y ~ a_true * (l1 + l2)", ["a_true"]),
        (simulation.correlated_errors(N, covariate=0.5), "y_true ~ x_true + z", ["x_true", "z"]),
        (simulation.biomarker_study(N), "y_true ~ x_true + z", ["x_true", "z"]),
    ],
)
def test_true_slopes(design, formula, treatment):
    kind = family("Binomial" if design.truth == {"a": 0.8} else "Gaussian")
    slopes = csme.gformula(formula, design(0), kind, treatment).fit().slope("link")
    truth = [design.truth[name.removesuffix("_true")] for name in treatment]
    assert z_scores(slopes.estimate, slopes.se, truth).max() < 3


def test_true_curve_and_the_weights_of_a_case_cohort():
    design = simulation.cubic(N)
    curve = (
        csme.gformula("y ~ poly(a_true, 3) + l", design(0), treatment="a_true")
        .fit()
        .dose_response(DOSES)
    )
    assert z_scores(curve.mean, curve.mean_se, list(design.truth.values())).max() < 3
    data = simulation.case_cohort(2000, 0.1)(0)
    assert data.weight.sum() == pytest.approx(2000)
    assert (data.a.isna() == (data.weight == 0)).all() and (data.weight[data.y == 1] == 1).all()


def test_the_summary_of_any_generator_and_any_fit():
    def generate(rng):
        return pd.DataFrame({"y": rng.normal(2, size=25)})

    def sometimes(data):
        if data.y[0] > 3:
            raise FitError("on purpose")
        return smf.ols("y ~ 1", data).fit()

    study = simulation.run(generate, {"mean": sometimes}, 150, truth={"Intercept": 2}, seed=7)
    samples = np.array([generate(np.random.default_rng([7, k])).y for k in range(150)])
    samples = samples[samples[:, 0] <= 3]
    means, errors = samples.mean(axis=1), samples.std(axis=1, ddof=1) / 5
    covered = abs(means - 2) < 2.0638986 * errors
    row = study.summary_frame().loc["mean", "Intercept"]
    expected = [
        means.mean() - 2,
        means.std(ddof=1),
        errors.mean(),
        covered.mean(),
        150 - len(means),
    ]
    np.testing.assert_allclose(row[["bias", "ese", "ase", "coverage", "failed"]], expected)
    assert row["bias_mcse"] == pytest.approx(means.std(ddof=1) / len(means) ** 0.5)
    assert row["ese_mcse"] == pytest.approx(row["ese"] / (2 * len(means)) ** 0.5, rel=0.3)
    assert set(study.failures.reason) == {"on purpose"}


def test_mistakes_in_a_study_do_not_pass_for_results():
    design = simulation.cubic()
    with pytest.raises(OptionError, match="but the truth is of"):
        simulation.run(design, {"coefficients": lambda d: csme.ols("y ~ a", d).fit()}, 2)
    with pytest.warns(CsmeWarning, match="failed on every data set.*No column 'b'"):
        simulation.run(design, {"misspelt": lambda d: csme.ols("y ~ b", d).fit()}, 2)


def test_the_same_study_on_a_dask_cluster():
    from distributed import Client, LocalCluster  # slow, and needed here alone

    def fit(data):
        result = csme.ipw("y ~ mis(a, var=0.02)", data, "a ~ l1 + l2").fit()
        return {"sandwich": result, "HC3": result.with_cov("HC3").slope()}

    def study(**options):
        return simulation.run(simulation.linear_risk(), {"ipw": fit}, 24, **options).summary_frame()

    cluster = LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        distributed = study(n_jobs=-1)
        assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    pd.testing.assert_frame_equal(distributed, study())
