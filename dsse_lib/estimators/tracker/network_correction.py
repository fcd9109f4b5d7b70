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

from dsse_lib.estimators.gaussian import regression, square_root, whitener
from dsse_lib.estimators.tracker.layout import Shared
from dsse_lib.estimators.tracker.physics import Jacobian

MIXES, _DRAWS = 20, 40


@dataclass(frozen=True, eq=False)
class Spread:
    """A covariance of powers and supply: `blocks` (U, 2, 2) and `factor` (C, r), then `supply`."""

    blocks: NDArray
    factor: NDArray
    supply: NDArray

    @cached_property
    def _own(self) -> sparse.bsr_array:
        devices = np.arange(len(self.blocks) + 1)
        return sparse.bsr_array((self.blocks, devices[:-1], devices), (len(self.factor),) * 2)

    def times(self, columns: NDArray) -> NDArray:
        """Return the covariance times (n, k)."""
        powers, supply = np.vsplit(columns, [len(self.factor)])
        of_powers = self._own @ powers + self.factor @ (self.factor.T @ powers)
        return np.vstack([of_powers, self.supply @ supply])

    def variance_of(self, rows: sparse.csr_array) -> NDArray:
        """Return the (m,) variances of sparse combinations (m, C) of the powers."""
        own = (rows @ self._own).multiply(rows).sum(axis=1)
        return own + ((rows @ self.factor) ** 2).sum(axis=1)

    def draw(self, count: int, rng: np.random.Generator) -> NDArray:
        """Return (n, count) random vectors with this covariance, made from random signs."""
        n_powers, rank = self.factor.shape
        signs = 2.0 * rng.integers(2, size=(n_powers + rank, count), dtype=np.int8) - 1
        first = np.sqrt(np.maximum(self.blocks[:, 0, :1], 1e-300))
        cross = self.blocks[:, 0, 1:] / first
        second = np.sqrt(np.maximum(self.blocks[:, 1, 1:] - cross**2, 0))
        draws = self.factor @ signs[n_powers:]
        draws[0::2] += first * signs[:n_powers:2]
        draws[1::2] += cross * signs[:n_powers:2] + second * signs[1:n_powers:2]
        supply = square_root(self.supply) @ rng.standard_normal((len(self.supply), count))
        return np.vstack([draws, supply])


@dataclass(frozen=True, eq=False)
class Correction(Shared):
    """The update of `spread` by q mixes of the readings, each mix with unit noise."""

    spread: Spread
    jacobian: NDArray  # (q, n)
    whiten: NDArray  # (q, q)
    explained: NDArray  # (n, q); the gain is `explained @ whiten`

    @classmethod
    def of(cls, spread: Spread, jacobian: NDArray) -> "Correction":
        """Return the update by mixes with this Jacobian."""
        cross = spread.times(jacobian.T)
        whiten = whitener(jacobian @ cross + np.eye(len(jacobian)))
        return cls(spread, jacobian, whiten, cross @ whiten.T)

    @cached_property
    def cross(self) -> NDArray:
        """The posterior covariance of powers and supply with the supply."""
        n_powers = len(self.spread.factor)
        cross = -self.explained @ self.explained[n_powers:].T
        cross[n_powers:] += self.spread.supply
        return cross

    def variances(
        self, jacobian: Jacobian, supply: NDArray, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """Return `Belief.variances`: those of |v| from random draws, and of the legs exactly."""
        n_powers, draws = len(self.spread.factor), self.spread.draw(_DRAWS, rng)
        seen = self.jacobian @ draws + rng.standard_normal((len(self.jacobian), _DRAWS))
        draws -= self.explained @ (self.whiten @ seen)
        # The powers follow the supply only through the q mixes.
        free, of_powers = self.cross[n_powers:], self.explained[:n_powers]
        slope = -regression(self.explained[n_powers:].T, free)
        wanted = square_root(supply) @ rng.standard_normal((len(supply), _DRAWS))
        powers = draws[:n_powers] + of_powers @ (slope @ (wanted - draws[n_powers:]))
        moved, to_legs = (
            jacobian.magnitudes(np.vstack([powers, wanted])),
            jacobian.point.layout.to_legs,
        )
        explained, kept = (
            to_legs @ of_powers,
            np.eye(len(slope)) - slope @ (supply - free) @ slope.T,
        )
        of_power = self.spread.variance_of(to_legs) - np.vecdot(explained @ kept, explained)
        return np.einsum("nj,nj->n", moved, moved) / _DRAWS, np.maximum(of_power, 0)
