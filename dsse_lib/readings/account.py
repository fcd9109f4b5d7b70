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
    """What was read, converted, assumed and skipped on the way from a file to the estimator.

    Attributes:
        entries: Each thing that was done to the readings, in order.
        meters: The sensors that the files place, and that are expected to give readings.
    """

    entries: list[Entry] = field(default_factory=list)
    meters: list[Meter] = field(default_factory=list)

    def place(
        self,
        name: str,
        element: str,
        phase: str = "",
        quantity: str = "",
        side: str = "",
        *,
        last: pd.Timestamp | None = None,
    ) -> None:
        """Record a meter, and perhaps one of its sensors.

        Args:
            name: The meter's identifier in the files.
            element: The element that it measures, such as "load.671".
            phase: The sensor's phase, or "" for the whole element.
            quantity: What the sensor measures, or "" if only the meter is known.
            side: The end of a branch at which it measures, or "" for the default.
            last: The time of its last value in the files, if it has any.
        """
        name = "" if name.lower() == element else name
        self.meters.append(Meter(name, element, phase, quantity, side, last))

    def add(self, source: str, kind: Kind, readings: int, detail: str) -> None:
        """Record that something happened to some readings.

        Args:
            source: The file that they are from.
            kind: "read", "converted", "assumed", "skipped" or "warning".
            readings: How many they are. Nothing is recorded for 0.
            detail: What happened, for the user to read.
        """
        if readings:
            self.entries.append(Entry(source, kind, int(readings), detail))

    def table(self) -> pd.DataFrame:
        """Return the entries with the columns source, kind, readings and detail."""
        return pd.DataFrame(self.entries, columns=list(Entry._fields))

    def lines(self, *kinds: Kind) -> list[str]:
        """Put entries into words.

        Args:
            *kinds: The kinds of entry that are wanted. By default all.

        Returns:
            A line of text for each.
        """
        return [
            f"{entry.source}: {entry.kind} ({entry.readings:,}): {entry.detail}"
            for entry in self.entries
            if not kinds or entry.kind in kinds
        ]

    def cautions(self) -> list[str]:
        """Return the lines that a user should see without asking."""
        return self.lines("assumed", "skipped", "warning")
