"""What each column of a table holds, from its header and from its cells."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from difflib import SequenceMatcher

import numpy as np

from dsse_lib.errors import did_you_mean
from dsse_lib.readings.files import vocabulary as words
from dsse_lib.readings.files.grid import Column, Grid, quoted
from dsse_lib.readings.files.labels import (
    is_element,
    meaning_of,
    only_describes,
    paired_directions,
    phase_of,
    unit_named,
)
from dsse_lib.readings.files.meter_map import MeterMap
from dsse_lib.readings.files.numbers import MISSING, holds_numbers, is_number, minutes_in
from dsse_lib.readings.files.time_columns import TimeColumn, as_time_columns
from dsse_lib.readings.files.value_columns import ValueColumn, choose_values
from dsse_lib.readings.files.vocabulary import fold
from dsse_lib.readings.options import ReadOptions


@dataclass
class Roles:
    """The columns of a table by what they hold."""

    times: list[TimeColumn] = field(default_factory=list)
    single: dict[str, Column] = field(default_factory=dict)  # meter, phase, sigma, minutes, zone
    labels: list[Column] = field(default_factory=list)  # units, quantities and registers
    statuses: list[Column] = field(default_factory=list)
    values: list[ValueColumn] = field(default_factory=list)
    ignored: list[Column] = field(default_factory=list)


def find_roles(table: Grid, options: ReadOptions, meters: MeterMap) -> Roles:
    """Return the columns of a table by what they hold."""
    sorter = _Sorter(table, options, meters)
    sorter.by_option()
    sorter.by_our_names()
    sorter.durations_and_zones()
    sorter.times()
    sorter.meter()
    sorter.descriptions()
    sorter.values()
    sorter.leftovers()
    return sorter.roles


def _most(column: Column, test: Callable[[str], object]) -> bool:
    filled = [text for text in column.sample if text.lower() not in MISSING]
    return 2 * sum(bool(test(text)) for text in filled) >= len(filled) > 0


class _Sorter:
    """Takes the `free` columns of a table away role by role, surest evidence first."""

    def __init__(self, table: Grid, options: ReadOptions, meters: MeterMap) -> None:
        self.table, self.options, self.meters = table, options, meters
        self.roles = Roles()
        self.free = [column for column in table.columns if column.sample or column.header]
        self.header = {column: fold(column.header) for column in table.columns}
        self.numeric = {column for column in self.free if holds_numbers(column)}
        # A meter may be called anything, so the words in these headers mean nothing.
        self.of_meters = {c for c in self.numeric if meters.split(c.header)}

    def take(self, role: str, candidates: list[Column]) -> None:
        """Give a role that one column can have to the first candidate."""
        if candidates and role not in self.roles.single:
            self.roles.single[role] = candidates[0]
            self.free.remove(candidates[0])

    def move(self, columns: list[Column], to: list[Column]) -> None:
        to.extend(columns)
        taken = set(columns)
        self.free = [column for column in self.free if column not in taken]

    def named(self, pattern: words.Words) -> list[Column]:
        return [c for c in self.free if pattern.search(self.header[c]) and c not in self.of_meters]

    def by_option(self) -> None:
        given = self.options.roles
        for position, column in enumerate(self.table.columns, 1):
            role = given.get(self.header[column]) or given.get(f"#{position}")
            if not role or column not in self.free:
                continue
            if role in ("meter", "element", "phase", "sigma", "minutes"):
                self.take(role.replace("element", "meter"), [column])
                continue
            self.free.remove(column)
            if role in ("time", "date", "start", "end", "received"):
                self.roles.times += as_time_columns(column, role)
            elif role in ("quantity", "unit"):
                self.roles.labels.append(column)
            elif role != "ignore":
                meter, label = self.meters.split(column.header) or (None, column.header)
                meaning = meaning_of(label)._replace(foreign=False).told(role)
                self.roles.values.append(ValueColumn(column, meaning, meter))

    def by_our_names(self) -> None:
        ours: dict[str, Column] = {}
        for name in ("element", "phase", "quantity", "value", "sigma", "minutes", "received"):
            for column in (column for column in self.free if self.header[column] == name):
                if ours.setdefault(name, column) is not column:
                    raise self.table.error(f"two columns are called {name!r}. Rename one.")
        for name in {"phase", "sigma", "minutes"} & set(ours):
            self.take(name, [ours[name]])
        # Without a column of values beside them, `quantity` and `received` may be energies.
        if "quantity" in ours and ("value" in ours or ours["quantity"] not in self.numeric):
            self.move([ours["quantity"]], self.roles.labels)
        if "received" in ours and ("value" in ours or not ours["received"].sample):
            found = as_time_columns(ours["received"], "received")
            if ours["received"].sample and not found:
                raise self.table.error(
                    f"the column 'received' has {quoted(ours['received'].sample, 1)}, which is no "
                    "date and time. Correct it, or give --columns received=ignore."
                )
            self.roles.times += found
            self.free.remove(ours["received"])

    def durations_and_zones(self) -> None:
        def holds_durations(column: Column) -> bool:
            header = self.header[column]
            if column not in self.numeric:
                is_time = words.START.search(header) or words.END.search(header)
                return not is_time and len(column.texts) < 9 and _most(column, minutes_in)
            is_reading = meaning_of(column.header).names_values or re.search("value|number", header)
            counts_intervals = column.sample[0] in ("0", "1", "2", "3")
            return not (is_reading or counts_intervals) and len(column.texts) < 4

        self.take(
            "minutes", [c for c in self.named(words.DURATION) if c.sample and holds_durations(c)]
        )
        self.take("zone", [c for c in self.named(words.ZONE) if c.sample and len(c.texts) < 9])

    def times(self) -> None:
        settled = any(time.side != "received" and time.kind == "stamp" for time in self.roles.times)
        for column in list(self.free):
            if column not in self.of_meters and (found := as_time_columns(column)):
                self.roles.times += [t for t in found if not settled or t.side == "received"]
                self.free.remove(column)

    def meter(self) -> None:
        candidates = [c for c in self.free if c.sample and not self._may_be_readings(c)]
        elements = [column for column in candidates if self.header[column] == "element"]
        ranked = elements + [
            column
            for pattern in (words.SUPPLY_POINT, words.METER, words.IDENTIFIER)
            for column in candidates
            if pattern.search(self.header[column])
            if not words.REGISTER.search(self.header[column])
        ]
        others = [c for c in candidates if not (self.of_meters and c in self.numeric)]
        if self.meters.places:
            hits = {c: self._share_on_map(c) for c in (*ranked, *others)}
            self.take("meter", sorted((c for c in hits if hits[c]), key=lambda c: -hits[c]))
        self.take("meter", elements)  # each `take` is tried only if those before found nothing
        self.take("meter", [c for c in others if c not in self.numeric and _most(c, is_element)])
        self.take("meter", ranked)
        self.move([c for c in dict.fromkeys(ranked) if c in self.free], self.roles.ignored)

    def _may_be_readings(self, column: Column) -> bool:
        if column not in self.numeric or self.header[column] in ("meter", "element"):
            return False
        return bool(
            column.has_fractions
            or meaning_of(column.header).names_values
            or words.VALUE.search(self.header[column])
            or column in self.of_meters
            or re.search(r"\d", column.header)
        )

    def _share_on_map(self, column: Column) -> float:
        on_map = np.array([bool(self.meters.find(text)) for text in column.texts])
        return float(on_map[column.codes].mean())

    def descriptions(self) -> None:
        """Find the columns that describe a reading: its status, phase, sigma, unit or register."""
        statuses = [c for c in self.named(words.STATUS) if c not in self.numeric]
        self.move(statuses, self.roles.statuses)
        self.take("phase", [column for column in self.free if self._holds_phases(column)])
        sigmas = [c for c in self.named(words.SIGMA) if c in self.numeric]
        if len(sigmas) > 1:
            raise self.table.error(
                f"several columns hold a sigma: {quoted(c.header for c in sigmas)}. Give each "
                "reading a row with its own sigma, or leave them out with --columns HEADER=ignore."
            )
        self.take("sigma", sigmas)
        labels = [c for c in self.free if c not in self.numeric and self._holds_labels(c)]
        self.move(labels, self.roles.labels)

    def _holds_phases(self, column: Column) -> bool:
        if len(column.sample) > 12 or not _most(column, phase_of):
            return False
        if meaning_of(column.header).names_values or self.meters.split(column.header):
            return False
        phases = {phase_of(text) for text in column.sample}
        is_telling = len(phases - {""}) > 1 or column.sample[0].lower() in ("l1", "l2", "l3")
        is_clear = column not in self.numeric and None not in phases and is_telling
        return is_clear or bool(words.PHASE.search(self.header[column]))

    def _holds_labels(self, column: Column) -> bool:
        header, texts = self.header[column], [t for t in column.sample if t.lower() not in MISSING]
        if words.UNIT.search(header) and any(unit_named(t) or meaning_of(t).foreign for t in texts):
            return True
        has_amounts = any(is_number(text.rpartition(" ")[0]) for text in texts)
        if has_amounts or self.meters.split(column.header):
            return False
        if paired_directions(texts):
            return True
        telling = [
            text
            for text in texts
            if len(text) > 1 and (meaning_of(text).names_values or meaning_of(text).tariff)
        ]
        if words.REGISTER.search(header):
            return bool(telling) or any(meaning_of(text).foreign for text in texts)
        if words.REMARK.search(header):
            return bool(telling) and all(map(only_describes, texts))
        return len(telling) == len(texts) > 0 or any(map(only_describes, telling))

    def values(self) -> None:
        if not self.roles.values:
            self._split_off_units()
            by_option = "option" if self.options.element else ""
            self.roles.values = choose_values(
                self.table,
                self.free,
                self.meters,
                labelled=bool(self.roles.labels),
                placed_by="column" if "meter" in self.roles.single else by_option,
            )
        if not self.roles.values:
            headers = [column.header for column in self.table.columns if column.header]
            raise self.table.error(
                "no column holds active or reactive power, energy, voltage or current; the columns "
                f"are {quoted(headers, 10)}. Add a column `value`, or name it with --columns "
                "HEADER=value."
            )

    def _split_off_units(self) -> None:
        """Turn a column of cells such as `0.24 kWh` into a column of numbers and one of units."""
        if self.numeric & set(self.free):
            return
        for k, column in enumerate(self.free):
            if _most(column, lambda text: unit_named(text.rpartition(" ")[2])):
                parts = [t.rpartition(" ") if " " in t else (t, "", "") for t in column.texts]
                numbers = Column.of(column.header, [part[0] for part in parts], column.codes)
                if holds_numbers(numbers):
                    self.free[k] = numbers
                    self.roles.labels.append(Column.of("unit", [p[2] for p in parts], column.codes))
                    return

    def leftovers(self) -> None:
        """Ignore the other columns, but for a misspelt name that would change the result unseen."""
        used = {value.column for value in self.roles.values}
        self.roles.ignored += [c for c in self.free if c not in used and c.sample]
        for column in self.roles.ignored:
            header = self.header[column]
            for name in sorted({"sigma", "minutes", "phase", "quantity"} - set(self.roles.single)):
                is_near = header != name and SequenceMatcher(None, header, name).ratio() >= 0.8
                if is_near and len(header) > 3 and not words.STATUS.search(header):
                    raise self.table.error(
                        f"the column {column.header!r} is unknown.{did_you_mean(name, [name])} "
                        f"Rename it, or give --columns '{column.header}=ignore'."
                    )
