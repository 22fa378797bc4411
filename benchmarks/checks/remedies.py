"""Whether each warning's advice mends its design, and whether the bias that it states is right.

    python benchmarks/checks/remedies.py [--datasets 300] [name ...]

It prints the table in docs/validation-checks.md. It fails if a remedy covers the truth in under 90%
of data sets, or if a stated bias is not within a factor of two of the real one.
"""

import argparse
import re
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from analyses import Analysis
from designs import DESIGNS, Design
from joblib import Parallel, delayed

import csme

OF_COEFFICIENT = r"coefficient of (.+?), \S+, too (high or too low|high|low) by roughly (\S+) "
OF_HAZARD = r"(the hazard) roughly (\d+)% too (high|low)"


class Bias(NamedTuple):
    """The bias that a warning states, and how far that estimate is from the truth."""

    name: str
    stated: float
    real: float
    has_direction: bool


class Trial(NamedTuple):
    """One warned data set. `covers` has, for each advice that it got, each true value's verdict."""

    warnings: list[str]
    bias: Bias | None
    covers: dict[str, pd.Series]


def fitted(analysis: Analysis) -> tuple[pd.DataFrame | None, list[str]]:
    """Return the estimates with their 95% limits, or None if the fit fails; and its warnings."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            result = analysis.fit()
        except csme.exceptions.FitError as error:
            return None, [str(error)]
        said = [str(warning.message) for warning in told]
        table = pd.concat([result.params, result.conf_int()], axis=1)
        table.columns = ["estimate", "low", "high"]
        if "status" in analysis.options and "treated" in analysis.data:
            risk = result.dose_response({"treated": [0]}, time=1)
            limits = np.append(risk.mean, risk.conf_int())
            table.loc["the hazard"] = np.log(-np.log1p(-limits))
    return table, said


def stated_bias(warning: str, errors: pd.Series) -> Bias | None:
    """Return the bias that a warning states, beside the estimate's own error."""
    if found := re.search(OF_COEFFICIENT, warning):
        name, direction, size = found[1], found[2], float(found[3])
    elif found := re.search(OF_HAZARD, warning):
        name, direction, size = found[1], found[3], float(found[2]) / 100
    else:
        return None
    return Bias(name, -size if direction == "low" else size, errors[name], " or " not in direction)


def trial(design: Design, seed: int) -> Trial | None:
    """Return what comes of following the first warning, or None if there is no warning."""
    analysis = design.analysis(np.random.default_rng([DESIGNS.index(design), seed]), True)
    (table, said), truth, covers = fitted(analysis), pd.Series(design.truth), {}
    if not said:
        return None
    for advice in design.remedies:
        if (followed := advice.followed(analysis, said[0])) is None:
            continue
        if (mended := fitted(followed)[0]) is None:
            covers[advice.label] = pd.Series(False, truth.index)
        else:
            own = mended.join(pd.Series(advice.truth or design.truth, name="truth"), how="inner")
            covers[advice.label] = own.truth.between(own.low, own.high)
    bias = None if table is None else stated_bias(said[0], table.estimate - truth)
    return Trial(said, bias, covers)


def bias_ratio(trials: list[Trial]) -> float:
    """Return the mean stated bias over the real one, for the estimate that is named most often."""
    biases = pd.DataFrame([one.bias for one in trials if one.bias], columns=Bias._fields)
    if len(biases) < len(trials) / 10:
        return np.nan
    own = biases[biases.name == biases.name.mode()[0]]
    assert own.real.notna().all(), f"The design lacks the true value of {own.name.iloc[0]}."
    stated = own.stated.where(own.has_direction, own.stated * np.sign(own.real.mean()))
    return stated.mean() / own.real.mean()


def rows(position: int, datasets: int) -> list[tuple[str, bool]]:
    """Return a design's lines of the table, each with whether it meets the requirement."""
    design, lines = DESIGNS[position], []
    trials = [one for seed in range(datasets) if (one := trial(design, seed))]
    ratio, alone = bias_ratio(trials), np.mean([len(one.warnings) == 1 for one in trials])
    for advice in design.remedies:
        got = [one.covers[advice.label] for one in trials if advice.label in one.covers]
        coverage = pd.DataFrame(got, dtype=float).mean().min()
        cells = [design.failure, f"{alone:.0%}", "" if np.isnan(ratio) else f"{ratio:.2f}"]
        cells = [""] * len(cells) if lines else cells
        cells += [advice.label, advice.needs, f"{len(got) / len(trials):.0%}", f"{coverage:.1%}"]
        holds = coverage >= 0.9 and (np.isnan(ratio) or 0.5 <= ratio <= 2)
        lines.append((f"| {' | '.join(cells)} |", holds))
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="functions in analyses.py")
    parser.add_argument("--datasets", type=int, default=300)
    arguments, short = parser.parse_args(), []
    print("| how it fails | one warning | stated / real bias | advice | needs | gets it | covers |")
    print("|---|--:|--:|---|---|--:|--:|")
    tasks = (
        delayed(rows)(position, arguments.datasets)
        for position, design in enumerate(DESIGNS)
        if not arguments.names or design.analysis.__name__ in arguments.names
    )
    for lines in Parallel(n_jobs=-1, return_as="generator")(tasks):
        print(*(line for line, _ in lines), sep="\n", flush=True)
        short += [line for line, holds in lines if not holds]
    if short:
        sys.exit("\n".join(["These fall short:", *short]))


if __name__ == "__main__":
    main()
