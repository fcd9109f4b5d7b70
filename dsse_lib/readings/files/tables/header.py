"""Find the table in a file: its header and the lines above it."""

import re
from collections import Counter
from itertools import accumulate, pairwise

import numpy as np

from dsse_lib.readings.account import Account
from dsse_lib.readings.files.cells.grid import Grid
from dsse_lib.readings.files.cells.numbers import holds_numbers, is_number
from dsse_lib.readings.files.times.stamps import has_date, parse_serial, parse_stamp, split_range
from dsse_lib.readings.files.words import vocabulary as words
from dsse_lib.readings.files.words.labels import unit_named
from dsse_lib.readings.files.words.vocabulary import fold

Row = list[str]
_SHORT_TABLE = 10  # dated rows above the real table, such as the period of the export


def find_table(grid: Grid, account: Account, needs_times: bool = True) -> Grid | None:
    """Return the rows below the header, with the columns named; None if there is no table."""
    if grid.has_header:
        return grid
    head = grid.head()
    filled = [k for k, row in enumerate(head) if any(row)]
    rows = [head[k] for k in filled]
    first = _first_data_row(rows)
    if first is None and not needs_times:
        widest = max((sum(map(bool, row)) for row in rows), default=0)
        full = (k for k, row in enumerate(rows) if k and 2 * sum(map(bool, rows[k - 1])) > widest)
        first = next((k for k in full if any(map(is_number, rows[k]))), None)
    if first is None:
        return None
    top, names = first, [""] * len(grid.columns)
    while top > 0 and (top == first or _needs_row_above(names, rows[top - 1], first - top)):
        top -= 1
        above = rows[top]
        if top < first - 1 and _has_twins(names):  # a group's name stands over its first column
            above = list(accumulate(above, _or_left))
        names = [name if name.strip("-") else "" for name in names]  # a dash stands for no unit
        names = [f"{a} {b}".strip() for a, b in zip(above, names, strict=True)]
    table = grid.take(np.arange(filled[first - 1] + 1 if first else 0, len(grid.rows)))
    table.preamble = rows[:first]
    for column, name in zip(table.columns, names, strict=True):
        column.header = name
    if first:
        width = None if grid.widths is None else grid.widths[filled[top]]
        _refuse_spilled_cells(table, width)
        _note_short_rows(table, account)
    table.header_rows = first - top
    return table


def _or_left(left: str, cell: str) -> str:
    return cell or left


def _dated(row: Row) -> list[int]:
    return [k for k, cell in enumerate(row[:40]) if has_date(cell)]


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_number(cell.rpartition(" ")[0])


def _first_data_row(rows: list[Row]) -> int | None:
    dated = [_dated(row) for row in rows]
    for k, below in enumerate(rows[1:]):
        across = dated[k]  # times along the header, and a row for each meter
        if len(across) >= 2 and not dated[k + 1] and all(is_number(below[c]) for c in across[-2:]):
            return k + 1
    timed = dated if any(dated) else _numbered(rows)
    found: tuple[int, int, int] | None = None  # first row, a row with values, rows so far
    for k, row in enumerate(rows):
        if not timed[k] or not any(_is_value(c) for j, c in enumerate(row) if j not in timed[k]):
            continue
        first = k
        while first and _is_body(rows[first - 1], row, timed[first - 1], timed[k]):
            first -= 1
        if found and first != found[0]:
            header, at = rows[first - 1], timed[k][0]
            is_new = header[at] != rows[found[0] - 1][at] and sum(map(bool, header)) > 1
            is_time = words.TIME.search(fold(header[at]))
            if not (is_new and (is_time or timed[k] != timed[found[1]])):
                break
            found = None
        found = (first, found[1], found[2] + 1) if found else (first, k, 1)
        if found[2] > _SHORT_TABLE:
            break
    if found and (found[2] > 1 or found[0]):
        return found[0]
    # No row has both a time and a number, so later steps will say what is wrong with them.
    for k, row in enumerate(rows):
        names_a_time = any(words.TIME.search(fold(cell)) for cell in row)
        if names_a_time and sum(map(bool, row)) > 1 and not dated[k]:
            return k + 1
    return found[0] if found else next((k for k in range(len(rows)) if dated[k]), None)


def _numbered(rows: list[Row]) -> list[list[int]]:
    """Return the cells of each row that are times written as numbers, under a word for time."""
    columns: set[int] = set()
    found = []
    for row in rows:
        found.append([k for k in sorted(columns) if parse_serial(row[k]) or parse_stamp(row[k])])
        if not found[-1]:
            columns |= {k for k, cell in enumerate(row[:40]) if words.TIME.search(fold(cell))}
    return found


def _is_body(row: Row, data: Row, own_times: list[int], times: list[int]) -> bool:
    """Return whether a row just above a row of data is data too, even if faulty."""
    if set(own_times) & set(times):
        return True
    if any(words.TIME.search(fold(row[k])) and not re.search(r"\d{4}", row[k]) for k in times):
        return False
    fractions = (
        is_number(own) and is_number(other) and not own.isdigit()
        for own, other in zip(row, data, strict=True)
    )
    alike = sum(bool(own) and own == other for own, other in zip(row, data, strict=True))
    has_digits = bool(re.search(r"^\d|\d\W\d", row[times[0]])) and sum(map(bool, row)) > 1
    return any(fractions) or has_digits or alike > 1


def _has_twins(names: Row) -> bool:
    counts = Counter(name for name in names if name and not parse_stamp(name))
    return max(counts.values(), default=0) > 1 or len(counts) < min(2, sum(map(bool, names)) + 1)


def _needs_row_above(names: Row, above: Row, depth: int) -> bool:
    """Return whether the header so far is only a row of units, or cannot tell columns apart."""
    if depth > 3 or not any(above[1:]) or _dated(above):
        return False
    if sum(bool(parse_stamp((split_range(name) or (name,))[0])) for name in names[:40]) > 1:
        return False
    filled = [name for name in names if name]
    marks = [
        unit_named(name) or re.fullmatch(r"[(\[].*[)\]]|-+|(yy|dd|mm|hh).*", name)
        for name in filled
    ]
    is_full = sum(map(bool, above)) >= len(filled)
    has_time = any(words.TIME.search(fold(name)) for name in filled)
    above_has_time = any(words.TIME.search(fold(cell)) for cell in above)
    is_units = is_full and (all(marks) or (any(marks) and above_has_time and not has_time))
    covers = all(
        name or not cell or not k for k, (name, cell) in enumerate(zip(names, above, strict=True))
    )
    return bool(is_units) or (_has_twins(names) and (depth > 1 or covers or len(filled) == 1))


def _refuse_spilled_cells(table: Grid, header_width: int | None) -> None:
    """A row that is longer than its header may hold a decimal comma, which shifts its cells."""
    named = [k for k, column in enumerate(table.columns) if column.header]
    longer = np.zeros(len(table.rows), bool)
    for column in table.columns[max(named, default=-1) + 1 :]:
        if column.sample and (header_width is not None or holds_numbers(column)):
            longer |= column.filled
    if table.widths is not None and header_width and table.delimiter == ",":
        over = table.widths > header_width
        for index in np.flatnonzero(over & (table.widths == header_width).any())[:1000]:
            pairs = pairwise(table.row(index))
            longer[index] |= any(a.lstrip("-").isdigit() and b.isdigit() for a, b in pairs)
    for index in np.flatnonzero(longer)[:1000]:
        if len(named) > 1 and (_dated(table.row(index)) or longer.all()):
            raise table.error(
                "the row has more cells than the header has names. If its numbers have decimal "
                "commas, save the file with semicolons between the cells; or name every column.",
                index,
            )


def _note_short_rows(table: Grid, account: Account) -> None:
    """A row that stops before a column of numbers was cut off, or has lost a cell on the way."""
    if table.widths is None:
        return
    last = max((k for k, c in enumerate(table.columns) if c.sample and holds_numbers(c)), default=0)
    short = np.flatnonzero((table.widths > 1) & (table.widths <= last))
    if len(short) <= len(table.rows) / 2:  # else its writer leaves out empty cells at the end
        dated = [index for index in short[:1000] if _dated(table.row(index))]
        for index in dated[:1]:
            detail = (
                f"rows such as row {table.rows[index]} have fewer cells than the others; the last "
                "cells are taken to be empty, so check that none is missing before them"
            )
            account.add(table.source, "warning", len(dated), detail)
