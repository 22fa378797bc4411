"""A saved function of the user's own takes no data unseen, and never runs under another Python."""

import functools
import io
import pickle
import sys
import types

import numpy as np
import pytest
import statsmodels.api as sm
from support import DATA, ignoring_warnings, saved

import csme
from csme.exceptions import CsmeWarning, InputError
from csme.storage import bytecode

FORMULA = "y ~ mis(a, var=0.1) + own(cost)"
THIS_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
OLDER_FILES = sorted((DATA / "other_pythons").glob("*.csme"))


class Centring:
    def __init__(self, frame):
        self.frame = frame

    def centred(self, values):
        return values - self.frame.cost.mean()


def as_a_global(frame):
    return eval("lambda values: values - frame.cost.mean()", {"frame": frame})


def as_a_column(frame):
    names = frame.name.tolist()
    return lambda values: values / len(names)


CARRIERS = {
    "closure": lambda frame: lambda values: values - frame.cost.mean(),
    "global": as_a_global,
    "default": lambda frame: lambda values, frame=frame: values - frame.cost.mean(),
    "method": lambda frame: Centring(frame).centred,
    "partial": lambda frame: functools.partial(Centring.centred, Centring(frame)),
    "column": as_a_column,
}


@pytest.mark.parametrize("carrier", CARRIERS.values(), ids=CARRIERS)
def test_data_inside_a_function_are_told_of(data, carrier):
    data = data[:200].assign(name="private")
    result = csme.ols(FORMULA, data, eval_env={"own": carrier(data)}).fit()
    with pytest.warns(CsmeWarning, match="The formula's own holds (a whole DataFrame|200 values)"):
        assert b"private" in saved(result)


def test_a_frame_that_a_term_works_on_is_not_saved(data):
    frame = data.assign(name="private")
    model = csme.ols("y ~ mis(a, var=0.1) + I(frame.groupby('l').cost.transform('std'))", frame)
    assert b"private" not in saved(model.fit())


def test_data_inside_a_link_are_told_of(data):
    class Own(sm.families.links.Log):
        frame = data

    result = csme.glm("count ~ a", data, family=sm.families.Poisson(Own(), check_link=False)).fit()
    with pytest.warns(CsmeWarning, match="The family's Own holds a whole DataFrame"):
        pickle.dumps(result)


def test_constants_inside_a_function_pass_in_silence(data):
    mean, knots = data.cost.mean(), np.arange(10.0)
    names = {"own": lambda values: np.interp(values - mean, knots, knots**2)}
    assert b"private" not in saved(
        csme.ols(FORMULA, data.assign(name="private"), eval_env=names).fit()
    )


def saved_elsewhere(value, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(bytecode, "_THIS_PYTHON", "CPython 3.99")
        return pickle.dumps(value)


def test_another_pythons_function_is_refused_unbuilt_and_the_numbers_open(data, monkeypatch):
    result = csme.ols(FORMULA, data, eval_env={"own": lambda values: values**2}).fit()
    content, model = (saved_elsewhere(each, monkeypatch) for each in (result, result.model))
    monkeypatch.setattr("cloudpickle.cloudpickle._make_function", None)
    opened = csme.load(io.BytesIO(content))
    saved_again = csme.load(io.BytesIO(saved(opened)))
    assert str(opened.summary()) == str(saved_again.summary()) == str(result.summary())
    for call in (opened.predict, saved_again.predict, lambda: pickle.loads(model)):
        with pytest.raises(InputError, match=r"saved under CPython 3\.99.*fit the model again"):
            call()


def test_an_imported_function_runs_under_any_python(data, monkeypatch):
    module = types.ModuleType("my_transforms")
    exec("def own(values): return values**2", vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    result = csme.ols(FORMULA, data, eval_env=vars(module)).fit()
    opened = pickle.loads(saved_elsewhere(result, monkeypatch))
    np.testing.assert_allclose(opened.predict(), result.predict())


@pytest.mark.parametrize("path", OLDER_FILES, ids=lambda path: path.stem)
def test_a_file_that_does_not_name_its_python(path):
    with ignoring_warnings():
        opened = csme.load(path)
    np.testing.assert_allclose(opened.params, csme.load(OLDER_FILES[-1]).params)
    assert np.isfinite(opened.conf_int()).all(axis=None)
    new = {"a": [0], "l": [2]}
    if path.stem.endswith(THIS_PYTHON):
        np.testing.assert_allclose(opened.predict(new), opened.params @ [1, 0, np.e])
    else:
        with pytest.raises(InputError, match="saved under another version of Python"):
            opened.predict(new)
