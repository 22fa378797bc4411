"""Each row's true value given its own readings, as weighted nodes."""

from __future__ import annotations

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.algebra.normal import normal_nodes
from csme.truth import parameters as part
from csme.truth.density import Amounts, GivenAmounts, ReadingResiduals, components_of, log_odds_of
from csme.truth.episodes import given_effects
from csme.truth.error_tails import patterns
from csme.truth.non_detects import nodes_given
from csme.truth.parameters import Values
from csme.truth.readings import Readings
from csme.truth.true_values import UsualValues

NODES = 12


def posterior(usual: UsualValues, nodes_of_chance: int) -> tuple[Array, Array]:
    """Return the true values that each row may have, and their chances, both as (nodes, rows)."""
    true, logs = [], []
    for _, log_chance, values in patterns(usual.readings.own, usual.values):
        t, effects, own = _nodes(usual.readings, values, nodes_of_chance)
        true.append(usual.true(t, effects).reshape(-1, own.shape[-1]))
        logs.append(log_chance + own.reshape(-1, own.shape[-1]))
    return np.vstack(true), special.softmax(np.vstack(logs), axis=0)


def _nodes(
    readings: Readings, values: Values, nodes_of_chance: int
) -> tuple[Array, Array | float, Array]:
    """Return nodes of T and of any effect on the chance, with log weights, for normal errors."""
    residuals, sd = ReadingResiduals.of(readings, values), np.exp(values[part.SPREAD])
    given = GivenAmounts.of(Amounts.of(readings.seen, residuals), components_of(values), sd)
    scores, weights = (own[:, None, None] for own in normal_nodes(NODES))
    deviations, logs = np.sqrt(given.variance) * scores, np.log(weights) + given.log
    effects: Array | float = 0.0
    if readings.below.any():
        deviations, logs = _with_non_detects(readings.below, residuals, given, deviations, logs)
    deviations = given.mean + deviations
    if readings.is_episodic:
        scores, weights = (own[:, None, None, None] for own in normal_nodes(nodes_of_chance))
        through_amount = values[part.CHANCE_SLOPE] * deviations / sd
        effects = through_amount + np.exp(values[part.CHANCE_SPREAD]) * scores
        of_zeros, _ = given_effects(readings, log_odds_of(readings, values), effects)
        logs = logs + np.log(weights * of_zeros)
    return values[part.MEAN] + deviations, effects, logs


def _with_non_detects(
    below: Array, residuals: ReadingResiduals, given: GivenAmounts, deviations: Array, logs: Array
) -> tuple[Array, Array]:
    """Return the nodes and log weights with a finer rule in the rows that have non-detects."""
    slope = residuals.slope[0]
    rows = below.any(axis=0) & (given.variance[0] > 0)
    gaps, variance = residuals.gaps(given)[..., rows], slope**2 * given.variance[:, rows]
    nodes, log_weights, _ = nodes_given(gaps, below[:, rows], variance, residuals.variance[0, rows])
    more = [(0, len(nodes) - len(deviations)), (0, 0), (0, 0)]
    deviations, logs = np.pad(deviations, more), np.pad(logs, more, constant_values=-np.inf)
    deviations[..., rows], logs[..., rows] = nodes / slope, given.log[:, rows] + log_weights
    return deviations, logs
