"""From the cells of one table to readings in the units of the readings table."""

import datetime as dt
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.readings.account import Account
from dsse_lib.readings.files import vocabulary as words
from dsse_lib.readings.files.channels import Channel, ChannelMaker
from dsse_lib.readings.files.grid import Column, Grid, quoted
from dsse_lib.readings.files.intervals import Timing
from dsse_lib.readings.files.labels import meaning_of
from dsse_lib.readings.files.meter_map import MeterMap
from dsse_lib.readings.files.numbers import MISSING, holds_numbers, minutes_in, read_numbers
from dsse_lib.readings.files.roles import Roles, find_roles
from dsse_lib.readings.files.rows import data_rows
from dsse_lib.readings.files.stamps import HOUR, MINUTE, NONE, offset_of
from dsse_lib.readings.files.time_columns import (
    Moment,
    choose_date_order,
    choose_moments,
    refuse_time,
)
from dsse_lib.readings.files.units import to_table_units
from dsse_lib.readings.files.vocabulary import fold
from dsse_lib.readings.files.zones import stated_offset, zone_named
from dsse_lib.readings.options import ReadOptions


class Sheet(NamedTuple):
    """The readings of one table, before duplicates, netting and sums."""

    source: str
    channels: list[Channel]
    readings: pd.DataFrame  # channel, row, time, length, received (microseconds), value, sigma
    is_absolute: bool
    date_order: str  # empty if its dates do not show one


def read_sheet(table: Grid, options: ReadOptions, meters: MeterMap, account: Account) -> Sheet:
    """Return the readings of a table whose columns are named."""
    roles = find_roles(table, options, meters)
    moments = choose_moments(table, roles.times)
    rows = data_rows(table, roles, list(moments.values()), meters, account)
    if len(rows) < len(table.rows):
        return read_sheet(table.take(rows), options, meters, account)
    arrival = next(
        (Moment(t, t) for t in roles.times if t.side == "received" and t.kind != "clock"), None
    )
    dated = [*moments.values(), *filter(None, [arrival])]
    order, *other_orders = choose_date_order(table, dated, rows, options.date_order, account)

    cells, sigmas, lengths = _numbers(table, roles, options, account)
    _void_invalid(table, roles, cells, account)
    channels, numbers = _channels(ChannelMaker(table, roles, options, meters, account), cells)
    _check_sigma(table, roles, channels)
    row, position = np.nonzero(numbers >= 0)
    channel, values = numbers[row, position], cells[row, position]
    _describe(table, roles, np.isfinite(values).sum(), account)

    zone, offsets = _zone(table, roles, options)
    meter_of = pd.factorize(pd.Series([(c.meter, c.phase, c.unit) for c in channels]))[0]
    timing = Timing(
        table,
        moments,
        order,
        zone,
        options,
        account,
        row=row,
        series=channel,
        meter=meter_of[channel],
        values=values,
        stated_offsets=offsets,
    )
    is_energy = np.array([c.unit.energy for c in channels], bool)[channel]
    is_setting = np.array([c.unit.quantity in ("tap", "closed") for c in channels], bool)[channel]
    has_lengths = (lengths != NONE).any() and not options.minutes
    is_instant = is_setting | (has_lengths & (lengths[row] == NONE) & ~is_energy)
    time, length = timing.ends_and_lengths(is_energy, np.where(is_instant, 0, lengths[row]))
    readings = pd.DataFrame(
        {
            "channel": channel,
            "row": row,
            "time": time,
            "length": np.where(is_setting, 0, length),
            "received": NONE,
            "value": values,
            "sigma": sigmas[row],
        }
    )
    if arrival:
        blank = np.array([text.lower() in MISSING for text in arrival.date.column.texts])
        for index in np.flatnonzero(~arrival.date.valid & ~blank[arrival.date.column.codes])[:1]:
            raise refuse_time(table, arrival.date, index)
        readings["received"] = timing.received(arrival, time)
    readings = readings[(time != NONE) & ~np.isnan(values)]
    readings = to_table_units(table, channels, readings, options, account)
    readings["row"] = table.rows[readings["row"].to_numpy()]
    return Sheet(
        table.source, channels, readings, timing.is_absolute, "" if other_orders else order
    )


def _void_invalid(table: Grid, roles: Roles, cells: NDArray, account: Account) -> None:
    """Blank the cells that a status marks. Of several, each is for the column before it."""
    for column in roles.statuses:
        void = np.array([bool(words.VOID.search(fold(text))) for text in column.texts])
        rows, own = void[column.codes], slice(None)
        if not rows.any():
            continue
        if len(roles.statuses) > 1 and len(roles.values) > 1:
            before = set(table.columns[: table.columns.index(column)])
            k = max((k for k, v in enumerate(roles.values) if v.column in before), default=0)
            own = slice(k, k + 1)
        detail = f"marked as missing or invalid in column {column.header!r}"
        account.add(table.source, "skipped", np.isfinite(cells[rows, own]).sum(), detail)
        cells[rows, own] = np.nan


def _check_sigma(table: Grid, roles: Roles, channels: list[Channel]) -> None:
    """A sigma is in the unit of its value, so it cannot be a percentage or serve several units."""
    column = roles.single.get("sigma")
    if not column or not column.sample:
        return
    stated, units = meaning_of(column.header).unit, {channel.unit for channel in channels}
    kinds = {unit.name[0] if unit.name[0] == "v" else unit.exponent for unit in units}
    is_shared = len(roles.values) > 1 and len(kinds) > 1
    if is_shared or re.search("%|percent", column.header.lower()) or (stated and {stated} != units):
        raise table.error(
            f"column {column.header!r} is not in the unit of every value beside it. Give each "
            f"sigma in the unit of its reading, or give --columns '{column.header}=ignore'."
        )


def _numbers(
    table: Grid, roles: Roles, options: ReadOptions, account: Account
) -> tuple[NDArray, NDArray, NDArray]:
    """Return (rows, value columns) values, (rows,) sigmas and (rows,) lengths or NONE."""
    sigma, minutes = roles.single.get("sigma"), roles.single.get("minutes")
    if minutes and any(map(minutes_in, minutes.sample)):
        spelled = [t if (m := minutes_in(t)) is None else f"{m:.17e}" for t in minutes.texts]
        minutes = Column.of("minutes", spelled, minutes.codes)
    extra = [column for column in (sigma, minutes) if column]
    columns = [value.column for value in roles.values] + extra
    numbers = dict(
        zip(columns, read_numbers(table, columns, options.decimal, account), strict=True)
    )
    for column in extra:
        for index in np.flatnonzero(numbers[column] < 0)[:1]:
            wanted = "a standard deviation" if column is sigma else "the length of the interval"
            raise table.error(
                f"{'sigma' if column is sigma else 'minutes'} is negative "
                f"({numbers[column][index]:g}). Give {wanted}, or leave the cell empty.",
                index,
            )
    blank = np.full(len(table.rows), np.nan)
    lengths = numbers[minutes] * MINUTE if minutes else blank
    if minutes and (header := fold(minutes.header)) != "minutes":
        in_seconds = re.search(r"\b(s|sec\w*|sek\w*)\b", header)
        if in_seconds or (
            "min" not in header and set(minutes.sample) <= {"300", "600", "900", "1800", "3600"}
        ):
            lengths = lengths / 60
        elif re.search(r"\b(h|hours?)\b", header):
            lengths = lengths * 60
    for index in np.flatnonzero(lengths > 24 * 366 * HOUR)[:1]:
        raise table.error("the interval is longer than a year. Give its length in minutes.", index)
    return (
        np.column_stack([numbers[value.column] for value in roles.values]),
        numbers[sigma] if sigma else blank,
        np.where(np.isnan(lengths), NONE, np.round(np.nan_to_num(lengths)).astype(np.int64)),
    )


def _channels(maker: ChannelMaker, cells: NDArray) -> tuple[list[Channel], NDArray]:
    """Return the channels, and (rows, value columns) the channel of each cell, or -1."""
    table, filled = maker.table, ~np.isnan(cells)
    maker.read_labels(filled.any(axis=1))
    groups = maker.group_rows()
    members = pd.Series(groups).groupby(groups).indices
    channels: dict[Channel, int] = {}
    numbers = np.full((len(members), cells.shape[1]), -1, np.int32)
    foreign: Counter[str] = Counter()
    for group, rows in members.items():
        for position, value in enumerate(maker.roles.values):
            own = rows[filled[rows, position]]
            if not len(own):
                continue
            if channel := maker.channel(value, own[0], cells[own, position]):
                numbers[group, position] = channels.setdefault(channel, len(channels))
            else:
                foreign[" ".join(c.text(own[0]) for c in maker.roles.labels)] += len(own)
        _refuse_twins(table, maker.roles, numbers[group], cells, rows)
    detail = f"rows that are no power, energy, voltage or current: {quoted(foreign)}"
    maker.account.add(table.source, "skipped", foreign.total(), detail)
    if not channels:
        raise table.error(
            f"it has only {detail}. Export electrical readings."
            if foreign
            else "every value is empty. Check the export."
        )
    return list(channels), numbers[groups]


def _refuse_twins(
    table: Grid, roles: Roles, channels: NDArray, cells: NDArray, rows: NDArray
) -> None:
    """Two columns that are understood as the same channel must not disagree."""
    first_of: dict[int, int] = {}
    for position, channel in enumerate(channels.tolist()):
        first = first_of.setdefault(channel, position)
        if channel < 0 or first == position:
            continue
        for index in rows[np.abs(cells[rows, first] - cells[rows, position]) > 0][:1]:
            names = quoted(roles.values[k].column.header for k in (first, position))
            raise table.error(
                f"the columns {names} hold conflicting values of the same thing. Give --columns "
                "HEADER=import,HEADER=export (other columns are then left out), or HEADER=ignore, "
                "or place them with --meters.",
                index,
            )


def _zone(table: Grid, roles: Roles, options: ReadOptions) -> tuple[dt.tzinfo | None, NDArray]:
    """Return the zone of local times, and (rows,) the offsets that a column states, or NONE."""
    zone, offsets = options.zone, np.full(len(table.rows), NONE)
    if column := roles.single.get("zone"):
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


def _describe(table: Grid, roles: Roles, count: int, account: Account) -> None:
    parts = [
        f"times from {quoted(dict.fromkeys(time.column.header for time in roles.times))}",
        f"values from {quoted(value.column.header for value in roles.values)}",
        *(f"{role} from {quoted([column.header])}" for role, column in roles.single.items()),
    ]
    if roles.labels:
        parts.append(f"units and registers from {quoted(c.header for c in roles.labels)}")
    if roles.ignored:
        parts.append(f"not used: {quoted((column.header for column in roles.ignored), 10)}")
    if above := len(table.lines_above):
        parts.append(f"lines above the header: {above}")
    account.add(table.source, "read", count, "; ".join(parts))
    for column in filter(holds_numbers, roles.ignored):
        meaning, name = meaning_of(column.header), quoted([column.header])
        if meaning.foreign or meaning.names_values:
            continue
        if words.MULTIPLIER.search(fold(column.header)):
            if not all(re.fullmatch(r"1([.,]0*)?", text) for text in column.sample):
                detail = f"the values are read as they stand, not multiplied by column {name}"
                account.add(table.source, "warning", count, detail)
        elif column.has_fractions:
            detail = f"the numbers in column {name}; if they matter, give it a role with --columns"
            account.add(table.source, "skipped", len(table.rows), detail)
