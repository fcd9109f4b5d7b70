"""Put the channels of all files on their elements, and account for meters that have no place."""

import re

import numpy as np
import pandas as pd

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.readings.account import Account
from dsse_lib.readings.files.grid import quoted
from dsse_lib.readings.files.labels import is_element
from dsse_lib.readings.files.meter_map import MeterMap
from dsse_lib.readings.files.sheet import Sheet
from dsse_lib.readings.options import ReadOptions


def place_channels(
    sheets: list[Sheet], options: ReadOptions, meters: MeterMap, account: Account
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a table of all channels, and the readings of those that have an element."""
    channels = pd.DataFrame([channel for sheet in sheets for channel in sheet.channels])
    channels["quantity"] = [unit.quantity for unit in channels["unit"]]
    # A meter with directed registers counts its plain values as imports.
    directed = (channels["direction"] != "").groupby(channels["meter"]).transform("any")
    register = channels["direction"].replace("import", "") + channels["tariff"]
    channels["register"] = register.where(~directed, "/" + register)
    counts = [len(sheet.channels) for sheet in sheets]
    channels["source"] = np.repeat([sheet.source for sheet in sheets], counts)
    readings = pd.concat(
        [
            sheet.readings.assign(channel=sheet.readings["channel"] + sum(counts[:k]), source=k)
            for k, sheet in enumerate(sheets)
        ],
        ignore_index=True,
    )
    channels["count"] = np.bincount(readings["channel"], minlength=len(channels))
    _check_options(channels, options, account)
    if meters.places:
        _apply_phases(channels, meters)
        _note_absent_meters(channels, meters, account)
    unknown = channels["element"] == ""
    if unknown.any():
        _skip_unknown_meters(channels[unknown], unknown.all(), meters, account)
        readings = readings[~unknown.to_numpy()[readings["channel"].to_numpy()]]
    return channels, readings


def _check_options(channels: pd.DataFrame, options: ReadOptions, account: Account) -> None:
    source = channels["source"].iloc[0]
    if options.unit and options.unit not in set(channels["unit"]):
        stated = ", ".join(sorted({unit.name for unit in channels["unit"]}))
        detail = f"--quantity {options.quantity} is not used, as the file says {stated}"
        account.add(source, "warning", channels["count"].sum(), detail)
    if not options.element:
        return
    element = options.element.strip().lower()
    if not is_element(element):
        raise InputError(f"--element {options.element!r} lacks its class. Write it as load.671.")
    own = (channels["element"] == element) & ~channels["mapped"]
    if not own.any():
        raise InputError(
            f"{source}: --element says {element}, but the readings are already placed on "
            f"{quoted(channels['element'].unique())}. Leave the option out, or use --meters."
        )
    for name, found in channels[own].groupby("source")["meter"].unique().items():
        if len(names := [meter for meter in found if meter]) > 1:
            raise InputError(
                f"{name}: --element is for a file of one meter, but this has {len(names)}: "
                f"{quoted(names)}. Place them with --meters."
            )
    channels.loc[own, "meter"] = ""


def _apply_phases(channels: pd.DataFrame, meters: MeterMap) -> None:
    """A one-phase meter calls its phase L1 wherever it hangs, so the map has the last word."""
    phases = channels["meter"].map({meter: phase for meter, (_, phase) in meters.places.items()})
    placed = channels["mapped"] & (phases != "")
    stated = channels[placed & (channels["phase"] != "")].groupby("meter")["phase"].unique()
    for meter, found in stated[stated.map(len) > 1].items():
        raise InputError(
            f"{meters.source}: meter {quoted([meter])} is put on phase {meters.places[meter][1]}, "
            f"but it reports the phases {quoted(found)}. Leave its phase empty in the map."
        )
    channels.loc[placed, "phase"] = phases[placed]


def _note_absent_meters(channels: pd.DataFrame, meters: MeterMap, account: Account) -> None:
    present = set(channels["meter"][channels["mapped"] & (channels["count"] > 0)])
    metered = {meters.places[meter] for meter in present}
    absent = [m for m, place in meters.places.items() if place in metered and m not in present]
    elements = quoted(dict.fromkeys(meters.places[meter][0] for meter in absent))
    detail = f"meters {quoted(absent)} have no readings, so the sums on {elements} lack them"
    account.add(meters.source, "warning", len(absent), detail)


def _skip_unknown_meters(
    unknown: pd.DataFrame, none_match: bool, meters: MeterMap, account: Account
) -> None:
    for source, own in unknown.groupby("source", sort=False):
        names = list(own["meter"].unique())
        hint = did_you_mean(names[0], list(meters.places)[:5000])
        if any(
            re.fullmatch(r"\d[.,]\d+E\+\d+", name, re.IGNORECASE)
            for name in (*names, *meters.places)
        ):
            hint = " A spreadsheet has rounded the numbers of the meters: export the file again."
        if none_match and meters.places:
            raise InputError(
                f"{source}: none of its meters ({quoted(names)}) is in {meters.source}, which has "
                f"{quoted(meters.places)}.{hint} Correct the map; leading zeros count."
            )
        if none_match:
            raise InputError(
                f"{source}: nothing says where on the feeder {quoted(names)} "
                + (
                    "is. Give --element, as in --element load.671, or "
                    if len(names) == 1
                    else "are. Give "
                )
                + "--meters, a file with the columns meter and element."
            )
        where = meters.source or "a map (--meters)"
        detail = f"unknown meters, not in {where}: {quoted(names, 20)}.{hint}"
        account.add(str(source), "skipped", own["count"].sum(), detail)
