"""The scores against numerical derivatives and against their definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import gammaln, softmax
from support import family

import csme
from csme.algebra.design_matrices import TaylorDesign
from csme.algebra.terms import Terms
from csme.families import Corrected
from csme.families.conditional import conditional_score
from csme.families.corrected import corrected_residual, corrected_score
from csme.families.nodes import Draws
from csme.families.residuals import Uncorrected, own_residual
from csme.families.score import Sample
from csme.families.series import tilted_count_moments

ROWS, COLUMNS = 6, 4
LINEAR = ((0, 0), (1, 0), (0, 1))
QUADRATIC = (*LINEAR, (0, 2), (1, 1), (2, 0))
CUBIC = (*QUADRATIC, (2, 1), (3, 0))
seeds = st.integers(0, 2**32 - 1)

# Each family with the residual that defines its corrected score.
ENTIRE = [
    (family("Gaussian"), lambda y, n, eta: y - eta),
    (family("Binomial", "Identity"), lambda y, n, eta: y - n * eta),
    (family("Gaussian", "Log"), lambda y, n, eta: (y - np.exp(eta)) * np.exp(eta)),
    (family("Poisson"), lambda y, n, eta: y - np.exp(eta)),
    (family("Gamma", "Log"), lambda y, n, eta: y * np.exp(-eta) - 1),
    (family("InverseGaussian", "Log"), lambda y, n, eta: (y - np.exp(eta)) * np.exp(-2 * eta)),
    (family("Tweedie", var_power=1.5), lambda y, n, eta: (y - np.exp(eta)) * np.exp(-eta / 2)),
    (family("Binomial", "Log"), lambda y, n, eta: y - n * np.exp(eta)),
    (family("NegativeBinomial", alpha=1.0), lambda y, n, eta: y - np.exp(eta)),
    (family("Binomial"), lambda y, n, eta: y * np.exp(-eta / 2) - (n - y) * np.exp(eta / 2)),
]


def random_terms(rng, count):
    first, *others = rng.uniform(-1, 1, (count, COLUMNS, ROWS))
    return Terms.of(first, [(np.eye(COLUMNS), term) for term in others])


def random_sample(seed, kind, monomials, with_trials=True):
    """Two exposures whose errors differ by row, are correlated, and may be singular."""
    rng = np.random.default_rng(seed)
    root = rng.uniform(-0.3, 0.3, (2, rng.integers(1, 3), ROWS))
    binomial = type(kind).__name__ == "Binomial"
    trials = rng.integers(1, 9, ROWS) * 1.0 if binomial and with_trials else None
    y = rng.binomial(1 if trials is None else trials.astype(int), 0.5, ROWS) * 1.0
    sample = Sample(
        slice(0, ROWS),
        y if binomial else rng.integers(1, 6, ROWS) * 1.0,
        TaylorDesign(random_terms(rng, len(monomials)), monomials),
        np.einsum("ikn,jkn->ijn", root, root),
        offset=rng.uniform(0.4, 0.6, ROWS),
        trials=trials,
        weights=rng.uniform(0.5, 2, ROWS),
    )
    return sample, root, rng.uniform(-0.3, 0.3, COLUMNS)


def assert_derivatives(score, sample, params):
    piece = score.linearise(sample, params)
    psi, (left, right) = piece.psi, piece.outer_products()
    steps = 1e-5 * np.eye(len(params))
    numerical = [
        score.equations(sample, params - h) - score.equations(sample, params + h) for h in steps
    ]
    analytic = np.einsum("kin,kjn->jin", left, right)
    np.testing.assert_allclose(analytic, np.array(numerical) / 2e-5, rtol=1e-6, atol=1e-6)
    total, jacobian = score.totals(sample, params)
    np.testing.assert_allclose(total, psi.sum(axis=1), atol=1e-10)
    np.testing.assert_allclose(jacobian, piece.jacobian(), atol=1e-10)


@pytest.mark.parametrize(("kind", "residual"), ENTIRE)
@given(seed=seeds, shape=st.sampled_from([LINEAR, QUADRATIC, CUBIC]))
def test_closed_form_equals_quadrature_and_has_its_derivatives(kind, residual, seed, shape):
    if shape is CUBIC and type(kind.link).__name__ != "Identity":
        shape = QUADRATIC
    sample, root, params = random_sample(seed, kind, shape)
    score = corrected_score(corrected_residual(kind, None), sample, "")

    nodes, weights = hermegauss(30)
    picks = np.indices([len(nodes)] * root.shape[1]).reshape(root.shape[1], -1)
    error = 1j * np.einsum("ikn,kq->iqn", root, nodes[picks])[:, :, None]
    x = sum(
        t * error[0] ** j * error[1] ** k
        for t, (j, k) in zip(sample.design.terms.dense(), shape, strict=True)
    )
    r = residual(sample.y, sample.trials, params @ x + sample.offset)
    chances = np.prod(weights[picks] / weights.sum(), axis=0)
    expected = np.einsum("q,qn,qpn->pn", chances, sample.weights * r, x).real
    np.testing.assert_allclose(score.equations(sample, params), expected, rtol=1e-8, atol=1e-9)
    assert_derivatives(score, sample, params)


@pytest.mark.parametrize("name", ["Gaussian", "Binomial", "Poisson"])
@given(seed=seeds, with_trials=st.booleans())
def test_conditional_score_equals_its_definition_and_has_its_derivatives(name, seed, with_trials):
    sample, _, b = random_sample(seed, family(name), LINEAR, with_trials)
    score = conditional_score(family(name), sample, "")
    phi = 0.7 if name == "Gaussian" else 1.0
    params = np.append(b, phi / score.unit) if name == "Gaussian" else b

    if name == "Gaussian":  # the definition is for an outcome about its mean
        centre = sample.offset + np.average(sample.y - sample.offset, weights=sample.weights)
    else:
        centre = 0
    y, offset, terms = sample.y - centre, sample.offset - centre, sample.design.terms.dense()
    drift = np.einsum("ijn,jn->in", sample.cov, b @ terms[1:])
    q = (drift * (b @ terms[1:])).sum(axis=0)
    x = terms[0] + np.einsum("in,ipn->pn", y * drift / phi, terms[1:])
    eta, k = b @ x + offset, np.arange(200.0)[:, None]
    log_mass = k * eta - k**2 * q / 2 - gammaln(k + 1)
    if name == "Binomial":
        log_mass -= gammaln((1 if sample.trials is None else sample.trials) - k + 1)
    mean = (
        eta / (1 + q / phi) if name == "Gaussian" else (k * softmax(log_mass, axis=0)).sum(axis=0)
    )
    expected = sample.weights * (y - mean) * x
    np.testing.assert_allclose(score.equations(sample, params)[:COLUMNS], expected, atol=1e-11)
    assert_derivatives(score, sample, params)


@pytest.mark.parametrize("link", ["Logit", "Probit", "CLogLog", "LogLog", "Cauchy", "Log"])
@given(seed=seeds)
def test_monte_carlo_and_uncorrected_scores_have_their_derivatives(link, seed):
    kind = family("Poisson" if link == "Log" else "Binomial", link)
    sample, _, params = random_sample(seed, kind, QUADRATIC)
    simulated = corrected_score(corrected_residual(kind, 3), sample, "", Draws(3, seed))
    assert_derivatives(simulated, sample, params)
    assert_derivatives(Uncorrected(own_residual(kind)), sample, params)


@given(
    count=st.floats(0.001, 20_000),
    q=st.one_of(st.just(0.0), st.floats(1e-7, 2)),
    share=st.one_of(st.none(), st.floats(0.01, 0.99)),
)
def test_series_is_exact_for_small_and_large_counts(count, q, share):
    trials = None if share is None else np.ceil([count / share])
    eta = np.array([np.log(count if share is None else share / (1 - share)) + q * count])
    k = np.arange(max(0, int(count) - 3000), count + 3000)
    log_mass = (k - count) * (eta - q * (k + count) / 2) - gammaln(k + 1.0)
    if trials is not None:
        log_mass = log_mass - gammaln(np.maximum(trials - k + 1, 0))
    mass = softmax(log_mass)
    mean, variance, third = tilted_count_moments(eta, np.array([q]), trials)
    assert mean[0] == pytest.approx(mass @ k, rel=1e-10)
    assert variance[0] == pytest.approx(mass @ (k - mean) ** 2, rel=1e-8)
    assert third[0] == pytest.approx(mass @ (k - mean) ** 3, abs=1e-6 * (1 + variance[0]) ** 1.5)


def test_monte_carlo_score_is_seeded_and_tends_to_the_exact_one(data):
    formula = "count ~ mis(a, var=0.1) * l"

    def fit(**options):
        return csme.glm(formula, data, Corrected(family("Poisson"), **options)).fit()

    exact, many = fit(), fit(draws=400, seed=1)
    assert (abs(many.params - exact.params) < 0.1 * exact.bse).all()
    np.testing.assert_allclose(many.bse, exact.bse, rtol=0.02)
    assert fit(draws=5, seed=2).params.equals(fit(draws=5, seed=2).params)
    assert not fit(draws=5, seed=2).params.equals(fit(draws=5, seed=3).params)
    probit = Corrected(family("Binomial", "Probit"), draws=20, seed=1)
    summary = csme.glm("binary ~ mis(a, var=0.1)", data, probit).fit().summary()
    assert "may be approximate" in " ".join(str(summary).split())


def test_quadrature_of_an_entire_term_equals_its_closed_form(data):
    """The correction of exp(t a) is exp(t W - t^2 s / 2)."""
    result = csme.ols("y ~ np.exp(mis(a, var=0.1))", data).fit()
    first, second = np.exp(data.a - 0.05), np.exp(2 * data.a - 0.2)
    gram = [[1, first.mean()], [first.mean(), second.mean()]]
    expected = np.linalg.solve(gram, [data.y.mean(), (data.y * first).mean()])
    np.testing.assert_allclose(result.params, expected, rtol=1e-9)
