"""A model drawn at random gives a fit with a summary, or one of csme's own errors."""

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats
from studies_of_truth import readings
from support import RATES, family, ignoring_warnings, in_units

import csme
from csme.exceptions import CsmeError

DATA = in_units(450).assign(
    k=lambda d: np.round(np.exp(d.y / 6)),
    grade=lambda d: np.digitize(d.y, [-1, 1.5]),
    true_grade=lambda d: np.digitize(d.y + np.sin(d.index), [-1, 1.5]) + 0 * d.gold,
    y2=lambda d: d.y + d.l / 3 * (-1) ** d.index,
    lost=lambda d: d.y.where(d.index % 7 > 0),
    b=lambda d: d.l + np.cos(d.index),
    w=lambda d: 1 + d.index % 3,
    s=lambda d: 0.3 + d.index % 4 / 10,
    site=lambda d: d.id % 15,
)
OTHER = in_units(450, seed=1).assign(b=DATA.b, w=DATA.w)
NAMES = {"np": np, "UNCERTAIN": stats.beta(80, 20)}

ESTIMATORS = {
    "ols": (csme.ols, ["y", "I(y - a)", "mis(y, sd=0.3)", "mis(y, replicates=[y2])"], {}),
    "labels": (csme.ols, ["mis(says, validation=gold)", f"mis(says, {RATES})"], {}),
    "logit": (csme.logit, ["died", "mis(says, validation=gold)", f"mis(says, {RATES})"], {}),
    "poisson": (csme.poisson, ["k"], {}),
    "probit": (csme.glm, ["died"], {"family": family("Binomial", "Probit")}),
    "gamma": (csme.glm, ["t"], {"family": family("Gamma", "Log")}),
    "ordinal": (csme.ordinal, ["grade", "mis(grade, validation=true_grade)"], {}),
    "mnlogit": (csme.mnlogit, ["grade", f"mis(says, {RATES})"], {}),
    "negativebinomial": (csme.negativebinomial, ["np.floor(3 * t)", "np.round(np.exp(y / 2))"], {}),
    "cox": (csme.phreg, ["t"], {"status": "died"}),
    "sets": (csme.conditional_logit, ["died"], {"groups": "id"}),
    "lost": (csme.ols, ["lost"], {"missing_model": "l"}),
    "gformula": (csme.gformula, ["y", "died"], {}),
    "ipw": (csme.ipw, ["y"], {"propensity": "treated ~ l"}),
    "doubly_robust": (csme.doubly_robust, ["y"], {"propensity": "treated ~ l"}),
}
ERRORS = ["sd=0.5", "sd=s", "reliability=UNCERTAIN", "replicates=[a2]", "validation=a_true"]
ERRORS += [
    "replicates=[a2], by=treated",
    "replicates=[a2], drift=True",
    "biomarker=a2",
    "biomarker=[a2, a_true]",
    "instrument=a2",
]
SHAPES = ["{}", "{} * treated", "{} + I(a**2)", "bs({}, df=4)", "I({} > 0)", "np.exp({} / 4)", "1"]
OTHERS = ["", "+ l", "+ treated + l", "+ C(w)", "+ mis(b, var=0.1)", "- 1"]
OTHERS += ["+ C(mis(says, validation=gold))", f"+ mis(says, {RATES})"]
OPTIONS = [{"absorb": "id"}, {"offset": "s"}, {"validation_data": OTHER}, {"subset": "treated"}]
OPTIONS += [{name: "w"} for name in ("freq_weights", "var_weights", "sampling_weights")]
CORRECTIONS = ["corrected", "conditional", "naive", csme.Simex((1, 2), 2, seed=1)]
CORRECTIONS += [csme.Calibration(m) for m in ("standard", "two_stage", "raking", "efficient")]
CORRECTIONS += [csme.Calibration("subset"), csme.Calibration(covariates=["I(a**3)", "s"])]
COVARIANCES = [("HC3",), ("fieller",), ("bias_corrected",), ("HAC", {"maxlags": 2})]
COVARIANCES += [("cluster", {"groups": "site"}), ("bootstrap", {"reps": 3, "seed": 1})]


def mostly(usual, others):
    return st.one_of(st.just(usual), st.sampled_from(others))


@st.composite
def models(draw):
    function, outcomes, options = ESTIMATORS[draw(st.sampled_from(list(ESTIMATORS)))]
    term = draw(st.sampled_from(SHAPES)).format(f"mis(a, {draw(st.sampled_from(ERRORS))})")
    formula = f"{draw(st.sampled_from(outcomes))} ~ {term} {draw(st.sampled_from(OTHERS))}"
    options = options | draw(mostly({}, OPTIONS))
    return function, formula, options | {"correction": draw(mostly("auto", CORRECTIONS))}


@settings(max_examples=160)
@given(models(), mostly((), COVARIANCES))
@example((csme.ols, "mis(says, validation=gold) ~ bs(mis(a, replicates=[a2]), df=4)", {}), ())
@example((csme.logit, "mis(says, validation=gold) ~ bs(mis(a, replicates=[a2]), df=4)", {}), ())
def test_a_fit_or_an_error_of_our_own(model, covariance):
    function, formula, options = model
    with ignoring_warnings():
        try:
            result = function(formula, DATA, eval_env=NAMES, **options).fit(*covariance)
        except CsmeError as error:
            assert len(str(error).split()) > 5
            return
        assert "coef" in str(result.summary()) and len(result.error_diagnostics().summary_frame())
    assert np.isfinite(np.ravel(result.params)).all() and (np.ravel(result.bse) > 0).all()


READINGS = readings(200)
OF_TRUTH = [
    "sd=0",
    "sd=sd",
    "reliability=UNCERTAIN",
    "replicates=[{}2]",
    "replicates=[{}2], by=male",
]
OF_TRUTH += ["replicates=[{}2], drift=True, adjust=[v, v2]", "validation=true", "biomarker=[b, b2]"]
SCALES = ["", ", transform='log'", ", transform='boxcox'", ", transform=0.5, lod=limit", ", lod=1"]


@settings(max_examples=60)
@given(
    st.sampled_from("aefh"),
    st.sampled_from(OF_TRUTH),
    st.sampled_from([*SCALES, ", episodic=True"]),
    st.sampled_from(["", "~ male * age", "~ C(stratum) - 1", "~ bs(age, df=4)"]),
    st.sampled_from([8, 40, 200]),
    mostly({}, [{"freq_weights": "w"}, {"components": 3}, {"validation_data": readings(90, 1)}]),
)
def test_a_distribution_or_an_error_of_our_own(name, error, scale, terms, rows, options):
    formula = f"mis({name}, {error.format(name)}{scale}) {terms}"
    with ignoring_warnings():
        try:
            result = csme.distribution(formula, READINGS[:rows], eval_env=NAMES, **options).fit()
            by_sex = result.mean(by="male")
        except CsmeError as refusal:
            assert len(str(refusal).split()) > 5
            return
    assert "95%" in str(result.summary()) and np.isfinite(result.predict()).all()
    assert (by_sex.se > 0).all() and np.isfinite(result.summary_frame().estimate).all()
