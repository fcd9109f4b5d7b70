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

    def by_component(self, rows: NDArray, values: NDArray) -> NDArray:
        """Return the (C,) powers that one step's readings give; NaN where unread."""
        own, size = self.component[rows] != NONE, self._n_powers
        component, slope = self.component[rows[own]], self.slope[rows[own]]
        total = np.bincount(component, values[own] * np.sign(slope), size)
        share = np.bincount(component, np.abs(slope), size)
        return np.divide(total, share, out=np.full(size, np.nan), where=share > 0)
