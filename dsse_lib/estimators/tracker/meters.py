"""Which sensors are a unit's own meter, and what their readings say of it without any model."""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.layout import IMBALANCE, Layout, Shared
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.table import SETTINGS

NONE = -1


class Meters(Shared):
    """For each of M sensors, the `channel` of the one load or generator that it reads, or NONE.

    `slope` is the reading per unit of that channel: 1, -1 for a generator, or a leg's share.
    """

    def __init__(self, layout: Layout, sensors: Sensors) -> None:
        self.sensors, self._n_channels = sensors, layout.n_channels
        totals = np.repeat(layout.kind != IMBALANCE, 2)
        reads = (sensors.supplied_direct @ layout.to_x).multiply(totals).tocsr()
        reads.data[np.abs(reads.data) < 1e-9] = 0
        reads.eliminate_zeros()
        own = np.diff(reads.indptr) == 1
        self.channel, self.slope = np.full(len(own), NONE), np.ones(len(own))
        self.channel[own] = reads.indices[reads.indptr[:-1][own]]
        self.slope[own] = reads.data[reads.indptr[:-1][own]]
        self.is_power = np.isin(sensors.quantity, ("p_kw", "q_kvar", "i_a"))
        self.is_setting = np.isin(sensors.quantity, SETTINGS)
        source_bus = sensors.feeder.nodes["bus"].iloc[sensors.feeder.source.nodes[0]]
        self.at_source = np.array([place.bus == source_bus for place in sensors.locations], bool)

    def by_channel(self, steps: list[tuple[NDArray, NDArray]]) -> NDArray:
        """Return (steps, C) from each step's rows and values; NaN where a channel is unread."""
        rows, values = (np.concatenate(column) for column in zip(*steps, strict=True))
        step = np.repeat(np.arange(len(steps)), [len(each) for each, _ in steps])
        own = self.channel[rows] != NONE
        place, slope = (step * self._n_channels + self.channel[rows])[own], self.slope[rows[own]]
        size = len(steps) * self._n_channels
        total = np.bincount(place, values[own] * np.sign(slope), size)
        share = np.bincount(place, np.abs(slope), size)
        return np.divide(total, share, out=np.full(size, np.nan), where=share > 0).reshape(
            len(steps), -1
        )
