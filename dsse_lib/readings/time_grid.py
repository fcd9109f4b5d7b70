"""Puts readings whose clocks differ on one grid of times."""

from datetime import timedelta

import numpy as np
import pandas as pd

from dsse_lib.errors import InputError
from dsse_lib.readings.clock import SAME_TICK, usual_step_min
from dsse_lib.readings.table import SETTINGS, sensor_columns

StepLike = str | timedelta | np.timedelta64
OFF_GRID = "another reading of the same sensor is nearer to that time of the grid"
_LONGEST_FILL = pd.Timedelta(days=1)
_MOST_FILLED = 100  # grid times for each time that has readings
_STAMPS_PER_STEP = 1.5


def as_step(step: StepLike) -> pd.Timedelta:
    """Return the length of a step, or say what is wrong with it."""
    has_unit = isinstance(step, timedelta | np.timedelta64) or str(step).strip()[-1:].isalpha()
    try:
        length = pd.Timedelta(step) if has_unit else pd.NaT
    except (ValueError, OverflowError):
        length = pd.NaT
    if not length >= pd.Timedelta(milliseconds=1):
        raise InputError(
            f"The step cannot be {step!r}. Give a length with its unit, as 15min or 30s."
        )
    return length


def on_grid(table: pd.DataFrame, step: pd.Timedelta) -> pd.DataFrame:
    """Return a readings table with each time moved to the nearest multiple of `step`.

    Of a sensor's readings that meet there the nearest is kept, and of a setting's the last.
    """
    labels, table = table.index, table.reset_index(drop=True)
    time = table["time"].dt.round(step)
    offset = table["time"] - time
    distance = offset.abs().mask(table["quantity"].isin(SETTINGS), -offset)
    table = table.assign(time=time, received=table["received"].dt.round(step))
    meeting = [table[name] for name in ("time", *sensor_columns(table))]
    nearest = distance.groupby(meeting).transform("min")
    return table.set_axis(labels)[(distance == nearest).to_numpy()]


def filled(times: pd.DatetimeIndex, step: pd.Timedelta, check: bool = True) -> pd.DatetimeIndex:
    """Return sorted times of a grid with those between them, but for breaks of more than a day."""
    gaps = times[1:] - times[:-1]
    counts = np.append(np.where(gaps <= _LONGEST_FILL, gaps // step, 1), 1)[: len(times)]
    if check and len(times) > 2 and np.median(counts) > _MOST_FILLED:
        raise InputError(
            f"The step of {step.total_seconds():g} s is far shorter than the time between "
            "readings. Give a longer one."
        )
    later = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return times.repeat(counts) + later * step


def step_min_of(table: pd.DataFrame) -> float:
    """Return the usual minutes between a table's steps, or 0 if no sensor is read twice."""
    minutes = _minutes(table)
    sensor = [table[name] for name in sensor_columns(table)]
    intervals_min = minutes.sort_values().groupby(sensor).diff()
    return usual_step_min(np.diff(np.unique(minutes)), intervals_min[intervals_min > 0].to_numpy())


def _minutes(table: pd.DataFrame) -> pd.Series:
    return (table["time"] - table["time"].min()) / pd.Timedelta(minutes=1)


def skew_note(table: pd.DataFrame) -> str:
    """Return advice if the meters' clocks scatter each step over several stamps, or else ""."""
    gaps_min, step_min = np.diff(np.unique(_minutes(table))), step_min_of(table)
    n_steps = np.count_nonzero(gaps_min >= SAME_TICK * step_min) + 1
    if len(gaps_min) + 1 < _STAMPS_PER_STEP * n_steps:
        return ""
    starts = np.cumsum(gaps_min)[gaps_min >= SAME_TICK * step_min]
    seconds = round(60 * np.median(np.diff(starts))) if len(starts) > 1 else round(60 * step_min)
    step = f"{round(seconds / 60)}min" if seconds >= 55 else f"{max(seconds, 1)}s"
    return (
        f"The meters' clocks differ, so about {n_steps:,} steps have {len(gaps_min) + 1:,} time "
        f"stamps, each with its own estimate. Add --step {step} to put them on one grid."
    )
