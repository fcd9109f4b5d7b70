"""The step at which readings come, when meters' clocks differ and some stamps are stray."""

import numpy as np
from numpy.typing import NDArray

_KEPT = 1000  # gaps between stamps, and intervals between a sensor's readings
SAME_TICK = 0.05  # of a step; closer stamps are one step read by different clocks


def usual_step_min(gaps_min: NDArray, intervals_min: NDArray) -> float:
    """Return the gap between stamps in which a typical moment lies, or 0 if none is known.

    Gaps much longer than the median of the sensors' own intervals are breaks, and do not count.
    """
    if not len(intervals_min):
        return 0.0
    gaps_min = np.sort(gaps_min[gaps_min <= 1.5 * np.median(intervals_min)])
    passed = np.cumsum(gaps_min)
    return float(gaps_min[np.searchsorted(passed, passed[-1] / 2)]) if len(passed) else 0.0


class Clock:
    """Follows `step_min` as readings arrive. It is 0 until a sensor has been read twice."""

    def __init__(self) -> None:
        self.step_min, self._stamps = 0.0, 0
        self._last_min = np.nan
        self._read_min = self._gaps_min = self._intervals_min = np.zeros(0)

    @property
    def mean_gap_min(self) -> float:
        """The mean time between the recent stamps, or 0 before the second."""
        return float(self._gaps_min.sum() / max(len(self._gaps_min), 1))

    def is_same_step(self, minute: float, rows: NDArray, is_setting: NDArray) -> bool:
        """Return whether a stamp is just after the last step's, and of sensors not read then.

        A report of a setting, by `is_setting` (M,), parts what came before from what comes after.
        """
        if not minute - self._last_min < SAME_TICK * self.step_min or is_setting[rows].any():
            return False
        return self._last_min not in self._read_min[rows[rows < len(self._read_min)]]

    def note(self, minute: float, rows: NDArray) -> None:
        """Take in a stamp and the sensors read then."""
        if rows.max(initial=-1) >= len(self._read_min):
            new = np.full(rows.max() + 1 - len(self._read_min), np.nan)
            self._read_min = np.concatenate([self._read_min, new])
        intervals = minute - self._read_min[rows]
        intervals = intervals[intervals > 0]
        if len(intervals):
            self._intervals_min = _with(self._intervals_min, intervals.sum() / len(intervals))
        if self._stamps:
            self._gaps_min = _with(self._gaps_min, minute - self._last_min)
        self._read_min[rows], self._last_min, self._stamps = minute, minute, self._stamps + 1
        if len(self._intervals_min) < 16 or self._stamps % 16 == 0:
            self.step_min = round(usual_step_min(self._gaps_min, self._intervals_min), 6)


def _with(recent: NDArray, latest: float) -> NDArray:
    return np.concatenate([recent[-_KEPT:], [latest]])
