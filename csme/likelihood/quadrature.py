"""The nodes at which a row's axes are summed over, within each case.

They follow the normal that the normal factors leave, one axis after the other. The rule is Gauss
and Hermite's where all else is smooth. Otherwise it is Gauss and Legendre's, in pieces that end at
each limit of detection, and at each jump or kink of the formula.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.algebra.normal import normal_nodes

# In sds. A row with a non-detect has a long tail below.
_ENDS = np.array([-6.5, -3.5, -1.2, 1.2, 3.5, 6.5])
_FEWEST_IN_A_PIECE = 4

Breaks = Callable[[Mapping[int, Array]], Sequence[Array]]
"""A function that gives an axis's breaks, from the nodes of the axes before it."""


class Nodes(NamedTuple):
    """Points on the axes as `steps` from a `centre`, (axes, nodes, cases, rows), with log weights.

    The weights are those of an integral, and have no density in them.
    """

    centre: Array
    steps: Array
    log_weights: Array

    @property
    def points(self) -> Array:
        return self.centre[:, None] + self.steps


def place_nodes(
    start: Array,
    gradient: Array,
    curvature: Array,
    breaks: Mapping[int, Breaks],
    orders: Sequence[int],
) -> Nodes:
    """Return nodes for a normal whose log has this `gradient` at `start`, and this `curvature`.

    Only the axes that have `breaks` are summed over, at their `orders`. The others stay put.
    """
    free, pulls, slopes, sds = list(breaks), {}, {}, {}
    gradient, curvature = gradient.copy(), curvature.copy()
    for axis in reversed(free):  # each is taken given those before it
        precision = curvature[axis, axis].copy()
        pulls[axis], slopes[axis] = gradient[axis] / precision, curvature[axis] / precision
        sds[axis] = precision**-0.5
        gradient = gradient - curvature[axis] * pulls[axis]
        curvature = curvature - curvature[axis][:, None] * slopes[axis]
    move, steps = np.zeros(start.shape), np.zeros((len(start), 1, *start.shape[1:]))
    log_weights = np.zeros((1, 1, 1))
    for count, axis in enumerate(free):
        earlier = free[:count]
        move[axis] = pulls[axis] - sum(slopes[axis][k] * move[k] for k in earlier)
        mean = -sum((slopes[axis][k] * steps[k] for k in earlier), np.zeros((1, 1, 1)))
        ends = breaks[axis]({k: start[k] + move[k] + steps[k] for k in earlier})
        centre = start[axis] + move[axis] + mean
        scores, own = _rule(orders[axis], [(end - centre) / sds[axis] for end in ends])
        shape = (len(scores), *steps.shape[1:])
        steps = np.tile(steps, (1, len(scores), 1, 1))
        steps[axis].reshape(shape)[:] = mean + sds[axis] * scores
        log_weights = np.broadcast_to(log_weights + np.log(sds[axis]) + own, shape)
        log_weights = log_weights.reshape(steps.shape[1:])
    return Nodes(start + move, steps, log_weights)


def _rule(order: int, breaks: Sequence[Array]) -> tuple[Array, Array]:
    """Return the standard scores and log weights of one axis, with a new axis in front."""
    if not breaks:
        scores, weights = (own[:, None, None, None] for own in normal_nodes(order))
        return scores, np.log(weights) + (scores**2 + np.log(2 * np.pi)) / 2
    inside = np.clip(np.broadcast_arrays(*breaks), _ENDS[0], _ENDS[-1])
    fixed = np.broadcast_to(_ENDS[:, None, None, None], (len(_ENDS), *inside.shape[1:]))
    ends = np.sort(np.concatenate([fixed, inside]), axis=0)
    halves, (scores, weights) = np.diff(ends, axis=0) / 2, _legendre(order)
    log_weights = np.add.outer(np.log(weights), np.log(halves))
    points = ends[:-1] + np.multiply.outer(1 + scores, halves)
    return np.concatenate(points), np.concatenate(log_weights)


@cache
def _legendre(order: int) -> tuple[Array, Array]:
    """Return the rule within one piece, which needs fewer nodes than the whole line does."""
    scores, weights = special.roots_legendre(_FEWEST_IN_A_PIECE + order // 4)
    return scores, weights
