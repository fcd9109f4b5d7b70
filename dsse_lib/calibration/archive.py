"""An archive of readings as a table of steps by channels, which is what a calibration uses."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.network.controls import movable_settings
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.topology import Tree
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.stream import Stream, apply_settings
from dsse_lib.readings.table import POWERS, SETTINGS, Key
from dsse_lib.readings.time_grid import step_min_of

_LEAST_STEP_MIN = 10.0  # a mean over this long hides skewed clocks and dead bands
_FROZEN_HOURS = 6.0
_POSSIBLE_PU = 0.3  # a voltage's distance from its base
_SPIKE = 20.0  # times a channel's 99th percentile
_FEWEST_READINGS = 6


@dataclass(frozen=True, eq=False)
class Archive:
    """The mean `values` (T, M) of the channels `keys` in each step, NaN where there is none.

    `feeder` has the switches and fixed taps as they were `reported` in those steps. `others` are
    the channels that are not used: ammeters, angles, and those with too few sound readings.
    """

    feeder: Feeder
    times: pd.DatetimeIndex
    step: pd.Timedelta
    keys: list[Key]
    values: NDArray
    others: list[Key]
    reported: frozenset[str]
    notes: tuple[str, ...]

    def take(self, steps: NDArray | slice) -> "Archive":
        """Return some of the steps."""
        return replace(self, times=self.times[steps], values=self.values[steps])

    def without(self, is_faulty: NDArray) -> "Archive":
        """Return the archive less the readings that are marked (T, M)."""
        return replace(self, values=np.where(is_faulty, np.nan, self.values))


def archive_of(feeder: Feeder, readings: pd.DataFrame, step: pd.Timedelta | None) -> Archive:
    """Return the usable voltages and powers of a readings table, by default on their own step."""
    names = readings["element"]  # a switch's own name says more than that of its branch
    names = names.map(feeder.aliases).fillna(names).mask(readings["quantity"].isin(SETTINGS), names)
    stream = Stream(feeder, readings.assign(element=names, received=pd.NaT))
    sensors, table = stream.sensors, stream.table.assign(row=stream.rows)
    is_used = (sensors.is_voltage & ~sensors.is_neutral) | np.isin(sensors.quantity, POWERS)
    usable = table[is_used[stream.rows]]
    usable = usable[~_is_faulty(usable, sensors)]
    step = step or _usual_step(usable)
    # A mean is stamped with its end, and clocks run a little late as well as early.
    ends = (usable["time"] - step / 20).dt.ceil(step)
    cells = usable["value"].groupby([ends, usable["row"]]).mean().unstack()
    cells = cells.loc[:, cells.count() >= min(_FEWEST_READINGS, len(cells))]
    reports, notes = table[stream.is_setting], []
    state, is_kept = _commonest_state(feeder, sensors, reports, pd.DatetimeIndex(cells.index))
    if not is_kept.all():
        notes.append(
            f"{np.count_nonzero(~is_kept):,} of {len(cells):,} steps were left out, in which "
            "switches or fixed taps were reported in other states than their usual ones."
        )
    if dropped := int(is_used[stream.rows].sum() - len(usable)):
        notes.append(f"{dropped:,} readings were left out as frozen, impossible or spikes.")
    cells = cells[is_kept].dropna(how="all").dropna(how="all", axis=1)
    unused = np.setdiff1d(np.flatnonzero(~sensors.is_setting), cells.columns)
    others = [sensors.keys[row] for row in unused]
    reported = frozenset(feeder.aliases.get(name, name) for name in reports["element"].unique())
    keys, times = [sensors.keys[row] for row in cells.columns], pd.DatetimeIndex(cells.index)
    return Archive(state, times, step, keys, cells.to_numpy(float), others, reported, (*notes,))


def _is_faulty(table: pd.DataFrame, sensors: Sensors) -> NDArray:
    """Mark impossible voltages, spikes, and values that stay the same for hours."""
    rows, value, size = table["row"].to_numpy(), table["value"], sensors.size[table["row"]]
    is_voltage = sensors.is_voltage[rows]
    run = value.groupby(rows).diff().ne(0).groupby(rows).cumsum()
    times = table["time"].groupby([rows, run])
    lasts = times.transform("max") - times.transform("min") >= pd.Timedelta(hours=_FROZEN_HOURS)
    is_frozen = lasts & (is_voltage | (value != 0))  # solar panels do rest all night
    usual = value.abs().groupby(rows).transform("quantile", 0.99)
    is_spike = value.abs() > _SPIKE * np.maximum(usual, size)
    is_impossible = is_voltage & (np.abs(value / size - 1) > _POSSIBLE_PU)
    return (is_frozen | is_spike | is_impossible).to_numpy()


def _usual_step(table: pd.DataFrame) -> pd.Timedelta:
    """Return the step of the readings, or the length of the means if that is longer."""
    means_min = table.groupby(["quantity", "row"])["minutes"].median().groupby("quantity").median()
    step_min = max(round(max([step_min_of(table), *means_min])), 1)
    return pd.Timedelta(minutes=step_min * np.ceil(_LEAST_STEP_MIN / step_min))


def _commonest_state(
    feeder: Feeder, sensors: Sensors, reports: pd.DataFrame, times: pd.DatetimeIndex
) -> tuple[Feeder, NDArray]:
    """Return the feeder as it was reported most of the time, and at which times it was so.

    Regulators and capacitors move too often for that, and are estimated at each step.
    """
    moving = {name for name, _ in movable_settings(feeder, Tree(feeder))}
    reports = reports[[feeder.aliases.get(name, name) not in moving for name in reports["element"]]]
    if reports.empty or times.empty:
        return feeder, np.ones(len(times), bool)
    states = [feeder]
    for row, value in zip(reports["row"], reports["value"], strict=True):
        states.append(apply_settings(states[-1], sensors, np.array([row]), np.array([value])))
    named = sorted({feeder.branch_index[feeder.aliases.get(n, n)] for n in reports["element"]})
    keys = [[(s.branches[k].gaps, s.branches[k].taps) for k in named] for s in states]
    number = pd.factorize(pd.Series(map(tuple, keys)))[0]
    at_times = number[pd.DatetimeIndex(reports["time"]).searchsorted(times, "right")]
    commonest = np.bincount(at_times).argmax()
    return states[(number == commonest).argmax()], at_times == commonest
