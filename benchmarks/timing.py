"""Timing and peak memory, for the benchmarks of speed."""

from __future__ import annotations

import os
import platform
import time
import tracemalloc
from collections.abc import Callable, Sequence
from importlib.metadata import version

import numpy as np

Work = Callable[[], object]


def best_times(works: Sequence[Work], repeats: int) -> list[float]:
    """The works take turns, so that a busy spell of the machine meets them all."""
    times = [np.inf] * len(works)
    for _ in range(repeats):
        for side, work in enumerate(works):
            start = time.perf_counter()
            work()
            times[side] = min(times[side], time.perf_counter() - start)
    return times


def peak_memory(work: Work) -> float:
    """In megabytes, as tracemalloc sees it: the data that exist already are left out."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def machine() -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pandas", "statsmodels"))
    return f"{os.cpu_count()} cores, Python {platform.python_version()}, {libraries}"
