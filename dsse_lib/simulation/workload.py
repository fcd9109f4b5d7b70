"""The work that the benchmark gives the tracker and the calibration, and what it costs."""

import os
import platform
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event
from time import sleep

import numpy as np
import pandas as pd
import psutil
from joblib.externals.loky import ProcessPoolExecutor
from threadpoolctl import threadpool_limits

from dsse_lib.calibration.calibrate import calibrate
from dsse_lib.errors import InputError
from dsse_lib.estimators.tracker import Tracker
from dsse_lib.metrics import coverage, rmse
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.joining import join_copies
from dsse_lib.parallel import ONE_THREAD
from dsse_lib.simulation import meters
from dsse_lib.simulation.peers import timed
from dsse_lib.simulation.scenarios import Scenario

_SAMPLE_SECONDS = 0.02


def hardware() -> str:
    """Return the processor, its cores, the memory, the system and the version of Python."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.processor() or platform.machine()}, {os.cpu_count()} "
        f"logical cores, {psutil.virtual_memory().total / 1e9:.0f} GB, {platform.system()}, "
        f"Python {platform.python_version()}"
    )


def excerpt(truth: Scenario, start: int, steps: int, copies: int = 1) -> Scenario:
    """Return some steps of the truth, wrapping round at its end, on joined copies of its feeder.

    Each copy runs a minute later than the last, so that no two loads are the same.

    Args:
        truth: The powers to take from.
        start: The first step.
        steps: How many to take.
        copies: Of the feeder, joined at its source.
    """
    feeder = truth.feeder if copies == 1 else join_copies(truth.feeder, copies)
    rows = start + np.arange(steps)
    demand_kva = np.hstack([truth.demand_kva.take(rows - k, 0, mode="wrap") for k in range(copies)])
    times = pd.date_range(truth.times[start], periods=steps, freq=truth.times[1] - truth.times[0])
    return Scenario(feeder, times, demand_kva)


def polled_readings(
    truth: Scenario, share: float, seed: int, voltages: bool = True
) -> pd.DataFrame:
    """Return readings of the feeder head at each step, and of some of the loads in turn.

    Args:
        truth: What the meters measure.
        share: Of the loads, read at each step, from 0 to 1.
        seed: Of the noise and the order of turns.
        voltages: Whether the loads' meters report their voltage too.
    """
    feeder, steps = truth.feeder, len(truth.times)
    polled = meters.polling(len(meters.metered_elements(feeder)), steps, share, seed=seed)
    quantities = ("p_kw", "q_kvar", "vm_pu") if voltages else ("p_kw", "q_kvar")
    schedule = meters.smart_meters(feeder, polled, quantities) + meters.head_meter(feeder, steps)
    return meters.simulate_readings(truth, schedule, seed)


def tracker_cost(
    truth: Scenario, readings: pd.DataFrame, steps_at_once: int, exact: bool | None = None
) -> pd.DataFrame:
    """Feed a `Tracker` the readings in pieces, in a new process with one thread.

    Args:
        truth: The true states at T steps.
        readings: A readings table of those steps.
        steps_at_once: The steps in each piece.
        exact: The tracker's option.

    Returns:
        A row for each piece: the `steps` so far, its own CPU `seconds_per_step`, the process's
        `peak_mb` so far, and its `rmse_pu` and 95 % `coverage` of the voltage magnitudes.
    """
    piece = truth.times.get_indexer(readings["time"]) // steps_at_once
    with TemporaryDirectory() as scratch, ProcessPoolExecutor(1) as process:
        paths = []
        for number, table in readings.groupby(piece):
            steps = slice(number * steps_at_once, (number + 1) * steps_at_once)
            paths.append(Path(scratch) / f"{number}.pickle")
            pd.to_pickle((table, np.abs(truth.voltage_pu[steps])), paths[-1])
        rows = process.submit(_follow, truth.feeder, paths, exact).result()
    cost = pd.DataFrame(
        rows, columns=["steps", "seconds_per_step", "peak_mb", "rmse_pu", "coverage"]
    )
    return cost.assign(steps=cost["steps"].cumsum())


def calibration_cost(feeder: Feeder, readings: pd.DataFrame) -> dict[str, float]:
    """Calibrate in a new process with one thread.

    Args:
        feeder: The feeder as filed.
        readings: A readings table.

    Returns:
        The CPU `seconds`, the whole process's `peak_mb`, and how many `phases` were moved.
    """
    with ProcessPoolExecutor(1) as process:
        return process.submit(_calibrate, feeder, readings).result()


def command_cost(feeder: str, readings: pd.DataFrame) -> dict[str, float]:
    """Run the whole `dsse estimate`, from a CSV file to the tables and the report, on one thread.

    Args:
        feeder: A bundled name, or the path of a model.
        readings: A readings table.

    Returns:
        The CPU `seconds` and the `peak_mb` of its process.
    """
    with TemporaryDirectory() as scratch:
        export, out, log = (Path(scratch) / name for name in ("export.csv", "result", "log"))
        readings.to_csv(export, index=False)
        command = [sys.executable, "-m", "dsse_lib", "estimate", feeder, export, "--out", out]
        seconds, peak_mb, settings = 0.0, 0.0, os.environ | ONE_THREAD
        with (
            log.open("w") as said,
            psutil.Popen(command, stdout=said, stderr=said, env=settings) as job,
        ):
            while job.poll() is None:
                with suppress(psutil.NoSuchProcess):
                    peak_mb = max(peak_mb, job.memory_info().rss / 1e6)
                    seconds = sum(job.cpu_times()[:2])
                sleep(_SAMPLE_SECONDS)
        if job.returncode:
            raise InputError(f"dsse estimate failed: {log.read_text().strip()}")
    return {"seconds": seconds, "peak_mb": peak_mb}


@contextmanager
def _on_one_thread() -> Iterator[list[float]]:
    """Yield a list whose one entry follows the process's peak memory in MB."""
    peak_mb, finished = [0.0], Event()

    def watch_memory() -> None:
        process = psutil.Process()
        while True:
            peak_mb[0] = max(peak_mb[0], process.memory_info().rss / 1e6)
            if finished.wait(_SAMPLE_SECONDS):
                return

    with ThreadPoolExecutor(1) as thread, threadpool_limits(1):
        thread.submit(watch_memory)
        try:
            yield peak_mb
        finally:
            finished.set()


def _calibrate(feeder: Feeder, readings: pd.DataFrame) -> dict[str, float]:
    with _on_one_thread() as peak_mb, warnings.catch_warnings(action="ignore"):
        calibration, seconds = timed(calibrate, feeder, readings)
    phases = (calibration.corrections["kind"] == "phase").sum()
    return {"seconds": seconds, "peak_mb": peak_mb[0], "phases": phases}


def _follow(feeder: Feeder, paths: list[Path], exact: bool | None) -> list[tuple]:
    rows = []
    with _on_one_thread() as peak_mb:
        tracker = Tracker(feeder, exact=exact)
        for path in paths:
            table, vm_pu = pd.read_pickle(path)
            estimate, seconds = timed(tracker.update, table)
            scores = (
                rmse(estimate.vm_pu, vm_pu),
                coverage(estimate.vm_pu, vm_pu, estimate.vm_std_pu),
            )
            rows.append((len(vm_pu), seconds / len(vm_pu), peak_mb[0], *scores))
    return rows
