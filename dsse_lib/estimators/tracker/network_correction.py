"""On a large feeder: what voltage and flow readings add to one step's estimate, by sparse solves.

Hundreds of voltmeters see nearly the same few patterns. Random draws from the prior find those
(Halko, Martinsson and Tropp, *Finding Structure with Randomness*), and the update is then exact for
that many mixes of the readings. More draws, from the posterior, give the voltages' variances.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsse_lib.estimators.gaussian import whitener
from dsse_lib.estimators.tracker.dynamics import Noise
from dsse_lib.estimators.tracker.layout import Shared
from dsse_lib.estimators.tracker.physics import Slopes

_MIXES, _DRAWS, _FEW_DRAWS = 20, 40, 4


@dataclass(frozen=True, eq=False)
class Spread:
    """A covariance of the C channels: `blocks` (U, 2, 2), plus `factor @ factor.T` (C, r)."""

    blocks: NDArray
    factor: NDArray

    @classmethod
    def of_part(cls, noise: Noise, part: int) -> "Spread":
        """Return the long-run covariance of one part."""
        return cls(noise.blocks[part], noise.directions * np.sqrt(noise.shared[part]))

    @cached_property
    def _own(self) -> sparse.bsr_array:
        units = np.arange(len(self.blocks) + 1)
        return sparse.bsr_array((self.blocks, units[:-1], units))

    def times(self, columns: NDArray) -> NDArray:
        """Return the covariance times (C, k)."""
        return self._own @ columns + self.factor @ (self.factor.T @ columns)

    def variance_of(self, rows: sparse.csr_array) -> NDArray:
        """Return the (m,) variances of sparse combinations (m, C) of the channels."""
        own = (rows @ self._own).multiply(rows).sum(axis=1)
        return own + ((rows @ self.factor) ** 2).sum(axis=1)

    def draw(self, count: int, rng: np.random.Generator) -> NDArray:
        """Return (C, count) random vectors with this covariance, made from random signs."""
        n_channels, rank = self.factor.shape
        signs = 2.0 * rng.integers(2, size=(n_channels + rank, count), dtype=np.int8) - 1
        first = np.sqrt(np.maximum(self.blocks[:, 0, :1], 1e-300))
        cross = self.blocks[:, 0, 1:] / first
        second = np.sqrt(np.maximum(self.blocks[:, 1, 1:] - cross**2, 0))
        draws = self.factor @ signs[n_channels:]
        draws[0::2] += first * signs[:n_channels:2]
        draws[1::2] += cross * signs[:n_channels:2] + second * signs[1:n_channels:2]
        return draws


@dataclass(frozen=True, eq=False)
class Correction(Shared):
    """The update of `spread` by q mixes of m readings, each mix with unit noise."""

    spread: Spread
    mixes: NDArray  # (q, m)
    jacobian: NDArray  # (q, C)
    whiten: NDArray  # (q, q)
    explained: NDArray  # (C, q); the gain is `explained @ whiten`

    @classmethod
    def none(cls, spread: Spread, n_readings: int = 0) -> "Correction":
        """Return the correction that changes nothing."""
        jacobian = np.zeros((0, len(spread.factor)))
        return cls(spread, np.zeros((0, n_readings)), jacobian, np.zeros((0, 0)), jacobian.T)

    def applied(self, change: NDArray, innovation: NDArray) -> NDArray:
        """Return a change (C,) of the channels, corrected by the innovations (m,) before it."""
        left = self.mixes @ innovation - self.jacobian @ change
        return change + self.explained @ (self.whiten @ left)

    def variances(self, slopes: Slopes, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """Return the variances of |v| (N,), from random draws, and of x (2L,), exactly."""
        draws = self.spread.draw(_DRAWS, rng)
        seen = self.jacobian @ draws + rng.standard_normal((len(self.jacobian), _DRAWS))
        moved = slopes.magnitudes(draws - self.explained @ (self.whiten @ seen))
        to_x = slopes.point.layout.to_x
        of_power = self.spread.variance_of(to_x) - ((to_x @ self.explained) ** 2).sum(axis=1)
        return np.einsum("nj,nj->n", moved, moved) / _DRAWS, np.maximum(of_power, 0)


class NetworkLook:
    """The prior as m network sensors see it; `variance` (m,) is that of what they measure.

    `changes` pairs a covariance with the share (m,) of it that counts as each reading's noise.
    """

    def __init__(
        self,
        slopes: Slopes,
        rows: NDArray,
        prior: Spread,
        changes: list[tuple[Spread, NDArray]],
        rng: np.random.Generator,
    ) -> None:
        self._slopes, self._rows, self._rng = slopes, rows, rng
        self._jacobian = slopes.combined(rows, np.eye(len(rows))) if len(rows) <= _MIXES else None
        self._draws: list[NDArray] = []
        self._unexplained = np.zeros(len(rows))
        for spread, share in changes:
            if share.any():
                self._unexplained += share * self._variance(spread, _FEW_DRAWS)
        self.variance = self._variance(prior, _MIXES) + self._unexplained

    def _variance(self, spread: Spread, count: int) -> NDArray:
        if self._jacobian is not None:
            return np.einsum("mc,cm->m", self._jacobian, spread.times(self._jacobian.T))
        self._draws.append(self._slopes.readings(self._rows, spread.draw(count, self._rng)))
        return np.mean(self._draws[-1] ** 2, axis=1)

    def widen(self, channels: NDArray, variances: NDArray) -> None:
        """Add variances (j,) to j distinct channels."""
        layout = self._slopes.point.layout
        blocks = np.zeros((layout.n_units, 2, 2))
        blocks[channels // 2, channels % 2, channels % 2] = variances
        added = Spread(blocks, np.zeros((layout.n_channels, 0)))
        self.variance = self.variance + self._variance(added, min(len(channels), _FEW_DRAWS))

    def weigh(self, spread: Spread, noise_variance: NDArray, trusted: NDArray) -> Correction:
        """Return the update of `spread` by the `trusted` readings, with this noise; both (m,)."""
        if not trusted.any():
            return Correction.none(spread, len(trusted))
        weight = trusted / np.sqrt(noise_variance + self._unexplained)
        if self._jacobian is not None:
            mixes = np.diag(weight)[trusted]
            jacobian = mixes @ self._jacobian
        else:
            patterns = np.linalg.qr((weight[:, None] * np.hstack(self._draws))[trusted])[0]
            mixes = np.zeros((patterns.shape[1], len(trusted)))
            mixes[:, trusted] = patterns.T * weight[trusted]
            jacobian = self._slopes.combined(self._rows, mixes)
        cross = spread.times(jacobian.T)
        whiten = whitener(jacobian @ cross + np.eye(len(jacobian)))
        return Correction(spread, mixes, jacobian, whiten, cross @ whiten.T)
