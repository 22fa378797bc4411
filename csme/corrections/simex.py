"""Simulation extrapolation: add more error, watch the estimates move, extrapolate to none."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from csme.algebra import Array, row_chunks, rowwise
from csme.corrections.correction import (
    Assumes,
    Correction,
    Simulation,
    Solution,
    Solver,
    check_few_copies,
    classical_view,
    with_steps_for,
)
from csme.corrections.extrapolation import PARAMETERS, Extrapolant, extrapolate
from csme.estimating import parallel
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.covariances import InfluenceFunction, Sandwich
from csme.estimating.roots import Search
from csme.estimating.stack import Stack
from csme.estimating.values import At, remembered
from csme.exceptions import (
    CsmeError,
    FitError,
    OptionError,
    UnsupportedError,
    check_choice,
    check_count,
)
from csme.inputs import Seed
from csme.measurement.observed_variance import check_error_is_smaller
from csme.measurement.views import View, WorkingData, each_copy, without_noise
from csme.outcomes.regression import Estimator
from csme.specification.specification import Specification

# Far below the simulation's own noise, since the error left is about its square.
_REFIT_TOLERANCE = 1e-3
_DRAWS_PER_TASK = 10


@dataclass(frozen=True)
class Simex(Correction):
    r"""Simulation extrapolation with options, for ``correction=``.

    Parameters
    ----------
    lambdas : sequence of float, default (0.5, 1, 1.5, 2)
        The multiples of the error covariance to add.
    draws : int, default 100
        Refits at each multiple.
    extrapolation : {"quadratic", "linear", "rational"}, default "quadratic"
        The curve through each coefficient's mean estimates.
    seed : int or numpy.random.Generator, optional
        Seeds the added errors. Without one a seed is drawn, and shown in the summary.
    n_jobs : int, optional
        Processes for the refits, as in joblib. The result does not depend on it.

    Notes
    -----
    The estimates from :math:`W + \sqrt{\lambda}\,Z`, :math:`Z \sim N(0, S)`, are averaged over
    draws and extrapolated to :math:`\lambda = -1`. Their influence functions are averaged and
    extrapolated likewise, which gives every covariance type. The curve is a guess, so some bias
    usually remains.

    Examples
    --------
    >>> data = csme.simulation.logistic()(seed=1)
    >>> simex = csme.Simex(draws=20, seed=1)
    >>> model = csme.logit("y ~ mis(a, var=0.09) + l1", data, correction=simex)
    >>> model.fit().params.round(2)
    Intercept   -1.95
    mis(a)       0.75
    l1          -1.99
    dtype: float64
    """

    lambdas: Sequence[float] = (0.5, 1.0, 1.5, 2.0)
    draws: int = 100
    extrapolation: str = "quadratic"
    seed: Seed = None
    n_jobs: int | None = None

    name = "simex"
    label = "SIMEX"
    has_options = True
    assumes = Assumes(classical_error=True, nondifferential_error=True)

    def __post_init__(self) -> None:
        check_choice("extrapolation", self.extrapolation, PARAMETERS)
        check_count("draws", self.draws, 1)
        lambdas = np.unique(np.asarray(self.lambdas, dtype=float))
        lambdas, least = lambdas[lambdas != 0], PARAMETERS[self.extrapolation] - 1
        if len(lambdas) < least or not (np.isfinite(lambdas) & (lambdas > 0)).all():
            raise OptionError(
                f"{self.extrapolation} extrapolation needs at least {least} different positive "
                f"lambdas, not {self.lambdas!r}."
            )
        object.__setattr__(self, "lambdas", tuple(lambdas.tolist()))
        object.__setattr__(self, "seed", parallel.fix_seed(self.seed))

    def solver(self, spec: Specification) -> Solver:
        if not spec.measurement.variables:
            raise UnsupportedError("SIMEX is for continuous errors, and not for misclassification.")
        if spec.mediator is not None:
            raise UnsupportedError("SIMEX extrapolates one model, and a mediation has two.")
        rows = spec.dataset.stack
        # The harm is the bias, in standard errors.
        check_few_copies(lambda copies, total: copies / np.sqrt(total), rows.counts)
        scores = spec.outcome.ordinary_score()
        estimator = spec.estimator(scores.followed() if spec.measurement.misclassified else scores)
        error_model, sources = self.error_model(spec.measurement), _sources_of_errors(spec)

        def solve(
            stack: Stack, study: ExternalStudy, search: Search, covariance: Sandwich | None
        ) -> Solution:
            stack, error = error_model.fit(stack, study)
            stack, view, rates = classical_view(spec, with_steps_for(spec, stack), study, error)
            check_error_is_smaller(spec.observed_variance, stack, view)
            run = partial(_simulate_and_extrapolate, self, sources, stack, view, estimator, search)
            found = run(covariance)

            def influence(wanted: Sandwich) -> InfluenceFunction:
                averaged = (found if wanted is covariance else run(wanted)).influence
                assert averaged is not None
                return averaged

            return Solution(
                found.stack,
                stack,
                view,
                rates=rates,
                simulation=Simulation(influence, found.curves),
                remarks=list(self._curve_remarks(spec.reported.names, found.curves)),
                warnings=found.warnings,
            )

        return solve

    def is_exact(self, spec: Specification) -> bool:
        return False

    def remarks(self, spec: Specification) -> Iterator[str]:
        yield (
            f"SIMEX is an approximation: {self.extrapolation} extrapolation from lambda = "
            f"{', '.join(f'{x:g}' for x in self.lambdas)}; {self.draws} draws, seed {self.seed}."
        )

    def _curve_remarks(self, names: Sequence[str], curves: Sequence[Extrapolant]) -> Iterator[str]:
        """Yield a note on the coefficients whose rational curve gave place to a quadratic."""
        pairs = zip(names, curves, strict=True)
        quadratic = ", ".join(name for name, curve in pairs if curve.kind == "quadratic")
        if self.extrapolation == "rational" and quadratic:
            yield f"No rational curve without a pole fits {quadratic}; a quadratic was used."


@dataclass(frozen=True)
class _Extrapolated:
    """A `stack` with the extrapolated estimates, their `influence`, and their `curves`."""

    stack: Stack
    influence: InfluenceFunction | None
    curves: Sequence[Extrapolant]
    warnings: Sequence[str]


@dataclass
class _Sums:
    """The sums over some draws of the estimates and any `influences` at each lambda."""

    estimates: Any = 0.0
    influences: Sequence[InfluenceFunction] = ()
    failures: tuple[str, ...] = ()

    def add(self, other: _Sums) -> None:
        """Add the sums of other draws. Their influences are large, so they are added in place."""
        self.estimates += other.estimates
        self.failures += other.failures
        if not self.influences:
            self.influences = other.influences
        elif other.influences:
            for own, more in zip(self.influences, other.influences, strict=True):
                np.add(own.rows, more.rows, out=own.rows)
                np.add(own.outside, more.outside, out=own.outside)


def _sources_of_errors(spec: Specification) -> Array:
    """Return, as (exposures, rows), the first row that has the same error as each row."""
    dataset = spec.dataset
    sources = np.tile(np.arange(dataset.table.rows), (len(spec.exposures), 1))
    if (units := dataset.units) is not None:
        shared = {flag.column for flag in dataset.flags if flag.per}
        sources[[column in shared for column in spec.exposures]] = units.first_rows[units.codes]
    return sources


def _simulate_and_extrapolate(
    options: Simex,
    sources: Array,
    stack: Stack,
    view: View,
    estimator: Estimator,
    search: Search,
    covariance: Sandwich | None,
) -> _Extrapolated:
    """Fit with more error at each lambda, and extrapolate the mean estimates to lambda = -1.

    Their influences are extrapolated too, if a `covariance` is given. Each row takes the draw of
    its row in `sources`.
    """
    naive = estimator(stack, without_noise(view), search)
    seed = parallel.fix_seed(options.seed)
    shape = (len(view(stack.at(slice(0, 1)))[0].cov), stack.rows)

    def collect(fits: Sequence[Stack]) -> _Sums:
        influences = [] if covariance is None else [covariance.influence(fit) for fit in fits]
        return _Sums(np.array([fit.estimate for fit in fits]), influences)

    def refit(draws: range) -> _Sums:
        sums, starts = _Sums(), [naive.coefficients.estimate] * len(options.lambdas)
        for draw in draws:
            # Opposite pairs, and the same errors at every lambda, leave far less noise.
            errors = parallel.stream(seed, draw // 2).standard_normal(shape) * (-1) ** draw
            errors = np.take_along_axis(errors, sources, axis=1)
            try:
                with np.errstate(all="ignore"):
                    fits = [
                        estimator(
                            stack,
                            _with_more_error(view, errors * np.sqrt(multiple)),
                            Search(
                                start, tolerance=_REFIT_TOLERANCE, nearby=True, is_reported=False
                            ),
                        )
                        for multiple, start in zip(options.lambdas, starts, strict=True)
                    ]
                    sums.add(collect(fits))
            except CsmeError as error:
                sums.failures += (str(error),)
            else:
                starts = [fit.coefficients.estimate for fit in fits]
        return sums

    total, tasks = _Sums(), parallel.batches(options.draws, _DRAWS_PER_TASK)
    for sums in parallel.run(refit, tasks, options.n_jobs, "SIMEX"):
        total.add(sums)
    failed = len(total.failures)
    if failed > options.draws / 10:
        raise FitError(f"{failed} of {options.draws} SIMEX draws failed. {total.failures[0]}")

    zero, basis, draws = collect([naive]), naive.basis, options.draws - failed
    means = np.concatenate([zero.estimates, total.estimates / draws]) @ basis.T
    lambdas, first = np.array([0, *options.lambdas]), naive.coefficients.span.start
    polynomial = options.extrapolation.replace("rational", "quadratic")
    curves = [
        extrapolate(lambdas, values, options.extrapolation if k >= first else polynomial)
        for k, values in enumerate(means.T)
    ]
    # Each reported parameter has its own curve, and so its own weight for each lambda.
    mixing = np.linalg.solve(basis, np.array([c.weights for c in curves]).T[:, :, None] * basis)
    if options.extrapolation != "rational":
        mixing = curves[0].weights[:, None, None] * np.eye(len(basis))
    estimate = np.linalg.solve(basis, [curve(-1.0) for curve in curves])
    influence = None
    if covariance is not None:
        mixing[1:] /= draws
        influence = _mixed(mixing, [*zero.influences, *total.influences])
    lost = [f"{failed} SIMEX draws failed and are left out. {total.failures[0]}"] if failed else []
    return _Extrapolated(naive.with_estimate(estimate), influence, curves[first:], lost)


def _mixed(mixing: Array, influences: Sequence[InfluenceFunction]) -> InfluenceFunction:
    """Return the sum of each influence times its matrix, which overwrites the first."""
    pairs, mixed = list(zip(mixing, influences, strict=True)), influences[0].rows
    for rows in row_chunks(mixed.shape[1], len(mixed)):
        mixed[:, rows] = sum(matrix @ own.rows[:, rows] for matrix, own in pairs)
    return InfluenceFunction(mixed, np.sum([matrix @ own.outside for matrix, own in pairs], axis=0))


def _with_more_error(view: View, errors: Array) -> View:
    """Return the view with sqrt(S) times these `errors` added to its exposures, taken as exact."""
    exact = np.zeros((len(errors), len(errors), 1))

    def noisier(at: At, copy: WorkingData) -> WorkingData:
        shift = rowwise.apply(rowwise.square_root(copy.cov), errors[:, at.rows])
        return copy._replace(cov=exact, shift=shift if copy.shift is None else copy.shift + shift)

    return remembered(each_copy(view, noisier))
