"""Tilting a subset's weights until it has the cohort's totals of some estimating functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.algebra.basis import to_basis
from csme.algebra.optional import weigh
from csme.algebra.terms import Terms
from csme.estimating.derivatives import Linearised, ThroughTerms
from csme.estimating.roots import NoRootError, Search, maximise
from csme.estimating.sampling import Sampling
from csme.estimating.stack import Block, Place, Stack
from csme.estimating.values import At, remembered
from csme.exceptions import FitError, InputError


def influence_on(stack: Stack, target: Place, first: int) -> tuple[Stack, Callable[[At], Array]]:
    """Return each row's influence on the `target`, through the blocks from `first` up to that.

    The stack that is returned shares those equations' values with it, so they are worked out once.
    """
    shared = [replace(b, equations=remembered(b.equations)) for b in stack.blocks[first:]]
    stack = replace(stack, blocks=(*stack.blocks[:first], *shared))
    if first == target.position:
        return stack, partial(stack.psi, first)
    bread = stack.invert(stack.jacobian())[target.span, stack.spans[first].start :]
    return stack, lambda at: bread @ np.vstack([stack.psi(k, at) for k in range(first, len(stack))])


def rake(
    stack: Stack, scores: Callable[[At], Array], design_weights: Array
) -> tuple[Stack, Callable[[At], Array]]:
    """Return the stack with the block of the tilt t, and the raked weights d exp(t'h).

    Here d are the `design_weights`, and h is a constant and the `scores`. The tilt gives the
    weighted subset the cohort's totals of h.
    """
    position = len(stack)
    everyone = np.ones((1 + len(scores(stack.at(slice(0, 1)))), stack.rows))
    psi = everyone[1:]
    for rows in stack.row_chunks:
        psi[:, rows] = scores(stack.at(rows))
    try:
        whiten = np.linalg.inv(
            np.linalg.cholesky(weigh(psi, stack.counts) @ psi.T / Sampling.of(stack).observations)
        )
    except np.linalg.LinAlgError:
        raise InputError("The standard fit is exact, so there is nothing to rake on.") from None
    to_basis(psi, whiten.T)
    design_weights = design_weights / stack.mean(design_weights)

    def auxiliaries(psi: Array) -> Array:
        h = np.empty((1 + len(psi), psi.shape[1]))
        h[0] = 1
        np.matmul(whiten, psi, out=h[1:])
        return h

    inside = design_weights > 0
    totals, subset = everyone @ stack.row_mass, everyone.compress(inside, axis=1)
    weighted = subset * weigh(design_weights, stack.mass)[inside]

    def system(tilt: Array) -> tuple[Array, Array]:
        raked = weighted * np.exp(tilt @ subset)
        return totals - raked.sum(axis=1), raked @ subset.T

    try:
        tilt = maximise(system, np.zeros(len(everyone)), 1.0, Search())
    except NoRootError:
        raise FitError(
            "No weights give the subset the cohort's totals: it is too small or too unlike the "
            "cohort for raking. Use Calibration('subset')."
        ) from None
    at_estimate, of_scores = tilt @ everyone, tilt[1:] @ whiten
    remembered_scores = remembered(scores)

    def weights(at: At, own: Array) -> Array:
        """The block's one value is the tilt of the scores as estimated, which may have moved."""
        moved = tilt[0] + of_scores @ remembered_scores(at) - at_estimate[at.rows]
        return design_weights[at.rows] * np.exp(np.where(inside[at.rows], own[0] + moved, 0))

    def equations(at: At, own: Array) -> Array:
        h = auxiliaries(remembered_scores(at))
        return np.multiply(h, 1 - weights(at, own), out=h)

    def linearise(at: At, own: Array) -> Linearised:
        h, raked = auxiliaries(remembered_scores(at)), weights(at, own)
        return Linearised((1 - raked) * h, [ThroughTerms(raked[None, None], Terms.single(h))])

    labels = [f"tilt {k}" for k in range(len(tilt))]
    block = Block("raking", labels, tilt, equations, np.ones(1), everyone[None], None, linearise)
    return stack.add(block), remembered(lambda at: weights(at, at.values[position]))
