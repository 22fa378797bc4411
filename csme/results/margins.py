"""Marginal effects of the design's columns, as statsmodels' `get_margeff` gives them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.iolib import summary2

from csme.algebra import Array
from csme.causal.corrected_means import Response
from csme.causal.marginal_effects import Definition, MarginalEffects
from csme.estimating.averages import Averages, StackedAverages, mean_of
from csme.exceptions import FitError, InputError, OptionError, UnsupportedError, check_choice, show
from csme.families import links
from csme.fitting.fit import Fit
from csme.outcomes.discrete import OfLevels
from csme.outcomes.outcome_model import OutcomeModel
from csme.results import averaging
from csme.results.display import Tabular
from csme.results.intervals import Reference
from csme.results.level_chances import LevelEffects
from csme.results.populations import among
from csme.results.tables import FrameSummary

_METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_PLACES = {
    "overall": "averaged over the true values",
    "mean": "at the means of the true values",
    "median": "at true values equal to the measured medians",
    "zero": "at zero",
}

AtExog = Mapping[int | str, float] | ArrayLike


class Margins(Tabular):
    """The marginal effects of the design's columns; what `Results.get_margeff` returns.

    Attributes
    ----------
    margeff, margeff_se, margeff_cov : numpy.ndarray
        The effect of each column but the constant, their standard errors and their covariance.
        For an outcome with levels, there is a column of effects on the chance of each.
    tvalues, pvalues : numpy.ndarray
    """

    def __init__(
        self,
        title: str,
        heading: str,
        names: list[str] | pd.MultiIndex,
        found: Averages,
        cov: Array,
    ) -> None:
        self._title, self._heading, self._names = title, heading, names
        self._distribution = found.distribution
        estimate, se, self.margeff_cov = found.estimate, np.sqrt(np.diag(cov)), cov
        with np.errstate(invalid="ignore", divide="ignore"):
            tvalues = estimate / se
        pvalues = Reference().pvalues(tvalues, self._distribution)
        self.margeff, self.margeff_se, self.tvalues, self.pvalues = map(
            self._by_level, (estimate, se, tvalues, pvalues)
        )

    def _by_level(self, values: Array) -> Array:
        """Return values that have each level's effects in turn, with a last axis by level."""
        if not isinstance(self._names, pd.MultiIndex):
            return values
        return np.moveaxis(values.reshape(*self._names.levshape, *values.shape[1:]), 0, -1)

    def _limits(self, alpha: float) -> Array:
        """Return the lower and upper limit of each level's effects in turn."""
        estimate, se = self.margeff.ravel("F"), self.margeff_se.ravel("F")
        return Reference().interval(estimate, se, alpha, self._distribution)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Confidence intervals for the effects.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        numpy.ndarray
            The lower and upper limit for each column.

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ mis(a, var=0.09) + l1 + l2", data).fit()
        >>> result.get_margeff().conf_int().round(3)
        array([[ 0.085,  0.148],
               [-0.325, -0.255],
               [-0.005,  0.064]])
        """
        return self._by_level(self._limits(alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects as a table, under statsmodels' headings.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ mis(a, var=0.09) + l1 + l2", data).fit()
        >>> result.get_margeff().summary_frame()["dy/dx"].round(3)
        mis(a)    0.117
        l1       -0.290
        l2        0.029
        Name: dy/dx, dtype: float64
        """
        headings = [self._heading, "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        numbers = (self.margeff, self.margeff_se, self.tvalues, self.pvalues)
        values = [*(own.ravel("F") for own in numbers), self._limits(alpha)]
        return pd.DataFrame(np.column_stack(values), self._names, headings)

    def summary(self, alpha: float = 0.05) -> summary2.Summary:
        """The same table for printing.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        statsmodels.iolib.summary2.Summary

        Examples
        --------
        >>> data = csme.simulation.logistic()(seed=1)
        >>> result = csme.logit("y ~ mis(a, var=0.09) + l1 + l2", data).fit()
        >>> text = result.get_margeff().summary().as_text()
        """
        table = FrameSummary()
        frame = self.summary_frame(alpha)
        if isinstance(frame.index, pd.MultiIndex):
            frame.index = frame.index.map(": ".join)
        table.add_df(frame)
        table.add_title(self._title)
        return table


def marginal_effects(
    fit: Fit, at: str, method: str, atexog: AtExog | None, dummy: bool, count: bool
) -> Margins:
    """Return the marginal effect of each column that varies; the arguments are `get_margeff`'s."""
    _check_request(fit, at, method, dummy, count)
    model, population = fit.spec.reported, among(fit, None)
    matrix = model.expansion.matrix
    measured = matrix.as_measured()
    varies = np.ptp(measured, axis=1) > 0

    def averages(definition: Definition, degree: float) -> Averages:
        """Average what is so defined over the true values, in which it has this `degree`."""
        function = partial(MarginalEffects, model.expansion, len(model.names), definition)
        return averaging.over_true_values(population, function, degree)

    basis, fixed = model.expansion.basis, _read_atexog(atexog, model)
    if at == "mean":
        means = averages(Definition(basis, np.arange(len(measured))), model.expansion.design.degree)
        fixed = dict(enumerate(mean_of(means.function, means.stack, means.weights))) | fixed
    elif at == "median":
        fixed = dict(enumerate(_medians(measured, fit))) | fixed
    elif at == "zero":
        fixed = dict(enumerate(measured[:, 0] * ~varies))
    dummies = np.asarray(np.isin(measured[varies], (0, 1)).all(axis=1)) if dummy else None
    response = Response.of(model.family, model.offset)
    is_slope = links.link_kind(model.family) == "identity" and method == "dydx"
    degree = 0 if is_slope or len(fixed) == len(measured) else np.inf
    wanted = basis, np.flatnonzero(varies), response, method, fixed, dummies
    definition, levels = Definition(*wanted), []
    if isinstance(model, OfLevels):
        definition = LevelEffects(*wanted, model=model)
        levels = [f"{model.outcome}={level}" for level in model.levels]
    with np.errstate(all="ignore"):
        found = averages(definition, degree)
        if isinstance(found, StackedAverages):  # as in statsmodels, the covariates count as fixed
            cov = found.gradient @ fit.uncertainty.cov @ found.gradient.T
        else:
            cov = found.cov
    if not np.isfinite(cov).all():
        raise FitError(f"method={method!r} is undefined where a mean is zero. Use method='dydx'.")
    title, names = f"Marginal effects, {_PLACES[at]}", np.array(matrix.names)[varies].tolist()
    if levels:
        index = pd.MultiIndex.from_product([levels, names], names=["endog", "exog"])
        return Margins(title, _METHODS[method], index, found, cov)
    return Margins(title, _METHODS[method], names, found, cov)


def _medians(columns: Array, fit: Fit) -> list[float]:
    """Return each column's median, weighted by the people that the rows stand for."""
    mass, precision = fit.stack.row_mass, fit.spec.dataset.precision
    mass, found = mass if precision is None else mass / precision, []
    for column in columns:
        order = np.argsort(column)
        below = np.cumsum(mass[order]) / mass.sum()
        middle = np.searchsorted(below, [0.5 - 1e-12, 0.5 + 1e-12])
        found.append(float(column[order][middle].mean()))
    return found


def _check_calibration(fit: Fit, at: str, method: str) -> None:
    """Refuse effects that need the spread of the true values, if those were calibrated."""
    model = fit.spec.reported
    is_curved = model.expansion.design.degree > 1
    cancels = (links.link_kind(model.family), method) in (("identity", "dyex"), ("log", "eyex"))
    needs_spread = at == "overall" and method.endswith("ex") and (is_curved or not cancels)
    calibrates = fit.correction.assumes.calibration_model and model.expansion.has_noise
    if calibrates and (needs_spread or (at == "mean" and is_curved)):
        raise UnsupportedError(
            "This needs the spread of the true values, which calibration does not give. Use "
            "at='median', or method='dydx' with at='overall'."
        )


def _check_request(fit: Fit, at: str, method: str, dummy: bool, count: bool) -> None:
    """Refuse the options of `get_margeff` that are unknown, or have no meaning for this fit."""
    if at == "all":
        raise UnsupportedError("A single row's true values are unknown. Use at='overall'.")
    check_choice("at", at, _PLACES)
    check_choice("method", method, _METHODS)
    _check_calibration(fit, at, method)
    if count:
        raise UnsupportedError("For the effect of one more unit, use contrast() of a gformula().")
    if dummy and method.endswith("ex"):
        raise OptionError(f"method={method!r} has no meaning for dummies. Use dummy=False.")
    if fit.spec.outcome.has_levels:
        return
    fit.spec.outcome.check_has_mean("get_margeff()")
    if method.startswith("ey"):
        fit.spec.outcome.check_has_level("get_margeff()")


def _read_atexog(given: AtExog | None, model: OutcomeModel) -> dict[int, float]:
    """Return the values at which `atexog` holds some columns, by the column's position."""
    if given is None:
        return {}
    columns = [k for k in dict.fromkeys(model.columns.tolist()) if k >= 0]
    names = [model.expansion.matrix.names[k] for k in columns]
    if not isinstance(given, Mapping):
        if np.size(given) != len(names):
            raise InputError(f"atexog must be a dict, or one value for each of {show(names, 10)}.")
        return dict(zip(columns, np.ravel(given).astype(float), strict=True))
    positions = {key: columns[k] for k, name in enumerate(names) for key in (name, k)}
    if unknown := [key for key in given if key not in positions]:
        raise InputError(f"atexog has {show(unknown)}, but the columns are {show(names, 10)}.")
    if any(np.ndim(value) for value in given.values()):
        raise InputError("atexog takes one value for each column. Call it once for each point.")
    return {positions[key]: float(value) for key, value in given.items()}
