"""A plain extended Kalman filter: the loads and the source's voltage walk at random.

It believes every reading. Loads neither revert to a mean nor follow a daily shape, and they move
together only by one fixed correlation. All that it learns is how fast they walk, by matching the
innovations' size to what it expected.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.estimators.gaussian import whitener
from dsse_lib.estimators.moving_state import check_option
from dsse_lib.estimators.power_state import Outcome, PowerState, Scan
from dsse_lib.estimators.result import Estimate
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.stream import Stream

_FIRST_SPREAD, _FIRST_CORRELATION = 0.7, 0.5  # of the loads about their nominal powers, in ratings
_WIDEST = 2.0  # sizes: however long nobody reads an entry, its deviation stops here
# A minute's walk, at first, at least and at most: of a leg in ratings, and of the source in p.u.
_DRIFT, _SOURCE_DRIFT_PU = (0.02, 1e-4, 3.0), (1e-4, 1e-5, 0.03)
_PHASE_SHARE = 0.2  # of the source's walk, that each phase makes alone
_RATE, _SOURCE_RATE = 0.1, 0.05  # the weight of one step's evidence in a variance
_FEWEST = 3.0  # readings' worth of evidence that count as a whole step's
_LARGEST_RATIO = 25.0  # of a squared innovation to its variance: five sigma
_FADING = 0.9


class _ProcessNoise:
    """The process noise: the deviations `std` (n,) by which the state walks in a minute."""

    def __init__(self, state: PowerState, drift: float | None, source_pu: float | None) -> None:
        self._state, self._learns = state, (drift is None, source_pu is None)
        self._scale = state.size.copy()
        self._scale[state.source] = _PHASE_SHARE
        self._scale[[state.rise, state.turn]] = 1
        self._drift = np.full(len(state.x), _DRIFT[0] if drift is None else drift, float)
        self._drift[state.source] = _SOURCE_DRIFT_PU[0] if source_pu is None else source_pu
        self._score, self._information = np.zeros((2, len(state.x) - state.rise))

    @property
    def std(self) -> NDArray:
        return self._drift * self._scale

    def learn(self, score: NDArray, information: NDArray, share: NDArray) -> None:
        """Speed up where `score = H' S^-1 innovation` outgrows its variance `information`.

        `share`, the diagonal of K H, says how much of each entry the readings have decided.
        """
        state, drift = self._state, self._drift
        if self._learns[0]:
            excess = _excess(score, information)
            is_power = np.arange(len(drift)) < state.rise
            for kind in (state.is_load, is_power & ~state.is_load):
                weight = share[kind].clip(0, 1)
                growth = 1 + _RATE * (weight @ excess[kind]) / max(weight.sum(), _FEWEST)
                drift[kind] = (drift[kind] * np.sqrt(growth)).clip(*_DRIFT[1:])
        if self._learns[1]:
            # The source moves by less than a voltmeter's noise, which only a run of steps shows.
            self._score = _FADING * self._score + score[state.source]
            self._information = _FADING**2 * self._information + information[state.source]
            excess = _excess(self._score, self._information) * (information[state.source] > 0)
            growth = 1 + _SOURCE_RATE * excess
            drift[state.source] = (drift[state.source] * np.sqrt(growth)).clip(
                *_SOURCE_DRIFT_PU[1:]
            )


def _excess(score: NDArray, variance: NDArray) -> NDArray:
    """Return by how much each squared score exceeds its variance, as a share; 0 on average."""
    ratio = np.divide(score**2, variance, out=np.ones(len(score)), where=variance > 0)
    return np.minimum(ratio, _LARGEST_RATIO) - 1


def _correlations(state: PowerState, correlation: float) -> NDArray:
    own, shared = state.loadings(correlation)
    return np.diag(own**2) + np.outer(shared, shared)


class _Filter:
    def __init__(self, state: PowerState, noise: _ProcessNoise, correlation: float) -> None:
        self._state, self._noise = state, noise
        self._correlations = _correlations(state, correlation)
        spread = state.size.copy()
        spread[state.powers] *= _FIRST_SPREAD
        self._covariance = _correlations(state, _FIRST_CORRELATION) * np.outer(spread, spread)
        self._time: pd.Timestamp | None = None

    def update(self, scan: Scan) -> Outcome:
        state, std = self._state, self._noise.std
        minutes = 0.0 if self._time is None else (scan.time - self._time).total_seconds() / 60
        room = ((_WIDEST * state.size) ** 2 - self._covariance.diagonal()).clip(0)
        walked = np.sqrt(np.minimum(std**2 * minutes, room))
        prior = self._covariance + self._correlations * np.outer(walked, walked)
        expected, last = state.expected[scan.rows], list[NDArray]()

        def solve(jacobian: NDArray, innovation: NDArray) -> NDArray:
            cross = jacobian @ prior
            total = cross @ jacobian.T + np.diag(scan.sigmas**2)
            if scan.age_min.any():  # the walk since a reading was taken is noise in it
                moved, both_min = jacobian * std, np.minimum.outer(scan.age_min, scan.age_min)
                total += both_min * (moved @ self._correlations @ moved.T)
            whiten = whitener(total)
            last[:] = total, whiten @ jacobian, whiten @ cross, whiten @ innovation
            return last[3] @ last[2]

        state.fit(scan, state.x, solve)
        total, jacobian, explained, innovation = last  # all but the first are whitened
        self._covariance, self._time = prior - explained.T @ explained, scan.time
        if minutes:
            share = (explained * jacobian).sum(axis=0)
            self._noise.learn(innovation @ jacobian, (jacobian**2).sum(axis=0), share)
        return Outcome(self._covariance, expected, np.sqrt(total.diagonal()))


def run(
    feeder: Feeder,
    readings: pd.DataFrame,
    drift: float | None = None,
    source_drift_pu: float | None = None,
    correlation: float = 0.15,
) -> Iterator[Estimate]:
    """Yield the filtered states, with deviations. The update is iterated on the AC power flow.

    In a minute each leg walks by `drift` times its rating, and the source by `source_drift_pu`.
    Each is learned from the readings so far unless it is given. The steps of any two loads have
    this `correlation`.
    """
    if drift is not None:
        check_option(
            "drift", drift, "a share of a load's rating, such as 0.02, or None to learn it"
        )
    if source_drift_pu is not None:
        check_option("source_drift_pu", source_drift_pu, "0 or more, as 1e-4, or None to learn it")
    stream = Stream(feeder, readings)
    state = PowerState(stream.sensors)
    noise = _ProcessNoise(state, drift, source_drift_pu)
    yield from state.follow(stream, _Filter(state, noise, correlation).update)
