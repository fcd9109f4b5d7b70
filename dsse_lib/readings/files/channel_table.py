"""The channel table: what each series of a meter file means. docs/channels.md describes it."""

import re
from dataclasses import asdict, dataclass, field, fields
from io import BytesIO
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from dsse_lib.errors import InputError, did_you_mean, quoted
from dsse_lib.readings.account import Account
from dsse_lib.readings.files.cells.grid import Column, file_error
from dsse_lib.readings.files.cells.lists import columns_by_name, read_list
from dsse_lib.readings.files.cells.numbers import read_numbers
from dsse_lib.readings.files.words.vocabulary import TRUTHS
from dsse_lib.readings.options import ReadOptions
from dsse_lib.readings.phases import SIDES, phase_named
from dsse_lib.readings.safe_csv import escape
from dsse_lib.readings.units import QUANTITIES, Unit

VERSION = 1
JOINT = " | "  # between the header and the labels that name a series together
FLIPPED = "--flip-sign is in the scale"
_NO_LONGER_ITSELF = re.compile(r"(?![1-9]\d{0,10}$)\d[\d.,:/ +-]*([eE][+-]?\d+)?")


@dataclass
class Channel:
    """A row of the table. An empty cell is "" or None.

    `device` is by default the file's meter, or else the column of values. `--flip-sign` does not
    reverse a row again whose `note` says that its scale has it.
    """

    file: str = ""
    meter: str = ""
    column: str = ""
    element: str = ""
    phase: str = ""
    quantity: str = ""
    scale: float | None = None
    counter: bool | None = None
    side: str = ""
    sigma: float | None = None
    device: str = ""
    register: str = ""
    unsettled: str = ""
    note: str = ""
    row: int | None = field(default=None, compare=False)  # in the user's file

    @property
    def unit(self) -> Unit:
        """The unit that `quantity` names."""
        return QUANTITIES[self.quantity]

    @property
    def labels(self) -> list[str]:
        """The header and labels that `column` names."""
        return self.column.split(JOINT) if self.column else []


COLUMNS = (*(each.name for each in fields(Channel) if each.name != "row"), "version")


def channel_table_bytes(channels: list[Channel], as_workbook: bool) -> bytes:
    """Return the table as CSV or xlsx. An apostrophe keeps a name such as 007 text."""

    def cell(item: object) -> object:
        if isinstance(item, str):
            return f"'{item}" if _NO_LONGER_ITSELF.fullmatch(item) else escape(item)
        if isinstance(item, bool):
            return "yes" if item else "no"
        return int(item) if isinstance(item, float) and item.is_integer() else item

    rows = [asdict(channel) | {"version": VERSION} for channel in channels]
    table = pd.DataFrame(
        [[cell(row[name]) for name in COLUMNS] for row in rows], None, COLUMNS, object
    )
    if as_workbook:
        table.to_excel(book := BytesIO(), sheet_name="channels", index=False)
        return book.getvalue()
    text = table.to_csv(index=False, lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # as Excel needs


def read_channel_table(
    path: str | PathLike[str], encoding: str | None, account: Account
) -> list[Channel]:
    """Return the rows of a user's table. One with no element stands for a series to skip."""
    needs = "a channel table needs a header with the columns element and quantity."
    table = read_list(path, {"element", "quantity"}.issubset, needs, encoding, account)
    columns = columns_by_name(table, COLUMNS)
    blank = Column.blank(len(table.rows))
    numeric = [columns.get(name, blank) for name in ("scale", "sigma", "version")]
    try:
        numbers = read_numbers(table, numeric, ReadOptions(), account)
    except InputError as error:  # its remedies are options for meter files
        error.args = (
            re.sub(r"(?<=\. )[A-Z][^A-Z]* --.*", "Write it as 1500 or 0.25.", str(error)),
        )
        raise
    for index in np.flatnonzero(numbers[2] > VERSION)[:1]:
        raise table.error(
            f"this dsse reads channel tables up to version {VERSION}. Upgrade.", index
        )
    channels = []
    for index, (scale, sigma, _) in enumerate(zip(*numbers, strict=True)):
        cells = {name: columns.get(name, blank).text(index) for name in COLUMNS[:-1]}
        cells |= {name: cells[name].lower() for name in ("element", "quantity", "counter", "side")}
        if cells["element"] and (mistake := _mistake(cells, scale, sigma)):
            raise table.error(mistake, index, cells["element"])
        if table.doubtful_encoding and not cells["element"].isascii():
            raise table.error("the encoding of its element is unclear. Save it as UTF-8.", index)
        parsed: dict[str, Any] = cells | {
            "phase": phase_named(cells["phase"], cells["quantity"].startswith("va_")) or "",
            "scale": None if np.isnan(scale) else float(scale),
            "sigma": None if np.isnan(sigma) else float(sigma),
            "counter": TRUTHS.get(cells["counter"]),
        }
        channels.append(Channel(**parsed, row=int(table.rows[index])))
    if not any(channel.element for channel in channels):
        raise file_error(table.file, "no row has an element. Fill in `element` and `quantity`.")
    return channels


def _mistake(cells: dict[str, str], scale: float, sigma: float) -> str:
    """Return what is wrong with a row that has an element."""
    for name in ("quantity", cells["unsettled"]):
        if cells.get(name) == "":
            doubt = f" ({cells['note']})" * bool(cells["note"])
            return f"`{name}` is empty{doubt}. Fill it in, or delete the row to skip its series."
    unit = QUANTITIES.get(cells["quantity"])
    if unit is None:
        hint = did_you_mean(cells["quantity"], QUANTITIES)
        return f"the quantity {cells['quantity']!r} is unknown.{hint} Use {', '.join(QUANTITIES)}."
    is_signed = unit.quantity not in ("vm_v", "vm_pu", "tap", "closed")
    for is_wrong, name, wanted in (
        (phase_named(cells["phase"]) is None, "phase", "a, b, c, ab, bc, ca, an, bn or cn"),
        (cells["side"] not in ("", *SIDES), "side", ", ".join(SIDES)),
        (cells["counter"] not in ("", *TRUTHS), "counter", "yes or no"),
        (TRUTHS.get(cells["counter"]) and not unit.energy, "quantity", "an energy for a counter"),
        (scale == 0 or (scale < 0 and not is_signed), "scale", "a factor such as 40"),
        (sigma < 0, "sigma", "a standard deviation"),
        *(
            (cells[k] and np.isnan(x), k, "a number")
            for k, x in (("scale", scale), ("sigma", sigma))
        ),
    ):
        if is_wrong:
            return f"`{name}` cannot be {quoted([cells[name]])}. Give {wanted}."
    return ""
