"""Subsets, borrowed Series and other libraries' objects reach the right rows, or are refused."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from support import assert_same_fit, in_units

import csme
from csme.exceptions import InputError

DATA = in_units()
NOISY = "y ~ mis(a, sd=0.5)"
STACKED = pd.concat([DATA[i : i + 60].reset_index(drop=True) for i in range(0, 600, 60)])


@pytest.mark.parametrize("data", [DATA, STACKED], ids=["unique", "repeated"])
@pytest.mark.parametrize(
    "subset",
    [
        lambda d: d.treated,
        lambda d: d.treated.to_numpy(),
        lambda d: d.treated.astype(float).tolist(),
        lambda d: "treated",
    ],
)
def test_a_subset_of_zeros_and_ones_is_a_mask(data, subset):
    expected = csme.gformula(NOISY, DATA[DATA.treated == 1]).fit()
    assert_same_fit(csme.gformula(NOISY, data, subset=subset(data)).fit(), expected)
    whole = csme.gformula(f"{NOISY} * l", data).fit()
    among = [whole.slope(subset=rows).estimate for rows in (subset(data), data.treated.values == 1)]
    np.testing.assert_allclose(*among)


def test_labels_of_some_rows_of_a_repeated_index_are_refused():
    with pytest.raises(InputError, match="repeats its labels, so give a mask"):
        csme.ols(NOISY, STACKED, subset=STACKED.index[STACKED.treated == 1])


@pytest.mark.parametrize(
    "term",
    [
        "I(a - df.groupby('id').a.transform('mean'))",
        "I(df.groupby('id').l.transform('mean'))",
        "I(df.l.rank() * a)",
        "np.maximum(df.l.abs(), a)",
    ],
)
@pytest.mark.parametrize("order", ["a", "l"])
def test_a_series_that_a_term_computes_from_sorted_data(term, order):
    df = DATA.sort_values(order)
    ours = csme.ols(f"y ~ {term}", df, eval_env={"df": df, "np": np}).fit()
    np.testing.assert_allclose(ours.params, smf.ols(f"y ~ {term}", df).fit().params)


def test_code_that_reorders_the_rows_is_refused():
    with pytest.raises(InputError, match="another order"):
        csme.ols("y ~ I(l.sort_values())", DATA)


def test_statas_missing_values_are_missing():
    DATA.to_stata(file := io.BytesIO(), write_index=False)
    read = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    formula = "y ~ mis(a, validation=a_true)"
    assert_same_fit(csme.ols(formula, read).fit(), csme.ols(formula, DATA).fit())


@pytest.mark.parametrize("option", ["subset", "offset", "freq_weights"])
def test_an_expression_of_polars_is_refused_by_name(option):
    with pytest.raises(InputError, match="expression of polars"):
        csme.ols(NOISY, pl.from_pandas(DATA), **{option: pl.col("treated") == 1})


def test_a_list_in_a_cell_is_refused_by_name():
    with pytest.raises(InputError, match="has a list in a cell"):
        csme.ols(NOISY, DATA.assign(a=DATA[["a", "a2"]].to_numpy().tolist()))
