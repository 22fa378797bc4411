"""Drawing. matplotlib is optional, so it is imported only when a figure is made."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy
from scipy import special

from csme.algebra import Array
from csme.corrections.extrapolation import Extrapolant
from csme.exceptions import UnsupportedError
from csme.results.display import short

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GREY = "0.4"
_MOST_MARKS = 2_000
_MOST_LINES = 6


def _new_figure(figsize: tuple[float, float]) -> Figure:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib: pip install matplotlib, or install csme with its extra [plot]."
        ) from None
    return pyplot.figure(layout="constrained", figsize=figsize)


def axes(ax: Axes | None) -> tuple[Figure, Axes]:
    """Return the user's axes with their figure, or new ones."""
    ax = _new_figure(figsize=(6, 4)).subplots() if ax is None else ax
    return ax.figure, ax


def panels(figure: Figure | None, count: int) -> tuple[Figure, Sequence[Axes]]:
    """Return the user's figure or a new one, with so many axes side by side."""
    figure = _new_figure(figsize=(1 + 4 * count, 3.8)) if figure is None else figure
    return figure, figure.subplots(1, count)


def literal(text: object) -> str:
    """Escape the dollar signs in a text, between which matplotlib would read mathematics."""
    return str(text).replace("$", r"\$")


def _thinned(count: int) -> slice:
    """Return a slice that takes evenly from so many points as many as can be drawn."""
    return slice(None, None, math.ceil(count / _MOST_MARKS))


def _is_continuous(values: pd.Series) -> bool:
    """Whether the doses are numbers with more than two values, to be joined by a line."""
    return values.dtype.kind in "fiu" and values.nunique() > 2


class Curve(NamedTuple):
    """A dose-response to draw, with the `bounds` of its interval and the legend of that `band`."""

    mean: Array
    bounds: Array
    band: str
    naive: Array | None


def dose_response(
    ax: Axes, doses: pd.DataFrame, curve: Curve, observed: pd.DataFrame | None, outcome: str
) -> None:
    """Draw the means along the treatment with the most values, a line for each of the rest."""
    along, *others = sorted(
        doses, key=lambda name: -doses[name].nunique() * (1 + _is_continuous(doses[name]))
    )
    others = [name for name in others if doses[name].nunique() > 1]
    groups = doses.groupby(others, observed=True).indices if others else {(): np.arange(len(doses))}
    if len(groups) > _MOST_LINES:
        _surface(ax, doses, curve.mean, observed, outcome)
        return
    continuous, unbounded = _is_continuous(doses[along]), np.isinf(curve.bounds).any()
    if unbounded:  # such a band runs off the edge of the picture
        shown = np.concatenate([curve.mean, curve.bounds[np.isfinite(curve.bounds)]])
        reach = np.array([-1, 1]) * (np.ptp(shown) or 1) + [shown.min(), shown.max()]
        curve = curve._replace(bounds=np.clip(curve.bounds, *reach))
        ax.set_ylim(0.25 * reach + 0.75 * np.array([shown.min(), shown.max()]))
    levels = pd.Index(doses[along].unique())
    for number, (key, rows) in enumerate(groups.items()):
        values = key if isinstance(key, tuple) else (key,)
        name = literal(", ".join(f"{k} = {short(v)}" for k, v in zip(others, values, strict=True)))
        x = doses[along].to_numpy() if continuous else levels.get_indexer(doses[along])
        rows, colour, last = rows[np.argsort(x[rows])], f"C{number}", number == len(groups) - 1
        x = x[rows] + (0 if continuous else 0.12 * (number - (len(groups) - 1) / 2))
        label = name or ("estimate" if curve.naive is None else "corrected")
        ax.plot(x, curve.mean[rows], "-" if continuous else "o", color=colour, label=label)
        band = {"color": colour, "label": curve.band if not others else None}
        if continuous:
            ax.fill_between(x, *curve.bounds[rows].T, alpha=0.2, linewidth=0, **band)
        else:
            ax.vlines(x, *curve.bounds[rows].T, **band)
        if curve.naive is not None:
            style = {"color": colour if others else _GREY, "label": "naive" if last else None}
            ax.plot(x, curve.naive[rows], "--" if continuous else "x", linewidth=1.2, **style)
    if not continuous:
        ax.set_xticks(range(len(levels)), [literal(short(level)) for level in levels])
        ax.set_xlim(-0.5, len(levels) - 0.5)
    elif observed is not None and along in observed:
        _rug(ax, observed[along].to_numpy())
    ax.set(xlabel=literal(along), ylabel=literal(f"Mean {outcome} under the dose"))
    ax.legend(frameon=False)


def _rug(ax: Axes, values: Array) -> None:
    """Mark the measured doses along the bottom of the axes."""
    low, high = ax.get_xlim()
    marks = np.sort(values[(low <= values) & (values <= high)])
    marks = marks[_thinned(len(marks) or 1)]
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom - 0.04 * (top - bottom), top)
    where = ax.get_xaxis_transform()
    opacity = min(0.6, 150 / max(len(marks), 1))
    ax.vlines(marks, 0, 0.03, transform=where, color="black", alpha=opacity, linewidth=0.6)
    ax.set_xlim(low, high)


def _surface(
    ax: Axes, doses: pd.DataFrame, mean: Array, observed: pd.DataFrame | None, outcome: str
) -> None:
    """Draw the means over a full grid of two treatments as filled contours."""
    varying = [name for name in doses if doses[name].nunique() > 1]
    if len(varying) != 2 or np.prod(doses[varying].nunique()) != len(doses.drop_duplicates()):
        raise UnsupportedError(
            "A plot needs doses along one treatment, for a few values of the others, or a full "
            "grid of two. Hold the other treatments fixed in at=."
        )
    first, second = varying
    grid = pd.Series(mean).groupby([doses[second], doses[first]]).first().unstack()
    filled = ax.contourf(grid.columns, grid.index, grid, levels=12, cmap="viridis")
    ax.figure.colorbar(filled, ax=ax, label=literal(f"Mean {outcome} under the dose"))
    if observed is not None and set(varying) <= set(observed):
        marks = observed[varying].iloc[_thinned(len(observed))]
        ax.plot(*marks.T.to_numpy(), ".", color="white", markersize=1.5, alpha=0.6)
    ax.set(xlim=grid.columns[[0, -1]], ylim=grid.index[[0, -1]])
    ax.set(xlabel=literal(first), ylabel=literal(second))


def survival(ax: Axes, times: Array, curves: Array, bounds: Array, labels: Sequence[str]) -> None:
    """Draw `curves`, which are (curves, times), in bands whose `bounds` are on a last axis."""
    order = np.argsort(times)
    for number, (curve, band, label) in enumerate(zip(curves, bounds, labels, strict=True)):
        colour = f"C{number}"
        ax.step(times[order], curve[order], where="post", color=colour, label=literal(label))
        ax.fill_between(
            times[order], *band[order].T, step="post", color=colour, alpha=0.2, linewidth=0
        )
    ax.set(ylabel="Chance of no event yet", ylim=(None, 1.01))
    if len(labels) <= 2 * _MOST_LINES:
        ax.legend(frameon=False)


def weights(ax: Axes, values: Array, title: str) -> None:
    """Draw a histogram of the positive weights, on log scales."""
    values = values[values > 0]
    low = max(values.min(), 1e-6 * values.max())
    bins = np.geomspace(low / 1.01, values.max() * 1.01, 40)
    ax.hist(np.maximum(values, low), bins=bins, color="C0")
    ax.set(xscale="log", yscale="log", xlabel="Stabilised weight", ylabel="Rows", title=title)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.tick_params(which="minor", labelbottom=False, labelleft=False)


def balance(ax: Axes, frame: pd.DataFrame) -> None:
    """Draw each covariate's correlation with the treatment, before and after weighting."""
    y = np.arange(len(frame))[::-1]
    several = frame.index.get_level_values(0).nunique() > 1
    ax.axvspan(-0.1, 0.1, color="0.93")
    ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.plot(frame["before"], y, "o", color=_GREY, markerfacecolor="none", label="before")
    ax.plot(frame["after"], y, "o", color="C0", label="after")
    ax.set_yticks(y, [literal(f"{t} with {c}" if several else c) for t, c in frame.index])
    ax.set(
        xlabel="Correlation with the treatment",
        title="Covariate balance",
        ylim=(-0.6, len(y) - 0.4),
    )
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def true_shares(ax: Axes, frame: pd.DataFrame, name: str) -> None:
    """Draw each level's true share with its interval, and its share of the labels."""
    places = np.arange(len(frame))
    ax.hlines(places, 100 * frame["ci_lower"], 100 * frame["ci_upper"])
    ax.plot(100 * frame["estimate"], places, "o", label="true, with 95% interval")
    if frame["labelled"].notna().all():
        ax.plot(100 * frame["labelled"], places, "x", color=_GREY, label="as labelled")
    ax.set_yticks(places, [literal(level) for level in frame.index])
    ax.set(xlabel="Share (%)", ylabel=literal(name), ylim=(len(frame) - 0.5, -0.5))
    ax.set_xlim(left=0)
    ax.legend(frameon=False, fontsize="small")


def normal_residuals(panels: Sequence[Axes], name: str, fitted: Array, residuals: Array) -> None:
    """Draw a normal model's residuals against its fitted values, and against normal quantiles."""
    left, right = panels
    shown = _thinned(len(fitted))
    left.plot(fitted[shown], residuals[shown], ".", markersize=3, alpha=0.5)
    left.axhline(0, color=_GREY, linewidth=0.8)
    means = _bins(fitted, residuals).mean()
    left.plot(means["x"], means["y"], color="C1", label="binned mean")
    left.set(
        xlabel=literal(f"Fitted {name}"), ylabel="Residual", title="Residuals against fitted values"
    )
    left.legend(loc="upper left")
    normal_quantiles(right, residuals, "residual")


def normal_quantiles(ax: Axes, values: Array, what: str) -> None:
    """Draw the standardised values against the quantiles of the normal distribution."""
    ordered = np.sort(values - values.mean()) / (values.std() or 1)
    expected = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    kept = abs(expected) > 2.5  # thinning would hide the tails, which matter most
    kept[_thinned(len(values))] = True
    ax.plot(expected[kept], ordered[kept], ".", markersize=3)
    ax.axline((0, 0), slope=1, color=_GREY, linewidth=0.8)
    ax.set(xlabel="Normal quantile", ylabel=f"Standardised {what}", title="Normal quantile plot")


def difference_against_mean(
    ax: Axes, name: str, first: Array, second: Array, reference: str | None
) -> None:
    """Draw Bland and Altman's plot, with limits that follow the level so that a fan shows."""
    mean, difference = (first + second) / 2, first - second
    shown = abs(difference - difference.mean()) > 3 * difference.std()
    shown[_thinned(len(mean))] = True
    ax.plot(mean[shown], difference[shown], ".", markersize=3, alpha=0.5)
    ax.axhline(0, color=_GREY, linewidth=0.8)
    bins = _bins(mean, difference)
    centres, means, sd = bins["x"].mean(), bins["y"].mean(), bins["y"].std()
    ax.plot(centres, means, color="C1", label="binned mean, and two SD")
    for side in (-2, 2):
        ax.plot(centres, means + side * sd, "--", color="C1", linewidth=1)
    ax.set(
        xlabel=literal(f"Mean of the two values of {name}"),
        ylabel="First less second" if reference is None else f"Measured less {reference}",
        title="Difference against mean",
    )
    ax.legend(loc="upper left")


def calibration(ax: Axes, name: str, measured: Array, reference: Array, kind: str) -> None:
    """Draw a reference against the measured value, with the lines of equality and least squares."""
    shown, centre = _thinned(len(measured)), measured.mean()
    ax.plot(measured[shown], reference[shown], ".", markersize=3, alpha=0.5)
    ax.axline((centre, centre), slope=1, color=_GREY, linewidth=0.8, label="equal")
    slope = np.cov(measured, reference)[0, 1] / measured.var(ddof=1)
    ax.axline((centre, reference.mean()), slope=slope, color="C2", label="least squares")
    means = _bins(measured, reference).mean()
    ax.plot(means["x"], means["y"], "o", color="C1", markersize=4, label="binned mean")
    ax.set(xlabel=literal(f"Measured {name}"), ylabel=kind.capitalize(), title="Calibration")
    ax.legend(loc="upper left")


def discrete_residuals(panels: Sequence[Axes], name: str, fitted: Array, residuals: Array) -> None:
    """Draw a logit model's binned residuals, and the overlap of its fitted probabilities."""
    left, right = panels
    groups = _bins(fitted, residuals)
    label = literal(f"Fitted probability of {name}")
    left.errorbar(groups["x"].mean(), groups["y"].mean(), 2 * groups["y"].sem(), fmt="o")
    left.axhline(0, color=_GREY, linewidth=0.8)
    left.set(
        xlabel=label, ylabel="Mean residual, with two standard errors", title="Binned residuals"
    )
    bins = np.linspace(0, 1, 26)
    for rows, legend in ((residuals > 0, "with this level"), (residuals <= 0, "without it")):
        right.hist(fitted[rows], bins=bins, alpha=0.5, label=legend)
    right.set(xlabel=label, ylabel="Rows", title="Overlap", ylim=(0, 1.15 * right.get_ylim()[1]))
    right.legend(frameon=False, ncols=2, loc="upper center")


def _bins(x: Array, y: Array) -> DataFrameGroupBy:
    """Group the points by tenths of `x`, or by fewer bins if those would have under ten rows."""
    count = int(np.clip(len(x) // 10, 1, 10))
    edges = np.unique(np.quantile(x, np.linspace(0, 1, count + 1)[1:-1]))
    return pd.DataFrame({"x": x, "y": y}).groupby(np.searchsorted(edges, x))


def _size_label(column: str) -> str:
    """Return the axis label of a column such as `var(a)`: "Error variance of a"."""
    keyword, _, name = column.partition("(")
    size = "Error variance" if keyword == "var" else keyword.capitalize()
    return literal(f"{size} of {name[:-1]}")


def _band(ax: Axes, rows: pd.DataFrame, along: str, among: int, **style: object) -> None:
    """Shade the rows' intervals, the fainter the more bands they are `among`."""
    lower, upper, opacity = rows["ci_lower"], rows["ci_upper"], 0.2 / among**0.5
    ax.fill_between(rows[along], lower, upper, alpha=opacity, linewidth=0, **style)


def estimate_by_size(ax: Axes, frame: pd.DataFrame, sizes: Sequence[str]) -> None:
    """Draw one estimate against an assumed size, with a line for each value of any second size."""
    along, *other = sizes if frame[sizes[0]].nunique() > 1 else sizes[::-1]
    groups = list(frame.groupby(other[0])) if other else [(None, frame)]
    for number, (value, rows) in enumerate(groups):
        rows, colour = rows.sort_values(along), f"C{number}"
        label = "estimate" if value is None else f"{value:g}"
        ax.plot(rows[along], rows["estimate"], "o-", color=colour, markersize=4, label=label)
        _band(ax, rows, along, len(groups), color=colour, label=None if other else "interval")
        if len(lost := rows.loc[~rows["converged"], along]):
            heights, where = np.full(len(lost), 0.04 * (number + 1)), ax.get_xaxis_transform()
            first = "no root" not in ax.get_legend_handles_labels()[1]
            label = "no root" if first else ""
            ax.plot(lost, heights, "x", color=colour, transform=where, label=label)
    if not frame["converged"].all():  # the marks get a strip of their own
        bottom, top = ax.get_ylim()
        ax.set_ylim(bottom - 0.05 * len(groups) * (top - bottom), top)
    ax.set_xlabel(_size_label(along))
    ax.legend(frameon=False, title=_size_label(other[0]) if other else None)


def curves_by_size(
    ax: Axes, frame: pd.DataFrame, sizes: Sequence[str], treatments: Sequence[str]
) -> None:
    """Draw the dose-response along one treatment, with a line for each assumed size."""
    varying = [name for name in treatments if frame[name].nunique() > 1] or treatments[:1]
    if len(varying) != 1:
        raise UnsupportedError(
            "A plot needs doses along one treatment. Hold the others fixed in at=."
        )
    groups = frame.groupby(list(sizes), sort=False)
    for number, (key, rows) in enumerate(groups):
        rows, colour = rows.sort_values(varying[0]), f"C{number}"
        label = ", ".join(f"{size:g}" for size in key)
        if not rows["converged"].all():
            label += " (no root)"
        ax.plot(rows[varying[0]], rows["estimate"], color=colour, label=label)
        _band(ax, rows, varying[0], len(groups), color=colour)
    ax.set_xlabel(literal(varying[0]))
    ax.legend(frameon=False, title=",\n".join(map(_size_label, sizes)))


def extrapolation(ax: Axes, curve: Extrapolant, bounds: Array, term: str) -> None:
    """Draw SIMEX's estimates against the added error, and their curve on to no error at -1."""
    inside, beyond = np.linspace(0, curve.lambdas.max(), 50), np.linspace(-1, 0, 30)
    ax.plot(inside, curve(inside), color="C0", label=f"{curve.kind} fit")
    ax.plot(beyond, curve(beyond), "--", color="C0")
    ax.plot(curve.lambdas[1:], curve.values[1:], "o", color="C0", label="with added error")
    ax.plot(0, curve.values[0], "s", color=_GREY, label="naive")
    ax.vlines(-1, *bounds, color="C1")
    ax.plot(-1, curve(np.array(-1.0)), "D", color="C1", label="SIMEX, 95% interval")
    ax.set(
        xlabel=r"Added error variance, as a multiple $\lambda$ of the error's",
        ylabel=literal(f"Coefficient of {term}"),
    )
    ax.legend(frameon=False)
