"""The `dsse` command. Results go to standard output; progress, warnings and errors do not."""

import logging
import sys
import warnings
from typing import Annotated

import typer

from dsse_lib.commands.estimate import estimate
from dsse_lib.commands.example import example
from dsse_lib.commands.fleet import fleet
from dsse_lib.commands.lab import lab
from dsse_lib.commands.readings import readings
from dsse_lib.commands.run import RunCommand, run
from dsse_lib.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command(cls=RunCommand)(run)
app.command(context_settings={"ignore_unknown_options": True})(lab)
for _command in (estimate, readings, fleet, example):
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"dsse-compendium {version('dsse-compendium')}")
        raise typer.Exit


@app.callback()
def _dsse(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """State estimation for distribution feeders: run the notebooks, or estimate your own."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command and exit: with 0, with 1 if some work failed, or with 2 on bad input."""
    log, handler = logging.getLogger("dsse_lib"), logging.StreamHandler(sys.stderr)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="dsse")
    except InputError as error:
        _refuse(str(error))
    except OSError as error:
        if error.filename is None:
            raise
        _refuse(f"{error.filename}: {error.strerror}. Check the path and its permissions.")
    finally:
        log.removeHandler(handler)


def _show_warning(message: Warning | str, *_where: object, **_more: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _refuse(message: str) -> None:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(2)
