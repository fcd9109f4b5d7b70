"""The exact Kalman filter, with the whole covariance of the K parts of the C channels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from dsse_lib.estimators.gaussian import whitener
from dsse_lib.estimators.tracker.batch import Windows
from dsse_lib.estimators.tracker.dynamics import Noise
from dsse_lib.estimators.tracker.layout import Shared
from dsse_lib.estimators.tracker.physics import DenseSlopes


@dataclass(frozen=True, eq=False)
class DenseUpdate(Shared):
    """One update, whitened by the innovations' covariance: H and H P (m, K C), innovations (m,)."""

    jacobian: NDArray
    cross: NDArray
    innovation: NDArray

    def pull_back(self, scores: NDArray, rng: np.random.Generator) -> NDArray:
        """Return `r + H' S^-1 (e - H P r)` for scores r (K, C, j); see `learning.Update`."""
        flat = scores.reshape(-1, scores.shape[-1])
        innovations = rng.standard_normal((len(self.innovation), flat.shape[1]))
        innovations[:, 0] = self.innovation
        return scores + (self.jacobian.T @ (innovations - self.cross @ flat)).reshape(scores.shape)


@dataclass(frozen=True, eq=False)
class _Transition(Shared):
    decay: NDArray
    noise: Noise
    scale: NDArray  # (K, 1, K C), by which the covariance's rows of each part are multiplied
    added: NDArray  # (K, C, C)


class DenseBelief:
    """`mean` is (K, C) and `covariance` (K C, K C)."""

    slopes_type = DenseSlopes
    patience = 1.0  # see `SourceWatch`
    most_found = 14  # directions that `CoMovement` may add

    def __init__(self, start: Noise) -> None:
        n_parts, n_channels, _ = start.matrices.shape
        self.mean = np.zeros((n_parts, n_channels))
        self.covariance = np.zeros((self.mean.size, self.mean.size))
        self._step: _Transition | None = None
        self.predict(np.zeros(n_parts), np.ones(n_parts), start)

    def predict(self, decay: NDArray, renewal: NDArray, noise: Noise) -> None:
        """Let each part decay, and renew the given share of its variance; both are (K,)."""
        n_parts, n_channels = self.mean.shape
        self.mean *= decay[:, None]
        by_part = self.covariance.reshape(n_parts, n_channels, -1)
        if (
            self._step is None or decay is not self._step.decay or noise is not self._step.noise
        ):  # most steps are like the last
            scale = np.outer(decay, decay).repeat(n_channels, axis=1)[:, None]
            self._step = _Transition(decay, noise, scale, renewal[:, None, None] * noise.matrices)
        by_part *= self._step.scale
        own_blocks = np.einsum("kikj->kij", by_part.reshape(*self.mean.shape, *self.mean.shape))
        own_blocks += self._step.added

    def widen_along(self, direction: NDArray, variances: NDArray) -> None:
        """Add variances (K,) to the parts along one direction (C,)."""
        by_part = self.covariance.reshape(*self.mean.shape, *self.mean.shape)
        for part in variances.nonzero()[0]:
            by_part[part, :, part] += np.outer(variances[part] * direction, direction)

    def with_total(self) -> NDArray:
        """Return the covariance (C, K C) of the channels (sums of parts) with the state."""
        ones = np.ones(len(self.mean))
        return (ones @ self.covariance.reshape(len(ones), -1)).reshape(self.mean.shape[1], -1)

    def look(
        self, slopes: DenseSlopes, rows: NDArray, windows: Windows | None, noise: Noise
    ) -> "DenseLook":
        """Return the belief as these sensors see it."""
        return DenseLook(self, slopes.jacobian[rows], windows, noise)

    def variances(self, slopes: DenseSlopes) -> tuple[NDArray, NDArray]:
        """Return the variances of the voltage magnitudes (N,) and of x (2L,)."""
        total = np.ones(len(self.mean)) @ self.with_total().reshape(-1, *self.mean.shape)
        return variances_of(total, slopes)


def variances_of(covariance: NDArray, slopes: DenseSlopes) -> tuple[NDArray, NDArray]:
    """Return the variances of |v| (N,) and of x (2L,), given the channels' covariance (C, C)."""
    # Through a square root there is no cancellation, so single precision is enough.
    root, failed = lapack.dpotrf(covariance, lower=True)
    if failed:
        scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        strength, directions = np.linalg.eigh(covariance / scale / scale[:, None])
        spread = slopes.of_magnitude @ (scale[:, None] * directions * np.sqrt(strength.clip(0)))
    else:
        spread = blas.strmm(1.0, root, slopes.of_magnitude, side=1, lower=1)
    legs = slopes.point.layout.leg_variance(covariance)
    return np.einsum("nc,nc->n", spread, spread), np.maximum(legs, 0)


class DenseLook:
    """One update in the making: `variance`, `widen` at will, `weigh`, `change` and `commit`."""

    def __init__(
        self, belief: DenseBelief, jacobian: NDArray, windows: Windows | None, noise: Noise
    ) -> None:
        self._belief = belief
        n_parts = len(belief.mean)
        self._unexplained: NDArray | None = None
        if windows is None:
            self._jacobian = np.concatenate([jacobian] * n_parts, axis=1)
            self._cross = jacobian @ belief.with_total()
        else:
            weights = windows.weights[windows.of]
            self._jacobian = (weights[:, :, None] * jacobian[:, None]).reshape(len(jacobian), -1)
            self._cross = self._jacobian @ belief.covariance
            by_part = jacobian @ noise.matrices @ jacobian.T
            unexplained = np.einsum("ik,kij->ij", windows.leftover[windows.of], by_part)
            self._unexplained = unexplained * (windows.of[:, None] == windows.of)

    def variance(self) -> NDArray:
        """Return the (m,) variance of what the sensors measure, without their noise."""
        variance = np.vecdot(self._cross, self._jacobian)
        if self._unexplained is not None:
            variance += self._unexplained.diagonal()
        return np.maximum(variance, 0)

    def widen(self, channels: NDArray, variances: NDArray) -> None:
        """Add variances (K, j) to the parts of j distinct channels."""
        n_parts, n_channels = self._belief.mean.shape
        entries = (np.arange(n_parts)[:, None] * n_channels + channels).ravel()
        self._belief.covariance[entries, entries] += variances.ravel()
        self._cross[:, entries] += self._jacobian[:, entries] * variances.ravel()

    def weigh(self, noise_variance: NDArray, trusted: NDArray) -> None:
        """Work out the gain for the `trusted` readings (m,), whose noise has this variance (m,)."""
        self._trusted = slice(None) if np.count_nonzero(trusted) == len(trusted) else trusted
        cross = self._cross[self._trusted]
        covariance = cross @ self._jacobian[self._trusted].T
        if self._unexplained is not None:
            covariance += self._unexplained[self._trusted][:, self._trusted]
        covariance.flat[:: len(cross) + 1] += noise_variance[self._trusted]
        self._whiten = whitener(covariance)
        self._explained = self._whiten @ cross

    def change(self, innovation: NDArray) -> NDArray:
        """Return how the innovations (m,) would move the channels, (C,)."""
        self._innovation = self._whiten @ innovation[self._trusted]
        self._change = (self._innovation @ self._explained).reshape(self._belief.mean.shape)
        return np.add.reduce(self._change)

    def commit(self) -> DenseUpdate | None:
        """Condition the belief on the innovations last given to `change`."""
        belief, explained = self._belief, self._explained
        if not len(explained):
            return None
        belief.mean += self._change
        in_place = belief.covariance.T
        blas.dgemm(-1.0, explained.T, explained.T, 1.0, in_place, trans_b=True, overwrite_c=True)
        jacobian = self._whiten @ self._jacobian[self._trusted]
        return DenseUpdate(jacobian, explained, self._innovation)
