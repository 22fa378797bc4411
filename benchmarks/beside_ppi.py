"""The width and coverage of csme's intervals beside those of PPI++, on the same data sets.

    python benchmarks/beside_ppi.py [--datasets 1000]

It needs ppi-python. Of 10,000 rows that a model has labelled, 300 were checked.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import ppi_py
from joblib import Parallel, delayed
from scipy import special

import csme

ROWS, CHECKED, SLOPE = 10_000, 300, 0.8
TOPICS = np.array([0.5, 0.3, 0.2])
# How far apart the model's hidden scores of the two true levels lie, in standard deviations.
SEPARATIONS = {"good": 2.6, "poor": 1.0, "probabilistic": 1.8}
OUTCOME = "mis(label, validation=true)"


def labelled(rng, kind):
    """The model leans on z too, so its mistakes are differential."""
    z = rng.normal(size=ROWS)
    y = rng.binomial(1, special.expit(SLOPE * z - 0.5))
    score = SEPARATIONS[kind] * (y - 0.5) + 0.2 * z + rng.normal(size=ROWS)
    label = special.expit(1.5 * score) if kind == "probabilistic" else 1.0 * (score > 0)
    return pd.DataFrame(
        {"z": z, "label": label, "true": np.where(np.arange(ROWS) < CHECKED, y, np.nan)}
    )


def truths():
    """Return the mean of y and its least-squares slope in z, by quadrature."""
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    chances = special.expit(SLOPE * z - 0.5) * weights / weights.sum()
    return chances.sum(), chances @ z


def parts(data):
    checked, others = data[:CHECKED], data[CHECKED:]
    return checked.true.to_numpy(), checked.label.to_numpy(), others.label.to_numpy()


def mean(rng, kind):
    data = labelled(rng, kind)
    peer = np.ravel(ppi_py.ppi_mean_ci(*parts(data), alpha=0.05))
    return csme.distribution(OUTCOME, data).fit().mean().conf_int()[0], peer, truths()[0]


def share(rng, kind):
    """The rarest of three topics. A probabilistic model gives its chance of that one."""
    topic = rng.choice(3, ROWS, p=TOPICS)
    # So scaled, as many labels are right as with two levels.
    scores = SEPARATIONS[kind] * 0.86 * (topic == np.arange(3)[:, None]) + rng.normal(
        size=(3, ROWS)
    )
    data = pd.DataFrame({"label": scores.argmax(axis=0), "true": topic * 1.0})
    data.loc[CHECKED:, "true"] = np.nan
    of_one = pd.DataFrame(
        {"label": data.label == 2, "true": (data.true == 2).where(data.true >= 0)}
    )
    formula = f"C({OUTCOME})"
    if kind == "probabilistic":
        of_one["label"] = special.softmax(1.5 * scores, axis=0)[2]
        data, formula = of_one.astype(float), OUTCOME
    peer = np.ravel(ppi_py.ppi_mean_ci(*parts(of_one.astype(float)), alpha=0.05))
    return csme.distribution(formula, data).fit().shares().conf_int()[-1], peer, TOPICS[2]


def slope(model, peer, rng, kind):
    data = labelled(rng, kind)
    design, (true, label, others) = np.column_stack([np.ones(ROWS), data.z]), parts(data)
    theirs = peer(design[:CHECKED], true, label, design[CHECKED:], others, alpha=0.05, coord=1)
    own = model(f"{OUTCOME} ~ z", data, correction="raking").fit()
    return own.conf_int().loc["z"].to_numpy(), np.array(theirs)[:, 1]


QUANTITIES = {
    "a mean": mean,
    "a share": share,
    "a linear slope": lambda *own: (*slope(csme.ols, ppi_py.ppi_ols_ci, *own), truths()[1]),
    "a logistic slope": lambda *own: (*slope(csme.logit, ppi_py.ppi_logistic_ci, *own), SLOPE),
}


def row(quantity, kind, datasets):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [QUANTITIES[quantity](np.random.default_rng([6, k]), kind) for k in range(datasets)]
    own, peer, truth = (np.array(column, float).T for column in zip(*found, strict=True))
    widths = [np.mean(high - low) for low, high in (own, peer)]
    covers = [100 * np.mean((low <= truth) & (truth <= high)) for low, high in (own, peer)]
    cells = f"{widths[0]:.4f} | {widths[0] / widths[1]:.3f} | {covers[0]:.1f} | {covers[1]:.1f}"
    return f"| {quantity} | {kind} | {cells} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=1000)
    datasets = parser.parse_args().datasets
    print("| | labels | width | over PPI++'s | csme covers | PPI++ covers |")
    print("|---|---|--:|--:|--:|--:|")
    tasks = (delayed(row)(name, kind, datasets) for name in QUANTITIES for kind in SEPARATIONS)
    for line in Parallel(n_jobs=-1, return_as="generator")(tasks):
        print(line, flush=True)
