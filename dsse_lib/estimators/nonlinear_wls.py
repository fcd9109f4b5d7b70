"""Nonlinear weighted least squares by damped Gauss-Newton steps, for many instances at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg.lapack import dpotrf, dpotrs

from dsse_lib.errors import InputError

_Model = Callable[[NDArray], NDArray]

_BATCH_ENTRIES = 400_000  # Jacobian entries held at once: larger batches fall out of the cache
_RIDGE = 1e-14  # times the largest curvature: the least damping that outweighs rounding
_GOOD, _POOR = 0.75, 0.25  # shares of the predicted fall in cost that a step really brings
_CORRECTIONS = 2


@dataclass(frozen=True, eq=False)
class Solution:
    """The best state that was found for each of K instances, converged or not.

    Attributes:
        state: The states, (K, n).
        converged: Whether each converged, (K,).
        iterations: How many steps each took, (K,).
        cost: The sum of each one's squared residuals in units of their sigmas, (K,).
    """

    state: NDArray
    converged: NDArray
    iterations: NDArray
    cost: NDArray


def gauss_newton(
    measure: _Model,
    jacobian: _Model,
    readings: ArrayLike,
    sigma: ArrayLike,
    start: ArrayLike,
    *,
    reach: float = np.inf,
    tolerance: float = 1e-3,
    max_iterations: int = 100,
) -> Solution:
    """Minimise `sum(((readings - measure(state)) / sigma) ** 2)` for each of K instances.

    The damping is Levenberg's, and shrinks with the cost. Where the readings leave the state open,
    each step is the shortest that fits them.

    Args:
        measure: Takes any number of states (k, n) to their readings (k, m), which are NaN where a
            state is infeasible.
        jacobian: Takes states (k, n) to the derivatives of their readings, (k, m, n) or (m, n).
        readings: (K, m), with NaN for a missing one.
        sigma: Their standard deviations, (m,) or (K, m), in the same units.
        start: The first state, (n,) or (K, n).
        reach: The longest first step, in the state's unit. It sets the first damping.
        tolerance: An instance has converged when an undamped step would move it by less than this
            share of its own standard deviation.
        max_iterations: The most steps for one instance.

    Returns:
        The states, and whether each converged.
    """
    values = np.atleast_2d(np.asarray(readings, float))
    weight = _weights(values, np.asarray(sigma, float))
    values = np.nan_to_num(values)
    count, size = len(values), np.shape(start)[-1]
    state = np.array(np.broadcast_to(start, (count, size)), float)
    converged, iterations, cost = np.zeros(count, bool), np.zeros(count, int), np.zeros(count)

    def misfit(rows: NDArray, at: NDArray) -> NDArray:
        expected = measure(at)
        if expected.shape[-1] != values.shape[1]:
            raise InputError(
                f"There are {values.shape[1]} readings an instance but {expected.shape[-1]} "
                "meters. Give one column for each meter, with NaN where a reading is missing."
            )
        return (values[rows] - expected) * weight[rows]

    batch = max(1, _BATCH_ENTRIES // (size * max(size, values.shape[1])))
    for first in range(0, count, batch):
        rows = np.arange(first, min(first + batch, count))
        residual = misfit(rows, state[rows])
        cost[rows] = _squares(residual)
        damping = cost[rows] / (2 * reach) ** 2
        for _ in range(max_iterations):
            iterations[rows] += 1
            weighted = jacobian(state[rows]) * weight[rows, :, None]
            step, trial, promised, settled, damping = _damped_step(
                misfit, rows, state[rows], residual, weighted, damping, tolerance
            )
            before, after = cost[rows], _squares(trial)
            better = after < before
            state[rows[better]] += step[better]
            residual[better], cost[rows[better]] = trial[better], after[better]
            converged[rows] = settled
            damping = _next_damping(damping, before, after, promised, _squares(step))
            rows, residual, damping = rows[~settled], residual[~settled], damping[~settled]
            if not len(rows):
                break
    return Solution(state, converged, iterations, cost)


def _weights(readings: NDArray, sigma: NDArray) -> NDArray:
    """Return 1 / sigma, and zero for the readings that are missing."""
    try:
        sigma = np.broadcast_to(sigma, readings.shape)
    except ValueError:
        raise InputError(
            f"The readings have shape {readings.shape} and their sigmas {sigma.shape}. "
            "Give one sigma for each reading."
        ) from None
    missing = np.isnan(readings)
    unusable = np.argwhere(~missing & (np.isinf(readings) | ~(sigma > 0)))
    if len(unusable):
        row, column = unusable[0]
        raise InputError(
            f"Reading {column} of instance {row} is {readings[row, column]} with sigma "
            f"{sigma[row, column]}. Give a finite value and a positive sigma, or NaN for no value."
        )
    return 1 / np.where(missing, np.inf, sigma)


def _damped_step(
    misfit: Callable[[NDArray, NDArray], NDArray],
    rows: NDArray,
    state: NDArray,
    residual: NDArray,
    weighted: NDArray,
    damping: NDArray,
    tolerance: float,
) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
    """Return the step, its residual, the fall in cost it promised, convergence and the damping."""
    normal = weighted.mT @ weighted
    gradient = _gradient(residual, weighted)
    least = _RIDGE * np.einsum("kii->ki", normal).max(axis=1) + np.finfo(float).tiny
    damping = np.fmax(damping, least)
    factors = _factorise(normal, damping)
    step = _substitute(factors, gradient)
    promised = (step * gradient).sum(axis=1) + damping * _squares(step)

    # Heavy damping also makes a step short, so only the undamped step can show convergence.
    settled = promised < tolerance**2
    if settled.any():
        undamped = _substitute(_factorise(normal[settled], least[settled]), gradient[settled])
        settled[settled] = (undamped * gradient[settled]).sum(axis=1) < tolerance**2

    # Accurate readings beside vague ones make a narrow, curved valley that a straight step leaves.
    # A second-order correction leads back into it, for the price of one more substitution.
    step = np.nan_to_num(step)
    linear = residual - (weighted @ step[..., None])[..., 0]
    trial = misfit(rows, state + step)
    for _ in range(_CORRECTIONS):
        cost = _squares(trial)
        bent = np.flatnonzero(~settled & (cost > 1.01 * _squares(linear)))
        if not len(bent):
            break
        pull = _gradient(trial - linear, weighted)[bent]
        corrected = step[bent] + np.nan_to_num(_substitute([factors[k] for k in bent], pull))
        retrial = misfit(rows[bent], state[bent] + corrected)
        better = _squares(retrial) < cost[bent]
        step[bent[better]], trial[bent[better]] = corrected[better], retrial[better]
    return step, trial, promised, settled, damping


def _next_damping(
    damping: NDArray, before: NDArray, after: NDArray, promised: NDArray, step_squared: NDArray
) -> NDArray:
    with np.errstate(all="ignore"):
        delivered = (before - after) / promised
        eased = damping * after / before / np.where(delivered > _GOOD, 3, 1)
        # Damping has no effect until it nears the curvature along the step, so jump there.
        raised = np.fmax(4 * damping, promised / step_squared / 4)
        return np.where(delivered > _POOR, eased, raised * np.fmin(after / before, 1))


def _factorise(normal: NDArray, damping: NDArray) -> list[NDArray]:
    """Return the Cholesky factor of each damped matrix, or NaN where it has none."""
    damped = normal.copy()
    np.einsum("kii->ki", damped)[...] += damping[:, None]
    # NumPy has no batched triangular solve, and its general one costs three times as much.
    results = (dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True) for matrix in damped)
    return [factor * np.nan if failed else factor for factor, failed in results]


def _substitute(factors: list[NDArray], right: NDArray) -> NDArray:
    pairs = zip(factors, right, strict=True)
    return np.array([dpotrs(factor, vector, lower=True)[0] for factor, vector in pairs])


def _gradient(residual: NDArray, weighted: NDArray) -> NDArray:
    """Return H' r (K, n) from weighted residuals (K, m) and Jacobians (K, m, n)."""
    return (residual[:, None] @ weighted)[:, 0]


def _squares(vectors: NDArray) -> NDArray:
    return np.einsum("ki,ki->k", vectors, vectors)
