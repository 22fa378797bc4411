"""Each saving of work against the plain way that it replaces."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import RATES, family, followed, in_short_chunks, matched, unchecked

import csme
from csme.algebra.subset import Subset
from csme.causal.slopes import PolynomialSlopes
from csme.estimating.auxiliary import spread
from csme.estimating.stack import Stack
from csme.outcomes.augmented import Augmented
from csme.outcomes.regression import Regression

RAKING, EXACT = csme.Calibration("raking"), " + ".join(f"l{k}" for k in range(8))


@pytest.fixture(autouse=True)
def numbers_alone():
    with unchecked():
        yield


def wide(n=900):
    """With enough covariates for the coefficients to outnumber their linear predictors."""
    data, rng = followed(n), np.random.default_rng(1)
    data = data.assign(**{f"l{k}": rng.normal(0.2 * data.l) for k in range(8)})
    return data.assign(y=rng.poisson(np.exp(0.3 * data.a_all + 0.2 * data.l0)), w=1 + data.chance)


def augmented(term, data, kind="Gaussian", more="", **options):
    outcome = f"y ~ {term} + {EXACT}{more}"
    return csme.ipw(f"y ~ {term}", data, "a ~ l0", family(kind), outcome=outcome, **options)


KNOWN, VALIDATED = "mis(a, replicates=[a2])", "mis(a, validation=a_true)"
THROUGH_PREDICTORS = {
    "raking": lambda d: csme.poisson(f"y ~ {VALIDATED} + {EXACT}", d, correction=RAKING),
    "raked labels": lambda d: csme.ols(f"y ~ C(mis(x, validation=x_true)) + {EXACT}", d),
    "raked Cox": lambda d: csme.phreg(f"t ~ {VALIDATED} + {EXACT}", d, "died", correction=RAKING),
    "augmented": lambda d: augmented(KNOWN, d, sampling_weights="w"),
    "augmented, log link": lambda d: augmented(KNOWN, d, "Poisson", " + mis(l, var=0.02)"),
    "augmented, labels": lambda d: augmented(KNOWN, d, more=f" + mis(x, {RATES})"),
    "augmented, conditional": lambda d: augmented(KNOWN, d, correction="conditional"),
    "augmented, raked": lambda d: augmented(VALIDATED, d, correction=RAKING),
}
IN_CHUNKS = THROUGH_PREDICTORS | {
    "Cox": lambda d: csme.phreg(
        f"I(t.round(1) + 0.1) ~ {KNOWN} * l + mis(x, {RATES})",
        d,
        "died",
        strata="site",
        ties="efron",
    ),
}


def numbers(model, cov_types=("sandwich", "HC3", "bias_corrected")):
    result = model.fit()
    return np.concatenate([result.params, *(result.with_cov(kind).bse for kind in cov_types)])


@pytest.mark.parametrize("name", THROUGH_PREDICTORS)
def test_linear_predictors_give_the_derivatives_in_every_coefficient(name, monkeypatch):
    model = THROUGH_PREDICTORS[name](wide())
    blocks = model.fit()._origin.fit.stack.blocks
    assert any(
        b.slopes_in or (b.design is not None and b.name == "standard coefficients") for b in blocks
    )
    quick, add = numbers(model), Stack.add
    monkeypatch.setattr(
        "csme.corrections.calibration_methods.through_predictors", lambda stack, _: stack
    )
    monkeypatch.setattr(Stack, "add", lambda stack, block: add(stack, replace(block, slopes_in={})))
    assert_allclose(quick, numbers(model), rtol=1e-6)


@pytest.mark.parametrize("name", IN_CHUNKS)
def test_chunks_of_rows_give_what_one_pass_does(name, monkeypatch):
    whole = numbers(IN_CHUNKS[name](wide()))
    in_short_chunks(monkeypatch)
    assert_allclose(numbers(IN_CHUNKS[name](wide())), whole, rtol=1e-7)


def returns_of(monkeypatch, owner, name):
    """A list that gains whatever the method returns from now on."""
    method, returned = getattr(owner, name), []

    def spy(*arguments, **keywords):
        returned.append(method(*arguments, **keywords))
        return returned[-1]

    monkeypatch.setattr(owner, name, spy)
    return returned


BINOMIAL = family("Binomial")
RESAMPLED = {
    "conditional": lambda d: csme.logit(f"died ~ {KNOWN} * l", d, sampling_weights="w"),
    "corrected": lambda d: csme.poisson(
        f"y ~ {KNOWN} + l", d.assign(f=1 + d.site), freq_weights="f"
    ),
    "dispersion": lambda d: csme.ols(f"t ~ {KNOWN} + l", d, correction="conditional"),
    "sizes by row": lambda d: csme.logit("died ~ mis(a, var=0.2 * w) + l", d, offset="chance"),
    "naive": lambda d: csme.logit(f"died ~ {KNOWN} + l", d.sort_values("died"), correction="naive"),
    "labels": lambda d: csme.logit(f"died ~ mis(x, {RATES}) + l", d),
    "two-stage": lambda d: csme.logit(
        f"died ~ {VALIDATED} * l", d, correction=csme.Calibration("two_stage")
    ),
    "raking": lambda d: csme.logit(f"died ~ {VALIDATED} + l", d, correction=RAKING),
    "ipw": lambda d: csme.ipw(f"died ~ {KNOWN}", d, "a ~ l", BINOMIAL),
    "Cox": lambda d: csme.phreg(
        f"I(t.round(2) + 0.1) ~ {KNOWN} + l", d, "died", d.chance / 11, "site", "efron"
    ),
    "Cox, labels": lambda d: csme.phreg(f"t ~ mis(x, {RATES}) + l", d, "died"),
}


@pytest.mark.parametrize("exact", ["first", "last"])
@pytest.mark.parametrize("weights", ["normal", "logit"])
def test_chunks_of_exact_rows_beside_noisy_ones_change_nothing(exact, weights, monkeypatch):
    """Weights give a chunk without error no shift, and fewer copies."""
    data = wide(3000)
    data["v"] = 0.2 * ((data.index < 1500) == (exact == "last"))
    if weights == "normal":
        model = csme.ipw("y ~ mis(a, var=v)", data, "a ~ l", family("Poisson"))
    else:
        data["y"] = data.y.where(data.chance < 0.8)
        model = csme.poisson("y ~ mis(a, var=v) + l", data, missing_model="a + l")
    plain = numbers(model)
    in_short_chunks(monkeypatch)
    assert_allclose(numbers(model), plain, rtol=1e-8)


FEW_WITH_WEIGHT = {
    **{name: THROUGH_PREDICTORS[name] for name in THROUGH_PREDICTORS if "rak" in name},
    "raked ipw": lambda d: csme.ipw("y ~ C(mis(x, validation=x_true))", d, "x ~ l + l0"),
    "raked beside an error": lambda d: csme.logit(
        f"died ~ {VALIDATED} + mis(l0, var=0.1)", d, correction=RAKING, sampling_weights="w"
    ),
    "raked Cox, Efron": lambda d: csme.phreg(
        f"I(t.round(1) + 0.1) ~ {VALIDATED} + l",
        d,
        "died",
        d.chance / 11,
        "site",
        "efron",
        correction=RAKING,
    ),
}


@pytest.mark.parametrize("name", FEW_WITH_WEIGHT)
def test_rows_without_weight_can_be_skipped(name, monkeypatch):
    model = FEW_WITH_WEIGHT[name](wide())
    subsets = returns_of(monkeypatch, Subset, "with_weight")
    quick = numbers(model)
    assert any(subset is not None for subset in subsets)
    monkeypatch.setattr(Subset, "with_weight", lambda weights, often=False: None)
    assert_allclose(quick, numbers(model), rtol=1e-8)


@pytest.mark.parametrize("name", IN_CHUNKS)
def test_a_known_jacobian_gives_the_same_sandwich(name):
    model = IN_CHUNKS[name](wide())
    assert_allclose(model.fit("HC3").with_cov("sandwich").bse, model.fit().bse, rtol=1e-10)


def test_fiellers_fits_may_keep_their_jacobians():
    result = csme.gformula(f"y ~ {KNOWN} + l", wide(200), family("Poisson")).fit("fieller")
    quick = result.dose_response({"a": [0, 1]}).summary_frame()
    result._origin.fit.uncertainty.jacobians.clear()
    assert_allclose(quick, result.dose_response({"a": [0, 1]}).summary_frame(), rtol=1e-10)


@pytest.mark.parametrize(
    ("structural", "outcome", "propensity"),
    [
        (KNOWN, f"{KNOWN} * l", "a ~ l"),
        (f"{KNOWN} + I(a**3)", f"{KNOWN} + I(a**4) * l", "a ~ l"),
        (f"{KNOWN} * mis(l0, var=0.1)", f"{KNOWN} * mis(l0, var=0.1) * l", "a + l0 ~ l"),
    ],
)
def test_a_few_points_integrate_a_linear_outcome_model(
    structural, outcome, propensity, monkeypatch
):
    model = csme.ipw(
        f"y ~ {structural}",
        wide(),
        propensity,
        family("Poisson"),
        outcome=f"y ~ {outcome}",
        outcome_family=family("Gaussian"),
    )
    quick = numbers(model)
    assert model.fit()._origin.fit.solution.estimator.rule_for_outcome.args[0] < 10
    monkeypatch.setattr(Augmented, "rule_for_outcome", property(lambda a: a.standard_rule))
    assert_allclose(quick, numbers(model), rtol=1e-8)


@pytest.mark.parametrize("name", RESAMPLED)
def test_a_resample_may_start_from_the_fit_and_stop_early(name, monkeypatch):
    def resampled():
        return model.fit("bootstrap", {"reps": 6, "seed": 1})._origin.fit.uncertainty.resamples

    model = RESAMPLED[name](wide())
    quick = resampled()
    monkeypatch.setattr(Regression, "_from_nearby", lambda *_: None)
    monkeypatch.setattr(Subset, "with_weight", lambda weights, often=False: None)
    assert_allclose(quick.estimates, resampled().estimates, rtol=0, atol=1e-8)


@pytest.mark.parametrize("kind", ["logit", "poisson", "phreg"])
def test_the_last_of_newtons_steps_leaves_only_rounding(kind):
    data = wide(3000).assign(g=lambda d: d.index < 12)
    options = {"status": "died"} if kind == "phreg" else {}
    outcome = {"logit": "died", "poisson": "y", "phreg": "t"}[kind]
    for var in np.geomspace(0.001, 0.5, 12):
        model = getattr(csme, kind)(f"{outcome} ~ mis(a, var={var}) + l + g", data, **options)
        solution = model.fit()._origin.fit.solution
        system = solution.estimator.scores.corrected.system(solution.upstream, solution.view)
        equations, jacobian = system(solution.stack.estimate)
        assert abs(np.linalg.solve(jacobian, equations)).max() < 1e-11


def test_chunks_keep_matched_sets_whole_in_any_order(monkeypatch):
    data, formula = matched(200, size=5, cases=2), "y ~ mis(a, replicates=[a2]) * l"
    whole = numbers(csme.conditional_logit(formula, data, "group"), ["sandwich"])
    in_short_chunks(monkeypatch)
    shuffled = csme.conditional_logit(formula, data.sample(frac=1, random_state=0), "group")
    assert_allclose(numbers(shuffled, ["sandwich"]), whole, rtol=1e-7)


@pytest.mark.parametrize("correction", ["conditional", "corrected"])
@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_the_jacobian_of_a_cox_search_is_the_derivative_of_its_score(correction, ties):
    data = followed(500).assign(start=lambda d: 0.05 * (d.chance > 0.5))
    formula = f"I(t.round(1) + 0.1) ~ mis(a, var=0.2) * l + mis(x, {RATES}) * a"
    model = csme.phreg(
        formula, data, "died", "start", "site", ties, correction=correction, offset=data.chance / 9
    )
    solution = model.fit()._origin.fit.solution
    system = solution.estimator.scores.corrected.system(solution.upstream, solution.view)
    point = 0.8 * solution.stack.blocks[-1].estimate
    slopes = [system(point - h)[0] - system(point + h)[0] for h in 1e-5 * np.eye(len(point))]
    assert_allclose(system(point)[1], np.transpose(slopes) / 2e-5, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        f"{KNOWN} * mis(l, reliability=0.95)",
        f"{KNOWN} + I(a**2) * mis(x, {RATES})",
        f"{VALIDATED} + l",
    ],
)
def test_slopes_of_a_polynomial_are_those_of_central_differences(terms, monkeypatch):
    result = csme.gformula(f"y ~ {terms}", wide(3000), family("Poisson"), treatment="a").fit("HC3")
    quick = result.slope().summary_frame()
    monkeypatch.setattr(PolynomialSlopes, "apply_to", lambda *_: False)
    assert_allclose(quick, result.slope().summary_frame(), rtol=1e-6, atol=1e-9)


def test_each_size_of_a_sensitivity_analysis_is_the_fit_made_afresh():
    data, sizes = followed(800), [0.3, 0.0, 0.05, 0.1, 0.1, 5.0, 0.15, 0.2, 0.25, 0.5, 0.35, 0.4]
    frame = csme.logit("died ~ mis(a, var=0.1) * l", data).fit().sensitivity(sizes).summary_frame()
    assert frame.converged.tolist() == (frame["var(a)"] < 5).tolist()
    for size, found in frame[frame.converged].drop_duplicates(["var(a)", "term"]).groupby("var(a)"):
        fresh = csme.logit(f"died ~ mis(a, var={size}) * l", data).fit()
        assert_allclose(found[["estimate", "se"]].T, [fresh.params, fresh.bse], rtol=1e-8)


def test_separation_in_two_rows_of_many_is_still_found():
    data = followed(50_000).assign(g=lambda d: d.index.isin(d.index[d.died][:2]))
    with pytest.raises(csme.exceptions.FitError, match=r"coefficients of g.*separation"):
        csme.logit("died ~ mis(a, var=0.2) + g", data).fit()


def test_the_natural_size_of_huge_whole_numbers_does_not_overflow():
    nanoseconds = 1_700_000_000 * 10**9 + 10**15 * np.arange(100)
    assert spread(nanoseconds) == pytest.approx(nanoseconds.std())


def thin_early(monkeypatch):
    monkeypatch.setattr("csme.outcomes.regression._FEWEST_KEPT", 50)
    monkeypatch.setattr("csme.outcomes.regression._KEPT_PER_COLUMN", 1)
    return returns_of(monkeypatch, Regression, "_from_thinned")


@pytest.mark.parametrize("name", [n for n in RESAMPLED if "Cox" not in n and n != "dispersion"])
def test_a_start_from_a_few_rows_leads_to_the_same_root(name, monkeypatch):
    model = RESAMPLED[name](wide(15_000))
    plain = numbers(model, ["sandwich"])
    roots = thin_early(monkeypatch)
    assert_allclose(numbers(model, ["sandwich"]), plain, rtol=1e-9, atol=1e-11)
    assert any(root is not None for root in roots)


@pytest.mark.parametrize("kept_rows_have", ["none of a level", "a level with events only"])
def test_a_fit_goes_on_where_its_few_rows_have_no_root(kept_rows_have, monkeypatch):
    data = followed(6000)
    among_kept = (data.index % 17 == 0) & data.died & (kept_rows_have != "none of a level")
    data["g"] = ((data.index % 17 == 1) | among_kept) & (data.index < 600)
    model = csme.logit("died ~ mis(a, var=0.2) + g", data)
    plain = numbers(model, ["sandwich"])
    roots = thin_early(monkeypatch)
    assert_allclose(numbers(model, ["sandwich"]), plain, rtol=1e-12)
    assert roots == [None]


def test_a_few_rows_lead_to_a_root_just_where_the_path_does(monkeypatch):
    data, sizes = wide(4000), [0.2, 0.5, 0.7, 0.8, 0.9, 0.96]
    data["steep"] = np.random.default_rng(2).poisson(np.exp(1.5 * data.a_all))

    def outcome(var):
        try:
            return csme.poisson(f"steep ~ mis(a, var={var})", data).fit().params.to_numpy()
        except csme.exceptions.ErrorTooLargeError as error:
            return str(error)

    plain = list(map(outcome, sizes))
    thin_early(monkeypatch)
    assert {type(one) for one in plain} == {str, np.ndarray}
    for found, one in zip(map(outcome, sizes), plain, strict=True):
        assert found == (one if isinstance(one, str) else pytest.approx(one, rel=1e-8))
