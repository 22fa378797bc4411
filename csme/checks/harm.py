"""How far a failed assumption has moved the coefficients: the gap to a fit that does without it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.checks.changes import changed_fit
from csme.checks.evidence import Evidence, Mismeasured
from csme.checks.finding import Change
from csme.corrections.corrected_score import CorrectedScore
from csme.corrections.correction import Correction, Solver
from csme.corrections.likelihood import Likelihood
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.covariances import Sandwich
from csme.estimating.roots import Search
from csme.estimating.score_tests import Test, strongest
from csme.estimating.stack import Stack
from csme.families import links
from csme.fitting.uncertainty import ByInfluence
from csme.measurement.labels import Misclassified
from csme.specification.specification import Specification


def gap(
    evidence: Evidence,
    spec: Specification | None = None,
    correction: Correction | None = None,
    stack: Stack | None = None,
    study: ExternalStudy = Stack,
) -> Array:
    """Return the fit's coefficients less those with another specification, correction or rows."""
    fit, solver = evidence.fit, _solver(evidence, spec, correction)
    rows = fit.spec.dataset.stack if stack is None else stack
    other = solver(rows, study, Search(evidence.working_params), None).stack
    return fit.params - _coefficients(evidence, other)


def gap_to_corrected_score(evidence: Evidence, spec: Specification | None = None) -> Array:
    """Return the gap to the corrected score's fit.

    Under the logit link the two differ by chance even without error, so that is taken off. A model
    of levels has no such score, and the likelihood stands in for it.
    """
    if evidence.spec.outcome.has_levels:
        return gap(evidence, spec, Likelihood())
    found = gap(evidence, spec, CorrectedScore())
    if links.link_kind(evidence.spec.outcome.family) != "logit":
        return found
    exact = with_variances(evidence, dict.fromkeys(evidence.spec.measurement.names, 0.0))
    return found - gap(evidence, exact, CorrectedScore()) + gap(evidence, exact)


def gap_after(evidence: Evidence, change: Change) -> Array:
    """Return the fit's coefficients less those after a change to the call."""
    return evidence.fit.params - changed_fit(evidence, change).params


def on_the_curve(evidence: Evidence, gap: Array) -> Array:
    """Return a gap as the one that is as many standard errors as its worst on the fitted curve.

    The coefficients of a spline are each so uncertain that a gap in them can hide one in the curve.
    """
    model, own = evidence.spec.reported, evidence.involves(evidence.spec.exposures)
    if own.sum() < 2 * model.predictors:
        return gap
    expansion, fit = model.expansion, evidence.fit
    every = slice(None, None, max(fit.stack.rows // 500, 1))
    design = np.linalg.solve(expansion.basis.T, expansion.measured[:, every]).T
    design = np.vstack([*model.by_predictor(design - design.mean(axis=0))]).T[own]
    variances = np.einsum("jn,jn->n", fit.cov[own][:, own] @ design, design)
    worst = np.nanquantile(abs(gap[own] @ design) / np.sqrt(variances), 0.9)
    return np.where(own, worst * evidence.se, gap)


def with_variances(evidence: Evidence, variances: Mapping[str, float | Array]) -> Specification:
    """Return the specification with these error variances, as if they were known."""
    names = evidence.spec.measurement.names
    cov = pd.DataFrame(evidence.error_cov, names, names)
    measurement = evidence.spec.measurement.assuming("var", variances, cov)
    return evidence.spec.with_measurement(measurement)


def of_slopes(evidence: Evidence, variable: Mismeasured, share: float) -> Array:
    """Return a bias of this `share` of each coefficient that the variable's error scales."""
    return share * evidence.fit.params * evidence.scaled_by(variable)


def of_overcorrection(evidence: Evidence, variables: Sequence[Mismeasured], share: float) -> Array:
    """Return the bias from correcting for a `share` of the error variance that is not there.

    For one misclassified variable it is slope * share * noise / signal. For continuous ones it is
    the gap to the fit with the rest of their variances.
    """
    if isinstance(labels := variables[0], Misclassified):
        return of_slopes(evidence, labels, share * evidence.noise_ratio(labels))
    rest = {v.name: evidence.row_variances(v) * max(1 - share, 0) for v in variables}
    return gap(evidence, with_variances(evidence, rest))


def hausman(
    evidence: Evidence, spec: Specification | None = None, correction: Correction | None = None
) -> tuple[Test | None, Array]:
    """Return a test of the exposures' gap to another specification or correction, and the gap."""
    fit, search = evidence.fit, Search(evidence.working_params)
    solver = _solver(evidence, spec, correction)
    refitted = solver(fit.spec.dataset.stack, Stack, search, None).stack
    known = fit.uncertainty.influence.jacobian if isinstance(fit.uncertainty, ByInfluence) else None
    own = Sandwich().influence(fit.stack, known)
    other, basis = Sandwich().influence(refitted), fit.spec.reported.basis
    here, there = fit.span, refitted.coefficients.first(len(basis)).span
    rows = basis @ (own.rows[here] - other.rows[there])
    if own.outside.shape[1] == other.outside.shape[1]:
        outside = basis @ (own.outside[here] - other.outside[there])
    else:
        outside = basis @ np.hstack([own.outside[here], other.outside[there]])
    sampling = replace(evidence.sampling, weights=None)  # the influence has them already
    variances = np.diag(sampling.cov_of_mean(rows * sampling.observations) + outside @ outside.T)
    bias = fit.params - _coefficients(evidence, refitted)
    statistics = (bias / np.sqrt(variances))[evidence.involves(evidence.spec.exposures)]
    return strongest([Test.normal(z) for z in statistics if np.isfinite(z)])[1], bias


def _solver(
    evidence: Evidence, spec: Specification | None, correction: Correction | None
) -> Solver:
    """Return the fit's solver, or that of another specification or correction."""
    fit = evidence.fit
    if not (spec or correction):
        return fit.solver
    spec = replace(spec or fit.spec, outcome=fit.fallback) if fit.fallback else spec
    return (correction or fit.correction).prepare(spec or fit.spec)


def _coefficients(evidence: Evidence, stack: Stack) -> Array:
    """Return a solved stack's coefficients, in the basis of the formula's columns."""
    basis = evidence.spec.reported.basis
    return basis @ stack.coefficients.estimate[: len(basis)]
