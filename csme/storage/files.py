"""Reading and writing whole files."""

from __future__ import annotations

import os
import secrets
import shutil
from pathlib import Path
from typing import IO, TypeAlias

from csme.exceptions import InputError

File: TypeAlias = str | os.PathLike[str] | IO[bytes]


def read_bytes(file: File) -> bytes:
    if isinstance(file, str | os.PathLike):
        return Path(file).read_bytes()
    if not isinstance(file.read(0), bytes):
        raise InputError("A saved file must be opened in binary mode, as in open(name, 'rb').")
    return file.read()


def name_of(file: File) -> str:
    """Return what a message calls a file."""
    return str(file if isinstance(file, str | os.PathLike) else getattr(file, "name", "This"))


def write_bytes(file: File, content: bytes) -> None:
    """Write a whole file. A path gets all of the content, or stays as it was."""
    if not isinstance(file, str | os.PathLike):
        file.write(content)
        return
    if Path(file).exists() and not Path(file).is_file():  # a pipe or a device must not be replaced
        Path(file).write_bytes(content)
        return
    path = Path(file).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {file}: there is no folder {path.parent}.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot write {file}: it is read-only.")
    draft = path.with_name(f".csme-{secrets.token_hex(8)}")
    try:
        with draft.open("xb") as opened:
            if path.exists():
                shutil.copymode(path, draft)
            opened.write(content)
            opened.flush()
            os.fsync(opened.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
