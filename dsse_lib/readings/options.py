"""What a user can say about meter files that the files do not say themselves."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TypedDict

import pandas as pd

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.readings.files.times.stamps import ORDERS
from dsse_lib.readings.files.times.zones import zone_named
from dsse_lib.readings.files.words.labels import unit_named
from dsse_lib.readings.files.words.vocabulary import fold
from dsse_lib.readings.units import QUANTITIES, Unit

_CHOICES = {
    "date_order": ORDERS,
    "decimal": ("point", "comma"),
    "stamp": ("start", "end"),
    "energy": ("interval", "cumulative"),
}
_ROLES = (
    *("time", "date", "start", "end", "received", "minutes", "meter", "element", "phase"),
    *("quantity", "unit", "value", "sigma", "import", "export", "status", "ignore"),
)


class ReadKeywords(TypedDict, total=False):
    """The fields of `ReadOptions` as keyword arguments, for editors and type checkers."""

    meters: str | PathLike[str] | None
    element: str | None
    quantity: str | None
    tz: str | None
    date_order: str | None
    decimal: str | None
    encoding: str | None
    stamp: str | None
    minutes: float | None
    energy: str | None
    sheet: str | None
    columns: str | None
    flip_sign: bool
    channels: str | PathLike[str] | None
    start: str | dt.datetime | None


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
    energy: str | None = None
    sheet: str | None = None
    columns: str | None = None
    flip_sign: bool = False
    channels: str | PathLike[str] | None = None
    start: str | dt.datetime | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(
                    f"--{name.replace('_', '-')} cannot be {getattr(self, name)!r}. "
                    f"Give {' or '.join(choices)}."
                )
        if self.minutes is not None and not 0 < self.minutes < 366 * 1440:
            raise InputError(f"--minutes cannot be {self.minutes}. Give the length of an interval.")
        _ = self.unit, self.zone, self.roles, self.origin  # so that a mistake shows at once

    @cached_property
    def unit(self) -> Unit | None:
        """The unit that `quantity` names."""
        unit = unit_named(self.quantity.lower()) if self.quantity else None
        if self.quantity and not unit:
            hint, known = did_you_mean(self.quantity.lower(), QUANTITIES), ", ".join(QUANTITIES)
            raise InputError(f"--quantity {self.quantity!r} is unknown.{hint} Give one of {known}.")
        return unit

    @cached_property
    def zone(self) -> dt.tzinfo | None:
        """The zone that `tz` names."""
        return zone_named(str(self.tz)) if self.tz else None

    @cached_property
    def origin(self) -> pd.Timestamp | None:
        """The time that `start` names."""
        try:
            start = self.start and dt.datetime.fromisoformat(str(self.start).strip())
            return pd.Timestamp(start) if start else None
        except ValueError:
            raise InputError(
                f"--start {self.start!r} is no time. Write it as 2024-05-06T13:15."
            ) from None

    @cached_property
    def roles(self) -> dict[str, str]:
        """The role that `columns` gives to each folded header or label, or `#position`."""
        roles, name = {}, ""
        for part in self.columns.split(",") if self.columns else []:
            name, equals, role = f"{name}{part}".rpartition("=")
            if not equals:  # the header has a comma in it
                name = f"{role},"
                continue
            role = role.strip().lower()
            if role not in (*_ROLES, *QUANTITIES):
                raise InputError(
                    f"--columns: the role {role!r} is unknown.{did_you_mean(role, _ROLES)} "
                    f"Give one of {', '.join(_ROLES)}, or a quantity."
                )
            roles[name.strip() if name.strip().startswith("#") else fold(name)], name = role, ""
        if name:
            raise InputError(f"--columns: {name.rstrip(',')!r} has no role. Write HEADER=ROLE.")
        return roles
