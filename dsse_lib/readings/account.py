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


@dataclass
class Account:
    """What was done to the readings, in order."""

    entries: list[Entry] = field(default_factory=list)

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
