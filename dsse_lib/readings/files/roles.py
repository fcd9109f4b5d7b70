"""What each column of a table holds, from its header and from its cells."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dsse_lib.errors import did_you_mean
from dsse_lib.readings.files import vocabulary as words
from dsse_lib.readings.files.grid import Column, Grid, quoted
from dsse_lib.readings.files.header import ACROSS_VALUE
from dsse_lib.readings.files.labels import (
    QUANTITIES,
    Meaning,
    is_element,
    meaning_of,
    only_describes,
    paired_directions,
    phase_of,
    unit_named,
)
from dsse_lib.readings.files.meter_map import MeterMap
from dsse_lib.readings.files.numbers import MISSING, holds_numbers, is_number
from dsse_lib.readings.files.time_columns import TimeColumn, as_time_columns
from dsse_lib.readings.files.vocabulary import fold
from dsse_lib.readings.options import ReadOptions

_DURATION = re.compile(
    r"(?:pt)?([\d.,]*) ?(?:(h|hours?|hourly|std)|(m|min\w*)|(s|sec\w*))|(\d\d?):(\d\d)(?::(\d\d))?"
)


class ValueColumn(NamedTuple):
    """A column of readings."""

    column: Column
    meaning: Meaning
    meter: str | None = None  # if the header names one


@dataclass
class Roles:
    """The columns of a table by what they hold."""

    times: list[TimeColumn] = field(default_factory=list)
    single: dict[str, Column] = field(default_factory=dict)  # meter, phase, sigma, minutes, zone
    labels: list[Column] = field(default_factory=list)  # units, quantities and registers
    statuses: list[Column] = field(default_factory=list)
    values: list[ValueColumn] = field(default_factory=list)
    ignored: list[Column] = field(default_factory=list)


def minutes_in(text: str) -> float | None:
    """Return a duration such as `PT15M`, `15 min`, `00:15` or `Hour` in minutes."""
    found = _DURATION.fullmatch(text.lower())
    if not found or (found[1] and not is_number(found[1])) or found[0] in ("h", "m", "s"):
        return None
    if found[5]:
        return 60 * int(found[5]) + int(found[6]) + int(found[7] or 0) / 60
    return float(found[1].replace(",", ".") or 1) * (60 if found[2] else 1 if found[3] else 1 / 60)


def _most(column: Column, test: Callable[[str], object]) -> bool:
    filled = [text for text in column.sample if text.lower() not in MISSING]
    return 2 * sum(bool(test(text)) for text in filled) >= len(filled) > 0


class _Sorter:
    """Takes the columns of a table away role by role, surest evidence first."""

    def __init__(self, table: Grid, options: ReadOptions, meters: MeterMap) -> None:
        self.table, self.options, self.meters = table, options, meters
        self.roles = Roles()
        self.free = [column for column in table.columns if column.sample or column.header]
        self.header = {column: fold(column.header) for column in table.columns}
        self.numeric = {column for column in self.free if holds_numbers(column)}

    def take(self, role: str, candidates: list[Column]) -> None:
        """Give a role that one column can have to the first candidate."""
        if candidates and role not in self.roles.single:
            self.roles.single[role] = candidates[0]
            self.free.remove(candidates[0])

    def move(self, columns: list[Column], to: list[Column]) -> None:
        to.extend(columns)
        taken = set(columns)
        self.free = [column for column in self.free if column not in taken]

    def named(self, pattern: re.Pattern[str]) -> list[Column]:
        return [column for column in self.free if pattern.search(self.header[column])]

    def by_option(self) -> None:
        for position, column in enumerate(self.table.columns, 1):
            role = self.options.roles.get(self.header[column]) or self.options.roles.get(
                f"#{position}"
            )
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
                meter, rest = self.meters.split(column.header) or (None, column.header)
                meaning = meaning_of(rest)._replace(foreign=False)
                if role != "value":
                    said = {"unit": QUANTITIES[role]} if role in QUANTITIES else {"direction": role}
                    meaning = meaning._replace(**said)  # type: ignore[arg-type]
                self.roles.values.append(ValueColumn(column, meaning, meter))

    def by_our_names(self) -> None:
        for name in ("time", "element", "phase", "quantity", "value", "sigma", "minutes"):
            columns = [column for column in self.free if self.header[column] == name]
            if len(columns) > 1 and name != "time":
                raise self.table.error(f"two columns are called {name!r}. Remove or rename one.")
            if name in ("phase", "sigma", "minutes"):
                self.take(name, columns)
            elif name == "quantity" and columns and columns[0] not in self.numeric:
                self.move(columns, self.roles.labels)

    def times(self) -> None:
        texts = [c for c in self.named(words.DURATION) if len(c.texts) < 9 and _most(c, minutes_in)]
        self.take(
            "minutes",
            [
                c
                for c in texts
                if not words.START.search(self.header[c]) and not words.END.search(self.header[c])
            ],
        )
        numbers = [c for c in self.named(words.DURATION) if c in self.numeric and c.sample]
        numbers = [c for c in numbers if not meaning_of(c.header).names_values and len(c.texts) < 4]
        self.take(
            "minutes",
            [
                c
                for c in numbers
                if c.sample[0] not in "0123" and not re.search("value|number", self.header[c])
            ],
        )
        self.take("zone", [c for c in self.named(words.ZONE) if c.sample and len(c.texts) < 9])
        settled = any(time.side != "received" and time.kind == "stamp" for time in self.roles.times)
        for column in list(self.free):
            if column in self.numeric and (
                self.meters.find(column.header) or is_element(column.header)
            ):
                continue
            found = as_time_columns(column)
            is_blank_received = self.header[column] == "received" and not column.sample
            if found or is_blank_received:
                self.roles.times += [t for t in found if not settled or t.side == "received"]
                self.free.remove(column)

    def meter(self) -> None:
        def is_reading(column: Column) -> bool:
            header = column.header
            if column not in self.numeric or self.header[column] in ("meter", "element"):
                return False
            has_fractions = any(re.search(r"[.,]\d*[1-9]\d*(e0)?$", text) for text in column.sample)
            is_value = meaning_of(header).names_values or words.VALUE.search(self.header[column])
            return bool(
                has_fractions or is_value or self.meters.split(header) or re.search(r"\d", header)
            )

        candidates = [c for c in self.free if c.sample and not is_reading(c)]
        ranked = [column for column in candidates if self.header[column] == "element"]
        for pattern in (words.SUPPLY_POINT, words.METER, words.IDENTIFIER):
            ranked += [
                c
                for c in candidates
                if pattern.search(self.header[c]) and not words.REGISTER.search(self.header[c])
            ]
        is_wide = any(self.meters.split(c.header) for c in self.free if c in self.numeric)
        others = [c for c in candidates if not (is_wide and c in self.numeric)]
        if self.meters.places:
            hits = {c: self._share_on_map(c) for c in (*ranked, *others)}
            self.take("meter", sorted((c for c in hits if hits[c]), key=lambda c: -hits[c]))
        self.take("meter", [c for c in ranked[:1] if self.header[c] == "element"])
        self.take("meter", [c for c in others if c not in self.numeric and _most(c, is_element)])
        self.take("meter", ranked)
        self.move([c for c in dict.fromkeys(ranked) if c in self.free], self.roles.ignored)

    def _share_on_map(self, column: Column) -> float:
        on_map = np.array([bool(self.meters.find(text)) for text in column.texts])
        return float(on_map[column.codes].mean())

    def texts(self) -> None:
        def holds_phases(column: Column) -> bool:
            if len(column.sample) > 12 or not _most(column, phase_of):
                return False
            phases = {phase_of(text) for text in column.sample}
            is_clear = column not in self.numeric and None not in phases and phases != {"a"}
            return is_clear or bool(words.PHASE.search(self.header[column]))

        statuses = [c for c in self.named(words.STATUS) if c not in self.numeric]
        self.move(statuses, self.roles.statuses)
        candidates = [c for c in self.free if not meaning_of(c.header).names_values]
        self.take(
            "phase", [c for c in candidates if holds_phases(c) and not self.meters.split(c.header)]
        )
        self.take("sigma", [c for c in self.named(words.SIGMA) if c in self.numeric])
        self.move(
            [c for c in self.free if c not in self.numeric and self._labels(c)], self.roles.labels
        )

    def _labels(self, column: Column) -> bool:
        header, texts = self.header[column], [t for t in column.sample if t.lower() not in MISSING]
        if words.UNIT.search(header) and any(unit_named(t) or meaning_of(t).foreign for t in texts):
            return True
        if any(is_number(text.rpartition(" ")[0]) for text in texts) or self.meters.split(
            column.header
        ):
            return False
        paired = paired_directions(texts)
        telling = [
            t
            for t in texts
            if t in paired or (len(t) > 1 and (meaning_of(t).names_values or meaning_of(t).tariff))
        ]
        if words.REMARK.search(header) and not words.REGISTER.search(header):
            return bool(telling) and all(map(only_describes, texts))
        if words.REGISTER.search(header):
            return bool(telling) or any(meaning_of(text).foreign for text in texts)
        return len(telling) == len(texts) > 0 or any(map(only_describes, telling))

    def values(self) -> None:
        if self.roles.values:
            return
        self._split_off_units()
        exact = [
            c for c in self.free if self.header[c] == "value" or c.header.startswith(ACROSS_VALUE)
        ]
        if exact and (
            self.roles.labels or len(exact) == 1 and exact[0].header.startswith(ACROSS_VALUE)
        ):
            self.roles.values = [ValueColumn(exact[0], meaning_of(exact[0].header))]
            return
        split = {c: self.meters.split(c.header) for c in self.free}
        meaning = {c: meaning_of(own[1] if (own := split[c]) else c.header) for c in self.free}
        paired = paired_directions(c.header for c in self.free if not split[c])
        for column in self.free:
            if column.header in paired:
                meaning[column] = meaning[column]._replace(direction=paired[column.header])
        candidates = [
            c
            for c in self.free
            if (c in self.numeric or split[c] or meaning[c].unit or c in exact)
            and not meaning[c].foreign
            and (split[c] or not (words.STATUS.search(self.header[c]) or _counts_rows(c)))
        ]
        if any(split[c] for c in candidates) and "meter" not in self.roles.single:
            self.roles.values = [
                ValueColumn(c, meaning[c], (split[c] or (c.header,))[0])
                for c in candidates
                if split[c] or not words.TOTAL.search(self.header[c])
            ]
            return
        chosen = [c for c in candidates if meaning[c].names_values]
        chosen += [c for c in exact if c not in chosen and not any(meaning[o].unit for o in chosen)]
        chosen = chosen or [c for c in candidates if words.VALUE.search(self.header[c])]
        if not chosen:  # headers in a language that is not known here
            filled = [c for c in candidates if c.sample]
            chosen = [c for c in filled if len(c.texts) > 1 or not c.texts[0].isdigit()] or filled
            if len(chosen) > 1 and ("meter" in self.roles.single or self.options.element):
                raise self.table.error(
                    f"it is ambiguous which of {quoted(c.header for c in chosen)} holds the "
                    "readings. Say which with --columns HEADER=value."
                )
        is_wide = "meter" not in self.roles.single and not self.options.element and len(chosen) > 1
        self.roles.values = [
            ValueColumn(
                c, meaning[c], c.header if is_wide and not only_describes(c.header) else None
            )
            for c in _without_repeats(chosen, meaning)
        ]

    def _split_off_units(self) -> None:
        """Turn a column of cells such as `0.24 kWh` into a column of numbers and one of units."""
        for k, column in enumerate(self.free):
            if column not in self.numeric and _most(
                column, lambda t: unit_named(t.rpartition(" ")[2])
            ):
                parts = [t.rpartition(" ") if " " in t else (t, "", "") for t in column.texts]
                numbers = Column.of(column.header, [part[0] for part in parts], column.codes)
                if holds_numbers(numbers) and len(self.numeric & set(self.free)) == 0:
                    self.free[k], self.header[numbers] = numbers, self.header[column]
                    self.numeric.add(numbers)
                    self.roles.labels.append(Column.of("unit", [p[2] for p in parts], column.codes))


def _counts_rows(column: Column) -> bool:
    """Return whether a column is the row index that pandas or a database writes."""
    is_unnamed = fold(column.header) in ("", "index", "row", "unnamed 0")
    return is_unnamed and all(text.isdigit() for text in column.sample) and column.text(0) in "01"


def _without_repeats(columns: list[Column], meaning: dict[Column, Meaning]) -> list[Column]:
    """Of columns that tell the same thing, prefer energy per interval to power and to a counter."""

    def kind(column: Column) -> tuple:
        own = meaning[column]
        quantity = (
            own.unit.quantity if own.unit else {"": "p_kw", "reactive": "q_kvar"}.get(own.family)
        )
        return quantity, own.phase, own.direction == "export"

    def rank(column: Column) -> int:
        own = meaning[column]
        return (
            3
            if not column.sample
            else 2
            if own.cumulative
            else int(bool(own.unit and not own.unit.energy))
        )

    best: dict[tuple, int] = {}
    for column in columns:
        best[kind(column)] = min(best.get(kind(column), 3), rank(column))
    return [column for column in columns if rank(column) == best[kind(column)]]


def find_roles(table: Grid, options: ReadOptions, meters: MeterMap) -> Roles:
    """Return the columns of a table by what they hold."""
    sorter = _Sorter(table, options, meters)
    for step in (sorter.by_option, sorter.by_our_names, sorter.times, sorter.meter, sorter.texts):
        step()
    sorter.values()
    roles = sorter.roles
    if not roles.values:
        headers = [column.header for column in table.columns if column.header]
        raise table.error(
            f"no column holds readings; the columns are {quoted(headers, 10)}. Add a column "
            "`value`, or name it with --columns HEADER=value."
        )
    used = {value.column for value in roles.values}
    roles.ignored += [column for column in sorter.free if column not in used and column.sample]
    for column in roles.ignored:  # a slip in one of these would change the result unseen
        for name in {"sigma", "minutes", "phase", "quantity"} - set(roles.single):
            if len(column.header) > 3 and _is_slip(sorter.header[column], name):
                raise table.error(
                    f"the column {column.header!r} is unknown.{did_you_mean(name, [name])} "
                    f"Rename it, or give --columns '{column.header}=ignore'."
                )
    return roles


def _is_slip(header: str, name: str) -> bool:
    from difflib import SequenceMatcher

    return (
        header != name
        and SequenceMatcher(None, header, name).ratio() >= 0.8
        and not words.STATUS.search(header)
    )
