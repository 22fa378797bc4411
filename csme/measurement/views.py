"""The data as an estimator sees them, after each step that it has taken so far."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, rowwise, take
from csme.algebra.optional import multiply, part, total, weigh
from csme.algebra.subset import Subset
from csme.algebra.variants import Assignment
from csme.estimating import roots
from csme.estimating.roots import PathEndedError, Search, System
from csme.estimating.values import At
from csme.exceptions import ErrorTooLargeError


class WorkingData(NamedTuple):
    """One copy of some rows. Its exposures are the measured ones plus `shift`, with error `cov`.

    Attributes
    ----------
    weight
        Multiplies the equations that follow. None stands for 1, as it does for no shift.
    design
        In the working basis. It replaces the outcome model's where that is known directly.
    levels
        Those that the misclassified variables have in this copy.
    naive_weight
        What the weight would be if the labels were right, where it corrects them.
    nodes
        The true values that the row may have, for a score that sums over them itself. They are
        (1 + directions, nodes, rows): their chances, and then how far they move the design along
        each of its `directions_of_error`.
    """

    outcome: Array
    cov: Array
    shift: Array | None = None
    weight: Array | None = None
    design: Array | None = None
    levels: Assignment = ()
    naive_weight: Array | None = None
    nodes: Array | None = None

    def take(self, rows: slice | Array) -> WorkingData:
        """Return the copy on some rows, without the naive weight for `with_error_scaled`."""
        shift, weight, design = (part(v, rows) for v in (self.shift, self.weight, self.design))
        outcome, cov, nodes = self.outcome[rows], take(self.cov, rows), part(self.nodes, rows)
        return WorkingData(outcome, cov, shift, weight, design, self.levels, nodes=nodes)

    def rows_with_weight(
        self, rows: slice | Array, mass: Array | None = None
    ) -> tuple[slice | Array, WorkingData, Subset | None]:
        """Return the positions of the rows with weight, the copy on them, and their subset.

        Unless those are few, as in a validation subset, it returns all `rows`, this copy and None.
        A search for a root also gives the `mass` of all rows, which is often zero in a resample.
        """
        weights = multiply(self.weight, part(mass, rows))
        if (subset := Subset.with_weight(weights, often=mass is not None)) is None:
            return rows, self, None
        kept = (rows.start or 0) + subset.kept if isinstance(rows, slice) else rows[subset.kept]
        return kept, self.take(subset.kept), subset

    def shifts_at(self, nodes: Array, variables: Sequence[int]) -> Iterator[Array]:
        """Yield the shift of some variables at each node: its own plus sqrt(S) times the node."""
        root = rowwise.square_root(self.cov[np.ix_(variables, variables)])
        # The covariance may have the outcome last, which no copy shifts.
        own = np.zeros((len(self.cov), 1 if self.shift is None else self.shift.shape[1]))
        if self.shift is not None:
            own[: len(self.shift)] = self.shift
        return (own[variables] + rowwise.apply(root, node[:, None]) for node in nodes)

    def weighted(self, weight: Array | None) -> WorkingData:
        """Return the copy with its weight, and any naive one, multiplied by another."""
        naive = None if self.naive_weight is None else weigh(self.naive_weight, weight)
        return self._replace(weight=multiply(self.weight, weight), naive_weight=naive)


View = Callable[[At], Sequence[WorkingData]]
"""A row's equations are the sum over its copies, of which there is usually one.

Misclassification, calibration, simulated error and weighting each turn one view into another.
"""


class VarianceBoundError(ErrorTooLargeError):
    """An error of which the data allow only this `fraction`, as `with_error_scaled` counts it."""

    def __init__(self, fraction: float, cause: str) -> None:
        super().__init__(f"The error is too large: {cause}.")
        self.fraction, self.cause = fraction, cause


def view_of(copies: Sequence[WorkingData]) -> View:
    """Return the view of these copies of all rows, which no longer follow any estimate."""
    return lambda at: [copy.take(at.rows) for copy in copies]


def each_copy(view: View, change: Callable[[At, WorkingData], WorkingData]) -> View:
    """Return the view with a `change` made to each of its copies."""
    return lambda at: [change(at, copy) for copy in view(at)]


def summed(copies: Sequence[WorkingData], function: Callable[[WorkingData], Array]) -> Array:
    """Return each row's weighted sum over its copies."""
    return total(weigh(function(copy), copy.weight) for copy in copies)


def averaged(copies: Sequence[WorkingData], function: Callable[[WorkingData], Array]) -> Array:
    """Return each row's weighted mean over its copies; zero for a row without weight."""
    if len(copies) == 1:
        return function(copies[0])
    weight = total_weight(copies)
    assert weight is not None
    return summed(copies, function) / np.where(weight == 0, np.inf, weight)


def total_weight(copies: Sequence[WorkingData]) -> Array | None:
    """Return each row's sum of the weights of its copies; None stands for 1."""
    if len(copies) == 1:
        return copies[0].weight
    return summed(copies, lambda copy: np.ones(len(copy.outcome)))


def with_error_scaled(view: View, fraction: float) -> View:
    """Return the view with a fraction of the error covariance, and of the labels' correction."""

    def scaled(at: At, copy: WorkingData) -> WorkingData:
        weight, naive = copy.weight, copy.naive_weight
        if weight is not None and naive is not None:
            weight = naive + fraction * (weight - naive)
        return copy._replace(cov=fraction * copy.cov, weight=weight)

    return view if fraction == 1 else each_copy(view, scaled)


def without_noise(view: View) -> View:
    """Return the view with the continuous exposures taken as exact."""
    return each_copy(view, lambda at, copy: copy._replace(cov=0 * copy.cov))


def follow_error(
    path: Callable[[float], System], root: Array, unit: float, search: Search, cause: str
) -> Array:
    """Follow a `root` from no error to all of it. If it ends on the way, that is the `cause`."""
    try:
        return roots.follow(path, root, unit, search)
    except PathEndedError as ended:
        raise VarianceBoundError(ended.reached, cause) from None
