"""The `mis` function, as it behaves outside a csme model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

from csme.estimating.priors import Distribution
from csme.exceptions import warn
from csme.inputs import ColumnLike

Values = TypeVar("Values")

KEYWORDS = ("var", "sd", "reliability", "replicates", "validation", "biomarker")
"""Those that describe the error, of which a variable has one."""


def mis(
    values: Values,
    *,
    var: ColumnLike | Distribution | None = None,
    sd: ColumnLike | Distribution | None = None,
    reliability: float | Distribution | None = None,
    replicates: Sequence[ColumnLike] | None = None,
    validation: ColumnLike | None = None,
    biomarker: ColumnLike | Sequence[ColumnLike] | None = None,
    by: ColumnLike | None = None,
) -> Values:
    """Flag a variable in a formula as measured with error.

    In a csme formula it needs no import. Give one keyword, once per variable, or none and the
    model's ``error_cov=``. The variable is then mismeasured wherever it occurs.

    Parameters
    ----------
    values : column or expression
        What was measured. The error is additive on this scale, so ``mis(np.log(x))`` describes a
        multiplicative error in ``x``.
    var, sd : float, column or distribution, optional
        The size of a classical error: one for all rows, or one per row. For a size that is itself
        uncertain, a frozen distribution of ``scipy.stats``: the fit is at its median, and its
        spread is in every covariance.
    reliability : float or distribution, optional
        The share of the observed variance that is true variance.
    replicates : list of columns, optional
        Further measurements on the same scale, which may be missing in any row.
    validation : column, optional
        The true value, in the rows where it is known.
    biomarker : column or list of columns, optional
        An unbiased second instrument, in the rows that have it; or repeats of one, any of which
        may be missing.
    by : column, optional
        With `replicates`, or with `validation` under a score: estimate the error's size
        separately for each level of this column, such as the laboratory.

    Returns
    -------
    column
        Anywhere but in a csme formula: `values`, unchanged, with a warning.
    """
    warn(
        "mis() was evaluated outside a csme model, so nothing is being corrected. "
        "Fit the formula with csme.ols, csme.logit, csme.poisson or csme.glm."
    )
    return values
