"""One feeder's way from the user's files to a folder of results."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from dsse_lib.calibration.corrections import Corrected
from dsse_lib.calibration.table import corrected_by
from dsse_lib.errors import InputError, check_choice
from dsse_lib.estimators.meter_health import MeterTally
from dsse_lib.estimators.registry import METHODS, estimate_in_chunks
from dsse_lib.estimators.result import UNFIT, Estimate
from dsse_lib.estimators.tracker import forecast
from dsse_lib.estimators.violations import check_limits
from dsse_lib.jobs.own_method import OwnMethod
from dsse_lib.jobs.progress import progress
from dsse_lib.jobs.table_file import TableFile
from dsse_lib.jobs.tracking import Tracking
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.loading import load_feeder
from dsse_lib.network.neutrals import neutrals_of
from dsse_lib.network.text_file import read_text
from dsse_lib.readings.account import Account
from dsse_lib.readings.checks import check_readings
from dsse_lib.readings.reader import read_with_account
from dsse_lib.readings.time_grid import as_step, skew_note
from dsse_lib.reporting.outcome import Outcome
from dsse_lib.reporting.report.inputs import on_steps
from dsse_lib.reporting.report.readings import FlagSummary
from dsse_lib.reporting.report.summary import RunSummary
from dsse_lib.writing.failures import NO_ROOM, explain
from dsse_lib.writing.one_file import reserved
from dsse_lib.writing.ownership import is_among, is_ours
from dsse_lib.writing.staging import staged

TABLES = ("voltages", "injections", "branches", "flagged", "settings", "meters")
OUTPUTS = (*TABLES, "report")
FORECAST = "forecast"  # the output that `ahead` adds
FORMATS = ("csv", "parquet")
PATH_OPTIONS = ("meters", "channels")  # the reading options that name a file
_SIDE_TABLES = ("settings", "meters")  # people give these names to their own files
_MOST_WARNINGS = 8
_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """What `dsse estimate` was asked for. `reading` and `options` go to the reader and method.

    With no `readings`, the feeder is a pandapower JSON file and its own measurements are read.
    `state` is the file that the tracker goes on from, and `ahead` how far it forecasts.
    `corrections` is a table that applies to the feeder and the readings.
    """

    feeder: str
    readings: tuple[Path, ...]
    out: Path
    method: str | OwnMethod = "tracker"
    format: str = "csv"
    outputs: tuple[str, ...] = OUTPUTS
    limits_pu: tuple[float, float] = (0.95, 1.05)
    checks: bool = True
    reading: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    step: str | None = None
    three_phase: bool | None = None
    state: Path | None = None
    ahead: str | None = None
    corrections: Path | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.method, OwnMethod):
            check_choice("--method", self.method, METHODS)
        check_choice("--format", self.format, FORMATS)
        for output in self.outputs or ("",):
            check_choice("--outputs", output, (*OUTPUTS, FORECAST))
        if "step" in self.options:
            raise InputError("Give the step as --step, not with --set.")
        if self.step is not None:
            as_step(self.step)
        check_limits(*self.limits_pu, "--limits")
        for name, value in (("--state", self.state), ("--ahead", self.ahead)):
            if value is not None and self.method != "tracker":
                raise InputError(
                    f"{name} needs the tracker, and --method is {self.method}. Leave one out."
                )
        if self.ahead is not None:
            forecast.check_ahead(self.ahead, "--ahead")
        elif FORECAST in self.outputs:
            raise InputError(
                "The output forecast needs to know how far. Add --ahead, as --ahead 4h."
            )

    @property
    def inputs(self) -> list[str]:
        """The paths of the files that the job was given."""
        tables = filter(None, (*map(self.reading.get, PATH_OPTIONS), self.corrections))
        return [os.path.expanduser(str(path)) for path in (self.feeder, *self.readings, *tables)]

    @property
    def method_options(self) -> dict[str, Any]:
        """What a named method is called with."""
        return self.options | ({} if self.step is None else {"step": self.step})

    def file_name(self, output: str) -> str:
        """Return the name of the file that holds an output."""
        return "report.html" if output == "report" else f"{output}.{self.format}"


def run_job(job: Job) -> Outcome:
    """Estimate, and write the outputs into `job.out`: all of them, or none.

    The state moves on last, so a run that fails or is killed can always be made again.
    """
    job = _sparing_side_tables(job)
    if job.ahead is not None and FORECAST not in job.outputs:
        job = replace(job, outputs=(*job.outputs, FORECAST))
    with ExitStack() as at_the_end:
        if job.state is not None:
            _check_apart(job.state, job)
            at_the_end.enter_context(reserved(job.state))
        outcome, written = _write_results(job, at_the_end)
    wrote = f"Wrote {', '.join(written)} to {job.out}."
    if not outcome.times:
        _LOG.info(wrote if written else "Wrote nothing.")
        return outcome
    others = {f"{table}.{format}" for table in TABLES for format in FORMATS} | {"report.html"}
    left = (job.out / name for name in sorted(others - {*written}))
    if older := [path.name for path in left if path.exists() and not _is_spared(path, job)]:
        warnings.warn(
            f"Not from this run, and left in {job.out}: {', '.join(older)}.", stacklevel=2
        )
    _LOG.info(f"{outcome}\n{wrote}" + (f" The state is in {job.state}." if job.state else ""))
    return outcome


def _check_apart(state: Path, job: Job) -> None:
    """Refuse a state that would take the place of an input or of the results."""
    real, out = Path(os.path.realpath(state)), Path(os.path.realpath(job.out))
    names = {f"{name}.{format}" for name in (*TABLES, FORECAST) for format in FORMATS}
    is_result = real.parent == out and real.name.lower() in (*names, job.file_name("report"))
    if is_result or out.is_relative_to(real) or is_among(state, job.inputs):
        place = "an input" if is_among(state, job.inputs) else "where results go"
        raise InputError(f"--state {state} is {place}. Name a file of its own.", file=state)


def _write_results(job: Job, at_the_end: ExitStack) -> tuple[Outcome, list[str]]:
    """Put the results in place, and return their names. The new state is left to `at_the_end`."""
    names, stale = [job.file_name(output) for output in job.outputs], list[str]()
    try:
        with staged(job.out, names, job.inputs, stale) as folder:
            corrected = corrected_by(feeder_of(job.feeder, job.three_phase), job.corrections)
            outcome, summary, tracking = _write_tables(job, corrected, folder)
            if tracking and job.ahead is not None:
                with _copying_warnings(summary.warnings if summary else []), threadpool_limits(1):
                    outlook = corrected.widened(tracking.tracker.forecast(job.ahead))
                _write_forecast(outlook, job, folder)
                if summary:
                    summary.outlook = outlook
            if summary:
                from dsse_lib.reporting.report.page import render_report

                _LOG.info("Drawing the report.")
                page = render_report(summary).encode(errors="replace")
                (folder / job.file_name("report")).write_bytes(page)
            written = [name for name in names if (folder / name).exists()]
            if outcome.times:  # an older forecast would pass for one from these readings
                forecasts = (f"{FORECAST}.{format}" for format in FORMATS)
                stale += [n for n in forecasts if n not in names and (job.out / n).exists()]
                if tracking:
                    tracking.draft_state(at_the_end)
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        less = "fewer --outputs" if job.format == "parquet" else "--format parquet or --outputs"
        raise InputError(f"{explain(error)} To write less, use {less}.", file=job.out) from None
    for path in (job.out / name for name in stale if not is_among(job.out / name, job.inputs)):
        fate = "is left as it is" if path.exists() else "was removed"
        warnings.warn(f"{path} is not from this run, and {fate}.", stacklevel=3)
    return outcome, written


def _write_forecast(outlook: Estimate, job: Job, folder: Path) -> None:
    chances = outlook.violations(*job.limits_pu)[["p_low", "p_high"]]
    with TableFile(folder / job.file_name(FORECAST)) as file:
        file.append(outlook.voltages.join(chances))


def _is_spared(path: Path, job: Job) -> bool:
    """Return whether a file only shares a side table's name, as a map called meters.csv does."""
    is_taken = path.stem in _SIDE_TABLES and os.path.lexists(path)
    return is_taken and (is_among(path, job.inputs) or not is_ours(path))


def _sparing_side_tables(job: Job) -> Job:
    """Return the job without the side tables that nobody asked for, if their names are taken."""
    if job.outputs != OUTPUTS:
        return job
    taken = [name for name in job.outputs if _is_spared(job.out / job.file_name(name), job)]
    for name in taken:
        warnings.warn(
            f"{job.out / job.file_name(name)} is yours and stays as it is, so the table `{name}` "
            "is not written. Change --out for it.",
            stacklevel=3,
        )
    return replace(job, outputs=tuple(name for name in job.outputs if name not in taken))


def holds_a_net(feeder: str) -> bool:
    """Return whether a feeder is a pandapower JSON file, which may have its own measurements."""
    path = Path(feeder).expanduser()
    return path.suffix.lower() == ".json" or (
        os.path.isfile(path) and read_text(path).lstrip().startswith("{")
    )


def feeder_of(model: str, three_phase: bool | None) -> Feeder:
    """Load a command's feeder, and say if --three-phase or --balanced has no effect on it."""
    feeder = load_feeder(model, three_phase)
    if three_phase == feeder.balanced:
        warnings.warn(
            f"--{'three-phase' if three_phase else 'balanced'} concerns pandapower nets "
            f"alone, so {model} is read as its file has it.",
            stacklevel=4,
        )
    return feeder


def _load(job: Job, corrected: Corrected) -> tuple[pd.DataFrame, Account]:
    if not job.readings and not holds_a_net(job.feeder):
        raise InputError(
            f"No meter file is given for {job.feeder}. Name one or more after the feeder; only a "
            "pandapower JSON file brings its own measurements."
        )
    sources = job.readings or Path(job.feeder).expanduser()
    readings, account = read_with_account(sources, **job.reading)
    if job.corrections is not None:
        count, readings = len(corrected.values), corrected.readings(readings)
        account.add(job.corrections.name, "assumed", count, "the corrections in this table")
    return readings, account


def _write_tables(
    job: Job, corrected: Corrected, folder: Path
) -> tuple[Outcome, RunSummary | None, Tracking | None]:
    feeder, tracking = corrected.feeder, None
    readings, account = _load(job, corrected)
    if job.state is not None or job.ahead is not None:
        tracking = Tracking(feeder, job.state, job.method_options)
    readings, account = check_readings(
        feeder, readings, account, strict=job.checks, continuing=bool(tracking and tracking.goes_on)
    )
    if tracking:
        readings, times = tracking.receive(readings, account, job.checks)
        if job.step is None and len(times) and (note := skew_note(readings)):
            advice = " A state keeps its step, so that takes a new one." * (job.state is not None)
            account.add("time stamps", "warning", len(readings), note + advice)
    else:
        readings, times = on_steps(readings, job.step, job.method, account, "--step")
    for line in [*(f"{feeder.name}: {note}" for note in feeder.notes), *account.cautions()]:
        warnings.warn(line, stacklevel=3)
    if tracking:
        tracking.note_overlap(account)
    if not len(times):
        return Outcome(len(feeder.nodes), 0, lowest_pu=np.nan, highest_pu=np.nan), None, tracking
    outcome, summary = Outcome(len(feeder.nodes), len(readings)), None
    if "report" in job.outputs:
        zone = job.reading.get("tz")
        summary = RunSummary(
            feeder, readings, str(job.method), account, job.limits_pu, zone, job.options, times
        )
    flags, tally = (
        (summary.flags, summary.meters) if summary else (FlagSummary(), MeterTally(UNFIT))
    )

    with ExitStack() as stack:
        files = {
            name: stack.enter_context(TableFile(folder / job.file_name(name)))
            for name in TABLES
            if name in job.outputs
        }
        advance = stack.enter_context(progress(len(times), "times"))
        stack.enter_context(_copying_warnings(summary.warnings if summary else []))
        chunks = tracking.chunks() if tracking else _chunks(job, feeder, readings, times)
        stack.enter_context(threadpool_limits(1))  # more threads would change the rounding
        for chunk in map(corrected.widened, chunks):
            tables = {name: getattr(chunk, name) for name in files if name != "meters"}
            if "flagged" in tables and "side" in readings:  # whether or not this chunk has a side
                tables["flagged"] = tables["flagged"].assign(side=lambda t: t.get("side", ""))
            for name, table in tables.items():
                files[name].append(table.astype({"time": chunk.times.dtype}, copy=False))
            outcome.add(phasors := _with_angles(chunk))
            if summary:
                summary.add(phasors, tables["branches"] if "branches" in files else chunk.branches)
            else:
                flags.add(chunk.flagged)
                tally.add(chunk.predictions, chunk.sensor_errors)
            advance(len(chunk.times))
        if "meters" in files:
            files["meters"].append(tally.table())
    if summary and np.isnan(mean_kva := summary.states.mean_demand_kva).any():
        # The method gave no powers, and the advice on sensors needs a state to linearise at.
        summary.states.mean_demand_kva = np.where(np.isnan(mean_kva), feeder.nominal_kva, mean_kva)
    for text in filter(None, (flags.model_warning(), flags.outage_warning())):
        warnings.warn(text, stacklevel=3)
    return outcome, summary, tracking


def _chunks(
    job: Job, feeder: Feeder, readings: pd.DataFrame, times: pd.DatetimeIndex
) -> Iterator[Estimate]:
    """Yield the method's estimates. The user's own must keep to the `times` of the readings."""
    if isinstance(job.method, str):
        yield from estimate_in_chunks(feeder, readings, job.method, **job.method_options)
        return
    function, count = job.method.load(), 0
    with job.method.blamed():
        for chunk in estimate_in_chunks(feeder, readings, function, **job.options):
            if len(strange := chunk.times[~chunk.times.isin(times)]):
                raise InputError(
                    f"--method {job.method} gave an estimate at {strange[0]}, which is not one of "
                    f"the readings' times. Those run from {times[0]} to {times[-1]}."
                )
            if not np.isfinite(chunk.voltage_pu).any(axis=1).all():
                first = chunk.times[~np.isfinite(chunk.voltage_pu).any(axis=1)][0]
                raise InputError(f"--method {job.method} gave no finite voltage at {first}.")
            if not count and (lack := _lack(chunk)):
                warnings.warn(f"{job.method} gives {lack}", stacklevel=2)
            count += len(chunk.times)
            yield chunk
    if count < len(times):
        warnings.warn(f"{job.method} estimated {count:,} of {len(times):,} times.", stacklevel=2)


def _lack(chunk: Estimate) -> str:
    """Return what an estimate leaves out of the tables and the report, if anything."""
    if not chunk.has_angles:
        return (
            "magnitudes alone, so angles and flows are left empty, and the report has no loading "
            "or predictions. Its unbalance takes the angles that the feeder has without load."
        )
    if np.isnan(chunk.demand_kva).any():
        return "no powers, so `injections` is left empty, and the report may predict no reading."
    return ""


def _with_angles(chunk: Estimate) -> Estimate:
    """Return phasors for the report, in which magnitudes alone would seem wholly unbalanced.

    Such phasors fit no powers, so those are left out.
    """
    if chunk.has_angles:
        return chunk
    turn = np.exp(1j * np.angle(neutrals_of(chunk.feeder).no_load_pu))
    return replace(chunk, voltage_pu=chunk.voltage_pu * turn, demand_kva=chunk.demand_kva * np.nan)


@contextmanager
def _copying_warnings(kept: list[str]) -> Iterator[None]:
    """Show warnings as before, and add the first few that are meant for the user to `kept`."""
    show = warnings.showwarning

    def show_and_keep(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if issubclass(category, UserWarning) and len(kept) < _MOST_WARNINGS:
            kept.append(str(message))
        show(message, category, *where)

    warnings.showwarning = show_and_keep  # type: ignore[assignment]
    try:
        yield
    finally:
        warnings.showwarning = show
