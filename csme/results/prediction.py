"""Predicted means with their uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.algebra.optional import add_offset
from csme.estimating.mixtures import Mixture
from csme.exceptions import check_choice
from csme.families import links
from csme.fitting.fit import Fit
from csme.formula.expressions import any_incomplete
from csme.formula.frames import Frame
from csme.inputs import ColumnLike, Family, FrameLike
from csme.results.display import Tabular
from csme.results.intervals import Reference
from csme.specification.response import total_offset
from csme.specification.specification import Specification

Offsets = Mapping[str, ColumnLike | None]
"""The user's `offset` and `exposure` by those names, each None unless it was given."""


class Prediction(Tabular):
    """The predicted means of some rows; what `Results.get_prediction` returns.

    Attributes
    ----------
    predicted_mean, se_mean : numpy.ndarray
        The prediction for each row, and its standard error. For an outcome with levels they have
        a column for each, and `conf_int` and `summary_frame` have each row's levels in turn.
    """

    _title = "Predictions"
    _mixture: Callable[[], Mixture] | None = None

    def __init__(
        self,
        index: pd.Index,
        eta: Array,
        se: Array,
        family: Family | None,
        reference: Reference,
        mixture: Callable[[], Mixture] | None = None,
    ) -> None:
        """Keep the linear predictors, which are themselves the prediction without a `family`."""
        self._index, self._eta, self._se = index, eta, se
        self._family, self._reference, self._mixture = family, reference, mixture
        self.predicted_mean = self._mean(eta)
        slope = 1.0 if family is None else links.mean_slope(family, eta, self.predicted_mean)
        self.se_mean = se * abs(slope)

    def _mean(self, eta: Array) -> Array:
        """Return the mean at a linear predictor, or that itself if there is no family."""
        return eta if self._family is None else links.mean(self._family, eta)

    def _labelled(self) -> pd.Series | pd.DataFrame:
        """Return the predictions under the labels of their rows."""
        return pd.Series(self.predicted_mean, index=self._index)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Intervals for the mean, formed on the scale of the link.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        numpy.ndarray
            The lower and upper limit for each row.

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ mis(a, var=0.09) + l1 + l2", data).fit()
        >>> prediction = result.get_prediction({"a": [1, 2], "l1": 0, "l2": 1})
        >>> prediction.conf_int().round(3)
        array([[0.187, 0.263],
               [0.358, 0.427]])
        """
        if self._mixture is None:
            bounds = self._reference.interval(self._eta, self._se, alpha)
        else:
            bounds, known = np.full((len(self._eta), 2), np.nan), ~np.isnan(self._eta)
            if known.any():
                mixture = self._mixture()
                bounds[known] = self._reference.interval(self._eta, self._se, alpha, mixture)
        with np.errstate(over="ignore"):
            return np.sort(self._mean(bounds), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions as a table.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        pandas.DataFrame
            With ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ mis(a, var=0.09) + l1 + l2", data).fit()
        >>> prediction = result.get_prediction({"a": [1, 2], "l1": 0, "l2": 1})
        >>> prediction.summary_frame(alpha=0.1).round(3)
            mean  mean_se  mean_ci_lower  mean_ci_upper
        0  0.223    0.019          0.193          0.256
        1  0.392    0.018          0.363          0.421
        """
        mean, se = self.predicted_mean.ravel(), self.se_mean.ravel()
        return mean_frame(mean, se, self.conf_int(alpha).T, self._index)


def mean_frame(mean: Array, se: Array, bounds: Array, index: pd.Index) -> pd.DataFrame:
    """Return means with their standard errors and two `bounds`, under statsmodels' headings."""
    columns = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    return pd.DataFrame(dict(zip(columns, [mean, se, *bounds], strict=True)), index=index)


def predicted(
    fit: Fit, data: FrameLike | None, given: Offsets, which: str, reference: Reference
) -> Prediction:
    """Return the mean or the linear predictor of some rows, which is NaN in an incomplete one."""
    check_choice("which", which, ("mean", "linear"))
    spec = fit.spec
    if which == "mean":
        spec.outcome.check_has_mean("A prediction")
    if which == "mean" or spec.outcome.absorbs_effects:
        spec.outcome.check_has_level("A prediction")
    frame, design, offset = rows_to_predict(spec, data, given)
    design = np.pad(design, [(0, len(spec.reported.names) - len(design)), (0, 0)])
    eta = add_offset(fit.stack.estimate[fit.span] @ design, offset)
    cov = fit.uncertainty.cov[fit.span, fit.span]
    se, mixture, known = np.sqrt(np.einsum("pn,pn->n", cov @ design, design)), None, ~np.isnan(eta)
    if (fits := fit.normal_fits) is not None:
        shift = add_offset(np.zeros(len(eta)), offset)[known]
        mixture = partial(fits.mixture, design[:, known].T, shift)
    family = spec.reported.family if which == "mean" else None
    return Prediction(frame.index, eta, se, family, reference, mixture)


def rows_to_predict(
    spec: Specification, data: FrameLike | None, given: Offsets
) -> tuple[Frame, Array, Array | None]:
    """Return the rows to predict, their design in the working basis, and their offset.

    Without `data` they are the fitted rows, with their own offset and exposure unless those are
    `given`. New data default to the columns that the model named.
    """
    defaults: Mapping[str, ColumnLike]
    if data is None:
        frame = Frame(pd.DataFrame(index=spec.dataset.index))
        design, defaults = spec.reported.expansion.design.at(), spec.dataset.vectors
    else:
        table = _as_table(data, spec) if isinstance(data, pd.Series) else data
        frame = Frame(table, "the new data")
        design, options = _design_on(spec, frame), spec.arguments.vectors
        defaults = {k: v for k, v in options.items() if isinstance(v, str) and v in frame.names}
    vectors = {}
    for name, value in given.items():
        if (value := defaults.get(name) if value is None else value) is not None:
            per_row = isinstance(value, str) or np.ndim(value) > 0
            vectors[name] = frame.numbers(value, name) if per_row else np.array([value], float)
    return frame, design, total_offset(vectors, spec.reported.family)


def _as_table(series: pd.Series, spec: Specification) -> pd.DataFrame:
    """Return a Series as the values of a model's only variable, or else as one labelled row."""
    needed = spec.dataset.data_columns(spec.reported.expansion.matrix.formula.columns)
    if len(needed) == 1 and needed[0] not in series.index and series.name in (None, needed[0]):
        return series.to_frame(needed[0])
    return series.to_frame().T


def _design_on(spec: Specification, frame: Frame) -> Array:
    """Return the design of new data in the working basis, with NaN in their incomplete rows."""
    dataset, expansion = spec.dataset, spec.reported.expansion
    formula = expansion.matrix.formula
    columns = dataset.data_columns(formula.columns)
    frame = frame.holding(columns)
    table = frame.table(columns)
    flagged = [flag.expression for flag in dataset.flags if flag.column in formula.columns]
    complete = ~any_incomplete([*formula.factors, *flagged], table)
    design = np.full((len(expansion.basis), len(frame)), np.nan)
    matrix = expansion.matrix.on(dataset.with_measured(frame.narrowed(table.take(complete))))
    with np.errstate(invalid="ignore"):
        design[:, complete] = expansion.basis.T @ matrix
    return design
