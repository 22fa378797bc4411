"""Several fits in one table."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable

from csme.exceptions import InputError, OptionError
from csme.markup import html_text, latex_text
from csme.results.display import NUMBERS
from csme.results.facts import Facts, differing_knots, facts_of, is_regression, knots_of
from csme.results.intervals import check_alpha
from csme.results.mediation_results import MediationResults
from csme.results.natural_effects import usual_doses
from csme.results.pooled_results import PooledResults
from csme.results.pooling import listed
from csme.results.ratios import check_is_ratio, exponentiated
from csme.results.tables import TextTable
from csme.results.term_names import term_names
from csme.storage.record import ErrorRow

_MINUS = "\N{MINUS SIGN}"
_MOST_DECIMALS, _LARGEST, _NARROWEST_NOTES = 6, 1e7, 60

Rows = list[list[str]]


class SideBySide:
    """Several fits in one table; what `csme.table` returns. It shows itself in a notebook."""

    def __init__(self, names: list[str], blocks: Sequence[Rows], notes: Sequence[str]) -> None:
        """Keep the `blocks` of rows, each of which starts with its label. Rules part the blocks."""
        self._names, self._blocks, self._notes = names, blocks, notes

    def _table(self) -> TextTable:
        rows = [row for block in self._blocks for row in block]
        table = SimpleTable([row[1:] for row in rows], self._names, [row[0] for row in rows])
        for last in np.cumsum([len(block) for block in self._blocks[:-1]]):
            table[len(table) - len(rows) + last - 1].dec_below = "header_dec_below"
        return TextTable(table)

    def as_text(self) -> str:
        """The table as plain text.

        Returns
        -------
        str

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> text = csme.table([result.naive, result]).as_text()
        """
        style = {"data_aligns": "c", "colsep": "  ", "table_dec_below": "="}
        lines = self._table().as_text(**style).replace(_MINUS, "-").splitlines()
        notes = textwrap.wrap(" ".join(self._notes), max(len(lines[0]), _NARROWEST_NOTES))
        return "\n".join(line.rstrip() for line in [*lines, *notes])

    def as_html(self) -> str:
        """The table as HTML.

        Returns
        -------
        str

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> html = csme.table([result.naive, result]).as_html()
        """
        table = self._table()
        for row in table:
            if row.dec_below == "header_dec_below":
                row.add_format("html", row_pre='<tr style="border-bottom: 1px solid">\n  ')
        markup = table.as_html(
            data_fmts=['<td style="text-align: center">%s</td>'],
            header='<th style="text-align: center">%s</th>',
            stub='<th style="text-align: left">%s</th>',
        )
        markup = markup.replace("<table ", '<table style="border-collapse: collapse" ', 1)
        return f"{markup}\n<p>{html_text(' '.join(self._notes))}</p>"

    def as_latex(self) -> str:
        """The table as a LaTeX ``tabular`` with its notes. It needs the package booktabs.

        Returns
        -------
        str

        Examples
        --------
        >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
        >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
        >>> latex = csme.table([result.naive, result]).as_latex()
        """
        tabular = self._table().as_latex_tabular(header="%s", stub="%s").replace(_MINUS, "$-$")
        return f"{tabular}\n{{\\footnotesize\\noindent {latex_text(' '.join(self._notes))}\\par}}"

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class _FitColumn(NamedTuple):
    """One column: a fit, or one `level` of a multinomial fit, with its `NUMBERS` for each term."""

    name: str
    facts: Facts
    level: str | None
    numbers: pd.DataFrame


def table(
    results: Iterable[Any],
    names: Sequence[str] | None = None,
    exponentiate: bool = False,
    alpha: float = 0.05,
) -> SideBySide:
    """Set fits side by side, with ``a`` and ``mis(a)`` in one row and each correction below.

    Parameters
    ----------
    results : list
        Regressions of csme or of statsmodels, or what `pool` returns for them. A multinomial model
        has a column for each level, and a mediation has its natural effects too.
    names : list of str, optional
        A heading for each fit. By default they are numbered.
    exponentiate : bool, default False
        Show odds, rate, risk or hazard ratios with each fit's own intervals, instead of
        coefficients with standard errors. A model that has no ratios keeps its coefficients, and a
        note says so.
    alpha : float, default 0.05
        For the intervals.

    Returns
    -------
    SideBySide
        With ``as_text``, ``as_html`` and ``as_latex``.

    Examples
    --------
    >>> data = csme.simulation.correlated_errors(correlation=0)(seed=1)
    >>> result = csme.ols("y ~ mis(x, replicates=[x2])", data).fit()
    >>> csme.table([result.naive, result], names=["naive", "corrected"])
    =============================================
                       naive        corrected
    ---------------------------------------------
    Intercept          1.921          1.945
                      (0.261)        (0.264)
    x                  0.544          0.936
                      (0.191)        (0.340)
    ---------------------------------------------
    Outcome              y              y
    Model              linear         linear
    Correction          none     corrected score
    Error in x                  replicates, n=100
    Reliability of x                   0.58
    Covariance        sandwich       sandwich
    Rows                400            400
    =============================================
    Standard errors are in parentheses.
    """
    check_alpha(alpha)
    if not isinstance(exponentiate, bool | np.bool_):
        raise OptionError("exponentiate= is True or False. True leaves alone what is no ratio.")
    if not (fits := listed(results, "table")):
        raise InputError("table() needs at least one fit.")
    headings = _headings(names, len(fits))
    each, knots = zip(*(_read(fit, place) for place, fit in enumerate(fits)), strict=True)
    if exponentiate:
        check_is_ratio("".join(facts.ratio for facts in each))
    columns = [
        column
        for fit, name, facts in zip(fits, headings, each, strict=True)
        for column in _columns(fit, name, facts, exponentiate, alpha)
    ]
    effects, notes = _effect_columns(fits, headings, each, alpha)
    blocks = [_estimate_rows(own, exponentiate) for own in (columns, effects)]
    blocks = [*filter(None, blocks), _fact_rows(columns, exponentiate)]
    notes = [*_notes(list(zip(headings, each, strict=True)), exponentiate, alpha), *notes]
    notes += [
        f"The knots of {code} differ between the fits, so its coefficients cannot be compared."
        for code in differing_knots(knots)
    ]
    return SideBySide([column.name for column in columns], blocks, notes)


def _headings(names: Sequence[str] | None, count: int) -> list[str]:
    if names is None:
        return [f"({number})" for number in range(1, count + 1)]
    headings = [names] if isinstance(names, str) else list(map(str, names))
    if len(headings) != count:
        raise InputError(f"names= has {len(headings)} for {count} fits. Give one name for each.")
    return headings


def _read(fit: Any, place: int) -> tuple[Facts, Mapping[str, tuple[float, ...]]]:
    """Return a fit's facts and the knots of its splines, and refuse what is no fit."""
    if isinstance(fit, PooledResults):
        return fit._facts, fit._knots
    if not is_regression(fit):
        advice = " Use its summary_frame()." if hasattr(fit, "summary_frame") else ""
        raise InputError(
            f"table() takes the results of regressions, but results[{place}] is of the type "
            f"{type(fit).__name__}.{' Call its fit() first.' if hasattr(fit, 'fit') else advice}"
        )
    facts = facts_of(fit)
    return facts, knots_of(fit, facts.terms)


def _columns(
    fit: Any, name: str, facts: Facts, exponentiate: bool, alpha: float
) -> Iterator[_FitColumn]:
    """Yield the column of a fit, or one for each of its levels."""
    bounds = np.asarray(fit.conf_int(alpha=alpha)).reshape(-1, 2)[: facts.size]
    values = np.column_stack([facts.flat(fit.params), facts.flat(fit.bse), bounds])
    numbers = pd.DataFrame(values, columns=NUMBERS)
    if exponentiate and facts.ratio:
        numbers = exponentiated(numbers, except_for=facts.is_ancillary)
    count = len(facts.terms)
    for k, level in enumerate(facts.levels or [None]):
        heading = name if level is None else f"{name}: {level}"
        yield _FitColumn(heading, facts, level, numbers.iloc[k * count : (k + 1) * count])


def _effect_columns(
    fits: Sequence[Any], headings: Sequence[str], each: Sequence[Facts], alpha: float
) -> tuple[list[_FitColumn], list[str]]:
    """Return the natural effects of each column, which only a mediation has, and their notes."""
    columns, notes = [], dict[str, None]()
    for fit, name, facts in zip(fits, headings, each, strict=True):
        numbers = pd.DataFrame(columns=NUMBERS)
        if isinstance(fit, MediationResults):
            effects = fit.effects(*usual_doses(fit._fit.spec))
            numbers = effects.summary_frame(alpha)[NUMBERS]
            notes[f"{effects._title}, as differences."] = None
        own = _FitColumn(name, facts._replace(terms=list(numbers.index)), None, numbers)
        columns += [own] * max(len(facts.levels), 1)
    return columns, list(notes)


def _estimate_rows(columns: Sequence[_FitColumn], has_intervals: bool) -> Rows:
    """Return two rows for each term: its estimates, and their standard errors or intervals."""
    labels: dict[tuple[str, ...], str] = {}
    found: dict[tuple[bool, tuple[str, ...]], dict[int, Any]] = {}
    for place, (_, facts, _, numbers) in enumerate(columns):
        named = zip(facts.terms, term_names(facts.terms), numbers.itertuples(), strict=True)
        for term, (key, label), own in named:
            labels.setdefault(key, label)
            found.setdefault((term in facts.ancillary, key), {})[place] = own
    rows = []
    for is_ancillary, key in sorted(found, key=lambda k: (k[0], k[1] != ("Intercept",))):
        above, below = [""] * len(columns), [""] * len(columns)
        cells = found[is_ancillary, key]
        decimals = _decimals([own.se for own in cells.values()], has_intervals)
        for place, own in cells.items():
            above[place], se, lower, upper = (_number(value, decimals) for value in own[1:])
            below[place] = f"[{lower}, {upper}]" if has_intervals else f"({se})"
        rows += [[labels[key], *above], ["", *below]]
    return rows


def _decimals(ses: Sequence[float], has_intervals: bool) -> int:
    """Return the decimals that show two digits of the smallest standard error, or interval."""
    smallest = min((se for se in ses if se > 0), default=1.0)
    least, width = (2, 4 * smallest) if has_intervals else (3, smallest)
    return max(least, 1 - int(np.floor(np.log10(min(width, 1.0)))))


def _number(value: float, decimals: int) -> str:
    """Return a number with so many decimals; or with an exponent, if it would be long or lost."""
    text = f"{value:.{min(decimals, 15)}f}"
    if abs(value) >= _LARGEST or (decimals > _MOST_DECIMALS and 0 < abs(value) < 1e-4):
        text = f"{value:.2e}"
    return re.sub("^-", _MINUS, text)


def _fact_rows(columns: Sequence[_FitColumn], exponentiate: bool) -> Rows:
    """Return the rows on each fit's model and data, apart from those that would be empty."""
    each, errors = [column.facts for column in columns], [_errors(c.facts) for c in columns]
    lines: dict[Any, Sequence[object]] = {
        "Outcome": [_outcome(column) for column in columns],
        "Model": [facts.model for facts in each],
        "Estimates": [exponentiate and (facts.ratio or "coefficient") for facts in each],
        "Correction": [facts.correction for facts in each],
    }
    keys = list(dict.fromkeys(key for own in errors for key in own))
    variables = [variable for variable, _ in keys]
    for variable, what in sorted(keys, key=lambda key: variables.index(key[0])):
        lines[f"{what} {variable}"] = [own.get((variable, what)) for own in errors]
    lines |= {
        "Covariance": [facts.covariance for facts in each],
        "Clusters": [facts.clusters and f"{facts.clusters:,}" for facts in each],
        "Fixed effects": [facts.absorbed for facts in each],
        "Imputations": [facts.imputations for facts in each],
        "Events": [facts.events and f"{float(facts.events):,.10g}" for facts in each],
        "Rows": [f"{facts.rows:,}" for facts in each],
    }
    return [[name, *(str(v or "") for v in line)] for name, line in lines.items() if any(line)]


def _outcome(column: _FitColumn) -> str:
    """Return a column's outcome; in a multinomial model, with the level that it is against."""
    facts, level = column.facts, column.level
    if level is None:
        return facts.outcome
    return facts.outcome + (f", vs {facts.reference}" if facts.reference else "")


def _errors(facts: Facts) -> dict[tuple[str, str], str]:
    """Return the cells on a fit's errors, by their variable and the first words of their row."""
    cells = {}
    for row in facts.errors:
        numbers = {}
        if isinstance(row, ErrorRow):
            variable, numbers = row.variable, {"Reliability of": row.reliability}
        elif (variable := row.variable.partition("[")[0]) == row.variable:  # it has two levels
            numbers = {"Sensitivity of": row.sensitivity, "Specificity of": row.specificity}
        cells[variable, "Error in"] = row.source
        cells |= {(variable, k): f"{v:.2f}" for k, v in numbers.items() if not np.isnan(v)}
    return cells


def _notes(named: Sequence[tuple[str, Facts]], exponentiate: bool, alpha: float) -> Iterator[str]:
    """Yield what a reader must know to read the numbers."""
    if exponentiate:
        yield f"{100 * (1 - alpha):g}% confidence intervals are in brackets."
    else:
        yield "Standard errors are in parentheses."
    for name, facts in named:
        if not facts.converged:
            yield f"{name} did not converge: do not use its numbers."
        if exponentiate and not facts.ratio:
            yield f"{name} is not exponentiated, since that would give no ratios."
    each = [facts for _, facts in named]
    if exponentiate and any(facts.ancillary for facts in each if facts.ratio):
        kept = dict.fromkeys(term for facts in each for term in facts.ancillary)
        yield f"Not exponentiated: {', '.join(kept)}."
    if any(facts.model.startswith("ordinal") and len(facts.ancillary) > 1 for facts in each):
        yield "Each threshold after the first is the log of its distance from the one before."
