"""The model classes."""

from __future__ import annotations

from typing import Unpack

from csme.corrections.request import FamilyLike
from csme.inputs import ColumnLike, Family, FrameLike, Names
from csme.models.model import Model
from csme.models.options import Options, documented
from csme.specification.arguments import PropensityLike


@documented
class GLM(Model):
    """A regression on the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {family}
    {options}

    Examples
    --------
    >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
    >>> model = csme.GLM("y ~ mis(x, replicates=[x2])", data)
    >>> model.fit().params.round(2)
    Intercept    1.94
    mis(x)       0.94
    dtype: float64
    """

    _estimator = "GLM"

    def __init__(
        self,
        formula: str,
        data: FrameLike,
        family: FamilyLike | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(formula, data, options, family=family)


@documented
class PHReg(Model):
    """Cox's proportional hazards model in the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {survival}
    {options}

    Notes
    -----
    Without `status`, every time ends in an event. The standard errors are the robust ones.

    Examples
    --------
    >>> data = sm.datasets.heart.load_pandas().data
    >>> model = csme.PHReg("survival ~ mis(age, sd=2)", data, status="censors")
    >>> model.fit().params.round(2)
    mis(age)    0.06
    dtype: float64
    """

    _estimator = "PHReg"

    def __init__(
        self,
        formula: str,
        data: FrameLike,
        status: ColumnLike | None = None,
        entry: ColumnLike | None = None,
        strata: Names | ColumnLike | None = None,
        ties: str = "breslow",
        **options: Unpack[Options],
    ) -> None:
        survival = {"status": status, "entry": entry, "strata": strata, "ties": ties}
        super().__init__(formula, data, options, **survival)


@documented
class ConditionalLogit(Model):
    """A logit model within matched sets, in the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {groups}
    {options}

    Notes
    -----
    Sets may have any size and any number of cases. Those in which the outcome does not vary are
    dropped. The sets are the independent units of every covariance.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> true = rng.normal(size=(500, 2))
    >>> case = (true + rng.gumbel(size=(500, 2))).argmax(axis=1)
    >>> data = pd.DataFrame({"pair": np.arange(1000) // 2, "a": rng.normal(true.ravel(), 0.5)})
    >>> data["case"] = data.index % 2 == case[data.pair]
    >>> model = csme.ConditionalLogit("case ~ mis(a, sd=0.5)", data, groups="pair")
    >>> model.fit().params.round(2)
    mis(a)    0.98
    dtype: float64
    """

    _estimator = "ConditionalLogit"

    def __init__(
        self, formula: str, data: FrameLike, groups: Names | ColumnLike, **options: Unpack[Options]
    ) -> None:
        super().__init__(formula, data, options, groups=groups)


@documented
class GFormula(Model):
    r"""An outcome model, standardised over the covariates.

    Parameters
    ----------
    {formula}
    {family}
    {treatment}
    {survival}
    {options}

    Notes
    -----
    With `status` it is a Cox model, and the mean is the risk by a given time.

    .. math:: E\,Y(a) = \frac{1}{n} \sum_i \mu(a, L_i)

    Examples
    --------
    >>> data = csme.simulation.linear_risk(2000)(seed=1)
    >>> csme.GFormula("y ~ mis(a, var=0.02) * (l1 + l2)", data).fit().slope().estimate.round(2)
    array([0.26])
    """

    _estimator = "GFormula"

    def __init__(
        self,
        formula: str,
        data: FrameLike,
        family: FamilyLike | None = None,
        treatment: Names | None = None,
        *,
        status: ColumnLike | None = None,
        entry: ColumnLike | None = None,
        strata: Names | ColumnLike | None = None,
        ties: str | None = None,
        **options: Unpack[Options],
    ) -> None:
        survival = {"status": status, "entry": entry, "strata": strata, "ties": ties}
        super().__init__(formula, data, options, family=family, treatment=treatment, **survival)


@documented
class IPW(Model):
    r"""A marginal structural model, fitted with stabilised inverse probability weights.

    Parameters
    ----------
    {formula}
    {propensity}
    {family}
    {outcome}
    {treatment}
    {survival}
    {options}

    Notes
    -----
    The weights :math:`SW = f(A) / f(A \mid L)` are functions of the true treatments, and are
    corrected together with the score. With an outcome model :math:`\mu`, the equations for the
    structural model :math:`m` are the correction of

    .. math:: SW (y - \mu(A, L))\,x(A) + \int f(a) (\mu(a, L) - m(a))\,x(a)\,da.

    Examples
    --------
    >>> data = csme.simulation.linear_risk(2000)(seed=1)
    >>> model = csme.IPW("y ~ mis(a, var=0.02)", data, propensity="a ~ l1 + l2")
    >>> model.fit().params.round(2)
    Intercept    0.46
    mis(a)       0.28
    dtype: float64
    """

    _estimator = "IPW"

    def __init__(
        self,
        formula: str,
        data: FrameLike,
        propensity: PropensityLike,
        family: FamilyLike | None = None,
        outcome: str | None = None,
        outcome_family: Family | None = None,
        treatment: Names | None = None,
        *,
        status: ColumnLike | None = None,
        entry: ColumnLike | None = None,
        strata: Names | ColumnLike | None = None,
        ties: str | None = None,
        **options: Unpack[Options],
    ) -> None:
        survival = {"status": status, "entry": entry, "strata": strata, "ties": ties}
        models = {"propensity": propensity, "outcome": outcome, "outcome_family": outcome_family}
        own = {"family": family, "treatment": treatment, **models, **survival}
        super().__init__(formula, data, options, **own)


@documented
class DoublyRobust(Model):
    """An outcome model fitted with propensity weights, and standardised.

    Parameters
    ----------
    {formula}
    {propensity}
    {family}
    {treatment}
    {options}

    Notes
    -----
    The dose-response is consistent if either model is right, under the least-squares score with
    the identity link, and under the Poisson score with the log link and no interaction of
    treatment and covariates. Any other fit warns that it needs the outcome model.

    Examples
    --------
    >>> data = csme.simulation.linear_risk(2000)(seed=1)
    >>> model = csme.DoublyRobust("y ~ mis(a, var=0.02) * l1", data, propensity="a ~ l1 + l2")
    >>> model.fit().slope().estimate.round(2)
    array([0.25])
    """

    _estimator = "DoublyRobust"

    def __init__(
        self,
        formula: str,
        data: FrameLike,
        propensity: PropensityLike,
        family: FamilyLike | None = None,
        treatment: Names | None = None,
        **options: Unpack[Options],
    ) -> None:
        own = {"family": family, "treatment": treatment, "propensity": propensity}
        super().__init__(formula, data, options, **own)
