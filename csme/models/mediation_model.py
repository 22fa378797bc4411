"""The public constructors of a mediation."""

from __future__ import annotations

from typing import Unpack

from csme.corrections.request import FamilyLike
from csme.exceptions import OptionError
from csme.inputs import FrameLike
from csme.models.model import Model
from csme.models.options import Options, documented


@documented
class Mediation(Model):
    """The natural direct and indirect effects of a treatment, through a true mediator.

    Parameters
    ----------
    {formula}
    {mediator}
    {family}
    {options}

    Examples
    --------
    >>> data = csme.simulation.linear_risk(2000)(seed=1)
    >>> model = csme.Mediation("y ~ l1 + mis(a, var=0.02) + l2", data, "a ~ l1 + l2", "l1")
    >>> model.fit().effects().labels
    ['direct', 'indirect', 'total', 'proportion mediated']
    """

    _estimator = "Mediation"

    def __init__(
        self,
        formula: str,
        data: FrameLike,
        mediator: str,
        treatment: str,
        family: FamilyLike | None = None,
        **options: Unpack[Options],
    ) -> None:
        if not isinstance(mediator, str) or "~" not in mediator:
            raise OptionError(
                f"mediator= is a formula, such as 'm ~ {treatment} + age', not {mediator!r}."
            )
        own = {"mediator": mediator, "treatment": treatment, "family": family}
        super().__init__(formula, data, options, **own)


@documented
def mediation(
    formula: str,
    data: FrameLike,
    mediator: str,
    treatment: str,
    family: FamilyLike | None = None,
    **options: Unpack[Options],
) -> Mediation:
    """A mediation analysis, in which the mediator, the treatment or a confounder is mismeasured.

    Parameters
    ----------
    {formula}
    {mediator}
    {family}
    {options}

    Returns
    -------
    Mediation
        Its results have `effects`, and their summary has the naive effects too.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> t = rng.binomial(1, 0.5, 4000)
    >>> true = rng.normal(t)
    >>> data = {"t": t, "m": rng.normal(true), "y": rng.normal(true)}
    >>> model = csme.mediation("y ~ t + mis(m, var=1)", data, mediator="m ~ t", treatment="t")
    >>> model.fit().effects().estimate.round(2)
    array([-0.04,  1.07,  1.02,  1.04])
    """
    return Mediation(formula, data, mediator, treatment, family, **options)
