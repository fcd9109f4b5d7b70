"""One step of the tracker: predict, screen the readings, allow for jumps, update, learn."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.batch import MINUTE_NS, Batch, Windows
from dsse_lib.estimators.tracker.dense import DenseBelief
from dsse_lib.estimators.tracker.dynamics import LEVEL, N_PARTS, SLOW, transition
from dsse_lib.estimators.tracker.jumps import COMMON_SHARES, Jumps
from dsse_lib.estimators.tracker.layout import Layout
from dsse_lib.estimators.tracker.learning import Model, Step
from dsse_lib.estimators.tracker.meters import NONE, Meters
from dsse_lib.estimators.tracker.options import Options
from dsse_lib.estimators.tracker.physics import Point
from dsse_lib.estimators.tracker.screening import SETTING, TRUSTED, Screen
from dsse_lib.estimators.tracker.structured import StructuredBelief
from dsse_lib.estimators.tracker.surge import Surge
from dsse_lib.estimators.tracker.voltage_watch import FitWatch, SourceWatch
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.stream import apply_settings, is_possible_setting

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
        self._without, self._learns = options.without, "learning" not in options.without
        kind = DenseBelief if options.is_exact(layout.n_units) else StructuredBelief
        self.model = Model(layout, options.without, kind.most_found)
        dynamics = self.model.dynamics
        if options.change_covariance is not None:
            dynamics.impose(options.change_covariance)
        self.belief: Any = kind(dynamics.start())
        self.point = Point(layout, sensors, layout.nominal)
        self.slopes = kind.slopes_type(self.point)
        self.fit = FitWatch()
        self.time_ns: int | None = None
        self._screen, self._watches = Screen(), [SourceWatch(kind.patience) for _ in range(2)]
        self._screen.meet(sensors)
        self._meters = Meters(layout, sensors)
        self._jumps, self.surge = Jumps(layout), Surge(layout)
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
        self.time_ns = time_ns
        decay, renewal = transition(gap_min, dynamics.time_constants_min)
        level = self.belief.mean[LEVEL].copy()
        self.belief.predict(decay, renewal, dynamics.noise)
        self.surge.fade()
        if self.model.baseline.shape is None and self._learns:
            self.belief.mean[LEVEL] = level  # the feeder file's powers are nothing to return to

        judgement = None
        is_setting = self._meters.is_setting[batch.rows]
        if np.count_nonzero(is_setting):
            judgement = self._switch(batch, is_setting)
            batch = batch.take(~is_setting)
        update, rows, values = None, batch.rows, batch.values
        if len(rows):
            update, measured = self._update(minute, batch)
            if np.count_nonzero(measured.verdict):
                rows, values = (a[measured.verdict == TRUSTED] for a in (rows, values))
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
        of_voltage, of_power = self.surge.widened(*self.belief.variances(self.slopes))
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
        if (
            not self._shortest_min
            and batch.taken_ns[0] == self.time_ns
            and not np.count_nonzero(batch.minutes)
        ):
            return None
        if self._shortest_min:
            of_power = batch.minutes[self._meters.is_power[batch.rows]]
            self._shortest_min = min(self._shortest_min, of_power.min(initial=np.inf))
        # Where every meter averages over a whole step, the state is that step's average.
        resolution_min = min(self._shortest_min, dynamics.step_min or np.inf)
        minutes = np.maximum(batch.minutes - resolution_min, 0) if resolution_min else batch.minutes
        lag_min = (self.time_ns - batch.taken_ns) / MINUTE_NS
        return Windows.find(minutes, lag_min, dynamics.time_constants_min)

    def _update(self, minute: float, batch: Batch) -> tuple[Any, Judgement]:
        rows, sensors, baseline = batch.rows, self.point.sensors, self.model.baseline
        windows = self._windows(batch)
        prior = baseline.at(minute) + self.belief.mean.sum(axis=0)
        seen = prior[None]
        if windows is not None:
            past = [baseline.at(minute - ago) for ago in windows.middle_min]
            seen = np.array(past) + windows.weights @ self.belief.mean
        noise_variance = batch.sigmas**2
        if self.fit.misfit_pu2:
            misfit = self.fit.misfit_pu2 * sensors.size[rows] ** 2
            noise_variance = noise_variance + sensors.is_voltage[rows] * misfit
        trial = _Trial(batch, windows, seen, noise_variance)
        self._look(trial)
        trial.innovation = self._innovation(trial)
        expected, std = batch.values - trial.innovation, np.sqrt(trial.variance + noise_variance)

        verdict = np.zeros(len(rows), int)
        if "screening" not in self._without:
            verdict = self._screen.judge(batch, expected, std, lambda own: self._effect(trial, own))
        if "jumps" not in self._without:
            self._allow_for_jumps(trial, verdict == TRUSTED)
        if "screening" not in self._without:
            widened = np.sqrt(trial.variance + noise_variance)
            self._screen.mark_outliers(verdict, batch, trial.innovation, widened)
        trusted = verdict == TRUSTED
        if "source" not in self._without:
            self._allow_for_source(trial, trusted)
        self._iterate(trial, prior, trusted, tolerance=np.maximum(0.5 * batch.sigmas, 0.002 * std))
        self._check_fit(trial, trusted)
        if np.count_nonzero(verdict):
            sound = self._screen.deviation_if_sound(batch, expected) ** 2 - batch.sigmas**2
            std = np.where(trusted, std, np.sqrt(np.maximum(std**2 + sound, 0)))
        return trial.look.commit(), Judgement(expected, std, verdict)

    def _look(self, trial: "_Trial") -> None:
        noise = self.model.dynamics.noise
        trial.look = self.belief.look(self.slopes, trial.batch.rows, trial.windows, noise)
        trial.variance = trial.look.variance()

    def _innovation(self, trial: "_Trial") -> NDArray:
        """Return readings less the prior's, by the power flow linearised at the present point."""
        rows = trial.batch.rows
        moved = self.slopes.readings(rows, (trial.seen - self.point.channels).T)
        moved = (
            moved[:, 0] if len(trial.seen) == 1 else moved[np.arange(len(rows)), trial.windows.of]
        )
        return self.point.sensors.residual(
            rows, trial.batch.values, self.point.values[rows] + moved
        )

    def _effect(self, trial: "_Trial", chosen: NDArray) -> NDArray:
        """Return how far all readings (m,) would move if the chosen units' own ones were true."""
        rows, change = trial.batch.rows, np.zeros((self.layout.n_channels, 1))
        own = chosen & (self._meters.channel[rows] != NONE)
        moved = trial.innovation[own] / self._meters.slope[rows[own]]
        change[self._meters.channel[rows[own]], 0] = moved
        return self.slopes.readings(rows, change)[:, 0]

    def _allow_for_jumps(self, trial: "_Trial", trusted: NDArray) -> None:
        channels = self._meters.channel[trial.batch.rows]
        own = (trusted & (channels != NONE)).nonzero()[0]
        if not len(own):
            return
        noise, slope = self.model.dynamics.noise, self._meters.slope[trial.batch.rows[own]]
        channels, moved = channels[own], trial.innovation[own] / slope

        def variance() -> NDArray:
            return (trial.variance + trial.noise_variance)[own] / slope**2

        spread = variance()
        self.surge.note(channels, moved**2 / spread)
        if "sharing" not in self._without and (
            common := self._jumps.common(channels, moved, spread, noise)
        ):
            for direction, added, surprise in common:
                self.belief.widen_along(noise.directions[:, direction], added * COMMON_SHARES)
                self.model.note_common_jump(direction, surprise)
            self._look(trial)
            spread = variance()
        if jumped := self._jumps.own(channels, moved, spread, self.model.shares):
            channels, by_part, surplus = jumped
            trial.look.widen(channels, by_part)
            trial.variance = trial.look.variance()
            self.model.note_jumps(channels, surplus)

    def _allow_for_source(self, trial: "_Trial", trusted: NDArray) -> None:
        rows, sensors = trial.batch.rows, self.point.sensors
        for channel, of_kind in ((-2, sensors.is_voltage), (-1, sensors.is_angle)):
            among = (of_kind[rows] & trusted).nonzero()[0]
            if not len(among):
                continue
            unit = sensors.size[rows[among]] if channel == -2 else 180 / np.pi
            square = unit * unit
            added, surprise = self._watches[channel].shift(
                trial.innovation[among] / unit,
                trial.variance[among] / square,
                trial.noise_variance[among] / square,
            )
            if added:
                channels = np.array([self.layout.n_channels + channel])
                trial.look.widen(channels, added * np.eye(N_PARTS)[:, [LEVEL]])
                self.model.note_jumps(channels, np.array([surprise]))

    def _iterate(
        self, trial: "_Trial", prior: NDArray, trusted: NDArray, tolerance: NDArray
    ) -> None:
        """Update until the AC power flow at the estimate agrees with the linear model used."""
        trial.look.weigh(trial.noise_variance, trusted)
        checked = trusted & ~self.point.sensors.is_direct[trial.batch.rows]
        for iteration in range(_ITERATIONS):
            self._move_to(prior + trial.look.change(trial.innovation))
            if (
                not np.count_nonzero(checked)
                or not self.point.feasible
                or iteration == _ITERATIONS - 1
            ):
                return
            again = self._innovation(trial)
            if not np.count_nonzero(checked & (np.abs(again - trial.innovation) > tolerance)):
                return
            if iteration % 2 or self.slopes.is_stale(self.point):
                self.slopes = self.belief.slopes_type(self.point)
                self._look(trial)
                trial.look.weigh(trial.noise_variance, trusted)
                again = self._innovation(trial)
            trial.innovation = again

    def _check_fit(self, trial: "_Trial", trusted: NDArray) -> None:
        batch, sensors = trial.batch, self.point.sensors
        fitted = trusted & sensors.is_voltage[batch.rows]
        if trial.windows is not None:
            fitted &= trial.windows.middle_min[trial.windows.of] == 0
        rows = batch.rows[fitted]
        if len(rows):
            size = sensors.size[rows]
            self._source_is_metered = self._source_is_metered or bool(
                np.count_nonzero(self._meters.at_source[rows])
            )
            self.fit.note(
                rows,
                (batch.values[fitted] - self.point.values[rows]) / size,
                (batch.sigmas[fitted] / size) ** 2,
                0.0 if self._source_is_metered else self.point.channels[-2],
            )


@dataclass(eq=False)
class _Trial:
    """One update in the making. Arrays are (m,), but `seen` is each window's prior, (W, C)."""

    batch: Batch
    windows: Any
    seen: NDArray
    noise_variance: NDArray
    look: Any = None
    variance: NDArray = field(init=False)
    innovation: NDArray = field(init=False)
