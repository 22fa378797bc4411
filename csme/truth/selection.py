"""Choosing the form of the truth's model: its spread, its normals and its error's tails."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.algebra.basis import independent_columns
from csme.estimating.auxiliary import Regressors
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import score_test
from csme.exceptions import ErrorTooLargeError, FitError
from csme.truth import error_tails, shape
from csme.truth import parameters as part
from csme.truth.density import components_of
from csme.truth.pairs import ReadingPairs
from csme.truth.parameters import Part
from csme.truth.surface import CLOSELY, ROUGHLY
from csme.truth.truth_model import TruthSurface, in_range

_PER_COMPONENT = 3
_MOST_NODES = 160
_HEAVY_TAILS = 2.0  # in standard errors of the kurtosis
_SLIGHT_KURTOSIS = 0.1
# If a third normal gains less than this per row, a fourth would move no coefficient.
_WORTH_A_FOURTH = 0.005
# Beside a limit, a mixture whose log sd is this much above one normal's must gain more: so much
# in all, and so much per row.
_WIDER, _WORTH_WIDENING = 0.08, (8, 0.005)

Columns = Mapping[str, Array]


class Form(NamedTuple):
    """The number of normal `components` and the terms of the `spread`, or None to choose them.

    A spread that is chosen has at least the terms `least_spread`, and a mixture at most
    `most_components`. A form that `is_for_regression` may keep one normal, since a coefficient
    depends far less on the shape than a percentile does. It only starts a joint search. One normal
    that is asked for has a normal error too, unless it `keeps_tails`.
    """

    components: int | None = None
    spread: Sequence[str] | None = None
    least_spread: Sequence[str] = ()
    most_components: int = shape.MOST_COMPONENTS
    is_for_regression: bool = False
    keeps_tails: bool = False

    @property
    def slack(self) -> float:
        """How many times further from their maxima than usual its searches may end."""
        return 10 if self.is_for_regression else 1


def one_normal(start: TruthSurface) -> TruthSurface:
    """Return the maximum with one normal of constant sd, or refuse a truth that does not vary."""
    surface = _with_enough_nodes(start.climbed(ROUGHLY))
    _check_truth_varies(surface)
    return surface


def fit_form(surface: TruthSurface, form: Form, terms: Mapping[str, Columns]) -> TruthSurface:
    """Return the maximum under a form, from that of `one_normal`.

    The spread may follow any of the `terms`, which have their columns by name.
    """
    spread = form.spread
    if spread is None:
        spread = _terms_of_spread(surface, terms, form.least_spread)
    if spread:
        surface = _with_spread(surface, {name: terms[name] for name in terms if name in spread})
    if form.components is not None and form.components > 1:
        return _finished(_with_normals(_with_any_tails(surface), form), form)
    if form.components == 1:
        return _finished(_with_any_tails(surface) if form.keeps_tails else surface, form)
    with_tails = _with_any_tails(surface)
    for mixture in _mixtures(with_tails, form):
        with contextlib.suppress(FitError):
            return _finished(mixture, form)
    return _finished(with_tails if form.is_for_regression else surface, form)


def _finished(surface: TruthSurface, form: Form) -> TruthSurface:
    """Return the maximum of a form that has been chosen."""
    surface = _with_enough_nodes(in_range(surface.climbed(form.slack * CLOSELY)))
    return surface if form.is_for_regression else surface.converged()


def _with_enough_nodes(surface: TruthSurface) -> TruthSurface:
    """Return the maximum with so many nodes that twice as many move no estimate by 0.01 SE."""
    while (model := surface.model).readings.is_episodic:
        finer = surface.of(replace(model, nodes=2 * model.nodes))
        estimate = model.parameters.estimate
        change = (finer.totals(estimate)[2] - surface.totals(estimate)[2]) @ surface.steps
        if np.linalg.norm(change) < 0.01:
            break
        if model.nodes >= _MOST_NODES:
            raise FitError(
                f"Nearly every row has {model.readings.name} above zero always or never, so it is "
                "not episodic. Fit the rows that have it, with subset= and transform=."
            )
        surface = finer.climbed(CLOSELY)
    return surface


def _check_truth_varies(surface: TruthSurface) -> None:
    """Refuse readings whose likelihood is highest where the truth has no variance."""
    model = surface.model
    if model.readings.is_episodic:  # whose true values vary by their chance too
        return
    narrower = model.parameters.estimate.copy()
    narrower[model.parameters.spans[part.SPREAD]] -= 3
    if surface.totals(narrower)[0] > surface.log_likelihood - 0.01:
        name = model.readings.name
        raise ErrorTooLargeError(
            f"The error is too large: beyond any terms of the formula, the readings of {name} vary "
            "no more than their error alone would make them. So its reliability is about zero, and "
            "these data do not show its distribution. Check the size of the error and its scale."
        )


def _terms_of_spread(
    surface: TruthSurface, terms: Mapping[str, Columns], least: Sequence[str]
) -> list[str]:
    """Return the `least` terms of the log sd, and those that Akaike's criterion adds to them."""
    model, sampling = surface.model, Sampling.of(surface.stack)
    scores = model.terms(model.readings, surface.values).slopes[part.SPREAD][0]
    left = {name: np.array([*columns.values()]) for name, columns in terms.items()}
    chosen = list(least)
    given = np.vstack([np.empty((0, sampling.rows)), *map(left.pop, least)])

    def gain(name: str) -> float:
        test = score_test(scores, left[name], sampling, given)
        freedom = len(left[name])
        return -1 if test is None else special.chdtri(freedom, test.pvalue) - 2 * freedom

    while left and (gains := {name: gain(name) for name in left}) and max(gains.values()) > 0:
        chosen.append(best := max(gains, key=gains.__getitem__))
        given = np.vstack([given, left.pop(best)])
    return chosen


def _with_spread(surface: TruthSurface, terms: Mapping[str, Columns]) -> TruthSurface:
    """Return the maximum with a log sd that is linear in these terms."""
    model = surface.model
    columns = {"Intercept": np.ones(surface.stack.rows)}
    columns |= {name: _bounded(values) for own in terms.values() for name, values in own.items()}
    kept = independent_columns(matrix := np.array([*columns.values()]))
    on = Regressors.of(matrix[kept], [[*columns][k] for k in kept], "the spread")
    constant = float(model.parameters.parts[part.SPREAD].estimate[0])
    log_sd = replace(Part.regression(on, constant), ridge=(constant, 1.0))
    parameters = model.parameters.with_part(part.SPREAD, log_sd)
    return surface.of(replace(model, parameters=parameters, spread=[*terms])).climbed(ROUGHLY)


def _bounded(column: Array) -> Array:
    """Return a numeric column cut at three sds, lest a far value get an enormous spread."""
    if len(np.unique(column)) <= 2:
        return column
    return np.clip(column, *column.mean() + 3 * column.std() * np.array([-1, 1]))


def _with_any_tails(surface: TruthSurface) -> TruthSurface:
    """Return the maximum with heavy tails in the error, if the differences of replicates have them.

    A mixture would otherwise take those for tails of the truth. One normal is not misled.
    """
    model = surface.model
    readings = model.readings
    if readings.is_episodic or readings.below.any() or readings.own > error_tails.MOST_OCCASIONS:
        return surface
    pairs = ReadingPairs.of(readings, surface.values, Sampling.of(surface.stack))
    if pairs is None or (test := pairs.tails[0]) is None or test.statistic < _HEAVY_TAILS:
        return surface
    # What the tails would add to the kurtosis of the truth, through the means of the readings.
    counts, variance = readings.seen.sum(axis=0), np.mean(pairs.truth_sd**2)
    if pairs.tails[1] * np.mean(counts**-3.0) / variance**2 < _SLIGHT_KURTOSIS:
        return surface
    parameters = model.parameters.with_part(part.TAILS, error_tails.START)
    with contextlib.suppress(FitError):
        return surface.of(replace(model, parameters=parameters)).climbed(ROUGHLY)
    return surface


def _mixtures(one: TruthSurface, form: Form) -> list[TruthSurface]:
    """Return the mixtures of two normals and more while they gain, the best by Akaike's first.

    For a distribution, one normal is only the last resort. A skew that is too slight to be
    significant still moves its percentiles by several of their standard errors.
    """
    fits, is_episodic = [one], one.model.readings.is_episodic
    of_widening = max(_WORTH_WIDENING[0], _WORTH_WIDENING[1] * one.model.effective_rows)

    def criterion(surface: TruthSurface) -> float:
        price = _PER_COMPONENT * surface.model.components - surface.log_likelihood
        return price + of_widening * _spreads_below_limit(surface, one)

    with contextlib.suppress(FitError):
        while len(fits) < form.most_components and min(fits, key=criterion) is fits[-1]:
            fits.append(_with_one_more(fits[-1], form))
            gain = (criterion(fits[-2]) - criterion(fits[-1])) / one.model.effective_rows
            if form.is_for_regression and len(fits) > 2 and gain < _WORTH_A_FOURTH:
                break
            if is_episodic:
                return fits[1:] if _distance_of_pairs(fits[1]) < _distance_of_pairs(one) else []
    kept = [
        fit
        for fit in fits[1:]
        if criterion(fit) < criterion(one)
        or not (form.is_for_regression or _spreads_below_limit(fit, one))
    ]
    return sorted(kept, key=criterion)


def _spreads_below_limit(mixture: TruthSurface, one: TruthSurface) -> bool:
    """Whether a mixture owes much of its variance to true values far below a limit of detection.

    A slight excess of non-detects does that, since no reading shows how far down a normal lies.
    """
    if not one.model.readings.below.any():
        return False
    return bool(np.mean(mixture.values[part.SPREAD] - one.values[part.SPREAD]) > _WIDER)


def _distance_of_pairs(surface: TruthSurface) -> float:
    """Return how far the rows with two amounts are from a model's shape, in standard errors.

    Most rows of an episodic variable have one amount at most. Their likelihood would take the shape
    of a day's amount, such as that of portions, for the shape of the usual amount.
    """
    values = surface.values
    pairs = ReadingPairs.of(surface.model.readings, values, Sampling.of(surface.stack))
    test = pairs and pairs.against_shape(components_of(values))
    return abs(test.statistic) if test else np.inf


def _with_normals(surface: TruthSurface, form: Form) -> TruthSurface:
    """Return the maximum with the form's number of normals, by way of those with fewer."""
    while surface.model.components < (form.components or 1):
        surface = _with_one_more(surface, form)
    return surface


def _with_one_more(surface: TruthSurface, form: Form) -> TruthSurface:
    """Return the maximum with one more normal, from the best way to split one of those it has."""
    model, starts = surface.model, []
    for split in components_of(surface.values).splits():
        mixture = Part(shape.labels(model.components + 1), split.parameters, prior=shape.prior)
        starts.append(model.parameters.with_part(part.SHAPE, mixture))
    wider = surface.of(replace(model, parameters=starts[0])).thinned
    best = max(starts, key=lambda parameters: wider.totals(parameters.estimate)[0])
    return wider.of(replace(model, parameters=best)).climbed(form.slack * ROUGHLY)
