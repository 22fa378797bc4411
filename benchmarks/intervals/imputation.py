"""Bias and coverage when a covariate is missing, beside a replicate that most rows lack by design.

    python benchmarks/intervals/imputation.py [--datasets 1000] [name ...]

It prints the figures in docs/missing-data.md. Every study has 1,000 rows and a reliability of 0.6.
The covariate has a correlation of 0.6 with the true exposure. It is missing in about 40% of the
rows, at random given the outcome; in the logit, given the first reading too.
There are 10 imputations. The recipe is "drawn"; "matched" needs statsmodels 0.15.
"""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from runner import print_table
from scipy import special
from statsmodels.imputation.mice import MICEData

import csme

ROWS, IMPUTATIONS, SLOPE, ERROR, REPEATED = 1000, 10, 0.5, 2 / 3, 0.3
MODELS = {"linear": csme.ols, "logit": csme.logit}
TERMS = ["mis(a)", "l"]


def study(rng, model):
    true = rng.normal(size=ROWS)
    l = 0.6 * true + 0.8 * rng.normal(size=ROWS)
    eta = SLOPE * (true + l)
    y = rng.normal(eta) if model == "linear" else rng.binomial(1, special.expit(eta))
    a, a2 = rng.normal(true, ERROR**0.5, (2, ROWS))
    # A logit's complete cases would be unbiased if the outcome alone decided who is complete.
    odds = 1.2 * y - 0.5 if model == "linear" else y * (0.8 * a + 1) - 1
    is_lost, is_repeated = rng.random(ROWS) < special.expit(odds), rng.random(ROWS) < REPEATED
    data = pd.DataFrame({"y": y, "a": a, "a2": a2, "l": l})
    data = data.assign(l=data.l.mask(is_lost), a2=data.a2.where(is_repeated))
    return data.assign(mean=data[["a", "a2"]].mean(axis=1), count=1 + is_repeated)


def drawn(formula, data, rng):
    """Yield the data with l drawn from a regression, whose doubt a resample brings in."""
    design = patsy.dmatrix(formula, data)
    for _ in range(IMPUTATIONS):
        rows = rng.integers(ROWS, size=ROWS)
        model = sm.OLS(data.l.to_numpy()[rows], design[rows], missing="drop").fit()
        draws = rng.normal(model.predict(design), model.scale**0.5)
        yield data.assign(l=data.l.where(data.l.notna(), draws))


def matched(formula, data, rng):
    """Yield the data with l taken from similar rows, as statsmodels' MICE does."""
    imputer = MICEData(data[["y", "l", "mean", "count"]], rng=rng)
    imputer.set_imputer("l", formula)
    for _ in range(IMPUTATIONS):
        yield data.assign(l=imputer.next_sample().l.to_numpy(copy=True))


METHODS = {
    "complete cases": None,
    "drawn": partial(drawn, "(y + mean) * C(count)"),
    "matched": partial(matched, "(y + mean) * C(count)"),
}
CASES = {f"{model}, {method}": (model, method) for model, method in product(MODELS, METHODS)}


def row(name, datasets):
    model, method = CASES[name]
    warnings.simplefilter("ignore", csme.exceptions.CsmeWarning)

    def fit(data):
        return MODELS[model]("y ~ mis(a, replicates=[a2]) + l", data).fit()

    frames = []
    for seed in range(datasets):
        data, impute = study(rng := np.random.default_rng(seed), model), METHODS[method]
        result = fit(data) if impute is None else csme.pool(map(fit, impute(data, rng)))
        frames.append(result.summary_frame().loc[TERMS, ["estimate", "ci_lower", "ci_upper"]])
    estimates, lower, upper = np.transpose(frames, (2, 1, 0))
    covered = ((lower < SLOPE) & (upper > SLOPE)).mean(axis=1)
    cells = (
        f"{own.mean():.3f} ({own.std() / datasets**0.5:.3f}) | {share:.1%}"
        for own, share in zip(estimates, covered, strict=True)
    )
    return f"| {name} | {' | '.join(cells)} |"


if __name__ == "__main__":
    head = "| analysis | mean slope of a (its error) | coverage | of l | coverage |"
    print_table(__doc__, head, CASES, row)
