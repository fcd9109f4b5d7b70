"""Energy to power, counters to energy, and every unit to that of the readings table."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.readings.account import Account
from dsse_lib.readings.files.channels import Channel
from dsse_lib.readings.files.grid import Grid, quoted
from dsse_lib.readings.files.stamps import HOUR
from dsse_lib.readings.options import ReadOptions

_COUNTER_RATIO = 200  # a counter's reading is at least this many times its usual advance
_LABELLED_RATIO = 10  # or this many, if its label calls it a counter
_COUNTER_KWH = 100


def to_table_units(
    table: Grid,
    channels: list[Channel],
    readings: pd.DataFrame,
    options: ReadOptions,
    account: Account,
) -> pd.DataFrame:
    """Return the readings with `value` and `sigma` in kW, kvar, V, A and degrees."""
    units = [channel.unit for channel in channels]
    if any(unit.energy for unit in units):
        readings = _without_counters(table, channels, readings, options, account)
    channel, length = readings["channel"].to_numpy(), readings["length"].to_numpy()
    is_energy = np.array([unit.energy for unit in units])[channel]
    for index in readings["row"].to_numpy()[is_energy & (length == 0)][:1]:
        raise table.error(
            "an energy needs an interval, but `minutes` is 0. Give its length.", index
        )
    exponent = np.array([unit.exponent for unit in units])[channel]
    factor = np.array([unit.factor for unit in units])[channel] * 10.0 ** np.maximum(exponent, 0)
    factor = factor * np.where(is_energy, HOUR / np.maximum(length, 1), 1)
    divisor = 10.0 ** np.maximum(-exponent, 0)  # 9 W / 1000 is 0.009; 9 W * 0.001 is not
    counts = pd.Series(np.bincount(channel, minlength=len(units)))
    for name, count in counts.groupby([f"{u.name} to {u.quantity}" for u in units]).sum().items():
        if len(set(str(name).split(" to "))) > 1:
            account.add(table.source, "converted", count, str(name))
    return readings.assign(
        value=readings["value"] * factor / divisor, sigma=readings["sigma"] * factor / divisor
    )


def _is_counter(table: Grid, channel: Channel, values: NDArray, row: int, account: Account) -> bool:
    """Return whether a label and the values agree on a counter; ask if only one of them says so."""
    advance = np.diff(values)
    resets = max(len(advance) // 20, len(advance) >= 5)
    if not len(advance) or (advance < 0).sum() > resets:
        return False
    name = quoted([channel.meter or channel.element])
    level, step = np.median(values), advance[advance >= 0].mean()
    is_long = len(values) >= 24 and (advance > 0).mean() > 0.5
    if channel.cumulative and (is_long or level > _LABELLED_RATIO * step):
        return True
    is_high = values.min() * 10.0**channel.unit.exponent >= _COUNTER_KWH
    is_slow = len(values) > 2 and step > 0 and level > _COUNTER_RATIO * step
    if (channel.cumulative and step > 0 and (advance >= 0).all()) or (is_high and is_slow):
        raise table.error(
            f"the energy of {name} only ever rises, like a cumulative counter. Give --energy "
            "cumulative if it is one, or --energy interval if each value is that of one interval.",
            row,
        )
    detail = f"the energy of {name} hardly ever falls; see --energy cumulative"
    account.add(table.source, "warning", len(values) * is_long, detail)
    return False


def _without_counters(
    table: Grid,
    channels: list[Channel],
    readings: pd.DataFrame,
    options: ReadOptions,
    account: Account,
) -> pd.DataFrame:
    """Replace the readings of an energy counter by its advance since the reading before."""
    if options.energy == "interval":
        return readings
    time, value = readings["time"].to_numpy(), readings["value"].to_numpy()
    kept, parts = np.ones(len(readings), bool), []
    for number, own in readings.groupby("channel").indices.items():
        channel = channels[number]
        if not channel.unit.energy:
            continue
        own = own[np.argsort(time[own], kind="stable")]
        own = own[np.r_[True, (np.diff(time[own]) != 0) | (np.diff(value[own]) != 0)]]
        advance, rows = np.diff(value[own]), readings["row"].to_numpy()[own]
        if not (options.energy or _is_counter(table, channel, value[own], rows[0], account)):
            continue
        for index in rows[1:][np.diff(time[own]) == 0][:1]:
            raise table.error(
                "the counter has two conflicting readings for this time. Remove one; if the "
                "clocks went back, give --tz.",
                index,
            )
        kept[readings["channel"].to_numpy() == number] = False
        part = readings.iloc[own[1:]].assign(value=advance, length=np.diff(time[own]))
        parts.append(part.assign(sigma=part["sigma"] * np.sqrt(2))[advance >= 0])
        account.add(table.source, "skipped", (advance < 0).sum(), "steps where a counter went back")
    if not parts:
        return readings
    account.add(
        table.source, "converted", (~kept).sum(), "cumulative counters to energy per interval"
    )
    return pd.concat([readings[kept], *parts], ignore_index=True)
