"""`dsse readings`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from dsse_lib.commands.options import with_reading_options
from dsse_lib.errors import InputError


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
