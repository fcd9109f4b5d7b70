"""Read meter files into the readings table."""

import warnings
from collections.abc import Iterable
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.readings.account import Account
from dsse_lib.readings.files.combine import Combiner
from dsse_lib.readings.files.day_rows import stack_intervals
from dsse_lib.readings.files.grid import Grid, quoted
from dsse_lib.readings.files.header import find_table
from dsse_lib.readings.files.meter_map import MeterMap, read_meter_map
from dsse_lib.readings.files.nem12 import is_nem12, nem12_table
from dsse_lib.readings.files.opening import open_grids
from dsse_lib.readings.files.placing import place_channels
from dsse_lib.readings.files.sheet import Sheet, read_sheet
from dsse_lib.readings.files.stamps import MINUTE
from dsse_lib.readings.files.time_columns import AmbiguousDatesError
from dsse_lib.readings.files.time_parts import join_time_parts
from dsse_lib.readings.files.vocabulary import NATIVE_WORDS, fold
from dsse_lib.readings.options import ReadOptions
from dsse_lib.readings.table import as_table

Paths = str | PathLike[str] | Iterable[str | PathLike[str]]


def read_readings(paths: Paths, **options: Any) -> pd.DataFrame:
    """Return the readings table of one or several CSV, xlsx or parquet files, oldest first.

    What was assumed or skipped is reported as a warning; a mistake, or a doubt that only an
    option can settle, raises an InputError. The options are those of `dsse readings`:

    meters: a file with the columns meter, element and, optionally, phase.
    element, quantity: what a file measures, if it does not say.
    tz: the zone of times without an offset, such as "Europe/Brussels" or "+01:00".
    date_order ("dmy", "mdy", "ymd"), decimal ("point", "comma"), encoding: how it is written.
    stamp ("start", "end"), minutes, energy ("interval", "cumulative"): its intervals.
    sheet: the one sheet of a workbook to read.
    columns: what columns hold, such as "Zeit=time,Wert=p_kw,Nr=ignore".
    flip_sign: reverse the sign of every power.
    """
    table, account = read_with_account(paths, **options)
    for line in account.cautions():
        warnings.warn(line, stacklevel=2)
    return table


def read_with_account(paths: Paths, **given: Any) -> tuple[pd.DataFrame, Account]:
    """Return the readings table, and the account of what was read, converted and skipped."""
    known = [field.name for field in fields(ReadOptions)]
    for name in sorted(set(given) - set(known)):
        raise InputError(f"There is no reading option {name!r}.{did_you_mean(name, known)}")
    options, account = ReadOptions(**given), Account()
    meters = read_meter_map(options, account)
    files = [Path(path) for path in ([paths] if isinstance(paths, str | PathLike) else paths)]
    if not files:
        raise InputError("No meter file is given.")
    tables = [table for path in files for table in _tables(path, options, meters, account)]
    _refuse_unused_roles(tables, options)
    sheets = _read_sheets(tables, options, meters, account)
    if len({sheet.is_absolute for sheet in sheets}) > 1:
        local, absolute = (next(s for s in sheets if s.is_absolute == x) for x in (False, True))
        raise InputError(
            f"{local.source}: its times have no offset from UTC, but those of {absolute.source} "
            "have. Give their zone with --tz."
        )

    channels, readings = place_channels(sheets, options, meters, account)
    combiner = Combiner(channels, [s.source for s in sheets], sheets[0].is_absolute, account)
    place = ["element", "phase", "quantity"]
    readings = combiner.drop_duplicates(readings, ["meter", *place, "register"])
    if channels["mapped"].any() or channels["register"].any() or options.element:
        readings = combiner.sum_meters(combiner.net(readings))
        readings = combiner.drop_duplicates(readings, place)
    if readings.empty:
        causes = "; ".join(account.lines("skipped")) or "the files have no values"
        raise InputError(f"{sheets[0].source}: no reading is left. {causes}.")
    return _as_readings_table(channels, readings, sheets[0].is_absolute, options), account


def _tables(path: Path, options: ReadOptions, meters: MeterMap, account: Account) -> list[Grid]:
    grids = open_grids(path, options, account, (*NATIVE_WORDS, *meters.places))
    tables = [
        nem12_table(grid, options.zone) if is_nem12(grid) else find_table(grid, account)
        for grid in grids
    ]
    found = [table for table in tables if table and len(table.rows)]
    if not found:
        if any(tables):
            raise grids[0].error("there is a header but no readings. Check the export.")
        first = next((row for row in grids[0].head() if any(row)), [])
        raise grids[0].error(
            f"no column of times was found; the file starts with {quoted(filter(None, first))}. "
            "Add a column `time` with times such as 2024-05-06 13:15."
        )
    for grid, table in zip(grids, tables, strict=True):
        account.add(
            grid.source, "skipped", len(grid.rows) * (table not in found), "rows without times"
        )
    return [
        stack_intervals(join_time_parts(table), options.stamp, meters.places) for table in found
    ]


def _refuse_unused_roles(tables: list[Grid], options: ReadOptions) -> None:
    columns = [column for table in tables for column in table.columns]
    headers = {fold(column.header) for column in columns}
    for name in options.roles:
        if name.startswith("#") or name in headers:
            continue
        if not any(name in map(fold, column.texts[:100]) for column in columns):
            raise tables[0].error(
                f"--columns names {name!r}, which is no header or label here."
                f"{did_you_mean(name, headers)}"
            )


def _read_sheets(
    tables: list[Grid], options: ReadOptions, meters: MeterMap, account: Account
) -> list[Sheet]:
    """Read each table. Ambiguous dates follow the other files that have the same header."""
    sheets: dict[int, Sheet] = {}
    doubts: dict[int, AmbiguousDatesError] = {}
    for k, table in enumerate(tables):
        try:
            own = Account()
            sheets[k] = read_sheet(table, options, meters, own)
            account.entries += own.entries
        except AmbiguousDatesError as doubt:
            doubts[k] = doubt
    headers = [[column.header for column in table.columns] for table in tables]
    for k, error in doubts.items():
        orders = {s.date_order for j, s in sheets.items() if headers[j] == headers[k]} - {""}
        if len(orders) != 1:
            raise error
        order = orders.pop()
        sheets[k] = read_sheet(tables[k], replace(options, date_order=order), meters, account)
        detail = f"dates are {order}, as in the other files; see --date-order"
        account.add(tables[k].source, "assumed", len(sheets[k].readings), detail)
    return [sheets[k] for k in sorted(sheets)]


def _as_readings_table(
    channels: pd.DataFrame, readings: pd.DataFrame, is_absolute: bool, options: ReadOptions
) -> pd.DataFrame:
    place = ["element", "phase", "quantity"]
    rank = channels.groupby(place).ngroup().to_numpy()[readings["channel"].to_numpy()]
    readings = readings.iloc[np.lexsort((readings["length"], rank, readings["time"]))]
    channel = readings["channel"].to_numpy()
    table: dict[str, Any] = {name: pd.Categorical(channels[name]).take(channel) for name in place}
    for name in ("time", "received"):
        times = readings[name].to_numpy(np.int64).view("datetime64[us]")
        table[name] = pd.DatetimeIndex(times, tz="UTC" if is_absolute else None)
    flipped = options.flip_sign & channels["quantity"].isin(["p_kw", "q_kvar"]).to_numpy()[channel]
    table["value"] = np.where(flipped, -readings["value"], readings["value"]) + 0.0
    table["sigma"] = readings["sigma"].to_numpy()
    table["minutes"] = readings["length"].to_numpy() / MINUTE
    return as_table(pd.DataFrame(table))
