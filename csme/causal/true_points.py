"""Points about each row's measured values, over which a signed sum stands for its true values."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from csme.algebra import Array, rowwise
from csme.estimating.covariances import Rows
from csme.formula.expansion import Expansion
from csme.measurement.views import WorkingData


class Point(NamedTuple):
    """`design` is in the working basis."""

    weight: float
    design: Array
    outcome: Array


def true_points(
    expansion: Expansion, seen: WorkingData, rows: Rows, nodes: Array, weights: Array
) -> Iterator[Point]:
    """Of one copy. If its covariance has one variable more than the design, that is the outcome."""
    design, size = expansion.designs[seen.levels].take(rows), len(expansion.variables)
    root = rowwise.square_root(seen.cov) if len(seen.cov) else seen.cov
    for node, weight in zip(nodes, weights, strict=True):
        moved = rowwise.apply(root, node[:, None])
        shift = moved[:size] + (0 if seen.shift is None else seen.shift)
        outcome = seen.outcome + moved[size] if len(moved) > size else seen.outcome
        yield Point(weight, design.at(shift if size else None), outcome)
