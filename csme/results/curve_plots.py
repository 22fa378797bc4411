"""The figures of a relative curve and of quantile groups, as a journal prints them."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from csme.algebra import Array
from csme.exceptions import UnsupportedError
from csme.results.display import short
from csme.results.plots import Curve, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GREY, _MOST_LINES, _BINS = "0.4", 6, 150
_HEIGHT_OF_DENSITY = 0.14  # as a share of the axes
_MIDDLE = [0.005, 0.995]


class Spread(NamedTuple):
    """A variable's values at evenly spaced `ranks`, and whether they `are_true` ones."""

    ranks: Array
    are_true: bool


class Groups(NamedTuple):
    """The `medians` of some groups, with their `estimates` and the `bounds` of those."""

    medians: Array
    estimates: Array
    bounds: Array | None = None


def relative_curve(
    ax: Axes,
    doses: pd.DataFrame,
    versus: pd.DataFrame,
    along: str,
    curve: Curve,
    spread: Spread | None,
    is_ratio: bool,
) -> None:
    """Draw the curve `along` one column, with a line for each value of any others."""
    others = [name for name in doses if name != along and doses[name].nunique() > 1]
    lines = doses.groupby(others, observed=True).indices if others else {(): np.arange(len(doses))}
    if (
        doses[along].dtype.kind not in "fiu"
        or doses[along].nunique() < 3
        or len(lines) > _MOST_LINES
    ):
        raise UnsupportedError(
            "A plot needs three values or more of one number, at a few values of any others."
        )
    x = doses[along].to_numpy(float)
    low, high = (-np.inf, np.inf) if spread is None else np.quantile(spread.ranks, _MIDDLE)
    if (is_inside := (low <= x) & (x <= high)).sum() < 2:
        is_inside[:] = True
    shown = [
        curve.mean,
        *curve.bounds[is_inside].T,
        *([] if curve.naive is None else [curve.naive]),
    ]
    limits = _limits(np.concatenate(shown), is_ratio, with_room_below=spread is not None)
    for number, (key, rows) in enumerate(lines.items()):
        rows, colour = rows[np.argsort(x[rows])], f"C{number}"
        values = key if isinstance(key, tuple) else (key,)
        name = ", ".join(f"{k} = {short(v)}" for k, v in zip(others, values, strict=True))
        label = literal(name) or ("estimate" if curve.naive is None else "corrected")
        inside = rows[is_inside[rows]]
        ax.plot(x[inside], curve.mean[inside], color=colour, linewidth=2, label=label)
        ax.plot(x[rows], curve.mean[rows], ":", color=colour, linewidth=1.5)
        band = {"color": colour, "label": None if others else curve.band}
        ax.fill_between(x[rows], *np.clip(curve.bounds[rows], *limits).T, alpha=0.18, lw=0, **band)
        if curve.naive is not None:
            style = {"color": colour if others else _GREY, "linewidth": 1.2}
            label = "uncorrected" if number == len(lines) - 1 else ""
            ax.plot(x[rows], curve.naive[rows], "--", label=label, **style)
    if len(versus) == 1 and len(lines) == 1 and (versus.iloc[0] == doses.iloc[0]).drop(along).all():
        x = np.append(x, float(versus[along].iloc[0]))
        _mark_reference(ax, x[-1], is_ratio)
    ax.set(xlabel=literal(along), xlim=(x.min(), x.max()))
    if spread is not None:
        _density(ax, spread, x.min(), x.max())
    _finish(ax, limits, is_ratio)


def groups(ax: Axes, own: Groups, naive: Groups | None, alpha: float, is_ratio: bool) -> None:
    """Draw each group at its median."""
    assert own.bounds is not None
    shown = [*own.bounds.T, own.estimates, *([] if naive is None else [naive.estimates])]
    limits = _limits(np.concatenate(shown), is_ratio, with_room_below=False)
    label = "estimate" if naive is None else "corrected"
    ax.plot(own.medians, own.estimates, color="C0", linewidth=0.8, alpha=0.5)
    ax.plot(own.medians[1:], own.estimates[1:], "s", color="C0", label=label)
    interval = f"{1 - alpha:.0%} interval"
    # The intervals are one broken line, since the legend keeps clear of lines alone.
    ends = np.column_stack([np.clip(own.bounds, *limits), np.full(len(own.bounds), np.nan)])
    ax.plot(np.repeat(own.medians, 3), ends.ravel(), color="C0", label=interval)
    if naive is not None:
        style = {"color": _GREY, "linewidth": 0.8, "markerfacecolor": "white"}
        ax.plot(naive.medians, naive.estimates, "o--", label="uncorrected", zorder=1, **style)
    _mark_reference(ax, own.medians[0], is_ratio)
    _finish(ax, limits, is_ratio)


def _mark_reference(ax: Axes, value: float, is_ratio: bool) -> None:
    """Mark the point at which the estimate is 1, or 0, by definition."""
    style = {"color": "black", "markersize": 5, "zorder": 4, "clip_on": False}
    ax.plot(value, float(is_ratio), "D", label="reference", **style)


def _limits(values: Array, is_ratio: bool, with_room_below: bool) -> Array:
    """Return limits of the axis that hold the finite values, and the line of no effect."""
    with np.errstate(divide="ignore"):
        values = np.append(np.log(values) if is_ratio else values, 0)
    low, high = values[np.isfinite(values)].min(), values[np.isfinite(values)].max()
    margins = np.array([-0.06 - 1.3 * _HEIGHT_OF_DENSITY * with_room_below, 0.08])
    limits = [low, high] + margins * ((high - low) or 1)
    return np.asarray(np.exp(limits) if is_ratio else limits)


def _density(ax: Axes, spread: Spread, low: float, high: float) -> None:
    """Draw the density of the values along the bottom of the axes."""
    step = (high - low) / _BINS
    edges = low + step * np.arange(-20, _BINS + 21)
    quartiles = np.quantile(spread.ranks, [0.25, 0.75])
    width = max((0.04 if spread.are_true else 0.15) * np.ptp(quartiles) / step, 1)
    density = ndimage.gaussian_filter1d(1.0 * np.histogram(spread.ranks, edges)[0], width)
    ax.fill_between(
        edges[1:] - step / 2,
        _HEIGHT_OF_DENSITY * density / (density.max() or 1),
        transform=ax.get_xaxis_transform(),
        color="0.85",
        linewidth=0,
        zorder=0,
        label=f"distribution of the {'true ' * spread.are_true}values",
    )


def _finish(ax: Axes, limits: Array, is_ratio: bool) -> None:
    """Give the axes their scale, with plain numbers on a log one, and their legend."""
    from matplotlib import ticker

    ax.axhline(float(is_ratio), color="0.6", linewidth=0.8, zorder=1)
    if is_ratio:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(ticker.FixedLocator(_ratio_ticks(*limits)))
        ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.yaxis.set_minor_locator(ticker.NullLocator())
    ax.set_ylim(*limits)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(edgecolor="none", framealpha=0.9, fontsize="small")


def _ratio_ticks(low: float, high: float) -> list[float]:
    """Return about five to nine round ratios between two limits, with 1 among them."""
    from matplotlib import ticker

    if high / low < 2.5:
        return list(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high))
    powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high))
    for firsts in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3], [1]):
        ticks = [tick for tick in np.outer(powers, firsts).ravel() if low <= tick <= high]
        if len(ticks) <= 9:
            break
    return ticks
