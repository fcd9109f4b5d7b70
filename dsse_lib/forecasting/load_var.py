"""Trains the VAR of a feeder's powers on meters that report a few at a time."""

from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.forecasting.var import RecursiveLeastSquares, Var
from dsse_lib.readings.sensors import Sensors

_NOISE_WINDOW = 1440  # on retraining, (17) looks back over this many samples
_LEAST_SPREAD = 1e-4  # of the rating: a load that stood still in training can still be corrected


class LoadVar:
    """RLS on partial readings, (18) and (19) of Rangarajan et al., for x = [p_kw; q_kvar] (2L,).

    `held` is each power's last reading, or its nominal value until it has one. RLS sees powers
    over `scale`, their ratings. The paper has a meter on every load. Here a load that was never
    read follows the summed power of those that were, and strays from it as a typical one does.
    """

    def __init__(
        self,
        sensors: Sensors,
        forgetting: float,
        start: float,
        start_covariance: float,
        drift: float,
    ) -> None:
        if not 0 <= drift < np.inf:
            raise InputError(f"drift is {drift}. Give a share of each load's rating, 0 or more.")
        feeder, self._direct, self._drift = sensors.feeder, sensors.direct, drift
        self._nominal = np.concatenate([feeder.nominal_kva.real, feeder.nominal_kva.imag])
        self._is_load = np.tile(feeder.injections["sign"].to_numpy() > 0, 2)
        rated_kva = feeder.injections["rated_kva"].to_numpy()
        typical_kva = np.median(rated_kva[rated_kva > 0]) if rated_kva.any() else 1.0
        self.scale = np.tile(np.where(rated_kva > 0, rated_kva, typical_kva), 2)
        self.held, self._was_read = self._nominal.copy(), np.zeros(len(self.scale), bool)
        self._learner = RecursiveLeastSquares(len(self.scale), forgetting, start, start_covariance)
        self._new: list[NDArray] = []
        self._samples = np.zeros((0, len(self.scale)))

    @property
    def last_sample(self) -> NDArray:
        """(2L,) the last powers that the VAR was fitted to."""
        return self._samples[-1] * self.scale

    def read(self, rows: NDArray, values: NDArray) -> None:
        """Take one step's readings, oldest first. A total is split in proportion to the ratings."""
        direct = self._direct
        first, stop = direct.indptr[rows], direct.indptr[rows + 1]
        for k in np.flatnonzero(stop - first > 1):
            legs, weights = direct.indices[first[k] : stop[k]], direct.data[first[k] : stop[k]]
            gap = values[k] - weights @ self.held[legs]
            self.held[legs] += gap * self.scale[legs] / (weights @ self.scale[legs])
            self._was_read[legs] = True
        single = stop - first == 1
        legs = direct.indices[first[single]]
        self.held[legs], self._was_read[legs] = values[single] / direct.data[first[single]], True
        self._new.append(np.where(self._was_read, self.held, np.nan))

    def fit(self) -> Var:
        """Learn from the steps read since the last fit, and return the VAR in kW and kvar."""
        new = self._filled(np.array(self._new)) / self.scale
        for previous, current in pairwise([*self._samples[-1:], *new]):
            self._learner.update(previous, current)
        self._samples = np.vstack([self._samples[-_NOISE_WINDOW:], new])
        self._new = []
        model = self._learner.model(self._samples)
        typical = np.median(model.noise.diagonal()[self._was_read])
        extra = np.where(self._was_read, 0, typical) + self._drift**2 + _LEAST_SPREAD**2
        return Var(
            model.transition * np.outer(self.scale, 1 / self.scale),
            (model.noise + np.diag(extra)) * np.outer(self.scale, self.scale),
        )

    def _filled(self, samples: NDArray) -> NDArray:
        """Fill the steps before a power's first reading with it, and the powers never read."""
        samples = pd.DataFrame(samples).bfill().to_numpy(copy=True)
        level, half = np.ones(len(samples)), len(self.scale) // 2
        for part in (np.arange(half), np.arange(half, 2 * half)):  # q follows p if none is read
            loads, unread = (
                part[(self._was_read & self._is_load)[part]],
                part[~self._was_read[part]],
            )
            if self._nominal[loads].sum() > 0:
                level = samples[:, loads].sum(axis=1) / self._nominal[loads].sum()
            following = np.where(self._is_load[unread], level[:, None], 1)
            samples[:, unread] = following * self._nominal[unread]
        return samples
