"""Where on the feeder each series was measured: by the map, by its own name, or by --element."""

import re
from collections import defaultdict
from pathlib import Path

from dsse_lib.errors import InputError, did_you_mean, quoted
from dsse_lib.readings.account import Account
from dsse_lib.readings.files.cells.grid import Grid, file_error
from dsse_lib.readings.files.guess.meter_map import MeterMap
from dsse_lib.readings.files.guess.record import Guess
from dsse_lib.readings.files.words.labels import is_element
from dsse_lib.readings.files.words.vocabulary import fold
from dsse_lib.readings.options import ReadOptions


def place(
    by_sheet: list[list[Guess]], options: ReadOptions, meters: MeterMap, account: Account
) -> None:
    """Fill in the element, device and phase of the series that are not left out."""
    element = (options.element or "").strip().lower()
    if element and not is_element(element):
        raise InputError(f"--element {options.element!r} lacks its class. Write it as load.671.")
    by_sheet = [kept for own in by_sheet if (kept := [g for g in own if not g.left_out])]
    for own in by_sheet:
        _place_sheet(own, element, meters)
    guesses = [guess for own in by_sheet for guess in own]
    if element and guesses and not any(g.channel.device in (element, "") for g in guesses):
        raise guesses[0].series.sheet.table.error(
            f"--element says {element}, but the readings are already placed on "
            f"{quoted({g.channel.element: 0 for g in guesses})}. Leave it out, or use --meters."
        )
    _apply_phases(guesses, meters)
    present = {guess.channel.device for guess in guesses} & {*meters.places}
    metered = {(meters.places[meter], meters.units[meter]) for meter in present}
    absent = [
        m
        for m, at in meters.places.items()
        if (at, meters.units[m]) in metered and m not in present
    ]
    elements = quoted({meters.places[meter][0]: 0 for meter in absent})
    detail = f"meters {quoted(absent)} have no readings, so the sums on {elements} lack them"
    account.add(meters.source, "warning", len(absent), detail)
    is_any_placed = any(guess.channel.element for guess in guesses)
    for own in by_sheet:
        unplaced = (guess for guess in own if guess.meter and not guess.channel.element)
        if unknown := [guess for guess in unplaced if guess.channel.unsettled != "element"]:
            _leave_unknown(unknown, is_any_placed, meters, account)


def _place_sheet(guesses: list[Guess], element: str, meters: MeterMap) -> None:
    sheet = guesses[0].series.sheet
    column, above = sheet.roles.single.get("meter"), _meter_above(sheet.table, meters)
    are_elements = column and fold(column.header) == "element" and not meters.places
    by_option = []
    for guess in guesses:
        name, channel, first = guess.meter, guess.channel, guess.series.first
        is_only = len(column.texts) == 1 and not is_element(name) if column else not name
        if meter := meters.find(name) or (above if is_only else None):
            channel.element, channel.device = meters.places[meter][0], meter
        elif name and (is_element(name) or are_elements):
            channel.element = channel.device = name.lower()
            if sheet.table.doubtful_encoding and not name.isascii():
                cause = f"the file is not UTF-8, and {quoted([name])} does not look like cp1252"
                raise sheet.table.error(f"{cause}. Name its code page with --encoding.", first)
        elif element:
            channel.element = channel.device = element
            by_option.append(guess)
        elif column and not name:
            guess.ask(
                "element", "the row has a value but no element or meter", "Fill it in.", first
            )
        elif not name:
            remedy = (
                "Give --element, as in --element load.671, or add a column `element`; for "
                "--meters, the file's name or a line above the header must hold one of its meters."
            )
            guess.ask("element", "nothing says which element was measured", remedy)
    if len(names := {guess.meter: 0 for guess in by_option if guess.meter}) > 1:
        cause = f"--element is for a file of one meter, but this has {len(names)}: {quoted(names)}"
        for guess in by_option:
            guess.channel.element = guess.channel.device = ""
            guess.ask("element", cause, "Place them with --meters.")


def _meter_above(table: Grid, meters: MeterMap) -> str | None:
    """Return the meter that the lines above the header, or the file's name, hold."""
    stem = Path(table.file).stem
    for texts in (table.names_above, [table.sheet, stem], stem.split("_")):
        if len(found := {meter for text in texts if (meter := meters.find(text))}) == 1:
            return found.pop()
    return None


def _apply_phases(guesses: list[Guess], meters: MeterMap) -> None:
    """A one-phase meter calls its phase L1 wherever it hangs, so the map has the last word."""
    reported: dict[str, set[str]] = defaultdict(set)
    for guess in guesses:
        channel, phase = guess.channel, guess.meaning.phase
        mapped = meters.places.get(channel.device, ("", ""))[1]
        if mapped and phase:
            reported[channel.device].add(phase.removesuffix("n"))
        # At a customer, `a` is across its own terminals already.
        is_customer = not re.match(r"bus|line|tra|source", channel.element)
        is_own = is_customer and not guess.series.cell("phase")
        is_voltage = guess.meaning.unit and guess.meaning.unit.name.startswith("v")
        channel.phase = mapped or (phase if is_voltage and not is_own else phase.removesuffix("n"))
    for meter, phases in reported.items():
        if len(phases) > 1:
            raise file_error(
                meters.source,
                f"meter {quoted([meter])} is put on phase {meters.places[meter][1]}, but it "
                f"reports the phases {quoted(sorted(phases))}. Leave its phase empty in the map.",
            )


def _leave_unknown(
    unknown: list[Guess], is_any_placed: bool, meters: MeterMap, account: Account
) -> None:
    names = list(dict.fromkeys(guess.meter for guess in unknown))
    hint = did_you_mean(names[0], list(meters.places)[:5000])
    if any(re.fullmatch(r"(?i)\d[.,]\d+E\+\d+", name) for name in (*names, *meters.places)):
        hint = " A spreadsheet has rounded the numbers of the meters: export the file again."
    cause = f"nothing says where to place {quoted(names)}"
    remedy = "Give --element, as in --element load.671, or" if len(names) == 1 else "Give"
    remedy += " --meters, a file with the columns meter and element."
    if meters.places:
        cause = f"none of its meters ({quoted(names)}) is in {meters.source}"
        remedy = f"It has {quoted(meters.places)}.{hint} Correct the map; leading zeros count."
    for guess in unknown:
        if is_any_placed:
            guess.left_out, guess.doubt = "not on the map", None
        else:
            guess.ask("element", cause, remedy)
    count = sum(len(guess.series.points()[1]) for guess in unknown) * is_any_placed
    detail = f"unknown meters, not in {meters.source or 'a map (--meters)'}: {quoted(names, 20)}."
    account.add(unknown[0].series.sheet.table.source, "skipped", count, detail + hint)
