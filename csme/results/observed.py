"""The distribution of the readings themselves, to stand beside that of the truth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from csme.algebra import Array
from csme.truth.readings import Readings


class Observed(NamedTuple):
    """Some `values` in rising order, with `shares` that sum to 1, and the `label` for a legend.

    Those that are `hidden` are zeros or non-detects, which have no density.
    """

    label: str
    values: Array
    shares: Array
    hidden: Array

    @classmethod
    def of(
        cls, label: str, readings: Readings, occasions: slice, shares: Array, least: int
    ) -> Observed:
        """Return the means over some occasions, in the rows that have at least so many of those."""
        measured = readings.measured[occasions]
        rows = np.flatnonzero(np.sum(~np.isnan(measured), axis=0) >= least)
        means = np.nanmean(measured[:, rows], axis=0)
        hidden = readings.below[occasions].any(axis=0) | ~readings.seen[occasions].any(axis=0)
        order = rows[np.argsort(means)]
        return cls(
            label, np.sort(means), shares[order] / shares[rows].sum(), np.asarray(hidden)[order]
        )

    def quantiles(self, chances: Array) -> Array:
        """Return the least values that have these shares at or below them."""
        places = np.searchsorted(np.cumsum(self.shares), np.asarray(chances) - 1e-12)
        return self.values[np.minimum(places, len(self.values) - 1)]

    @property
    def mean(self) -> float:
        return float(self.values @ self.shares)

    @property
    def sd(self) -> float:
        return float(np.sqrt((self.values - self.mean) ** 2 @ self.shares))

    def density(self, edges: Array, floor: float) -> Array:
        """Return a kernel estimate between evenly spaced `edges`; NaN below a `floor`."""
        shown, width = self._replace(shares=self.shares * ~self.hidden), edges[1] - edges[0]
        if not (total := shown.shares.sum()):
            return np.full(len(edges) - 1, np.nan)
        shown = shown._replace(shares=shown.shares / total)
        spread = (
            min(shown.sd, np.diff(shown.quantiles(np.array([0.25, 0.75])))[0] / 1.34) or shown.sd
        )
        bandwidth = 1.06 * spread * (shown.shares @ shown.shares) ** 0.2  # Silverman's rule
        first, density = int(np.searchsorted(edges[1:], floor)), np.full(len(edges) - 1, np.nan)
        counts = np.histogram(shown.values, edges[first:], weights=shown.shares)[0]
        density[first:] = ndimage.gaussian_filter1d(
            counts * total / width, max(bandwidth / width, 1)
        )
        return density


def observed_in(readings: Readings, shares: Array) -> list[Observed]:
    """Return the first reading; then, if there are any, the rows' means or their references."""
    own, first = readings.own, int(np.argmax(readings.occasions.taken.any(axis=1)))
    found = [Observed.of("one reading", readings, slice(first, first + 1), shares, 1)]
    counts = readings.occasions.taken.sum(axis=0)
    if len(repeated := np.unique(counts[counts > 1])):
        number = repeated[0] if len(repeated) == 1 else f"{repeated[0]} to {repeated[-1]}"
        found.append(Observed.of(f"mean of {number} readings", readings, slice(own), shares, 2))
    return found
