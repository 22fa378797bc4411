"""The models of ordered levels, of unordered ones, and of overdispersed counts."""

from __future__ import annotations

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from csme.algebra import Array
from csme.inputs import FrameLike
from csme.models.model import Model
from csme.models.options import Options, documented


@documented
class OrderedModel(Model):
    r"""An ordered logit or probit model in the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {distr}
    {options}

    Notes
    -----
    .. math:: P(y \le k) = F(c_k - x'\beta)

    As in statsmodels, the parameters are :math:`\beta`, the first threshold :math:`c_0`, and the
    log of each later threshold's distance from the one before.

    Examples
    --------
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> model = csme.OrderedModel("PID ~ mis(selfLR, reliability=0.8) + age", data)
    >>> model.exog_names
    ['mis(selfLR)', 'age', '0/1', '1/2', '2/3', '3/4', '4/5', '5/6']
    """

    _estimator = "OrderedModel"

    def __init__(
        self, formula: str, data: FrameLike, distr: str = "logit", **options: Unpack[Options]
    ) -> None:
        super().__init__(formula, data, options, distr=distr)

    @property
    def exog(self) -> Array:
        """The design matrix at the measured values, which has no intercept."""
        return super().exog[:, 1:]

    def transform_threshold_params(self, params: ArrayLike) -> Array:
        """The thresholds themselves, between minus infinity and infinity, as in statsmodels.

        Parameters
        ----------
        params : array_like
            All parameters of a fit, or just those of its thresholds.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> data = sm.datasets.anes96.load_pandas().data
        >>> model = csme.ordinal("PID ~ age", data)
        >>> model.transform_threshold_params(model.fit().params).round(2)
        array([ -inf, -1.35, -0.44,  0.03,  0.19,  0.6 ,  1.44,   inf])
        """
        count = np.count_nonzero(self._spec.outcome.columns < 0)
        first, *log_gaps = np.asarray(params, dtype=float)[-count:]
        return np.array([-np.inf, *np.cumsum([first, *np.exp(log_gaps)]), np.inf])


@documented
class MNLogit(Model):
    r"""A multinomial logit model in the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {options}

    Notes
    -----
    .. math:: \log \frac{P(y = k)}{P(y = 0)} = x'\beta_k

    Level 0 is a categorical column's first, or else the lowest.

    Examples
    --------
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> model = csme.MNLogit("PID ~ mis(selfLR, reliability=0.8) + age", data)
    >>> model.fit().params.shape
    (3, 6)
    """

    _estimator = "MNLogit"

    def __init__(self, formula: str, data: FrameLike, **options: Unpack[Options]) -> None:
        super().__init__(formula, data, options)


@documented
class NegativeBinomial(Model):
    r"""A negative binomial regression on the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {options}

    Notes
    -----
    The counts have the mean :math:`\mu = \exp(x'\beta)` and the variance
    :math:`\mu + \alpha \mu^2`. The last parameter is ``alpha``.

    Examples
    --------
    >>> data = sm.datasets.randhie.load_pandas().data
    >>> csme.NegativeBinomial("mdvis ~ mis(disea, reliability=0.8)", data).exog_names
    ['Intercept', 'mis(disea)', 'alpha']
    """

    _estimator = "NegativeBinomial"

    def __init__(self, formula: str, data: FrameLike, **options: Unpack[Options]) -> None:
        super().__init__(formula, data, options)


@documented
def ordinal(
    formula: str, data: FrameLike, distr: str = "logit", **options: Unpack[Options]
) -> OrderedModel:
    """An ordinal regression on the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {distr}
    {options}

    Returns
    -------
    OrderedModel

    Notes
    -----
    The outcome is numbers, or an ordered ``pandas.Categorical``. It has no exact score for a
    continuous error, which the likelihood corrects instead.

    Examples
    --------
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> result = csme.ordinal("PID ~ mis(selfLR, reliability=0.8) + age", data).fit()
    >>> result.params.iloc[:3].round(2)
    mis(selfLR)    1.26
    age           -0.01
    0/1            2.98
    dtype: float64
    """
    return OrderedModel(formula, data, distr, **options)


@documented
def mnlogit(formula: str, data: FrameLike, **options: Unpack[Options]) -> MNLogit:
    """A multinomial logistic regression on the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {options}

    Returns
    -------
    MNLogit
        Its ``fit`` returns `csme.results.MultinomialResults`.

    Examples
    --------
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> result = csme.mnlogit("PID ~ mis(selfLR, reliability=0.8) + age", data).fit()
    >>> result.params.round(2)
                    0     1     2     3     4      5
    Intercept   -0.04 -0.82 -3.51 -6.55 -6.10 -13.67
    mis(selfLR)  0.39  0.45  0.77  1.66  1.75   3.08
    age         -0.03 -0.03 -0.02 -0.02 -0.03  -0.02
    """
    return MNLogit(formula, data, **options)


@documented
def negativebinomial(formula: str, data: FrameLike, **options: Unpack[Options]) -> NegativeBinomial:
    """A negative binomial regression on the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {options}

    Returns
    -------
    NegativeBinomial

    Notes
    -----
    An error that is left uncorrected passes for overdispersion, so ``alpha`` is corrected too.

    Examples
    --------
    >>> data = sm.datasets.randhie.load_pandas().data
    >>> model = csme.negativebinomial("mdvis ~ mis(disea, reliability=0.8) + physlm", data)
    >>> model.fit().params.round(3)
    Intercept     0.423
    mis(disea)    0.048
    physlm        0.229
    alpha         1.933
    dtype: float64
    """
    return NegativeBinomial(formula, data, **options)
