"""Whether the error leaves a linear model's outcome any residual variance."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from csme.algebra import row_blocks
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.corrections.correction import classical_view
from csme.estimating.auxiliary import ratio_of_sums, spread
from csme.estimating.covariances import Sandwich
from csme.estimating.dependence import Cluster
from csme.estimating.score_tests import Test
from csme.estimating.stack import Stack
from csme.families import links


def _examine(evidence: Evidence) -> Iterator[Finding]:
    if not _relied_on(evidence):
        return
    fit, spec = evidence.fit, evidence.spec
    params = fit.stack.estimate[fit.span]
    stack, error = evidence.error
    stack, view, _ = classical_view(spec, stack, Stack, error)
    squares = spec.reported.squared_residuals(params, stack, view)
    if squares is None:
        return
    values = np.concatenate([squares(stack.at(rows)) for rows in row_blocks(stack.rows, 8)])
    variance = float(evidence.sampling.mean(values))
    if variance >= 0:
        test = Test.of_fact(variance, False)
    else:  # stacked, since the error's size may be an estimate
        size = np.array([spread(values)])
        stack = stack.add(
            ratio_of_sums(
                stack,
                "residual",
                ["variance"],
                lambda at: (squares(at)[None], None),
                lambda _: size,
            )
        )
        groups = evidence.sampling.groups
        covariance = Sandwich() if groups is None else Cluster(groups)
        se = np.sqrt(covariance.matrix(stack, covariance.influence(stack))[-1, -1])
        test = Test(variance, float(special.ndtr(variance / se)))
    yield Finding(
        spec.outcome_name,
        test,
        f"An error of this size is impossible: it leaves {spec.outcome_name} a negative residual "
        f"variance, {variance:.3g}, as if the true values predicted it better than perfectly.",
        "Check the error's size and units, or the rates, and assume less error. sensitivity() "
        "notes each size that the data refute.",
        effect="The correction exaggerates the exposure's coefficient.",
    )


def _relied_on(evidence: Evidence) -> bool:
    """An error in the outcome only adds to the residuals, unless it goes with an exposure's."""
    spec, exposures = evidence.spec, evidence.spec.measurement.exposures
    linear = links.link_kind(spec.reported.family) == "identity"
    classical = all(evidence.assumes.classical_error or not v.is_predicted for v in exposures)
    if spec.measurement.misclassified:
        classical &= evidence.assumes.classical_error and len(spec.outcomes) == 1
    if not (linear and classical and (evidence.classical_exposures or evidence.inverted_labels)):
        return False
    return spec.measurement.outcome is None or not evidence.error_cov[-1, :-1].any()


CHECK = Check(
    "the residual variance is positive",
    _relied_on,
    _examine,
    "a linear model in polynomials of exposures with a classical error",
)
