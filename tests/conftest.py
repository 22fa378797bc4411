import gc
import os

# One BLAS thread a process: the tests run in parallel, on small arrays.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from support import DATA

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=20,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure(config):
    """A warning of csme's that a test does not expect fails it."""
    for kind in ("RuntimeWarning:csme", "csme.exceptions.CsmeWarning"):
        config.addinivalue_line("filterwarnings", f"error::{kind}")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported stays to the end, so the garbage collector need not search it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture
def data():
    """y, binary, count and cost, on a (error variance 0.1) and a binary l."""
    return pd.read_csv(DATA / "families.csv")


@pytest.fixture
def awkward(data):
    """The same, with columns that invite mistakes."""
    rng, rows = np.random.default_rng(0), np.arange(len(data))
    return data.assign(
        x=rng.normal(size=len(data)),
        g=np.array(list("uvw"))[rows % 3],
        cat=pd.Categorical(rows % 3),
        gap=np.where(rows == 4, np.nan, 0.1),
        inf=np.where(rows == 4, np.inf, data.a),
        twice=2 * data.l,
        positive=data.a + 10,
    )


@pytest.fixture
def clean():
    """Values that float32 holds exactly, with gaps in a number and in a category."""
    data, rng = pd.read_csv(DATA / "families.csv")[:400], np.random.default_rng(0)
    data["a2"] = (data.a + rng.normal(0, 0.3, 400)).where(data.index % 2 == 0)
    data["x"] = pd.Series(rng.integers(0, 120, 400)).where(data.index != 7)
    data["g"] = pd.Series(rng.choice(list("uvw"), 400), dtype=object).where(data.index != 9, None)
    data = data.assign(k=rng.integers(1, 4, 400), w=rng.integers(1, 4, 400))
    return data.assign(a=np.round(data.a * 256) / 256, a2=np.round(data.a2 * 256) / 256)
