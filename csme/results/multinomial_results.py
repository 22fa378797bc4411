"""The results of a multinomial logit model, laid out as statsmodels lays out its own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from csme.exceptions import OptionError, show
from csme.inputs import FrameLike
from csme.results.origin import Origin
from csme.results.relative_effects import QuantileGroups, RelativeCurve
from csme.results.results import Results
from csme.results.summary import SummaryParts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class MultinomialResults(Results):
    """`Results` with a set of coefficients for each level of the outcome but the first.

    As in statsmodels, ``params``, ``bse``, ``tvalues`` and ``pvalues`` are frames with a column for
    each of those levels, numbered from 0. Tests and `summary_frame` name a coefficient with its
    level, as in ``"choice=2: mis(a)"``.
    """

    def __init__(self, origin: Origin) -> None:
        super().__init__(origin)
        levels, names = origin.estimates.compared_levels, origin.estimates.names
        outcome, _, _ = names[0].rpartition(f"={levels[0]}: ")
        first = names[: len(names) // len(levels)]
        self._columns = [name.removeprefix(f"{outcome}={levels[0]}: ") for name in first]
        self._index = pd.MultiIndex.from_product([levels, self._columns], names=[outcome, None])
        self.params = self._by_level(self.params)
        self.cov_params_default = pd.DataFrame(
            origin.estimates.cov, self._index, self._index, copy=True
        )

    @property
    def _in_one_column(self) -> Results:
        """The multinomial fit's results with all coefficients in one Series."""
        results = Results(self._origin)
        results.use_t = self.use_t
        return results

    def _by_level(self, values: pd.Series) -> pd.DataFrame:
        """Return a number for each coefficient as a frame with a column for each level."""
        return pd.DataFrame(values.to_numpy().reshape(-1, len(self._columns)).T, self._columns)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors."""
        return self._by_level(self._in_one_column.bse)

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values."""
        return self._by_level(self._in_one_column.pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals, indexed by the outcome's level and then by the term.

        Examples
        --------
        >>> data = sm.datasets.anes96.load_pandas().data
        >>> result = csme.mnlogit("PID ~ mis(selfLR, reliability=0.8) + age", data).fit()
        >>> result.conf_int().loc["6"].round(2)
                     lower  upper
        Intercept   -17.99  -9.34
        mis(selfLR)   2.29   3.87
        age          -0.04  -0.00
        """
        bounds = self._in_one_column.conf_int(alpha).to_numpy()
        return pd.DataFrame(bounds, self._index, ["lower", "upper"])

    def summary_frame(
        self, alpha: float = 0.05, exponentiate: bool = False, per: str | None = None
    ) -> pd.DataFrame:
        """`Results.summary_frame`, with a row for each level and term.

        Examples
        --------
        >>> data = sm.datasets.anes96.load_pandas().data
        >>> result = csme.mnlogit("PID ~ mis(selfLR, reliability=0.8) + age", data).fit()
        >>> result.summary_frame(exponentiate=True)["estimate"].iloc[:3].round(2)
        term
        PID=1: Intercept      0.96
        PID=1: mis(selfLR)    1.47
        PID=1: age            0.97
        Name: estimate, dtype: float64
        """
        return self._in_one_column.summary_frame(alpha, exponentiate, per)

    def plot_extrapolation(self, term: str | None = None, ax: Axes | None = None) -> Figure:
        """`Results.plot_extrapolation`, for a `term` that is named with its level.

        Examples
        --------
        >>> data = sm.datasets.anes96.load_pandas().data
        >>> model = csme.mnlogit("PID ~ mis(age, sd=5)", data, correction=csme.Simex(draws=2))
        >>> figure = model.fit().plot_extrapolation("PID=6: mis(age)")
        """
        return self._in_one_column.plot_extrapolation(term, ax)

    def _summary_parts(
        self, yname: str | None, xname: Sequence[str] | None, title: str | None
    ) -> SummaryParts:
        return self._in_one_column._summary_parts(yname, xname, title)

    def _predictor(self, level: object) -> int:
        """Return the position of a level among those that are compared with the first."""
        levels = list(self._estimates.compared_levels)
        is_whole = isinstance(level, float | np.floating) and level.is_integer()
        label = f"{level:.0f}" if is_whole and str(level) not in levels else str(level)
        if label not in levels and not (level is None and len(levels) == 1):
            raise OptionError(
                f"Each level of the outcome has a curve of its own against the first. Give level= "
                f"one of {show(levels, 10)}."
            )
        return 0 if level is None else levels.index(label)

    def relative_curve(
        self, at: FrameLike | str, versus: FrameLike | None = None, *, level: object = None
    ) -> RelativeCurve:
        """`Results.relative_curve`, for the odds of one `level` of the outcome against the first.

        Examples
        --------
        >>> data = sm.datasets.anes96.load_pandas().data
        >>> result = csme.mnlogit("PID ~ mis(selfLR, reliability=0.8) + age", data).fit()
        >>> result.relative_curve({"selfLR": 5}, {"selfLR": 4}, level=1).estimate.round(2)
        array([1.47])
        """
        predictor = self._predictor(level)
        return RelativeCurve(self._fit, self._estimates, at, versus, self._reference, predictor)

    def by_quantile(self, name: str, groups: int = 5, *, level: object = None) -> QuantileGroups:
        """`Results.by_quantile`, for the odds of one `level` of the outcome against the first.

        Examples
        --------
        >>> data = sm.datasets.anes96.load_pandas().data
        >>> result = csme.mnlogit("PID ~ mis(selfLR, reliability=0.8) + age", data).fit()
        >>> result.by_quantile("age", 3, level=6).estimate.round(2)
        array([1.  , 0.75, 0.47])
        """
        predictor = self._predictor(level)
        return QuantileGroups(self._fit, self._estimates, name, groups, self._reference, predictor)
