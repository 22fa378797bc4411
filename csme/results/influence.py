"""How far each row moves the coefficients."""

from __future__ import annotations

from typing import NoReturn

import numpy as np
import pandas as pd
from scipy import stats

from csme.algebra import Array
from csme.estimating.covariances import leverages
from csme.exceptions import UnsupportedError
from csme.fitting.fit import Fit
from csme.fitting.uncertainty import ByInfluence
from csme.results.display import Tabular


class Influence(Tabular):
    """What `Results.get_influence` returns: one Newton step towards the fit without each row.

    The step covers all that was estimated, so a row also counts through its replicates. As in
    statsmodels' ``MLEInfluence``, changes are scaled by the covariance of the results.

    Attributes
    ----------
    d_params, dfbeta : numpy.ndarray
        The coefficients less those without the row, under either name; a row for each row.
    dfbetas : numpy.ndarray
        The same in standard errors.
    cooks_distance : tuple of numpy.ndarray
        Each row's distance, and its tail probability under the F distribution.
    hat_matrix_diag : numpy.ndarray
        Each row's leverage in the corrected equations, which can be negative. NaN under SIMEX.
    """

    _title = "Influence of each row"

    def __init__(self, fit: Fit, names: list[str], df_resid: float) -> None:
        if fit.spec.default_groups is not None:
            raise UnsupportedError(
                "A row cannot be left out alone when its unit or set has a level or an error of "
                "its own. Fit again with subset= for the units in doubt."
            )
        jackknife = fit.with_cov("HC3", None).uncertainty
        assert isinstance(jackknife, ByInfluence)
        steps, span = jackknife.influence.rows[fit.span], fit.span
        self._index, self._names = fit.spec.dataset.index, names
        self.d_params = self.dfbeta = (fit.spec.reported.basis @ steps).T
        self.dfbetas = self.d_params / np.sqrt(np.diag(fit.cov))
        precision = np.linalg.pinv(fit.uncertainty.cov[span, span], hermitian=True)
        distances = np.einsum("pn,pn->n", precision @ steps, steps) / len(names)
        self.cooks_distance = distances, stats.f.sf(distances, len(names), df_resid)
        self.hat_matrix_diag = _leverages(fit, jackknife.influence.bread)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"csme's influence has no {name}. A row's true residual is unknown, so it has only "
            "d_params, dfbetas, cooks_distance, hat_matrix_diag and summary_frame()."
        )

    def summary_frame(self) -> pd.DataFrame:
        """The measures as a table.

        Returns
        -------
        pandas.DataFrame
            With ``dfb_`` and each coefficient's name, ``cooks_d`` and ``hat_diag``.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> result.get_influence().summary_frame().nlargest(2, "cooks_d").round(2)
             dfb_Intercept  dfb_mis(x)  cooks_d  hat_diag
        371           0.07       -0.29     0.05      0.04
        383          -0.17       -0.18     0.03      0.01
        """
        frame = pd.DataFrame(self.dfbetas, self._index, [f"dfb_{name}" for name in self._names])
        return frame.assign(cooks_d=self.cooks_distance[0], hat_diag=self.hat_matrix_diag)


def _leverages(fit: Fit, bread: Array | None) -> Array:
    """Return each row's leverage in the coefficients' equations, or NaN if they have none."""
    if bread is None or fit.solution.simulation is not None:
        return np.full(fit.stack.rows, np.nan)
    return leverages(fit.stack, bread)[-1]
