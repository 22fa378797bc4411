"""Solving a saved model again, and checking that it still gives the saved numbers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from csme.algebra import Array
from csme.corrections.correction import Correction
from csme.corrections.truth_fitting import TruthProblem
from csme.estimating.bootstrap import Bootstrap, Resamples
from csme.exceptions import CsmeError, warn
from csme.fitting.distribution_fit import DistributionFit
from csme.fitting.fit import Fit, solve
from csme.fitting.means_fit import MeansFit, in_range
from csme.fitting.uncertainty import ByResampling, Uncertainty, refit
from csme.specification.specification import Specification
from csme.storage.formats import (
    SavedCategory,
    SavedCoefficients,
    SavedDistribution,
    SavedFit,
    SavedResamples,
)
from csme.truth.selection import Form

# In standard errors. Other versions of the libraries round differently, but by far less.
_TOLERANCE = 1e-5
_FITTED_AGAIN = (
    "This distribution was fitted again, and differs from the one that csme {} saved. Its summary "
    "stays as saved, but all else comes from the new fit."
)


def resamples_of(uncertainty: Uncertainty) -> SavedResamples | None:
    """Return any bootstrap's estimates in the reported parameters, free of the working basis."""
    if (drawn := uncertainty.resamples) is None:
        return None
    estimates = drawn.estimates @ uncertainty.stack.basis.T
    return SavedResamples(uncertainty.stack.labels, drawn.numbers, estimates, drawn.first_failure)


def solve_again(spec: Specification, correction: Correction, saved: SavedFit, version: str) -> Fit:
    """Solve a saved model, and warn if it differs from what this `version` of csme saved."""
    bootstrap, repeated = saved.settings.covariance(spec), True
    if saved.resamples is not None and isinstance(bootstrap, Bootstrap):
        fit = solve(spec, correction, replace(saved.settings, cov_type="sandwich", cov_kwds={}))
        if (drawn := _if_repeatable(saved.resamples, bootstrap, fit)) is None:
            fit, repeated = fit.under(saved.settings), False
        else:
            uncertainty = ByResampling.of(fit.stack, bootstrap, drawn)
            fit = replace(fit, settings=saved.settings, uncertainty=uncertainty)
    else:
        fit = solve(spec, correction, saved.settings)

    if not (repeated and _reproduces(fit, saved.coefficients)):
        now = zip(spec.reported.names, fit.params, np.sqrt(np.diag(fit.cov)), strict=True)
        warn(
            f"These results were solved again, and differ from those that csme {version} saved"
            + ("" if repeated else "; the bootstrap was run anew, as its resamples differ too")
            + ". Their coefficients, intervals and summary stay as saved, but curves, predictions "
            "and other covariances come from the new fit, which has "
            + ", ".join(f"{name} = {value:.6g} (SE {se:.4g})" for name, value, se in now)
            + "."
        )
    return fit


def fit_distribution_again(
    spec: Specification, problem: TruthProblem, saved: SavedDistribution, version: str
) -> DistributionFit:
    """Fit a saved distribution in its saved form, and warn if its parameters now differ."""
    record, drawn = saved.record, saved.resamples
    fit = DistributionFit.of(
        spec, problem, saved.settings, Form(len(record.mixture), record.spread)
    )
    params, se = fit.stack.basis @ fit.stack.estimate, np.sqrt(abs(np.diag(record.cov)))
    # The search for a maximum ends nearer to it than this, but not to rounding.
    if len(params) != len(se) or not _close(params, record.params.to_numpy(), 100 * se):
        warn(_FITTED_AGAIN.format(version))
    elif drawn is not None:
        estimates = np.linalg.solve(fit.stack.basis, drawn.estimates.T).T
        return replace(fit, drawn=Resamples(drawn.numbers, estimates, drawn.first_failure))
    return fit


def fit_category_again(spec: Specification, saved: SavedCategory, version: str) -> MeansFit:
    """Fit the saved distribution of a category, and warn if its shares now differ."""
    fit, shares = MeansFit(spec, saved.settings), saved.record.shares
    now, se = in_range(fit.statistics().estimate), np.sqrt(shares.variance.to_numpy())
    if len(now) != len(se) or not _close(now, shares.estimate.to_numpy(), 100 * se):
        warn(_FITTED_AGAIN.format(version))
    return fit


def _if_repeatable(saved: SavedResamples, bootstrap: Bootstrap, fit: Fit) -> Resamples | None:
    """Return the saved resamples in the working basis, if the first is drawn and fitted as it was.

    Curves draw each resample's rows anew from the seed, so the resamples are useless otherwise.
    """
    stack = fit.stack
    if sorted(saved.labels) != sorted(stack.labels):
        return None
    reported = saved.estimates[:, [saved.labels.index(label) for label in stack.labels]]
    resample = bootstrap.resample(stack, int(saved.numbers[0]))
    try:
        first = stack.basis @ refit(fit.solver, stack, *resample)
    except CsmeError:
        return None
    if not _close(first[fit.span], reported[0, fit.span], np.sqrt(np.diag(fit.cov))):
        return None
    estimates = np.linalg.solve(stack.basis, reported.T).T
    return Resamples(saved.numbers, estimates, saved.first_failure)


def _reproduces(fit: Fit, saved: SavedCoefficients) -> bool:
    """Whether a new fit has the saved coefficients and covariance, to rounding."""
    se = np.sqrt(np.diag(saved.cov))
    return (
        len(saved.params) == len(fit.params)
        and _close(fit.params, saved.params, se)
        and _close(fit.cov, saved.cov, 2 * np.outer(se, se))
    )


def _close(values: Array, saved: Array, scale: Array) -> bool:
    """Whether values differ from the saved ones by a negligible share of their `scale`."""
    return bool(np.allclose(values, saved, rtol=1e-9, atol=_TOLERANCE * scale))
