"""`items=`: a questionnaire's score, whose error shows in the disagreement of its items."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.algebra.optional import part, weigh
from csme.estimating.auxiliary import ratio_of_sums, spread
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.error_parameters import ErrorVariance
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.exceptions import InputError, UnsupportedError
from csme.formula.flags import Flag, readings_of
from csme.formula.frames import Table
from csme.measurement.covariance import Entries, Source
from csme.measurement.variables import Pooling, Variable, mean_of_known

_FEWEST_ROWS = 3
# A mean that was rounded is still the mean, if it is off by no more than this share of its sd.
_ROUNDING = 0.1
_LEAST_SIZE = 0.01  # of an item's error variance, against their mean


@dataclass(frozen=True)
class WithItems(Variable):
    """A score that is a `multiple` of the mean of its `items`, (items, rows), plus a constant.

    Each item is the truth, a mean of its own, and an independent error. With k items whose errors
    have the mean variance s, the score's has multiple**2 s / k. For complete rows that is 1 less
    Cronbach's alpha, times the score's variance.
    """

    items: Array
    labels: Sequence[str]
    multiple: float

    keyword = "items"

    @classmethod
    def read(cls, flag: Flag, table: Table, measured: Variable) -> Variable:
        if len(flag.details) < 2:
            raise InputError(f"{flag.what} needs at least two items, which can then disagree.")
        if keywords := flag.options.beyond_additive:
            raise UnsupportedError(
                f"The items of {flag.name} show an error that adds to the score, so it takes no "
                f"{keywords[0]}=. Leave that out."
            )
        labels = [item.label for item in flag.details]
        items = np.array([readings_of(i, table, f"{i.label} in {flag.what}") for i in flag.details])
        multiple = _multiple(flag.name, measured.values, items, labels)
        _check_directions(flag.name, items, labels)
        # A score from some of the items is off by as much as those are easier than the rest.
        ease = np.nanmean(items - items.mean(axis=0), axis=1)
        shift = multiple * ease @ _shares(items) * np.isnan(items).any(axis=0)
        return cls(measured.name, measured.values - shift, items, labels, multiple)

    @classmethod
    def sources(cls, variables: Sequence[Self], pooling: Pooling) -> list[Source]:
        return [variable._fit for variable in variables]

    @cached_property
    def is_complete(self) -> Array:
        """A mask of the rows that have every item."""
        return np.asarray(~np.isnan(self.items).any(axis=0))

    def _fit(self, stack: Stack, study: ExternalStudy) -> tuple[Stack, Callable[[At], Entries]]:
        """Add the items' means and the error variance, from the rows that have every item."""
        means, variance, count = len(stack), len(stack) + 1, len(self.items)
        used = weigh(1.0 * self.is_complete, self.portion)[None]
        deviations = np.nan_to_num(self.items - self.items.mean(axis=0))
        name, size = self.name, np.full(count, spread(deviations))

        def first_powers(at: At) -> tuple[Array, Array]:
            return deviations[:, at.rows] * used[:, at.rows], used[:, at.rows]

        def squares(at: At) -> tuple[Array, Array]:
            within = np.sum((deviations[:, at.rows] - at.values[means]) ** 2, axis=0) / (count - 1)
            return self.multiple**2 / count * within * used[:, at.rows], used[:, at.rows]

        def entries(at: At) -> Entries:
            return {(name, name): weigh(at.values[variance][0], part(self.row_variances, at.rows))}

        labels = [f"{label} less the mean item" for label in self.labels]
        stack = stack.add(
            ratio_of_sums(stack, f"items of {name}", labels, first_powers, lambda _: size)
        )
        block = ratio_of_sums(stack, "error covariance", [f"var({name})"], squares, abs)
        rows = weigh(used[0], stack.mass)
        freedom = (count - 1) * rows.sum() ** 2 / weigh(rows, stack.weights).sum()
        block = replace(block, error_parameters=[ErrorVariance(0, name, freedom)])
        return stack.add(block), entries

    @cached_property
    def row_variances(self) -> Array | None:
        """The error variance of each row as a multiple of a complete one's, if any differs."""
        shares = _shares(self.items)
        if np.allclose(shares, 1 / len(shares)):
            return None
        sizes = _error_variances(self.items[:, self.is_complete])
        return np.asarray(len(shares) * sizes @ shares**2 / sizes.mean())

    @property
    def origin(self) -> str:
        return f"{len(self.items)} items, n={self.count(self.is_complete)}"

    def remarks(self, is_subset: bool) -> Iterator[str]:
        yield (
            f"The reliability of {self.name} is Cronbach's alpha. It leaves out any error that the "
            "items share, such as the day's mood."
        )
        if self.row_variances is not None:
            yield "A score from fewer items has their error, and is adjusted for their means."


def _shares(items: Array) -> Array:
    """Return each item's share in each row's score. Where no item is on record, all count."""
    counted = ~np.isnan(items) | np.isnan(items).all(axis=0)
    return np.asarray(counted / counted.sum(axis=0))


def _error_variances(items: Array) -> Array:
    """Return each item's error variance, from how it differs from the others in complete rows."""
    count, cov = len(items), np.cov(items)
    if count == 2:
        sizes = cov.diagonal() - cov[0, 1]
    else:
        about_mean = np.var(items - items.mean(axis=0), axis=1, ddof=1)
        sizes = (about_mean - about_mean.sum() / (count * (count - 1))) * count / (count - 2)
    return np.asarray(np.maximum(sizes, _LEAST_SIZE * sizes.mean() + np.finfo(float).tiny))


def _multiple(name: str, score: Array, items: Array, labels: Sequence[str]) -> float:
    """Return the score's slope on the mean of its items, or refuse a score that is not made so."""
    mean, complete = mean_of_known(items), ~np.isnan(items.sum(axis=0) + score)
    if complete.sum() < _FEWEST_ROWS:
        raise InputError(
            f"Only {complete.sum()} rows have every item of {name}, too few to show its error. "
            "Leave the item that is missing most out of the score and of items=."
        )
    for label, item in zip(labels, items[:, complete], strict=True):
        if not np.ptp(item):
            raise InputError(f"The item {label} of {name} is the same in every row. Leave it out.")
    slope, constant = np.polyfit(mean[complete], score[complete], 1)
    tolerance = _ROUNDING * score[complete].std()
    is_off = abs(score - constant - slope * mean) > tolerance
    if is_off[complete].any():
        raise InputError(_why_not_the_sum(name, score[complete], items[:, complete], labels))
    if is_off.any():
        raise InputError(
            f"In {is_off.sum():,} rows that lack some items, {name} is not on the scale of the "
            "others, as when a sum counts a gap as zero. There, use the mean of the answered "
            "items (times their full number, for a sum), or make the score missing."
        )
    return float(slope)


def _why_not_the_sum(name: str, score: Array, items: Array, labels: Sequence[str]) -> str:
    """Return the message for a score that is not its items' sum, from its regression on them."""
    centred, score = items - items.mean(axis=1, keepdims=True), score - score.mean()
    weights = np.linalg.lstsq(centred.T, score, rcond=None)[0]
    start, usual = f"{name} is not the sum or the mean of its items", np.median(weights)
    if abs(score - weights @ centred).max() <= _ROUNDING * score.std():
        if reversed_ := [k for k, w in enumerate(weights) if np.isclose(w, -usual, rtol=0.1)]:
            first, ends = labels[reversed_[0]], items.min() + items.max()
            return (
                f"{start}: it has {', '.join(labels[k] for k in reversed_)} reversed. Reverse "
                f"that in items= too, as in {ends:g} - {first}."
            )
        if unused := [own for own, w in zip(labels, weights, strict=True) if abs(w / usual) < 0.05]:
            return f"{start}: it leaves out {', '.join(unused)}. Take that out of items= too."
        return f"{start}: it weights them unequally. Give its reliability=, or use their plain sum."
    return (
        f"{start}, nor any weighted one. List every item, with any transform outside the mis(); "
        "or, for a score that is made in another way, give reliability=."
    )


def _check_directions(name: str, items: Array, labels: Sequence[str]) -> None:
    """Refuse items that run plainly against the others."""
    complete = items[:, ~np.isnan(items.sum(axis=0))]
    correlations = pd.DataFrame(complete.T).corr().to_numpy() - np.eye(len(items))
    loadings = np.linalg.eigh(correlations)[1][:, -1]
    loadings *= np.sign(np.median(loadings)) or np.sign(loadings[0])
    against = []
    for position in np.flatnonzero(loadings < 0).tolist():
        others = complete[loadings > 0].sum(axis=0)
        if np.corrcoef(complete[position], others)[0, 1] * np.sqrt(complete.shape[1]) < -3:
            against.append(labels[position])
    if against:
        ends = complete.min() + complete.max()
        raise InputError(
            f"The item {', '.join(against)} of {name} runs against the others, so it seems to be "
            f"worded in reverse. Reverse it, as in {ends:g} - {against[0]}, both in the score and "
            "in items=."
        )
