"""Letting equations see a block of many coefficients through a few linear predictors.

The stack takes a difference in each value that is read. Where the derivatives in the coefficients
are a few outer products, their right sides serve as a design, and the equations are expanded to
first order in its predictors. Neither the root nor any derivative there changes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from csme.algebra import Array, row_chunks, rowwise
from csme.estimating.derivatives import Derivative
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At, blocks_read


def through_predictors(stack: Stack, position: int) -> Stack:
    """Return the stack with the block at `position` read through a few linear predictors.

    It serves a later function of the equations, which has no analytic derivative of its own.

    The stack stays as it is unless the block has its own derivative, and there are fewer predictors
    than coefficients. Any later block that reads this one must have its `slopes_in` it.
    """
    source = stack.blocks[position]
    if (linearise := source.linearise) is None:
        return stack
    coefficients, one_row = source.values(slice(None)), stack.at(slice(0, 1))
    derivatives: dict[int, Derivative] = {
        position: lambda at: linearise(at, coefficients).outer_products()
    }
    if position in blocks_read(derivatives[position], one_row):  # that is not all of its slope
        return stack
    for k, block in enumerate(stack.blocks):
        if position in block.slopes_in:
            derivatives[k] = block.slopes_in[position]
    counts = [len(derivative(one_row).left) for derivative in derivatives.values()]
    if sum(counts) >= len(source.estimate):
        return stack

    design, lefts = np.empty((sum(counts), len(source.estimate), stack.rows)), {}
    ends = np.cumsum([0, *counts])
    spans = dict(zip(derivatives, map(slice, ends, ends[1:]), strict=True))
    for k, count in zip(derivatives, counts, strict=True):
        lefts[k] = np.empty((count, len(stack.blocks[k].estimate), stack.rows))
    for rows in row_chunks(stack.rows, max(stack.blocks[k].width for k in derivatives)):
        at = stack.at(rows)
        for k, derivative in derivatives.items():
            lefts[k][:, :, rows], design[spans[k], :, rows] = derivative(at)
    predictors = source.estimate @ design

    def expanded(block: Block, left: Array, span: slice) -> Block:
        """Return a block whose equations are linear in the predictors at `span`."""

        def equations(at: At, own: Array) -> Array:
            moved, own = (own, coefficients) if block is source else (at.values[position], own)
            change = moved[span] - predictors[span, at.rows]
            psi = block.equations(at.with_values(position, coefficients), own)
            gain = rowwise.apply(rowwise.transpose(left[:, :, at.rows]), -change)
            return np.add(gain, psi, out=gain)

        return replace(block, equations=equations, slopes_in={})

    blocks = list(stack.blocks)
    for k in derivatives:
        blocks[k] = expanded(blocks[k], lefts[k], spans[k])
    blocks[position] = replace(
        blocks[position],
        design=design,
        scale=np.full(len(design), source.scale[0]),
        linearise=lambda at, own: linearise(at, coefficients),
    )
    return replace(stack, blocks=tuple(blocks))
