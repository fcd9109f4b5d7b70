"""From series and their channels to readings. Nothing here knows what a word means."""

from collections import defaultdict

import numpy as np
import pandas as pd

from dsse_lib.errors import quoted
from dsse_lib.readings.account import Account
from dsse_lib.readings.files.apply.counters import advances
from dsse_lib.readings.files.apply.duplicates import Origins
from dsse_lib.readings.files.apply.sums import PLACE, combine
from dsse_lib.readings.files.cells.grid import file_error
from dsse_lib.readings.files.channel_table import FLIPPED, Channel
from dsse_lib.readings.files.tables.sheet import Series, Sheet
from dsse_lib.readings.files.tables.timing import timed_readings
from dsse_lib.readings.files.times.stamps import HOUR, MINUTE
from dsse_lib.readings.phases import SIDES, phase_named
from dsse_lib.readings.table import as_table


def apply_channels(
    channels: list[Channel], matches: dict[Series, list[int]], account: Account
) -> pd.DataFrame:
    """Return the readings table of the series that match a channel with an element."""
    by_sheet: dict[Sheet, list[tuple[Series, int]]] = defaultdict(list)
    for series, found in matches.items():
        by_sheet[series.sheet] += [(series, k) for k in found if channels[k].element]
    sheets = [sheet for sheet, pairs in by_sheet.items() if pairs]
    kinds = pd.DataFrame(
        _kind(series, channels[k], k) | {"source": source}
        for source, sheet in enumerate(sheets)
        for series, k in by_sheet[sheet]
    )
    parts, is_absolute = [], {}
    for source, own in kinds.groupby("source") if sheets else ():
        sheet = sheets[source]
        _refuse_unclear_rows(by_sheet[sheet], own, channels)
        part, in_utc = timed_readings([series for series, _ in by_sheet[sheet]], own, account)
        _warn_of_counters(by_sheet[sheet], channels, account)
        parts.append(part.assign(series=own.index[part["series"]]))
        is_absolute[in_utc] = sheet.table
    if len(is_absolute) > 1:
        raise is_absolute[False].error(
            f"its times have no offset from UTC, but those of {is_absolute[True].source} have. "
            "Give their zone with --tz."
        )
    if parts:
        origins = Origins(kinds, [sheet.table for sheet in sheets], True in is_absolute, account)
        readings = advances(pd.concat(parts, ignore_index=True), origins)
        _note_meters(readings, origins, account)
        readings = combine(_in_table_units(readings, origins), origins)
        if len(readings):
            return _as_readings_table(readings, origins)
    causes = "; ".join(account.lines("skipped")) or "the files have no values"
    raise next(iter(matches)).sheet.table.error(f"no reading is left. {causes}.")


def _kind(series: Series, channel: Channel, k: int) -> dict[str, object]:
    """Return what holds for all readings of a series. The file fills in what the channel leaves."""
    stated_phase, side = (
        "" if series.cell(role) in channel.labels else series.cell(role)
        for role in ("phase", "side")
    )
    unit, side = channel.unit, channel.side or side.lower()
    phase = channel.phase or phase_named(stated_phase, unit.quantity == "va_deg")
    if phase is None or side not in ("", *SIDES):
        role, known = (
            ("phase", "a, b, c, ab, bc, ca") if phase is None else ("side", ", ".join(SIDES))
        )
        cause = f"{quoted([series.cell(role)])} is no {role}. Use {known}, or leave it empty."
        raise series.sheet.table.error(cause, series.first)
    flips = series.sheet.options.flip_sign and unit.is_power and channel.note != FLIPPED
    device = channel.device or series.meter or (channel.file if series.labels else f"#{k}")
    phase = phase if unit.name.startswith("v") else phase.removesuffix("n")
    return {
        "channel": k,
        "element": channel.element,
        "phase": phase,
        "side": side,
        "quantity": unit.quantity,
        "unit": unit,
        "scale": (channel.scale or 1.0) * (-1 if flips else 1),
        "is_drawn": (channel.scale or 1) * (-1 if channel.note == FLIPPED else 1) > 0,
        "counter": bool(channel.counter),
        "sigma": np.nan if channel.sigma is None else channel.sigma,
        "device": device,
        "identifier": channel.device or channel.meter or series.meter,
        "register": channel.register or f"#{k}",
        "meter": (device, channel.element, phase, unit),
    }


def _note_meters(readings: pd.DataFrame, origins: Origins, account: Account) -> None:
    """Tell the account which meter gave each sensor's values, and until when."""
    last = readings[readings["value"].notna()].groupby("series")["time"].max()
    last = pd.to_datetime(last, unit="us", utc=origins.is_absolute)
    sensor = ["identifier", "element", "phase", "quantity", "side"]
    for key, time in origins.kinds.assign(last=last).groupby(sensor)["last"].max().items():
        account.place(*key, last=None if pd.isna(time) else time)


def _refuse_unclear_rows(
    pairs: list[tuple[Series, int]], kinds: pd.DataFrame, channels: list[Channel]
) -> None:
    """A row that names several series of a sheet, or two rows for one, would add up unseen."""
    kinds = kinds.assign(series=[id(series) for series, _ in pairs])
    for keys in (["channel", "phase", "side"], ["series", *PLACE]):
        groups = kinds.groupby(keys).ngroup().to_numpy()
        for k in np.flatnonzero(pd.Series(groups).duplicated())[:1]:
            (first, before), (second, own) = pairs[int(np.argmax(groups == groups[k]))], pairs[k]
            cause = f"it names the same series as row {channels[before].row}. Remove one"
            if first is not second:
                cause = (
                    f"it names both {quoted([first.name])} and {quoted([second.name])} in "
                    f"{first.sheet.table.source}. Give each a row, with its `meter` and `column`"
                )
            raise file_error(str(first.sheet.options.channels), f"{cause}.", channels[own].row)


def _warn_of_counters(
    pairs: list[tuple[Series, int]], channels: list[Channel], account: Account
) -> None:
    for series, k in pairs:
        if channels[k].unit.energy and channels[k].counter is None:
            steps = np.diff(series.points()[1])
            rises = (steps > 0).sum() > max(3, 10 * (steps < 0).sum())
            detail = f"{quoted([series.name])} keeps rising; give its channel `counter` yes or no"
            account.add(series.sheet.table.source, "warning", rises * (len(steps) + 1), detail)


def _in_table_units(readings: pd.DataFrame, origins: Origins) -> pd.DataFrame:
    """Return the readings with `value` and `sigma` in kW, kvar, V, A and degrees."""
    kinds, series, length = origins.kinds, readings["series"].to_numpy(), readings["length"]
    units = pd.DataFrame(kinds["unit"].tolist())
    exponent, is_energy = units["exponent"].to_numpy()[series], units["energy"].to_numpy()[series]
    for k in np.flatnonzero(is_energy & (length == 0))[:1]:
        cause = "an energy needs an interval, but `minutes` is 0. Give its length."
        raise origins.error(readings.iloc[k], cause)
    factor = units["factor"].to_numpy()[series] * 10.0 ** np.maximum(exponent, 0)
    factor = factor * np.where(is_energy, HOUR / np.maximum(length, 1), 1)
    divisor = 10.0 ** np.maximum(-exponent, 0)  # 9 W / 1000 is 0.009; 9 W * 0.001 is not
    units["count"] = np.bincount(series, readings["value"].notna(), len(units))
    for (name, quantity), count in units.groupby(["name", "quantity"])["count"].sum().items():
        origins.note("converted", count * (name != quantity), f"{name} to {quantity}")
    scale, sigma = (origins.of(readings, kinds[name]) for name in ("scale", "sigma"))
    sigma = np.where(np.isnan(sigma), readings["sigma"] * np.abs(scale), sigma)
    sigma = sigma * np.where(origins.of(readings, kinds["counter"]), np.sqrt(2), 1)
    value = readings["value"] * scale * factor / divisor
    return readings.assign(value=value, sigma=sigma * factor / divisor)


def _as_readings_table(readings: pd.DataFrame, origins: Origins) -> pd.DataFrame:
    rank = origins.of(readings, origins.kinds.groupby(PLACE).ngroup())
    readings = readings.iloc[np.lexsort((readings["length"], rank, readings["time"]))]
    series = readings["series"].to_numpy()
    table: dict[str, object] = {k: pd.Categorical(origins.kinds[k]).take(series) for k in PLACE}
    for name in ("time", "received"):
        times = readings[name].to_numpy(np.int64).view("datetime64[us]")
        table[name] = pd.DatetimeIndex(times, tz="UTC" if origins.is_absolute else None)
    table["value"] = readings["value"].to_numpy() + 0.0  # no negative zero
    table["sigma"] = readings["sigma"].to_numpy()
    table["minutes"] = readings["length"].to_numpy() / MINUTE
    return as_table(pd.DataFrame(table))
