"""The filter for large feeders: independent devices, a few shared directions, sparse solves.

The powers' covariance is `blocks + factor @ factor.T`, with one block over each device's K parts
and two components. Readings of whole loads and generators keep that form and update it exactly;
those of one leg would also tie an element's devices together, which is left out. Readings of the
network would tie every device to every other, so they correct each step's estimate and are then
let go, but for what they say of the supply, and of each ratio and gain alone.

The blocks and the factor are ordered as in `device_blocks`.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsse_lib.estimators.gaussian import square_root, upright
from dsse_lib.estimators.tracker.algebra import regression, whitener
from dsse_lib.estimators.tracker.batch import Windows
from dsse_lib.estimators.tracker.belief import Belief, Posterior
from dsse_lib.estimators.tracker.device_blocks import (
    WIDTH,
    add_squares,
    block_whitener,
    by_device,
    by_part,
    renewed_factor,
    sums_of_parts,
    take_squares,
)
from dsse_lib.estimators.tracker.dynamics import N_PARTS, Noise
from dsse_lib.estimators.tracker.layout import Layout, Shared
from dsse_lib.estimators.tracker.network_correction import MIXES, Correction, Spread
from dsse_lib.estimators.tracker.physics import Jacobian

_RANK = 24  # shared directions that are kept
_FEW_DRAWS, _MOST_MIXES = 8, 2 * MIXES
_UNDRAWN = 0.3  # of a reading's variance, which a few draws miss because it is local


def _total(blocks: NDArray, factor: NDArray, supply: NDArray) -> Spread:
    """Return the covariance of the powers, which are the sums of their parts, and the supply."""
    return Spread(*sums_of_parts(blocks, np.ascontiguousarray(factor)), supply)


@dataclass(frozen=True, eq=False)
class StructuredGain(Shared):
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

    def pull_back(self, scores: NDArray, rng: np.random.Generator) -> None:
        """See `belief.Gain`. Own readings say nothing of the extras."""
        size = len(self.factor)
        flat, (count, rank) = by_device(scores[:size]), self.seen.shape
        white = rng.standard_normal((count + rank, flat.shape[1]))
        innovations = white[:count] + self.seen @ white[count:]
        innovations[:, 0] = self.innovation
        innovations -= self.cross @ flat + self.seen @ (self.factor.T @ flat)
        scores[:size] += by_part(self.jacobian.T @ self.weighted(innovations))


class StructuredBelief(Belief):
    """A `Belief` with `blocks` (U, 2K, 2K), `factor` (n, r), and `supply` and `offsets`."""

    # The loads' errors last but are forgotten, so four steps' network readings count as one.
    # Each found direction takes a column per part. With more than _RANK in all, learning inflates
    # the ones that are dropped until they are kept, without end.
    jacobian_type, independence, most_found, repeats = Jacobian, 0.25, 2, 2

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.blocks = np.zeros((layout.n_devices, WIDTH, WIDTH))
        self.factor = np.zeros((self.n_parts, 0))
        self.supply = np.zeros((layout.supply.stop,) * 2)
        self.offsets = np.zeros(layout.to_taps.shape[1])
        self.correction: Correction
        self.steps = 0

    def extend(self, n_gains: int) -> None:
        self.mean, self.offsets = (np.pad(a, (0, n_gains)) for a in (self.mean, self.offsets))

    def predict(self, decay: NDArray, renewal: NDArray, noise: Noise) -> None:
        self.steps += 1
        each = decay.repeat(2)
        self.parts[:] *= decay[:, None]
        self.blocks *= np.outer(each, each)
        for k, blocks in enumerate(noise.blocks):
            own = slice(2 * k, 2 * k + 2)
            self.blocks[:, own, own] += renewal[k] * blocks
        part, direction = np.nonzero(renewal[:, None] * noise.shared * noise.directions.any(axis=0))
        fresh = noise.directions.take(direction, axis=1)
        fresh *= np.sqrt(renewal[part] * noise.shared[part, direction])
        self.factor = renewed_factor(np.ascontiguousarray(self.factor), decay, fresh, part)
        if self.factor.shape[1] > _RANK:
            self._truncate(noise)

    def widen_along(self, direction: NDArray, variances: NDArray) -> None:
        columns = np.diag(np.sqrt(variances))[:, None, variances > 0] * direction[:, None]
        self.factor = np.hstack([self.factor, by_device(columns)])

    def _truncate(self, noise: Noise) -> None:
        """Keep the directions that most exceed the devices' own variance; blocks take the rest."""
        own = noise.blocks[:-1].sum(axis=0).diagonal(axis1=1, axis2=2)
        weight = np.tile((own + 1e-6 * own.mean()) ** -0.5, N_PARTS).reshape(-1, 1)
        weighted = self.factor * weight
        turn = upright(np.linalg.eigh(weighted.T @ weighted)[1])
        add_squares(self.blocks, self.factor @ turn[:, :-_RANK])
        self.factor = self.factor @ turn[:, -_RANK:]

    def drift(self, variances: NDArray, reset: list[int]) -> None:
        self.extras[reset] = self.supply[reset] = self.supply[:, reset] = 0
        self.supply += np.diag(variances[: len(self.supply)])
        self.offsets += variances[len(self.supply) :]

    def constrain(self, components: NDArray, misses: NDArray, precisions: NDArray) -> None:
        of_power = components < self.layout.n_powers
        for k in np.flatnonzero(of_power):
            (device, which), precision = divmod(components[k], 2), precisions[k]
            cross = self.blocks[device, :, which::2].sum(axis=1)
            gain = cross * precision / (1 + precision * cross[which::2].sum())
            self.parts[:, 2 * device : 2 * device + 2] += gain.reshape(N_PARTS, 2) * misses[k]
            self.blocks[device] -= np.outer(gain, cross)
        offsets = components[~of_power] - self.layout.n_powers - len(self.supply)
        self.offsets[offsets] /= 1 + self.offsets[offsets] * precisions[~of_power]
        pulls = (precisions * misses)[~of_power]
        self.extras[len(self.supply) + offsets] += self.offsets[offsets] * pulls

    def with_powers(self, components: NDArray) -> NDArray:
        explained = self.correction.explained
        chosen = np.arange(len(explained))[:, None] == components
        cross = self.correction.spread.times(1.0 * chosen) - explained @ explained[components].T
        return cross[: self.layout.n_powers]

    def offset_variances(self) -> NDArray:
        return self.offsets.copy()

    def prepare(
        self, jacobian: Jacobian, rows: NDArray, windows: Windows | None, noise: Noise
    ) -> "StructuredUpdate":
        return StructuredUpdate(self, jacobian, rows, windows, noise)

    def variances(self, jacobian: Jacobian, supply: NDArray) -> tuple[NDArray, NDArray]:
        return self.correction.variances(jacobian, supply, np.random.default_rng([self.steps, 1]))

    def errors(self, supply: NDArray, count: int, rng: np.random.Generator) -> NDArray:
        return self.correction.errors(supply, count, rng)


class StructuredUpdate:
    """A `belief.Update`."""

    def __init__(
        self,
        belief: StructuredBelief,
        jacobian: Jacobian,
        rows: NDArray,
        windows: Windows | None,
        noise: Noise,
    ) -> None:
        self._belief, self._jacobian = belief, jacobian
        self._own = own = jacobian.sensors.is_direct[rows]
        of = np.zeros(len(rows), int) if windows is None else windows.of
        weights = np.ones((1, N_PARTS)) if windows is None else windows.weights
        leftover = 0 * weights if windows is None else windows.leftover

        reads = jacobian.by_power[rows[own]].tocoo()
        device, component = np.divmod(reads.col, 2)
        column = (device * WIDTH + component)[:, None] + 2 * np.arange(N_PARTS)
        values = reads.data[:, None] * weights[of[own]][reads.row]
        place = (reads.row.repeat(N_PARTS), column.ravel())
        self._by_z = sparse.csr_array((values.ravel(), place), (own.sum(), belief.n_parts))
        self._seen = self._by_z @ belief.factor
        self._rows, self._rng = rows[~own], np.random.default_rng([belief.steps, 0])
        self._by_supply = jacobian.by_supply[self._rows]
        self._by_offset = jacobian.by_offset[self._rows]
        is_few = len(self._rows) <= MIXES
        self._by_x = jacobian.combined(self._rows, np.eye(len(self._rows))) if is_few else None

        # A network reading of the past is taken as one of the present, with the change as noise.
        self._unexplained = np.zeros(len(rows))
        for k in range(N_PARTS if windows else 0):
            shared = noise.directions * noise.shared[k] ** 0.5
            part = Spread(noise.blocks[k], shared, 0 * belief.supply)
            self._unexplained[own] += leftover[of[own], k] * part.variance_of(reads.tocsr())
            changed = (leftover + (1 - weights) ** 2)[of[~own], k]
            if changed.any():
                self._unexplained[~own] += changed * self._of_powers(part, _FEW_DRAWS)[1]
        self.variance = self._unexplained.copy()
        of_blocks = self._cross(self._by_z, belief.blocks).multiply(self._by_z).sum(axis=1)
        self.variance[own] += of_blocks + (self._seen**2).sum(axis=1)
        spread = _total(belief.blocks, belief.factor, 0 * belief.supply)
        self.variance[~own] += self._of_powers(spread, _FEW_DRAWS)[1]
        self.variance[~own] += self._by_offset**2 @ belief.offsets
        self.variance[~own] += np.vecdot(self._by_supply @ belief.supply, self._by_supply)

    def _of_powers(self, spread: Spread, count: int) -> tuple[NDArray, NDArray]:
        """Return a root of the covariance that powers give the network's sensors, and variances."""
        if self._by_x is not None:
            root = square_root(self._by_x @ spread.times(self._by_x.T))
        else:
            root = self._jacobian.readings(self._rows, spread.draw(count, self._rng)) / count**0.5
        return root, np.vecdot(root, root)

    @staticmethod
    def _cross(jacobian: sparse.csr_array, blocks: NDArray) -> sparse.csr_array:
        device, place = np.divmod(jacobian.indices, WIDTH)
        values = jacobian.data[:, None] * blocks[device, place]
        columns = device[:, None] * WIDTH + np.arange(WIDTH)
        entries = values.ravel(), columns.ravel(), WIDTH * jacobian.indptr
        cross = sparse.csr_array(entries, jacobian.shape)
        cross.sum_duplicates()
        return cross

    def take_own(
        self, innovation: NDArray, noise: NDArray, used: NDArray, added: NDArray
    ) -> NDArray:
        belief, kept, used = self._belief, used[self._own], self._own & used
        self._blocks, self._factor = belief.blocks.copy(), belief.factor
        np.einsum("uii->ui", self._blocks)[:] += by_device(added[..., None]).reshape(-1, WIDTH)
        self._gain, self._change = None, np.zeros(belief.n_parts)
        if kept.any():
            by_z = self._by_z[kept]
            cross = self._cross(by_z, self._blocks)
            of_noise = sparse.diags_array((noise + self._unexplained)[used])
            whiten = block_whitener((cross @ by_z.T + of_noise).tocsr())
            by_z, cross, seen, white = (
                whiten @ a for a in (by_z, cross, self._seen[kept], innovation[used])
            )
            shrink = whitener(np.eye(seen.shape[1]) + seen.T @ seen)
            self._gain = StructuredGain(by_z, cross, belief.factor, seen, shrink, white)
            weighted = self._gain.weighted(white[:, None])
            self._change = by_part(cross.T @ weighted + belief.factor @ (seen.T @ weighted))[:, 0]
            self._factor = (belief.factor - cross.T @ seen) @ shrink.T
            take_squares(
                self._blocks, cross.indptr.astype(int), cross.indices.astype(int), cross.data
            )
        self._spread = _total(self._blocks, self._factor, 0 * belief.supply)
        self._root, variance = self._of_powers(self._spread, MIXES)
        self._local = _UNDRAWN * variance * (self._by_x is None)
        self._moved = np.pad(self._change.reshape(N_PARTS, -1).sum(axis=0), (0, len(belief.supply)))
        explained = self._jacobian.readings(self._rows, self._moved[:, None])[:, 0]
        self._left = innovation[~self._own] - explained
        return self._left

    def covariance(self, chosen: NDArray) -> NDArray:
        root, by_supply = self._root[chosen], self._by_supply[chosen]
        by_offset = self._by_offset[chosen]
        covariance = root @ root.T + by_supply @ self._belief.supply @ by_supply.T
        seen = np.unique(by_offset.indices)
        by_offset = by_offset[:, seen]
        covariance += by_offset @ (by_offset.T.toarray() * self._belief.offsets[seen, None])
        return covariance + np.diag((self._local + self._unexplained[~self._own])[chosen])

    def take_network(self, noise: NDArray, used: NDArray, added: NDArray) -> Posterior:
        belief = self._belief
        of_supply, of_offsets = np.split(added[belief.n_parts :], [len(belief.supply)])
        spread = replace(self._spread, supply=belief.supply + np.diag(of_supply))
        offsets, squares = belief.offsets + of_offsets, self._by_offset**2
        noise = noise + self._unexplained[~self._own] + squares @ offsets
        weight = used / np.sqrt(noise)
        if self._by_x is not None:
            mixes = np.diag(weight)[used]
            by_x = mixes @ self._by_x
        else:
            of_supply = self._by_supply * np.sqrt(spread.supply.diagonal().clip(0))
            patterns = (weight[:, None] * np.hstack([self._root, of_supply]))[used]
            # Each mix costs a solve. A setting that is passed over gains variance until its turn.
            strongest, strength, _ = np.linalg.svd(patterns, full_matrices=False)
            strongest = upright(strongest[:, strength > 1e-6][:, :_MOST_MIXES])
            mixes = np.zeros((strongest.shape[1], len(used)))
            mixes[:, used] = strongest.T * weight[used]
            by_x = self._jacobian.combined(self._rows, mixes)
        self._correction = correction = Correction.of(spread, by_x)
        self._corrected = correction.explained @ (correction.whiten @ (mixes @ self._left))

        # Each ratio and gain learns alone from what is left, with the others as noise.
        left = self._left - self._jacobian.readings(self._rows, self._corrected[:, None])[:, 0]
        seen = self._by_offset.tocoo()
        row, column, slope = seen.row, seen.col, seen.data
        others = (noise + self._local / belief.independence)[row] - slope**2 * offsets[column]
        weight = used[row] * slope / np.maximum(others, 1e-6 * noise[row])
        self._offsets = offsets / (1 + offsets * np.bincount(column, weight * slope, len(offsets)))
        self._shift = self._offsets * np.bincount(column, weight * left[row], len(offsets))
        # The supply keeps its correction as a weaker reading that would have explained as much.
        before, after = spread.supply, correction.cross[-len(spread.supply) :]
        weight = regression(before, before - after + after / belief.independence)
        explained = weight @ (before - after)
        self._supply = before - (explained + explained.T) / 2
        self._kept = weight @ self._corrected[-len(before) :]
        change = np.concatenate([self._moved + self._corrected, self._shift])
        return Posterior(change, correction.cross, self._kept, np.array([before, self._supply]))

    def commit(self) -> StructuredGain | None:
        belief = self._belief
        belief.blocks, belief.factor, belief.offsets = self._blocks, self._factor, self._offsets
        belief.correction, belief.supply = self._correction, self._supply
        belief.mean += np.concatenate([self._change, self._kept, self._shift])
        return self._gain
