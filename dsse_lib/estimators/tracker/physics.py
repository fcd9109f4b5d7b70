"""The AC power flow as the tracker uses it: solved at each estimate, differentiated now and then."""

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


class Slopes(Shared):
    """Derivatives with respect to the channels at one point, applied by sparse solves."""

    def __init__(self, point: Point) -> None:
        self.point = point
        self._sensitivity = Sensitivity(point.sensors.feeder, point.voltage_pu, point.demand_kva)
        by_scale = self._sensitivity.by_source * np.exp(1j * point.channels[-1])
        self._by_source = np.column_stack([by_scale, 1j * point.voltage_pu])
        self._toward = np.exp(-1j * np.angle(point.voltage_pu))[:, None]
        self._bind(point.sensors)

    def _bind(self, sensors: Sensors) -> None:
        self.sensors, point = sensors, self.point
        self._by_voltage, by_power = sensors.gradients(point.voltage_pu, point.demand_kva)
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

    def voltages(self, changes: NDArray) -> NDArray:
        """Return the complex voltage changes (N, k) for k changes of the channels, (C, k)."""
        moved = self._sensitivity.apply(self.point.layout.to_x @ changes)
        return moved + self._by_source @ changes[-2:]

    def magnitudes(self, voltage_changes: NDArray) -> NDArray:
        """Return the changes (N, k) in |v| that go with complex voltage changes."""
        return (self._toward * voltage_changes).real

    def readings(self, rows: NDArray, changes: NDArray) -> NDArray:
        """Return `H[rows] @ changes`, (m, k), with one solve for each of the k changes."""
        moved = self.by_channel[rows] @ changes
        if self.sensors.is_direct[rows].all():
            return moved
        return moved + (self._by_voltage[rows] @ self.voltages(changes)).real

    def combined(self, rows: NDArray, mixes: NDArray) -> NDArray:
        """Return `mixes @ H[rows]`, (k, C), with one solve for each of the k mixes."""
        if not len(mixes):
            return np.zeros((0, self.point.layout.n_channels))
        by_voltage = mixes @ self._by_voltage[rows]
        slopes = self._sensitivity.adjoint(by_voltage) @ self.point.layout.to_x
        slopes[:, -2:] += (by_voltage @ self._by_source).real
        return slopes + mixes @ self.by_channel[rows]


class DenseSlopes(Slopes):
    """The same, written out: `jacobian` is H (M, C), and `of_magnitude` (N, C) is that of |v|."""

    def __init__(self, point: Point) -> None:
        self._of_voltage: NDArray | None = None
        super().__init__(point)
        del self._sensitivity  # its factors can be neither pickled nor needed again

    def _bind(self, sensors: Sensors) -> None:
        super()._bind(sensors)
        if self._of_voltage is None:
            self._of_voltage = self.voltages(np.eye(self.point.layout.n_channels))
            self.of_magnitude = np.asfortranarray(self.magnitudes(self._of_voltage), np.float32)
        self.jacobian = (self._by_voltage @ self._of_voltage).real + self.by_channel.toarray()

    def readings(self, rows: NDArray, changes: NDArray) -> NDArray:
        """Return `H[rows] @ changes`, (m, k)."""
        return self.jacobian[rows] @ changes
