"""`dsse calibrate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dsse_lib.commands.options import FeederFile, NoChecks, Out, ThreePhase, with_reading_options


@with_reading_options
def calibrate(
    feeder: FeederFile,
    readings: Annotated[
        list[Path],
        typer.Argument(
            metavar="READINGS", help="Meter files that cover some days, or better some weeks."
        ),
    ],
    out: Out,
    step: Annotated[
        str | None,
        typer.Option(
            "--step",
            metavar="30min",
            help="Average the readings over this long. Default: their own step, or a multiple of "
            "at least 10 minutes.",
        ),
    ] = None,
    no_checks: NoChecks = False,
    three_phase: ThreePhase = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Find errors in a feeder's model and in its meters.

    Looks for wrong phases, impedances, taps, switches and meters, and writes corrections.csv and
    report.html into --out.
    """
    from dsse_lib.jobs.calibration import run_calibration
    from dsse_lib.jobs.job import Job

    job = Job(
        feeder,
        tuple(readings),
        out,
        checks=not no_checks,
        reading=reading,
        step=step,
        three_phase=three_phase,
    )
    run_calibration(job)
