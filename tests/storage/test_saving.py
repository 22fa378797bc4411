"""Saved results open whole: now, in another process, and in later versions."""

import copy
import io
import json
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from saved_fits import fits, numbers
from support import DATA, assert_same_fit

import csme
from csme.exceptions import CsmeError, CsmeWarning


def saved(result):
    buffer = io.BytesIO()
    result.save(buffer)
    return buffer.getvalue()


def names_in(pickled):
    """The classes and functions that loading it would import."""
    strings, found = [], set()
    for opcode, argument, _ in pickletools.genops(pickled):
        if isinstance(argument, str):
            strings.append(argument)
        if "GLOBAL" in opcode.name:
            found.add(".".join(strings[-2:]))
    return found


@pytest.mark.filterwarnings("ignore:.*resamples failed")
def test_save_and_pickle_keep_a_result_whole_as_plain_data():
    for result in fits().values():
        assert not names_in(saved(result)) and b"cloudpickle" not in saved(result)
        assert names_in(pickle.dumps(result)) == {"csme.load", "_io.BytesIO"}
        for again in (
            csme.Results.load(io.BytesIO(saved(result))),
            pickle.loads(pickle.dumps(result)),
        ):
            assert again.params.equals(result.params) and again.bse.equals(result.bse)
            assert str(again.summary()) == str(result.summary())
            assert again.predict().index.equals(result.predict().index)
            np.testing.assert_allclose(numbers(again), numbers(result), rtol=1e-9)


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("format_*/*.csme")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_files_of_every_released_format_open(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    np.testing.assert_allclose(numbers(csme.load(path)), expected, rtol=1e-6, atol=1e-12)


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


def test_files_that_cannot_be_trusted_to_give_their_numbers(data):
    content = saved(csme.ols("y ~ mis(a, var=0.1)", data).fit())
    with pytest.raises(CsmeError, match="Upgrade csme"):
        csme.load(io.BytesIO(pickle.dumps(pickle.loads(content) | {"version": 99})))
    for other in (content[:200], b"y,a\n1,2\n", pickle.dumps([1])):
        with pytest.raises(CsmeError, match="no file of csme's"):
            csme.load(io.BytesIO(other))
    with pytest.warns(CsmeWarning, match="differ from those that csme"):
        csme.load(io.BytesIO(content.replace(b"var=0.1", b"var=0.2")))


def test_a_dose_response_pickles_and_a_copy_keeps_the_frame(data):
    result = csme.gformula("y ~ mis(a, var=0.1) + l", data.assign(g=data.index % 40)).fit()
    curve = result.dose_response()
    frames = [
        c.summary_frame(simultaneous=True) for c in (curve, pickle.loads(pickle.dumps(curve)))
    ]
    pd.testing.assert_frame_equal(*frames)
    for twin in (copy.copy(result), copy.deepcopy(result)):
        assert_same_fit(*(r.with_cov("cluster", {"groups": "g"}) for r in (twin, result)))
