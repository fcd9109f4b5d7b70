"""The VAR(1) forecast `x[t] = A x[t-1] + w`, w ~ N(0, W), of Rangarajan et al., section IV.

As in the paper the model has no constant term, and samples keep their mean.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg.blas import dger

from dsse_lib.errors import InputError

_LARGEST_COVARIANCE = 1e8  # forgetting pauses here; samples are expected to be of order 1


@dataclass(frozen=True, eq=False)
class Var:
    """The model `x[t] = A x[t-1] + w` of Rangarajan et al., section IV.

    Attributes:
        transition: A, (n, n).
        noise: The covariance W of w, (n, n), in the square of the samples' unit.
    """

    transition: NDArray
    noise: NDArray

    def forecast(self, previous: NDArray) -> NDArray:
        """Forecast one step.

        Args:
            previous: The last samples, (..., n).

        Returns:
            The means of the samples that follow, (..., n).
        """
        return previous @ self.transition.T


def yule_walker(samples: NDArray) -> Var:
    """Fit a VAR(1) by the Yule-Walker equations: Rangarajan et al., (10) to (12).

    It has the transposes that the print leaves out. With fewer samples than series, A is the
    smallest of the matrices that fit.

    Args:
        samples: A row for each step, (T, n), in any unit.

    Returns:
        The model.
    """
    samples = _checked(samples)
    lag_0 = samples.T @ samples / len(samples)
    lag_1 = samples[1:].T @ samples[:-1] / len(samples)
    transition = np.linalg.lstsq(lag_0, lag_1.T)[0].T
    noise = lag_0 - transition @ lag_1.T
    return Var(transition, (noise + noise.T) / 2)


class RecursiveLeastSquares:
    """Learns a VAR's matrix A one pair of samples at a time: Rangarajan et al., (13) and (16).

    After t pairs, A minimises the squared forecast errors, each weighted by `forgetting` to the
    power of its age, plus `forgetting**t / start_covariance * |A - start * I|**2`.

    Args:
        size: The number of series, n. Their samples should be of the order of 1.
        forgetting: Lambda, above 0 and up to 1, which forgets nothing.
        start: A starts as this times the identity; 1 means that nothing changes.
        start_covariance: How far A may leave its start.

    Attributes:
        transition: The present A, (n, n).
        covariance: The inverse of the weighted sum of the samples' outer products, (n, n).
    """

    def __init__(
        self, size: int, forgetting: float = 1.0, start: float = 1.0, start_covariance: float = 1.0
    ) -> None:
        if not 0 < forgetting <= 1:
            raise InputError(f"forgetting is {forgetting}. Give a value above 0 and up to 1.")
        if not 0 <= start_covariance < np.inf:
            raise InputError(f"start_covariance is {start_covariance}. Give 0 or more.")
        if not np.isfinite(start):
            raise InputError(f"start is {start}. Give a number, as 1 for 'nothing changes'.")
        self.forgetting = forgetting
        self.transition = np.eye(size, order="F") * float(start)
        self.covariance = np.eye(size, order="F") * float(start_covariance)

    def update(self, previous: NDArray, current: NDArray) -> None:
        """Learn that one sample followed another.

        Args:
            previous: The earlier sample, (n,).
            current: The later one, (n,).
        """
        direction = self.covariance @ previous
        spread = self.forgetting + previous @ direction
        error = current - self.transition @ previous
        self.transition = dger(1 / spread, error, direction, a=self.transition, overwrite_a=True)
        # The outer product of one vector with itself keeps the covariance exactly symmetric.
        root = direction / np.sqrt(spread)
        self.covariance = dger(-1.0, root, root, a=self.covariance, overwrite_a=True)
        # Directions that the samples never explore would otherwise grow until they overflow.
        if self.covariance.diagonal().max() < _LARGEST_COVARIANCE:
            self.covariance /= self.forgetting

    def model(self, samples: NDArray) -> Var:
        """Complete the present A with the covariance (17) of its errors.

        Args:
            samples: The samples on which to measure the errors, (T, n).

        Returns:
            The model.
        """
        errors = samples[1:] - samples[:-1] @ self.transition.T
        return Var(self.transition.copy(), errors.T @ errors / len(errors))


def recursive_least_squares(
    samples: NDArray, forgetting: float = 1.0, start: float = 1.0, start_covariance: float = 1.0
) -> Var:
    """Fit a VAR(1) by recursive least squares: Rangarajan et al., (13) to (19).

    Args:
        samples: A row for each step, (T, n). A sample that was not read is NaN, and is held.
        forgetting: Lambda, above 0 and up to 1, which forgets nothing.
        start: A starts as this times the identity.
        start_covariance: How far A may leave its start.

    Returns:
        The model.
    """
    samples = _checked(hold_last(samples))
    learner = RecursiveLeastSquares(samples.shape[1], forgetting, start, start_covariance)
    for previous, current in pairwise(samples):
        learner.update(previous, current)
    return learner.model(samples)


def hold_last(samples: NDArray) -> NDArray:
    """Fill each gap with the last value that was read: Rangarajan et al., (18) and (19).

    Args:
        samples: A row for each step, (T, n), with NaN where a series was not read.

    Returns:
        The filled samples, from the step by which every series has been read.
    """
    held = pd.DataFrame(samples).ffill().to_numpy(float)
    never = np.flatnonzero(np.isnan(held[-1:]).any(axis=0))
    if len(never):
        raise InputError(
            f"Series {never[0]} is never read in these {len(held)} samples. Train for longer, "
            "or read more meters at each step."
        )
    return held[~np.isnan(held).any(axis=1)]


def _checked(samples: NDArray) -> NDArray:
    samples = np.asarray(samples, float)
    if samples.ndim != 2 or len(samples) < 2:
        raise InputError(f"The samples are {samples.shape}. Give two or more rows, one per step.")
    if not np.isfinite(samples).all():
        step, series = np.argwhere(~np.isfinite(samples))[0]
        raise InputError(
            f"Series {series} has no finite value at step {step}. Fill gaps with hold_last."
        )
    return samples
