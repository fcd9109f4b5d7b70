"""`dsse estimate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dsse_lib.commands.options import (
    FeederFile,
    Out,
    path_of,
    with_job_options,
    with_reading_options,
)


@with_reading_options
@with_job_options
def estimate(
    feeder: FeederFile,
    out: Out,
    readings: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="READINGS",
            help="Meter files: CSV, xlsx or parquet. Default: a pandapower net's own measurements.",
        ),
    ] = None,
    state: Annotated[
        str | None,
        typer.Option(
            "--state",
            metavar="FILE",
            help="Continue from this file if it exists, and save the tracker's new state in it.",
        ),
    ] = None,
    corrections: Annotated[
        str | None,
        typer.Option(
            "--corrections",
            metavar="FILE",
            help="Correct the model and the readings by this table from `dsse calibrate`.",
        ),
    ] = None,
    *,
    fields: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Estimate a feeder's voltages and flows from meter files.

    Writes tables and report.html into --out. Run `dsse example` for files to try it on.
    """
    from dsse_lib.jobs.estimation import run_job
    from dsse_lib.jobs.job import Job

    fields["state"] = path_of("--state", state)
    fields["corrections"] = path_of("--corrections", corrections)
    run_job(Job(feeder, tuple(readings or ()), out, reading=reading, **fields))
