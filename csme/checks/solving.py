"""What went wrong on the way to a solution and its covariance. None of it needs a test."""

from __future__ import annotations

from collections.abc import Iterator

from statsmodels.genmod import families

from csme.estimating.sampling import Sampling
from csme.families import links
from csme.fitting.fit import Fit


def fell_back(fit: Fit) -> Iterator[str]:
    if fit.fallback is not None:
        score = "Poisson" if links.link_kind(fit.fallback.family) == "log" else "least-squares"
        yield (
            "The binomial likelihood has its maximum where a fitted risk reaches 0 or 1, so the "
            f"{score} score was solved instead. It estimates the same coefficients."
        )


def too_few_clusters(fit: Fit) -> Iterator[str]:
    groups, coefficients = fit.settings.groups, len(fit.spec.reported.names)
    if groups is not None and groups.max() < coefficients:
        yield (
            f"{groups.max() + 1} clusters are too few for the covariance of {coefficients} "
            "coefficients. If the labels repeat across strata, combine the two."
        )


def unclustered_panel(fit: Fit) -> Iterator[str]:
    share = fit.spec.outcome.absorbed_parameters() / Sampling.of(fit.stack).observations
    if fit.settings.groups is None and share > 0.1:
        yield (
            f"The absorbed effects take up {share:.0%} of the rows, so standard errors that do not "
            "cluster are too small. Use the default cov_type."
        )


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
    counted = isinstance(model.family, families.Poisson) or (
        model.trials is not None and model.trials.max() > 1
    )
    weighted = spec.propensity and spec.structural is None
    if fit.correction.assumes.outcome_distribution and counted and weighted:
        yield (
            "The conditional score relies on the counts' distribution, and covariates that the "
            "weighted model leaves out overdisperse them. Prefer correction='corrected'."
        )
