"""How far calibration is from exact in a model that is not linear in the exposures."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.algebra.normal import gauss_hermite
from csme.algebra.optional import add_offset, part, total, weigh
from csme.causal.weighting import weight_by
from csme.checks import harm
from csme.checks.changes import RAKING
from csme.checks.evidence import Evidence
from csme.checks.finding import MATERIAL, Change, Check, Finding
from csme.checks.second_measurements import ObservedRows, References
from csme.corrections.advice import exact_instead
from csme.corrections.automatic import choose
from csme.corrections.calibration import Calibration
from csme.corrections.corrected_score import CorrectedScore
from csme.corrections.likelihood import Likelihood
from csme.estimating.auxiliary import spread
from csme.estimating.parallel import stream
from csme.estimating.score_tests import (
    Test,
    score_test,
    shape_tests,
    strongest,
    strongest_marginal,
)
from csme.exceptions import UnsupportedError
from csme.families import hazards, links
from csme.families.mass_functions import MaximumLikelihood
from csme.measurement.variables import Variable
from csme.outcomes.cox import Cox
from csme.outcomes.discrete import OfLevels, with_level
from csme.outcomes.negative_binomial import Overdispersed

_NODES, _WEIGHTS = gauss_hermite(5, 1)
# The bias is a smooth mean over rows, so this many give it closely enough.
_MOST_ROWS = 5_000
_CHANGES = [Change(), RAKING, Change(Calibration("two_stage")), Change(CorrectedScore())]


class _Unknown(NamedTuple):
    """The `mean` and `variance` of each row's true value less its calibrated one."""

    mean: Array | float
    variance: Array | float


class _Calibrated:
    """The fit on some rows, as a function of how far one exposure is from its calibrated value."""

    def __init__(self, evidence: Evidence, variable: Variable, rows: Array) -> None:
        fit, self.model, self.rows = evidence.fit, evidence.spec.reported, rows
        self.copy = fit.solution.view(fit.solution.upstream.at(rows))[0]
        by_predictor = self.model.coefficients_of(evidence.working_params)
        self.params = by_predictor if self.model.has_levels else by_predictor[0]
        self._design = self.model.expansion.design.take(rows)
        self._axis = np.eye(len(evidence.spec.exposures))[evidence.position(variable)][:, None]
        plugged = self._design.at(self.copy.shift)
        self.columns = plugged if self.copy.design is None else self.copy.design
        self._plugged = self.params @ plugged
        self.eta = add_offset(self.params @ self.columns, part(self.model.offset, rows))

    def change(self, gap: Array | float) -> Array:
        """Return the change in the linear predictor when the exposure moves by `gap`."""
        return self.params @ self._design.at(self.copy.shift + self._axis * gap) - self._plugged

    def mean(self, change: Array | float = 0.0) -> Array:
        """Return the expected outcome after this `change` in the linear predictor."""
        mean = links.mean(self.model.family, self.eta + change)
        return weigh(mean, part(self.model.trials, self.rows))


def _rows(evidence: Evidence) -> Array:
    """Return the positions of the rows on which the bias is worked out: all, or a fixed sample."""
    count = evidence.sampling.rows
    if count <= _MOST_ROWS or evidence.spec.outcome.is_time_to_event:  # risk sets need all rows
        return np.arange(count)
    return np.unique(stream(0).randint(count, size=_MOST_ROWS))


def excess_hazard(evidence: Evidence) -> float:
    """Return how much a calibration raises the log of a Cox model's baseline hazard.

    That is log E exp(d), where d is the true linear predictor less the fitted one.
    """
    if not _relied_on(evidence):
        return 0.0
    rows, excess = _rows(evidence), 0.0
    for variable in evidence.spec.measurement.exposures:
        fitted = _Calibrated(evidence, variable, rows)
        changes = _changes(fitted, _unknown(evidence, variable, rows))
        excess += float(np.log(evidence.sampling.mean(_WEIGHTS @ np.exp(changes))))
    return excess


def warnings_of_the_level(evidence: Evidence) -> Iterator[str]:
    """Yield a warning if the calibration biases a regression's predictions.

    They rest on the intercept, which the check of the coefficients leaves out.
    """
    spec = evidence.spec
    if not _relied_on(evidence) or spec.arguments.is_causal or spec.outcome.is_time_to_event:
        return
    fit, rows, model = evidence.fit, _rows(evidence), spec.reported
    bias = sum(_one_step(evidence, variable, rows) for variable in spec.measurement.exposures)
    working = np.kron(np.eye(model.predictors), evidence.sampling.mean(model.expansion.measured))
    centres = working @ np.linalg.inv(model.basis)[: working.shape[1]]
    sizes = abs(shifts := centres @ bias) / np.sqrt(np.diag(centres @ fit.cov @ centres.T))
    if sizes.max() > MATERIAL:
        shift = shifts[sizes.argmax()]
        yield (
            "Calibration leaves part of the true exposures unknown, so at given true values the "
            f"linear predictor is too {'high' if shift > 0 else 'low'} by roughly "
            f"{abs(shift):.2g}. {exact_instead(spec, evidence.correction)}"
        )


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield, for each exposure, whether the approximation's bias is material."""
    if not _relied_on(evidence):
        return
    rows = _rows(evidence)
    for variable in evidence.spec.measurement.exposures:
        bias = (_one_step if variable.is_predicted else _of_classical)(evidence, variable, rows)
        largest = float((abs(bias) / evidence.se)[evidence.matters].max())
        yield Finding(
            variable.name,
            Test.of_fact(largest, largest >= MATERIAL),
            "Calibration is only an approximation in this model, and a poor one for "
            f"{variable.name}: too much of its true value stays unknown, or that part is not alike "
            "in all rows.",
            _remedy(evidence, variable),
            partial(np.asarray, bias),
            changes=_CHANGES + [Change(Likelihood())] * evidence.spec.arguments.is_discrete,
        )


def _remedy(evidence: Evidence, variable: Variable) -> str:
    """Return the advice for a model in which no other correction is exact."""
    if evidence.spec.measurement.outcome is not None:
        return "If the outcome's error is unrelated to the exposures', take mis() off the outcome."
    return f"Only a model that is linear and additive in {variable.name} is free of that."


def _unknown(evidence: Evidence, variable: Variable, rows: Array) -> _Unknown:
    """Return what the calibration leaves unknown of the variable's true value in these rows."""
    if variable.has_reference:
        subset = next(s for s in evidence.references if s.variable is variable)
        return _from_references(evidence, subset, rows)
    if not variable.instruments:
        error = evidence.row_variances(variable)[rows]
        true = evidence.true_variances[evidence.position(variable)]
        return _Unknown(0.0, error * true / (error + true))  # as if both were normal
    everyone = ObservedRows(variable, np.arange(evidence.sampling.rows), False, evidence.sampling)
    shift = evidence.fit.solution.view(evidence.fit.stack.at())[0].shift
    assert shift is not None
    residuals = -shift[evidence.position(variable)]
    return _Unknown(0.0, _part_in_the_outcome(evidence, everyone, residuals))


def _of_classical(evidence: Evidence, variable: Variable, rows: Array) -> Array:
    """Return the bias of calibrating a variable with a classical error.

    It comes from normal theory, unless the measured values refute that and an exact score exists.
    """
    sampling, residuals = evidence.sampling, evidence.given_covariates.residuals(variable.values)
    partners = evidence.centred_covariates[evidence.interacting(variable)]
    tests = [
        *shape_tests(residuals, sampling)[1:],
        strongest_marginal(residuals**2, partners, sampling),
    ]
    if (test := strongest(tests)[1]) is not None and test.is_significant:
        measurement = replace(evidence.spec.measurement, outcome=None, correlations={})
        spec = replace(evidence.spec, measurement=measurement)
        with contextlib.suppress(UnsupportedError):
            return harm.gap(evidence, spec, choose(spec, None).correction)
    return _one_step(evidence, variable, rows)


def _from_references(evidence: Evidence, subset: References, rows: Array) -> _Unknown:
    """Return what is left unknown, from the residuals of the references' calibration.

    Its mean is curved, or its variance uneven, only where the references show that significantly.
    """
    variable, sampling = subset.variable, subset.sampling
    partners = evidence.interacting(variable)
    centre, covariates = sampling.mean(subset.measured), evidence.covariates.values[1:]

    def features(measured: Array, exact: Array) -> tuple[Array, Array]:
        """Return the columns that may predict the residuals' mean, and their variance."""
        z = measured - centre
        return np.vstack([z**2, z * exact]), np.vstack([z, exact])

    bends, causes = features(subset.measured, subset.covariates[partners])
    # A curve fitted to the subset means nothing beyond its range.
    within = np.clip(variable.values[rows], subset.measured.min(), subset.measured.max())
    all_bends, all_causes = features(within, covariates[np.ix_(partners, rows)])
    residuals, mean = subset.given_measured.residuals(subset.reference), 0.0
    test = score_test(residuals, bends, sampling, subset.given_measured)
    if test and test.is_significant:
        exposures = [v.values[rows] for v in evidence.spec.measurement.exposures]
        curves = [values[rows] for values in evidence.spec.curves.here.values()]
        known = np.vstack([subset.covariates, subset.exposures, subset.curves, bends])
        everywhere = np.vstack([covariates[:, rows], *exposures, *curves, all_bends])
        mean = sampling.slopes(residuals, known) @ (everywhere - sampling.mean(known)[:, None])
        residuals = sampling.residuals(residuals, known)
    variance = _true_part(evidence, subset, residuals)
    if (test := score_test(residuals**2, causes, sampling)) and test.is_significant:
        centred = all_causes - sampling.mean(causes)[:, None]
        variance = np.maximum(variance + sampling.slopes(residuals**2, causes) @ centred, 0)
    return _Unknown(mean, variance)


def _true_part(evidence: Evidence, subset: References, residuals: Array) -> float:
    """Return the part of the references' residual variance that is not a biomarker's own error."""
    sampling, whole = subset.sampling, float(subset.sampling.mean(residuals**2))
    if subset.variable.has_true_values:
        return whole
    repeats = subset.repeats
    if repeats is not None and (counts := np.sum(~np.isnan(repeats), axis=0)).max() > 1:
        squares = np.nansum((repeats - subset.reference) ** 2, axis=0)
        own = sampling.mean(squares) / sampling.mean(counts - 1) * sampling.mean(1 / counts)
        return max(whole - float(own), 0.0)
    return _part_in_the_outcome(evidence, subset, residuals)


def _part_in_the_outcome(evidence: Evidence, subset: ObservedRows, residuals: Array) -> float:
    """Return the true part of the residual variance of an unbiased measurement.

    Only that part goes with the outcome, so it is E[m' (y - m) r] / E[m'^2], where m is the fitted
    mean, m' its slope in the exposure, and r the residual.
    """
    sampling, whole = subset.sampling, float(subset.sampling.mean(residuals**2))
    model = evidence.spec.outcome
    if subset.external or model.is_time_to_event or model.has_levels:
        return whole / 2  # nothing divides it, and the truth's share lies between none and all
    fitted = _Calibrated(evidence, subset.variable, subset.rows)
    step = 1e-3 * spread(subset.variable.values[subset.rows])
    slope = (fitted.mean(fitted.change(step)) - fitted.mean()) / step
    misfit = weigh(fitted.copy.outcome - fitted.mean(), part(fitted.model.observed, subset.rows))
    share = sampling.mean(slope * misfit * residuals) / sampling.mean(slope**2)
    return float(np.clip(np.nan_to_num(share), 0, whole))


def _changes(fitted: _Calibrated, unknown: _Unknown) -> Array:
    """Return the true linear predictor less the fitted one, as (quadrature nodes, ..., rows)."""
    gaps = (unknown.mean + node * np.sqrt(unknown.variance) for node in _NODES[:, 0])
    changes = np.array([fitted.change(gap) for gap in gaps])
    if fitted.copy.design is not None:  # the columns have their right means already
        changes -= np.tensordot(_WEIGHTS, changes, 1)
    return changes


def _of_frailty(evidence: Evidence, model: Cox, changes: Array) -> Array:
    """Return the bias of a Cox model's coefficients, by one Newton step.

    What is unknown acts as a frailty: among those who last, its mean falls with their hazard.
    """
    fit, sets, everyone = evidence.fit, model.sets, slice(None)
    score = model.equations(hazards.ordinary)
    stack, view = weight_by(fit.solution.upstream, fit.solution.view, evidence.spec.weighting)
    params, copies = evidence.working_params, score.copies(everyone, view(stack.at()))
    held, sums = (
        score.risk_set_sums(score.ordered(stack, view), params),
        score.row_sums(copies, params),
    )
    mean = _WEIGHTS @ np.exp(changes)
    fall = (_WEIGHTS @ np.exp(2 * changes) / mean**2 - 1) * sums.risk[0] / sums.weights
    increments = held.increments
    midway = held.cumulated[0] - increments[0] / 2
    whole = sets.while_at_risk(held.cumulated, everyone)
    late = sets.while_at_risk(sets.cumulated(increments * midway), everyone)
    excess = (whole - late * fall / (1 + fall * late[0] / np.maximum(whole[0], 1e-300))) * mean
    excess = excess / evidence.sampling.mean(mean) - whole
    bias = weigh(sums.risk[1:] * excess[0] - sums.risk[0] * excess[1:], stack.mass).sum(axis=1)
    return model.expansion.basis @ np.linalg.solve(score.system(stack, view)(params)[1], bias)


def _of_levels(evidence: Evidence, model: OfLevels, fitted: _Calibrated, changes: Array) -> Array:
    """Return the bias in a model of levels, by one Newton step.

    Each row takes every level, with the chance that this has over what is unknown.
    """
    params, score = evidence.working_params, MaximumLikelihood(model.mass_function)
    at_nodes = [model.chances(params, fitted.eta + change)[0] for change in changes]
    weights = np.tensordot(_WEIGHTS, at_nodes, 1) * evidence.sampling.shares[fitted.rows]
    offset = part(model.offset, fitted.rows)
    samples = (with_level(k, fitted.columns, offset, own) for k, own in enumerate(weights))
    totals, informations = zip(*(score.totals(sample, params) for sample in samples), strict=True)
    return model.basis @ np.linalg.solve(total(informations), total(totals))


def _one_step(evidence: Evidence, variable: Variable, rows: Array) -> Array:
    """Return the bias of the coefficients, by one Newton step from the fit.

    That is how far they move when each outcome has the mean E[mu(X) | measured] in place of mu(E[X
    | measured]).
    """
    fitted, family = _Calibrated(evidence, variable, rows), evidence.spec.reported.family
    changes = _changes(fitted, _unknown(evidence, variable, rows))
    if isinstance(fitted.model, Cox):
        return _of_frailty(evidence, fitted.model, changes)
    if isinstance(fitted.model, OfLevels):
        return _of_levels(evidence, fitted.model, fitted, changes)
    mean = links.mean(family, fitted.eta)
    slope = links.mean_slope(family, fitted.eta, mean)
    weights = evidence.sampling.shares[rows] * slope / family.variance(mean)
    if (propensity := evidence.fit.propensity_weights) is not None:
        weights *= propensity.weights[rows]
    weighted = fitted.columns * weights
    information = weigh(weighted * slope, part(fitted.model.trials, rows)) @ fitted.columns.T
    score = weighted @ (_WEIGHTS @ fitted.mean(changes) - fitted.mean())
    bias = fitted.model.expansion.basis @ np.linalg.lstsq(information, score, rcond=1e-9)[0]
    if not isinstance(fitted.model, Overdispersed):
        return bias
    # What stays unknown multiplies E[y (y - 1)] / mu^2, which is 1 + alpha.
    excess = _WEIGHTS @ np.exp(2 * changes) / (_WEIGHTS @ np.exp(changes)) ** 2
    share = 1 - 1 / np.average(excess, weights=evidence.sampling.shares[rows])
    return np.append(bias, (1 + evidence.fit.params[-1]) * share)


def _relied_on(evidence: Evidence) -> bool:
    """Whether the fit is a calibration in a model where that is not exact."""
    return evidence.assumes.calibration_model and not evidence.correction.is_exact(evidence.spec)


CHECK = Check(
    "calibration is near enough to exact",
    _relied_on,
    _examine,
    "a calibration in a model where it is an approximation",
)
