"""Points about each row's measured values, over which a signed sum stands for its true values."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from csme.algebra import Array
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
    if not len(seen.cov):
        yield from (Point(weight, design.at(), seen.outcome) for weight in weights)
        return
    for shift, weight in zip(seen.shifts_at(nodes, range(len(seen.cov))), weights, strict=True):
        outcome = seen.outcome + shift[size] if len(shift) > size else seen.outcome
        yield Point(weight, design.at(shift[:size] if size else None), outcome)
