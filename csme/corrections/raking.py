"""Tilting a subset's weights until it has the cohort's totals of some estimating functions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from csme.algebra import Array
from csme.estimating.roots import NoRootError, Search, maximise
from csme.estimating.sampling import Sampling
from csme.estimating.stack import At, Block, Stack, remembered, weigh
from csme.exceptions import FitError, InputError


def influence_on_last(stack: Stack, first: int) -> Callable[[At], Array]:
    """Each row's on the last block, through the equations of the blocks from `first` on."""
    if first == len(stack) - 1:
        return stack.blocks[-1].equations
    bread = stack.invert(stack.jacobian())[stack.spans[-1], stack.spans[first].start :]
    return lambda at: (
        bread @ np.concatenate([block.equations(at) for block in stack.blocks[first:]])
    )


def rake(
    stack: Stack, scores: Callable[[At], Array], design_weights: Array
) -> tuple[Stack, Callable[[At], Array]]:
    """The stack with the block of the tilt, and the raked weights."""
    position, psi = len(stack), scores(stack.at())
    try:
        whiten = np.linalg.inv(
            np.linalg.cholesky(weigh(psi, stack.counts) @ psi.T / Sampling.of(stack).observations)
        )
    except np.linalg.LinAlgError:
        raise InputError("The standard fit is exact, so there is nothing to rake on.") from None
    design_weights = design_weights / stack.mean(design_weights)

    @remembered
    def auxiliaries(at: At) -> Array:
        psi = whiten @ scores(at)
        return np.vstack([np.ones_like(psi[:1]), psi])

    def raked(rows: slice, tilt: Array, h: Array) -> Array:
        inside = design_weights[rows] > 0
        return design_weights[rows] * np.exp(np.where(inside, tilt @ h, 0))

    def equations(at: At) -> Array:
        h = auxiliaries(at)
        return (1 - raked(at.rows, at.values[position][:, 0], h)) * h

    everyone = auxiliaries(stack.at())
    weighted = weigh(everyone, stack.mass)

    def system(tilt: Array) -> tuple[Array, Array]:
        weights = raked(slice(None), tilt, everyone)
        return weighted @ (1 - weights), (weighted * weights) @ everyone.T

    try:
        tilt = maximise(system, np.zeros(len(everyone)), 1.0, Search())
    except NoRootError:
        raise FitError(
            "No weights give the subset the cohort's totals: it is too small or too unlike the "
            "cohort for raking. Use Calibration('subset')."
        ) from None
    labels = [f"tilt {k}" for k in range(len(tilt))]
    stack = stack.add(Block("raking", labels, tilt, equations, np.ones(len(tilt))))
    return stack, lambda at: raked(at.rows, at.values[position][:, 0], auxiliaries(at))
