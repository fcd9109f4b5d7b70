"""`dsse readings`, and the options of every command that reads meter files."""

import functools
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

_OPTIONS: dict[str, tuple[Any, str, str]] = {
    "channels": (Path, "FILE", "A channel table, which says what each series means."),
    "meters": (
        Path,
        "MAP.csv",
        "A table of where each meter sits, with the columns meter and element.",
    ),
    "element": (str, "NAME", "What a file of one meter measures, such as load.671."),
    "quantity": (str, "NAME", "What a file holds if it does not say, such as p_kw or e_kwh."),
    "tz": (str, "ZONE", "The zone of times without an offset, such as Europe/Brussels."),
    "start": (str, "TIME", "When a file starts, if it has relative times or no times."),
    "date_order": (str, "dmy|mdy|ymd", "How to read dates such as 01/02/2024."),
    "decimal": (str, "point|comma", "The decimal mark in numbers such as 1,234."),
    "encoding": (str, "NAME", "The code page of a file that is not Unicode, such as cp1250."),
    "stamp": (str, "start|end", "Whether a time is the start or the end of its interval."),
    "minutes": (float, "N", "The length of the intervals, if the file does not show it."),
    "energy": (str, "interval|cumulative", "Whether energies are per interval or counters."),
    "sheet": (str, "NAME", "The one sheet of a workbook to read."),
    "columns": (str, "HEADER=ROLE,...", "What columns hold, as Zeit=time,Wert=value,Nr=ignore."),
    "flip_sign": (bool, "", "Reverse the sign of every power."),
}


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reading options; it gets those that were set as the dict `reading`.

    The dict holds only text, numbers and booleans, and fits `read_readings(paths, **reading)`.
    """
    signature = inspect.signature(command, eval_str=True)
    parameters = [p for p in signature.parameters.values() if p.name != "reading"]
    for name, (kind, metavar, text) in _OPTIONS.items():
        flag = "--" + name.replace("_", "-")
        option = typer.Option(flag, metavar=metavar or None, help=text)
        parameters.append(
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=False if kind is bool else None,
                annotation=Annotated[bool if kind is bool else kind | None, option],
            )
        )

    @functools.wraps(command)
    def wrapper(*arguments: Any, **keywords: Any) -> None:
        given = {name: keywords.pop(name, None) for name in _OPTIONS}
        reading = {
            name: str(value) if isinstance(value, Path) else value
            for name, value in given.items()
            if value is not None and value is not False
        }
        command(*arguments, reading=reading, **keywords)

    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper


@with_reading_options
def readings(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="Meter files: CSV, xlsx or parquet.")
    ],
    write_channels: Annotated[
        Path | None,
        typer.Option(
            "--write-channels",
            metavar="FILE",
            help="Write the guessed channel table as CSV or xlsx, to edit and give to --channels.",
        ),
    ] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Show how meter files are understood.

    Prints the readings table as CSV, and on standard error what was assumed or skipped.
    """
    from dsse_lib.errors import InputError
    from dsse_lib.readings import reader
    from dsse_lib.readings.safe_csv import to_safe_csv

    found = reader.propose(files, reading)
    if write_channels:
        from dsse_lib.readings.files.channel_table import channel_table_bytes
        from dsse_lib.writing.staging import write_new

        as_workbook = write_channels.suffix.lower() == ".xlsx"
        write_new(write_channels, channel_table_bytes(found.channels, as_workbook))
        left = sum(bool(channel.unsettled) for channel in found.channels)
        print(f"Wrote {len(found.channels):,} channels to {write_channels}.", file=sys.stderr)
        if found.doubts:
            todo = (
                f"Fill in the cells that `unsettled` names in {left:,} rows"
                if left
                else "Fill it in"
            )
            print(f"{todo}, and read with --channels {write_channels}.", file=sys.stderr)
            return
    try:
        table = found.readings()
    except InputError as error:
        if not write_channels:
            raise
        print(f"The files cannot be read by it yet: {error}", file=sys.stderr)
        return
    for line in found.account.lines():
        print(line, file=sys.stderr)
    typer.echo(to_safe_csv(table).encode(), nl=False)
