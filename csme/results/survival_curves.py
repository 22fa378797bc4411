"""A Cox model's survival curves at given true values."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from csme import limits
from csme.algebra import Array
from csme.algebra.optional import add_offset
from csme.exceptions import InputError, UnsupportedError, show, warn
from csme.fitting.fit import Fit
from csme.fitting.fitted_hazard import hazard_of
from csme.formula.frames import Frame
from csme.inputs import ColumnLike, FrameLike
from csme.outcomes.baseline import Baseline
from csme.outcomes.cox import Cox
from csme.results import plots, risks
from csme.results.display import Tabular, dose_labels
from csme.results.intervals import Reference
from csme.results.log_hazards import LogHazards, log_hazards
from csme.results.prediction import rows_to_predict
from csme.specification.groups import group_levels, strata_of
from csme.specification.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DEFAULT_TIMES = 100


class SurvivalCurves(Tabular):
    """The chance of no event by each time; what `Results.survival_curves` returns.

    Attributes
    ----------
    time : numpy.ndarray
    survival, survival_se : numpy.ndarray
        A row for each curve and a column for each time, and their standard errors.
    """

    _title = "Chance of no event by each time"

    def __init__(
        self,
        labels: list[str],
        time: Array,
        log_hazard: LogHazards,
        reference: Reference,
        outcome: str,
    ) -> None:
        self.time, self._labels, self._reference, self._outcome = time, labels, reference, outcome
        self._log_hazard, self._se = log_hazard.estimate, np.sqrt(abs(log_hazard.variance))
        self._distribution = log_hazard.distribution
        hazard = np.exp(self._log_hazard).reshape(len(labels), -1)
        self.survival = np.exp(-hazard)
        self.survival_se = self.survival * hazard * self._se.reshape(hazard.shape)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Intervals at each time by itself, formed on the scale of the log cumulative hazard.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        numpy.ndarray
            By curve and time, the lower and the upper limit.

        Examples
        --------
        >>> data = sm.datasets.heart.load_pandas().data
        >>> result = csme.phreg("survival ~ mis(age, sd=2)", data, status="censors").fit()
        >>> curves = result.survival_curves({"age": [40, 55]}, time=[365])
        >>> curves.conf_int()[0].round(2)
        array([[0.37, 0.75]])
        """
        bounds = self._reference.interval(self._log_hazard, self._se, alpha, self._distribution)
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(bounds[:, ::-1])).reshape(*self.survival.shape, 2)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The curves as a table.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        pandas.DataFrame
            With ``curve``, ``time``, ``survival``, ``se``, ``ci_lower`` and ``ci_upper``.

        Examples
        --------
        >>> data = sm.datasets.heart.load_pandas().data
        >>> result = csme.phreg("survival ~ mis(age, sd=2)", data, status="censors").fit()
        >>> curves = result.survival_curves({"age": [40, 55]}, time=[365])
        >>> curves.summary_frame().round(2)
            curve   time  survival    se  ci_lower  ci_upper
        0  age=40  365.0      0.59  0.10      0.37      0.75
        1  age=55  365.0      0.27  0.08      0.13      0.44
        """
        lower, upper = self.conf_int(alpha).reshape(-1, 2).T
        return pd.DataFrame(
            {
                "curve": np.repeat(self._labels, len(self.time)),
                "time": np.tile(self.time, len(self._labels)),
                "survival": self.survival.ravel(),
                "se": self.survival_se.ravel(),
                "ci_lower": lower,
                "ci_upper": upper,
            }
        )

    def plot(self, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """Draw the curves with their bands.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        alpha : float, default 0.05

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> data = sm.datasets.heart.load_pandas().data
        >>> result = csme.phreg("survival ~ mis(age, sd=2)", data, status="censors").fit()
        >>> figure = result.survival_curves({"age": [40, 55]}).plot()
        """
        figure, ax = plots.axes(ax)
        plots.survival(ax, self.time, self.survival, self.conf_int(alpha), self._labels)
        ax.set_xlabel(plots.literal(self._outcome))
        return figure


def baseline_by_stratum(fit: Fit) -> list[list[Array]]:
    """Return each stratum's event times, and its baseline hazard and survival just before each."""
    with np.errstate(all="ignore"):
        baseline = Baseline(*hazard_of(fit), fit.stack)
        sets, hazard = baseline.sets, baseline.at_event_times
    if ((baseline.sums.cumulated[0, :-1] > 0) & ~((hazard > 1e-300) & (hazard < 1e300))).any():
        warn(
            "The baseline hazard is too small or too large for a number, since zero is so far from "
            "the data. Centre the covariates, or use survival_curves() at values that occur."
        )
    cuts = np.searchsorted(sets.stratum_of, np.arange(1, sets.strata.max() + 1))
    times, hazards = np.split(sets.times, cuts), np.split(hazard, cuts)
    before = [np.append(0.0, own)[:-1] for own in hazards]
    return [[t, own, np.exp(-own)] for t, own in zip(times, before, strict=True)]


def survival_curves(
    fit: Fit,
    exog: FrameLike,
    time: ArrayLike | None,
    strata: ColumnLike | None,
    offset: ColumnLike | None,
    reference: Reference,
) -> SurvivalCurves:
    """Return a Cox model's survival curve for each row of `exog`, after checking the request."""
    spec, model = fit.spec, fit.spec.outcome
    if not isinstance(model, Cox):
        raise UnsupportedError("survival_curves() is for a Cox model. Use predict().")
    frame, design, offsets = rows_to_predict(spec, exog, {"offset": offset})
    if not len(frame) or np.isnan(add_offset(design.sum(axis=0), offsets)).any():
        raise InputError("exog is empty or has missing values.")
    codes, names = _strata(spec, frame, strata)
    asked = _default_times(model, codes) if time is None else time
    times = risks.read_times(model, asked, codes, spec.outcome_name)
    if len(frame) * len(times) > limits.DOSES:
        raise InputError(
            f"{len(frame):,} curves at {len(times):,} times are past the limit of {limits.DOSES:,} "
            "points. Give fewer rows or times."
        )
    with np.errstate(all="ignore"):
        found = log_hazards(fit, design, offsets, codes, times)
        log_hazard = found.estimate.reshape(-1, len(times))
        if time is None:  # one stratum's first event is bound to come before another's
            log_hazard = np.maximum(log_hazard, np.log(risks.NO_RISK))
        risks.check_hazard(fit, log_hazard, times, spec.dataset.formulas[0].columns)
        risks.check_calibrated_hazard(fit, 1.0, found.variance)
        labels = _labels(spec, frame, names)
        return SurvivalCurves(labels, times, found, reference, spec.outcome_name)


def _default_times(model: Cox, strata: Array) -> Array:
    """Return the start and end of follow-up, and the event times or an even spread of them."""
    sets, end = model.sets, risks.end_of_follow_up(model, strata)
    events = np.unique(sets.times[np.isin(sets.stratum_of, strata) & (sets.times <= end)])
    if len(events) > _DEFAULT_TIMES:
        events = events[np.linspace(0, len(events) - 1, _DEFAULT_TIMES).astype(int)]
    return np.unique([model.sets.start, *events, end])


def _strata(spec: Specification, frame: Frame, given: ColumnLike | None) -> tuple[Array, list[str]]:
    """Return the code of each new row's stratum, and the columns that it was read from."""
    named, known = spec.arguments.strata, strata_of(spec.arguments, spec.dataset)
    if named is None:
        if given is not None:
            raise InputError("This model has no strata.")
        return np.zeros(len(frame), dtype=int), []
    if given is not None:
        of_each_row = [given] * len(frame) if np.ndim(given) == 0 else given
        names, columns = [], [frame.vector(of_each_row, "strata")]
    elif isinstance(named, list) and set(named) <= set(frame.names):
        names, columns = named, [frame.column(name) for name in named]
    else:
        raise InputError(
            "Each stratum has its own curve. Give exog the column of the strata, or give strata=."
        )
    levels = group_levels(columns, np.ones(len(frame), dtype=bool), "strata")
    if ((codes := levels.among(known.labels).codes) < 0).any():
        raise InputError(
            f"strata has {show(levels.labels)}, but the model's are {show(known.labels, 10)}."
        )
    return codes, names


def _labels(spec: Specification, frame: Frame, strata: list[str]) -> list[str]:
    """Return a label for each curve, from the columns that differ between the curves."""
    used = [*spec.dataset.data_columns(sorted(spec.dataset.formulas[0].columns)), *strata]
    columns = frame.table(used).columns
    table = pd.DataFrame({name: column for name, column in columns.items() if column.ndim == 1})
    varying = table.loc[:, table.nunique() > 1]
    return dose_labels(table if varying.empty else varying)
