"""The tracker as users call it: readings tables in, estimates out."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsse_lib.errors import InputError
from dsse_lib.estimators.result import Estimate, chunk_steps
from dsse_lib.estimators.tracker.filter import Filter
from dsse_lib.estimators.tracker.forecast import look_ahead
from dsse_lib.estimators.tracker.options import Options
from dsse_lib.estimators.tracker.record import Context, Record, batches
from dsse_lib.estimators.tracker.timeline import Timeline
from dsse_lib.network.feeder import Feeder, check_feeder
from dsse_lib.readings.checks import Watch
from dsse_lib.readings.duplicates import MARK, find_duplicates, marks_of
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.sides import with_usual_sides
from dsse_lib.readings.stream import Stream
from dsse_lib.readings.table import as_table, stacked
from dsse_lib.readings.time_grid import StepLike, as_step, on_grid

_SHARED_BUS = "several voltmeters on one bus"


class Tracker:
    """Follows a feeder's state as readings arrive, in constant memory.

    `step`, as "15min", estimates on that grid of times, whatever the meters' clocks say.

    No other option needs setting; they are for experiments. `without` names ingredients to leave
    out: "learning", "sharing", "co-movement", "daily shape", "jumps", "screening", "source", "taps"
    or "offsets". `exact` chooses between the whole covariance and the structured one for large
    feeders; by default the feeder's size does. `change_covariance` (2L, 2L) replaces the learned
    model by a random walk of x = [p_kw; q_kvar] with that covariance per minute.
    """

    def __init__(
        self,
        feeder: Feeder,
        *,
        without: Iterable[str] | str = (),
        exact: bool | None = None,
        change_covariance: ArrayLike | None = None,
        step: StepLike | None = None,
    ) -> None:
        check_feeder(feeder)
        options = Options.check(len(feeder.injections), without, exact, change_covariance)
        self.feeder, self._step = feeder, None if step is None else as_step(step)
        self._sensors = Sensors(feeder, [])
        self._timeline = Timeline(Filter(self._sensors, options))
        self._told: set[str] = set()
        self._now: pd.Timestamp | None = None
        self._pending: pd.DataFrame | None = None
        self._recent = np.zeros(0, MARK)  # the readings of the steps that are kept
        self._watch: Watch | None = None

    def update(self, readings: pd.DataFrame) -> Estimate:
        """Use the readings of one instant, or of several, and return the estimate at those times.

        Readings from before the last update are late: they correct the present estimate. One whose
        `received` time is still to come waits until then. A recent one that is sent again is
        used once, and refused if its value differs. If a reading is refused, none is used. What
        looks like a wrong unit or sign gives one warning.
        """
        table = with_usual_sides(self.feeder, as_table(readings, keep_index=True))
        has_zone = table["time"].dt.tz is not None
        if self._now is not None and len(table) and has_zone != (self._now.tz is not None):
            raise InputError("Give every update's times with a time zone, or all without.")
        marks = marks_of(table)
        earlier = self._recent[np.isin(self._recent["taken_ns"], marks["taken_ns"])]
        is_copy, caution = find_duplicates(table, marks, earlier)
        stream = self._stream(table[~is_copy] if is_copy.any() else table)
        if caution and _SHARED_BUS not in self._told:
            self._told.add(_SHARED_BUS)
            warnings.warn(caution, stacklevel=2)
        self._watch = self._watch or Watch(self.feeder)
        self._watch.add(stream)
        estimate = Estimate.join(self._chunks(stream))
        self._remember(marks[~is_copy], stream.times[-1].value)
        return estimate

    def forecast(self, ahead: StepLike) -> Estimate:
        """Return what to expect at each step of the readings, as far `ahead` as "4h" or "1D".

        The tracker stays as it is. Switches and outages are taken to stay as they are too.
        """
        return look_ahead(self._timeline.filter, self.feeder, self._now, ahead, self._step)

    def change_std(self, minutes: float) -> NDArray:
        """Return how far each of x = [p_kw; q_kvar] (2L,) moves on its own in so many minutes.

        It is a standard deviation under the model learned so far, without what loads share.
        """
        return np.sqrt(self._timeline.filter.model.dynamics.change_variance(minutes))

    def _remember(self, marks: NDArray, now_ns: int) -> None:
        slack_ns = 0 if self._step is None else self._step.value // 2  # by which the grid moves one
        recent = np.concatenate([self._recent, marks])
        recent = recent[recent["taken_ns"] >= self._timeline.oldest_ns - slack_ns]
        # One that has been used comes before any copy, whenever that claims to have been received.
        recent["received_ns"][recent["received_ns"] <= now_ns + slack_ns] = pd.NaT.value
        self._recent = recent

    def _stream(self, table: pd.DataFrame) -> Stream:
        table = table if self._step is None else on_grid(table, self._step)
        if self._now is None and table.empty:
            raise InputError("There are no readings with a value, so there is no time to estimate.")
        if self._pending is not None and (len(self._pending) or table.empty):
            table = stacked([self._pending, table]) if len(table) else self._pending
        return Stream(self.feeder, table, self._sensors, self._now, self._step)

    def _chunks(self, stream: Stream) -> Iterator[Estimate]:
        self._sensors, self._now, self._pending = stream.sensors, stream.times[-1], stream.pending
        self._timeline.extend(stream.sensors)
        steps = batches(stream)
        for start in range(0, len(stream), chunk_steps(self.feeder)):
            record = Record(stream, self._timeline.filter, start, self._told)
            for _ in range(min(chunk_steps(self.feeder), len(stream) - start)):
                judgement = self._timeline.step(*next(steps))
                state = self._timeline.filter
                supply = state.supply.covariance
                variances = state.belief.variances(state.jacobian, supply)
                record.add(Context.of(state, judgement), state.point, supply, variances)
            yield record.estimate(state)


def run(
    feeder: Feeder,
    readings: pd.DataFrame,
    without: Iterable[str] | str = (),
    exact: bool | None = None,
    change_covariance: ArrayLike | None = None,
    step: StepLike | None = None,
) -> Iterator[Estimate]:
    """Return the tracker's estimates a few steps at a time. `Tracker` describes the options."""
    tracker = Tracker(
        feeder, without=without, exact=exact, change_covariance=change_covariance, step=step
    )
    return tracker._chunks(tracker._stream(as_table(readings)))
