"""Late readings: go back to when they were taken, and filter forward again."""

from copy import deepcopy

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.batch import MINUTE_NS, Batch
from dsse_lib.estimators.tracker.dense import DenseBelief
from dsse_lib.estimators.tracker.filter import Filter, Judgement
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.table import SETTINGS

_CHECKPOINT_STEPS, _CHECKPOINTS = 100, 4
# Each step earns the right to repeat so many, so that constant lateness has a bounded cost.
_REPEATS_EXACT, _REPEATS_STRUCTURED = 20, 2
_MOST_CREDIT = 2 * _CHECKPOINT_STEPS * _CHECKPOINTS


class Timeline:
    """A `filter`, with copies of it from a few hundred steps back and the readings since.

    A reading that is older than these, or that would cost more repeats than have been earned, is
    used at once, as a reading of the past that says less of the present (`dynamics.look_back`).
    """

    def __init__(self, start: Filter) -> None:
        self.filter, self._sensors = start, start.point.sensors
        self._steps: dict[int, tuple[int, Batch]] = {}
        self._count = 0
        self._copies = {0: deepcopy(start)}  # the filter before the step with that number
        exact = isinstance(start.belief, DenseBelief)
        self._earned = _REPEATS_EXACT if exact else _REPEATS_STRUCTURED
        self._credit = _MOST_CREDIT

    def meet(self, sensors: Sensors) -> None:
        """Take on more sensors, which begin with the present ones."""
        self._sensors = sensors
        self.filter.meet(sensors)

    def step(self, time_ns: int, batch: Batch) -> Judgement:
        """Use the readings that have become known, oldest first. `time_ns` may be the last one."""
        last_ns = self.filter.time_ns
        self._credit = min(self._credit + self._earned, _MOST_CREDIT)
        is_late = last_ns is not None and len(batch.rows) > 0 and batch.taken_ns[0] <= last_ns
        first_new = self._count
        if time_ns != last_ns:
            self._steps[self._count] = (time_ns, batch.take(slice(0)) if is_late else batch)
            self._count += 1
        if is_late:
            judgement = self._repeat(batch, first_new)
        elif time_ns != last_ns:
            judgement = self._run(first_new)
        else:
            judgement = Judgement.blank(0)
        if self._count % _CHECKPOINT_STEPS == 1:
            self._forget()
        return judgement

    def _run(self, number: int, keep_copy: bool = False) -> Judgement:
        if keep_copy or (number and number % _CHECKPOINT_STEPS == 0):
            self._copies[number] = deepcopy(self.filter)
        return self.filter.step(*self._steps[number])

    def _forget(self) -> None:
        oldest = self._count - 1 - _CHECKPOINT_STEPS * (_CHECKPOINTS - 1)
        self._copies = {n: kept for n, kept in self._copies.items() if n >= oldest}
        self._steps = {n: step for n, step in self._steps.items() if n >= oldest}

    def _repeat(self, batch: Batch, first_new: int) -> Judgement:
        """Put each reading in the first step at or after its time, and run those steps again."""
        last, oldest = self._count - 1, min(self._steps)
        home = oldest + np.searchsorted([time for time, _ in self._steps.values()], batch.taken_ns)
        reach = min((n for n in self._copies if last - n <= self._credit), default=last)
        too_old = (home < reach) | (batch.taken_ns < self._steps[oldest][0]) & (oldest > 0)
        merged, source = _merge(
            batch, too_old & ~np.isin(self._sensors.quantity[batch.rows], SETTINGS)
        )
        homes = np.zeros(len(merged.rows), int)
        homes[source] = np.where(too_old, last, home)

        first = start = int(homes.min())
        if first < first_new:
            start = max(n for n in self._copies if n <= first)
            self.filter = deepcopy(self._copies[start])
            self.filter.meet(self._sensors)
            self._credit -= last - start
            self._copies = {
                n: kept
                for n, kept in self._copies.items()
                if n <= start and not n % _CHECKPOINT_STEPS
            }
        keys = self._sensors.keys
        judgement = Judgement.blank(len(homes))
        for number in range(start, last + 1):
            time_ns, known = self._steps[number]
            new = np.flatnonzero(homes == number)
            if len(new):
                # In the order that they would have had on time, to give the same result.
                both = known.joined(merged.take(new))
                names = [
                    (t, keys[r], v)
                    for t, r, v in zip(both.taken_ns, both.rows, both.values, strict=True)
                ]
                order = np.array(sorted(range(len(names)), key=names.__getitem__))
                self._steps[number] = (time_ns, both.take(order))
            # Readings that are always equally late will next come back to here.
            result = self._run(number, keep_copy=number == first < first_new)
            if len(new):
                for whole, part in zip(judgement, result, strict=True):
                    whole[new] = part[np.argsort(order)[len(known.rows) :]]
        return Judgement(*(column[source] for column in judgement))


def _merge(batch: Batch, which: NDArray) -> tuple[Batch, NDArray]:
    """Replace each sensor's readings among `which` by their mean over the time that they span.

    Returns the readings, and where each of the given ones is among them.
    """
    if not which.any():
        return batch, np.arange(len(which))
    old = batch.take(which)
    rows, group, count = np.unique(old.rows, return_inverse=True, return_counts=True)
    end_ns, start_min = np.full(len(rows), np.iinfo(np.int64).min), np.full(len(rows), np.inf)
    np.maximum.at(end_ns, group, old.taken_ns)
    np.minimum.at(start_min, group, (old.taken_ns - end_ns[group]) / MINUTE_NS - old.minutes)
    values = np.bincount(group, old.values) / count
    sigmas = np.sqrt(np.bincount(group, old.sigmas**2)) / count
    source = np.zeros(len(which), int)
    source[which], source[~which] = group, len(rows) + np.arange(np.count_nonzero(~which))
    return Batch(rows, values, sigmas, -start_min, end_ns).joined(batch.take(~which)), source
