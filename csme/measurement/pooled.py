"""An error covariance estimated by pooling products of deviations over rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csme.algebra import Array
from csme.algebra.normal import pairs
from csme.estimating.auxiliary import ratio_of_sums
from csme.estimating.stack import Block, Stack, weigh
from csme.exceptions import InputError

# Far enough out that chance alone will hardly ever raise the alarm.
_PLAINLY = 4.0


@dataclass(frozen=True)
class Pooled:
    """Per entry of the covariance and row: a sum of `products`, and its degrees of `freedom`."""

    entries: Sequence[tuple[str, str]]
    products: Array
    freedom: Array

    def block(self, stack: Stack) -> Block:
        def scale(estimate: Array) -> Array:
            variance = {a: v for (a, b), v in zip(self.entries, estimate, strict=True) if a == b}
            return np.sqrt([variance[a] * variance[b] for a, b in self.entries])

        return ratio_of_sums(
            stack,
            "error covariance",
            [entry_label(a, b) for a, b in self.entries],
            lambda at: (self.products[:, at.rows], self.freedom[:, at.rows]),
            scale,
        )


def entry_label(a: str, b: str) -> str:
    return f"var({a})" if a == b else f"cov({a}, {b})"


def from_replicates(measurements: dict[str, Array], diagonal: bool = False) -> tuple[Pooled, Array]:
    """Within-row products of (occasions, rows) arrays, whose occasions correspond by position.

    Also returns, per entry and row, the covariance of two row means as a multiple of that of two
    single measurements: 1 / k, if both were measured on the same k occasions.
    """
    entries, products, freedom, shares = [], [], [], []
    for a, b in _entries(list(measurements), diagonal):
        first, second = measurements[a], measurements[b]
        occasions = min(len(first), len(second))
        both = ~np.isnan(first[:occasions] + second[:occasions])
        count = both.sum(axis=0)
        if count.max() < 2:
            raise InputError(
                f"No row has two measurements of {a}, so its error cannot be estimated."
                if a == b
                else f"No row has {a} and {b} measured together twice, so the covariance of their "
                "errors cannot be estimated. List their replicates in the same order of occasions."
            )
        deviations = []
        for values in (first, second):
            values = np.where(both, values[:occasions], 0)
            deviations.append(both * (values - values.sum(axis=0) / np.maximum(count, 1)))
        entries.append((a, b))
        products.append((deviations[0] * deviations[1]).sum(axis=0))
        freedom.append(np.maximum(count - 1, 0))
        sizes = np.sum(~np.isnan(first), axis=0) * np.sum(~np.isnan(second), axis=0)
        shares.append(count / np.maximum(sizes, 1))
    return Pooled(entries, np.array(products), np.array(freedom, dtype=float)), np.array(shares)


def from_differences(errors: dict[str, Array], weights: Array | None) -> Pooled:
    """Products of errors that were observed, NaN elsewhere. A classical error has mean zero."""
    entries = _entries(list(errors), diagonal=False)
    products = np.array([errors[a] * errors[b] for a, b in entries])
    known = ~np.isnan(products)
    for (a, b), rows in zip(entries, known.sum(axis=1), strict=True):
        if rows < 2:
            raise InputError(
                f"The validation subset has {rows} rows with {' and '.join(dict.fromkeys((a, b)))}"
                ", too few to estimate the error."
            )
    return Pooled(entries, weigh(np.nan_to_num(products), weights), weigh(known * 1.0, weights))


def _entries(names: list[str], diagonal: bool) -> list[tuple[str, str]]:
    return [(names[j], names[k]) for j, k in pairs(len(names)) if j == k or not diagonal]


def mean_plainly_differs(values: Array, weights: Array | None = None) -> bool:
    """Whether the mean of the values that are not NaN is far from zero for its standard error."""
    known = ~np.isnan(values)
    if known.sum() < 8:
        return False
    weights = np.ones(known.sum()) if weights is None else weights[known]
    mean = np.average(values[known], weights=weights)
    error = np.linalg.norm(weights * (values[known] - mean)) / weights.sum()
    return bool(abs(mean) > _PLAINLY * (1 + 5 / known.sum()) * error)


def drift(name: str, measurements: Array) -> str | None:
    """A warning's text, if two of the (occasions, rows) measurements plainly differ in mean."""
    for first, second in pairs(len(measurements)):
        if mean_plainly_differs(difference := measurements[second] - measurements[first]):
            return (
                f"The replicates of {name} have different means: measurement {second + 1} less "
                f"measurement {first + 1} averages {np.nanmean(difference):.3g}, so the error is "
                "not classical. Put them on the same scale, and take off any drift."
            )
    return None
