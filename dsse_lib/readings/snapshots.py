"""Find a pandapower net's own measurements: in the net, its JSON file, or a table of them."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from dsse_lib.readings.account import Account
from dsse_lib.readings.files.cells.grid import Grid
from dsse_lib.readings.files.cells.lists import as_name, find_list
from dsse_lib.readings.files.cells.numbers import read_numbers
from dsse_lib.readings.files.times.stamps import has_date
from dsse_lib.readings.net_measurements import (
    MEASUREMENT_COLUMNS,
    readings_of_measurements,
    readings_of_net,
)
from dsse_lib.readings.options import ReadOptions
from dsse_lib.readings.table import POWERS


def snapshot_of_net(source: Any, options: ReadOptions, account: Account) -> pd.DataFrame | None:
    """Return the readings of a net or of its JSON file; None for any other file."""
    if isinstance(source, dict) and hasattr(source, "measurement"):
        return _as_told(readings_of_net(source, account, options.origin), options)
    if not (os.path.isfile(source) and os.access(source, os.R_OK)):
        return None
    with open(source, "rb") as file:
        if b"pandapowerNet" not in file.read(1000).replace(b"\0", b""):
            return None
    from dsse_lib.network.pandapower.json_file import read_net

    net = read_net(Path(source))
    return _as_told(readings_of_net(net, account, options.origin, str(source)), options)


def snapshot_of_table(
    grids: list[Grid], options: ReadOptions, account: Account
) -> pd.DataFrame | None:
    """Return the readings of a saved `net.measurement`; None for any other table."""
    table = find_list(grids, {*MEASUREMENT_COLUMNS}.issubset)
    if not table or (grids[1:] and not len(table.rows)):  # another sheet may hold readings
        return None
    if any(len({*filter(has_date, column.sample)}) > 1 for column in table.columns):
        return None
    columns = {as_name(column.header): column for column in table.columns}
    cells: dict[str, Any] = {name: [c.texts[k] for k in c.codes] for name, c in columns.items()}
    numeric = [name for name in ("value", "std_dev", "element") if name in columns]
    numbers = read_numbers(table, [columns[name] for name in numeric], options, account)
    frame = pd.DataFrame(cells | dict(zip(numeric, numbers, strict=True)), table.rows)
    return _as_told(readings_of_measurements(frame, account, options.origin, table.source), options)


def _as_told(readings: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    if options.zone and readings["time"].dt.tz is None:
        for name in ("time", "received"):
            local = readings[name].dt.tz_localize(options.zone, True, "shift_forward")
            readings[name] = local.dt.tz_convert("UTC")
    flips = options.flip_sign & readings["quantity"].isin(POWERS)
    return readings.assign(value=readings["value"].mask(flips, -readings["value"]))
