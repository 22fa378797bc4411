"""How the objects that results return are shown."""

from __future__ import annotations

from collections.abc import Collection

import pandas as pd

from csme.markup import html_table

NUMBERS = ["estimate", "se", "ci_lower", "ci_upper"]


class Tabular:
    """An object that shows its title and its `summary_frame`, in a terminal or a notebook."""

    _title: str

    def summary_frame(self) -> pd.DataFrame:
        raise NotImplementedError

    def _shown(self) -> pd.DataFrame:
        """Return the table that a notebook shows."""
        return self.summary_frame()

    def __repr__(self) -> str:
        return f"{self._title}\n{self.summary_frame()}"

    def _repr_html_(self) -> str:
        return html_table(self._title, self._shown(), max_rows=60, float_format="{:.4g}".format)


def short(value: object) -> str:
    """Return a value as text for a label, with six digits at most of a float."""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def beside(doses: pd.DataFrame, columns: Collection[str]) -> pd.DataFrame:
    """Return the doses renamed to stand beside these `columns`: `se` would become `dose(se)`."""
    return doses.rename(columns={name: f"dose({name})" for name in doses if name in columns})


def dose_labels(doses: pd.DataFrame) -> list[str]:
    """Return a label for each dose, such as 'a=1, g=u'."""
    return [
        ", ".join(f"{k}={short(v)}" for k, v in row.items()) for row in doses.to_dict("records")
    ]
