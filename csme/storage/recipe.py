"""A model as the call that makes it, on the columns that it uses."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from csme.algebra import Array
from csme.corrections.correction import Correction
from csme.corrections.request import read_request, specify_for
from csme.exceptions import OptionError, UnsupportedError, collecting_warnings
from csme.formula.frames import as_frame
from csme.inputs import FrameLike
from csme.specification.arguments import Arguments, implied_family
from csme.specification.specification import Specification
from csme.storage import encoding, migrations
from csme.storage.carried_data import warn_of_carried_data

# The fields of a `Recipe`, as a file names them.
_SAVED_AS = ("class", "formula", "data", "keywords")


class Recipe(NamedTuple):
    """The call that makes a model: `estimator` names its class, which takes the others."""

    estimator: str
    formula: str
    data: FrameLike
    keywords: dict[str, Any]

    def specified(self) -> tuple[Specification, Correction | None]:
        """Return the call's specification, and the correction that it asks for; None for "auto"."""
        keywords = dict(self.keywords)
        family = keywords.get("family")
        implied = implied_family(self.estimator, keywords.get("status"), keywords.get("distr"))
        if implied is not None:
            if family is not None:
                raise OptionError("status= makes it a Cox model, which takes no family=.")
            family = implied
        keywords["family"], asked = read_request(family, keywords.pop("correction", None))
        if keywords.get("validation_data") is not None:
            keywords["validation_data"] = as_frame(keywords["validation_data"], "validation_data")
        arguments = Arguments(self.estimator, self.formula, as_frame(self.data), **keywords)
        return specify_for(arguments, asked), asked


def encoded_recipe(
    spec: Specification, correction: Correction | None, columns: Sequence[str] = ()
) -> encoding.Encoded:
    """Return a model's recipe for a file, with some more `columns` of the data.

    The model is built again from it and compared, so that a file which is written loads.
    """
    for factor in spec.dataset.factors.values():
        factor.check_unchanged()
    arguments = spec.arguments
    if correction and len(spec.predictors) > len(correction.predictors) and spec.dataset.dropped:
        # A naive fit keeps the rows of its calibration, whose covariates may have had gaps.
        arguments = replace(arguments, subset=spec.dataset.rows)
    recipe = _recipe(arguments, correction, columns)
    try:
        encoded = encoding.encode(dict(zip(_SAVED_AS, recipe, strict=True)))
        with collecting_warnings():
            again, asked = decode_recipe(encoded).specified()
    except Exception as error:  # the caller's own objects can fail in any way
        raise _cannot_save(f"{type(error).__name__}: {error}") from error
    if not _same_design(spec, again):
        raise _cannot_save("its formula gives other values when it is evaluated again")
    if asked != correction:
        raise _cannot_save(f"its correction would come back as {asked!r}")
    for name, value in _callers_own(arguments):
        warn_of_carried_data(name, value)
    return encoded


def decode_recipe(encoded: encoding.Encoded) -> Recipe:
    """Return the recipe that a file holds, brought up to date if its format is old."""
    parts = encoding.decode(encoded)
    if "format_2" in parts:
        parts = parts["format_2"]
        parts["keywords"] = migrations.from_format_2(parts["keywords"])
    return Recipe(*(parts[name] for name in _SAVED_AS))


def _recipe(arguments: Arguments, correction: Correction | None, columns: Sequence[str]) -> Recipe:
    """Return the call that makes this model from the columns that it holds, and these `columns`."""
    frame, validation = arguments.data.holding(columns), arguments.validation_data
    keywords = {
        field.name: value
        for field in fields(arguments)
        if field.name not in ("estimator", "formula", "data")
        and (value := getattr(arguments, field.name)) is not None
    }
    held = {**(validation.held if validation else {}), **frame.held}
    matrices = {name: column for name, column in held.items() if column.ndim > 1}
    keywords["eval_env"] = keywords["eval_env"] | matrices  # a frame cannot hold these
    if correction is not None:  # a distribution has none
        keywords["correction"] = correction.as_argument(arguments.family)
    if implied_family(arguments.estimator, arguments.status, arguments.distr) is not None:
        del keywords["family"]
    if validation is not None:
        keywords["validation_data"] = validation.held_frame()
    return Recipe(arguments.estimator, arguments.formula, frame.held_frame(), keywords)


def _callers_own(arguments: Arguments) -> Iterator[tuple[str, object]]:
    """Yield by name the user's own objects: what formulas borrow, and parts of a family."""
    assert isinstance(arguments.eval_env, Mapping)
    yield from ((f"The formula's {name}", value) for name, value in arguments.eval_env.items())
    for family in filter(None, (arguments.family, arguments.outcome_family)):
        for part in (family, getattr(family, "link", None), getattr(family, "variance", None)):
            if not type(part).__module__.startswith("statsmodels."):
                yield f"The family's {getattr(part, '__name__', type(part).__name__)}", part


def _same_design(first: Specification, second: Specification) -> bool:
    """Whether two specifications have the same coefficients, rows and values of their factors."""
    if first.reported.names != second.reported.names:
        return False
    if not np.array_equal(first.dataset.rows, second.dataset.rows):
        return False
    # By order, since saving can rename a column; and a naive fit loses its calibration's factors.
    before = (factor.values for factor in first.dataset.factors.values())
    return all(
        any(_same_values(factor.values, values) for values in before)
        for factor in second.dataset.factors.values()
    )


def _same_values(first: Sequence[Array], second: Sequence[Array]) -> bool:
    """Whether two factors have the same columns, to rounding."""
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-9, atol=0)


def _cannot_save(reason: str) -> UnsupportedError:
    """Return the error for a model that would not load again, for this `reason`."""
    return UnsupportedError(
        f"This model cannot be saved so that it would load again ({reason}). Compute any term that "
        "calls an object of your own as a column, or keep summary_frame() and cov_params()."
    )
