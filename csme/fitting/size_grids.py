"""At which error sizes to fit, so that few fits stand for the sizes' whole distribution."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from csme.algebra import Array, rowwise
from csme.estimating.mixtures import Layout
from csme.estimating.stack import Stack
from csme.exceptions import FitError
from csme.fitting.uncertain_sizes import SCORES, WEIGHTS, UncertainSize
from csme.measurement.views import VarianceBoundError

Refit = Callable[[Array, Array], Stack]
"""From the sizes' changes and a start for the last block, to the solved stack."""

# Closer together towards the pole, where the estimates bend.
_AWAY, _TOWARDS = (-1.3, -2.8), (0.9, 1.7, 2.4, 3.1)
# As shares of the way to the pole: the nearest that a fit goes to it, and to another fit.
_NEAREST, _LEAST_STEP = 0.85, 1e-3
_POINTS = 128


class Node(NamedTuple):
    """A fit, with the normal scores of the sizes at which it was made."""

    stack: Stack
    scores: Array


def lay_out(
    sizes: Sequence[UncertainSize], cov: Array, stack: Stack, refit: Refit
) -> tuple[Layout, list[Node]]:
    """Return the fits at which to mix, and their layout.

    `stack` is the fit at the estimated sizes, and `cov` their covariance.
    """
    if len(sizes) == 1:
        layout, nodes = _along_one(sizes[0], stack, refit)
    else:
        layout, nodes = _scattered(sizes, cov, stack, refit)
    return layout._replace(may_cross=any(size.may_cross for size in sizes)), nodes


def _along_one(size: UncertainSize, stack: Stack, refit: Refit) -> tuple[Layout, list[Node]]:
    """Lay out a few fits along one size, to be interpolated in 1 / (pole - size).

    A linear model's estimates are linear in that, and others nearly so.
    """
    fits, end = _fits_along(size, stack, refit)
    changes, pole = np.array(sorted(fits)), size.pole
    centre, has_root = int(np.searchsorted(changes, 0)), size.changes < max(end, changes[-1])
    # Near the pole an estimate is all noise, so its heading shows best farthest from it.
    heading = np.eye(len(changes))[1] - np.eye(len(changes))[0]
    layout = Layout(
        weights=WEIGHTS[has_root],
        nodes=pole / (pole - changes),
        points=pole / (pole - size.changes[has_root]),
        centre=centre,
        rootless=np.array([WEIGHTS[~has_root].sum()]),
        headings=heading[None],
    )
    scores = np.interp(changes, size.changes, SCORES)
    return layout, [Node(fits[c], np.array([z])) for c, z in zip(changes, scores, strict=True)]


def _fits_along(
    size: UncertainSize, stack: Stack, refit: Refit
) -> tuple[dict[float, Stack], float]:
    """Return fits by the change in the size, and the change at which the root ends."""
    fits, pole = {0.0: stack}, size.pole

    def attempt(change: float, last: float) -> None:
        """Fit at this change, from a start on the line through the `last` fit and its neighbour."""
        start = fits[last].coefficients.estimate
        if len(fits) > 1:
            neighbour = sorted(fits, key=lambda other: abs(other - last))[1]
            here, there, wanted = 1 / (pole - np.array([last, neighbour, change]))
            slope = (start - fits[neighbour].coefficients.estimate) / (here - there)
            start = start + slope * (wanted - here)
        fits[change] = refit(np.array([change]), start)

    for score in _AWAY:
        change = max(float(size.change_at(score)), 0.999 * size.floor, -4 * size.pole)
        if change < min(fits) - _LEAST_STEP * pole:
            with contextlib.suppress(FitError):
                attempt(change, min(fits))

    # A root may end before the pole. One more fit is then made, short of that end.
    end = pole
    for score in _TOWARDS:
        last = max(fits)
        wanted = max(float(size.change_at(score)), last + _LEAST_STEP * pole)
        change = min(wanted, _NEAREST * pole)
        if change <= last:
            continue
        try:
            attempt(change, last)
        except FitError as failure:
            end = _end_of_root(failure, size, last, change)
            with contextlib.suppress(FitError):
                attempt(last + 0.6 * (end - last), last)
            break
        if change < wanted:
            break
    if len(fits) == 1:
        raise FitError(
            "The fit has no root at sizes of the error next to its own, so it lies at the edge of "
            "what the data allow. Use a smaller error or a simpler model."
        )
    return fits, end


def _end_of_root(failure: FitError, size: UncertainSize, good: float, bad: float) -> float:
    """Return the change of the size at which the root ends, between a `good` and a `bad` one.

    It is the bound that the failure names, or else their midpoint.
    """
    if isinstance(failure, VarianceBoundError) and np.isfinite(size.floor):
        end = size.floor + failure.fraction * (bad - size.floor)
        if good < end <= bad:
            return end
    return (good + bad) / 2


def _scattered(
    sizes: Sequence[UncertainSize], cov: Array, stack: Stack, refit: Refit
) -> tuple[Layout, list[Node]]:
    """Return equally weighted fits at quasi-random points of several error sizes, and their layout.

    Sobol's points become normal scores with exactly the correlation of `cov`, and each score a
    change in its size. A point at or past a pole, or whose refit fails, has no root, and the layout
    keeps only its weight and heading. The first fit is at the estimated sizes, and has no weight.
    """
    count = max(_POINTS, 2 ** int(np.ceil(np.log2(8 * len(sizes)))))
    cube = qmc.Sobol(len(sizes), scramble=False).random(count) + 0.5 / count
    scores = special.ndtri(cube).T
    scores = np.linalg.solve(np.linalg.cholesky(scores @ scores.T / count), scores)
    correlation = np.where(rowwise.identity(len(sizes)), 1, rowwise.correlation(cov[:, :, None])[1])
    scores = (rowwise.square_root(correlation)[:, :, 0] @ scores).T
    nodes, rootless = [Node(stack, np.zeros(len(sizes)))], []
    for point in scores:
        changes = np.array(
            [max(s.change_at(z), 0.999 * s.floor) for s, z in zip(sizes, point, strict=True)]
        )
        try:
            if any(change >= size.pole for change, size in zip(changes, sizes, strict=True)):
                raise FitError
            nodes.append(Node(refit(changes, stack.coefficients.estimate), point))
        except FitError:
            rootless.append(point)

    # Where an estimate heads shows in its trend among the fits that are far from any pole.
    points = np.array([node.scores for node in nodes])
    near = np.linalg.norm(points, axis=1) <= np.median(np.linalg.norm(points, axis=1))
    trends = np.linalg.pinv(np.column_stack([np.ones(len(points)), points]) * near[:, None])[1:]
    headings = np.reshape(rootless, (-1, len(sizes))) @ trends
    weights = np.append(0, np.full(len(nodes) - 1, 1 / count))
    return Layout(weights, None, None, 0, np.full(len(rootless), 1 / count), headings), nodes
