"""A model past a limit is refused before it is multiplied out, with a whole message."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import csme
from csme.exceptions import CsmeError, InputError
from csme.formula.formulaic_adapter import terms_by_side

DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 100))).add_prefix("x")
DATA = DATA.join((DATA > 0).add_prefix("is_")).assign(y=DATA.x0, g=DATA.index % 300)


def joined(operator, count, form="x{}"):
    return operator.join(form.format(k) for k in range(count))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (f"({joined('+', 100)})**5", "more than 20,000 terms, past the limit of 2,000 columns"),
        (joined("*", 12), "has 4,096 terms, past the limit of 2,000 columns"),
        (joined(":", 30, "is_x{}"), "is_x29 makes 1,073,741,824 columns, past the limit"),
        (joined(":", 30, "C(is_x{})"), r"C\(is_x29\) makes 1,073,741,824 columns, past the limit"),
        (f"C(g) * ({joined('+', 6)})", r"makes 2,100 columns \(C\(g\) alone makes 299\), past"),
        (f"I(({joined('+', 30, 'mis(x{}, var=0.1)')})**10)", "limit of 200 products"),
    ],
    ids=["power", "crossed", "booleans", "categories", "sum", "polynomial"],
)
def test_too_wide_a_formula(terms, message):
    with pytest.raises(CsmeError, match=message):
        csme.ols(f"y ~ {terms}", DATA)


@pytest.mark.parametrize("estimator", [csme.ipw, csme.doubly_robust])
def test_too_many_levels_for_a_propensity_model(estimator):
    with pytest.raises(InputError, match=r"C\(g\) has 300 levels, past the limit of 250"):
        estimator("y ~ C(g)", DATA, "C(g) ~ x1")


def test_a_high_power_of_a_few_terms_is_within_the_limit():
    assert len(csme.ols(f"y ~ ({joined('+', 5)})**50", DATA).exog_names) == 2**5


def test_a_power_that_is_no_positive_number():
    with pytest.raises(InputError, match="must be a positive integer"):
        csme.ols("y ~ (x1 + x2)**(-1)", DATA)


SIDES = st.recursive(
    st.sampled_from(["a", "b", "(c + a)", "(d + b:c + e)"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*:"), inner)
        | st.builds("({}**{})".format, inner, st.integers(1, 3))
    ),
    max_leaves=5,
)


@given(SIDES)
def test_the_terms_are_formulaics_in_its_order(side):
    text = f"y ~ 0 + {side} + (d + b:c + e)**4"
    own = [[factor.expr for factor in term.factors] for term in formulaic.Formula(text).rhs]
    assert terms_by_side(text)[1] == own
