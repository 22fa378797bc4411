"""The simplest form of the truth's model, with starts from the moments of the readings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.algebra.basis import independent_columns
from csme.estimating.auxiliary import Regressors, spread
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.exceptions import InputError, show
from csme.formula.levels import Levels
from csme.measurement.variables import mean_of_known, variance_within
from csme.truth import parameters as part
from csme.truth.density import Amounts, ReadingResiduals
from csme.truth.parameters import Parameters, Part, Values
from csme.truth.readings import FEWEST_PAIRS, Readings


def starting_parameters(
    readings: Readings,
    on: Regressors,
    stack: Stack,
    given: Callable[[At], Values],
    by: Levels | None,
    chooses_power: bool,
) -> Parameters:
    """Return the parts of one normal that are not `given`. Its mean is a regression `on` these."""
    values, parts = dict(given(stack.at())), {}
    has_value = readings.seen | readings.below
    amounts = np.where(has_value, readings.scale_at(values).of_prepared(readings.prepared), np.nan)
    _check_spans(readings, on, readings.seen.sum(axis=0) > 0, "a reading above zero or its limit")
    if chooses_power and part.POWER not in values:
        parts[part.POWER] = Part.single(readings.scale.power or 0.0)
    if part.ERROR not in values:
        if readings.has_reference:
            parts |= _beside_references(readings, amounts, on, by)
        else:
            parts[part.ERROR] = _error(_sd_within(amounts), by, readings.seen.sum(axis=0) > 1)
    unit, occasions = spread(amounts[: readings.own][has_value[: readings.own]]), readings.occasions
    if occasions.labels:
        occasions.gram(stack, readings.name)
        parts[part.OCCASIONS] = Part(occasions.labels, 0 * occasions.scale, unit * occasions.scale)
    if readings.is_episodic:
        parts |= _of_chance(readings, on)
    values |= {name: own.values(own.estimate, slice(None)) for name, own in parts.items()}
    values[part.MEAN] = np.zeros((1, 1))
    pooled = Amounts.of(has_value, ReadingResiduals.of(readings, values))
    return Parameters(_of_truth(pooled, on, stack, readings.is_episodic) | parts)


def _fitted(response: Array, design: Array, weights: Array) -> Array:
    """Return the fitted values of a weighted regression on some (columns, rows)."""
    weighted = design * weights
    return np.linalg.lstsq(weighted @ design.T, weighted @ response, rcond=None)[0] @ design


def _of_truth(pooled: Amounts, on: Regressors, stack: Stack, is_episodic: bool) -> dict[str, Part]:
    """Return the mean and the sd of the truth, from each row's level and the noise in that."""
    precision = pooled.has_amount / (pooled.noise + np.var(pooled.level[pooled.has_amount]) / 2)
    shares = stack.shares(precision)
    fitted = _fitted(pooled.level, on.terms[0], shares)
    total = (pooled.level - fitted) ** 2 @ shares
    if not total > 1e-20 * (fitted**2 @ shares):
        raise InputError("The readings do not vary beyond the formula's terms. Drop some terms.")
    sd = np.sqrt(max(total - pooled.noise @ shares, total / 5))
    # The amounts of a food that is seldom eaten may not show that people differ in them.
    log_sd = replace(Part.single(np.log(sd)), ridge=(np.log(sd), 1.0) if is_episodic else None)
    return {part.MEAN: Part.regression(on, fitted, np.sqrt(total)), part.SPREAD: log_sd}


def _sd_within(amounts: Array) -> float:
    """Return the pooled sd of (occasions, rows) about their rows' means."""
    return float(np.sqrt(variance_within(amounts)))


def _error(sd: float, by: Levels | None, shows_error: Array) -> Part:
    """Return the sd of the error, `by` any levels, each of which needs rows that show it."""
    if by is None:
        return Part.single(sd, sd)
    counts = by.indicators @ shows_error
    if few := [label for label, count in zip(by.labels, counts, strict=True) if count < 3]:
        raise InputError(
            f"Too few rows with {by.name} = {show(few)} have a second measurement to show the "
            "error there. Merge such levels."
        )
    labels = [f"{by.name}={label}" for label in by.labels]
    return Part(labels, np.full(len(labels), sd), sd, by.indicators)


def _beside_references(
    readings: Readings, amounts: Array, on: Regressors, by: Levels | None
) -> dict[str, Part]:
    """Return the regression of the reading on its reference, and the references' own error."""
    name, references = readings.name, amounts[readings.own :]
    measured, reference = amounts[0], mean_of_known(references)
    inside = ~np.isnan(reference)
    if inside.sum() < FEWEST_PAIRS + len(on.names):
        raise InputError(
            f"Only {inside.sum()} rows have a reference of {name}, and this formula needs at least "
            f"{FEWEST_PAIRS + len(on.names)}. Use more of them, or fewer terms."
        )
    _check_spans(readings, on, inside, "a reference")
    design = np.vstack([on.terms[0][:, inside], reference[inside]])
    coefficients = np.linalg.lstsq(design.T, measured[inside], rcond=None)[0]
    sd, unit = float(np.std(measured[inside] - coefficients @ design)), spread(measured[inside])
    if sd < 1e-9 * unit:
        raise InputError(
            f"{name} follows from its reference exactly, in all rows that have one. Put back what "
            f"was first measured in those rows; or, if it has no error, write mis({name}, sd=0)."
        )
    parts = {
        part.BIAS: Part.regression(on, coefficients[:-1] @ on.terms[0], unit),
        part.SLOPE: Part.single(coefficients[-1], unit / spread(reference[inside])),
        part.ERROR: _error(sd, by, inside),
    }
    if len(references) > 1:
        repeated = np.sum(np.sum(~np.isnan(references), axis=0) > 1)
        if repeated < FEWEST_PAIRS or not (own := _sd_within(references)):
            raise InputError(
                f"It takes {FEWEST_PAIRS} rows with two different readings of the biomarker of "
                f"{name} to show its error. If that is negligible, give it as validation=."
            )
        parts[part.REFERENCE_ERROR] = Part.single(own, own)
    return parts


def _of_chance(readings: Readings, on: Regressors) -> dict[str, Part]:
    """Return the model of an episodic variable's chance of being above zero."""
    occasions = readings.occasions
    log_odds = 1.2 * special.logit(readings.seen.sum() / occasions.taken.sum())
    parts = {
        part.CHANCE: replace(Part.regression(on, log_odds), ridge=(log_odds, 5.0)),
        part.CHANCE_SLOPE: replace(Part.single(0.3), ridge=(0.0, 3.0)),
        part.CHANCE_SPREAD: replace(Part.single(0.0), ridge=(0.0, 1.0)),
    }
    if occasions.labels:
        scale = occasions.scale
        parts[part.CHANCE_OCCASIONS] = Part(
            occasions.labels, 0 * scale, scale, ridge=(0, 5 * scale)
        )
    return parts


def _check_spans(readings: Readings, on: Regressors, rows: Array, what: str) -> None:
    """Refuse terms that are collinear in the `rows` which have `what` it takes to estimate them."""
    if rows.all():
        return
    design = on.terms[0][:, rows]
    kept = independent_columns(design) if rows.sum() > len(design) else range(rows.sum() - 1)
    if lost := [name for k, name in enumerate(on.names) if k not in kept]:
        raise InputError(
            f"The rows in which {readings.name} has {what} do not show the effect of {lost[0]}, "
            "as when a level has none. Merge levels, or leave those rows out with subset=."
        )
