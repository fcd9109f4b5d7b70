"""What the screen knows of a reading: the kind of its sensor, that sensor's past, the forecast."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.batch import MINUTE_NS, Batch
from dsse_lib.estimators.tracker.layout import Shared
from dsse_lib.readings.sensors import Sensors

_APPLIANCE_KW = 25.0  # a car charger or a shower can add this much to the smallest of loads
_PATIENCE_MIN = 1440.0  # a load's zeros that last this long are a disconnection
FEWEST_READINGS = 3  # before a sensor's past says more than the feeder file


class Kinds(Shared):
    """What each of M sensors is, as (M,) arrays. A flow is a power or a current."""

    def __init__(self, sensors: Sensors) -> None:
        self.sensors = sensors
        element = np.array([key[0].partition(".")[0] for key in sensors.keys], str)
        self.is_p, self.is_q = sensors.quantity == "p_kw", sensors.quantity == "q_kvar"
        self.is_active = self.is_p | (sensors.quantity == "i_a")
        self.is_flow = self.is_active | self.is_q
        self.is_supply = np.isin(element, ("generator", "pvsystem"))
        self.may_idle = self.is_supply | np.isin(element, ("storage", "capacitor"))
        self.is_own = self.may_idle | np.isin(element, ("load", "bus"))
        self.is_head = self.is_p & np.isin(element, ("source", "vsource"))
        self.is_customer = self.is_p & self.is_own & ~self.may_idle
        self.appliance = np.where(sensors.quantity == "i_a", 0.5 * sensors.size, _APPLIANCE_KW)
        # The size of a line's meter is a tenth of the whole feeder's rating.
        self.rating = sensors.size * np.where(self.is_own, 1, 10)
        one_phase = np.array([key[1] != "" for key in sensors.keys], bool)
        self.rating[self.is_head & one_phase] /= len(sensors.feeder.source.nodes)
        rated = sensors.feeder.injections["rated_kva"]
        typical = rated.median() if len(rated) else 0.0  # one load's rating may be a placeholder
        self.capacity = np.maximum(self.rating, typical * (self.is_p | self.is_q))
        # (L,) the most that each leg of a generator, PV system or battery can feed in.
        self.supply_kw = rated.to_numpy(float) * (sensors.feeder.injections["sign"].to_numpy() < 0)
        nominal = sensors.feeder.nominal_kva
        self.filed_sign = np.sign(sensors.direct @ np.concatenate([nominal.real, nominal.imag]))
        self.bus = np.unique([place.bus for place in sensors.locations], return_inverse=True)[1]
        self.meter = np.unique(["|".join(key[:2]) for key in sensors.keys], return_inverse=True)[1]


class Past(NamedTuple):
    """The records of m sensors; every field is (m,). The first six are of trusted readings only."""

    trusted: NDArray  # how many
    total: NDArray  # of their magnitudes
    peak: NDArray
    signed: NDArray  # their sum
    lows: NDArray  # how many were below a tenth of the mean, or of the other sign
    kept: NDArray  # the last one
    last: NDArray  # the last reading
    run: NDArray  # how often it has been repeated
    repeats: NDArray  # in earlier runs
    positive_min: NDArray  # when the reading was last above zero, or else first seen
    exports: NDArray  # how often a negative reading has been followed by a positive one
    verdict: NDArray  # on the last reading
    since_min: NDArray  # when that verdict began

    @classmethod
    def blank(cls, count: int) -> NDArray:
        """Return the (fields, count) records of sensors that have not reported yet."""
        record = np.zeros((len(cls._fields), count))
        record[[cls._fields.index(name) for name in ("last", "positive_min")]] = np.nan
        return record


@dataclass(eq=False)
class Suspects:
    """One step's m readings, with their `expected` values and deviations `std`, both (m,)."""

    batch: Batch
    expected: NDArray
    std: NDArray
    kinds: Kinds
    past: Past
    everyone: Past  # (M,)

    def __post_init__(self) -> None:
        self.rows, self.values = self.batch.rows, self.batch.values
        self.size, self.miss = np.abs(self.values), np.abs(self.values - self.expected)
        self.mean = self.past.total / np.maximum(self.past.trusted, 1)
        self.is_known = self.past.trusted >= FEWEST_READINGS
        self.is_active = self.kinds.is_active[self.rows]
        self.is_large_miss = self.miss > self.kinds.appliance[self.rows]
        self.minute = self.batch.taken_ns / MINUTE_NS

    @cached_property
    def is_steady(self) -> NDArray:
        """Whether it is an active power or a current that has hardly ever been near zero."""
        seldom_low = self.past.lows <= 0.02 * self.past.trusted + (self.past.trusted >= 10)
        # A head that has taken power back is bound to pass through zero.
        exports = self.kinds.is_head[self.rows] & (self.past.signed < 0)
        may_idle = self.kinds.may_idle[self.rows] | exports
        return self.is_active & (self.mean > 0) & seldom_low & ~may_idle

    @cached_property
    def is_overdue(self) -> NDArray:
        """Whether the verdict on the last reading has stood for more than a day."""
        return self.minute - self.past.since_min > _PATIENCE_MIN

    @cached_property
    def usual(self) -> NDArray:
        """The expected magnitude, held within the sensor's past: a forecast can stray to zero."""
        size, rating = np.abs(self.expected), self.kinds.rating[self.rows]
        held = np.clip(size, 0.3 * self.mean, self.past.peak)
        return np.where(self.is_known, held, np.maximum(size, 0.1 * rating))

    @cached_property
    def latest(self) -> NDArray:
        """Every customer's latest active power, this step's included; NaN for other sensors."""
        latest = self.everyone.last.copy()
        latest[self.rows] = self.values
        return np.where(self.kinds.is_customer, latest, np.nan)

    @cached_property
    def loading(self) -> float:
        """The median share of their ratings that the customers use: the file may be far off."""
        read = np.isfinite(self.latest)
        shares = np.abs(self.latest[read]) / self.kinds.rating[read]
        return float(np.median(shares)) if len(shares) >= FEWEST_READINGS else 0.3

    def was(self, verdict: int) -> NDArray:
        """Return whose last reading had this verdict."""
        return self.past.verdict == verdict

    def on_meter_with(self, chosen: NDArray) -> NDArray:
        """Return which readings come from the same element and phase as a chosen one."""
        marked = np.zeros(len(self.kinds.meter), bool)
        marked[self.kinds.meter[self.rows[chosen]]] = True
        return marked[self.kinds.meter[self.rows]]
