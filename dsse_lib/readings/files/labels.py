"""What a header or a register's label says of the values that it names."""

import re
from collections.abc import Iterable
from functools import lru_cache
from math import degrees
from typing import NamedTuple

from dsse_lib.readings.files import vocabulary as words
from dsse_lib.readings.files.numbers import MISSING
from dsse_lib.readings.files.vocabulary import fold


class Unit(NamedTuple):
    """A unit, and how it becomes a quantity of the readings table."""

    name: str
    quantity: str
    exponent: int = 0  # of ten
    energy: bool = False
    factor: float = 1.0


def _power_units() -> Iterable[tuple[str, Unit]]:
    for prefix, exponent in (("", -3), ("k", 0), ("m", 3)):
        yield f"{prefix}w", Unit(f"p_{prefix}w", "p_kw", exponent)
        yield f"{prefix}var", Unit(f"q_{prefix}var", "q_kvar", exponent)
        yield f"{prefix}wh", Unit(f"e_{prefix}wh", "p_kw", exponent, energy=True)
        yield f"{prefix}varh", Unit(f"e_{prefix}varh", "q_kvar", exponent, energy=True)


UNITS = dict(_power_units()) | {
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
_QUANTITY = re.compile(rf"\b({'|'.join(name.replace('_', ' ') for name in QUANTITIES)})\b")
_CLASSES = "load|generator|pvsystem|storage|bus|line|transformer|capacitor|reactor|sgen|gen|switch"
_ELEMENT = re.compile(rf"source|(?:{_CLASSES}|vsource|trafo|shunt)\..+", re.IGNORECASE | re.DOTALL)
_PHASES = {
    spelling: phase
    for phase, spellings in {
        "": "abc 123 l123 l1l2l3 total all sum 3ph",
        "a": "a 1 l1 an l1n",
        "b": "b 2 l2 bn l2n",
        "c": "c 3 l3 cn l3n",
        "ab": "ab ba 12 l12 l1l2",
        "bc": "bc cb 23 l23 l2l3",
        "ca": "ca ac 31 13 l31 l3l1 l1l3",
    }.items()
    for spelling in spellings.split()
}
_PHASE_IN_LABEL = re.compile(
    r"\b(?:(?:phase|fase|ph) ?([abc123]|ab|bc|ca)|(l[123] ?l[123]|l[123]{1,2}|ab|bc|ca|[abc])"
    r"|[uvipq](l?[123]|12|23|31|ab|bc|ca|[abc]n|[bc])|[uip](a))\b"
)
_OBIS = re.compile(r"(?<![\d.])([1-4])\.(?:[4-9]|29)\.(\d)(?![\d.])")
_SIGNED = re.compile(r"(?<![\w+-])(?:[APQRE]([+-])|([+-])[APQRE])(?![\w+-])", re.IGNORECASE)


class Meaning(NamedTuple):
    """What a label says. Empty fields are not said."""

    unit: Unit | None = None
    family: str = ""  # "reactive", "voltage" or "current"
    direction: str = ""  # "import", "export" or "net"
    tariff: str = ""
    phase: str = ""
    cumulative: bool = False
    foreign: bool = False  # a cost, a temperature, gas: nothing that a feeder has

    @property
    def names_values(self) -> bool:
        """Whether the label speaks of an electrical quantity."""
        return bool(self.unit or self.family or self.direction)

    def told(self, role: str) -> "Meaning":
        """Return the meaning with what a role of --columns says: a quantity, a direction or not."""
        if role in ("import", "export"):
            return self._replace(direction=role)
        return self._replace(unit=QUANTITIES.get(role, self.unit))


def is_element(name: str) -> bool:
    """Return whether a name has the form of an element of a feeder."""
    return bool(_ELEMENT.fullmatch(name))


def phase_of(text: str) -> str | None:
    """Return the phase that a cell of a phase column names, or None if it names none."""
    if text.lower() in MISSING:
        return ""
    return _PHASES.get(words.PHASE.sub("", fold(text.removesuffix(".0"))).replace(" ", ""))


def unit_named(text: str) -> Unit | None:
    """Return the unit if the text is nothing but a unit or a quantity, as `[kWh]` or `p_kw`."""
    plain = fold(text).removeprefix("in ")
    return meaning_of(text).unit if plain in UNITS or _QUANTITY.fullmatch(plain) else None


@lru_cache(maxsize=4096)
def meaning_of(label: str) -> Meaning:
    """Return what a label such as `Active Import Interval (kWh)` says."""
    signed, obis = _SIGNED.search(label), _OBIS.search(label)
    plain = fold(_SIGNED.sub(" ", label))
    families = {"reactive": words.REACTIVE, "voltage": words.VOLTAGE, "current": words.CURRENT}
    family = next((name for name, pattern in families.items() if pattern.search(plain)), "")
    if (obis and obis[1] in "34") or (signed and signed[0].strip("+-").upper() in "QR"):
        family = "reactive"
    unit, rest = _split_unit(label, plain, family)

    exports, imports = words.EXPORT.search(plain), words.IMPORT.search(plain)
    direction = ""
    if exports or (signed and "-" in signed[0]) or (obis and obis[1] in "24"):
        direction = "net" if imports else "export"
    elif words.NET.search(plain):
        direction = "net"
    elif imports or signed or obis or words.USE.search(plain):
        direction = "import"

    tariff = " ".join(words.TARIFF.findall(plain)) or (obis[2].strip("0") if obis else "")
    found = _PHASE_IN_LABEL.search(rest)
    phase = _PHASES.get(found[found.lastindex or 0].replace(" ", ""), "") if found else ""
    if found and found[2] in ("a", "b", "c", "ab") and not only_describes(label):
        phase = ""  # the last letter of `Building A (kW)`
    milli = re.search(r"(?<![\w])m(W|V|A)h?\b", label) and not _QUANTITY.search(plain)
    foreign = bool(milli or words.NOT_A_READING.search(plain) or re.search("[$€£%]", label))
    cumulative = bool(words.CUMULATIVE.search(plain))
    return Meaning(unit, family, direction, tariff, phase, cumulative, foreign)


def _split_unit(label: str, plain: str, family: str) -> tuple[Unit | None, str]:
    """Return the unit in a label, and its other words."""
    if found := _QUANTITY.search(plain):
        return QUANTITIES[found[1].replace(" ", "_")], plain.replace(found[1], " ", 1)
    tokens = plain.split()
    bracketed = [fold(part) for part in re.findall(r"[(\[]([^()\[\]]*)[)\]]", label)]
    for k, token in reversed(list(enumerate(tokens))):
        # One letter is a unit only where nothing else is likely.
        ends = k == len(tokens) - 1 and (token != "a" or tokens[-2:-1] in ([], ["in"]))
        starts = k == 0 and token == "v" and bool(_PHASE_IN_LABEL.fullmatch(plain[2:]))
        if token in UNITS and (len(token) > 1 or token in bracketed or ends or starts):
            if family == "reactive":  # reactive energy is often labelled kWh
                token = token.replace("w", "var")
            elif (
                token == "pu" and family != "voltage" and len(tokens) > 1 and tokens[0] not in "uv"
            ):
                continue
            return UNITS[token], " ".join(tokens[:k] + tokens[k + 1 :])
    return None, plain


def only_describes(label: str) -> bool:
    """Return whether every word of a label is about the values, so that none names a meter."""
    plain = _QUANTITY.sub(" ", fold(_OBIS.sub(" ", label)))
    for pattern in (
        *(_PHASE_IN_LABEL, words.EXPORT, words.IMPORT, words.USE, words.NET, words.VALUE),
        *(words.REACTIVE, words.VOLTAGE, words.CURRENT, words.TARIFF, words.PHASE, words.FILLER),
    ):
        plain = pattern.sub(" ", plain)
    return all(token in UNITS for token in plain.split())


def paired_directions(labels: Iterable[str]) -> dict[str, str]:
    """Return the direction of labels that have one only as a pair, such as AI and AE."""
    tokens = {label: [t for t in fold(label).split() if t not in UNITS] for label in labels}
    found: dict[str, str] = {}
    for pair in words.PAIRS:
        sides = [[label for label, own in tokens.items() if word in own] for word in pair]
        if all(sides) and not set(sides[0]) & set(sides[1]):
            found |= dict.fromkeys(sides[0], "import") | dict.fromkeys(sides[1], "export")
    return found
