"""What all models share: a specification, the correction chosen for it, and `fit`."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, ClassVar, NoReturn, Self

from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from csme.algebra import Array
from csme.checks.evidence import Evidence
from csme.checks.remedies import refuted
from csme.corrections.advice import prepared
from csme.corrections.automatic import choose
from csme.corrections.correction import Correction
from csme.exceptions import ErrorTooLargeError, UnsupportedError, check_count, is_read_by, warn
from csme.fitting.fit import Fit, solve
from csme.fitting.other_roots import corrections_with_a_root
from csme.fitting.settings import Settings, read_start
from csme.inputs import FrameLike
from csme.models import habits
from csme.models.options import Options, check_options, without_aliases
from csme.results.layouts import results_of
from csme.results.origin import Origin
from csme.results.results import Results
from csme.specification.specification import Specification
from csme.storage import formats
from csme.storage.encoding import Encoded
from csme.storage.formats import SavedResamples
from csme.storage.recipe import Recipe, encoded_recipe
from csme.storage.solving_again import resamples_of


class Model:
    """The base of the model classes.

    Attributes
    ----------
    formula : str
    family : statsmodels family
    endog_names : str
    exog_names : list of str
    """

    _estimator: ClassVar[str]

    def __init__(self, formula: str, data: FrameLike, options: Options, **own: object) -> None:
        """Read and check the model. `own` are the arguments that only some classes take."""
        check_options(options, [*inspect.signature(type(self)).parameters][:-1])
        keywords = without_aliases(options) | own
        self._spec, asked = Recipe(self._estimator, formula, data, keywords).specified()
        self.formula, self.family = formula, self._spec.arguments.family
        self._correction, self._choice = choose(self._spec, asked)
        # Preparing here refuses a combination that cannot work before fit() is called.
        self._solver = prepared(self._spec, self._correction)

        self.endog_names, self.exog_names = self._spec.outcome_name, list(self._spec.reported.names)
        # statsmodels' tests and tables look for the names here.
        self.data = SimpleNamespace(param_names=self.exog_names, cov_names=self.exog_names)

    @classmethod
    def from_formula(cls, formula: str, data: FrameLike, *arguments: Any, **keywords: Any) -> Self:
        """The same as calling the class, under statsmodels' name for it.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> model = csme.GLM.from_formula("y ~ mis(x, var=1)", data)
        >>> model.fit().params.round(2)
        Intercept    1.95
        mis(x)       1.10
        dtype: float64
        """
        return cls(formula, data, *arguments, **keywords)

    @property
    def endog(self) -> Array:
        """The outcome in the rows that are used; with trials, the successes. NaN if it was lost."""
        return self._spec.reported.endog.copy()

    @property
    def exog(self) -> Array:
        """The design matrix at the measured values."""
        if is_read_by("statsmodels"):  # its plots and tables would fit the measured values afresh
            raise UnsupportedError(
                "This function of statsmodels works from the measured values, so it would "
                "show the uncorrected fit. For a plot, use dose_response().plot(); for tests of "
                "terms, wald_test_terms()."
            )
        return self._spec.reported.expansion.matrix.as_measured().T

    def fit(
        self,
        cov_type: str = "sandwich",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        start_params: ArrayLike | None = None,
        maxiter: int | None = None,
        *,
        disp: object = None,
        method: str | None = None,
        tol: float | None = None,
        **others: object,
    ) -> Results:
        """Solve the estimating equations.

        Parameters
        ----------
        cov_type : str, default "sandwich"
            ``"sandwich"`` (or ``"HC0"``), ``"HC1"``, ``"bias_corrected"`` (Fay and Graubard's),
            ``"HC3"``, ``"cluster"``, ``"HAC"``, ``"bootstrap"``, or ``"fieller"`` for intervals
            that allow for a poorly known error size. Each covers every estimated step. With
            ``absorb=``, ``"sandwich"`` clusters on the first absorbed column, and ``"HC0"`` does
            not.
        cov_kwds : dict, optional
            For ``"bias_corrected"``, ``bound`` (0.75). For ``"cluster"``, ``groups`` in one or two
            columns, the ``strata`` of a survey, and ``use_correction`` (True). For ``"HAC"``,
            ``maxlags``, ``kernel`` ("bartlett") and ``use_correction`` (False). For ``"fieller"``,
            ``groups`` and ``strata``. For ``"bootstrap"``, ``reps`` (1000), ``seed``, ``n_jobs``,
            ``groups`` to resample whole clusters, and ``strata``, by default the validation or
            replicate subset and the rest. Groups and strata are a column's name or an array.
        use_t : bool, default False
            Use Student's t in tests and intervals.
        start_params : array_like, optional
            Where the search for the uncorrected root starts. The estimate is the root joined to
            that one, whatever the start.
        maxiter : int, optional
            The most Newton steps in one search. Reaching it gives a warning, and results whose
            ``converged`` is False. The likelihood correction has a search of its own, and ignores
            both this and ``start_params``.
        disp, method, tol : optional
            Accepted as in statsmodels, to no effect: nothing is printed, and Newton's method
            always runs to rounding. An optimiser such as ``"bfgs"`` is refused.
        **others
            Refused, with the reason.

        Returns
        -------
        Results

        Raises
        ------
        csme.exceptions.ErrorTooLargeError
            If the error is larger than the data allow. The message gives the largest.
        csme.exceptions.FitError
            If the equations have no root for another reason, such as separation.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> model = csme.ols("y ~ mis(x, replicates=[x2])", data)
        >>> model.fit(cov_type="HC3").bse.round(3)
        Intercept    0.266
        mis(x)       0.345
        dtype: float64
        """
        habits.check_fit_arguments(method, tol, others)
        spec, correction = self._spec, self._correction
        if maxiter is not None:
            check_count("maxiter", maxiter, 1)
        start = read_start(start_params, spec)
        settings = Settings(
            use_t=bool(use_t), start_params=start, maxiter=maxiter, choice=self._choice
        )
        settings = settings.with_cov(cov_type, cov_kwds, spec)
        try:
            fit = solve(spec, correction, settings, self._solver)
        except ErrorTooLargeError as error:
            causes = refuted(Evidence(spec, correction, settings)).values()
            ways_out = () if causes else corrections_with_a_root(spec, correction)
            raise ErrorTooLargeError(" ".join([str(error), *causes, *ways_out])) from None
        if not fit.converged:
            message = f"The fit did not converge in maxiter={maxiter} steps. Raise it."
            warn(message, ConvergenceWarning)
        origin = Fitted(self, fit)
        for warning in origin.warnings.values():
            warn(warning)
        return results_of(origin)

    def __getattr__(self, name: str) -> NoReturn:
        if name in habits.MEMBERS:
            raise AttributeError(f"csme's models have no {name}. {habits.MEMBERS[name]}")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __repr__(self) -> str:
        family, link = self._spec.reported.heading[:2]
        kind = type(self).__name__
        return f"<csme.{kind} {self.formula!r}, {family} family with the {link} link>"

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Return a model with names of its own, which shares the unchanging specification."""
        twin = copy.copy(self)
        twin.exog_names = list(self.exog_names)
        twin.data = SimpleNamespace(param_names=twin.exog_names, cov_names=twin.exog_names)
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return formats.model_state(encoded_recipe(self._spec, self._correction)).__reduce__()


class Fitted(Origin):
    """The origin of results that were solved here."""

    def __init__(self, model: Model, fit: Fit) -> None:
        self.model, self.fit = model, fit

    @property
    def names(self) -> tuple[str, Sequence[str]]:
        """The model's present names, which statsmodels' users change to relabel their tables."""
        return self.model.endog_names, self.model.exog_names

    def derived(self, fit: Fit) -> Fitted:
        return Fitted(model_of(fit, like=self.model), fit)

    def for_saving(self) -> tuple[Encoded, SavedResamples | None]:
        fit = self.fit
        return encoded_recipe(fit.spec, fit.correction, fit.settings.columns), resamples_of(
            fit.uncertainty
        )


def specification_of(model: Model) -> tuple[Specification, Correction]:
    """Return a model's specification and its correction, which it keeps from its users."""
    return model._spec, model._correction


def model_of(fit: Fit, like: Model) -> Model:
    """Return a model `like` this one, with the specification and the correction of a fit."""
    if fit.spec is like._spec and fit.correction is like._correction:
        return like
    model = copy.copy(like)
    model._spec, model._correction = fit.spec, fit.correction
    model._solver = fit.correction.prepare(fit.spec)
    return model
