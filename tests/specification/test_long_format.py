"""`per=`: readings in long format, and rows that share one reading."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from support import assert_recovers, assert_same_fit, ignoring_warnings, saved, told

import csme
from csme.exceptions import InputError, UnsupportedError


def wide(n=300, seed=0, gaps=0.0):
    rng = np.random.default_rng(seed)
    l = rng.normal(size=n)
    x = 3 + 0.3 * l + rng.normal(0, 0.6, n)
    data = pd.DataFrame({"id": np.arange(n) + 1000, "l": l, "y": rng.normal(x + l)})
    data["d"], data["w"] = rng.binomial(1, expit(x - 3)), rng.uniform(1, 3, n)
    data["t"], data["g"] = rng.exponential(np.exp(3 - x)), np.arange(n) % 20
    for k in (1, 2, 3):
        data[f"end{k}"] = rng.binomial(1, 0.3, n)
        data[f"a{k}"] = rng.normal(x, 0.4).clip(0.1)
        data[f"b{k}"] = rng.normal(l + data.y, 1)
    data.loc[rng.random(n) < gaps, ["a3", "b3"]] = np.nan
    return data


def lengthened(data):
    long = pd.wide_to_long(data, ["a", "b", "end"], "id", "visit").reset_index()
    return long.dropna(subset="a").sort_values("visit", kind="stable", ignore_index=True)


def visits(people=400, seed=0, own=0.0, rho=0.0, trend=0.0):
    """An outcome at each of one to six visits, with a slope of 0.5 on the person's true value."""
    rng = np.random.default_rng(seed)
    x, frailty = rng.normal(size=(2, people, 1))
    errors = rng.normal(size=(people, 6))
    for k in range(1, 6):
        errors[:, k] = rho * errors[:, k - 1] + np.sqrt(1 - rho**2) * errors[:, k]
    dose = rng.normal(size=(people, 6))
    y = rng.normal(0.5 * x + 0.7 * frailty + own * errors + 0.2 * dose)
    kept = np.arange(6) < rng.integers(1, 7, (people, 1))
    columns = {"a": x + 0.9 * errors + trend * dose, "y": y, "dose": dose}
    person = np.nonzero(kept)[0]
    return pd.DataFrame({"person": person} | {k: v[kept] for k, v in columns.items()})


def pupils(teachers=60, seed=0):
    """Classes of uneven size, in schools of four. Each teacher's effect is read once or twice."""
    rng = np.random.default_rng(seed)
    teacher = np.repeat(np.arange(teachers), rng.integers(3, 12, teachers))
    x, n = rng.normal(size=teachers), len(teacher)
    a, a2 = rng.normal(x, 0.6, (2, teachers))
    prior, post = rng.normal(size=n), rng.binomial(1, 0.5, n)
    data = pd.DataFrame({"teacher": teacher, "school": teacher // 4, "post": post})
    data["year"], data["w"] = rng.integers(0, 5, n), rng.uniform(1, 3, n)
    data["a"], data["a2"], data["b"] = a[teacher], a2[teacher], rng.normal(prior, 0.5)
    kind = rng.binomial(1, 0.5, teachers)
    data["label"] = np.where(rng.random(teachers) < 0.85, kind, 1 - kind)[teacher]
    data["y_of_label"] = rng.normal(kind[teacher], 0.5)
    return data.assign(y=rng.normal(x[teacher] + 0.5 * prior, 0.5))


@pytest.mark.parametrize(
    "model, formula, options",
    [
        (csme.ols, "y ~ {a} + l", {"sampling_weights": "w"}),
        (csme.ols, "y ~ {a} + l", {"absorb": "g"}),
        (csme.logit, "d ~ {a} + {b}", {}),
        (csme.probit, "d ~ {a}", {}),
        (csme.phreg, "t ~ {a} + l", {"status": "d"}),
        (csme.gformula, "y ~ {a} * l", {}),
        (csme.conditional_logit, "d ~ {a}", {"groups": "g"}),
    ],
)
def test_a_long_file_gives_the_wide_files_fit(model, formula, options):
    data = wide(gaps=0.3)
    side_by_side = {name: f"mis({name}1, replicates=[{name}2, {name}3])" for name in "ab"}
    in_rows = {name: f"mis({name}, per=id)" for name in "ab"}
    with ignoring_warnings():
        expected = model(formula.format(**side_by_side), data, **options).fit()
        result = model(formula.format(**in_rows), lengthened(data), **options).fit()
    assert_same_fit(result, expected, 1e-6)
    assert result.nobs == expected.nobs and "counts once" in " ".join(str(result).split())


@pytest.mark.parametrize("options", ["drift=True", "transform='log'", "lod=2.2"])
def test_the_options_of_replicates_in_long_format(options):
    data = wide()
    side_by_side = f"mis(a1, replicates=[a2, a3], adjust=[[end1, end2, end3]], {options})"
    in_rows = f"mis(a, per=id, adjust=[end], {options})"
    with ignoring_warnings():
        expected = csme.ols(f"y ~ {side_by_side} + l", data).fit()
        result = csme.ols(f"y ~ {in_rows} + l", lengthened(data)).fit()
        assert_same_fit(csme.load(io.BytesIO(saved(result))).with_cov("HC0"), expected, 1e-6)
        found, wanted = (
            csme.distribution(f"{term} ~ l", own, sampling_weights="w").fit().quantile([0.1, 0.9])
            for term, own in ((in_rows, lengthened(data)), (side_by_side, data))
        )
    np.testing.assert_allclose(found.conf_int(), wanted.conf_int(), rtol=1e-6)


def test_rows_without_the_outcome_lend_their_readings():
    data = wide()
    long = lengthened(data)
    long["y"] = long.y.where(long.visit == 3)
    result = csme.ols("y ~ mis(a, per=id) + l", long).fit("HC3")
    assert_same_fit(result, csme.ols("y ~ mis(a1, replicates=[a2, a3]) + l", data).fit("HC3"))
    two = csme.ols("y ~ mis(a, per=id) + l", long, subset=long.visit > 1).fit()
    assert_same_fit(two, csme.ols("y ~ mis(a2, replicates=[a3]) + l", data).fit())


def test_an_outcome_in_each_row_is_the_method_of_moments_by_person():
    data = visits()
    result = csme.ols("y ~ mis(a, per=person)", data).fit()
    by_person = data.groupby("person").a
    mean, count = by_person.transform("mean"), by_person.transform("size")
    variance = ((data.a - mean) ** 2).sum() / (len(data) - by_person.ngroups)
    slope = np.cov(mean, data.y, ddof=0)[0, 1] / (mean.var(ddof=0) - (variance / count).mean())
    np.testing.assert_allclose(result.params.iloc[1], slope)
    assert_same_fit(result, result.with_cov("cluster", {"groups": "person"}))
    assert result.nobs == len(data)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 100))
def test_the_order_of_the_rows_and_the_kind_of_id_do_not_matter(seed):
    data = visits(80, seed).assign(w=lambda d: 1 + d.dose**2)
    shuffled = data.sample(frac=1, random_state=seed).assign(person=lambda d: d.person.map(hex))
    with ignoring_warnings():
        fits = [
            csme.ols("y ~ mis(a, per=person) + dose", own, sampling_weights="w").fit()
            for own in (data, shuffled)
        ]
    assert_same_fit(*fits)


@pytest.mark.parametrize("absorb", [["school"], ["year"], ["school", "year"]])
@pytest.mark.parametrize("terms", ["{a}", "{a} + a:post + post + mis(b, var=0.25)"])
def test_the_correction_under_absorb_is_the_trace_with_the_block_covariance(terms, absorb):
    data = pupils()
    formula = "y ~ " + terms.format(a="mis(a, var=0.36, per=teacher)")
    with ignoring_warnings():
        result = csme.ols(formula, data, absorb=absorb, sampling_weights="w").fit()
    dummies, w = pd.get_dummies(data[absorb].astype(str)).to_numpy(float), data.w.to_numpy()
    hat = dummies @ np.linalg.pinv(dummies.T * w @ dummies) @ (dummies.T * w)
    maker, same = w[:, None] * (np.eye(len(w)) - hat), np.equal.outer(*[data.teacher.values] * 2)
    zero, one = np.zeros(len(w)), np.ones(len(w))
    columns = {  # each with its slopes in a and b
        "mis(a)": (data.a, one, zero),
        "mis(a):post": (data.a * data.post, data.post, zero),
        "post": (data.post, zero, zero),
        "mis(b)": (data.b, zero, one),
    }
    x, in_a, in_b = np.array([columns[name] for name in result.params.index]).swapaxes(0, 1)
    noise = 0.36 * in_a @ (maker * same) @ in_a.T + 0.25 * (in_b * maker.diagonal()) @ in_b.T
    expected = np.linalg.solve(x @ maker @ x.T - noise, x @ maker @ data.y)
    np.testing.assert_allclose(result.params, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "formula, options, truth",
    [
        ("y ~ mis(a, var=0.36, per=teacher)", {"absorb": ["school", "many"]}, [1]),
        ("y ~ mis(a, replicates=[a2], per=teacher) + I(a**2)", {"absorb": "school"}, [1, 0]),
        (
            "y_of_label ~ mis(label, sensitivity=0.85, specificity=0.85, per=teacher)",
            {"absorb": "school"},
            [1],
        ),
    ],
)
def test_a_shared_error_is_corrected_within_schools(formula, options, truth):
    data = pupils(3000).assign(many=lambda d: (d.teacher * 7 + d.year // 3) % 1100)
    assert_recovers(csme.ols(formula, data, **options).fit(), truth)


def test_each_teacher_counts_once_in_the_error():
    data = pupils(300).assign(copies=lambda d: 1 + d.post)
    teachers = data.groupby("teacher").first()
    for term, expected in [
        ("replicates=[a2]", ((teachers.a - teachers.a2) ** 2).mean() / 2),
        ("reliability=0.8", 0.2 * teachers.a.var(ddof=0)),
    ]:
        result = csme.ols(f"y ~ mis(a, {term}, per=teacher)", data, freq_weights="copies").fit()
        np.testing.assert_allclose(result.error_cov.iloc[0, 0], expected)
    shared = csme.distribution("mis(a, sd=0.6, per=teacher)", data).fit()
    once = csme.distribution("mis(a, sd=0.6)", teachers).fit()
    np.testing.assert_allclose(shared.sd().conf_int(), once.sd().conf_int())


def test_a_size_from_error_cov_is_shared_too():
    data = pupils()
    result = csme.ols("y ~ mis(a, per=teacher)", data, error_cov={"a": 0.36}).fit()
    assert_same_fit(result, csme.ols("y ~ mis(a, var=0.36, per=teacher)", data).fit())


def test_the_clusters_keep_both_teachers_and_their_schools_whole():
    data, formula = pupils(), "y ~ mis(a, var=0.36, per=teacher)"
    result = csme.ols(formula, data, absorb="school").fit()
    assert_same_fit(result, result.with_cov("cluster", {"groups": "school"}))
    with pytest.raises(UnsupportedError, match="split the rows of one teacher"):
        result.with_cov("cluster", {"groups": "post"})
    with pytest.raises(UnsupportedError, match="all the rows of one teacher"):
        csme.ols(formula, data).fit("HC3")


def test_very_many_readings_of_a_few_are_not_all_laid_out(monkeypatch):
    monkeypatch.setattr(csme.limits, "READINGS", 3)
    data = visits()
    result = csme.ols("y ~ mis(a, per=person)", data).fit()
    first = data.assign(a=data.a.where(data.groupby("person").cumcount() < 3))
    assert_same_fit(result, csme.ols("y ~ mis(a, per=person)", first).fit())
    assert "first 3 readings" in " ".join(str(result).split())


LONG = lengthened(wide()).assign(name=lambda d: d.id.map(hex), row=lambda d: d.index)


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ mis(a, replicates=[id])", r"looks like an id.*mis\(a, per=id\)"),
        ("y ~ mis(a, replicates=name)", r"mis\(a, per=name\)"),
        ("y ~ mis(a, per=row)", "No row has two rows with a reading of a"),
        ("y ~ mis(a, sd=0.4, per=id)", "share a measurement, but a varies within id = 1000"),
        ("y ~ mis(a, per=id) + visit", "should count once, but visit varies"),
        ("y ~ mis(a, per=id, by=end)", "end varies within"),
        ("y ~ mis(a, per=3)", "must be a column"),
        ("y ~ C(mis(end, per=id))", "Give each rater a column"),
        ("y ~ mis(a, per=id) + mis(b, per=g)", "one column as per="),
        ("y ~ mis(center(a), per=id)", "Compute it as a column"),
    ],
)
def test_bad_input_is_named(formula, message):
    with pytest.raises((InputError, UnsupportedError), match=message):
        csme.ols(formula, LONG)


@pytest.mark.parametrize(
    "design, words",
    [
        ({"rho": 0.6}, "correlate less as they lie further apart"),
        ({"own": 0.5}, "go with the outcome of the same row"),
        ({"trend": 0.8}, "Add adjust=[dose]"),
    ],
)
def test_a_truth_that_changes_gets_one_warning(design, words):
    data = visits(1500, **design)
    _, (warning,) = told(csme.ols("y ~ mis(a, per=person) + dose", data).fit)
    assert words in warning


def test_what_those_warnings_propose():
    data = visits(3000, trend=0.8)
    result = csme.ols("y ~ mis(a, per=person, adjust=[dose]) + dose", data).fit()
    assert_recovers(result, [0, 0.5, 0.2])
    _, (warning,) = told(csme.distribution("mis(a, per=person)", visits(1000, rho=0.6)).fit)
    assert "further apart" in warning


def panel(people, trend=0.5):
    rng, (person, wave) = np.random.default_rng(0), np.divmod(np.arange(4 * people), 4)
    x = rng.normal(size=people)
    readings = {"a": rng.normal(x[person] + trend * wave), "y": rng.normal(x)[person]}
    return pd.DataFrame({"person": person, "age": wave + person % 9, "wave": wave, **readings})


@pytest.mark.parametrize("drift", [False, True])
@pytest.mark.parametrize("share, is_sorted", [(1, False), (0.7, True)])
def test_waves_that_the_order_hides_are_told(share, is_sorted, drift):
    data = panel(2000).sample(frac=share, random_state=0)
    data, term = data.sort_index() if is_sorted else data, f"mis(a, per=person, drift={drift})"
    for model in (csme.ols(f"y ~ {term}", data), csme.distribution(term, data, components=1)):
        _, (warning,) = told(model.fit)
        assert "add adjust=[C(wave)]" in warning
    mended = csme.ols("y ~ mis(a, per=person, adjust=[C(wave)])", data.sort_index()).fit()
    assert abs(mended.params.iloc[1] - 1) < 3 * mended.bse.iloc[1]


def test_a_trend_in_both_the_readings_and_the_outcome_is_only_a_drift():
    data = panel(1000).assign(y=lambda d: d.y + 0.5 * d.wave)
    _, (warning,) = told(csme.ols("y ~ mis(a, per=person)", data).fit)
    assert "Add drift=True" in warning
    assert csme.ols("y ~ mis(a, per=person, drift=True)", data).fit().converged


def test_rows_that_a_merge_repeated_are_told_in_any_order():
    data = panel(2000, trend=0)
    data = pd.concat([data, data.sample(frac=0.2, random_state=0)])
    _, (warning,) = told(csme.ols("y ~ mis(a, per=person)", data).fit)
    assert "Drop the repeated rows" in warning
