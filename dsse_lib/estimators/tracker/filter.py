"""One step of the tracker: predict, update, learn."""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.batch import MINUTE_NS, Batch, Windows
from dsse_lib.estimators.tracker.belief import Belief
from dsse_lib.estimators.tracker.dense import DenseBelief
from dsse_lib.estimators.tracker.dynamics import N_PARTS
from dsse_lib.estimators.tracker.history import History
from dsse_lib.estimators.tracker.layout import Layout
from dsse_lib.estimators.tracker.learning import Model, Step
from dsse_lib.estimators.tracker.meters import Meters
from dsse_lib.estimators.tracker.offsets import Offsets
from dsse_lib.estimators.tracker.options import Options
from dsse_lib.estimators.tracker.physics import Point
from dsse_lib.estimators.tracker.screening import SETTING
from dsse_lib.estimators.tracker.structured import StructuredBelief
from dsse_lib.estimators.tracker.supply import Supply
from dsse_lib.estimators.tracker.trial import Trial
from dsse_lib.estimators.tracker.update import Judgement, Updater
from dsse_lib.readings.clock import Clock
from dsse_lib.readings.sensors import Sensors


class Filter:
    """The `belief` after the last step, and the estimate as a solved `point`."""

    def __init__(self, sensors: Sensors, options: Options) -> None:
        self.layout = layout = Layout(sensors.feeder)
        form = DenseBelief if options.is_exact(layout.n_devices) else StructuredBelief
        self.belief: Belief = form(layout)
        self.model = Model(self.belief, options)
        self.belief.predict(np.zeros(N_PARTS), np.ones(N_PARTS), self.model.dynamics.start())
        self.supply = Supply(layout, sensors.feeder, options)
        self.offsets = Offsets(layout, options)
        self.updater = Updater(self.model, self.supply, self.offsets, options)
        self.point = Point(layout, sensors, layout.nominal, self.belief.extras.copy())
        self.jacobian = self.belief.jacobian_type(self.point)
        self.history = History()
        self.time_ns: int | None = None
        self._clock, self._shortest_min = Clock(), np.inf
        self._take_on(sensors)

    @property
    def step_min(self) -> float:
        """The usual time between steps, or 0 before the second."""
        return self._clock.step_min or self._clock.mean_gap_min

    def extend(self, sensors: Sensors) -> None:
        """Take on more sensors, which begin with the present ones."""
        if len(sensors.keys) > len(self.point.sensors.keys):
            sensors = sensors.on(self.point.sensors.feeder)
            self.point, self.jacobian = self.point.seen_by(sensors), self.jacobian.seen_by(sensors)
            self._take_on(sensors)

    def _take_on(self, sensors: Sensors) -> None:
        self._meters = Meters(self.layout, sensors)
        self.belief.extend(self.offsets.extend(self._meters))
        self.updater.extend(self._meters)

    def aligned(self, time_ns: int, batch: Batch) -> tuple[int, Batch]:
        """Return readings at the last step's time, if only their meters' clocks set them apart."""
        minute, is_setting = time_ns / MINUTE_NS, self._meters.sensors.is_setting
        if self.time_ns is None or not self._clock.is_same_step(minute, batch.rows, is_setting):
            return time_ns, batch
        return self.time_ns, batch.by(self.time_ns)

    def step(self, time_ns: int, batch: Batch) -> Judgement:
        """Move on to a later time, and use readings taken then or before, oldest first."""
        gap_min = 0.0 if self.time_ns is None else (time_ns - self.time_ns) / MINUTE_NS
        self.time_ns, minute, belief = time_ns, time_ns / MINUTE_NS, self.belief
        self._clock.note(minute, batch.rows)
        judgement = Judgement.blank(len(batch.rows))
        measured = self._switch(batch, judgement).nonzero()[0]
        batch = batch.take(measured)

        decay, renewal = self.model.predict(belief, gap_min, self._clock.step_min)
        of_supply = self.supply.process_noise(gap_min, self.point.sensors, batch.rows)
        of_offsets = self.offsets.process_noise(gap_min, batch, self.jacobian)
        belief.drift(np.concatenate([of_supply, of_offsets]), self.supply.reset)

        trial = Trial(belief, self.model, self._meters, minute, batch, self._windows(batch))
        trial.linearise(self.jacobian, self.point)
        gain, verdicts, used = self.updater.update(belief, trial)
        for whole, part in zip(judgement, verdicts, strict=True):
            whole[measured] = part
        self.point, self.jacobian = trial.point, trial.jacobian
        if self.jacobian.is_stale(self.point, batch.rows):
            self.jacobian = belief.jacobian_type(self.point)

        self.supply.learn()
        gains = [*filter(None, (gain, self.offsets.learn(belief, self.jacobian, self.point)))]
        self.last_step = Step(minute, decay, renewal, gains, used.rows, used.values)
        self.history.note(minute, self.point, self.supply, belief)
        self.model.learn(self.last_step, self._meters, belief)
        return judgement

    def _switch(self, batch: Batch, judgement: Judgement) -> NDArray:
        """Apply reported settings and outages; return which readings are left for the update."""
        is_setting, before = self._meters.sensors.is_setting[batch.rows], self.point
        expected, possible, self.point = self.supply.switch(batch, is_setting, before)
        judgement.expected[is_setting] = expected
        judgement.verdict[is_setting] = SETTING * ~possible
        if self.point.sensors.feeder.live is not before.sensors.feeder.live:
            self.jacobian = self.belief.jacobian_type(self.point)
            self._take_on(self.point.sensors)
        return ~is_setting & (not self.supply.outages.is_total)

    def _windows(self, batch: Batch) -> Windows | None:
        dynamics, is_flow = self.model.dynamics, self._meters.sensors.is_flow[batch.rows]
        self._shortest_min = np.minimum.reduce(batch.minutes[is_flow], initial=self._shortest_min)
        # Where every meter averages over a whole step, the state is that step's average.
        resolution_min = min(self._shortest_min, dynamics.step_min or np.inf)
        minutes = np.maximum(batch.minutes - resolution_min, 0)
        lag_min = (self.time_ns - batch.taken_ns) / MINUTE_NS
        return Windows.find(minutes, lag_min, dynamics.time_constants_min)
