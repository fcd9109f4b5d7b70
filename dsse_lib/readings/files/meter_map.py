"""The map from meters to the elements of the feeder, and meters named within a header."""

import re
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from dsse_lib.readings.account import Account
from dsse_lib.readings.files import vocabulary as words
from dsse_lib.readings.files.grid import Grid, quoted
from dsse_lib.readings.files.labels import is_element, meaning_of, only_describes, phase_of
from dsse_lib.readings.files.opening import open_grids
from dsse_lib.readings.files.vocabulary import fold
from dsse_lib.readings.options import ReadOptions

_WORD = re.compile(r"[^\W_]+")
_CHUNK = re.compile(r"\S+")


@dataclass
class MeterMap:
    """Each meter's element and phase. Without a map it is empty."""

    source: str = ""
    places: dict[str, tuple[str, str]] = field(default_factory=dict)
    _by_any_case: dict[str, list[str]] = field(default_factory=dict)

    def add(self, meter: str, element: str, phase: str) -> None:
        """Place a meter."""
        if meter not in self.places:
            self._by_any_case.setdefault(meter.casefold(), []).append(meter)
        self.places[meter] = (element, phase)

    def find(self, name: str) -> str | None:
        """Return a meter as the map spells it. Letter case counts only to tell two apart."""
        if name in self.places:
            return name
        alike = self._by_any_case.get(name.casefold(), [])
        return alike[0] if len(alike) == 1 else None

    def split(self, header: str) -> tuple[str, str] | None:
        """Return the meter or element that a header names, and the rest of the header."""
        if whole := self.find(header):
            return whole, ""
        if split := _split_element(header):
            return split
        if not self.places:
            return None
        parts = [*islice(_WORD.finditer(header), 20), *islice(_CHUNK.finditer(header), 20)]
        spans = {(a.start(), b.end()) for a in parts for b in parts if a.start() < b.end()}
        for start, stop in sorted(spans, key=lambda span: (span[0] - span[1], span)):
            meter, rest = self.find(header[start:stop]), f"{header[:start]} {header[stop:]}"
            around = {header[start - 1 : start], header[stop : stop + 1]}
            stands_alone = stop - start >= 6 and around <= {*" ()[]", ""}
            if meter and (_describes(rest) or stands_alone or fold(rest) == "meter"):
                return meter, rest.strip()
        return None


def _describes(rest: str) -> bool:
    return only_describes(rest) and (
        meaning_of(rest).names_values or bool(words.VALUE.search(fold(rest)))
    )


def _split_element(header: str) -> tuple[str, str] | None:
    """Split `load.671 a (kW)` or `load.671_p_kw`, but leave whole a name such as `load.house_a`."""
    for cut in re.finditer(r"\s*[\s:|/,;(\[._-]", header):
        name, rest = header[: cut.start()], header[cut.start() :]
        if not is_element(name):
            continue
        first, *others = re.findall(r"[^\W_]+", rest) or [""]
        phase, mark = phase_of(first), cut[0].strip()
        if phase and mark in ".:|/" and mark and (not others or _describes(" ".join(others))):
            return name, f"phase {phase} {rest.partition(first)[2]}"
        if _describes(rest) and not (mark in ("_", "-") and phase) and not meaning_of(first).tariff:
            return name, rest
    return (header, "") if is_element(header) else None


def read_meter_map(options: ReadOptions, account: Account) -> MeterMap:
    """Read the file that `--meters` names."""
    if options.meters is None:
        return MeterMap()
    grids = open_grids(Path(options.meters), ReadOptions(encoding=options.encoding), account)
    grid, top, (meters, elements, phases) = _find_columns(grids)
    for column in grid.columns:
        header = column.header if grid.has_header else column.text(top)
        if words.MULTIPLIER.search(fold(header)):
            detail = f"the column {quoted([header])} is not used: a map does not scale readings"
            account.add(grid.source, "warning", len(grid.rows) - top - 1, detail)
    found = MeterMap(grid.source)
    for index in range(top + 1, len(grid.rows)):
        meter, element = grid.columns[meters].text(index), grid.columns[elements].text(index)
        text = "" if phases is None else grid.columns[phases].text(index)
        if not element or (fold(meter), fold(element)) == ("meter", "element"):
            continue  # a meter without an element counts as unknown
        phase = phase_of(text)
        if not meter:
            raise grid.error(
                f"{quoted([element])} has no meter. Fill it in or remove the row.", index
            )
        if phase is None:
            raise grid.error(
                f"{quoted([text])} is no phase. Use a, b, c, ab, bc, ca or nothing.", index
            )
        if grid.doubtful_encoding and not element.isascii():
            raise grid.error(
                f"the encoding of {quoted([element])} is unclear. Give --encoding.", index
            )
        place = (element.lower(), phase)
        if found.places.get(meter, place) != place:
            raise grid.error(
                f"meter {quoted([meter])} is on {' '.join(place).strip()} here and on "
                f"{' '.join(found.places[meter]).strip()} above. List each meter once.",
                index,
            )
        found.add(meter, *place)
    if not found.places:
        raise grid.error("the map places no meter. Add a row such as 007,load.671.")
    return found


def _find_columns(grids: list[Grid]) -> tuple[Grid, int, tuple[int, int, int | None]]:
    """Return the map's sheet, the row of its header, and its meter, element and phase columns."""
    for grid in grids:
        head = [[c.header for c in grid.columns]] if grid.has_header else grid.head()
        for top, row in enumerate(head):
            names = [fold(cell) for cell in row]
            below = head[top + 1] if top + 1 < len(head) else []
            element = [k for k, name in enumerate(names) if name == "element"]
            element = element or [k for k, cell in enumerate(below) if is_element(cell) and row[k]]
            phase = [k for k, name in enumerate(names) if words.PHASE.fullmatch(name)]
            rest = [k for k, name in enumerate(names) if name and k not in element + phase]
            meter = [k for k in rest if names[k] == "meter"] or [
                k
                for k in rest
                if words.METER.search(names[k]) or words.SUPPLY_POINT.search(names[k])
            ]
            if len(element) == len(meter) == 1 and not any(map(is_element, row)):
                return grid, top - grid.has_header, (meter[0], element[0], next(iter(phase), None))
    raise grids[0].error(
        "a map of meters needs a header with the columns meter and element, and may have phase."
    )
