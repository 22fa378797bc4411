"""Running the rows of a table of coverages on all cores."""

import argparse
from collections.abc import Callable, Iterable

from joblib import Parallel, delayed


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
