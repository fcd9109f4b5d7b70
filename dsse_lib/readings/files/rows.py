"""The rows below a header that are no readings: blanks, repeated headers, totals and remarks."""

import re

import numpy as np
from numpy.typing import NDArray

from dsse_lib.readings.account import Account
from dsse_lib.readings.files import vocabulary as words
from dsse_lib.readings.files.day_rows import ACROSS_VALUE
from dsse_lib.readings.files.grid import Grid, quoted
from dsse_lib.readings.files.labels import meaning_of
from dsse_lib.readings.files.meter_map import MeterMap
from dsse_lib.readings.files.numbers import is_number
from dsse_lib.readings.files.roles import Roles
from dsse_lib.readings.files.time_columns import Moment, refuse_time
from dsse_lib.readings.files.vocabulary import fold


def data_rows(
    table: Grid, roles: Roles, moments: list[Moment], meters: MeterMap, account: Account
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
    remarks = {}
    for index in untimed[filled]:
        cells = _filled(table.row(index)[:width])
        if cells in above or (cells and cells == tuple(c for c in header if c in cells)):
            continue
        time = next(time for time in times if not time.valid[index])
        is_undated = not re.search(r"\d", time.column.text(index))
        is_total = is_undated and any(words.TOTAL.search(fold(c)) for c in cells[:3] + cells[-1:])
        is_dated = any(time.valid[index] for time in times)
        has_values = any(is_number(value.column.text(index)) for value in roles.values)
        is_title = index < last and not (is_total or is_dated or has_values) and len(cells) <= 2
        if is_title and _starts_a_table(" ".join(cells), meters):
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
    return np.flatnonzero(timed)


def _filled(row: list[str]) -> tuple[str, ...]:
    return tuple(filter(None, row))


def _starts_a_table(text: str, meters: MeterMap) -> bool:
    names_meter = any(p.match(fold(text)) for p in (words.METER, words.SUPPLY_POINT))
    return bool(
        (names_meter and re.search(r"\d|[:=]", text))
        or meters.find(text.rpartition(":")[2].strip())
        or meters.split(text)
        or meaning_of(text).names_values
    )
