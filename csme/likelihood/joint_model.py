"""The likelihood of the readings of all mismeasured variables, and perhaps of the outcome too."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from csme.algebra import Array, row_chunks, take
from csme.estimating.derivatives import Linearised
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At
from csme.exceptions import FitError
from csme.likelihood.outcome_chances import (
    FURTHER,
    HAZARD,
    Chances,
    OutcomeChances,
    predictor_parts,
)
from csme.likelihood.quadrature import Nodes
from csme.likelihood.row_density import AtNodes, RowDensity
from csme.likelihood.true_design import TrueDesign
from csme.likelihood.unknowns import Unknowns, key
from csme.truth import parameters as part
from csme.truth.parameters import Parameters, Values
from csme.truth.surface import RowTerms

# Enough for the fourth moments of a normal, which are all that a Hessian needs of it.
_ORDER_OF_NORMALS = 3
_OF_UNITS = (part.POWER, part.ERROR, part.REFERENCE_ERROR, part.OCCASIONS, part.CHANCE_OCCASIONS)


class Placed(NamedTuple):
    """The `unknowns` of some `rows` of a chunk that are alike, with their `nodes`.

    `true` has the true values there, by column. They give the design its `moves`, which are zero
    where it is not `defined`.
    """

    rows: slice | Array
    unknowns: Unknowns
    nodes: Nodes
    true: dict[str, Array]
    moves: Array
    defined: Array | None


class Posterior(NamedTuple):
    """Some `placed` nodes, with their `chances` given all that the model sees of a row."""

    placed: Placed
    chances: Array


@dataclass(frozen=True)
class JointModel:
    """The model of the `unknowns`, with its `parameters` at their present estimate.

    Attributes
    ----------
    order
        That of the quadrature, from which each axis has its number of nodes.
    outcome
        The chances of the outcome, if it is part of the likelihood.
    units
        The estimate that turns T into true values during a search, if not the present one. The
        scores leave out the outcome's slope in that map. That has mean zero, and no information.
    """

    unknowns: Unknowns
    parameters: Parameters
    design: TrueDesign
    effective_rows: float
    order: int
    outcome: OutcomeChances | None = None
    units: Array | None = None

    held = slice(0)
    """The search moves all of its parameters."""

    @property
    def names(self) -> str:
        """The variables' names, as a message lists them."""
        numbers = [one.name for one in self.unknowns.numbers]
        return " and ".join(numbers + [one.name for one in self.unknowns.categories])

    @property
    def nodes_per_row(self) -> int:
        """About how many nodes a row has, in all its cases."""
        count = self.unknowns.shape[0] * math.prod(self.unknowns.orders(self.order))
        for number in self.unknowns.numbers:
            if breaks := len(number.breaks) + 3 * (number.readings.limits is not None):
                count *= 4 + breaks
        return count

    @property
    def width(self) -> int:
        return self.nodes_per_row * (4 + len(self.design.expansion.directions_of_error.T))

    @property
    def predictors(self) -> list[str]:
        """The names of the parts that are linear predictors of the outcome."""
        return [] if self.outcome is None else predictor_parts(self.outcome.predictors)

    @property
    def outcome_parts(self) -> list[str]:
        """The names of all parts of the outcome's model."""
        return self.predictors + [k for k in (FURTHER, HAZARD) if k in self.parameters.parts]

    @property
    def has_moving_units(self) -> bool:
        return any(number.has_moving_units for number in self.unknowns.numbers)

    def with_estimate(self, estimate: Array) -> JointModel:
        return replace(self, parameters=self.parameters.with_estimate(estimate))

    def take(self, rows: slice) -> Unknowns:
        return self.unknowns.take(rows)

    def _placed(
        self, unknowns: Unknowns, values: Values, with_design: bool
    ) -> Iterator[tuple[Placed, AtNodes]]:
        """Yield the nodes of each group of rows that are alike, and the density there."""
        for rows, group in unknowns.alike(values):
            density = RowDensity(group, _on_rows(values, rows))
            units = density.values
            if self.units is not None:
                units = {**units, **self.parameters.values(self.units, group.rows)}
            is_normal = not any(
                own.readings.is_episodic or own.readings.below.any() for own in group.numbers
            )
            order = _ORDER_OF_NORMALS if is_normal and not with_design else self.order
            nodes = density.nodes(order, units if with_design else None)
            placed = Placed(rows, group, nodes, {}, np.empty(0), None)
            yield self._with_design(placed, units) if with_design else placed, density.at(nodes)

    def _with_design(self, placed: Placed, units: Values) -> Placed:
        """Return some nodes with their true values, and with the design there."""
        group = placed.unknowns
        axes = dict(zip(group.axes, placed.nodes.points, strict=True))
        true = {own.column: group.cases[own.name][:, None] for own in group.categories}
        for number in group.numbers:
            if (is_exact := number.exact_readings(units)[:, 0]).any():
                true[number.column] = number.readings.measured[is_exact][0]
            else:
                true[number.column] = number.true(units, axes)
        moves = self.design.moves(group.rows, true, (placed.nodes.steps.shape[1], *group.shape))
        if np.isfinite(moves.sum()):
            return placed._replace(true=true, moves=moves)
        defined = np.asarray(np.isfinite(moves).all(axis=0))
        return placed._replace(true=true, moves=np.where(defined, moves, 0), defined=defined)

    def _chances(self, placed: Placed, values: Values) -> Chances | None:
        """Return the chances of the outcome at some nodes, if it is part of the likelihood."""
        if self.outcome is None:
            return None
        own = _on_rows({k: values[k] for k in self.outcome_parts}, placed.rows)
        etas = [np.einsum("kqcn,kn->qcn", placed.moves, own[k][1:]) for k in self.predictors]
        for eta, name in zip(etas, self.predictors, strict=True):
            eta += own[name][0]
        found = self.outcome(placed.unknowns, etas, own)
        if placed.defined is None:
            return found
        slopes = [slope * placed.defined for slope in found.slopes]
        return found._replace(chance=found.chance * placed.defined, slopes=slopes)

    def _joined(
        self, groups: Sequence[tuple[Placed, AtNodes, Chances | None]], values: Values
    ) -> RowTerms:
        """Return the terms of a chunk of rows, from the factors of each of its groups."""
        found = [_log_likelihood(*group) for group in groups]
        places = [placed.rows for placed, _, _ in groups]
        log_likelihood = gathered(places, [log[None] for log, _ in found])[0]
        slopes = {
            name: gathered(places, [own[name] for _, own in found])
            for name in self.parameters.parts
        }
        return RowTerms(
            log_likelihood, *self.parameters.penalised(values, slopes, self.effective_rows)
        )

    def _factors(
        self, unknowns: Unknowns, values: Values
    ) -> list[tuple[Placed, AtNodes, Chances | None]]:
        """Return each group's nodes, its density there, and the chances of its outcomes."""
        groups = self._placed(unknowns, values, with_design=self.outcome is not None)
        return [(placed, density, self._chances(placed, values)) for placed, density in groups]

    def terms(self, unknowns: Unknowns, values: Values) -> RowTerms:
        """Return the terms of some rows, at the `values` of those."""
        return self._joined(self._factors(unknowns, values), values)

    def linearise(self, rows: slice, values: Values) -> Linearised:
        """Return some rows' scores and their slopes. The nodes move only with the units."""
        unknowns = self.take(rows)
        groups = self._factors(unknowns, values)
        moving = [own for own in unknowns.numbers if own.has_moving_units]
        of_units = {key(number.name, name) for number in moving for name in _OF_UNITS}

        def density_at(placed: Placed, moved: Values) -> AtNodes:
            return RowDensity(placed.unknowns, _on_rows(moved, placed.rows)).at(placed.nodes)

        def slopes_at(moved: Values, name: str) -> Values:
            """Return the slopes after a move in the part of this name, which may be none."""
            changed = groups
            if name in of_units:
                changed = self._factors(unknowns, moved)
            elif name in self.outcome_parts:
                changed = [(own, density, self._chances(own, moved)) for own, density, _ in groups]
            elif name:
                changed = [(own, density_at(own, moved), chances) for own, _, chances in groups]
            return self._joined(changed, moved).slopes

        return self.parameters.linearised(slopes_at, values, rows)

    def posteriors(self, rows: slice, values: Values) -> Iterator[tuple[Array, Posterior]]:
        """Yield the nodes of some rows in groups, after the positions of those among the rows."""
        positions = self.unknowns.rows[rows]
        for chunk in row_chunks(len(positions), self.width):
            own, inside = _on_rows(values, chunk), np.arange(chunk.start, chunk.stop)
            for placed, density in self._placed(self.unknowns.take(positions[chunk]), own, True):
                weights = density.weights
                if (chances := self._chances(placed, own)) is not None:
                    weights = weights * chances.chance
                elif placed.defined is not None:
                    weights = weights * placed.defined
                yield inside[placed.rows], Posterior(placed, weights / weights.sum(axis=(0, 1)))

    def undefined_share(self, rows: slice, values: Values) -> float:
        """Return the mean chance, given its readings, of a truth at which a row has no design."""
        lost = 0.0
        for placed, density in self._placed(self.take(rows), values, with_design=True):
            if placed.defined is not None:
                weights = density.weights / density.weights.sum(axis=(0, 1))
                lost += weights[~placed.defined].sum()
        return lost / (rows.stop - rows.start)

    def add_to(
        self, stack: Stack, given: Callable[[At], Values], name: str
    ) -> tuple[Stack, Callable[[At], Values]]:
        """Return the stack with its block after those that are `given`, and all of its values."""
        parameters, position = self.parameters, len(stack)

        def values(at: At, own: Array) -> Values:
            return {**given(at), **parameters.unstacked(own)}

        def equations(at: At, own: Array) -> Array:
            slopes = self.terms(self.take(at.rows), values(at, own)).slopes
            return parameters.scores(slopes, at.rows)

        owners, labels = zip(*(label.split(": ", 1) for label in parameters.labels), strict=True)
        block = Block(
            name,
            labels,
            parameters.estimate,
            equations,
            parameters.value_scale,
            basis=parameters.basis,
            linearise=lambda at, own: self.linearise(at.rows, values(at, own)),
            width=max(self.width, 4 * len(parameters.estimate)),
            row_values=parameters,
            headings=[f"model of {'the ' * (own in self.outcome_parts)}{own}" for own in owners],
        )
        return stack.add(block), lambda at: values(at, at.values[position])

    def failure(self) -> FitError:
        """Return the error for a search that found no maximum."""
        simpler = "fewer terms or knots"
        if any(name.endswith(part.SHAPE) for name in self.parameters.parts):
            simpler += ", or correction=csme.Likelihood(components=1)"
        return FitError(
            f"These data do not determine this model of the true {self.names}: its likelihood has "
            f"no maximum, as when the error hides a curve that the formula asks for. Use {simpler}."
        )


def _on_rows(values: Values, rows: slice | Array) -> Values:
    """Return the values on some of their rows."""
    return {name: take(own, rows) for name, own in values.items()}


def _log_likelihood(
    placed: Placed, density: AtNodes, outcome: Chances | None
) -> tuple[Array, Values]:
    """Return each row's log-likelihood, and its slopes in the values."""
    chances = density.weights * (1.0 if outcome is None else outcome.chance)
    inverse = 1 / chances.sum(axis=(0, 1))
    chances *= inverse
    slopes = density.slopes(chances)
    if outcome is not None:
        for name, slope in zip(predictor_parts(len(outcome.slopes)), outcome.slopes, strict=True):
            of_eta = density.weights * slope
            along = np.einsum("kqcn,qcn->kn", placed.moves, of_eta)
            slopes[name] = np.vstack([of_eta.sum(axis=(0, 1)), along]) * inverse
        slopes |= outcome.further(chances)
    return density.log_scale - np.log(inverse), slopes


def gathered(places: Sequence[slice | Array], arrays: Sequence[Array]) -> Array:
    """Return one array of all rows from those of their groups, with zeros where one is shorter."""
    if len(arrays) == 1:
        return arrays[0]
    shape = np.max([own.shape[:-1] for own in arrays], axis=0)
    whole = np.zeros((*shape, sum(own.shape[-1] for own in arrays)))
    for rows, own in zip(places, arrays, strict=True):
        whole[(*map(slice, own.shape[:-1]), rows)] = own
    return whole
