"""Every covariance against the whole stack, written out here and differentiated numerically."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy.optimize import fsolve
from scipy.special import expit
from support import family

import csme
from csme.exceptions import FitError


def test_hc3_refuses_a_level_with_one_row(awkward):
    awkward.loc[0, "g"] = "alone"
    result = csme.ols("y ~ mis(a, var=0.1) + g", awkward).fit()
    assert "High leverage" in str(result.summary())
    with pytest.raises(FitError, match="one row alone"):
        result.with_cov("HC3")


N = 150
Z, Z_WEIGHTS = hermegauss(24)
Z_WEIGHTS = Z_WEIGHTS / Z_WEIGHTS.sum()


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    l = rng.uniform(-1, 1, N)
    true = rng.normal(0.3 * l, 0.8)
    a, a2 = true + rng.normal(0, 0.3, (2, N))
    return pd.DataFrame(
        {
            "count": rng.poisson(np.exp(0.4 * true + 0.5 * l)),
            "y": rng.normal(true + l),
            "a": a,
            "a2": np.where(rng.random(N) < 0.6, a2, np.nan),
            "true": np.where(np.arange(N) < 60, true, np.nan),
            "l": l,
            "w": rng.uniform(0.5, 2, N),
            "g": np.arange(N) % 20,
        }
    )


def brute_force(equations, start, cov_type, groups):
    """The root and standard errors, from a function that gives (parameters, rows)."""
    root = fsolve(lambda theta: equations(theta).sum(axis=1), start, xtol=1e-12)
    steps = 1e-5 * np.eye(len(root))
    by_row = np.array([(equations(root - h) - equations(root + h)) / 2e-5 for h in steps]).T
    psi, total = equations(root).T, by_row.sum(axis=0)
    if cov_type == "bias_corrected":
        psi = psi / np.sqrt(
            1 - np.minimum(0.75, np.einsum("nii->ni", by_row @ np.linalg.inv(total)))
        )
    u = np.linalg.solve(total - by_row if cov_type == "HC3" else total, psi[:, :, None])[:, :, 0]
    if cov_type == "cluster":
        u = pd.DataFrame(u).groupby(groups).sum().to_numpy()
    return root, np.sqrt((u**2).sum(axis=0))


def check(model, equations, start, cov_type, study):
    """The stack ends with the coefficients, E Y(1) and the average slope."""
    keywords = {"groups": "g", "use_correction": False} if cov_type == "cluster" else None
    result = model.fit(cov_type, keywords)
    curve, slope = result.dose_response({"a": 1}), result.slope()
    ours = np.r_[result.params, curve.mean, slope.estimate]
    root, se = brute_force(equations, np.r_[start, ours], cov_type, study.g)
    np.testing.assert_allclose(ours, root[len(start) :], rtol=1e-6)
    np.testing.assert_allclose(
        np.r_[result.bse, curve.mean_se, slope.se], se[len(start) :], rtol=1e-5
    )


def replicated(study):
    """Row means, their numbers of measurements, and the within-row sums of squares."""
    both = study[["a", "a2"]]
    return (
        both.mean(axis=1).to_numpy(),
        both.count(axis=1).to_numpy(),
        both.var(axis=1).fillna(0).to_numpy(),
    )


@pytest.mark.parametrize("augmented", [False, True])
@pytest.mark.parametrize("cov_type", ["sandwich", "HC3", "bias_corrected", "cluster"])
def test_weighted_poisson_with_replicates_and_sampling_weights(study, cov_type, augmented):
    (mean, k, squares), l, y = replicated(study), study.l.to_numpy(), study["count"].to_numpy()

    def equations(theta):
        s, g0, g1, v, m, t, *rest = theta
        *b, at_one, slope = rest
        a = mean + 1j * np.sqrt(s / k) * Z[:, None]
        weight = np.sqrt(v / t) * np.exp((a - g0 - g1 * l) ** 2 / (2 * v) - (a - m) ** 2 / (2 * t))
        r, mu = mean - g0 - g1 * l, np.exp(b[0] + b[1] * a + b[2] * l)
        psi = [
            squares - (k - 1) * s,
            r,
            r * l,
            r**2 - s / k - v,
            mean - m,
            (mean - m) ** 2 - s / k - t,
        ]
        psi += [(Z_WEIGHTS @ ((1 if augmented else weight) * (y - mu) * x)).real for x in (1, a, l)]
        if augmented:
            doses = m + np.sqrt(t) * Z[:, None]
            gap = np.exp(b[0] + b[1] * doses + b[2] * l) - np.exp(b[3] + b[4] * doses)
            psi += [Z_WEIGHTS @ ((weight * (y - mu) * a**j).real + gap * doses**j) for j in (0, 1)]
            b = [b[3], b[4], 0]
        psi.append(np.exp(b[0] + b[1] + b[2] * l) - at_one)
        psi.append((Z_WEIGHTS @ (b[1] * np.exp(b[0] + b[1] * a + b[2] * l))).real - slope)
        return np.array(psi) * study.w.to_numpy()

    outcome, options = "count ~ mis(a, replicates=[a2]) + l", {"sampling_weights": "w"}
    start = [0.1, 0, 0.3, 0.6, 0, 0.7]
    if augmented:
        model = csme.ipw("count ~ a", study, "a ~ l", family("Poisson"), outcome, **options)
        start += [0, 0.4, 0.5]
    else:
        model = csme.doubly_robust(outcome, study, "a ~ l", family("Poisson"), **options)
    check(model, equations, start, cov_type, study)


@pytest.mark.parametrize("cov_type", ["sandwich", "HC3", "bias_corrected", "cluster"])
@pytest.mark.filterwarnings("ignore:.*(only an approximation|poorly known)")
def test_calibrated_quadratic_logit_with_a_validation_subset(study, cov_type):
    a, l, y = study.a.to_numpy(), study.l.to_numpy(), 1.0 * (study.y > 0).to_numpy()

    def equations(theta):
        c, b, (at_one, slope) = theta[:3], theta[3:7], theta[7:]
        z = np.array([a**0, l, a])
        predicted = a + c @ z
        x = np.array([a**0, predicted, predicted**2, l])
        risk = expit(b @ x)
        psi = [*np.nan_to_num(study.true.to_numpy() - predicted) * z, *(y - risk) * x]
        psi.append(expit(b[:3].sum() + b[3] * l) - at_one)
        return np.array([*psi, risk * (1 - risk) * (b[1] + 2 * b[2] * predicted) - slope])

    model = csme.gformula(
        "I(y > 0) ~ mis(a, validation=true) + I(a**2) + l",
        study,
        family("Binomial"),
        correction="calibration",
    )
    check(model, equations, [0, 0, 0], cov_type, study)


@pytest.mark.filterwarnings("ignore:.*poorly known")
def test_a_pilot_study_adds_its_variance_through_the_derivative(study):
    pilot = pd.DataFrame(np.random.default_rng(1).normal(0, 0.3, (12, 3)), columns=list("pqr"))
    estimate = csme.ErrorCovariance.from_replicates(pilot, {"a": ["p", "q", "r"]})
    variances = pilot.var(axis=1)
    assert estimate.cov.loc["a", "a"] == pytest.approx(variances.mean())

    def numbers(error_cov):
        result = csme.doubly_robust("y ~ mis(a) + l", study, "a ~ l", error_cov=error_cov).fit()
        curve = result.dose_response({"a": 1})
        return np.r_[result.params, curve.mean], np.r_[result.bse, curve.mean_se]

    high, low = (numbers(estimate.cov + step)[0] for step in (1e-5, -1e-5))
    added = ((high - low) / 2e-5) ** 2 * variances.var(ddof=0) / 12
    np.testing.assert_allclose(
        numbers(estimate)[1] ** 2, numbers(estimate.cov)[1] ** 2 + added, rtol=1e-6
    )
