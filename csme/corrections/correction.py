"""What every correction is, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.causal.mediator import Mediator
from csme.corrections.extrapolation import Extrapolant
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.covariances import InfluenceFunction, Sandwich
from csme.estimating.roots import Search
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.exceptions import CsmeError, FitError, UnsupportedError
from csme.families import links
from csme.families.residuals import Residual
from csme.inputs import Family
from csme.likelihood.posterior_views import PosteriorViews
from csme.measurement.covariance import ErrorModel
from csme.measurement.description import Measurement
from csme.measurement.labels import SURELY_SEEN, of_partial_audit
from csme.measurement.misclassification import Rates, correct_labels, with_copies
from csme.measurement.outside import check_semidefinite
from csme.measurement.views import View, WorkingData, without_noise
from csme.outcomes.glm import GeneralisedLinear
from csme.outcomes.regression import Estimator
from csme.specification.specification import Specification

# A central difference must span many rows to see the slope of a sum of jumps.
_STEP_FACTOR_FOR_JUMPS = 200


class FittedSubset(NamedTuple):
    """What a solution has besides, if its view holds only on the rows that have references.

    Attributes
    ----------
    weights
        Those of the subset, which are zero outside it.
    before_weights
        The blocks before those of the last fit's propensity weights.
    cohort
        A view whose copies stand for the true values of all rows, where an effect needs one.
    """

    weights: Array
    before_weights: Stack
    cohort: View | None


class Simulation(NamedTuple):
    """What a solution has besides, if it was extrapolated along these `curves` from many fits."""

    influence: Callable[[Sandwich], InfluenceFunction]
    curves: Sequence[Extrapolant]


@dataclass(frozen=True)
class Solution:
    """A solved `stack`, with what effects and checks need to know of how it was solved.

    Attributes
    ----------
    upstream, view
        The blocks that come before any weighting, and the exposures as those describe them.
    rates
        The rates of each misclassified variable, by its position.
    error
        The classical error covariance, after the blocks that estimate it.
    estimator
        What runs an exact score on `view`, if one was used.
    likelihood
        The model of the true values with its nodes, if the solution sums over those.
    remarks, warnings
        What the summary should say of this solution.
    """

    stack: Stack
    upstream: Stack
    view: View
    rates: Mapping[int, Rates] = field(default_factory=dict)
    error: tuple[Stack, Callable[[At], Array]] | None = None
    estimator: Estimator | None = None
    subset: FittedSubset | None = None
    simulation: Simulation | None = None
    likelihood: PosteriorViews | None = None
    remarks: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @property
    def propensity_view(self) -> View:
        """The view to which propensity weights were fitted."""
        return self.view if self.simulation is None else without_noise(self.view)

    @property
    def subset_weights(self) -> Array | None:
        return None if self.subset is None else self.subset.weights

    @property
    def cohort(self) -> View | None:
        return None if self.subset is None else self.subset.cohort


class Solver(Protocol):
    """A correction set up for one specification. The bootstrap calls it with other counts."""

    def __call__(
        self, stack: Stack, study: ExternalStudy, search: Search, covariance: Sandwich | None
    ) -> Solution:
        """Solve an empty `stack`. `covariance` is the one that will be asked for first, if any."""


class Assumes(NamedTuple):
    """What a correction relies on. The checks test as much of it as the data can show.

    Attributes
    ----------
    classical_error
        Even of a variable with `validation=`, whose subset then only gives the error's size.
    normal_error
    outcome_distribution
        More of it than its mean.
    size_is_covariate
        That the size of a row's error tells nothing of its outcome.
    nondifferential_error
        That the error itself tells nothing of the outcome, and that wrong labels depend on the
        true level alone.
    error_stays_whole
        That adjusting for the exact terms takes none of the error variance away.
    random_subset
        That the rows with a reference stand for all.
    score_on_subset
        That an exact score holds there, for any exposure without a reference.
    calibration_model
        That the truth can be predicted from the measurements.
    estimates_agree
        That the fits of the whole study and of its subset, which it pools, have one limit.
    model_of_truth
        That the true values and the readings have the distributions that it gives them.
    """

    classical_error: bool = False
    normal_error: bool = False
    outcome_distribution: bool = False
    size_is_covariate: bool = False
    nondifferential_error: bool = False
    error_stays_whole: bool = False
    random_subset: bool = False
    score_on_subset: bool = False
    calibration_model: bool = False
    estimates_agree: bool = False
    model_of_truth: bool = False


class Correction(ABC):
    """A way of estimating the coefficients of the true exposures from the measured ones."""

    name: ClassVar[str]
    """As `correction=` spells it."""

    has_options: ClassVar[bool] = False
    """If so, it is a public dataclass, which `storage/encoding.py` saves by its fields."""

    corrects: ClassVar[bool] = True

    @property
    @abstractmethod
    def label(self) -> str:
        """The correction's name in a summary's header."""

    @property
    @abstractmethod
    def assumes(self) -> Assumes: ...

    @abstractmethod
    def solver(self, spec: Specification) -> Solver:
        """Set up all that no resample changes, and refuse what it cannot correct."""

    def is_exact(self, spec: Specification) -> bool:
        """Whether it is consistent under its assumptions, and no approximation."""
        return True

    def remarks(self, spec: Specification) -> Iterator[str]:
        """Yield facts about the method that the summary's header leaves out."""
        yield from ()

    @property
    def columns(self) -> list[str]:
        """The columns of the data that its options name."""
        return []

    @property
    def predictors(self) -> Sequence[str]:
        """The terms that it adds to the covariates."""
        return ()

    def as_argument(self, family: Family) -> object:
        """Return the value of `correction=` that asks for just this, in a model of that family."""
        return self if self.has_options else self.name

    def residual(self, model: GeneralisedLinear) -> Residual:
        """Return the residual of the score that it solves where there is no error."""
        return model.residual

    def prepare(self, spec: Specification) -> Solver:
        """Return its `solver`, or refuse. A refusal gives its cause, and names no correction."""
        if self.corrects:
            self._check_applies(spec)
        solver = self.solver(spec)
        return solver if spec.mediator is None else _with_mediator(solver, spec.mediator)

    def obstacle(self, spec: Specification) -> str | None:
        """Return why it cannot correct this specification, or None if it can."""
        try:
            self.prepare(spec)
        except CsmeError as refusal:
            return str(refusal)
        return None

    @property
    def spelling(self) -> str:
        """The argument that asks for it, as a message shows that."""
        return f"correction={self.name!r}"

    def _check_applies(self, spec: Specification) -> None:
        """Refuse errors that no correction takes, or that are not classical where it needs that."""
        measurement = spec.measurement
        for flag in spec.beyond_additive:
            raise UnsupportedError(
                f"{self.spelling} takes each reading as the truth plus an error, which under "
                f"{flag.options.beyond_additive[0]}= that of {flag.name} is not."
            )
        _check_can_be_corrected(spec)
        if spec.mediator is not None and not spec.mediator.expansion.entire:
            raise UnsupportedError(
                f"{self.spelling} cannot correct {spec.mediator.expansion.highest} in mediator=."
            )
        _check_audits_of_numbers(measurement)
        if self.assumes.classical_error:
            measurement.check_classical(self.spelling)
        self._check_covariance(spec)

    def _check_covariance(self, spec: Specification) -> None:
        """Refuse several errors whose estimated covariance is impossible."""
        if len((measurement := spec.measurement).names) > 1:
            cov = self.error_model(measurement).mean(spec.dataset.stack)[:, :, None]
            check_semidefinite(cov, measurement.names, "the estimated error covariance")

    def error_model(self, measurement: Measurement, single: bool = False) -> ErrorModel:
        """Return the classical error that it corrects: of row means, or of a `single` reading."""
        return measurement.error_model(self.assumes.classical_error, single)

    def error_cov(self, spec: Specification, single: bool = True) -> pd.DataFrame:
        """Return the covariance of the classical error that it corrects, averaged over rows."""
        names, error = spec.measurement.names, self.error_model(spec.measurement, single)
        return pd.DataFrame(error.mean(spec.dataset.stack), index=names, columns=names)


def _with_mediator(solver: Solver, mediator: Mediator) -> Solver:
    """Return the solver that goes on to fit the mediator's model, on the same true values."""

    def solve(
        stack: Stack, study: ExternalStudy, search: Search, covariance: Sandwich | None
    ) -> Solution:
        solution = solver(stack, study, search, covariance)
        view = solution.cohort or solution.view
        return replace(solution, stack=mediator.fit(solution.stack, view))

    return solve


def measured_view(spec: Specification, error: Callable[[At], Array]) -> View:
    """Return the data as they were measured, with the exposures' part of the `error` covariance."""
    outcome, size = spec.outcome.y, len(spec.exposures)

    def measured(at: At) -> list[WorkingData]:
        y, cov = outcome[at.rows], error(at)[:size, :size]
        if (moves := spec.measurement.moves(at)) is None:
            return [WorkingData(y, cov)]
        return [WorkingData(y + moves[size], cov, moves[:size] if size else None)]

    return measured


def classical_view(
    spec: Specification, stack: Stack, study: ExternalStudy, error: Callable[[At], Array]
) -> tuple[Stack, View, Mapping[int, Rates]]:
    """Return the stack with the labels' rates, the measured view with its copies, and the rates."""
    stack, parts, rates = correct_labels(
        dict(enumerate(spec.measurement.misclassified)), stack, study
    )
    return stack, with_copies(measured_view(spec, error), parts, spec.outcomes), rates


def beyond_calibration(spec: Specification) -> str | None:
    """Return what makes it wrong to put predicted true values into the model, if anything does."""
    measurement, confounders = spec.measurement, spec.mismeasured_confounders
    if measurement.misclassified:
        return f"{measurement.misclassified[0].name} is misclassified"
    if measurement.outcome is not None and not links.is_linear(spec.reported.family):
        return (
            f"the outcome {measurement.outcome.name} is mismeasured in a model that is not linear"
        )
    if spec.mediator is not None:
        return "a mediation needs the true values' spread, and not just their predictions"
    if spec.outcome.is_of_matched_sets:
        return "each set has a level of the exposure of its own"
    if not spec.has_few_strata:
        return "each stratum has a level of the exposure of its own, which these data cannot give"
    if confounders and spec.propensity:
        return f"the weights depend on the mismeasured confounder {confounders[0].name}"
    positions = [spec.exposures.index(flag.column) for flag in confounders]
    if spec.reported.expansion.design.degree_in(positions) > 1:
        return f"a curve or product of the mismeasured confounder {confounders[0].name} is averaged"
    return None


def _check_audits_of_numbers(measurement: Measurement) -> None:
    """Refuse a 0/1 variable, taken as a number, whose true values are all for one label."""
    for variable in measurement.variables if measurement.validated is None else ():
        if variable.has_true_values and (is_known := ~np.isnan(variable.reference)).any():
            labels, values = variable.values[is_known], variable.values
            is_of_one = not np.ptp(labels) and np.isin(values, (0, 1)).all()
            if is_of_one and len(labels) * np.mean(values != labels[0]) > SURELY_SEEN:
                right = float(np.mean(labels == variable.reference[is_known]))
                raise FitError(of_partial_audit(variable.name, 1 - int(labels[0]), right, True))


def _check_can_be_corrected(spec: Specification) -> None:
    """Refuse what no correction takes."""
    measurement, family, obstacle = spec.measurement, spec.reported.family, beyond_calibration(spec)
    if spec.refusal and (measurement.misclassified or not spec.errors_are_zero):
        raise UnsupportedError(spec.refusal)
    if obstacle is None:
        return
    outcome = measurement.outcome
    if outcome is not None and not (outcome.has_reference and measurement.validated is None):
        reason = obstacle if links.is_linear(family) else f"under the {links.describe(family)}"
        raise UnsupportedError(
            f"The error in the outcome {outcome.name} can be corrected here only with validation= "
            f"in the data itself ({reason}). An error of mean zero in an outcome does no harm, so "
            "for one of that kind take mis() off it."
        )
    if instrumented := measurement.instrumented:
        raise UnsupportedError(
            f"The instrument of {instrumented[0].name} needs a calibration, which does not apply "
            f"here: {obstacle}. If it is a second measurement on the same scale, give it as "
            "replicates=."
        )
    if biomarkers := [v.name for v in measurement.exposures if v.has_biomarker]:
        raise UnsupportedError(
            f"The biomarker of {biomarkers[0]} needs a calibration, which does not apply here: "
            f"{obstacle}. If the biomarker has repeats, fit the rows that have it, with "
            "mis(b1, replicates=[b2])."
        )


def with_steps_for(spec: Specification, stack: Stack) -> Stack:
    """Return the stack, with longer steps in its differences if a design may have jumps."""
    smooth = spec.outcome.expansion.entire and spec.reported.expansion.entire
    return stack if smooth else stack.widened(_STEP_FACTOR_FOR_JUMPS)


def check_few_copies(harm: Callable[[float, float], float], counts: Array | None) -> None:
    """Refuse frequency weights so large that one simulated error for each row would do harm.

    `harm` takes the mean number of copies and the total, and may come to a fifth.
    """
    if counts is None or counts.max() <= 1:
        return
    if harm(counts @ counts / counts.sum(), counts.sum()) > 0.2:
        raise UnsupportedError(
            "Simulated errors are drawn once per row, so with freq_weights this large the result "
            "would differ from that of the repeated rows. Repeat the rows."
        )
