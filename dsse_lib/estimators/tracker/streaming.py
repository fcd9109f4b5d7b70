"""The tracker as users call it: readings tables in, estimates out."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsse_lib.errors import InputError
from dsse_lib.estimators.result import Estimate, chunk_steps
from dsse_lib.estimators.tracker.filter import Filter
from dsse_lib.estimators.tracker.options import Options
from dsse_lib.estimators.tracker.record import Record, batches
from dsse_lib.estimators.tracker.timeline import Timeline
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.stream import Stream
from dsse_lib.readings.table import as_table


class Tracker:
    """Follows a feeder's state as readings arrive, in constant memory.

    No option needs setting; they are for experiments. `without` names ingredients to leave out:
    "learning", "sharing", "co-movement", "daily shape", "jumps", "screening" or "source". `exact`
    chooses between the whole covariance and the structured one for large feeders; by default the
    feeder's size does. `change_covariance` (2L, 2L) replaces the learned model by a random walk of
    x = [p_kw; q_kvar] with that covariance per minute.
    """

    def __init__(
        self,
        feeder: Feeder,
        *,
        without: Iterable[str] | str = (),
        exact: bool | None = None,
        change_covariance: ArrayLike | None = None,
    ) -> None:
        if not isinstance(feeder, Feeder):
            raise InputError("The feeder must be a Feeder; load it with load_feeder first.")
        options = Options.check(len(feeder.injections), without, exact, change_covariance)
        self.feeder = feeder
        self._sensors = Sensors(feeder, [])
        self._timeline = Timeline(Filter(self._sensors, options))
        self._alarms = 0
        self._now: pd.Timestamp | None = None
        self._pending: pd.DataFrame | None = None

    def update(self, readings: pd.DataFrame) -> Estimate:
        """Use the readings of one instant, or of several, and return the estimate at those times.

        Readings from before the last update are late: they correct the present estimate. One whose
        `received` time is still to come waits until then. If a reading is refused, none is used.
        """
        return Estimate.join(self._chunks(readings))

    def change_std(self, minutes: float) -> NDArray:
        """Return how far each of x = [p_kw; q_kvar] (2L,) moves on its own in so many minutes.

        It is a standard deviation under the model learned so far, without what loads share.
        """
        return np.sqrt(self._timeline.filter.model.dynamics.change_variance(minutes))

    def _stream(self, readings: pd.DataFrame) -> Stream:
        table = as_table(readings)
        if self._now is None and table.empty:
            raise InputError("There are no readings with a value, so there is no time to estimate.")
        if self._now is not None and len(table):
            if (table["time"].dt.tz is None) != (self._now.tz is None):
                raise InputError("Give every update's times with a time zone, or all without.")
            if self._pending is not None and len(self._pending):
                table = pd.concat([self._pending, table], ignore_index=True)
        elif self._pending is not None:
            table = self._pending
        return Stream(self.feeder, table, self._sensors, self._now)

    def _chunks(self, readings: pd.DataFrame) -> Iterator[Estimate]:
        stream = self._stream(readings)
        self._sensors, self._now, self._pending = stream.sensors, stream.times[-1], stream.pending
        self._timeline.meet(stream.sensors)
        steps = batches(stream)
        for start in range(0, len(stream), chunk_steps(self.feeder)):
            record = Record(stream, start, self._alarms)
            for _ in range(min(chunk_steps(self.feeder), len(stream) - start)):
                judgement = self._timeline.step(*next(steps))
                state = self._timeline.filter
                record.add(judgement, state.fit.alarm, state.point, *state.deviations())
            self._alarms = record.alarms
            yield record.estimate()


def run(
    feeder: Feeder,
    readings: pd.DataFrame,
    without: Iterable[str] | str = (),
    exact: bool | None = None,
    change_covariance: ArrayLike | None = None,
) -> Iterator[Estimate]:
    """Return the tracker's estimates a few steps at a time. `Tracker` describes the options."""
    tracker = Tracker(feeder, without=without, exact=exact, change_covariance=change_covariance)
    return tracker._chunks(readings)
