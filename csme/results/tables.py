"""statsmodels' tables in their own layouts, with names that stay text in HTML and LaTeX.

statsmodels escapes some characters in some cells, so text that was escaped beforehand would be
escaped twice. It is given stand-ins for the special characters instead, which it leaves alone.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

from statsmodels.iolib import summary2
from statsmodels.iolib.table import SimpleTable

from csme.markup import SPECIAL, html_text, latex_text

# Unicode keeps the 32 code points from U+FDD0 for such use within a program.
_STAND_INS = {ord(character): 0xFDD0 + k for k, character in enumerate(SPECIAL)}


def _hidden(value: Any) -> Any:
    """Return a text with stand-ins for its special characters, and any other value as it is."""
    return value.translate(_STAND_INS) if isinstance(value, str) else value


def _revealed(markup: str, escape: Callable[[str], str]) -> str:
    """Return markup with each stand-in replaced by its special character, escaped."""
    return markup.translate({stand_in: escape(chr(own)) for own, stand_in in _STAND_INS.items()})


class TextTable(SimpleTable):
    """A table of a summary or of a test, which takes over the rows of statsmodels' own."""

    def __init__(self, table: SimpleTable) -> None:
        self[:], self.__dict__ = table, vars(table)
        for row in self:
            row.table = self

    def as_html(self, **fmt_dict: Any) -> str:
        return _revealed(SimpleTable.as_html(self._with_stand_ins(), **fmt_dict), html_text)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        markup = SimpleTable.as_latex_tabular(self._with_stand_ins(), center, **fmt_dict)
        return _revealed(markup, latex_text)

    def _with_stand_ins(self) -> TextTable:
        """Return a copy whose title and cells have stand-ins for their special characters."""
        twin = copy.deepcopy(self)
        twin.title = _hidden(self.title)
        for row in twin:
            for cell in row:
                cell.data = _hidden(cell.data)
        return twin


class FrameSummary(summary2.Summary):
    """A summary in statsmodels' second style, whose tables are frames."""

    def as_html(self) -> str:
        return _revealed(self._with_stand_ins().as_html(), html_text)

    def as_latex(self, label: str = "") -> str:
        return _revealed(self._with_stand_ins().as_latex(label), latex_text)

    def _with_stand_ins(self) -> summary2.Summary:
        """Return statsmodels' own summary of this text, with stand-ins for special characters."""
        twin = summary2.Summary()
        twin.title, twin.settings = _hidden(self.title), self.settings
        twin.extra_txt = [_hidden(note) for note in self.extra_txt]
        twin.tables = [
            table.map(_hidden).rename(index=_hidden, columns=_hidden) for table in self.tables
        ]
        return twin
