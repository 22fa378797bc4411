"""Saved results open whole, or are refused when they are saved."""

import copy
import datetime
import io
import json
import pickle
import pickletools
import subprocess
import sys
import threading
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from dateutil import tz
from saved_fits import fits, numbers
from support import assert_same_fit, family, saved, unchecked

import csme
from csme.exceptions import UnsupportedError


def names_in(pickled):
    """The classes and functions that loading it would import."""
    strings, found = [], set()
    for opcode, argument, _ in pickletools.genops(pickled):
        if isinstance(argument, str):
            strings.append(argument)
        if "GLOBAL" in opcode.name:
            found.add(".".join(strings[-2:]))
    return found


@pytest.mark.filterwarnings("ignore::csme.exceptions.CsmeWarning:saved_fits")
def test_save_and_pickle_keep_a_result_whole_as_plain_data():
    for turn, result in enumerate(fits().values()):
        file, pickled = saved(result), pickle.dumps(result)
        for content in (file, pickled):
            assert names_in(content) == {"csme.load", "_io.BytesIO"}
            assert not any(word in content for word in (b"pickle", b"pandas", b"numpy."))
        opened = csme.Results.load(io.BytesIO(file)), pickle.loads(pickled)
        for again in opened:
            assert again.params.equals(result.params) and again.bse.equals(result.bse)
            assert str(again.summary()) == str(result.summary())
            if isinstance(result, csme.Results):
                assert again.nuisance.equals(result.nuisance)
                assert again.error_cov.equals(result.error_cov)
        again = opened[turn % 2]  # both hold one state, so they take turns to be solved again
        if "Intercept" in result.params:
            assert again.predict().index.equals(result.predict().index)
        if turn % 4 == 0 and "episodic" not in result.model.formula:  # the formats' tests have all
            with unchecked():
                np.testing.assert_allclose(numbers(again), numbers(result), rtol=1e-9)


def test_a_new_process_needs_neither_the_data_nor_the_callers_functions(data, tmp_path):
    def bend(values):
        return values**2 / 2

    result = csme.gformula("y ~ mis(a, var=0.1) + bend(a) + C(l)", data).fit()
    result.save(tmp_path / "saved")
    (tmp_path / "pickled").write_bytes(pickle.dumps(result))
    code = (
        "import pickle; first = pickle.load(open('pickled', 'rb')); import csme;"
        "curve = csme.load('saved').dose_response({'a': 2});"
        "print([first.predict({'a': 2, 'l': 1}).item(), curve.mean_se.item()])"
    )
    printed = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True
    )
    expected = [result.predict({"a": 2, "l": 1})[0], result.dose_response({"a": 2}).mean_se[0]]
    np.testing.assert_allclose(json.loads(printed.stdout), expected)


def test_models_and_sensitivity_analyses_pickle_too(data):
    model = csme.ols("y ~ mis(a, var=0.1)", data)
    assert_same_fit(pickle.loads(pickle.dumps(model)).fit(), copy.deepcopy(model.fit()))
    varied = model.fit().sensitivity([0.1, 0.2])
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(varied)).summary_frame(), varied.summary_frame()
    )


def test_only_the_columns_in_use_are_saved(data):
    assert b"private" not in saved(
        csme.ols("y ~ mis(a, var=0.1)", data.assign(name="private")).fit()
    )


def test_a_dose_response_pickles_and_a_copy_keeps_the_frame(data):
    result = csme.gformula("y ~ mis(a, var=0.1) + l", data.assign(g=data.index % 40)).fit()
    curve = result.dose_response()
    frames = [
        c.summary_frame(simultaneous=True) for c in (curve, pickle.loads(pickle.dumps(curve)))
    ]
    pd.testing.assert_frame_equal(*frames)
    for twin in (copy.copy(result), copy.deepcopy(result)):
        assert_same_fit(*(r.with_cov("cluster", {"groups": "g"}) for r in (twin, result)))


@pytest.mark.parametrize("read", [sm.load, pd.read_pickle, csme.load, csme.Results.load])
def test_every_reader_of_pickles_gives_the_results(data, tmp_path, read):
    result = csme.ols("y ~ mis(a, var=0.1)", data).fit()
    result.save(path := str(tmp_path / "fit.csme"))
    assert isinstance(read(path), csme.Results) and read(path).params.equals(result.params)


@pytest.mark.parametrize("protocol", range(2, pickle.HIGHEST_PROTOCOL + 1))
def test_load_opens_a_pickle_of_any_protocol(data, protocol):
    result = csme.ols("y ~ mis(a, var=0.1)", data).fit()
    assert csme.load(io.BytesIO(pickle.dumps(result, protocol))).bse.equals(result.bse)


def test_the_column_of_clusters_is_saved_and_so_is_a_later_use_t(data):
    model = csme.ols("y ~ mis(a, var=0.1)", data.assign(g=data.index % 12))
    result = model.fit("cluster", {"groups": "g"})
    result.use_t = True
    again = csme.load(io.BytesIO(saved(result)))
    assert again.conf_int().equals(result.conf_int())
    assert_same_fit(again.with_cov("cluster", {"groups": "g"}), result)


def times(zone):
    return pd.date_range("2020-03-20", periods=1000, freq="h", tz="UTC").tz_convert(zone)


INDEXES = {
    "named zone": lambda: times("America/New_York"),
    "dateutil": lambda: times("dateutil/Europe/London"),
    "dateutil's UTC": lambda: times(tz.tzutc()),
    "dateutil's offset": lambda: times(tz.tzoffset("IST", 19800)),
    "offset with a name": lambda: times(datetime.timezone(datetime.timedelta(hours=-3), "mine")),
    "periods": lambda: pd.period_range("1800", periods=1000, freq="Q-MAR"),
    "intervals": lambda: pd.interval_range(0, periods=1000, closed="left"),
    "binned": lambda: pd.CategoricalIndex(pd.cut(np.arange(1000), 3)),
    "durations": lambda: pd.to_timedelta(np.arange(1000), "s"),
    "mixed": lambda: pd.Index([pd.Timestamp("2020"), pd.Period("2020"), (1, 2), "x"] * 250),
    "two levels": lambda: pd.MultiIndex.from_product(
        [pd.period_range("2020", periods=10, freq="M"), range(100)]
    ),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_any_index_is_saved_without_classes_of_pandas_or_numpy(data, kind):
    try:
        index = INDEXES[kind]()
        repr(index)
    except AttributeError:
        pytest.skip("This version of pandas cannot use dateutil's zone files.")
    content = saved(csme.ols("y ~ mis(a, var=0.1)", data.set_index(index)).fit())
    assert b"pandas" not in content and b"numpy" not in content
    assert list(map(str, csme.load(io.BytesIO(content)).predict().index)) == list(map(str, index))


@pytest.mark.parametrize(
    "column",
    [
        lambda data: pd.cut(data.cost, [0, 1, 2, 99]),
        lambda data: pd.qcut(data.cost, 3).astype(object),
        lambda data: pd.period_range("2020", periods=3, freq="M")[data.index % 3],
        lambda data: pd.Timestamp("2020") + pd.to_timedelta(data.l, "D"),
    ],
)
def test_levels_of_any_kind(data, column):
    data["level"] = column(data)
    result = csme.ols("y ~ mis(a, var=0.1) + C(level)", data).fit()
    assert b"pandas" not in saved(result)
    again = csme.load(io.BytesIO(saved(result)))
    np.testing.assert_allclose(again.predict(data[:9]), result.predict(data[:9]))


class Squared(sm.families.varfuncs.Power):
    def __init__(self):
        super().__init__(2)


@pytest.mark.parametrize("variance", [sm.families.varfuncs.mu_cubed, Squared()])
def test_a_family_keeps_its_own_variance(data, variance):
    def fit(kind):
        return csme.glm("cost ~ mis(a, var=0.1) + l", data, kind, correction="naive").fit()

    own = family("Poisson", "Sqrt")
    own.variance = variance
    result = fit(own)
    assert abs(result.params - fit(family("Poisson", "Sqrt")).params).max() > 1e-3
    assert_same_fit(csme.load(io.BytesIO(saved(result))).model.fit(), result)


class Unloadable:
    def __call__(self, values):
        return values**2

    def __reduce__(self):
        return int, ("no number",)


def locked(lock):
    return lambda values: values**2 if lock else None


@pytest.mark.parametrize("own", [Unloadable(), locked(threading.Lock())])
def test_what_would_not_load_is_refused_and_the_old_file_stays(data, tmp_path, own):
    (path := tmp_path / "fit.csme").write_bytes(b"the good one")
    result = csme.ols("y ~ mis(a, var=0.1) + own(cost)", data).fit()
    with pytest.raises(UnsupportedError, match="cannot be saved"):
        result.save(path)
    assert path.read_bytes() == b"the good one"


def test_a_failed_write_leaves_the_old_file_and_no_other(data, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    (path := tmp_path / "fit.csme").write_bytes(b"the good one")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        csme.ols("y ~ mis(a, var=0.1)", data).fit().save(path)
    assert path.read_bytes() == b"the good one" and list(tmp_path.iterdir()) == [path]


def test_saving_over_a_file_keeps_its_permissions_and_a_link_to_it(data, tmp_path):
    (path := tmp_path / "fit.csme").touch(0o600)
    (link := tmp_path / "latest.csme").symlink_to(path)
    csme.ols("y ~ mis(a, var=0.1)", data).fit().save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600 and csme.load(path).nobs


def test_the_callers_values_come_back_in_their_own_types(data):
    names = {"counts": Counter({0: 3}), "mean": data.cost.mean()}
    names["nullable"] = pd.Series([1, None], dtype="Int64")
    formula = "y ~ mis(a, var=0.1) + I(a * l.map(counts)) + I(cost - mean.round(1))"
    result = csme.ols(f"{formula} + C(l.map(nullable).fillna(7))", data, eval_env=names).fit()
    new, again = {"a": 1, "l": [0, 1], "cost": 1}, csme.load(io.BytesIO(saved(result)))
    np.testing.assert_allclose(again.predict(new), result.predict(new))


def test_names_that_the_user_changed_are_shown_and_saved(data):
    result = csme.ols("y ~ mis(a, var=0.1)", data).fit()
    result.model.exog_names[1], result.model.endog_names = "Dose", "Response"
    for each in (result, csme.load(io.BytesIO(saved(result)))):
        assert "Dose" in str(each.summary()) and "Response" in str(each.summary())
        assert each.with_cov("HC3").params.index[1] == "Dose"


def test_a_deep_copy_of_a_model_keeps_the_other_columns(data):
    model = csme.ols("y ~ mis(a, var=0.1)", data.assign(g=data.index % 40))
    assert_same_fit(*(m.fit("cluster", {"groups": "g"}) for m in (copy.deepcopy(model), model)))


@pytest.mark.parametrize("term", ["frame.l", "frame['l']", "np.exp(frame.l)"])
def test_a_column_that_the_formula_takes_from_the_frame_by_its_name(data, term):
    frame = data
    result = csme.ols(f"y ~ mis(a, var=0.2) + {term}", frame).fit()
    assert_same_fit(csme.load(io.BytesIO(saved(result))).with_cov("HC3"), result.with_cov("HC3"))
