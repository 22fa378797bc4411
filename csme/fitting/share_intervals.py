"""The confidence distribution of each true share, whose quantiles are its intervals.

A share may rest on a handful of mistakes, or on none, and its standard error is then no guide. So
each count that it rests on is drawn from Jeffreys' distribution, which has half an event more.
"""

from __future__ import annotations

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import weigh
from csme.estimating.parallel import stream
from csme.estimating.sampling import Sampling
from csme.fitting.domain import Statistics
from csme.fitting.means_fit import CheckedRows, MeansFit
from csme.formula.levels import indicators_of
from csme.measurement.labels import Misclassified, Validated
from csme.measurement.raters import Rated

_DRAWS, _CHANCES = 50_000, np.linspace(0, 1, 2001)
_FEW_EVENTS = 4


def with_distribution(fit: MeansFit) -> Statistics:
    """Return the shares, with evenly spaced quantiles of their distributions as resamples.

    Neither is held to the range from 0 to 1.
    """
    found, random = fit.statistics(), stream(0)
    if fit.checked is not None:
        draws = _of_checked_rows(fit, fit.checked, found, random)
    elif isinstance(fit.labels, Rated):
        draws = _of_proportions(found, random)
    else:
        assert fit.labels is not None
        draws = _of_rates(fit, fit.labels, found.estimate, random)
    if len(draws) == 2:
        draws[0] = 1 - draws[1]
    return found._replace(resampled=np.quantile(draws, _CHANCES, axis=1))


def _of_proportions(found: Statistics, random: np.random.RandomState) -> Array:
    """Return draws of shares as if each were a proportion of as many rows as its variance says."""
    shares, variances = found.estimate[:, None], found.variance[:, None]
    normal = shares + np.sqrt(variances) * random.standard_normal(_DRAWS)
    is_inside = (shares * (1 - shares) > 0) & (variances > 0)
    rows = np.where(is_inside, shares * (1 - shares), 0) / np.where(is_inside, variances, 1)
    beta = random.beta(rows * shares + 0.5, rows * (1 - shares) + 0.5, normal.shape)
    return np.where(is_inside, beta, normal)


def _of_checked_rows(
    fit: MeansFit, checked: CheckedRows, found: Statistics, random: np.random.RandomState
) -> Array:
    """Return draws of raked shares.

    The checked rows' weighted errors are two sums of events: the truths that the prediction
    missed, and its false alarms. Each has a gamma distribution (Fay and Feuer 1997), and the rest
    of the variance is normal.
    """
    stack, rows = fit.corrected.stack, np.flatnonzero(checked.weights)
    design, counts = checked.on.terms[0], weigh(np.ones(stack.rows), stack.counts)[rows]
    own = design[:, rows] * weigh(checked.weights, stack.weights)[rows]
    target = stack.mean(design, fit.inside)
    weights = np.linalg.solve((own * counts) @ design[:, rows].T, target) @ own
    inflation = np.sqrt(counts.sum() / max(counts.sum() - len(design), 1))

    def events(sizes: Array, possible: Array) -> Array:
        """Return draws of a sum of events, with a part of one more of a `possible` size.

        That part is a half where none was seen, and fades as their own number comes to do.
        """
        mean, variance = counts @ sizes, counts @ sizes**2
        size = (counts @ possible**2) / max(counts @ abs(possible), 1e-300)
        part = 0.5 / (1 + variance / (_FEW_EVENTS * size**2)) if size else 0.0
        mean, variance = mean + part * size, variance + part * size**2
        if not variance:
            return np.zeros(_DRAWS)
        return random.gamma(mean**2 / variance, variance / mean, _DRAWS)

    draws = []
    predictions = fit.corrected.values(stack.at())[:, rows]
    for level, (true, predicted) in enumerate(zip(checked.true[:, rows], predictions, strict=True)):
        errors, chances = weights * (true - predicted), np.clip(predicted, 0, 1)
        missed = events(inflation * np.maximum(errors, 0), weights * (1 - chances) * (1 - true))
        false = events(inflation * np.maximum(-errors, 0), weights * chances * true)
        rest = np.sqrt(max(found.variance[level] - counts @ errors**2, 0))
        draws.append(found.estimate[level] + missed - false + rest * random.standard_normal(_DRAWS))
    return np.array(draws)


def _of_rates(
    fit: MeansFit, variable: Misclassified, estimate: Array, random: np.random.RandomState
) -> Array:
    """Return draws of shares that come from the labels' shares and from rates or predictive values.

    The rates are taken at their means within any levels of `by=`.
    """
    (stack, _, rates), by, labels = fit.corrected, variable.by, variable.indicators
    groups = np.zeros(stack.rows, int) if by is None else by.codes
    shares, labelled = stack.shares(fit.inside), stack.mean(labels, fit.inside)
    assert rates is not None
    given = rates(stack.at()) if variable.matrix is None else variable.matrix
    priors = [own.prior.quantile(random.uniform(size=_DRAWS)) for own in variable.priors]
    totals, weights = np.zeros((len(labels), 1)), []
    for group in np.unique(groups[shares > 0]).tolist():
        own = shares * (groups == group)
        matrix = given[:, :, 0] if given.shape[2] == 1 else given @ own / own.sum()
        drawn = _drawn_matrices(variable, matrix, group, priors, random)
        both = np.concatenate([matrix[None], drawn])
        weights.append(own.sum() * (both if variable.is_predictive else _inverses(both, random)))
        totals = totals + np.einsum("l,dlk->kd", labels @ own / own.sum(), weights[-1])
    weights_of_all = np.sum(weights, axis=0)
    rows = _effective_rows(fit, labelled, weights_of_all[0])
    moves = random.dirichlet(rows * labelled + 1 / len(labels), _DRAWS) - labelled
    drawn_weights = np.broadcast_to(weights_of_all[1:], (_DRAWS, *weights_of_all.shape[1:]))
    changes = totals[:, 1:] - totals[:, :1] + np.einsum("dl,dlk->kd", moves, drawn_weights)
    return np.asarray(estimate[:, None] + changes)


def _effective_rows(fit: MeansFit, labelled: Array, weights: Array) -> float:
    """Return how many independent rows would give the shares as well, if the rates were known.

    Each label has its share in `labelled`, and its `weights` of the true levels.
    """
    stack = fit.corrected.stack
    held = fit.corrected.values(stack.at())
    variance = fit.statistics(lambda at: held[:, at.rows]).variance.sum()
    of_one_row = np.sum(labelled @ weights**2 - (labelled @ weights) ** 2)
    if of_one_row > 1e-12 and variance > 1e-20:
        return float(of_one_row / variance)
    return Sampling.of(stack).weighted(fit.inside).effective_size(np.zeros(stack.rows))


def _prior_counts(levels: int) -> Array:
    """Return half a row for a right label, and half a row for the mistakes together."""
    return np.where(np.eye(levels), 0.5, 0.5 / (levels - 1))


def _drawn_matrices(
    variable: Misclassified,
    matrix: Array,
    group: int,
    priors: list[Array],
    random: np.random.RandomState,
) -> Array:
    """Return draws of one group's matrix, as (draws, levels, levels); just one if it is known."""
    if (validated := variable.validated) is not None:
        counts = matrix * _validated_rows(validated, group, len(matrix))[:, None]
        draws = [random.dirichlet(own, _DRAWS) for own in counts + _prior_counts(len(matrix))]
        return np.stack(draws, axis=1)
    drawn = np.repeat(matrix[None], _DRAWS if priors else 1, axis=0)
    for (keyword, _, level), values in zip(variable.priors, priors, strict=True):
        if level in (None, group):
            row = int(keyword == variable.keywords[0])
            drawn[:, row, row], drawn[:, row, 1 - row] = values, 1 - values
    return drawn


def _validated_rows(validated: Validated, group: int, levels: int) -> Array:
    """Return the effective number of a group's validated rows at each true level."""
    weights = weigh(indicators_of(validated.truth, levels), validated.weights)
    weights = weights * (validated.groups is None or validated.groups == group)
    return np.asarray(weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1))


def _inverses(matrices: Array, random: np.random.RandomState) -> Array:
    """Return the inverses. Rates that are no better than chance put a share at either edge."""
    is_useless = np.linalg.det(matrices) <= 1e-12
    inverses = np.linalg.inv(
        np.where(is_useless[:, None, None], np.eye(len(matrices[0])), matrices)
    )
    inverses[is_useless] = 1e6 * random.choice([-1, 1], (is_useless.sum(), 1, len(matrices[0])))
    return inverses
