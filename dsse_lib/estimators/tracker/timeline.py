"""Late readings: go back to when they were taken, and filter forward again."""

from copy import deepcopy

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.batch import MINUTE_NS, Batch
from dsse_lib.estimators.tracker.filter import Filter
from dsse_lib.estimators.tracker.update import Judgement
from dsse_lib.readings.sensors import Sensors

_CHECKPOINT_STEPS, _CHECKPOINTS = 100, 4  # saved states rely on these
_MOST_CREDIT = 2 * _CHECKPOINT_STEPS * _CHECKPOINTS


class Timeline:
    """A `filter`, with copies of it from a few hundred steps back and the readings since.

    A late reading joins the step in which it was taken, and the steps from there are repeated.
    Until enough repeats have been earned for that, and for good if that step is no longer kept, it
    counts as a reading of the past that says less of the present (`dynamics.look_back`).
    Readings whose clocks run a little behind the others' join the last step in the same way.
    """

    def __init__(self, start: Filter) -> None:
        self.filter, self._sensors = start, start.point.sensors
        self._steps: dict[int, tuple[int, Batch]] = {}
        self._count = 0
        self._copies = {0: deepcopy(start)}  # the filter before the step with that number
        self._due = 0  # the first step that has not been run with the readings that it now has
        self._credit = _MOST_CREDIT

    @property
    def oldest_ns(self) -> int:
        """The time of the oldest step that is kept."""
        return self._steps[min(self._steps)][0]

    def extend(self, sensors: Sensors) -> None:
        """Take on more sensors, which begin with the present ones."""
        self._sensors = sensors
        self.filter.extend(sensors)

    def withdraw(self, rows: NDArray, taken_ns: NDArray) -> None:
        """Take these readings out of the steps at their times, which are then due again."""
        for number, (time_ns, batch) in self._steps.items():
            gone = np.isin(batch.rows, rows[taken_ns == time_ns])
            if gone.any():
                self._steps[number] = (time_ns, batch.take(~gone))
                self._due = min(self._due, number)

    def step(self, time_ns: int, batch: Batch) -> Judgement:
        """Use the readings that have become known, oldest first. `time_ns` may be the last one."""
        last_ns, (time_ns, batch) = self.filter.time_ns, self.filter.aligned(time_ns, batch)
        is_new = time_ns != last_ns
        is_late = last_ns is not None and len(batch.rows) > 0 and batch.taken_ns[0] <= last_ns
        if not (is_new or is_late):
            return Judgement.blank(0)
        if is_new:
            self._forget()
            self._steps[self._count] = (time_ns, batch.take(slice(0)) if is_late else batch)
            self._count += 1
            self._credit = min(self._credit + self.filter.belief.repeats, _MOST_CREDIT)
        last = self._count - 1
        places = self._file(batch) if is_late else None
        if is_new and self._due == last:
            self._due += 1
            judgement = self._run(last, self._steps[last][1])
            return judgement if places is None else judgement.take(places[1])
        start = max(n for n in self._copies if n <= self._due)
        if is_new and self._credit < min(last - start, _MOST_CREDIT):
            merged, source = self._merged(batch, batch.taken_ns < time_ns)
            return self._run(last, merged).take(source)
        self._credit = max(self._credit - (last - start), 0)
        judgements = self._repeat(start)
        if places is None:
            return judgements[-1]
        homes, positions = places
        first_of = np.cumsum([0] + [len(each.verdict) for each in judgements])
        whole = Judgement(*map(np.concatenate, zip(*judgements, strict=True)))
        return whole.take(first_of[homes - start] + positions)

    def _run(self, number: int, batch: Batch, keep_copy: bool = False) -> Judgement:
        if keep_copy or (number % _CHECKPOINT_STEPS == 0 and number not in self._copies):
            self._copies[number] = deepcopy(self.filter)
        return self.filter.step(self._steps[number][0], batch)

    def _forget(self) -> None:
        if self._count % _CHECKPOINT_STEPS == 0:
            oldest = min(self._count - _CHECKPOINT_STEPS * (_CHECKPOINTS - 1), self._due)
            oldest -= oldest % _CHECKPOINT_STEPS
            self._copies = {n: kept for n, kept in self._copies.items() if n >= oldest}
            self._steps = {n: step for n, step in self._steps.items() if n >= oldest}

    def _file(self, batch: Batch) -> tuple[NDArray, NDArray]:
        """Put each reading in the first step at or after its time; return that, and its place."""
        # Older steps are kept only until they have been repeated, so they take no more readings.
        oldest = max((self._count - 1) // _CHECKPOINT_STEPS - _CHECKPOINTS + 1, 0)
        oldest *= _CHECKPOINT_STEPS
        times_ns = [self._steps[number][0] for number in range(oldest, self._count)]
        too_old = (batch.taken_ns < times_ns[0]) & (oldest > 0)
        merged, source = self._merged(batch, too_old)
        homes, positions = np.zeros((2, len(merged.rows)), int)
        in_reach = oldest + np.searchsorted(times_ns, batch.taken_ns)
        homes[source] = np.where(too_old, self._count - 1, in_reach)
        for number in np.unique(homes).tolist():
            time_ns, known = self._steps[number]
            new = homes == number
            both = known.joined(merged.take(new))
            order = self._order(both)
            self._steps[number] = (time_ns, both.take(order))
            positions[new] = np.argsort(order)[len(known.rows) :]
        self._due = min(self._due, int(homes.min()))
        return homes[source], positions[source]

    def _order(self, batch: Batch) -> NDArray:
        """Return the order that readings would have had on time, to give the same result."""
        keys = [self._sensors.keys[row] for row in batch.rows]
        names = list(zip(batch.taken_ns, keys, batch.values, strict=True))
        return np.array(sorted(range(len(names)), key=names.__getitem__), int)

    def _merged(self, batch: Batch, which: NDArray) -> tuple[Batch, NDArray]:
        """Return `_merge` of the measurements among `which`, in order."""
        merged, source = _merge(batch, which & ~self._sensors.is_setting[batch.rows])
        order = self._order(merged)
        return merged.take(order), np.argsort(order)[source]

    def _repeat(self, start: int) -> list[Judgement]:
        """Run the steps again from the copy `start`."""
        self.filter = deepcopy(self._copies[start])
        self.filter.extend(self._sensors)
        self._copies = {
            n: kept for n, kept in self._copies.items() if n <= start and not n % _CHECKPOINT_STEPS
        }
        # Readings that are always equally late will next come back to just after the step due.
        due, self._due = self._due, self._count
        return [
            self._run(number, self._steps[number][1], keep_copy=number == due)
            for number in range(start, self._count)
        ]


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
