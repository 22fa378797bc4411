"""The bias, root mean squared error and coverage of each correction, on the same data sets.

python benchmarks/intervals/corrections.py [names] [--datasets 1000]
"""

import warnings

import numpy as np
from likelihood import LOGNORMAL, NORMAL, PLAIN, cohort
from runner import print_table

import csme

CORRECTIONS = {
    "naive": "naive",
    "corrected score": "corrected",
    "conditional score": "conditional",
    "likelihood": "likelihood",
    "calibration": "calibration",
    "SIMEX": csme.Simex(seed=0),
}


def study(truth, effect, sd):
    return cohort(truth, effect, lambda rng, x: rng.normal(0, sd, (2, len(x))))


LINE, SQUARE = f"{PLAIN} + l", f"{PLAIN} + I(a**2) + l"
# The data, the model, the term that is judged, and its true coefficient.
DESIGNS = {
    "logit, reliability 0.7": (study(NORMAL, lambda x: 0.7 * x, 0.65), f"case ~ {LINE}", 0.7),
    "logit, skewed, reliability 0.5": (study(LOGNORMAL, lambda x: x, 1), f"case ~ {LINE}", 1.0),
    "Cox, reliability 0.4": (study(NORMAL, lambda x: x, 1.22), f"t ~ {LINE}", 1.0),
    "Poisson, skewed, reliability 0.7": (
        study(LOGNORMAL, lambda x: 0.4 * x, 0.65),
        f"count ~ {LINE}",
        0.4,
    ),
    "linear, a square, reliability 0.5": (
        study(NORMAL, lambda x: 0.3 * x**2, 1),
        f"y ~ {SQUARE}",
        0.3,
    ),
}
MODELS = {"case": csme.logit, "count": csme.poisson, "y": csme.ols}
ROWS = 1000


def estimate(formula, data, correction):
    """Return the estimate and interval of the exposure's highest power, or NaN if the fit fails."""
    outcome = formula.split()[0]
    model, options = (csme.phreg, {"status": "d"}) if outcome == "t" else (MODELS[outcome], {})
    try:
        frame = model(formula, data, correction=correction, **options).fit().summary_frame()
    except csme.exceptions.CsmeError:
        return [np.nan] * 3
    return frame.filter(like="mis(a)", axis=0).iloc[-1][["estimate", "ci_lower", "ci_upper"]]


def rows(name, datasets):
    (make, formula, truth), lines = DESIGNS[name], []
    samples = [make(np.random.default_rng([4, k]), ROWS) for k in range(datasets)]
    for label, correction in CORRECTIONS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = np.array([estimate(formula, data, correction) for data in samples], float)
        if (is_fitted := ~np.isnan(found[:, 0])).any():
            value, low, high = found[is_fitted].T
            cells = np.mean(value - truth), np.sqrt(np.mean((value - truth) ** 2))
            shares = np.mean((low <= truth) & (truth <= high)), 1 - is_fitted.mean()
            numbers = [*(f"{cell:.3f}" for cell in cells), *(f"{100 * own:.0f}" for own in shares)]
            first = "" if lines else f"{name}; truth {truth:g}"
            lines.append(f"| {first} | {label} | {' | '.join(numbers)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print_table(__doc__, "| design | correction | bias | RMSE | covers | fails |", DESIGNS, rows)
