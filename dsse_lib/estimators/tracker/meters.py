"""Which sensors are a device's own meter, and what their readings say of it without any model."""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.layout import IMBALANCE, Layout, Shared
from dsse_lib.readings.sensors import Sensors

NONE = -1


class Meters(Shared):
    """For each of M sensors, the `component` of the one load or generator that it reads, or NONE.

    `slope` is the reading per unit of that component: 1, -1 for a generator, or a leg's share.
    """

    def __init__(self, layout: Layout, sensors: Sensors) -> None:
        self.sensors, self._n_powers = sensors, layout.n_powers
        totals = np.repeat(layout.kind != IMBALANCE, 2)
        reads = (sensors.supplied_direct @ layout.to_legs).multiply(totals).tocsr()
        reads.data[np.abs(reads.data) < 1e-9] = 0
        reads.eliminate_zeros()
        own = np.diff(reads.indptr) == 1
        self.component, self.slope = np.full(len(own), NONE), np.ones(len(own))
        self.component[own] = reads.indices[reads.indptr[:-1][own]]
        self.slope[own] = reads.data[reads.indptr[:-1][own]]
        self.gain = layout.ratios.stop + np.cumsum(sensors.has_gain) - 1  # its extra, if any

    def by_component(self, rows: list[NDArray], values: list[NDArray]) -> NDArray:
        """Return the powers (T, C) that the readings of T steps give; NaN where unread."""
        step = np.repeat(np.arange(len(rows)), [len(each) for each in rows])
        row, value = np.concatenate(rows), np.concatenate(values)
        own, size = self.component[row] != NONE, len(rows) * self._n_powers
        place, slope = (step * self._n_powers + self.component[row])[own], self.slope[row[own]]
        total = np.bincount(place, value[own] * np.sign(slope), size)
        share = np.bincount(place, np.abs(slope), size)
        powers = np.divide(total, share, out=np.full(size, np.nan), where=share > 0)
        return powers.reshape(len(rows), self._n_powers)
