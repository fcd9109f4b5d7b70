"""Readings as a function of the loads' powers and the source's voltage, written out densely.

`ekf`, `wls`, `wlav` and `observability` share this model. Junctions have no power in the state, so
their zero injections hold exactly and need no weight.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import ConvergenceError, InputError
from dsse_lib.estimators.result import Estimate, as_predictions, chunk_steps, split_deviations
from dsse_lib.estimators.running_state import sizes_kva
from dsse_lib.estimators.settings_table import SettingsLog
from dsse_lib.network.feeder import Feeder, as_kva
from dsse_lib.network.neutrals import neutrals_of
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.stream import Stream

MAX_LEGS, MAX_NODES = 1000, 10_000  # the dense matrices then take up to a gigabyte
_RISE_PU, _TURN_RAD, _PHASE_RISE_PU = 0.03, 2.0, 0.005  # how far a source may be from its file
_STALE_PU = 0.01  # a voltage move that changes the slopes by about 2 %
_TOLERANCE_PU = 1e-9
_STEP_SHARES = 0.25 ** np.arange(6)
_MAX_ITERATIONS = 10
_MINUTE_NS, _NEVER_NS = 60e9, np.iinfo(np.int64).min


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


def check_option(name: str, value: float | None, meaning: str, positive: bool = False) -> None:
    """Refuse what is not a finite number, 0 or more, or above 0 if it must be `positive`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 0 <= value < np.inf and (value or not positive)):  # type: ignore[operator]
        raise InputError(f"{name} is {value!r}. Give {meaning}.")


class PowerState:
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
        self.powers, self.rise, self.turn = slice(0, 2 * n_legs), 2 * n_legs, 2 * n_legs + 1
        self.source = slice(self.rise, None)
        source = [_RISE_PU, _TURN_RAD, *[_PHASE_RISE_PU] * n_phases * (n_phases > 1)]
        kva, unmoved = feeder.nominal_kva, np.zeros(len(source))
        self.size = np.concatenate([np.tile(sizes_kva(feeder), 2), source])
        self.nominal = np.concatenate([kva.real, kva.imag, unmoved])
        is_load = feeder.injections["sign"].to_numpy() > 0
        self.is_load = np.concatenate([is_load, is_load, unmoved > 0])
        self.is_free = np.ones(len(self.size), bool)
        self.sensors, self.x, self.fell_short = sensors, self.nominal, False
        self._is_current = sensors.quantity == "i_a"
        self.switch_to(feeder)

    @property
    def demand_kva(self) -> NDArray:
        """The powers that are drawn in kW + j kvar, (L,): none in a dead section."""
        return as_kva(self.x[self.powers]) * self.sensors.feeder.supplied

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

    def switch_to(self, feeder: Feeder) -> None:
        """Keep the state, and solve it with other taps or switch states.

        Args:
            feeder: The same feeder, with those settings.
        """
        self.sensors, self._unturned_pu = self.sensors.on(feeder), solver_of(feeder).no_load_pu
        self._linearised_pu: NDArray | None = None
        wanted, self.x = self.x, np.zeros_like(self.x)
        self.move_to(wanted)

    def move_to(self, x: NDArray) -> None:
        """Solve the power flow of a state, or go as far toward it as the feeder can carry.

        Args:
            x: The state, (n,).
        """
        solver = solver_of(self.sensors.feeder)
        for share in _STEP_SHARES:
            trial = self.x + share * (x - self.x)
            try:
                self._unturned_pu = solver.solve_with_source(
                    as_kva(trial[self.powers]),
                    self._source_factors(trial),
                    self._unturned_pu,
                    _TOLERANCE_PU,
                )
            except ConvergenceError:
                self.fell_short = True
            else:
                self.x = trial
                break
        self.voltage_pu = self._unturned_pu * np.exp(1j * self.x[self.turn])
        self.expected = self.sensors.measure(self.voltage_pu, self.demand_kva)

    def _source_factors(self, x: NDArray) -> NDArray:
        alone = x[self.turn + 1 :]
        return 1 + x[self.rise] + (alone if len(alone) else np.zeros(1))

    def residual(self, scan: Scan) -> NDArray:
        """Compare readings with the present state.

        Args:
            scan: The m readings.

        Returns:
            Their values less what the state predicts, (m,), each in its sensor's unit.
        """
        return self.sensors.residual(scan.rows, scan.values, self.expected[scan.rows])

    def _is_stale(self) -> bool:
        near_pu = self._linearised_pu
        return near_pu is None or np.abs(self._unturned_pu - near_pu).max() > _STALE_PU

    def _linearise(self) -> None:
        feeder, voltage_pu = self.sensors.feeder, self._unturned_pu
        sensitivity = Sensitivity(feeder, voltage_pu, self.demand_kva)
        alone = sensitivity.of_excitation(solver_of(feeder).source_excitation)
        columns = [sensitivity.matrix(), sensitivity.by_source, 1j * voltage_pu, alone]
        self._of_voltage = np.ascontiguousarray(np.column_stack(columns)[:, : len(self.x)])
        toward = neutrals_of(feeder).magnitude_gradients(voltage_pu)
        self._of_magnitude = (toward @ self._of_voltage).real
        self._linearised_pu, self._of_readings = voltage_pu, self._reading_slopes()

    def _reading_slopes(self) -> NDArray:
        by_voltage, by_power = self.sensors.gradients(self._unturned_pu, self.demand_kva)
        slopes = np.ascontiguousarray((by_voltage @ self._of_voltage).real)
        slopes[:, self.powers] += by_power.toarray()
        slopes[~self.sensors.is_angle, self.turn] = 0  # and not rounding noise
        self._sloped_at = self.x
        return slopes

    def jacobian(self, rows: NDArray) -> NDArray:
        """Differentiate readings in the state, anew if the voltages have moved by 0.01 p.u.

        Args:
            rows: The rows of m sensors.

        Returns:
            H (m, n), which is zero in the entries that are not free.
        """
        if self._is_stale():
            self._linearise()
        elif self._sloped_at is not self.x and self._is_current[rows].any():
            self._of_readings = self._reading_slopes()  # a current's slope turns with the flow
        return self._of_readings[rows] * self.is_free

    def voltage_jacobian(self) -> NDArray:
        """Differentiate the voltages in the state.

        Returns:
            The derivatives of the complex voltages in p.u., (N, n).
        """
        if self._is_stale():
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
            surprise = self.residual(scan) - (innovation - jacobian @ departure)
            if (np.abs(surprise) <= settled_sigmas * scan.sigmas).all() and not self._is_stale():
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
        feeder, states = stream.feeder, self._states(stream, update)
        steps = chunk_steps(feeder)
        for start in range(0, len(stream), steps):
            times = stream.times[start : start + steps]
            feeders, voltage_pu, demand_kva, stds, sources, readings = zip(
                *islice(states, steps), strict=True
            )
            index, expected, expected_std, reason = map(np.concatenate, zip(*readings, strict=True))
            predictions = stream.table.take(index).assign(
                expected=expected, expected_std=expected_std, reason=reason
            )
            log = SettingsLog(feeder, [], set())
            for source in sources:
                log.add(*source)
            deviations = {}
            if stds[0] is not None:
                std_pu, p_std_kw, q_std_kvar = map(np.array, zip(*stds, strict=True))
                to_ground, to_neutral = split_deviations(feeder, std_pu)
                deviations = {"vm_std_pu": to_ground, "to_neutral_std_pu": to_neutral}
                deviations |= {"p_std_kw": p_std_kw, "q_std_kvar": q_std_kvar}
            yield Estimate(
                feeder,
                times,
                np.array(voltage_pu),
                np.array(demand_kva),
                predictions=as_predictions(predictions),
                feeders=feeders,
                settings=log.table(times),
                **deviations,
            )

    def _states(self, stream: Stream, update: Callable[[Scan], Outcome]) -> Iterator[tuple]:
        sensors, minutes = self.sensors, np.nan_to_num(stream.table["minutes"].to_numpy(float))
        newest_ns = np.full(len(sensors.keys), _NEVER_NS)
        switched_ns, warned = _NEVER_NS, False
        self.is_free[self.source] = False  # until a reading can see it
        for instant in stream:
            rows, taken_ns = instant.rows, stream.taken_ns[instant.index]
            if instant.feeder is not self.sensors.feeder:
                self.switch_to(instant.feeder)
                switched_ns = instant.time.value
            # A late reading is of no use once its sensor has sent a newer one, or if it is a
            # voltage or flow of a network that has since changed.
            np.maximum.at(newest_ns, rows, taken_ns)
            used = (taken_ns == newest_ns[rows]) & (
                sensors.is_direct[rows] | (taken_ns >= switched_ns)
            )
            # A random walk's mean over an interval is as far from its end as a third of it ago.
            age_min = (instant.time.value - taken_ns) / _MINUTE_NS + minutes[instant.index] / 3
            scan = Scan(instant.time, rows, instant.values, instant.sigmas, age_min).where(used)
            self.is_free[self.turn] |= sensors.is_angle[scan.rows].any()
            if sensors.is_voltage[scan.rows].any():
                self.is_free[self.rise] = self.is_free[self.turn + 1 :] = True

            self.fell_short = False
            outcome = update(scan)
            if self.fell_short and not warned:
                warned = True
                warnings.warn(
                    f"The powers that fit the readings at {instant.time} are more than the feeder "
                    "can carry, so the estimate falls short of them, then and whenever this "
                    "recurs. Check the readings, or use the tracker, which screens them.",
                    stacklevel=2,
                )
            reasons = np.broadcast_to(np.asarray(outcome.reasons, object), len(scan.rows))
            yield (
                instant.feeder,
                self.voltage_pu,
                self.demand_kva,
                None if outcome.covariance is None else self._deviations(outcome.covariance),
                self._source_setting(outcome.covariance),
                (instant.index[used], outcome.expected, outcome.expected_std, reasons),
            )

    def _deviations(self, covariance: NDArray) -> list[NDArray]:
        """Return those of the magnitudes (N + K,), and of p and q (L,)."""
        slopes = self._of_magnitude * self.is_free
        variance = np.einsum("ij,ij->i", slopes @ covariance, slopes)
        of_powers = covariance.diagonal()[self.powers].reshape(2, -1) * self.sensors.feeder.supplied
        return [np.sqrt(each.clip(0)) for each in (variance, *of_powers)]

    def _source_setting(self, covariance: NDArray | None) -> tuple[NDArray, NDArray, NDArray]:
        """Return the source's k voltages and its angle, their deviations, and which are free."""
        filed_pu = self.sensors.feeder.source.voltage_pu
        size_pu, k = np.abs(filed_pu), len(filed_pu)
        slopes = np.zeros((k + 1, len(self.x) - self.rise))
        slopes[:k, 0], slopes[k, 1] = size_pu, np.degrees(1)
        slopes[:k, 2:] = np.diag(size_pu)[:, : slopes.shape[1] - 2]
        values = np.append(size_pu, np.angle(filed_pu[0], deg=True)) + slopes @ self.x[self.source]
        stds = np.full(k + 1, np.nan)
        if covariance is not None:
            stds = np.sqrt((slopes @ covariance[self.source, self.source] * slopes).sum(1).clip(0))
        return values, stds, self.is_free[[self.rise] * k + [self.turn]]
