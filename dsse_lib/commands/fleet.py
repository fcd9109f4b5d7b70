"""`dsse fleet`: `dsse estimate` for each feeder in a list."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dsse_lib.commands.options import Out, path_of, with_job_options, with_reading_options


@with_reading_options
@with_job_options
def fleet(
    listing: Annotated[
        Path,
        typer.Argument(
            metavar="LIST.csv",
            help="A table with the columns feeder and readings. It may have name, corrections, "
            "and any option for reading meter files, such as meters or tz.",
        ),
    ],
    out: Out,
    jobs: Annotated[
        int | None,
        typer.Option(metavar="N", help="How many feeders to run at a time. Default: one a core."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    state: Annotated[
        str | None,
        typer.Option(
            "--state",
            metavar="DIR",
            help="Keep each feeder's state in this folder, as NAME.state, and continue from it.",
        ),
    ] = None,
    *,
    fields: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Estimate a list of feeders in parallel.

    Writes a folder for each feeder, and fleet.csv. If one fails, the others still finish.
    """
    from dsse_lib.jobs.fleet import run_fleet
    from dsse_lib.jobs.fleet_list import read_fleet
    from dsse_lib.jobs.job import Job

    common = Job("", (), out, reading=reading, state=path_of("--state", state), **fields)
    members = read_fleet(listing, common)
    table = run_fleet(members, out, jobs=jobs, scheduler=scheduler)
    if (table["status"] == "failed").any():
        raise typer.Exit(1)
