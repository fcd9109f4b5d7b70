"""Bayesian estimation with limited sensing (Dobbe et al.), on any feeder and readings table.

The prior of each instant is a forecast of the loads, learned from earlier load readings, and the
readings of that instant update it. What voltages and flows revealed does not carry over.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import ConvergenceError, InputError
from dsse_lib.estimators.gaussian import whitener
from dsse_lib.estimators.result import Estimate, chunk_steps
from dsse_lib.estimators.steps import Predictions, Step, as_estimates
from dsse_lib.estimators.voltage_differences import DifferenceEstimator, VoltageModel
from dsse_lib.forecasting.gaussian_process import Forecast
from dsse_lib.forecasting.load_prior import LastReadings, LoadPrior, unread_prior
from dsse_lib.forecasting.source_level import SourceLevel
from dsse_lib.network.feeder import Feeder, as_kva
from dsse_lib.network.neutrals import Neutrals, neutrals_of
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.stream import Instant, Stream

_RETRAIN_GROWTH, _RETRAIN_AFTER = 1.5, pd.Timedelta(days=7)
_FORECAST_STEPS = 96  # forecast at once
_RELINEARISE_PU = 0.03  # the largest move of a voltage since the tangent was taken
_RELINEARISE_SHARE = (
    0.25  # of the powers, where currents are read: their Jacobian turns with the flow
)
_DENSE_ENTRIES, _DRAWS = 4_000_000, 64  # beyond this many derivatives, deviations come from draws
_TAIL_SIGMAS = 5
_NS_PER_MINUTE = 6e10
_IMPLAUSIBLE_SHARE = 0.3  # of the nominal voltage
_IMPLAUSIBLE = "further from the forecast than any load could explain"
_INFEASIBLE = "the readings of this time have no power-flow solution; are they in kW and kvar?"

_State = tuple[NDArray, NDArray, NDArray, NDArray]  # v, std of |v| (N + K,), x, variance of x


def run(
    feeder: Feeder,
    readings: pd.DataFrame,
    model: str = "ac",
    training_steps: int | None = None,
    lagged: bool = True,
    source_sigma_pu: float = 0.01,
    tz: str | None = None,
) -> Iterator[Estimate]:
    """Yield the estimates. docs/papers/dobbe.md describes the options.

    `model` "ac" uses every kind of reading and the AC power flow. "lin3distflow" is the paper's
    update, (19) to (25) with a noise term, from the magnitudes of single phases' voltages.
    `lagged` lets each load's last reading correct its calendar forecast.
    """
    stream = Stream(feeder, readings)
    _check(stream, model, training_steps, source_sigma_pu, tz)
    neutrals = neutrals_of(feeder)
    update = _AcUpdate(neutrals, source_sigma_pu) if model == "ac" else _DifferenceUpdate(neutrals)
    trusted = np.ones(len(stream.table), bool)  # kept up by the steps, and read at each training
    steps = _steps(stream, update, _calendar(stream, training_steps, tz, trusted), lagged, trusted)
    yield from as_estimates(stream, steps, chunk_steps(feeder))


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


def _calendar(
    stream: Stream, training_steps: int | None, tz: str | None, trusted: NDArray
) -> Iterator[tuple[Forecast, bool]]:
    """Yield each step's forecast, (2L,), and whether it is the first since a training.

    It is trained once, or else whenever enough new readings have come.
    """
    known = np.r_[0, np.cumsum(stream.sensors.is_direct[stream.rows])][stream.bounds]
    trainings = [0] if training_steps is None else [0, training_steps]
    for step in range(len(stream) if training_steps is None else 0):
        last = trainings[-1]
        overdue = stream.times[step] - stream.times[last] >= _RETRAIN_AFTER
        if known[step] > known[last] * (1 if overdue else _RETRAIN_GROWTH):
            trainings.append(step)
    for first, stop in zip(trainings, [*trainings[1:], len(stream)], strict=True):
        prior = LoadPrior(stream, first, tz, trusted)
        for start in range(first, stop, _FORECAST_STEPS):
            times = stream.times[start : min(start + _FORECAST_STEPS, stop)]
            for step, forecast in enumerate(map(Forecast, *prior.predict(times)), start):
                yield forecast, step == first


def _steps(
    stream: Stream,
    update: "_AcUpdate | _DifferenceUpdate",
    forecasts: Iterator[tuple[Forecast, bool]],
    lagged: bool,
    trusted: NDArray,
) -> Iterator[Step]:
    sensors, last = stream.sensors, LastReadings(stream.feeder)
    for instant, (calendar, retrained) in zip(stream, forecasts, strict=True):
        sensors, minute = sensors.on(instant.feeder), instant.time.value / _NS_PER_MINUTE
        if retrained:
            last.retrained(calendar)
        taken_ns = stream.taken_ns[instant.index]
        current = taken_ns == instant.time.value
        now, late = (_Readings(instant, taken_ns, kept) for kept in (current, ~current))
        if len(late.rows):  # of these, only the loads' own say anything about the present
            last.remember(calendar, *_with_load_readings(calendar, sensors, late))
        prior = last.forecast(calendar, minute) if lagged else calendar
        known, read_at = _with_load_readings(prior, sensors, now)
        try:
            state = update(sensors, last.with_reactive_power(known, read_at), now)
            last.remember(calendar, known, read_at)
        except ConvergenceError:
            now.reason[:] = late.reason[:] = _INFEASIBLE
            trusted[instant.index] = False
            if len(late.rows):
                last = LastReadings(stream.feeder)
            nothing = _Readings(instant, taken_ns, np.zeros_like(current))
            try:
                state = update(sensors, calendar, nothing)
            except ConvergenceError:  # each load's history was possible, but their sum is not
                state = update(sensors, unread_prior(stream.feeder), nothing)
        voltage_pu, std_pu, powers, variance = state
        demand_kva = as_kva(powers) * instant.feeder.supplied
        predictions = Predictions(*map(np.append, late.record, now.record))
        yield Step(instant.feeder, voltage_pu, demand_kva, predictions, std_pu, variance**0.5)


class _Readings:
    """The readings of one instant, and what was expected of each before it was used."""

    def __init__(self, instant: Instant, taken_ns: NDArray, kept: NDArray) -> None:
        self.minutes = taken_ns[kept] / _NS_PER_MINUTE
        self.index, self.rows = instant.index[kept], instant.rows[kept]
        self.values, self.sigmas = instant.values[kept], instant.sigmas[kept]
        self.expected, self.expected_std = np.full((2, len(self.rows)), np.nan)
        self.reason = np.full(len(self.rows), "", object)
        self.record = self.index, self.expected, self.expected_std, self.reason

    def screen(self, sensors: Sensors) -> NDArray:
        """Flag voltages that cannot be right, as section V-C suggests; return which are left."""
        far = np.abs(self.values - self.expected) > _IMPLAUSIBLE_SHARE * sensors.size[self.rows]
        self.reason[far & sensors.is_voltage[self.rows]] = _IMPLAUSIBLE
        return self.reason == ""


def _with_load_readings(
    prior: Forecast, sensors: Sensors, now: _Readings
) -> tuple[Forecast, NDArray]:
    """Condition on the loads' own meters, and return the minute at which each entry was read.

    Legs keep their shares of a total's variance. A newer reading replaces an older one.
    """
    mean, variance, direct = prior.mean.copy(), prior.variance.copy(), sensors.direct
    read_at = np.full(len(mean), -np.inf)
    for k in np.flatnonzero(sensors.is_direct[now.rows])[::-1]:
        place = slice(direct.indptr[now.rows[k]], direct.indptr[now.rows[k] + 1])
        entries, weights = direct.indices[place], direct.data[place]
        if read_at[entries].max() > now.minutes[k]:
            continue
        expected, spread = weights @ mean[entries], weights**2 @ variance[entries]
        innovation, noise = now.values[k] - expected, now.sigmas[k] ** 2
        now.expected[k], now.expected_std[k] = expected, (spread + noise) ** 0.5
        # Loads have heavy tails: far out, it is the forecast that is wrong and not the meter.
        widening = max(1, ((innovation / _TAIL_SIGMAS) ** 2 - noise) / spread)
        widened, total = widening * variance[entries], widening * spread + noise
        mean[entries] += widened * weights * innovation / total
        variance[entries] = widened * noise / total
        read_at[entries] = now.minutes[k]
    return Forecast(mean, variance), read_at


class _AcUpdate:
    """The estimator (3) on the AC power flow, with the source's level as one more unknown.

    Letting that level float does what the paper's differences do, for readings of any kind.
    """

    def __init__(self, neutrals: Neutrals, source_sigma_pu: float) -> None:
        self._neutrals, self._source = neutrals, SourceLevel(source_sigma_pu)
        self._sensors: Sensors | None = None
        self._powers = np.zeros(0)
        self._rng = np.random.default_rng(0)

    def _linearise(self, sensors: Sensors, powers: NDArray, voltage_pu: NDArray) -> None:
        feeder, demand_kva = sensors.feeder, as_kva(powers) * sensors.feeder.supplied
        self._sensors, self._powers = sensors, powers
        self._sensitivity = sensitivity = Sensitivity(feeder, voltage_pu, demand_kva)
        self._toward, self._of_magnitude = self._neutrals.magnitude_gradients(voltage_pu), None
        if len(voltage_pu) * len(powers) <= _DENSE_ENTRIES:
            self._of_magnitude = self._magnitude_change(np.eye(len(powers) + 1))
        self._indirect = np.flatnonzero(~sensors.is_direct)
        by_voltage, _ = sensors.gradients(voltage_pu, demand_kva)
        by_source = (by_voltage @ sensitivity.by_source).real[self._indirect]
        self._jacobian = np.column_stack([sensors.jacobian(sensitivity, self._indirect), by_source])

    def _is_stale(self, powers: NDArray, voltage_pu: NDArray, quantities: NDArray) -> bool:
        moved_pu = np.abs(voltage_pu - self._sensitivity.voltage_pu).max()
        turned = np.abs(powers - self._powers).sum() > _RELINEARISE_SHARE * np.abs(powers).sum()
        return moved_pu > _RELINEARISE_PU or (turned and "i_a" in quantities)

    def _magnitude_change(self, change: NDArray) -> NDArray:
        """Return the changes (N + K, k) in |v| for k changes of x and the source, (2L + 1, k)."""
        sensitivity = self._sensitivity
        by_source = np.outer(sensitivity.by_source, change[-1])
        return (self._toward @ (sensitivity.apply(change[:-1]) + by_source)).real

    def __call__(self, sensors: Sensors, prior: Forecast, now: _Readings) -> _State:
        solver, start = solver_of(sensors.feeder), np.append(prior.mean, self._source.mean)

        def solve(state: NDArray) -> NDArray:
            return solver.solve(as_kva(state[None, :-1]), source_scale=state[-1])[0]

        voltage_pu, quantities = solve(start), sensors.quantity[now.rows]
        if sensors is not self._sensors or self._is_stale(prior.mean, voltage_pu, quantities):
            self._linearise(sensors, prior.mean, voltage_pu)
        indirect = ~sensors.is_direct[now.rows]
        if indirect.any():
            expected = sensors.measure(voltage_pu, as_kva(prior.mean))
            now.expected[indirect] = expected[now.rows[indirect]]
        used = now.screen(sensors)[indirect]
        rows, values, sigmas = (a[indirect] for a in (now.rows, now.values, now.sigmas))
        jacobian = self._jacobian[np.searchsorted(self._indirect, rows)]
        source_variance = self._source.variance * sensors.is_voltage[rows[used]].any()
        variance = np.append(prior.variance, source_variance)
        now.expected_std[indirect] = np.sqrt(jacobian**2 @ variance + sigmas**2)

        rows, values, sigmas, jacobian = rows[used], values[used], sigmas[used], jacobian[used]
        whiten = whitener((jacobian * variance) @ jacobian.T + np.diag(sigmas**2))
        explained, state = whiten @ (jacobian * variance), start
        innovation = np.zeros(len(rows))
        for _ in range(2 if len(rows) else 0):  # a second pass removes most of the tangent's error
            expected = sensors.measure(voltage_pu, as_kva(state[:-1]))[rows]
            innovation = sensors.residual(rows, values, expected) + jacobian @ (state - start)
            state = start + (whiten @ innovation) @ explained
            voltage_pu = solve(state)
        if source_variance:
            self._source.learn(whiten @ jacobian[:, -1], whiten @ innovation)

        if self._of_magnitude is not None:
            vm_variance = self._of_magnitude**2 @ variance - np.sum(
                (self._of_magnitude @ explained.T) ** 2, 1
            )
        else:  # draw errors of the prior and of the readings, and see what the update leaves
            errors = variance[:, None] ** 0.5 * self._rng.standard_normal((len(start), _DRAWS))
            noise = sigmas[:, None] * self._rng.standard_normal((len(rows), _DRAWS))
            errors -= explained.T @ (whiten @ (jacobian @ errors + noise))
            vm_variance = np.mean(self._magnitude_change(errors) ** 2, axis=1)
        variance = (variance - np.sum(explained**2, axis=0)).clip(min=0)
        return voltage_pu, np.sqrt(vm_variance.clip(min=0)), state[:-1], variance[:-1]


class _DifferenceUpdate:
    """The paper's magnitudes, with angles and neutrals from the AC power flow of the updated loads.

    On a four-wire feeder it runs a second time, for the voltages to neutral.
    """

    def __init__(self, neutrals: Neutrals) -> None:
        self._neutrals = neutrals
        self._sensors: Sensors | None = None

    def _bind(self, sensors: Sensors) -> None:
        self._sensors, model = sensors, VoltageModel.lin3distflow(sensors.feeder)
        self._models = [model, model.to_neutral()] if len(self._neutrals.nodes) else [model]
        self._estimators = [DifferenceEstimator(each, []) for each in self._models]
        self._node, self._kind = np.full(len(sensors.keys), -1), np.zeros(len(sensors.keys), int)
        for row in np.flatnonzero(sensors.is_voltage):
            ends = [node for phasor in sensors.locations[row].terms for node, _ in phasor]
            node, *others = dict.fromkeys(ends)
            if others in ([], [self._neutrals.of_node[node]]) and sensors.feeder.live[node]:
                self._node[row], self._kind[row] = node, len(others)
        # A node has one sensor here, so one to ground gives way to one to neutral.
        to_neutral = self._node[self._kind == 1]
        self._node[(self._kind == 0) & np.isin(self._node, to_neutral)] = -1
        self._read_by = model.to_neutral(to_neutral) if len(to_neutral) else model

    def __call__(self, sensors: Sensors, prior: Forecast, now: _Readings) -> _State:
        if sensors is not self._sensors:
            self._bind(sensors)
        prior = Forecast(prior.mean[None], prior.variance[None])
        beliefs = [model.forecast(prior) for model in self._models]
        node, size = self._node[now.rows], sensors.size[now.rows]
        used, place = node >= 0, (self._kind[now.rows], 0, node)
        now.expected[used] = (np.array([each.vm_pu for each in beliefs])[place] * size)[used]
        spread = np.array([each.vm_std_pu for each in beliefs])[place] * size
        now.expected_std[used] = np.hypot(spread, now.sigmas)[used]
        used &= now.screen(sensors)
        if used.any():
            nodes, meter = np.unique(node[used], return_inverse=True)
            weights = (size / now.sigmas)[used] ** 2  # meters on one node are averaged
            precision = np.bincount(meter, weights)
            vm_pu = np.bincount(meter, weights * (now.values / size)[used]) / precision
            if not np.array_equal(nodes, self._estimators[0].sensors):
                self._estimators = [
                    DifferenceEstimator(model, nodes, self._read_by) for model in self._models
                ]
            beliefs = [e.update(prior, vm_pu[None], precision**-0.5) for e in self._estimators]
        mean, variance = beliefs[0].powers
        solved_pu = solver_of(sensors.feeder).solve(as_kva(mean))[0]
        voltage_pu = beliefs[0].vm_pu[0] * np.exp(1j * np.angle(solved_pu))
        nodes, neutrals = self._neutrals.nodes, self._neutrals.of_node[self._neutrals.nodes]
        # Where there is a neutral, the phases stand on it.
        across = self._neutrals.to_neutral(solved_pu)[nodes]
        to_neutral = beliefs[-1].vm_pu[0, nodes] * np.exp(1j * np.angle(across))
        voltage_pu[nodes] = (solved_pu[neutrals] + to_neutral) * sensors.feeder.live[nodes]
        std_pu = np.append(beliefs[0].vm_std_pu[0], beliefs[-1].vm_std_pu[0, nodes])
        return voltage_pu, std_pu, mean[0], variance[0]
