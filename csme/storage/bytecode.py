"""Pickles of the caller's functions, which only the Python that wrote them can run.

cloudpickle stores a function of a script or notebook as bytecode. Another version of Python takes
that for its own, and crashes or computes something else.
"""

from __future__ import annotations

import opcode
import pickle
import pickletools
import platform
import sys
from typing import Any

import cloudpickle

from csme.exceptions import InputError

_THIS_PYTHON = f"{platform.python_implementation()} {sys.version_info[0]}.{sys.version_info[1]}"

# What may stand before the RESUME with which all code starts.
_PREAMBLE = {"COPY_FREE_VARS", "MAKE_CELL", "RETURN_GENERATOR", "POP_TOP", "EXTENDED_ARG", "NOP"}


class OtherPythonError(InputError):
    """A saved function cannot run here."""


def dumps(value: object) -> bytes:
    """Pickle a value, and put Python's version after the pickle's end, where no unpickler looks."""
    return bytes(cloudpickle.dumps(value) + _THIS_PYTHON.encode())


def loads(data: bytes) -> Any:
    """Unpickle a value, refusing another version's code before any of it is built."""
    codes, saved_by = _codes_and_version(data)
    runs_here = saved_by == _THIS_PYTHON if saved_by else all(map(_is_of_this_python, codes))
    if codes and not runs_here:
        raise OtherPythonError(
            f"This model calls a function of your own, which was saved under "
            f"{saved_by or 'another version of Python'} and cannot run under {_THIS_PYTHON}. For "
            "more than the saved numbers, open the file under that version, or fit the model "
            "again here. A function that is imported from a module works under any version."
        )
    return pickle.loads(data)


def _codes_and_version(data: bytes) -> tuple[list[bytes], str]:
    """Return the bytecode in a pickle, and the version of Python after it; older files have none.

    In a pickled code object, the bytecode is the first bytes that follow six integers.
    """
    codes, has_code, counts, end = [], False, 0, 0
    for operation, argument, position in pickletools.genops(data):
        if operation.name == "FRAME":
            continue
        has_code = has_code or argument == "CodeType"
        if has_code and counts == 6 and isinstance(argument, bytes):
            codes.append(argument)
        counts = counts + 1 if operation.name.startswith("BININT") else 0
        end = (position or 0) + 1
    return codes, data[end:].decode()


def _is_of_this_python(code: bytes) -> bool:
    """Whether some bytecode is well formed under the running version of Python.

    Versions number their instructions differently, and leave other room for caches after them.

    Plain arithmetic is the same in Python 3.11 and 3.12, and so it passes in both.
    """
    operations, position, has_started = code[::2], 0, False
    while position < len(operations):
        name, caches = opcode.opname[operations[position]], _caches(operations[position])
        has_started = has_started or name == "RESUME"
        is_known = name in opcode.opmap and name != "CACHE"
        room = operations[position + 1 : position + 1 + caches]
        if not is_known or room != bytes(caches) or not (has_started or name in _PREAMBLE):
            return False
        position += 1 + caches
    return has_started


def _caches(operation: int) -> int:
    """Return how many slots of cache follow an instruction in this version of Python."""
    sizes = vars(opcode)["_inline_cache_entries"]  # a list up to Python 3.12, and then by name
    if isinstance(sizes, list):
        return int(sizes[operation])
    return int(sizes.get(opcode.opname[operation], 0))
