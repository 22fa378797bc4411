"""The functions that make models, as `statsmodels.formula.api` has them."""

from __future__ import annotations

from typing import Unpack

from statsmodels.genmod import families

from csme.corrections.request import FamilyLike
from csme.exceptions import OptionError
from csme.inputs import ColumnLike, Family, FrameLike, Names
from csme.models.classes import GLM, IPW, ConditionalLogit, DoublyRobust, GFormula, PHReg
from csme.models.options import Options, documented
from csme.specification.arguments import PropensityLike


def _with_family(formula: str, data: FrameLike, family: Family, options: Options) -> GLM:
    """Return a GLM of the family that the calling function fixes, and refuse another."""
    if "family" in options:
        raise OptionError("This function fixes the family. To give family=, use csme.glm().")
    return GLM(formula, data, family, **options)


@documented
def ols(formula: str, data: FrameLike, **options: Unpack[Options]) -> GLM:
    """A linear regression on the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {options}

    Returns
    -------
    GLM

    Examples
    --------
    >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
    >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
    >>> pd.DataFrame({"naive": result.naive.params, "corrected": result.params}).round(2)
               naive  corrected
    Intercept   1.92       1.94
    mis(x)      0.54       0.94
    """
    return _with_family(formula, data, families.Gaussian(), options)


@documented
def wls(formula: str, data: FrameLike, **options: Unpack[Options]) -> GLM:
    """A linear regression with precision weights, which are given as ``weights=``.

    Parameters
    ----------
    {formula}
    {options}

    Returns
    -------
    GLM

    Examples
    --------
    >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
    >>> data["size"] = 1 + data.index % 3
    >>> model = csme.wls("y ~ mis(x, var=1)", data, weights="size")
    >>> model.fit().params.round(2)
    Intercept    1.97
    mis(x)       0.82
    dtype: float64
    """
    return _with_family(formula, data, families.Gaussian(), options)


@documented
def logit(formula: str, data: FrameLike, **options: Unpack[Options]) -> GLM:
    """A logistic regression on the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {options}

    Returns
    -------
    GLM

    Examples
    --------
    >>> data = csme.simulation.logistic()(seed=1)
    >>> result = csme.logit("y ~ mis(a, var=0.09) + l1 + l2", data).fit()
    >>> result.summary_frame(exponentiate=True)[["estimate", "ci_lower", "ci_upper"]].round(2)
               estimate  ci_lower  ci_upper
    term
    Intercept      0.10      0.06      0.18
    mis(a)         2.25      1.78      2.83
    l1             0.13      0.10      0.18
    l2             1.23      0.96      1.56
    """
    return _with_family(formula, data, families.Binomial(), options)


@documented
def probit(formula: str, data: FrameLike, **options: Unpack[Options]) -> GLM:
    """A probit regression on the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {options}

    Returns
    -------
    GLM

    Notes
    -----
    It has no exact score for a continuous error, which the likelihood corrects instead.

    Examples
    --------
    >>> data = csme.simulation.logistic()(seed=1)
    >>> csme.probit("y ~ mis(a, var=0.09) + l1 + l2", data).fit().params.round(2)
    Intercept   -1.29
    mis(a)       0.45
    l1          -1.11
    l2           0.11
    dtype: float64
    """
    return _with_family(formula, data, families.Binomial(families.links.Probit()), options)


@documented
def poisson(formula: str, data: FrameLike, **options: Unpack[Options]) -> GLM:
    """A Poisson regression on the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {options}

    Returns
    -------
    GLM

    Examples
    --------
    >>> data = sm.datasets.randhie.load_pandas().data
    >>> model = csme.poisson("mdvis ~ mis(disea, reliability=0.8) + physlm", data)
    >>> model.fit().params.round(3)
    Intercept     0.503
    mis(disea)    0.042
    physlm        0.240
    dtype: float64
    """
    return _with_family(formula, data, families.Poisson(), options)


@documented
def glm(
    formula: str, data: FrameLike, family: FamilyLike | None = None, **options: Unpack[Options]
) -> GLM:
    """A generalised linear model in the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {family}
    {options}

    Returns
    -------
    GLM

    Examples
    --------
    >>> data = csme.simulation.logistic()(seed=1)
    >>> model = csme.glm("y ~ mis(a, var=0.09) + l1", data, family=sm.families.Binomial())
    >>> model.fit().params.round(2)
    Intercept   -1.99
    mis(a)       0.77
    l1          -2.00
    dtype: float64
    """
    return GLM(formula, data, family, **options)


@documented
def phreg(
    formula: str,
    data: FrameLike,
    status: ColumnLike | None = None,
    entry: ColumnLike | None = None,
    strata: Names | ColumnLike | None = None,
    ties: str = "breslow",
    **options: Unpack[Options],
) -> PHReg:
    """Cox's proportional hazards model in the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {survival}
    {options}

    Returns
    -------
    PHReg

    Examples
    --------
    >>> data = sm.datasets.heart.load_pandas().data
    >>> result = csme.phreg("survival ~ mis(age, sd=2)", data, status="censors").fit()
    >>> result.summary_frame(exponentiate=True)[["estimate", "ci_lower", "ci_upper"]].round(3)
              estimate  ci_lower  ci_upper
    term
    mis(age)     1.062     1.005     1.121
    """
    return PHReg(formula, data, status, entry, strata, ties, **options)


@documented
def conditional_logit(
    formula: str, data: FrameLike, groups: Names | ColumnLike, **options: Unpack[Options]
) -> ConditionalLogit:
    """A logit model within matched sets, in the true values of mismeasured exposures.

    Parameters
    ----------
    {formula}
    {groups}
    {options}

    Returns
    -------
    ConditionalLogit

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> true = rng.normal(size=(500, 2))
    >>> case = (true + rng.gumbel(size=(500, 2))).argmax(axis=1)
    >>> data = pd.DataFrame({"pair": np.arange(1000) // 2, "a": rng.normal(true.ravel(), 0.5)})
    >>> data["case"] = data.index % 2 == case[data.pair]
    >>> model = csme.conditional_logit("case ~ mis(a, sd=0.5)", data, groups="pair")
    >>> model.fit().params.round(2)
    mis(a)    0.98
    dtype: float64
    """
    return ConditionalLogit(formula, data, groups, **options)


@documented
def gformula(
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
) -> GFormula:
    """The g-formula: an outcome model, standardised over the covariates.

    Parameters
    ----------
    {formula}
    {family}
    {treatment}
    {survival}
    {options}

    Returns
    -------
    GFormula

    Examples
    --------
    >>> data = csme.simulation.linear_risk(2000)(seed=1)
    >>> result = csme.gformula("y ~ mis(a, var=0.02) * (l1 + l2)", data).fit()
    >>> result.dose_response({"a": [0, 0.5]}).mean.round(2)
    array([0.45, 0.58])
    """
    return GFormula(
        formula,
        data,
        family,
        treatment,
        status=status,
        entry=entry,
        strata=strata,
        ties=ties,
        **options,
    )


@documented
def ipw(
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
) -> IPW:
    """A marginal structural model by inverse probability weighting; augmented with `outcome`.

    Parameters
    ----------
    {formula}
    {propensity}
    {family}
    {outcome}
    {treatment}
    {survival}
    {options}

    Returns
    -------
    IPW

    Examples
    --------
    >>> data = csme.simulation.linear_risk(2000)(seed=1)
    >>> model = csme.ipw("y ~ mis(a, var=0.02)", data, propensity="a ~ l1 + l2")
    >>> model.fit().params.round(2)
    Intercept    0.46
    mis(a)       0.28
    dtype: float64
    """
    return IPW(
        formula,
        data,
        propensity,
        family,
        outcome,
        outcome_family,
        treatment,
        status=status,
        entry=entry,
        strata=strata,
        ties=ties,
        **options,
    )


@documented
def doubly_robust(
    formula: str,
    data: FrameLike,
    propensity: PropensityLike,
    family: FamilyLike | None = None,
    treatment: Names | None = None,
    **options: Unpack[Options],
) -> DoublyRobust:
    """An outcome model fitted with propensity weights, and standardised.

    Parameters
    ----------
    {formula}
    {propensity}
    {family}
    {treatment}
    {options}

    Returns
    -------
    DoublyRobust

    Examples
    --------
    >>> data = csme.simulation.linear_risk(2000)(seed=1)
    >>> formula = "y ~ mis(a, var=0.02) * (l1 + l2)"
    >>> result = csme.doubly_robust(formula, data, propensity="a ~ l1 + l2").fit()
    >>> result.slope().estimate.round(2)
    array([0.25])
    """
    return DoublyRobust(formula, data, propensity, family, treatment, **options)
