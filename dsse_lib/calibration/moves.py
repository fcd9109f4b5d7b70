"""Picks the changes of choices that raise a quadratic likelihood most."""

import numpy as np
from numpy.typing import NDArray

_SWEEPS = 50


def best_moves(
    gradient: NDArray, curvature: NDArray, owners: NDArray, is_switch: NDArray
) -> NDArray:
    """Return moves x, at most one an owner, that raise `gradient @ x - x @ curvature @ x / 2`.

    Errors can hide each other, as two neighbours with each other's phase do. So the climb also
    starts from the best x between 0 and 1. A switch changes all other effects, and moves alone.
    """
    alone, none = gradient - curvature.diagonal() / 2, np.zeros(len(gradient), bool)
    if not len(gradient) or (is_switch[alone.argmax()] and alone.max() > 0):
        return np.argsort(-alone)[:1]

    def climbed(x: NDArray) -> NDArray:
        for _ in owners:
            pull = gradient - curvature @ x
            gains = np.where(x, -pull, pull) - curvature.diagonal() / 2
            gains[~x & (np.isin(owners, owners[x]) | is_switch)] = 0
            if gains.max() <= 0:
                break
            x = x ^ (np.arange(len(x)) == gains.argmax())
        return x

    share = np.zeros(len(gradient))
    for _ in range(_SWEEPS):
        for k in np.flatnonzero(((gradient > curvature @ share) | (share > 0)) & ~is_switch):
            share[k] = np.clip(
                share[k] + (gradient[k] - curvature[k] @ share) / (curvature[k, k] + 1e-9), 0, 1
            )
    rounded = none.copy()
    for k in np.argsort(-share)[: np.count_nonzero(share > 0.5)]:
        rounded[k] = owners[k] not in owners[rounded]
    ends = climbed(none), climbed(rounded)
    return np.flatnonzero(max(ends, key=lambda x: gradient[x].sum() - x @ curvature @ x / 2))
