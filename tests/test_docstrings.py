"""Every public function has an example, which runs and prints what it shows."""

import doctest
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import csme

RETURNED = [getattr(csme.results, name) for name in csme.results.__all__]
RETURNED += [csme.ErrorCovariance, csme.simulation.Study]
# One is statsmodels' own hook, and the others only refuse.
NOT_FOR_USE = ("initialize", "remove_data", "DistributionResults.sensitivity")
NOT_FOR_USE += ("DistributionResults.shares", "CategoryResults.sensitivity")
NOT_FOR_USE += ("PooledEstimates.cov_params",)
REFUSES = (csme.results.CategoryResults.quantile, csme.results.MediationResults.slope)


def public_functions():
    """And the classes that users call."""
    for module in (csme, csme.families, csme.simulation):
        for name in module.__all__:
            if callable(value := getattr(module, name)) and value not in RETURNED:
                yield value
    for kind in (*RETURNED, csme.GLM):
        for name, method in inspect.getmembers(kind, inspect.isroutine):
            whole_name = f"{kind.__name__}.{name}"
            is_public = not (
                name.startswith("_") or method in REFUSES or whole_name.endswith(NOT_FOR_USE)
            )
            if is_public and method.__module__.startswith("csme"):
                yield method


@pytest.mark.parametrize(
    "function", [*dict.fromkeys(public_functions())], ids=lambda f: f.__qualname__
)
def test_its_example_runs(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"csme": csme, "np": np, "pd": pd, "sm": sm}
    text = inspect.getdoc(function)
    example = doctest.DocTestParser().get_doctest(text, names, "example", None, None)
    assert example.examples and "SKIP" not in example.docstring
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    plt.close("all")
    assert not outcome.failed
