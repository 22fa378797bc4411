"""Quick tests of whether things are related, under the weights and clusters of a study."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from csme.algebra import Array, row_chunks
from csme.algebra.optional import total, weigh
from csme.estimating.sampling import Adjustment, Sampling, pseudo_inverse

SIGNIFICANT = 0.002
"""The p-value below which a test is significant. A fit's few tests then rarely err."""

# With fewer degrees of freedom than this, no p-value of that size can be trusted.
FEWEST = 8


class Test(NamedTuple):
    """The result of a test, or a known quantity that may be `past_limit`.

    A test's `statistic` is usually in standard errors, and has a sign if one thing was tested.
    """

    statistic: float
    pvalue: float
    past_limit: bool = False

    @property
    def is_significant(self) -> bool:
        return self.past_limit or self.pvalue < SIGNIFICANT

    @classmethod
    def of_fact(cls, value: float, past_limit: bool) -> Test:
        """Return the result for a quantity that is simply known, such as a number of rows."""
        return cls(float(value), np.nan, bool(past_limit))

    @classmethod
    def normal(cls, statistic: float) -> Test:
        """Return the two-sided test of a standard normal statistic."""
        return cls(float(statistic), float(2 * special.ndtr(-abs(statistic))))

    def among(self, tests: int) -> Test:
        """Return the test with Bonferroni's allowance for being the strongest of so many."""
        return self._replace(pvalue=min(self.pvalue * tests, 1.0))


class Shape(NamedTuple):
    skewness: float
    kurtosis: float


def strongest(tests: Sequence[Test | None]) -> tuple[int, Test | None]:
    """Return the position of the smallest p-value, and that test with allowance for the choice."""
    made = {k: test for k, test in enumerate(tests) if test is not None}
    if not made:
        return 0, None
    best = min(made, key=lambda k: (made[k].pvalue, -abs(made[k].statistic)))
    return best, made[best].among(len(made))


def shape_tests(values: Array, sampling: Sampling) -> tuple[Shape, Test | None, Test | None]:
    """Return the skewness and excess kurtosis, and a test of each against the normal's zero."""
    values = sampling.centred(values)
    if not (variance := sampling.mean(values**2)) > 0:
        return Shape(0.0, 0.0), None, None
    squares = values**2 / variance
    cubes = squares * values / np.sqrt(variance)
    shape = Shape(float(sampling.mean(cubes)), float(sampling.mean(squares * squares) - 3))
    n = min(sampling.effective_size(cubes), sampling.effective_size(squares * (squares - 6)))
    if n < 20:
        return shape, None, None
    skewness = shape.skewness / np.sqrt(6 * (n - 2) / ((n + 1) * (n + 3)))
    # Anscombe and Glynn's (1983) cube root, since the kurtosis is itself very skewed.
    spread = np.sqrt(24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5)))
    own_skewness = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9))
    own_skewness *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / own_skewness * (2 / own_skewness + np.sqrt(1 + 4 / own_skewness**2))
    standard = (shape.kurtosis + 6 / (n + 1)) / spread
    root = np.cbrt((1 - 2 / a) / max(1 + standard * np.sqrt(2 / (a - 4)), 1e-9))
    kurtosis = (1 - 2 / (9 * a) - root) / np.sqrt(2 / (9 * a))
    return shape, Test.normal(skewness), Test.normal(kurtosis)


def largest_share(squares: Array, freedom: Array, counts: Array | None) -> tuple[int, Test | None]:
    """Return the row with the most of a sum of squares, and Cochran's test of its share.

    Any heavy tail fails that test in a large sample, so a share below a quarter never counts.
    """
    whole, rest = weigh(squares, counts).sum(), weigh(freedom, counts).sum()
    if len(squares) < 5 or not whole > 0:
        return 0, None
    worst = int(np.argmax(squares))
    share, own = float(squares[worst] / whole), freedom[worst]
    if share < 0.25:
        return worst, Test.of_fact(share, False)
    pvalue = float(special.betainc((rest - own) / 2, own / 2, 1 - share))
    return worst, Test(share, pvalue).among(len(squares))


def mean_test(values: Array, sampling: Sampling) -> Test | None:
    """Test whether the mean of the values is zero; None if the rows cannot tell."""
    if sampling.observations < FEWEST:
        return None
    variance = sampling.cov_of_mean(values[None]).item()
    return Test.normal(sampling.mean(values) / np.sqrt(variance) if variance else 0.0)


def efficient_tests(
    moments: Array, scores: Array, sampling: Sampling, least: float = 1e-12
) -> list[Test | None]:
    """Test that each of some `moments` has mean zero, beside a fitted likelihood's `scores`.

    Their regression on the scores is taken off, as in Neyman's C(alpha) test. A moment that then
    keeps less than the `least` share of its variance has no test.
    """
    inverse, _ = pseudo_inverse(sampling.mean_products(scores, scores))
    left = moments - sampling.mean_products(moments, scores) @ inverse @ scores
    varies = sampling.mean_squares(left) > least * sampling.mean_squares(moments)
    return [mean_test(own, sampling) if ok else None for own, ok in zip(left, varies, strict=True)]


def score_test(
    response: Array, tested: Array, sampling: Sampling, given: Array | Adjustment | None = None
) -> Test | None:
    """Test whether any of `tested` bears on `response` beside `given`; None if rows cannot tell.

    The robust statistic overstates a shortage of large values, and the classical one an excess, so
    the smaller counts.
    """
    adjustment = given if isinstance(given, Adjustment) else Adjustment(sampling, given)
    both = adjustment.standardised(np.vstack([response, tested]))
    residual, tested = both[0], both[1:][both[1:].any(axis=1)]
    if not (residual.any() and len(tested)) or _too_few(sampling, adjustment.size + len(tested)):
        return None
    products = residual * tested
    score = sampling.mean(products)
    robust, classical = sampling.cov_of_mean(products), sampling.unclustered.cov_of_mean(tested)
    shrunk = 1 - adjustment.size / sampling.observations  # residuals are smaller than errors
    if len(tested) == 1:
        return Test.normal(score[0] * np.sqrt(shrunk / max(robust[0, 0], classical[0, 0])))
    (by_robust, _), (by_classical, freedom) = (pseudo_inverse(v) for v in (robust, classical))
    chi_square = min(score @ by_robust @ score, score @ by_classical @ score) * shrunk
    pvalue = float(special.chdtrc(freedom, chi_square))
    return Test(float(-special.ndtri(max(pvalue, 1e-300) / 2)), pvalue)


def marginal_statistics(response: Array, columns: Array, sampling: Sampling) -> Array:
    """Return the statistic of `score_test` for each column by itself; NaN where there is none.

    The columns must be about centred already.
    """
    residual = Adjustment(sampling).standardised(response[None])[0]
    if not residual.any() or _too_few(sampling, 2):
        return np.full(len(columns), np.nan)
    terms, per_copy = residual * sampling.shares, 1 if sampling.counts is None else sampling.counts
    weights = np.array([terms**2, sampling.shares**2]) / per_copy
    means, scores = np.array([sampling.shares, terms]) @ columns.T
    chunks = row_chunks(sampling.rows, len(columns))
    whole = total(weights[:, rows] @ (columns[:, rows] ** 2).T for rows in chunks)
    robust, classical = (
        whole - 2 * means * (weights @ columns.T) + np.outer(weights.sum(axis=1), means**2)
    )
    if sampling.groups is not None:
        sums = (
            np.bincount(sampling.groups, terms * (c - m))
            for c, m in zip(columns, means, strict=True)
        )
        robust = np.array([own @ own for own in sums])
    variances = np.where(classical > 1e-12 * whole[1], np.maximum(robust, classical), np.nan)
    return scores / np.sqrt(variances)


def strongest_marginal(response: Array, columns: Array, sampling: Sampling) -> Test | None:
    """Return the test of the column most related to `response`, allowing for that choice."""
    statistics = marginal_statistics(response, columns, sampling)
    if not (made := statistics[~np.isnan(statistics)]).size:
        return None
    return Test.normal(made[np.argmax(abs(made))]).among(made.size)


def _too_few(sampling: Sampling, parameters: int) -> bool:
    """Whether so many parameters leave too few degrees of freedom for a test."""
    return sampling.observations < parameters + FEWEST
