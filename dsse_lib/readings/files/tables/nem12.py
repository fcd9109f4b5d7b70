"""NEM12, the Australian market's format: a 200 record for each register, a 300 for each day."""

import datetime as dt
import re
from functools import lru_cache

import numpy as np

from dsse_lib.readings.files.cells.grid import Grid

_HEADER = ("meter", "register suffix", "unit", "minutes", "end", "value", "quality")
_QUALITY = {"A": "actual", "E": "estimated", "S": "substituted", "F": "substituted"}
_MARKET_TIME = dt.timedelta(hours=10)


def is_nem12(grid: Grid) -> bool:
    """Return whether a file starts with the records of NEM12."""
    if grid.has_header or len(grid.columns) < 9:
        return False
    kinds = [text for text in grid.columns[0].texts[:6] if text.isdigit()]
    if kinds[:2] == ["100", "250"]:
        raise grid.error("this is NEM13, which holds no intervals. Ask for a NEM12 file.")
    return kinds[:2] in (["100", "200"], ["200", "300"])


def nem12_table(grid: Grid, zone: dt.tzinfo | None) -> Grid:
    """Return a row for each interval. A day that was sent again keeps its latest version."""
    days: list[tuple[int, tuple[str, ...], float, list[list[str]]]] = []
    register, minutes = ["", "", ""], 0
    columns = [np.array(column.texts, object)[column.codes] for column in grid.columns]
    for index, record in enumerate(zip(*columns, strict=True)):
        try:
            if record[0] == "200":
                register = [record[1], record[4].upper(), record[7].upper()]
                minutes = int(record[8])
            elif record[0] == "300":
                ends = _ends(record[1], minutes, zone)
                *values, method = record[2 : len(ends) + 3]
                if not re.match("[AEFNSV]", method):
                    raise ValueError
                rows = [
                    [*register, str(minutes), end, value or "null", _QUALITY.get(method[0], "null")]
                    for end, value in zip(ends, values, strict=True)
                ]
                updated = "".join(record[len(ends) + 5 : len(ends) + 6]).replace(",", ".")
                days.append((index, (*register[:2], record[1]), float(updated or 0), rows))
            elif record[0] == "400":  # the quality of some intervals of a day of variable quality
                for row in days[-1][-1][int(record[1]) - 1 : int(record[2])]:
                    row[-1] = _QUALITY.get(record[3][0], "null")
        except (ValueError, IndexError, ZeroDivisionError):
            raise grid.error(
                f"this NEM12 {record[0]} record is incomplete, or does not fit the length of the "
                "intervals in its 200 record. Export the file again.",
                index,
            ) from None
    if not days:
        raise grid.error("there is no NEM12 300 record, so no reading. Check the export.")
    latest = {day: updated for _, day, updated, _ in sorted(days, key=lambda day: day[2])}
    kept = {index: rows for index, day, updated, rows in days if updated == latest[day]}
    table = Grid.from_rows(grid.file, (row for rows in kept.values() for row in rows))
    for column, header in zip(table.columns, _HEADER, strict=True):
        column.header = header
    numbers = np.repeat(grid.rows[list(kept)], [len(rows) for rows in kept.values()])
    return Grid(grid.file, table.columns, numbers, delimiter=",", has_header=True, sheet=grid.sheet)


@lru_cache(maxsize=1024)
def _ends(date: str, minutes: int, zone: dt.tzinfo | None) -> list[str]:
    """The format keeps standard time all year, and the eastern market's is UTC+10 everywhere."""
    midnight = dt.datetime.strptime(date, "%Y%m%d").replace(tzinfo=zone)
    if (offset := midnight.utcoffset()) is not None:
        offset -= midnight.dst() or dt.timedelta()
        if re.fullmatch("Australia/(?!Darwin|North|Perth|West|Eucla).*", str(zone)):
            offset = _MARKET_TIME
        midnight = midnight.replace(tzinfo=dt.timezone(offset))
    step = dt.timedelta(minutes=minutes)
    return [(midnight + k * step).isoformat() for k in range(1, 1440 // minutes + 1)]
