"""Newton's method, and following a root along a path of systems."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy.linalg import lapack

from csme.algebra import Array
from csme.exceptions import FitError

System = Callable[[Array], tuple[Array, Array]]
"""A map from parameters to the summed equations and minus their Jacobian; NaN out of range."""

MAXITER = 100
_ROUNDING = 1e-13
# Where a score is flat, one of Newton's steps can leap to another root. So a root may move only
# this many units at a time, or else this share of the way that it has come.
_LONGEST_MOVE, _LONGEST_SHARE = 0.5, 0.25
_SHORTEST_STRIDE = 1e-7


class NoRootError(FitError):
    """Newton's method ran off, along `direction` if it is known."""

    def __init__(self, direction: Array | None = None) -> None:
        super().__init__("The estimating equations have no root.")
        self.direction = direction


class PathEndedError(FitError):
    """The root could be followed only as far as `reached`."""

    def __init__(self, reached: float) -> None:
        super().__init__("The root ceases to exist.")
        self.reached = reached


class IterationLimitError(FitError):
    """The caller's limit on iterations stopped the search at `last`."""

    def __init__(self, last: Array) -> None:
        super().__init__("The fit did not converge within maxiter iterations.")
        self.last = last


@dataclass(frozen=True)
class Search:
    """The settings of a search for a root.

    The last Newton step is taken, so the error is about the square of `tolerance`. If the start is
    the root of a `nearby` problem, Newton's method is tried from there before any path. The end of
    a path is found only approximately, unless it `is_reported`. A step below `small` is the last
    too, if the steps shrink so fast that the next would be `negligible`.
    """

    start: Array | None = None
    maxiter: int | None = None
    tolerance: float = 1e-7
    nearby: bool = False
    is_reported: bool = True
    small: float = 0.0
    negligible: float = _ROUNDING

    def settled(self, step: Array, before: Array | None, point: Array, unit: float) -> bool:
        """Whether a step is the last, given the one `before` and a parameter's natural `unit`."""
        size = abs(step).max() / unit
        if size <= self.tolerance + _ROUNDING * abs(point).max() / unit:
            return True
        if before is None or size > self.small:
            return False
        # Each of Newton's steps is a constant times the square of the one before.
        return bool(size**3 <= self.negligible * (abs(before).max() / unit) ** 2)


def maximise(system: System, start: Array, unit: float, search: Search) -> Array:
    """Return the root of a gradient by Newton's method, halving any step that overshoots."""
    point, direction, taken = start, None, None
    gradient, curvature = system(point)
    if not _finite(gradient, curvature):
        raise NoRootError
    for _ in range(search.maxiter or MAXITER):
        values, vectors = np.linalg.eigh(curvature)
        sizes = abs(values)
        if sizes.min() <= 1e-13 * sizes.max():
            raise NoRootError(direction)
        # Absolute eigenvalues keep the step uphill where the surface is not concave.
        step = direction = vectors @ (gradient @ vectors / sizes)
        if values[0] > 0 and search.settled(step, taken, point, unit):
            return point + step
        for _ in range(40):
            ahead, ahead_curvature = system(point + step)
            if _finite(ahead, ahead_curvature) and ahead @ step > -0.8 * gradient @ step:
                break
            step = step / 2
        else:
            raise NoRootError(direction)
        point, gradient, curvature, taken = point + step, ahead, ahead_curvature, step
    raise IterationLimitError(point) if search.maxiter else NoRootError(direction)


def follow(path: Callable[[float], System], root: Array, unit: float, search: Search) -> Array:
    """Return the root of `path(1)` that is joined to `root`, the root of `path(0)`."""
    reached, stride, origin = 0.0, 1.0, root
    trend = np.zeros_like(root)
    while reached < 1:
        target = min(reached + stride, 1.0)
        found = contract(path(target), root + (target - reached) * trend, unit, search)
        if found is not None and is_near(found, root, unit, origin):
            trend = (found - root) / (target - reached)
            root, reached, stride = found, target, 1.5 * stride
            continue
        stride, precision = (target - reached) / 2, 2e-4 if search.is_reported else 2e-2
        if stride < (precision * max(reached, 1e-4) if found is None else _SHORTEST_STRIDE):
            raise PathEndedError(reached)
    return root


def is_near(found: Array, root: Array, unit: float, origin: Array | None = None) -> bool:
    """Whether a root is close enough to the last one to be taken as on the same branch."""
    travelled = 0.0 if origin is None else norm(root - origin)
    return bool(norm(found - root) <= max(_LONGEST_MOVE * unit, _LONGEST_SHARE * travelled))


def contract(system: System, point: Array, unit: float, search: Search) -> Array | None:
    """Return the root by Newton's method, or None at any sign that it is heading for another."""
    taken = None
    for _ in range(search.maxiter or MAXITER):
        equations, jacobian = system(point)
        step = _step_on_branch(equations, jacobian) if _finite(equations, jacobian) else None
        if step is None:
            return None
        point = point + step
        if search.settled(step, taken, point, unit):
            return point
        if taken is not None and step @ step > taken @ taken / 4:
            return None
        taken = step
    raise IterationLimitError(point)


def _step_on_branch(equations: Array, jacobian: Array) -> Array | None:
    """Return Newton's step, or None if the Jacobian shows that the path has folded.

    The Jacobian starts positive definite and turns singular at a fold. So its determinant must be
    positive and, if it is symmetric, all its eigenvalues.
    """
    factors, pivots, step, is_singular = lapack.dgesv(jacobian, equations)
    # Each negative pivot and each exchange of rows turns the determinant's sign.
    turns = np.count_nonzero((factors.diagonal() < 0) != (pivots != np.arange(len(pivots))))
    if is_singular or turns % 2:
        return None
    if abs(jacobian - jacobian.T).max() <= 1e-9 * abs(jacobian).max():
        values = np.linalg.eigvalsh(jacobian)
        if not values[0] > 1e-13 * values[-1]:
            return None
    return np.asarray(step)


def _finite(equations: Array, jacobian: Array) -> bool:
    return bool(np.isfinite(equations.sum() + jacobian.sum()))
