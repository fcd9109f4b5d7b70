"""The noise of the network's sensors, learned from their residuals by MacKay's fixed-point step.

It has two parts. One is a multiple of the stated variance. The other comes from samples that are
not quite simultaneous, and grows with how far the measured quantity has just moved.
"""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.compiled import Indices, Mask, Matrix, Vector, kernel
from dsse_lib.estimators.tracker.algebra import median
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
        self.scale = _scales(self._sums, self._is_voltage)

    def moves(self, rows: NDArray, innovation: NDArray, given_own: NDArray) -> NDArray:
        """Return the squared moves (m,) that the own readings, or most voltmeters, have shown."""
        moves, is_voltage = (innovation - given_own) ** 2, self._is_voltage[rows]
        if not np.count_nonzero(self._sums):  # the first innovations are errors of the file
            return 0 * moves
        if np.count_nonzero(is_voltage):
            square = self._size[rows[is_voltage]] ** 2
            moves[is_voltage] += median(given_own[is_voltage] ** 2 / square) * square
        return moves

    def learn(
        self, rows: NDArray, noise: NDArray, skew: NDArray, scores: NDArray, information: NDArray
    ) -> None:
        """Take in the two parts that were assumed, and `causes.Found`'s last two fields; (m,)."""
        if not (self._learns and len(rows)):
            return
        ratio = _add_squares(self._sums, self.scale, rows, noise, skew, scores, information)
        self.skew = min(max(self.skew * ratio, _LEAST_SKEW), 1)
        self.scale = _scales(self._sums, self._is_voltage)


@kernel
def _add_squares(
    sums: Matrix,
    scale: Vector,
    rows: Indices,
    noise: Vector,
    skew: Vector,
    scores: Vector,
    information: Vector,
) -> float:
    """Add to the sensors' `sums`, and return what was seen of the skew over what was expected."""
    seen = expected = _SKEW_WEIGHT
    for k in range(len(rows)):
        square, row = min(scores[k] ** 2, _LARGEST_RATIO * information[k]), rows[k]
        seen, expected = seen + skew[k] * square, expected + skew[k] * information[k]
        keep = 1 - noise[k] * information[k] / _MEMORY
        sums[0, row] = keep * sums[0, row] + noise[k] * scale[row] * square
        sums[1, row] = keep * sums[1, row] + noise[k] * information[k]
    return seen / expected


@kernel
def _scales(sums: Matrix, is_voltage: Mask) -> NDArray:
    """Return each sensor's ratio of seen to expected; a voltmeter's is shrunk toward its peers'."""
    seen = expected = _STATED_WEIGHT
    for k in range(len(is_voltage)):
        seen, expected = seen + sums[0, k] * is_voltage[k], expected + sums[1, k] * is_voltage[k]
    scales = np.empty(len(is_voltage))
    for k in range(len(is_voltage)):
        weight, usual = (_PEERS_WEIGHT, seen / expected) if is_voltage[k] else (_STATED_WEIGHT, 1.0)
        least = _LEAST_SCALE if is_voltage[k] else 1.0
        scales[k] = max((sums[0, k] + weight * usual) / (sums[1, k] + weight), least)
    return scales
