"""How often each check warns where its assumption fails, and where it holds.

    python benchmarks/checks/alarms.py [--datasets 1000] [name ...]

It prints the table in docs/validation-checks.md.
"""

import argparse
import warnings

import numpy as np
from designs import DESIGNS, Design
from joblib import Parallel, delayed

import csme


def warns(design: Design, broken: bool, seed: int) -> tuple[bool, bool]:
    """Whether the design's own check warns, and whether anything does. An error counts as both."""
    analysis = design.analysis(np.random.default_rng([DESIGNS.index(design), seed]), broken)
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        try:
            result = analysis.fit()
        except csme.exceptions.FitError:
            return True, True
    if not given:
        return False, False
    frame = result.error_diagnostics().summary_frame()
    return design.assumption in set(frame.query("status == 'warning'")["assumption"]), True


def row(position: int, datasets: int) -> str:
    design = DESIGNS[position]
    found, _ = np.mean([warns(design, True, seed) for seed in range(datasets // 5)], axis=0)
    own, any_ = np.mean([warns(design, False, seed) for seed in range(datasets)], axis=0)
    return f"| {design.assumption} | {design.failure} | {found:.0%} | {own:.1%} | {any_:.1%} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=1000, help="a fifth as many that fail")
    parser.add_argument("names", nargs="*", help="the analyses to run; by default all")
    arguments = parser.parse_args()
    names, datasets = [design.analysis.__name__ for design in DESIGNS], arguments.datasets
    chosen = [k for k, name in enumerate(names) if name in (arguments.names or names)]
    print("| assumption | how it fails | warns | in the twin | any warning in the twin |")
    print("|---|---|--:|--:|--:|")
    tasks = (delayed(row)(position, datasets) for position in chosen)
    for line in Parallel(n_jobs=-1, return_as="generator")(tasks):
        print(line, flush=True)


if __name__ == "__main__":
    main()
