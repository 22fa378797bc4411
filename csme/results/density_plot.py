"""The figure of a true distribution."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from csme.algebra import Array
from csme.fitting.domain import Domain
from csme.results.observed import Observed, observed_in
from csme.results.plots import literal
from csme.truth.statistics import Quantiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 240
_STYLES = ({"color": "0.45", "linestyle": ":"}, {"color": "0.25", "linestyle": "--"})


def draw_densities(ax: Axes, domain: Domain) -> None:
    """Draw the density of the truth, beside those of one reading and of a row's mean."""
    readings = domain.fit.model.readings
    observed = observed_in(readings, domain.fit.stack.shares(None))
    edges = _edges(domain, observed[0])
    middles, finely = (edges[1:] + edges[:-1]) / 2, replace(domain.truth, points=_BINS)
    with np.errstate(all="ignore"):
        true = np.diff([finely.below(edge) @ domain.shares for edge in edges]) / np.diff(edges)
    is_usual = readings.scale.power is not None and readings.own > 1
    ax.plot(
        middles, true, color="C0", linewidth=2, label="usual value" if is_usual else "true value"
    )
    ax.fill_between(middles, true, color="C0", alpha=0.15, linewidth=0)

    floor, kind = edges[0], "zero"
    if readings.below.any():
        floor, kind = readings.measured[readings.below].min(), "not detected"
        ax.axvline(floor, color="0.6", linewidth=0.8, label="limit of detection")
    highest = [np.max(true[_BINS // 40 :])]  # a density may rise without bound towards zero
    for own, style in zip(observed, _STYLES, strict=False):
        hidden = own.shares @ own.hidden
        label = own.label + (f" ({hidden:.0%} {kind})" if hidden else "")
        ax.plot(middles, density := own.density(edges, floor), linewidth=1.4, label=label, **style)
        highest.append(np.max(density, initial=0, where=~np.isnan(density)))
    ax.set(xlabel=literal(readings.name), ylabel="Density")
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1.08 * max(highest)))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)


def _edges(domain: Domain, first: Observed) -> Array:
    """Return the edges of bins that span nearly all true values and readings, from zero if near."""
    true = domain.point(Quantiles([0.001, 0.99]))
    seen = first.quantiles(np.array([0.002, 0.98]))
    low, high = min(true[0], seen[0]), max(true[1], seen[1])
    low, high = low - 0.05 * (high - low), high + 0.15 * (high - low)
    if domain.fit.model.readings.scale.power is not None and low < 0.2 * high:
        low = 0.0
    return np.linspace(low, high, _BINS + 1)
