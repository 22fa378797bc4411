"""The rows that an effect is averaged over: all, or those of `subset=`."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.causal.densities import DiscreteFactor
from csme.checks.evidence import Evidence
from csme.estimating.score_tests import mean_test
from csme.exceptions import InputError, UnsupportedError, warn
from csme.fitting.fit import Fit, solve
from csme.formula import frames
from csme.formula.frames import Column
from csme.inputs import SubsetLike
from csme.specification.specification import Specification

# A column with more values is continuous, and a subset that follows it has so many limits at most.
_MOST_LEVELS, _MOST_LIMITS = 20, 4


class Population(NamedTuple):
    """A mask of `rows`, or None for all, with a fit whose model holds among them."""

    fit: Fit
    rows: Array | None = None


def read_subset(fit: Fit, subset: SubsetLike | None, with_treatments: bool = False) -> Array | None:
    """Return `subset=` as a mask of the used rows, or None for all, after checking it.

    An effect `with_treatments`, such as a slope, is taken at the rows' own true doses.
    """
    if subset is None:
        return None
    spec, dataset = fit.spec, fit.spec.dataset
    rows = np.array(subset if isinstance(subset, list | np.ndarray) else ())
    if rows.shape == (dataset.table.rows,) and frames.is_mask(rows, len(rows)):
        rows = frames.clean(pd.Series(rows)) == 1
    else:
        rows = dataset.frame.subset(subset)[dataset.rows]
    if rows.sum() < 2:
        raise InputError(f"subset has {rows.sum()} of the rows that were fitted, and needs two.")
    if rows.all():
        return None
    _check_is_before_outcome(spec, rows)
    as_recorded = _follows_measurement(spec, rows, with_treatments)
    if spec.propensity and _treated_levels(spec, rows) is None:
        _check_model_holds(spec, rows)
    if not (spec.propensity or as_recorded) and fit.correction.is_exact(spec):
        _check_residuals(fit, rows)
    return rows


def among(fit: Fit, rows: Array | None) -> Population:
    """Return the population of some rows, fitted again if they are levels of a weighted treatment.

    Weights that make each level like all rows are then replaced by ones that make it like these.
    """
    spec = fit.spec
    if rows is None or not spec.propensity or (levels := _treated_levels(spec, rows)) is None:
        return Population(fit, rows)
    first, *later = spec.propensity
    assert isinstance(first, DiscreteFactor)
    spec = replace(spec, propensity=[replace(first, target=levels), *later])
    return Population(solve(spec, fit.correction, fit.settings), rows)


def _treated_levels(spec: Specification, rows: Array) -> list[int] | None:
    """Return the levels that just these rows have of an exact, discrete first treatment, if any."""
    first = spec.propensity[0]
    if not isinstance(first, DiscreteFactor) or len(first.indicators) > 1:
        return None
    indicators = first.indicators[()]
    levels = np.flatnonzero(indicators[:, rows].any(axis=1))
    return None if indicators[levels][:, ~rows].any() else levels.tolist()


def _check_is_before_outcome(spec: Specification, rows: Array) -> None:
    """Refuse a subset that the outcome defines, alone or with the model's exact categories."""
    observed = slice(None) if spec.reported.observed is None else spec.reported.observed
    outcomes = (spec.reported.proportion, spec.reported.endog)
    discrete = [column[observed] for column in _exact_categories(spec)]
    if _follows(rows[observed], discrete):
        return
    candidates = [[*cells, y[observed]] for y in outcomes for cells in ([], discrete)]
    if any(_follows(rows[observed], columns) for columns in candidates):
        raise UnsupportedError(
            f"subset is chosen by the outcome {spec.outcome_name}, and no model here gives the "
            "effect among rows with a given outcome. Choose it by treatments or covariates."
        )


def _follows_measurement(spec: Specification, rows: Array, with_treatments: bool) -> bool:
    """Whether a mismeasured variable's reading defines the subset, in which case it warns.

    Among such rows the errors lose their mean of zero, so it refuses an effect that averages over
    that variable.
    """
    dataset, averaged = spec.dataset, spec.treatments.averaged_over
    if _follows(rows, discrete := _exact_categories(spec)):
        return False
    for flag in dataset.flags:
        readings = _columns(spec, [flag.column, *flag.sources])
        if not any(_follows(rows, [*discrete, reading]) for reading in readings):
            continue
        if flag in averaged or (with_treatments and not flag.is_misclassified):
            raise UnsupportedError(
                f"subset is chosen by the measured {flag.name}, whose true values among those rows "
                "are unknown. Choose it by exact columns, or let the effect depend on "
                f"{flag.name} and read that from the coefficients."
            )
        warn(
            f"subset is chosen by the measured {flag.name}, so this is the effect among the rows "
            "that were recorded so, not among those that truly are."
        )
        return True
    return False


def _exact_categories(spec: Specification) -> list[Column]:
    """Return the exact, discrete columns of the first formula."""
    exact = [c for c in spec.dataset.formulas[0].columns if not spec.dataset.flag(c)]
    return [column for column in _columns(spec, exact) if _is_discrete(column)]


def _check_residuals(fit: Fit, rows: Array) -> None:
    """Warn if the residuals' mean among these rows differs significantly from zero."""
    design, stack = fit.spec.reported.expansion.design.at(), fit.stack
    constant = design.mean(axis=1)
    if np.linalg.norm(constant) < 1 - 1e-6 or not fit.spec.outcome.has_intercept:
        return
    residuals = constant @ stack.psi(stack.coefficients.position, stack.at())[: len(constant)]
    sampling = Evidence.of(fit).sampling.take(np.flatnonzero(rows))
    if (test := mean_test(residuals[rows], sampling)) is not None and test.is_significant:
        warn(
            f"The model does not hold among these rows: their {fit.spec.outcome_name} is plainly "
            f"{'higher' if test.statistic > 0 else 'lower'} than it predicts. A subset must not be "
            "chosen by the outcome or by mismeasured values, and the covariates that define it "
            "belong in the formula."
        )


def _check_model_holds(spec: Specification, rows: Array) -> None:
    """Refuse a subset that a weighted model's own terms do not define; if doubly robust, warn.

    The weights make the reported model right given its own terms, and no others.
    """
    modifiers = spec.dataset.formulas[0].columns - spec.treatments.columns
    way_out = "fit those rows alone, by giving subset= to the model"
    if spec.arguments.estimator == "DoublyRobust":
        warn(
            "Among these rows the effect is not doubly robust: it needs a correct outcome model. "
            f"If covariates define them, {way_out}."
        )
    elif not _follows(rows, _columns(spec, modifiers)):
        raise UnsupportedError(
            "A marginal structural model gives effects only among the levels of an exact, discrete "
            "treatment, or among rows that its own covariates define. If other covariates define "
            f"them, {way_out}; or else use gformula()."
        )


def _columns(spec: Specification, names: Collection[str]) -> list[Column]:
    """Return these columns of the model's table in order of name, less any that are matrices."""
    columns = (spec.dataset.table.columns[name] for name in sorted(names))
    return [column for column in columns if column.ndim == 1]


def _is_discrete(column: Column) -> bool:
    """Whether a column is no number, or has few values."""
    return not frames.is_number(column) or len(pd.unique(column)) <= _MOST_LEVELS


def _follows(rows: Array, columns: Sequence[Column]) -> bool:
    """Whether the discrete columns define the mask, perhaps with a few limits on one other."""
    cells = np.zeros(len(rows), dtype=int)
    for column in filter(_is_discrete, columns):
        codes = pd.factorize(column)[0] + 1
        cells = pd.factorize(cells * (codes.max() + 1) + codes)[0]
    if cells.max() >= len(rows) // 5:  # so fine a grid would define any mask
        cells = np.zeros(len(rows), dtype=int)
    for values in (cells, *(column for column in columns if not _is_discrete(column))):
        order = np.lexsort((values, cells))
        limits = np.diff(rows[order]) & (np.diff(cells[order]) == 0)
        splits_ties = (limits & (np.diff(values[order]) == 0)).any()
        # A few scattered rows have few limits too.
        most = min(_MOST_LIMITS * (cells.max() + 1), min(rows.sum(), (~rows).sum()) // 5 + 1)
        if not splits_ties and limits.sum() <= most:
            return True
    return False
