"""What a corrected feeder predicts for the network's meters, and how an error would show there.

The network's meters are the voltmeters and those of flows. Their readings are in units of each
one's usual size. An *effect* gives the change (T, m) in their predictions over some solved steps.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dsse_lib.calibration.archive import Archive
from dsse_lib.calibration.corrections import Corrected
from dsse_lib.calibration.powers import powers_of
from dsse_lib.errors import ConvergenceError
from dsse_lib.network.controls import Setting, branch_of
from dsse_lib.network.feeder import GROUND, Feeder, as_kva
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.readings.sensors import CLASS_1_SIGMA, Sensors
from dsse_lib.readings.table import Key

if TYPE_CHECKING:
    from dsse_lib.calibration.likelihood import Weighed

# Deviations of the supply: from step to step at first, of its mean, and of its slope in the
# feeder's total power, per deviation of that. The grid upstream sags or is regulated with it.
_SUPPLY = {
    "common": (0.01, 0.03, 0.005),
    "phase": (0.002, 0.015, 0.0005),
    "flow": (0.0, 0.1, 0.0),  # of its size: a steady part that no model has, as street lights
    "tap": (0.01, 0.0, 0.005),
    "closed": (0.3, 1.0, 0.3),
}
_SHARED = 1.0  # of their sizes: how far all unread powers may be off together


@dataclass(frozen=True, eq=False)
class Solved:
    """The power flow at T `steps` of the archive, with every sensor's `predicted` reading."""

    steps: NDArray
    demand_kva: NDArray  # (T, L)
    source_factors: NDArray  # (T, k)
    voltage_pu: NDArray  # (T, N)
    measured: NDArray  # (T, M) of the power flow alone
    predicted: NDArray  # (T, M) with the flows' offsets and the settings' moves
    residual: NDArray  # (T, m), NaN where there is no reading
    is_read: NDArray  # (T, 2L)


Effect = Callable[[Solved, "Weighed"], NDArray]


class Model:
    """The feeder of `corrected`, linearised at the archive's mean state.

    Each step has n unknowns: the components of `powers`, the source's common rise and each
    phase's, the flows' offsets, and the `moving` settings. `trend` (2, n + 2) is their level, and
    their slope in `driver` (T, n), and then what unread P and unread Q share of those. `trend_std`
    is its prior. `by_unknown` (M, n) is the Jacobian of all `sensors`. These begin with the
    archive's channels, of which `rows` (m,) are the network's, and go on with the `others` that a
    channel might really be.
    """

    def __init__(
        self,
        archive: Archive,
        corrected: Corrected,
        moving: list[Setting],
        others: Iterable[Key] = (),
        trend: NDArray | None = None,
    ) -> None:
        self.archive, self.feeder, self.moving = archive, corrected.feeder, moving
        keys, divisors = corrected.channels(archive.keys)
        own = Sensors(self.feeder, keys)
        self.sensors = sensors = Sensors(self.feeder, dict.fromkeys(others), own)
        self.rows, self.own_rows = np.flatnonzero(~own.is_direct), np.flatnonzero(own.is_direct)
        self.readings = archive.values / divisors
        direct = sensors.direct[self.own_rows].toarray()
        self.powers = powers = powers_of(self.feeder, direct, self.readings[:, self.own_rows])

        n_phases, n_powers = len(self.feeder.source.nodes), len(powers.size)
        self._flows = self.rows[own.is_flow[self.rows]]
        kinds = ["common", *["phase"] * n_phases, *["flow"] * len(self._flows)]
        kinds += [quantity for _, quantity in moving]
        supply = np.array([_SUPPLY[kind] for kind in kinds]).T
        self.source = slice(n_powers, n_powers + 1 + n_phases)
        size = np.sqrt(np.nanmean((self.readings / own.size)[:, self.rows] ** 2, axis=0)).clip(0.01)
        self.supply_std, self.noise_variances = supply[0], (CLASS_1_SIGMA * size) ** 2
        supply[1, np.array(kinds) == "flow"] *= size[own.is_flow[self.rows]]
        shared = np.pad(powers.alike * powers.size * powers.is_unread, ((0, 0), (0, len(kinds))))
        self._to_unknowns = np.vstack([np.eye(shared.shape[1]), shared])
        own_std, shared_std = powers.size * powers.is_unread, _SHARED * shared.any(axis=1)
        self.trend_std = np.hstack([[own_std] * 2, supply[1:], [shared_std] * 2])
        self.trend = np.zeros_like(self.trend_std) if trend is None else trend
        self.free = np.pad(powers.free, ((0, 0), (0, len(kinds))), constant_values=1)
        total_kw = powers.values @ powers.basis[: n_powers // 2].sum(axis=0)
        total = (total_kw - total_kw.mean()) / (total_kw.std() + 1e-9)
        self.driver = np.hstack([powers.driver, np.tile(total[:, None], len(kinds))])
        level, slope = self.trend @ self._to_unknowns
        self._shifts = self.free * (level + slope * self.driver)
        self._linearise()

    def _inputs(self, steps: NDArray) -> tuple[NDArray, NDArray]:
        shifts, source = self._shifts[steps], self._shifts[steps, self.source]
        components = self.powers.values[steps] + shifts[:, : self.source.start]
        return as_kva(components @ self.powers.basis.T), 1 + source[:, :1] + source[:, 1:]

    def _linearise(self) -> None:
        feeder, sensors, solver = self.feeder, self.sensors, solver_of(self.feeder)
        kva, factors = (each.mean(axis=0) for each in self._inputs(np.arange(len(self._shifts))))
        self.mean_pu = voltage_pu = solver.solve_with_source(kva, factors, None, 1e-9)
        sensitivity, size = Sensitivity(feeder, voltage_pu, kva), sensors.size[:, None]
        by_voltage, by_power = sensors.gradients(voltage_pu, kva)
        by_voltage, by_power = by_voltage.toarray() / size, by_power.toarray() / size
        # The last column is GROUND's.
        self.by_current = np.pad(sensitivity.adjoint_currents(by_voltage), ((0, 0), (0, 1)))
        self._by_conductor = sensors.by_currents(voltage_pu, kva).toarray() / size
        self._by_conductor -= self.by_current[:, feeder.conductors["node"].to_numpy()]
        by_phase = (by_voltage @ sensitivity.of_excitation(solver.source_excitation)).real
        by_setting = [
            (voltage_pu[nodes] @ jacobian).real
            for nodes, jacobian in (self._branch_jacobian(*setting) for setting in self.moving)
        ]
        by_component = (by_power + sensitivity.adjoint(by_voltage)) @ self.powers.basis
        by_flow = np.arange(len(size))[:, None] == self._flows
        columns = by_component, by_phase.sum(axis=1), by_phase, by_flow, *by_setting
        self.by_unknown = np.column_stack(columns)

    def _branch_jacobian(self, name: str, quantity: str) -> tuple[NDArray, NDArray]:
        """Return a branch's nodes and S: its `quantity` moves the sensors by `Re(v[nodes] @ S)`."""
        branch = branch_of(self.feeder, name)
        is_wired = branch.nodes.ravel() != GROUND
        nodes = branch.nodes.ravel()[is_wired]
        base_v = self.feeder.base_v[nodes]
        siemens = branch.admittance_derivative_s(quantity)[np.ix_(is_wired, is_wired)]
        per_unit = (
            siemens * np.outer(base_v, base_v) / 1000 * (branch.tap if quantity == "tap" else 1)
        )
        first = self.feeder.conductors["branch"].searchsorted(self.feeder.branch_index[name])
        return nodes, (self._by_conductor[:, first : first + len(nodes)] @ per_unit).T

    def solve(self, steps: NDArray) -> Solved:
        """Return the AC power flow at these steps. One that has no solution loses its readings."""
        kva, factors = self._inputs(steps)
        voltage_pu = _flow(self.feeder, kva, factors, self.mean_pu)
        measured = self.sensors.measure(voltage_pu, kva) / self.sensors.size
        settings = slice(self.source.stop, None)
        predicted = measured + self._shifts[steps, settings] @ self.by_unknown[:, settings].T
        readings = self.readings[np.ix_(steps, self.rows)] / self.sensors.size[self.rows]
        residual, is_read = readings - predicted[:, self.rows], self.powers.is_read[steps]
        voltage_pu[np.isnan(voltage_pu[:, 0])] = self.mean_pu
        return Solved(
            steps, kva, factors, voltage_pu, measured, np.nan_to_num(predicted), residual, is_read
        )

    def of_branches(self, names: Iterable[str], quantity: str) -> Effect:
        """Return the effect of the logarithm of these branches' "tap" or "impedance"."""
        nodes, jacobian = map(
            np.concatenate, zip(*(self._branch_jacobian(n, quantity) for n in names), strict=True)
        )
        jacobian = jacobian[:, self.rows]
        if quantity == "tap":  # as the source's is, or the two would seem to differ
            at_mean = (self.mean_pu[nodes] @ jacobian).real
            return lambda solved, _: np.tile(at_mean, (len(solved.steps), 1))
        return lambda solved, _: _real_product(solved.voltage_pu[:, nodes], jacobian)

    def of_trend(self, order: int, unknown: int) -> Effect:
        """Return the effect of an unknown's level (order 0) or slope (1)."""
        own = np.flatnonzero(self._to_unknowns[unknown])
        signals = self.free[:, own] * self.driver[:, own] ** order * self._to_unknowns[unknown, own]
        return lambda solved, _: signals[solved.steps] @ self.by_unknown[np.ix_(self.rows, own)].T

    def of_gain(self, row: int) -> Effect:
        """Return the effect of the logarithm of a channel's gain."""
        return lambda solved, _: np.outer(solved.predicted[:, row], self.rows == row)

    def of_own_readings(self, changes: Mapping[int, NDArray]) -> Effect:
        """Return the effect of changes (T,) in some of the customers' own readings, by row."""
        by_reading = self.powers.by_reading[:, np.searchsorted(self.own_rows, list(changes))]
        moved = np.flatnonzero(by_reading.any(axis=1))
        signals = np.nan_to_num(np.column_stack(list(changes.values()))) @ by_reading[moved].T
        signals *= self.powers.is_read[:, moved]
        jacobian = self.by_unknown[self.rows][:, moved].T
        return lambda solved, _: signals[solved.steps] @ jacobian

    def of_channels(self, mixes: Mapping[int, Mapping[int, float]]) -> Effect:
        """Return the effect of adding multiples of some sensors to some channels, all by row.

        The step's unknowns are taken as the other channels show them. So a voltmeter is compared
        with what each phase was doing, and has no say in that.
        """

        def effect(solved: Solved, weighed: "Weighed") -> NDArray:
            change = np.zeros_like(solved.residual)
            for row, mix in mixes.items():
                rows, weights = list(mix), list(mix.values())
                place = int(self.rows.searchsorted(row))
                unknown = weighed.unknowns_without(place, weights @ self.by_unknown[rows])
                change[:, place] = solved.predicted[:, rows] @ weights + unknown
            return change

        return effect

    def of_move(self, legs: NDArray, wires: NDArray, back: int, followers: Mapping) -> Effect:
        """Return the effect of moving these legs' power from one of two `wires` to the other.

        `followers` has for each voltmeter that goes along the sensors of those two wires.
        """
        jacobian = (self.by_current[:, wires] - self.by_current[:, [back]]) * [1, -1]
        jacobian[list(followers)] = jacobian[[new for _, new in followers.values()]]
        jacobian = jacobian[self.rows].T
        follow = self.of_channels({row: {old: -1, new: 1} for row, (old, new) in followers.items()})

        def effect(solved: Solved, weighed: "Weighed") -> NDArray:
            across = solved.voltage_pu[:, wires] - solved.voltage_pu[:, [back]] * (back != GROUND)
            kva = solved.demand_kva[:, legs].sum(axis=1, keepdims=True)
            currents = np.conj(np.divide(kva, across, out=0 * across, where=across != 0))
            return _real_product(currents, jacobian) + follow(solved, weighed)

        return effect

    def of_feeder(self, other: Feeder) -> Effect:
        """Return the effect of other switch states, by a power flow of its own."""
        sensors = self.sensors.on(other)

        def effect(solved: Solved, _: "Weighed") -> NDArray:
            kva, start_pu = solved.demand_kva, solver_of(other).no_load_pu
            there = sensors.measure(_flow(other, kva, solved.source_factors, start_pu), kva)
            change = there / sensors.size - solved.measured
            return np.nan_to_num(change[:, self.rows], nan=1.0)

        return effect


def _real_product(signals: NDArray, jacobian: NDArray) -> NDArray:
    return signals.real @ jacobian.real - signals.imag @ jacobian.imag


def _flow(feeder: Feeder, kva: NDArray, factors: NDArray, start_pu: NDArray) -> NDArray:
    """Return the voltages (T, N), which are NaN at a step that the feeder cannot carry."""
    with suppress(ConvergenceError):
        return solver_of(feeder).solve_with_sources(kva, factors, start_pu)
    if len(kva) == 1:
        return np.full((1, len(start_pu)), np.nan, complex)
    halves = zip(np.array_split(kva, 2), np.array_split(factors, 2), strict=True)
    return np.vstack([_flow(feeder, *half, start_pu) for half in halves])
