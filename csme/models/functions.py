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
    """
    return _with_family(formula, data, families.Binomial(), options)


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
    """
    return DoublyRobust(formula, data, propensity, family, treatment, **options)
