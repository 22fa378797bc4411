"""The chances of an outcome's levels: at given true values, and their marginal effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod import families

from csme.algebra import Array
from csme.algebra.optional import add_offset, part
from csme.causal.marginal_effects import Definition
from csme.estimating.covariances import Rows
from csme.estimating.mixtures import Mixture
from csme.exceptions import UnsupportedError, check_choice
from csme.fitting.fit import Fit
from csme.inputs import FrameLike
from csme.outcomes.discrete import OfLevels
from csme.results.intervals import Reference
from csme.results.prediction import Offsets, Prediction, rows_to_predict

_CHANCES, _LINEAR, _CUMULATIVE = ("mean", "prob"), ("linear", "linpred"), ("cum", "cumprob")
# Nearer to 0 or 1 than this, a chance has no digits left for its log odds.
_CERTAIN = 1e-15


@dataclass(frozen=True, kw_only=True)
class LevelEffects(Definition):
    """The marginal effects on the chance of each level of a `model`, one level after the other."""

    model: OfLevels

    def of(self, design: Array, params: Array, rows: Rows) -> Array:
        model, in_logs = self.model, self.method.startswith("ey")
        coefficients = model.coefficients_of(params) @ self.basis.T
        eta = add_offset(coefficients @ design, part(model.offset, rows))
        chances, slopes = model.chances(params, eta)
        effects = coefficients[:, self.columns].T @ slopes
        effects *= 1 if in_logs else chances[:, None]
        if self.method.endswith("ex"):
            effects *= design[self.columns]
        for position in () if self.dummies is None else np.flatnonzero(self.dummies):
            column = self.columns[position]
            own, values = coefficients[:, [column]], design[column]
            high, low = (model.chances(params, eta + own * (x - values))[0] for x in (1, 0))
            effects[:, position] = np.log(high / low) if in_logs else high - low
        return np.asarray(effects.reshape(-1, design.shape[1]))


class LevelPrediction(Prediction):
    """A `Prediction` for each row and level, whose arrays have a column for each level."""

    def by_level(self, rows: pd.Index) -> LevelPrediction:
        """Return the prediction, which has all levels of each of these rows in turn."""
        self._rows = rows
        self.predicted_mean = self.predicted_mean.reshape(len(rows), -1)
        self.se_mean = self.se_mean.reshape(len(rows), -1)
        return self

    def _labelled(self) -> pd.DataFrame:
        return pd.DataFrame(self.predicted_mean, self._rows)


def predicted_levels(
    fit: Fit, data: FrameLike | None, given: Offsets, which: str, reference: Reference
) -> Prediction:
    """Return the chances of some rows' levels, their running sums, or the linear predictors."""
    model = fit.spec.outcome
    assert isinstance(model, OfLevels)
    is_ordered = not model.compared_levels
    check_choice("which", which, (*_CHANCES, *_LINEAR, *_CUMULATIVE * is_ordered))
    frame, design, offset = rows_to_predict(fit.spec, data, given)
    if offset is not None and not is_ordered:
        raise UnsupportedError("A multinomial logit model has no offset. Leave it out.")
    params, cov = fit.stack.estimate[fit.span], fit.uncertainty.cov[fit.span, fit.span]
    if which in _LINEAR:
        gradients = _slopes_of_predictors(model, design)
        values, family = add_offset(params @ gradients, offset), None
    else:
        values, gradients = _log_odds(model, params, design, offset, which in _CUMULATIVE)
        family = families.Binomial()
    values, gradients = values.T.ravel(), gradients.transpose(2, 0, 1).reshape(-1, len(params))
    se, known = np.sqrt(np.einsum("np,np->n", gradients @ cov, gradients)), ~np.isnan(values)
    fits = fit.normal_fits

    def mixture() -> Mixture:
        assert fits is not None
        return fits.mixture(gradients[known], (values - gradients @ params)[known])

    rest = values, se, family, reference, None if fits is None else mixture
    if is_ordered and which in _LINEAR:
        return Prediction(frame.index, *rest)
    rows = frame.index.to_flat_index()
    index = pd.MultiIndex.from_product([rows, model.levels], names=[rows.name, model.outcome])
    return LevelPrediction(index, *rest).by_level(frame.index)


def _slopes_of_predictors(model: OfLevels, design: Array) -> Array:
    """Return the gradient of each x'b in the working parameters, (predictors, parameters, rows).

    As in statsmodels, thresholds are no part of it, and an unordered first level has a zero.
    """
    columns = np.linalg.solve(model.expansion.basis.T, design)
    gradients = (model.by_predictor(columns.T) @ model.basis).swapaxes(1, 2)
    return np.concatenate([0 * gradients[:1], gradients]) if model.compared_levels else gradients


def _log_odds(
    model: OfLevels, params: Array, design: Array, offset: Array | None, are_summed: bool
) -> tuple[Array, Array]:
    """Return the log odds of each level, or of all up to it, with their gradients by level."""
    with np.errstate(invalid="ignore"):
        eta = add_offset(model.coefficients_of(params) @ design, offset)
        chances = model.chances(params, eta)[0]
        gradients = np.array(
            [own * model.scores_at(k, params, design, offset) for k, own in enumerate(chances)]
        )
    if are_summed:
        chances, gradients = chances.cumsum(axis=0), gradients.cumsum(axis=0)
        gradients[-1] *= 0
    chances = np.clip(chances, 1e-300, 1 - _CERTAIN)
    return special.logit(chances), gradients / (chances * (1 - chances))[:, None]
