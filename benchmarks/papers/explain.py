"""Checks behind the explanations in docs/validation-papers.md. Those "by hand" use no csme fit.

python benchmarks/papers/explain.py
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from scipy.stats import norm
from studies import covariances, specified

import csme
from csme import simulation


def normal_weights(a: Any, covariates: Any, weights: Any, weight_everything: bool) -> Any:
    """The regression is always weighted; the variances and the numerator only if asked."""
    residuals = sm.WLS(a, sm.add_constant(covariates), weights).fit().resid
    weights = weights if weight_everything else None

    def density(deviations: Any) -> Any:
        return norm.pdf(deviations, 0, np.average(deviations**2, weights=weights) ** 0.5)

    return density(a - np.average(a, weights=weights)) / density(residuals)


def case_cohort_by_hand(data: pd.DataFrame, weight_everything: bool) -> pd.DataFrame:
    """The oracle's doubly robust slope. Its standard error is left out."""
    rows = data[data["weight"] > 0]
    a, l, w = rows["a_true"].to_numpy(), rows[["l1", "l2"]].to_numpy(), rows["weight"].to_numpy()
    design = np.column_stack([np.ones(len(a)), l, a, a[:, None] * l])
    b = (
        sm.WLS(rows["y"].to_numpy(), design, w * normal_weights(a, l, w, weight_everything))
        .fit()
        .params
    )
    slope = b[3] + np.average(l, axis=0, weights=w if weight_everything else None) @ b[4:]
    return pd.DataFrame({"estimate": slope, "se": 0, "ci_lower": 0, "ci_upper": 0}, index=["a"])


def fixed_weights(data: pd.DataFrame) -> dict[str, Any]:
    """IPW with weights at the measured values, and a sandwich that takes them as known."""
    ones = np.ones(len(data))
    weights = [normal_weights(data[f"a{k}"], data[[f"l{k}"]], ones, True) for k in (1, 2)]
    both, formula = weights[0] * weights[1], "y ~ mis(a1, var=0.09) + a2 + mis(a3, var=0.25)"
    return {
        "naive, by hand": smf.wls("y ~ a1 + a2 + a3", data, weights=both).fit(cov_type="HC0"),
        "conditional": csme.ols(
            formula, data, correction="conditional", sampling_weights=both
        ).fit(),
    }


def show(title: str, study: simulation.Study, columns: list[str]) -> None:
    print(f"\n{title}\n{(100 * study.summary_frame()[columns]).round(2)}")


def main() -> None:
    run = partial(simulation.run, seed=1000, n_jobs=-1)
    every = ["bias", "ese", "ase", "coverage"]
    fits = {
        "every step weighted": partial(case_cohort_by_hand, weight_everything=True),
        "as in mismex": partial(case_cohort_by_hand, weight_everything=False),
    }
    for share in (0.05, 0.25):
        show(
            f"Case-cohort {share:.0%}, by hand",
            run(simulation.case_cohort(2000, share), fits, 5000),
            every[:2],
        )
    fits = {
        "DR": covariances(
            specified("DR, both right", 0.02, sampling_weights="weight"), lambda r: r.slope()
        )
    }
    show(
        "Case-cohort 25%, 5,000 more data sets",
        run(simulation.case_cohort(2000, 0.25), fits, 5000),
        every,
    )

    fits = {
        "fixed weights": fixed_weights,
        "naive regression, by hand": lambda data: smf.ols("y ~ a1 * l1 + a2 * l2 + a3", data).fit(
            cov_type="HC0"
        ),
    }
    show("Three exposures", run(simulation.three_exposures(), fits, 2000), every)

    data = simulation.logistic(1_000_000)(1000)
    oracle = smf.logit("y ~ a_true * (l1 + l2)", data).fit(disp=0)
    error = oracle.t_test("a_true + 0.5 * a_true:l1 + a_true:l2").sd.item() * np.sqrt(
        len(data) / 2000
    )
    print(f"\nLogistic, by hand: the true exposure gives a standard error of {100 * error:.1f}")
    a = np.random.default_rng(0).permutation(data["a_true"])
    risk = expit(-2 - 1.5 * data.l1 - 0.4 * data.l2 + a * (0.7 - 0.4 * data.l1 + 0.3 * data.l2))
    marginal = sm.GLM(risk, sm.add_constant(a), sm.families.Binomial()).fit().params.iloc[1]
    print(f"and the marginal slope is {marginal:.3f}")


if __name__ == "__main__":
    main()
