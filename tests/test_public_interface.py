"""Every released name keeps its parameters, and no name becomes public by accident."""

import json
import pkgutil
import re

import pytest
from released import public_interface
from support import DATA, ROOT

import csme
from csme.models.options import Options
from csme.results.absent import ABSENT

NOW = public_interface()
RELEASED = {
    f"{name} of {path.stem}": (name, parameters)
    for path in DATA.glob("interface_*.json")
    for name, parameters in json.loads(path.read_text()).items()
}
RELEASED_OPTIONS = """correction error_cov validation_data validation_weights sampling_weights
    freq_weights offset exposure subset missing eval_env absorb"""


@pytest.mark.parametrize("key", RELEASED)
def test_a_released_call_still_binds_as_it_did(key):
    name, released = RELEASED[key]
    assert name in NOW or name.removeprefix("Results.") in ABSENT  # those only ever raised
    if released is not None:
        positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert NOW[name][: len(positional)] == positional
        assert all(parameter in NOW[name] for parameter in released)
        added = [parameter for parameter in NOW[name] if parameter not in released]
        assert all(default is not None or "VAR" in kind for _, kind, default in added)


def test_released_options_stay():
    assert set(RELEASED_OPTIONS.split()) <= set(Options.__annotations__)


def test_every_public_name_is_in_the_api_reference():
    listed = set(re.findall(r":: ([\w.]+)", (ROOT / "docs" / "api.rst").read_text()))
    for module in (csme, csme.families, csme.results):
        for name in set(module.__all__) - {"families", "results"}:
            assert {f"csme.{name}", f"{module.__name__}.{name}"} & listed


PICKLED = """causal.balance.TreatmentCheck corrections.calibration.Calibration
    corrections.simex.Simex estimating.mixtures.Layout estimating.mixtures.Mixture
    estimating.mixtures.NormalFits measurement.outside.ErrorCovariance
    results.diagnostics.Diagnostics results.effects.DoseResponse results.effects.Effects
    results.error_diagnostics.ErrorDiagnostics results.error_diagnostics.Pairs
    results.influence.Influence results.intervals.Reference results.margins.Margins
    results.prediction.Prediction results.sensitivity.Sensitivity results.summary.Summary
    results.survival_curves.SurvivalCurves"""


@pytest.mark.parametrize("name", PICKLED.split())
def test_the_classes_in_users_pickles_stay_where_they_were(name):
    assert isinstance(pkgutil.resolve_name(f"csme.{name}"), type)
