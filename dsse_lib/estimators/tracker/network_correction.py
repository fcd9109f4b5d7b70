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

    @cached_property
    def _by_supply(self) -> NDArray:
        """How the q mixes, through which alone the powers follow the supply, move with it."""
        n_powers = len(self.spread.factor)
        return -regression(self.explained[n_powers:].T, self.cross[n_powers:])

    def errors(self, supply: NDArray, count: int, rng: np.random.Generator) -> NDArray:
        """Return `Belief.errors`."""
        n_powers, draws = len(self.spread.factor), self.spread.draw(count, rng)
        seen = self.jacobian @ draws + rng.standard_normal((len(self.jacobian), count))
        draws -= self.explained @ (self.whiten @ seen)
        wanted = square_root(supply) @ rng.standard_normal((len(supply), count))
        followed = self.explained[:n_powers] @ (self._by_supply @ (wanted - draws[n_powers:]))
        return np.vstack([draws[:n_powers] + followed, wanted])

    def variances(
        self, jacobian: Jacobian, supply: NDArray, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """Return `Belief.variances`: those of |v| from random draws, and of the legs exactly."""
        n_powers, slope = len(self.spread.factor), self._by_supply
        moved = jacobian.magnitudes(self.errors(supply, _DRAWS, rng))
        to_legs = jacobian.point.layout.to_legs
        explained = to_legs @ self.explained[:n_powers]
        kept = np.eye(len(slope)) - slope @ (supply - self.cross[n_powers:]) @ slope.T
        of_power = self.spread.variance_of(to_legs) - np.vecdot(explained @ kept, explained)
        return np.einsum("nj,nj->n", moved, moved) / _DRAWS, np.maximum(of_power, 0)
