"""What a correction may ask of an outcome model: its equations, with the error and without."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import linalg
from statsmodels.genmod import families

from csme.algebra import Array, rowwise
from csme.algebra.design_matrices import Design, TaylorDesign
from csme.algebra.optional import add_offset, multiply, part, weigh
from csme.algebra.terms import Terms
from csme.estimating import roots
from csme.estimating.covariances import Rows
from csme.estimating.derivatives import Linearised
from csme.estimating.roots import NoRootError, Search, System
from csme.estimating.stack import Block, BlockEquations, Stack
from csme.estimating.values import At
from csme.exceptions import FitError, UnsupportedError
from csme.families import links, residuals
from csme.families.nodes import Draws
from csme.families.score import Sample
from csme.formula.expansion import Expansion
from csme.inputs import Family
from csme.measurement.observed_variance import observed_variance
from csme.measurement.views import View, WorkingData
from csme.outcomes.equations import Scores


class NoEstimateError(FitError):
    """The failure of even the uncorrected equations to have a root."""


class Heading(NamedTuple):
    """The words of a summary for a model. `ratio` names the exponentials, if it is to show them.

    Any `note` says how to read its parameters.
    """

    family: str
    link: str
    details: Sequence[tuple[str, str]] = ()
    ratio: str = ""
    note: str = ""


@dataclass(frozen=True)
class OutcomeModel(ABC):
    """A design and a family for `y`, which counts successes where there are `trials`.

    Where outcomes were lost, `observed` is a mask of the others, and `y` has a stand-in. Where the
    offset or a linear model's outcome holds an exposure, `tied` are the coefficients k for which
    the offset less `y` is k'x plus something exact.

    Where it lacks a score, the method for that raises `UnsupportedError` with the cause.
    """

    expansion: Expansion
    family: Family
    y: Array
    offset: Array | None = None
    trials: Array | None = None
    observed: Array | None = None
    tied: Array | None = None

    has_intercept: ClassVar[bool] = True
    """Whether it has an intercept, and not a level for each of some groups of rows."""
    absorbs_effects: ClassVar[bool] = False
    """Whether it sweeps fixed effects out of its columns."""
    is_time_to_event: ClassVar[bool] = False
    is_of_matched_sets: ClassVar[bool] = False
    """Whether its independent units are whole sets of rows, never single ones."""
    has_levels: ClassVar[bool] = False
    """Whether `y` has the codes of levels, and so no mean."""
    is_calibrated_by_default: ClassVar[bool] = True
    """Whether "auto" takes an approximate calibration even where the likelihood applies."""
    needs_score_at_zero_error: ClassVar[bool] = True
    """Whether an error that is given as zero is corrected like any other, and not ignored."""

    @property
    def names(self) -> Sequence[str]:
        """The names of the parameters that the results show."""
        return self.expansion.matrix.names

    @property
    def basis(self) -> Array:
        """The matrix that gives those from the working ones, which open with each predictor's."""
        return self.expansion.basis

    @property
    def columns(self) -> Array:
        """The column of the design that each parameter multiplies, or -1 if there is none."""
        return np.arange(len(self.expansion.basis))

    @property
    def compared_levels(self) -> Sequence[str]:
        """The levels of the outcome that have a linear predictor each; none if it has just one."""
        return ()

    @property
    def predictors(self) -> int:
        """The number of its linear predictors."""
        return len(self.compared_levels) or 1

    def coefficients_of(self, params: Array) -> Array:
        """Return the working parameters that multiply the design, by predictor."""
        return params[: self.predictors * len(self.expansion.basis)].reshape(self.predictors, -1)

    def further_of(self, params: Array) -> Array:
        """Return the working parameters that multiply no column."""
        return params[self.predictors * len(self.expansion.basis) : len(self.names)]

    def by_parameter(self, values: Array, otherwise: object) -> Array:
        """Return the value of each parameter's column, or `otherwise` for one that has none."""
        return np.where(self.columns < 0, np.array(otherwise), values[..., self.columns])

    def by_predictor(self, matrix: Array) -> Array:
        """Return some combinations of the columns as (predictors, combinations, parameters)."""
        owners = np.arange(len(self.names)) * self.predictors // len(self.names)
        is_own = np.arange(self.predictors)[:, None, None] == owners
        return np.asarray(self.by_parameter(matrix, 0.0) * is_own)

    def involving(self, columns: Collection[str]) -> Array:
        """Return a mask of the coefficients of terms with any of these columns of the table."""
        return self.by_parameter(self.expansion.matrix.involving(columns), False)

    @property
    def terms(self) -> list[str]:
        """The term of each parameter, which is empty for one that multiplies no column."""
        terms = [column.term for column in self.expansion.matrix.columns]
        return [terms[k] if k >= 0 else "" for k in self.columns]

    @property
    def matters(self) -> Array:
        """A mask of the parameters that a reader of a regression looks at."""
        return ~np.isin(self.terms, ("Intercept", ""))

    def coded(self, values: Array) -> Array:
        """Return the `y` that stands for these values of the formula's left side."""
        return values.astype(float)

    @cached_property
    def proportion(self) -> Array:
        """The outcome per trial."""
        return self.y if self.trials is None else self.y / np.maximum(self.trials, 1)

    @cached_property
    def exact_offset(self) -> Array | None:
        """The offset that goes with the coefficients `with_tied`, whatever the exposures are."""
        if self.tied is None:
            return self.offset
        return add_offset(-self.tied @ self.expansion.design.at(), self.offset)

    def with_tied(self, params: Array) -> Array:
        """Return the coefficients plus the `tied` ones, which multiply the design in a score."""
        if self.tied is None:
            return params
        return params + np.pad(self.tied, (0, len(params) - len(self.tied)))

    def offset_at(self, design: Array, rows: Rows = slice(None)) -> Array:
        """Return the offset that some rows would have if this were their design."""
        moving = np.zeros(1) if self.tied is None else self.tied @ design
        return add_offset(moving, part(self.exact_offset, rows))

    def with_offset(self, offset: Array) -> Self:
        return replace(self, offset=offset)

    @property
    def rate(self) -> Array:
        """The outcome per trial, less any offset where that is simple. A lost one is the mean."""
        rate, kind = self.proportion, links.link_kind(self.family)
        if (offset := self.exact_offset) is not None and kind in ("identity", "log"):
            rate = rate - offset if kind == "identity" else rate / np.exp(offset)
        return self._filled(rate)

    def _filled(self, values: Array) -> Array:
        """Return some values with their mean in the rows whose outcome was lost."""
        if self.observed is None:
            return values
        return np.where(self.observed, values, values[self.observed].mean())

    @property
    def contrasts(self) -> dict[str, Array]:
        """The numbers that stand for the outcome in the checks, by what they add to its name."""
        return {"": self.rate}

    def events(self, counts: Array) -> float:
        """Return the events in rows with these counts: of a binomial outcome the rarer kind.

        They are infinite for an outcome that has none to set a limit.
        """
        if not isinstance(self.family, families.Binomial | families.Poisson):
            return np.inf
        events = float(counts @ self.y)
        if isinstance(self.family, families.Poisson):
            return events
        return min(events, float(weigh(counts, self.trials).sum()) - events)

    @property
    @abstractmethod
    def unit(self) -> float:
        """The natural size of a change in the linear predictor."""

    @abstractmethod
    def ordinary_score(self) -> Scores:
        """Return the equations for data without error."""

    @abstractmethod
    def corrected_score(self, stack: Stack, measured: View, draws: Draws | None) -> Scores:
        """Return the corrected score of the `measured` view; by Monte Carlo, with `draws`."""

    @abstractmethod
    def conditional_score(self, stack: Stack, measured: View) -> Scores:
        """Return the conditional score of the `measured` view."""

    def starts(self) -> Iterator[Array]:
        """Yield coefficients from which to look for the uncorrected root."""
        yield np.zeros(len(self.names))

    @abstractmethod
    def why_no_root(self) -> str:
        """Return the usual cause of a fit without a root, and the way out, for a message."""

    def check_estimate(self, params: Array) -> None:
        """Refuse a root, in the working basis, that lies outside the model."""
        return

    def check_has_mean(self, what: str) -> None:
        """Refuse `what`, which needs differences in the outcome's mean, if the model gives none."""
        return

    def check_has_level(self, what: str) -> None:
        """Refuse `what`, which needs the level of the outcome, if the model leaves that unknown."""
        return

    def without_effects(self, columns: Array) -> Array:
        """Return some (columns, rows) with any absorbed effects swept out."""
        return columns

    @property
    def strata(self) -> int:
        """The number of strata that have a baseline of their own."""
        return 1

    def has_rows_in_sequence(self, readings: Sequence[Array]) -> bool:
        """Whether many rows seem to continue another, given the rows' measured `readings`."""
        return False

    def relies_on_dispersion(self, is_additive: bool) -> bool:
        """Whether its conditional score needs the outcome to vary just as the family says."""
        return False

    def conditional_residuals(
        self, stack: Stack, view: View, function: Callable[[Array, Array], list[Array]]
    ) -> Array | None:
        """Return some quantities of each row at the conditional score's root, if it has them.

        `function` makes them from y less its mean given D, and from its variance given D.
        """
        return None

    @property
    def corrects_own_score(self) -> bool:
        """Whether its corrected score is its ordinary one where there is no error."""
        return True

    @property
    def how_its_score_differs(self) -> str:
        """The summary's note on a corrected score that is not its ordinary one."""
        return (
            "This score is not the likelihood's, so even without error it would differ a little "
            "from the naive fit. sensitivity(var=[0]) shows that part of the change."
        )

    def squared_residuals(
        self, params: Array, stack: Stack, view: View
    ) -> Callable[[At], Array] | None:
        """Return what estimates each row's squared residual at the truth; None unless linear."""
        return None

    def observed_variance(self, exposures: Sequence[str], mass: Array | None) -> Array:
        """Return the covariance of the measured exposures given all that is exact."""
        return observed_variance(self.expansion.matrix, exposures, mass)

    @property
    def default_groups(self) -> Array | None:
        """The clusters that the model itself implies, as codes."""
        return None

    def absorbed_parameters(self, groups: Array | None = None) -> int:
        """Return how many parameters it has besides the coefficients, given these clusters."""
        return 0

    @property
    def is_linear_in_noise(self) -> bool:
        """Whether it has terms with a continuous error, and none of them is curved."""
        return self.expansion.has_noise and self.expansion.design.degree <= 1

    @property
    def has_corrected_score(self) -> bool:
        """Whether the model has a corrected score, at least in a design of low degree."""
        return self.is_time_to_event or residuals.entire_residual(self.family) is not None

    @property
    def has_bounded_means(self) -> bool:
        """Whether a fitted mean can leave the family's range, even in a row without weight."""
        return False

    @property
    def prefers_conditional_score(self) -> bool:
        """Whether it has a conditional score, steadier or more precise than the corrected."""
        return False

    @property
    def traits(self) -> dict[str, Array]:
        """The functions of the outcome that help to predict a row's true exposures, by name."""
        return {"outcome": self.rate}

    @property
    def conditions(self) -> dict[str, Array]:
        """What it is conditional on besides its terms, and so a truth's model too, by name."""
        found = {"offset": self.offset}
        if self.trials is not None:
            found["log trials"] = np.log(np.maximum(self.trials, 1))
        return {name: own for name, own in found.items() if own is not None and np.ptp(own)}

    @property
    def endog(self) -> Array:
        """The formula's left side."""
        return self.y if self.observed is None else np.where(self.observed, self.y, np.nan)

    @property
    def heading(self) -> Heading:
        return Heading(type(self.family).__name__, type(self.family.link).__name__)

    def fallback(self, error_is_too_large: bool) -> Self | None:
        """Return the same model with other equations, to try if its own have no root."""
        return None

    @property
    def why_it_fell_back(self) -> str:
        """The note that explains a model which `fallback` gave."""
        raise NotImplementedError

    def sample(self, rows: Rows, copy: WorkingData, mass: Array | None = None) -> Sample:
        """Return one copy of some rows as a score takes it, weighted by any `mass` of all rows."""
        design: Design
        if copy.nodes is not None:
            design = self.expansion.along_error(rows)
        elif copy.design is None:
            design = self.expansion.designs[copy.levels].take(rows).shifted(copy.shift)
        else:
            design = TaylorDesign(Terms.single(copy.design), ((),))
        return Sample(
            rows,
            copy.outcome,
            design,
            copy.cov,
            part(self.exact_offset, rows),
            part(self.trials, rows),
            multiply(copy.weight, part(mass, rows)),
            copy.nodes,
        )

    def _entire_sample(self, stack: Stack, measured: View) -> Sample:
        """Return all rows as measured, or refuse a design that is not entire in the exposures."""
        if not self.expansion.entire:
            raise UnsupportedError(
                f"{self.expansion.highest} cannot be corrected exactly: that needs arithmetic, "
                "whole powers, exp, sin or cos of a mismeasured variable, not logs, thresholds, "
                "splines or categories. If the error is additive on the transformed scale, move "
                "the transform inside, as in mis(np.log(a), ...)."
            )
        at = stack.at()
        return self.sample(at.rows, WorkingData(self.y, measured(at)[0].cov), stack.mass)

    def width(self, nodes: int = 1) -> int:
        """Return about how many numbers per row its score needs, at so many `nodes`."""
        design = self.expansion.design
        terms, features = 1, 0
        if isinstance(design, TaylorDesign):
            terms, features = design.terms.size, len(design.terms.features)
        # Wide designs are bound by matrix products, which want long chunks.
        return min(len(self.names), 64) * nodes + terms * (terms + features)

    @cached_property
    def reach(self) -> float:
        """The most that a unit step in the working coefficients moves a row's predictor."""
        design = self.expansion.design.at()
        return float(np.sqrt(rowwise.dot(design, design).max()))

    @property
    def rows_to_thin(self) -> float:
        """About how many informative rows it has, if a few of them can give a start for all."""
        return 0

    def maximise(self, system: System, search: Search) -> Array:
        """Return the root of an uncorrected system, from the first start that leads to one."""
        given = [] if search.start is None else [search.start[: len(self.names)]]
        direction = None
        for start in itertools.chain(given, self.starts()):
            try:
                return roots.maximise(system, start, self.unit, search)
            except NoRootError as error:
                direction = direction if error.direction is None else error.direction
        raise self.no_estimate(direction)

    def no_estimate(self, direction: Array | None) -> NoEstimateError:
        """Return the error for a search that ran off, along `direction` if that is known."""
        culprits = self._running_off(direction)
        return NoEstimateError(f"The fit does not converge in {culprits}: {self.why_no_root()}.")

    def _running_off(self, direction: Array | None) -> str:
        """Return words for the coefficients that move along a `direction` in the working basis."""
        if direction is None:
            return "some coefficients"
        basis = self.basis
        effects = abs(basis @ direction) * np.linalg.norm(np.linalg.inv(basis), axis=0)
        names = [n for n, e in zip(self.names, effects, strict=True) if e > 1e-3 * effects.max()]
        return "the coefficients of " + ", ".join(names)

    def block(
        self,
        name: str,
        root: Array,
        equations: BlockEquations,
        width: int,
        linearise: Callable[[At, Array], Linearised] | None = None,
        extra: Sequence[str] = (),
    ) -> Block:
        """Return the block of the coefficients, and of any `extra` parameters after them."""
        basis = linalg.block_diag(self.basis, *[self.unit] * len(extra)) if extra else self.basis
        labels, scale = [*self.names, *extra], np.full(len(root), self.unit)
        return Block(
            name, labels, root, equations, scale, basis=basis, linearise=linearise, width=width
        )
