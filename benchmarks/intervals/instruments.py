"""The coverage of 95% intervals as an instrument grows weak.

    python benchmarks/intervals/instruments.py [--datasets 1000]

It prints the table in docs/validation-intervals.md.
Every study has 500 rows and a true slope of 1.
"""

import warnings

import numpy as np
from runner import print_table

import csme

ROWS = 500
# How many instruments there are, and the first stage's F that is to be expected.
SETTINGS = [(1, 100), (1, 15), (1, 5), (1, 1.5), (4, 20), (4, 4)]
CASES = {f"{count}, with a mean F of {f:g}": (count, f) for count, f in SETTINGS}


def outcome(count: int, strength: float, seed: int) -> list[bool]:
    """Whether the default covers and warns, and whether Fieller's covers and is unbounded."""
    rng = np.random.default_rng([14, seed])
    instruments = rng.normal(size=(count, ROWS))
    true = np.sqrt(2 * (strength - 1) / ROWS) * instruments.sum(axis=0) + rng.normal(size=ROWS)
    data = {f"z{k}": z for k, z in enumerate(instruments)}
    formula = f"y ~ mis(a, instrument=[{', '.join(data)}])"
    data |= {"a": rng.normal(true), "y": rng.normal(true, 0.5)}
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        result = csme.ols(formula, data).fit()
        warns = bool(told)
        wald, fieller = (r.conf_int().iloc[1] for r in (result, result.with_cov("fieller")))
    return [wald[0] <= 1 <= wald[1], warns, fieller[0] <= 1 <= fieller[1], np.isinf(fieller).any()]


def row(name: str, datasets: int) -> str:
    shares = np.mean([outcome(*CASES[name], seed) for seed in range(datasets)], axis=0)
    return f"| {name} | {' | '.join(f'{share:.1%}' for share in shares)} |"


if __name__ == "__main__":
    print_table(
        __doc__,
        "| instruments | the default covers | it warns | Fieller covers | unbounded |",
        CASES,
        row,
    )
