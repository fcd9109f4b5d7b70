"""The tracker as users call it: readings tables in, estimates out."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsse_lib.errors import InputError
from dsse_lib.estimators.predictions import UNFIT
from dsse_lib.estimators.result import Estimate, chunk_steps
from dsse_lib.estimators.tracker import storage
from dsse_lib.estimators.tracker.filter import Filter
from dsse_lib.estimators.tracker.forecast import look_ahead
from dsse_lib.estimators.tracker.options import INGREDIENTS, Options
from dsse_lib.estimators.tracker.record import Context, Record, batches
from dsse_lib.estimators.tracker.timeline import Timeline
from dsse_lib.network.feeder import Feeder, check_feeder
from dsse_lib.readings.checks import Watch
from dsse_lib.readings.duplicates import find_duplicates, marks_of, revised
from dsse_lib.readings.seen import Seen
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.stream import Stream, checked_table
from dsse_lib.readings.table import SETTINGS, as_key, as_table, sensor_columns, stacked
from dsse_lib.readings.time_grid import StepLike, as_step, on_grid
from dsse_lib.writing.one_file import replacing, reserved

_SHARED_BUS = "several voltmeters on one bus"
_SAVED = ("_options", "_step", "_sensors", "_timeline", "_told", "_now", "_pending", "_seen")


class Tracker:
    """Follows a feeder's state as readings arrive, in constant memory.

    Only `step` may need setting. The other options are for experiments.

    Args:
        feeder: The feeder as filed, with L injections.
        without: Ingredients to leave out: "learning", "sharing", "co-movement", "daily shape",
            "jumps", "screening", "source", "taps" or "offsets".
        exact: Whether to keep the whole covariance, or the structured one for large feeders. By
            default the feeder's size decides.
        change_covariance: Replaces the learned model by a random walk of x = [p_kw; q_kvar] with
            this covariance per minute, (2L, 2L), in kW² and kvar².
        step: A length of time, as "15min". The estimates are then on that grid of times, whatever
            the meters' clocks say.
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
        self._options, self._sensors = options, Sensors(feeder, [])
        self._timeline = Timeline(Filter(self._sensors, options))
        self._told: set[str] = set()
        self._now: pd.Timestamp | None = None
        self._pending: pd.DataFrame | None = None
        self._seen = Seen()
        self._watch: Watch | None = None
        self._is_midway = False

    def update(self, readings: pd.DataFrame) -> Estimate:
        """Use the readings of one instant, or of several, and return the estimate at those times.

        Readings from before the last update are late: they correct the present estimate. One whose
        `received` time is still to come waits until then. One that is sent again is used once,
        and a recent one is refused if its value differs. If a reading is refused, none is used.
        What looks like a wrong unit or sign gives one warning.

        Args:
            readings: A table with the columns of the readings table.
        """
        piece = Piece(self, readings)
        if piece.caution and _SHARED_BUS not in self._told:
            self._told.add(_SHARED_BUS)
            warnings.warn(piece.caution, stacklevel=2)
        self._watch = self._watch or Watch(self.feeder)
        self._watch.add(piece.stream)
        chunks = list(piece.chunks())
        return chunks[0] if len(chunks) == 1 else Estimate.join(chunks)

    def save(self, path: str | PathLike[str]) -> None:
        """Write all that the tracker knows to a file, whole or not at all, for `Tracker.load`.

        Args:
            path: The file. If it exists, it must be a sound state of the same feeder, or empty.
        """
        with reserved(path := storage.as_path(path)):
            storage.refuse_to_replace(path, self.feeder)
            with replacing(path) as draft:
                write_new(self, draft)

    @classmethod
    def load(cls, path: str | PathLike[str], feeder: Feeder) -> Self:
        """Return the tracker that was saved, with its options. It goes on as that one would have.

        A damaged file, a newer format and another feeder's state raise an InputError.

        Args:
            path: A file that `save` wrote.
            feeder: The feeder that the tracker was made with.
        """
        check_feeder(feeder)
        tracker, state = cls.__new__(cls), storage.read_state(storage.as_path(path), feeder)
        vars(tracker).update({name: state[name] for name in _SAVED})
        tracker.feeder, tracker._watch, tracker._is_midway = feeder, None, False
        tracker._told -= {UNFIT, _SHARED_BUS}  # findings are made once, but each run is warned
        return tracker

    def forecast(self, ahead: StepLike) -> Estimate:
        """Return what to expect at each coming step of the readings.

        The tracker stays as it is. Switches and outages are taken to stay as they are too.

        Args:
            ahead: How far to look: a length of time, as "4h" or "1D".
        """
        return look_ahead(self._timeline.filter, self.feeder, self._now, ahead, self._step)

    def change_std(self, minutes: float) -> NDArray:
        """Return how far each of x = [p_kw; q_kvar] (2L,) moves on its own, in kW and kvar.

        It is a standard deviation under the model learned so far, without what loads share.

        Args:
            minutes: The time over which it moves.
        """
        return np.sqrt(self._timeline.filter.model.dynamics.change_variance(minutes))

    def _stream(self, table: pd.DataFrame, pending: pd.DataFrame | None = None) -> Stream:
        if self._now is None and table.empty:
            raise InputError("There are no readings with a value, so there is no time to estimate.")
        if pending is not None and (len(pending) or table.empty):
            table = checked_table(self.feeder, stacked([pending, table]) if len(table) else pending)
        return Stream(self.feeder, table, self._sensors, self._now, self._step, checked=True)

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


class Piece:
    """The next readings of a tracker, which stays as it is until `chunks` is run.

    `table` holds the new ones, on the tracker's grid, and `stream` deals them out from `after` on.
    With `keep_first`, another value for a reading that has been used is left out, and not refused.
    """

    def __init__(self, tracker: Tracker, readings: pd.DataFrame, keep_first: bool = False) -> None:
        table = checked_table(tracker.feeder, readings)
        self._tracker, self.after, seen, step = tracker, tracker._now, tracker._seen, tracker._step
        if self.after is not None and len(table):
            _check_zone(self.after, table)
        marks = marks_of(table)
        earlier, is_revised = seen.at_times_of(marks), np.zeros(len(table), bool)
        if keep_first:
            is_revised = revised(table, marks, earlier)
            table, marks = table[~is_revised], marks[~is_revised]
        is_known, self.caution = find_duplicates(table, marks, earlier)
        is_known |= seen.covers(marks)
        if is_known.any():
            table, marks = table[~is_known], marks[~is_known]
        self._marks, self._beaten, pending = marks, list[tuple[int, int]](), tracker._pending
        if step is not None:  # a time of the grid may have had some of its readings already
            leads = seen.leads(marks, table["quantity"].isin(SETTINGS).to_numpy(), step)
            self._beaten = self._places(table[leads > 0])
            if self._beaten and pending is not None:
                beaten = set(self._beaten)
                pending = pending.loc[[place not in beaten for place in self._places(pending)]]
            table = on_grid(table[leads >= 0], step)
        self.table, self.stream = table, tracker._stream(table, pending)
        self.n_known, self.n_revised = int(is_known.sum()), int(is_revised.sum())
        self.n_off_grid = len(marks) - len(table)

    def _places(self, table: pd.DataFrame) -> list[tuple[int, int]]:
        """Return each reading's row among the sensors, and its time of the grid."""
        keys = map(as_key, table[sensor_columns(table)].itertuples(index=False))
        rows = (self._tracker._sensors.row_of.get(key, -1) for key in keys)
        return list(zip(rows, table["time"].dt.round(self._tracker._step).array.asi8, strict=True))

    def chunks(self) -> Iterator[Estimate]:
        """Use the readings, and yield the estimates a few steps at a time."""
        tracker, timeline = self._tracker, self._tracker._timeline
        tracker._is_midway = True
        if self._beaten:
            timeline.withdraw(*np.array(self._beaten).T)
        yield from tracker._chunks(self.stream)
        slack_ns = 0 if tracker._step is None else tracker._step.value // 2  # as the grid moves one
        now_ns = self.stream.times[-1].value
        tracker._seen.add(self._marks, timeline.oldest_ns - slack_ns, now_ns + slack_ns)
        tracker._is_midway = False


def _check_zone(now: pd.Timestamp, table: pd.DataFrame) -> None:
    if (now.tz is None) != (table["time"].array.tz is None):
        had, have = ("none", "one") if now.tz is None else ("one", "none")
        raise InputError(
            "Give every update's times with a time zone, or all without. The earlier ones had "
            f"{had}, and these have {have}."
        )


def write_new(tracker: Tracker, path: Path) -> None:
    """Write a tracker's state where no file is yet."""
    if tracker._is_midway:
        raise InputError(
            "The tracker's last update did not finish, so it has no whole state to save. Load the "
            "last state, and give it those readings again."
        )
    storage.write_state(path, tracker.feeder, {name: getattr(tracker, name) for name in _SAVED})


def contradiction(tracker: Tracker, given: Mapping[str, Any]) -> str:
    """Return how a tracker was made, as "with a step of 15 min", if these options say otherwise."""
    given, own, step = dict(given), tracker._options, tracker._step
    if (asked_step := given.pop("step", None)) is not None and as_step(asked_step) != step:
        return (
            "with no step" if step is None else f"with a step of {step.total_seconds() / 60:g}min"
        )
    without = _left_out(own)
    given.setdefault("without", without)
    given.setdefault("exact", own.exact)
    given.setdefault("change_covariance", own.change_covariance)
    asked = Options.check(n_legs := len(tracker.feeder.injections), **given)
    if asked.is_exact(n_legs) != own.is_exact(n_legs):
        return f"with exact={own.is_exact(n_legs)}"
    if not np.array_equal(asked.change_covariance, own.change_covariance):  # type: ignore[arg-type]
        return f"with {'no' if own.change_covariance is None else 'another'} change_covariance"
    if _left_out(asked) != without:
        return f"without {', '.join(without)}" if without else "with every ingredient"
    return ""


def _left_out(options: Options) -> list[str]:
    return [n for n in INGREDIENTS if not getattr(options, n.replace("-", "_").replace(" ", "_"))]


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
    return tracker._chunks(tracker._stream(checked_table(feeder, as_table(readings))))
