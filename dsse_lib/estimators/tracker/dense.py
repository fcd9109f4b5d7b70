"""The exact Kalman filter, with the whole covariance."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from dsse_lib.estimators.gaussian import regression, square_root, whitener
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

    def pull_back(self, scores: NDArray, rng: np.random.Generator) -> NDArray:
        """See `belief.Gain`. Voltmeters that came later are not part of this update."""
        size, pulled = self.cross.shape[1], scores.copy()
        innovations = rng.standard_normal((len(self.signs), scores.shape[1])) * (self.signs > 0)
        innovations[:, 0] = self.innovation
        pulled[:size] += self.jacobian.T @ (self.signs * (innovations - self.cross @ scores[:size]))
        return pulled


class DenseBelief(Belief):
    """A `Belief` with its `covariance`."""

    jacobian_type, independence, most_found, repeats = DenseJacobian, 1.0, 14, 20

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.covariance = np.zeros((len(self.mean), len(self.mean)))

    def extend(self, n_gains: int) -> None:
        self.mean, self.covariance = (np.pad(a, (0, n_gains)) for a in (self.mean, self.covariance))

    def _by_part(self) -> NDArray:
        """Return a (K, C, C) view of each part's own covariance."""
        size, shape = self.n_parts, self.parts.shape
        return np.einsum("kikj->kij", self.covariance[:size, :size].reshape(*shape, *shape))

    def predict(self, decay: NDArray, renewal: NDArray, noise: Noise) -> None:
        each = np.ones(len(self.mean))
        each[: self.n_parts] = decay.repeat(self.layout.n_powers)
        self.mean *= each
        rows = self.covariance[: self.n_parts].reshape(*self.parts.shape, len(each))
        rows *= decay[:, None, None] * each
        self.covariance[self.n_parts :] *= each
        self._by_part()[:] += renewal[:, None, None] * noise.matrices

    def widen_along(self, direction: NDArray, variances: NDArray) -> None:
        self._by_part()[:] += variances[:, None, None] * np.outer(direction, direction)

    def drift(self, variances: NDArray, reset: list[int]) -> None:
        for k in self.n_parts + np.array(reset, int):
            self.mean[k] = self.covariance[k] = self.covariance[:, k] = 0
        np.einsum("ii->i", self.covariance)[self.n_parts :] += variances

    def total(self, rows: NDArray, n_extras: int | None = None) -> NDArray:
        """Return rows over z, (n, j), as rows over x that end after so many extras."""
        parts = rows[: self.n_parts].reshape(*self.parts.shape, rows.shape[1])
        return np.vstack([np.add.reduce(parts), rows[self.n_parts :][:n_extras]])

    def with_powers(self, components: NDArray) -> NDArray:
        return self.total(self.total(self.covariance, 0)[components].T, 0)

    def apply(self, gain: DenseGain) -> DenseGain:
        """Condition on the readings of a gain, and return it."""
        signed = gain.signs * gain.cross
        self.mean += gain.innovation @ signed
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
        return self.covariance.diagonal()[self.n_parts + self.layout.supply.stop :].copy()

    def prepare(
        self, jacobian: Jacobian, rows: NDArray, windows: Windows | None, noise: Noise
    ) -> "DenseUpdate":
        by_x = cast(DenseJacobian, jacobian).matrix[rows]
        return DenseUpdate(self, by_x, jacobian.sensors.is_direct[rows], windows, noise)

    def variances(self, jacobian: Jacobian, supply: NDArray) -> tuple[NDArray, NDArray]:
        return variances_of(self._of_x(len(supply)), cast(DenseJacobian, jacobian), supply)

    def errors(self, supply: NDArray, count: int, rng: np.random.Generator) -> NDArray:
        covariance = _given(self._of_x(len(supply)), supply)
        root, failed = lapack.dpotrf(covariance, lower=True)
        return (square_root(covariance) if failed else root) @ rng.normal(size=(len(root), count))

    def _of_x(self, n_extras: int) -> NDArray:
        return self.total(self.total(self.covariance, n_extras).T, n_extras)


def _given(total: NDArray, supply: NDArray) -> NDArray:
    """Return the covariance of the powers and the supply, with another for the supply."""
    block = slice(len(total) - len(supply), None)
    slope = regression(total[:, block], total[block, block])
    covariance = total + slope @ (supply - total[block, block]) @ slope.T
    np.einsum("ii->i", covariance)[block] += 1e-16  # some of the supply may be known exactly
    return covariance


def variances_of(
    total: NDArray, jacobian: DenseJacobian, supply: NDArray
) -> tuple[NDArray, NDArray]:
    """Return `Belief.variances`, from the covariance of the powers and the supply."""
    layout, covariance = jacobian.point.layout, _given(total, supply)
    # Through a square root there is no cancellation, so single precision is enough.
    root, failed = lapack.dpotrf(covariance, lower=True)
    if failed:
        spread = jacobian.of_magnitude @ square_root(covariance)
    else:
        spread = blas.strmm(1.0, root, jacobian.of_magnitude, side=1, lower=1)
    legs = layout.leg_variance(covariance[: layout.n_powers, : layout.n_powers])
    return np.einsum("nc,nc->n", spread, spread), np.maximum(legs, 0)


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
        self._belief, self._is_own, self._network = belief, is_own, np.flatnonzero(~is_own)
        by_power, by_extra = by_x[:, : belief.layout.n_powers], by_x[:, belief.layout.n_powers :]
        if windows is None:
            self._by_z = np.hstack([by_power] * N_PARTS + [by_extra])
            self._cross = by_x @ belief.total(belief.covariance)
            self._prior = by_x @ belief.total(self._cross.T)
        else:
            weights = windows.weights[windows.of].T[..., None]
            self._by_z = np.hstack([*(weights * by_power), by_extra])
            self._cross = self._by_z @ belief.covariance
            by_part = by_power @ noise.matrices @ by_power.T
            unexplained = np.einsum("ik,kij->ij", windows.leftover[windows.of], by_part)
            unexplained *= windows.of[:, None] == windows.of
            self._prior = self._cross @ self._by_z.T + unexplained
        self.variance = np.maximum(self._prior.diagonal(), 0)

    def _of(self, added: NDArray, rows: NDArray | slice) -> NDArray:
        """Return what variances added to z add to the covariance of some readings."""
        by_z = self._by_z[:, np.flatnonzero(added)][rows]
        return by_z * added[added != 0] @ by_z.T

    def take_own(
        self, innovation: NDArray, noise: NDArray, used: NDArray, added: NDArray
    ) -> NDArray:
        own, network = np.flatnonzero(self._is_own & used), self._network
        self._own, self._innovation = own, innovation
        self._own_added = np.zeros(self._cross.shape[1])
        self._own_added[: added.size] = added.ravel()
        covariance = self._prior + self._of(self._own_added, slice(None))
        self._whiten_own = whitener(covariance[own][:, own] + np.diag(noise[own]))
        link = covariance[network][:, own] @ self._whiten_own.T
        self._covariance = covariance[network][:, network] - link @ link.T
        self._from_own = link @ self._whiten_own
        return innovation[network] - self._from_own @ innovation[own]

    def covariance(self, chosen: NDArray) -> NDArray:
        return self._covariance[chosen][:, chosen]

    def take_network(self, noise: NDArray, used: NDArray, added: NDArray) -> Posterior:
        belief, own, network = self._belief, self._own, self._network[used]
        covariance = self.covariance(used) + self._of(added, network)
        of_network = whitener(covariance + np.diag(noise[used]))
        self._whiten = whiten = np.zeros((len(own) + len(network), len(self._is_own)))
        whiten[: len(own), own], whiten[len(own) :, network] = self._whiten_own, of_network
        whiten[len(own) :, own] = -of_network @ self._from_own[used]
        # What the network shows to have jumped did so after the own readings.
        self._added, self._widened = self._own_added + added, self._cross.copy()
        wider = np.flatnonzero(self._added)
        variances = self._added[wider] - self._is_own[:, None] * added[wider]
        self._widened[:, wider] += self._by_z[:, wider] * variances
        n_supply = belief.layout.supply.stop
        supply = slice(belief.n_parts, belief.n_parts + n_supply)
        columns = np.column_stack([self._innovation, self._widened[:, supply]])
        moved = belief.total(self._widened.T @ (whiten.T @ (whiten @ columns)))
        before = belief.total(belief.covariance[:, supply], n_supply)
        before[-n_supply:] += np.diag(added[supply])
        cross, kept = before - moved[: len(before), 1:], slice(len(before) - n_supply, len(before))
        return Posterior(moved[:, 0], cross, moved[kept, 0], np.array([before[kept], cross[kept]]))

    def commit(self) -> DenseGain | None:
        np.einsum("ii->i", self._belief.covariance)[:] += self._added
        whitened = (self._whiten @ a for a in (self._by_z, self._widened, self._innovation))
        by_z, cross, white = whitened
        gain = DenseGain(by_z, cross, white, np.ones((len(white), 1)))
        return self._belief.apply(gain) if len(white) else None
