"""The model of Dawid and Skene (1979): raters who err independently, given the true level.

A row's true level has the chances p of a multinomial logit, and q given its ratings too.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from csme.algebra import Array, row_chunks, rowwise
from csme.algebra.optional import total, weigh
from csme.estimating.auxiliary import outer_rows
from csme.estimating.derivatives import Diagonal, Linearised, OuterProducts
from csme.estimating.sampling import Sampling
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At
from csme.exceptions import FitError
from csme.formula.levels import indicators_of
from csme.measurement.logit_model import chances_at, log_chances
from csme.measurement.raters import Rated

# A chance below the first is at the edge, and is held at zero. The second stands in its log.
_EDGE, _TINY = 1e-8, 1e-13
_RULED_OUT, _FLAT = -100.0, 1e-4
_FEW_ROWS, _MOST_STEPS, _CONVERGED = 20_000, 25, 1e-8


class LatentClasses(NamedTuple):
    """What later blocks read of the raters' block, which is at this `position`."""

    position: int

    def label_chances(self, at: At, shares: Array | float = 1.0) -> Array:
        """Return the chances of the true levels given the ratings, if those had these `shares`."""
        chances = shares * chances_at(np.split(at.values[self.position], 2)[1])
        return np.asarray(chances / chances.sum(axis=0))

    def posterior(self, at: At) -> Array:
        """Return q, as (levels, rows)."""
        return chances_at(np.add(*np.split(at.values[self.position], 2)))


def fit_raters(variable: Rated, stack: Stack) -> tuple[Stack, LatentClasses]:
    """Return the stack with the block of a variable's raters, and what it gives each row."""
    assert variable.on is not None
    model = RaterModel(variable, variable.ratings, variable.gold, variable.on.terms[0])
    weights = effective_weights(Sampling.of(stack))
    # Where the likelihood separates, it gets one more row, spread over all rows and levels.
    for extra in (0.0, 1 / weights.sum()):
        if (estimate := (model := replace(model, extra=extra)).maximum(weights)) is not None:
            return stack.add(replace(model, estimate=estimate).block()), LatentClasses(len(stack))
    raise undetermined(variable)


def effective_weights(sampling: Sampling) -> Array:
    """Return the rows' weights, which add up to their effective number."""
    weights = weigh(np.ones(sampling.rows), sampling.weights)
    mass = weigh(weights, sampling.counts)  # a resample has counts of zero
    return mass * mass.sum() / (mass @ weights)


def undetermined(variable: Rated) -> FitError:
    """Return the error for ratings that leave the raters' rates open."""
    return FitError(
        f"These ratings do not determine the rates of the raters of {variable.name}: too few "
        "rows have three ratings, a level is too rare, or the raters agree no more than by "
        "chance. Add raters or true values, or merge levels."
    )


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
    def _levels(self) -> int:
        return len(self.variable.levels)

    @property
    def _coefficients(self) -> int:
        return (self._levels - 1) * len(self.design)

    @cached_property
    def _mistakes(self) -> tuple[Array, ...]:
        """The rater, the true level and the label of each mistake."""
        is_wrong = ~np.eye(self._levels, dtype=bool)
        return np.nonzero(np.broadcast_to(is_wrong, (len(self.ratings), *is_wrong.shape)))

    @property
    def mistakes(self) -> int:
        """The number of its parameters that are chances of a mistake."""
        return len(self._mistakes[0])

    def take(self, rows: slice) -> RaterModel:
        ratings, design = self.ratings[:, rows], self.design[:, rows]
        return replace(self, ratings=ratings, gold=self.gold[rows], design=design)

    def rates(self, params: Array) -> Array:
        """Return P, the chances of (rater, true level, label)."""
        rates = np.zeros((len(self.ratings), self._levels, self._levels))
        rates[self._mistakes] = params[self._coefficients :]
        return rates + np.eye(self._levels) * (1 - rates.sum(axis=2, keepdims=True))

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
        return params[: self._coefficients].reshape(self._levels - 1, -1) @ self.design[:, rows]

    def _of_ratings(self, params: Array, rows: slice) -> Array:
        """Return the log chance of each row's ratings, and of any true level, at each level."""
        logs = np.log(np.maximum(self.rates(params), _TINY))
        tables = np.concatenate([logs, [_RULED_OUT * (1 - np.eye(self._levels))]])
        tables = np.concatenate([tables, 0 * tables[:, :, :1]], axis=2)  # the code -1 finds a zero
        found = tables[-1].take(self.gold[rows], axis=1)
        for table, codes in zip(tables, self.ratings[:, rows], strict=False):
            found += table.take(codes, axis=1, mode="wrap")
        return found

    def stacked(self, estimate: Array, rows: slice) -> Array:
        logs = self._of_ratings(estimate, rows)
        return np.vstack([self._log_odds(estimate, rows), logs[1:] - logs[0]])

    def reach(self, value: int, rows: slice) -> tuple[slice, Array]:
        columns, (of_ratings, later) = len(self.design), divmod(value, self._levels - 1)
        if not of_ratings:
            return slice(later * columns, (later + 1) * columns), self.design[:, rows]
        span = slice(self._coefficients, len(self.fitted))
        return span, self._slopes_of_ratings(self.fitted, rows)[later]

    def _slopes_of_ratings(self, params: Array, rows: slice) -> Array:
        """Return the slopes of the ratings' log odds in the mistakes: (levels - 1, those, rows)."""
        (rater, true, label), rates = self._mistakes, self.rates(params)
        inverse = np.divide(1, rates, out=np.zeros_like(rates), where=rates > _EDGE)
        said = self.ratings[rater, rows]
        slopes = (said == label[:, None]) * inverse[rater, true, label, None]
        slopes -= (said == true[:, None]) * inverse[rater, true, true, None]
        signs = indicators_of(true, self._levels)
        return (signs[1:] - signs[0])[:, :, None] * slopes

    def at(self, params: Array, rows: slice) -> RatedRows:
        """Return some rows' terms. The scores of the rates are those in their log odds."""
        (rater, true, label), log_prior = self._mistakes, log_chances(self._log_odds(params, rows))
        joint = log_prior + self._of_ratings(params, rows)
        log_total = rowwise.log_sum_exp(joint)
        prior, posterior, said = (
            np.exp(log_prior),
            np.exp(joint - log_total),
            self.ratings[rater, rows],
        )
        excess = (said == label[:, None]) - (said >= 0) * params[self._coefficients :, None]
        residuals = posterior[1:] - prior[1:] + self.extra * (1 / self._levels - prior[1:])
        scores = np.vstack([outer_rows(residuals, self.design[:, rows]), posterior[true] * excess])
        log_total = log_total + self.extra * log_prior.mean(axis=0)
        return RatedRows(log_total, prior, posterior, excess, scores)

    def linearise(self, params: Array, rows: slice) -> Linearised:
        """Return the scores with their slopes: through q, through p, and in the rates."""
        (rater, true, _), found = self._mistakes, self.at(params, rows)
        design, size, later = self.design[:, rows], self._coefficients, self._levels - 1
        each = np.eye(self._levels)[1:, :, None]
        of_q, of_p = (own * (each - own[1:, None]) for own in (found.posterior, found.prior))
        of_design = np.array([outer_rows(own[1:], design) for own in each])
        through_q = [
            np.vstack([outer_rows(own[1:], design), own[true] * found.excess]) for own in of_q
        ]
        through_p = [(1 + self.extra) * outer_rows(own[1:], design) for own in of_p]
        nothing = np.zeros((later, *found.excess.shape))
        of_ratings = self._slopes_of_ratings(params, rows)
        left = np.concatenate([np.negative(through_q), np.hstack([through_p, nothing])])
        right = np.concatenate([np.hstack([of_design, own]) for own in (of_ratings, nothing)])
        diagonal = np.zeros(found.scores.shape)
        diagonal[size:] = found.posterior[true] * (self.ratings[rater, rows] >= 0)
        return Linearised(found.scores, [OuterProducts(left, right), Diagonal(diagonal)])

    def block(self) -> Block:
        variable, on = self.variable, self.variable.on
        assert on is not None
        levels = variable.level_names
        labels = [f"{level} ~ {column}" for level in levels[1:] for column in on.names]
        for rater, true, label in zip(*self._mistakes, strict=True):
            labels.append(f"{variable.raters[rater]}: {levels[true]} recorded as {levels[label]}")
        bases = [on.basis] * (self._levels - 1)
        return Block(
            block_name(variable),
            labels,
            self.fitted,
            lambda at, own: self.at(own[:, 0], at.rows).scores,
            np.ones(2 * (self._levels - 1)),
            basis=linalg.block_diag(*bases, np.eye(self.mistakes)),
            linearise=lambda at, own: self.linearise(own[:, 0], at.rows),
            width=self._width,
            row_values=self,
            sees_parameters=True,
        )

    @property
    def _width(self) -> int:
        return self._levels * (self._coefficients + self.mistakes)

    def _chunks(self) -> Iterator[slice]:
        return row_chunks(len(self.gold), self._width)

    def maximum(self, weights: Array) -> Array | None:
        """Return the estimate, with the levels named by the majority; None if there is none."""
        votes = np.where(self.gold >= 0, self.gold, self.variable.codes)
        majority = indicators_of(votes, self._levels)
        for every in dict.fromkeys([-(-len(votes) // _FEW_ROWS), 1]):
            kept = slice(None, None, every)
            few, chances = self.take(kept), majority[:, kept]
            params = few.climbed(chances, weights[kept])
            posterior = few.at(params, slice(None)).posterior
            agreement = (chances * weights[kept]) @ posterior.T
            _, order = optimize.linear_sum_assignment(agreement, maximize=True)
            if (np.diff(order) < 0).any() and (self.gold < 0).all():
                params = few.climbed(posterior[order], weights[kept])
            if (root := self.root(params, weights)) is not None:
                return root
        return None

    def climbed(self, chances: Array, weights: Array) -> Array:
        """Return parameters near the maximum, from these first `chances` of the true levels."""
        size, counted = self._coefficients, chances * weights
        tables = (
            np.array([counted @ indicators_of(own, self._levels).T for own in self.ratings]) + 1
        )
        odds = np.log(tables / np.einsum("jkk->jk", tables)[:, :, None])[self._mistakes]
        shares = counted.sum(axis=1) + 1
        constant = np.linalg.lstsq(self.design.T, np.ones(len(weights)), rcond=None)[0]
        start = np.append(np.outer(np.log(shares[1:] / shares[0]), constant), odds)
        steps = np.append(np.repeat(shares[1:], len(constant)) / 2, tables[self._mistakes]) ** -0.5

        def params_at(point: Array) -> Array:
            params, odds = start + steps * point, np.zeros(tables.shape)
            odds[self._mistakes] = params[size:]
            params[size:] = special.softmax(odds, axis=2)[self._mistakes]
            return params

        def loss(point: Array) -> tuple[float, Array]:
            params, value, gradient = params_at(point), 0.0, np.zeros(len(point))
            for rows in self._chunks():
                found = self.at(params, rows)
                value -= found.log_likelihood @ weights[rows]
                gradient -= found.scores @ weights[rows]
            return value, gradient * steps

        options = {"gtol": 1e-4, "ftol": 1e-14, "maxiter": 1000, "maxcor": 30}
        found = optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options)
        return params_at(found.x)

    def root(self, params: Array, weights: Array) -> Array | None:
        """Return the root of the scores by Newton's method, or None if it is no clear maximum."""
        size = np.inf
        for _ in range(_MOST_STEPS):
            if size < 1e-3:  # the last Jacobian will do
                scores = total(
                    self.at(params, rows).scores @ weights[rows] for rows in self._chunks()
                )
            else:
                pieces = ((self.linearise(params, rows), weights[rows]) for rows in self._chunks())
                sums = total(np.column_stack([own.psi @ w, own.jacobian(w)]) for own, w in pieces)
                scores, jacobian = sums[:, 0], sums[:, 1:]
                if not np.isfinite(sums).all() or np.linalg.eigvals(jacobian).real.min() < _FLAT:
                    return None
            size = abs(step := np.linalg.solve(jacobian, scores)).max()
            params = params + step
            rates = self.rates(params)
            rates *= rates > _EDGE
            params[self._coefficients :] = (rates / rates.sum(axis=2, keepdims=True))[
                self._mistakes
            ]
            if size < _CONVERGED:
                return params
        return None
