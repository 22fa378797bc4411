"""Whether propensity weights have a usable variance, and rest on the right density."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.algebra.optional import add_offset, weigh
from csme.causal.balance import (
    PropensityWeights,
    covariate_names,
    covariates_of,
    noise_between,
    treatment_names,
    treatments_of,
)
from csme.causal.densities import DiscreteFactor, NormalFactor, PropensityFactor
from csme.checks.evidence import Evidence, NotCheckableError
from csme.checks.finding import Check, Finding
from csme.checks.solving import few_rows_carry_the_fit
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import (
    Test,
    marginal_statistics,
    shape_tests,
    strongest,
    strongest_marginal,
)
from csme.families import links
from csme.measurement.views import WorkingData, summed, view_of

# The weights' mean squares beyond which simulated intervals cover less than 90%, whether from 500
# rows or 5,000. A normal density's weights have the heavier tail.
_LIMIT, _LIMIT_IF_NORMAL = 3.0, 1.4


def _examine_variance(evidence: Evidence) -> Iterator[Finding]:
    """Yield whether the weights' mean square under the fitted model is past its limit.

    The sample's would not do, since the rows that would have had huge weights are rarely drawn.
    """
    if (weights := evidence.fit.propensity_weights) is None:
        return
    squares = weights.expected_squares()
    pairs = zip(evidence.spec.propensity, squares, strict=True)
    of_normal = max((one for f, one in pairs if isinstance(f, NormalFactor)), default=1.0)
    square = math.prod(squares)
    size = "infinite" if square > 1e6 else f"{square - 1:.3g}"
    shown = "".join(f" {one.split('. ')[0]}." for one in few_rows_carry_the_fit(evidence.fit))
    yield Finding(
        ", ".join(evidence.spec.treatments.names),
        Test.of_fact(square, square > _LIMIT or of_normal > _LIMIT_IF_NORMAL),
        "The confounding is too strong for weighting: under the fitted model the weights have a "
        f"heavy tail (their variance is {size}), and a sample lacks the rare rows in it.{shown}",
        _remedy(evidence),
        partial(_imbalance_bias, evidence),
    )


def _examine_density(evidence: Evidence) -> Iterator[Finding]:
    """Yield, for each treatment, the strongest test of its propensity model's residuals."""
    if (weights := evidence.fit.propensity_weights) is None:
        return
    sampling = evidence.sampling.weighted(evidence.fit.solution.subset_weights)
    for factor, residuals in zip(evidence.spec.propensity, weights.residuals(), strict=True):
        # These residuals need an error whose size tells nothing of the level.
        if isinstance(factor, DiscreteFactor) and factor.size_tells_level:
            continue
        names, covariates = _covariates(evidence, factor)
        if not names:
            continue
        squares = _squares(covariates, sampling)
        for k, (name, residual) in enumerate(zip(treatment_names(factor), residuals, strict=True)):
            tests = {"": strongest_marginal(residual, squares, sampling)}
            if isinstance(factor, NormalFactor) and not (factor.on and factor.on.by_levels):
                tests |= _normal_tests(factor.responses.values[[k]], residual, covariates, sampling)
            which, test = strongest(list(tests.values()))
            flaw, remedy = list(tests)[which], _remedy(evidence)
            if not flaw and test and test.is_significant:
                curved = names[np.nanargmax(abs(marginal_statistics(residual, squares, sampling)))]
                flaw = f"has a mean that is curved in {curved}"
                remedy += f" Give that model the square of {curved} too."
                remedy += " Or add that square to propensity=." if factor.on else ""
            yield Finding(
                name,
                test,
                f"The propensity model is wrong: {name} {flaw}, so the weights leave the "
                "covariates unbalanced.",
                remedy,
                partial(_imbalance_bias, evidence),
            )


def _normal_tests(
    treatment: Array, residual: Array, covariates: Array, sampling: Sampling
) -> dict[str, Test | None]:
    """Return tests that a treatment's residual is normal and of one variance, by their flaw."""
    # Many covariates may each do a little, which their fitted mean gathers.
    slopes = sampling.mean_products(treatment, covariates) / sampling.mean_squares(covariates)
    index = slopes @ covariates
    spread = [strongest_marginal(residual**2, columns, sampling) for columns in (covariates, index)]
    return {
        "has a spread that depends on the covariates": strongest(spread)[1],
        "is not normal given the covariates": strongest(shape_tests(residual, sampling)[1:])[1],
    }


def _examine_balance(evidence: Evidence) -> Iterator[Finding]:
    """Yield, for each treatment, a test that it is unrelated to the weighted covariates."""
    if (weights := evidence.fit.propensity_weights) is None:
        return
    for factor in evidence.spec.propensity:
        for k, name in enumerate(treatment_names(factor)):
            if len(weights.after) > 1 or _mismeasured(evidence, factor).any():
                test = _true_balance(evidence, weights, factor, k)
            elif len(covariates := _covariates(evidence, factor)[1]):
                (copy,) = weights.after
                treatment = treatments_of(factor, copy).values[k]
                sampling = evidence.sampling.weighted(copy.weight)
                test = strongest_marginal(treatment, covariates, sampling)
            else:
                continue
            yield Finding(
                name,
                test,
                f"After weighting, {name} is still related to the covariates; see diagnostics().",
                _remedy(evidence),
                partial(_imbalance_bias, evidence),
            )


def _true_balance(
    evidence: Evidence, weights: PropensityWeights, factor: PropensityFactor, k: int
) -> Test | None:
    """Return a test of treatment `k` against the true covariates, after weighting.

    The squares of the mismeasured covariates are tested too.
    """
    mismeasured, copies = _mismeasured(evidence, factor), weights.after
    centre = weights.mean(copies, lambda copy: treatments_of(factor, copy).values[k])
    origin = weights.mean(copies, lambda copy: covariates_of(factor, copy).values)[:, None]

    def treatment(copy: WorkingData) -> Array:
        return treatments_of(factor, copy).values[k] - centre

    def corrected(copy: WorkingData) -> Array:
        """Return the columns that are to be balanced, with the squares less their noise."""
        covariates = covariates_of(factor, copy)
        other, noise = covariates.values - origin, covariates.noise(copy.cov)
        if not mismeasured.any():
            return other
        return np.vstack([other, other[mismeasured] ** 2 - noise[mismeasured]])

    means = weights.mean(copies, corrected)[:, None]

    def products(copy: WorkingData) -> Array:
        """Return the columns' products with the treatment, less the error that they share."""
        columns = corrected(copy)
        found = treatment(copy) * (columns - means)
        if copy.cov.any():
            both = treatments_of(factor, copy), covariates_of(factor, copy)
            shared, count = noise_between(*both, copy.cov)[k], len(origin)
            found[:count] -= shared
            found[count:] -= 2 * columns[:count][mismeasured] * shared[mismeasured]
        return found

    terms = summed(copies, products)
    # A sample lacks the rare rows of huge weight, so the variance is no less than the model's.
    spread = weights.mean(copies, lambda copy: treatment(copy) ** 2) * weights.row_squares(factor)
    expected = summed(weights.before, lambda copy: corrected(copy) - means) * np.sqrt(abs(spread))
    varies = abs(terms).max(axis=1) > 1e-9 * np.append(abs(origin), origin[mismeasured] ** 2)
    sampling, tests = evidence.sampling, []
    for own, alike in zip(terms[varies], expected[varies], strict=True):
        variance = max(
            sampling.cov_of_mean(own[None]), sampling.unclustered.cov_of_mean(alike[None])
        )
        tests.append(Test.normal(sampling.mean(own) / np.sqrt(variance.item())))
    return strongest(tests)[1]


def _mismeasured(evidence: Evidence, factor: PropensityFactor) -> Array:
    """Return a mask of the mismeasured ones among the columns that a factor conditions on."""
    return ~np.isin(covariate_names(factor), evidence.covariates.names) & (factor.on is not None)


def _covariates(evidence: Evidence, factor: PropensityFactor) -> tuple[list[str], Array]:
    """Return the names and centred values of the exact columns that a factor conditions on."""
    if factor.on is None:
        assert isinstance(factor, NormalFactor) and factor.known is not None
        return ["its known mean"] * len(factor.known[0]), evidence.sampling.centred(factor.known[0])
    names, centred = np.array(evidence.covariates.names[1:]), evidence.centred_covariates
    own = np.isin(names, factor.on.names)
    return list(names[own]), centred if own.all() else centred[own]


def _remedy(evidence: Evidence) -> str:
    """Return the sentence that proposes the estimators that model this outcome."""
    if evidence.spec.outcome.is_time_to_event:
        return "Use gformula(), which models the outcome."
    return "Use gformula() or doubly_robust(), which model the outcome."


def _squares(covariates: Array, sampling: Sampling) -> Array:
    """Return each centred covariate's square less its line in the covariate: zero for a dummy."""
    squares = np.empty_like(covariates)
    for square, column in zip(squares, covariates, strict=True):
        np.square(column, out=square)
        variance = sampling.mean(square)
        square -= variance + sampling.mean_products(square, column) / (variance or 1) * column
        if sampling.mean_squares(square[None])[0] < 1e-12 * variance**2:
            square[:] = 0
    return squares


def _imbalance_bias(evidence: Evidence) -> Array:
    """Return what the covariates' effect on the outcome adds to the weighted coefficients.

    It is the Newton step between the fit and that of an outcome with this effect taken off.
    """
    fit, model, sampling = evidence.fit, evidence.spec.reported, evidence.sampling
    weights, params, exact = fit.propensity_weights, evidence.working_params, evidence.covariates
    assert weights is not None
    outside = ~np.isin(exact.names, model.names)
    known = sampling.centred(exact.values[outside])
    known = np.vstack([known, _squares(known, sampling)])
    confounders = {flag.column for flag in evidence.spec.mismeasured_confounders}

    def columns(copy: WorkingData) -> Array:
        """Return the confounders and their squares; a mismeasured one is as measured."""
        found = [known]
        for factor in evidence.spec.propensity:
            names = covariate_names(factor)
            wanted = [n not in model.names and any(c in n for c in confounders) for n in names]
            own = covariates_of(factor, copy).values[wanted]
            found += [own, own**2]
        return np.vstack(found)

    if not len(measured := columns(weights.before[0]._replace(levels=()))):
        raise NotCheckableError("It needs the covariates.")
    design, is_cox = model.expansion.design.at(), evidence.spec.outcome.is_time_to_event
    if is_cox:
        residuals = sampling.residuals(model.rate, design)
    else:
        eta = add_offset(params @ design, model.offset)
        residuals = model.proportion - links.mean(model.family, eta)
    given = np.vstack([measured, exact.values[~outside]])
    slopes = sampling.weighted(model.observed).slopes(residuals, given)[: len(measured)]
    centre = weights.mean(weights.before, lambda copy: slopes @ columns(copy))
    equations, stack = model.ordinary_score().uncorrected, fit.solution.upstream
    total, jacobian = equations.system(stack, view_of(weights.after))(params)

    def effect(copy: WorkingData) -> Array:
        """Return the confounders' centred effect on each row's outcome."""
        return slopes @ columns(copy) - centre

    def design_of(copy: WorkingData) -> Array:
        return model.sample(slice(None), copy).design.at()

    if is_cox:  # its score is about the products of the design with the martingale residuals
        origin = weights.mean(weights.after, design_of)[:, None]
        products = summed(weights.after, lambda copy: (design_of(copy) - origin) * effect(copy))
        without = total - weigh(products, stack.mass).sum(axis=1)
    else:
        adjusted = [
            copy._replace(outcome=copy.outcome - weigh(effect(copy), model.trials))
            for copy in weights.after
        ]
        without, _ = equations.system(stack, view_of(adjusted))(params)
    return model.expansion.basis @ np.linalg.solve(jacobian, total - without)


def _relied_on(evidence: Evidence) -> bool:
    """Whether the fit rests on propensity weights alone, without a model of the outcome."""
    return evidence.spec.arguments.estimator == "IPW" and evidence.spec.structural is None


_NEEDS = "a propensity model with covariates"
VARIANCE = Check("the weights have a small variance", _relied_on, _examine_variance, _NEEDS)
DENSITY = Check("the propensity model is right", _relied_on, _examine_density, _NEEDS)
BALANCE = Check("the weights balance the covariates", _relied_on, _examine_balance, _NEEDS)
