"""The windowed weighted least squares of Cavraro, Comden, Dall'Anese and Bernstein (29).

Each sensor's last reading stands in for a present one, with the weight it had when it was new.
Stale powers then outvote every fresh voltage or flow, so by default our weights fall with age.
"""

from collections.abc import Iterator
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.estimators.asynchronous import inertia_step
from dsse_lib.estimators.moving_state import check_option
from dsse_lib.estimators.result import Estimate
from dsse_lib.estimators.running_state import RunningState
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.stream import Instant, Stream

_DRIFT = 0.02
_MAX_ITERATIONS = 5
_SETTLED_PU = 1e-3  # what a Gauss-Newton step of this size leaves is about a hundredth of it


def least_squares_gain(jacobian: NDArray, sigma: NDArray) -> NDArray:
    """Return G (n, m) such that `G @ y` is (29), or the least-norm fit if readings are too few.

    The covariance (32) of the estimate is `(G * sigma**2) @ G.T`.
    """
    return np.linalg.pinv(jacobian / sigma[:, None], rtol=1e-7) / sigma


class _Window:
    """Each sensor's last reading, and the fit to those that are recent enough."""

    def __init__(self, state: RunningState, minutes: float, drift: float) -> None:
        self.state, self.length_ns, self.drift = state, minutes * 60e9, drift
        self.values, self.sigmas, self.taken_ns = np.full((3, len(state.sensors.keys)), np.nan)
        self.feeder, self.expected = state.sensors.feeder, state.expected

    def update(self, instant: Instant) -> None:
        state, rows = self.state, instant.rows
        if instant.feeder is not self.feeder:
            # An old voltage or flow says nothing true under new taps unless it moves with them.
            moved = ~state.sensors.is_direct
            self.values[moved] += (state.expected - self.expected)[moved]
        self.values[rows], self.sigmas[rows] = instant.values, instant.sigmas
        self.taken_ns[rows] = state.stream.taken_ns[instant.index] - state.stream.times[0].value
        age_ns = instant.time.value - state.stream.times[0].value - self.taken_ns
        recent = np.flatnonzero(age_ns <= self.length_ns)
        wander = np.minimum(self.drift * np.sqrt(age_ns[recent] / 60e9), 1.0)  # of a rating
        for _ in range(1 if state.is_linear else _MAX_ITERATIONS):
            before_pu = state.voltage_pu
            state.move_to(state.x + self._step(recent, wander))
            if np.abs(state.voltage_pu - before_pu).max() < _SETTLED_PU:
                break
        self.feeder, self.expected = instant.feeder, state.expected

    def _step(self, rows: NDArray, wander: NDArray) -> NDArray:
        """Return the Gauss-Newton step. `wander` is how far loads have moved since each reading.

        Readings of loads give each power a centre and a weight, and the other readings then adjust
        those just as they adjust the last estimate in (13).
        """
        state = self.state
        used, centre, weight = self._fit_loads(rows, wander)
        others, step = rows[~used], centre - state.x
        jacobian = state.jacobian(others)
        innovation = state.innovation(others, self.values[others]) - jacobian @ step
        spread = np.linalg.norm(jacobian * state.size_kva, axis=1)
        sigma = np.hypot(self.sigmas[others], wander[~used] * spread)
        return step + inertia_step(jacobian, sigma, weight, innovation)

    def _fit_loads(self, rows: NDArray, wander: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return which of `rows` read a load, and the centre and weight (2L,) they give the powers.

        An element's total is shared among its phases by rating, unless a phase has its own reading.
        An unread power is its nominal value, give or take its rating, so a fit always exists.
        """
        state, n_states = self.state, len(self.state.x)
        direct = state.sensors.direct[rows]
        n_terms = np.diff(direct.indptr)
        row, power, factor = np.repeat(np.arange(len(rows)), n_terms), direct.indices, direct.data
        size = state.size_kva[power]
        has_own = np.isin(power, power[n_terms[row] == 1])
        used = (n_terms == 1) | ((n_terms > 1) & (np.bincount(row, has_own, len(rows)) == 0))
        share = size / np.bincount(row, size)[row]
        value = self.values[rows][row] * share / factor
        variance = (self.sigmas[rows][row] / factor) ** 2 * share + (wander[row] * size) ** 2
        weights = used[row] / variance
        weight = np.bincount(power, weights, n_states)
        unread = weight == 0
        weight = np.where(unread, state.size_kva**-2, weight)
        centre = np.bincount(power, weights * value, n_states) / weight
        return used, np.where(unread, state.nominal, centre), weight


def run(
    feeder: Feeder,
    readings: pd.DataFrame,
    window_minutes: float = 1440.0,
    linearization: str = "ac",
    drift: float | None = None,
) -> Iterator[Estimate]:
    """Yield the fit to each sensor's last reading, if that is at most `window_minutes` old.

    `linearization` is "ac", which iterates on the AC power flow, or the paper's "zero-load".
    A reading loses weight as if each load walked by `drift` times its rating in a minute. The
    default is 0.02 with "ac", and the paper's 0 with "zero-load". There are no deviations.
    """
    if drift is None:
        drift = _DRIFT if linearization == "ac" else 0.0
    if not (isinstance(window_minutes, Real) and window_minutes >= 0):
        raise InputError(f"window_minutes is {window_minutes!r}. Give a number, 0 or more.")
    check_option("drift", drift, "a share of a load's rating, such as 0.02, or 0")
    state = RunningState(Stream(feeder, readings), linearization)
    yield from state.follow(_Window(state, float(window_minutes), float(drift)).update)
