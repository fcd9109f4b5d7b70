"""The state file: a zip of JSON and NumPy arrays, with no code in it. See docs/state.md."""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

from dsse_lib.errors import InputError
from dsse_lib.estimators.tracker.storage.fingerprint import difference, fingerprint
from dsse_lib.estimators.tracker.storage.graph import flatten, restore
from dsse_lib.network.feeder import Feeder
from dsse_lib.writing.drafts import flush

FORMAT, VERSION = "dsse tracker state", 1
_HEADER, _FEEDER, _ARRAYS, _OBJECTS = "header.json", "feeder.json", "arrays.npy", "objects.json"
# What the readers of zip, JSON and arrays raise on bad bytes, and `restore` on bad nodes.
_DAMAGE = (
    *(BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError),
    *(ValueError, LookupError, TypeError, AttributeError, OverflowError),
)


def as_path(path: str | os.PathLike[str]) -> Path:
    """Return a state's path with `~` expanded, or refuse what is no path."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError('Give the path of a state file, as "street.state".')
    return Path(os.path.expanduser(path))


def write_state(path: Path, feeder: Feeder, state: dict[str, Any]) -> None:
    """Write a new file, and have the disk hold it."""
    header = {"format": FORMAT, "version": VERSION, "feeder": feeder.name}
    with ZipFile(path, "x", ZIP_DEFLATED, compresslevel=1) as archive:

        def write(name: str, content: object) -> None:
            with archive.open(name, "w") as file:
                file.write(json.dumps(content, separators=(",", ":")).encode())

        write(_HEADER, header)
        write(_FEEDER, fingerprint(feeder))
        with archive.open(_ARRAYS, "w", force_zip64=True) as arrays:
            nodes = flatten(state, feeder, arrays)
        write(_OBJECTS, nodes)
    flush(path)


def read_state(path: Path, feeder: Feeder) -> dict[str, Any]:
    """Return what `write_state` was given, or raise an InputError."""
    with _opened(path, feeder) as archive, archive.open(_ARRAYS) as arrays:
        return dict(restore(json.loads(archive.read(_OBJECTS)), feeder, arrays))


def refuse_to_replace(path: Path, feeder: Feeder) -> None:
    """Raise InputError unless `path` is free, an empty file, or a sound state of this feeder."""
    if os.path.exists(path) and not (path.is_file() and path.stat().st_size == 0):
        with _opened(path, feeder):
            pass


@contextmanager
def _opened(path: Path, feeder: Feeder) -> Iterator[ZipFile]:
    """Yield the archive if it is a sound state of this feeder. Errors in the block are damage."""

    def refusal(cause: str, remedy: str) -> InputError:
        return InputError(f"{path} {cause}. It is left as it is. {remedy}", file=path)

    if not os.path.exists(path):
        raise InputError(f"There is no state file {path}.", file=path)
    if not path.is_file():
        kind = "a folder" if path.is_dir() else "not a regular file"
        raise refusal(f"is {kind}", "Name a file for the state, as street.state.")
    foreign = refusal("is not a tracker's state", "Name another file for the state.")
    damaged = "Put back a copy, or move it away to start again."
    with path.open("rb") as file:
        start = file.read(64)
        if not start:
            raise refusal("is empty, so it holds no state", damaged)
        try:
            with ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                if header["format"] != FORMAT:
                    raise foreign
                if header["version"] > VERSION:
                    raise refusal(
                        f"was written by a newer dsse: its format has version {header['version']}, "
                        f"and this one reads up to {VERSION}",
                        "Upgrade dsse, or name another file to start again.",
                    )
                if header["version"] < 1 or archive.testzip():
                    raise BadZipFile
                if differs := difference(json.loads(archive.read(_FEEDER)), fingerprint(feeder)):
                    raise refusal(
                        f"is the state of another feeder, or of another model of it "
                        f"({header['feeder']!r}): {differs}",
                        "Give the feeder it was made with, or name another file to start again.",
                    )
                yield archive
        except InputError:
            raise
        except _DAMAGE as error:
            if _HEADER.encode() not in start:  # the first member's name
                raise foreign from error
            raise refusal("is damaged: it was cut short or changed", damaged) from error
