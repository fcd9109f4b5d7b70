"""One step of the tracker: predict, screen the readings, allow for jumps, update, learn."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.batch import MINUTE_NS, Batch, Windows
from dsse_lib.estimators.tracker.dense import DenseBelief
from dsse_lib.estimators.tracker.dynamics import LEVEL, N_PARTS, SLOW, X, transition
from dsse_lib.estimators.tracker.layout import Layout
from dsse_lib.estimators.tracker.learning import Model, Step
from dsse_lib.estimators.tracker.meters import NONE, Meters
from dsse_lib.estimators.tracker.options import Options
from dsse_lib.estimators.tracker.physics import Point
from dsse_lib.estimators.tracker.screening import OUTLIER, SETTING, TRUSTED, Screen
from dsse_lib.estimators.tracker.structured import StructuredBelief
from dsse_lib.estimators.tracker.voltage_watch import FitWatch, SourceWatch
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.stream import apply_settings, is_possible_setting

_JUMP_SIGMAS = X.get("jump", 2.0)  # a larger surprise in a load's own meter is that load's own jump
_JUMP_SHARES = np.array(X.get("js", [0.7, 0.3, 0.0]))
_REPEATED_JUMP_SHARES = np.array(X.get("js2", [0.2, 0.7, 0.1]))
_LARGEST_SURPLUS = X.get("surplus", 100.0)
_ITERATIONS = 6


class Judgement(NamedTuple):
    """What was expected of m readings before they were used, and the verdict on each; all (m,)."""

    expected: NDArray
    std: NDArray  # the sensor's noise included
    verdict: NDArray  # index in `screening.REASONS`

    @classmethod
    def blank(cls, count: int) -> "Judgement":
        """Return a judgement to be filled in."""
        return cls(np.full(count, np.nan), np.full(count, np.nan), np.zeros(count, int))


class Filter:
    """The belief about a feeder's powers after the last step, with `point` its solved mean."""

    def __init__(self, sensors: Sensors, options: Options) -> None:
        self.layout = layout = Layout(sensors.feeder)
        self._without = options.without
        self.model = Model(layout, options.without)
        dynamics = self.model.dynamics
        if options.change_covariance is not None:
            dynamics.impose(options.change_covariance)
        kind = DenseBelief if options.is_exact(layout.n_units) else StructuredBelief
        self.belief: Any = kind(dynamics.start())
        self.point = Point(layout, sensors, layout.nominal)
        self.slopes = kind.slopes_type(self.point)
        self.fit = FitWatch()
        self.reports_bias = False
        self.time_ns: int | None = None
        self._screen, self._watches = Screen(), (SourceWatch(), SourceWatch())
        self._screen.meet(sensors)
        self._meters = Meters(layout, sensors)
        self._last_jump = np.zeros(layout.n_channels)
        self._shortest_min = np.inf
        self._source_is_metered = False
        self._setting_ns: dict[int, int] = {}

    def meet(self, sensors: Sensors) -> None:
        """Take on more sensors, which begin with the present ones."""
        if len(sensors.keys) > len(self.point.sensors.keys):
            sensors = sensors.on(self.point.sensors.feeder)
            self.point, self.slopes = self.point.seen_by(sensors), self.slopes.seen_by(sensors)
            self._meters = Meters(self.layout, sensors)
            self._screen.meet(sensors)

    def step(self, time_ns: int, batch: Batch) -> Judgement:
        """Move on to a later time, and use readings taken then or before, oldest first."""
        dynamics, minute = self.model.dynamics, time_ns / MINUTE_NS
        gap_min = 0.0 if self.time_ns is None else (time_ns - self.time_ns) / MINUTE_NS
        if gap_min and not dynamics.step_min:
            dynamics.note_step(gap_min)
        self.time_ns, self.reports_bias = time_ns, False
        decay, renewal = transition(gap_min, dynamics.time_constants_min)
        self.belief.predict(decay, renewal, dynamics.noise)

        judgement = None
        is_setting = self._meters.is_setting[batch.rows]
        if is_setting.any():
            judgement = self._switch(batch, is_setting)
            batch = batch.take(~is_setting)
        update, rows, values = None, batch.rows, batch.values
        if len(rows):
            update, measured = self._update(minute, batch)
            trusted = measured.verdict == TRUSTED
            rows, values = rows[trusted], values[trusted]
            if judgement is None:
                judgement = measured
            else:
                for whole, part in zip(judgement, measured, strict=True):
                    whole[~is_setting] = part
        else:
            self._move_to(self.model.baseline.at(minute) + self.belief.mean.sum(axis=0))
        if self.slopes.is_stale(self.point):
            self.slopes = self.belief.slopes_type(self.point)
        self.last_step = Step(minute, decay, renewal, update, rows, values)
        self._learn()
        return judgement or Judgement.blank(0)

    def _learn(self) -> None:
        """Learn from the last step. A new baseline leaves the present estimate where it is."""
        baseline, minute = self.model.baseline, self.last_step.minute
        level, before = baseline.level, baseline.at(minute)
        self.model.note(self.last_step, self._meters)
        if baseline.level is not level:
            self.belief.mean[LEVEL] -= baseline.level - level
            self.belief.mean[SLOW] -= baseline.at(minute) - baseline.level - (before - level)

    def deviations(self) -> tuple[NDArray, NDArray]:
        """Return the standard deviations of the voltage magnitudes (N,) and of x (2L,)."""
        of_voltage, of_power = self.belief.variances(self.slopes)
        return np.sqrt(of_voltage + self.fit.misfit_pu2), np.sqrt(of_power)

    def _move_to(self, channels: NDArray) -> None:
        self.point = Point(self.layout, self.point.sensors, channels, self.point)

    def _switch(self, batch: Batch, is_setting: NDArray) -> Judgement:
        """Apply reported taps and switch states. Each is expected to be as it was."""
        sensors = self.point.sensors
        feeder = sensors.feeder
        judgement = Judgement.blank(len(is_setting))
        current = []  # a very late report does not undo a newer one
        for k in np.flatnonzero(is_setting):
            element, _, quantity = sensors.keys[batch.rows[k]]
            branch = feeder.branches[feeder.branch_index[feeder.aliases.get(element, element)]]
            judgement.expected[k] = getattr(branch, quantity)
            judgement.verdict[k] = SETTING * (not is_possible_setting(quantity, batch.values[k]))
            if batch.taken_ns[k] >= self._setting_ns.get(batch.rows[k], batch.taken_ns[k]):
                self._setting_ns[batch.rows[k]] = batch.taken_ns[k]
                current.append(k)
        switched = apply_settings(feeder, sensors, batch.rows[current], batch.values[current])
        if switched is not feeder:
            self.point = Point(self.layout, sensors.on(switched), self.point.channels)
            self.slopes = self.belief.slopes_type(self.point)
            if not np.array_equal(switched.supplied, feeder.supplied):
                self._meters = Meters(self.layout, self.point.sensors)
        return judgement

    def _windows(self, batch: Batch) -> Windows | None:
        dynamics = self.model.dynamics
        if self._shortest_min:
            of_power = batch.minutes[self._meters.is_power[batch.rows]]
            self._shortest_min = min(self._shortest_min, of_power.min(initial=np.inf))
        # Where every meter averages over a whole step, the state is that step's average.
        resolution_min = min(self._shortest_min, dynamics.step_min or np.inf)
        minutes = np.maximum(batch.minutes - resolution_min, 0) if resolution_min else batch.minutes
        lag_min = (self.time_ns - batch.taken_ns) / MINUTE_NS
        return Windows.find(minutes, lag_min, dynamics.time_constants_min)

    def _update(self, minute: float, batch: Batch) -> tuple[Any, Judgement]:
        rows, sensors, belief = batch.rows, self.point.sensors, self.belief
        baseline, noise = self.model.baseline, self.model.dynamics.noise
        windows = self._windows(batch)
        prior = baseline.at(minute) + belief.mean.sum(axis=0)
        if windows is not None:
            past = [baseline.at(minute - ago) for ago in windows.middle_min]
            seen = np.array(past) + windows.weights @ belief.mean

        def expect() -> NDArray:
            """Return the prior's readings, by the power flow linearised at the present point."""
            if windows is None:
                moved = self.slopes.readings(rows, (prior - self.point.channels)[:, None])[:, 0]
            else:
                moved = self.slopes.readings(rows, (seen - self.point.channels).T)
                moved = moved[np.arange(len(rows)), windows.of]
            return self.point.values[rows] + moved

        look, expected = belief.look(self.slopes, rows, windows, noise), expect()
        innovation = sensors.residual(rows, batch.values, expected)
        is_voltage, size = sensors.is_voltage[rows], sensors.size[rows]
        noise_variance = batch.sigmas**2
        if self.fit.misfit_pu2:
            noise_variance = noise_variance + is_voltage * self.fit.misfit_pu2 * size**2
        variance = look.variance()
        std = np.sqrt(variance + noise_variance)
        verdict = np.zeros(len(rows), int)
        if "screening" not in self._without:
            verdict = self._screen.judge(batch, batch.values - innovation, std)
        self._allow_for_surprises(look, batch, innovation, variance, noise_variance, verdict)
        trusted = verdict == TRUSTED

        # An iterated update: the gain is kept for as long as its slopes describe the power flow.
        look.weigh(noise_variance, trusted)
        checked = trusted & ~sensors.is_direct[rows]
        for iteration in range(_ITERATIONS):
            self._move_to(prior + look.change(innovation))
            if not checked.any() or not self.point.feasible:
                break
            again = sensors.residual(rows, batch.values, expect())
            error = np.abs(again - innovation)[checked]
            tolerance = np.maximum(0.5 * batch.sigmas, 0.002 * std)[checked]
            if (error <= tolerance).all() or iteration == _ITERATIONS - 1:
                break
            if iteration % 2 or self.slopes.is_stale(self.point):
                self.slopes = belief.slopes_type(self.point)
                look = belief.look(self.slopes, rows, windows, noise)
                look.weigh(noise_variance, trusted)
                again = sensors.residual(rows, batch.values, expect())
            innovation = again

        fitted = trusted & is_voltage
        if windows is not None:
            fitted &= windows.middle_min[windows.of] == 0
        if fitted.any():
            residual_pu = ((batch.values - self.point.values[rows]) / size)[fitted]
            self._source_is_metered |= bool(self._meters.at_source[rows[fitted]].any())
            source_pu = 0.0 if self._source_is_metered else self.point.channels[-2]
            noise_pu2 = (batch.sigmas / size)[fitted] ** 2
            self.reports_bias = self.fit.note(residual_pu, noise_pu2, source_pu)
        return look.commit(), Judgement(expected, std, verdict)

    def _allow_for_surprises(
        self,
        look: Any,
        batch: Batch,
        innovation: NDArray,
        variance: NDArray,
        noise_variance: NDArray,
        verdict: NDArray,
    ) -> None:
        """Widen the prior where a load or the source has jumped, and mark outliers in `verdict`."""
        rows, sensors = batch.rows, self.point.sensors
        if "jumps" not in self._without and self._widen_loads(
            look, rows, innovation * (verdict == TRUSTED), variance + noise_variance
        ):
            variance = look.variance()
        std = np.sqrt(variance + noise_variance)
        if "screening" not in self._without and (np.abs(innovation) > 5 * std).any():
            verdict[self._screen.outliers(batch, innovation, std) & (verdict == TRUSTED)] = OUTLIER
        if "source" in self._without:
            return
        for channel, of_kind in enumerate((sensors.is_voltage, sensors.is_angle)):
            among = of_kind[rows] & (verdict == TRUSTED)
            if among.any():
                unit = 180 / np.pi if channel else sensors.size[rows[among]]
                added, surprise = self._watches[channel].shift(
                    innovation[among] / unit,
                    variance[among] / unit**2,
                    noise_variance[among] / unit**2,
                )
                if added:
                    shares = np.eye(N_PARTS)[:, [LEVEL]]
                    look.widen(np.array([self.layout.n_channels - 2 + channel]), added * shares)
                    self.model.note_jumps(np.array([-1]), np.array([surprise]))

    def _widen_loads(
        self, look: Any, rows: NDArray, innovation: NDArray, variance: NDArray
    ) -> bool:
        """Give a load that surprises its own meter the variance that makes the surprise ordinary.

        This is one step of a Student's t update. It keeps one home's kettle from moving the rest.
        """
        own = self._meters.channel[rows] != NONE
        if not own.any():
            return False
        channels, slope = self._meters.channel[rows[own]], self._meters.slope[rows[own]]
        moved, variance = innovation[own] / slope, variance[own] / slope**2
        surprise = moved**2 / variance
        # What surprises most meters at once is no load's own.
        limit = _JUMP_SIGMAS**2 * max(
            1.0, np.sort(surprise)[(len(surprise) - 1) // 3] * X.get("common", 1.0)
        )
        jumped = surprise > limit
        before = self._last_jump[channels]
        self._last_jump[channels] = moved * jumped
        if not jumped.any():
            return False
        channels, first = np.unique(channels[jumped], return_index=True)
        which = np.flatnonzero(jumped)[first]
        repeated = before[which] * moved[which] > 0
        shares = np.where(repeated, _REPEATED_JUMP_SHARES[:, None], _JUMP_SHARES[:, None])
        look.widen(channels, shares * (variance * (surprise / limit - 1))[which])
        self.model.note_jumps(channels // 2, np.minimum(surprise[which] - limit, _LARGEST_SURPLUS))
        return True
