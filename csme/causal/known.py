"""A propensity that is known by design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from csme.algebra import Array, rowwise
from csme.exceptions import InputError, OptionError
from csme.inputs import ColumnLike


@dataclass(frozen=True, eq=False)
class KnownNormal:
    """The known normal density of the true treatments given the covariates.

    Pass it as ``propensity=``, alone or in a list with formulas.

    Parameters
    ----------
    mean : dict
        For each treatment, named as inside ``mis()``, its mean: a column's name, an array with a
        value per row, or a number.
    cov : float or array_like
        The variance of one treatment, or the covariance matrix of several in the order of `mean`.
        It is that of the true values, without their error.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> data = pd.DataFrame({"assigned": rng.choice([0, 0.5], 2000)})
    >>> dose = rng.normal(data["assigned"], 1)
    >>> data["a"], data["y"] = rng.normal(dose, 0.3), rng.normal(dose + data["assigned"])
    >>> known = csme.KnownNormal({"a": "assigned"}, cov=1)
    >>> model = csme.ipw("y ~ mis(a, sd=0.3)", data, propensity=known)
    >>> model.fit().params.round(2)
    Intercept    0.28
    mis(a)       0.99
    dtype: float64
    """

    mean: Mapping[str, ColumnLike]
    cov: ArrayLike

    def __post_init__(self) -> None:
        if not isinstance(self.mean, Mapping) or not self.mean:
            raise OptionError("mean must be a dict from each treatment to its mean.")
        cov, size = as_matrices(self.cov), len(self.mean)
        if not (
            cov.shape == (size, size, 1)
            and np.isfinite(cov).all()
            and np.allclose(cov, rowwise.transpose(cov), atol=0)
            and rowwise.eigenvalues(rowwise.correlation(cov)[1]).min() > 1e-10
        ):
            raise InputError(
                f"cov of {', '.join(self.mean)} must be a symmetric, positive definite matrix of "
                f"size {size} (for one treatment, a positive number)."
            )


def as_matrices(cov: ArrayLike) -> Array:
    """Return a variance or a covariance matrix as (m, m, 1): the same in every row."""
    return np.atleast_2d(np.asarray(cov, dtype=float))[..., None]
