"""Points about each row's measured values, over which a signed sum stands for its true values."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from csme.algebra import Array
from csme.estimating.covariances import Rows
from csme.formula.expansion import Expansion
from csme.measurement.views import WorkingData


class Point(NamedTuple):
    """One point's signed `weight`, its `design` in the working basis, and its `outcome`."""

    weight: float
    design: Array
    outcome: Array


def true_points(
    expansion: Expansion, copy: WorkingData, rows: Rows, nodes: Array, weights: Array
) -> Iterator[Point]:
    """Yield the point at each node of a rule, for one copy of some rows.

    If the copy's covariance has one variable more than the design, that is the outcome.
    """
    design, size = expansion.designs[copy.levels].take(rows), len(expansion.variables)
    for shift, weight in zip(copy.shifts_at(nodes, range(len(copy.cov))), weights, strict=True):
        outcome = copy.outcome + shift[size] if len(shift) > size else copy.outcome
        yield Point(weight, design.at(shift[:size] if size else None), outcome)
