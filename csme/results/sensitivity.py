"""A fit repeated over a range of error sizes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.interpolate import krogh_interpolate

from csme.algebra import Array
from csme.checks.remedies import warnings_of
from csme.estimating import parallel
from csme.exceptions import (
    FitError,
    OptionError,
    UnsupportedError,
    check_choice,
    collecting_warnings,
    warn,
)
from csme.fitting.fit import Fit
from csme.formula.keywords import PREDICTIVE_VALUES, RATES
from csme.inputs import FrameLike, SubsetLike
from csme.measurement.description import Measurement
from csme.measurement.labels import NoBetterThanChanceError, check_rate
from csme.results import curve_plots, effects, plots
from csme.results.contrasts import contrast
from csme.results.display import NUMBERS, Tabular, beside
from csme.results.intervals import Reference
from csme.results.ratios import ancillary_names, check_is_ratio, exponentiated, ratio_of
from csme.results.scopes import EffectScope
from csme.results.tipping_points import NumbersAt, tipping_points
from csme.storage.record import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Sizes: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
"""Sizes of the one error, or by variable."""
_SIZES_PER_TASK, _NEIGHBOURS = 10, 5
_REACH = np.log(20)
_OF_LABELS = (*RATES, *PREDICTIVE_VALUES)


class Sensitivity(Tabular):
    """Estimates under each assumed size of the error; what `Results.sensitivity` returns."""

    _title = "Sensitivity to the size of the error"
    # A pickle holds no fit, and an old one has no null value either.
    _numbers_at: NumbersAt | None = None
    _null: float | None = None
    _ratio = ""
    _ancillary: Sequence[str] = ()

    def __init__(
        self,
        frame: pd.DataFrame,
        sizes: Sequence[str],
        target: Target,
        of_means: Sequence[str],
        numbers_at: NumbersAt,
    ) -> None:
        """Keep the table. For the variables `of_means`, a size is that of a mean of replicates."""
        if of_means:
            self._title += f" (for {', '.join(of_means)}, in the mean of a row's replicates)"
        self._frame, self._sizes = frame, list(sizes)
        self._label, self._term = target.label, target.term
        self._numbers_at, self._null = numbers_at, target.null
        self._ratio, self._ancillary = target.ratio, target.ancillary

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_numbers_at"}

    def summary_frame(self, exponentiate: bool = False) -> pd.DataFrame:
        """The estimates as a table, with a row for each size and quantity.

        Parameters
        ----------
        exponentiate : bool, default False
            Give coefficients as odds, rate, risk or hazard ratios.

        Returns
        -------
        pandas.DataFrame
            The sizes, as ``var(a)``, ``reliability(a)``, ``sensitivity(x)`` or ``specificity(x)``;
            the ``term``, or the treatments for a curve; ``estimate``, ``se``, ``ci_lower`` and
            ``ci_upper``; ``converged``; and a ``note``, which says why a size has no estimate or
            gives its warnings.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, reliability=0.6)", data).fit()
        >>> analysis = result.sensitivity(reliability=[0.5, 0.7])
        >>> analysis.summary_frame().query("term == 'mis(x)'")["estimate"].round(2).tolist()
        [1.03, 0.73]
        """
        if not exponentiate:
            return self._frame.copy()
        check_is_ratio(self._ratio)
        return exponentiated(self._frame, except_for=self._frame["term"].isin(self._ancillary))

    def tipping_point(self) -> pd.DataFrame:
        """The sizes at which each estimate changes sign, and its interval first holds zero.

        The search goes from the least error that was listed to the most, and fits the model again
        between two of them. For a ratio, it is 1 that counts and not zero.

        Returns
        -------
        pandas.DataFrame
            The sizes ``changes_sign`` and ``holds_zero`` for each term, or NaN where that does not
            happen in the range. An interval that holds zero from the start has the first size. In
            a grid they are sizes of the second list, for each size in the first.

        Examples
        --------
        >>> rng = np.random.default_rng(1)
        >>> true = rng.normal(size=1000)
        >>> data = {"a": rng.normal(true, 0.6), "z": rng.normal(true), "y": rng.normal(true)}
        >>> result = csme.ols("y ~ mis(a, reliability=0.8) + z", data).fit()
        >>> result.sensitivity(reliability=[0.6, 0.8, 1]).tipping_point().loc[["z"]].round(2)
              changes_sign  holds_zero
        term
        z             0.74        0.81
        """
        if self._term is None:
            raise UnsupportedError(
                "A curve has no tipping point. Give sensitivity() versus= too, for a contrast."
            )
        if self._numbers_at is None:
            warn("A pickle holds no fit, so these tipping points are interpolated between sizes.")
        null = float("ratio," in self._label.lower()) if self._null is None else self._null
        return tipping_points(self._frame, self._sizes, null, self._numbers_at)

    def plot(
        self, term: str | None = None, ax: Axes | None = None, exponentiate: bool = False
    ) -> Figure:
        """Draw one quantity against the size of the error, or a curve for each size.

        Parameters
        ----------
        term : str, optional
            The coefficient or contrast. By default the first with a mismeasured variable.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        exponentiate : bool, default False
            Draw a coefficient as a ratio, on a log axis.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, reliability=0.6)", data).fit()
        >>> analysis = result.sensitivity(reliability=[0.5, 0.7])
        >>> figure = analysis.plot()
        """
        frame, term = self.summary_frame(exponentiate), term or self._term
        figure, ax = plots.axes(ax)
        if self._term is None:
            others = [*self._sizes, *NUMBERS, "converged", "note"]
            plots.curves_by_size(ax, frame, self._sizes, [c for c in frame if c not in others])
            ax.set_ylabel(plots.literal(self._label))
        else:
            check_choice("term", term, frame["term"].unique())
            rows, label = frame[frame["term"] == term], self._label
            plots.estimate_by_size(ax, rows, self._sizes)
            if exponentiate and term not in self._ancillary:
                label = f"{self._ratio.capitalize()} of"
                _as_ratios(ax, rows)
            ax.set_ylabel(plots.literal(f"{label} {term}"))
        return figure


def _as_ratios(ax: Axes, rows: pd.DataFrame) -> None:
    """Give the plot of these rows a log axis, with a line at 1 and room for the marks below."""
    from matplotlib import ticker

    shown = rows[["estimate", "ci_lower", "ci_upper"]].to_numpy()
    centre = np.log(rows["estimate"].dropna().to_numpy())
    # A limit near the pole can be of any size, and would flatten the rest.
    logs = np.log(shown[(shown > 0) & np.isfinite(shown)])
    logs = np.clip(logs, centre.min(initial=0) - _REACH, centre.max(initial=0) + _REACH)
    low, high = logs.min(initial=0), logs.max(initial=0)
    margin = 0.05 * (high - low) or 0.1
    limits = np.exp([low - margin * (1 if rows["converged"].all() else 3), high + margin])
    ax.axhline(1, color="0.6", linewidth=0.8, zorder=0)
    ax.set_ylim(*limits)
    ax.set_yscale("log")
    ax.yaxis.set_major_locator(ticker.FixedLocator(curve_plots._ratio_ticks(*limits)))
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_locator(ticker.NullLocator())


class Target(NamedTuple):
    """The quantities that a sensitivity analysis follows, a row for each.

    `numbers` gives a fit's `NUMBERS` for them. `label` says what they are, and `term` is the one to
    plot, or None for a curve. At the `null` value they show no effect. `ratio` names their
    exponentials if those are ratios, apart from those of the `ancillary` terms.
    """

    quantities: pd.DataFrame
    numbers: Callable[[Fit], Array]
    label: str
    term: str | None
    null: float = 0.0
    ratio: str = ""
    ancillary: Sequence[str] = ()


def main_term(names: Sequence[str]) -> str:
    """Return the first coefficient with a mismeasured variable, or else the last of all."""
    return next((name for name in names if "mis(" in name), names[-1])


def read_target(
    fit: Fit,
    at: FrameLike | None,
    versus: FrameLike | None,
    scale: str,
    time: ArrayLike | None,
    subset: SubsetLike | None,
    alpha: float,
    reference: Reference,
) -> Target:
    """Return what to follow: coefficients; with `at`, a curve; with `versus` too, a contrast."""
    if at is None:
        options = {"versus": versus, "time": time, "subset": subset}
        if idle := [name for name, value in options.items() if value is not None]:
            raise OptionError(f"{idle[0]}= needs at=.")

        def coefficients(varied: Fit) -> Array:
            found = Estimates.of(varied)
            bounds = reference.interval(found.params, found.se, alpha, found.distribution)
            return np.column_stack([found.params, found.se, bounds])

        model = fit.spec.reported
        return Target(
            pd.DataFrame({"term": model.names}),
            coefficients,
            "Coefficient of",
            main_term(model.names),
            ratio=ratio_of(model),
            ancillary=ancillary_names(model.names, Estimates.of(fit).terms),
        )

    doses, scope = fit.spec.treatments.read(at), EffectScope.read(fit, subset, time)
    if versus is None:

        def curve(varied: Fit) -> Array:
            found = effects.DoseResponse(varied, doses, reference, scope)
            return np.column_stack([found.mean, found.mean_se, found.conf_int(alpha)])

        label = f"Mean {scope.outcome_name(fit)} under the dose"
        return Target(scope.by_time(doses), curve, label, None)

    others = fit.spec.treatments.read(versus, "versus")

    def contrasts(varied: Fit) -> Array:
        found = contrast(varied, doses, others, scale, reference, scope)
        return np.column_stack([found.estimate, found.se, found.conf_int(alpha)])

    of_all_rows = scope._replace(rows=None)
    labels = contrast(fit, doses, others, scale, reference, of_all_rows).labels
    label = f"{scale.replace('_', ' ').capitalize()},"
    return Target(
        pd.DataFrame({"term": labels}), contrasts, label, labels[0], 1.0 * ("ratio" in scale)
    )


class _Axis(NamedTuple):
    """The `values` to assume for one `keyword` of one `variable`."""

    keyword: str
    variable: str
    values: Array

    @property
    def column(self) -> str:
        return f"{self.keyword}({self.variable})"


def _read_axes(sizes: Mapping[str, Sizes | None], measurement: Measurement) -> list[_Axis]:
    """Return the one or two axes of the grid that the user's `sizes`, by keyword, ask for."""
    given = {keyword: values for keyword, values in sizes.items() if values is not None}
    if not given or {"var", "reliability"} <= set(given):
        raise OptionError(
            "Give sensitivity() either var= or reliability=; or for a misclassified variable, "
            "sensitivity= or specificity=."
        )
    axes = [axis for keyword in given for axis in _axes_of(keyword, given[keyword], measurement)]
    if len(axes) not in (1, 2) or any(a.values.ndim != 1 or not len(a.values) for a in axes):
        raise OptionError("sensitivity() takes one list of sizes or rates, or two for a grid.")
    return axes


def _axes_of(keyword: str, given: Sizes, measurement: Measurement) -> Iterator[_Axis]:
    """Yield an axis for each variable that one keyword of `sensitivity()` was given for."""
    variables = measurement.names
    kind, other = "continuous mismeasured", "sensitivity= or specificity="
    if keyword in _OF_LABELS:
        variables = [variable.name for variable in measurement.misclassified if variable.is_binary]
        kind, other = "misclassified 0/1", "var= or reliability="
    if not variables:
        raise OptionError(
            f"{keyword}= is for a {kind} variable, and this model has none. Give {other}; for "
            "several levels, fit the model with each matrix=. A number with validation= counts as "
            "misclassified only inside C()."
        )
    if not isinstance(given, Mapping):
        if len(variables) != 1:
            raise OptionError(f"Say which of {variables} to vary: {keyword}={{name: sizes}}.")
        given = {variables[0]: given}
    for name, values in given.items():
        check_choice(f"{kind} variable", name, variables)
        try:
            numbers = np.atleast_1d(np.asarray(values, dtype=float))
        except (TypeError, ValueError):
            raise OptionError(
                "sensitivity() takes lists of numbers. Give a distribution to mis() itself."
            ) from None
        if keyword in _OF_LABELS:
            check_rate(numbers, f"{keyword}= of {name}")
        yield _Axis(keyword, name, numbers)


class _Outcome(NamedTuple):
    """The numbers at one point of the grid, with a `note` of their warnings or of the failure."""

    numbers: Array
    converged: bool
    note: str


def _predicted(solved: Mapping[float, Array], size: float) -> Array | None:
    """Return a guess at the root at a size, by a polynomial through the nearest known roots."""
    if not solved:
        return None
    nearest = sorted(solved, key=lambda other: abs(other - size))[:_NEIGHBOURS]
    return krogh_interpolate(nearest, [solved[other] for other in nearest], size)


def _assumed(axes: Sequence[_Axis], point: Sequence[float]) -> dict[str, dict[str, float]]:
    """Return the sizes at one point of the grid, by keyword and variable."""
    assumed: dict[str, dict[str, float]] = {}
    for axis, value in zip(axes, point, strict=True):
        assumed.setdefault(axis.keyword, {})[axis.variable] = value
    return assumed


def over_sizes(
    fit: Fit, sizes: Mapping[str, Sizes | None], target: Target, n_jobs: int | None
) -> Sensitivity:
    """Fit the model again at each point of a grid of `sizes`, and tabulate the target's numbers."""
    axes = _read_axes(sizes, fit.spec.measurement)
    quantities = beside(target.quantities, [*NUMBERS, "converged", "note"])
    grid, columns = list(itertools.product(*(a.values for a in axes))), [a.column for a in axes]

    def attempt(point: Sequence[float], solved: dict[float, Array]) -> _Outcome:
        """Fit at one point, from the roots `solved` along the last axis, which gain its own."""
        try:
            varied = fit.assuming(_assumed(axes, point), _predicted(solved, point[-1]))
            solved[point[-1]] = varied.stack.coefficients.estimate
            with collecting_warnings() as more:
                numbers = target.numbers(varied)
            return _Outcome(numbers, True, " ".join([*warnings_of(varied).values(), *more]))
        except (FitError, NoBetterThanChanceError) as error:
            return _Outcome(np.full((len(quantities), len(NUMBERS)), np.nan), False, str(error))

    def along(points: Sequence[Sequence[float]]) -> list[_Outcome]:
        """Fit at these points of one line of the grid in turn, each helped by those before."""
        solved: dict[float, Array] = {}
        return [attempt(point, solved) for point in points]

    # A fit that resamples or simulates is slow whatever its start, so each is a task by itself.
    is_slow = fit.uncertainty.resamples is not None or fit.solution.simulation is not None
    line = len(axes[-1].values)
    tasks = [
        [grid[first + k] for k in batch]
        for first in range(0, len(grid), line)
        for batch in parallel.batches(line, 1 if is_slow else _SIZES_PER_TASK)
    ]
    outcomes = [one for done in parallel.run(along, tasks, n_jobs, "sensitivity") for one in done]
    if failed := sum(not outcome.converged for outcome in outcomes):
        warn(
            f"No root exists at {failed} of the {len(grid)} sizes. They are marked "
            "converged=False, with the reason in the column 'note'."
        )
    repeated = [
        variable.name for variable in fit.spec.measurement.replicated if variable.is_additive
    ]
    of_means = [axis.variable for axis in axes if axis.variable in repeated]
    numbers, converged, notes = zip(*outcomes, strict=True)
    where = pd.DataFrame(grid, columns=columns).assign(converged=converged, note=notes)
    frame = where.merge(quantities, how="cross")
    frame[NUMBERS] = np.vstack(numbers)
    frame = frame[[*columns, *quantities, *NUMBERS, "converged", "note"]]

    def numbers_at(point: Sequence[float]) -> Array:
        with collecting_warnings():
            return target.numbers(fit.assuming(_assumed(axes, point)))

    return Sensitivity(frame, columns, target, of_means, numbers_at)
