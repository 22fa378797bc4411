"""Whether the error leaves a linear model's outcome any residual variance."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from csme.algebra import Array, row_chunks
from csme.checks import harm
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding
from csme.corrections.correction import classical_view
from csme.corrections.naive import Naive
from csme.estimating.auxiliary import ratio_of_sums, spread
from csme.estimating.covariances import Sandwich
from csme.estimating.dependence import Cluster
from csme.estimating.score_tests import Test
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.families import links

# Of the way from the uncorrected coefficients to the corrected ones.
_SHARES = 0.5 ** np.arange(1, 16)


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield a test that the residual variance at the true exposures is negative."""
    if not _relied_on(evidence):
        return
    spec = evidence.spec
    stack, error = evidence.error
    stack, view, _ = classical_view(spec, stack, Stack, error)

    def by_row(squares: Callable[[At], Array]) -> Array:
        return np.concatenate([squares(stack.at(chunk)) for chunk in row_chunks(stack.rows, 8)])

    def standardised_mean(squares: Callable[[At], Array]) -> float:
        return float(sampling.mean(values := by_row(squares)) / spread(values))

    params, sampling = evidence.working_params, evidence.sampling
    if (fitted := spec.reported.squared_residuals(params, stack, view)) is None:
        return
    variance = float(sampling.mean(by_row(fitted)))
    test = Test.of_fact(variance, False) if variance >= 0 else _below_zero(evidence, stack, fitted)
    if variance < 0 and not test.is_significant:
        # No coefficients may give a negative one, and less wild ones than the fit's show it better.
        gap = np.linalg.solve(spec.reported.expansion.basis, harm.gap(evidence, correction=Naive()))
        nearer = [params - (1 - share) * gap for share in _SHARES]
        squares = filter(None, (spec.reported.squared_residuals(p, stack, view) for p in nearer))
        clearest = _below_zero(evidence, stack, min(squares, key=standardised_mean))
        test = min(test, clearest, key=lambda one: one.pvalue)
    test = test._replace(statistic=variance)
    yield Finding(
        spec.outcome_name,
        test,
        f"An error of this size is impossible: it leaves {spec.outcome_name} a negative residual "
        f"variance, {variance:.3g}, as if the true values predicted it better than perfectly.",
        "Check the error's size and units, or the rates, and assume less error. sensitivity() "
        "notes each size that the data refute.",
        effect="The correction exaggerates the exposure's coefficient.",
    )


def _below_zero(evidence: Evidence, stack: Stack, squares: Callable[[At], Array]) -> Test:
    """Return a test that the corrected squared residuals have a negative mean.

    That mean is a block of the stack, since the error's size may be an estimate.
    """

    def sums(at: At) -> tuple[Array, None]:
        return squares(at)[None], None

    size = np.array([spread(squares(stack.at()))])
    stack = stack.add(ratio_of_sums(stack, "residual", ["variance"], sums, lambda _: size))
    groups = evidence.sampling.groups
    covariance = Sandwich() if groups is None else Cluster(groups)
    variance = covariance.matrix(stack, covariance.influence(stack))[-1, -1]
    statistic = stack.estimate[-1] / np.sqrt(variance)
    return Test(float(statistic), float(special.ndtr(statistic)))


def _relied_on(evidence: Evidence) -> bool:
    """Whether the model is linear, with classical errors that imply its residual variance.

    An error in the outcome only adds to the residuals, unless it goes with an exposure's.
    """
    spec, exposures = evidence.spec, evidence.spec.measurement.exposures
    linear = links.link_kind(spec.reported.family) == "identity"
    classical = all(evidence.assumes.classical_error or not v.is_predicted for v in exposures)
    classical &= not spec.beyond_additive
    if spec.measurement.misclassified:
        classical &= evidence.assumes.classical_error and len(spec.outcomes) == 1
    if not (linear and classical and (evidence.classical_exposures or evidence.signed_labels)):
        return False
    return spec.measurement.outcome is None or not evidence.error_cov[-1, :-1].any()


CHECK = Check(
    "the residual variance is positive",
    _relied_on,
    _examine,
    "a linear model in polynomials of exposures with a classical error",
)
