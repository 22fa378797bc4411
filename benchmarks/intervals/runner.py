"""Running the rows of a table of coverages on all cores."""

import argparse
import warnings
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from joblib import Parallel, delayed

import csme


def print_table(
    about: str, head: str, cases: Iterable[str], row: Callable[[str, int], str]
) -> None:
    """`row` takes the name of a case and the number of data sets."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("names", nargs="*", help="parts of the names of some cases")
    parser.add_argument("--datasets", type=int, default=1000)
    arguments = parser.parse_args()
    names = [name for name in cases if any(part in name for part in arguments.names or [""])]
    print(head)
    print("|---|" + "--:|" * (head.count("|") - 2))
    tasks = (delayed(row)(name, arguments.datasets) for name in names)
    for line in Parallel(n_jobs=-1, return_as="generator")(tasks):
        print(line, flush=True)


def _outcome(study, truth, rng):
    """Return the error in standard errors, whether it was covered, a warning, and a refusal."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            row = study(rng)
        except csme.exceptions.CsmeError:
            return np.nan, np.nan, np.nan, np.nan, 1
    return row.estimate - truth, row.se, row.ci_lower <= truth <= row.ci_upper, bool(said), 0


def _coverage_row(studies, name, datasets):
    found = [_outcome(*studies[name], np.random.default_rng([5, k])) for k in range(datasets)]
    errors, ses, covers, warns, refused = np.array(found, float).T
    shares = *np.nanmean([covers, warns], axis=1), np.mean((covers == 0) & (warns == 0))
    cells = " | ".join(f"{100 * share:.0f}" for share in (*shares, refused.mean()))
    return f"| {name} | {np.nanmedian(errors) / np.nanmedian(ses):.1f} | {cells} |"


def print_coverage(about, studies):
    """Each study is a function from a generator to a row of a `summary_frame`, and its truth."""
    head = "| study | bias | covers | warns | silent | refused |"
    print_table(about, head, studies, partial(_coverage_row, studies))
