"""The readings table in the one form that estimators take."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.readings import units
from dsse_lib.readings.phases import SIDES, TO_NEUTRAL, phase_named
from dsse_lib.readings.units import POWERS as POWERS

COLUMNS = ("time", "element", "phase", "quantity", "value", "sigma", "minutes", "received")
SENSOR = ["element", "phase", "quantity"]  # the columns that name one, with `side` if there is one
Key = tuple[str, ...]  # a sensor's element, phase and quantity, and then its side if it has one
SETTINGS = ("tap", "closed")
VOLTAGES = ("vm_v", "vm_pu", "va_deg")
QUANTITIES = (*POWERS, *VOLTAGES, "i_a", *SETTINGS)
CONVERSIONS = {  # the quantity and the factor; an energy is also divided by its minutes
    name: (unit.quantity, unit.factor * 10.0**unit.exponent * (60 if unit.energy else 1))
    for name, unit in units.QUANTITIES.items()
    if name not in QUANTITIES
}

_AS_GOOD_AS_INFINITE = 1e60  # the largest float often stands for "missing", and would overflow


def as_table(readings: pd.DataFrame, *, keep_index: bool = False) -> pd.DataFrame:
    """Return the readings with all of `COLUMNS`, in `QUANTITIES`, without rows that have no value.

    Times are in UTC, or naive if they came so; names are lower case; `phase` is "" for a total,
    `sigma` NaN where not given, `minutes` 0 for an instant, and `received` NaT where on time.
    A last column `side`, "" for a branch's default end, is there only if some reading has one.
    With `keep_index` the rows keep their labels, by which an error can point at one.
    """
    if not isinstance(readings, pd.DataFrame):
        raise InputError("Readings must be a DataFrame; read a file with read_readings first.")
    for name in ("time", "element", "quantity", "value"):
        if name not in readings:
            raise InputError(f"The readings have no column {name!r}.")
    value = _numbers(readings, "value")
    if np.isnan(value).any():
        readings, value = readings[~np.isnan(value)], value[~np.isnan(value)]
    time, quantity = _times(readings, "time"), _names(readings, "quantity")
    sigma, minutes = _numbers(readings, "sigma"), np.nan_to_num(_numbers(readings, "minutes"))

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            row = readings.iloc[int(np.argmax(bad))]
            message = f"The reading of {row['element']} at {row['time']} {cause}."
            raise InputError(message, row=row.name, element=str(row["element"]).strip().lower())

    refuse(time.isna(), "has no time")
    infinite = np.fmax(np.abs(value), np.fmax(sigma, minutes)) > _AS_GOOD_AS_INFINITE
    refuse(infinite, "is infinite; leave a missing value empty")
    refuse(sigma < 0, "has a negative sigma; give a standard deviation or leave it empty")
    refuse(minutes < 0, "has negative minutes; give the length of the averaging interval")
    for name in sorted(set(quantity) - set(QUANTITIES)):
        rows = quantity == name
        if name not in CONVERSIONS:
            hint = did_you_mean(name, [*QUANTITIES, *CONVERSIONS])
            refuse(rows, f"has the unknown quantity {name!r}.{hint}".rstrip("."))
        is_energy = units.QUANTITIES[name].energy
        refuse(rows & (minutes == 0) & is_energy, "is an energy, so it needs `minutes`")
        quantity[rows], factor = CONVERSIONS[name]
        scale = factor / minutes[rows] if is_energy else factor
        value[rows] *= scale
        sigma[rows] *= scale
    received = _times(readings, "received")
    if received.isna().all():
        received = pd.DatetimeIndex(np.full(len(time), "NaT", "datetime64[ns]"), tz=time.tz)
    elif (received.tz is None) != (time.tz is None):
        raise InputError("Give both `time` and `received` with a time zone, or both without.")
    element, phase = _names(readings, "element"), _phases(readings, quantity)
    taken, known = time.array.copy(), received.array.copy()  # the other columns are copies already
    columns = (taken, element, phase, quantity, value, sigma, minutes, known)
    table = dict(zip(COLUMNS, columns, strict=True))
    if "side" in readings and (side := _names(readings, "side")).any():
        for name in sorted(set(side) - {"", *SIDES}):
            refuse(side == name, f"has the unknown side {name!r}. Give {', '.join(SIDES)} or none")
        table["side"] = side
    return pd.DataFrame(table, index=readings.index if keep_index else None, copy=False)


def sensor_columns(table: pd.DataFrame | Mapping[str, Any]) -> list[str]:
    """Return the columns that name a sensor in this table."""
    return [*SENSOR, "side"] if "side" in table else SENSOR


def as_key(parts: Iterable[str]) -> Key:
    """Return the key of a sensor from the values of its `sensor_columns`."""
    key = tuple(parts)
    return key if key[-1] else key[:3]


def place_name(element: str, phase: str, side: str = "") -> str:
    """Return `line.main a (to side)`, for a message."""
    return " ".join(filter(None, (element, phase, side and f"({side} side)")))


def key_table(keys: Iterable[Key], **more: NDArray) -> pd.DataFrame:
    """Return a row for each key, with a column `side` only if one has a side, and then `more`."""
    *names, side = np.array([(*key, "")[:4] for key in keys], object).reshape(-1, 4).T
    columns = dict(zip(SENSOR, names, strict=True)) | ({"side": side} if side.any() else {})
    return pd.DataFrame(columns | more, copy=False)


def arrays_of(table: pd.DataFrame) -> dict[str, Any]:
    """Return a table's columns as arrays. On a few rows these are far quicker than the table."""
    return {
        str(name): column.array if column.dtype.kind == "M" else column.to_numpy()
        for name, column in table.items()
    }


def numbered_sensors(table: pd.DataFrame) -> tuple[list[Key], NDArray]:
    """Return the keys of a table's sensors in sorted order, and each row's number among them."""
    columns = (pd.factorize(table[name].to_numpy(), sort=True) for name in sensor_columns(table))
    codes, names = zip(*columns, strict=True)
    shape = [max(len(distinct), 1) for distinct in names]
    distinct, number = np.unique(np.ravel_multi_index(codes, shape), return_inverse=True)
    parts = (n[c] for n, c in zip(names, np.unravel_index(distinct, shape), strict=True))
    return [*map(as_key, zip(*parts, strict=True))], number


def stacked(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Return the rows of several tables, of which only some may have a column `side`."""
    table = pd.concat(tables)
    return table.fillna({"side": ""}) if "side" in table else table


def _phases(readings: pd.DataFrame, quantity: NDArray) -> NDArray:
    """Return the phases in their one spelling. A name that is none, such as node 4, stays."""
    if "phase" not in readings:
        return np.full(len(readings), "", object)
    codes, distinct = pd.factorize(readings["phase"])  # a missing name has code -1
    written = [*(str(text).strip().lower().removesuffix(".0") for text in distinct), ""]
    named = [text if (phase := phase_named(text)) is None else phase for text in written]
    phases = np.array(named, object)[codes]
    for code, (text, phase) in enumerate(zip(written, named, strict=True)):
        if phase in TO_NEUTRAL:  # a power or a current is that of the phase's own wire
            phases[(codes == code) & ~np.isin(quantity, VOLTAGES)] = phase[0]
        elif (of_angle := phase_named(text, is_angle=True)) not in (phase, None):
            phases[(codes == code) & (quantity == "va_deg")] = of_angle
    return phases


def _numbers(readings: pd.DataFrame, name: str) -> np.ndarray:
    if name not in readings:
        return np.full(len(readings), np.nan)
    column = readings[name]
    try:
        if getattr(column, "dtype", None) == np.dtype(float):
            return column.to_numpy(copy=True)
        return pd.to_numeric(column).to_numpy(float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        wrong = readings[pd.to_numeric(column.astype(str), errors="coerce").isna() & column.notna()]
        raise InputError(
            f"The readings' column {name!r} must hold numbers: {error}",
            row=next(iter(wrong.index), None),
            element=next(iter(_names(wrong, "element")), None),
        ) from None


def _names(readings: pd.DataFrame, name: str) -> np.ndarray:
    codes, distinct = pd.factorize(readings[name])  # a missing name has code -1
    return np.array([*(str(text).strip().lower() for text in distinct), ""], object)[codes]


def _times(readings: pd.DataFrame, name: str) -> pd.DatetimeIndex:
    if name not in readings:
        return pd.DatetimeIndex(np.full(len(readings), "NaT", "datetime64[ns]"))
    column = readings[name]
    if not pd.api.types.is_datetime64_any_dtype(column):
        text = column.dropna().astype(str)
        zoned = text[text != ""].str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$")
        try:
            if zoned.any() != zoned.all() and len(zoned):
                raise ValueError("some have an offset from UTC and some have none")
            column = pd.to_datetime(column.astype("string"), format="ISO8601", utc=zoned.any())
        except ValueError as error:
            cause = str(error).splitlines()[0]
            raise InputError(f"The column {name!r} must hold ISO 8601 times: {cause}") from None
    times = pd.DatetimeIndex(column).as_unit("ns")
    return times if times.tz is None else times.tz_convert("UTC")
