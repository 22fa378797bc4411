"""Many doses, curves, replicates and levels take little memory, and give the plain numbers."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from support import cohort, family, followed, ignoring_warnings, peak_memory

import csme
from csme.estimating import paired_tests
from csme.estimating.derivatives import Piece
from csme.estimating.sampling import Sampling
from csme.estimating.spectrum import Spectrum
from csme.exceptions import InputError
from csme.families.corrected import LinearScore, linear_moments
from csme.measurement import pooled
from csme.results import bands

MB = 2**20
COVARIANCES = {
    "sandwich": {},
    "HC3": {},
    "cluster": {"groups": np.arange(300) // 3},
    "bootstrap": {"reps": 8, "seed": 1},
    "fieller": {},
}
each_covariance = pytest.mark.parametrize("cov_type", COVARIANCES)


@pytest.fixture(autouse=True)
def _quietly_with_few_draws(monkeypatch):
    monkeypatch.setattr(bands, "_BATCH", 50)
    with ignoring_warnings():
        yield


def doses(count):
    return {"a": np.linspace(-1, 1, count)}


def risk_model(cov_type="sandwich", terms="mis(a, replicates=[a2]) * l"):
    data = cohort(300).assign(high=lambda data: data.y > 2)
    model = csme.gformula(f"high ~ {terms}", data, family=family("Binomial"))
    return model.fit(cov_type, COVARIANCES[cov_type])


@pytest.mark.parametrize(
    "work",
    [
        lambda fit, at: fit.contrast(at, versus={"a": 0}),
        lambda fit, at: fit.dose_response(at).conf_int(simultaneous=True),
        lambda fit, at: pickle.dumps(fit.dose_response(at)),
    ],
    ids=["contrast", "band", "pickle"],
)
def test_many_doses_need_no_matrix_of_them(work):
    fit = risk_model()
    assert peak_memory(lambda: work(fit, doses(6000))) < 100 * MB  # the matrix has 275


def test_contrasts_are_those_of_the_whole_covariance():
    fit = risk_model("cluster")
    curve = fit.dose_response({"a": [0.0, 0.5, 1.0, -1.0]})
    slopes = np.array([[1, 0, -1, 0], [0, 1, 0, -1]]) / curve.mean
    ratios = fit.contrast({"a": [0.0, 0.5]}, {"a": [1.0, -1.0]}, "ratio")
    variances = np.diag(slopes @ curve.cov_params().to_numpy() @ slopes.T)
    np.testing.assert_allclose((ratios.se / ratios.estimate) ** 2, variances, rtol=1e-10)


@each_covariance
def test_a_few_eigenvectors_hold_the_covariance_of_many_doses(cov_type, monkeypatch):
    monkeypatch.setattr("csme.results.effects._MANY_DOSES", 10)
    monkeypatch.setattr("csme.estimating.spectrum._FIRST_PROBES", 2)
    curve = risk_model(cov_type).dose_response(doses(60))
    again, cov = pickle.loads(pickle.dumps(curve)), curve.cov_params().to_numpy()
    np.testing.assert_allclose(again.cov_params(), cov, atol=1e-9 * cov.max())
    assert again._spectrum.loadings.shape == Spectrum.of_matrix(cov).loadings.shape
    np.testing.assert_array_equal(*(c.conf_int(simultaneous=True) for c in (again, curve)))


@pytest.mark.parametrize("df", [None, 5])
@pytest.mark.parametrize("rank", [2, 6])
def test_landmarks_leave_the_quantile_of_the_largest_as_it_is(df, rank, monkeypatch):
    loadings = np.vander(np.linspace(-2, 2, 400), rank)
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    plain = bands.quantile_of_largest(loadings, 0.95, df)
    monkeypatch.setattr(bands, "_LANDMARKS", 8)
    assert bands.quantile_of_largest(loadings, 0.95, df) == pytest.approx(plain, rel=1e-13)


def test_a_covariance_of_too_many_doses_is_refused(monkeypatch):
    monkeypatch.setattr("csme.results.effects.ARRAY_CELLS", 99)
    with pytest.raises(InputError, match="covariance of 10 doses is past the limit"):
        risk_model().dose_response(doses(10)).cov_params()


def test_a_term_of_dose_and_row_is_evaluated_for_all_doses_at_once():
    calls = []

    def product(dose, covariate):
        calls.append(dose)
        return dose * covariate

    data = cohort(100)
    joined, apart = (
        csme.gformula(f"y ~ mis(a, var=0.5) + {term}", data, eval_env={"product": product}).fit()
        for term in ("product(a, l)", "a:l")
    )
    calls.clear()
    frames = (fit.dose_response(doses(500)).summary_frame() for fit in (joined, apart))
    pd.testing.assert_frame_equal(*frames, rtol=1e-9)
    assert 0 < len(calls) < 20


@each_covariance
def test_curves_together_are_the_curves_one_by_one(cov_type):
    data = followed(300).assign(site=np.arange(300) % 3, year=lambda data: 2000 + data.l)
    data["a2"] = data.a2.where(data.index < 60)
    formula = "t ~ mis(a, replicates=[a2]) + year"
    model = csme.phreg(formula, data, status="died", strata="site", offset="l")
    fit = model.fit(cov_type, COVARIANCES[cov_type])
    rows = pd.DataFrame({"a": [0, 1, -1], "year": [2000, 2001, 1999], "site": [2, 0, 2]})
    rows["l"] = [0, 0.1, 0.2]
    together, alone = (
        fit.survival_curves(own, time=[0.2, 0.6]).summary_frame().drop(columns="curve")
        for own in (rows, rows[2:])
    )
    np.testing.assert_allclose(together[4:], alone, rtol=1e-9)


def test_many_curves_need_no_array_of_curves_by_rows():
    fit = csme.phreg("t ~ mis(a, var=0.4)", followed(1000), status="died").fit()
    assert peak_memory(lambda: fit.survival_curves(doses(2000), time=[0.5])) < 4 * MB


def diary(days, rows=200):
    """Later days read higher and are noisier, and a third of the entries are missing."""
    rng, later = np.random.default_rng(0), np.linspace(0, 1, days)[:, None]
    readings = 1e4 + rng.normal(size=rows) + rng.normal(later, 0.5 + later, (days, rows))
    readings[1:][rng.random((days - 1, rows)) < 1 / 3] = np.nan
    return readings


@pytest.mark.parametrize("use", ["fit", "clusters", "pilot"])
def test_memory_is_in_step_with_the_replicates(use):
    def peak(days):
        data = pd.DataFrame(diary(days, 2000).T).add_prefix("a").assign(y=lambda data: data.a0)
        names = list(data.columns[:days])
        if use == "pilot":
            return peak_memory(lambda: csme.ErrorCovariance.from_replicates(data, {"a": names}))
        model = csme.ols(f"y ~ mis(a0, replicates=[{', '.join(names[1:])}])", data)
        options = ("cluster", {"groups": data.index // 2}) if use == "clusters" else ()
        return peak_memory(lambda: model.fit(*options))

    assert peak(30) < 3 * peak(10)


@pytest.mark.parametrize("kind", [None, "weights", "counts"])
def test_the_strongest_of_all_pairs_at_once_is_that_of_each_in_turn(kind, monkeypatch):
    readings = diary(12)
    readings[3, 5:], readings[4] = np.nan, readings[5]  # too few rows, and a copy
    sampling = Sampling(200, **({kind: 1.0 + np.arange(200) % 3} if kind else {}))
    by_means, by_variances = paired_tests._statistics(readings, sampling)
    for pair in paired_tests._of_each_pair(readings, sampling):
        found = [by_means[pair.occasions], by_variances[pair.occasions]]
        tested = [np.nan if test is None else test.statistic for test in pair[:2]]
        np.testing.assert_allclose(found, tested, rtol=1e-8, atol=1e-6)
    at_once = paired_tests.strongest_differences(readings, sampling)
    monkeypatch.setattr(paired_tests, "_FEW_OCCASIONS", 12)
    assert at_once == paired_tests.strongest_differences(readings, sampling)


def test_drift_names_the_first_pair_that_plainly_differs():
    readings = diary(12)
    j, k = next(
        (j, k)
        for j, k in itertools.combinations(range(12), 2)
        if pooled.mean_differs_significantly(readings[k] - readings[j])
    )
    assert f"measurement {k + 1} less measurement {j + 1} " in pooled.drift("a", readings)


def replicated_exposures(count, rows=400):
    rng = np.random.default_rng(0)
    true = rng.normal(size=(rows, count))
    first, second = (pd.DataFrame(rng.normal(true, 0.3)) for _ in range(2))
    data = first.add_prefix("x").join(second[::2].add_prefix("r"))
    terms = " + ".join(f"mis(x{k}, replicates=[r{k}])" for k in range(count))
    data = data.assign(y=rng.normal(true[:, 0]), w=rng.uniform(1, 2, rows))
    return csme.ols(f"y ~ {terms}", data, sampling_weights="w")


@pytest.mark.parametrize("cov_type", ["sandwich", "HC3", "bias_corrected"])
def test_many_error_covariances_need_no_matrix_of_them_for_each_row(cov_type):
    model = replicated_exposures(12)
    assert peak_memory(lambda: model.fit(cov_type)) < 12 * MB  # such an array has 19


@pytest.mark.parametrize("cov_type", ["HC3", "bias_corrected"])
def test_a_diagonal_derivative_gives_what_the_whole_one_does(cov_type, monkeypatch):
    model = replicated_exposures(3)
    quick = model.fit(cov_type)
    monkeypatch.setattr(Piece, "diagonal", lambda self, span: None)
    plain = model.fit(cov_type)
    np.testing.assert_allclose(quick.bse, plain.bse, rtol=1e-12)
    pd.testing.assert_frame_equal(quick.nuisance, plain.nuisance, rtol=1e-12)


def test_the_linear_score_of_the_first_degree_is_that_of_any_degree(monkeypatch):
    model = replicated_exposures(3)
    quick = model.fit("HC3")
    monkeypatch.setattr(
        LinearScore, "residuals", lambda _, s, eta: linear_moments(s, eta, s.taylor.monomials)
    )
    pd.testing.assert_frame_equal(
        quick.summary_frame(), model.fit("HC3").summary_frame(), rtol=1e-9
    )


def with_levels(levels, rows=1000):
    return cohort(rows).assign(g=np.arange(rows) % levels)


def test_the_slopes_of_many_levels_need_no_array_of_levels_by_levels_by_rows():
    fit = csme.gformula("y ~ C(g) + l", with_levels(50), treatment="g").fit()
    assert peak_memory(fit.slope) < 5 * MB  # such an array has 19
    np.testing.assert_allclose(fit.slope().se, fit.bse.filter(like="C(g)"), rtol=1e-9)


def test_the_pairs_of_many_levels_need_no_matrix_of_them():
    fit = csme.ols("y ~ C(g)", with_levels(100)).fit()
    assert peak_memory(lambda: fit.t_test_pairwise("C(g)")) < 50 * MB  # the matrix has 187


@pytest.mark.parametrize("use_t", [False, True])
def test_hypotheses_in_batches_are_those_at_once(use_t, monkeypatch):
    fit = csme.ols("y ~ C(g)", with_levels(5)).fit(use_t=use_t)
    at_once = fit.t_test((np.eye(5), np.arange(5)))
    monkeypatch.setattr("csme.results.coefficients._TESTS_AT_ONCE", 2)
    in_batches = fit.t_test((np.eye(5), np.arange(5)))
    pd.testing.assert_frame_equal(in_batches.summary_frame(), at_once.summary_frame())
