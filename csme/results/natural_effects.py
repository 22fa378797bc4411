"""Natural direct and indirect effects, from the means of the mediation formula."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.causal.corrected_means import Response
from csme.causal.natural_means import NaturalMeans
from csme.estimating.averages import Averages
from csme.estimating.mixtures import Mixture, Normal
from csme.exceptions import FitError, InputError, collecting_warnings
from csme.fitting.fit import Fit
from csme.fitting.settings import Settings
from csme.fitting.uncertainty import check_variances
from csme.formula import frames
from csme.results import averaging
from csme.results.display import short
from csme.results.effects import Effects
from csme.results.intervals import Reference
from csme.results.populations import Population
from csme.specification.specification import Specification
from csme.specification.treatments import discrete_levels
from csme.storage.record import EffectRow, Estimates

LABELS = ["direct", "indirect", "total", "proportion mediated"]
# Each of the first three as a combination of the means.
_CONTRASTS = np.array([[0.0, 1, -1], [1, -1, 0], [1, 0, -1]])


class NaturalEffects(Effects):
    """The effects of a mediation; what `MediationResults.effects` returns.

    Attributes
    ----------
    labels : list of str
        ``direct``, ``indirect``, ``total`` and ``proportion mediated``.
    estimate, se : numpy.ndarray
        Each effect and its standard error. The proportion has Fieller's interval, which is
        unbounded if the total's holds zero, and the p-value of the indirect effect.
    """

    def __init__(self, title: str, means: Averages, reference: Reference) -> None:
        distribution: Array | Mixture | None
        estimate, variance = _by_delta_method(means)
        if means.resampled is None:
            distribution = means.mixture(_by_delta_method)
        else:
            distribution = _effects(means.resampled)
            variance = distribution.var(axis=0, ddof=1)
        if not np.isfinite(estimate[:3] + variance[:3]).all():
            raise FitError(
                "The outcome's mean is not finite at some values that the mediator would take. "
                "Choose doses nearer the data, or terms that are defined beyond its range."
            )
        check_variances(variance, LABELS, 1e-12 * estimate**2)
        super().__init__(title, LABELS, estimate, variance, distribution, reference)

    def conf_int(self, alpha: float = 0.05) -> Array:
        bounds = super().conf_int(alpha)
        if bounds[2, 0] <= 0 <= bounds[2, 1]:
            bounds[3] = -np.inf, np.inf
        elif self._resampled is None:
            bounds[3] = _ratio_interval(self.estimate, self.se**2, self._reference.critical(alpha))
        return bounds

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        frame = super().summary_frame(alpha)
        frame.loc[LABELS[3], "pvalue"] = frame.loc["indirect", "pvalue"]
        return frame


def _effects(means: Array) -> Array:
    """Return the four effects from the three means, which lie along the last axis."""
    effects = means @ _CONTRASTS.T
    with np.errstate(all="ignore"):
        return np.concatenate([effects, effects[..., 1:2] / effects[..., 2:]], axis=-1)


def _by_delta_method(means: Normal) -> tuple[Array, Array]:
    """Return the effects and their variances, for means with this normal distribution."""
    effects = _effects(means.estimate)
    with np.errstate(all="ignore"):
        of_ratio = (_CONTRASTS[1] - effects[3] * _CONTRASTS[2]) / effects[2]
        return effects, means.variance_of(lambda each: np.vstack([_CONTRASTS, of_ratio]) @ each)


def _ratio_interval(effects: Array, variances: Array, critical: float) -> Array:
    """Return Fieller's limits: the p at which indirect - p total is `critical` standard errors."""
    (_, indirect, total, _), (of_direct, of_indirect, of_total, _) = effects, variances
    shared = (of_indirect + of_total - of_direct) / 2
    products = np.array([total**2, -2 * indirect * total, indirect**2])
    return np.sort(
        np.roots(products - critical**2 * np.array([of_total, -2 * shared, of_indirect])).real
    )


def natural_effects(fit: Fit, at: object, versus: object, reference: Reference) -> NaturalEffects:
    """Return the effects of moving the treatment from the dose `versus` to the dose `at`."""
    doses = _doses(fit.spec, at, versus)
    (name,), (first, second) = doses.columns, map(short, doses.iloc[:, 0])
    title = (
        f"Natural effects of {name} = {first} vs {second} on the mean of {fit.spec.outcome_name}"
    )
    return NaturalEffects(title, _means(fit, doses), reference)


def _means(fit: Fit, doses: pd.DataFrame) -> Averages:
    """Return the means of the mediation formula, for two doses."""
    spec, view = fit.spec, fit.solution.cohort or fit.solution.view
    model, mediator, table = spec.outcome, spec.mediator, spec.treatments.table(doses)
    assert mediator is not None
    response = Response.of(model.family, model.offset)
    weights = averaging.row_weights(Population(fit))

    def of_order(order: int) -> NaturalMeans:
        return NaturalMeans(model.expansion, response, mediator, table, view, order)

    noisy = len(of_order(0).points.noisy)
    if not (noisy and fit.has_noise_in(view)):
        return fit.uncertainty.averages(of_order(0), weights)
    warning = (
        "The error is too large for the natural effects to be corrected accurately on this scale. "
        "Use correction='likelihood', which sums over the true values."
    )
    return averaging.approximated(fit, of_order, noisy, weights, warning)


def _doses(spec: Specification, at: object, versus: object) -> pd.DataFrame:
    """Return the two doses, checked. Of two labels, 1 and 0 stand for the second and the first."""
    (name,) = spec.treatments.names
    given: list[Any] = [
        dose[name] if isinstance(dose, dict) and name in dose else dose for dose in (at, versus)
    ]
    if any(np.ndim(dose) or isinstance(dose, dict) for dose in given) or given[0] == given[1]:
        raise InputError(f"at= and versus= are two different values of {name}, one each.")
    if (levels := discrete_levels(spec.dataset, name)) is not None:
        known = list(levels)
        if len(known) == 2 and {*given} == {0, 1} and not {*given} <= {*known}:
            given = [known[int(dose == 1)] for dose in given]
        if not {*given} <= {*known}:
            raise InputError(
                f"Give effects() two of the levels of {name}, {known}, as at= and versus=."
            )
        return pd.DataFrame({name: levels[[known.index(dose) for dose in given]]})
    if not _depends_on_level(spec):
        return pd.DataFrame(
            {name: frames.numbers(frames.clean(pd.Series(given)), "at= or versus=")}
        )
    return spec.treatments.read({name: given})


def _depends_on_level(spec: Specification) -> bool:
    """Whether the effects may depend on the two doses, and not just on their difference."""
    assert spec.mediator is not None
    columns = {spec.mediator.column, *spec.treatments.columns}
    terms = [term for formula in spec.dataset.formulas for term in formula.terms]
    moved = [term for term in terms if any(columns.intersection(f.columns) for f in term)]
    is_additive = all(len(term) == 1 and term[0].column for term in moved)
    return not is_additive or spec.mediator.has_spread or spec.mediator.levels is not None


def usual_doses(spec: Specification) -> tuple[object, object]:
    """Return the doses that a summary compares: the first two levels, 1 and 0, or the quartiles."""
    (name,) = spec.treatments.names
    if (levels := discrete_levels(spec.dataset, name)) is not None:
        return levels[1], levels[0]
    if not _depends_on_level(spec):
        return 1, 0
    values = spec.dataset.table.columns[name]
    upper, lower = np.nanquantile(values, [0.75, 0.25])
    if upper == lower:
        upper, lower = np.nanmax(values), np.nanmin(values)
    return float(f"{upper:.6g}"), float(f"{lower:.6g}")


def effect_rows(fit: Fit) -> tuple[list[EffectRow], list[str]]:
    """Return a mediation's lines for its summary, with the naive effects, and the notes on them."""
    doses, settings = usual_doses(fit.spec), fit.settings
    freedom = settings.design_freedom(Estimates.of(fit).df_resid)
    reference = Reference(freedom if settings.use_t else None)
    with collecting_warnings() as warnings:
        found = natural_effects(fit, *doses, reference)
    with collecting_warnings():
        naive = _effects(_means(fit.naive(Settings()), _doses(fit.spec, *doses)).estimate)
    numbers = np.column_stack([naive, found.estimate, found.se, found.conf_int()]).tolist()
    rows = [EffectRow(label, *own) for label, own in zip(LABELS, numbers, strict=True)]
    return rows, [*warnings, *_remarks(fit, found)]


def _remarks(fit: Fit, found: NaturalEffects) -> Iterator[str]:
    """Yield the summary's notes on the effects and on the mediator's model."""
    mediator = fit.spec.mediator
    assert mediator is not None
    yield (
        f"{found._title}. They are causal only if the formulas hold all that confounds the "
        "treatment, the mediator and the outcome, and the treatment affects none of that."
    )
    kind = "linear" if mediator.levels is None else "logit"
    spread = ", and so is its log variance" * mediator.has_spread
    formula = fit.spec.arguments.mediator
    yield f"The true mediator's model, {formula}, is {kind}{spread}. `nuisance` has it."
