"""What two readings of a row show of the shape of the error, and apart from it of the truth's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from csme.algebra import Array
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import Test, mean_test, score_test, shape_tests, strongest
from csme.measurement.variables import known_first
from csme.truth import parameters as part
from csme.truth.density import ReadingResiduals
from csme.truth.parameters import Values
from csme.truth.readings import Readings
from csme.truth.shape import Components

# Within this many sds of the error from a limit, only pairs with small differences are detected.
_CLEAR_OF_LIMIT = 2.5
_FEWEST_PAIRS = 20


@dataclass(frozen=True)
class ReadingPairs:
    """The first two amounts of the `rows` that have them, about the truth's mean on its scale.

    `error_sd` and `truth_sd` are those of the model in these rows.
    """

    rows: Array
    first: Array
    second: Array
    error_sd: Array
    truth_sd: Array
    sampling: Sampling

    @classmethod
    def of(cls, readings: Readings, values: Values, sampling: Sampling) -> ReadingPairs | None:
        """Return the pairs, or None if there are none, or the first reading chose who has one."""
        if readings.own < 2:
            return None
        residuals, seen = ReadingResiduals.of(readings, values), readings.seen
        if what_chose_the_repeats(readings, residuals, sampling) == "first reading":
            return None
        first, second = known_first(np.where(seen, residuals.values, np.nan))[:2]
        usable, error_sd = ~np.isnan(second), np.sqrt(residuals.variance[0])
        if readings.below.any():
            assert readings.limits is not None
            limit = readings.scale_at(values)(np.nanmax(readings.limits, axis=0))
            level = (first + second) / 2 + values[part.MEAN][0]
            usable &= level > limit + _CLEAR_OF_LIMIT * error_sd
        if len(rows := np.flatnonzero(usable)) < _FEWEST_PAIRS:
            return None
        truth_sd = np.broadcast_to(np.exp(values[part.SPREAD][0]), usable.shape)
        return cls(
            rows, first[rows], second[rows], error_sd[rows], truth_sd[rows], sampling.take(rows)
        )

    @cached_property
    def errors(self) -> Array:
        """The differences, in units in which they are standard normal under the model."""
        return (self.second - self.first) / (np.sqrt(2) * self.error_sd)

    @cached_property
    def level(self) -> Array:
        return self.sampling.centred((self.first + self.second) / 2)

    @property
    def skew(self) -> tuple[Test | None, float]:
        """A test that the size of a difference follows the level, and the error's third cumulant.

        A skewed error does that, and so does one that grows with the truth.
        """
        squares = self.sampling.centred(self.errors) ** 2
        cumulant = 2 * self.sampling.mean(
            self.sampling.centred(squares) * self.error_sd**2 * self.level
        )
        return score_test(squares, self.level, self.sampling), float(cumulant)

    @property
    def tails(self) -> tuple[Test | None, float]:
        """A test that the differences have the normal's tails, and the error's fourth cumulant."""
        shape, _, test = shape_tests(self.errors, self.sampling)
        return test, float(2 * shape.kurtosis * self.sampling.mean(self.error_sd**4))

    def against_shape(self, components: Components | None = None) -> Test | None:
        """Test that the truth has this shape, by default the normal's.

        It compares the pairs' joint cumulants, which no shape of the error moves.
        """
        mean = self.sampling.mean
        skewness, kurtosis = components.cumulants if components else (0, 0)
        x, y = (self.sampling.centred(own / self.truth_sd) for own in (self.first, self.second))
        xx, yy, xy = mean(x * x), mean(y * y), mean(x * y)
        third = x * y * (x + y) - (yy + 2 * xy) * x - (xx + 2 * xy) * y - 2 * skewness
        fourth = (x * x - xx) * (y * y - yy) - 4 * xy * x * y + 2 * xy**2 - kurtosis
        return strongest([mean_test(own, self.sampling) for own in (third, fourth)])[1]


def what_chose_the_repeats(
    readings: Readings, residuals: ReadingResiduals, sampling: Sampling
) -> Literal["chance", "truth", "first reading"]:
    """Return what a row's number of readings seems to depend on.

    If that is the first reading, the pairs regress to the mean or differ in variance. If it is the
    truth, their differences are still errors alone.
    """
    rows, both = np.flatnonzero(readings.seen[0]), np.flatnonzero(readings.seen[:2].all(axis=0))
    first, counts = residuals.values[0, rows], readings.occasions.taken[:, rows].sum(axis=0)
    test = score_test(1.0 * counts, np.array([first, first**2]), sampling.take(rows))
    if test is None or not test.is_significant or len(both) < _FEWEST_PAIRS:
        return "chance"
    pairs, (one, two) = sampling.take(both), residuals.values[:2, both]
    unequal = score_test(two - one, two + one, pairs)
    if unequal is not None and unequal.is_significant:
        return "first reading"
    of_error = pairs.mean(residuals.variance[0, both]) / np.var(first)
    regression = -of_error * (pairs.mean(one) - sampling.take(rows).mean(first))
    has_regressed = not readings.occasions.drifting and pairs.mean(two - one) / regression > 0.5
    return "first reading" if has_regressed else "truth"
