"""How often intervals miss on each side when the error's size is poorly known.

    python benchmarks/intervals/misses.py [--datasets 1000]

It prints the table in docs/validation-intervals.md.
A data set has 1,500 rows.
"""

import argparse
import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from joblib import Parallel, delayed
from scipy import special, stats

import csme

ROWS = 1_500
SOURCES = [("30 replicated", 0.5), ("a pilot of 20", 0.6), ("30 validated", 0.4)]
"""With the reliability of a measurement."""
HEAVY_TAILS = "30 replicated with t errors"
MODELS = {"linear": 0.5, "logit": 0.5, "Poisson": 0.25, "contrast": 0.5}
"""With their slopes. The contrast is the g-formula's risk difference in the logit."""
PRIORS = {
    "reliability": stats.beta(21, 14),
    "var": stats.gamma(16, scale=0.04),
    "sd": stats.uniform(0.6, 0.4),
}


def cohort(rng: np.random.Generator, model: str, error_sd: float) -> pd.DataFrame:
    """The true exposure has variance 1."""
    l = rng.normal(size=ROWS)
    true, inside = rng.normal(0.3 * l, np.sqrt(0.91)), np.arange(ROWS) < 30
    eta = MODELS[model] * true + 0.3 * l
    if model in ("logit", "contrast"):
        y = rng.binomial(1, special.expit(eta))
    elif model == "Poisson":
        y = rng.poisson(np.exp(eta))
    else:
        y = rng.normal(eta)
    first, second = rng.normal(true, error_sd, (2, ROWS))
    data = pd.DataFrame({"y": y, "l": l, "a": first, "a2": second, "exact": true})
    return data.assign(a2=data.a2.where(inside), true=data.exact.where(inside))


def fit(model: str, term: str, data: pd.DataFrame, **options) -> csme.Results:
    if model == "contrast":
        return csme.gformula(f"y ~ {term} + l", data, family=sm.families.Binomial(), **options).fit(
            "HC3"
        )
    function = {"linear": csme.ols, "logit": csme.logit, "Poisson": csme.poisson}[model]
    return function(f"y ~ {term} + l", data, **options).fit("HC3")


def estimated_size(size: tuple[str, float], model: str, rng: np.random.Generator) -> csme.Results:
    source, error_sd = size[0], np.sqrt(1 / size[1] - 1)
    data = cohort(rng, model, error_sd)
    if source == HEAVY_TAILS:
        first, second = data.exact.to_numpy() + rng.standard_t(5, (2, ROWS)) * error_sd * 0.6**0.5
        data = data.assign(a=first, a2=np.where(data.a2.isna(), np.nan, second))
    if source == "a pilot of 20":
        pilot = pd.DataFrame(rng.normal(rng.normal(size=(20, 1)), error_sd, (20, 2)))
        columns = {"a": list(pilot.add_prefix("a"))}
        errors = csme.ErrorCovariance.from_replicates(pilot.add_prefix("a"), columns)
        return fit(model, "mis(a)", data, error_cov=errors)
    given = "validation=true" if source == "30 validated" else "replicates=[a2]"
    return fit(model, f"mis(a, {given})", data)


def drawn_size(keyword: str, model: str, rng: np.random.Generator) -> csme.Results:
    size = PRIORS[keyword].rvs(random_state=rng)
    variance = {"reliability": 1 / size - 1, "var": size, "sd": size**2}[keyword]
    term = f"mis(a, {keyword}=PRIORS[{keyword!r}])"
    return fit(model, term, cohort(rng, model, np.sqrt(variance)))


def truth(model: str) -> float:
    if model != "contrast":
        return MODELS[model]
    return stats.norm.expect(lambda l: special.expit(MODELS[model] + 0.3 * l)) - 0.5


def interval(result: csme.Results, model: str) -> np.ndarray:
    if model == "contrast":
        return np.ravel(result.contrast({"a": [1]}, {"a": [0]}).conf_int())
    return result.conf_int().loc["mis(a)"].to_numpy()


def row(position: int, study, source, model: str, datasets: int) -> str:
    warnings.simplefilter("ignore", csme.exceptions.CsmeWarning)
    limits = []
    for seed in range(datasets):
        try:
            result = study(source, model, np.random.default_rng([position, seed]))
            limits.append([interval(result, model), interval(result.with_cov("fieller"), model)])
        except csme.exceptions.FitError:
            continue
    low, high = np.transpose(limits)
    shares = [
        *zip((high < truth(model)).mean(axis=1), (low > truth(model)).mean(axis=1), strict=True)
    ]
    cells = [f"{short:.1%}, {beyond:.1%}" for short, beyond in shares]
    largest = 1 if model == "contrast" else np.inf
    cells += [
        f"{((high[1] >= largest) | (low[1] <= -largest)).mean():.0%}",
        str(datasets - len(limits)),
    ]
    label = f"`{source}=` a distribution" if source in PRIORS else "{}, at {}".format(*source)
    return f"| {label} | {model} | " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=1000)
    task = partial(delayed(row), datasets=parser.parse_args().datasets)
    settings = [(estimated_size, *pair) for pair in itertools.product(SOURCES, MODELS)]
    settings += [(drawn_size, *pair) for pair in zip(PRIORS, MODELS, strict=False)]
    settings += [(drawn_size, "reliability", "contrast")]
    settings += [(estimated_size, ("30 replicated", 0.6), "Poisson")]
    settings += [(estimated_size, (HEAVY_TAILS, 0.6), "linear")]
    print("| size from | model | HC3 misses | Fieller misses | unbounded | no estimate |")
    print("|---|---|--:|--:|--:|--:|")
    tasks = (task(position, *setting) for position, setting in enumerate(settings))
    for line in Parallel(n_jobs=-1, return_as="generator")(tasks):
        print(line, flush=True)


if __name__ == "__main__":
    main()
