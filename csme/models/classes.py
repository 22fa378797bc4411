"""The model classes."""

from __future__ import annotations

from typing import Unpack

from csme.corrections.request import FamilyLike
from csme.inputs import Family, FrameLike, Names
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
class GFormula(Model):
    r"""An outcome model, standardised over the covariates.

    Parameters
    ----------
    {formula}
    {family}
    {treatment}
    {options}

    Notes
    -----
    .. math:: E\,Y(a) = \frac{1}{n} \sum_i \mu(a, L_i)
    """

    _estimator = "GFormula"

    def __init__(
        self,
        formula: str,
        data: FrameLike,
        family: FamilyLike | None = None,
        treatment: Names | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(formula, data, family, options, treatment=treatment)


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
        **options: Unpack[Options],
    ) -> None:
        super().__init__(
            formula, data, family, options, treatment, propensity, outcome, outcome_family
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
