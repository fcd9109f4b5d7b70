"""Load allocation, the practice that the other methods have to beat.

Each meter's last reading is held. Where the feeder head or a line is metered, the loads that were
not just read are adjusted, in proportion to their ratings, to match it. An AC power flow follows.
A reading that comes late does not count as just read. Without such a meter this is "hold the last
value". A reading is set aside only if it is absurd and leaves the power flow without a solution.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import ConvergenceError
from dsse_lib.estimators.result import Estimate, chunk_steps
from dsse_lib.estimators.steps import Predictions, Step, as_estimates
from dsse_lib.network.feeder import Feeder, as_kva
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.readings.stream import Instant, Stream

# Behind a delta winding only four of the six head readings are independent.
_RANK_TOLERANCE = 0.02
_ABSURD_RATINGS = 10  # only a reading this far beyond its rating is set aside
_REASON = "more than the feeder can carry"


class _Allocation:
    """The powers that are held, x = [p_kw; q_kvar], and the feeder's last solved state."""

    def __init__(self, stream: Stream) -> None:
        self._feeder, self._sensors = feeder, sensors = stream.feeder, stream.sensors
        self._held = np.concatenate([feeder.nominal_kva.real, feeder.nominal_kva.imag])
        self._rating = np.tile(np.maximum(feeder.injections["rated_kva"].to_numpy(), 1e-9), 2)
        self.is_power = np.isin(sensors.quantity, ("p_kw", "q_kvar"))
        self._flows = np.flatnonzero(~sensors.is_direct & self.is_power)
        self._linearised_on: Feeder | None = None
        self._voltage_pu: NDArray | None = None
        self._jacobian = np.zeros(0)
        self._taken_ns = stream.taken_ns
        self._newest_ns = np.full(len(sensors.keys), np.iinfo(np.int64).min)

    def step(self, instant: Instant, used: NDArray) -> tuple[Feeder, NDArray, NDArray]:
        """Return the state after the `used` readings. If there is none, nothing changes."""
        sensors, rating, direct = self._sensors, self._rating, self._sensors.direct
        rows, values = instant.rows[used], instant.values[used]
        held, share = self._held.copy(), rating.copy()
        taken_ns = self._taken_ns[instant.index[used]]
        for row, value, when_ns in zip(rows, values, taken_ns, strict=True):
            if sensors.is_direct[row] and when_ns >= self._newest_ns[row]:
                entries = slice(direct.indptr[row], direct.indptr[row + 1])
                legs, weights = direct.indices[entries], direct.data[entries]
                held[legs] += (
                    rating[legs] * (value - weights @ held[legs]) / (weights @ rating[legs])
                )
                if when_ns == taken_ns.max():  # a load may have moved since a late reading
                    share[legs] = 0
        feeder = instant.feeder
        voltage_pu, demand_kva = self._solve(
            instant, held, self._voltage_pu if feeder is self._feeder else None
        )
        metered = np.isin(rows, self._flows)
        if metered.any():
            sensors = self._sensors = sensors.on(feeder)
            jacobian = (
                self._jacobian
                if self._linearised_on is feeder
                else sensors.jacobian(Sensitivity(feeder, voltage_pu[0], demand_kva), self._flows)
            )
            gap = values[metered] - sensors.measure(voltage_pu[0], demand_kva)[rows[metered]]
            read = jacobian[np.searchsorted(self._flows, rows[metered])]
            spread = share[:, None] * read.T
            inverse = np.linalg.pinv(read @ spread, rcond=_RANK_TOLERANCE, hermitian=True)
            voltage_pu, demand_kva = self._solve(instant, held + spread @ inverse @ gap, voltage_pu)
            self._linearised_on, self._jacobian = feeder, jacobian
        self._feeder, self._held, self._voltage_pu = feeder, held, voltage_pu
        np.maximum.at(self._newest_ns, rows, taken_ns)
        return feeder, voltage_pu[0], demand_kva

    def _solve(
        self, instant: Instant, powers: NDArray, start_pu: NDArray | None
    ) -> tuple[NDArray, NDArray]:
        feeder = instant.feeder
        demand_kva = as_kva(powers) * feeder.supplied
        try:
            return solver_of(feeder).solve(demand_kva[None], start_pu), demand_kva
        except ConvergenceError:
            leg = np.argmax(np.abs(demand_kva) / self._rating[: len(demand_kva)].clip(1))
            raise ConvergenceError(
                f"The feeder cannot carry the powers allocated at {instant.time}. Furthest beyond "
                f"its rating is {feeder.injections['element'].iloc[leg]}, with "
                f"{abs(demand_kva[leg]):,.0f} kVA. Check the readings of that time and their "
                "units, or use the tracker, which sets bad readings aside."
            ) from None


def _steps(stream: Stream) -> Iterator[Step]:
    """Yield each instant's state, with the readings that had to be set aside.

    A sensor that gives nothing but such readings is no passing fault, and its error is raised.
    """
    allocation, errors = _Allocation(stream), dict[int, ConvergenceError]()
    was_carried = np.zeros(len(stream.sensors.keys), bool)
    for number, instant in enumerate(stream, start=1):
        used, set_aside = allocation.is_power[instant.rows], []
        excess = np.abs(instant.values) / stream.sensors.size[instant.rows].clip(1)
        while True:
            try:
                state = allocation.step(instant, used)
                break
            except ConvergenceError as error:
                if (excess * used).max(initial=0) < _ABSURD_RATINGS:
                    raise
                worst = np.argmax(excess * used)
                used[worst] = False
                set_aside.append(instant.index[worst])
                errors.setdefault(instant.rows[worst], error)
        was_carried[instant.rows[used]] = True
        for row, first in errors.items() if number == len(stream) else ():
            if not was_carried[row]:
                raise first
        yield Step(*state, Predictions(np.array(set_aside, int), reason=_REASON))


def run(feeder: Feeder, readings: pd.DataFrame) -> Iterator[Estimate]:
    """Yield the allocated states. Loads that have not been read stay at their nominal power."""
    stream = Stream(feeder, readings)
    for chunk in as_estimates(stream, _steps(stream), chunk_steps(feeder)):
        if len(flagged := chunk.predictions):
            warnings.warn(
                f"Set aside {len(flagged):,} readings that the feeder cannot carry, the first of "
                f"{flagged['element'].iloc[0]} at {flagged['time'].iloc[0]}; see `flagged`.",
                stacklevel=2,
            )
        yield chunk
