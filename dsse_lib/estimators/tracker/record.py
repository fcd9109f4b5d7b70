"""From a stream of readings to the filter's steps, and from those steps to an `Estimate`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.estimators.result import PREDICTION_COLUMNS, Estimate
from dsse_lib.estimators.tracker.batch import Batch
from dsse_lib.estimators.tracker.filter import Judgement
from dsse_lib.estimators.tracker.physics import Point
from dsse_lib.estimators.tracker.screening import REASONS
from dsse_lib.estimators.tracker.voltage_watch import Alarm
from dsse_lib.readings.stream import Stream

_BEYOND = "more than the feeder can carry: the estimate stops short of it"


def batches(stream: Stream) -> Iterator[tuple[int, Batch]]:
    """Yield each step's time in nanoseconds and the readings that become known then."""
    values, sigmas, minutes = (stream.table[c].to_numpy() for c in ("value", "sigma", "minutes"))
    whole, bounds = (
        Batch(stream.rows, values, sigmas, minutes, stream.taken_ns),
        stream.bounds.tolist(),
    )
    for step, time_ns in enumerate(stream.times.as_unit("ns").asi8.tolist()):
        yield time_ns, whole.take(slice(bounds[step], bounds[step + 1]))


class Record:
    """Gathers the steps of a stream, from step `start` on. `alarms` have been reported before."""

    def __init__(self, stream: Stream, start: int, alarms: int) -> None:
        self._stream, self._start, self.alarms = stream, start, alarms
        self._judgements: list[Judgement] = []
        self._states: list[tuple] = []
        self._biases: list[tuple] = []
        self._unmet: list[int] = []  # rows of the stream's table

    def add(
        self,
        judgement: Judgement,
        alarm: Alarm,
        point: Point,
        vm_std_pu: NDArray,
        x_std: NDArray,
    ) -> None:
        """Note the next step: its readings, `FitWatch.alarm`, its state and the deviations."""
        if alarm.number > self.alarms:
            self.alarms, bias_pu = alarm.number, alarm.bias_pu
            filed_pu = float(np.abs(self._stream.feeder.source.voltage_pu).mean())
            reason = alarm.reason(self._stream.sensors.keys)
            time = self._stream.times[self._start + len(self._states)]
            self._biases.append(
                (time, "source", "", "vm_pu", filed_pu + bias_pu, np.nan, filed_pu, np.nan, reason)
            )
        if not point.feasible:
            self._note_unmet(point)
        self._judgements.append(judgement)
        feeder = point.sensors.feeder
        self._states.append((feeder, point.voltage_pu, point.demand_kva, vm_std_pu, x_std))

    def _note_unmet(self, point: Point) -> None:
        """Note the powers and currents that a power flow without a solution has left unmet."""
        stream, step = self._stream, self._start + len(self._states)
        index = np.arange(*stream.bounds[step : step + 2])
        rows, table = stream.rows[index], stream.table.iloc[index]
        short = table["value"].abs() - np.abs(point.values[rows]) > 5 * table["sigma"]
        self._unmet += index[short & table["quantity"].isin(("p_kw", "q_kvar", "i_a"))].tolist()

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
        reason = np.array(REASONS, object)[verdict]
        reason[table.index.isin(self._unmet) & (reason == "")] = _BEYOND
        predictions = table[list(PREDICTION_COLUMNS[:-3])].assign(
            expected=expected, expected_std=std, reason=reason
        )
        if self._biases:
            parts = [predictions, pd.DataFrame(self._biases, columns=list(PREDICTION_COLUMNS))]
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
