"""The feeder in force: as filed, then as reported, then with the settings that are estimated."""

from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.batch import Batch
from dsse_lib.estimators.tracker.layout import Layout
from dsse_lib.estimators.tracker.physics import Jacobian, Point
from dsse_lib.network.controls import branch_of, control_error
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.switching import setting_of, target_of
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.stream import apply_settings, as_setting, is_possible_setting

STEPS = np.arange(-32, 33)  # by which a setting may differ from the one last reported
Law = tuple[NDArray, NDArray]  # a (S,) and b: each control's relative error is `a + b @ supply`


class Steps(NamedTuple):
    """For S settings: the `size` of a step, the `allowed` ones (S, steps), and the band."""

    size: NDArray
    allowed: NDArray
    half_band: NDArray


class Settings:
    """The `reported` feeder, the `values` and `steps` of its S settings, and what it has `filed`.

    That is the source's voltages and angle, the settings, and the fixed transformers' taps.
    """

    def __init__(self, layout: Layout, feeder: Feeder) -> None:
        self._layout, self._reported_ns = layout, dict[int, int]()
        self._take(feeder)

    def __deepcopy__(self, memo: dict) -> "Settings":
        twin = copy(self)  # feeders never change, and have their solvers by identity
        twin._reported_ns = dict(self._reported_ns)
        return twin

    def _take(self, feeder: Feeder) -> None:
        self.reported, source_pu = feeder, feeder.source.voltage_pu
        self._in_force: tuple[tuple, Feeder] = (), feeder
        branches = [branch_of(feeder, name) for name, _ in self._layout.setting_names]
        self.values = np.array([b.tap if b.tap_changer else b.closed for b in branches], float)
        taps = [branch_of(feeder, name).tap for name in self._layout.transformers]
        self.filed = np.r_[np.abs(source_pu), np.angle(source_pu[0], deg=True), self.values, taps]
        laws = [branch.tap_changer for branch in branches]
        columns = [
            (t.step, t.lowest, t.highest, t.band_v / t.target_v / 2) if t else (1, 0, 1, np.nan)
            for t in laws
        ]
        size, lowest, highest, half_band = np.reshape(columns, (-1, 4)).astype(float).T[..., None]
        values = self.values[:, None] + size * STEPS
        allowed = (values > lowest - size / 2) & (values < highest + size / 2) | (STEPS == 0)
        self.steps = Steps(size[:, 0], allowed, half_band[:, 0])

    def report(self, sensors: Sensors, batch: Batch) -> tuple[NDArray, NDArray, list[int]]:
        """Apply reports; return the values expected, which are possible, and which of the S."""
        if not len(batch.rows):
            return batch.values, np.zeros(0, bool), []
        keys = [as_setting(sensors.keys[row]) for row in batch.rows]
        expected = np.array([setting_of(sensors.feeder, *key) for key in keys], float)
        possible = np.array([*map(is_possible_setting, sensors.quantity[batch.rows], batch.values)])
        current = []  # a very late report does not undo a newer one
        for k in np.flatnonzero(possible):
            if batch.taken_ns[k] >= self._reported_ns.get(batch.rows[k], batch.taken_ns[k]):
                self._reported_ns[batch.rows[k]] = batch.taken_ns[k]
                current.append(k)
        feeder = apply_settings(self.reported, sensors, batch.rows[current], batch.values[current])
        if feeder is not self.reported:
            self._take(feeder)
        named = set()
        for key in (keys[k] for k in current):
            target = target_of(feeder, *key)
            branch = feeder.branches[target.position]
            if key[1] == "closed" or target.terminal in (None, branch.tap_terminal):
                named.add((branch.name, key[1]))
        which = [k for k, name in enumerate(self._layout.setting_names) if name in named]
        return expected, possible, which

    def feeder(self, extras: NDArray, dead: frozenset[str]) -> Feeder:
        """Return the feeder with the settings and ratios of `extras`, and `dead` branches open."""
        layout = self._layout
        key = (extras[layout.settings.start :].tobytes(), dead)
        if self._in_force[0] != key:
            moved = zip(layout.setting_names, self.values, extras[layout.settings], strict=True)
            changes = {name: value + change for name, value, change in moved if change}
            ratios = layout.to_taps @ extras[layout.ratios]
            for name, ratio in zip(layout.transformers, ratios, strict=True):
                if ratio:
                    changes[name, "tap"] = branch_of(self.reported, name).tap * (1 + ratio)
            changes |= {(name, "closed"): 0 for name in dead}
            self._in_force = key, self.reported.with_settings(changes) if changes else self.reported
        return self._in_force[1]

    def law(self, jacobian: Jacobian, point: Point, x: NDArray) -> Law:
        """Return the controls' law at the powers of x."""
        layout, feeder, change = self._layout, point.sensors.feeder, point.toward(x)
        change[layout.n_powers :] = 0
        branches = [branch_of(feeder, name) for name, _ in layout.setting_names]
        voltage_pu = point.unturned_pu + jacobian.voltages(change[:, None]).ravel().view(complex)
        errors, nodes = zip(*(control_error(feeder, b, voltage_pu) for b in branches), strict=True)
        by_supply = jacobian.magnitude_by_supply[list(nodes)]
        return errors - by_supply @ point.extras[layout.supply], by_supply
