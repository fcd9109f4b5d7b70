"""Forecasts of a series that wanders about a level, and may follow the time of day.

It is a Gaussian process (Rasmussen and Williams, *Gaussian Processes for Machine Learning*): an
unknown level, a slow and a quick Ornstein-Uhlenbeck part, and a daily cycle. A few days cannot
settle the time constant or whether there is a cycle, so the forecast is the average over a grid of
them, by marginal likelihood. The scale has a conjugate prior. The constants were chosen on the
tuning days.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

_MEMORIES_MIN = 60.0 * np.array([1, 2, 4, 8, 20, 60, 200])
_MEMORY_CHANCES = np.array([1.0, 2, 3, 2, 1, 1, 1])
_QUICK_MIN, _QUICK_SHARES = 15.0, (0.01, 0.1, 0.5, 3.0)  # of the slow part's change in four hours
_CYCLE_SHARES, _CYCLE_CHANCES = (0.0, 1.0, 8.0), (0.7, 0.15, 0.15)
_HARMONIC_SHARES = np.array([0.65, 0.25, 0.1])
_REFERENCE_MIN, _LEVEL_SHARE = 240.0, 1e3
_MOST_POINTS, _PRIOR_POINTS = 240, 3.0


def forecast_series(
    minutes: NDArray, values: NDArray, ahead_min: NDArray, rate: NDArray
) -> tuple[NDArray, NDArray]:
    """Forecast k series that wander about a level, and may follow the time of day.

    Each is a Gaussian process with a level, a slow and a quick mean-reverting part, and a daily
    cycle. Its time constant and the parts' shares are averaged by their likelihood.

    Args:
        minutes: The increasing times of the past values in minutes, (T,).
        values: The past values, (T, k), in any unit.
        ahead_min: The times of the forecast on the same clock, (H,).
        rate: A first guess of the variance that each series gains in a minute, (k,). It counts for
            a few points.

    Returns:
        The means and the variances, each (H, k).
    """
    kept = slice((len(minutes) - 1) % (every := -(-len(minutes) // _MOST_POINTS)), None, every)
    minutes, last, count = minutes[kept], values[-1], len(minutes[kept])
    values, prior_squares = values[kept] - last, _PRIOR_POINTS * rate * _REFERENCE_MIN + 1e-30
    apart_min = np.abs(np.append(minutes, ahead_min)[:, None] - minutes)
    quick = np.exp(-apart_min / _QUICK_MIN)
    cycle = sum(
        share * np.cos(2 * np.pi * k * apart_min / 1440)
        for k, share in enumerate(_HARMONIC_SHARES, 1)
    )
    logs, means, variances = [], [], []
    for memory_min, memory_chance in zip(_MEMORIES_MIN, _MEMORY_CHANCES, strict=True):
        slow = np.exp(-apart_min / memory_min) / -np.expm1(-2 * _REFERENCE_MIN / memory_min)
        cycles = zip(_CYCLE_SHARES, _CYCLE_CHANCES, strict=True)
        for quick_share, (cycle_share, cycle_chance) in product(_QUICK_SHARES, cycles):
            kernel = _LEVEL_SHARE + slow + quick_share * quick + cycle_share * cycle
            root = lapack.dpotrf(kernel[:count], lower=True)[0]
            white = lapack.dtrtrs(root, np.hstack([values, kernel[count:].T]), lower=True)[0]
            white, link = np.hsplit(white, [len(last)])
            squares, freedom = prior_squares + (white**2).sum(axis=0), _PRIOR_POINTS + count - 1
            log_chance = np.log(memory_chance * cycle_chance) - np.log(root.diagonal()).sum()
            logs.append(log_chance - freedom / 2 * np.log(squares))
            means.append(link.T @ white)
            variances.append(
                np.outer(kernel[0, 0] - (link**2).sum(axis=0), squares / (freedom - 2))
            )
    weights = np.exp(logs - np.max(logs, axis=0))[:, None]
    weights /= weights.sum(axis=0)
    mean = (weights * means).sum(axis=0)
    return last + mean, (weights * (np.array(variances) + (means - mean) ** 2)).sum(axis=0)
