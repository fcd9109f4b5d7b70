"""`dsse estimate`: from the user's files to a folder of results, a few steps at a time."""

import ctypes
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from threadpoolctl import threadpool_limits

from dsse_lib.calibration.table import corrected_by
from dsse_lib.errors import InputError
from dsse_lib.estimators.meter_health import MeterTally
from dsse_lib.estimators.predictions import UNFIT
from dsse_lib.estimators.registry import estimate_in_chunks
from dsse_lib.estimators.result import Estimate
from dsse_lib.jobs.folder import (
    check_state_path,
    older_forecasts,
    warn_of_older,
    with_final_outputs,
)
from dsse_lib.jobs.job import FORECAST, TABLES, Job, warn_of_inputs
from dsse_lib.jobs.progress import progress
from dsse_lib.jobs.table_file import TableFile
from dsse_lib.jobs.tracking import Tracking
from dsse_lib.network.neutrals import neutrals_of
from dsse_lib.readings.account import Account
from dsse_lib.readings.checks import check_readings
from dsse_lib.readings.time_grid import skew_note
from dsse_lib.reporting.outcome import Outcome, meter_doubts
from dsse_lib.reporting.report.inputs import on_steps
from dsse_lib.reporting.report.readings import FlagSummary
from dsse_lib.reporting.report.summary import RunSummary
from dsse_lib.writing.failures import NO_ROOM, explain
from dsse_lib.writing.one_file import reserved
from dsse_lib.writing.staging import staged

_MOST_WARNINGS = 8
_LOG = logging.getLogger(__name__)


def run_job(job: Job) -> Outcome:
    """Estimate, and write the outputs into `job.out`: all of them, or none.

    The state moves on last, so a run that fails or is killed can always be made again.
    """
    job = with_final_outputs(job)
    names, stale = [job.file_name(output) for output in job.outputs], list[str]()
    with ExitStack() as at_the_end:
        if job.state is not None:
            check_state_path(job.state, job)
            at_the_end.enter_context(reserved(job.state))
        with _advising_less(job), staged(job.out, names, job.inputs, stale) as draft:
            run = _Run(job)
            run.write(draft)
            written = [name for name in names if (draft / name).exists()]
            if run.outcome.times:
                stale += older_forecasts(job, written)
                if run.tracking:
                    run.tracking.draft_state(at_the_end)
    wrote = f"Wrote {', '.join(written)} to {job.out}."
    if run.outcome.times:
        warn_of_older(job, written, stale)
        state = f" The state is in {job.state}." if job.state else ""
        _LOG.info(f"{run.outcome}\n{wrote}{state}")
    else:
        _LOG.info(wrote if written else "Wrote nothing.")
    return run.outcome


class _Run:
    """A job whose inputs are read. Only the method holds the readings, and nothing the results."""

    def __init__(self, job: Job) -> None:
        self._job, self._corrected = job, corrected_by(job.load_feeder(), job.corrections)
        self.tracking: Tracking | None = None
        self._summary: RunSummary | None = None
        self._chunks: Iterator[Estimate] = iter(())
        feeder, (readings, times, account) = self._corrected.feeder, self._read()
        self._times, self._has_sides = times, "side" in readings
        self.outcome = Outcome(len(feeder.nodes), len(readings))
        if not len(times):
            self.outcome.lowest_pu = self.outcome.highest_pu = np.nan
            return
        self._flags, self._meters = FlagSummary(), MeterTally(UNFIT)
        if "report" in job.outputs:
            zone = job.reading.get("tz")
            self._summary = RunSummary(
                feeder, readings, str(job.method), account, job.limits_pu, zone, job.options, times
            )
            self._flags, self._meters = self._summary.flags, self._summary.meters
        with self._estimating():
            if self.tracking:
                self._chunks = self.tracking.chunks()
            elif isinstance(job.method, str):
                self._chunks = estimate_in_chunks(
                    feeder, readings, job.method, **job.method_options
                )
            else:
                self._chunks = job.method.chunks(feeder, readings, times, job.options)

    def _read(self) -> tuple[pd.DataFrame, pd.DatetimeIndex, Account]:
        """Return the readings to use, the times to estimate, and the account of the input."""
        job, corrected, feeder = self._job, self._corrected, self._corrected.feeder
        readings, account = job.read_readings()
        _release_memory()
        if job.corrections is not None:
            count, readings = len(corrected.values), corrected.readings(readings)
            account.add(job.corrections.name, "assumed", count, "the corrections in this table")
        if job.state is not None or job.ahead is not None:
            self.tracking = Tracking(feeder, job.state, job.method_options)
        goes_on = bool(self.tracking and self.tracking.goes_on)
        readings, account = check_readings(
            feeder, readings, account, strict=job.checks, continuing=goes_on
        )
        if self.tracking:
            readings, times = self.tracking.receive(readings, account, job.checks)
            if job.step is None and len(times) and (note := skew_note(readings)):
                note += " A state keeps its step, so that takes a new one." if job.state else ""
                account.add("time stamps", "warning", len(readings), note)
        else:
            readings, times = on_steps(readings, job.step, job.method, account, "--step")
        warn_of_inputs(feeder, account)
        if self.tracking:
            self.tracking.note_overlap(account)
        return readings, times, account

    def write(self, folder: Path) -> None:
        """Estimate, and write the outputs. With no new time, only a forecast is written."""
        job, summary = self._job, self._summary
        if len(self._times):
            self._write_tables(folder)
        if self.tracking and job.ahead is not None:
            with self._estimating():
                outlook = self._corrected.widened(self.tracking.tracker.forecast(job.ahead))
            chances = outlook.violations(*job.limits_pu)[["p_low", "p_high"]]
            with TableFile(folder / job.file_name(FORECAST)) as file:
                file.append(outlook.voltages.join(chances), len(outlook.times))
            if summary:
                summary.outlook = outlook
        if summary:
            _release_memory()  # for the notebook's process
            from dsse_lib.reporting.report.page import render_report

            _LOG.info("Drawing the report.")
            page = render_report(summary).encode(errors="replace")
            (folder / job.file_name("report")).write_bytes(page)

    def _write_tables(self, folder: Path) -> None:
        _release_memory()
        with ExitStack() as stack:
            files = {
                name: stack.enter_context(TableFile(folder / self._job.file_name(name)))
                for name in TABLES
                if name in self._job.outputs
            }
            meters_file = files.pop("meters", None)
            advance = stack.enter_context(progress(len(self._times), "times"))
            stack.enter_context(self._estimating())
            for chunk in self._chunks:
                self._take(self._corrected.widened(chunk), files)
                advance(len(chunk.times))
            if meters_file:
                meters_file.append(self._meters.table())
        self.outcome.doubts = meter_doubts(self._meters)
        for text in filter(None, (self._flags.model_warning(), self._flags.outage_warning())):
            warnings.warn(text, stacklevel=2)

    def _take(self, chunk: Estimate, files: dict[str, TableFile]) -> None:
        """Write a chunk's rows, one table at a time, and add it to the summaries."""
        branches = None
        for name, file in files.items():
            table = getattr(chunk, name)
            if name in ("flagged", "settings"):  # which may be empty, and then have no types
                table = table.astype({"time": chunk.times.dtype})
                if name == "flagged" and self._has_sides:  # whether or not this chunk has a side
                    table["side"] = table.get("side", "")
                file.append(table)
            else:
                file.append(table, len(chunk.times))
            if name == "branches":
                branches = table
        self.outcome.add(phasors := _with_angles(chunk))
        if self._summary:
            self._summary.add(phasors, chunk.branches if branches is None else branches)
        else:
            self._flags.add(chunk.flagged)
            self._meters.add(chunk.predictions, chunk.sensor_errors)

    @contextmanager
    def _estimating(self) -> Iterator[None]:
        """Keep the method's first warnings for the report. More threads would change rounding."""
        show, kept = warnings.showwarning, self._summary.warnings if self._summary else []

        def show_and_keep(message: Warning | str, category: type[Warning], *where: Any) -> None:
            if issubclass(category, UserWarning) and len(kept) < _MOST_WARNINGS:
                kept.append(str(message))
            show(message, category, *where)

        warnings.showwarning = show_and_keep  # type: ignore[assignment]
        try:
            with threadpool_limits(1):
                yield
        finally:
            warnings.showwarning = show


def _with_angles(chunk: Estimate) -> Estimate:
    """Return phasors for the report, in which magnitudes alone would seem wholly unbalanced.

    Such phasors fit no powers, so those are left out.
    """
    if chunk.has_angles:
        return chunk
    turn = np.exp(1j * np.angle(neutrals_of(chunk.feeder).no_load_pu))
    return replace(chunk, voltage_pu=chunk.voltage_pu * turn, demand_kva=chunk.demand_kva * np.nan)


def _release_memory() -> None:
    """Hand freed memory back to the system. The allocators keep what a long file took to read."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux":
        with suppress(AttributeError):  # only glibc has it
            ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def _advising_less(job: Job) -> Iterator[None]:
    """Add to the error of a full disk how to write less."""
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        less = "fewer --outputs" if job.format == "parquet" else "--format parquet or --outputs"
        raise InputError(f"{explain(error)} To write less, use {less}.", file=job.out) from None
