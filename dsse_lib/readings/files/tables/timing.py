"""When a sheet's readings were taken, from its times, zones and lengths of intervals."""

import datetime as dt
import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import quoted
from dsse_lib.readings.account import Account
from dsse_lib.readings.files.cells.numbers import MISSING
from dsse_lib.readings.files.tables.sheet import Series, Sheet
from dsse_lib.readings.files.times.columns import refuse_time
from dsse_lib.readings.files.times.intervals import Timing
from dsse_lib.readings.files.times.stamps import HOUR, MINUTE, NONE, offset_of
from dsse_lib.readings.files.times.zones import stated_offset, zone_named
from dsse_lib.readings.files.words import vocabulary as words
from dsse_lib.readings.files.words.labels import meaning_of
from dsse_lib.readings.files.words.vocabulary import fold
from dsse_lib.readings.units import Unit

_USUAL_SECONDS = {"300", "600", "900", "1800", "3600"}


def timed_readings(
    series: list[Series], kinds: pd.DataFrame, account: Account
) -> tuple[pd.DataFrame, bool]:
    """Return the readings of some series of one sheet, and whether their times are in UTC.

    `kinds` has a row for each series: its `unit`, whether it is a `counter`, and a `meter` that is
    the same for series whose intervals go together. The readings have `series` (a position), `row`,
    `time`, `length` and `received` in microseconds, `value` (NaN where void) and `sigma`.
    """
    sheet = series[0].sheet
    table, options = sheet.table, sheet.options
    sheet.read((each.column for each in series), account)
    _check_sigma(sheet, set(kinds["unit"]), len({each.column for each in series}) > 1)
    _describe(sheet, series, account)
    row = np.concatenate([each.rows for each in series])
    order = np.argsort(row, kind="stable")
    row, own = row[order], np.repeat(range(len(series)), [len(s.rows) for s in series])[order]
    values = np.concatenate([sheet.numbers[each.column][each.rows] for each in series])[order]
    void = np.concatenate([sheet.void[each.column][each.rows] for each in series])[order]
    zone, offsets = _zone(sheet)
    meter, stand_ins = pd.factorize(kinds["meter"])[0][own], np.where(void, 0, values)
    timing = Timing(
        table,
        sheet.moments,
        sheet.orders[0],
        zone,
        options,
        account,
        row,
        own,
        meter,
        stand_ins,
        offsets,
    )
    is_energy = np.array([unit.energy for unit in kinds["unit"]])[own]
    is_setting = np.array([unit.quantity in ("tap", "closed") for unit in kinds["unit"]])[own]
    lengths = _lengths(sheet)[row]
    is_instant = (lengths != NONE).any() and not options.minutes
    lengths[is_setting | (is_instant & (lengths == NONE) & ~is_energy)] = 0
    time, length = timing.ends_and_lengths(is_energy, lengths, kinds["counter"].to_numpy()[own])
    readings = {"series": own, "row": table.rows[row], "time": time, "value": values}
    readings |= {"length": np.where(is_setting, 0, length), "sigma": _optional(sheet, "sigma")[row]}
    readings["received"] = np.full(len(row), NONE)
    if arrival := sheet.arrival:
        blank = arrival.date.column.where(lambda text: text.lower() in MISSING)
        for index in np.flatnonzero(~arrival.date.valid & ~blank)[:1]:
            raise refuse_time(table, arrival.date, index)
        readings["received"] = timing.received(arrival, time)
    return pd.DataFrame(readings)[(time != NONE) & ~np.isnan(stand_ins)], timing.is_absolute


def _check_sigma(sheet: Sheet, units: set[Unit], is_wide: bool) -> None:
    """A sigma is in the unit of its value, so it cannot be a percentage or serve several units."""
    column = sheet.roles.single.get("sigma")
    if not column or not column.sample:
        return
    stated = meaning_of(column.header).unit
    kinds = {unit.name[0] if unit.name[0] == "v" else unit.exponent for unit in units}
    is_share = re.search("%|percent", column.header.lower())
    if (is_wide and len(kinds) > 1) or is_share or (stated and {stated} != units):
        raise sheet.table.error(
            f"column {column.header!r} is not in the unit of every value beside it. Give each "
            f"sigma in the unit of its reading, or give --columns '{column.header}=ignore'."
        )


def _optional(sheet: Sheet, role: str) -> NDArray:
    """Return (rows,) the sigmas or the minutes, NaN where not given."""
    column = sheet.roles.single.get(role)
    numbers = sheet.numbers[column] if column else np.full(len(sheet.wall), np.nan)
    for index in np.flatnonzero(numbers < 0)[:1]:
        wanted = "a standard deviation" if role == "sigma" else "the length of the interval"
        raise sheet.table.error(
            f"{role} is negative ({numbers[index]:g}). Give {wanted}, or leave the cell empty.",
            index,
        )
    return numbers


def _lengths(sheet: Sheet) -> NDArray:
    """Return (rows,) the lengths of the intervals that a column gives, or NONE."""
    lengths, column = _optional(sheet, "minutes") * MINUTE, sheet.roles.single.get("minutes")
    if column and (header := fold(column.header)) != "minutes":
        are_seconds = "min" not in header and {*column.sample} <= _USUAL_SECONDS
        if are_seconds or re.search(r"\b(s|sec\w*|sek\w*)\b", header):
            lengths = lengths / 60
        elif re.search(r"\b(h|hours?)\b", header):
            lengths = lengths * 60
    for index in np.flatnonzero(lengths > 24 * 366 * HOUR)[:1]:
        raise sheet.table.error("the interval is longer than a year. Give it in minutes.", index)
    return np.where(np.isnan(lengths), NONE, np.round(np.nan_to_num(lengths)).astype(np.int64))


def _zone(sheet: Sheet) -> tuple[dt.tzinfo | None, NDArray]:
    """Return the zone of local times, and (rows,) the offsets that a column states, or NONE."""
    table, zone, offsets = sheet.table, sheet.options.zone, np.full(len(sheet.wall), NONE)
    if column := sheet.roles.single.get("zone"):
        if len(column.texts) == 1 and "/" in column.texts[0]:
            return zone_named(column.texts[0]), offsets
        stated = [stated_offset(text.lower(), None, 0) for text in column.texts]
        if None not in stated:
            return zone, np.array(stated, np.int64)[column.codes]
        if zone is None:
            raise table.error(f"the zones in column {column.header!r} are unknown. Give --tz.")
    for row in table.lines_above:
        line = " ".join(filter(None, row))
        if zone is None and words.ZONE.search(fold(line)):
            name = line.split()[-1]
            if re.fullmatch(r"[A-Z][a-z]+/\w+", name) or offset_of(name.lower()) == 0:
                zone = zone_named(name)
    return zone, offsets


def _describe(sheet: Sheet, series: list[Series], account: Account) -> None:
    roles, used = sheet.roles, dict.fromkeys(each.column for each in series)
    columns = {
        "times from": [time.column for time in roles.times],
        "values from": list(used),
        **{f"{role} from": [column] for role, column in roles.single.items()},
        "units and registers from": roles.labels,
        "flags from": roles.flags,
        "not used:": [c for c in (*roles.ignored, *roles.values) if c not in used and c.sample],
    }
    parts = [f"{k} {quoted({c.header: 0 for c in own}, 10)}" for k, own in columns.items() if own]
    if above := len(sheet.table.lines_above):
        parts.append(f"lines above the header: {above}")
    count = sum(np.isfinite(sheet.numbers[each.column][each.rows]).sum() for each in series)
    account.add(sheet.table.source, "read", count, "; ".join(parts))
