"""Forecast-aided estimation, after Rangarajan, Gupta, Molzahn and Roald.

A VAR(1), trained on the first readings, forecasts every power from the last estimate, and the
linear least-squares estimator (29) corrects the forecast with the readings of the step. The prior
covariance is the VAR's alone: the last estimate is taken for the truth. The posterior covariance
is therefore far too small, and the method reports no standard deviations.
"""

from collections.abc import Iterator
from itertools import groupby, islice
from operator import itemgetter

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import ConvergenceError, InputError, check_count
from dsse_lib.estimators.gaussian import whitener
from dsse_lib.estimators.result import Estimate, chunk_steps
from dsse_lib.estimators.steps import Predictions, Step, as_estimates
from dsse_lib.forecasting.load_var import LoadVar
from dsse_lib.network.feeder import Feeder, as_kva
from dsse_lib.network.linear import lin3distflow
from dsse_lib.network.neutrals import neutral_sensitivities
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.stream import Instant, Stream

_MOST_INJECTIONS = 3000  # the VAR holds several dense matrices of twice this size
_STEPS_PER_JACOBIAN = 120
_RUNAWAY = 100  # a power this many times its load's rating and largest reading has diverged
_IMPOSSIBLE = "more than 40 % from the forecast voltage"
_DIVERGED = (
    "The forecast-aided estimate diverged at {time}. Lower start_covariance or poll more meters; "
    "if some readings are wrong, use the tracker, which tests each one."
)


class _Lin3DistFlow:
    """The paper's model (20) of the readings, which is linear once voltages are squared."""

    def __init__(self, sensors: Sensors) -> None:
        self.sensors, self._model = sensors, lin3distflow(sensors.feeder)
        no_load = np.zeros(len(sensors.feeder.injections), complex)
        # A neutral starts from no voltage, so neither its square nor its angle is linear.
        self._neutrals, self._of_neutrals = neutral_sensitivities(sensors.feeder)
        voltage_pu, tangent = self.voltage_pu(no_load), self._model.as_magnitude()
        by_power = np.exp(1j * tangent.angle_offset_rad)[:, None] * tangent.magnitude_matrix
        by_power += 1j * voltage_pu[:, None] * tangent.angle_matrix
        by_power[self._neutrals] = self._of_neutrals
        by_voltage, directly = sensors.gradients(voltage_pu, no_load)
        self._offset = sensors.measure(voltage_pu, no_load)
        self._matrix = (by_voltage @ by_power).real + directly.toarray()
        squared = sensors.is_voltage
        self._matrix[squared] *= 2 * self._offset[squared, None]
        self._offset[squared] **= 2
        self.usable = sensors.quantity != "i_a"  # a current has no derivative at no load

    def expect(self, x: NDArray, rows: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
        """Return the readings (m,) that the powers x would give, and their Jacobian (m, 2L)."""
        jacobian, squared = self._matrix[rows], self.sensors.is_voltage[rows]
        expected = self._offset[rows] + jacobian @ x
        # Dividing a row of (29) by twice its reading keeps the reading's own unit and sigma.
        read = np.maximum(values[squared], 0.5 * self.sensors.size[rows[squared]])
        expected[squared] = (expected[squared] + read**2) / (2 * read)
        jacobian[squared] /= 2 * read[:, None]
        return expected, jacobian

    def voltage_pu(self, demand_kva: NDArray) -> NDArray:
        voltage_pu = self._model.voltage_pu(demand_kva)
        x = np.concatenate([demand_kva.real, demand_kva.imag], axis=-1)
        no_load_pu = solver_of(self.sensors.feeder).no_load_pu[self._neutrals]
        voltage_pu[..., self._neutrals] = no_load_pu + x @ self._of_neutrals.T
        return voltage_pu


class _AcPowerFlow:
    """The AC power flow in place of (20), which the paper leaves to future work."""

    def __init__(self, sensors: Sensors) -> None:
        self.sensors, self._solver = sensors, solver_of(sensors.feeder)
        self.usable = np.ones(len(sensors.keys), bool)
        self._calls = 0
        self._start_pu: NDArray | None = None

    def expect(self, x: NDArray, rows: NDArray, _values: NDArray) -> tuple[NDArray, NDArray]:
        """Return the readings (m,) that the powers x would give, and their Jacobian (m, 2L)."""
        sensors, demand_kva = self.sensors, as_kva(x)
        self._start_pu = self._solver.solve(demand_kva[None], self._start_pu, tolerance_pu=1e-7)
        voltage_pu = self._start_pu[0]
        if self._calls % _STEPS_PER_JACOBIAN == 0:
            self._jacobian = sensors.jacobian(Sensitivity(sensors.feeder, voltage_pu, demand_kva))
        self._calls += 1
        return sensors.measure(voltage_pu, demand_kva)[rows], self._jacobian[rows]

    def voltage_pu(self, demand_kva: NDArray) -> NDArray:
        return self._solver.solve(demand_kva)


_Network = _AcPowerFlow | _Lin3DistFlow
_NETWORKS: dict[str, type[_Network]] = {"ac": _AcPowerFlow, "lin3distflow": _Lin3DistFlow}


def _correct(
    network: _Network, forecast: NDArray, noise: NDArray, instant: Instant
) -> tuple[NDArray, Predictions]:
    """Apply (29) to the powers; by (20) the voltages follow from them."""
    sensors, usable = network.sensors, network.usable[instant.rows]
    rows, values, sigmas = instant.rows[usable], instant.values[usable], instant.sigmas[usable]
    expected, jacobian = network.expect(forecast, rows, values)
    innovation = sensors.residual(rows, values, expected)
    # A zero or a slipped digit would throw the estimate off for good; the paper tests nothing.
    impossible = sensors.is_voltage[rows] & (np.abs(innovation) > 0.4 * sensors.size[rows])
    jacobian[impossible] = 0
    cross = jacobian @ noise
    spread = cross @ jacobian.T + np.diag(sigmas**2)
    whiten = whitener(spread)
    x = forecast + whiten @ innovation @ whiten @ cross
    std, reason = np.sqrt(spread.diagonal()), np.where(impossible, _IMPOSSIBLE, "")
    return x, Predictions(instant.index[usable], expected, std, reason)


def _powers(
    stream: Stream, var: LoadVar, network_model: str, training_steps: int, retrain_steps: int
) -> Iterator[tuple[_Network, NDArray, Predictions]]:
    """Yield each step's network, its powers (2L,), and what was forecast of its readings."""
    network = _NETWORKS[network_model](stream.sensors)
    x = var.held
    for step, instant in enumerate(stream):
        if instant.feeder is not network.sensors.feeder:
            network = _NETWORKS[network_model](stream.sensors.on(instant.feeder))
        trained = step - training_steps
        if trained == 0 or (trained > 0 and retrain_steps and trained % retrain_steps == 0):
            model = var.fit()
            x = x if trained else var.last_sample
        if trained < 0 or retrain_steps:
            var.read(instant.rows, instant.values)
        if trained < 0:
            yield network, var.held.copy(), Predictions()
            continue
        try:
            x, predictions = _correct(network, model.forecast(x), model.noise, instant)
        except ConvergenceError:
            raise ConvergenceError(_DIVERGED.format(time=instant.time)) from None
        if not (np.abs(x) < _RUNAWAY * np.maximum(var.scale, np.abs(var.held))).all():
            raise ConvergenceError(_DIVERGED.format(time=instant.time))
        yield network, x, predictions


def _steps(powers: Iterator[tuple[_Network, NDArray, Predictions]], size: int) -> Iterator[Step]:
    """Add the voltages, which are solved for up to `size` steps at once."""
    while chunk := list(islice(powers, size)):
        for network, same in groupby(chunk, key=itemgetter(0)):
            _, states, predictions = zip(*same, strict=True)
            feeder = network.sensors.feeder
            demand_kva = as_kva(np.array(states)) * feeder.supplied
            for step in zip(network.voltage_pu(demand_kva), demand_kva, predictions, strict=True):
                yield Step(feeder, *step)


def run(
    feeder: Feeder,
    readings: pd.DataFrame,
    training_steps: int = 200,
    retrain_steps: int = 0,
    network_model: str = "ac",
    forgetting: float = 1.0,
    start: float = 1.0,
    start_covariance: float = 1e-6,
    drift: float = 0.02,
) -> Iterator[Estimate]:
    """Yield the estimates. During the first `training_steps` each meter's last value is held.

    retrain_steps: refit the VAR this often, on the readings since; 0 keeps it fixed.
    network_model: "lin3distflow", as published, or "ac", which also takes meshes and currents.
    forgetting, start, start_covariance: those of `RecursiveLeastSquares`, on powers over ratings.
    drift: a standard deviation per step, as a share of each rating, added to the VAR's own.
    """
    stream = Stream(feeder, readings)
    _check(stream, training_steps, retrain_steps, network_model)
    var = LoadVar(stream.sensors, forgetting, start, start_covariance, drift)
    powers = _powers(stream, var, network_model, training_steps, retrain_steps)
    size = chunk_steps(feeder)
    yield from as_estimates(stream, _steps(powers, size), size)


def _check(stream: Stream, training_steps: int, retrain_steps: int, network_model: str) -> None:
    if network_model not in _NETWORKS:
        raise InputError(f"network_model is {network_model!r}. Give {' or '.join(_NETWORKS)}.")
    check_count("training_steps", training_steps, 2)
    check_count("retrain_steps", retrain_steps, 0)
    if len(stream.feeder.injections) > _MOST_INJECTIONS:
        raise InputError(
            f"The forecast-aided method relates every load to every other, so it takes at most "
            f"{_MOST_INJECTIONS:,} injections, and {stream.feeder.name} has "
            f"{len(stream.feeder.injections):,}. Use the tracker."
        )
    if len(stream) <= training_steps:
        raise InputError(
            f"The forecast-aided method trains on the first {training_steps} reading times, and "
            f"there are only {len(stream)}. Give a longer period or fewer training_steps, or use "
            "the tracker, which needs no training."
        )
    if not stream.sensors.is_direct[stream.rows[: stream.bounds[training_steps]]].any():
        raise InputError(
            "The forecast-aided method trains on the p_kw and q_kvar of loads and generators, and "
            f"the first {training_steps} reading times have none. Add smart meter readings, or "
            "use the tracker."
        )
