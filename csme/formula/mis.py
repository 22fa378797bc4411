"""The `mis` function, as it behaves outside a csme model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

import pandas as pd

from csme.estimating.priors import FrozenDistribution
from csme.exceptions import warn
from csme.inputs import ColumnLike

Values = TypeVar("Values")
Rate: TypeAlias = ColumnLike | FrozenDistribution | Mapping[object, float | FrozenDistribution]


def mis(
    values: Values,
    *,
    var: ColumnLike | FrozenDistribution | None = None,
    sd: ColumnLike | FrozenDistribution | None = None,
    reliability: float | FrozenDistribution | None = None,
    replicates: Sequence[ColumnLike] | None = None,
    validation: ColumnLike | None = None,
    biomarker: ColumnLike | Sequence[ColumnLike] | None = None,
    instrument: ColumnLike | Sequence[ColumnLike] | None = None,
    by: ColumnLike | None = None,
    sensitivity: Rate | None = None,
    specificity: Rate | None = None,
    matrix: pd.DataFrame | Mapping[object, Mapping[object, float]] | None = None,
    drift: bool = False,
    adjust: Sequence[Sequence[ColumnLike]] | None = None,
    transform: str | float | None = None,
    episodic: bool = False,
    lod: ColumnLike | Sequence[ColumnLike] | None = None,
    ppv: Rate | None = None,
    npv: Rate | None = None,
    per: ColumnLike | None = None,
    items: Sequence[ColumnLike] | None = None,
) -> Values:
    """Flag a variable in a formula as measured with error.

    In a csme formula it needs no import. Describe the error once per variable, by one keyword
    or by a pair such as `sensitivity` and `specificity`; or give none, and the model's
    ``error_cov=``. The variable is then mismeasured wherever it occurs.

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
        Further measurements on the same scale, which may be missing in any row. Of a category
        (see `validation`) they are the labels of other raters, tests or models, and `validation`
        may then stand beside them.
    validation : column, optional
        The true value, in the rows where it is known. The variable is taken as misclassified if it
        is text or a category, stands in ``C()``, or is the 0/1 outcome of a Binomial model.
    biomarker : column or list of columns, optional
        An unbiased second measurement, in the rows that have it; or repeats of one, any of which
        may be missing.
    instrument : column or list of columns, optional
        Variables that go with the true value, but with neither its error nor the outcome beyond
        it, such as a second report on any scale. Rows that lack one are dropped.
    by : column, optional
        With `replicates`, or with `validation` under a score: estimate the error's size
        or rates separately for each level of this column, such as the laboratory. With rates or
        predictive values: the column whose levels their dicts name.
    sensitivity, specificity : float, column, distribution or dict, optional
        For a misclassified 0/1 variable: the chance of recording 1 when the truth is 1, and 0 when
        it is 0. A column gives rates that differ by row, such as between cases and controls. A
        dict gives a number or a distribution for each level of `by`.
    matrix : DataFrame or dict of dicts, optional
        For a misclassified variable of any levels: ``matrix[true][observed]`` is the chance of
        recording that level. A frame has the true levels as its rows, and each sums to 1.
    drift : bool, default False
        With `replicates`: each later reading has a mean of its own, and the first is unbiased.
    adjust : list of lists of columns, optional
        With `replicates`: what is known of each occasion, as in ``[[weekend1, weekend2]]``. The
        truth is the mean over such occasions as the first readings had.
    transform : "log", "boxcox" or float, optional
        The scale on which the error is additive and normal, as a name or a
        power. The truth is then the *usual value*, the long-run mean of the readings in their own
        units. A size that is given is that of ``log(a)`` or ``a**power``.
    episodic : bool, default False
        With `replicates`: a reading is zero on some occasions, as a food
        is on some days. The other readings have ``transform="boxcox"`` unless another is given.
    lod : float, column or list of these, optional
        A limit of detection in the units of `values`, or one for each
        reading. A reading at or below it is known only to be so.
    ppv, npv : float, column, distribution or dict, optional
        For a misclassified 0/1 variable: the chance that a recorded 1 is right, and that a 0 is.
        They depend on how common the truth is, so they mostly differ `by` the outcome.
    per : column, optional
        Alone: the data are in long format, and the rows of one person are readings of one true
        value. They take the options of `replicates`, and `adjust` is a list of plain columns.
        Beside a description of the error: the rows of one unit share a reading, and so its error.
        Either way the standard errors cluster on it.
    items : list of columns, optional
        The items of a questionnaire, of which `values` is the sum or the mean. Its reliability,
        Cronbach's alpha, is estimated from them.

    Returns
    -------
    column
        Anywhere but in a csme formula: `values`, unchanged, with a warning.

    Examples
    --------
    >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
    >>> csme.ols("y ~ mis(x, var=1)", data).fit().params.round(2)
    Intercept    1.95
    mis(x)       1.10
    dtype: float64
    >>> csme.ols("y ~ mis(x, replicates=[x2])", data).fit().params.round(2)
    Intercept    1.94
    mis(x)       0.94
    dtype: float64
    """
    warn(
        "mis() was evaluated outside a csme model, so nothing is being corrected. "
        "Fit the formula with csme.ols, csme.logit, csme.poisson or csme.glm."
    )
    return values
