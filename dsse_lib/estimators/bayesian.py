"""Bayesian estimation with limited sensing (Dobbe et al.), on any feeder and readings table.

Each instant stands alone: its prior is the calendar forecast of the loads, learned from earlier
load readings, and the readings of that instant update it. Nothing else carries over.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import ConvergenceError, InputError
from dsse_lib.estimators.gaussian import whitener
from dsse_lib.estimators.result import PREDICTION_COLUMNS, Estimate, chunk_steps
from dsse_lib.estimators.voltage_differences import DifferenceEstimator, VoltageModel, as_kva
from dsse_lib.forecasting.gaussian_process import Forecast
from dsse_lib.forecasting.load_prior import LoadPrior
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.stream import Instant, Stream

_RETRAIN_GROWTH, _RETRAIN_AFTER = 1.5, pd.Timedelta(days=7)
_FORECAST_STEPS = 96  # forecast at once
_RELINEARISE_SHARE = 0.25  # of the powers at which the tangent was taken
_IMPLAUSIBLE_SHARE = 0.3  # of the nominal voltage
_IMPLAUSIBLE = "further from the forecast than any load could explain"
_INFEASIBLE = "the readings of this time have no power-flow solution"

_State = tuple[NDArray, NDArray, NDArray, NDArray]  # v, std of |v|, x, variance of x


def run(
    feeder: Feeder,
    readings: pd.DataFrame,
    model: str = "ac",
    training_steps: int | None = None,
    source_sigma_pu: float = 0.01,
    tz: str | None = None,
) -> Iterator[Estimate]:
    """Yield the estimates. docs/papers/dobbe.md describes the options.

    `model` "ac" uses every kind of reading and the AC power flow. "lin3distflow" is the paper's
    update, (19) to (25) with a noise term, from the magnitudes of line-to-ground voltages.
    """
    stream = Stream(feeder, readings)
    _check(stream, model, training_steps, source_sigma_pu, tz)
    update = _AcUpdate(source_sigma_pu) if model == "ac" else _DifferenceUpdate()
    steps = _steps(stream, update, _priors(stream, training_steps, tz))
    chunk = chunk_steps(feeder)
    for start in range(0, len(stream), chunk):
        feeders, states, records = zip(*islice(steps, chunk), strict=True)
        voltage_pu, vm_std_pu, powers, variance = map(np.array, zip(*states, strict=True))
        supplied = np.array([each.supplied for each in feeders])
        p_std_kw, q_std_kvar = (part * supplied for part in np.split(variance**0.5, 2, axis=1))
        index, expected, std, reason = map(np.concatenate, zip(*records, strict=True))
        table = stream.table.iloc[index].assign(expected=expected, expected_std=std, reason=reason)
        yield Estimate(
            feeder,
            stream.times[start : start + chunk],
            voltage_pu,
            as_kva(powers) * supplied,
            vm_std_pu,
            p_std_kw,
            q_std_kvar,
            table[list(PREDICTION_COLUMNS)].reset_index(drop=True),
            feeders,
        )


def _check(
    stream: Stream, model: str, training_steps: int | None, source_sigma_pu: float, tz: str | None
) -> None:
    if model not in ("ac", "lin3distflow"):
        raise InputError(f"model is {model!r}. Choose 'ac' or 'lin3distflow'.")
    if not 0 <= source_sigma_pu < 1:
        raise InputError(f"source_sigma_pu is {source_sigma_pu}. Give a value in p.u., as 0.01.")
    try:
        pd.Timestamp(0, tz=tz)
    except (KeyError, ValueError):
        raise InputError(f"There is no time zone {tz!r}. Give one like 'Europe/Paris'.") from None
    if training_steps is None:
        return
    if not isinstance(training_steps, int | np.integer) or not 0 < training_steps < len(stream):
        raise InputError(
            f"training_steps is {training_steps!r}, and the readings have {len(stream)} times. "
            "Give a whole number above zero that leaves some times to estimate."
        )
    if not stream.sensors.is_direct[stream.rows[: stream.bounds[training_steps]]].any():
        raise InputError(
            f"The first {training_steps} times hold no p_kw or q_kvar of a load or generator, so "
            "there is no history to learn from. Add some, or leave training_steps out."
        )


def _priors(stream: Stream, training_steps: int | None, tz: str | None) -> Iterator[Forecast]:
    """Yield each step's forecast, (2L,), trained once or whenever enough readings have come."""
    known = np.r_[0, np.cumsum(stream.sensors.is_direct[stream.rows])][stream.bounds]
    trainings = [0] if training_steps is None else [0, training_steps]
    for step in range(len(stream) if training_steps is None else 0):
        last = trainings[-1]
        overdue = stream.times[step] - stream.times[last] >= _RETRAIN_AFTER
        if known[step] > known[last] * (1 if overdue else _RETRAIN_GROWTH):
            trainings.append(step)
    for first, stop in zip(trainings, [*trainings[1:], len(stream)], strict=True):
        prior = LoadPrior(stream, first, tz)
        for start in range(first, stop, _FORECAST_STEPS):
            times = stream.times[start : min(start + _FORECAST_STEPS, stop)]
            yield from map(Forecast, *prior.predict(times))


def _steps(
    stream: Stream, update: "_AcUpdate | _DifferenceUpdate", priors: Iterator[Forecast]
) -> Iterator[tuple[Feeder, _State, tuple[NDArray, ...]]]:
    sensors = stream.sensors
    for instant, prior in zip(stream, priors, strict=True):
        sensors = sensors.on(instant.feeder)
        # A late reading says little about the present, and only joins the history.
        current = stream.taken_ns[instant.index] == instant.time.value
        now = _Readings(instant, current)
        try:
            state = update(sensors, _with_load_readings(prior, sensors, now), now)
        except ConvergenceError:
            now.reason[:] = _INFEASIBLE
            nothing = _Readings(instant, np.zeros_like(current))
            try:
                state = update(sensors, prior, nothing)
            except ConvergenceError:
                raise ConvergenceError(
                    f"The feeder cannot carry the loads forecast for {instant.time}. Check the "
                    "units of the load readings before then (kW and kvar)."
                ) from None
        yield instant.feeder, state, (now.index, now.expected, now.expected_std, now.reason)


class _Readings:
    """The readings of one instant, and what was expected of each before it was used."""

    def __init__(self, instant: Instant, kept: NDArray) -> None:
        self.index, self.rows = instant.index[kept], instant.rows[kept]
        self.values, self.sigmas = instant.values[kept], instant.sigmas[kept]
        self.expected, self.expected_std = np.full((2, len(self.rows)), np.nan)
        self.reason = np.full(len(self.rows), "", object)

    def screen(self, sensors: Sensors) -> NDArray:
        """Flag voltages that cannot be right, as section V-C suggests; return which are left."""
        far = np.abs(self.values - self.expected) > _IMPLAUSIBLE_SHARE * sensors.size[self.rows]
        self.reason[far & sensors.is_voltage[self.rows]] = _IMPLAUSIBLE
        return self.reason == ""


def _with_load_readings(prior: Forecast, sensors: Sensors, now: _Readings) -> Forecast:
    """Condition on the loads' own meters. Legs keep their shares of a total's variance."""
    mean, variance, direct = prior.mean.copy(), prior.variance.copy(), sensors.direct
    for k in np.flatnonzero(sensors.is_direct[now.rows]):
        place = slice(direct.indptr[now.rows[k]], direct.indptr[now.rows[k] + 1])
        entries, weights = direct.indices[place], direct.data[place]
        cross = variance[entries] * weights
        expected, spread = weights @ mean[entries], weights @ cross + now.sigmas[k] ** 2
        now.expected[k], now.expected_std[k] = expected, spread**0.5
        mean[entries] += cross * (now.values[k] - expected) / spread
        variance[entries] *= now.sigmas[k] ** 2 / spread
    return Forecast(mean, variance)


class _AcUpdate:
    """The estimator (3) on the AC power flow, with the source's level as one more unknown.

    Letting that level float does what the paper's differences do, for readings of any kind.
    """

    def __init__(self, source_sigma_pu: float) -> None:
        self._source_variance = source_sigma_pu**2
        self._sensors: Sensors | None = None
        self._powers = np.zeros(0)

    def _linearise(self, sensors: Sensors, powers: NDArray, voltage_pu: NDArray) -> None:
        feeder, demand_kva = sensors.feeder, as_kva(powers) * sensors.feeder.supplied
        self._sensors, self._powers = sensors, powers
        self._sensitivity = sensitivity = Sensitivity(feeder, voltage_pu, demand_kva)
        self._squared_slopes = VoltageModel.tangent(feeder, powers).matrix
        self._squared_slopes /= 2 * np.abs(voltage_pu).clip(min=1e-9)[:, None]
        self._squared_slopes **= 2
        self._by_source = sensitivity.to_magnitude(sensitivity.by_source[:, None])
        self._indirect = np.flatnonzero(~sensors.is_direct)
        by_voltage, _ = sensors.gradients(voltage_pu, demand_kva)
        by_source = (by_voltage @ sensitivity.by_source).real[self._indirect]
        self._jacobian = np.column_stack([sensors.jacobian(sensitivity, self._indirect), by_source])

    def __call__(self, sensors: Sensors, prior: Forecast, now: _Readings) -> _State:
        solver, start = solver_of(sensors.feeder), np.append(prior.mean, 1.0)

        def solve(state: NDArray) -> NDArray:
            return solver.solve(as_kva(state[None, :-1]), source_scale=state[-1])[0]

        voltage_pu = solve(start)
        if sensors is not self._sensors or (
            np.abs(prior.mean - self._powers).sum()
            > _RELINEARISE_SHARE * np.abs(self._powers).sum()
        ):
            self._linearise(sensors, prior.mean, voltage_pu)
        vm_variance = self._squared_slopes @ prior.variance
        indirect = ~sensors.is_direct[now.rows]
        if not indirect.any():
            return voltage_pu, np.sqrt(vm_variance), *prior

        now.expected[indirect] = sensors.measure(voltage_pu, as_kva(prior.mean))[now.rows[indirect]]
        used = now.screen(sensors)[indirect]
        rows, values, sigmas = (a[indirect] for a in (now.rows, now.values, now.sigmas))
        jacobian = self._jacobian[np.searchsorted(self._indirect, rows)]
        source_variance = self._source_variance * sensors.is_voltage[rows[used]].any()
        variance = np.append(prior.variance, source_variance)
        now.expected_std[indirect] = np.sqrt(jacobian**2 @ variance + sigmas**2)

        rows, values, sigmas, jacobian = rows[used], values[used], sigmas[used], jacobian[used]
        whiten = whitener((jacobian * variance) @ jacobian.T + np.diag(sigmas**2))
        explained, state = whiten @ (jacobian * variance), start
        for _ in range(2):  # the second pass removes most of the tangent's error
            expected = sensors.measure(voltage_pu, as_kva(state[:-1]))[rows]
            innovation = sensors.residual(rows, values, expected) + jacobian @ (state - start)
            state = start + (whiten @ innovation) @ explained
            voltage_pu = solve(state)

        by_load = self._sensitivity.to_magnitude(self._sensitivity.apply(explained[:, :-1].T))
        vm_variance += self._by_source[:, 0] ** 2 * source_variance
        vm_variance -= np.sum((by_load + self._by_source * explained[:, -1]) ** 2, axis=1)
        variance = (variance - np.sum(explained**2, axis=0)).clip(min=0)
        return voltage_pu, np.sqrt(vm_variance.clip(min=0)), state[:-1], variance[:-1]


class _DifferenceUpdate:
    """The paper's magnitudes, with angles from the AC power flow of the updated loads."""

    def __init__(self) -> None:
        self._sensors: Sensors | None = None

    def _bind(self, sensors: Sensors) -> None:
        self._sensors, self._model = sensors, VoltageModel.lin3distflow(sensors.feeder)
        self._estimator = DifferenceEstimator(self._model, [])
        self._node = np.full(len(sensors.keys), -1)
        for row in np.flatnonzero(sensors.is_voltage):
            nodes = {node for phasor in sensors.locations[row].terms for node, _ in phasor}
            if len(nodes) == 1 and sensors.feeder.live[min(nodes)]:
                self._node[row] = min(nodes)

    def __call__(self, sensors: Sensors, prior: Forecast, now: _Readings) -> _State:
        if sensors is not self._sensors:
            self._bind(sensors)
        prior = Forecast(prior.mean[None], prior.variance[None])
        belief = self._model.forecast(prior)
        node, unit = self._node[now.rows], sensors.size[now.rows]
        used = node >= 0
        now.expected[used] = (belief.vm_pu[0, node] * unit)[used]
        now.expected_std[used] = np.hypot(belief.vm_std_pu[0, node] * unit, now.sigmas)[used]
        used &= now.screen(sensors)
        if used.any():
            nodes, meter = np.unique(node[used], return_inverse=True)
            weights = (unit / now.sigmas)[used] ** 2  # meters on one node are averaged
            precision = np.bincount(meter, weights)
            vm_pu = np.bincount(meter, weights * (now.values / unit)[used]) / precision
            if not np.array_equal(nodes, self._estimator.sensors):
                self._estimator = DifferenceEstimator(self._model, nodes)
            belief = self._estimator.update(prior, vm_pu[None], precision**-0.5)
        mean, variance = belief.powers
        angle = np.angle(solver_of(sensors.feeder).solve(as_kva(mean))[0])
        return belief.vm_pu[0] * np.exp(1j * angle), belief.vm_std_pu[0], mean[0], variance[0]
