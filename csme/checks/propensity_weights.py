"""Whether propensity weights have a usable variance, and rest on the right density."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.causal.densities import DiscreteFactor, NormalFactor, PropensityFactor
from csme.checks.evidence import Evidence, NotCheckableError
from csme.checks.finding import Check, Finding
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import (
    Test,
    shape_tests,
    strongest,
    strongest_marginal,
)
from csme.estimating.stack import add_offset
from csme.families import links
from csme.measurement.views import on_rows

_REMEDY = "Use gformula() or doubly_robust(), which model the outcome."

# The weights' mean squares beyond which simulated intervals cover less than 90%, whether from 500
# rows or 5,000. A normal density's weights have the heavier tail.
_LIMIT, _LIMIT_IF_NORMAL = 3.0, 1.4


def _examine_variance(evidence: Evidence) -> Iterator[Finding]:
    """From the fitted model, since the rows that would have had huge weights are rarely drawn."""
    if (weights := evidence.fit.propensity_weights) is None:
        return
    squares = weights.expected_squares()
    pairs = zip(evidence.spec.propensity, squares, strict=True)
    of_normal = max((one for f, one in pairs if isinstance(f, NormalFactor)), default=1.0)
    square = math.prod(squares)
    size = "infinite" if square > 1e6 else f"{square - 1:.3g}"
    yield Finding(
        _treatments(evidence),
        Test.of_fact(square, square > _LIMIT or of_normal > _LIMIT_IF_NORMAL),
        "The confounding is too strong for weighting: under the fitted model the weights have a "
        f"heavy tail (their variance is {size}), and a sample lacks the rare rows in it.",
        _REMEDY,
        partial(_imbalance_bias, evidence),
    )


def _examine_density(evidence: Evidence) -> Iterator[Finding]:
    if (weights := evidence.fit.propensity_weights) is None:
        return
    sampling = evidence.sampling.weighted(evidence.fit.solution.exposures_known)
    for factor, residuals in zip(evidence.spec.propensity, weights.residuals(), strict=True):
        if not len(covariates := _covariates(evidence, factor)):
            continue
        squares = _squares(covariates, sampling)
        for name, residual in zip(_names(factor), residuals, strict=True):
            tests = {
                "has a mean that is curved in the covariates": strongest_marginal(
                    residual, squares, sampling
                )
            }
            if isinstance(factor, NormalFactor):
                # Many covariates may each do a little, which their fitted mean gathers.
                treatment = factor.responses.values[[_names(factor).index(name)]]
                products = sampling.mean_products(treatment, covariates)
                index = products / sampling.mean_squares(covariates) @ covariates
                of_spread = [
                    strongest_marginal(residual**2, c, sampling) for c in (covariates, index)
                ]
                tests["has a spread that depends on the covariates"] = strongest(of_spread)[1]
                tests["is not normal given the covariates"] = strongest(
                    shape_tests(residual, sampling)[1:]
                )[1]
            which, test = strongest(list(tests.values()))
            yield Finding(
                name,
                test,
                f"The propensity model is wrong: {name} {list(tests)[which]}, so the weights leave "
                "the covariates unbalanced.",
                f"{_REMEDY} Or add terms to propensity=, or transform the treatment.",
                partial(_imbalance_bias, evidence),
            )


def _examine_balance(evidence: Evidence) -> Iterator[Finding]:
    if (weights := evidence.fit.propensity_weights) is None:
        return
    seen = weights.weighted_data
    sampling = evidence.sampling.weighted(seen.weight)
    for factor in evidence.spec.propensity:
        if not len(covariates := _covariates(evidence, factor)):
            continue
        if isinstance(factor, DiscreteFactor):
            values = factor.indicators[1:]
        else:
            values = factor.responses.at(slice(None), seen)
        for name, treatment in zip(_names(factor), values, strict=True):
            yield Finding(
                name,
                strongest_marginal(treatment, covariates, sampling),
                f"After weighting, {name} is still related to the covariates; see diagnostics().",
                _REMEDY,
                partial(_imbalance_bias, evidence),
            )


def _names(factor: PropensityFactor) -> Sequence[str]:
    return factor.labels[1:] if isinstance(factor, DiscreteFactor) else factor.responses.names


def _covariates(evidence: Evidence, factor: PropensityFactor) -> Array:
    """The exact columns that a factor conditions on, centred."""
    if factor.on is None:
        assert isinstance(factor, NormalFactor) and factor.known is not None
        return evidence.sampling.centred(factor.known[0])
    own = np.isin(evidence.covariates.names[1:], factor.on.names)
    return evidence.centred_covariates if own.all() else evidence.centred_covariates[own]


def _treatments(evidence: Evidence) -> str:
    return ", ".join(evidence.spec.treatments.names)


def _squares(covariates: Array, sampling: Sampling) -> Array:
    """Each centred covariate's square, less the part that is a line in it: zero for a dummy."""
    squares = np.empty_like(covariates)
    for square, column in zip(squares, covariates, strict=True):
        np.square(column, out=square)
        variance = sampling.mean(square)
        square -= variance + sampling.mean_products(square, column) / (variance or 1) * column
        if sampling.mean_squares(square[None])[0] < 1e-12 * variance**2:
            square[:] = 0
    return squares


def _imbalance_bias(evidence: Evidence) -> Array:
    """What the covariates' effect on the outcome adds to the coefficients, as they are weighted."""
    fit, model, sampling = evidence.fit, evidence.spec.reported, evidence.sampling
    assert fit.propensity_weights is not None
    seen, params = fit.propensity_weights.weighted_data, fit.stack.estimate[fit.span]
    exact = evidence.covariates
    in_model = set(model.names)
    outside = np.array([name not in in_model for name in exact.names])
    confounders = sampling.centred(exact.values[outside])
    if not len(confounders):
        raise NotCheckableError("It needs the covariates.")
    confounders = np.vstack([confounders, _squares(confounders, sampling)])
    mean = links.mean(model.family, add_offset(params @ model.expansion.design.at(), model.offset))
    trials = np.ones(sampling.rows) if model.trials is None else model.trials
    given = np.vstack([confounders, exact.values[~outside]])
    slopes = sampling.slopes(model.proportion - mean, given)[: len(confounders)]
    adjusted = seen._replace(outcome=seen.outcome - trials * (slopes @ confounders))

    equations, stack = model.ordinary_score().uncorrected, fit.solution.upstream
    total, jacobian = equations.system(stack, lambda at: on_rows(seen, at.rows))(params)
    without, _ = equations.system(stack, lambda at: on_rows(adjusted, at.rows))(params)
    return model.expansion.basis @ np.linalg.solve(jacobian, total - without)


def _relied_on(evidence: Evidence) -> bool:
    return evidence.spec.arguments.estimator == "IPW" and evidence.spec.structural is None


_NEEDS = "a propensity model with covariates"
VARIANCE = Check("the weights have a small variance", _relied_on, _examine_variance, _NEEDS)
DENSITY = Check("the propensity model is right", _relied_on, _examine_density, _NEEDS)
BALANCE = Check("the weights balance the covariates", _relied_on, _examine_balance, _NEEDS)
