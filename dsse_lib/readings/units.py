"""The units in which a file or a DataFrame may give a quantity of the readings table."""

from collections.abc import Iterable
from math import degrees
from typing import NamedTuple

POWERS = ("p_kw", "q_kvar")


class Unit(NamedTuple):
    """A unit, and how it becomes a quantity of the readings table."""

    name: str
    quantity: str
    exponent: int = 0  # of ten
    energy: bool = False
    factor: float = 1.0

    @property
    def is_power(self) -> bool:
        """Whether it has a direction, and adds up."""
        return self.quantity in POWERS


def _power_units() -> Iterable[tuple[str, Unit]]:
    for prefix, exponent in (("", -3), ("k", 0), ("m", 3)):
        yield f"{prefix}w", Unit(f"p_{prefix}w", "p_kw", exponent)
        yield f"{prefix}var", Unit(f"q_{prefix}var", "q_kvar", exponent)
        yield f"{prefix}wh", Unit(f"e_{prefix}wh", "p_kw", exponent, energy=True)
        yield f"{prefix}varh", Unit(f"e_{prefix}varh", "q_kvar", exponent, energy=True)


UNITS = dict(_power_units()) | {  # by symbol
    "v": Unit("vm_v", "vm_v"),
    "kv": Unit("vm_kv", "vm_v", 3),
    "pu": Unit("vm_pu", "vm_pu"),
    "deg": Unit("va_deg", "va_deg"),
    "rad": Unit("va_rad", "va_deg", factor=degrees(1)),
    "a": Unit("i_a", "i_a"),
    "ka": Unit("i_ka", "i_a", 3),
    "tap": Unit("tap", "tap"),
    "closed": Unit("closed", "closed"),
}
QUANTITIES = {unit.name: unit for unit in UNITS.values()}
