"""What each column of a table is for: times, the keys that tell series apart, flags or values."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property

from dsse_lib.errors import InputError, quoted
from dsse_lib.readings.files.cells.grid import Column, Grid, count_groups
from dsse_lib.readings.files.cells.numbers import MISSING, holds_numbers, is_number, minutes_in
from dsse_lib.readings.files.tables.flags import marks_doubt
from dsse_lib.readings.files.times.columns import TimeColumn, as_time_columns
from dsse_lib.readings.files.words import vocabulary as words
from dsse_lib.readings.files.words.labels import (
    is_element,
    meaning_of,
    meanings_of,
    only_describes,
    unit_named,
)
from dsse_lib.readings.files.words.vocabulary import fold
from dsse_lib.readings.options import ReadOptions
from dsse_lib.readings.phases import SIDES, phase_named


@dataclass(frozen=True)
class Names:
    """What a map of meters or a channel table looks for in a file, in any letter case."""

    meters: Collection[str] = ()
    labels: Collection[str] = ()  # headers too
    holds_meter: Callable[[str], object] = is_element  # of a header


@dataclass
class Roles:
    """The columns of a table by what they hold."""

    times: list[TimeColumn] = field(default_factory=list)
    single: dict[str, Column] = field(default_factory=dict)  # meter, phase, side, sigma, minutes...
    labels: list[Column] = field(default_factory=list)  # units, quantities and registers
    flags: list[Column] = field(default_factory=list)
    values: list[Column] = field(default_factory=list)  # any other numbers
    told: dict[Column, str] = field(default_factory=dict)  # the roles that --columns gives values
    ignored: list[Column] = field(default_factory=list)

    @property
    def keys(self) -> list[Column]:
        """The columns that tell the series of one meter apart."""
        return [*self.labels, *(self.single[k] for k in ("phase", "side") if k in self.single)]

    @cached_property
    def main(self) -> set[Column]:
        """The columns of values that a label or a meter is about, unless a header is named."""
        own = [column for column in self.values if not meaning_of(column.header).foreign]
        said = [
            c
            for c in own
            if meaning_of(c.header).names_values or words.VALUE.search(fold(c.header))
        ]
        return set(self.told or said or own or self.values)


def find_roles(table: Grid, options: ReadOptions, names: Names) -> Roles:
    """Return the columns of a table by what they hold."""
    sorter = _Sorter(table, options, names)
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

    def __init__(self, table: Grid, options: ReadOptions, names: Names) -> None:
        self.table, self.options, self.names = table, options, names
        self.roles = Roles()
        self.free = [column for column in table.columns if column.sample or column.header]
        self.header = {column: fold(column.header) for column in table.columns}
        self.numeric = {column for column in self.free if holds_numbers(column)}
        # A meter may be called anything, so the words in these headers mean nothing.
        self.wanted = {c for c in self.numeric if names.holds_meter(c.header)} | {
            column
            for k, column in enumerate(table.columns, 1)
            if column.header.casefold() in names.labels or f"#{k}" in names.labels
        }

    def take(self, role: str, candidates: list[Column]) -> None:
        """Give a role that one column can have to the first candidate."""
        if candidates and role not in self.roles.single:
            self.roles.single[role] = candidates[0]
            self.free.remove(candidates[0])

    def move(self, columns: list[Column], to: list[Column]) -> None:
        to.extend(columns)
        taken = set(columns)
        self.free = [column for column in self.free if column not in taken]

    def unclaimed(self) -> list[Column]:
        return [column for column in self.free if column not in self.wanted]

    def named(self, pattern: words.Words) -> list[Column]:
        return [column for column in self.unclaimed() if pattern.search(self.header[column])]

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
            elif role in ("quantity", "unit", "status"):
                (self.roles.flags if role == "status" else self.roles.labels).append(column)
            elif role != "ignore":
                self.roles.told[column] = role

    def by_our_names(self) -> None:
        ours: dict[str, Column] = {}
        for name in ("element", "phase", "quantity", "value", "sigma", "minutes", "received"):
            for column in (column for column in self.free if self.header[column] == name):
                if ours.setdefault(name, column) is not column:
                    raise self.table.error(f"two columns are called {name!r}. Rename one.")
        for name in sorted({"phase", "sigma", "minutes"} & set(ours)):
            self.take(name, [ours[name]])
        sides = self.named(re.compile("^side$"))
        self.take(
            "side", [c for c in sides if "element" in ours or {*map(fold, c.sample)} & {*SIDES}]
        )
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
        for column in self.unclaimed():
            if found := as_time_columns(column):
                self.roles.times += [t for t in found if not settled or t.side == "received"]
                self.free.remove(column)

    def meter(self) -> None:
        candidates = [c for c in self.unclaimed() if c.sample and not self._may_be_readings(c)]
        elements = [column for column in candidates if self.header[column] == "element"]
        ranked = elements + [
            column
            for pattern in (words.SUPPLY_POINT, words.METER, words.IDENTIFIER)
            for column in candidates
            if pattern.search(self.header[column])
            if not words.REGISTER.search(self.header[column])
        ]
        is_wide = any(self.names.holds_meter(column.header) for column in self.wanted)
        others = [c for c in candidates if not (is_wide and c in self.numeric)]
        if meters := self.names.meters:
            hits = {c: c.where(lambda t: t.casefold() in meters).mean() for c in (*ranked, *others)}
            self.take("meter", sorted((c for c in hits if hits[c]), key=lambda c: -hits[c]))
        self.take("meter", elements)  # each `take` is tried only if those before found nothing
        self.take("meter", [c for c in others if c not in self.numeric and _most(c, is_element)])
        ranked = [column for column in ranked if not self._varies_like_readings(column)]
        self.take("meter", ranked)
        self.move([c for c in dict.fromkeys(ranked) if c in self.free], self.roles.ignored)

    def _varies_like_readings(self, column: Column) -> bool:
        """Whole numbers under `Meter A` are its watts, if no time repeats."""
        is_vague = column in self.numeric and re.search(r" [a-z]$", self.header[column])
        times = [time.column for time in self.roles.times]
        return bool(is_vague) and count_groups(times) == len(column.codes)

    def _may_be_readings(self, column: Column) -> bool:
        if column not in self.numeric or self.header[column] in ("meter", "element"):
            return False
        return bool(
            column.has_fractions
            or meaning_of(column.header).names_values
            or words.VALUE.search(self.header[column])
            or re.search(r"\d", column.header)
        )

    def descriptions(self) -> None:
        """Find the columns that describe a reading: its flag, phase, sigma, unit or register."""
        self.move([c for c in self.unclaimed() if self._names_flags(c)], self.roles.flags)
        self.take("phase", [column for column in self.unclaimed() if self._holds_phases(column)])
        sigmas = [c for c in self.named(words.SIGMA) if c in self.numeric]
        if len(sigmas) > 1:
            raise self.table.error(
                f"several columns hold a sigma: {quoted(c.header for c in sigmas)}. Give each "
                "reading a row with its own sigma, or leave them out with --columns HEADER=ignore."
            )
        self.take("sigma", sigmas)
        labels = [c for c in self.unclaimed() if c not in self.numeric and self._holds_labels(c)]
        self.move(labels, self.roles.labels)
        if sought := {*self.names.labels} - {c.header.casefold() for c in self.table.columns}:
            for column in [*self.roles.single.values(), *self.roles.labels]:
                sought -= {text.casefold() for text in column.texts}
            others = self.unclaimed() + self.roles.ignored
            for column in sorted(others, key=self.numeric.__contains__):
                if self._may_be_readings(column):
                    continue
                if found := sought & {*map(str.casefold, column.texts)}:
                    sought -= found
                    self.move([column], self.roles.labels)

    def _names_flags(self, column: Column) -> bool:
        header = self.header[column]
        is_flag = column not in self.numeric or all(text in words.TRUTHS for text in column.sample)
        if marks_doubt(header) and is_flag and len(column.sample) < 9:
            return not meaning_of(column.header).unit
        return bool(words.FLAG.search(header)) and not (
            column in self.numeric and column.has_fractions
        )

    def _holds_phases(self, column: Column) -> bool:
        if len(column.sample) > 12 or not _most(column, phase_named):
            return False
        if meaning_of(column.header).names_values:
            return False
        phases = {phase_named(text) for text in column.sample}
        is_telling = len(phases - {""}) > 1 or column.sample[0].lower() in ("l1", "l2", "l3")
        is_clear = column not in self.numeric and None not in phases and is_telling
        return is_clear or bool(words.PHASE.search(self.header[column]))

    def _holds_labels(self, column: Column) -> bool:
        header, texts = self.header[column], [t for t in column.sample if t.lower() not in MISSING]
        if words.UNIT.search(header) and any(unit_named(t) or meaning_of(t).foreign for t in texts):
            return True
        has_amounts = any(is_number(text.rpartition(" ")[0]) for text in texts)
        if has_amounts or self.names.holds_meter(column.header):
            return False
        said = meanings_of(texts, column.header)
        if any(said[text].direction != meaning_of(text).direction for text in texts):
            return True
        telling = [t for t in texts if len(t) > 1 and (said[t].names_values or said[t].tariff)]
        if words.REGISTER.search(header):
            return bool(telling) or any(said[text].foreign for text in texts)
        if words.REMARK.search(header):
            return bool(telling) and all(map(only_describes, texts))
        return len(telling) == len(texts) > 0 or any(map(only_describes, telling))

    def values(self) -> None:
        if not (self.roles.told or self.numeric & set(self.free)):
            self._split_off_units()
        self.move([column for column in self.free if self._holds_values(column)], self.roles.values)
        position = {column: k for k, column in enumerate(self.table.columns)}
        self.roles.values = sorted([*self.roles.values, *self.roles.told], key=position.__getitem__)
        if not self.roles.values:
            raise no_values_error(self.table)

    def _holds_values(self, column: Column) -> bool:
        if column in self.wanted or self.names.holds_meter(column.header):
            return True
        is_unnamed = self.header[column] in ("", "index", "row", "unnamed 0")
        if is_unnamed and all(map(str.isdigit, column.sample)) and column.text(0) in "01":
            return False  # the row index that pandas or a database writes
        is_said = meaning_of(column.header).unit or self.header[column] == "value"
        return bool(is_said) or column in self.numeric

    def _split_off_units(self) -> None:
        """Turn a column of cells such as `0.24 kWh` into a column of numbers and one of units."""
        for column in self.free:
            if _most(column, lambda text: unit_named(text.rpartition(" ")[2])):
                parts = [t.rpartition(" ") if " " in t else (t, "", "") for t in column.texts]
                numbers = Column.of(column.header, [part[0] for part in parts], column.codes)
                if holds_numbers(numbers):
                    self.table.columns[self.table.columns.index(column)] = numbers
                    self.move([column], [])
                    self.roles.values.append(numbers)
                    self.roles.labels.append(Column.of("unit", [p[2] for p in parts], column.codes))
                    return

    def leftovers(self) -> None:
        """A column is a key if times repeat without it, and a flag if it speaks of estimates."""
        roles = self.roles
        claimed = {*self.wanted, *roles.told}
        codes = [c for c in roles.values if c not in claimed and not self._may_be_readings(c)]
        for column in (c for c in self.free + codes[:5] * (len(roles.values) > 1) if c.sample):
            known = [time.column for time in roles.times] + roles.keys
            known += [c for role, c in roles.single.items() if role != "sigma"]
            is_short = 2 * len(column.texts) <= max(len(column.codes), 8)
            if is_short and any(words.ESTIMATED.search(fold(text)) for text in column.texts):
                self.move([column], roles.flags)
            elif is_short and count_groups([*known, column]) >= 1.5 * count_groups(known):
                self.move([column], roles.labels if "meter" in roles.single else [])
                roles.single.setdefault("meter", column)
                roles.values = [value for value in roles.values if value is not column]
        roles.ignored += [column for column in self.free if column.sample]
        others = {*roles.values} - claimed if roles.values[1:] else ()
        lacking = {"sigma", "minutes", "phase", "quantity"} - set(roles.single)
        for column in (c for c in (*roles.ignored, *others) if c.sample and len(c.header) > 3):
            for name in get_close_matches(fold(column.header), lacking, 1, 0.8):
                if name != fold(column.header):  # a slip that would change the result unseen
                    raise self.table.error(
                        f"the column {column.header!r} is unknown. Did you mean {name!r}? "
                        f"Rename it, or give --columns '{column.header}=ignore'."
                    )


def no_values_error(table: Grid) -> InputError:
    """Return the error for a table in which no column is seen to hold readings."""
    headers = [column.header for column in table.columns if column.header]
    return table.error(
        "no column holds active or reactive power, energy, voltage or current; the columns are "
        f"{quoted(headers, 10)}. Add a column `value`, or name it with --columns HEADER=value."
    )
