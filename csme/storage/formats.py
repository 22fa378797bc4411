"""The contents of a file as bytes, and back from every released format.

A file is a pickle of one call, `csme.load(BytesIO(state))`, so any unpickler gives the results.
`state` is a pickled dict that names no class. A file of format 1 may also be `state` alone.
"""

from __future__ import annotations

import io
import pickle
import pkgutil
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from csme.algebra import Array
from csme.estimating.mixtures import Layout, NormalFits
from csme.exceptions import InputError
from csme.fitting.settings import Settings
from csme.storage import encoding
from csme.storage.encoding import Encoded
from csme.storage.record import (
    CategoryRecord,
    DistributionRecord,
    EffectRow,
    ErrorRow,
    Estimates,
    RateRow,
    Record,
    Report,
)
from csme.version import __version__

FORMAT_VERSION = 4


_TABLES: Mapping[str, Callable[..., object]] = {
    "errors": ErrorRow,
    "rates": RateRow,
    "effects": EffectRow,
}


class SavedResamples(NamedTuple):
    """The bootstrap's estimates of all parameters, which have these `labels`."""

    labels: Sequence[tuple[str, str]]
    numbers: Array
    estimates: Array
    first_failure: str


class SavedCoefficients(NamedTuple):
    names: Sequence[str]
    params: Array
    cov: Array


@dataclass(frozen=True)
class SavedFit:
    """A fit as a file holds it. Format 1 has no `record`, but only the `coefficients`."""

    settings: Settings
    resamples: SavedResamples | None
    coefficients: SavedCoefficients
    record: Record | None


class SavedDistribution(NamedTuple):
    settings: Settings
    resamples: SavedResamples | None
    record: DistributionRecord


class SavedCategory(NamedTuple):
    settings: Settings
    record: CategoryRecord


@dataclass(frozen=True)
class Contents:
    """The parts of a file. The recipe stays encoded, so the numbers open even if it cannot."""

    recipe: Encoded
    fit: SavedFit | SavedDistribution | SavedCategory | None
    written_by: str


def entry_point() -> Callable[..., Any]:
    """Return `csme.load`, found as an unpickler finds it: its public name is part of the format."""
    load: Callable[..., Any] = pkgutil.resolve_name("csme:load")
    return load


@dataclass(frozen=True)
class State:
    """The pickled contents of a file, which pickle in turn as the call that loads them."""

    pickled: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return entry_point(), (io.BytesIO(self.pickled),)

    def file(self) -> bytes:
        """Return the bytes to write."""
        return pickle.dumps(self, protocol=4)


def model_state(recipe: Encoded) -> State:
    """Return the state of a model that has not been fitted."""
    return _state(recipe=recipe, fit=None)


def results_state(
    recipe: Encoded, settings: Settings, resamples: SavedResamples | None, record: Record
) -> State:
    """Return the state of a regression's results."""
    tables = {k: [row._asdict() for row in getattr(record.report, k)] for k in _TABLES}
    fits = record.estimates.normal_fits
    mixed = None if fits is None else fits._asdict() | {"layout": fits.layout._asdict()}
    shown = {
        **record._asdict(),
        "estimates": record.estimates._asdict() | {"normal_fits": mixed},
        "report": record.report._asdict() | tables,
    }
    return _state_of_fit(recipe, settings, resamples, record=shown)


def distribution_state(
    recipe: Encoded,
    settings: Settings,
    resamples: SavedResamples | None,
    record: DistributionRecord,
) -> State:
    """Return the state of a distribution's results."""
    return _state_of_fit(recipe, settings, resamples, distribution=record._asdict())


def category_state(recipe: Encoded, settings: Settings, record: CategoryRecord) -> State:
    """Return the state of the results of a category's distribution."""
    shown = record._asdict() | {"rates": [row._asdict() for row in record.rates]}
    return _state_of_fit(recipe, settings, None, category=shown)


def _state_of_fit(
    recipe: Encoded, settings: Settings, resamples: SavedResamples | None, **shown: object
) -> State:
    """Return the state of a fit: its model's recipe, and its numbers with a checksum."""
    drawn = None if resamples is None else resamples._asdict()
    fit = {"settings": asdict(settings), "resamples": drawn, **shown}
    # Damage to the recipe shows when it is solved, but these numbers are shown as they are.
    pickled = pickle.dumps(encoding.encode(fit), protocol=4)
    return _state(recipe=recipe, fit=pickled, checksum=zlib.crc32(pickled))


def _state(**parts: object) -> State:
    """Return these parts, pickled under the header that names the format and the release."""
    header = {"format": "csme", "version": FORMAT_VERSION, "written_by": __version__}
    return State(pickle.dumps(header | parts, protocol=4))


def read(content: bytes, name: str) -> Contents:
    """Return a file's contents from any released format. `name` is the file's, for messages."""
    try:
        state = _Unpickler(io.BytesIO(content)).load()
        is_ours = isinstance(state, dict) and state.get("format") == "csme"
        if is_ours and state["version"] in _READERS:
            return _READERS[state["version"]](state)
    except Exception as error:  # damaged bytes can fail in any way
        raise InputError(f"{name} is no file of csme's, or is damaged: {error}") from None
    if not is_ours:
        raise InputError(f"{name} is no file of csme's.")
    raise InputError(
        f"{name} has format {state['version']}, from csme {state.get('written_by')}, and this "
        f"version reads up to format {FORMAT_VERSION}. Upgrade csme."
    )


class _Unpickler(pickle.Unpickler):
    """An unpickler that unwraps the state, and runs nothing of a foreign pickle."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("csme", "load"):
            return lambda file: _Unpickler(file).load()
        if (module, name) in {("_io", "BytesIO"), ("io", "BytesIO"), ("_codecs", "encode")}:
            return super().find_class(module, name)
        raise pickle.UnpicklingError(f"it is a pickle of something else ({module}.{name}).")


def _read_format_4(state: Mapping[str, Any]) -> Contents:
    """Return the contents of a file of the present format, refusing numbers that are damaged.

    Format 3 is the same without distributions.
    """
    if state["fit"] is None:
        return Contents(state["recipe"], None, state["written_by"])
    if zlib.crc32(state["fit"]) != state["checksum"]:
        raise ValueError("its numbers have changed since it was written.")
    fit = encoding.decode(_Unpickler(io.BytesIO(state["fit"])).load())
    if "distribution" in fit:
        saved = SavedDistribution(*_how_fitted(fit), DistributionRecord(**fit["distribution"]))
        return Contents(state["recipe"], saved, state["written_by"])
    if (shown := fit.get("category")) is not None:
        category = CategoryRecord(**shown | {"rates": [RateRow(**row) for row in shown["rates"]]})
        settings, _ = _how_fitted(fit)
        return Contents(state["recipe"], SavedCategory(settings, category), state["written_by"])
    shown = fit["record"]
    if (mixed := shown["estimates"]["normal_fits"]) is not None:
        mixed = NormalFits(**mixed | {"layout": Layout(**mixed["layout"])})
    estimates = Estimates(**shown["estimates"] | {"normal_fits": mixed})
    tables = {k: [kind(**row) for row in shown["report"].get(k, ())] for k, kind in _TABLES.items()}
    report = Report(**shown["report"] | tables)
    record = Record(estimates, report, shown["error_cov"], shown["nuisance"])
    coefficients = SavedCoefficients(estimates.names, estimates.params, estimates.cov)
    return Contents(
        state["recipe"], SavedFit(*_how_fitted(fit), coefficients, record), state["written_by"]
    )


def _read_format_2(state: Mapping[str, Any]) -> Contents:
    """Read format 2 as format 4, since the fields that it lacks have defaults."""
    return _read_format_4({**state, "recipe": _marked_as_old(state["recipe"])})


def _marked_as_old(recipe: Encoded) -> Encoded:
    """Return a recipe with the mark by which `decode_recipe` migrates it, even if saved again."""
    marked = encoding.encode({"format_2": None})
    return marked | {"values": [recipe]}


def _read_format_1(state: Mapping[str, Any]) -> Contents:
    """Return the contents of a file of format 1, which has coefficients but no summary."""
    parts = dict(zip(state["content"]["keys"], state["content"]["values"], strict=True))
    if (fit := encoding.decode(parts["fit"])) is not None:
        fit = SavedFit(
            *_how_fitted(fit), SavedCoefficients(fit["names"], fit["params"], fit["cov"]), None
        )
    return Contents(_marked_as_old(parts["model"]), fit, state["written_by"])


def _how_fitted(fit: Mapping[str, Any]) -> tuple[Settings, SavedResamples | None]:
    """Return the settings and the resamples of a saved fit, which every format holds alike."""
    resamples = None if fit["resamples"] is None else SavedResamples(**fit["resamples"])
    return Settings(**fit["settings"]), resamples


_READERS = {1: _read_format_1, 2: _read_format_2, 3: _read_format_4, 4: _read_format_4}
