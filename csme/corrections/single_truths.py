"""The model of each true exposure by itself, which starts a likelihood and places knots."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, take
from csme.corrections.truth_fitting import TruthProblem
from csme.exceptions import CsmeError
from csme.formula.expressions import Learnt
from csme.formula.splines import CHOSEN_KNOTS
from csme.inputs import Names
from csme.measurement.variables import Variable
from csme.specification.specification import Specification
from csme.truth import parameters as part
from csme.truth import shape
from csme.truth.error_parts import with_usual_occasion
from csme.truth.posterior import posterior
from csme.truth.true_values import Kinds, UsualValues
from csme.truth.truth_model import TruthSurface

# The nodes of a row multiply over the variables, so several have fewer normals each.
_MOST_COMPONENTS = {1: shape.MOST_COMPONENTS, 2: 3}
_MOST_ROWS, _DRAWS = 10_000, 10_000


class SingleTruth(NamedTuple):
    """One variable's `problem`, and the `surface` of its model at the maximum."""

    problem: TruthProblem
    surface: TruthSurface

    @property
    def usual(self) -> UsualValues:
        """The map from T to the true values, on all rows."""
        readings = self.problem.readings
        stack, occasion = with_usual_occasion(readings, self.problem.stack, lambda at: {})
        values = {**self.surface.values, **occasion(stack.at())}
        return UsualValues(readings, Kinds.of(readings, values, stack.shares(None)), values)

    def sample(self) -> tuple[Array, Array]:
        """Return true values at evenly spaced ranks, and the position of a row for each."""
        usual, stack = self.usual, self.problem.stack
        rows = np.unique(np.linspace(0, stack.rows - 1, _MOST_ROWS).astype(int))
        values = {name: take(own, rows) for name, own in usual.values.items()}
        with np.errstate(all="ignore"):
            usual = UsualValues(usual.readings.take(rows), usual.kinds, values)
            true, chances = posterior(usual, self.surface.model.nodes)
        order = np.argsort(true, axis=None)
        cumulated = np.cumsum((chances * stack.row_mass[rows]).ravel()[order])
        ranks = (np.arange(_DRAWS) + 0.5) / _DRAWS
        picks = order[np.searchsorted(cumulated, ranks * cumulated[-1])]
        return true.ravel()[picks], rows[picks % len(rows)]


def single_truth(
    spec: Specification,
    variable: Variable,
    components: int | None = None,
    spread: Names | None = None,
) -> SingleTruth:
    """Return a variable's fitted model, which the specification keeps.

    Under another size of the error, as in a sensitivity analysis, it has the form first chosen.
    """
    asked = variable.name, components, spread
    described, first = spec.truths.get(asked, (None, None))
    if described is variable:
        return SingleTruth(*first)
    problem = TruthProblem.of(spec, variable)
    form = problem.form(components, spread)._replace(
        most_components=_MOST_COMPONENTS.get(len(spec.exposures), 2), is_for_regression=True
    )
    if first is not None:
        model = first.surface.model
        form = form._replace(components=model.components, spread=model.spread)
        form = form._replace(keeps_tails=part.TAILS in model.parameters.parts)
    found = SingleTruth(problem, problem.fit(form))
    spec.truths.setdefault(asked, (variable, found))
    return found


def true_knots(spec: Specification) -> dict[str, Learnt]:
    """Return the knots at the truth's quantiles, for each factor that is a spline of one exposure.

    Where the data do not show those quantiles, as with an instrument, it has no entry.
    """
    found, table = {}, spec.dataset.table
    exposures = spec.exposures_by_column
    for expression, factor in spec.dataset.factors.items():
        columns = [column for column in expression.columns if column in exposures]
        if not factor.splines or len(columns) != 1:
            continue
        variable = exposures[columns[0]]
        if variable.is_the_truth:
            continue
        with contextlib.suppress(CsmeError):
            true, rows = single_truth(spec, variable).sample()
            stand_in = table.select(expression.columns).take(rows).replace({columns[0]: true})
            splines = factor.splines_on(stand_in).items()
            found[expression.key] = {
                call: {CHOSEN_KNOTS: _rounded(state[CHOSEN_KNOTS])} for call, state in splines
            }
    return found


def _rounded(knots: Array) -> Array:
    """Return the knots to a tenth of their least gap or better, as a paper would give them."""
    return np.round(knots, 1 - int(np.floor(np.log10(np.diff(knots).min()))))


def keep_truths(spec: Specification, again: Specification) -> None:
    """Let a specification that was read `again` from the same input have the models so far."""
    variables = {variable.name: variable for variable in again.measurement.exposures}
    for asked, (variable, fitted) in spec.truths.items():
        again.truths[asked] = variables[variable.name], fitted
