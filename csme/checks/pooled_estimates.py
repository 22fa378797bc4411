"""Whether the two estimates that `Calibration("efficient")` pools differ only by chance."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from csme.checks.changes import RAKING
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.corrections.calibration_methods import pooled_fits
from csme.estimating.score_tests import Test, strongest


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield a Wald test of the difference between the two estimates."""
    if not evidence.assumes.estimates_agree:
        return
    fit, basis = evidence.fit, evidence.spec.reported.basis
    each = np.eye(fit.stack.size)
    standard, subset = (basis @ each[one.first(len(basis)).span] for one in pooled_fits(fit.stack))
    difference = standard - subset
    variances = np.diag(difference @ fit.uncertainty.cov @ difference.T)
    statistics = (difference @ fit.stack.estimate / np.sqrt(variances))[evidence.matters]
    yield Finding(
        ", ".join(evidence.spec.measurement.names),
        strongest([Test.normal(z) for z in statistics if np.isfinite(z)])[1],
        "The calibrated fit of all rows disagrees with that of the subset's references, so pooling "
        "them keeps part of the calibration's bias.",
        bias=lambda: fit.params - subset @ fit.stack.estimate,
        changes=[RAKING],
    )


CHECK = Check(
    "the two estimates that are pooled agree",
    lambda evidence: evidence.assumes.estimates_agree,
    _examine,
    "Calibration('efficient')",
)
