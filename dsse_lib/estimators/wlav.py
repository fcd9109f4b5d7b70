"""Weighted least absolute value, or Huber's estimator, of each instant's readings.

The unknowns and pseudo-measurements are those of `wls`. Either estimator outvotes a bad reading
only where others say the same thing. A load's own meter has no rival but a vague
pseudo-measurement: it is a leverage point, and would be believed whatever it read. So each reading
is first tested against the pseudo-measurements.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from dsse_lib.errors import ConvergenceError
from dsse_lib.estimators.moving_state import check_option
from dsse_lib.estimators.power_state import Outcome, Scan
from dsse_lib.estimators.result import Estimate
from dsse_lib.estimators.wls import (
    CORRELATION,
    MEMORY_MINUTES,
    MISSED_SIGMAS,
    SPREAD,
    Pseudo,
    Snapshots,
)
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.stream import Stream

_ABSURD_RATINGS, _ABSURD_SIGMAS = 15.0, 6.0  # of the loads, and of the source and the meter
_FEWEST_READINGS = 3  # of a sensor, before its past can speak against it
_MAX_REWEIGHTINGS, _SETTLED_WEIGHT = 50, 0.01
_GATED, _OUTVOTED = "far from its pseudo-measurement", "outvoted by the other readings"


def least_absolute(jacobian: NDArray, innovation: NDArray) -> NDArray:
    """Return the z (n,) that minimises `sum(|innovation - jacobian @ z|) + sum(|z|)`.

    It is a linear programme in the positive and negative parts of z and of the residuals.
    """
    m, n = jacobian.shape
    norm = np.maximum(
        np.abs(jacobian).max(axis=1, initial=0), 1
    )  # rows of one scale, for the solver
    both = sparse.hstack([sparse.csc_array(jacobian / norm[:, None]), sparse.eye_array(m)])
    cost = np.append(np.ones(n), norm)
    found = linprog(
        np.tile(cost, 2),
        A_eq=sparse.hstack([both, -both]),
        b_eq=innovation / norm,
        options={"presolve": False},
    )
    if not found.success:
        raise ConvergenceError(
            f"The linear programme of wlav found no solution: {found.message} Check the readings' "
            "sigmas, or set huber=1.5."
        )
    return found.x[:n] - found.x[n + m : 2 * n + m]


class _Robust:
    def __init__(self, snapshots: Snapshots, huber: float | None, gate: float | None) -> None:
        self._snapshots, self._huber, self._gate = snapshots, huber, gate
        n_sensors = len(snapshots.state.sensors.keys)
        self._count, self._refused = np.zeros(n_sensors, int), np.full(n_sensors, np.nan)

    def update(self, scan: Scan) -> Outcome:
        state, pseudo = self._snapshots.state, self._snapshots.pseudo(scan)
        expected, jacobian = state.expected[scan.rows], state.jacobian(scan.rows)
        noise = pseudo.noise_of(scan, jacobian)
        expected_std = np.sqrt(pseudo.variance_of(jacobian) + noise)
        is_gated = self._is_gated(scan, jacobian, expected_std)
        kept, kept_noise = scan.where(~is_gated), noise[~is_gated]
        if len(kept.rows):
            method = self._least_absolute if self._huber is None else self._reweighted
            solve = partial(method, pseudo, kept_noise)
            if not state.fit(kept, pseudo.mean, solve) and self._huber is None:
                # A curved reading, such as a current, can toss the programme between two vertices.
                # The least move from either then fits it.
                state.fit(kept, state.x, solve)
        is_outvoted = np.abs(state.residual(scan)) > MISSED_SIGMAS * np.sqrt(noise)
        self._snapshots.remember(scan, pseudo, ~is_gated & ~is_outvoted)
        reasons = np.where(is_gated, _GATED, np.where(is_outvoted, _OUTVOTED, ""))
        return Outcome(None, expected, expected_std, reasons)

    def _is_gated(self, scan: Scan, jacobian: NDArray, expected_std: NDArray) -> NDArray:
        """Return which readings are absurd, or far from their meter's past and not repeated."""
        state, gate, rows = self._snapshots.state, self._gate, scan.rows
        if gate is None:
            return np.zeros(len(rows), bool)
        distance, is_flow = np.abs(state.residual(scan)), state.sensors.is_flow[rows]
        reach = np.abs(jacobian) @ state.size  # if every entry were off by its size, one way
        by_source = np.abs(jacobian[:, state.source]) @ state.size[state.source]
        possible = np.where(is_flow, _ABSURD_RATINGS * reach, _ABSURD_SIGMAS * by_source + reach)
        is_absurd = distance > possible + _ABSURD_SIGMAS * scan.sigmas
        # Voltages and angles can outvote one another, so they are left to the fit.
        is_known = is_flow & (self._count[rows] >= _FEWEST_READINGS)
        is_repeated = np.abs(scan.values - self._refused[rows]) <= gate * expected_std
        is_gated = is_absurd | (is_known & (distance > gate * expected_std) & ~is_repeated)
        self._refused[rows] = np.where(distance > gate * expected_std, scan.values, np.nan)
        self._count[rows] += ~is_gated
        return is_gated

    @staticmethod
    def _least_absolute(
        pseudo: Pseudo, noise: NDArray, jacobian: NDArray, innovation: NDArray
    ) -> NDArray:
        sigma = np.sqrt(noise)
        by_error = np.column_stack([jacobian * pseudo.own, jacobian @ pseudo.shared])
        z = least_absolute(by_error / sigma[:, None], innovation / sigma)
        return pseudo.own * z[:-1] + pseudo.shared * z[-1]

    def _reweighted(
        self, pseudo: Pseudo, noise: NDArray, jacobian: NDArray, innovation: NDArray
    ) -> NDArray:
        """Return Huber's estimate: least squares, with less weight on each large residual."""
        widening = np.ones(len(noise))
        for _ in range(_MAX_REWEIGHTINGS):
            whiten, explained = pseudo.whitened(jacobian, noise * widening)
            departure = whiten @ innovation @ explained
            sigmas_off = np.abs(innovation - jacobian @ departure) / np.sqrt(noise)
            before, widening = widening, np.maximum(sigmas_off / self._huber, 1)
            if np.abs(widening / before - 1).max() < _SETTLED_WEIGHT:
                break
        return departure


def run(
    feeder: Feeder,
    readings: pd.DataFrame,
    huber: float | None = None,
    gate: float | None = 3.0,
    spread: float = SPREAD,
    history: bool = True,
    memory_minutes: float = MEMORY_MINUTES,
    correlation: float = CORRELATION,
    source_sigma_pu: float | None = None,
) -> Iterator[Estimate]:
    """Yield each instant's least absolute value fit, without deviations. See `wls` for the rest.

    With `huber`, as 1.5, a residual counts squared up to so many sigmas, and pseudo-measurements
    always do. A power or current more than `gate` sigmas from its pseudo-measurement is left out
    unless its sensor repeats it, as is any absurd reading; None fits them all. `flagged` lists
    these, and the readings that the fit misses by five sigmas.
    """
    for name, value, usual in (("huber", huber, 1.5), ("gate", gate, 3)):
        if value is not None:
            check_option(name, value, f"a number of sigmas above 0, as {usual}, or None", True)
    stream = Stream(feeder, readings)
    snapshots = Snapshots(stream, spread, history, memory_minutes, correlation, source_sigma_pu)
    yield from snapshots.state.follow(stream, _Robust(snapshots, huber, gate).update)
