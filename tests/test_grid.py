"""Every combination either fits with finite errors or says what to use instead."""

import io
import itertools
import re
import zlib
from functools import partial

import numpy as np
import pytest
import studies_of_truth
from scipy import stats
from support import (
    MATRIX,
    RATES,
    ROOT,
    assert_same_fit,
    cohort,
    family,
    ignoring_warnings,
    label,
    labelled,
    saved,
    unchecked,
)

import csme
from csme.exceptions import InputError, UnsupportedError

pytestmark = pytest.mark.grid

DATA = cohort(300, share=0.6).assign(g=np.arange(300) % 30, s=np.linspace(0.3, 0.6, 300))
DATA["lab"] = DATA.g % 2
PILOT = csme.ErrorCovariance.from_replicates(cohort(100, 1, seed=1), {"a": ["a", "a2"]})

ESTIMATORS = {
    "glm": lambda y, a, **k: csme.glm(f"{y} ~ {a} + l", DATA, **k),
    "gformula": lambda y, a, **k: csme.gformula(f"{y} ~ {a} + l", DATA, **k),
    "ipw": lambda y, a, **k: csme.ipw(f"{y} ~ {a}", DATA, "a ~ l", **k),
    "augmented": lambda y, a, **k: csme.ipw(
        f"{y} ~ {a}", DATA, "a ~ l", outcome=f"{y} ~ a + l", **k
    ),
    "doubly_robust": lambda y, a, **k: csme.doubly_robust(f"{y} ~ {a} + l", DATA, "a ~ l", **k),
}
CORRECTIONS = ["auto", "corrected", "conditional", "likelihood", "calibration", "simex", "naive"]
COVARIANCES = {
    "sandwich": None,
    "bias_corrected": None,
    "HC3": None,
    "cluster": {"groups": "g"},
    "bootstrap": {"reps": 4, "seed": 1},
}
# These change only how the same influence is summed, so each cell of the grid takes one in turn.
DESIGNS = [
    ("HC1", None),
    ("HAC", {"maxlags": 2}),
    ("cluster", {"groups": "g", "strata": "lab"}),
    ("cluster", {"groups": ["g", np.arange(300) // 5]}),
    ("bootstrap", {"reps": 4, "seed": 1, "groups": "g", "strata": "lab"}),
]
UNCERTAIN = stats.beta(80, 20)
# By its row in the manual: the outcome, the exposure and the model's options.
DESCRIPTIONS = {
    "`var=`, `sd=`": ("y_all", "mis(a, sd=s)", {}),
    "`reliability=`": ("y_all", "mis(a, reliability=0.8)", {}),
    "a distribution of the size": ("y_all", "mis(a, reliability=UNCERTAIN)", {}),
    "`error_cov=`, known": ("y_all", "mis(a)", {"error_cov": {"a": 0.4}}),
    "`error_cov=`, from a pilot": ("y_all", "mis(a)", {"error_cov": PILOT}),
    "`replicates=`": ("y_all", "mis(a, replicates=[a2, a3])", {}),
    "`replicates=` and `by=`": ("y_all", "mis(a, replicates=[a2, a3], by=lab)", {}),
    "`drift=`, `adjust=`": ("y_all", "mis(a, replicates=[a2], drift=True, adjust=[s, lab])", {}),
    "`validation=`": ("y_all", "mis(a, validation=a_true)", {}),
    "`validation=`, external": (
        "y_all",
        "mis(a, validation=a_true)",
        {"validation_data": cohort(150, 1, seed=2)},
    ),
    "`biomarker=`": ("y_all", "mis(a, biomarker=a_bio)", {}),
    "`biomarker=`, a list": ("y_all", "mis(a, biomarker=[a_bio, a_bio2])", {}),
    "`instrument=`": ("y_all", "mis(a, instrument=[a_all + s, a_all > 0])", {}),
    "`mis()` on the outcome, external": (
        "mis(y, validation=y_true)",
        "mis(a, var=0.4)",
        {"validation_data": cohort(150, 1, seed=2)[["y", "y_true"]]},
    ),
    "`mis()` on the outcome": ("mis(y, replicates=[y2])", "mis(a, replicates=[a2])", {}),
    "`mis()` on the outcome, unrelated": ("mis(y, var=0.3)", "mis(a, var=0.4)", {}),
}
LOGIT = family("Binomial")
FAMILIES = {
    "Gaussian, identity": ("y_all", family("Gaussian")),
    "Binomial, logit": ("I(y_all > 2)", family("Binomial")),
    "Poisson, log": ("np.round(np.exp(y_all / 3))", family("Poisson")),
    "Binomial, identity or log": ("I(y_all + 4 * b > 6)", family("Binomial", "Log")),
    "any other family, log": ("np.exp(y_all / 3)", family("Gamma", "Log")),
    "any other link": ("I(y_all > 2)", family("Binomial", "Probit")),
}


LABELS = labelled(400, share=0.6, seed=3).assign(g30=np.arange(400) % 30, lab=np.arange(400) % 2)
LABELS["y"] = LABELS.noise + LABELS.x_all + LABELS.c_all
LABELS["lost"] = LABELS.y.where(LABELS.chance < 0.8)
for seed in range(3):
    LABELS[f"x{seed}"] = label(np.random.default_rng(seed), LABELS.x_all)
LABELS["x2"] = LABELS.x2.where(LABELS.noise < 1)
OTHER = {"validation_data": labelled(400, 1, seed=4)}
TRUE_X, NOISY_C = "C(mis(x, validation=x_true))", "mis(c, var=0.25)"
RATED_X = "C(mis(x, replicates=[x0, x1, x2]))"
# By its row in the manual: the outcome, the treatment, a confounder and the model's options.
ROLES = {
    "`sensitivity=` and `specificity=`": ("y", f"mis(x, {RATES})", "l", {}),
    "rates by row": (
        "y",
        "mis(x, sensitivity=np.where(l > 0, 0.9, 0.8), specificity=0.9)",
        "l",
        {},
    ),
    "a distribution of a rate": ("y", "mis(x, sensitivity=UNCERTAIN, specificity=0.9)", "l", {}),
    "`matrix=`": ("y", "mis(g, matrix=MATRIX)", "l", {}),
    "labels with `validation=`": ("y", TRUE_X, "l", {}),
    "labels with `validation=`, external": ("y", TRUE_X, "l", OTHER),
    "rates `by=` a level": (
        "y",
        "mis(x, sensitivity={0: 0.85, 1: UNCERTAIN}, specificity=0.9, by=lab)",
        "l",
        {},
    ),
    "labels with `validation=` and `by=`": ("y", "C(mis(x, validation=x_true, by=lab))", "l", {}),
    "`ppv=` and `npv=`": ("y", "mis(x, ppv={0: 0.85, 1: UNCERTAIN}, npv=0.9, by=lab)", "l", {}),
    "raters": ("y", RATED_X, "l", {}),
    "raters and `validation=`": ("y", "C(mis(x, replicates=[x0], validation=x_true))", "l", {}),
    "raters of a confounder": ("y", "t", RATED_X, {}),
    "raters of the outcome": (f"I({RATED_X[2:-1]} == 1)", "t", "l", {}),
    "raters beside a continuous error": ("y", RATED_X, NOISY_C, {}),
    "a misclassified confounder": ("y", "t", f"mis(x, {RATES})", {}),
    "a misclassified outcome": (f"mis(d, {RATES})", "t", "l", {}),
    "labels beside a continuous error": ("y", f"mis(x, {RATES})", NOISY_C, {}),
    "validated labels beside a continuous error": ("y", TRUE_X, NOISY_C, {}),
    "a validated outcome, not linear": (
        "mis(chance, validation=d_true)",
        "t",
        "l",
        {"family": family("Poisson")},
    ),
    "a confounder with a classical error": ("y", "t", "mis(c, replicates=[c2])", {}),
    "a confounder with `validation=`": ("y", "t", "mis(c, validation=c_true)", {}),
    "`missing_model=`": ("lost", "mis(a, var=0.09)", "l", {"missing_model": "a + l"}),
}


def model_with_roles(estimator, row, correction):
    outcome, treatment, confounder, options = ROLES[row]
    name, full = re.search(r"(\w+)(,|$)", treatment)[1], f"{outcome} ~ {treatment} + {confounder}"
    names = {"MATRIX": MATRIX, "UNCERTAIN": UNCERTAIN, "np": np}
    options = options | {"correction": correction, "eval_env": names}
    if estimator == "glm":
        return csme.glm(full, LABELS, **options)
    if estimator == "gformula":
        return csme.gformula(full, LABELS, treatment=name, **options)
    if estimator == "doubly_robust":
        return csme.doubly_robust(full, LABELS, f"{name} ~ {confounder}", **options)
    augmenting = full if estimator == "augmented" else None
    return csme.ipw(
        f"{outcome} ~ {treatment}", LABELS, f"{name} ~ {confounder}", outcome=augmenting, **options
    )


def in_turns(rows, without=None):
    """The estimators take turns. A cell that weights may change has one with and one without."""
    every, cells = [name for name in ESTIMATORS if name != without], []
    for (j, row), (k, correction) in itertools.product(enumerate(rows), enumerate(CORRECTIONS)):
        both = correction in ("auto", "likelihood", "calibration")
        kinds = (every[:2], every[2:]) if both else (every,)
        cells += [(row, correction, own[(j + k) % len(own)]) for own in kinds]
    return cells


def documented(row, correction, estimator="glm"):
    """Whether the manual's grid says that this cell fits."""
    lines = (ROOT / "docs" / "combinations.md").read_text().splitlines()
    cells = next(line for line in lines if line.startswith(f"| {row} | ") and line.count("|") == 9)
    cell = cells.split("|")[2 + CORRECTIONS.index(correction)].strip()
    if cell in ("without weights", "likelihood"):
        return estimator in ("glm", "gformula")
    return cell not in ("no", "under a link")


def proposed(refusal):
    """The corrections that a message names, as a user would copy them from it."""
    text = str(refusal)
    names = re.findall(r"(?<!^)correction='(\w+)'", text)
    found = [csme.Simex((1, 2), 2, seed=1) if name == "simex" else name for name in names]
    found += map(csme.Calibration, re.findall(r"correction=csme.Calibration\('(\w+)'\)", text))
    assert bool(found) != ("No correction takes this model" in text), text
    return found


def assert_advice_runs(refusal, model):
    """`model` takes a correction. These models all have one that works."""
    assert proposed(refusal)
    with unchecked():  # each has a cell of its own, in which the checks run
        assert all(np.isfinite(model(other).fit().bse).all() for other in proposed(refusal))


def walk(estimator, outcome, exposure, correction, covariances, **options):
    """Whether it fits. A refusal must name a correction that does."""

    def model(correction):
        correction = csme.Simex((1, 2), 2, seed=1) if correction == "simex" else correction
        return ESTIMATORS[estimator](outcome, exposure, correction=correction, **options)

    with ignoring_warnings():
        try:
            result = model(correction).fit()
        except UnsupportedError as refusal:
            assert_advice_runs(refusal, model)
            return False
        turn = zlib.crc32(f"{estimator} {outcome} {exposure} {correction}".encode()) % len(DESIGNS)
        for cov_type, keywords in [*((c, COVARIANCES[c]) for c in covariances), DESIGNS[turn]]:
            each = result.with_cov(cov_type, keywords)
            errors = np.r_[each.bse, each.dose_response({"a": [0, 1]}).mean_se]
            assert (np.isfinite(errors) & (errors > 0)).all()
    return True


@pytest.mark.parametrize("row, correction, estimator", in_turns(DESCRIPTIONS))
def test_each_description_of_the_error(row, correction, estimator):
    outcome, exposure, options = DESCRIPTIONS[row]
    assert walk(estimator, outcome, exposure, correction, COVARIANCES, **options) == documented(
        row, correction, estimator
    )


@pytest.mark.parametrize("estimator", ["glm", "gformula", "ipw"])
@pytest.mark.parametrize("correction", CORRECTIONS)
def test_readings_that_are_not_additive(correction, estimator):
    """Only the likelihood takes them, so with weights a refusal has nothing to propose."""
    row, exposure = "`transform=`, `lod=`, `episodic=`", "mis(a, replicates=[a2], lod=-1)"
    if estimator == "ipw" and correction != "naive":
        with pytest.raises(UnsupportedError, match="No correction takes this model"):
            ESTIMATORS[estimator]("y_all", exposure, correction=correction)
    else:
        fits = walk(estimator, "I(y_all > 2)", exposure, correction, COVARIANCES, family=LOGIT)
        assert fits == documented(row, correction, estimator)


@pytest.mark.parametrize("row, correction, estimator", in_turns(FAMILIES, "augmented"))
def test_each_family(row, correction, estimator):
    outcome, kind = FAMILIES[row]
    assert walk(
        estimator, outcome, "mis(a, var=0.2)", correction, ["HC3"], family=kind
    ) == documented(row, correction, estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("further", [None, "b", "np.tanh(a)"])
@pytest.mark.parametrize(
    "row", ["`validation=`", "`validation=`, external", "`biomarker=`, a list"]
)
def test_curves_and_further_covariates_under_each_reference(row, further, estimator):
    outcome, exposure, options = DESCRIPTIONS[row]
    correction = csme.Calibration("two_stage", covariates=[further]) if further else "auto"
    assert walk(estimator, outcome, f"{exposure} + I(a**2)", correction, COVARIANCES, **options)


@pytest.mark.parametrize("estimator", ["glm", "gformula", "ipw", "doubly_robust"])
@pytest.mark.parametrize("row", [row for row in DESCRIPTIONS if "outcome" not in row])
def test_a_change_from_baseline_under_each_description(row, estimator):
    _, exposure, options = DESCRIPTIONS[row]
    assert walk(estimator, "I(y_all - a)", exposure, "auto", ["HC3"], **options)


@pytest.mark.parametrize(
    "row, correction",
    [(r, c) for r in DESCRIPTIONS for c in CORRECTIONS if documented(r, c, "ipw")],
)
def test_fieller_under_each_description(row, correction):
    """The estimators take turns, since several sizes need many fits."""
    outcome, exposure, options = DESCRIPTIONS[row]
    turn = list(DESCRIPTIONS).index(row) + CORRECTIONS.index(correction)
    estimator = list(ESTIMATORS.values())[turn % len(ESTIMATORS)]
    correction = csme.Simex((1, 2), 2, seed=1) if correction == "simex" else correction
    with ignoring_warnings():
        hc3 = estimator(outcome, exposure, correction=correction, **options).fit("HC3")
        try:
            result = hc3.with_cov("fieller")
        except UnsupportedError as refusal:
            assert isinstance(correction, csme.Simex) and "correction='corrected'" in str(refusal)
            return
    low, high = result.conf_int().to_numpy().T
    assert ((low < result.params) & (result.params < high)).all()
    ratios = (high - low) / (3.92 * hc3.bse)
    assert ((ratios > 0.8) & (ratios < 2)).all()


@pytest.mark.parametrize("row, correction, estimator", in_turns(ROLES))
def test_labels_confounders_and_lost_outcomes(row, correction, estimator):
    """The default takes every covariance and is saved; the others take one in turn."""
    given = csme.Simex((1, 2), 2, seed=1) if correction == "simex" else correction
    designs = [("HC1", None), ("HAC", {"maxlags": 2}), ("bias_corrected", None)]
    designs += [("HC3", None), ("cluster", {"groups": "g30", "strata": "lab"})]
    if correction != "auto":
        designs = [designs[zlib.crc32(f"{row} {correction} {estimator}".encode()) % len(designs)]]
    else:
        designs.append(("bootstrap", {"reps": 4, "seed": 1}))
        # Several uncertain rates take over a hundred fits, so the quickest estimators do that.
        if estimator == "glm" or (estimator == "ipw" and "labels with" not in row):
            designs.append(("fieller", None))
    with ignoring_warnings():
        try:
            result = model_with_roles(estimator, row, given).fit()
        except UnsupportedError as refusal:
            assert not documented(row, correction, estimator)
            assert_advice_runs(refusal, partial(model_with_roles, estimator, row))
            return
        assert documented(row, correction, estimator)
        for cov_type, keywords in designs:
            each = result.with_cov(cov_type, keywords)
            errors = each.bse if estimator == "glm" else np.r_[each.bse, each.slope().se]
            assert (np.isfinite(errors) & (errors > 0)).all()
        if correction == "auto":
            opened = csme.load(io.BytesIO(saved(result)))
            assert str(opened) == str(result) and len(opened.error_diagnostics().summary_frame())
            assert_same_fit(opened.with_cov("HC0"), result)
            if estimator != "glm":
                assert np.isfinite(opened.with_cov("HC3").dose_response().mean_se).all()


def with_times(data, log_hazard):
    rng = np.random.default_rng(0)
    event, lost = rng.exponential(np.exp(-log_hazard)), rng.uniform(0, 3, len(data))
    return data.assign(time=np.minimum(event, lost), died=event < lost)


TIMED = with_times(DATA, 0.3 * DATA.a_all + 0.2 * DATA.l)
TIMED_LABELS = with_times(LABELS, 0.4 * LABELS.x_all + 0.2 * LABELS.c_all)
TIMED_ROWS = [row for row in [*DESCRIPTIONS, *ROLES] if not re.search("outcome|missing", row)]


def cox_model(estimator, row, correction):
    if row in DESCRIPTIONS:
        data, (_, treatment, options), confounder = TIMED, DESCRIPTIONS[row], "l"
    else:
        data, (_, treatment, confounder, options) = TIMED_LABELS, ROLES[row]
    name, full = re.search(r"(\w+)(,|\)|$)", treatment)[1], f"time ~ {treatment} + {confounder}"
    names = {"MATRIX": MATRIX, "UNCERTAIN": UNCERTAIN, "np": np}
    options = options | {"correction": correction, "eval_env": names, "status": "died"}
    if estimator == "glm":
        return csme.phreg(full, data, **options)
    if estimator == "gformula":
        return csme.gformula(full, data, treatment=name, **options)
    return csme.ipw(f"time ~ {treatment}", data, f"{name} ~ {confounder}", **options)


@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("row", TIMED_ROWS)
def test_cox_models(row, correction):
    """Each cell takes one estimator and one covariance in turn, and the default is saved."""
    place = TIMED_ROWS.index(row) + CORRECTIONS.index(correction)
    estimator = ["glm", "gformula", "ipw"][place % 3]
    given = csme.Simex((1, 2), 2, seed=1) if correction == "simex" else correction
    designs = [(name, None) for name in ("HC1", "HC3", "bias_corrected")]
    designs += [("HAC", {"maxlags": 2}), ("bootstrap", {"reps": 4, "seed": 1})]
    designs += [("cluster", {"groups": "g" if row in DESCRIPTIONS else "g30", "strata": "lab"})]
    turn = zlib.crc32(f"{row} {correction} {estimator}".encode()) % len(designs)
    with ignoring_warnings():
        try:
            result = cox_model(estimator, row, given).fit(*designs[turn])
        except UnsupportedError as refusal:
            assert not documented(row, correction, estimator)
            assert_advice_runs(refusal, partial(cox_model, estimator, row))
            return
        assert documented(row, correction, estimator)
        if correction == "auto":
            result = csme.load(io.BytesIO(saved(result)))
        errors = result.bse
        if estimator != "glm":
            errors = np.r_[errors, result.dose_response(time=0.5).mean_se]
        assert (np.isfinite(errors) & (errors > 0)).all()


@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("row", [row for row in DESCRIPTIONS if "outcome" not in row])
def test_matched_sets(row, correction):
    _, exposure, options = DESCRIPTIONS[row]
    given = csme.Simex((1, 2), 2, seed=1) if correction == "simex" else correction
    fits = correction == "naive" or (
        correction in ("auto", "conditional", "simex")
        and not re.search("biomarker|instrument", row)
    )

    def model(correction):
        formula, sets = f"died ~ {exposure} + l", TIMED.index // 4
        return csme.conditional_logit(formula, TIMED, sets, correction=correction, **options)

    with ignoring_warnings():
        try:
            result = model(given).fit()
        except UnsupportedError as refusal:
            assert not fits and all(model(other).fit().converged for other in proposed(refusal))
            return
    assert fits and (np.isfinite(result.bse) & (result.bse > 0)).all()


@pytest.mark.parametrize("estimator", ["glm", "gformula"])
@pytest.mark.parametrize("row", DESCRIPTIONS)
def test_precision_weights_and_statsmodels_members(row, estimator):
    outcome, exposure, options = DESCRIPTIONS[row]
    with ignoring_warnings():
        result = ESTIMATORS[estimator](outcome, exposure, var_weights="s", **options).fit("HC3")
        opened = csme.load(io.BytesIO(saved(result)))
        assert_same_fit(opened.with_cov("HC3"), result)
        margins, influence = opened.get_margeff(), opened.get_influence()
        np.testing.assert_allclose(margins.margeff_se, result.bse[1:], rtol=1e-6)
        np.testing.assert_allclose(margins.margeff, opened.params[1:])
        assert np.isfinite(influence.summary_frame()).all(axis=None)
        if "outcome, external" in row:
            with pytest.raises(AttributeError, match="cannot be estimated here"):
                _ = opened.scale
        else:
            assert 0.3 < opened.rsquared < 1


@pytest.mark.parametrize("options", [{}, {"absorb": "g"}, {"family": family("Binomial", "Probit")}])
@pytest.mark.parametrize("shape", ["bs({}, df=4)", "{} * l + I(a**3)"])
@pytest.mark.parametrize(
    "row", [row for row in DESCRIPTIONS if re.match("`(rep|val|bio|ins|mis)", row)]
)
def test_what_a_refusal_proposes_is_taken(row, shape, options):
    outcome, exposure, own = DESCRIPTIONS[row]
    outcome = "I(y_all > 2)" if "family" in options and outcome == "y_all" else outcome

    def model(correction):
        return ESTIMATORS["glm"](
            outcome, shape.format(exposure), correction=correction, **own, **options
        )

    for correction in ["auto", "conditional", "calibration", csme.Calibration("efficient")]:
        try:
            model(correction)
        except UnsupportedError as refusal:
            assert all(model(other).exog_names for other in proposed(refusal))
        except InputError:
            assert "family" in options and "outcome" in row  # it is no risk


TRUTH = studies_of_truth.readings(300)
OF_DISTRIBUTIONS = [("HC3", None), ("bias_corrected", None), ("bootstrap", {"reps": 3, "seed": 1})]
OF_DISTRIBUTIONS += [
    ("HC1", None),
    ("HAC", {"maxlags": 2}),
    ("cluster", {"groups": ["psu", TRUTH.index // 5]}),
]
OF_DISTRIBUTIONS += [("cluster", {"groups": "psu", "strata": "stratum"})]
WEIGHTS = [{}, {"sampling_weights": "w"}, {"subset": TRUTH.age > 30}]


@pytest.mark.parametrize("turn, name", [*enumerate(studies_of_truth.DESCRIPTIONS)])
def test_a_distribution_under_each_description(turn, name):
    """Each has levels and is saved. The weights and the covariances take turns."""
    with unchecked() if name == "episodic" else ignoring_warnings():
        result = studies_of_truth.model(name, TRUTH, **WEIGHTS[turn % 3]).fit()
        sandwich = result.quantile(0.7).se
        # An episodic fit is slow, and its bootstrap is among the saved fits.
        of_rows = [] if name == "episodic" else OF_DISTRIBUTIONS[turn % 2 : 2 + turn % 2]
        for cov_type, keywords in [*of_rows, OF_DISTRIBUTIONS[3 + turn % 4]]:
            other = result.with_cov(cov_type, keywords)
            ratio = other.quantile(0.7).se / sandwich
            is_near = ratio > 0 if cov_type == "bootstrap" else 0.6 < ratio < 1.7
            assert is_near or "no guide" in " ".join(str(other).split()), cov_type
        opened, by = csme.load(io.BytesIO(saved(result))), None if name == "episodic" else "male"
        shares = [own.share(above=3, by=by).conf_int() for own in (opened, result)]
        np.testing.assert_allclose(*shares)
    assert str(opened.summary()) == str(result.summary())


OF_CATEGORIES = [row for row, (_, term, *_) in ROLES.items() if re.search("mis\\([xg]", term)]


@pytest.mark.parametrize("turn, row", [*enumerate(OF_CATEGORIES)])
def test_the_shares_under_each_description(turn, row):
    """Each takes every covariance, has levels and is saved. The weights take turns."""
    _, term, _, options = ROLES[row]
    weights = [{}, {"sampling_weights": 1 + LABELS.t}, {"freq_weights": 1 + LABELS.t}][turn % 3]
    names = {"MATRIX": MATRIX, "UNCERTAIN": UNCERTAIN, "np": np}
    designs = [*OF_DISTRIBUTIONS[:2], ("bootstrap", {"reps": 30, "seed": 1}), ("HC1", None)]
    designs += [("cluster", {"groups": "g30", "strata": "lab"})]
    with ignoring_warnings():
        result = csme.distribution(
            f"{term} ~ l + t", LABELS, eval_env=names, **options, **weights
        ).fit()
        widths = np.diff(result.shares().conf_int())
        for cov_type, keywords in designs[: 4 if "freq_weights" in weights else 5]:
            other = result.with_cov(cov_type, keywords).shares()
            np.testing.assert_allclose(np.diff(other.conf_int()), widths, rtol=0.45)
        by_t, opened = result.shares(by="t"), csme.load(io.BytesIO(saved(result)))
        np.testing.assert_allclose(opened.shares(by="t").conf_int(), by_t.conf_int())
    assert str(opened) == str(result) and np.allclose(opened.predict().sum(axis=1), 1)
