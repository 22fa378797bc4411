"""What an error that several rows share means for the outcome model, and for its clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csme.algebra import Array
from csme.algebra.sweeping import is_nested
from csme.exceptions import UnsupportedError
from csme.measurement.units import Units
from csme.outcomes.fixed_effects import FixedEffects, SharedErrors
from csme.outcomes.outcome_model import OutcomeModel
from csme.specification.dataset import Dataset

# The scores of a Cox model are off by about the reciprocal of the units in a risk set.
_UNITS_IN_A_STRATUM = 30
# With this many units to each of them, absorbed effects hardly shrink a unit's residual.
_UNITS_TO_AN_EFFECT = 20


def allowed_for(model: OutcomeModel, dataset: Dataset, exposures: Sequence[str]) -> OutcomeModel:
    """Return the model with any errors that its rows share, or refuse them.

    They matter to the estimates only where rows are compared within groups.
    """
    if (units := dataset.units) is None:
        return model
    if model.is_of_matched_sets:
        raise UnsupportedError(
            f"Matched sets need errors that are independent, which the rows of one {units.name} "
            "do not have. Give each one row, or use logit() with the matching variables as terms."
        )
    is_start_stop = model.has_rows_in_sequence([v.values for v in dataset.variables])
    if model.strata > max(units.count / _UNITS_IN_A_STRATUM, 1) and not is_start_stop:
        raise UnsupportedError(
            f"A stratum has only {units.count / model.strata:.3g} of {units.name} on average, too "
            "few for a Cox model to correct an error that their rows share. Merge strata until "
            f"each has {_UNITS_IN_A_STRATUM}."
        )
    if not isinstance(model, FixedEffects):
        return model
    _check_can_be_swept(model, dataset)
    shared = {flag.column for flag in dataset.flags if flag.per}
    is_shared = np.array([column in shared for column in exposures], dtype=bool)
    return replace(model, shared=SharedErrors(units.codes, is_shared))


def _check_can_be_swept(model: FixedEffects, dataset: Dataset) -> None:
    """Refuse under `absorb=` a shared error in the outcome, or beside one that is not additive."""
    left = dataset.formulas[0].left_columns
    for flag in dataset.flags:
        if flag.per and flag.column in left:
            raise UnsupportedError(
                f"With absorb=, the outcome {flag.name} takes no per=. An error of mean zero in an "
                "outcome does no harm, so take mis() off it and cluster the standard errors."
            )
    if unshared := [flag.name for flag in dataset.flags if not flag.per]:
        has_copies = any(f.is_misclassified or f.syntax.is_reference for f in dataset.flags)
        if has_copies or model.expansion.design.degree > 1:
            raise UnsupportedError(
                f"With absorb=, an error that rows share goes beside that of {unshared[0]} only if "
                "both are classical, and no term is a curve or a product of them. Put the absorbed "
                "column into the formula with C(), if it has few levels."
            )


def clusters(units: Units | None, absorbed: Array | None) -> Array | None:
    """Return the default clusters, given any units of `per=` and the first `absorbed` factor.

    Effects that each cover a few units tie those together, and so are clusters too.
    """
    if units is None:
        return absorbed
    if absorbed is None:
        return units.codes
    if absorbed.max() < units.count / _UNITS_TO_AN_EFFECT or is_nested(absorbed, units.codes):
        return units.codes
    if is_nested(units.codes, absorbed):
        return absorbed
    return np.column_stack([units.codes, absorbed])
