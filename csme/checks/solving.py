"""What went wrong on the way to a solution and its covariance."""

from __future__ import annotations

from collections.abc import Iterator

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
