"""The windowed weighted least squares of Cavraro, Comden, Dall'Anese and Bernstein (29).

Each sensor's last reading stands in for a present one, with the weight it had when it was new.
"""

from collections.abc import Iterator
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.estimators.asynchronous import inertia_step
from dsse_lib.estimators.result import Estimate
from dsse_lib.estimators.running_state import RunningState
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.stream import Instant, Stream

_MAX_ITERATIONS = 5
_SETTLED_PU = 1e-3  # what a Gauss-Newton step of this size leaves is about a hundredth of it


def least_squares_gain(jacobian: NDArray, sigma: NDArray) -> NDArray:
    """Return G (n, m) such that `G @ y` is (29), or the least-norm fit if readings are too few.

    The covariance (32) of the estimate is `(G * sigma**2) @ G.T`.
    """
    return np.linalg.pinv(jacobian / sigma[:, None], rtol=1e-7) / sigma


class _Window:
    """Each sensor's last reading, and the fit to those that are recent enough."""

    def __init__(self, state: RunningState, minutes: float) -> None:
        self.state, self.length_ns = state, minutes * 60e9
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
        for _ in range(1 if state.is_linear else _MAX_ITERATIONS):
            before_pu = state.voltage_pu
            state.move_by(self._step(recent))
            if np.abs(state.voltage_pu - before_pu).max() < _SETTLED_PU:
                break
        self.feeder, self.expected = instant.feeder, state.expected

    def _step(self, rows: NDArray) -> NDArray:
        """Return the Gauss-Newton step. Readings of a single power are solved for first.

        They give each power a centre and a weight, and the other readings then adjust those just
        as they adjust the last estimate in (13). A power with no such reading is centred on its
        nominal value, give or take its rating, so that the fit always exists.
        """
        state, n_states = self.state, len(self.state.x)
        direct = state.sensors.direct[rows]
        single = np.diff(direct.indptr) == 1
        first = direct.indptr[:-1][single]
        power, slope = direct.indices[first], direct.data[first]
        own, others = rows[single], rows[~single]
        weights = slope / self.sigmas[own] ** 2
        weight = np.bincount(power, weights * slope, n_states)
        unread = weight == 0
        weight = np.where(unread, state.size_kva**-2, weight)
        centre = np.bincount(power, weights * self.values[own], n_states) / weight
        step = np.where(unread, state.nominal, centre) - state.x
        jacobian = state.jacobian(others)
        innovation = state.innovation(others, self.values[others]) - jacobian @ step
        return step + inertia_step(jacobian, self.sigmas[others], weight, innovation)


def run(
    feeder: Feeder,
    readings: pd.DataFrame,
    window_minutes: float = 1440.0,
    linearization: str = "ac",
) -> Iterator[Estimate]:
    """Yield the fit to each sensor's last reading, if that is at most `window_minutes` old.

    `linearization` is "ac", which iterates on the AC power flow, or the paper's "zero-load".
    There are no deviations: (32) counts the meters' noise, but not the age of their readings.
    """
    if not (isinstance(window_minutes, Real) and window_minutes >= 0):
        raise InputError(f"window_minutes is {window_minutes!r}. Give a number, 0 or more.")
    state = RunningState(Stream(feeder, readings), linearization)
    yield from state.follow(_Window(state, float(window_minutes)).update)
