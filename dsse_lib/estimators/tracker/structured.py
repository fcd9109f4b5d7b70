"""The filter for large feeders: independent units plus a few shared directions, and sparse solves.

The covariance is `blocks + factor @ factor.T`, with one block over each unit's K parts and two
channels. Readings of whole loads and generators keep that form and update it exactly; those of one
leg would also tie an element's units together, which is left out. Readings of the network would tie
every unit to every other, so they correct each step's estimate and are then let go, but for what
they say of the source.

Inside this module the state is ordered by unit, then part, then channel: n = U K 2.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dsse_lib.estimators.gaussian import upright, whitener
from dsse_lib.estimators.tracker.batch import Windows
from dsse_lib.estimators.tracker.dynamics import N_PARTS, Noise
from dsse_lib.estimators.tracker.layout import Shared
from dsse_lib.estimators.tracker.network_correction import Correction, NetworkLook, Spread
from dsse_lib.estimators.tracker.physics import Slopes

_RANK = 24  # shared directions that are kept
_WIDTH = 2 * N_PARTS
_STEPS_AS_ONE = 4.0  # the loads' errors last, so several steps' network readings count as one


def _by_unit(by_part: NDArray) -> NDArray:
    """Reorder (K, C, j) as (n, j)."""
    columns = by_part.shape[-1]
    return by_part.reshape(N_PARTS, -1, 2 * columns).transpose(1, 0, 2).reshape(-1, columns)


def _by_part(by_unit: NDArray) -> NDArray:
    """Reorder (n, j) as (K, C, j)."""
    columns = by_unit.shape[-1]
    swapped = by_unit.reshape(-1, N_PARTS, 2 * columns).transpose(1, 0, 2)
    return swapped.reshape(N_PARTS, -1, columns)


def _total(blocks: NDArray, factor: NDArray) -> Spread:
    """Return the covariance of the channels, which are the sums of their parts."""
    add = np.tile(np.eye(2), N_PARTS)
    by_unit = factor.reshape(len(blocks), N_PARTS, -1).sum(axis=1)
    return Spread(add @ blocks @ add.T, by_unit.reshape(2 * len(blocks), -1))


def _block_whitener(covariance: sparse.csr_array) -> sparse.csr_array:
    """Return sparse T with `T.T @ T` the inverse of a covariance that falls into small blocks."""
    label = connected_components(covariance, directed=False)[1]
    order, sizes = np.argsort(label, kind="stable"), np.bincount(label)
    pieces = []
    for size in np.unique(sizes):
        members = order[sizes[label[order]] == size].reshape(-1, size)
        row, column = members.repeat(size, axis=1).ravel(), np.tile(members, size).ravel()
        blocks = covariance[row, column].reshape(-1, size, size) * (1 + 1e-12 * np.eye(size))
        pieces.append((np.linalg.inv(np.linalg.cholesky(blocks)).ravel(), row, column))
    values, row, column = map(np.concatenate, zip(*pieces, strict=True))
    return sparse.csr_array((values, (row, column)), shape=covariance.shape)


@dataclass(frozen=True, eq=False)
class StructuredUpdate(Shared):
    """An update by m own readings, whitened so that their covariance is `I + seen @ seen.T`."""

    jacobian: sparse.csr_array  # (m, n)
    cross: sparse.csr_array  # (m, n): the jacobian times the blocks
    factor: NDArray  # (n, r) before the update
    seen: NDArray  # (m, r): the jacobian times the factor
    shrink: NDArray  # (r, r), whose square `shrink.T @ shrink` inverts `I + seen.T @ seen`
    innovation: NDArray  # (m,)

    def weighted(self, innovations: NDArray) -> NDArray:
        """Return the inverse covariance times whitened innovations (m, j), by Woodbury."""
        shared = self.shrink.T @ (self.shrink @ (self.seen.T @ innovations))
        return innovations - self.seen @ shared

    def pull_back(self, scores: NDArray, rng: np.random.Generator) -> NDArray:
        """Return `r + H' S^-1 (e - H P r)` for scores r (K, C, j); see `learning.Update`."""
        flat, (count, rank) = _by_unit(scores), self.seen.shape
        white = rng.standard_normal((count + rank, flat.shape[1]))
        innovations = white[:count] + self.seen @ white[count:]
        innovations[:, 0] = self.innovation
        innovations -= self.cross @ flat + self.seen @ (self.factor.T @ flat)
        return scores + _by_part(self.jacobian.T @ self.weighted(innovations))


class StructuredBelief:
    """`mean` is (K, C), `blocks` (U, 2K, 2K) and `factor` (n, r)."""

    slopes_type = Slopes
    patience = 4.0  # see `SourceWatch`; what network readings say of loads is forgotten
    # Each direction takes a column per part. With more than _RANK in all, learning inflates the
    # ones that are dropped until they are kept, without end.
    most_found = 2

    def __init__(self, start: Noise) -> None:
        n_units = len(start.q_per_p)
        self.mean = np.zeros((N_PARTS, 2 * n_units))
        self.blocks = np.zeros((n_units, _WIDTH, _WIDTH))
        self.factor = np.zeros((self.mean.size, 0))
        self.correction: Correction | None = None
        self.steps = 0
        self.predict(np.zeros(N_PARTS), np.ones(N_PARTS), start)

    def predict(self, decay: NDArray, renewal: NDArray, noise: Noise) -> None:
        """Let each part decay, and renew the given share of its variance; both are (K,)."""
        self.steps += 1
        self.correction = None
        n_units, each = len(self.blocks), decay.repeat(2)
        self.mean *= decay[:, None]
        self.blocks *= np.outer(each, each)
        for k, blocks in enumerate(noise.blocks):
            own = slice(2 * k, 2 * k + 2)
            self.blocks[:, own, own] += renewal[k] * blocks
        part, direction = np.nonzero(renewal[:, None] * noise.shared * noise.directions.any(axis=0))
        rank = self.factor.shape[1]
        factor = np.zeros((n_units, N_PARTS, 2, rank + len(part)))
        factor[..., :rank] = self.factor.reshape(n_units, N_PARTS, 2, rank) * decay[:, None, None]
        fresh = noise.directions[:, direction] * np.sqrt(
            renewal[part] * noise.shared[part, direction]
        )
        factor[:, part, :, rank + np.arange(len(part))] = fresh.T.reshape(-1, n_units, 2)
        self.factor = factor.reshape(self.mean.size, -1)
        if self.factor.shape[1] > _RANK:
            self._truncate(noise)

    def widen_along(self, direction: NDArray, variances: NDArray) -> None:
        """Add variances (K,) to the parts along one direction (C,)."""
        columns = np.diag(np.sqrt(variances))[:, None, variances > 0] * direction[:, None]
        self.factor = np.hstack([self.factor, _by_unit(columns)])

    def _truncate(self, noise: Noise) -> None:
        """Keep the directions that most exceed the units' own variance; blocks take the rest."""
        own = noise.blocks[:-1].sum(axis=0).diagonal(axis1=1, axis2=2)
        weight = np.tile((own + 1e-6 * own.mean()) ** -0.5, N_PARTS).reshape(-1, 1)
        weighted = self.factor * weight
        turned = self.factor @ upright(np.linalg.eigh(weighted.T @ weighted)[1])
        dropped = turned[:, :-_RANK].reshape(len(self.blocks), _WIDTH, -1)
        self.blocks += dropped @ dropped.transpose(0, 2, 1)
        self.factor = np.ascontiguousarray(turned[:, -_RANK:])

    def look(
        self, slopes: Slopes, rows: NDArray, windows: Windows | None, noise: Noise
    ) -> "StructuredLook":
        """Return the belief as these sensors see it."""
        return StructuredLook(self, slopes, rows, windows, noise)

    def variances(self, slopes: Slopes) -> tuple[NDArray, NDArray]:
        """Return the variances of the voltage magnitudes (N,) and of x (2L,)."""
        correction = self.correction or Correction.none(_total(self.blocks, self.factor))
        return correction.variances(slopes, np.random.default_rng([self.steps, 1]))


class StructuredLook:
    """One update in the making, with the same methods as `dense.DenseLook`."""

    def __init__(
        self,
        belief: StructuredBelief,
        slopes: Slopes,
        rows: NDArray,
        windows: Windows | None,
        noise: Noise,
    ) -> None:
        self._belief = belief
        self._own = own = slopes.sensors.is_direct[rows]
        of = np.zeros(len(rows), int) if windows is None else windows.of
        weights = np.ones((1, N_PARTS)) if windows is None else windows.weights
        leftover = 0 * weights if windows is None else windows.leftover

        reads = slopes.by_channel[rows[own]].tocoo()
        unit, channel = np.divmod(reads.col, 2)
        column = (unit * _WIDTH + channel)[:, None] + 2 * np.arange(N_PARTS)
        values = reads.data[:, None] * weights[of[own]][reads.row]
        place = (reads.row.repeat(N_PARTS), column.ravel())
        self._jacobian = sparse.csr_array((values.ravel(), place), (own.sum(), belief.mean.size))
        self._seen = self._jacobian @ belief.factor
        self._unexplained = np.zeros(own.sum())
        parts = [Spread.of_part(noise, part) for part in range(N_PARTS if windows else 0)]
        for spread, share in zip(parts, leftover.T, strict=False):
            self._unexplained += share[of[own]] * spread.variance_of(reads.tocsr())

        # A network reading of the past is taken as one of the present, with the change as noise.
        changed = (leftover + (1 - weights) ** 2)[of[~own]]
        self._network = NetworkLook(
            slopes,
            rows[~own],
            _total(belief.blocks, belief.factor),
            list(zip(parts, changed.T, strict=False)),
            np.random.default_rng([belief.steps, 0]),
        )

    def _cross(self, jacobian: sparse.csr_array) -> sparse.csr_array:
        blocks = self._belief.blocks
        units = np.arange(len(blocks) + 1)
        return (jacobian @ sparse.bsr_array((blocks, units[:-1], units))).tocsr()

    def variance(self) -> NDArray:
        """Return the (m,) variance of what the sensors measure, without their noise."""
        variance = np.zeros(len(self._own))
        of_blocks = self._cross(self._jacobian).multiply(self._jacobian).sum(axis=1)
        variance[self._own] = of_blocks + (self._seen**2).sum(axis=1) + self._unexplained
        variance[~self._own] = self._network.variance
        return np.maximum(variance, 0)

    def widen(self, channels: NDArray, variances: NDArray) -> None:
        """Add variances (K, j) to the parts of j distinct channels."""
        entry = 2 * np.arange(N_PARTS)[:, None] + channels % 2
        self._belief.blocks[channels // 2, entry, entry] += variances
        self._network.widen(channels, variances.sum(axis=0))

    def weigh(self, noise_variance: NDArray, trusted: NDArray) -> None:
        """Work out the gain for the `trusted` readings (m,), whose noise has this variance (m,)."""
        belief, kept = self._belief, trusted[self._own]
        self._used = self._own & trusted
        self._blocks, self._factor = belief.blocks, belief.factor
        if kept.any():
            jacobian = self._jacobian[kept]
            cross = self._cross(jacobian)
            noise = sparse.diags_array(noise_variance[self._used] + self._unexplained[kept])
            self._whiten = _block_whitener((cross @ jacobian.T + noise).tocsr())
            jacobian, cross, seen = (self._whiten @ a for a in (jacobian, cross, self._seen[kept]))
            shrink = whitener(np.eye(seen.shape[1]) + seen.T @ seen)
            self._pieces = (jacobian, cross, belief.factor, seen, shrink)
            self._factor = (belief.factor - cross.T @ seen) @ shrink.T
            learned = (cross.T @ cross).tobsr((_WIDTH, _WIDTH))
            unit = np.repeat(np.arange(len(belief.blocks)), np.diff(learned.indptr))
            self._blocks = belief.blocks.copy()
            self._blocks[unit[unit == learned.indices]] -= learned.data[unit == learned.indices]
        spread, network = _total(self._blocks, self._factor), ~self._own
        self._correction = self._network.weigh(spread, noise_variance[network], trusted[network])

    def change(self, innovation: NDArray) -> NDArray:
        """Return how the innovations (m,) would move the channels, (C,)."""
        self._update, self._change = None, 0 * self._belief.mean
        if self._used.any():
            white = self._whiten @ innovation[self._used]
            self._update = update = StructuredUpdate(*self._pieces, white)
            weighted = update.weighted(white[:, None])
            moved = update.cross.T @ weighted + update.factor @ (update.seen.T @ weighted)
            self._change = _by_part(moved)[..., 0]
        self._corrected = self._correction.applied(self._change.sum(axis=0), innovation[~self._own])
        return self._corrected

    def commit(self) -> StructuredUpdate | None:
        """Condition the belief on the innovations last given to `change`."""
        belief = self._belief
        belief.mean += self._change
        belief.blocks, belief.factor = self._blocks, self._factor
        belief.correction = self._correction
        for channel in (-2, -1):
            self._remember_source(channel)
        return self._update

    def _remember_source(self, channel: int) -> None:
        """Keep the correction of one of the source's channels, as a weaker reading of it alone."""
        block = self._belief.blocks[-1, channel % 2 :: 2, channel % 2 :: 2]
        cross = block.sum(axis=1)
        before, explained = cross.sum(), np.sum(self._correction.explained[channel] ** 2)
        if before > 0 and explained > 0:
            # The reading that would explain as much has the noise `before * left / explained`.
            left = max(before - explained, 1e-9 * before)
            weight = 1 / (explained + _STEPS_AS_ONE * left)
            self._belief.mean[:, channel] += (
                cross * weight * (self._corrected[channel] - self._change[:, channel].sum())
            )
            block -= np.outer(cross, cross * weight * explained / before)
