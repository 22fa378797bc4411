"""Arithmetic with weights and offsets that may be None, which costs no pass over the rows."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce

import numpy as np

from csme.algebra import Array, select


def multiply(*factors: Array | None) -> Array | None:
    """Return the product of some weights, where None stands for 1."""
    given = [factor for factor in factors if factor is not None]
    return reduce(np.multiply, given) if given else None


def total(parts: Iterable[Array]) -> Array:
    """Return the sum of some arrays. A single one, which is the usual case, is not copied."""
    return reduce(np.add, parts)


def weigh(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights


def part(weights: Array | None, rows: slice | Array) -> Array | None:
    """Return some rows of an array that may be None."""
    return None if weights is None else select(weights, rows)


def add_offset(predictor: Array, offset: Array | None) -> Array:
    return predictor if offset is None else predictor + offset


def less_offset(outcome: Array, offset: Array | None) -> Array:
    return outcome if offset is None else outcome - offset
