"""Everything that a model was told about its errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from csme import limits
from csme.algebra import Array
from csme.estimating.stack import Stack
from csme.estimating.values import At
from csme.exceptions import InputError, UnsupportedError
from csme.formula.expressions import Learnt
from csme.formula.flags import Flag
from csme.formula.frames import Table
from csme.formula.levels import read_levels
from csme.measurement.covariance import ErrorModel, Source
from csme.measurement.further_readings import (
    WithBiomarker,
    WithInstruments,
    WithReplicates,
    WithTrueValues,
)
from csme.measurement.given_sizes import WithCovariance, WithReliability, WithVariance, with_size
from csme.measurement.items import WithItems
from csme.measurement.labels import Misclassified
from csme.measurement.occasions import OccasionEffects, Occasions
from csme.measurement.raters import Rated
from csme.measurement.variables import Pooling, Variable

DESCRIPTIONS: dict[str, type[Variable]] = {
    "var": WithVariance,
    "sd": WithVariance,
    "reliability": WithReliability,
    "error_cov": WithCovariance,
    "replicates": WithReplicates,
    "items": WithItems,
    "validation": WithTrueValues,
    "biomarker": WithBiomarker,
    "instrument": WithInstruments,
}
"""The class for each keyword, in the order of their blocks in a stack."""


def read_variable(flag: Flag, table: Table, learnt: Learnt) -> Variable:
    """Return a flagged continuous variable with the description of its error, on these rows."""
    by = None if flag.by is None else read_levels(flag.by, table)
    if by is not None and len(by.labels) > limits.ERROR_LEVELS:
        raise InputError(
            f"by={by.name} has {len(by.labels):,} levels, past the limit of {limits.ERROR_LEVELS}. "
            "Merge levels, or give var= a column."
        )
    measured = Variable(flag.name, np.asarray(flag.measured(table, learnt)), by=by)
    variable = DESCRIPTIONS[flag.keyword].read(flag, table, measured)
    return replace(variable, is_additive=False) if flag.options.beyond_additive else variable


def without_occasion_effects(
    variable: Variable, flag: Flag, table: Table, stack: Stack
) -> Variable:
    """Return a variable less any `drift=` and `adjust=`, where those add to the readings."""
    if flag.options.beyond_additive or not flag.options.has_occasion_effects:
        return variable
    assert isinstance(variable, WithReplicates)
    return variable.adjusted(Occasions.read(flag, table, ~np.isnan(variable.readings)), stack)


@dataclass(frozen=True)
class Measurement:
    """The continuous mismeasured `exposures`, perhaps the `outcome`, and any `misclassified` ones.

    `validated` holds the variables as an external study saw them, if there is one. `people` are
    codes, where the same person's readings stand in several rows.
    """

    exposures: Sequence[Variable]
    outcome: Variable | None = None
    validated: Mapping[str, Variable] | None = None
    validation_weights: Array | None = None
    correlations: Mapping[tuple[str, str], float] = field(default_factory=dict)
    misclassified: Sequence[Misclassified] = ()
    people: Array | None = None

    @property
    def variables(self) -> list[Variable]:
        """The continuous mismeasured variables: the exposures, and then any outcome."""
        return [*self.exposures, *filter(None, [self.outcome])]

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def is_empty(self) -> bool:
        return not (self.variables or self.misclassified)

    @property
    def labels_with_subset(self) -> list[Misclassified]:
        return [variable for variable in self.misclassified if variable.has_subset]

    @property
    def rated(self) -> list[Rated]:
        return [variable for variable in self.misclassified if isinstance(variable, Rated)]

    @property
    def instrumented(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.instruments]

    @property
    def referenced(self) -> list[Variable]:
        """The continuous variables that have true values or a biomarker."""
        return [variable for variable in self.variables if variable.has_reference]

    @property
    def replicated(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.is_replicated]

    @property
    def without_size(self) -> list[Variable]:
        """The continuous variables whose description gives no variance of a classical error."""
        return [variable for variable in self.variables if not variable.has_size]

    def with_reference(self, variable: Variable) -> Variable:
        """Return the variable on the rows of whichever study has its reference."""
        return variable if self.validated is None else self.validated[variable.name]

    def origin_of(self, variable: Variable) -> str:
        """Return a variable's `origin`, counted in whichever study has any reference."""
        return (self.with_reference(variable) if variable.has_reference else variable).origin

    def error_model(self, takes_references: bool, single: bool = False) -> ErrorModel:
        """Return the model of S, for the measured values or for a `single` one of their readings.

        If it `takes_references`, true values give the size of a classical error too.
        """
        pooling = Pooling(single, takes_references, self.validated, self.validation_weights)
        sources: list[Source] = []
        for kind in dict.fromkeys(DESCRIPTIONS.values()):
            if alike := [variable for variable in self.variables if type(variable) is kind]:
                sources += kind.sources(alike, pooling)
        return ErrorModel(self.names, sources, self.correlations, self.effects)

    @property
    def effects(self) -> list[OccasionEffects]:
        """The effects of the occasions, whose blocks come first in every stack."""
        return [variable.effects for variable in self.variables if variable.effects is not None]

    def moves(self, at: At) -> Array | None:
        """Return how far the exposures, and last the outcome, move with the `effects`, if any."""
        if not self.effects:
            return None
        moves, first = np.zeros((len(self.exposures) + 1, 1)), 0
        for position, variable in enumerate(self.variables):
            if (effects := variable.effects) is not None:
                moves = moves + np.eye(len(moves))[:, [position]] * effects.move(at, first)
                first += effects.blocks
        return moves

    def assuming(
        self, keyword: str, sizes: Mapping[str, float | Array], cov: pd.DataFrame
    ) -> Measurement:
        """Return this with other error `sizes` for some variables, correlated as in `cov`."""
        changed = self
        for variable in self.variables:
            if variable.name in sizes:
                changed = changed.with_variable(with_size(variable, keyword, sizes[variable.name]))
        correlations = {
            (a, b): cov.loc[a, b] / np.sqrt(cov.loc[a, a] * cov.loc[b, b])
            for a in sizes
            for b in self.names
            if a != b and abs(cov.loc[a, b]) > 0
        }
        return replace(changed, correlations=correlations)

    def with_variable(self, new: Variable) -> Measurement:
        """Return this with `new` in place of the continuous variable of its name."""
        exposures = [new if variable.name == new.name else variable for variable in self.exposures]
        is_outcome = self.outcome is not None and self.outcome.name == new.name
        return replace(self, exposures=exposures, outcome=new if is_outcome else self.outcome)

    def with_people(self, people: Array | None) -> Measurement:
        """Return this with the codes of any recurring people, whose readings then count once."""
        if people is None:
            return self
        changed, first = replace(self, people=people), 1.0 * ~pd.Index(people).duplicated()
        for variable in self.variables:
            if variable.is_replicated or variable.has_true_values:
                changed = changed.with_variable(replace(variable, portion=first))
        return changed

    def with_labels(self, new: Misclassified) -> Measurement:
        """Return this with `new` in place of the misclassified variable of its name."""
        variables = [new if one.name == new.name else one for one in self.misclassified]
        return replace(self, misclassified=variables)

    def with_subset_weights(self, weights: Array) -> Measurement:
        """Return this with other `validation_weights`, given for every row of the study."""
        changed = replace(self, validation_weights=weights)
        for variable in self.misclassified:
            if (validated := variable.validated) is not None:
                validated = replace(validated, weights=weights[validated.rows])
                changed = changed.with_labels(replace(variable, validated=validated))
        return changed

    @property
    def outcome_error_is_harmless(self) -> bool:
        """Whether the outcome has a classical error that is uncorrelated with the exposures'."""
        if (outcome := self.outcome) is None or outcome.is_predicted:
            return False
        is_joint = outcome.is_joint and type(outcome) in map(type, self.exposures)
        return not is_joint and not any(outcome.name in pair for pair in self.correlations)

    def check_classical(self, correction: str) -> None:
        """Refuse what a `correction` for classical errors cannot correct."""
        if self.outcome is not None and not self.outcome_error_is_harmless:
            raise UnsupportedError(
                f"{correction} cannot correct the error in the outcome {self.outcome.name}."
            )
        if others := self.without_size:
            raise UnsupportedError(
                f"{correction} needs a classical error, which {others[0].keyword}= of "
                f"{others[0].name} does not describe."
            )
