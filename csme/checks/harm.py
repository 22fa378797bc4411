"""How far a failed assumption has moved the coefficients: the gap to a fit that does without it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from csme.algebra import Array
from csme.checks.evidence import Evidence
from csme.corrections.corrected_score import CorrectedScore
from csme.corrections.correction import Correction
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.covariances import Sandwich
from csme.estimating.roots import Search
from csme.estimating.score_tests import Test, strongest
from csme.estimating.stack import Stack
from csme.families import links
from csme.measurement.labels import Misclassified
from csme.measurement.variables import Variable
from csme.specification.specification import Specification


def gap(
    evidence: Evidence,
    spec: Specification | None = None,
    correction: Correction | None = None,
    stack: Stack | None = None,
    study: ExternalStudy = Stack,
) -> Array:
    """The fit's coefficients less those with another specification, correction or set of rows."""
    fit = evidence.fit
    return fit.params - _coefficients(evidence, _solved(evidence, spec, correction, stack, study))


def gap_to_corrected_score(evidence: Evidence, spec: Specification | None = None) -> Array:
    """Under the logit link the two differ by chance even without error, so that is taken off."""
    found = gap(evidence, spec, CorrectedScore())
    if links.link_kind(evidence.spec.outcome.family) != "logit":
        return found
    exact = with_variances(evidence, dict.fromkeys(evidence.spec.measurement.names, 0.0))
    return found - gap(evidence, exact, CorrectedScore()) + gap(evidence, exact)


def with_variances(evidence: Evidence, variances: Mapping[str, float | Array]) -> Specification:
    """The specification with these error variances, as if they were known."""
    cov = evidence.correction.error_cov(evidence.spec, single=False)
    measurement = evidence.spec.measurement.assuming("var", variances, cov)
    return evidence.spec.with_measurement(measurement)


def of_slopes(evidence: Evidence, variable: Variable | Misclassified, share: float) -> Array:
    """A bias of this `share` of each coefficient with the variable; for an outcome, of all."""
    column, outcome = evidence.column_of(variable), evidence.spec.dataset.formulas[0].left[0]
    return share * evidence.fit.params * (evidence.involves([column]) | (column in outcome.columns))


def hausman(evidence: Evidence, spec: Specification) -> tuple[Test | None, Array]:
    """The gap to the fit of another specification, and a test of it in the exposures' terms."""
    fit, stacks = evidence.fit, [evidence.fit.stack, _solved(evidence, spec)]
    own, other = (Sandwich().influence(stack) for stack in stacks)
    basis = fit.spec.reported.expansion.basis
    here = fit.span
    there = stacks[1].coefficients.first(len(basis)).span
    rows = basis @ (own.rows[here] - other.rows[there])
    outside = basis @ (own.outside[here] - other.outside[there])
    sampling = replace(evidence.sampling, weights=None)  # the influence has them already
    variances = np.diag(sampling.cov_of_mean(rows * sampling.observations) + outside @ outside.T)
    bias = fit.params - _coefficients(evidence, stacks[1])
    statistics = (bias / np.sqrt(variances))[evidence.involves(evidence.spec.exposures)]
    return strongest([Test.normal(z) for z in statistics if np.isfinite(z)])[1], bias


def _solved(
    evidence: Evidence,
    spec: Specification | None = None,
    correction: Correction | None = None,
    stack: Stack | None = None,
    study: ExternalStudy = Stack,
) -> Stack:
    fit = evidence.fit
    solver = fit.solver
    if spec or correction:
        spec = replace(spec or fit.spec, outcome=fit.fallback) if fit.fallback else spec
        solver = (correction or fit.correction).prepare(spec or fit.spec)
    rows = fit.spec.dataset.stack if stack is None else stack
    return solver(rows, study, Search(fit.stack.estimate[fit.span]), None).stack


def _coefficients(evidence: Evidence, stack: Stack) -> Array:
    basis = evidence.spec.reported.expansion.basis
    return basis @ stack.coefficients.estimate[: len(basis)]
