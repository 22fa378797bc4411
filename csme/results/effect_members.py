"""The members of the results that give causal effects, and judge the weights behind them."""

from __future__ import annotations

from numpy.typing import ArrayLike

from csme.exceptions import UnsupportedError
from csme.inputs import FrameLike, SubsetLike
from csme.results import contrasts
from csme.results.diagnostics import Diagnostics
from csme.results.effects import DoseResponse, Effects
from csme.results.populations import read_subset
from csme.results.prediction_members import PredictionMembers
from csme.results.scopes import EffectScope
from csme.results.true_range import true_spans


class EffectMembers(PredictionMembers):
    """The members of `Results` that give causal effects."""

    def dose_response(
        self,
        at: FrameLike | None = None,
        *,
        time: ArrayLike | None = None,
        subset: SubsetLike | None = None,
    ) -> DoseResponse:
        """E Y(a): the mean outcome had everyone received each dose.

        Parameters
        ----------
        at : dict or DataFrame, optional
            A column for each treatment, in the data's units; each row is one dose. By default a
            grid over the middle 95% of each continuous treatment's true values, and the levels of
            the others.
        time : float or list of float, optional
            For a Cox model, whose mean outcome is the risk of an event by each of these times.
        subset : array_like or str, optional
            The rows to average over, such as the treated: a mask, the name of one, or labels of
            the index. By default all that were fitted.

        Returns
        -------
        DoseResponse

        Notes
        -----
        Rows keep their own covariates, offset and time at risk. The standard errors include the
        sampling of those.

        Examples
        --------
        >>> data = csme.simulation.linear_risk(2000)(seed=1)
        >>> result = csme.gformula("y ~ mis(a, var=0.02) * (l1 + l2)", data).fit()
        >>> curve = result.dose_response({"a": [0, 0.5]})
        >>> curve.mean.round(2)
        array([0.45, 0.58])
        """
        treatments = self._fit.spec.treatments
        doses = treatments.grid(true_spans(self._fit)) if at is None else treatments.read(at)
        scope = EffectScope.read(self._fit, subset, time)
        self._warn_of_the_level()
        return DoseResponse(self._fit, doses, self._reference, scope)

    def contrast(
        self,
        at: FrameLike,
        versus: FrameLike,
        scale: str = "difference",
        *,
        time: ArrayLike | None = None,
        subset: SubsetLike | None = None,
    ) -> Effects:
        """Compare the mean outcomes under two doses.

        Parameters
        ----------
        at, versus : dict or DataFrame
            As for `dose_response`. `versus` holds one dose, or one for each in `at`.
        scale : {"difference", "ratio", "odds_ratio"}, default "difference"
        time, subset : optional
            As for `dose_response`.

        Returns
        -------
        Effects

        Examples
        --------
        >>> data = csme.simulation.linear_risk(2000)(seed=1)
        >>> result = csme.gformula("y ~ mis(a, var=0.02) * (l1 + l2)", data).fit()
        >>> result.contrast({"a": 0.5}, versus={"a": 0}, scale="ratio").estimate.round(2)
        array([1.28])
        """
        read = self._fit.spec.treatments.read
        doses, scope = (read(at), read(versus, "versus")), EffectScope.read(self._fit, subset, time)
        if scale == "difference" and self._estimates.link_kind != "identity":
            self._warn_of_the_level()
        return contrasts.contrast(self._fit, *doses, scale, self._reference, scope)

    def slope(self, scale: str = "response", *, subset: SubsetLike | None = None) -> Effects:
        """The average derivative in each treatment, over the rows at their true doses.

        Parameters
        ----------
        scale : {"response", "link"}, default "response"
        subset : array_like or str, optional
            As for `dose_response`.

        Returns
        -------
        Effects

        Notes
        -----
        For ``mis(np.log(x))`` the derivative is in ``np.log(x)``. A binary or categorical
        treatment has the average difference of each level from the first instead.

        Examples
        --------
        >>> data = csme.simulation.linear_risk(2000)(seed=1)
        >>> result = csme.gformula("y ~ mis(a, var=0.02) * (l1 + l2)", data).fit()
        >>> result.slope().estimate.round(2)
        array([0.26])
        """
        if self._estimates.compared_levels:
            raise UnsupportedError(
                "Each level of the outcome has a slope of its own. For those of the chances use "
                "get_margeff(), and for odds ratios relative_curve(..., level=)."
            )
        rows = read_subset(self._fit, subset, with_treatments=True)
        return contrasts.slope(self._fit, scale, self._reference, rows)

    def diagnostics(self) -> Diagnostics:
        """The propensity weights, their effective sample size and the balance that they achieve.

        Returns
        -------
        Diagnostics

        Examples
        --------
        >>> data = csme.simulation.linear_risk(2000)(seed=1)
        >>> result = csme.doubly_robust("y ~ mis(a, var=0.02) + l1", data, "a ~ l1 + l2").fit()
        >>> round(result.diagnostics().effective_sample_size)
        1359
        """
        if (weights := self._fit.propensity_weights) is None:
            raise UnsupportedError("diagnostics() is for the weights of ipw() and doubly_robust().")
        return Diagnostics(weights, self._fit.spec.dataset.index)
