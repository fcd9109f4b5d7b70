"""Three-phase weighted least squares of each instant's readings and pseudo-measurements.

The unknowns are the loads' powers and the source's voltage, and each has a pseudo-measurement, so
a fit always exists. Gauss-Newton's normal equations are solved in the form of a gain, which stays
accurate when exact readings stand beside vague pseudo-measurements.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import check_flags
from dsse_lib.estimators.gaussian import whitener
from dsse_lib.estimators.load_history import LoadHistory, SourceHistory
from dsse_lib.estimators.moving_state import check_option
from dsse_lib.estimators.power_state import Outcome, PowerState, Scan
from dsse_lib.estimators.result import Estimate
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.stream import Stream

SPREAD, MEMORY_MINUTES, CORRELATION = 0.5, 10.0, 0.05
MISSED_SIGMAS, _SETTLED_SIGMAS = 5.0, 0.01
_FORGOTTEN_MINUTES = 15.0  # a reading this old has the error of the pseudo-measurements too


@dataclass(frozen=True, eq=False)
class Pseudo:
    """A pseudo-measurement `mean` (n,) of the state, with independent errors of deviation `own`
    and one error that the loads share, of deviation `shared`.
    """

    mean: NDArray
    own: NDArray
    shared: NDArray

    def times_covariance(self, jacobian: NDArray) -> NDArray:
        """Return `jacobian @ covariance`, (m, n)."""
        return jacobian * self.own**2 + np.outer(jacobian @ self.shared, self.shared)

    def variance_of(self, jacobian: NDArray) -> NDArray:
        """Return the variances (m,) that these errors give to linear readings."""
        return jacobian**2 @ self.own**2 + (jacobian @ self.shared) ** 2

    def noise_of(self, scan: Scan, jacobian: NDArray) -> NDArray:
        """Return the readings' variances (m,), which grow with their age."""
        if not scan.age_min.any():
            return scan.sigmas**2
        return scan.sigmas**2 + scan.age_min / _FORGOTTEN_MINUTES * self.variance_of(jacobian)

    def whitened(self, jacobian: NDArray, noise: NDArray) -> tuple[NDArray, NDArray]:
        """Return T (m, m) that whitens the innovations, and E (m, n): the gain is `E.T @ T`."""
        cross = self.times_covariance(jacobian)
        whiten = whitener(cross @ jacobian.T + np.diag(noise))
        return whiten, whiten @ cross


class Snapshots:
    """What `wls` and `wlav` share: the `state`, and the pseudo-measurements of each instant."""

    def __init__(
        self,
        stream: Stream,
        spread: float,
        history: bool,
        memory_minutes: float,
        correlation: float,
        source_sigma_pu: float | None,
    ) -> None:
        check_option("spread", spread, "a share of a load's rating above 0, such as 0.5", True)
        check_option("memory_minutes", memory_minutes, "a number of minutes, 0 or more")
        if source_sigma_pu is not None:
            check_option("source_sigma_pu", source_sigma_pu, "0 or more, as 0.01, or None")
        check_flags(history=history)
        self.state = state = PowerState(stream.sensors)
        self.loads, self._history = LoadHistory(state, spread, memory_minutes), history
        self._own, self._shared = state.loadings(correlation)
        self._source, self._source_std = SourceHistory(state.size[state.source]), None
        if source_sigma_pu is not None:
            self._source_std = state.size[state.source] * source_sigma_pu / state.size[state.rise]
            self._source_std[state.turn - state.rise] = state.size[state.turn]

    def pseudo(self, scan: Scan) -> Pseudo:
        """Return this instant's pseudo-measurements, and move the state to them."""
        mean, std = self.loads.forecast(scan)
        std = np.append(std, self._source.std if self._source_std is None else self._source_std)
        pseudo = Pseudo(np.append(mean, self._source.mean), std * self._own, std * self._shared)
        self.state.move_to(pseudo.mean)
        return pseudo

    def remember(self, scan: Scan, pseudo: Pseudo, is_trusted: NDArray) -> None:
        """Let a fitted instant's readings inform later pseudo-measurements."""
        state, kept = self.state, scan.where(is_trusted)
        if not self._history:
            return
        self.loads.add(scan, is_trusted)
        if self._source_std is None and state.is_free[state.source].any():
            jacobian = state.jacobian(kept.rows)
            whiten, _ = pseudo.whitened(jacobian, pseudo.noise_of(kept, jacobian))
            innovation = state.residual(kept) + jacobian @ (state.x - pseudo.mean)
            by_source = whiten @ jacobian[:, state.source]
            self._source.add(whiten @ innovation @ by_source, (by_source**2).sum(axis=0))


def _update(snapshots: Snapshots, scan: Scan) -> Outcome:
    state, pseudo = snapshots.state, snapshots.pseudo(scan)
    expected, last = state.expected[scan.rows], list[NDArray]()

    def solve(jacobian: NDArray, innovation: NDArray) -> NDArray:
        noise = pseudo.noise_of(scan, jacobian)
        whiten, explained = pseudo.whitened(jacobian, noise)
        last[:] = explained, np.sqrt(pseudo.variance_of(jacobian) + noise)
        return whiten @ innovation @ explained

    state.fit(scan, pseudo.mean, solve, _SETTLED_SIGMAS)
    # What the feeder cannot carry would spoil the pseudo-measurements long afterwards.
    is_unmet = state.fell_short & (np.abs(state.residual(scan)) > MISSED_SIGMAS * scan.sigmas)
    snapshots.remember(scan, pseudo, ~is_unmet)
    explained, expected_std = last
    prior = np.diag(pseudo.own**2) + np.outer(pseudo.shared, pseudo.shared)
    return Outcome(prior - explained.T @ explained, expected, expected_std)


def run(
    feeder: Feeder,
    readings: pd.DataFrame,
    spread: float = SPREAD,
    history: bool = True,
    memory_minutes: float = MEMORY_MINUTES,
    correlation: float = CORRELATION,
    source_sigma_pu: float | None = None,
) -> Iterator[Estimate]:
    """Yield each instant's weighted least squares fit, with deviations. It believes every reading.

    A load's pseudo-measurement is its nominal power, give or take `spread` of its rating. With
    `history`, one that has been read has the mean of its readings instead, which fade in
    `memory_minutes`; 0 keeps only the last. The errors of any two loads' pseudo-measurements have
    this `correlation`.
    The source has its filed voltage, give or take `source_sigma_pu`. By default that is 0.03, and
    `history` replaces both by what earlier instants showed.
    """
    stream = Stream(feeder, readings)
    snapshots = Snapshots(stream, spread, history, memory_minutes, correlation, source_sigma_pu)
    yield from snapshots.state.follow(stream, lambda scan: _update(snapshots, scan))
