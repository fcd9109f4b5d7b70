"""What Cavraro et al. prove about the error of their online estimator: (16) and (18) to (22).

Everything here assumes the linear model `y(t) = H(t) x(t) + e(t)`. A *step* is the pair of its
Jacobian (m, n) and its readings' standard deviations (m,); m may change from step to step.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.signal import convolve

from dsse_lib.errors import InputError
from dsse_lib.estimators.asynchronous import inertia_gain

Step = tuple[NDArray, NDArray]


def error_moments(
    cycle: Sequence[Step], inertia: float, changes: NDArray, start_error: NDArray
) -> tuple[NDArray, NDArray]:
    """Compute the exact moments of the online estimator's error: Cavraro et al., (16).

    They are over the readings' noise, for this one path of the state.

    Args:
        cycle: The steps, which repeat. Each is a Jacobian (m, n) and its readings' sigmas (m,).
        inertia: Gamma, in the inverse square of the state's unit.
        changes: x(t) - x(t-1), (T, n), in the state's unit.
        start_error: The first estimate less x(0), (n,).

    Returns:
        The mean (T, n) and the covariance (T, n, n).
    """
    n_steps, n_states = changes.shape
    factors = []
    for jacobian, sigma in cycle:
        gain = inertia_gain(jacobian, sigma, inertia)
        factors.append((np.eye(n_states) - gain @ jacobian, (gain * sigma**2) @ gain.T))
    means, covariances = np.empty((n_steps, n_states)), np.empty((n_steps, n_states, n_states))
    mean, covariance = start_error, np.zeros((n_states, n_states))
    for t, change in enumerate(changes):
        memory, added_noise = factors[t % len(factors)]
        means[t] = mean = memory @ (mean - change)
        covariances[t] = covariance = memory @ covariance @ memory.T + added_noise
    return means, covariances


@dataclass(frozen=True)
class Bounds:
    """The constants of Proposition 1 of Cavraro et al., and the bounds that are built from them.

    The proposition takes one period to shrink the error by `contraction`. That holds when what
    different steps measure is orthogonal, and can fail when it is nearly parallel.

    Attributes:
        period: Tau. Every sensor reports within this many steps.
        largest_change: Delta_x, the largest norm of one step's change, in the state's unit.
        weakest_information: Lambda bar, the least non-zero eigenvalue of any H' R^-1 H.
        jacobian_size: C, the largest Frobenius norm of the Kronecker product of H' with itself.
        weight_size: m, the largest Frobenius norm of R^-1.
    """

    period: int
    largest_change: float
    weakest_information: float
    jacobian_size: float
    weight_size: float

    @classmethod
    def of(cls, steps: Iterable[Step], period: int, largest_change: float) -> "Bounds":
        """Take the constants from every kind of step that occurs.

        An eigenvalue counts as zero if it is lost in the rounding of the step's largest.

        Args:
            steps: Each a Jacobian (m, n) and its readings' sigmas (m,).
            period: Tau, in steps.
            largest_change: Delta_x, in the state's unit.

        Returns:
            The bounds.
        """
        constants = []
        for jacobian, sigma in steps:
            if not jacobian.any():
                continue
            eigenvalues = np.linalg.svd(jacobian / sigma[:, None], compute_uv=False) ** 2
            rounding = eigenvalues[0] * jacobian.shape[1] * np.finfo(float).eps
            weakest = eigenvalues[eigenvalues > rounding][-1]
            constants.append((weakest, np.sum(jacobian**2), np.linalg.norm(sigma**-2.0)))
        if not constants:
            raise InputError("No step has a reading that depends on the state: add a sensor.")
        weakest, jacobian_size, weight_size = np.transpose(constants)
        return cls(period, largest_change, weakest.min(), jacobian_size.max(), weight_size.max())

    def contraction(self, inertia: float) -> float:
        """Compute psi.

        Args:
            inertia: Gamma, in the inverse square of the state's unit.

        Returns:
            The factor by which one period is said to shrink the error.
        """
        return inertia / (inertia + self.weakest_information)

    def mean(self, inertia: float, change_norms: NDArray, start_error_norm: float) -> NDArray:
        """Bound the norm of the mean error at each step, by (18).

        Args:
            inertia: Gamma, in the inverse square of the state's unit.
            change_norms: The norm of the state's change at each step, (T,).
            start_error_norm: The norm of the first error.

        Returns:
            The bounds (T,), in the state's unit.
        """
        decay = self._decay(inertia, len(change_norms))
        return decay * start_error_norm + convolve(decay, change_norms)[: len(decay)]

    def covariance(self, inertia: float, n_steps: int) -> NDArray:
        """Bound the Frobenius norm of the error's covariance from a fixed start, by (19).

        It has the factor 1 / inertia^2, which the paper prints in (21) and omits in (19).

        Args:
            inertia: Gamma, in the inverse square of the state's unit.
            n_steps: The number of steps, T.

        Returns:
            The bounds (T,), in the square of the state's unit.
        """
        return self._noise(inertia) * np.cumsum(self._decay(inertia, n_steps))

    def mean_limit(self, inertia: float) -> float:
        """Bound the norm of the mean error in the long run, by (20).

        Args:
            inertia: Gamma, in the inverse square of the state's unit.

        Returns:
            The bound, in the state's unit.
        """
        return self.largest_change * self._memory_steps(inertia)

    def covariance_limit(self, inertia: float) -> float:
        """Bound the Frobenius norm of the error's covariance in the long run, by (21).

        Args:
            inertia: Gamma, in the inverse square of the state's unit.

        Returns:
            The bound, in the square of the state's unit.
        """
        return self._noise(inertia) * self._memory_steps(inertia)

    def error_limit(self, inertia: float) -> float:
        """Bound the root mean square norm of the error in the long run, by (22) as printed.

        Args:
            inertia: Gamma, in the inverse square of the state's unit.

        Returns:
            The bound, in the state's unit.
        """
        return float(np.hypot(self.mean_limit(inertia), self.covariance_limit(inertia)))

    def best_inertia(self) -> float:
        """Minimise the bound (22).

        Returns:
            Gamma*, which depends on the units of the state and of the readings.
        """
        if self.largest_change <= 0:
            raise InputError("The bound has no minimum for a state that never changes.")
        # With gamma = u * balance, the derivative of (22) vanishes where u^5 - u = excess.
        balance = np.sqrt(self.jacobian_size * self.weight_size / self.largest_change)
        excess = 2 * self.weakest_information / balance
        return float(balance * brentq(lambda u: u**5 - u - excess, 1, 2 + excess**0.2))

    def _decay(self, inertia: float, n_steps: int) -> NDArray:
        return self.contraction(inertia) ** (np.arange(1, n_steps + 1) // self.period)

    def _noise(self, inertia: float) -> float:
        return self.jacobian_size * self.weight_size / inertia**2

    def _memory_steps(self, inertia: float) -> float:
        return self.period * (1 + inertia / self.weakest_information)
