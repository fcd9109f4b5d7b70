"""The noise of the network's sensors, learned from their residuals by MacKay's fixed-point step.

It has two parts. One is a multiple of the stated variance. The other comes from samples that are
not quite simultaneous, and grows with how far the measured quantity has just moved.
"""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.meters import Meters

_MEMORY, _PEERS_WEIGHT, _STATED_WEIGHT = 300.0, 30.0, 2.0  # in readings
_LEAST_SCALE = 0.06  # of a voltmeter's stated variance; no other sensor is taken to be better
_FIRST_SKEW, _LEAST_SKEW = 0.03**2, 0.003**2
_LARGEST_RATIO = 16.0
_SKEW_WEIGHT = 10.0


class SensorNoise:
    """Each sensor's noise variance over that stated, `scale` (M,)."""

    def __init__(self, learns: bool) -> None:
        self._learns = learns
        self._sums = np.zeros((2, 0))  # the squares that were seen, and those expected
        self.skew = _FIRST_SKEW * learns

    def extend(self, meters: Meters) -> None:
        """Take on more sensors."""
        sensors = meters.sensors
        self._is_voltage, self._size = sensors.is_voltage, sensors.size
        self._sums = np.pad(self._sums, [(0, 0), (0, len(sensors.keys) - self._sums.shape[1])])
        self._rescale()

    def moves(self, rows: NDArray, innovation: NDArray, given_own: NDArray) -> NDArray:
        """Return the squared moves (m,) that the own readings, or most voltmeters, have shown."""
        moves, is_voltage = (innovation - given_own) ** 2, self._is_voltage[rows]
        if not self._sums.any():  # the first innovations are errors of the file
            return 0 * moves
        if np.count_nonzero(is_voltage):
            square = self._size[rows[is_voltage]] ** 2
            moves[is_voltage] += np.median(given_own[is_voltage] ** 2 / square) * square
        return moves

    def learn(
        self, rows: NDArray, noise: NDArray, skew: NDArray, scores: NDArray, information: NDArray
    ) -> None:
        """Take in the two parts that were assumed, and `causes.Found`'s last two fields; (m,)."""
        if not (self._learns and len(rows)):
            return
        squares = np.minimum(scores**2, _LARGEST_RATIO * information)
        ratio = (skew @ squares + _SKEW_WEIGHT) / (skew @ information + _SKEW_WEIGHT)
        self.skew = min(max(self.skew * ratio, _LEAST_SKEW), 1)
        self._sums[:, rows] *= 1 - noise * information / _MEMORY
        self._sums[:, rows] += noise * [self.scale[rows] * squares, information]
        self._rescale()

    def _rescale(self) -> None:
        (seen, expected), is_voltage = self._sums, self._is_voltage
        pooled = (seen @ is_voltage + _STATED_WEIGHT) / (expected @ is_voltage + _STATED_WEIGHT)
        of_voltmeter = (seen + _PEERS_WEIGHT * pooled) / (expected + _PEERS_WEIGHT)
        of_other = (seen + _STATED_WEIGHT) / (expected + _STATED_WEIGHT)
        self.scale = np.where(is_voltage, of_voltmeter.clip(_LEAST_SCALE), of_other.clip(1))
