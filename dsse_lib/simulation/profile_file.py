"""Read a user's own load or sun profiles. data/README.md describes the file."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.readings.account import Account
from dsse_lib.readings.files import vocabulary as words
from dsse_lib.readings.files.day_rows import stack_intervals
from dsse_lib.readings.files.grid import Column, Grid, quoted
from dsse_lib.readings.files.header import find_table
from dsse_lib.readings.files.labels import meaning_of
from dsse_lib.readings.files.numbers import holds_numbers, is_number, read_numbers
from dsse_lib.readings.files.opening import open_grids
from dsse_lib.readings.files.time_columns import (
    as_time_columns,
    choose_date_order,
    choose_moments,
    refuse_time,
)
from dsse_lib.readings.options import ReadOptions
from dsse_lib.readings.reader import read_with_account

MINUTES_PER_DAY = 1440
_LONGEST_GAP_MINUTES = 60  # as long as the hour that clocks skip in spring
_LONGEST_STEP_MINUTES = 60
_KVAR_PER_KW = 1 / 3  # any constant will do: loads are scaled to their nominal p and q
_METER_WORDS = (words.SUPPLY_POINT, words.METER, words.IDENTIFIER, re.compile("^(house|home|name)"))
_INSTEAD_OF_OPTIONS = (
    " A profile file takes no options: save it as UTF-8, with times as 2024-05-06 13:15 and "
    "numbers as 1234.5."
)


def read_days(path: str | Path) -> tuple[pd.DatetimeIndex, NDArray, NDArray]:
    """Return dates (D,), active and reactive power (D, 1440): a row per series and whole day.

    Days run by the clock as written. Values are interpolated or averaged to one a minute.
    """
    account = Account()
    try:
        grids = open_grids(Path(path), ReadOptions(), account)
        tables = [
            table for grid in grids if (table := find_table(grid, account)) and len(table.rows)
        ]
        if not tables:
            raise InputError(
                f"{path}: no rows with times were found. Give a column of times such as "
                "2024-05-06 13:15, and a column of powers for each house."
            )
        series = [s for table in tables for s in _series(stack_intervals(table, None, ()), account)]
        if any(_has_repeats(powers) for _, powers in series) or _has_both_directions(series):
            series, account = _utility_export(path)
    except InputError as error:
        if " --" in str(error):
            raise InputError(f"{error}{_INSTEAD_OF_OPTIONS}") from None
        raise
    found = [_whole_days(powers, str(path), name) for name, powers in series]
    days = [day for own, _ in found for day in own]
    broken = [label for _, own in found for label in own]
    account.add(str(path), "skipped", len(broken), f"days with a gap: {quoted(broken)}")
    if not days:
        raise InputError(
            f"{path}: no series has a whole day, from midnight to midnight with no gap longer "
            f"than {_LONGEST_GAP_MINUTES} minutes. Give a longer period."
        )
    for line in account.cautions():
        warnings.warn(line, stacklevel=2)
    dates, p_kw, q_kvar = zip(*days, strict=True)
    return pd.DatetimeIndex(dates), np.array(p_kw), np.array(q_kvar)


def _series(table: Grid, account: Account) -> list[tuple[str, pd.DataFrame]]:
    """Return each series' name, and its columns p and q by microseconds on the clock."""
    times = [time for column in table.columns for time in as_time_columns(column)]
    side, moment = next(iter(choose_moments(table, times).items()))
    others = [c for c in table.columns if c.sample and all(c is not t.column for t in times)]
    meter = next((column for column in others if _names_meters(column)), None)
    columns = [c for c in others if c is not meter and _holds_powers(c)]
    if not columns:
        raise table.error(
            f"no column holds powers; the columns are {quoted(c.header for c in table.columns)}. "
            "Give a column of kW for each house."
        )
    timed = moment.date.valid & moment.clock.valid
    for index in np.flatnonzero(~timed).tolist():  # blank rows, remarks and totals may lack a time
        is_total = any(words.TOTAL.search(words.fold(cell)) for cell in table.row(index))
        if not is_total and any(is_number(column.text(index)) for column in columns):
            raise refuse_time(
                table, moment.clock if moment.date.valid[index] else moment.date, index
            )
    if moment.clock.kind == "period":
        raise table.error("its intervals are numbered. Give clock times, as 2024-05-06 13:15.")
    rows = np.flatnonzero(timed)
    wall = moment.wall(choose_date_order(table, [moment], rows, None, account)[0])[rows]
    if side == "end" and len(steps := np.diff(np.unique(wall))):
        wall = wall - steps.min()
    unused = [c.header for c in others if c.header and c is not meter and c not in columns]
    account.add(table.source, "skipped", len(unused), f"columns of no power: {quoted(unused)}")

    table = table.take(rows) if len(rows) < len(timed) else table
    taken = [Column(c.header, c.cells.take(rows)) for c in columns]
    values = dict(zip(taken, read_numbers(table, taken, None, account), strict=True))
    groups = pd.Series(rows).groupby(meter.codes[rows] if meter else 0 * rows).indices
    series = []
    for active, reactive in _pairs(table, taken):
        p = _in_kilo(active, values[active])
        q = _in_kilo(reactive, values[reactive]) if reactive else _KVAR_PER_KW * p
        powers = pd.DataFrame({"p": p, "q": q}, wall)
        for code, own in groups.items():
            name = f"{active.header} of {meter.texts[code]}" if meter else active.header
            series.append((name, powers.iloc[own].dropna()))
    return series


def _names_meters(column: Column) -> bool:
    """Return whether a column tells apart the houses of a file with a row per house and time."""
    header = words.fold(column.header)
    is_named = any(pattern.search(header) for pattern in _METER_WORDS)
    if not is_named or re.search(r"\d", header) or meaning_of(column.header).names_values:
        return False
    # Watts under "House" are whole numbers too, but a meter's number recurs at every time.
    recurs = len(column.texts) * 24 <= len(column.codes) and np.bincount(column.codes).min() >= 12
    return not holds_numbers(column) or (recurs and all(map(str.isdigit, column.sample)))


def _holds_powers(column: Column) -> bool:
    meaning = meaning_of(column.header)
    is_row_number = words.fold(column.header) in ("", "index", "unnamed 0") and all(
        text.isdigit() for text in column.sample
    )
    is_other = meaning.family in ("voltage", "current") or meaning.foreign
    if meaning.unit:
        is_other |= meaning.unit.quantity in ("vm_v", "vm_pu", "va_deg", "i_a") and bool(
            re.search(r"[(\[]|^(vm|va|i)_", column.header)  # "House A" is no current
        )
    return holds_numbers(column) and not is_other and not is_row_number


def _pairs(table: Grid, columns: list[Column]) -> list[tuple[Column, Column | None]]:
    """Pair the k-th column of active power with the k-th of reactive power, if there are any."""

    def is_reactive(column: Column) -> bool:
        meaning = meaning_of(column.header)
        return meaning.family == "reactive" or bool(
            meaning.unit and meaning.unit.quantity == "q_kvar"
        )

    active, reactive = ([c for c in columns if is_reactive(c) == kind] for kind in (False, True))
    if not reactive:
        return [(column, None) for column in active]
    if len(active) != len(reactive):
        raise table.error(
            f"it has {len(active)} columns of active power and {len(reactive)} of reactive power "
            f"({quoted(c.header for c in reactive)}). Give one for each house, in the same "
            "order, or none."
        )
    return list(zip(active, reactive, strict=True))


def _in_kilo(column: Column, values: NDArray) -> NDArray:
    unit = meaning_of(column.header).unit
    return values * 10.0**unit.exponent if unit and unit.quantity in ("p_kw", "q_kvar") else values


def _has_repeats(powers: pd.DataFrame) -> bool:
    """Return whether times have several values, beyond the hour a year that clocks repeat."""
    times = powers.reset_index().drop_duplicates()["index"]
    hours = pd.to_datetime(times[times.duplicated()], unit="us").dt.floor("h").drop_duplicates()
    return bool((hours.dt.year.value_counts() > 2).any())


def _has_both_directions(series: list[tuple[str, pd.DataFrame]]) -> bool:
    """Return whether the columns are the import and export of a meter, and not two houses."""
    return {meaning_of(name).direction for name, _ in series} == {"import", "export"}


def _utility_export(path: str | Path) -> tuple[list[tuple[str, pd.DataFrame]], Account]:
    """Return the net power of one meter that has a row or column for each of its registers."""
    try:
        table, account = read_with_account(path, element="load.profile")
    except InputError as error:
        raise InputError(
            f"{path}: many times have several values. Give each house one column of net power, or "
            f"name it in a column `meter`. It is no export of one meter either: {error}"
        ) from None
    starts = pd.DatetimeIndex(table["time"] - pd.to_timedelta(table["minutes"], "min"))
    powers = table.assign(start=starts.as_unit("us").asi8).pivot_table(
        "value", "start", "quantity", aggfunc="sum"
    )
    p = powers.get("p_kw", pd.Series(dtype=float))
    q = powers.get("q_kvar", _KVAR_PER_KW * p)
    return [("the meter", pd.DataFrame({"p": p, "q": q}).dropna())], account


def _whole_days(
    powers: pd.DataFrame, source: str, name: str
) -> tuple[list[tuple[pd.Timestamp, NDArray, NDArray]], list[str]]:
    """Return the date, p (1440,) and q (1440,) of each whole day, and labels for the others."""
    place = f"{source}, {quoted([name])}"
    by_minute = powers.groupby(powers.index // 60_000_000).mean()
    minutes = by_minute.index.to_numpy()
    if len(minutes) < 2:
        return [], [name]
    gaps = np.diff(minutes)
    step = int(np.median(gaps))
    if step > _LONGEST_STEP_MINUTES:
        raise InputError(f"{place}: its values are {step} minutes apart. Give one an hour or more.")
    changes = np.diff(by_minute["p"])
    if (changes >= 0).all() and (changes > 0).mean() > 0.5 and len(changes) > 20:
        raise InputError(
            f"{place}: its values never fall, as those of an energy counter. Give the power, or "
            "the energy of each interval."
        )
    days, broken = [], []
    for date in np.unique(minutes // MINUTES_PER_DAY):
        midnight = pd.Timestamp(int(date), unit="D")
        grid = date * MINUTES_PER_DAY + np.arange(MINUTES_PER_DAY)
        inside = minutes[slice(*np.searchsorted(minutes, [grid[0], grid[-1] + 1]))]
        if (
            np.diff(np.r_[grid[0] - step, inside, grid[-1] + 1]).max()
            <= _LONGEST_GAP_MINUTES + step
        ):
            p, q = (np.interp(grid, minutes, by_minute[part]) for part in "pq")
            days.append((midnight, p, q))
        elif len(inside) > 1:  # one value at the last midnight only closes the day before
            broken.append(f"{midnight.date()} of {name}")
    return days, broken
