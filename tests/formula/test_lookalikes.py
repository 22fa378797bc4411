"""Labels that would be rounded or that only look alike, and numbers that stand for a gap."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same_fit, in_units, told

import csme
from csme.exceptions import CsmeWarning, InputError
from csme.formula.lookalikes import codes_for_missing

DATA = in_units()
NOISY = "y ~ mis(a, sd=0.5)"
USES_OF_IDS = {
    "absorb": lambda d: csme.ols(NOISY, d, absorb="id").fit(),
    "clusters": lambda d: csme.ols(NOISY, d).fit("cluster", {"groups": "id"}),
    "sets": lambda d: csme.conditional_logit("died ~ mis(a, sd=0.5)", d, "id").fit(),
    "strata": lambda d: csme.phreg("t ~ l", d, "died", strata="id").fit(),
}
EACH_USE = pytest.mark.parametrize("fit", USES_OF_IDS.values(), ids=USES_OF_IDS)


@EACH_USE
@pytest.mark.parametrize("kind", ["Int64", "UInt64", object, "polars"])
def test_long_ids_with_a_gap_stay_exact(fit, kind):
    data = DATA.astype({"id": "Int64"})
    data.loc[0, ["id", "a", "l"]] = pd.NA, np.nan, np.nan
    long = data.assign(id=data.id + 10**17)
    long = pl.from_pandas(long) if kind == "polars" else long.astype({"id": kind})
    assert_same_fit(fit(long), fit(data))


@EACH_USE
@pytest.mark.parametrize("kind, start", [(float, 10**17), (np.float32, 2**24)])
def test_ids_that_were_rounded_already(fit, kind, start):
    with pytest.warns(CsmeWarning, match="rounding may have merged"):
        fit(
            DATA.assign(
                id=(8 * DATA.id + start).astype(kind)
                if kind is float
                else np.float32(DATA.id + start)
            )
        )


@EACH_USE
def test_ids_as_numbers_in_one_file_and_text_in_another(fit):
    shuffled = DATA.sample(frac=1, random_state=0)
    joined = pd.concat([shuffled[:300], shuffled[300:].astype({"id": str})])
    _, warnings = told(lambda: fit(joined))
    assert any("look alike" in text and "pd.to_numeric" in text for text in warnings)
    assert_same_fit(fit(joined.assign(id=pd.to_numeric(joined.id))), fit(DATA))


@pytest.mark.parametrize(
    "spelling", ["New\N{NO-BREAK SPACE}York", "New York ", "New  York", "New Yo\N{SOFT HYPHEN}rk"]
)
def test_a_level_that_differs_unseen(spelling):
    city = np.where(DATA.treated, "Boston", "New York").astype(object)
    city[np.flatnonzero(DATA.treated == 0)[:30]] = spelling
    with pytest.warns(CsmeWarning, match="look alike but count as two levels") as caught:
        csme.ols(f"{NOISY} + city", DATA.assign(city=city)).fit()
    if "normalize" in str(caught[0].message):
        cleaned = pd.Series(city).str.normalize("NFKC").str.split().str.join(" ")
        assert len(csme.ols(f"{NOISY} + city", DATA.assign(city=cleaned)).fit().params) == 3


def with_codes(values, *codes, rows=12):
    return np.r_[np.repeat(codes, rows), values].astype(float)


RNG = np.random.default_rng(0)
AGES, SCALE = RNG.integers(18, 70, 800), RNG.integers(1, 6, 800)
INCOMES = RNG.lognormal(10, 1, 800).round()


@pytest.mark.parametrize(
    "values, codes, rows",
    [
        (RNG.normal(size=800), [999], 1),
        (RNG.normal(size=800), [-9999, 999.9], 3),
        (AGES, [98, 99], 12),
        (SCALE, [8, 9], 12),
        (SCALE, [-9], 12),
        (AGES % 2, [9], 200),
        (INCOMES, [-9, -8, -1], 12),
        (INCOMES, [9999999], 12),
        (RNG.normal(70, 12, 800), [float(np.float32(999.9))], 12),
    ],
)
def test_codes_are_found(values, codes, rows):
    assert codes_for_missing(with_codes(values, *codes, rows=rows)) == codes


@pytest.mark.parametrize(
    "values",
    [
        np.arange(100.0),
        np.tile(np.arange(-3.0, 20), 30),
        np.tile([0.0, 1, 2, 4, 8], 30),
        np.tile([0.0, 22, 44, 88], 30),
        np.tile([-1.0, 1], 30),
        np.maximum(RNG.normal(size=800), -1),
        np.minimum(RNG.normal(95, 4, 800).round(), 99),
        np.r_[RNG.poisson(1, 800).clip(0, 5), 9.0],
        np.full(5, np.nan),
    ],
)
def test_real_values_are_no_codes(values):
    assert codes_for_missing(values) == []


@given(st.integers(0, 10**6), st.sampled_from([0.5, 2, 5, 80, 900]))
def test_nor_are_any_counts(seed, mean):
    rng = np.random.default_rng(seed)
    assert codes_for_missing(rng.poisson(rng.gamma(3, mean / 3, 300)).astype(float)) == []


def coded(column, code=999):
    return DATA.assign(**{column: DATA[column].mask(DATA.index < 12, code)})


@pytest.mark.parametrize(
    "formula, column",
    [
        ("y ~ mis(a, reliability=0.9)", "a"),
        ("y ~ mis(np.log(a + 9), reliability=0.9)", "a"),
        ("y ~ mis(a, validation=a_true)", "a_true"),
        ("y ~ mis(a, instrument=a2)", "a2"),
        (f"{NOISY} + l", "l"),
        (f"{NOISY} + np.log(l + 9)", "l"),
        (NOISY, "y"),
    ],
)
def test_a_code_is_named_once_and_its_remedy_mends(formula, column):
    data = coded(column)
    _, warnings = told(csme.ols(formula, data).fit)
    assert warnings[0].startswith(f"{column} is 999 in 12 rows") and "[999], np.nan" in warnings[0]
    assert len(warnings) == 1 or column == "a2"
    data[column] = data[column].replace([999], np.nan)
    assert not any("999" in text for text in told(csme.ols(formula, data).fit)[1])


def test_a_code_is_named_where_it_leaves_no_estimate_and_in_another_study():
    with pytest.raises(csme.exceptions.ErrorTooLargeError, match="a2 is 999 in 12 rows"):
        csme.ols("y ~ mis(a, replicates=[a2])", coded("a2")).fit()
    with pytest.warns(CsmeWarning, match="a_true in validation_data is -99 in 12 rows"):
        csme.ols("y ~ mis(a, validation=a_true)", DATA, validation_data=coded("a_true", -99)).fit()
    with pytest.raises(InputError, match="If 999 stands for a missing value"):
        csme.phreg("t ~ l", coded("died"), "died")


@pytest.mark.parametrize(
    "terms", ["l + I(l == 999)", "I(np.where(l == 999, 0, l))", "I(l > 0)", "np.minimum(l, 2)"]
)
def test_a_code_that_the_formula_deals_with(terms):
    assert told(csme.ols(f"{NOISY} + {terms}", coded("l")).fit)[1] == []
