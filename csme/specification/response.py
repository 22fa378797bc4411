"""From a data set and a family to an outcome model, with the checks that the family implies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from statsmodels.genmod import families

from csme.algebra import Array
from csme.exceptions import InputError, UnsupportedError, show
from csme.families import links
from csme.formula.expansion import expand
from csme.inputs import Family
from csme.outcomes.glm import GeneralisedLinear
from csme.specification.dataset import Dataset


def outcome_model(dataset: Dataset, family: Family, variables: Sequence[str]) -> GeneralisedLinear:
    """The model of the data set's first formula."""
    y, trials = _response(dataset, family)
    offset = total_offset(dataset.vectors, family)
    return GeneralisedLinear(expand(dataset.matrices[0], variables), family, y, offset, trials)


def outcome_name(dataset: Dataset) -> str:
    left = dataset.formulas[0].left
    return " + ".join(flag.name if (flag := dataset.flag(e.column)) else e.label for e in left)


def total_offset(vectors: Mapping[str, Array], family: Family) -> Array | None:
    offset, exposure = vectors.get("offset"), vectors.get("exposure")
    if exposure is None:
        return offset
    if links.link_kind(family) != "log":
        raise UnsupportedError("exposure= is time at risk, and needs the log link. Use offset=.")
    if (exposure <= 0).any():
        raise InputError(f"exposure must be positive, but has {show(exposure[exposure <= 0])}.")
    return np.log(exposure) if offset is None else offset + np.log(exposure)


def _response(dataset: Dataset, family: Family) -> tuple[Array, Array | None]:
    name, binomial = outcome_name(dataset), isinstance(family, families.Binomial)
    columns: list[Array] = []
    for expression in dataset.formulas[0].left:
        factor = dataset.factors[expression]
        if factor.levels is not None and list(map(type, factor.levels)) != [bool, bool]:
            raise InputError(f"The outcome {name} must be numbers, not {show(factor.levels)}.")
        columns += [np.asarray(column, dtype=float) for column in factor.values]
    if len(columns) > 1 + binomial:
        raise InputError(
            f"The outcome {name} has {len(columns)} columns. Only the Binomial family takes two: "
            "'successes + failures ~ ...'."
        )

    low, high = links.mean_range(family)
    trials = columns[0] + columns[1] if len(columns) == 2 else None
    positive = isinstance(family, families.Gamma | families.InverseGaussian)
    for values in columns:
        wrong = (values <= low) if positive else (values < low)
        wrong |= (values > high) & (trials is None)
        if wrong.any():
            allowed = "positive" if positive else "at least 0"
            if binomial and trials is None:
                allowed = "from 0 to 1 (for counts, write 'successes + failures ~ ...')"
            raise InputError(
                f"Under the {type(family).__name__} family the outcome {name} must be {allowed}, "
                f"but has {show(np.unique(values[wrong]))}."
            )
    y = columns[0]
    if low == 0 and (not y.any() or (y == (high if trials is None else trials)).all()):
        raise InputError(
            f"The outcome {name} has no events or only events, which is complete separation."
        )
    if trials is None and not np.ptp(y) and not {"offset", "exposure"} & set(dataset.vectors):
        raise InputError(f"The outcome {name} is {y[0]:g} in every row.")
    return y, trials
