"""Whether the readings are distributed as the model of the truth predicts."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.algebra.optional import weigh
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import Test, efficient_tests, mean_test, strongest
from csme.truth import parameters as part
from csme.truth.density import Amounts, GivenAmounts, ReadingResiduals, components_of, log_density
from csme.truth.error_tails import normals_of_error
from csme.truth.parameters import Values
from csme.truth.truth_model import TruthModel

CHANCES = (0.05, 0.25, 0.5, 0.75, 0.95)
"""The percentiles at which a fit is judged."""

# Of the readings' sd. A soft edge keeps rounding, and a liking for round numbers, from counting.
_EDGE = 0.2
_FEWEST_ROWS = 60


class Gap(NamedTuple):
    """A `test` of the largest gap between a share of readings and the model's, at which `cut`.

    `chance` is the percentile at which it lies, and `size` the observed share less the model's.
    """

    test: Test | None
    chance: float
    cut: float
    size: float

    @property
    def words(self) -> str:
        rows = f"below {self.cut:.4g}" if self.cut else "at or below zero"
        direction = "more" if self.size > 0 else "less"
        return f"the share {rows} is {100 * abs(self.size):.1f} points {direction} than it predicts"


def gap_in_shares(
    model: TruthModel,
    values: Values,
    sampling: Sampling,
    occasion: int,
    inside: Array | None = None,
) -> Gap:
    """Compare one occasion's readings with what the model predicts from those before it.

    A mask of the rows `inside` a domain keeps the comparison to those.
    """
    readings, scale = model.readings, model.readings.scale_at(values)
    residuals, is_earlier = (
        ReadingResiduals.of(readings, values),
        np.arange(len(readings.seen)) < occasion,
    )
    amounts = Amounts.of(readings.seen & is_earlier[:, None], residuals)
    given = GivenAmounts.of(amounts, components_of(values), np.exp(values[part.SPREAD]))
    rows = (readings.seen | readings.below)[occasion] & ~readings.below[is_earlier].any(axis=0)
    rows &= True if inside is None else inside
    if rows.sum() < _FEWEST_ROWS:
        return Gap(None, 0.5, np.nan, 0.0)
    observed, limit = residuals.transformed[occasion], np.full(len(rows), -np.inf)
    if readings.below[occasion].any():
        assert readings.limits is not None
        limit = scale(readings.limits[occasion])
    known = observed[readings.seen[occasion]]
    rounding = np.median(np.diff(np.unique(known)))
    edge = max(_EDGE * np.diff(np.quantile(known, [0.16, 0.84]))[0] / 2, 0.7 * rounding)
    means = observed - residuals.gaps(given)[occasion]
    variances = residuals.slope[occasion] ** 2 * given.variance + edge**2
    log_shares, _, sds = (own[:, None] for own in normals_of_error(values))
    sds = np.sqrt(variances + sds**2 * residuals.variance[occasion])
    weights, gaps = np.exp(log_shares) * special.softmax(given.log, axis=0), []
    cuts = np.quantile(observed[rows], CHANCES)
    for cut in cuts:
        predicted = (weights * special.ndtr((cut - means) / sds)).sum(axis=(0, 1))
        is_clear = rows & (cut > limit + 3 * edge)
        gaps.append(np.where(is_clear, special.ndtr((cut - observed) / edge) - predicted, 0))
    counted = weigh(1.0 * rows, readings.reference_weights if occasion else None)
    which, test = strongest(_tests(counted * gaps, model, values, sampling))
    size = float(sampling.mean(counted * gaps[which]) / sampling.mean(counted))
    return Gap(test, CHANCES[which], float(scale.inverse(cuts[which])), size)


def gap_in_zeros(model: TruthModel, values: Values, sampling: Sampling) -> Gap:
    """Compare the share of rows whose episodic readings are all zero with the model's."""
    readings = model.readings
    never = replace(readings, seen=np.zeros_like(readings.seen))
    gaps = ~readings.seen.any(axis=0) - np.exp(log_density(never, values, model.nodes)[0])
    return Gap(
        _tests(gaps[None], model, values, sampling)[0], 0.25, 0.0, float(sampling.mean(gaps))
    )


def _tests(gaps: Array, model: TruthModel, values: Values, sampling: Sampling) -> list[Test | None]:
    """Test that each of some (quantities, rows) has mean zero, allowing for the fitted parameters.

    Under `validation_weights` the scores are no likelihood's, and the tests are left cautious.
    """
    if model.readings.reference_weights is not None:
        return [mean_test(own, sampling) if own.any() else None for own in gaps]
    scores = model.parameters.scores(model.terms(model.readings, values).slopes, slice(None))
    return efficient_tests(gaps, scores, sampling)
