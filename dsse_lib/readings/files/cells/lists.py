"""Small tables that people keep in a spreadsheet: a map of meters, channels, a fleet."""

import warnings
from collections.abc import Callable, Collection
from difflib import get_close_matches
from os import PathLike
from pathlib import Path

import numpy as np

from dsse_lib.readings.account import Account
from dsse_lib.readings.files.cells.grid import Column, Grid, file_error
from dsse_lib.readings.files.cells.opening import open_grids
from dsse_lib.readings.options import ReadOptions


def read_list(
    path: str | PathLike[str],
    is_header: Callable[[list[str]], object],
    needs: str,
    encoding: str | None,
    account: Account,
) -> Grid:
    """Return the filled rows below the first header, or refuse with what the file `needs`."""
    grids = open_grids(Path(path), ReadOptions(encoding=encoding), account)
    if table := find_list(grids, is_header):
        return table
    raise file_error(str(path), needs)


def read_rows(
    path: str | PathLike[str], known: Collection[str], required: set[str], needs: str
) -> list[tuple[int, dict[str, str]]]:
    """Return each row's line in the file, and its cells by column. What was assumed warns."""
    table = read_list(path, required.issubset, needs, None, account := Account())
    columns = columns_by_name(table, known)
    for entry in account.entries:  # its remedy, after the semicolon, is an option for meter files
        warnings.warn(f"{path}: {entry.detail.partition(';')[0]}.", stacklevel=4)
    return [
        (int(line), {name: column.text(k) for name, column in columns.items()})
        for k, line in enumerate(table.rows)
    ]


def find_list(grids: list[Grid], is_header: Callable[[list[str]], object]) -> Grid | None:
    """Return the filled rows below the first row whose cells, as names, pass for a header."""
    for grid in grids:
        head = [[column.header for column in grid.columns]] if grid.has_header else grid.head()
        for top, header in enumerate(head):
            if not is_header([as_name(cell) for cell in header]):
                continue
            is_body = np.logical_or.reduce([column.filled for column in grid.columns])
            is_body[: top + 1 - grid.has_header] = False
            again = [c.where(name.__eq__) for c, name in zip(grid.columns, header, strict=True)]
            table = grid.take(np.flatnonzero(is_body & ~np.logical_and.reduce(again)))
            for column, name in zip(table.columns, header, strict=True):
                column.header = name
            return table
    return None


def as_name(header: str) -> str:
    """Return a header such as `Date order` as `date_order`."""
    return "_".join(header.casefold().replace("-", " ").split())


def columns_by_name(table: Grid, known: Collection[str]) -> dict[str, Column]:
    """Return the columns that have a header. Refuse a misspelt one, which would go unseen."""
    columns: dict[str, Column] = {}
    for column in table.columns:
        name = as_name(column.header)
        for index in np.flatnonzero(column.filled & (not name))[:1]:
            cause = f"a cell has no header. Put quotes around a cell that holds {table.delimiter!r}"
            raise table.error(f"{cause}, or name its column.", index)
        if name and columns.setdefault(name, column) is not column:
            raise table.error(f"the column {name!r} is there twice. Remove one.")
        for meant in get_close_matches(name, known, n=1, cutoff=0.8):
            if meant != name:
                raise table.error(f"there is no column {name!r}. Did you mean {meant!r}?")
    return columns
