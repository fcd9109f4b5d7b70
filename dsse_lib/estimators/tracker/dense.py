"""The exact Kalman filter, with the whole covariance."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from dsse_lib.compiled import Blocks, Row, Rows, Vector, add, kernel
from dsse_lib.estimators.gaussian import square_root
from dsse_lib.estimators.tracker.algebra import regression, whitener, with_diagonal
from dsse_lib.estimators.tracker.batch import Windows
from dsse_lib.estimators.tracker.belief import Belief, Posterior
from dsse_lib.estimators.tracker.dynamics import N_PARTS, Noise
from dsse_lib.estimators.tracker.layout import Layout, Shared
from dsse_lib.estimators.tracker.physics import DenseJacobian, Jacobian


@dataclass(frozen=True, eq=False)
class DenseGain(Shared):
    """H and H P (m, n) and the innovations (m,), whitened so that their covariance is `signs`."""

    jacobian: NDArray
    cross: NDArray
    innovation: NDArray
    signs: NDArray  # (m, 1); negative where a pseudo-reading is taken back

    def pull_back(self, scores: NDArray, rng: np.random.Generator) -> None:
        """See `belief.Gain`. Voltmeters that came later are not part of this update."""
        of_z = scores[: self.cross.shape[1]]
        innovations = rng.standard_normal((len(self.signs), scores.shape[1]))
        innovations *= self.signs > 0
        innovations[:, 0] = self.innovation
        innovations -= self.cross.dot(of_z)
        of_z += self.jacobian.T.dot(self.signs * innovations)


class DenseBelief(Belief):
    """A `Belief` with its `covariance`."""

    jacobian_type, independence, most_found, repeats = DenseJacobian, 1.0, 14, 20

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.covariance = np.zeros((len(self.mean), len(self.mean)))

    def extend(self, n_gains: int) -> None:
        self.mean, self.covariance = (np.pad(a, (0, n_gains)) for a in (self.mean, self.covariance))

    def predict(self, decay: NDArray, renewal: NDArray, noise: Noise) -> None:
        _predict(self.mean, self.covariance, decay, renewal, noise.matrices)

    def widen_along(self, direction: NDArray, variances: NDArray) -> None:
        along = np.array([np.outer(direction, direction)] * N_PARTS)
        _predict(self.mean, self.covariance, np.ones(N_PARTS), variances, along)

    def drift(self, variances: NDArray, reset: list[int]) -> None:
        for k in (self.n_parts + extra for extra in reset):
            self.mean[k] = self.covariance[k] = self.covariance[:, k] = 0
        self.diagonal[self.n_parts :] += variances

    @property
    def diagonal(self) -> NDArray:
        """A view of the variances of z."""
        return self.covariance.ravel()[:: len(self.mean) + 1]

    def total(self, rows: NDArray, n_extras: int | None = None) -> NDArray:
        """Return rows over z, (n, j), as rows over x that end after so many extras."""
        n_extras = len(rows) - self.n_parts if n_extras is None else n_extras
        return _total(np.ascontiguousarray(rows), self.layout.n_powers, n_extras)

    def with_powers(self, components: NDArray) -> NDArray:
        return self._of_x(0)[:, components]

    def apply(self, gain: DenseGain) -> DenseGain:
        """Condition on the readings of a gain, and return it."""
        signed = gain.signs * gain.cross
        self.mean += gain.innovation.dot(signed)
        in_place = self.covariance.T
        blas.dgemm(-1.0, signed.T, gain.cross.T, 1.0, in_place, trans_b=True, overwrite_c=True)
        return gain

    def constrain(self, components: NDArray, misses: NDArray, precisions: NDArray) -> DenseGain:
        scale = np.sqrt(np.abs(precisions))
        jacobian = scale[:, None] * self.total(np.eye(len(self.mean)))[components]
        cross = jacobian @ self.covariance
        strength, directions = np.linalg.eigh(cross @ jacobian.T + np.diag(np.sign(precisions)))
        whiten = (directions / np.sqrt(np.abs(strength))).T
        white, signs = whiten @ (scale * misses), np.sign(strength)[:, None]
        return self.apply(DenseGain(whiten @ jacobian, whiten @ cross, white, signs))

    def offset_variances(self) -> NDArray:
        return self.diagonal[self.n_parts + self.layout.supply.stop :].copy()

    def prepare(
        self, jacobian: Jacobian, rows: NDArray, windows: Windows | None, noise: Noise
    ) -> "DenseUpdate":
        by_x = cast(DenseJacobian, jacobian).matrix.take(rows, axis=0)
        return DenseUpdate(self, by_x, jacobian.sensors.is_direct[rows], windows, noise)

    def variances(self, jacobian: Jacobian, supply: NDArray) -> tuple[NDArray, NDArray]:
        return variances_of(self._of_x(len(supply)), cast(DenseJacobian, jacobian), supply)

    def errors(self, supply: NDArray, count: int, rng: np.random.Generator) -> NDArray:
        covariance = _given(self._of_x(len(supply)), supply)
        root, failed = lapack.dpotrf(covariance, lower=True)
        return (square_root(covariance) if failed else root) @ rng.normal(size=(len(root), count))

    def _of_x(self, n_extras: int) -> NDArray:
        return _total_covariance(self.covariance, self.layout.n_powers, n_extras)


@kernel
def _predict(mean: Row, covariance: Rows, decay: Vector, renewal: Vector, noise: Blocks) -> None:
    """Let the K parts decay, and add `renewal` (K,) times their `noise` (K, C, C), in place."""
    n_powers, each = noise.shape[1], np.ones(len(mean))
    for i in range(N_PARTS * n_powers):
        each[i] = decay[i // n_powers]
    for i in range(len(mean)):
        row, own = covariance[i], each[i]
        mean[i] *= own
        for j in range(len(mean)):
            row[j] *= own * each[j]
        if i < N_PARTS * n_powers:
            part = i // n_powers
            add(row[part * n_powers :], renewal[part], noise[part, i % n_powers])


def _place_in_x(place_in_z: int, n_powers: int) -> int:
    is_part = place_in_z < N_PARTS * n_powers
    return place_in_z % n_powers if is_part else place_in_z - (N_PARTS - 1) * n_powers


@kernel
def _total(rows: Rows, n_powers: int, n_extras: int) -> NDArray:
    total = np.zeros((n_powers + n_extras, rows.shape[1]))
    for i in range(N_PARTS * n_powers + n_extras):
        add(total[_place_in_x(i, n_powers)], 1.0, rows[i])
    return total


@kernel
def _total_covariance(covariance: Rows, n_powers: int, n_extras: int) -> NDArray:
    total, n_parts = np.zeros((n_powers + n_extras, n_powers + n_extras)), N_PARTS * n_powers
    for i in range(n_parts + n_extras):
        row, into = covariance[i], total[_place_in_x(i, n_powers)]
        for part in range(N_PARTS):
            add(into, 1.0, row[part * n_powers : (part + 1) * n_powers])
        add(into[n_powers:], 1.0, row[n_parts : n_parts + n_extras])
    return total


def _given(total: NDArray, supply: NDArray) -> NDArray:
    """Return the covariance of the powers and the supply, with another for the supply."""
    block = slice(len(total) - len(supply), None)
    slope = regression(total[:, block], total[block, block])
    covariance = slope.dot(supply - total[block, block]).dot(slope.T)
    covariance += total
    covariance.ravel()[:: len(total) + 1][block] += 1e-16  # some of it may be known exactly
    return covariance


def variances_of(
    total: NDArray, jacobian: DenseJacobian, supply: NDArray
) -> tuple[NDArray, NDArray]:
    """Return `Belief.variances`, from the covariance of the powers and the supply."""
    layout, covariance = jacobian.point.layout, _given(total, supply)
    # Through a square root there is no cancellation, so single precision is enough.
    root, failed = lapack.dpotrf(covariance.T, lower=True, clean=False)
    rows, place = jacobian.distinct_magnitudes
    if failed:
        spread = rows @ square_root(covariance)
    else:
        spread = blas.strmm(1.0, root, rows, side=1, lower=1)
    legs = layout.leg_variance(covariance[: layout.n_powers, : layout.n_powers])
    return np.einsum("nc,nc->n", spread, spread)[place], np.maximum(legs, 0)


class DenseUpdate:
    """A `belief.Update`: the two stages are those of a Cholesky factorisation by blocks."""

    def __init__(
        self,
        belief: DenseBelief,
        by_x: NDArray,
        is_own: NDArray,
        windows: Windows | None,
        noise: Noise,
    ) -> None:
        self._belief, self._is_own, self._network = belief, is_own, (~is_own).nonzero()[0]
        by_power, by_extra = by_x[:, : belief.layout.n_powers], by_x[:, belief.layout.n_powers :]
        if windows is None:
            self._by_z = np.concatenate([by_power] * N_PARTS + [by_extra], axis=1)
            self._cross = by_x.dot(belief.total(belief.covariance))
            self._prior = self._cross.dot(self._by_z.T)
        else:
            weights = windows.weights[windows.of].T[..., None]
            self._by_z = np.hstack([*(weights * by_power), by_extra])
            self._cross = self._by_z @ belief.covariance
            by_part = by_power @ noise.matrices @ by_power.T
            unexplained = np.einsum("ik,kij->ij", windows.leftover[windows.of], by_part)
            unexplained *= windows.of[:, None] == windows.of
            self._prior = self._cross @ self._by_z.T + unexplained
        self.variance = np.maximum(self._prior.diagonal(), 0)

    def _widened(self, covariance: NDArray, added: NDArray, rows: NDArray | slice) -> NDArray:
        """Return the covariance of some readings once variances have been added to z."""
        if not len(wider := added.nonzero()[0]):
            return covariance
        by_z = self._by_z.take(wider, axis=1)[rows]
        return covariance + (by_z * added[wider]).dot(by_z.T)

    def take_own(
        self, innovation: NDArray, noise: NDArray, used: NDArray, added: NDArray
    ) -> NDArray:
        own, network = (self._is_own & used).nonzero()[0], self._network
        self._own, self._innovation, self._own_added = own, innovation, added.ravel()
        covariance = self._widened(self._prior, self._own_added, slice(None))
        with_own = covariance.take(own, axis=1)
        self._whiten_own = whitener(with_diagonal(with_own.take(own, axis=0), noise[own]))
        link = with_own.take(network, axis=0).dot(self._whiten_own.T)
        self._covariance = covariance.take(network, axis=0).take(network, axis=1) - link.dot(link.T)
        self._from_own = link.dot(self._whiten_own)
        return innovation[network] - self._from_own.dot(innovation[own])

    def covariance(self, chosen: NDArray) -> NDArray:
        return self._covariance.take(chosen, axis=0).take(chosen, axis=1)

    def take_network(self, noise: NDArray, used: NDArray, added: NDArray) -> Posterior:
        belief, own, chosen = self._belief, self._own, used.nonzero()[0]
        network, n_own = self._network[chosen], len(own)
        covariance = self._widened(self.covariance(chosen), added, network)
        of_network = whitener(with_diagonal(covariance, noise[chosen]))
        whiten = np.zeros((n_own + len(network),) * 2)
        whiten[:n_own, :n_own], whiten[n_own:, n_own:] = self._whiten_own, of_network
        whiten[n_own:, :n_own] = -of_network.dot(self._from_own.take(chosen, axis=0))
        order = np.concatenate([own, network])
        by_z, cross = self._by_z.take(order, axis=0), self._cross.take(order, axis=0)
        self._added = added.copy()
        self._added[: belief.n_parts] += self._own_added
        if len(wider := self._added.nonzero()[0]):
            # What the network shows to have jumped did so after the own readings.
            variances = self._added[wider] - self._is_own[order, None] * added[wider]
            cross[:, wider] += by_z.take(wider, axis=1) * variances
        self._by_z_used, self._whiten = by_z, whiten
        self._white = cross, white = whiten.dot(cross), whiten.dot(self._innovation[order])

        n_powers, n_supply = belief.layout.n_powers, belief.layout.supply.stop
        supply, kept = slice(belief.n_parts, belief.n_parts + n_supply), slice(n_powers, None)
        change = belief.total(white.dot(cross)[:, None])[:, 0]
        before = belief.total(belief.covariance[supply].T, n_supply)
        before[kept].ravel()[:: n_supply + 1] += added[supply]
        after = before - belief.total(cross.T.dot(cross[:, supply]), n_supply)
        return Posterior(
            change, after, change[kept][:n_supply], np.array([before[kept], after[kept]])
        )

    def commit(self) -> DenseGain | None:
        self._belief.diagonal[:] += self._added
        if not len(self._whiten):
            return None
        signs = np.ones((len(self._whiten), 1))
        return self._belief.apply(DenseGain(self._whiten.dot(self._by_z_used), *self._white, signs))
