"""Load allocation, the practice that the other methods have to beat.

Each meter's last reading is held. Where the feeder head or a line is metered, the loads that were
not just read are adjusted, in proportion to their ratings, to match it. An AC power flow follows.
Without such a meter this is "hold the last value".
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import ConvergenceError
from dsse_lib.estimators.result import Estimate, chunk_steps
from dsse_lib.network.feeder import Feeder, as_kva
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.readings.stream import Stream

# Behind a delta winding only four of the six head readings are independent.
_RANK_TOLERANCE = 0.02


def _states(stream: Stream) -> Iterator[tuple[Feeder, NDArray, NDArray]]:
    feeder, sensors = stream.feeder, stream.sensors
    held = np.concatenate([feeder.nominal_kva.real, feeder.nominal_kva.imag])
    rating = np.tile(np.maximum(feeder.injections["rated_kva"].to_numpy(), 1e-9), 2)
    flows = np.flatnonzero(~sensors.is_direct & np.isin(sensors.quantity, ("p_kw", "q_kvar")))
    direct, linearised_on = sensors.direct, None
    voltage_pu = None

    def solve(feeder: Feeder, powers: NDArray) -> tuple[NDArray, NDArray]:
        demand_kva = as_kva(powers) * feeder.supplied
        try:
            return solver_of(feeder).solve(demand_kva[None], voltage_pu), demand_kva
        except ConvergenceError:
            leg = np.argmax(np.abs(demand_kva) / rating[: len(demand_kva)].clip(1))
            raise ConvergenceError(
                f"The feeder cannot carry the powers allocated at {instant.time}. Furthest beyond "
                f"its rating is {feeder.injections['element'].iloc[leg]}, with "
                f"{abs(demand_kva[leg]):,.0f} kVA. Check the readings of that time and their "
                "units, or use the tracker, which sets bad readings aside."
            ) from None

    for instant in stream:
        share = rating.copy()
        for row, value in zip(instant.rows, instant.values, strict=True):
            if sensors.is_direct[row]:
                entries = slice(direct.indptr[row], direct.indptr[row + 1])
                legs, weights = direct.indices[entries], direct.data[entries]
                held[legs] += (
                    rating[legs] * (value - weights @ held[legs]) / (weights @ rating[legs])
                )
                share[legs] = 0
        if instant.feeder is not feeder:
            feeder, voltage_pu = instant.feeder, None
        voltage_pu, demand_kva = solve(feeder, held)
        metered = np.isin(instant.rows, flows)
        if metered.any():
            if linearised_on is not feeder:
                linearised_on, sensors = feeder, sensors.on(feeder)
                slopes = sensors.jacobian(Sensitivity(feeder, voltage_pu[0], demand_kva), flows)
            rows = instant.rows[metered]
            gap = instant.values[metered] - sensors.measure(voltage_pu[0], demand_kva)[rows]
            slope = slopes[np.searchsorted(flows, rows)]
            spread = share[:, None] * slope.T
            inverse = np.linalg.pinv(slope @ spread, rcond=_RANK_TOLERANCE, hermitian=True)
            voltage_pu, demand_kva = solve(feeder, held + spread @ inverse @ gap)
        yield feeder, voltage_pu[0], demand_kva


def run(feeder: Feeder, readings: pd.DataFrame) -> Iterator[Estimate]:
    """Yield the allocated states. Loads that have not been read stay at their nominal power."""
    stream, steps = Stream(feeder, readings), chunk_steps(feeder)
    states = _states(stream)
    for start in range(0, len(stream), steps):
        feeders, voltage_pu, demand_kva = zip(*islice(states, steps), strict=True)
        times = stream.times[start : start + steps]
        yield Estimate(feeder, times, np.array(voltage_pu), np.array(demand_kva), feeders=feeders)
