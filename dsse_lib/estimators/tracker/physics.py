"""The AC power flow for the tracker: solved at each estimate, differentiated now and then."""

from copy import copy

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsse_lib.errors import ConvergenceError
from dsse_lib.estimators.tracker.layout import Layout, Shared
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.readings.sensors import Sensors

_DRIFT_PU = 0.015  # voltages that have moved this far, on average, change the derivatives by 3 %
_TOLERANCE_PU = 1e-7


class Point(Shared):
    """A solved state: (C,) `channels`, (N,) `voltage_pu`, and the (M,) values that sensors show."""

    channels: NDArray

    def __init__(
        self, layout: Layout, sensors: Sensors, channels: NDArray, near: "Point | None" = None
    ) -> None:
        """Solve the power flow. If it has no solution, retreat toward `near`, or toward no load."""
        self.layout, self.sensors = layout, sensors
        solver = solver_of(sensors.feeder)
        start = near._unturned_pu if near and near.sensors.feeder is sensors.feeder else None
        retreat = near.channels if near and start is not None else np.zeros_like(channels)
        for share in (1.0, 0.75, 0.5, 0.25, 0.0):
            self.channels = channels if share == 1 else retreat + share * (channels - retreat)
            self.demand_kva = layout.demand_kva(self.channels)
            try:
                self._unturned_pu: NDArray = solver.solve(
                    self.demand_kva[None], start, 1 + self.channels[-2], _TOLERANCE_PU
                )
                break
            except ConvergenceError:
                if not share:
                    raise
        self.feasible = share == 1
        self.voltage_pu = self._unturned_pu[0] * np.exp(1j * self.channels[-1])
        self.values = sensors.measure(self.voltage_pu, self.demand_kva)

    def seen_by(self, sensors: Sensors) -> "Point":
        """Return the same state with more sensors."""
        point = copy(self)
        point.sensors, point.values = sensors, sensors.measure(self.voltage_pu, self.demand_kva)
        return point


def _on_parts(by_voltage: sparse.sparray) -> sparse.csr_array:
    """Return the real (m, 2N) matrix that takes interleaved (re, im) to `Re(by_voltage @ v)`."""
    rows = sparse.csr_array(by_voltage, dtype=complex)
    columns = (2 * rows.indices[:, None] + np.arange(2)).ravel()
    entries = (rows.data.conj().view(float), columns, 2 * rows.indptr)
    return sparse.csr_array(entries, shape=(rows.shape[0], 2 * rows.shape[1]))


class Slopes(Shared):
    """Derivatives with respect to the channels at one point, applied by sparse solves."""

    _many_solves = True

    def __init__(self, point: Point) -> None:
        self.point = point
        self._sensitivity = Sensitivity(
            point.sensors.feeder, point.voltage_pu, point.demand_kva, self._many_solves
        )
        by_scale = self._sensitivity.by_source * np.exp(1j * point.channels[-1])
        self._by_source = np.array([by_scale, 1j * point.voltage_pu]).view(float).T  # (2N, 2)
        self._toward = _on_parts(sparse.diags_array(np.exp(-1j * np.angle(point.voltage_pu))))
        self._magnitude_by_source = self._toward @ self._by_source
        self._bind(point.sensors)

    def _bind(self, sensors: Sensors) -> None:
        self.sensors, point = sensors, self.point
        by_voltage, by_power = sensors.gradients(point.voltage_pu, point.demand_kva)
        self._by_parts = _on_parts(by_voltage)
        self._reading_by_source = self._by_parts @ self._by_source
        self.by_channel: sparse.csr_array = (by_power @ point.layout.to_x).tocsr()

    def seen_by(self, sensors: Sensors) -> "Slopes":
        """Return the same derivatives with more sensors."""
        slopes = copy(self)
        slopes._bind(sensors)
        return slopes

    def is_stale(self, point: Point) -> bool:
        """Return whether `point` is too far away for these derivatives."""
        if point.sensors.feeder is not self.sensors.feeder:
            return True
        moved = point.voltage_pu - self.point.voltage_pu
        return bool(np.vdot(moved, moved).real > len(moved) * _DRIFT_PU**2)

    def _parts(self, changes: NDArray) -> NDArray:
        """Return how the loads' share of changes (C, k) moves the voltages' parts, (2N, k)."""
        return self._sensitivity.apply_parts(self.point.layout.to_x @ changes)

    def magnitudes(self, changes: NDArray) -> NDArray:
        """Return the changes (N, k) in |v| for k changes of the channels, (C, k)."""
        moved = self._toward @ self._parts(changes)
        moved += self._magnitude_by_source @ changes[-2:]
        return moved

    def readings(self, rows: NDArray, changes: NDArray) -> NDArray:
        """Return `H[rows] @ changes`, (m, k), with one solve for each of the k changes."""
        moved = self.by_channel[rows] @ changes
        if self.sensors.is_direct[rows].all():
            return moved
        moved += self._by_parts[rows] @ self._parts(changes)
        return moved + self._reading_by_source[rows] @ changes[-2:]

    def combined(self, rows: NDArray, mixes: NDArray) -> NDArray:
        """Return `mixes @ H[rows]`, (k, C), with one solve for each of the k mixes."""
        if not len(mixes):
            return np.zeros((0, self.point.layout.n_channels))
        by_power = self._sensitivity.adjoint_parts(self._by_parts[rows].T @ mixes.T)
        slopes = self.point.layout.to_x.T @ by_power + self.by_channel[rows].T @ mixes.T
        slopes[-2:] += (mixes @ self._reading_by_source[rows]).T
        return slopes.T


class DenseSlopes(Slopes):
    """The same, written out: `jacobian` is H (M, C), and `of_magnitude` (N, C) is that of |v|."""

    _many_solves = False

    def __init__(self, point: Point) -> None:
        self._of_parts: NDArray | None = None
        super().__init__(point)
        del self._sensitivity  # its factors can be neither pickled nor needed again

    def _bind(self, sensors: Sensors) -> None:
        super()._bind(sensors)
        if self._of_parts is None:
            self._of_parts = np.ascontiguousarray(self._parts(np.eye(self.point.layout.n_channels)))
            self._of_parts[:, -2:] += self._by_source
            self.of_magnitude = np.asfortranarray(self._toward @ self._of_parts, np.float32)
        self.jacobian = self._by_parts @ self._of_parts + self.by_channel.toarray()

    def readings(self, rows: NDArray, changes: NDArray) -> NDArray:
        """Return `H[rows] @ changes`, (m, k)."""
        return self.jacobian[rows] @ changes
