"""Run the papers' simulation studies, and set the figures beside the published ones.

    python benchmarks/papers/reproduce.py [--write]

The estimates are kept in build/papers, so that --reuse can make the tables again without a run.
"""

from __future__ import annotations

import argparse
import pickle
import re
import time
from pathlib import Path

import pandas as pd
from figures import draw_figures
from studies import Setting, settings, simex_settings
from tables import make_tables

from csme import simulation

ROOT = Path(__file__).parents[2]
KEPT = ROOT / "build" / "papers" / "studies.pickle"

Studies = list[tuple[str, str, simulation.Study]]


def run_all(chosen: list[Setting], datasets: int, first_seed: int, n_jobs: int) -> Studies:
    start, studies = time.perf_counter(), []
    for seed, (study, name, design, fits) in enumerate(chosen, first_seed):
        studies.append(
            (study, name, simulation.run(design, fits, datasets, seed=seed, n_jobs=n_jobs))
        )
        print(f"{(time.perf_counter() - start) / 60:5.1f} min  {study}, {name}", flush=True)
    return studies


def joined(studies: Studies, part: str) -> pd.DataFrame:
    frames = [
        (each.estimates if part == "estimates" else each.summary_frame().reset_index()).assign(
            study=study, setting=name
        )
        for study, name, each in studies
    ]
    return pd.concat(frames, ignore_index=True)


def write_into_manual(tables: dict[str, str]) -> None:
    """Replace the table that follows each comment of the form <!-- table: name -->."""
    page = ROOT / "docs" / "validation-papers.md"
    text = re.sub(
        r"(<!-- table: (\S+) -->\n\n)(?:\|.*\n)*",
        lambda match: f"{match[1]}{tables[match[2]]}\n",
        page.read_text(),
    )
    page.write_text(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=1000)
    parser.add_argument("--simex-datasets", type=int, default=100, help="0 skips SIMEX")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--reuse", action="store_true", help="take the last run's estimates")
    parser.add_argument(
        "--write", action="store_true", help="update the manual's tables and figures"
    )
    arguments = parser.parse_args()

    if arguments.reuse:
        studies = pickle.loads(KEPT.read_bytes())
    else:
        studies = run_all(settings(), arguments.datasets, 0, arguments.n_jobs)
        if arguments.simex_datasets:
            studies += run_all(simex_settings(), arguments.simex_datasets, 100, arguments.n_jobs)
        KEPT.parent.mkdir(parents=True, exist_ok=True)
        KEPT.write_bytes(pickle.dumps(studies))

    summary = joined(studies, "summary")
    tables = make_tables(summary)
    for name, table in tables.items():
        print(f"\n{name}\n{table}")
    draw_figures(
        summary,
        joined(studies, "estimates"),
        ROOT / "docs" / "images" if arguments.write else KEPT.parent,
    )
    if arguments.write:
        write_into_manual(tables)


if __name__ == "__main__":
    main()
