"""What has been read before, in bounded memory, so that exports may overlap by any length."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.readings.duplicates import MARK

_SPAN = np.dtype([("sensor", "u8"), ("first_ns", "i8"), ("last_ns", "i8")])
_MOST_GAPS = 256  # of each sensor, which late readings may still fill
_GAP_LIFE_NS = pd.Timedelta(days=60).value


class Seen:
    """The `MARK`s of the recent readings, and for older ones the spans of time that they cover."""

    def __init__(self) -> None:
        self._recent, self._spans = np.zeros(0, MARK), np.zeros(0, _SPAN)

    def at_times_of(self, marks: NDArray) -> NDArray:
        """Return the marks of the recent readings that were taken when one of these was."""
        return self._recent[np.isin(self._recent["taken_ns"], marks["taken_ns"])]

    def covers(self, marks: NDArray) -> NDArray:
        """Return which readings lie within what their sensor gave before the recent ones."""
        spans, is_covered = self._spans, np.zeros(len(marks), bool)
        if not len(spans) or not (is_old := marks["taken_ns"] <= spans["last_ns"].max()).any():
            return is_covered
        old = marks[is_old]
        starts = np.r_[spans["first_ns"], old["taken_ns"]], np.r_[spans["sensor"], old["sensor"]]
        order = np.lexsort(starts)  # stable, so a span comes before a reading at its start
        is_span, before = order < len(spans), np.zeros(len(old), int)
        before[order[~is_span] - len(spans)] = np.cumsum(is_span)[~is_span] - 1
        span = spans[before]
        is_within = (span["first_ns"] <= old["taken_ns"]) & (old["taken_ns"] <= span["last_ns"])
        is_covered[is_old] = is_within & (span["sensor"] == old["sensor"])
        return is_covered

    def leads(self, marks: NDArray, is_setting: NDArray, step: pd.Timedelta) -> NDArray:
        """Return by how much each reading beats the recent ones at its time of a grid, or 0.

        As in `on_grid`, the nearest of a sensor's readings wins, and the last of a setting's.
        """
        leads, earlier = np.zeros(len(marks)), self._recent
        if not len(marks) or not len(earlier):
            return leads
        earlier = earlier[earlier["taken_ns"] >= marks["taken_ns"].min() - step.value]
        new, old = (_placed(each, step) for each in (marks, earlier))
        pairs = new.reset_index().merge(old, on=["sensor", "time"], suffixes=("", "_old"))
        own, other = pairs["offset"], pairs["offset_old"]
        lead = (other.abs() - own.abs()).mask(is_setting[pairs["index"]], own - other)
        least = lead.groupby(pairs["index"]).min()
        leads[least.index] = least
        return leads

    def add(self, marks: NDArray, oldest_ns: int, now_ns: int) -> None:
        """Take in new readings. Those from `oldest_ns` on are the recent ones."""
        marks = np.concatenate([self._recent, marks])
        is_recent = marks["taken_ns"] >= oldest_ns
        self._recent = recent = marks[is_recent]
        # One that has been used comes before any copy, whenever that claims to have been received.
        recent["received_ns"][recent["received_ns"] <= now_ns] = pd.NaT.value
        if not is_recent.all():
            old = marks[~is_recent][["sensor", "taken_ns"]]
            points = np.rec.fromarrays([old["sensor"], *[old["taken_ns"]] * 2], _SPAN)
            self._spans = _joined(np.concatenate([self._spans, np.asarray(points, _SPAN)]))


def _placed(marks: NDArray, step: pd.Timedelta) -> pd.DataFrame:
    time = pd.DatetimeIndex(marks["taken_ns"].astype("M8[ns]")).round(step).asi8
    offset = marks["taken_ns"] - time
    return pd.DataFrame({"sensor": marks["sensor"], "time": time, "offset": offset})


def _joined(spans: NDArray) -> NDArray:
    """Return spans that do not overlap in order, with all but each sensor's widest gaps closed."""
    spans = spans[np.lexsort((spans["first_ns"], spans["sensor"]))]
    sensor, first_ns, last_ns = spans["sensor"], spans["first_ns"], spans["last_ns"]
    is_first = np.r_[True, sensor[1:] != sensor[:-1]]
    gap_ns = (first_ns - np.roll(last_ns, 1)) * (first_ns > last_ns.max() - _GAP_LIFE_NS)
    gap_ns[is_first] = np.iinfo(np.int64).max
    rank = np.zeros(len(spans), int)
    rank[np.lexsort((-gap_ns, sensor))] = np.arange(len(spans)) - np.searchsorted(sensor, sensor)
    starts = np.flatnonzero((gap_ns > 0) & (rank <= _MOST_GAPS))
    joined = spans[starts]
    joined["last_ns"] = np.maximum.reduceat(last_ns, starts)
    return joined
