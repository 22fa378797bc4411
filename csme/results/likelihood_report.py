"""What a summary says of a likelihood's model of the truth, of splines, and of a wasteful score."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from csme.algebra import Array
from csme.corrections.likelihood import Likelihood
from csme.corrections.likelihood_solver import gives_whole_distribution
from csme.exceptions import show
from csme.families import links
from csme.fitting.fit import Fit
from csme.formula.splines import CHOSEN_KNOTS
from csme.likelihood.unknowns import values_of
from csme.measurement.variables import Variable
from csme.specification.specification import Specification
from csme.storage.record import ErrorRow
from csme.truth import parameters as part

# The error's variance in the linear predictor past which a score's standard errors are half as
# large again as the likelihood's, by whether the score is the conditional one.
_WASTEFUL = {True: 0.6, False: 0.4}


def error_row(fit: Fit, variable: Variable) -> ErrorRow:
    """Return the summary's line on an error that the likelihood estimated, on its working scale.

    The reliability is the squared correlation of a row's mean reading with T.
    """
    assert fit.solution.likelihood is not None and isinstance(fit.correction, Likelihood)
    stack, name = fit.stack, variable.name
    truth = fit.correction.truth_of(fit.spec, variable).surface.values
    values = values_of(name, fit.solution.likelihood.values(stack.at()))
    noise = stack.mean(values[part.ERROR][0] ** 2 / variable.measurements)
    means = truth[part.MEAN][0]
    signal = stack.mean(np.exp(2 * truth[part.SPREAD][0]) + (means - stack.mean(means)) ** 2)
    signal *= np.ravel(values.get(part.SLOPE, 1.0))[0] ** 2
    source, variance = fit.spec.measurement.origin_of(variable), fit.error_cov().loc[name, name]
    return ErrorRow(name, source, float(variance), float(signal / (signal + noise)))


def likelihood_remarks(fit: Fit) -> Iterator[str]:
    """Yield the form of each true variable's model, and what is assumed of the outcome."""
    if (views := fit.solution.likelihood) is None:
        return
    assert isinstance(fit.correction, Likelihood)
    spec, values = fit.spec, views.values(fit.stack.at(slice(0, 1)))
    for variable, number in zip(
        spec.measurement.exposures, views.model.unknowns.numbers, strict=True
    ):
        yield _form(fit, variable)
        name, own = variable.name, values_of(variable.name, values)
        if (power := number.readings.scale_at(own).power) is not None:
            yield (
                f"The true {name} is its usual value, in its own units. The error and the normals "
                f"are those of {f'{name}^{power:.2g}' if power else f'log({name})'}"
                f"{', when it is above zero' * number.readings.is_episodic}."
            )
        if (below := number.readings.below).any():
            share = below.sum() / number.readings.occasions.taken.sum()
            yield f"{share:.0%} of the readings of {name} are at or below their limit of detection."
        if number.jumps:
            yield (
                f"The model takes the outcome to jump where the true {name} is "
                f"{show(np.round(number.jumps, 6), 6)}, and to be level between. To compare groups "
                "where it changes smoothly, fit rcs() and use by_quantile()."
            )
    if not gives_whole_distribution(spec.outcome):
        yield "Of the outcome, only its mean is assumed."


def _form(fit: Fit, variable: Variable) -> str:
    """Return the sentence on the form that was chosen for one variable."""
    assert isinstance(fit.correction, Likelihood)
    problem, surface = fit.correction.truth_of(fit.spec, variable)
    model, parts = surface.model, surface.model.parameters.parts
    count = "one normal" if model.components == 1 else f"a mixture of {model.components} normals"
    words = f"The true {variable.name} is {count}"
    if len(problem.covariates.names) > 1:
        words += " about a line in the exact terms"
    further = [
        own for own in parts[part.MEAN].labels if own and own not in fit.spec.covariates.names
    ]
    words += f", and in {show(further, 6)}" if further else ""
    words += f". Its spread follows {', '.join(model.spread)}." if model.spread else "."
    has_tails = part.TAILS in parts and len(fit.spec.exposures) == 1
    return words + " Its error has heavy tails." * has_tails


def knot_remarks(spec: Specification) -> Iterator[str]:
    """Yield the knots that each call of `rcs` chose."""
    for factor in spec.dataset.factors.values():
        for state in factor.splines.values():
            knots = ", ".join(f"{knot:.6g}" for knot in state[CHOSEN_KNOTS])
            yield f"{factor.label} has its knots at {knots}."


def remark_on_precision(fit: Fit) -> Iterator[str]:
    """Yield a note if the error is so large that a score is plainly less precise than need be."""
    spec, solution = fit.spec, fit.solution
    if solution.estimator is None or solution.error is None or not spec.outcome.is_linear_in_noise:
        return
    is_conditional = fit.correction.assumes.size_is_covariate
    # The conditional score of a GLM is all but efficient, and least squares is no worse either.
    if links.link_kind(spec.outcome.family) == "identity" or (
        is_conditional and not spec.outcome.is_time_to_event
    ):
        return
    if _variance_in_predictor(fit) > _WASTEFUL[is_conditional] and not Likelihood().obstacle(spec):
        yield (
            "With so much error, this score is far less precise than correction='likelihood', "
            "which assumes a model of the true values."
        )


def _variance_in_predictor(fit: Fit) -> float:
    """Return the mean variance b'Sb that the errors give the linear predictor."""
    assert fit.solution.error is not None
    (stack, error), model, size = fit.solution.error, fit.spec.outcome, len(fit.spec.exposures)
    rows = slice(0, min(stack.rows, 5_000))
    cov: Array = error(stack.at(rows))[:size, :size]
    sample = model.sample(rows, fit.solution.view(fit.stack.at(rows))[0])
    (params,) = model.coefficients_of(fit.stack.estimate[fit.span])
    slopes = sample.taylor.terms.predictors(params)[1:]
    return float(np.mean((slopes[:, None] * cov * slopes).sum(axis=(0, 1))))
