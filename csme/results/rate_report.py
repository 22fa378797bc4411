"""What a summary says of the rates of misclassified variables, and of each rater."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from csme.algebra import Array
from csme.estimating.stack import Stack
from csme.exceptions import show
from csme.measurement.labels import Misclassified
from csme.measurement.rater_model import fitted_model
from csme.measurement.raters import Rated
from csme.storage.record import RateRow


def rate_rows(
    variables: Sequence[Misclassified], stack: Stack, rates: Mapping[str, Array]
) -> Iterator[RateRow]:
    """Yield the lines of each variable, whose mean `rates` are by name, and of any raters."""
    for variable in variables:
        matrix, origin = rates[variable.name], variable.origin(stack.counts)
        shares = np.linalg.lstsq(matrix.T, stack.mean(variable.indicators), rcond=None)[0]
        if not isinstance(variable, Rated):
            yield from _rows(variable, variable.name, origin, matrix, shares)
            continue
        each, counts = fitted_model(variable, stack).fitted_rates, stack.counts
        for name, own, codes in zip(variable.raters, each, variable.ratings, strict=True):
            rated = np.sum((codes >= 0) * (1 if counts is None else counts))
            yield from _rows(variable, name, f"rater, n={rated:.10g}", own, shares)
        yield from _rows(variable, "majority", origin, matrix, shares)


def _rows(
    variable: Misclassified, name: str, origin: str, matrix: Array, shares: Array
) -> Iterator[RateRow]:
    """Yield the sensitivity and specificity of a 0/1 variable, or of each level of another.

    The true levels have these `shares`.
    """
    if variable.is_binary:
        yield RateRow(name, origin, float(matrix[1, 1]), float(matrix[0, 0]))
        return
    specificities = 1 - (shares @ matrix - shares * matrix.diagonal()) / (1 - shares)
    for level, own, other in zip(
        variable.level_names, matrix.diagonal(), specificities, strict=True
    ):
        yield RateRow(f"{name}[{level}]", origin, float(own), float(other))


def remarks_on_edges(variables: Sequence[Rated], stack: Stack) -> Iterator[str]:
    """Yield a note of the raters who are estimated never to make some kind of mistake."""
    for variable in variables:
        is_held = (fitted_model(variable, stack).fitted_rates == 0).any(axis=(1, 2))
        if is_held.any():
            yield (
                f"A chance of a mistake by {show(np.array(variable.raters)[is_held])} is estimated "
                "as zero, and is held there."
            )
