"""The chance of the occasions on which an episodic reading was zero, and was not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from csme.algebra import Array
from csme.algebra.normal import normal_nodes
from csme.truth.readings import Readings


class Episodes(NamedTuple):
    """The `log` of that chance, (components, rows), and its slopes.

    They are in the variance of a row's effect, and in each occasion's log odds.
    """

    log: Array
    of_variance: Array
    of_log_odds: Array


def chance_of_episodes(
    readings: Readings, log_odds: Array, mean: Array, variance: Array, nodes: int
) -> Episodes:
    """Return the chance of each row's zeros, averaged over a normal effect on its `log_odds`."""
    (z, weights), sd = normal_nodes(nodes), np.sqrt(variance)
    joint, chances = given_effects(readings, log_odds, mean + sd * z[:, None, None])
    joint *= weights[:, None, None]
    total = joint.sum(axis=0)
    joint /= total
    of_log_odds, of_sd = np.empty((len(chances), *total.shape)), np.zeros(total.shape)
    for occasion, chance in enumerate(chances):
        residuals = joint * (readings.seen[occasion] - chance)
        taken = readings.occasions.taken[occasion]
        of_log_odds[occasion] = taken * residuals.sum(axis=0)
        of_sd += taken * np.tensordot(z, residuals, axes=1)
    return Episodes(np.log(total), of_sd / (2 * sd), of_log_odds)


def given_effects(readings: Readings, log_odds: Array, effects: Array) -> tuple[Array, list[Array]]:
    """Return, given a row's effect, the chance of its zeros and each occasion's of an amount."""
    odds_against, joint, chances = np.exp(-effects), np.ones(effects.shape), []
    for own, positive, zero in zip(log_odds, readings.seen, readings.zero, strict=True):
        chances.append(1 / (1 + odds_against * np.exp(-own)))
        joint *= chance_of_occasion(chances[-1], positive, zero)
    return joint, chances


def chance_of_occasion(of_amount: Array, is_positive: Array, is_zero: Array) -> Array:
    """Return the chance p `of_amount` where there was one, 1 - p at a zero, and 1 at a gap."""
    return np.asarray(~is_positive + (1.0 * is_positive - is_zero) * of_amount)
