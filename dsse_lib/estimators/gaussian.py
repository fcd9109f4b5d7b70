"""The one Gaussian conditioning step on which the estimators are built."""

from math import gamma
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

_Values = TypeVar("_Values", float, NDArray)


def whitener(covariance: NDArray) -> NDArray:
    """Return a matrix T (m, m) with `T.T @ T` the inverse of a covariance (m, m).

    Rows are first scaled to unit variance, so that readings in kW and in p.u. can share a matrix.
    Directions without variance, as between two noise-free copies of a reading, are left out.
    """
    if not len(covariance):
        return covariance
    scale = 1 / np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
    correlation = covariance * scale * scale[:, None]
    root, failed = lapack.dpotrf(correlation, lower=True)
    if not failed and root.diagonal().min() > 1e-6:
        return lapack.dtrtri(root, lower=True)[0] * scale
    variances, directions = np.linalg.eigh(correlation)
    weights = (variances > 1e-12) / np.sqrt(np.maximum(variances, 1e-12))
    return weights[:, None] * directions.T * scale


def gain(covariance: NDArray, jacobian: NDArray, noise: NDArray) -> tuple[NDArray, NDArray]:
    """Return the Kalman gain K (n, m) and the posterior covariance (n, n), for `y = H x + e`.

    The posterior mean is `mean + K @ (y - H @ mean)`. Any units will do, if they agree.

    Args:
        covariance: The prior covariance of x, (n, n).
        jacobian: H, (m, n).
        noise: The covariance of e, (m, m), or its diagonal, (m,).
    """
    cross = jacobian @ covariance
    whiten = whitener(cross @ jacobian.T + (np.diag(noise) if noise.ndim == 1 else noise))
    explained = whiten @ cross
    return explained.T @ whiten, covariance - explained.T @ explained


def condition(
    mean: NDArray, covariance: NDArray, jacobian: NDArray, innovation: NDArray, noise: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the posterior mean (..., n) and covariance (n, n) after the update of `gain`.

    Args:
        mean: The prior mean, (..., n).
        covariance: The prior covariance, (n, n).
        jacobian: H, (m, n).
        innovation: `y - h(mean)`, (..., m).
        noise: The covariance of the readings' noise, (m, m), or its diagonal, (m,).
    """
    weights, posterior = gain(covariance, jacobian, noise)
    return mean + innovation @ weights.T, posterior


def regression(cross: NDArray, covariance: NDArray) -> NDArray:
    """Return `cross @ inv(covariance)`, (n, m), where some of the m variables may not vary."""
    whiten = whitener(covariance + np.diag(covariance.diagonal() <= 0))
    return cross @ whiten.T @ whiten


def student(values: _Values, scale: _Values, freedom: int) -> _Values:
    """Return the density of Student's t with this scale and so many degrees of freedom."""
    peak = gamma((freedom + 1) / 2) / gamma(freedom / 2) / (freedom * np.pi) ** 0.5
    return peak / scale * (1 + (values / scale) ** 2 / freedom) ** (-(freedom + 1) / 2)


def square_root(covariance: NDArray) -> NDArray:
    """Return a root (m, m) with `root @ root.T` a covariance, which may be singular."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
    variances, directions = np.linalg.eigh((covariance / scale / scale[:, None]).clip(-1, 1))
    return scale[:, None] * (directions * np.sqrt(variances.clip(0))) @ directions.T


def upright(vectors: NDArray) -> NDArray:
    """Return the columns (n, k) with the sign that makes each one's sum positive.

    LAPACK's signs depend on the processor, and seeded draws along the columns would too.
    """
    return vectors * np.where(vectors.sum(axis=0) < 0, -1.0, 1.0)
