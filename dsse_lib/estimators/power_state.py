"""Readings as a function of the loads' powers and the source's voltage, written out densely.

`ekf`, `wls`, `wlav` and `observability` share this model. Junctions have no power in the state, so
their zero injections hold exactly and need no weight.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.estimators.moving_state import NEVER_NS, MovingState, sizes_kva
from dsse_lib.estimators.result import Estimate, chunk_steps
from dsse_lib.estimators.steps import Predictions, Step, as_estimates
from dsse_lib.network.feeder import as_kva
from dsse_lib.network.neutrals import neutrals_of
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.stream import Stream

MAX_LEGS, MAX_NODES = 1000, 10_000  # the dense matrices then take up to a gigabyte
_RISE_PU, _TURN_RAD, _PHASE_RISE_PU = 0.03, 2.0, 0.005  # how far a source may be from its file
_STALE_PU = 0.01  # a voltage move that changes the Jacobian by about 2 %
_TOLERANCE_PU = 1e-9
_MAX_ITERATIONS = 10
_MINUTE_NS = 60e9


@dataclass(frozen=True, eq=False)
class Scan:
    """The m readings that one step uses.

    Attributes:
        time: The time of the step.
        rows: Their rows in the sensors, (m,).
        values: Their values, (m,), each in its sensor's unit.
        sigmas: The standard deviations of their noise, (m,), in the same units.
        age_min: How many minutes the loads have had to move since each was taken, (m,).
    """

    time: pd.Timestamp
    rows: NDArray  # (m,) rows of the sensors
    values: NDArray
    sigmas: NDArray
    age_min: NDArray

    def where(self, chosen: NDArray) -> "Scan":
        """Select some of the readings.

        Args:
            chosen: A mask (m,), or positions.

        Returns:
            The scan with only those.
        """
        fields = (self.rows, self.values, self.sigmas, self.age_min)
        return Scan(self.time, *(field[chosen] for field in fields))


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one step of a method reports to `PowerState.follow`.

    Attributes:
        covariance: That of the state after the step, (n, n), or None if the method has none.
        expected: The value that each reading was expected to have, (m,), in its sensor's unit.
        expected_std: The standard deviation of each innovation, (m,), in the same units.
        reasons: Why each reading was distrusted, or "" if it was not; (m,), or one for all.
    """

    covariance: NDArray | None
    expected: NDArray
    expected_std: NDArray
    reasons: NDArray | str = ""


class PowerState(MovingState):
    """The model on which to write a textbook estimator: a state, its power flow and its Jacobian.

    The state (n,) is [p_kw; q_kvar] of the L legs, and then the source's departure from its file:
    its relative rise, its turn in radians and, if it has several nodes, the rise of each alone. A
    method moves it with `fit` or `move_to`, in a function that `follow` calls at each step.

    Args:
        sensors: The M sensors, on a feeder of N nodes.

    Attributes:
        x: The present state, (n,). It starts at `nominal`.
        nominal: The state as filed, (n,).
        size: Each leg's rating in kVA, and then how far the source may be from its file, (n,).
        powers: The slice of the state that holds the powers.
        source: The slice that holds the source, which begins with the entries `rise` and `turn`.
        is_free: Which entries the readings may move, (n,). The others stay as filed.
        voltage_pu: The complex voltages of the state in p.u., (N,).
        expected: The readings that the state would give, (M,), each in its sensor's unit.
        fell_short: Whether the feeder could not carry a state that this step asked for.
    """

    def __init__(self, sensors: Sensors) -> None:
        feeder = sensors.feeder
        n_legs, n_phases = len(feeder.injections), len(feeder.source.nodes)
        if n_legs > MAX_LEGS or len(feeder.nodes) > MAX_NODES:
            raise InputError(
                f"ekf, wls, wlav and observability work on dense matrices, for up to {MAX_LEGS:,} "
                f"load and generator legs and {MAX_NODES:,} nodes; {feeder.name} has {n_legs:,} "
                f"and {len(feeder.nodes):,}. The tracker estimates larger feeders."
            )
        self.rise, self.turn, self.source = 2 * n_legs, 2 * n_legs + 1, slice(2 * n_legs, None)
        source = [_RISE_PU, _TURN_RAD, *[_PHASE_RISE_PU] * n_phases * (n_phases > 1)]
        self.size = np.concatenate([np.tile(sizes_kva(feeder), 2), source])
        self.is_load = np.pad(np.tile(feeder.injections["sign"] > 0, 2), (0, len(source)))
        self.is_free = np.ones(len(self.size), bool)
        super().__init__(sensors, len(source))

    def loadings(self, correlation: float) -> tuple[NDArray, NDArray]:
        """Describe loads that move together by one common factor.

        What loads share keeps their nominal power factors. Generators and the source share nothing.

        Args:
            correlation: That of any two loads, from 0 to below 1.

        Returns:
            `own` and `shared`, each (n,). The state's correlation matrix is `diag(own**2) +
            outer(shared, shared)`.
        """
        if not (isinstance(correlation, Real) and 0 <= correlation < 1):
            raise InputError(f"correlation is {correlation!r}. Give 0 or more, and less than 1.")
        along = np.exp(1j * np.angle(self.sensors.feeder.nominal_kva))
        shared = np.zeros(len(self.x))
        shared[self.powers] = np.sqrt(correlation) * np.concatenate([along.real, along.imag])
        shared *= self.is_load
        return np.sqrt(1 - shared**2), shared

    def _solve(self, x: NDArray) -> NDArray:
        alone, solver = x[self.turn + 1 :], solver_of(self.sensors.feeder)
        factors = 1 + x[self.rise] + (alone if len(alone) else np.zeros(1))
        return solver.solve_with_source(
            as_kva(x[self.powers]), factors, self._solved_pu, _TOLERANCE_PU
        )

    def _predict(self) -> None:
        self.voltage_pu = self._solved_pu * np.exp(1j * self.x[self.turn])
        self.expected = self.sensors.measure(self.voltage_pu, self.demand_kva)

    def residual(self, scan: Scan) -> NDArray:
        """Compare readings with the present state.

        Args:
            scan: The m readings.

        Returns:
            Their values less what the state predicts, (m,), each in its sensor's unit.
        """
        return self.sensors.residual(scan.rows, scan.values, self.expected[scan.rows])

    def _linearise(self) -> None:
        feeder, voltage_pu = self.sensors.feeder, self._solved_pu
        self._sensitivity = sensitivity = Sensitivity(feeder, voltage_pu, self.demand_kva)
        alone = sensitivity.of_excitation(solver_of(feeder).source_excitation)
        columns = [sensitivity.matrix(), sensitivity.by_source, 1j * voltage_pu, alone]
        self._of_voltage = np.ascontiguousarray(np.column_stack(columns)[:, : len(self.x)])
        toward = neutrals_of(feeder).magnitude_gradients(voltage_pu)
        self._of_magnitude = (toward @ self._of_voltage).real
        self._of_readings = self._reading_jacobian()

    def _reading_jacobian(self) -> NDArray:
        by_voltage, by_power = self.sensors.gradients(self._solved_pu, self.demand_kva)
        jacobian = np.ascontiguousarray((by_voltage @ self._of_voltage).real)
        jacobian[:, self.powers] += by_power.toarray()
        jacobian[~self.sensors.is_angle, self.turn] = 0  # and not rounding noise
        self._differentiated_at = self.x
        return jacobian

    def jacobian(self, rows: NDArray) -> NDArray:
        """Differentiate readings in the state, anew if the voltages have moved by 0.01 p.u.

        Args:
            rows: The rows of m sensors.

        Returns:
            H (m, n), which is zero in the entries that are not free.
        """
        if self._has_moved(_STALE_PU):
            self._linearise()
        elif self._differentiated_at is not self.x and self._is_current[rows].any():
            self._of_readings = (
                self._reading_jacobian()
            )  # a current's derivative turns with the flow
        return self._of_readings[rows] * self.is_free

    def voltage_jacobian(self) -> NDArray:
        """Differentiate the voltages in the state.

        Returns:
            The derivatives of the complex voltages in p.u., (N, n).
        """
        if self._has_moved(_STALE_PU):
            self._linearise()
        return self._of_voltage * self.is_free * np.exp(1j * self.x[self.turn])

    def fit(
        self,
        scan: Scan,
        mean: NDArray,
        solve: Callable[[NDArray, NDArray], NDArray],
        settled_sigmas: float = 0.2,
    ) -> bool:
        """Move the state by Gauss-Newton steps on the AC power flow.

        Args:
            scan: The m readings.
            mean: The prior state, (n,).
            solve: The method on a linear model. It takes H (m, n) and the innovation (m,), which is
                the readings less their values at `mean`, and returns the best departure (n,) from
                `mean`.
            settled_sigmas: It stops when the linear model was right to so many sigmas.

        Returns:
            Whether it converged.
        """
        for _ in range(_MAX_ITERATIONS):
            jacobian = self.jacobian(scan.rows)
            innovation = self.residual(scan) + jacobian @ (self.x - mean)
            departure = solve(jacobian, innovation)
            self.move_to(mean + departure)
            nonlinearity = self.residual(scan) - (innovation - jacobian @ departure)
            if (np.abs(nonlinearity) <= settled_sigmas * scan.sigmas).all() and not self._has_moved(
                _STALE_PU
            ):
                return True
        return False

    def follow(self, stream: Stream, update: Callable[[Scan], Outcome]) -> Iterator[Estimate]:
        """Run a method on a stream of readings.

        A late reading is dropped if its sensor has sent a newer one, or if it is a voltage or flow
        from before a tap or switch changed. The source is not free until a reading can see it.

        Args:
            stream: The readings, whose sensors are those of this state.
            update: Called with the readings of each instant. It moves the state, and reports the
                outcome.

        Returns:
            Consecutive estimates, of a few steps each.
        """
        return as_estimates(stream, self._steps(stream, update), chunk_steps(stream.feeder))

    def _steps(self, stream: Stream, update: Callable[[Scan], Outcome]) -> Iterator[Step]:
        sensors, minutes = self.sensors, np.nan_to_num(stream.table["minutes"].to_numpy(float))
        feeder, switched_ns = sensors.feeder, NEVER_NS
        self.is_free[self.source] = False  # until a reading can see it
        for instant, is_newest in self._instants(stream):
            rows, taken_ns = instant.rows, stream.taken_ns[instant.index]
            if instant.feeder is not feeder:
                feeder, switched_ns = instant.feeder, instant.time.value
            used = is_newest & (sensors.is_direct[rows] | (taken_ns >= switched_ns))
            # A random walk's mean over an interval is as far from its end as a third of it ago.
            age_min = (instant.time.value - taken_ns) / _MINUTE_NS + minutes[instant.index] / 3
            scan = Scan(instant.time, rows, instant.values, instant.sigmas, age_min).where(used)
            self.is_free[self.turn] |= sensors.is_angle[scan.rows].any()
            if sensors.is_voltage[scan.rows].any():
                self.is_free[self.rise] = self.is_free[self.turn + 1 :] = True

            outcome = update(scan)
            predicted = outcome.expected, outcome.expected_std, outcome.reasons
            yield Step(
                feeder,
                self.voltage_pu,
                self.demand_kva,
                Predictions(instant.index[used], *predicted),
                *self._deviations(outcome.covariance),
                self._source_setting(outcome.covariance),
            )

    def _deviations(self, covariance: NDArray | None) -> tuple[NDArray | None, NDArray | None]:
        """Return those of the magnitudes (N + K,) and of the powers (2L,)."""
        if covariance is None:
            return None, None
        jacobian = self._of_magnitude * self.is_free
        variance = np.einsum("ij,ij->i", jacobian @ covariance, jacobian)
        return np.sqrt(variance.clip(0)), np.sqrt(covariance.diagonal()[self.powers].clip(0))

    def _source_setting(self, covariance: NDArray | None) -> tuple[NDArray, NDArray, NDArray]:
        """Return the source's k voltages and its angle, their deviations, and which are free."""
        filed_pu = self.sensors.feeder.source.voltage_pu
        size_pu, k = np.abs(filed_pu), len(filed_pu)
        jacobian = np.zeros((k + 1, len(self.x) - self.rise))
        jacobian[:k, 0], jacobian[k, 1] = size_pu, np.degrees(1)
        jacobian[:k, 2:] = np.diag(size_pu)[:, : jacobian.shape[1] - 2]
        values = (
            np.append(size_pu, np.angle(filed_pu[0], deg=True)) + jacobian @ self.x[self.source]
        )
        stds = np.full(k + 1, np.nan)
        if covariance is not None:
            stds = np.sqrt(
                (jacobian @ covariance[self.source, self.source] * jacobian).sum(1).clip(0)
            )
        return values, stds, self.is_free[[self.rise] * k + [self.turn]]
