"""The numbers that may be wrong: impedances, taps and gains, with priors that are learned.

Each number is the logarithm of a factor, and the sum of *parts*. A section's impedance is its
cable type's part plus its own. The parts of one family share a usual size, which the readings
set, and each has a small chance of being a stray of a far larger size.
"""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.special import logit

from dsse_lib.calibration.archive import Archive
from dsse_lib.calibration.corrections import LINE_CODE, Subject
from dsse_lib.calibration.model import Effect, Model
from dsse_lib.network.controls import branch_of
from dsse_lib.network.feeder import GROUND, Feeder
from dsse_lib.network.topology import Tree
from dsse_lib.readings.sensors import Sensors


class Family(NamedTuple):
    """The usual size at `first` and at `most`; the `chance` and the size of a `stray`."""

    first: float
    most: float
    chance: float
    stray: float


FAMILIES = {
    "cable type": Family(0.3, 0.5, 0.02, 1.0),
    "section": Family(0.2, 0.4, 0.005, 1.0),
    "windings": Family(0.1, 0.2, 0.005, 0.5),
    "voltmeter": Family(0.003, 0.005, 0.005, 0.03),
    "meter": Family(0.002, 0.004, 0.005, 0.03),  # what the voltmeters of one meter share
    "tap": Family(0.01, 0.03, 0.05, 0.03),
    "all taps": Family(0.01, 0.03, 0.05, 0.03),
    "regulator": Family(0.05, 0.05, 0.05, 0.05),  # its mean tap
}
_DAMPING = 0.02  # parts' worth of belief in a usual size as it is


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
                    add(tap, "tap", ("all taps", Subject("tap", str(branch.tap_terminal))))
        self._rows = {}
        for row in np.flatnonzero(sensors.is_voltage):
            self._rows[gain := Subject.of("gain", archive.keys[row])] = row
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
        for column, own in enumerate(members.values()):
            self.to_numbers[own, column] = 1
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


class Priors:
    """The prior `variances` (U,) of parts, by their `family`."""

    def __init__(self, family: NDArray) -> None:
        self._family = Family(*np.reshape([FAMILIES[name] for name in family], (-1, 4)).T)
        self._number, self._usual = np.unique(family, return_inverse=True)[1], self._family.first**2
        self.variances, self._is_stray = self._usual.copy(), np.zeros(len(family), bool)

    @property
    def log_odds(self) -> float:
        """Of the present strays, against none."""
        return float(logit(self._family.chance) @ self._is_stray)

    def learn(self, mean: NDArray, covariance: NDArray) -> None:
        """Move the priors toward those that make the readings likeliest, given the posterior.

        Parts become strays, or cease to be, one at a time and the likeliest first.
        Then the usual sizes take MacKay's step.
        """
        family, variances = self._family, self.variances.copy()
        for _ in mean:
            settled = np.clip(1 - covariance.diagonal() / variances, 1e-9, 1)
            alone, error = mean / settled, covariance.diagonal() / settled  # with no prior
            usual, stray = self._usual + error, family.stray**2 + self._usual + error
            odds = (alone**2 * (1 / usual - 1 / stray) + np.log(usual / stray)) / 2
            gains = (odds + logit(family.chance)) * np.where(self._is_stray, -1, 1)
            if gains[k := gains.argmax()] <= 0:
                break
            self._is_stray[k] ^= True
            was, variances[k] = (
                variances[k],
                self._usual[k] + self._is_stray[k] * family.stray[k] ** 2,
            )
            pull = covariance[k] / (1 / (1 / variances[k] - 1 / was) + covariance[k, k])
            mean, covariance = mean - pull * mean[k], covariance - np.outer(pull, covariance[k])
        seen, expected = (
            np.bincount(self._number, each * ~self._is_stray)[self._number] + _DAMPING
            for each in (mean**2 / variances, settled)
        )
        self._usual = np.clip(self._usual * seen / expected, 1e-6 * family.first**2, family.most**2)
        self.variances = self._usual + self._is_stray * family.stray**2


def posterior(
    information: NDArray, score: NDArray, variances: NDArray
) -> tuple[NDArray, NDArray, float]:
    """Return the mean and covariance, and the log of Occam's factor, for a prior about zero."""
    std = np.sqrt(variances)
    factor = linalg.cho_factor(information * np.outer(std, std) + np.eye(len(std)))
    covariance = linalg.cho_solve(factor, np.eye(len(std))) * np.outer(std, std)
    mean = covariance @ score
    return mean, covariance, -np.log(factor[0].diagonal()).sum() - mean**2 @ (0.5 / variances)
