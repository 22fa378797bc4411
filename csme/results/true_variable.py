"""What the results of a number's distribution and of a category's have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from csme.exceptions import UnsupportedError, warn
from csme.results.intervals import Reference
from csme.results.summary import EscapedSummary
from csme.storage import files, formats
from csme.storage.files import File


class OfTrueVariable(ABC):
    """The members of both kinds of results of `csme.distribution`."""

    def __init__(self, origin: Any) -> None:
        self._origin = origin
        self.use_t: bool = origin.settings.use_t
        self.cov_type: str = origin.settings.cov_type

    @abstractmethod
    def summary(self) -> EscapedSummary: ...

    @abstractmethod
    def _state(self) -> formats.State:
        """Return what a file holds of these results."""

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._origin.model

    @property
    def nobs(self) -> int:
        """The rows that were used."""
        return int(self._origin.record.nobs)

    @property
    def params(self) -> pd.Series:
        """The parameters of the model, on the scale of any transform; or the rates."""
        return pd.Series(self._origin.record.params, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the parameters."""
        record = self._origin.record
        return pd.Series(np.sqrt(abs(np.diag(record.cov))), record.params.index)

    @property
    def _reference(self) -> Reference:
        """The distribution of an estimate over its standard error."""
        if not self.use_t:
            return Reference()
        record = self._origin.record
        return Reference(self._origin.settings.design_freedom(record.df_resid))

    def with_cov(self, cov_type: str, cov_kwds: Mapping[str, Any] | None = None) -> Self:
        """The same fit under another covariance.

        Parameters
        ----------
        cov_type, cov_kwds
            As for the model's ``fit``.

        Returns
        -------
        DistributionResults or CategoryResults

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.distribution("mis(x, replicates=[x2])", data).fit()
        >>> result.with_cov("HC3").mean().se.round(3)
        array([0.067])
        """
        origin = self._origin.derived(self._origin.fit.with_cov(cov_type, cov_kwds, self.use_t))
        for warning in origin.warnings:
            if warning.split(". ")[0] not in " ".join(self._origin.warnings):
                warn(warning)
        return type(self)(origin)

    def sensitivity(self, *arguments: object, **keywords: object) -> NoReturn:
        """Refuse to vary the error's size, which the formula of a distribution does instead."""
        raise UnsupportedError(
            "A distribution has no sensitivity(). Fit it again for each size or rate; or "
            "give that a distribution such as stats.beta(35, 15), and the intervals allow for its "
            "doubt."
        )

    def save(self, fname: File) -> None:
        """Write the results to a file, for `csme.load`.

        Parameters
        ----------
        fname : path or binary file
            The file holds the columns of the data that the model used, and only those can serve as
            ``by=`` later.

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.distribution("mis(x, replicates=[x2])", data).fit()
        >>> result.save("distribution.csme")
        >>> csme.load("distribution.csme").nobs
        400
        """
        files.write_bytes(fname, self._state().file())

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __copy__(self) -> Self:
        twin = type(self)(self._origin)
        twin.use_t = self.use_t
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Return new results of the same fit, which never changes and so is shared."""
        return self.__copy__()

    def __reduce__(self) -> tuple[Any, ...]:
        return self._state().__reduce__()
