"""An error covariance estimated by pooling products of deviations over rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from csme.algebra import Array
from csme.algebra.normal import pairs
from csme.algebra.optional import weigh
from csme.algebra.pairwise import Pairwise
from csme.estimating.auxiliary import outer_rows, ratio_of_sums
from csme.estimating.error_parameters import ErrorVariance
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At
from csme.exceptions import FitError, InputError, show
from csme.formula.levels import Levels

_NAME = "error covariance"

# Far enough out that chance alone will hardly ever raise the alarm.
_SIGNIFICANT = 4.0


@dataclass(frozen=True)
class Pooled:
    """The sums of `products` and their degrees of `freedom`, for each entry of S and each row."""

    entries: Sequence[tuple[str, str]]
    products: Array
    freedom: Array
    by: Levels | None = None

    def only(self, entries: Sequence[int], by: Levels | None) -> Pooled:
        """Return the entries at some positions, to be pooled within each level of `by`."""
        kept = Pooled(
            [self.entries[k] for k in entries], self.products[entries], self.freedom[entries], by
        )
        if by is not None:
            for (a, b), freedom in zip(kept.entries, kept.freedom @ by.indicators.T, strict=True):
                if empty := [label for label, f in zip(by.labels, freedom, strict=True) if not f]:
                    raise InputError(
                        f"No row with {by.name} = {show(empty)} has a second measurement, so "
                        f"{entry_label(a, b)} cannot be estimated there. Merge such levels."
                    )
        return kept

    def block(self, stack: Stack) -> Block:
        """Return the block that estimates each entry as total products over total freedom."""
        labels = [entry_label(a, b) for a, b in self.entries]
        if self.by is not None:
            return self._block_by_level(stack, labels, self.by)

        def terms(at: At) -> tuple[Array, Array]:
            return self.products[:, at.rows], self.freedom[:, at.rows]

        block = ratio_of_sums(stack, _NAME, labels, terms, self._scale)
        return replace(block, error_parameters=self._variances(stack, np.ones((1, stack.rows))))

    def _variances(self, stack: Stack, levels: Array) -> list[ErrorVariance]:
        """Return each level's variances as error parameters, with effective degrees of freedom."""
        variances = [k for k, (a, b) in enumerate(self.entries) if a == b]
        weighted = weigh(self.freedom[variances], stack.mass)
        freedom = (weighted @ levels.T) ** 2 / (weigh(weighted, stack.weights) @ levels.T)
        return [
            ErrorVariance(entry * len(levels) + level, self.entries[entry][0], float(own))
            for entry, by_level in zip(variances, freedom, strict=True)
            for level, own in enumerate(by_level)
        ]

    def _scale(self, estimate: Array) -> Array:
        """Return each entry's natural size, the product of its two standard deviations."""
        variance = {a: v for (a, b), v in zip(self.entries, estimate, strict=True) if a == b}
        pairs = zip(self.entries, estimate, strict=True)
        return np.sqrt([variance.get(a, abs(v)) * variance.get(b, abs(v)) for (a, b), v in pairs])

    def _block_by_level(self, stack: Stack, labels: Sequence[str], by: Levels) -> Block:
        """Return the block of the entries within each level.

        It is a regression on the levels, so that its derivatives cost no more than those of one
        level.
        """
        indicators = by.indicators
        weighted = weigh(indicators, stack.mass).T
        if not (freedom := self.freedom @ weighted).all():
            raise FitError(
                f"For a level of {by.name}, no row that counts says anything of the error."
            )
        estimate = self.products @ weighted / freedom

        def equations(at: At, own: Array) -> Array:
            excess = self.products[:, at.rows] - own * self.freedom[:, at.rows]
            return outer_rows(excess, indicators[:, at.rows])

        sizes = self._scale(estimate.mean(axis=1))
        names = [f"{label}[{by.name}={level}]" for label in labels for level in by.labels]
        scale = np.where(sizes > 0, sizes, 1.0)
        block = Block(_NAME, names, estimate.ravel(), equations, scale, indicators[None])
        return replace(block, error_parameters=self._variances(stack, indicators))


def entry_label(a: str, b: str) -> str:
    return f"var({a})" if a == b else f"cov({a}, {b})"


def from_replicates(measurements: dict[str, Array], diagonal: bool = False) -> tuple[Pooled, Array]:
    """Return the within-row products of (occasions, rows) arrays, matching occasions by position.

    Also returns, per entry and row, the covariance of two row means as a multiple of that of two
    single measurements: 1 / k, if both were measured on the same k occasions.
    """
    entries, products, freedom, shares = [], [], [], []
    known = {name: ~np.isnan(values) for name, values in measurements.items()}
    counts = {name: mask.sum(axis=0) for name, mask in known.items()}
    own = {name: _deviations(values, known[name]) for name, values in measurements.items()}
    for a, b in _entries(list(measurements), diagonal):
        count, first, second = counts[a], own[a], own[b]
        if not np.array_equal(known[a], known[b]):
            occasions = min(len(first), len(second))
            both = known[a][:occasions] & known[b][:occasions]
            count = both.sum(axis=0)
            first, second = (_deviations(measurements[name][:occasions], both) for name in (a, b))
        if count.max() < 2:
            raise InputError(
                f"No row has two measurements of {a}, so its error cannot be estimated."
                if a == b
                else f"No row has {a} and {b} measured together twice, so the covariance of their "
                "errors cannot be estimated. List their replicates in the same order of occasions."
            )
        entries.append((a, b))
        products.append(np.einsum("kn,kn->n", first, second))
        freedom.append(np.maximum(count - 1, 0))
        shares.append(count / np.maximum(counts[a] * counts[b], 1))
    # Where all rows have the same shares, one covariance serves for them all.
    is_even = all((share == share[0]).all() for share in shares)
    pooled = Pooled(entries, np.array(products), np.array(freedom, dtype=float))
    return pooled, np.array([share[:1] for share in shares] if is_even else shares)


def _deviations(values: Array, used: Array) -> Array:
    """Return the deviations from each row's mean over its `used` occasions; zero on the others."""
    values = np.where(used, values, 0)
    return used * (values - values.sum(axis=0) / np.maximum(used.sum(axis=0), 1))


def from_differences(errors: dict[str, Array], weights: Array | None) -> Pooled:
    """Return the products of observed errors, which are NaN elsewhere, about a mean of zero."""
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
    """Return the pairs of names of a covariance's distinct entries, or of its `diagonal` alone."""
    return [(names[j], names[k]) for j, k in pairs(len(names)) if j == k or not diagonal]


def mean_differs_significantly(values: Array) -> bool:
    """Whether the mean of the values that are not NaN is far from zero for its standard error."""
    known = values[~np.isnan(values)]
    if len(known) < 8:
        return False
    error = known.std() / np.sqrt(len(known))
    return bool(abs(known.mean()) > _SIGNIFICANT * (1 + 5 / len(known)) * error)


def drift(name: str, measurements: Array) -> str | None:
    """Return a warning's text if two of the (occasions, rows) differ significantly in mean."""
    moments = Pairwise(measurements)
    totals = abs(moments.mean_change) * moments.mass
    may_differ = totals >= _SIGNIFICANT * np.sqrt(np.maximum(moments.squares(-1), 0))
    for first, second in np.argwhere(np.triu(may_differ, 1)):
        if mean_differs_significantly(difference := measurements[second] - measurements[first]):
            return (
                f"The replicates of {name} have different means: measurement {second + 1} less "
                f"measurement {first + 1} averages {np.nanmean(difference):.3g}, so the error is "
                "not classical. Put them on the same scale, and take off any drift."
            )
    return None
