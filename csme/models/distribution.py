"""The model of a true variable's distribution."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypedDict, Unpack

from csme.checks.distribution_warnings import causes_of_failure
from csme.corrections.truth_fitting import TruthProblem
from csme.exceptions import FitError, OptionError, suggest, warn
from csme.fitting.distribution_fit import DistributionFit, asked_form, settings_with_cov
from csme.fitting.means_fit import MeansFit, is_of_a_category
from csme.fitting.settings import Settings
from csme.formula.parsing import with_right_side
from csme.inputs import ColumnLike, FrameLike, Names, SubsetLike
from csme.measurement.outside import ErrorCovLike
from csme.models.options import Options, documented
from csme.results.category_results import CategoryResults
from csme.results.distribution_origin import CategoryOrigin, DistributionOrigin
from csme.results.distribution_results import DistributionResults
from csme.specification.specification import Specification
from csme.storage import formats
from csme.storage.encoding import Encoded
from csme.storage.recipe import Recipe, encoded_recipe


class DistributionOptions(TypedDict, total=False):
    """The keywords of the other models that a distribution takes."""

    error_cov: ErrorCovLike | None
    validation_data: FrameLike | None
    validation_weights: ColumnLike | None
    sampling_weights: ColumnLike | None
    freq_weights: ColumnLike | None
    subset: SubsetLike | None
    missing: str
    eval_env: int | Mapping[str, object]


@documented
class Distribution:
    """The distribution of a true variable, from readings that have an error.

    Parameters
    ----------
    {distribution}

    Examples
    --------
    >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
    >>> csme.Distribution("mis(x, var=1)", data).fit().sd().estimate.round(2)
    array([0.93])
    """

    def __init__(
        self,
        formula: str,
        data: FrameLike,
        *,
        components: int | None = None,
        spread: Names | None = None,
        **options: Unpack[DistributionOptions],
    ) -> None:
        _check_options(options)
        keywords = {"components": components, "spread": spread, **options}
        self.formula = formula
        self._spec = Recipe("Distribution", with_right_side(formula), data, keywords).specified()[0]
        self._problem = None
        if not is_of_a_category(self._spec):
            self._problem = TruthProblem.of(self._spec, self._spec.measurement.variables[0])
            asked_form(self._spec, self._problem)  # for its errors, before fit() is called
        elif components is not None or spread is not None:
            raise OptionError("components= and spread= are for a number, and this is a category.")

    def fit(
        self,
        cov_type: str = "sandwich",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        disp: object = None,
    ) -> Any:
        """Fit the model, and check it against the readings.

        Parameters
        ----------
        cov_type, cov_kwds
            As for the ``fit`` of a regression, but for ``"fieller"``. The bootstrap keeps the
            number of normals and the terms of the spread.
        use_t : bool, default False
            Use Student's t in intervals.
        disp : optional
            Accepted as in statsmodels, to no effect.

        Returns
        -------
        csme.results.DistributionResults or csme.results.CategoryResults
            The second for a category, or for a score whose true values are 0 and 1.

        Raises
        ------
        csme.exceptions.ErrorTooLargeError
            If the readings vary no more than their error would make them.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> model = csme.distribution("mis(x, replicates=[x2])", data)
        >>> model.fit("cluster", {"groups": data.index // 4}).mean().se.round(3)
        array([0.067])
        """
        settings = settings_with_cov(Settings(use_t=bool(use_t)), cov_type, cov_kwds, self._spec)
        if self._problem is None:
            category = FittedCategory(self, MeansFit(self._spec, settings))
            for warning in category.warnings:
                warn(warning)
            return CategoryResults(category)
        try:
            origin = FittedDistribution(
                self, DistributionFit.of(self._spec, self._problem, settings)
            )
        except FitError as error:
            raise type(error)(
                " ".join([str(error), *causes_of_failure(self._spec, settings)])
            ) from None
        for warning in origin.warnings:
            warn(warning)
        return DistributionResults(origin)

    def __repr__(self) -> str:
        return f"<csme.Distribution {self.formula!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return formats.model_state(encoded_recipe(self._spec, None)).__reduce__()


@documented
def distribution(
    formula: str,
    data: FrameLike,
    *,
    components: int | None = None,
    spread: Names | None = None,
    **options: Unpack[DistributionOptions],
) -> Distribution:
    r"""The distribution of a true variable: its percentiles, its shares, or a prevalence.

    Parameters
    ----------
    {distribution}

    Returns
    -------
    Distribution

    Notes
    -----
    On the scale :math:`g` of any ``transform=``, reading :math:`j` of a row with the terms
    :math:`Z` is

    .. math:: g(W_j) = T + d_j + c'V_j + u_j, \qquad T = a'Z + \exp(b'Z)\, e,

    where :math:`u` is normal, :math:`e` a mixture of normals, and :math:`d` and :math:`V` come from
    ``drift=`` and ``adjust=``. The true value is the long-run mean of the readings. With
    ``components=1`` and ``spread=[]`` this is the model of the NCI method (Tooze et al. 2010).

    A category has shares instead, and 0/1 readings are one unless their size is given. Rates are
    inverted (Rogan and Gladen 1978); true values in a subset are raked, which assumes nothing of
    the labels; and raters have the model of Dawid and Skene (1979).

    Examples
    --------
    >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
    >>> result = csme.distribution("mis(x, replicates=[x2])", data).fit()
    >>> result.quantile([0.05, 0.95]).estimate.round(2)
    array([-1.78,  1.54])
    >>> data.x.quantile([0.05, 0.95]).round(2).tolist()
    [-2.25, 2.22]
    """
    return Distribution(formula, data, components=components, spread=spread, **options)


def _check_options(options: DistributionOptions) -> None:
    """Refuse an option that a distribution does not take, with a hint."""
    known = ["components", "spread", *DistributionOptions.__annotations__]
    for name in options.keys() - known:
        hint = (
            " It belongs to a regression."
            if name in Options.__annotations__
            else suggest(name, known)
        )
        if name in ("weights", "var_weights"):
            hint = " A survey's weights are sampling_weights=, and counts are freq_weights=."
        raise OptionError(
            f"A distribution has no option {name!r}.{hint} The options are: {', '.join(known)}."
        )


class FittedDistribution(DistributionOrigin):
    """The origin of a distribution that was fitted here."""

    def __init__(self, model: Distribution, fit: DistributionFit) -> None:
        self.model, self.fit, self.settings = model, fit, fit.settings

    def derived(self, fit: DistributionFit) -> FittedDistribution:
        return FittedDistribution(self.model, fit)

    def recipe(self) -> Encoded:
        return encoded_recipe(self.fit.spec, None, self.settings.columns)


class FittedCategory(CategoryOrigin):
    """The origin of a category's distribution that was fitted here."""

    def __init__(self, model: Distribution, fit: MeansFit) -> None:
        self.model, self.fit, self.settings = model, fit, fit.settings

    def derived(self, fit: MeansFit) -> FittedCategory:
        return FittedCategory(self.model, fit)

    def recipe(self) -> Encoded:
        return encoded_recipe(self.fit.spec, None, self.settings.columns)


def spec_of(model: Distribution) -> Specification:
    """Return a model's specification, which it keeps from its users."""
    return model._spec


def problem_of(model: Distribution) -> TruthProblem:
    """Return the problem of a number's model."""
    assert model._problem is not None
    return model._problem
