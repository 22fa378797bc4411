"""Bad input to ordinal, multinomial and negative binomial models, and each message's way out."""

import numpy as np
import pandas as pd
import pytest
from discrete_studies import GRADES, model, study
from support import told

import csme
from csme.exceptions import FitError, InputError, OptionError, UnsupportedError

DATA = study(400, seed=1)
NOISY = "mis(a, var=0.5)"


def assert_fits(model):
    assert (np.asarray(model.fit().bse) > 0).all()


@pytest.mark.parametrize("left", ["grade", "C(grade)"])
@pytest.mark.parametrize("dtype", [str, "category"])
def test_text_has_no_order(left, dtype):
    data = DATA.assign(grade=DATA.grade.astype(str).astype(dtype))
    with pytest.raises(InputError, match=r"have no order. Make its column a pd.Categorical\("):
        csme.ordinal(f"{left} ~ a", data)
    assert_fits(csme.mnlogit(f"{left} ~ a", data))
    data["grade"] = pd.Categorical(data.grade, GRADES, ordered=True)
    names = csme.ordinal(f"{left} ~ a", data).exog_names
    assert names == ["a", "none/mild", "mild/moderate", "moderate/severe"]


@pytest.mark.parametrize("function", [csme.ordinal, csme.mnlogit])
def test_a_level_without_events(function):
    is_kept = DATA.grade != "mild"
    for data, options in [
        (DATA[is_kept], {}),
        (DATA, {"freq_weights": 1 * is_kept}),
        (DATA.assign(a=DATA.a.where(is_kept)), {}),
    ]:
        with pytest.raises(InputError, match=r"'mild' of grade has no events.*remove_unused_cat"):
            function("grade ~ a", data, **options)
    data = DATA[is_kept].assign(grade=lambda d: d.grade.cat.remove_unused_categories())
    assert_fits(function("grade ~ a", data))


def test_a_rare_level_of_a_multinomial_outcome():
    data = DATA.assign(choice=DATA.choice.where(DATA.index > 2, 3))
    (warning,) = told(model("mnlogit", NOISY, data).fit)[1]
    assert "level '3' of choice is too rare, at 3 of the rows" in warning
    assert_fits(model("mnlogit", NOISY, data, subset=data.choice != 3))
    assert_fits(model("mnlogit", "a", data, freq_weights=np.full(len(data), 4)))


@pytest.mark.parametrize(
    "function, left, kind, message",
    [
        (csme.ordinal, "x", InputError, "400 levels.*use csme.ols"),
        (csme.mnlogit, "I(0 * t)", InputError, "in every row"),
        (csme.mnlogit, "choice + t", InputError, "must be one column"),
        (csme.ordinal, "mis(choice, var=0.2)", UnsupportedError, "matrix= or validation="),
        (csme.negativebinomial, "I(visits - 1)", InputError, "negative in .* np.nan"),
        (csme.negativebinomial, "I(visits / 2)", InputError, "not whole .* use csme.poisson"),
        (csme.negativebinomial, "I(0 * visits)", InputError, "has no events"),
        (csme.negativebinomial, "mis(visits, var=0.2)", UnsupportedError, r"Take mis\(\) off"),
    ],
)
def test_an_outcome_of_another_kind(function, left, kind, message):
    with pytest.raises(kind, match=message):
        function(f"{left} ~ {NOISY}", DATA)
    if "csme.poisson" in message:
        assert_fits(csme.poisson(f"{left} ~ {NOISY}", DATA))


@pytest.mark.parametrize(
    "term, correction", [("a", "auto"), (NOISY, "corrected"), (NOISY, "likelihood")]
)
def test_counts_without_overdispersion(term, correction):
    with pytest.raises(FitError, match=r"alpha is at zero. Use csme.poisson") as refusal:
        csme.negativebinomial(f"w ~ {term}", DATA, correction=correction).fit()
    assert ("an overstated one" in str(refusal.value)) == (term == NOISY)
    assert_fits(csme.poisson(f"w ~ {term}", DATA))


@pytest.mark.parametrize(
    "name, rows, cause",
    [
        ("ordinal", DATA.grade == "severe", "or all the highest"),
        ("mnlogit", DATA.choice != 1, "no row with some level of choice"),
        ("negativebinomial", DATA.visits == 0, "only counts of zero"),
    ],
)
def test_separation(name, rows, cause):
    data = DATA.assign(few=1 * (rows & (DATA.index % 4 == 0)))
    with pytest.raises(FitError, match=f"few: this is separation.*{cause}"):
        model(name, f"{NOISY} + few", data).fit()


@pytest.mark.parametrize(
    "name, options, message, terms, instead",
    [
        ("ordinal", {"absorb": "w"}, r"in C\(\)", "a + C(w)", {}),
        ("ordinal", {"exposure": "w"}, "Use offset=", "a", {"offset": np.log(DATA.w)}),
        ("mnlogit", {"offset": "l"}, "in the formula", "a + l", {}),
        ("mnlogit", {"var_weights": "w"}, "freq_weights=", "a", {"freq_weights": "w"}),
        ("negativebinomial", {"var_weights": "w"}, "sampling_", "a", {"sampling_weights": "w"}),
    ],
)
def test_refused_options(name, options, message, terms, instead):
    with pytest.raises(UnsupportedError, match=message):
        model(name, "a", DATA, **options)
    assert_fits(model(name, terms, DATA, **instead))


def test_an_unknown_distribution_and_a_name_that_is_taken():
    with pytest.raises(OptionError, match="'logit', 'probit'"):
        model("ordinal", "a", DATA, distr="cloglog")
    with pytest.raises(InputError, match="would be named alpha"):
        model("negativebinomial", "alpha", DATA.assign(alpha=DATA.l))
