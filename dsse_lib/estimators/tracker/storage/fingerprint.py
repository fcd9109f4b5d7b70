"""Tells whether a state belongs to a feeder, by what the feeder holds and not by its name."""

from collections.abc import Iterable
from dataclasses import astuple
from typing import Any

import numpy as np

from dsse_lib.errors import quoted
from dsse_lib.network.feeder import Feeder

# Of each kind of element and each aspect, every element's numbers or words, in the feeder's order.
Fingerprint = dict[str, dict[str, dict[str, list]]]
_TOLERANCE = 1e-7  # of an aspect's largest number; machines differ in the last digits


def fingerprint(feeder: Feeder) -> Fingerprint:
    """Return all that an estimate depends on. Coordinates and branches' ratings are left out."""
    nodes, legs, source = feeder.nodes, feeder.injections, feeder.source
    names = [f"{bus}.{phase}" for bus, phase in zip(nodes["bus"], nodes["phase"], strict=True)]
    of_legs = [f"{e} {p}" for e, p in zip(legs["element"], legs["phase"], strict=True)]
    of_branches = [branch.name for branch in feeder.branches]

    def by(labels: list[str], values: Iterable[Any]) -> dict[str, list]:
        found: dict[str, list] = {}
        for label, value in zip(labels, values, strict=True):
            found.setdefault(label, []).extend(_flat(value))
        return found

    def branches(*fields: str) -> dict[str, list]:
        return by(of_branches, ([getattr(b, name) for name in fields] for b in feeder.branches))

    laws = ([astuple(law) for law in (b.tap_changer, b.control) if law] for b in feeder.branches)
    return {
        "nodes": {"base voltage": by(names, feeder.base_v)},
        "loads and generators": {
            "connection": by(of_legs, legs[["node", "return_node", "sign"]].to_numpy()),
            "nominal power": by(of_legs, feeder.nominal_kva),
            "rating": by(of_legs, legs["rated_kva"]),
        },
        "branches": {
            "connection": branches("nodes"),
            "switch state": by(of_branches, (sorted(b.gaps) for b in feeder.branches)),
            "tap": branches("tap", "tap_terminal"),
            "impedance": branches("admittance_s"),
            "control": by(of_branches, laws),
        },
        "sources": {
            "connection": by(["source"], [[source.nodes, feeder.balanced]]),
            "voltage": by(["source"], [source.voltage_pu]),
            "impedance": by(["source"], [source.impedance_ohm]),
        },
        "switches and other names": {
            "element": {name: [feeder.aliases[name]] for name in sorted(feeder.aliases)}
        },
    }


def _flat(value: Any) -> list:
    """Return real numbers and words."""
    if isinstance(value, list | tuple):
        return [each for part in value for each in _flat(part)]
    if isinstance(value, str):
        return [value]
    array = np.ravel(value)
    return (array.astype(complex).view(float) if np.iscomplexobj(array) else 1.0 * array).tolist()


def difference(saved: Fingerprint, given: Fingerprint) -> str:
    """Return in words the first way in which the given feeder is not the saved one, if any."""
    for kind, aspects in given.items():
        for aspect, now in aspects.items():
            then = saved[kind][aspect]
            if lacking := [name for name in then if name not in now]:
                return f"of its {kind}, this one lacks {quoted(lacking, 3)}"
            if added := [name for name in now if name not in then]:
                return f"this one's {kind} also include {quoted(added, 3)}"
            if list(then) != list(now):
                return f"this one has its {kind} in another order"
            if changed := [name for name in now if not _is_same(then[name], now[name])]:
                return f"the {aspect} of {quoted(changed, 3)} differs"
    return ""


def _is_same(one: list, other: list) -> bool:
    if one == other or len(one) != len(other):
        return one == other
    largest = max((abs(x) for x in one if not isinstance(x, str) and np.isfinite(x)), default=0)
    return all(
        x == y if str in (type(x), type(y)) else np.isclose(x, y, 0, _TOLERANCE * largest, True)
        for x, y in zip(one, other, strict=True)
    )
