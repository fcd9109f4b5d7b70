"""The form of the opening: lines that name a few cases, and lists of a bounded length."""

from typing import Literal, NamedTuple

import pandas as pd

Tone = Literal["fine", "caution", "alarm"]
MOST_ROWS, NAMED = 300, 5


class Point(NamedTuple):
    """One line of the report's opening.

    Attributes:
        title: What it is about.
        tone: "alarm" calls for action, "caution" for care, and "fine" for neither.
        text: What was found.
    """

    title: str
    tone: Tone
    text: str


def listed(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """Return the first rows, without a second column that only repeats the first."""
    table = table[:MOST_ROWS]
    if table.iloc[:, 0].equals(table.iloc[:, 1]):
        table = table.iloc[:, 1:]
    first = table.columns[0]
    shown = f"{first} ({len(table)} of {count:,})" if len(table) < count else first
    return table.rename(columns={first: shown})
