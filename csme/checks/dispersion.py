"""Whether the outcome varies as much as its family says, as the conditional score needs."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from csme.checks import harm
from csme.checks.evidence import Evidence
from csme.checks.finding import Change, Check, Finding
from csme.corrections.corrected_score import CorrectedScore
from csme.estimating.score_tests import (
    mean_test,
    score_test,
)
from csme.families import links


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield a test of the squared conditional residuals against the family's variance."""
    spec, model = evidence.spec, evidence.spec.outcome
    if not _relied_on(evidence) or spec.weighting:
        return
    solution, sampling = evidence.fit.solution, evidence.sampling
    found = model.conditional_residuals(
        solution.stack, solution.view, lambda r, variance: [r**2, variance, r**2 / variance]
    )
    assert found is not None
    squares, variances, ratios = found
    if links.is_linear(model.family):
        test = score_test(ratios, evidence.covariates.values[1:], sampling)
        sign = f"The residual variance of {spec.outcome_name} depends on the covariates"
    else:
        test = mean_test(squares - variances, sampling)
        ratio = sampling.mean(squares) / sampling.mean(variances)
        sign = (
            f"The counts of {spec.outcome_name} vary {ratio:.2f} times as much as the "
            f"{type(model.family).__name__} distribution allows"
        )
    yield Finding(
        spec.outcome_name,
        test,
        f"{sign}, which the conditional score does not allow for.",
        bias=partial(harm.gap_to_corrected_score, evidence),
        changes=[Change(CorrectedScore(), why=", which relies on the mean alone")],
    )


def _relied_on(evidence: Evidence) -> bool:
    """Whether the fit corrects some error by a score that needs the outcome's variance."""
    exposed = evidence.spec.outcome.relies_on_dispersion(evidence.spec.is_additive)
    noisy = evidence.spec.has_noise and bool(evidence.classical_exposures)
    return evidence.assumes.outcome_distribution and exposed and noisy


CHECK = Check(
    "the outcome has its family's dispersion",
    _relied_on,
    _examine,
    "the conditional score of counts, without inverse probability weights",
)
