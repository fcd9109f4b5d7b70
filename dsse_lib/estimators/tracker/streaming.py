"""The tracker as users call it: readings tables in, estimates out."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsse_lib.errors import InputError
from dsse_lib.estimators.result import PREDICTION_COLUMNS, Estimate, chunk_steps
from dsse_lib.estimators.tracker.batch import Batch
from dsse_lib.estimators.tracker.filter import Filter, Judgement
from dsse_lib.estimators.tracker.options import Options
from dsse_lib.estimators.tracker.screening import REASONS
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
        options = Options.check(len(feeder.injections), without, exact, change_covariance)
        self.feeder = feeder
        self._sensors = Sensors(feeder, [])
        self._timeline = Timeline(Filter(self._sensors, options))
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
            record = Record(stream, start)
            for _ in range(min(chunk_steps(self.feeder), len(stream) - start)):
                judgement = self._timeline.step(*next(steps))
                state = self._timeline.filter
                record.add(state, judgement)
                record.add_state(state.point, *state.deviations())
            yield record.estimate()


def batches(stream: Stream) -> Iterator[tuple[int, Batch]]:
    """Yield each step's time in nanoseconds and the readings that become known then."""
    columns = (stream.table[name].to_numpy() for name in ("value", "sigma", "minutes"))
    whole = Batch(stream.rows, *columns, stream.taken_ns)  # type: ignore[call-arg]
    bounds = stream.bounds.tolist()
    for time_ns, start, stop in zip(
        stream.times.as_unit("ns").asi8, bounds, bounds[1:], strict=False
    ):
        yield int(time_ns), Batch(*(column[start:stop].copy() for column in whole))


class Record:
    """Gathers the steps of a stream, from step `start` on, into an `Estimate`."""

    def __init__(self, stream: Stream, start: int) -> None:
        self._stream, self._start = stream, start
        self._judgements: list[Judgement] = []
        self._states: list[tuple] = []
        self._biases: list[dict[str, Any]] = []

    def add(self, state: Filter, judgement: Judgement) -> None:
        """Note what the filter made of the next step's readings."""
        if state.reports_bias:
            bias_pu = state.fit.bias_pu
            nominal_pu = float(np.abs(self._stream.feeder.source.voltage_pu).mean())
            reason = (
                f"voltages keep reading {100 * abs(bias_pu):.2f} % "
                f"{'above' if bias_pu > 0 else 'below'} the model: a likely tap or model error, "
                "unless the source voltage has moved"
            )
            time = self._stream.times[self._start + len(self._judgements)]
            row = (time, "source", "", "vm_pu", nominal_pu + bias_pu, np.nan, nominal_pu, np.nan)
            self._biases.append(dict(zip(PREDICTION_COLUMNS, (*row, reason), strict=True)))
        self._judgements.append(judgement)

    def add_state(self, point: Any, vm_std_pu: NDArray, x_std: NDArray) -> None:
        """Note the next step's solved state, and the deviations of |v| (N,) and of x (2L,)."""
        feeder = point.sensors.feeder
        self._states.append((feeder, point.voltage_pu, point.demand_kva, vm_std_pu, x_std))

    def estimate(self) -> Estimate:
        """Return what has been noted."""
        stream, steps = self._stream, slice(self._start, self._start + len(self._states))
        feeders, *arrays = zip(*self._states, strict=True)
        voltage_pu, demand_kva, vm_std_pu, x_std = map(np.array, arrays)
        supplied = np.array([feeder.supplied for feeder in feeders])
        p_std_kw, q_std_kvar = (half * supplied for half in np.split(x_std, 2, axis=1))
        vm_std_pu = vm_std_pu.astype(float) * np.array([feeder.live for feeder in feeders])

        expected, std, verdict = map(np.concatenate, zip(*self._judgements, strict=True))
        table = stream.table.iloc[stream.bounds[steps.start] : stream.bounds[steps.stop]]
        predictions = table[list(PREDICTION_COLUMNS[:-3])].assign(
            expected=expected, expected_std=std, reason=np.array(REASONS, object)[verdict]
        )
        if self._biases:
            parts = [predictions, pd.DataFrame(self._biases)]
            predictions = pd.concat([part for part in parts if len(part)])
        return Estimate(
            stream.feeder,
            stream.times[steps],
            voltage_pu,
            demand_kva * supplied,
            vm_std_pu,
            p_std_kw,
            q_std_kvar,
            predictions.reset_index(drop=True),
            feeders,
        )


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
