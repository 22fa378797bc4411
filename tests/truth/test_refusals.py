"""Bad input to a distribution, models that do not fit, and the advice that each gets."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from studies_of_truth import NAMES, PILOT, pilot, readings
from support import z_scores

import csme
from csme.exceptions import CsmeError, CsmeWarning

DATA, PEOPLE = readings(3000), readings(400_000, seed=9)
TWICE = "mis(a, replicates=[a2]"
BAD = DATA[:400].assign(
    text=lambda d: d.e.astype(object).mask(d.e < 2, "<2"),
    halved=lambda d: d.e.mask(d.e < 2, 1.0),
    halved2=lambda d: d.e2.mask(d.e2 < 2, 1.0),
    rare=lambda d: d.f2.where(d.index < 12, 0),
    noise=lambda d: d.a - d.t,
    noise2=lambda d: d.t - d.a + 0.1 * d.sd,
    only=lambda d: d.f * d.male,
    only2=lambda d: d.f2 * d.male,
    twin=lambda d: d.a,
    coded=lambda d: d.a.mask(d.a2.notna() & (d.index < 9), 999),
)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("mis(f, replicates=[f2], transform='log')", {}, "is zero in .* episodic=True.* lod="),
        ("mis(f, replicates=[f2], transform=0.5)", {}, "is zero in"),
        ("mis(f - 1, replicates=[f2], episodic=True)", {}, "is negative"),
        ("mis(noise, sd=0.1, transform='log')", {}, "is negative"),
        ("mis(e, sd=0.3, lod=2000)", {}, "none of the readings.* in the units of e"),
        ("mis(halved, sd=0.3, lod=0.002)", {}, "as if the limit lay between those"),
        ("mis(np.log(halved), sd=0.3, lod=2)", {}, r"in the units of np.log\(halved\)"),
        ("mis(e, sd=0.3, transform='log', lod=-0.6)", {}, "must be above zero"),
        ("mis(f, replicates=[rare], episodic=True)", {}, "rows have two positive readings"),
        ("mis(only, replicates=[only2], episodic=True) ~ male", {}, "the effect of male"),
        ("mis(e, replicates=[e2], episodic=True)", {}, "No reading of e is zero"),
        ("mis(f, sd=1, episodic=True)", {}, "needs replicates="),
        ("mis(f, replicates=[f2], episodic=True, lod=1)", {}, "both episodic= and lod="),
        ("mis(text, sd=0.3, lod=2)", {}, "'<2'.* Write each such reading as its limit"),
        (f"{TWICE}, lod=[1, 2, 3])", {}, "3 limits for 2 readings"),
        (f"{TWICE}, adjust=[[v, v2], [v3]])", {}, "a list of 2 columns"),
        (f"{TWICE}, transform='boxcocks')", {}, "Did you mean 'boxcox'"),
        (f"{TWICE}, transform=-1)", {}, "at least 0"),
        ("mis(e, sd=0.3, transform='boxcox')", {}, "belongs to one scale"),
        ("mis(a, lod=1.5)", pilot("a"), "in the pilot study are at or below"),
        ("mis(coded, replicates=[a2])", {}, "too large.* coded is 999 in"),
        ("mis(a, sd=3)", {}, "The error is too large"),
        ("mis(noise, replicates=[noise2])", {}, "reliability is about zero"),
        ("mis(a, replicates=[twin])", {}, "are equal in every row"),
        ("mis(t, validation=true)", {}, "follows from its reference exactly"),
        ("mis(a, instrument=report)", {}, "An instrument does not show"),
        ("mis(report, biomarker=b)", {}, "One reading of a biomarker"),
        ("mis(report, validation=true, by=male)", {"validation_data": PILOT}, "each level by"),
        ("mis(male, sd=0.1)", {}, "no more than two values"),
        ("a ~ male", {}, "begins with one mis"),
        ("np.log(mis(e, sd=0.1))", {}, "any function inside it"),
        ("mis(a, sd=0.7) ~ mis(age, sd=1)", {}, "must be exact"),
        (f"{TWICE})", {"components": 5}, "at most 4"),
        (f"{TWICE})", {"spread": ["male"]}, "no term of the formula"),
        (f"{TWICE})", {"weights": "w"}, "sampling_weights="),
        (f"{TWICE})", {"correction": "simex"}, "belongs to a regression"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(CsmeError, match=message):
        csme.distribution(formula, BAD, eval_env=NAMES, **options).fit()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.quantile(5), "as 0.05 does for the 5th"),
        (lambda r: r.quantile("median"), "must be a number"),
        (lambda r: r.share(), "needs below=, above= or both"),
        (lambda r: r.share(below=1, above=2), "For the two tails"),
        (lambda r: r.share(below=[3, 4, 5], above=[1, 2]), "must pair up"),
        (lambda r: r.mean(by="age"), "pd.cut"),
        (lambda r: r.mean(by="mael"), "Did you mean 'male'"),
        (lambda r: r.with_cov("fieller"), "cov_type='bootstrap'"),
        (lambda r: r.sensitivity(reliability=[0.5]), "Fit it again"),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(CsmeError, match=message):
        ask(csme.distribution(f"{TWICE})", BAD).fit())


def test_the_way_to_write_a_non_detect_works():
    with pytest.raises(CsmeError) as refusal:
        csme.distribution("mis(text, sd=0.35, transform='log', lod=2)", BAD)
    code = re.search(r"pd.to_numeric\(.*'coerce'\)", str(refusal.value))[0]
    data = BAD.assign(mended=eval(code, {"pd": pd, "column": BAD.text}))
    first, second = (
        csme.distribution(f"mis({name}, sd=0.35, transform='log', lod=2)", data).fit().params
        for name in ("mended", "halved")
    )
    np.testing.assert_allclose(first, second)


def warnings_of(work):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        work()
    return [str(warning.message) for warning in said]


HALVED = DATA.assign(e=DATA.e.mask(DATA.e < 2, 1.0), e2=DATA.e2.mask(DATA.e2 < 2, 1.0))
LOGS = "replicates=[e2], transform='log'"


@pytest.mark.parametrize(
    ("wrong", "data", "advice", "mended", "truth"),
    [
        (
            "e, replicates=[e2]",
            DATA,
            "transform='boxcox'",
            "e, replicates=[e2], transform='boxcox'",
            "usual",
        ),
        (f"e, {LOGS}", HALVED, "give the limit as lod=", f"e, {LOGS}, lod=2", "usual"),
        (
            "f, replicates=[f2]",
            DATA,
            "episodic=True",
            "f, replicates=[f2], episodic=True",
            "usual_f",
        ),
        (
            "a, replicates=[a2]",
            DATA.assign(a2=DATA.a2 - 0.4),
            "drift=True.* adjust=",
            "a, replicates=[a2], drift=True",
            "t",
        ),
    ],
)
def test_one_warning_names_the_remedy_which_works(wrong, data, advice, mended, truth):
    (warning,) = warnings_of(csme.distribution(f"mis({wrong})", data).fit)
    assert re.search(advice, warning)
    found = csme.distribution(f"mis({mended})", data).fit().quantile([0.25, 0.5, 0.9])
    assert z_scores(found.estimate, found.se, PEOPLE[truth].quantile([0.25, 0.5, 0.9])).max() < 3


def skewed_errors():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        rng.normal(size=(4000, 1)) + rng.gamma(4, 0.5, (4000, 2)) - 2, columns=["a", "a2"]
    )


def never_eaten():
    rng = np.random.default_rng(0)
    chance = rng.beta(6, 3, (1500, 1)) * (rng.random((1500, 1)) > 0.3)
    amounts = rng.lognormal(rng.normal(0, 0.4, (1500, 1)), 0.4, (1500, 5))
    return pd.DataFrame(amounts * (rng.random((1500, 5)) < chance), columns=list("abcde"))


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        (f"{TWICE})", skewed_errors(), {}, "the error is skewed.* components=1"),
        ("mis(t, sd=0)", DATA, {"components": 1}, "does not fit the readings.* Leave out comp"),
        ("mis(a, sd=0.7)", DATA.assign(a=DATA.a.mask(DATA.index < 9, 999)), {}, "999 in 9 rows"),
        (f"{TWICE})", DATA.assign(a2=DATA.a2.fillna(DATA.a)), {}, "filled in"),
        (f"{TWICE})", DATA.assign(a2=DATA.a2.mask(DATA.index == 7, 61.2)), {}, "row labelled 7"),
        ("mis(a, sd=0.7)", DATA.assign(a=DATA.a.clip(upper=4.5)), {}, "ceiling"),
        ("mis(a, sd=0.7, lod=1.5)", DATA.assign(a=DATA.a.where(DATA.a > 1.5)), {}, "as missing"),
        (
            "mis(c, validation=true)",
            DATA.assign(c=DATA.a.where(DATA.t < 3, DATA.a - DATA.t + 3)),
            {},
            "the references",
        ),
        ("mis(a, replicates=[b, c, d, e], episodic=True)", never_eaten(), {}, "never have any"),
        ("mis(a, reliability=0.12)", DATA, {}, "cannot tell the tails"),
    ],
)
def test_a_model_that_does_not_fit_gets_one_warning(formula, data, options, message):
    (warning,) = warnings_of(csme.distribution(formula, data, **options).fit)
    assert re.search(message, warning)


def test_repeats_that_the_first_reading_chose_are_no_drift():
    data = DATA.assign(a2=DATA.a2.where(DATA.a > 3))
    found = csme.distribution(f"{TWICE})", data).fit().quantile([0.1, 0.9])
    assert z_scores(found.estimate, found.se, PEOPLE.t.quantile([0.1, 0.9])).max() < 3


def test_rounded_readings_raise_no_alarm():
    assert csme.distribution(f"{TWICE})", (2 * DATA[["a", "a2"]]).round()).fit().nobs == 3000


def test_a_domain_with_an_error_of_its_own():
    errors = DATA[["a", "a2"]].sub(DATA.t, axis=0).mul(1 + 0.5 * DATA.male, axis=0)
    data = DATA.assign(**errors.add(DATA.t, axis=0))
    with pytest.warns(CsmeWarning, match="larger in one level of male.* by="):
        csme.distribution(f"{TWICE}) ~ male", data).fit().sd(by="male")
    found = csme.distribution(f"{TWICE}, by=male) ~ male", data).fit().sd(by="male")
    assert z_scores(found.estimate, found.se, PEOPLE.groupby("male").t.std()).max() < 3


def test_a_domain_with_a_shape_of_its_own():
    result = csme.distribution(
        "mis(x, sd=0)", DATA.assign(x=DATA.t.where(DATA.male == 1, 6 - DATA.t))
    ).fit()
    with pytest.warns(CsmeWarning, match="one shape.* subset="):
        result.quantile(0.05, by="male")


def test_what_the_data_cannot_tell():
    result = csme.distribution(f"mis(e, {LOGS}, lod=2)", HALVED).fit()
    with pytest.warns(CsmeWarning, match="below the limit of detection"):
        result.share(below=1.5)
    with pytest.warns(CsmeWarning, match="beyond all readings"):
        result.share(above=25_000)
    with pytest.warns(CsmeWarning, match="fewer than 15"):
        result.mean(by=HALVED.index < 10)
    with pytest.warns(CsmeWarning, match="4 degrees of freedom"):
        result.with_cov("cluster", {"groups": HALVED.index % 5})
