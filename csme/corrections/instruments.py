"""The first stage of instrumental variables: what the instruments predict of the measured values.

An error that is unrelated to them drops out of that prediction, which is then a calibration.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.algebra.basis import independent_columns
from csme.algebra.design_matrices import TaylorDesign
from csme.corrections.references import Predictors, ReferenceRegression
from csme.estimating.sampling import Adjustment, Sampling, pseudo_inverse
from csme.exceptions import InputError, UnsupportedError
from csme.specification.covariates import Covariates
from csme.specification.specification import Specification

_AS_REPLICATES = (
    "If the instrument is a second measurement on the same scale, give it as replicates=."
)


class Predicted(NamedTuple):
    """A measured `variable`, or a column of the design in which it interacts."""

    variable: str
    name: str
    values: Array


class Strength(NamedTuple):
    """The robust F statistic of so many `instruments`, beyond those that other columns need."""

    statistic: float
    instruments: int

    @property
    def pvalue(self) -> float:
        return float(special.chdtrc(self.instruments, self.statistic * self.instruments))


@dataclass(frozen=True)
class FirstStage:
    """The instruments, and what they are to predict, with any absorbed effects swept out.

    Attributes
    ----------
    covariates
        The exact terms, and then the instruments.
    given, instruments
        (columns, rows): all else that the predictions use, less the intercept; and the instruments.
    variables, columns
        By position among the exposures, and in the design. There are columns only if some interact.
    absorbed
        How many effects were swept out.
    """

    covariates: Covariates
    given: Array
    instruments: Array
    variables: dict[int, Predicted]
    columns: dict[int, Predicted]
    absorbed: int

    @classmethod
    def of(cls, spec: Specification) -> FirstStage:
        _check_supported(spec)
        exposures, exact, matrix = (
            spec.measurement.exposures,
            spec.covariates,
            spec.outcome.expansion.matrix,
        )
        instrumented = {j: v for j, v in enumerate(exposures) if v.instruments}
        offered = {n: z for v in instrumented.values() for n, z in v.instruments.items()}
        offered |= dict(_products(spec))
        others = [v.values for v in exposures if not v.instruments]
        values = _swept(spec, np.vstack([exact.values[1:], *others, *offered.values()]))
        given, offers = values[: -len(offered)], values[-len(offered) :]
        kept = independent_columns(np.vstack([exact.values[0], values]))
        new = [k - len(given) - 1 for k in kept if k > len(given)]
        names = np.array(list(offered))[new].tolist()
        covariates = Covariates(
            [*exact.names, *names],
            [*exact.terms, *names],
            np.vstack([exact.values[0], given[: len(exact.names) - 1], offers[new]]),
        )
        variables = {
            j: Predicted(v.name, v.name, _swept(spec, v.values[None])[0])
            for j, v in instrumented.items()
        }
        columns = {}
        if _interacting(spec) and spec.structural is None:
            measured = _swept(spec, matrix.as_measured())
            for j, variable in instrumented.items():
                for k in np.flatnonzero(matrix.involving([spec.exposures[j]])).tolist():
                    columns[k] = Predicted(variable.name, matrix.names[k], measured[k])
        if len(new) < len(needed := columns or variables):
            raise InputError(
                f"{', '.join(one.name for one in needed.values())} needs {len(needed)} instruments "
                f"that vary beside the model's terms and effects, but {', '.join(offered)} gives "
                f"{len(new)}. An instrument can be no term of the model, nor a sum of its terms."
            )
        return cls(
            covariates, given, offers[new], variables, columns, spec.outcome.absorbed_parameters()
        )

    def regression(
        self, response: Predicted, on: Predictors, sampling: Sampling
    ) -> ReferenceRegression:
        """Return the first stage of one response.

        Its strength is the part of its prediction that the other responses' do not share.
        """
        index = None
        if any(response is one for one in self.responses):
            adjustment, predictions = self._predictions(sampling)
            own = [one is response for one in self.responses].index(True)
            index = adjustment.beside(np.delete(predictions, own, axis=0)).residuals(
                predictions[own]
            )
        name = f"first stage of {response.name}"
        return ReferenceRegression(
            name, response.name, response.values, on, response.variable, 0.0, True, index
        )

    @property
    def responses(self) -> list[Predicted]:
        """The variables or columns whose predictions the outcome model needs."""
        return list((self.columns or self.variables).values())

    def _predictions(self, sampling: Sampling) -> tuple[Adjustment, Array]:
        """Return the adjustment for all else, and what the instruments add for each response."""
        adjustment = Adjustment(sampling, self.given)
        measured = adjustment.residuals(np.array([one.values for one in self.responses]))
        return adjustment, measured - adjustment.beside(self.instruments).residuals(measured)

    def strengths(self, sampling: Sampling) -> dict[str, Strength]:
        """Return the strength of each variable's weakest column (Sanderson and Windmeijer 2016)."""
        (adjustment, predictions), found = self._predictions(sampling), dict[str, Strength]()
        measured = adjustment.residuals(np.array([one.values for one in self.responses]))
        instruments = adjustment.standardised(self.instruments)
        count, units = len(instruments) - len(measured) + 1, sampling.observations
        if sampling.groups is None:
            factor = 1 - (adjustment.size + len(instruments) + self.absorbed) / units
        else:
            factor = 1 - 1 / len(np.unique(sampling.groups))
        for k, response in enumerate(self.responses):
            slopes = sampling.slopes(predictions[k], np.delete(predictions, k, axis=0))
            own = measured[k] - slopes @ np.delete(measured, k, axis=0)
            score = sampling.mean(instruments * own)
            cov = sampling.cov_of_mean(instruments * sampling.residuals(own, instruments))
            strength = Strength(
                factor * float(score @ pseudo_inverse(cov)[0] @ score) / count, count
            )
            found[response.variable] = min(strength, found.get(response.variable, strength))
        return found


def _swept(spec: Specification, values: Array) -> Array:
    """Return some (columns, rows) less any absorbed effects; zero where only rounding is left."""
    if not spec.outcome.absorbs_effects:
        return values
    centred = values - values.mean(axis=1, keepdims=True)
    swept = spec.outcome.without_effects(centred)
    return swept * (swept.std(axis=1) > 1e-8 * values.std(axis=1))[:, None]


def _interacting(spec: Specification) -> list[int]:
    """Return the positions of the instrumented exposures that interact with anything."""
    formula, pairs = spec.outcome.expansion.matrix.formula, enumerate(spec.measurement.exposures)
    return [j for j, v in pairs if v.instruments and formula.interacts({spec.exposures[j]})]


def _products(spec: Specification) -> Iterator[tuple[str, Array]]:
    """Yield each column in which a variable interacts, with an instrument in its place."""
    expansion = spec.outcome.expansion
    for j in _interacting(spec):
        assert isinstance(expansion.design, TaylorDesign)
        variable, slopes = (
            spec.measurement.exposures[j],
            np.linalg.solve(expansion.basis.T, np.matmul(*expansion.design.terms.others[j])),
        )
        for k in np.flatnonzero(expansion.matrix.involving([spec.exposures[j]])):
            for name, instrument in variable.instruments.items():
                if np.ptp(slopes[k]) > 1e-9 * abs(slopes[k]).max():
                    yield (
                        f"{name} in {expansion.matrix.names[k]}",
                        (instrument - instrument.mean()) * (slopes[k] - slopes[k].mean()),
                    )


def _check_supported(spec: Specification) -> None:
    """Refuse the models in which instruments do not identify the coefficients."""
    measurement = spec.measurement
    name, own = (
        measurement.instrumented[0].name,
        [j for j, v in enumerate(measurement.exposures) if v.instruments],
    )
    if any(model.expansion.design.degree_in(own) > 1 for model in (spec.outcome, spec.reported)):
        raise UnsupportedError(
            f"An instrument predicts {name}, but not its curves or its products with other "
            f"mismeasured variables. {_AS_REPLICATES}"
        )
    if spec.validation_study is not None:
        raise UnsupportedError(f"instrument= does not go with validation_data=. {_AS_REPLICATES}")
    if len(own) < len(measurement.variables) and (
        spec.outcome.absorbs_effects or _interacting(spec)
    ):
        raise UnsupportedError(
            f"With absorb=, or with interactions of {name}, every mismeasured variable needs an "
            f"instrument. A replicate can serve as one. {_AS_REPLICATES}"
        )
