"""Whether propensity weights can do their job."""

from __future__ import annotations

from collections.abc import Iterator

from statsmodels.genmod import families

from csme.fitting.fit import Fit


def few_rows_carry_the_fit(fit: Fit) -> Iterator[str]:
    if (weights := fit.propensity_weights) is None:
        return
    lost_most = weights.effective_size < weights.unweighted_size / 4
    if lost_most or weights.largest_share > max(0.05, 20 / weights.unweighted_size):
        yield (
            f"A few rows carry the fit: the weights leave an effective sample size of "
            f"{weights.effective_size:.0f} out of {weights.unweighted_size:.0f}, and the largest "
            f"is {weights.largest_share:.0%} of their total. Positivity may be nearly violated; "
            "see diagnostics(), and consider gformula()."
        )


def weighted_counts(fit: Fit) -> Iterator[str]:
    spec, model = fit.spec, fit.spec.outcome
    counted = isinstance(model.family, families.Poisson) or model.trials is not None
    weighted = spec.propensity and spec.structural is None
    if fit.correction.assumes_outcome_distribution and counted and weighted:
        yield (
            "The conditional score relies on the counts' distribution, and covariates that the "
            "weighted model leaves out overdisperse them. Prefer correction='corrected'."
        )
