"""Data as they come give the result of a clean frame."""

import decimal
import random
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import assert_same_fit

import csme
from csme.exceptions import CsmeError

FORMULA = "binary ~ mis(a, replicates=[a2]) * l + g + C(k) + x"


def with_empty_rows(data):
    return data.astype({"k": "Int8"}).reindex(np.insert(data.index, [0, 50, 400], [-1, -2, -3]))


VARIANTS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda d: pa.table(d.astype({"g": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "polars": pl.from_pandas,
    "polars lazy, enum": lambda d: pl.from_pandas(d).cast({"g": pl.Enum(list("uvwz"))}).lazy(),
    "polars categorical": lambda d: pl.from_pandas(d).cast({"g": pl.Categorical, "l": pl.Boolean}),
    "pyarrow": pa.Table.from_pandas,
    "dict": lambda d: d.to_dict("list"),
    "booleans": lambda d: d.astype({"binary": bool, "l": bool}),
    "nullable booleans": lambda d: with_empty_rows(d.astype({"binary": "boolean", "l": "boolean"})),
    "small types": lambda d: d.astype(
        {"a": "float32", "a2": "float32", "x": "float32", "l": "uint8"}
    ),
    "objects": lambda d: d.astype(object),
    "objects with pd.NA": lambda d: d.convert_dtypes().astype(object),
    "decimals": lambda d: d.assign(a=d.a.map(decimal.Decimal)),
    "unused levels": lambda d: d.assign(
        g=pd.Categorical(d.g, list("tuvwz")), k=pd.Categorical(d.k, range(9))
    ),
    "a level in dropped rows only": lambda d: d.assign(g=d.g.mask(d.x.isna(), "lost")),
    "repeated index": lambda d: d.set_axis(d.index // 7),
    "multi-level index": lambda d: d.set_axis(pd.MultiIndex.from_arrays([d.k.values, d.l.values])),
    "empty rows": with_empty_rows,
    "other columns": lambda d: d.assign(C=1, I="x", empty=np.nan, day=pd.Timestamp(0)).rename(
        columns={"y": 0}
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_same_result_as_a_clean_frame(clean, variant):
    def fit(data):
        return csme.logit(FORMULA, data, sampling_weights="w").fit("cluster", {"groups": "x"})

    data = VARIANTS[variant](clean)
    result, expected = fit(data), fit(clean)
    assert_same_fit(result, expected, rtol=1e-10)
    assert result.params.index.equals(expected.params.index)
    assert result.nobs == 398
    np.testing.assert_allclose(
        *(np.sort(r.predict(d).dropna()) for r, d in ((result, data), (expected, clean)))
    )
    np.testing.assert_allclose(result.dose_response().mean_se, expected.dose_response().mean_se)


def test_small_integers_do_not_overflow(clean):
    clean = clean.dropna(subset="x")
    formula = "y ~ mis(a, var=0.1) + I(x**2)"
    assert_same_fit(
        csme.ols(formula, clean.astype({"x": "int8"})).fit(), csme.ols(formula, clean).fit()
    )


def test_a_series_of_weights_is_matched_by_label(clean):
    shuffled = clean.sample(frac=1, random_state=0)
    expected = csme.ols("y ~ mis(a, var=0.1) + x", clean, freq_weights="w").fit(
        "cluster", {"groups": "x"}
    )
    result = csme.ols("y ~ mis(a, var=0.1) + x", shuffled, freq_weights=clean.w).fit(
        "cluster", {"groups": clean.x}
    )
    assert_same_fit(result, expected)


def test_nothing_of_the_callers_changes(clean):
    before = clean.copy(deep=True)

    def states():
        legacy = repr(np.random.get_state())  # noqa: NPY002
        return legacy, random.getstate(), list(warnings.filters), np.geterr()

    start = states()
    for correction in ("auto", "calibration", csme.Simex(draws=2)):
        result = csme.doubly_robust(
            "y ~ mis(a, replicates=[a2]) + g", clean, "a ~ `l`", correction=correction
        ).fit()
        result.with_cov("bootstrap", {"reps": 3}).dose_response().summary_frame(simultaneous=True)
        result.summary()
    assert states() == start
    pd.testing.assert_frame_equal(clean, before)


def test_later_changes_to_the_frame_do_not_reach_the_results(clean):
    result = csme.gformula("y ~ mis(a, var=0.1) * l", clean).fit()
    expected = result.dose_response().summary_frame()
    clean.loc[:, ["a", "l"]] = 0
    pd.testing.assert_frame_equal(result.dose_response().summary_frame(), expected)


def test_a_series_is_never_matched_to_the_rows_by_a_guess(clean):
    def fit(data, weights):
        return csme.ols("y ~ mis(a, var=0.1)", data, sampling_weights=weights).fit()

    stacked, shuffled = clean.set_axis(clean.index % 200), clean.sample(frac=1, random_state=0)
    assert_same_fit(fit(stacked, pd.Series(clean.w.to_numpy())), fit(clean, "w"))
    assert_same_fit(fit(shuffled, shuffled.reset_index().w), fit(clean, "w"))
    with pytest.raises(CsmeError, match="not clear which value belongs to which row"):
        fit(shuffled, pd.Series(shuffled.w.to_numpy()))


@pytest.mark.parametrize("kind", [pl.Series, pa.array, list, lambda mask: lambda data: mask])
def test_kinds_of_subset(clean, kind):
    mask = (clean.a > 0).to_numpy()
    result = csme.ols("y ~ mis(a, var=0.1)", pl.from_pandas(clean), subset=kind(mask)).fit()
    assert_same_fit(result, csme.ols("y ~ mis(a, var=0.1)", clean[mask]).fit())
