"""Channels: the series of one register of one meter, with its place, unit and direction."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import did_you_mean
from dsse_lib.readings.account import Account
from dsse_lib.readings.files import vocabulary as words
from dsse_lib.readings.files.grid import Column, Grid, quoted
from dsse_lib.readings.files.labels import (
    QUANTITIES,
    UNITS,
    Meaning,
    Unit,
    is_element,
    meaning_of,
    only_describes,
    paired_directions,
    phase_of,
    unit_named,
)
from dsse_lib.readings.files.meter_map import MeterMap
from dsse_lib.readings.files.numbers import MISSING
from dsse_lib.readings.files.roles import Roles
from dsse_lib.readings.files.value_columns import ValueColumn
from dsse_lib.readings.files.vocabulary import fold
from dsse_lib.readings.options import ReadOptions

_QUANTITY_LIST = "p_kw, q_kvar, e_kwh, vm_v, vm_pu, va_deg, i_a, tap or closed"


class Channel(NamedTuple):
    """One series of a file."""

    meter: str  # as the map or the file names it
    element: str  # empty for a meter that the map does not place
    phase: str
    unit: Unit
    direction: str = ""
    tariff: str = ""
    cumulative: bool = False
    mapped: bool = False  # placed by the map, so that it may share its element with other meters


@dataclass
class ChannelMaker:
    """Makes the channel of a cell of readings from its header, its row and the options."""

    table: Grid
    roles: Roles
    options: ReadOptions
    meters: MeterMap
    account: Account
    _said: dict[Column, list[Meaning]] = field(default_factory=dict)

    def group_rows(self) -> NDArray:
        """Return (rows,) numbers that are equal for rows of the same meter, phase and labels."""
        groups = np.zeros(len(self.table.rows), np.int64)
        keys = [self.roles.single.get("meter"), self.roles.single.get("phase"), *self.roles.labels]
        for column in filter(None, keys):
            groups = pd.factorize(groups * len(column.texts) + column.codes)[0]
        return groups

    def read_labels(self, filled: NDArray) -> None:
        """Work out what each unit and register label means, in the rows that have values."""
        for column in self.roles.labels:
            paired = paired_directions(column.texts[:100])
            said = []
            for text in column.texts:
                role = self.options.roles.get(fold(text)) or paired.get(text, "")
                foreign = role == "ignore" or (not role and meaning_of(text).foreign)
                said.append(meaning_of(text)._replace(foreign=foreign).told(role))
            self._said[column] = said
            codes, first = np.unique(column.codes[filled], return_index=True)
            has_directions = any(said[code].direction for code in codes)
            for code, index in zip(codes, np.flatnonzero(filled)[first], strict=True):
                self._check_label(column, column.texts[code], said[code], has_directions, index)

    def _check_label(
        self, column: Column, text: str, meaning: Meaning, has_directions: bool, index: int
    ) -> None:
        header = fold(column.header)
        if fold(text) in self.options.roles or (text.lower() in MISSING and header != "quantity"):
            return
        if meaning.foreign or meaning.unit:
            self._refuse_garbled(text, index)
        if header == "quantity" and not (
            unit_named(text) or ("_" not in text and meaning.names_values)
        ):
            if not text and self.options.quantity:
                return
            hint = did_you_mean(text.lower(), QUANTITIES)
            raise self.table.error(
                f"the quantity {quoted([text])} is unknown.{hint} Use {_QUANTITY_LIST}.", index
            )
        if meaning.foreign or meaning.names_values or meaning.tariff:
            return
        if words.UNIT.search(header):
            raise self.table.error(
                f"the unit {quoted([text])} is unknown. Say what it is, as with "
                f"--columns '{text}=e_kwh', or leave these rows out with =ignore.",
                index,
            )
        if has_directions:
            raise self.table.error(
                f"it is ambiguous whether {quoted([text])} in column {column.header!r} is drawn or "
                f"fed in. Give --columns '{text}=import' (or =export, =ignore).",
                index,
            )

    def _refuse_garbled(self, text: str, index: int) -> None:
        if self.table.doubtful_encoding and not text.isascii():
            raise self.table.error(
                f"the file is not UTF-8, and {quoted([text])} does not look like code page "
                "cp1252. Name its code page with --encoding, or save it as UTF-8.",
                index,
            )

    def channel(self, value: ValueColumn, index: int, numbers: NDArray) -> Channel | None:
        """Return the channel of a cell, whose values are `numbers`; None if not electrical."""
        said = [*(self._said[c][c.codes[index]] for c in self.roles.labels), value.meaning]
        if any(meaning.foreign for meaning in said):
            return None
        directions = {meaning.direction for meaning in said}
        direction = next((d for d in ("export", "net", "import") if d in directions), "")
        if {said[-1].direction, direction} == {"import", "net"} and len(self.roles.values) > 1:
            direction = "import"
        if said[-1].direction == "net" and "export" in directions and len(self.roles.values) > 1:
            direction = "net"
        unit = self._unit(value, said, index, numbers)
        is_power = unit.quantity in ("p_kw", "q_kvar")
        if is_power and not direction and self._export_title:
            direction, title = "export", quoted([self._export_title])
            detail = f"the values are exports, as {title} says; see --columns HEADER=import"
            self.account.add(self.table.source, "assumed", len(numbers), detail)
        phase = self._phase(index) or next((m.phase for m in said if m.phase), "")
        meter, element, mapped = self._place(value, index)
        return Channel(
            meter,
            element,
            phase,
            unit,
            direction if is_power else "",
            " ".join(m.tariff for m in said if m.tariff) if is_power else "",
            unit.energy and any(meaning.cumulative for meaning in said),
            mapped,
        )

    def _phase(self, index: int) -> str:
        column = self.roles.single.get("phase")
        text = column.texts[column.codes[index]] if column else ""
        phase = phase_of(text)
        if phase is None:
            raise self.table.error(
                f"{quoted([text])} is no phase. Use a, b, c, ab, bc or ca, or leave it empty for "
                "the element's total.",
                index,
            )
        return phase

    def _unit(self, value: ValueColumn, said: list[Meaning], index: int, numbers: NDArray) -> Unit:
        family = next((meaning.family for meaning in said if meaning.family), "")
        units = [meaning.unit for meaning in said if meaning.unit]
        if value.meaning.unit and len(self.roles.values) > 1:
            units = [value.meaning.unit]
        elif family in ("voltage", "current") and (not units or value.meaning.family):
            wanted = "vm" if family == "voltage" else "i_"
            given = [*units, *filter(None, [self.options.unit])]
            units = [u for u in given if u.quantity.startswith((wanted, "va"))] or units[:0]
            if not units and (family == "current" or np.nanmedian(np.r_[numbers, 90]) >= 90):
                units = [UNITS["v" if family == "voltage" else "a"]]
        elif not units:
            units = self._unit_above() if self.options.unit is None else [self.options.unit]
        if family == "reactive":
            units = [
                UNITS[u.name[2:].replace("w", "var")] if u.quantity == "p_kw" else u for u in units
            ]
        if not units:
            raise self.table.error(
                f"nothing says what the values in column {value.column.header!r} are. "
                f"Give --quantity: {_QUANTITY_LIST}, or another unit such as p_w."
            )
        if len(set(units)) > 1:
            raise self.table.error(
                f"the value is labelled both {units[0].name} and {units[-1].name}. Remove the "
                "wrong label, or leave its column out with --columns HEADER=ignore.",
                index,
            )
        return units[0]

    def _unit_above(self) -> list[Unit]:
        """Return the unit that the lines above the header state, if they state just one."""
        lines = [" ".join(row) for row in self.table.lines_above]
        stated = [line for line in lines if words.UNIT.search(fold(line))]
        cells = [cell for row in self.table.lines_above for cell in row if unit_named(cell)]
        for texts in (stated, cells if stated else [], [*lines, *(c for c in cells if len(c) > 1)]):
            units = {unit for text in texts if (unit := meaning_of(text).unit)}
            powers = {unit for unit in units if unit.quantity in ("p_kw", "q_kvar")}
            units = powers or (units if texts is stated or texts is cells else set())
            if len(units) == 1:
                return list(units)
        return []

    @cached_property
    def _export_title(self) -> str:
        """The cell above the header, such as `Injection (kWh)`, that makes all values exports."""
        cells = [cell for row in self.table.lines_above for cell in row]
        said = {meaning_of(c).direction: c for c in cells if only_describes(c)}
        title = "" if {"import", "net"} & set(said) else said.get("export", "")
        is_file_title = fold(title).startswith("export") or " export" in fold(title)
        return "" if is_file_title and not meaning_of(title).unit else title

    def _place(self, value: ValueColumn, index: int) -> tuple[str, str, bool]:
        """Return the meter, its element, and whether the map placed it."""
        column = self.roles.single.get("meter")
        name = value.meter or (column.texts[column.codes[index]] if column else "")
        is_named = bool(value.meter or column)
        meter = self.meters.find(name) if is_named else self._meter_above()
        if not meter and column and len(column.texts) == 1 and not is_element(name):
            meter = self._meter_above()
        if meter:
            return meter, self.meters.places[meter][0], True
        as_given = is_element(name) or (
            column and fold(column.header) == "element" and not self.meters.places
        )
        if name and as_given:
            self._refuse_garbled(name, index)
            return name.lower(), name.lower(), False
        if self.options.element:
            return name, self.options.element.strip().lower(), False
        if not is_named:
            remedy = "the name of the file or a line above the header must hold one of its meters"
            raise self.table.error(
                "nothing says which element was measured. Give --element, as in --element "
                f"load.671, or add a column `element`; for --meters, {remedy}."
            )
        if not name:
            raise self.table.error(
                "the row has a value but no element or meter. Fill it in.", index
            )
        return name, "", False

    def _meter_above(self) -> str | None:
        """Return the meter that the lines above the header, or the file's name, hold."""
        cells = [cell.rpartition(":")[2].strip() for row in self.table.lines_above for cell in row]
        name, _, sheet = self.table.source.partition(", sheet ")
        stem = Path(name).stem
        for texts in (cells, [sheet.strip("'"), stem], stem.split("_")):
            found = {meter for text in texts if (meter := self.meters.find(text))}
            if len(found) == 1:
                return found.pop()
        return None
