"""What the data say about each assumption on the error."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from csme.algebra import Array
from csme.checks.evidence import Evidence
from csme.checks.remedies import all_verdicts
from csme.exceptions import UnsupportedError, check_choice
from csme.measurement.variables import known_first
from csme.results import plots
from csme.results.display import Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Pairs(NamedTuple):
    """Two measurements of each of some rows. `reference` names the second, if it is no repeat."""

    first: Array
    second: Array
    reference: str | None


class ErrorDiagnostics(Tabular):
    """The checks of a fit's assumptions; what `Results.error_diagnostics` returns."""

    _title = "What the data say about the assumptions"

    def __init__(self, evidence: Evidence) -> None:
        self._frame = pd.DataFrame(all_verdicts(evidence)).drop(columns="finding")
        self._pairs = dict(_pairs(evidence))

    def summary_frame(self) -> pd.DataFrame:
        """The checks as a table, with a row for each and for each variable that it concerns.

        Returns
        -------
        pandas.DataFrame
            The ``assumption`` and the ``variable``; the ``statistic`` and its ``pvalue``; whether
            the fit ``relied_on`` the assumption; the ``bias`` that its failure causes, in standard
            errors; the ``status``; a ``note`` on what was found; and the ``remedy``.

        Notes
        -----
        The status is ``"no sign"`` of failure; ``"harmless"``, for a significant failure that moves
        no coefficient by a third of a standard error; ``"warning"``; or ``"not checked"``. A test's
        statistic is in standard errors. One without a p-value is a known quantity, such as a share.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> checks = result.error_diagnostics().summary_frame().set_index("assumption")
        >>> checks.loc["the errors are normal", "status"]
        'no sign'
        """
        return self._frame.copy()

    def _shown(self) -> pd.DataFrame:
        """Return the checks that were run, without their long texts."""
        checked = self._frame[self._frame["status"] != "not checked"]
        return checked.drop(columns=["note", "remedy"]).set_index("assumption")

    def __repr__(self) -> str:
        return f"{self._title}\n{self._shown().to_string(float_format='{:.3g}'.format, na_rep='')}"

    def plot(self, variable: str | None = None, fig: Figure | None = None) -> Figure:
        """Draw two measurements' difference against their mean, and its normal quantile plot.

        With true values or a biomarker, a third panel has the calibration.

        Parameters
        ----------
        variable : str, optional
            As named inside ``mis()``. By default the first that has a second measurement.
        fig : matplotlib.figure.Figure, optional
            An empty figure to draw in.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> figure = result.error_diagnostics().plot()
        """
        if not self._pairs:
            raise UnsupportedError(
                "There are no errors to draw: that needs a continuous variable with replicates=, "
                "validation=, biomarker= or a pilot study. For an error that is only assumed, use "
                "sensitivity()."
            )
        variable = next(iter(self._pairs)) if variable is None else variable
        check_choice("variable", variable, self._pairs)
        first, second, reference = self._pairs[variable]
        figure, panels = plots.panels(fig, 2 if reference is None else 3)
        plots.difference_against_mean(panels[0], variable, first, second, reference)
        plots.normal_quantiles(panels[1], first - second, "difference")
        if reference is not None:
            plots.calibration(panels[2], variable, first, second, reference)
        return figure


def _pairs(evidence: Evidence) -> Iterator[tuple[str, Pairs]]:
    """Yield by variable its first two readings, or its reading and its reference."""
    for errors in evidence.errors:
        if errors.truth is None:
            first, second = known_first(errors.readings)[:2]
            yield errors.variable.name, Pairs(first, second, None)
    for subset in evidence.references:
        kind = "true value" if subset.variable.has_true_values else "biomarker"
        yield subset.variable.name, Pairs(subset.measured, subset.reference, kind)
