"""The truth's model as a block: its penalised likelihood."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from csme.algebra import Array
from csme.estimating.bootstrap import ExternalStudy
from csme.estimating.derivatives import Linearised
from csme.estimating.stack import Block, Stack
from csme.estimating.values import At
from csme.exceptions import FitError
from csme.truth import parameters as part
from csme.truth import shape
from csme.truth.density import log_density
from csme.truth.error_tails import log_density_with_tails
from csme.truth.parameters import Parameters, Values
from csme.truth.readings import Readings
from csme.truth.surface import CLOSELY, RowTerms, Surface

Given = Callable[[Stack, ExternalStudy], tuple[Stack, Callable[[At], Values]]]
"""A function that adds some blocks to a stack, and returns the values that those supply."""


@dataclass(frozen=True)
class TruthModel:
    """The model of some `readings`, with its `parameters` at their present estimate.

    Attributes
    ----------
    given
        What supplies the values that it does not estimate, such as an error of known size.
    effective_rows
        As many equally weighted rows as would give as precise a mean. The penalty is against those.
    spread
        The terms that the truth's sd follows.
    nodes
        Those of the quadrature over an episodic variable's chance.
    holds_power
        Whether the power is held at zero, the edge of its range.
    """

    readings: Readings
    parameters: Parameters
    given: Given
    effective_rows: float
    spread: Sequence[str] = ()
    nodes: int = 10
    holds_power: bool = False

    @property
    def name(self) -> str:
        return f"distribution of {self.readings.name}"

    @property
    def components(self) -> int:
        mixture = self.parameters.parts.get(part.SHAPE)
        return 1 if mixture is None else shape.components_in(mixture.estimate)

    @property
    def width(self) -> int:
        """About how many numbers per row its likelihood needs."""
        nodes = self.nodes if self.readings.is_episodic else 4
        return 2 * nodes * self.components * len(self.readings.seen)

    def with_estimate(self, estimate: Array) -> TruthModel:
        return replace(self, parameters=self.parameters.with_estimate(estimate))

    def terms(self, readings: Readings, values: Values) -> RowTerms:
        """Return the terms of some of its readings, at the `values` of those rows."""
        log_likelihood, slopes = log_density_with_tails(readings, values, self.nodes)
        if (weights := readings.reference_weights) is not None:
            # They weight what the references add to the rest of the row.
            rest, of_rest = log_density(readings.without_references(), values, self.nodes)
            log_likelihood = rest + weights * (log_likelihood - rest)
            slopes = {k: of_rest[k] + weights * (slopes[k] - of_rest[k]) for k in slopes}
        penalty, penalised = self.parameters.penalised(values, slopes, self.effective_rows)
        if self.holds_power:
            penalised = {**penalised, part.POWER: np.full((1, len(penalty)), -values[part.POWER])}
        return RowTerms(log_likelihood, penalty, penalised)

    def take(self, rows: slice) -> Readings:
        return self.readings.take(rows)

    @property
    def held(self) -> slice:
        """The place of any parameters that the search does not move."""
        return self.parameters.spans[part.POWER] if self.holds_power else slice(0)

    def linearise(self, rows: slice, values: Values) -> Linearised:
        """Return the scores of some rows, with their slopes."""
        readings = self.take(rows)
        return self.parameters.linearised(lambda v, _: self.terms(readings, v).slopes, values, rows)

    def add_to(
        self, stack: Stack, given: Callable[[At], Values]
    ) -> tuple[Stack, Callable[[At], Values]]:
        """Return the stack with its block after those that are `given`, and all of its values."""
        parameters, position = self.parameters, len(stack)

        def values(at: At, own: Array) -> Values:
            return {**given(at), **parameters.values(own[:, 0], at.rows)}

        def equations(at: At, own: Array) -> Array:
            slopes = self.terms(self.readings.take(at.rows), values(at, own)).slopes
            return parameters.scores(slopes, at.rows)

        block = Block(
            self.name,
            parameters.labels,
            parameters.estimate,
            equations,
            parameters.scale,
            basis=parameters.basis,
            linearise=lambda at, own: self.linearise(at.rows, values(at, own)),
            width=max(self.width, len(parameters.estimate) * 16),
        )
        return stack.add(block), lambda at: values(at, at.values[position])

    def refit(self, stack: Stack, study: ExternalStudy) -> tuple[Stack, Callable[[At], Values]]:
        """Fit the same form to an empty stack, such as a resample's. It is a `Given` itself."""
        stack, given = self.given(stack, study)
        return in_range(Surface(self, stack, given).climbed(CLOSELY)).model.add_to(stack, given)

    def failure(self) -> FitError:
        """Return the error for a search that found no maximum."""
        simpler = []
        if self.components > 1:
            simpler.append("fewer components=")
        if self.spread:
            simpler.append("spread=[]")
        if part.POWER in self.parameters.parts:
            simpler.append("transform='log'")
        return FitError(
            f"These data do not determine the {self.name}: its likelihood has no maximum. Look "
            f"for mistakes among the readings, or use {', '.join([*simpler, 'fewer terms'])}."
        )


TruthSurface = Surface[TruthModel]


def in_range(surface: TruthSurface) -> TruthSurface:
    """Return the maximum among powers of at least zero, the only ones with a usual value."""
    model, power = surface.model, surface.model.parameters.parts.get(part.POWER)
    if power is None or power.estimate[0] >= 0:
        return surface
    parameters = model.parameters.with_part(part.POWER, replace(power, estimate=np.zeros(1)))
    return surface.of(replace(model, parameters=parameters, holds_power=True)).climbed(CLOSELY)
