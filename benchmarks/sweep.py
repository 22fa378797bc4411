"""Every estimator, by description of the error and by covariance, beside statsmodels.

    python benchmarks/sweep.py [--rows 100000] [--only WORD ...]

Both sides include the formula, the covariance and the summary. It prints the worst ratio of each
estimator under each covariance, and then every cell above the limit. The bootstrap and SIMEX refit
by design, and are left out. Fieller's intervals for two estimated rates refit at 128 drawn pairs,
and have a column of their own.
"""

from __future__ import annotations

import argparse
import itertools
import warnings
from collections.abc import Iterator
from functools import partial

import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.discrete.conditional_models import ConditionalLogit
from timing import Work, best_times, machine
from workloads import BINOMIAL, ESTIMATORS, covariates_of, study

import csme
from csme.exceptions import CsmeWarning, UnsupportedError

LIMIT = 10
COVARIANCES = {
    "sandwich": None,
    "HC1": None,
    "HC3": None,
    "bias_corrected": None,
    "cluster": {"groups": "unit"},
    "HAC": {"maxlags": 4},
    "fieller": None,
}


def descriptions(data: pd.DataFrame) -> dict[str, tuple[str, str, dict]]:
    """The exposure's term, its column, and the model's options."""
    other = study(len(data) // 5, data.filter(regex=r"^x\d").shape[1])
    pilot = csme.ErrorCovariance.from_replicates(other, {"a": ["a", "a2"]})
    validated, labels = "mis(a, validation=a_true)", "C(mis(label, validation=label_true))"
    continuous = {
        "var": ("mis(a, var=0.1)", {}),
        "var, corrected score": ("mis(a, var=0.1)", {"correction": "corrected"}),
        "var, calibration": ("mis(a, var=0.1)", {"correction": "calibration"}),
        "sd by row": ("mis(a, sd=a_sd)", {}),
        "reliability": ("mis(a, reliability=0.9)", {}),
        "a distribution": ("mis(a, reliability=size)", {"eval_env": {"size": stats.beta(90, 10)}}),
        "pilot": ("mis(a)", {"error_cov": pilot}),
        "replicates": ("mis(a, replicates=[a2])", {}),
        "replicates by level": ("mis(a, replicates=[a2], by=lab)", {}),
        "validation": (validated, {}),
        "validation, external": (validated, {"validation_data": other}),
        "validation, raking": (validated, {"correction": csme.Calibration("raking")}),
        "validation, efficient": (validated, {"correction": csme.Calibration("efficient")}),
        "biomarker": ("mis(a, biomarker=[a_bio, a_bio2])", {}),
        "instrument": ("mis(a, instrument=z)", {}),
    }
    categorical = {
        "rates": ("mis(label, sensitivity=0.85, specificity=0.9)", {}),
        "validated labels": (labels, {}),
        "validated labels, external": (labels, {"validation_data": other}),
    }
    return {
        name: (term, column, options)
        for column, kind in (("a", continuous), ("label", categorical))
        for name, (term, options) in kind.items()
    }


def uncorrected(estimator: str, data: pd.DataFrame, cov_type: str) -> Work:
    """The regressions that it takes in statsmodels.

    Its `own_model` of survival, sets or fixed effects is slower, so a plain regression stands in.
    """
    keywords = {"cluster": {"groups": data.unit}, "HAC": COVARIANCES["HAC"]}.get(cov_type)
    cov_type = cov_type if cov_type in ("HC1", "HC3", "cluster", "HAC") else "HC0"
    exact = covariates_of(data)
    linear = partial(smf.ols, f"y ~ a + {exact}", data)
    logit = partial(smf.glm, f"binary ~ a + {exact}", data, family=BINOMIAL)
    propensity = partial(smf.ols, f"a ~ {exact}", data)
    structural = partial(smf.glm, "binary ~ a", data, family=BINOMIAL)
    *first, last = {
        "linear": [linear],
        "fixed effects": [linear],
        "Poisson": [partial(smf.glm, f"count ~ a + {exact}", data, family=sm.families.Poisson())],
        "lost outcomes": [logit, logit],
        "ipw": [propensity, structural],
        "augmented ipw": [propensity, logit, structural],
        "doubly robust": [propensity, logit],
    }.get(estimator, [logit])

    def work() -> object:
        for model in first:
            model().fit()
        return last().fit(cov_type=cov_type, cov_kwds=keywords).summary()

    return work


def own_model(estimator: str, data: pd.DataFrame) -> Work | None:
    """statsmodels' fit of the same model, where `uncorrected` has a stand-in."""
    terms = f"a + {covariates_of(data)}"

    def within() -> object:
        """Dummies for the units would not fit in memory."""
        columns = data[["y", *terms.split(" + ")]]
        swept = (columns - columns.groupby(data.unit).transform("mean")).assign(wave=data.wave)
        model = smf.ols(f"y ~ {terms} + C(wave)", swept)
        return model.fit(cov_type="cluster", cov_kwds={"groups": data.unit}).summary()

    sets = partial(ConditionalLogit.from_formula, f"binary ~ 0 + {terms}", data, groups="unit")
    return {
        "fixed effects": within,
        "Cox": lambda: smf.phreg(f"t ~ {terms}", data, status=data.died).fit().summary(),
        "matched sets": lambda: sets().fit().summary(),
    }.get(estimator)


def ours(estimator: str, data: pd.DataFrame, description: tuple, cov_type: str) -> object:
    term, column, options = description
    model = ESTIMATORS[estimator](data, term, column, **options)
    return model.fit(cov_type, COVARIANCES[cov_type]).summary()


def ratios(data: pd.DataFrame, words: list[str]) -> Iterator[tuple[str, str, str, float, float]]:
    """Of each cell that csme does not refuse, with its time."""
    described = descriptions(data)
    for estimator, cov_type in itertools.product(ESTIMATORS, COVARIANCES):
        names = [n for n in described if all(w in f"{estimator} {n} {cov_type}" for w in words)]
        theirs = uncorrected(estimator, data, cov_type)
        usual = best_times([theirs], 3)[0] if names else 0.0
        for name in names:
            work = partial(ours, estimator, data, described[name], cov_type)
            try:
                time, beside = best_times([work], 1)[0], usual
            except UnsupportedError:
                continue
            if LIMIT < time / beside < 2 * LIMIT:  # perhaps the machine was busy
                time, beside = best_times([work, theirs], 3)
            # In far fewer rows, an internal subset is small enough to need the draws too.
            draws = (name, cov_type) == ("validated labels, external", "fieller")
            yield estimator, name, "two rates" if draws else cov_type, time / beside, time


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--only", nargs="*", default=[], help="words that a cell's name must have")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CsmeWarning)
    warnings.filterwarnings("ignore", "Dropped .* groups")
    data = study(arguments.rows)
    columns = ["estimator", "error", "covariance", "ratio", "seconds"]
    cells = pd.DataFrame(ratios(data, arguments.only), columns=columns).round({"ratio": 1})
    print(f"{machine()}\n\n{len(cells)} cells, with a median ratio of {cells.ratio.median()}\n")
    print(cells.pivot_table("ratio", "estimator", "covariance", "max", sort=False).to_string())
    above = cells[cells.ratio > LIMIT]
    works = {name: own_model(name, data) for name in above.estimator}
    own = {name: min(best_times([work], 2)) for name, work in works.items() if work is not None}
    above = above.assign(beside_own_model=above.seconds / above.estimator.map(own).astype(float))
    print(f"\nAbove {LIMIT}:\n{above.round(1).to_string(index=False, na_rep='')}")


if __name__ == "__main__":
    main()
