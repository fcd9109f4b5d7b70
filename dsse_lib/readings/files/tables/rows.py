"""The rows below a header that are no readings: blanks, repeated headers, totals and remarks."""

import re

import numpy as np
from numpy.typing import NDArray

from dsse_lib.errors import quoted
from dsse_lib.readings.account import Account
from dsse_lib.readings.files.cells.grid import Grid
from dsse_lib.readings.files.cells.numbers import is_number
from dsse_lib.readings.files.tables.day_rows import ACROSS_VALUE
from dsse_lib.readings.files.tables.roles import Names, Roles
from dsse_lib.readings.files.times.columns import Moment, refuse_time
from dsse_lib.readings.files.times.stamps import DAY
from dsse_lib.readings.files.words import vocabulary as words
from dsse_lib.readings.files.words.labels import meaning_of
from dsse_lib.readings.files.words.vocabulary import fold

_YEAR = 366 * DAY
# What databases write for a null time.
_NO_TIME = re.compile(r"-?[01]$|(\d\d?\W){0,2}(0000|0001|1601|1753|1899|9999)\b")


def data_rows(
    table: Grid, roles: Roles, moments: list[Moment], names: Names, account: Account
) -> NDArray:
    """Return the rows that have a time. Any other must be blank, a header, a total or a remark."""
    times = list(dict.fromkeys(time for m in moments for time in (m.date, m.clock)))
    timed = np.logical_and.reduce([time.valid for time in times])
    if timed.all():
        return np.arange(len(timed))
    untimed = np.flatnonzero(~timed)
    # A table of stacked intervals ends with their times and values, which the file's row lacks.
    is_stacked = table.columns[-1].header.startswith(ACROSS_VALUE)
    width = len(table.columns) - 2 * is_stacked
    rest = table.take(untimed).columns
    filled = np.logical_or.reduce([column.filled for column in rest[:width] + rest[-1:]])
    above = {_filled(row) for row in table.preamble}
    header = _filled(table.preamble[-1]) if table.preamble else ()
    last = np.flatnonzero(timed).max(initial=len(timed))
    remarks, unset = {}, []
    for index in untimed[filled]:
        cells = _filled(table.row(index)[:width])
        if cells in above or (cells and cells == tuple(c for c in header if c in cells)):
            continue
        time = next(time for time in times if not time.valid[index])
        if _NO_TIME.match(time.column.text(index)):
            unset.append(index)
            continue
        is_undated = not re.search(r"\d", time.column.text(index))
        is_total = is_undated and any(words.TOTAL.search(fold(c)) for c in cells[:3] + cells[-1:])
        is_dated = any(time.valid[index] for time in times)
        has_values = any(is_number(column.text(index)) for column in roles.main)
        is_title = index < last and not (is_total or is_dated or has_values) and len(cells) <= 2
        if is_title and _starts_a_table(" ".join(cells), names):
            raise table.error(
                f"{quoted([' '.join(cells)])} seems to start a table of another meter, unit or "
                "register. Save each table in a file of its own, or remove this row.",
                index,
            )
        if not is_total and (has_values or not (len(cells) <= 1 or index > last or is_dated)):
            raise refuse_time(table, time, index)
        remarks[table.rows[index]] = " ".join(cells)
    if not timed.any():
        raise table.error("no row holds a reading. Check the export.")
    for number, text in list(remarks.items())[:1]:
        detail = f"rows of totals or remarks, such as row {number}: {quoted([text])}"
        account.add(table.source, "skipped", len(remarks), detail)
    _note_strays(table, unset, account)
    return np.flatnonzero(timed)


def rows_of_the_period(table: Grid, wall: NDArray, account: Account) -> NDArray:
    """Return the rows but for a few whose clock times `wall` are years from all the others."""
    times = np.unique(wall)
    periods = np.split(times, np.flatnonzero(np.diff(times) > _YEAR) + 1)
    main = max(periods, key=len)
    reach = max(_YEAR, 2 * (main[-1] - main[0]))
    is_stray = np.zeros(len(wall), bool)
    for own in periods:
        if 2 * len(own) <= len(main) and max(own[0] - main[-1], main[0] - own[-1]) > reach:
            is_stray |= (wall >= own[0]) & (wall <= own[-1])
    _note_strays(table, np.flatnonzero(is_stray).tolist(), account)
    return np.flatnonzero(~is_stray)


def _note_strays(table: Grid, strays: list[int], account: Account) -> None:
    for index in strays[:1]:
        detail = (
            f"rows such as row {table.rows[index]}, whose time is years from the others', as when "
            "a clock is not set; if they are right, save them in a file of their own"
        )
        account.add(table.source, "skipped", len(strays), detail)


def _filled(row: list[str]) -> tuple[str, ...]:
    return tuple(filter(None, row))


def _starts_a_table(text: str, names: Names) -> bool:
    names_meter = any(p.match(fold(text)) for p in (words.METER, words.SUPPLY_POINT))
    return bool(
        (names_meter and re.search(r"\d|[:=]", text))
        or text.rpartition(":")[2].strip().casefold() in names.meters
        or names.holds_meter(text)
        or meaning_of(text).names_values
    )
