"""`error_cov=`: a covariance that is known, or that another study estimated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from csme.algebra import Array, rowwise
from csme.estimating.score_tests import largest_share
from csme.exceptions import InputError, OptionError, show, warn
from csme.formula import frames
from csme.formula.frames import Frame
from csme.inputs import FrameLike
from csme.markup import html_table
from csme.measurement import pooled


class ErrorCovariance:
    """An error covariance from a pilot study, whose uncertainty carries into a fit.

    Make one with `from_replicates`, and pass it as ``error_cov=``.

    Attributes
    ----------
    cov : pandas.DataFrame
        The estimate, for a single measurement. Passing this instead treats it as known.
    nobs : int
        The pilot's rows that have a repeat measurement.
    """

    def __init__(self, measurements: Mapping[str, Array], diagonal: bool = False) -> None:
        repeated = np.any([np.sum(~np.isnan(m), axis=0) > 1 for m in measurements.values()], axis=0)
        pooled.from_replicates(dict(measurements), diagonal)  # for its errors, before rows go
        self._measurements = {name: m[:, repeated] for name, m in measurements.items()}
        self._diagonal = diagonal
        self.nobs = int(repeated.sum())
        if self.nobs < 2:
            raise InputError("A pilot study needs at least two rows with repeat measurements.")
        sums = pilot_sums(self, list(measurements))
        estimates = sums.products.sum(axis=1) / sums.freedom.sum(axis=1)
        names, cov = list(measurements), np.zeros((len(measurements), len(measurements)))
        for entry, value in zip(sums.entries, estimates, strict=True):
            j, k = map(names.index, entry)
            cov[j, k] = cov[k, j] = value
        self.cov = pd.DataFrame(cov, index=names, columns=names)

    @classmethod
    def from_replicates(
        cls, data: FrameLike, columns: Mapping[str, Sequence[str]], diagonal: bool = False
    ) -> ErrorCovariance:
        r"""Estimate the covariance from repeat measurements.

        Parameters
        ----------
        data : DataFrame
            The pilot study, one row a person. Measurements may be missing.
        columns : dict
            For each variable, named as inside ``mis()``, the columns of its measurements.
            Columns in the same position were measured on the same occasion.
        diagonal : bool, default False
            Take the variables' errors to be uncorrelated.

        Returns
        -------
        ErrorCovariance

        Notes
        -----
        .. math:: \hat S = \sum_i \sum_j (W_{ij} - \bar W_i)'(W_{ij} - \bar W_i) / \sum_i (k_i - 1)

        Examples
        --------
        >>> main, pilot = csme.simulation.two_exposures(pilot=300)(seed=1)
        >>> errors = csme.ErrorCovariance.from_replicates(pilot, {"a1": ["a1_1", "a1_2"]})
        >>> errors.cov.round(2)
              a1
        a1  0.22
        >>> result = csme.ols("y ~ mis(a1) + l", main, error_cov=errors).fit()
        """
        if not isinstance(columns, Mapping) or not columns:
            raise OptionError("columns must be a dict such as {'a': ['a1', 'a2']}.")
        frame, measurements = Frame(data, "the pilot study"), {}
        for name, labels in columns.items():
            if isinstance(labels, str) or len(set(labels)) < max(len(labels), 2):
                raise InputError(f"{name} needs a list of two or more different columns.")
            values = np.array(
                [frames.numbers(frame.column(label), repr(label)) for label in labels]
            )
            frames.check_finite(values, f"A measurement of {name}")
            if drift := pooled.drift(name, values):
                warn(drift)
            _warn_of_outlying_row(name, values, frame.index)
            measurements[name] = values
        return cls(measurements, diagonal)

    def __repr__(self) -> str:
        return f"Error covariance from {self.nobs} rows with replicates\n{self.cov}"

    def _repr_html_(self) -> str:
        return html_table(f"Error covariance from {self.nobs} rows with replicates", self.cov)


def _warn_of_outlying_row(name: str, measurements: Array, index: pd.Index) -> None:
    """Warn if one row of a pilot study makes a significant share of a variable's error variance."""
    rows = np.flatnonzero(np.sum(~np.isnan(measurements), axis=0) > 1)
    if not len(rows):
        return
    sums, _ = pooled.from_replicates({name: measurements[:, rows]})
    worst, test = largest_share(sums.products[0], sums.freedom[0], None)
    if test is not None and test.is_significant:
        warn(
            f"The row labelled {show([index[rows[worst]]])} of the pilot study alone makes "
            f"{test.statistic:.0%} of the error variance of {name}. If it is a mistake, every "
            "correction will be too strong. Check it, and mend it or set it to missing."
        )


ErrorCovLike: TypeAlias = pd.DataFrame | Mapping[str, float | Mapping[str, float]] | ErrorCovariance


def pilot_data(pilot: ErrorCovariance) -> tuple[Mapping[str, Array], bool]:
    """Return the arguments from which a pilot's covariance can be made again."""
    return pilot._measurements, pilot._diagonal


def pilot_sums(
    pilot: ErrorCovariance, keys: Sequence[str], names: Sequence[str] | None = None
) -> pooled.Pooled:
    """Return a pilot's pooled sums for the variables `keys`, under other `names` if given."""
    measurements, diagonal = pilot_data(pilot)
    chosen = {name: measurements[key] for name, key in zip(names or keys, keys, strict=True)}
    return pooled.from_replicates(chosen, diagonal)[0]


def as_matrix(error_cov: ErrorCovLike) -> tuple[list[str], Array]:
    """Return the names in `error_cov` and its checked matrix. A covariance left out is zero."""
    if isinstance(error_cov, ErrorCovariance):
        return list(error_cov.cov.index), error_cov.cov.to_numpy()
    if isinstance(error_cov, pd.DataFrame):
        if set(error_cov.index) != set(error_cov.columns) or error_cov.index.has_duplicates:
            raise InputError("error_cov needs the variables' names as both index and columns.")
        error_cov = error_cov.to_dict()
    if not isinstance(error_cov, Mapping):
        raise OptionError(
            "error_cov must name its variables: give a DataFrame, a dict of dicts or an "
            f"ErrorCovariance, not {type(error_cov).__name__}."
        )
    given = {
        (a, b): value
        for a, row in error_cov.items()
        for b, value in (row.items() if isinstance(row, Mapping) else [(a, row)])
    }
    names = list(dict.fromkeys(name for pair in given for name in pair))
    matrix = np.zeros((len(names), len(names)))
    for j, a in enumerate(names):
        for k, b in enumerate(names):
            value = given.get((a, b), given.get((b, a), None if j == k else 0.0))
            if not (isinstance(value, int | float | np.number) and np.isfinite(value)):
                entry = f"variance of {a}" if j == k else f"covariance of {a} and {b}"
                raise InputError(f"In error_cov the {entry} is missing or no number: {value!r}.")
            matrix[j, k] = value
    if (uneven := ~np.isclose(matrix, matrix.T, rtol=1e-8, atol=0)).any():
        j, k = np.argwhere(uneven)[0]
        raise InputError(f"error_cov is not symmetric in {names[j]} and {names[k]}.")
    check_semidefinite(matrix[:, :, None], names, "error_cov")
    return names, matrix


def check_semidefinite(cov: Array, names: Sequence[str], what: str) -> None:
    """Refuse covariances, (m, m, rows), of which any is not positive semi-definite."""
    variances = np.einsum("iin->in", cov)
    for name, variance in zip(names, variances, strict=True):
        if (variance < 0).any():
            raise InputError(f"In {what} the variance of {name} is negative: {variance.min():g}.")
    if len(cov) > 1 and (
        (cov * (variances == 0)).any()
        or rowwise.eigenvalues(rowwise.correlation(cov)[1]).min() < -1e-10
    ):
        raise InputError(
            f"{what} is not positive semi-definite: the covariances among {', '.join(names)} are "
            "too large for their variances."
        )
