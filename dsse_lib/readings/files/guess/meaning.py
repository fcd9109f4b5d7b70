"""What each series of a sheet measures: its unit, direction and phase."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsse_lib.errors import did_you_mean, quoted
from dsse_lib.readings.account import Account
from dsse_lib.readings.files.cells.grid import Column
from dsse_lib.readings.files.cells.numbers import MISSING
from dsse_lib.readings.files.guess.meter_map import MeterMap
from dsse_lib.readings.files.guess.record import Guess
from dsse_lib.readings.files.guess.value_columns import choose_values
from dsse_lib.readings.files.tables.roles import no_values_error
from dsse_lib.readings.files.tables.sheet import Sheet
from dsse_lib.readings.files.words import vocabulary as words
from dsse_lib.readings.files.words.labels import (
    Meaning,
    meaning_of,
    meanings_of,
    only_describes,
    unit_named,
)
from dsse_lib.readings.files.words.vocabulary import fold
from dsse_lib.readings.phases import phase_named
from dsse_lib.readings.units import QUANTITIES, UNITS, Unit

_QUANTITY_LIST = "p_kw, q_kvar, e_kwh, vm_v, vm_pu, va_deg, i_a, tap or closed"


def guess_meanings(sheet: Sheet, meters: MeterMap, account: Account) -> list[Guess]:
    """Return a guess for each series, with its `meaning` and the `meter` that the sheet names."""
    chosen, doubt = choose_values(sheet, meters, account)
    values = {value.column: value for value in chosen}
    sheet.read(values, account)
    reader, guesses = _Reader(sheet, meters, len(values) > 1, account), []
    for series in sheet.series:
        guesses.append(guess := Guess(series, left_out="not taken for readings"))
        if value := values.get(series.column):
            guess.meter, guess.left_out = value.meter or series.meter, ""
            if doubt:
                guess.ask("quantity", doubt, "Say which with --columns HEADER=value, or #3=value.")
            else:
                reader.describe(guess, value.meaning)
            if guess.doubt and not len(series.points()[1]):
                guess.left_out, guess.doubt = "no values", None
    if guesses and not values:
        guesses[0].doubt = no_values_error(sheet.table)
    elif not any(column.filled.any() for column in values):
        raise sheet.table.error("every value is empty. Check the export.")
    return guesses


@dataclass
class _Reader:
    """Puts together what a series' header, its labels, the lines above and the options say."""

    sheet: Sheet
    meters: MeterMap
    is_wide: bool
    account: Account

    @cached_property
    def labels(self) -> dict[Column, dict[str, Meaning]]:
        roles = self.sheet.options.roles
        return {
            column: {
                text: meaning.told(roles.get(fold(text), ""))
                for text, meaning in meanings_of(column.texts, column.header).items()
            }
            for column in self.sheet.roles.labels
        }

    @cached_property
    def directed(self) -> list[Column]:
        return [c for c, said in self.labels.items() if any(m.direction for m in said.values())]

    def describe(self, guess: Guess, own: Meaning) -> None:
        series, options = guess.series, self.sheet.options
        texts = {column: series.labels[column] for column in self.labels}
        said = [*(self.labels[column][text] for column, text in texts.items()), own]
        for column, text in texts.items():
            self._check_label(guess, column, text)
        if any(meaning.foreign for meaning in said):
            guess.left_out = "" if guess.doubt else "no power, energy, voltage or current"
            return
        unit = self._unit(guess, said)
        directions = {meaning.direction for meaning in said}
        direction = next((d for d in ("export", "net", "import") if d in directions), "")
        if self.is_wide and (own.direction, direction) in (("import", "net"), ("net", "export")):
            direction = own.direction
        roles = {
            self.sheet.roles.told.get(series.column),
            *(options.roles.get(fold(t)) for t in texts.values()),
        }
        guess.is_told = bool(roles & {"import", "export"})
        is_power = bool(unit and unit.is_power)
        if is_power and not guess.is_told:
            self._check_direction(guess, said, texts)
        if is_power and not direction and self._export_title:
            direction, title = "export", quoted([self._export_title])
            detail = f"the values are exports, as {title} says; see --columns HEADER=import"
            self.account.add(self.sheet.table.source, "assumed", len(series.rows), detail)
        is_angle = bool(unit and unit.quantity == "va_deg")
        if (phase := phase_named(series.cell("phase"), is_angle)) is None:
            cause = f"{quoted([series.cell('phase')])} is no phase"
            guess.ask(
                "phase", cause, "Use a, b, c, ab, bc or ca, or nothing for a total.", series.first
            )
        guess.meaning = Meaning(
            unit,
            direction=direction * is_power,
            tariff=" ".join(m.tariff for m in said if m.tariff and is_power),
            phase=phase or next((m.phase for m in said if m.phase and unit and not m.doubt), ""),
            cumulative=any(meaning.cumulative for meaning in said),
            spare=max(meaning.spare for meaning in said),
        )

    def _check_label(self, guess: Guess, column: Column, text: str) -> None:
        header, meaning = fold(column.header), self.labels[column][text]
        options = self.sheet.options
        name, first = quoted([text]), guess.series.first
        if fold(text) in options.roles or (text.lower() in MISSING and header != "quantity"):
            return
        if self.sheet.table.doubtful_encoding and not text.isascii():
            cause = f"the file is not UTF-8, and {name} does not look like code page cp1252"
            guess.ask("quantity", cause, "Name its code page with --encoding.", first)
        is_known = unit_named(text) or ("_" not in text and meaning.names_values)
        if header == "quantity" and not is_known and (text or not options.quantity):
            remedy = f"{did_you_mean(text.lower(), QUANTITIES)} Use {_QUANTITY_LIST}.".lstrip()
            guess.ask("quantity", f"the quantity {name} is unknown", remedy, first)
        if words.UNIT.search(header) and not (meaning.foreign or meaning.names_values):
            remedy = f"Say what it is, as with --columns '{text}=e_kwh', or skip it with =ignore."
            guess.ask("quantity", f"the unit {name} is unknown", remedy, first)

    def _check_direction(self, guess: Guess, said: list[Meaning], texts: dict[Column, str]) -> None:
        for text, meaning in zip([*texts.values(), guess.series.header], said, strict=True):
            if meaning.doubt:
                guess.ask("scale", f"{quoted([text])} {meaning.doubt}", "")
        for column in self.directed:
            text, meaning = texts[column], self.labels[column][texts[column]]
            is_vague = not (meaning.names_values or meaning.tariff or text.lower() in MISSING)
            if is_vague and fold(text) not in self.sheet.options.roles:
                name = f"{quoted([text])} in column {column.header!r}"
                cause = f"it is ambiguous whether {name} is drawn or fed in"
                remedy = f"Give --columns '{text}=import' (or =export, =ignore, or a quantity)."
                guess.ask("scale", cause, remedy, guess.series.first)

    def _unit(self, guess: Guess, said: list[Meaning]) -> Unit | None:
        own, given = said[-1], self.sheet.options.unit
        family = next((meaning.family for meaning in said if meaning.family), "")
        units = [meaning.unit for meaning in said if meaning.unit]
        if mapped := self.meters.units.get(self.meters.find(guess.meter) or ""):
            units, given = [*units, mapped], None
        if own.unit and self.is_wide:
            units = [own.unit]
        elif family in ("voltage", "current") and (not units or own.family):
            wanted = ("vm", "va") if family == "voltage" else ("i_", "va")
            units = [u for u in (*units, given) if u and u.quantity.startswith(wanted)]
            values = guess.series.points()[1]
            if not units and (family == "current" or np.median(np.r_[values, 90]) >= 90):
                units = [UNITS["v" if family == "voltage" else "a"]]
        elif given and not units:
            units = [given]
        elif not units:
            units = self._unit_above or [*filter(None, [meaning_of(guess.series.meter).unit])]
        if family == "reactive":
            units = [UNITS[u.name[2:].replace("w", "var")] if u.is_power else u for u in units]
        if len(set(units)) > 1:
            cause = f"the value is labelled both {units[0].name} and {units[-1].name}"
            remedy = "Leave the wrong label's column out with --columns HEADER=ignore."
            guess.ask("quantity", cause, remedy, guess.series.first)
        elif not units:
            labels = [guess.series.labels[column] for column in self.labels]
            name = next(filter(None, labels), guess.series.column.header)
            remedy = f"Give --quantity: {_QUANTITY_LIST}, or another unit such as p_w."
            if (meters := self.sheet.roles.single.get("meter")) and meters.texts[1:]:
                remedy = "Give the map a column `quantity`, or --quantity if all measure the same."
            if labels and any(m.unit for said in self.labels.values() for m in said.values()):
                remedy = f"Give its quantity, as with --columns '{name}=vm_v', or =ignore."
            guess.ask("quantity", f"nothing says what the values of {quoted([name])} are", remedy)
        return units[0] if len(set(units)) == 1 else None

    @cached_property
    def _unit_above(self) -> list[Unit]:
        """The unit that the lines above the header state, if they state just one."""
        lines = [" ".join(row) for row in self.sheet.table.lines_above]
        stated = [line for line in lines if words.UNIT.search(fold(line))]
        cells = [cell for row in self.sheet.table.lines_above for cell in row if unit_named(cell)]
        for texts in (stated, cells if stated else [], [*lines, *(c for c in cells if len(c) > 1)]):
            units = {unit for text in texts if (unit := meaning_of(text).unit)}
            powers = {unit for unit in units if unit.is_power}
            units = powers or (units if texts is stated or texts is cells else set())
            if len(units) == 1:
                return list(units)
        return []

    @cached_property
    def _export_title(self) -> str:
        """The cell above the header, such as `Injection (kWh)`, that makes all values exports."""
        cells = [cell for row in self.sheet.table.lines_above for cell in row]
        said = {meaning_of(c).direction: c for c in cells if only_describes(c)}
        title = "" if {"import", "net"} & set(said) else said.get("export", "")
        is_file_title = fold(title).startswith("export") or " export" in fold(title)
        return "" if is_file_title and not meaning_of(title).unit else title
