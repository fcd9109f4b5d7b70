"""`dsse lab`: opens the notebooks in JupyterLab, or writes a set for students."""

import logging
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from dsse_lib import resources
from dsse_lib.errors import InputError

_log = logging.getLogger(__name__)


def lab(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="DIR",
            help="Work on a copy in DIR. Default: the checkout itself, or ./dsse-notebooks. "
            "Options after it, such as --no-browser and --port, go to JupyterLab.",
        ),
    ] = None,
    student: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the notebooks without solutions there, and stop."),
    ] = None,
) -> None:
    """Open the notebooks in JupyterLab. No file is overwritten."""
    options = list(arguments or [])
    folder = Path(options.pop(0)) if options and not options[0].startswith("-") else None
    if student and folder:
        raise InputError(f"Give one folder: `dsse lab --student {student}` or `dsse lab {folder}`.")
    if student:
        _copy(student, solutions=False)
        return
    if folder is None and resources.IN_CHECKOUT:
        folder, start = resources.ROOT, "notebooks/"  # from the top, so that links to docs/ work
    else:
        folder, start = folder or Path("dsse-notebooks"), ""
        _copy(folder, solutions=True)

    # Kernels are looked up here first, so `python3` is the Python that has dsse_lib.
    search = [str(Path(sys.prefix, "share", "jupyter")), os.environ.get("JUPYTER_PATH", "")]
    os.environ["JUPYTER_PATH"] = os.pathsep.join(filter(None, search))
    from jupyterlab.labapp import LabApp

    first = f"--LabApp.default_url=/lab/tree/{start}00_start_here.ipynb"
    LabApp.launch_instance([f"--ServerApp.root_dir={folder.resolve()}", first, *options])


def _copy(folder: Path, *, solutions: bool) -> None:
    from dsse_lib.pipeline.notebook_files import copy_notebooks

    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the notebooks.")
    written, kept = copy_notebooks(resources.NOTEBOOK_DIR, folder, solutions=solutions)
    _log.info("Wrote %d files to %s", len(written), folder)
    if kept:
        caution = "" if solutions else ", with any solutions they hold"
        _log.info("Left %d that were already there as they are%s", len(kept), caution)
