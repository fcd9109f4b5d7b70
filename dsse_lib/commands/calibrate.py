"""`dsse calibrate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dsse_lib.commands.estimate import FeederFile, NoChecks, Out, ThreePhase
from dsse_lib.commands.readings import with_reading_options


@with_reading_options
def calibrate(
    feeder: FeederFile,
    readings: Annotated[
        list[Path],
        typer.Argument(metavar="READINGS...", help="Some days of meter files, or better weeks."),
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
    """Find wrong phases, impedances, taps, switches and meters; write corrections and a report."""
    from dsse_lib.jobs.calibration import run_calibration

    run_calibration(
        feeder, readings, out, reading, step=step, three_phase=three_phase, checks=not no_checks
    )
