"""Read meter files into the readings table."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from dsse_lib.readings.account import Account
from dsse_lib.readings.options import ReadOptions
from dsse_lib.readings.table import as_table

Paths = str | PathLike[str] | Iterable[str | PathLike[str]]


def read_readings(paths: Paths, **options: Any) -> pd.DataFrame:
    """Return the readings table of one or several meter files."""
    return read_with_account(paths, **options)[0]


def read_with_account(paths: Paths, **options: Any) -> tuple[pd.DataFrame, Account]:
    """Return the readings table, and the account of what was read, converted and skipped."""
    ReadOptions(**options)
    account, tables = Account(), []
    for path in map(Path, [paths] if isinstance(paths, str | PathLike) else paths):
        frame = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
        tables.append(as_table(frame))
        account.add(path.name, "read", len(frame), "a row per reading")
    return as_table(pd.concat(tables, ignore_index=True)), account
