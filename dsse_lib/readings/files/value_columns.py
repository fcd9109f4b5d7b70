"""Which of a table's remaining columns hold readings, and of which meter."""

from typing import NamedTuple

from dsse_lib.readings.files import vocabulary as words
from dsse_lib.readings.files.day_rows import ACROSS_VALUE
from dsse_lib.readings.files.grid import Column, Grid, quoted
from dsse_lib.readings.files.labels import Meaning, meaning_of, only_describes, paired_directions
from dsse_lib.readings.files.meter_map import MeterMap
from dsse_lib.readings.files.numbers import holds_numbers
from dsse_lib.readings.files.vocabulary import fold


class ValueColumn(NamedTuple):
    """A column of readings."""

    column: Column
    meaning: Meaning
    meter: str | None = None  # if the header names one


def choose_values(
    table: Grid, columns: list[Column], meters: MeterMap, *, labelled: bool, placed_by: str
) -> list[ValueColumn]:
    """Return the columns of readings.

    `labelled` says that each row names its unit or register. `placed_by` is "column" or "option"
    if one of them names the meter, and empty if the headers must.
    """
    for column in columns:
        if column.header.startswith(ACROSS_VALUE) or (labelled and fold(column.header) == "value"):
            return [ValueColumn(column, meaning_of(column.header))]
    found = _candidates(columns, meters)
    if any(value.meter for value in found) and placed_by != "column":
        return [
            value._replace(meter=value.meter or value.column.header)
            for value in found
            if value.meter or not _header_has(value, words.TOTAL)
        ]
    chosen = _named_as_readings(found) or _varying(table, found, bool(placed_by))
    is_wide = not placed_by and len(chosen) > 1
    return [
        value._replace(
            meter=header if is_wide and not only_describes(header := value.column.header) else None
        )
        for value in _without_repeats(chosen)
    ]


def _header_has(value: ValueColumn, pattern: words.Words) -> bool:
    return bool(pattern.search(fold(value.column.header)))


def _candidates(columns: list[Column], meters: MeterMap) -> list[ValueColumn]:
    paired = paired_directions(c.header for c in columns if not meters.split(c.header))
    found = []
    for column in columns:
        meter, label = meters.split(column.header) or (None, column.header)
        meaning = meaning_of(label)
        if column.header in paired:
            meaning = meaning._replace(direction=paired[column.header])
        value = ValueColumn(column, meaning, meter)
        has_numbers = meaning.unit or fold(label) == "value" or holds_numbers(column)
        is_other = _header_has(value, words.STATUS) or _counts_rows(column)
        if not meaning.foreign and (meter or (has_numbers and not is_other)):
            found.append(value)
    return found


def _counts_rows(column: Column) -> bool:
    """Return whether a column is the row index that pandas or a database writes."""
    is_unnamed = fold(column.header) in ("", "index", "row", "unnamed 0")
    return is_unnamed and all(text.isdigit() for text in column.sample) and column.text(0) in "01"


def _named_as_readings(found: list[ValueColumn]) -> list[ValueColumn]:
    chosen = [value for value in found if value.meaning.names_values]
    unsaid = [value for value in found if not value.meaning.names_values]
    if not any(value.meaning.unit for value in chosen):
        chosen += [value for value in unsaid if fold(value.column.header) == "value"]
    if not chosen:
        return [value for value in unsaid if _header_has(value, words.VALUE)]
    only_exports = all(v.meaning == Meaning(direction="export") for v in chosen)
    if only_exports and any(value.column.has_fractions for value in unsaid):
        return []  # `solar` beside `house`: the word is no reason to drop the other column
    if not any(_quantity(value.meaning) == "p_kw" for value in chosen):  # power beside voltage
        chosen += [value for value in unsaid if _header_has(value, words.POWER)]
    return chosen


def _varying(table: Grid, found: list[ValueColumn], placed: bool) -> list[ValueColumn]:
    """Choose by the cells alone, under headers in a language that is not known here."""
    filled = [value for value in found if value.column.sample]
    chosen = [v for v in filled if len(v.column.texts) > 1 or not v.column.texts[0].isdigit()]
    chosen = chosen or filled
    if len(chosen) > 1 and placed:
        raise table.error(
            f"it is ambiguous which of {quoted(value.column.header for value in chosen)} holds "
            "the readings. Say which with --columns HEADER=value, or by position as #3=value."
        )
    return chosen


def _quantity(meaning: Meaning) -> str:
    if meaning.unit:
        return meaning.unit.quantity
    return {"": "p_kw", "reactive": "q_kvar"}.get(meaning.family, meaning.family)


def _without_repeats(values: list[ValueColumn]) -> list[ValueColumn]:
    """Of columns that tell the same thing, prefer energy per interval to power and to a counter."""

    def subject(value: ValueColumn) -> tuple[str, str, bool]:
        return _quantity(value.meaning), value.meaning.phase, value.meaning.direction == "export"

    def rank(value: ValueColumn) -> tuple[bool, bool, bool]:
        unit = value.meaning.unit
        return not value.column.sample, value.meaning.cumulative, bool(unit and not unit.energy)

    best = {subject(value): rank(value) for value in sorted(values, key=rank, reverse=True)}
    return [value for value in values if rank(value) == best[subject(value)]]
