"""The coverage of shares and of regressions with labels, from rates, checked rows and raters.

python benchmarks/intervals/categories.py [names] [--datasets 1000]
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from runner import print_coverage
from scipy import special, stats

import csme

THREE, CHECKED = "mis(r0, replicates=[r1, r2])", "mis(a, validation=true)"


def coin(rng, chance, n=None):
    return 1 * (rng.random(n or len(chance)) < chance)


def labelled(rng, true, sensitivity, specificity):
    return coin(rng, np.where(true, sensitivity, 1 - specificity))


def some(rng, values, share):
    return np.where(rng.random(len(values)) < share, values, np.nan)


def last(result):
    return result.summary_frame().iloc[-1]


def with_panel(share, rows, panel, specificity, rng):
    """A survey, and a panel with so many rows at each true level."""
    survey, true = {"a": labelled(rng, coin(rng, share, rows), 0.85, specificity)}, [1, 0] * panel
    study = {"true": true, "a": labelled(rng, np.array(true), 0.85, specificity)}
    return last(csme.distribution(CHECKED, survey, validation_data=study).fit())


def with_priors(rng):
    """Each study's own rates are drawn from the distributions that it gives."""
    se, sp = stats.beta(34, 6), stats.beta(196, 4)
    rates = se.rvs(random_state=rng), sp.rvs(random_state=rng)
    survey = {"a": labelled(rng, coin(rng, 0.04, 2000), *rates)}
    formula = "mis(a, sensitivity=se, specificity=sp)"
    return last(csme.distribution(formula, survey, eval_env={"se": se, "sp": sp}).fit())


def in_villages(rng):
    village = np.arange(3000) % 40
    true = coin(rng, rng.beta(2, 18, 40)[village])
    survey = {"a": labelled(rng, true, 0.85, 0.97), "w": rng.uniform(0.3, 3, 3000)}
    model = csme.distribution(
        "mis(a, sensitivity=0.85, specificity=0.97)", survey, sampling_weights="w"
    )
    return last(model.fit("cluster", {"groups": village}, use_t=True))


def with_checked_rows(share, checked, rng, by_label=False):
    true = coin(rng, share, 10_000)
    a = labelled(rng, true, 0.8, 0.98)
    chance = checked / 2 / np.bincount(a)[a] if by_label else checked / 10_000
    return last(csme.distribution(CHECKED, {"a": a, "true": some(rng, true, chance)}).fit())


def eight_topics(rng):
    true = rng.choice(8, 10_000, p=[0.3, 0.25, 0.15, 0.1, 0.07, 0.05, 0.05, 0.03])
    a = np.where(rng.random(10_000) < 0.8, true, rng.integers(8, size=10_000))
    return last(csme.distribution(f"C({CHECKED})", {"a": a, "true": some(rng, true, 0.03)}).fit())


def a_group_of_forty(rng):
    group = coin(rng, 0.15, 5000)
    true = coin(rng, 0.4 - 0.2 * group)
    data = {"a": labelled(rng, true, 0.9 - 0.2 * group, 0.9), "true": some(rng, true, 0.054)}
    return last(csme.distribution(CHECKED, data).fit().mean(by=group))


def rated(rng, n=2000, raters=3, rate=-0.8, slope=0.5):
    l = rng.normal(size=n)
    x = coin(rng, special.expit(rate + slope * l))
    said = {f"r{k}": labelled(rng, x, 0.75 + 0.05 * k, 0.92 - 0.03 * k) for k in range(raters)}
    event, lost = rng.exponential(np.exp(-0.7 * x - 0.3 * l)), rng.uniform(0, 1, n)
    outcomes = {"y": rng.normal(x + 0.3 * l), "case": coin(rng, special.expit(x + 0.3 * l - 1))}
    outcomes |= {"t": np.minimum(event, lost), "d": event < lost, "both": rng.normal(2 * x * l)}
    return pd.DataFrame({"x": x, "l": l} | said | outcomes)


def raters_share(rate, rows, rng):
    return last(csme.distribution(THREE, rated(rng, rows, rate=rate, slope=0)).fit())


def raters_in(model, formula, rng, change=lambda rng, data: data, rows=2000, **options):
    return last(model(formula, change(rng, rated(rng, rows)), **options).fit())


def third_breaks_ties(rng, data):
    return data.assign(r2=data.r2.where(data.r0 != data.r1))


def third_in_a_fifth_and_ties(rng, data):
    return data.assign(r2=data.r2.where((data.r0 != data.r1) | (rng.random(len(data)) < 0.2)))


def cases_rated_more(rng, data):
    return data.assign(**{k: some(rng, data[k], 0.3 + 0.7 * data.case) for k in ("r1", "r2")})


def two_raters(rng):
    data = rated(rng, 3000, slope=1.2)
    return last(csme.logit("case ~ l + C(mis(r0, replicates=[r1]))", data).fit())


def confounder(rng):
    data = rated(rng)
    data["z"] = coin(rng, special.expit(1.5 * data.x - 0.5))
    data["y"] += 0.5 * data.z
    return last(csme.ipw("y ~ z", data, f"z ~ C({THREE}) + l").fit())


def three_levels(rng):
    x = rng.choice(3, 2000, p=[0.5, 0.3, 0.2])
    said = np.where(rng.random((4, 2000)) < 0.7, x, rng.integers(3, size=(4, 2000)))
    data = {f"r{k}": some(rng, own, 0.8) for k, own in enumerate(said)} | {"y": rng.normal(x / 2)}
    return last(csme.ols("y ~ C(mis(r0, replicates=[r1, r2, r3]))", data).fit())


def erring_together(rng):
    data = rated(rng, 3000)
    hard = rng.normal(0, 1.2, 3000)
    for k in range(4):
        data[f"r{k}"] = coin(rng, special.expit(np.where(data.x, 1.5, -2) + hard))
    return last(csme.logit("case ~ l + C(mis(r0, replicates=[r1, r2, r3]))", data).fit())


def panel(formula, rng, per_unit=10):
    """The label errs more where z or the outcome is high, and the score is biased by both."""
    unit = np.arange(6000) // per_unit
    level = rng.normal(size=unit.max() + 1)[unit]
    z = rng.normal(0.5 * level)
    x = coin(rng, special.expit(level + 0.5 * z))
    y = rng.normal(level + x + 0.3 * z)
    data = pd.DataFrame({"unit": unit, "z": z, "y": y, "true": some(rng, x, 0.15)})
    data["a"] = labelled(rng, x, special.expit(1.5 + 0.4 * y), 0.9)
    data["score"] = 100 * special.expit(3 * x - 1.5 + 0.3 * y + rng.normal(size=6000))
    data["guess"] = 0.6 * y + 0.5 * data.a + rng.normal(size=6000)
    data["exact"] = data.y.where(data.true.notna())
    return last(csme.ols(formula, data, absorb="unit", correction="raking").fit())


EXPOSURE = f"l + C({THREE})"
STUDIES: dict[str, tuple[Callable, float]] = {
    "2% of 3,000, panels of 100": (partial(with_panel, 0.02, 3000, 100, 0.985), 0.02),
    "0.5% of 3,000, panels of 400": (partial(with_panel, 0.005, 3000, 400, 0.995), 0.005),
    "30% of 500, panels of 25": (partial(with_panel, 0.3, 500, 25, 0.95), 0.3),
    "4%, rates as distributions": (with_priors, 0.04),
    "10%, weights and 40 villages": (in_villages, 0.1),
    "2%, 300 rows checked": (partial(with_checked_rows, 0.02, 300), 0.02),
    "2%, 150 of each label checked": (partial(with_checked_rows, 0.02, 300, by_label=True), 0.02),
    "30%, 50 rows checked": (partial(with_checked_rows, 0.3, 50), 0.3),
    "the rarest of 8 topics, 300 checked": (eight_topics, 0.03),
    "a group with 40 rows checked": (a_group_of_forty, 0.2),
    "3 raters, 31% of 300": (partial(raters_share, -0.8, 300), special.expit(-0.8)),
    "3 raters, 5% of 2,000": (partial(raters_share, -3, 2000), special.expit(-3)),
    "3 raters, logit": (partial(raters_in, csme.logit, f"case ~ {EXPOSURE}"), 1),
    "3 raters, logit, 300 rows": (
        partial(raters_in, csme.logit, f"case ~ {EXPOSURE}", rows=300),
        1,
    ),
    "3 raters, Cox": (partial(raters_in, csme.phreg, f"t ~ {EXPOSURE}", status="d"), 0.7),
    "3 raters, an interaction": (partial(raters_in, csme.ols, f"both ~ l * C({THREE})"), 2),
    "3 raters of the outcome": (partial(raters_in, csme.logit, f"{THREE} ~ l"), 0.5),
    "3 raters of a confounder, IPW": (confounder, 0.5),
    "a third rater for ties and a fifth": (
        partial(raters_in, csme.ols, f"y ~ {EXPOSURE}", change=third_in_a_fifth_and_ties),
        1,
    ),
    "a third rater for ties alone": (
        partial(raters_in, csme.ols, f"y ~ {EXPOSURE}", change=third_breaks_ties),
        1,
    ),
    "cases are rated more often": (
        partial(raters_in, csme.logit, f"case ~ {EXPOSURE}", change=cases_rated_more),
        1,
    ),
    "2 raters and a strong term": (two_raters, 1),
    "4 raters of 3 levels, with gaps": (three_levels, 1),
    "wrong: 4 raters who err together": (erring_together, 1),
    "`absorb=`, a label as a term": (partial(panel, f"y ~ z + C({CHECKED})"), 1),
    "`absorb=`, a score, 3 rows a unit": (
        partial(panel, "y ~ z + mis(score, validation=true)", per_unit=3),
        1,
    ),
    "`absorb=`, a term and the outcome": (
        partial(panel, f"mis(guess, validation=exact) ~ z + C({CHECKED})"),
        1,
    ),
}


if __name__ == "__main__":
    print_coverage(__doc__, STUDIES)
