"""The `dsse` command. Results go to standard output; progress, warnings and errors do not."""

import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Annotated, TextIO

import typer

from dsse_lib.commands.calibrate import calibrate
from dsse_lib.commands.estimate import estimate
from dsse_lib.commands.example import example
from dsse_lib.commands.fleet import fleet
from dsse_lib.commands.lab import lab
from dsse_lib.commands.plain import PlainCommand
from dsse_lib.commands.readings import readings
from dsse_lib.commands.run import RunCommand, run
from dsse_lib.errors import InputError
from dsse_lib.writing.failures import explain

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (example, estimate, readings, calibrate, fleet):
    app.command(cls=PlainCommand)(_command)
app.command(cls=PlainCommand, context_settings={"ignore_unknown_options": True})(lab)
app.command(cls=RunCommand)(run)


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
    """State estimation for distribution feeders. Estimate your own, or run the lessons."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command and exit: 0, 1 if some work failed, or 2 on bad input or a failed write."""
    log, handler = logging.getLogger("dsse_lib"), logging.StreamHandler(sys.stderr)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(), _whole_output():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="dsse")
    except InputError as error:
        _refuse(str(error))
    except OSError as error:
        _refuse(explain(error))
    finally:
        log.removeHandler(handler)
        with suppress(OSError):
            _flush(sys.stderr)


@contextmanager
def _whole_output() -> Iterator[None]:
    """Raise OSError unless standard output takes all that the block prints."""
    stream = sys.stdout
    if isinstance(getattr(stream, "buffer", None), io.FileIO):  # `python -u` ignores a short write
        stream = open(stream.fileno(), "w", encoding=stream.encoding, closefd=False)  # noqa: SIM115
    try:
        with redirect_stdout(stream):
            yield
    except SystemExit as ending:
        if isinstance(ending.__context__, BrokenPipeError):  # Typer would end without a word
            raise ending.__context__ from None
        raise
    finally:
        _flush(stream)


def _flush(stream: TextIO | None) -> None:
    if not stream:
        return
    try:
        stream.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())  # or Python tries again at exit
        raise


def _say(line: str) -> None:
    with suppress(OSError):  # a log that cannot be written is no reason to lose the results
        print(line, file=sys.stderr)


def _show_warning(message: Warning | str, *_where: object, **_more: object) -> None:
    _say(f"Warning: {message}")


def _refuse(message: str) -> None:
    _say(f"Error: {message}")
    sys.exit(2)
