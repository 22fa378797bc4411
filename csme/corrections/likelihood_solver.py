"""Solving a likelihood: its start, its maximum, enough nodes, and the block of the coefficients."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from statsmodels.genmod import families

from csme import limits
from csme.algebra import Array, row_chunks
from csme.algebra.optional import add_offset, part, weigh
from csme.corrections.correction import Solution
from csme.corrections.joint_problem import JointProblem
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.covariances import Sandwich
from csme.estimating.roots import Search
from csme.estimating.sampling import pseudo_inverse
from csme.estimating.stack import COEFFICIENTS, Stack
from csme.estimating.values import At
from csme.exceptions import FitError
from csme.families import hazards, links
from csme.families.expected import ExpectedMean, RowNodes
from csme.likelihood.joint_model import JointModel
from csme.likelihood.outcome_chances import (
    FURTHER,
    HAZARD,
    PREDICTOR,
    OfBinary,
    OfHazard,
    OfMassFunction,
    hazard_pieces,
    predictor_parts,
)
from csme.likelihood.posterior_views import PosteriorViews
from csme.measurement.misclassification import Rates
from csme.measurement.views import WorkingData, view_of
from csme.outcomes.cox import Cox
from csme.outcomes.discrete import Discrete
from csme.outcomes.equations import Equations, Scores
from csme.outcomes.glm import GeneralisedLinear, RowEquations
from csme.outcomes.outcome_model import OutcomeModel
from csme.outcomes.regression import Regression
from csme.specification.specification import Specification
from csme.truth.parameters import Parameters, Part, Values
from csme.truth.surface import CLOSELY, ROUGHLY, Surface

# In standard errors: what twice the nodes may move a coefficient by, and what is worth a warning.
_ACCURATE, _INACCURATE = 0.01, 0.1
_SMOOTH_ORDER, _HIGHEST_ORDER = 8, 48
# The sd of a row's linear predictor, given its readings, past which the likelihood is flat.
_STEP = 5.0
_MOST_UNDEFINED, _MOST_AT_A_POLE, _ROWS_TO_CHECK = 1e-3, 1e-5, 5_000


def gives_whole_distribution(model: OutcomeModel) -> bool:
    """Whether an outcome model gives more than a mean, so that it can be in the likelihood."""
    if model.is_time_to_event or isinstance(model, Discrete):
        return True
    family = model.family
    is_binary = model.trials is None and bool(np.isin(model.y, (0, 1)).all())
    is_usual = isinstance(family, families.Binomial) and not links.has_own_variance(family)
    return is_binary and is_usual and links.keeps_to_risks(family)


class Upstream(NamedTuple):
    """The `stack` of the blocks before the likelihood, the `values` that they give, any `rates`."""

    stack: Stack
    values: Callable[[At], Values]
    rates: Mapping[int, Rates]


class WholeStack(NamedTuple):
    """A whole `stack`, with the `views` of its likelihood's nodes."""

    stack: Stack
    views: PosteriorViews


@dataclass(frozen=True)
class LikelihoodSolver:
    """A `Solver` that chooses a form on the data once, and keeps it in every resample."""

    spec: Specification
    make_problem: Callable[[], JointProblem]

    @cached_property
    def _problem(self) -> JointProblem:
        return self.make_problem()

    def __call__(
        self, stack: Stack, study: ExternalStudy, search: Search, covariance: Sandwich | None
    ) -> Solution:
        upstream, solved, warnings = self._on_the_data
        if not (stack.counts is upstream.stack.counts and study is Stack and not stack.displaced):
            upstream = Upstream(*self._problem.given(stack, study))
            model = _climbed(Surface(solved.views.model, *upstream[:2]), CLOSELY).model
            solved = self._solved(model, upstream, Search(solved.stack.coefficients.estimate))
        return Solution(
            solved.stack,
            solved.stack,
            solved.views.copies,
            rates=self._rates(solved, upstream.rates),
            likelihood=solved.views,
            warnings=warnings,
        )

    @cached_property
    def _on_the_data(self) -> tuple[Upstream, WholeStack, list[str]]:
        """The solution on the rows as they are, with any warning of its accuracy."""
        problem = self._problem
        upstream, model = Upstream(*problem.given(self.spec.dataset.stack, Stack)), problem.model
        if not problem.is_at_maximum:
            for tolerance in (1.0, ROUGHLY):  # the steps that suit the start do not suit the end
                model = _climbed(Surface(model, *upstream[:2]), tolerance).model
        self._check_defined(model, upstream)
        start = self._by_calibration(model, upstream)
        self._check_no_pole(model, upstream, start)
        if gives_whole_distribution(self.spec.outcome):
            model = self._with_outcome(model, start)
        surface = _climbed(Surface(model, *upstream[:2]), 5 * ROUGHLY)
        surface, move = self._with_enough_nodes(surface, upstream, start)
        model = surface.converged().model if model.parameters.parts else model
        self._check_no_step(model, upstream)
        warnings = [] if move < _INACCURATE else [_inaccurate(model, move)]
        return upstream, self._solved(model, upstream, Search(start)), warnings

    def _with_enough_nodes(
        self, surface: Surface[JointModel], upstream: Upstream, coefficients: Array
    ) -> tuple[Surface[JointModel], float]:
        """Return the surface with enough nodes, and how far twice as many move the coefficients."""
        model, move = surface.model, 0.0
        while model.unknowns.axes:
            finer = replace(model, order=2 * model.order)
            stack, other = (self._assembled(own, upstream, coefficients) for own in (model, finer))
            move = _move(stack, other, len(coefficients))
            more = replace(model, order=round((1.5 if move < 4 * _ACCURATE else 2) * model.order))
            is_most = more.order > _HIGHEST_ORDER or more.nodes_per_row > limits.QUADRATURE_NODES
            if move < _ACCURATE or is_most:
                break
            model = more
        return surface.nearby(model), move

    def _views(self, model: JointModel, upstream: Upstream) -> WholeStack:
        """Return the stack up to the likelihood's own block, and the views of its nodes."""
        stack, values = upstream.stack, upstream.values
        if model.parameters.parts:
            name = COEFFICIENTS if _holds_coefficients(model) else "likelihood"
            stack, values = model.add_to(stack, values, name)
        return WholeStack(stack, PosteriorViews(model, values, self.spec.outcomes))

    def _equations(self, model: JointModel) -> Equations:
        """Return the score of the coefficients at the nodes, where they follow the likelihood."""
        outcome = self.spec.outcome
        if isinstance(outcome, Cox):
            return outcome.equations(hazards.over_nodes)
        assert isinstance(outcome, GeneralisedLinear)
        copies = model.width // len(outcome.names) + 1
        return RowEquations(outcome, ExpectedMean(outcome.family, copies))

    def _solved(self, model: JointModel, upstream: Upstream, search: Search) -> WholeStack:
        """Return the whole stack, for a likelihood that is at its maximum."""
        stack, views = self._views(model, upstream)
        if not _holds_coefficients(model):
            stack = Regression(self.spec.outcome, Scores(self._equations(model)))(
                stack, views.nodes, search
            )
        return WholeStack(stack, views)

    def _assembled(self, model: JointModel, upstream: Upstream, coefficients: Array) -> Stack:
        """Return the whole stack at these coefficients, whether or not they are its root."""
        stack, views = self._views(model, upstream)
        if _holds_coefficients(model):
            return stack
        return stack.add(
            self._equations(model).block(COEFFICIENTS, coefficients, stack, views.nodes)
        )

    def _by_calibration(self, model: JointModel, upstream: Upstream) -> Array:
        """Return the coefficients of the ordinary fit to each row's expected design, as a start."""
        outcome, (stack, views) = self.spec.outcome, self._views(model, upstream)
        expansion, moves = outcome.expansion, []
        for rows in row_chunks(stack.rows, model.width):
            (copy,) = views.nodes(stack.at(rows))
            assert copy.nodes is not None
            moves.append(np.einsum("qn,kqn->kn", copy.nodes[0], copy.nodes[1:]))
        design = expansion.measured + expansion.directions_of_error @ np.hstack(moves)
        if not np.isfinite(design).all():
            raise model.failure()
        if isinstance(outcome, GeneralisedLinear) and outcome.has_bounded_means:
            outcome = outcome.fallback(error_is_too_large=False) or outcome
        view = view_of([WorkingData(outcome.y, copy.cov, design=design)])
        system = outcome.ordinary_score().uncorrected.system(self.spec.dataset.stack, view)
        return outcome.maximise(system, Search(tolerance=1e-3))

    def _with_outcome(self, model: JointModel, coefficients: Array) -> JointModel:
        """Return the model with the outcome's chances, and with their parts in front."""
        spec, outcome, expansion = self.spec, self.spec.outcome, self.spec.outcome.expansion
        parts = _parts_of(outcome, coefficients)
        if isinstance(outcome, Cox):
            centred = expansion.measured - expansion.measured.mean(axis=1, keepdims=True)
            offset = None if outcome.offset is None else outcome.offset - np.median(outcome.offset)
            risks = np.exp(add_offset(coefficients @ centred, offset))
            pieces = hazard_pieces(outcome, spec.dataset.stack.row_mass, risks)
            parts = {PREDICTOR: replace(parts[PREDICTOR], design=centred), HAZARD: pieces}
            model = replace(model, outcome=OfHazard(outcome.sets.status, offset))
        else:
            y = outcome.y
            if len(spec.outcomes) > 1:
                y = np.array([spec.outcomes[levels] for levels in model.unknowns.assignments])
            if isinstance(outcome, Discrete):
                model = replace(
                    model, outcome=OfMassFunction(outcome.mass_function, y, outcome.offset)
                )
            else:
                model = replace(model, outcome=OfBinary(outcome.family, y, outcome.offset))
        return replace(model, parameters=Parameters({**parts, **model.parameters.parts}))

    def _check_defined(self, model: JointModel, upstream: Upstream) -> None:
        """Refuse a formula that is undefined at true values which the rows may well have."""
        if model.design.expansion.entire:
            return
        stack, views = self._views(model, upstream)
        rows = slice(0, min(stack.rows, _ROWS_TO_CHECK))
        if (share := model.undefined_share(rows, views.values(stack.at(rows)))) > _MOST_UNDEFINED:
            raise FitError(
                f"{model.design.expansion.highest} is undefined at {share:.1%} of the true values "
                "that the model allows. If they are all positive, give mis() transform='log'; if "
                "it cuts them into groups, let the outer ones reach to np.inf."
            )

    def _predictors(
        self, model: JointModel, upstream: Upstream, coefficients: Array
    ) -> tuple[Array, Array]:
        """Return the mean and sd of the linear predictor in the first rows, given the readings."""
        stack, views = self._views(model, upstream)
        rows = slice(0, min(stack.rows, _ROWS_TO_CHECK))
        (copy,) = views.without_outcome().nodes(stack.at(rows))
        sample = self.spec.outcome.sample(rows, copy)
        nodes = RowNodes.of(sample, sample.taylor.terms.predictors(coefficients))
        mean = np.sum(nodes.chances * nodes.eta, axis=0)
        return mean, np.sqrt(np.sum(nodes.chances * (nodes.eta - mean) ** 2, axis=0))

    def _check_no_step(self, model: JointModel, upstream: Upstream) -> None:
        """Refuse a maximum so far out that the outcome is all but a step in the true values."""
        if model.outcome is None or model.order <= _SMOOTH_ORDER:
            return
        estimates = (model.parameters.parts[name].estimate for name in model.predictors)
        if max(np.median(self._predictors(model, upstream, own)[1]) for own in estimates) > _STEP:
            raise FitError(
                f"These data do not bound the coefficients: they fit best if the true "
                f"{model.names} all but decides the outcome, and the error hides any difference "
                "from that. Check that its size is not overstated, or measure more rows again."
            )

    def _check_no_pole(self, model: JointModel, upstream: Upstream, coefficients: Array) -> None:
        """Refuse a link such as the inverse, if some true values would give an infinite mean."""
        outcome = self.spec.outcome
        if outcome.is_time_to_event or getattr(outcome.family.link, "power", 0) >= 0:
            return
        mean, sd = self._predictors(model, upstream, coefficients)
        if np.mean(special.ndtr(-abs(mean) / sd)) > _MOST_AT_A_POLE:
            raise FitError(
                f"Under this link, the mean is infinite at some true values of {model.names} that "
                "the rows may well have. Use the log link."
            )

    def _rates(self, solved: WholeStack, given: Mapping[int, Rates]) -> dict[int, Rates]:
        """Return each category's rates: those that were `given`, or those that its nodes imply."""
        stack, variables = solved.stack, self.spec.measurement.misclassified

        @cache
        def implied(position: int) -> Array:
            labels = variables[position].indicators
            table = np.zeros((len(labels), len(labels)))
            for rows in row_chunks(stack.rows, solved.views.model.width):
                for copy in solved.views.copies(stack.at(rows)):
                    assert copy.weight is not None
                    weights = weigh(copy.weight, part(stack.mass, rows))
                    table[copy.levels[position]] += labels[:, rows] @ weights
            return (table / table.sum(axis=1, keepdims=True))[:, :, None]

        def of(position: int) -> Rates:
            return given.get(position, lambda at: implied(position))

        return {position: of(position) for position in range(len(variables))}


def _holds_coefficients(model: JointModel) -> bool:
    """Whether the likelihood's own block has the coefficients, so that no score need follow it."""
    return model.outcome is not None and not isinstance(model.outcome, OfHazard)


def _parts_of(outcome: OutcomeModel, params: Array) -> dict[str, Part]:
    """Return a part for each of an outcome model's predictors, and one for any other parameters."""
    expansion, size = outcome.expansion, len(outcome.expansion.basis)
    directions = list(expansion.directions_of_error.T[:, :, None])

    def part_at(span: slice) -> Part:
        return Part(outcome.names[span], params[span], basis=outcome.basis[span, span])

    parts = {
        name: replace(
            part_at(slice(k * size, (k + 1) * size)),
            design=expansion.measured,
            more_designs=directions,
        )
        for k, name in enumerate(predictor_parts(outcome.predictors))
    }
    if further := len(outcome.further_of(params)):
        parts[FURTHER] = part_at(slice(-further, None))
    return parts


def _climbed(surface: Surface[JointModel], tolerance: float) -> Surface[JointModel]:
    """Return the surface near its maximum. Units that move are held, and then updated."""
    if not surface.model.parameters.parts:
        return surface
    if surface.model.outcome is None or not surface.model.has_moving_units:
        return surface.climbed(tolerance)
    for _ in range(2):
        held = replace(surface.model, units=surface.model.parameters.estimate)
        surface = surface.nearby(held).climbed(tolerance)
    return surface.nearby(replace(surface.model, units=None))


def _move(stack: Stack, other: Stack, coefficients: int) -> float:
    """Return about how many standard errors apart so many coefficients of two stacks lie."""
    change, products = np.zeros(stack.size), np.zeros((stack.size, stack.size))
    for rows in other.row_chunks:
        psi, counts = other.equations(rows), part(stack.counts, rows)
        change += weigh(psi - stack.equations(rows), counts).sum(axis=1)
        products += weigh(psi, counts) @ psi.T
    if not np.isfinite(products.sum() + change.sum()):
        return np.inf
    inverse, span = pseudo_inverse(products)[0], stack.coefficients.first(coefficients).span
    move = (inverse @ change)[span]
    return float(np.sqrt(move @ pseudo_inverse(inverse[span, span])[0] @ move))


def _inaccurate(model: JointModel, move: float) -> str:
    """Return the warning of a quadrature that twice the nodes would still change."""
    return (
        f"The sum over the true values of {model.names} is not accurate: more nodes would move the "
        f"coefficients by {move:.2g} standard errors. That happens at a threshold that differs "
        "between rows, or in a term that is very steep. Use fewer knots, or rcs() for a jump."
    )
