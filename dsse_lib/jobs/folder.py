"""The files in the folder of `dsse estimate` that this run does not write."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

from dsse_lib.errors import InputError
from dsse_lib.jobs.job import FORECAST, FORMATS, OUTPUTS, TABLES, Job
from dsse_lib.writing.ownership import is_among, is_ours

_SIDE_TABLES = ("settings", "meters")  # people give these names to their own files
_RESULTS = {f"{table}.{format}" for table in TABLES for format in FORMATS} | {"report.html"}
_FORECASTS = [f"{FORECAST}.{format}" for format in FORMATS]


def with_final_outputs(job: Job) -> Job:
    """Add the forecast, and leave out the default side tables whose names the user has taken."""
    outputs = list(job.outputs)
    for name in _SIDE_TABLES if job.outputs == OUTPUTS else ():
        if _is_spared(path := job.out / job.file_name(name), job):
            outputs.remove(name)
            warnings.warn(
                f"{path} is yours and stays as it is, so the table `{name}` is not written. "
                "Change --out for it.",
                stacklevel=2,
            )
    if job.ahead is not None and FORECAST not in outputs:
        outputs.append(FORECAST)
    return replace(job, outputs=tuple(outputs))


def check_state_path(state: Path, job: Job) -> None:
    """Refuse a state that would take the place of an input or of the results."""
    real, out = Path(os.path.realpath(state)), Path(os.path.realpath(job.out))
    is_result = real.parent == out and real.name.lower() in (*_RESULTS, *_FORECASTS)
    if is_result or out.is_relative_to(real) or is_among(state, job.inputs):
        place = "an input" if is_among(state, job.inputs) else "where results go"
        raise InputError(f"--state {state} is {place}. Name a file of its own.", file=state)


def older_forecasts(job: Job, written: list[str]) -> list[str]:
    """Return the forecasts that have to go, since they would pass for ones from this run."""
    return [name for name in _FORECASTS if name not in written and (job.out / name).exists()]


def warn_of_older(job: Job, written: list[str], forecasts: list[str]) -> None:
    """Say what became of the `older_forecasts`, and which other results are not from this run."""
    for path in (job.out / name for name in forecasts if not is_among(job.out / name, job.inputs)):
        fate = "is left as it is" if path.exists() else "was removed"
        warnings.warn(f"{path} is not from this run, and {fate}.", stacklevel=2)
    left = (job.out / name for name in sorted(_RESULTS - {*written}))
    if older := [path.name for path in left if path.exists() and not _is_spared(path, job)]:
        warnings.warn(
            f"Not from this run, and left in {job.out}: {', '.join(older)}.", stacklevel=2
        )


def _is_spared(path: Path, job: Job) -> bool:
    """Return whether a file only shares a side table's name, as a map called meters.csv does."""
    is_taken = path.stem in _SIDE_TABLES and os.path.lexists(path)
    return is_taken and (is_among(path, job.inputs) or not is_ours(path))
