"""Saved numbers stand whatever a later version computes, and a difference is reported."""

import io
import sys
import types

import numpy as np
import pytest
from support import DATA, saved

import csme
from csme.estimating import parallel, roots
from csme.exceptions import CsmeWarning, InputError

FORMULA = "y ~ mis(a, var=0.1) + l"


def shown(result):
    tables = [
        result.summary_frame(0.1),
        result.cov_params(),
        result.nuisance,
        result.error_cov,
        result.t_test("l = 1"),
        result.wald_test_terms().table,
    ]
    return [str(result.summary()), result.summary().as_latex(), *map(str, tables)]


@pytest.fixture
def unsolvable(monkeypatch):
    return lambda: monkeypatch.setattr(roots, "maximise", lambda *_: pytest.fail("It was solved."))


@pytest.mark.parametrize(
    "arguments", [(), ("bootstrap", {"reps": 30}), ("cluster", {"groups": "count"}, True)]
)
def test_the_saved_numbers_need_no_solving(data, unsolvable, arguments):
    result = csme.gformula(FORMULA, data).fit(*arguments)
    content, expected = saved(result), shown(result)
    unsolvable()
    again = csme.load(io.BytesIO(content))
    assert shown(again) == expected == shown(csme.load(io.BytesIO(saved(again))))
    assert isinstance(again.model, csme.GFormula) and again.model.formula == FORMULA


@pytest.mark.parametrize("path", sorted(DATA.glob("format_1/*.csme")), ids=lambda path: path.stem)
def test_nor_do_the_coefficients_of_format_1(unsolvable, path):
    unsolvable()
    assert np.isfinite(csme.load(path).summary_frame()).all(axis=None)


def test_another_fit_is_reported_once_and_the_saved_numbers_stay(data):
    result = csme.gformula(FORMULA, data).fit()
    again = csme.load(io.BytesIO(saved(result).replace(b"var=0.1", b"var=0.2")))
    with pytest.warns(CsmeWarning, match="differ from those that csme"):
        curve = again.dose_response({"a": [1]})
    new = csme.gformula(FORMULA.replace("0.1", "0.2"), data).fit()
    np.testing.assert_allclose(curve.mean, new.dose_response({"a": [1]}).mean)
    np.testing.assert_allclose(again.with_cov("HC3").params, new.params)
    assert shown(again) == shown(result) == shown(csme.load(io.BytesIO(saved(again))))


def test_format_1_keeps_its_coefficients_when_the_fit_differs():
    content = (DATA / "format_1" / "simex.csme").read_bytes()
    original, changed = (
        csme.load(io.BytesIO(c)) for c in (content, content.replace(b", sd=size", b",var=size"))
    )
    with pytest.warns(CsmeWarning, match="differ from those that csme 0.1.0"):
        changed.summary()
    assert changed.params.tolist() == original.params.tolist()
    assert (changed.cov_params().to_numpy() == original.cov_params().to_numpy()).all()


def test_a_changed_stream_of_random_numbers_is_noticed(data, monkeypatch):
    result = csme.gformula(FORMULA, data).fit("bootstrap", {"reps": 30})
    content, stream = saved(result), parallel.stream
    monkeypatch.setattr(parallel, "stream", lambda seed, *task: stream(seed + 1, *task))
    again = csme.load(io.BytesIO(content))
    with pytest.warns(CsmeWarning, match="bootstrap was run anew"):
        curve = again.dose_response({"a": [1]})
    afresh = result.model.fit("bootstrap", result.cov_kwds).dose_response({"a": [1]})
    np.testing.assert_allclose(curve.mean_se, afresh.mean_se)
    assert again.conf_int().equals(result.conf_int())


def test_the_numbers_open_without_the_users_own_module(data, monkeypatch):
    module = types.ModuleType("my_transforms")
    exec("def bend(values): return values**2", vars(module))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, module.__name__, module)
        result = csme.ols(f"{FORMULA} + bend(cost)", data, eval_env=vars(module)).fit()
        content = saved(result)
    again = csme.load(io.BytesIO(content))
    assert shown(again) == shown(result)
    with pytest.raises(InputError, match=r"cannot be built here.*my_transforms"):
        again.predict()
