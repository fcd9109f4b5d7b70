"""What a user can say about meter files that the files do not say themselves."""

from dataclasses import dataclass
from os import PathLike


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read_readings`, which describes them."""

    meters: str | PathLike[str] | None = None
    element: str | None = None
    quantity: str | None = None
    tz: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    stamp: str | None = None
    minutes: float | None = None
    sheet: str | None = None
    columns: str | None = None
    flip_sign: bool = False
