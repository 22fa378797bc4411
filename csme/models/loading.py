"""Opening saved results: their numbers at once, and their model when it is first needed."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from csme.exceptions import InputError, warn
from csme.fitting.distribution_fit import DistributionFit
from csme.fitting.fit import Fit
from csme.fitting.means_fit import MeansFit
from csme.formula.frames import Frame
from csme.models import classes, discrete_models, mediation_model
from csme.models.distribution import (
    Distribution,
    FittedCategory,
    FittedDistribution,
    problem_of,
    spec_of,
)
from csme.models.model import Fitted, Model, model_of, specification_of
from csme.results.category_results import CategoryResults
from csme.results.distribution_origin import CategoryOrigin, DistributionOrigin
from csme.results.distribution_results import DistributionResults
from csme.results.layouts import results_of
from csme.results.origin import Origin
from csme.storage import files, formats
from csme.storage.bytecode import OtherPythonError
from csme.storage.encoding import Encoded
from csme.storage.files import File
from csme.storage.formats import (
    Contents,
    SavedCategory,
    SavedDistribution,
    SavedFit,
    SavedResamples,
)
from csme.storage.recipe import decode_recipe
from csme.storage.record import Estimates
from csme.storage.solving_again import fit_category_again, fit_distribution_again, solve_again


def load(fname: File) -> Any:
    """Open results that were saved with `Results.save` or pickled.

    .. warning:: Like any pickle, the file can run code. Open only files that you trust.

    Parameters
    ----------
    fname : path or binary file

    Returns
    -------
    Results, DistributionResults or CategoryResults
        Whole: it predicts, and gives dose-response curves and other covariances.

    Notes
    -----
    The coefficients, covariance, intervals and summary are the saved ones, and nothing is solved
    for them. Anything else solves the model again on first use, from the columns that the file
    holds, and warns if that no longer gives the saved numbers. That is refused if the model calls
    a function from a script or notebook, and another version of Python saved it.

    Examples
    --------
    >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
    >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
    >>> result.save("fit.csme")
    >>> csme.load("fit.csme").params.equals(result.params)
    True
    """
    contents = formats.read(files.read_bytes(fname), files.name_of(fname))
    if contents.fit is None:
        return _model(contents)
    if isinstance(contents.fit, SavedDistribution):
        return DistributionResults(LoadedDistribution(contents, contents.fit))
    if isinstance(contents.fit, SavedCategory):
        return CategoryResults(LoadedCategory(contents, contents.fit))
    return results_of(Loaded(contents, contents.fit))


# Files refer to the function by this name, which must outlive any move of the module.
load.__module__ = "csme"


def _model(contents: Contents) -> Any:
    """Build the model of a saved file again from its recipe."""
    try:
        recipe = decode_recipe(contents.recipe)
    except OtherPythonError:
        raise
    except Exception as error:  # an object of the user's own can fail in any way
        raise InputError(
            f"The saved model cannot be built here ({type(error).__name__}: {error}). A function "
            "of your own in it needs its module, and the versions of Python and of the libraries "
            "that saved it."
        ) from error
    data = Frame(recipe.data, "the columns that were saved")
    kinds = {
        **vars(classes),
        **vars(discrete_models),
        **vars(mediation_model),
        "Distribution": Distribution,
    }
    return kinds[recipe.estimator](recipe.formula, data, **recipe.keywords)


class Loaded(Origin):
    """The origin of saved results. What the file does not hold comes from a new fit."""

    def __init__(self, contents: Contents, saved: SavedFit) -> None:
        self._contents, self._saved = contents, saved
        self.settings = saved.settings
        if saved.record is None:
            self.estimates = self._format_1_estimates()
        else:
            self.estimates, self.report, self.error_cov, self.nuisance = saved.record

    @cached_property
    def model(self) -> Model:
        model: Model = _model(self._contents)
        if len(model.exog_names) == len(self._saved.coefficients.names):
            model.exog_names[:] = self._saved.coefficients.names
        if self._saved.record is not None:
            model.endog_names = self._saved.record.report.outcome
        return model

    @property
    def is_mediation(self) -> bool:
        return self._saved.record is not None and bool(self._saved.record.report.effects)

    @property
    def names(self) -> tuple[str, Sequence[str]]:
        record, saved = self._saved.record, self._saved.coefficients.names
        if "model" not in vars(self):  # it need not be built for this
            return "" if record is None else record.report.outcome, saved
        own = self.model.exog_names
        return self.model.endog_names, own if len(own) == len(saved) else saved

    @cached_property
    def fit(self) -> Fit:  # type: ignore[override]  # it is solved on first use
        spec, correction = specification_of(self.model)
        return solve_again(spec, correction, self._saved, self._contents.written_by)

    def derived(self, fit: Fit) -> Origin:
        return Fitted(model_of(fit, like=self.model), fit)

    def for_saving(self) -> tuple[Encoded, SavedResamples | None]:
        return self._contents.recipe, self._saved.resamples

    def _format_1_estimates(self) -> Estimates:
        """Return the coefficients of a file of format 1, with their model's counts and terms."""
        (names, params, cov), drawn = self._saved.coefficients, self._saved.resamples
        resampled = None
        if drawn is not None:
            resampled = drawn.estimates[:, [drawn.labels.index(("coefficients", n)) for n in names]]
        converged = self.settings.maxiter is None
        try:
            spec, _ = specification_of(self.model)
        except OtherPythonError as error:
            warn(f"{error} A file of csme 0.1.0 holds only the coefficients and their covariance.")
            unknown: Any = np.nan
            return Estimates(names, names, params, cov, resampled, unknown, unknown, converged, "")
        converged = converged or self.fit.converged
        estimates = Estimates.given(spec, params, cov, converged)._replace(resampled=resampled)
        if estimates.names != names:
            return estimates._replace(names=names, terms=names)
        return estimates


class LoadedDistribution(DistributionOrigin):
    """The origin of a saved distribution. What the file does not hold comes from a new fit."""

    def __init__(self, contents: Contents, saved: SavedDistribution) -> None:
        self._contents, self._saved = contents, saved
        self.settings, self.resamples, self.record = saved

    @cached_property
    def model(self) -> Distribution:
        model: Distribution = _model(self._contents)
        return model

    @cached_property
    def fit(self) -> DistributionFit:  # type: ignore[override]  # it is fitted on first use
        return fit_distribution_again(
            spec_of(self.model), problem_of(self.model), self._saved, self._contents.written_by
        )

    def derived(self, fit: DistributionFit) -> DistributionOrigin:
        return FittedDistribution(self.model, fit)

    def recipe(self) -> Encoded:
        return self._contents.recipe


class LoadedCategory(CategoryOrigin):
    """The origin of a category's saved distribution. What the file lacks comes from a new fit."""

    def __init__(self, contents: Contents, saved: SavedCategory) -> None:
        self._contents, self._saved = contents, saved
        self.settings, self.record = saved

    @cached_property
    def model(self) -> Distribution:
        model: Distribution = _model(self._contents)
        return model

    @cached_property
    def fit(self) -> MeansFit:  # type: ignore[override]  # it is fitted on first use
        return fit_category_again(spec_of(self.model), self._saved, self._contents.written_by)

    def derived(self, fit: MeansFit) -> CategoryOrigin:
        return FittedCategory(self.model, fit)

    def recipe(self) -> Encoded:
        return self._contents.recipe
