"""The AC power flow for the tracker: solved at each estimate, differentiated now and then."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsse_lib.errors import ConvergenceError
from dsse_lib.estimators.tracker.layout import Layout, Shared
from dsse_lib.network.controls import current_derivatives
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.readings.sensors import Sensors

_DRIFT_PU = 0.015  # voltages that have moved this far, on average, change the derivatives by 3 %
_DRIFT_SHARE = 0.1  # of the metered currents
_TOLERANCE_PU = 1e-7
_SAME_SHARE = 1e-4  # of a node's largest derivative; nodes that differ by less share a variance


class Point(Shared):
    """A solved state: `powers` (C,), `extras`, `voltage_pu` (N,), and the sensors' `values` (M,).

    The extras end with the ratios, and the sensors' feeder has their settings and ratios.
    """

    powers: NDArray

    def __init__(
        self,
        layout: Layout,
        sensors: Sensors,
        powers: NDArray,
        extras: NDArray,
        near: "Point | None" = None,
    ) -> None:
        """Solve the power flow. If it has no solution, retreat toward `near`, or toward no load."""
        self.layout, self.sensors, self.extras = layout, sensors, extras
        solver, source = solver_of(sensors.feeder), extras[layout.source]
        if near and near.sensors.feeder.live is not sensors.feeder.live:
            near = None
        start, factors = near.unturned_pu if near else None, 1 + source[0] + source[1:-1]
        for self.powers in _retreat(powers, near.powers if near else 0.0):
            self.demand_kva = layout.demand_kva(self.powers)
            try:
                self.unturned_pu: NDArray = solver.solve_with_source(
                    self.demand_kva, factors, start, _TOLERANCE_PU
                )
                break
            except ConvergenceError:
                if not self.powers.any():
                    raise
        self.feasible = self.powers is powers
        self.voltage_pu = self.unturned_pu
        if source[-1]:
            self.voltage_pu = self.unturned_pu * np.exp(1j * source[-1])
        self.values = sensors.measure(self.voltage_pu, self.demand_kva)

    def seen_by(self, sensors: Sensors) -> "Point":
        """Return the same state with more sensors."""
        point = copy(self)
        point.sensors, point.values = sensors, sensors.measure(self.voltage_pu, self.demand_kva)
        return point

    def toward(self, x: NDArray) -> NDArray:
        """Return the changes (..., n) from here to states x (..., n)."""
        here = np.concatenate([self.powers, self.extras])
        change = x.copy()
        change[..., : len(here)] -= here
        return change


def _retreat(powers: NDArray, safe: NDArray | float) -> Iterator[NDArray]:
    yield powers
    yield from (safe + share * (powers - safe) for share in (0.75, 0.5, 0.25, 0.0))
    yield 0 * powers


def _on_parts(by_voltage: sparse.sparray) -> sparse.csr_array:
    """Return the real (m, 2N) matrix that takes interleaved (re, im) to `Re(by_voltage @ v)`."""
    rows = sparse.csr_array(by_voltage, dtype=complex)
    columns = (2 * rows.indices[:, None] + np.arange(2)).ravel()
    entries = (rows.data.conj().view(float), columns, 2 * rows.indptr)
    return sparse.csr_array(entries, shape=(rows.shape[0], 2 * rows.shape[1]))


class Jacobian(Shared):
    """The derivatives H of the M readings in x at one point, applied by sparse solves.

    H is written out only for the supply, `by_supply`, and for ratios and gains, `by_offset`.
    Changes of x, (n, k), may stop after the supply.
    """

    is_dense = False

    def __init__(self, point: Point) -> None:
        self.point, layout, feeder = point, point.layout, point.sensors.feeder
        voltage_pu, solver = point.unturned_pu, solver_of(feeder)
        self._sensitivity = Sensitivity(feeder, voltage_pu, point.demand_kva, not self.is_dense)
        self._currents = current_derivatives(feeder, layout.setting_names, voltage_pu)
        fed = np.zeros((len(voltage_pu), len(layout.setting_names)), complex)
        np.subtract.at(fed, feeder.conductors["node"].to_numpy(), self._currents)
        phases = solver.source_excitation
        pushes = [solver.excitation, phases, np.zeros(len(fed)), solver.node_drive @ fed]
        moved = self._sensitivity.of_excitation(np.column_stack(pushes))
        moved[:, layout.source.stop - 1] = 1j * voltage_pu
        self._of_supply = np.ascontiguousarray(moved.T).view(float).T
        self._toward = _on_parts(layout.neutrals.magnitude_gradients(voltage_pu))
        self.magnitude_by_supply = (self._toward @ self._of_supply)[: len(voltage_pu)]
        self.supply = slice(layout.n_powers, layout.n_powers + layout.supply.stop)
        self._bind(point.sensors)

    def _bind(self, sensors: Sensors) -> None:
        self.sensors, layout = sensors, self.point.layout
        self._is_current = sensors.has_gain & ~sensors.is_voltage
        state = self.point.unturned_pu, self.point.demand_kva
        by_voltage, by_power = sensors.gradients(*state)
        self._by_parts = _on_parts(by_voltage)
        self.by_power: sparse.csr_array = (by_power @ layout.to_legs).tocsr()
        self.by_supply = self._by_parts @ self._of_supply
        self.by_supply[:, layout.settings] += (sensors.by_currents(*state) @ self._currents).real
        # What a flow says of the level of the voltage is mostly the model's error.
        is_level = [True] * layout.source.stop + [q == "tap" for _, q in layout.setting_names]
        self.by_supply[np.ix_(~sensors.is_voltage & ~sensors.is_angle, is_level)] = 0
        # An offset acts exactly as the source does. The least difference would seem to tell the
        # source's voltage from an offset that all voltmeters share.
        rise = self.by_supply[:, 0] * sensors.is_voltage
        behind = (abs(by_voltage) @ layout.ratio_rise).sign().multiply(rise[:, None])
        by_gain = sparse.diags_array(rise + self._is_current, format="csc")[:, sensors.has_gain]
        self.by_offset = sparse.hstack([behind, by_gain], format="csr")
        self.by_offset.eliminate_zeros()

    def seen_by(self, sensors: Sensors) -> "Jacobian":
        """Return the same derivatives with more sensors."""
        jacobian = copy(self)
        jacobian.point = self.point.seen_by(sensors.on(self.sensors.feeder))
        jacobian._bind(jacobian.point.sensors)
        return jacobian

    def with_currents(self, rows: NDArray, values: NDArray) -> Self:
        """Return the derivatives for these readings: an ammeter's gain multiplies its value."""
        is_current = self._is_current[rows]
        if not np.count_nonzero(is_current):
            return self
        jacobian, rows = copy(self), rows[is_current]
        jacobian.by_offset = self.by_offset.copy()
        jacobian.by_offset.data[self.by_offset.indptr[rows]] = values[is_current]
        return jacobian

    def is_stale(self, point: Point, rows: NDArray) -> bool:
        """Return whether `point` is too far away for the derivatives of these sensors."""
        if np.count_nonzero(self._is_current[rows]):  # a current's magnitude is far from linear
            now, then = (each.values[rows[self._is_current[rows]]] for each in (point, self.point))
            if np.linalg.norm(now - then) > _DRIFT_SHARE * np.linalg.norm(now):
                return True
        moved = point.unturned_pu - self.point.unturned_pu
        return bool(np.vdot(moved, moved).real > len(moved) * _DRIFT_PU**2)

    def voltages(self, changes: NDArray) -> NDArray:
        """Return how changes of x move the voltages' real and imaginary parts in turn, (2N, k)."""
        legs = self.point.layout.to_legs @ changes[: self.supply.start]
        return self._sensitivity.apply_parts(legs) + self._of_supply @ changes[self.supply]

    def magnitudes(self, changes: NDArray) -> NDArray:
        """Return how changes of x move |v| to ground and then to neutral, (N + K, k)."""
        legs = self.point.layout.to_legs @ changes[: self.supply.start]
        moved = self._sensitivity.apply_parts(legs, self._toward)
        moved += self._magnitudes_by_supply @ changes[self.supply]
        return moved

    @cached_property
    def _magnitudes_by_supply(self) -> NDArray:
        return self._toward @ self._of_supply

    def by_powers(self, weights: NDArray) -> NDArray:
        """Return the gradient (C,) in the powers of a sum of the rows of `voltages`, (2N,)."""
        return self.point.layout.to_legs.T @ self._sensitivity.adjoint_parts(weights)

    def readings(self, rows: NDArray, changes: NDArray) -> NDArray:
        """Return `H[rows] @ changes`, (m, k), with one solve for each of the k changes."""
        powers, offsets = changes[: self.supply.start], changes[self.supply.stop :]
        moved = (self.by_power @ powers)[rows]
        if self.sensors.is_direct[rows].all():
            return moved
        legs = self.point.layout.to_legs @ powers
        moved += self._sensitivity.apply_parts(legs, self._by_parts[rows])
        moved += self.by_supply[rows] @ changes[self.supply]
        return moved + (self.by_offset @ offsets)[rows] if len(offsets) else moved

    def offsets(self, rows: NDArray, changes: NDArray) -> NDArray:
        """Return how changes of the ratios and gains move these readings, (m,)."""
        return (self.by_offset @ changes)[rows]

    def columns(self, rows: NDArray, components: NDArray) -> NDArray:
        """Return `H[rows][:, components]`."""
        of_power, of_offset = components < self.supply.start, components >= self.supply.stop
        found, of_supply = np.zeros((len(rows), len(components))), ~of_power & ~of_offset
        found[:, of_supply] = self.by_supply[
            np.ix_(rows, components[of_supply] - self.supply.start)
        ]
        if of_offset.any():
            seen = self.by_offset[rows][:, components[of_offset] - self.supply.stop].tocoo()
            found[seen.row, of_offset.nonzero()[0][seen.col]] = seen.data
        if of_power.any():
            chosen = np.arange(self.supply.stop)[:, None] == components[of_power]
            found[:, of_power] = self.readings(rows, chosen.astype(float))
        return found

    def combined(self, rows: NDArray, mixes: NDArray) -> NDArray:
        """Return `mixes @ H[rows]` as far as the supply, with one solve for each of the k mixes."""
        if not len(mixes):
            return np.zeros((0, self.supply.stop))
        by_leg = self._sensitivity.adjoint_parts(mixes.T, self._by_parts[rows])
        by_power = self.point.layout.to_legs.T @ by_leg
        if (direct := self.by_power[rows]).nnz:
            by_power += direct.T @ mixes.T
        return np.concatenate([by_power, self.by_supply[rows].T @ mixes.T]).T


class DenseJacobian(Jacobian):
    """The same, written out: `matrix` is H, and `of_magnitude` is that of |v| up to the supply."""

    is_dense = True

    def __init__(self, point: Point) -> None:
        self._of_parts: NDArray | None = None
        super().__init__(point)
        del self._sensitivity  # its factors can be neither pickled nor needed again

    def _bind(self, sensors: Sensors) -> None:
        super()._bind(sensors)
        if self._of_parts is None:
            self._of_parts = np.ascontiguousarray(super().voltages(np.eye(self.supply.stop)))
            self.of_magnitude = np.asfortranarray(self._toward @ self._of_parts, np.float32)
        by_power = self._by_parts @ self._of_parts[:, : self.supply.start] + self.by_power
        self.matrix = np.hstack([by_power, self.by_supply, self.by_offset.toarray()])

    @cached_property
    def distinct_magnitudes(self) -> tuple[NDArray, NDArray]:
        """The rows of `of_magnitude` that differ, and where each of its rows is among those.

        Nodes with next to no current or impedance between them move as one.
        """
        by_power, by_supply = np.hsplit(self.of_magnitude, [self.supply.start])
        by_power = by_power * self.point.layout.rated_kva.repeat(2)
        size = np.abs(by_power).max(axis=1, initial=1e-30, keepdims=True)
        marks = np.rint(np.hstack([by_power / size, np.log(size), by_supply]) / _SAME_SHARE)
        weights = np.random.default_rng(0).integers(2**62, size=marks.shape[1])
        hashes = marks.astype(int) @ weights
        _, first, place = np.unique(hashes, return_index=True, return_inverse=True)
        return np.asfortranarray(self.of_magnitude[first]), place

    def with_currents(self, rows: NDArray, values: NDArray) -> Self:
        """See `Jacobian.with_currents`."""
        if (new := super().with_currents(rows, values)) is not self:
            new.matrix = np.hstack([self.matrix[:, : self.supply.stop], new.by_offset.toarray()])
        return new

    def voltages(self, changes: NDArray) -> NDArray:
        """See `Jacobian.voltages`."""
        return self._of_parts @ changes[: self.supply.stop]

    def magnitudes(self, changes: NDArray) -> NDArray:
        """See `Jacobian.magnitudes`."""
        return self._toward @ self.voltages(changes)

    def by_powers(self, weights: NDArray) -> NDArray:
        """See `Jacobian.by_powers`."""
        return (weights @ self._of_parts)[: self.supply.start]

    def readings(self, rows: NDArray, changes: NDArray) -> NDArray:
        """See `Jacobian.readings`."""
        return self.matrix.take(rows, axis=0)[:, : len(changes)] @ changes

    def offsets(self, rows: NDArray, changes: NDArray) -> NDArray:
        """See `Jacobian.offsets`."""
        return self.matrix[rows, self.supply.stop :].dot(changes)

    def columns(self, rows: NDArray, components: NDArray) -> NDArray:
        """See `Jacobian.columns`."""
        return self.matrix.take(rows, axis=0).take(components, axis=1)
