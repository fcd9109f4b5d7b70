"""Energy to power, counters to energy, and every unit to that of the readings table."""

import numpy as np
import pandas as pd

from dsse_lib.readings.account import Account
from dsse_lib.readings.files.channels import Channel
from dsse_lib.readings.files.grid import Grid, quoted
from dsse_lib.readings.files.stamps import HOUR
from dsse_lib.readings.options import ReadOptions

_COUNTER_RATIO = 200  # a counter's reading is at least this many times its usual advance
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
        rises = len(own) > 1 and (advance >= 0).mean() > 0.95
        if not (options.energy or (channel.cumulative and rises)):
            is_high = value[own].min() * 10.0**channel.unit.exponent >= _COUNTER_KWH
            is_slow = (
                rises
                and advance.any()
                and np.median(value[own]) > _COUNTER_RATIO * advance[advance >= 0].mean()
            )
            if is_high and is_slow and len(own) > 2:
                raise table.error(
                    f"the energy of {quoted([channel.meter or channel.element])} only ever rises, "
                    "like a cumulative counter. Give --energy cumulative if it is one, or "
                    "--energy interval if each value is the energy of one interval.",
                    rows[0],
                )
            if rises and len(own) >= 24 and (advance > 0).mean() > 0.5:
                detail = f"the energy of {quoted([channel.meter or channel.element])} never falls; "
                account.add(table.source, "warning", len(own), detail + "see --energy cumulative")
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
