"""`gaussian.whitener` and `gaussian.regression`, compiled for the small matrices of a step."""

from math import sqrt

import numpy as np
from numpy.typing import NDArray

from dsse_lib.compiled import Matrix, add, kernel
from dsse_lib.estimators import gaussian

_MOST_ROWS = 32  # beyond this LAPACK is faster
_LEAST_PIVOT = 1e-12  # of a variance; with less left, the rows before determine it


def inverse_cholesky(covariance: Matrix) -> tuple[NDArray, float, int]:
    """Return the lower triangular whitener T of a covariance (m, m), log det T, and its rank.

    T has a row of zeros for each variable that is constant, or determined by those before it.
    """
    size, log_det, rank = len(covariance), 0.0, 0
    whiten = np.zeros((size, size))
    for i in range(size):  # Gram-Schmidt, with the covariance as the inner product
        left, whiten[i, i] = covariance[i, i], 1.0
        for j in range(i):
            overlap = 0.0
            for k in range(j + 1):
                overlap += whiten[j, k] * covariance[i, k]
            for k in range(j + 1):
                whiten[i, k] -= overlap * whiten[j, k]
            left -= overlap**2
        scale = 0.0
        if left > max(_LEAST_PIVOT * covariance[i, i], 1e-300):
            scale, rank = 1 / sqrt(left), rank + 1
            log_det += np.log(scale)
        for k in range(i + 1):
            whiten[i, k] *= scale
    return whiten, log_det, rank


def conditioned(
    mean: NDArray, covariance: NDArray, first: int, values: NDArray
) -> tuple[float, float, NDArray, NDArray, NDArray]:
    """Within a kernel, condition a Gaussian (n,) on k `values` of the variables from `first` on.

    Returns log det of their whitener, their normalised innovation squared, the mean and covariance
    then, and the regression (n, k) on them.
    """
    size, count, square = len(mean), len(values), 0.0
    whiten, log_det, _ = inverse_cholesky(covariance[first : first + count, first : first + count])
    given, spread, slope = mean.copy(), covariance.copy(), np.zeros((size, count))
    for i in range(count):
        white, link = 0.0, np.zeros(size)
        for k in range(i + 1):
            white += whiten[i, k] * (values[k] - mean[first + k])
            add(link, whiten[i, k], covariance[first + k])
        square += white**2
        add(given, white, link)
        for j in range(size):
            add(spread[j], -link[j], link)
            add(slope[j], link[j], whiten[i])
    return log_det, square, given, spread, slope


_inverse_cholesky = kernel(inverse_cholesky)


def whitener(covariance: NDArray) -> NDArray:
    """Return T (m, m) with `T.T @ T` the inverse of a covariance (m, m)."""
    if len(covariance) <= _MOST_ROWS:
        whiten, _, rank = _inverse_cholesky(covariance)
        if rank == len(covariance):
            return whiten
    return gaussian.whitener(covariance)


def regression(cross: NDArray, covariance: NDArray) -> NDArray:
    """Return `cross @ inv(covariance)`, (n, m), where some of the m variables may not vary."""
    if len(covariance) > _MOST_ROWS:
        return gaussian.regression(cross, covariance)
    whiten = _inverse_cholesky(covariance)[0]
    return cross.dot(whiten.T).dot(whiten)


def with_diagonal(matrix: NDArray, added: NDArray) -> NDArray:
    """Return a copy of a matrix (m, m) with `added` (m,) on its diagonal."""
    matrix = matrix.copy()
    matrix.ravel()[:: len(matrix) + 1] += added
    return matrix


def median(values: NDArray) -> float:
    """Return `np.median` of finite values (m,), in a tenth of its time."""
    ordered, count = np.sort(values), len(values)
    return float(ordered[count // 2] + ordered[(count - 1) // 2]) / 2
