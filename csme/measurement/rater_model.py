"""The model of Dawid and Skene (1979): raters who err independently, given the true level.

A row's true level has the chances p of a multinomial logit, and q given its ratings too.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from csme.algebra import Array, row_chunks, rowwise
from csme.estimating.auxiliary import outer_rows
from csme.estimating.derivatives import Diagonal, Linearised, OuterProducts
from csme.estimating.stack import Block, Stack
from csme.formula.levels import indicators_of
from csme.measurement.logit_model import log_chances
from csme.measurement.raters import Rated

EDGE = 1e-8
"""A chance of a mistake below this is held at zero."""

# What stands for zero in the log of a rate, and for the log of zero beside a true level.
_TINY, _RULED_OUT = 1e-13, -100.0


def block_name(variable: Rated) -> str:
    return f"raters of {variable.name}"


def fitted_model(variable: Rated, stack: Stack) -> RaterModel:
    """Return the model that a stack has of a variable's raters."""
    model = stack.blocks[stack.find(block_name(variable)).position].row_values
    assert isinstance(model, RaterModel)
    return model


class RatedRows(NamedTuple):
    """Some rows' `log_likelihood`, p, q and `scores`, and the `excess` of each mistake over P."""

    log_likelihood: Array
    prior: Array
    posterior: Array
    excess: Array
    scores: Array


@dataclass(frozen=True)
class RaterModel:
    """The likelihood of some `ratings` and `gold` levels, whose p follows the `design`.

    Its parameters are the coefficients of p, and then each rater's chances of a mistake. Each row
    counts for `extra` rows more, with even chances. As `RowValues` it gives the log odds of p, and
    what the ratings add to those; their slopes are those at the `estimate`.
    """

    variable: Rated
    ratings: Array
    gold: Array
    design: Array
    extra: float = 0.0
    estimate: Array | None = None

    @property
    def levels(self) -> int:
        return len(self.variable.levels)

    @property
    def coefficients(self) -> int:
        """The number of its parameters that are coefficients of p."""
        return (self.levels - 1) * len(self.design)

    @cached_property
    def places(self) -> tuple[Array, ...]:
        """The rater, the true level and the label of each mistake."""
        is_wrong = ~np.eye(self.levels, dtype=bool)
        return np.nonzero(np.broadcast_to(is_wrong, (len(self.ratings), *is_wrong.shape)))

    @property
    def mistakes(self) -> int:
        """The number of its parameters that are chances of a mistake."""
        return len(self.places[0])

    def take(self, rows: slice) -> RaterModel:
        ratings, design = self.ratings[:, rows], self.design[:, rows]
        return replace(self, ratings=ratings, gold=self.gold[rows], design=design)

    def rates(self, params: Array) -> Array:
        """Return P, the chances of (rater, true level, label)."""
        rates = np.zeros((len(self.ratings), self.levels, self.levels))
        rates[self.places] = params[self.coefficients :]
        return rates + np.eye(self.levels) * (1 - rates.sum(axis=2, keepdims=True))

    @property
    def fitted(self) -> Array:
        """The `estimate`, where the caller knows that it has one."""
        assert self.estimate is not None
        return self.estimate

    @property
    def fitted_rates(self) -> Array:
        return self.rates(self.fitted)

    def _log_odds(self, params: Array, rows: slice) -> Array:
        """Return the log odds of p against the first level."""
        return params[: self.coefficients].reshape(self.levels - 1, -1) @ self.design[:, rows]

    def _of_ratings(self, params: Array, rows: slice) -> Array:
        """Return the log chance of each row's ratings, and of any true level, at each level."""
        logs = np.log(np.maximum(self.rates(params), _TINY))
        tables = np.concatenate([logs, [_RULED_OUT * (1 - np.eye(self.levels))]])
        tables = np.concatenate([tables, 0 * tables[:, :, :1]], axis=2)  # the code -1 finds a zero
        found = tables[-1].take(self.gold[rows], axis=1)
        for table, codes in zip(tables, self.ratings[:, rows], strict=False):
            found += table.take(codes, axis=1, mode="wrap")
        return found

    def stacked(self, estimate: Array, rows: slice) -> Array:
        logs = self._of_ratings(estimate, rows)
        return np.vstack([self._log_odds(estimate, rows), logs[1:] - logs[0]])

    def reach(self, value: int, rows: slice) -> tuple[slice, Array]:
        columns, (of_ratings, later) = len(self.design), divmod(value, self.levels - 1)
        if not of_ratings:
            return slice(later * columns, (later + 1) * columns), self.design[:, rows]
        span = slice(self.coefficients, len(self.fitted))
        return span, self._signs[later] * self._slopes_of_ratings(self.fitted, rows)

    def _slopes_of_ratings(self, params: Array, rows: slice) -> Array:
        """Return the slope in each mistake of the log chance of the ratings at its true level."""
        (rater, true, label), rates = self.places, self.rates(params)
        inverse = np.divide(1, rates, out=np.zeros_like(rates), where=rates > EDGE)
        said = self.ratings[rater, rows]
        slopes = (said == label[:, None]) * inverse[rater, true, label, None]
        slopes -= (said == true[:, None]) * inverse[rater, true, true, None]
        return np.asarray(slopes)

    @cached_property
    def _signs(self) -> Array:
        """The sign of each mistake's true level in the log odds of each level but the first."""
        own = indicators_of(self.places[1], self.levels)
        return np.asarray(own[1:] - own[0])[:, :, None]

    def at(self, params: Array, rows: slice) -> RatedRows:
        """Return some rows' terms. The scores of the rates are those in their log odds."""
        (rater, true, label), log_prior = self.places, log_chances(self._log_odds(params, rows))
        joint = log_prior + self._of_ratings(params, rows)
        log_total = rowwise.log_sum_exp(joint)
        prior, posterior = np.exp(log_prior), np.exp(joint - log_total)
        said = self.ratings[rater, rows]
        excess = (said == label[:, None]) - (said >= 0) * params[self.coefficients :, None]
        residuals = posterior[1:] - prior[1:] + self.extra * (1 / self.levels - prior[1:])
        scores = np.vstack([outer_rows(residuals, self.design[:, rows]), posterior[true] * excess])
        log_total = log_total + self.extra * log_prior.mean(axis=0)
        return RatedRows(log_total, prior, posterior, excess, scores)

    def linearise(self, params: Array, rows: slice) -> Linearised:
        """Return the scores with their slopes: through q, through p, and in the rates."""
        (rater, true, _), found = self.places, self.at(params, rows)
        design, size, later = self.design[:, rows], self.coefficients, self.levels - 1
        each = np.eye(self.levels)[1:, :, None]
        # A chance c_m has the slope c_m (1[m = k] - c_k) in the log odds of the level k.
        of_q, of_p = (own * (each - own[1:, None]) for own in (found.posterior, found.prior))
        # The first half of the terms go through the log odds of q, and the second through p's.
        left, right = np.zeros((2, 2 * later, *found.scores.shape))
        of_ratings = self._slopes_of_ratings(params, rows)
        for k in range(later):
            left[k, :size] = -outer_rows(of_q[k, 1:], design)
            left[k, size:] = -of_q[k, true] * found.excess
            left[later + k, :size] = (1 + self.extra) * outer_rows(of_p[k, 1:], design)
            right[[k, later + k], k * len(design) : (k + 1) * len(design)] = design
            right[k, size:] = self._signs[k] * of_ratings
        diagonal = np.zeros(found.scores.shape)
        diagonal[size:] = found.posterior[true] * (self.ratings[rater, rows] >= 0)
        return Linearised(found.scores, [OuterProducts(left, right), Diagonal(diagonal)])

    def block(self) -> Block:
        variable, on = self.variable, self.variable.on
        assert on is not None
        levels = variable.level_names
        labels = [f"{level} ~ {column}" for level in levels[1:] for column in on.names]
        for rater, true, label in zip(*self.places, strict=True):
            labels.append(f"{variable.raters[rater]}: {levels[true]} recorded as {levels[label]}")
        bases = [on.basis] * (self.levels - 1)
        return Block(
            block_name(variable),
            labels,
            self.fitted,
            lambda at, own: self.at(own[:, 0], at.rows).scores,
            np.ones(2 * (self.levels - 1)),
            basis=linalg.block_diag(*bases, np.eye(self.mistakes)),
            linearise=lambda at, own: self.linearise(own[:, 0], at.rows),
            width=self._width,
            row_values=self,
            sees_parameters=True,
        )

    @property
    def _width(self) -> int:
        return self.levels * (self.coefficients + self.mistakes)

    def chunks(self) -> Iterator[slice]:
        return row_chunks(len(self.gold), self._width)
