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
    """

    _estimator = "GLM"

    def __init__(
        self,
        formula: str,
        data: FrameLike,
        family: FamilyLike | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(formula, data, family, options)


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
        design = {"status": status, "entry": entry, "strata": strata, "ties": ties}
        super().__init__(formula, data, None, options, design=design)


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
    """

    _estimator = "ConditionalLogit"

    def __init__(
        self, formula: str, data: FrameLike, groups: Names | ColumnLike, **options: Unpack[Options]
    ) -> None:
        super().__init__(formula, data, None, options, design={"groups": groups})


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
        design = {"status": status, "entry": entry, "strata": strata, "ties": ties}
        super().__init__(formula, data, family, options, treatment=treatment, design=design)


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
        design = {"status": status, "entry": entry, "strata": strata, "ties": ties}
        super().__init__(
            formula, data, family, options, treatment, propensity, outcome, outcome_family, design
        )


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
        super().__init__(formula, data, family, options, treatment=treatment, propensity=propensity)
