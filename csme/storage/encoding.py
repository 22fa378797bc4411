"""Values as plain data: None, numbers, text, bytes, and lists and dicts of these.

Anything else becomes a dict with its "kind". No class of csme's, NumPy's or pandas' is pickled, so
a file does not depend on how a later version of them is arranged.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping
from dataclasses import fields
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from scipy import stats
from statsmodels.genmod import families

from csme.algebra import Array
from csme.causal.known import KnownNormal
from csme.corrections.calibration import Calibration
from csme.corrections.likelihood import Likelihood
from csme.corrections.simex import Simex
from csme.families import Conditional, Corrected
from csme.inputs import Family
from csme.measurement.outside import ErrorCovariance, pilot_data
from csme.storage import bytecode, pandas_parts
from csme.storage.pandas_parts import Parts

Encoded: TypeAlias = Any

_OPTIONS = (Simex, Calibration, Likelihood, KnownNormal)
"""Dataclasses that are saved by their fields."""

_LINK_OPTIONS = {"Power": ("power",), "NegativeBinomial": ("alpha",)}


def encode(value: object) -> Encoded:
    """Return a value as plain data, pickling only what is the user's own."""
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if type(value) is list:
        return [encode(item) for item in value]
    for take_apart in (_python, _numpy, pandas_parts.take_apart, _scipy, _statsmodels, _csme):
        if found := take_apart(value):
            kind, parts = found
            return {"kind": kind, **{name: encode(part) for name, part in parts.items()}}
    # What remains is the caller's own, such as a function that the formula calls.
    return {"kind": "pickle", "data": bytecode.dumps(value)}


def decode(value: Encoded) -> Any:
    """Return the value that `encode` was given."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    return _BUILDERS[value["kind"]](**{k: decode(part) for k, part in value.items() if k != "kind"})


def _python(value: object) -> Parts | None:
    """Take apart a tuple, a set, a dict or a module; return None for anything else."""
    if type(value) is tuple or type(value) is set:
        return type(value).__name__, {"items": list(value)}
    if isinstance(value, Mapping) and not hasattr(value, "__missing__"):
        return "dict", {"keys": list(value), "values": list(value.values())}
    if isinstance(value, ModuleType):
        return "module", {"name": value.__name__}
    return None


def _numpy(value: object) -> Parts | None:
    """Take apart an array, a scalar or a function of NumPy's; return None for anything else."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return "objects", {"items": list(value.flat), "shape": list(value.shape)}
    if isinstance(value, np.ndarray) and value.dtype.names is None:
        shape = list(value.shape)
        return "array", {"dtype": value.dtype.str, "shape": shape, "data": value.tobytes()}
    if isinstance(value, np.generic):
        return "first", {"of": np.array([value])}
    if callable(value) and getattr(np, name := getattr(value, "__name__", "?"), None) is value:
        return "numpy", {"name": name}
    return None


def _scipy(value: object) -> Parts | None:
    """Take apart a distribution that `scipy.stats` names, frozen or not; else return None."""
    frozen = isinstance(value, stats.distributions.rv_frozen)
    family = vars(value)["dist"] if frozen else value
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return None
    if type(getattr(stats, named := vars(family)["name"], None)) is not type(family):
        return None
    arguments = {name: getattr(value, name) if frozen else None for name in ("args", "kwds")}
    return "distribution", {"name": named, **arguments}


def _distribution(name: str, args: tuple[Any, ...] | None, kwds: dict[str, Any] | None) -> Any:
    """Build the distribution of that name in `scipy.stats`, frozen if there are `args`."""
    family = getattr(stats, name)
    return family if args is None else family(*args, **kwds or {})


def _statsmodels(value: object) -> Parts | None:
    """Take apart a family or a variance function of statsmodels; return None for anything else."""
    if isinstance(value, families.Family) and _by_name(value) and _by_name(value.link):
        link = type(value.link).__name__
        options = {k: getattr(value, k, None) for k in ("alpha", "var_power", "eql")}
        parts: dict[str, Any] = {
            "name": type(value).__name__,
            "options": {k: option for k, option in options.items() if option is not None},
            "link": link,
            "link_options": [getattr(value.link, k) for k in _LINK_OPTIONS.get(link, ())],
        }
        usual = _family(**parts).variance
        if type(value.variance) is not type(usual) or vars(value.variance) != vars(usual):
            parts["variance"] = value.variance
        return "family", parts
    if type(value).__module__ == families.varfuncs.__name__:
        options = {name: part for name, part in vars(value).items() if name != "__doc__"}
        return "variance", {"name": type(value).__name__, "options": options}
    return None


def _by_name(value: object) -> bool:
    """Whether a family or a link is statsmodels' own, and can be built again from its name."""
    # A link built on a scipy distribution cannot be made again from its name.
    return type(value).__module__.startswith("statsmodels.") and type(value).__name__ != "CDFLink"


def _csme(value: object) -> Parts | None:
    """Take apart one of csme's objects that a model takes as an argument; else return None."""
    if isinstance(value, Corrected):
        return "Corrected", {"family": value.family, "draws": value.draws, "seed": value.seed}
    if isinstance(value, Conditional):
        return "Conditional", {"family": value.family}
    if isinstance(value, ErrorCovariance):
        measurements, diagonal = pilot_data(value)
        return "ErrorCovariance", {"measurements": measurements, "diagonal": diagonal}
    for kind in _OPTIONS:
        if type(value) is kind:
            return kind.__name__, {field.name: getattr(value, field.name) for field in fields(kind)}
    return None


def _family(
    name: str, options: Mapping[str, Any], link: str, link_options: list[Any], variance: Any = None
) -> Family:
    """Build a statsmodels family from its name, its link's, and their options."""
    built = getattr(families.links, link)(*link_options)
    family = getattr(families, name)(link=built, check_link=False, **options)
    if variance is not None:
        family.variance = variance
    return family


def _objects(items: list[Any], shape: list[int] | int = -1) -> Array:
    """Build an array of objects, without unpacking items that are sequences."""
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda items: tuple(items),
    "set": lambda items: set(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "module": importlib.import_module,
    "pickle": bytecode.loads,
    "array": lambda dtype, shape, data: np.frombuffer(data, dtype).reshape(shape).copy(),
    "objects": _objects,
    "numpy": lambda name: getattr(np, name),
    **pandas_parts.BUILDERS,
    "distribution": _distribution,
    "family": _family,
    "variance": lambda name, options: getattr(families.varfuncs, name)(**options),
    **{kind.__name__: kind for kind in (Corrected, Conditional, ErrorCovariance, *_OPTIONS)},
}
