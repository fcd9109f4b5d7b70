"""The account of what was read, converted and skipped on the way from a file to the estimator."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import pandas as pd

Kind = Literal["read", "converted", "assumed", "skipped", "warning"]


class Entry(NamedTuple):
    """One line of the account. `detail` may quote the user's names: escape it in a page."""

    source: str
    kind: Kind
    readings: int
    detail: str


class Meter(NamedTuple):
    """A sensor of a meter that the user's files place. A map's meter may have no `quantity`."""

    name: str  # its identifier, or "" if it goes by its element
    element: str
    phase: str = ""
    quantity: str = ""
    side: str = ""
    last: pd.Timestamp | None = None  # of its values in the files, if it has any


@dataclass
class Account:
    """What was done to the readings, in order, and the `meters` that were expected to give them."""

    entries: list[Entry] = field(default_factory=list)
    meters: list[Meter] = field(default_factory=list)

    def place(
        self, name: str, element: str, *sensor: str, last: pd.Timestamp | None = None
    ) -> None:
        """Record a meter, and perhaps the phase, quantity and side of one of its sensors."""
        phase, quantity, side = (*sensor, "", "", "")[:3]
        name = "" if name.lower() == element else name
        self.meters.append(Meter(name, element, phase, quantity, side, last))

    def add(self, source: str, kind: Kind, readings: int, detail: str) -> None:
        """Record that something happened to this many readings, unless it happened to none."""
        if readings:
            self.entries.append(Entry(source, kind, int(readings), detail))

    def table(self) -> pd.DataFrame:
        """Return the entries with the columns source, kind, readings and detail."""
        return pd.DataFrame(self.entries, columns=list(Entry._fields))

    def lines(self, *kinds: Kind) -> list[str]:
        """Return a line of text for each entry of these kinds, or of any kind."""
        return [
            f"{entry.source}: {entry.kind} ({entry.readings:,}): {entry.detail}"
            for entry in self.entries
            if not kinds or entry.kind in kinds
        ]

    def cautions(self) -> list[str]:
        """Return the lines that a user should see without asking."""
        return self.lines("assumed", "skipped", "warning")
