"""From a Cox model's fit to its baseline hazard, and to standardised risks by given times."""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np
from numpy.typing import ArrayLike

from csme import limits
from csme.algebra import Array, row_chunks
from csme.algebra.optional import add_offset, part, weigh
from csme.causal.corrected_means import Response
from csme.checks import proportional_hazards
from csme.checks.calibration_approximation import excess_hazard
from csme.checks.evidence import Evidence
from csme.checks.finding import MATERIAL
from csme.corrections.advice import exact_instead
from csme.estimating.averages import Averaged
from csme.estimating.covariances import Rows
from csme.estimating.stack import STEP, Stack
from csme.exceptions import FitError, InputError, UnsupportedError, show, warn
from csme.fitting.fit import Fit
from csme.outcomes.baseline import Linear
from csme.outcomes.cox import Cox
from csme.specification.groups import check_one_row_a_person
from csme.specification.specification import Specification

NO_RISK = 1e-200
"""A risk below this stands for none at all."""


def read_times(model: Cox, time: ArrayLike, strata: Array, outcome: str) -> Array:
    """Return the user's times as floats, refusing any outside the follow-up of these `strata`."""
    times = np.atleast_1d(time)
    if times.dtype.kind not in "iuf" or times.ndim > 1 or not times.size or not (times >= 0).all():
        raise InputError(f"time must be one number from 0 on, or a list of them; not {time!r}.")
    if len(times) > limits.TIMES:
        raise InputError(
            f"{len(times):,} times are past the limit of {limits.TIMES:,}. Give fewer."
        )
    end = end_of_follow_up(model, strata)
    if (late := times > model.sets.with_rounding(np.array(end))).any():
        where = " in one of the strata" if end < model.sets.time.max() else ""
        raise InputError(
            f"time={show(times[late])} is past the end of follow-up{where}, which is {end:g}. The "
            "data say nothing of the hazard after that."
        )
    start = model.sets.start
    if (early := (times > 0) & (model.sets.with_rounding(times) < start)).any():
        raise InputError(
            f"time={show(times[early])} is before the first entry, which is {start:g}. Times are "
            f"on the scale of {outcome}, not counted from entry."
        )
    return times.astype(float)


def check_can_standardise(model: Cox, spec: Specification) -> None:
    """Refuse to standardise start-stop rows, or a treatment that is constant within the strata."""
    check_one_row_a_person(model, spec.dataset)
    if model.strata == 1:
        return
    levels = spec.treatments.observed().groupby(model.groups).nunique().max()
    if len(fixed := levels.index[levels == 1]):
        raise UnsupportedError(
            f"The treatment {fixed[0]} is constant within the strata, so its effect lies in their "
            "baseline hazards, which a dose cannot set. Take it out of strata=, or compare the "
            "strata's survival_curves()."
        )


def end_of_follow_up(model: Cox, strata: Array) -> float:
    """Return the earliest time at which the follow-up of one of these strata ends."""
    ends = np.zeros(model.groups.max() + 1)
    np.maximum.at(ends, model.groups, model.sets.time)
    return float(ends[strata].min())


def check_hazard(fit: Fit, log_hazard: Array, times: Array, columns: Collection[str]) -> None:
    """Refuse undefined log hazards, and warn of times without events or hazards not proportional.

    The `times` run along the last axis of `log_hazard`, which is at set values of the `columns`.
    """
    if np.isnan(log_hazard).any():
        raise FitError(
            "By the last of these times so few rows are at risk that their hazard cannot be "
            "corrected. Use earlier times."
        )
    assert isinstance(fit.spec.outcome, Cox)
    eventless = (log_hazard < np.log(NO_RISK)).any(axis=0)
    if (eventless := eventless & (times > fit.spec.outcome.sets.start)).any():
        warn(
            f"There is no event by time {show(times[eventless])}, so the risk is estimated as zero "
            "and its interval shows no uncertainty. Use later times, or merge strata."
        )
    evidence = Evidence.of(fit)
    if fit.correction.corrects or fit.spec.measurement.is_empty:
        for warning in proportional_hazards.warnings(evidence, times, evidence.involves(columns)):
            warn(warning)


def check_calibrated_hazard(fit: Fit, slopes: Array | float, variances: Array) -> None:
    """Warn if calibration biases estimates that have these `slopes` in the excess log hazard.

    Two risks rise together, so their contrast is often sound where neither of them is.
    """
    excess = excess_hazard(Evidence.of(fit))
    if ((excess * np.abs(slopes) > MATERIAL * np.sqrt(abs(variances))) & (variances > 0)).any():
        warn(
            f"Calibration leaves part of the true exposures unknown, which makes the hazard at a "
            f"given true value roughly {np.expm1(excess):.0%} too high. "
            + exact_instead(fit.spec, fit.correction)
        )


def slope_in_excess(risks: Array) -> Array:
    """Return how far each risk moves per unit of a calibration's excess log hazard.

    Calibration blurs log H, so a risk 1 - exp(-H) moves by its curvature, (1 - H) H / e^H.
    """
    survival = np.clip(1 - risks, np.finfo(float).tiny, 1)
    hazard = -np.log(survival)
    return np.asarray(survival * hazard * (1 - hazard))


def _risk(eta: Array) -> Array:
    """Return the risk 1 - exp(-H) at the log cumulative hazard eta = log H."""
    return -np.expm1(-np.exp(eta))


def _risk_slope(eta: Array, risk: Array) -> Array:
    """Return the derivative of `_risk` in the log cumulative hazard."""
    return np.exp(eta - np.exp(eta))


def standardised(
    model: Cox,
    means: Callable[[Response], Averaged],
    weights: Array | None,
    stack: Stack,
    log_hazard: Array,
) -> Linear:
    """Return the mean risks by time and then by dose, with their slopes in all that is estimated.

    `log_hazard` is the log baseline by time and stratum. `means` gives each row's risks from a
    response function, and `weights` pick rows.
    """
    shares, strata = stack.shares(weights), model.groups

    def at(own: Array) -> Averaged:
        """Return the rows' risks, given each stratum's log baseline hazard by one time."""
        return means(Response(_risk, _risk_slope, add_offset(own[strata], model.offset)))

    parts = [
        _at_one_time(stack, shares, strata, *(at(own + h) for h in (0, STEP, -STEP)))
        for own in log_hazard
    ]
    estimate, slopes, gradient = (np.concatenate(one) for one in zip(*parts, strict=True))
    functions = [at(own) for own in log_hazard]
    scale = stack.mean(weigh(np.ones(stack.rows), weights))

    def deviations(rows: Rows) -> Array:
        """Return these rows' weighted risks less the means, which is their own part in those."""
        values = np.concatenate([function.values(stack, rows) for function in functions])
        return weigh(values - estimate[:, None], part(weights, rows)) / scale

    times = np.repeat(np.arange(len(log_hazard)), len(estimate) // len(log_hazard))
    return Linear(estimate, times, slopes, gradient, deviations)


def _at_one_time(
    stack: Stack, shares: Array, strata: Array, risks: Averaged, above: Averaged, below: Averaged
) -> tuple[Array, Array, Array]:
    """Return the mean risks, their slopes in each stratum's log hazard, and their gradient.

    The slopes are central differences of the risks a step `above` and `below` that hazard.
    """
    count = strata.max() + 1
    means, slopes, gradient = np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1))
    for rows in row_chunks(stack.rows, risks.width):
        own, of_params = risks.totals(stack, rows, shares[rows])
        rise = above.values(stack, rows) - below.values(stack, rows)
        changes = rise * shares[rows] / (2 * STEP)
        by_stratum = np.array([np.bincount(strata[rows], c, count) for c in changes])
        means, slopes, gradient = means + own, slopes + by_stratum, gradient + of_params
    return means, slopes, gradient
