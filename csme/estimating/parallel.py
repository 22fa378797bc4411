"""Long work on several processes, with progress, and seeds that do not depend on their number."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed, wrap_non_picklable_objects
from tqdm import tqdm

from csme.exceptions import check_count
from csme.inputs import Seed

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


_inside_a_task = ContextVar("inside_a_task", default=False)


def run(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], n_jobs: int | None, label: str
) -> Iterator[Outcome]:
    """Yield the outcome of each task in order. A bar appears once they have taken two seconds.

    Work that is itself one of many tasks stays in its process, and shows no bar.
    """
    if _inside_a_task.get():
        yield from map(work, tasks)
        return
    try:
        pool = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend returns all at once, and pickles no closure
        pool, work = Parallel(n_jobs=n_jobs), wrap_non_picklable_objects(work, keep_wrapper=False)
    outcomes = pool(delayed(_task)(work, t) for t in tasks)
    yield from tqdm(outcomes, desc=label, total=len(tasks), delay=2, leave=False)


def _task(work: Callable[[Task], Outcome], task: Task) -> Outcome:
    """Do one task, marking it so that any work which it starts stays in this process."""
    token = _inside_a_task.set(True)
    try:
        return work(task)
    finally:
        _inside_a_task.reset(token)


def batches(count: int, size: int) -> list[range]:
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def fix_seed(seed: Seed) -> int:
    """Return a whole number that stands for `seed`, so that the same draws can be made again."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    check_count("seed", seed, 0)
    return int(seed)


def stream(seed: int, *task: int) -> np.random.RandomState:
    """Return the random numbers of one task.

    NumPy keeps RandomState's streams the same in every version, which saved results rely on.
    """
    return np.random.RandomState(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=task)))
