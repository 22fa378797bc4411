"""Coverage with long data, shared estimates, scales, discrete outcomes and mediation.

    python benchmarks/intervals/shapes.py [--datasets 1000] [name ...]

It prints the table in docs/validation-intervals.md. A reading's reliability is 0.6 unless stated.
"""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from runner import print_coverage
from scipy.special import expit

import csme

SD, TWICE = (2 / 3) ** 0.5, "mis(a, replicates=[a2])"


def slope(model, name="mis(a)"):
    return model.fit().summary_frame().loc[name]


def visits(rng, model, people):
    """One to five visits, each with an outcome, which a person's habit moves too in a line."""
    person = np.repeat(np.arange(people), rng.integers(1, 6, people))
    x, habit = rng.normal(size=(2, people))[:, person]
    y = rng.normal(x + habit) if model is csme.ols else 1 * (rng.logistic(x) > 0)
    return slope(
        model("y ~ mis(a, per=person)", {"person": person, "a": rng.normal(x, SD), "y": y})
    )


def teachers(rng, count):
    """Classes of 20, four to a school."""
    teacher, se = np.arange(20 * count) // 20, rng.uniform(0.3, 0.8, count)
    x = rng.normal(size=count)
    data = {"teacher": teacher, "school": teacher // 4, "se": se[teacher]}
    data |= {"a": rng.normal(x, se)[teacher], "y": rng.normal(x[teacher])}
    return slope(csme.ols("y ~ mis(a, sd=se, per=teacher)", data, absorb="school"))


def scale(rng, skipped):
    """Five items, of which the last is the noisiest."""
    x = rng.normal(size=500)
    items = pd.DataFrame(rng.normal(x[:, None], [1, 1, 1.3, 1.3, 2])).add_prefix("i")
    items["i4"] = items.i4.mask(rng.random(500) < skipped)
    data = items.assign(a=items.mean(axis=1), y=rng.normal(x))
    return slope(csme.ols(f"y ~ mis(a, items=[{', '.join(items)}])", data))


def read_twice(rng, x, y, **others):
    return {"a": rng.normal(x, SD), "a2": rng.normal(x, SD), "y": y, **others}


def grades(rng):
    """The truth is skewed."""
    x = rng.gamma(4, 0.5, 1000) - 2
    data = read_twice(rng, x, np.digitize(rng.logistic(x), [-1, 0.3, 1.5]))
    return slope(csme.ordinal(f"y ~ {TWICE}", data))


def choices(rng):
    x = rng.normal(size=1000)
    data = read_twice(rng, x, (np.outer(x, [0, -0.5, 1]) + rng.gumbel(size=(1000, 3))).argmax(1))
    return slope(csme.mnlogit(f"y ~ {TWICE}", data), "y=2: mis(a)")


def counts(rng, name):
    x = rng.normal(size=1000)
    data = read_twice(rng, x, rng.poisson(np.exp(0.5 + 0.5 * x) * rng.gamma(2, 0.5, 1000)))
    return slope(csme.negativebinomial(f"y ~ {TWICE}", data), name)


def mediated(rng, effect, is_risk=False):
    """The treatment raises the mediator by 1, and has no other effect."""
    t = rng.integers(0, 2, 1000)
    x = rng.normal(t)
    y, family = rng.normal(x), sm.families.Gaussian()
    if is_risk:
        y, family = rng.binomial(1, expit(x - 1)), sm.families.Binomial()
    model = csme.mediation(f"y ~ t + {TWICE}", read_twice(rng, x, y, t=t), "a ~ t", "t", family)
    return model.fit().effects().summary_frame().loc[effect]


NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
RISK_DIFFERENCE = (expit(NODES) - expit(NODES - 1)) @ WEIGHTS / WEIGHTS.sum()
STUDIES = {
    "visits of 200 people, linear": (partial(visits, model=csme.ols, people=200), 1),
    "visits of 500 people, logit": (partial(visits, model=csme.logit, people=500), 1),
    "200 teachers within schools": (partial(teachers, count=200), 1),
    "five items, 500 rows": (partial(scale, skipped=0), 1),
    "the same, where 30% skip one": (partial(scale, skipped=0.3), 1),
    "ordinal, a skewed truth": (grades, 1),
    "multinomial": (choices, 1),
    "negative binomial, the slope": (partial(counts, name="mis(a)"), 0.5),
    "negative binomial, `alpha`": (partial(counts, name="alpha"), 0.5),
    "mediation, no direct effect": (partial(mediated, effect="direct"), 0),
    "mediation, the proportion": (partial(mediated, effect="proportion mediated"), 1),
    "mediation, an indirect risk": (
        partial(mediated, effect="indirect", is_risk=True),
        RISK_DIFFERENCE,
    ),
}

if __name__ == "__main__":
    print_coverage(__doc__, STUDIES)
