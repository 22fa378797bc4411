"""The results of a mediation."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from csme.algebra import Array
from csme.exceptions import OptionError, UnsupportedError
from csme.fitting.fit import Fit
from csme.results.natural_effects import LABELS, NaturalEffects, natural_effects, usual_doses
from csme.results.results import Results
from csme.results.sensitivity import Target


class MediationResults(Results):
    """`Results` of the outcome model of a mediation, which also give its natural effects.

    The coefficients of the mediator's model are in ``nuisance.loc["mediator"]``. `sensitivity`
    follows the effects, and its ``at`` and ``versus`` are those of `effects`.
    """

    def effects(self, at: object = 1, versus: object = 0) -> NaturalEffects:
        """The natural direct and indirect effects of the treatment, as differences of means.

        Parameters
        ----------
        at, versus : scalar, default 1 and 0
            The two values of the treatment. Of two labels, 1 and 0 are the second and the first.

        Returns
        -------
        NaturalEffects

        Notes
        -----
        With Y(t, M(s)) the outcome under t, and the mediator as it would be under s, the direct
        effect is E Y(at, M(versus)) - E Y(versus, M(versus)). The indirect effect is
        E Y(at, M(at)) - E Y(at, M(versus)), and the total is their sum.

        Examples
        --------
        >>> rng = np.random.default_rng(1)
        >>> t = rng.binomial(1, 0.5, 4000)
        >>> true = rng.normal(t)
        >>> data = {"t": t, "m": rng.normal(true), "y": rng.normal(true)}
        >>> result = csme.mediation("y ~ t + mis(m, var=1)", data, "m ~ t", "t").fit()
        >>> result.effects().estimate.round(2)
        array([-0.04,  1.07,  1.02,  1.04])
        >>> result.naive.effects().estimate.round(2)
        array([0.51, 0.52, 1.02, 0.5 ])
        """
        return natural_effects(self._fit, at, versus, self._reference)

    def _followed(
        self, at: Any, versus: Any, scale: str, time: Any, subset: Any, alpha: float
    ) -> Target:
        if scale != "difference" or time is not None or subset is not None:
            raise OptionError(
                "A mediation's effects are differences, over all rows and at no time."
            )
        if (at is None) != (versus is None):
            raise OptionError("Give both at= and versus=, or neither.")
        if at is None:
            at, versus = usual_doses(self._fit.spec)

        def numbers(fit: Fit) -> Array:
            found = natural_effects(fit, at, versus, self._reference)
            return np.column_stack([found.estimate, found.se, found.conf_int(alpha)])

        numbers(self._fit)  # bad doses are refused before any other fit
        return Target(pd.DataFrame({"term": LABELS}), numbers, "Natural effect,", "direct")

    def _holds_mediator_fixed(self, *arguments: object, **keywords: object) -> NoReturn:
        """Refuse an effect of the outcome model alone, which would pass for the total effect."""
        raise UnsupportedError(
            "This would hold each row's mediator fixed, and so be no total effect. Use effects(); "
            "or gformula() for controlled effects, with the mediator as a treatment too."
        )

    dose_response = contrast = slope = _holds_mediator_fixed
