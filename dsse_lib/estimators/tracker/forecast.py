"""Looks ahead from the filter's last step, and leaves the filter alone."""

from copy import deepcopy

import numpy as np
import pandas as pd

from dsse_lib.estimators.result import Estimate, split_deviations
from dsse_lib.estimators.tracker.batch import Batch
from dsse_lib.estimators.tracker.filter import Filter


def look_ahead(state, feeder, now, ahead, step) -> Estimate:  # type: ignore[no-untyped-def]
    """Return the forecast at these times."""
    step = step or pd.Timedelta(minutes=state._clock.step_min)
    times = pd.date_range(now + step, now + pd.Timedelta(ahead), freq=step)
    state, rows = deepcopy(state), []
    none = Batch(np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, int))
    for time in times:
        state.step(time.value, none)
        variances = state.belief.variances(state.jacobian, state.supply.covariance)
        rows.append((state.point.voltage_pu, state.point.demand_kva, variances[0] ** 0.5))
    voltage_pu, demand_kva, std_pu = map(np.array, zip(*rows, strict=True))
    to_ground, to_neutral = split_deviations(feeder, std_pu.astype(float))
    return Estimate(feeder, times, voltage_pu, demand_kva, to_ground, to_neutral_std_pu=to_neutral)
