"""Read meter files into the readings table."""

import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from dsse_lib.errors import InputError, did_you_mean, quoted
from dsse_lib.readings.account import Account
from dsse_lib.readings.files.apply import apply_channels
from dsse_lib.readings.files.apply.matching import match
from dsse_lib.readings.files.cells.opening import open_grids
from dsse_lib.readings.files.channel_table import Channel, read_channel_table
from dsse_lib.readings.files.guess import guess_channels
from dsse_lib.readings.files.guess.meter_map import read_meter_map
from dsse_lib.readings.files.tables import read_sheets
from dsse_lib.readings.files.tables.roles import Names
from dsse_lib.readings.files.tables.sheet import Series, Sheet
from dsse_lib.readings.files.words.vocabulary import NATIVE_WORDS
from dsse_lib.readings.options import ReadKeywords, ReadOptions
from dsse_lib.readings.snapshots import snapshot_of_net, snapshot_of_table
from dsse_lib.readings.table import as_table

Paths = str | PathLike[str] | Iterable[str | PathLike[str]]
_OF_THE_GUESS = ("meters", "element", "quantity", "energy")


def read_readings(paths: Paths, **options: Unpack[ReadKeywords]) -> pd.DataFrame:
    """Read meter files into the readings table. What was assumed or skipped comes as a warning.

    Args:
        paths: One or several CSV, xlsx or parquet files, or a pandapower net that has
            measurements. A file's contents decide how it is read, not its extension.
        **options: The keywords below, which are the options of `dsse readings`. Each says what
            the files do not say themselves.

    Keyword Args:
        channels: The path of a channel table, which says what each series means. It replaces
            `meters`, `element`, `quantity` and `energy`.
        meters: The path of a map with the columns meter and element, and optionally phase and
            quantity.
        element: The element that a file of one meter measures, such as "load.671".
        quantity: What the values are, with their unit, such as "p_kw" or "e_kwh".
        tz: The zone of times without an offset, such as "Europe/Brussels" or "+01:00".
        start: The time of a file that has only relative times, or none.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/24.
        decimal: "point" or "comma", for numbers such as 1,234.
        encoding: The code page of a file that is not Unicode, such as "cp1250".
        stamp: Whether a time is the "start" or the "end" of its interval.
        minutes: The length of the intervals in minutes.
        energy: Whether energies are per "interval", or "cumulative" counters.
        sheet: The name of the one sheet of a workbook to read.
        columns: What columns hold, such as "Zeit=time,Wert=p_kw,Nr=ignore".
        flip_sign: Whether to reverse the sign of every power.

    Returns:
        A row for each reading, in order of time, with the columns `time`, `element`, `phase`,
        `quantity`, `value`, `sigma`, `minutes` and `received`, and `side` if any reading has one.
        Values are in the unit that ends the name of their quantity: kW, kvar, V, p.u., degrees, A.

    Raises:
        InputError: A file has a mistake, or leaves a doubt that only an option can settle.
    """
    table, account = read_with_account(paths, **options)
    for line in account.cautions():
        warnings.warn(line, stacklevel=2)
    return table


def read_with_account(paths: Paths, **given: Unpack[ReadKeywords]) -> tuple[pd.DataFrame, Account]:
    """Read meter files as `read_readings` does, and return an account in place of warnings.

    Args:
        paths: One or several meter files, or a pandapower net that has measurements.
        **given: The options of `read_readings`.

    Returns:
        The readings table, and the account of what was read, converted, assumed and skipped.
    """
    proposal = propose(paths, given)
    return proposal.readings(), proposal.account


@dataclass
class Proposal:
    """A channel table for some files, the rows of each series in it, and the doubts it leaves."""

    account: Account
    snapshots: list[pd.DataFrame]  # pandapower's measurements, which need no channels
    channels: list[Channel] = field(default_factory=list)
    matches: dict[Series, list[int]] = field(default_factory=dict)
    doubts: list[InputError] = field(default_factory=list)

    def readings(self) -> pd.DataFrame:
        """Return the readings table, or raise the first doubt."""
        for doubt in self.doubts[:1]:
            raise doubt
        tables = [apply_channels(self.channels, self.matches, self.account)] if self.matches else []
        if len(tables := tables + self.snapshots) == 1:
            return tables[0]
        if len({table["time"].dt.tz is None for table in tables}) > 1:
            raise InputError("Only some of the files' times have a zone. Give it with --tz.")
        return as_table(pd.concat(tables).sort_values("time", kind="stable"))


def propose(paths: Paths, given: Mapping[str, Any]) -> Proposal:
    """Return the channel table by which the files are read: the user's, or else a guess."""
    known = [each.name for each in fields(ReadOptions)]
    for name in sorted(set(given) - set(known)):
        raise InputError(f"There is no reading option {name!r}.{did_you_mean(name, known)}")
    options, account = ReadOptions(**given), Account()
    if options.channels is None:
        meters = read_meter_map(options, account)
        for meter, (element, phase) in meters.places.items():
            account.place(meter, element, phase)
        names = Names({meter.casefold() for meter in meters.places}, (), meters.split)
        sheets, snapshots = _open(paths, options, names, account)
        return Proposal(account, snapshots, *guess_channels(sheets, options, meters, account))
    for name in _OF_THE_GUESS:
        detail = f"--{name} is not used, as the channel table says what each series is"
        account.add(str(options.channels), "warning", getattr(options, name) is not None, detail)
    channels = read_channel_table(options.channels, options.encoding, account)
    wanted = {channel.meter.casefold() for channel in channels} - {""}
    labels = {label.casefold() for channel in channels for label in channel.labels}
    names = Names(wanted, labels, lambda header: header.casefold() in wanted)
    sheets, snapshots = _open(paths, options, names, account)
    if sheets and not (snapshots or any(sheet.series for sheet in sheets)):
        raise sheets[0].table.error("every value is empty. Check the export.")
    matches = match(sheets, channels)
    _list_unmatched(str(options.channels), channels, matches, account)
    return Proposal(account, snapshots, channels, matches)


def _open(
    paths: Paths, options: ReadOptions, names: Names, account: Account
) -> tuple[list[Sheet], list[pd.DataFrame]]:
    """Return the files' sheets, and the readings of those that hold a pandapower net's own."""
    sources: list[Any] = [paths] if isinstance(paths, str | PathLike | dict) else list(paths)
    if not sources:
        raise InputError("No meter file is given.")
    files, snapshots, known = [], [], (*NATIVE_WORDS, *names.meters, *names.labels)
    for source in sources:
        if not (isinstance(source, str | PathLike) or hasattr(source, "measurement")):
            raise InputError(f"Give paths or a pandapower net, not a {type(source).__name__}.")
        if (snapshot := snapshot_of_net(source, options, account)) is None:
            grids = open_grids(Path(source), options, account, known)
            if (snapshot := snapshot_of_table(grids, options, account)) is None:
                files.append(grids)
                continue
        snapshots.append(snapshot)
    return read_sheets(files, options, names, account) if files else [], snapshots


def _list_unmatched(
    source: str, channels: list[Channel], matches: dict[Series, list[int]], account: Account
) -> None:
    """Account for the series that no row reads, and for the rows that read no series."""
    skipped = [s for s, found in matches.items() if not any(channels[k].element for k in found)]
    names = {f"{series.name} in {Path(series.sheet.table.file).name}": 0 for series in skipped}
    count = sum(series.column.filled[series.rows].sum() for series in skipped)
    account.add(source, "skipped", count, f"series that no row places: {quoted(names, 20)}")
    used = {k for found in matches.values() for k in found}
    idle = [channel for k, channel in enumerate(channels) if channel.element and k not in used]
    for channel in idle:  # with no quantity, so it is silent only if all of its meter is
        account.place(channel.device or channel.meter, channel.element, channel.phase)
    for channel in idle[:1]:
        name = " ".join(filter(None, (channel.file, channel.meter, channel.column)))
        detail = f"rows such as row {channel.row} ({quoted([name])}) name no series in these files"
        if re.fullmatch(r"(?i)[\d.,]+(e\+\d+)?", channel.meter):
            detail += (
                "; a spreadsheet drops leading zeros and digits unless a number is written '007"
            )
        account.add(source, "warning", len(idle), detail)
    if matches and len(skipped) == len(matches):
        causes = "; ".join(account.lines("skipped", "warning")) or "the files have no values"
        raise InputError(f"No reading is left. {causes}.", file=source)
