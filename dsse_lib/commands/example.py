"""`dsse example`: copies out a small feeder with its meter export and map."""

import logging
import shlex
from pathlib import Path
from typing import Annotated

import typer

from dsse_lib import resources
from dsse_lib.errors import InputError
from dsse_lib.writing.staging import write_all_new

_FILES = ("feeder.dss", "export.csv", "meters.csv")


def example(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write.")] = Path(
        "example"
    ),
) -> None:
    """Write a small feeder and its meter files, to try out."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the example.")
    write_all_new(folder, {n: (resources.DATA_DIR / "example" / n).read_bytes() for n in _FILES})
    feeder, export, meters = (shlex.quote(str(folder / name)) for name in _FILES)
    logging.getLogger(__name__).info(
        f"The example is in {folder}. Estimate it with:\n"
        f"  dsse estimate {feeder} {export} --meters {meters} --out result"
    )
