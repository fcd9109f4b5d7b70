"""The numbers that may be wrong: impedances, taps and gains.

Each number is the logarithm of a factor, and the sum of *parts*. A section's impedance is its
cable type's part plus its own.
"""

from collections.abc import Hashable, Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsse_lib.calibration.archive import Archive
from dsse_lib.calibration.corrections import LINE_CODE, Subject
from dsse_lib.calibration.model import Effect, Model
from dsse_lib.network.controls import branch_of
from dsse_lib.network.feeder import GROUND, Feeder
from dsse_lib.network.topology import Tree
from dsse_lib.readings.sensors import Sensors


def sections_of(feeder: Feeder, marks: Iterable[str]) -> list[list[str]]:
    """Return the lines in runs of one type, with no customer or marked bus and no fork along them.

    Lines that lead to neither are left out.
    """
    tree, legs = Tree(feeder), feeder.injections["node"].to_numpy(int)
    buses = np.r_[tree.bus[legs], [tree.number[bus] for bus in marks]].astype(int)
    places, head = np.sort(tree.first[buses]), {k: b for b, ks in tree.feeding.items() for k in ks}
    sections: dict[Hashable, list[str]] = {}
    for k, branch in enumerate(feeder.branches):
        if branch.name.startswith("line.") and not branch.is_switch and not branch.is_shunt:
            bus = head.get(k)
            span = (-1, k) if bus is None else places.searchsorted([tree.first[bus], tree.end[bus]])
            if span[0] != span[1]:
                sections.setdefault((branch.line_code, *span), []).append(branch.name)
    return list(sections.values())


class Numbers:
    """B numbers, each of some `subjects`, as `to_numbers` (B, U) times U parts.

    `family` and `owner` (U,) name the parts.
    """

    def __init__(self, archive: Archive, are_asked: bool = True) -> None:
        """Unless they `are_asked`, there are only the regulators' mean taps."""
        feeder, sensors = archive.feeder, Sensors(archive.feeder, archive.keys)
        self.feeder, self.subjects, parts = feeder, list[list[Subject]](), list[list[tuple]]()

        def add(subjects: list[Subject], family: str, *shared: tuple) -> None:
            if are_asked or family == "regulator":
                self.subjects.append(subjects)
                parts.append([(family, subjects[0]), *shared])

        for names in sections_of(feeder, set(sensors.bus)):
            code = Subject("impedance", LINE_CODE + branch_of(feeder, names[0]).line_code)
            add([Subject("impedance", name) for name in names], "section", ("cable type", code))
        for branch in feeder.branches:
            if branch.has_windings and (branch.nodes.max(axis=1) != GROUND).all():
                tap = [Subject("tap", branch.name)]
                if branch.tap_changer:
                    add(tap, "regulator")
                    continue
                add([Subject("impedance", branch.name)], "windings")
                if branch.name not in archive.reported:
                    add(
                        tap,
                        "tap",
                        ("all taps", Subject("tap", f"every winding {branch.tap_terminal + 1}")),
                    )
        self._rows = {}
        for row in np.flatnonzero(sensors.is_voltage).tolist():
            self._rows[gain := Subject("gain", *archive.keys[row])] = row
            add([gain], "voltmeter", ("meter", gain._replace(phase="", quantity="")))

        members: dict[tuple, list[int]] = {}
        for number, own in enumerate(parts):
            for part in own:
                members.setdefault(part, []).append(number)
        # A part that only one number shares would be that number's own again.
        members = {
            p: own for p, own in members.items() if own[1:] or p[0] not in ("meter", "all taps")
        }
        self.family, self.owner = np.array([p[0] for p in members]), [p[1] for p in members]
        self.to_numbers = sparse.lil_array((len(parts), len(members)))
        for column, rows in enumerate(members.values()):
            self.to_numbers[rows, column] = 1
        self.to_numbers = self.to_numbers.tocsr()

    def filed(self, subject: Subject) -> float:
        """Return the value that a subject has in the model."""
        return branch_of(self.feeder, subject.element).tap if subject.kind == "tap" else 1.0

    def values(self, numbers: NDArray) -> dict[Subject, float]:
        """Return the corrections that numbers (B,) stand for."""
        pairs = zip(self.subjects, np.exp(numbers).tolist(), strict=True)
        return {each: self.filed(each) * factor for own, factor in pairs for each in own}

    def effects(self, model: Model) -> list[Effect]:
        """Return the effect of each number."""
        return [
            model.of_branches([each.element for each in own], own[0].kind)
            if (row := self._rows.get(own[0])) is None
            else model.of_gain(row)
            for own in self.subjects
        ]
