"""Nonlinear weighted least squares by damped Gauss-Newton steps, for many instances at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Model = Callable[[NDArray], NDArray]


@dataclass(frozen=True, eq=False)
class Solution:
    """The best state found for each of K instances, converged or not."""

    state: NDArray  # (K, n)
    converged: NDArray  # (K,) bool
    iterations: NDArray  # (K,)
    cost: NDArray  # (K,) sum of squared residuals, each in units of its sigma


def gauss_newton(
    measure: Model,
    jacobian: Model,
    readings: ArrayLike,
    sigma: ArrayLike,
    start: ArrayLike,
    *,
    tolerance: float = 1e-3,
    max_iterations: int = 100,
) -> Solution:
    """Minimise `sum(((readings - measure(state)) / sigma) ** 2)` for each row of `readings`."""
    readings = np.atleast_2d(np.asarray(readings, float))
    count = len(readings)
    weight = np.broadcast_to(1 / np.asarray(sigma, float), readings.shape)
    state = np.array(np.broadcast_to(start, (count, np.shape(start)[-1])), float)
    residual = (readings - measure(state)) * weight
    cost = (residual**2).sum(axis=1)
    converged, iterations = np.zeros(count, bool), np.zeros(count, int)
    for _ in range(max_iterations):
        rows = np.flatnonzero(~converged)
        if not len(rows):
            break
        iterations[rows] += 1
        slope = jacobian(state[rows]) * weight[rows, :, None]
        normal = slope.mT @ slope
        ridge = 1e-14 * np.einsum("kii->k", normal)[:, None, None] * np.eye(state.shape[1])
        gradient = slope.mT @ residual[rows, :, None]
        step = np.linalg.solve(normal + ridge, gradient)[..., 0]
        converged[rows] = (step * gradient[..., 0]).sum(axis=1) < tolerance**2
        for _ in range(20):
            trial = (readings[rows] - measure(state[rows] + step)) * weight[rows]
            better = (trial**2).sum(axis=1) <= cost[rows]
            state[rows[better]] += step[better]
            residual[rows[better]] = trial[better]
            again = ~better & ~converged[rows]
            rows, step = rows[again], step[again] / 2
            if not len(rows):
                break
        cost = (residual**2).sum(axis=1)
    return Solution(state, converged, iterations, cost)
