"""`dsse example`: copies out a small feeder with its meter export and map."""

import logging
import shlex
from pathlib import Path
from typing import Annotated

import typer

from dsse_lib import resources
from dsse_lib.errors import InputError

_FILES = ("feeder.dss", "export.csv", "meters.csv")


def example(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Created if need be.")] = Path(
        "example"
    ),
) -> None:
    """Copy out a small feeder, its meter export and its map, to try `dsse estimate` on."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the example.")
    contents = {folder / n: (resources.DATA_DIR / "example" / n).read_bytes() for n in _FILES}
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} exists and is not the example's. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        if not path.exists():
            path.write_bytes(content)
    feeder, export, meters = (shlex.quote(str(path)) for path in contents)
    logging.getLogger(__name__).info(
        f"The example is in {folder}. Estimate it with:\n"
        f"  dsse estimate {feeder} {export} --meters {meters} --out result"
    )
