"""A readings table as an estimator gets it: one instant after another, never the future."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.locating import locate
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.sides import with_usual_sides
from dsse_lib.readings.table import Key, arrays_of, as_table
from dsse_lib.readings.time_grid import filled, on_grid
from dsse_lib.readings.zero_injections import without_zero_injections

TAP_RANGE = (0.5, 1.5)


@dataclass(frozen=True, eq=False)
class Instant:
    """The m measurements that became known at one time, oldest first."""

    time: pd.Timestamp
    feeder: Feeder  # with the taps and switch states reported so far
    index: NDArray  # (m,) rows of `Stream.table`
    rows: NDArray  # (m,) rows of `Stream.sensors`
    values: NDArray
    sigmas: NDArray


class Stream:
    """Readings grouped by the first distinct reading time at which each is known.

    `table` holds the readings in a canonical order, so the order of the input does not matter, with
    class 1 sigmas where none is given and one copy of a reading that was sent twice. Its rows
    `bounds[t]:bounds[t + 1]` become known at `times[t]`; `pending` holds those received after the
    last time. `rows` is each reading's row in `sensors`, and `columns` is `table` as arrays.

    Args:
        feeder: The feeder that the readings are of.
        readings: A table with the columns of the readings table.
        sensors: Those of an earlier stream that this one continues.
        now: The last of that stream's times.
        step: If given, the times are those of this grid, with readings or without.
        checked: Whether the readings are in their standard form already, which saves checking them
            again.
    """

    def __init__(
        self,
        feeder: Feeder,
        readings: pd.DataFrame,
        sensors: Sensors | None = None,
        now: pd.Timestamp | None = None,
        step: pd.Timedelta | None = None,
        *,
        checked: bool = False,
    ) -> None:
        table = readings if checked else checked_table(feeder, readings)
        table = table if step is None else on_grid(table, step)
        times = pd.DatetimeIndex(table["time"])
        times = times[np.unique(times.asi8, return_index=True)[1]]
        if now is not None:
            later = times[times > now]
            times = later if len(later) else pd.DatetimeIndex([now])
        if step is not None and now is not None and times[0] > now:
            times = filled(times.insert(0, now), step, check=False)[1:]  # the step is settled
        elif step is not None:
            times = filled(times, step)
        table, keys, code = without_zero_injections(feeder, table)
        columns = arrays_of(table)
        taken_ns = columns["time"].asi8
        known_ns = np.maximum(taken_ns, columns["received"].asi8)  # NaT is least
        instant = np.searchsorted(times.as_unit("ns").asi8, known_ns)
        if sensors is None or any(key not in sensors.row_of for key in keys):
            sensors = sensors_of(feeder, table, keys, code, sensors)
        rows = np.array([sensors.row_of[key] for key in keys], int)[code]

        # Some meters sign a current by the direction of its power; the sensors give magnitudes.
        values, given = columns["value"], columns["sigma"]
        values = np.where(sensors.quantity[rows] == "i_a", np.abs(values), values)
        sigmas = np.where(np.isnan(given), sensors.class_1_sigma(rows, values), given)
        least = 1e-7 * sensors.size[rows]  # no reading is exact
        columns |= {"value": values, "sigma": np.maximum(sigmas, least)}
        order = np.lexsort((sigmas, columns["minutes"], values, code, taken_ns, instant))
        by_sensor = np.lexsort((taken_ns, rows))
        if ((np.diff(rows[by_sensor]) == 0) & (np.diff(taken_ns[by_sensor]) == 0)).any():
            copies = table[["time", "minutes"]].assign(sensor=rows, value=values).take(order)
            order = order[~copies.duplicated().to_numpy()]
        self.feeder, self.sensors, self.times = feeder, sensors, times
        self.bounds = np.searchsorted(instant[order], np.arange(len(times) + 1))
        known, waiting = np.split(order, self.bounds[-1:])
        self.columns = {name: column[known] for name, column in columns.items()}
        pending = {name: column[waiting] for name, column in columns.items()}
        self.pending = pd.DataFrame(pending, waiting, copy=False)
        self.rows, self.taken_ns = rows[known], taken_ns[known]
        self.is_setting = sensors.is_setting[self.rows]

    @cached_property
    def table(self) -> pd.DataFrame:
        """The readings that become known at the `times`."""
        return pd.DataFrame(self.columns, copy=False)

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Instant]:
        feeder = self.feeder
        values, sigmas = self.table["value"].to_numpy(), self.table["sigma"].to_numpy()
        for time, start, stop in zip(self.times, self.bounds[:-1], self.bounds[1:], strict=True):
            index = np.arange(start, stop)
            settings, index = index[self.is_setting[index]], index[~self.is_setting[index]]
            feeder = apply_settings(feeder, self.sensors, self.rows[settings], values[settings])
            yield Instant(time, feeder, index, self.rows[index], values[index], sigmas[index])


def checked_table(feeder: Feeder, readings: pd.DataFrame) -> pd.DataFrame:
    """Return the readings in their standard form, with the labels of their rows."""
    return with_usual_sides(feeder, as_table(readings, keep_index=True))


def sensors_of(
    feeder: Feeder,
    table: pd.DataFrame,
    keys: list[Key],
    number: NDArray,
    known: Sensors | None = None,
) -> Sensors:
    """Place a table's `numbered_sensors`. An error has the first row of the one at fault."""
    try:
        return Sensors(feeder, keys, known)
    except InputError:
        for row in np.sort(np.unique(number, return_index=True)[1]):
            try:
                locate(feeder, *keys[number[row]])
            except InputError as error:
                error.row = table.index[row]
                raise error from None
        raise


def is_possible_setting(quantity: str, value: float) -> bool:
    """Return whether a value can be a tap ratio in p.u. or a switch state."""
    return TAP_RANGE[0] <= value <= TAP_RANGE[1] if quantity == "tap" else value in (0, 1)


def apply_settings(feeder: Feeder, sensors: Sensors, rows: NDArray, values: NDArray) -> Feeder:
    """Return the feeder with the reported taps and switch states; itself if nothing changes."""
    reported: dict[Key, float] = {}
    for row, value in zip(rows, values, strict=True):
        if is_possible_setting(sensors.quantity[row], value):
            reported.pop(key := as_setting(sensors.keys[row]), None)  # so that the newest acts last
            reported[key] = value
    return feeder.with_settings(reported) if reported else feeder


def as_setting(key: Key) -> Key:
    """Return a sensor's key in the order of `Feeder.with_settings`."""
    element, phase, quantity, *side = key
    return element, quantity, phase, *side
