"""CSV that a spreadsheet opens without running a name as a formula, and that reads back equal."""

import re

import pandas as pd

# A name that already starts with apostrophes gets one more, so that escaping can be undone.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unescape(text: str) -> str:
    """Undo `escape`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def to_safe_csv(frame: pd.DataFrame, *, header: bool = True) -> str:
    """Return the table as CSV, with times in ISO 8601 and text that cannot run as a formula."""
    columns = {}
    for name, column in frame.items():
        if not pd.api.types.is_numeric_dtype(column):
            codes, distinct = pd.factorize(column)
            texts = [_as_text(item) for item in distinct]
            column = pd.Series([*texts, ""], dtype=object).take(codes)
        columns[escape(str(name))] = column.to_numpy()
    return pd.DataFrame(columns).to_csv(index=False, header=header, lineterminator="\n")


def _as_text(item: object) -> str:
    if isinstance(item, pd.Timestamp):
        return item.isoformat()
    return escape(item) if isinstance(item, str) else str(item)
