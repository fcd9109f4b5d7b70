"""Which loads move together: principal directions of the changes in their own readings."""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.dynamics import X

MOST_DIRECTIONS = X.get("dirs", 14)


def _interpolated(values: NDArray, minutes: NDArray) -> NDArray:
    """Join each column's readings by straight lines; NaN before the first and after the last."""
    n_steps, read = len(values), np.isfinite(values)
    step = np.arange(n_steps)[:, None]
    before = np.maximum.accumulate(np.where(read, step, 0), axis=0)
    after = np.minimum.accumulate(np.where(read, step, n_steps - 1)[::-1], axis=0)[::-1]
    start, end = np.take_along_axis(values, before, 0), np.take_along_axis(values, after, 0)
    span = np.maximum(minutes[after] - minutes[before], 1e-9)
    return start + (end - start) * (minutes[:, None] - minutes[before]) / span


def find_directions(values: NDArray, minutes: NDArray, fallback: NDArray) -> NDArray:
    """Return (C, D) directions from own readings (steps, C), NaN where unread, at `minutes`.

    A direction is kept if it explains more of the changes than it would by chance (the edge of the
    Marchenko-Pastur law). Its length is the size of its change in an hour, were it a random walk.
    Returns `fallback` if too few of the channels have been read often enough.
    """
    counts = np.isfinite(values).sum(axis=0)
    known = np.flatnonzero(counts >= 6)
    if len(known) < 4:
        return fallback
    lag = max(int(round(X.get("lag", 1.0) * len(values) / np.median(counts[known]))), 1)
    paths = _interpolated(values[:, known], minutes)
    changes = np.nan_to_num(paths[lag:] - paths[:-lag])[:: max(lag // 2, 1)]
    size = np.sqrt(np.mean(changes**2, axis=0)) + 1e-12
    changes = np.clip(changes / size, -4, 4) / np.sqrt(len(changes))
    n_samples, n_channels = len(values) / lag, len(known)
    strength, mixes = np.linalg.eigh(changes @ changes.T)
    strength, mixes = strength[::-1][:MOST_DIRECTIONS], mixes[:, ::-1][:, :MOST_DIRECTIONS]

    # A unit's P and Q are not two independent channels, so count half of them.
    edge = X.get("edge", 1.0) * 2 * (1 + np.sqrt(n_channels / 2 / n_samples)) ** 2
    rest = (np.sum(changes**2) - np.cumsum(strength)) / n_channels
    stands_out = np.flatnonzero(strength > edge * np.maximum(rest, 1e-3))
    n_kept = stands_out[-1] + 1 if len(stands_out) else 0
    directions = np.zeros((values.shape[1], n_kept))
    lag_min = np.median(minutes[lag:] - minutes[:-lag])
    directions[known] = size[:, None] * (changes.T @ mixes[:, :n_kept])
    return directions * np.sqrt(max(60 / lag_min, 1))
