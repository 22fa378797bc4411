"""Text for HTML and LaTeX, in which names from the data must stay as they are written."""

from __future__ import annotations

import html
import re
from typing import Any

import pandas as pd

_LATEX = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{character: f"${character}$" for character in "<>|"},
    **{character: f"{{{character}}}" for character in "[]*"},  # they could be read as part of \\
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
}

SPECIAL = "".join(_LATEX) + "\"'"
"""The characters that either language may read as markup."""


def html_text(text: str) -> str:
    """Return text escaped for HTML, so that a notebook shows it as it is written."""
    return _without_mathematics(html.escape(text))


def html_table(title: str, frame: pd.DataFrame, **options: Any) -> str:
    """Write a frame under its title; the `options` are those of its `to_html`."""
    return f"<p><b>{html_text(title)}</b></p>{_without_mathematics(frame.to_html(**options))}"


def _without_mathematics(markup: str) -> str:
    """Return HTML in which a notebook finds no mathematics to typeset."""
    # A notebook would typeset what stands between two dollar signs, or \( and \), in one element.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", markup)


def latex_text(text: str) -> str:
    """Return text with LaTeX's special characters escaped."""
    return "".join(_LATEX.get(character, character) for character in text)
