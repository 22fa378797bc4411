"""From a specification to the joint model of its true variables, at a start."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from csme.algebra import Array, select
from csme.corrections.single_truths import SingleTruth
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.sampling import Sampling
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.likelihood.joint_model import JointModel
from csme.likelihood.row_density import log_odds_key
from csme.likelihood.true_design import TrueDesign, breaks_in
from csme.likelihood.unknowns import (
    LABEL_CHANCES,
    TrueCategory,
    TrueNumber,
    Unknowns,
    correlation_key,
    key,
    reading_slope_key,
    slope_key,
)
from csme.measurement.description import Measurement
from csme.measurement.given_sizes import WithCovariance
from csme.measurement.labels import Misclassified
from csme.measurement.misclassification import Rates, correct_labels
from csme.measurement.rater_fit import fit_raters
from csme.measurement.variables import Variable
from csme.specification.specification import Specification
from csme.truth import parameters as part
from csme.truth.error_parts import with_usual_occasion
from csme.truth.parameters import Parameters, Part, Values

# The first order of the quadrature, by the number of axes.
_ORDERS = {0: 1, 1: 4, 2: 4, 3: 3}
_ROWS_PER_TERM = 10
_SD_OF_LOG_ODDS = 10.0


def have_correlated_errors(first: Variable, second: Variable) -> bool:
    """Whether the readings of two variables show the correlation of their errors."""
    are_repeated = first.is_replicated and second.is_replicated
    return are_repeated or (first.has_reference and second.has_reference)


@dataclass(frozen=True)
class JointProblem:
    """A specification's true variables, with the model of each number by itself in `truths`."""

    spec: Specification
    truths: Sequence[SingleTruth]

    @cached_property
    def model(self) -> JointModel:
        """The model without the outcome, in which the variables start out independent."""
        spec, parts = self.spec, dict[str, Part]()
        for variable in self._modelled_labels:
            parts |= _of_levels(spec, variable)
        for position, (truth, number) in enumerate(zip(self.truths, self._numbers, strict=True)):
            parts |= _of_number(truth, number, with_tails=len(self.truths) == 1)
            parts |= self._between(number, self._numbers[:position])
        stack, categories = spec.dataset.stack, map(_as_category, spec.measurement.misclassified)
        unknowns = Unknowns.of(stack.rows, self._numbers, [*categories], parts)
        rows = Sampling.of(stack).effective_size(np.zeros(stack.rows))
        design, order = TrueDesign(spec.outcome.expansion), _ORDERS[len(unknowns.axes)]
        return JointModel(unknowns, Parameters(parts), design, rows, order)

    @property
    def is_at_maximum(self) -> bool:
        """Whether the start is the maximum already, as it is for one number."""
        return len(self.truths) <= 1 and not self._modelled_labels

    @cached_property
    def _numbers(self) -> list[TrueNumber]:
        """The continuous variables, in the order of the chain."""
        expansion, found = self.spec.outcome.expansion, []
        for column, truth in zip(self.spec.exposures, self.truths, strict=True):
            usual, sd = truth.usual, float(np.exp(truth.surface.values[part.SPREAD].mean()))
            number = TrueNumber(
                column, usual.readings, usual.kinds, sd, {}, truth.surface.model.nodes
            )
            if not expansion.entire:
                grid = _range_of_truth(truth, sd)
                number = replace(number, breaks=breaks_in(expansion.matrix, column, grid))
            found.append(number)
        return found

    @property
    def _modelled_labels(self) -> list[Misclassified]:
        """The misclassified variables other than the outcome."""
        outcome = self.spec.dataset.formulas[0].left_columns
        return [own for own in self.spec.measurement.misclassified if own.column not in outcome]

    def _between(
        self, number: TrueNumber, earlier: Sequence[TrueNumber]
    ) -> Iterator[tuple[str, Part]]:
        """Yield the parts that tie a number to the categories, and to the numbers before it."""
        described = {variable.name: variable for variable in self.spec.measurement.exposures}
        sizes = {
            name: 1.0 for own in self._modelled_labels for name in _as_category(own).indicators
        }
        sizes |= {axis: own.sd if axis == own.name else 1.0 for own in earlier for axis in own.axes}
        for axis, (name, size) in itertools.product(number.axes, sizes.items()):
            unit = (number.sd if axis == number.name else 1.0) / size
            yield slope_key(axis, name), replace(Part.single(0.0, unit), ridge=(0.0, 10 * unit))
        for own in earlier:
            if have_correlated_errors(described[own.name], described[number.name]):
                yield correlation_key(own.name, number.name), Part.single(0.0, 0.3)
            for reader, other in ((own, number), (number, own)):
                if reader.readings.has_reference:
                    slope = Part.single(0.0, reader.sd / other.sd)
                    yield reading_slope_key(reader.name, other.name), slope

    def given(
        self, stack: Stack, study: ExternalStudy
    ) -> tuple[Stack, Callable[[At], Values], Mapping[int, Rates]]:
        """Return the stack with the blocks before the likelihood, their values, and any rates."""
        measurement, suppliers = self.spec.measurement, dict[str, Callable[[At], Values]]()
        joint = [own for own in measurement.exposures if isinstance(own, WithCovariance)]
        joint = joint if len(joint) > 1 else []
        stack, of_joint = _from_covariance(joint, stack, study)
        constants = {
            correlation_key(*pair): np.full((1, 1), value)
            for pair, value in measurement.correlations.items()
        }
        for problem, surface in self.truths:
            name = problem.readings.name
            supplier: Callable[[At], Values] = _nothing
            if name not in [variable.name for variable in joint]:
                first = len(stack)
                stack, supplier = problem.given(stack, study)
                stack = stack if len(self.truths) == 1 else stack.renamed(first, f"{name}'s")
            stack, suppliers[name] = with_usual_occasion(problem.readings, stack, supplier)
            if surface.model.holds_power:
                constants[key(name, part.POWER)] = np.zeros((1, 1))
        labels = measurement.misclassified
        by_rates = {
            k: own
            for k, own in enumerate(labels)
            if own.is_inverted and not self._is_predicted(own)
        }
        stack, _, rates = correct_labels(by_rates, stack, study)
        classes = {}
        for variable in measurement.rated:
            stack, classes[variable.name] = fit_raters(variable, stack)
        for own in measurement.labels_with_subset:
            own.check_every_label_is_audited(stack)

        def values(at: At) -> Values:
            found = {**of_joint(at), **constants}
            for name, supplier in suppliers.items():
                found |= {key(name, own): value for own, value in supplier(at).items()}
            for position, own in rates.items():
                chances = _chances_of_labels(own(at), labels[position].codes[at.rows])
                found[key(labels[position].name, LABEL_CHANCES)] = chances
            found |= {key(k, LABEL_CHANCES): own.label_chances(at) for k, own in classes.items()}
            return found

        return stack, values, rates

    def _is_predicted(self, variable: Misclassified) -> bool:
        """Whether its true level is modelled given its label, so that it needs no rates."""
        return variable.has_subset and variable.name in [v.name for v in self._modelled_labels]


def _nothing(at: At) -> Values:
    """Supply no values."""
    return {}


def _chances_of_labels(matrix: Array, labels: Array) -> Array:
    """Return the chance of each row's label at each true level, as (levels, rows)."""
    if matrix.shape[2] == 1:
        return select(matrix[:, :, 0], labels)
    return matrix[:, labels, np.arange(len(labels))]


def _from_covariance(
    variables: Sequence[Variable], stack: Stack, study: ExternalStudy
) -> tuple[Stack, Callable[[At], Values]]:
    """Return the sds and correlations of the errors that one `error_cov=` describes together."""
    if not variables:
        return stack, _nothing
    stack, cov = Measurement(variables).error_model(takes_references=False).fit(stack, study)
    names = [variable.name for variable in variables]

    def values(at: At) -> Values:
        sds = np.sqrt(np.einsum("jjn->jn", own := cov(at)))
        found = {key(name, part.ERROR): sd[None] for name, sd in zip(names, sds, strict=True)}
        for j, k in itertools.combinations(range(len(names)), 2):
            # A correlation of exactly 1 would have no density.
            correlation = np.clip(np.nan_to_num(own[j, k] / (sds[j] * sds[k])), -0.9999, 0.9999)
            found[correlation_key(names[j], names[k])] = correlation[None]
        return found

    return stack, values


def _as_category(variable: Misclassified) -> TrueCategory:
    """Return a misclassified variable as the likelihood sums over it."""
    return TrueCategory(variable.name, variable.column, variable.levels, variable.truth)


def _of_levels(spec: Specification, variable: Misclassified) -> dict[str, Part]:
    """Return the logit model of a true level, in the exact terms.

    With true levels for a subset it has the label too, and, if those are many, its products with
    the terms. The mistakes may then depend on the terms.
    """
    covariates = spec.covariates.with_columns(spec.outcome.conditions)
    if variable.has_subset:
        indicators = zip(variable.level_names[1:], variable.indicators[1:], strict=True)
        columns = {f"label {level}": own for level, own in indicators}
        fewest = np.bincount(variable.truth + 1, spec.dataset.stack.counts)[1:].min()
        if fewest >= _ROWS_PER_TERM * len(covariates.names) * len(variable.levels):
            terms = list(zip(covariates.names[1:], covariates.values[1:], strict=True))
            columns |= {f"{a}:{b}": x * z for a, x in columns.items() for b, z in terms}
        covariates = covariates.with_columns(columns)
    log_odds = Part.regression(covariates.beside({}, "the formula")[0], 0.0)
    log_odds = replace(log_odds, ridge=(0.0, _SD_OF_LOG_ODDS))
    return {log_odds_key(name): log_odds for name in _as_category(variable).indicators}


def _of_number(truth: SingleTruth, number: TrueNumber, with_tails: bool) -> dict[str, Part]:
    """Return a number's own parts under their joint names, with any chance as an axis."""
    model, name = truth.surface.model, number.name
    parts = dict(model.parameters.parts)
    if model.holds_power:
        del parts[part.POWER]
    if not with_tails:
        parts.pop(part.TAILS, None)
    found = {}
    if model.readings.is_episodic:
        slope = parts.pop(part.CHANCE_SLOPE).estimate.item() / number.sd
        found = {
            key(number.chance, part.MEAN): parts.pop(part.CHANCE),
            key(number.chance, part.SPREAD): parts.pop(part.CHANCE_SPREAD),
            slope_key(number.chance, name): replace(
                Part.single(slope, 1 / number.sd), ridge=(0.0, 3 / number.sd)
            ),
        }
    return {key(name, own): value for own, value in parts.items()} | found


def _range_of_truth(truth: SingleTruth, sd: float) -> Array:
    """Return rising values that span a number's true ones, evenly on its working scale."""
    usual, means = truth.usual, truth.surface.values[part.MEAN]
    grid = usual.scale.inverse(np.linspace(means.min() - 6 * sd, means.max() + 6 * sd, 100))
    if usual.readings.is_episodic:
        grid = np.append(grid, np.geomspace(1e-3, 1, 50) * np.median(grid))
    return np.unique(grid[grid > usual.scale.limits[0]])
