"""The dispersion and R squared that the model would have at the true values."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from statsmodels.genmod import families

from csme.algebra import Array, row_chunks
from csme.algebra.normal import smooth_order
from csme.algebra.optional import add_offset, part, weigh
from csme.causal.true_points import true_points
from csme.causal.weighting import Weighted
from csme.corrections.references import true_columns
from csme.estimating.sampling import Sampling
from csme.estimating.values import At
from csme.exceptions import warn
from csme.families import links
from csme.families.expected import RowNodes
from csme.fitting.fit import Fit
from csme.measurement.views import View, WorkingData
from csme.results.averaging import signed_rule

_FIXED_SCALE = (families.Binomial, families.Poisson, families.NegativeBinomial)

OfOutcome = Callable[[Array, Array, Array], Array]
"""From the outcome, the design's part of the linear predictor, and the offset of some rows."""


def scale(fit: Fit, df_resid: float) -> float:
    """Return Pearson's statistic at the true values, over its degrees of freedom."""
    if isinstance(fit.spec.reported.family, _FIXED_SCALE):
        return 1.0
    sampling = Sampling.of(fit.stack)
    with np.errstate(all="ignore"):
        square = _mean_square(fit) * sampling.observations / df_resid - _error_left_in_outcome(fit)
    found = float(square * _mean_precision(fit))
    if not np.isfinite(found):
        raise _unknown("the model is undefined next to some of the measured values")
    if found < 0:
        warn(
            f"The corrected residual variance is negative ({found:.3g}): the true one is too small "
            "for these data to show beside the error, or the error's size is overstated."
        )
    return found


def rsquared(fit: Fit, df_resid: float, scale: float, is_centred: bool) -> float:
    """Return 1 - (residual sum of squares) / (total sum of squares), both at the true values."""
    spec, sampling = fit.spec, Sampling.of(fit.stack)
    centre = float(sampling.mean(spec.reported.rate)) if is_centred else 0.0

    def powers(y: Array, eta: Array, offset: Array) -> Array:
        """Return the centred outcome less its offset, and the square of that."""
        return np.array([y - offset - centre, (y - offset - centre) ** 2])

    if spec.reported.tied is not None:
        mean, square = _variance_of_change(fit, powers)
    elif spec.measurement.outcome or len(spec.outcomes) > 1 or spec.weighting:
        mean, square = _mean_over_truth(fit, powers, 1)
    else:
        offset = add_offset(np.zeros(1), spec.reported.offset)
        mean, square = sampling.mean(powers(spec.reported.y, np.zeros(1), offset))
    total = (square - _error_left_in_outcome(fit) - is_centred * mean**2) * sampling.observations
    return float(1 - scale * df_resid / total / _mean_precision(fit))


def _mean_precision(fit: Fit) -> float:
    """Return the mean of the precision weights, which is 1 if there are none."""
    precision = fit.spec.dataset.precision
    return 1.0 if precision is None else float(1 / Sampling.of(fit.stack).mean(1 / precision))


def _error_left_in_outcome(fit: Fit) -> float:
    """Return the variance of an error in the outcome that is harmless, and so is not corrected."""
    if fit.spec.measurement.outcome is None or not fit.correction.assumes.classical_error:
        return 0.0
    return float(fit.correction.error_cov(fit.spec, single=False).to_numpy()[-1, -1])


def _variance_of_change(fit: Fit, powers: OfOutcome) -> Array:
    """Return the mean of the `powers` of an outcome that holds an exposure, at the true values.

    That needs the size of the exposure's error and a polynomial design, and is refused without.
    """
    spec, degree = fit.spec, fit.spec.reported.expansion.design.degree
    unsized = spec.measurement.without_size or spec.validation_study
    if unsized or spec.outcome.absorbs_effects or degree == np.inf:
        raise AttributeError(
            "R squared is not known here, since the outcome less any offset holds the error of an "
            "exposure. The coefficients and their standard errors do not need it."
        )
    return _mean_over_truth(fit, powers, int(degree))


def _unknown(reason: str) -> AttributeError:
    """Return the error for a residual variance that cannot be estimated, for this `reason`."""
    return AttributeError(
        f"The residual variance at the true values cannot be estimated here: {reason}. The "
        "standard errors do not need it. For that at the measured values, use naive.scale."
    )


def _mean_square(fit: Fit) -> float:
    """Return the mean squared Pearson residual, (y - mu)^2 / V(mu), at the true values."""
    spec, model, solution = fit.spec, fit.spec.reported, fit.solution
    if solution.likelihood is not None:
        return _from_nodes(fit, solution.likelihood.nodes)
    if fit.correction.corrects and spec.measurement.without_size:
        return _from_noisy_references(fit)
    if spec.validation_study is not None and fit.correction.assumes.calibration_model:
        return _from_external_study(fit)
    if model.absorbs_effects:
        if model.expansion.design.degree == np.inf:
            highest = model.expansion.highest
            raise _unknown(f"with absorb= it needs polynomials, and {highest} is none")
        squares = model.squared_residuals(fit.stack.estimate[fit.span], fit.stack, solution.view)
        assert squares is not None
        return float(fit.stack.mean(squares(fit.stack.at())))

    def pearson(y: Array, eta: Array, offset: Array) -> Array:
        """Return the squared Pearson residuals."""
        mean = links.mean(model.family, eta + offset)
        return np.asarray((y - mean) ** 2 / model.family.variance(mean))

    if links.is_linear(model.family) and (degree := model.expansion.design.degree) < np.inf:
        return float(_mean_over_truth(fit, pearson, max(int(degree), 1)))
    order = smooth_order(len(spec.exposures))
    fine, coarse = (float(_mean_over_truth(fit, pearson, k)) for k in (order, order - 1))
    if abs(fine - coarse) > 0.05 * abs(fine):
        warn("The error is too large for the dispersion to be corrected accurately.")
    return fine


def _from_nodes(fit: Fit, view: View) -> float:
    """Return the dispersion s in E(y - m)^2 = s E[V(mu)] + Var(mu), all given a row's readings."""
    model, stack, total = fit.spec.reported, fit.stack, 0.0
    for rows in stack.row_chunks:
        sample = model.sample(rows, view(stack.at(rows))[0])
        eta = sample.taylor.terms.predictors(stack.estimate[fit.span])
        eta[0] = add_offset(eta[0], sample.offset)
        chances, _, etas = RowNodes.of(sample, eta)
        means = links.inverse_with_slopes(model.family, etas)[0]
        mean = np.sum(chances * means, axis=0)
        left = (sample.y - mean) ** 2 - np.sum(chances * (means - mean) ** 2, axis=0)
        total += (
            left / np.sum(chances * model.family.variance(means), axis=0) @ stack.shares(None)[rows]
        )
    return float(total)


def _mean_over_truth(fit: Fit, function: OfOutcome, order: int) -> Array:
    """Return the mean of a `function` at the true values, by a signed rule of this `order`."""
    model, (stack, view) = fit.spec.reported, _truth_with_classical_error(fit)
    params, sums, whole = fit.stack.estimate[fit.span], np.zeros(()), 0.0
    for rows in row_chunks(stack.rows, model.width()):
        for copy in view(stack.at(rows)):
            if (noisy := copy.cov.any()) and not model.expansion.entire:
                raise _unknown(f"{model.expansion.highest} has no exact correction")
            mass = weigh(weigh(np.ones(len(copy.outcome)), copy.weight), part(stack.mass, rows))
            rule = signed_rule(order if noisy else 0, len(copy.cov))
            for weight, design, y in true_points(model.expansion, copy, rows, *rule):
                values = function(y, params @ design, model.offset_at(design, rows))
                sums = sums + weight * values[..., mass != 0] @ mass[mass != 0]
            whole += mass.sum()
    return sums / whole


def _truth_with_classical_error(fit: Fit) -> Weighted:
    """Return the fit's stack, and a view of the rows as their true values plus a classical error.

    A calibration's own view lacks the part of the truth that it cannot predict, so the references
    or the measured values take its place.
    """
    spec, solution = fit.spec, fit.solution
    if not fit.correction.assumes.calibration_model:
        return fit.weighted(solution.view)
    if spec.weighting:
        raise _unknown("the weights are those of calibrated values")
    assert solution.error is not None
    error, size, (gaps, weights) = solution.error[1], len(spec.exposures), _references(fit)
    outcome = spec.reported.y + (gaps[size] if len(gaps) > size else 0)

    def view(at: At) -> list[WorkingData]:
        return [WorkingData(outcome[at.rows], error(at), gaps[:size, at.rows], weights[at.rows])]

    return Weighted(fit.stack, view)


def _references(fit: Fit) -> tuple[Array, Array]:
    """Return each reference less its measured value, and weights of the rows that have them all."""
    measurement = fit.spec.measurement
    gaps = np.array(
        [v.reference - v.values if v.has_reference else 0 * v.values for v in measurement.variables]
    )
    if not (known := ~np.isnan(gaps).any(axis=0)).any():
        raise _unknown("no row has all the references")
    return np.nan_to_num(gaps), weigh(1.0 * known, measurement.validation_weights)


def _residuals(fit: Fit, design: Array) -> Array:
    """Return a linear model's residuals at this design, with any absorbed effects swept out."""
    model = fit.spec.reported
    residuals = model.y - fit.stack.estimate[fit.span] @ design - model.offset_at(design)
    return np.asarray(model.without_effects(residuals[None])[0])


def _at_calibrated_values(fit: Fit) -> Array:
    """Return a linear model's residuals at the calibrated exposures."""
    (copy,) = fit.solution.view(fit.stack.at())
    return _residuals(fit, fit.spec.reported.sample(slice(None), copy).design.at())


def _check_is_linear_calibration(fit: Fit, is_suitable: bool) -> None:
    """Refuse all but an unweighted linear calibration of an exact outcome that `is_suitable`."""
    spec, calibrates = fit.spec, fit.correction.assumes.calibration_model
    is_linear = links.is_linear(spec.reported.family) and not spec.weighting
    if spec.measurement.outcome or not (is_suitable and is_linear and calibrates):
        raise _unknown(
            "without true values beside the outcome, it needs an unweighted linear model in which "
            "every exposure is calibrated alike, and an exact outcome"
        )


def _from_noisy_references(fit: Fit) -> float:
    """Return the residual variance as the mean product of two residuals.

    One is at the calibrated values, and one at the references, if any. They share only the true
    residual.
    """
    spec, design = fit.spec, fit.spec.reported.expansion.design
    is_internal = spec.validation_study is None
    all_predicted = all(variable.is_predicted for variable in spec.measurement.variables)
    _check_is_linear_calibration(fit, is_internal and all_predicted and design.degree <= 1)
    gaps, weights = _references(fit)
    products = _at_calibrated_values(fit) * _residuals(fit, design.at(gaps))
    return float(fit.stack.mean(products, weights))


def _from_external_study(fit: Fit) -> float:
    """Return the mean squared residual at the calibrated values, less calibration's own share.

    That share is the variance of the true linear predictor about its calibration, in the external
    study.
    """
    spec, measurement = fit.spec, fit.spec.measurement
    all_validated = all(variable.has_true_values for variable in measurement.variables)
    _check_is_linear_calibration(fit, all_validated and spec.is_additive)
    assert spec.covariates.outside is not None
    in_study = [measurement.with_reference(variable) for variable in measurement.exposures]
    params = spec.reported.expansion.basis @ spec.reported.with_tied(fit.stack.estimate[fit.span])
    true = params @ true_columns(spec)
    rows = np.flatnonzero(~np.isnan(true))
    given = np.vstack([spec.covariates.outside[1:], *(v.values for v in in_study)])[:, rows]
    study = Sampling(len(true)).weighted(measurement.validation_weights).take(rows)
    missed = study.mean(study.residuals(true[rows], given) ** 2)
    missed *= len(rows) / (len(rows) - len(given) - 1)
    return float(fit.stack.mean(_at_calibrated_values(fit) ** 2) - missed)
