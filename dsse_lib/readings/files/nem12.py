"""NEM12, the Australian market's format: a 200 record for each register, a 300 for each day."""

import datetime as dt
import re

import numpy as np

from dsse_lib.readings.files.grid import Grid

_HEADER = ("meter", "register", "unit", "end", "value")
_REGISTERS = {"E": "import", "B": "export", "Q": "reactive import", "K": "reactive export"}


def is_nem12(grid: Grid) -> bool:
    """Return whether a file starts with the records of NEM12."""
    if grid.has_header or len(grid.columns) < 9 or len(grid.rows) < 2:
        return False
    first, second = (grid.columns[0].text(index) for index in (0, 1))
    return (first, second) in (("100", "200"), ("200", "300"))


def nem12_table(grid: Grid, zone: dt.tzinfo | None) -> Grid:
    """Return a row for each interval. The format keeps the standard time of `zone` all year."""
    rows: list[list[str]] = []
    numbers: list[int] = []
    register: list[str] = []
    day_start = minutes = 0
    for index, record in enumerate(_records(grid)):
        try:
            if record[0] == "200":
                meter, suffix, unit, minutes = record[1], record[4], record[7], int(record[8])
                label = _REGISTERS.get(suffix[:1].upper())
                register = [meter, f"{label} T{suffix[1:]}" if label else suffix, unit]
            elif record[0] == "300":
                count, day_start = 1440 // minutes, len(rows)
                quality = record[count + 2]
                if not re.match("[A-Z]", quality):
                    raise ValueError
                midnight = _standard_midnight(record[1], zone)
                for k, value in enumerate(record[2 : count + 2], 1):
                    end = midnight + dt.timedelta(minutes=k * minutes)
                    rows.append([*register, end.isoformat(), "" if quality == "N" else value])
                numbers += [grid.rows[index]] * count
            elif record[0] == "400" and record[3] == "N":  # these intervals have no data
                for row in rows[day_start + int(record[1]) - 1 : day_start + int(record[2])]:
                    row[-1] = ""
        except (ValueError, IndexError, ZeroDivisionError):
            raise grid.error(
                f"this NEM12 {record[0]} record is incomplete, or does not fit the length of the "
                "intervals in its 200 record. Export the file again.",
                index,
            ) from None
    if not rows:
        raise grid.error("there is no NEM12 300 record, so no reading. Check the export.")
    table = Grid.from_rows(grid.source, rows)
    for column, header in zip(table.columns, _HEADER, strict=True):
        column.header = header
    return Grid(grid.source, table.columns, np.array(numbers), delimiter=",", has_header=True)


def _records(grid: Grid) -> list[tuple[str, ...]]:
    columns = [[column.texts[code] for code in column.codes] for column in grid.columns]
    return list(zip(*columns, strict=True))


def _standard_midnight(date: str, zone: dt.tzinfo | None) -> dt.datetime:
    midnight = dt.datetime.strptime(date, "%Y%m%d").replace(tzinfo=zone)
    offset = midnight.utcoffset()
    if offset is None:
        return midnight
    return midnight.replace(tzinfo=dt.timezone(offset - (midnight.dst() or dt.timedelta())))
