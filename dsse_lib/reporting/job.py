"""One feeder's way from the user's files to a folder of results."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.estimators.registry import METHODS, estimate_in_chunks
from dsse_lib.estimators.result import PREDICTION_COLUMNS, Estimate
from dsse_lib.network.loading import load_feeder
from dsse_lib.readings.checks import check_readings
from dsse_lib.readings.reader import read_with_account
from dsse_lib.reporting.progress import progress
from dsse_lib.reporting.staging import refuse_folder, staged
from dsse_lib.reporting.table_file import TableFile

TABLES = ("voltages", "injections", "branches", "flagged")
OUTPUTS = (*TABLES, "report")
FORMATS = ("csv", "parquet")
_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """What `dsse estimate` was asked for. `reading` and `options` go to the reader and method."""

    feeder: str
    readings: tuple[Path, ...]
    out: Path
    method: str = "tracker"
    format: str = "csv"
    outputs: tuple[str, ...] = OUTPUTS
    limits_pu: tuple[float, float] = (0.95, 1.05)
    checks: bool = True
    reading: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _choose("--method", self.method, tuple(METHODS))
        _choose("--format", self.format, FORMATS)
        for output in self.outputs or ("",):
            _choose("--outputs", output, OUTPUTS)

    def file_name(self, output: str) -> str:
        """Return the name of the file that holds an output."""
        return "report.html" if output == "report" else f"{output}.{self.format}"


def _choose(option: str, given: str, known: tuple[str, ...]) -> None:
    if given not in known:
        raise InputError(
            f"{option} cannot be {given!r}.{did_you_mean(given, known)} "
            f"Choose from {', '.join(known)}."
        )


def run_job(job: Job) -> None:
    """Estimate, and write the outputs into `job.out`: all of them, or none."""
    with staged(job.out) as folder, ExitStack() as stack:
        feeder = load_feeder(job.feeder)
        readings, account = read_with_account(job.readings, **job.reading)
        readings, account = check_readings(feeder, readings, account, strict=job.checks)
        for line in account.cautions():
            warnings.warn(line, stacklevel=2)
        files = {
            name: stack.enter_context(TableFile(folder / job.file_name(name)))
            for name in TABLES
            if name in job.outputs
        }
        advance = stack.enter_context(progress(readings["time"].nunique(), "times"))
        stack.enter_context(threadpool_limits(1))
        for chunk in estimate_in_chunks(feeder, readings, job.method, **job.options):
            for name, file in files.items():
                table = getattr(chunk, name)
                file.append(table.astype({"time": chunk.times.dtype}))
            advance(len(chunk.times))
