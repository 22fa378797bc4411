"""Files of every released format open, and any other file gets a clear error."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from saved_fits import numbers
from support import DATA, cohort, saved, unchecked

import csme
from csme.exceptions import InputError
from csme.storage.formats import FORMAT_VERSION

DISTRIBUTIONS = sorted(DATA.glob("format_*/true_*.csme"))
FILES = pytest.mark.parametrize(
    "path",
    sorted(set(DATA.glob("format_*/*.csme")) - set(DISTRIBUTIONS)),
    ids=lambda p: f"{p.parent.name}-{p.stem}",
)
PICKLED = DATA / "pickled_by_0.1.0"
RESULT = csme.ols("y ~ mis(a, var=0.2)", cohort(40)).fit()
CONTENT = saved(RESULT)


@FILES
@pytest.mark.filterwarnings("ignore:.*poorly known")
def test_files_of_every_released_format_open(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    opened = csme.load(path)
    # The likelihood's search ends within 1e-5 standard errors of its maximum.
    rtol = 1e-5 if path.stem in ("likelihood", "ordered") else 1e-6
    for result in (opened, csme.load(io.BytesIO(saved(opened)))):
        # The first numbers are those of summary_frame, which opens with the coefficients.
        params = np.ravel(result.params, order="F").tolist()
        assert params == expected[: 6 * len(params) : 6]
        if (summaries := path.parent / "summaries.json").exists():
            assert str(result.summary()) == json.loads(summaries.read_text())[path.stem]
        # A file of today's format is the same when it is saved again.
        if result is opened or path.parent.name != f"format_{FORMAT_VERSION}":
            np.testing.assert_allclose(numbers(result), expected, rtol=rtol, atol=1e-12)


@pytest.mark.parametrize("path", DISTRIBUTIONS, ids=lambda path: path.stem)
def test_saved_distributions_open(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    summary = json.loads((path.parent / "summaries.json").read_text())[path.stem]
    for result in (opened := csme.load(path), csme.load(io.BytesIO(saved(opened)))):
        assert str(result.summary()) == summary
    # What is not in the file comes from a new search for the maximum.
    with unchecked():
        np.testing.assert_allclose(numbers(result), expected, rtol=1e-4, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*poorly known")
def test_other_objects_that_the_first_release_pickled():
    expected = json.loads((PICKLED / "expected.json").read_text())
    objects = pd.read_pickle(PICKLED / "objects.pickle")
    for name in (
        "results",
        "dose_response",
        "contrast",
        "prediction",
        "diagnostics",
        "sensitivity",
    ):
        frame = objects[name].summary_frame().select_dtypes("number")
        np.testing.assert_allclose(np.ravel(frame), expected[name], rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(objects["model"].fit().params, objects["results"].params)
    for name, params in expected["options"].items():
        options = {"correction": objects[name], "error_cov": objects["pilot"]}
        model = csme.ols("y ~ mis(a)", cohort(200), **options)
        np.testing.assert_allclose(model.fit().params, params, rtol=1e-6)


def test_format_1_with_a_time_zone_of_dateutil():
    predicted = csme.load(PICKLED / "dateutil.csme").predict()
    expected = json.loads((PICKLED / "expected.json").read_text())["dateutil"]
    np.testing.assert_allclose(predicted, expected)
    assert str(predicted.index[0]) == "2020-06-01 00:00:00+01:00"


def test_a_later_format_asks_for_an_upgrade():
    later = pickle.dumps({"format": "csme", "version": 99, "written_by": "9.0"})
    with pytest.raises(InputError, match=r"format 99, from csme 9\.0.*Upgrade csme"):
        csme.load(io.BytesIO(later))


@given(st.integers(0, len(CONTENT) - 1))
def test_a_truncated_file(length):
    with pytest.raises(InputError, match="no file of csme's"):
        csme.load(io.BytesIO(CONTENT[:length]))


@pytest.mark.parametrize(
    "content",
    [
        b"y,a\n1,2\n",
        b"cat,dog\n1,2\n",
        b"\x89PNG\r\n\x1a\n",
        b"\x1f\x8b\x08\x00",
        pickle.dumps([1]),
        pickle.dumps({"format": "csme"}),
        pickle.dumps({"format": "csme", "version": 2}),
        pickle.dumps(pd.DataFrame({"a": [1]})),
        pickle.dumps(smf.ols("y ~ a", cohort(40)).fit().params),
    ],
    ids=range(9),
)
def test_a_foreign_file(content):
    with pytest.raises(InputError, match="no file of csme's"):
        csme.load(io.BytesIO(content))


def test_a_damaged_number_is_noticed():
    original = RESULT.params.to_numpy().tobytes()
    assert original in CONTENT
    with pytest.raises(InputError, match="damaged"):
        csme.load(io.BytesIO(CONTENT.replace(original, bytes([original[0] ^ 1]) + original[1:])))


def test_a_file_opened_as_text(tmp_path):
    (path := tmp_path / "fit.csme").write_bytes(CONTENT)
    with path.open() as file, pytest.raises(InputError, match="binary mode"):
        csme.load(file)
