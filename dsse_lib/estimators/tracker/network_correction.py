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

from dsse_lib.compiled import Indices, Rows, Stack, Vector, kernel
from dsse_lib.estimators.gaussian import square_root
from dsse_lib.estimators.tracker.algebra import regression, whitener
from dsse_lib.estimators.tracker.layout import Shared
from dsse_lib.estimators.tracker.physics import Jacobian

MIXES, _DRAWS = 20, 40


@dataclass(frozen=True, eq=False)
class Spread:
    """A covariance of powers and supply: `blocks` (U, 2, 2) and `factor` (C, r), then `supply`."""

    blocks: NDArray
    factor: NDArray
    supply: NDArray

    def times(self, columns: NDArray) -> NDArray:
        """Return the covariance times (n, k)."""
        n_powers, columns = len(self.factor), np.ascontiguousarray(columns)
        product = np.empty(columns.shape)
        np.matmul(self.factor, self.factor.T @ columns[:n_powers], out=product[:n_powers])
        _add_blocks_times(product, self.blocks, columns)
        product[n_powers:] = self.supply @ columns[n_powers:]
        return product

    def variance_of(self, rows: sparse.csr_array) -> NDArray:
        """Return the (m,) variances of sparse combinations (m, C) of the powers."""
        entries = rows.indptr.astype(int), rows.indices.astype(int), rows.data
        return _variances(*entries, self.blocks, np.ascontiguousarray(self.factor))

    def draw(self, count: int, rng: np.random.Generator) -> NDArray:
        """Return (n, count) random vectors with this covariance, made from random signs."""
        n_powers, rank = self.factor.shape
        bits = np.unpackbits(
            rng.integers(256, size=(n_powers + rank) * count // 8 + 1, dtype=np.uint8)
        )
        signs = (
            (2 * bits.view(np.int8) - 1)[: (n_powers + rank) * count]
            .reshape(-1, count)
            .astype(float)
        )
        roots = np.zeros_like(self.blocks)
        first = roots[:, 0, 0] = np.sqrt(np.maximum(self.blocks[:, 0, 0], 1e-300))
        cross = roots[:, 1, 0] = self.blocks[:, 0, 1] / first
        roots[:, 1, 1] = np.sqrt(np.maximum(self.blocks[:, 1, 1] - cross**2, 0))
        draws = np.empty((n_powers + len(self.supply), count))
        np.matmul(self.factor, signs[n_powers:], out=draws[:n_powers])
        _add_blocks_times(draws, roots, signs)
        draws[n_powers:] = square_root(self.supply) @ rng.standard_normal((len(self.supply), count))
        return draws


@kernel
def _add_blocks_times(into: Rows, blocks: Stack, columns: Rows) -> None:
    for device in range(len(blocks)):
        for i in range(2):
            of_p, of_q, p, row = (
                blocks[device, i, 0],
                blocks[device, i, 1],
                2 * device,
                2 * device + i,
            )
            for k in range(into.shape[1]):
                into[row, k] += of_p * columns[p, k] + of_q * columns[p + 1, k]


@kernel
def _variances(
    starts: Indices, places: Indices, weights: Vector, blocks: Stack, factor: Rows
) -> NDArray:
    """Return `Spread.variance_of` the rows whose CSR form is the first three arguments."""
    variances = np.zeros(len(starts) - 1)
    for row in range(len(variances)):
        for a in range(starts[row], starts[row + 1]):
            for b in range(starts[row], starts[row + 1]):
                i, j = places[a], places[b]
                covariance = blocks[i // 2, i % 2, j % 2] if i // 2 == j // 2 else 0.0
                for k in range(factor.shape[1]):
                    covariance += factor[i, k] * factor[j, k]
                variances[row] += weights[a] * weights[b] * covariance
    return variances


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
        white, wanted = self.whiten @ seen, rng.standard_normal((len(supply), count))
        wanted = square_root(supply) @ wanted
        missing = wanted - draws[n_powers:] + self.explained[n_powers:] @ white
        draws += self.explained @ (self._by_supply @ missing - white)
        draws[n_powers:] = wanted
        return draws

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
