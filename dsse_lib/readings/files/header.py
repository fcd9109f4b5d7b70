"""Find the table in a file: its header, the lines above it, and a day laid out along a row."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np
import pyarrow as pa

from dsse_lib.readings.account import Account
from dsse_lib.readings.files import vocabulary as words
from dsse_lib.readings.files.grid import Column, Grid, check_size, quoted
from dsse_lib.readings.files.labels import meaning_of, unit_named
from dsse_lib.readings.files.numbers import holds_numbers, is_number
from dsse_lib.readings.files.stamps import DAY, has_date, parse_serial, parse_stamp, split_range
from dsse_lib.readings.files.vocabulary import fold

Row = list[str]
# The headers of the columns that `stack_intervals` makes.
ACROSS = {"start": "interval start", "end": "interval end", "number": "interval number"}
ACROSS_VALUE = "interval value"
_CLOCK_HEADER = re.compile(r"(\D*?)[ _]?(\d(?:.*[\dZ])?(?: ?[AaPp][Mm]\b)?)(\D*)")
_SHORT_TABLE = 10  # dated rows above the real table, such as the period of the export


def find_table(grid: Grid, account: Account) -> Grid | None:
    """Return the rows below the header, with the columns named; None if no row holds a time."""
    if grid.has_header:
        return grid
    head = grid.head()
    filled = [k for k, row in enumerate(head) if any(row)]
    rows = [head[k] for k in filled]
    first = _first_data_row(rows)
    if first is None:
        return None
    top, names = first, [""] * len(grid.columns)
    while top > 0 and (top == first or _needs_row_above(names, rows[top - 1], first - top)):
        top -= 1
        above = rows[top]
        if top < first - 1 and _has_twins(names):  # a group's name stands over its first column
            above = list(accumulate(above, lambda left, cell: cell or left))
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
        if (
            sum(map(bool, row)) > 1
            and not dated[k]
            and any(words.TIME.search(fold(c)) for c in row)
        ):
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


def stack_intervals(table: Grid, stamp: str | None) -> Grid:
    """Turn a row for each day or meter, with a column for each interval, into a row for each."""
    found = _clock_headers(table, stamp) or _numbered_headers(table)
    if not found:
        return table
    positions, labels, header, unit = found
    check_size(table.source, rows=len(table.rows) * len(positions))
    others = [table.columns[k] for k in sorted(set(range(len(table.columns))) - set(positions))]
    kept = [c for c in others if c.sample and not re.search(r"\d:\d", c.header)]
    kept = [c for c in kept if not (holds_numbers(c) and words.TOTAL.search(fold(c.header)))]
    count, width = len(table.rows), len(positions)
    stacked = replace(table, columns=kept).take(np.repeat(np.arange(count), width))
    cells = [table.columns[k].cells for k in positions]
    if len({part.type for part in cells}) > 1:
        cells = [part.cast(pa.string()).fill_null("") for part in cells]
    values = pa.concat_arrays(cells).take(np.arange(count * width).reshape(width, count).T.ravel())
    stacked.columns.append(Column.of(header, labels, np.tile(np.arange(width), count)))
    stacked.columns.append(Column(f"{ACROSS_VALUE} {unit}".strip(), values))
    return stacked


Across = tuple[list[int], list[str], str, str]  # columns, their times, its header, their unit


def _clock_headers(table: Grid, stamp: str | None) -> Across | None:
    groups: dict[str, dict[int, str]] = defaultdict(dict)
    for k, column in enumerate(table.columns):
        if found := _CLOCK_HEADER.fullmatch(column.header):
            is_time = split_range(found[2]) or (not found[2].isdigit() and parse_stamp(found[2]))
            if is_time and holds_numbers(column):
                groups[f"{found[1]} {found[3]}".strip()][k] = found[2]
    if not (chosen := _the_group(table, groups, at_least=2)):
        return None
    unit, positions, labels = chosen[0], list(chosen[1]), list(chosen[1].values())
    clocks = [(stamp and stamp.clock) or 0 for stamp in map(parse_stamp, labels)]
    if np.sign(np.diff(clocks)).sum() < 0:  # the latest interval comes first
        positions, labels = positions[::-1], labels[::-1]
    first, last = parse_stamp(labels[0]), parse_stamp(labels[-1])
    header = "time"  # for a range, or for times that bring their dates
    if first and last and not first.midnight:
        header = ACROSS[stamp or ("start" if first.clock == 0 and last.clock != DAY else "end")]
        labels[-1] = "24:00" if last.clock == 0 else labels[-1]
    return positions, labels, header, unit


def _numbered_headers(table: Grid) -> Across | None:
    """Find headers such as 1 to 48, or H01 to H24, in a table that has dates but no clock times."""
    groups: dict[str, dict[int, str]] = defaultdict(dict)
    for k, column in enumerate(table.columns):
        stamps = [parse_stamp((split_range(text) or (text,))[0]) for text in column.sample[:5]]
        if any(stamp and stamp.clock for stamp in stamps):
            return None
        found = re.fullmatch(r"(\D*)(\d{1,4})(\D*)", column.header)
        if found and holds_numbers(column):
            groups[f"{found[1]} {found[3]}".strip()][k] = str(int(found[2]))
    if not (chosen := _the_group(table, groups, at_least=23)):
        return None
    numbers = [int(text) for text in chosen[1].values()]
    if words.METER.search(fold(chosen[0])) or numbers[0] > 1 or set(np.diff(numbers)) != {1}:
        return None
    unit = meaning_of(chosen[0]).unit
    return list(chosen[1]), list(chosen[1].values()), ACROSS["number"], unit.name if unit else ""


def _the_group(
    table: Grid, groups: dict[str, dict[int, str]], at_least: int
) -> tuple[str, dict[int, str]] | None:
    """Return the one family of interval columns. Several would be a quantity each: not read."""
    found = [
        (name, group)
        for name, group in groups.items()
        if len(group) >= at_least and not words.STATUS.search(fold(name))
    ]
    if len(found) > 1:
        raise table.error(
            f"each interval has several columns ({quoted(name for name, _ in found)}). "
            "Save each kind in a file of its own."
        )
    return found[0] if found else None
