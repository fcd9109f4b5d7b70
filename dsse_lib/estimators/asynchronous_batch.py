"""Both estimators of Cavraro et al. on many runs at once, for Monte Carlo studies.

With a linear model, fixed weights and a periodic schedule, no gain depends on a reading. Each is
therefore computed once and used in every period of every run that has the same sensors reporting.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsse_lib.estimators.asynchronous import inertia_gain
from dsse_lib.estimators.windowed_wls import least_squares_gain


@dataclass(frozen=True, eq=False)
class PeriodicReadings:
    """D runs of T steps of the linear model `y = jacobian @ x + e`.

    The first F sensors are fast, and report at every step. The other S report once a period.

    Attributes:
        jacobian: (F + S, n), in the readings' units per unit of the state.
        sigma: The standard deviations by which the readings are weighted, (F + S,).
        fast: The readings of the fast sensors, (T, D, F).
        slow: Those of the slow sensors, (T / period, D, S).
        slot: The step within each period at which a slow sensor reports, (D, S).
    """

    jacobian: NDArray
    sigma: NDArray
    fast: NDArray
    slow: NDArray
    slot: NDArray

    @property
    def period(self) -> int:
        """Steps between two reports of a slow sensor."""
        return len(self.fast) // len(self.slow)

    @property
    def n_fast(self) -> int:
        """F, the number of sensors that report at every step."""
        return self.fast.shape[2]

    def rows(self, slow_sensors: NDArray) -> NDArray:
        """List the sensors that report at a step.

        Args:
            slow_sensors: A mask (S,) of the slow sensors that are due.

        Returns:
            The rows of the fast sensors, and then of those slow ones.
        """
        return np.flatnonzero(np.r_[np.ones(self.n_fast, bool), slow_sensors])

    def steps(self, run: int | None = None) -> list[tuple[NDArray, NDArray]]:
        """List what is measured at each step.

        Args:
            run: The run whose period is wanted; by default every kind of step that occurs.

        Returns:
            For each step, the Jacobian (m, n) and the sigmas (m,) of its readings.
        """
        kinds, kind_of = self._kinds
        due = kinds if run is None else kinds[kind_of[:, run]]
        return [(self.jacobian[rows], self.sigma[rows]) for rows in map(self.rows, due)]

    @cached_property
    def _kinds(self) -> tuple[NDArray, NDArray]:
        """The distinct sets (K, S) of slow sensors due together, and which occurs (period, D)."""
        due = self.slot == np.arange(self.period)[:, None, None]
        flat = due.reshape(due.shape[0] * due.shape[1], -1)
        _, first, kind = np.unique(
            np.packbits(flat, axis=1), axis=0, return_index=True, return_inverse=True
        )
        return flat[first], kind.reshape(due.shape[:2])


def online_estimates(
    readings: PeriodicReadings, inertia: float, start: NDArray | float = 0.0, every: int = 1
) -> NDArray:
    """Run the online estimator on all runs at once: Cavraro et al., (13).

    The fast readings update all runs in one product. The few runs with a slow sensor due then add
    its innovation through its columns of the joint gain, which equals one update with both.

    Args:
        readings: The D runs.
        inertia: Gamma, in the inverse square of the state's unit.
        start: The first estimate: one number, (n,) or (D, n).
        every: Keep the steps 0, `every`, 2 `every` and so on.

    Returns:
        The estimates at those steps, (steps, D, n).
    """
    n_fast, period = readings.n_fast, readings.period
    if period == 1:
        return _online_with_every_sensor(readings, inertia, start, every)
    fast_jacobian, slow_jacobian = np.split(readings.jacobian, [n_fast])
    fast_gain = inertia_gain(fast_jacobian, readings.sigma[:n_fast], inertia)
    slow_gains = [inertia_gain(*step, inertia).T[n_fast:] for step in readings.steps()]
    slots = []
    for slot, kinds in enumerate(readings._kinds[1]):
        due = sparse.csr_array(readings.slot == slot, dtype=float)
        run, sensor = due.nonzero()
        by_run = sparse.csr_array((due.data, np.arange(due.nnz), due.indptr), (len(kinds), due.nnz))
        slots.append((run, sensor, by_run, np.concatenate([slow_gains[k] for k in kinds])))

    state = np.zeros((len(readings.slot), readings.jacobian.shape[1])) + start
    kept = []
    for t, fast in enumerate(readings.fast):
        state = state + (fast - state @ fast_jacobian.T) @ fast_gain.T
        run, sensor, innovation, gain = slots[t % period]
        expected = np.einsum("rn,rn->r", slow_jacobian[sensor], state[run])
        innovation.data[:] = readings.slow[t // period, run, sensor] - expected
        state += innovation @ gain
        if t % every == 0:
            kept.append(state)
    return np.stack(kept)


def _online_with_every_sensor(
    readings: PeriodicReadings, inertia: float, start: NDArray | float, every: int
) -> NDArray:
    """When no sensor is slow, one dense gain serves every step, which is far cheaper."""
    gain = inertia_gain(readings.jacobian, readings.sigma, inertia)
    memory = np.eye(len(gain)) - gain @ readings.jacobian
    state, kept = np.zeros((len(readings.slot), len(gain))) + start, []
    for t, parts in enumerate(zip(readings.fast, readings.slow, strict=True)):
        state = state @ memory.T + np.concatenate(parts, axis=1) @ gain.T
        if t % every == 0:
            kept.append(state)
    return np.stack(kept)


def held_readings(readings: PeriodicReadings, every: int = 1) -> NDArray:
    """Hold each sensor's last reading.

    Args:
        readings: The D runs.
        every: Keep the steps 0, `every`, 2 `every` and so on.

    Returns:
        The last readings at those steps, (steps, D, F + S); NaN before a sensor's first.
    """
    steps = np.arange(0, len(readings.fast), every)
    cycle = (steps[:, None, None] - readings.slot) // readings.period
    slow = np.take_along_axis(readings.slow, np.maximum(cycle, 0), axis=0)
    return np.concatenate([readings.fast[steps], np.where(cycle >= 0, slow, np.nan)], axis=2)


def windowed_estimates(readings: PeriodicReadings, every: int = 1) -> NDArray:
    """Run the windowed WLS on all runs at once: Cavraro et al., (29).

    Until every sensor has reported it gives the least-norm solution, as in the paper.

    Args:
        readings: The D runs.
        every: Keep the steps 0, `every`, 2 `every` and so on.

    Returns:
        The estimates at those steps, (steps, D, n).
    """
    jacobian, sigma = readings.jacobian, readings.sigma
    held = held_readings(readings, every)
    estimates = held @ least_squares_gain(jacobian, sigma).T
    for step, run in np.argwhere(np.isnan(held).any(axis=2)):
        heard = ~np.isnan(held[step, run])
        gain = least_squares_gain(jacobian[heard], sigma[heard])
        estimates[step, run] = gain @ held[step, run, heard]
    return estimates
