"""What the screen knows of each sensor from the feeder file."""

from functools import cached_property
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.layout import Layout, Shared
from dsse_lib.estimators.tracker.screening.thresholds import LIMITS
from dsse_lib.readings.sensors import Sensors

_FLAGS = ("is_p", "is_q", "is_generator", "may_idle", "is_customer", "is_direct")
_NUMBERS = ("appliance", "rating", "filed_size", "usual_sign")
_KIND = np.dtype(
    [*((n, float) for n in _NUMBERS), ("meter", int), *((n, bool) for n in _FLAGS)], align=True
)
KindRecords = Annotated[NDArray, _KIND, 1, "C"]


class Kinds(Shared):
    """What each of M sensors is, as (M,) arrays."""

    def __init__(self, layout: Layout, sensors: Sensors) -> None:
        self.sensors, quantity = sensors, sensors.quantity
        element = np.array([key[0].partition(".")[0] for key in sensors.keys], str)
        self.is_p, self.is_q = quantity == "p_kw", quantity == "q_kvar"
        self.is_generator = np.isin(element, ("generator", "pvsystem"))
        self.may_idle = self.is_generator | np.isin(element, ("storage", "capacitor"))
        self.is_customer = self.is_p & sensors.is_direct & ~self.may_idle
        self.appliance = np.where(quantity == "i_a", 0.1 * sensors.size, LIMITS.appliance_kw)
        reads = abs(sensors.direct @ layout.to_legs)
        rating = np.where(sensors.is_direct, reads @ layout.rated_kva.repeat(2), sensors.size)
        usual = np.median(layout.rated_kva) if layout.n_devices else 0
        self.rating = np.minimum(rating, np.maximum(sensors.size, usual))
        has_power = reads @ np.abs(layout.nominal.view(complex)).repeat(2) > 0
        self.filed_size = sensors.size * has_power  # a rating alone only bounds the power
        # The sign of a reading that agrees with the file, or 0 where either sign is usual.
        filed = sensors.direct @ (layout.to_legs @ layout.nominal)
        has_sign = sensors.is_direct & (~self.may_idle & has_power | self.is_p & self.is_generator)
        self.usual_sign = np.where(filed < -1e-3 * self.rating, -1, 1) * has_sign
        meters = ["|".join(key[:2] + key[3:]) for key in sensors.keys]
        self.meter = np.unique(meters, return_inverse=True)[1]

    @cached_property
    def records(self) -> KindRecords:
        """The same as one record for each sensor, for the kernels."""
        fields = vars(self.sensors) | vars(self)
        return np.rec.fromarrays([fields[name] for name in _KIND.names or ()], _KIND).view(
            _KIND, np.ndarray
        )
