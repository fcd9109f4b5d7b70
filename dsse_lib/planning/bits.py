"""How to share the bits of a narrow link among the meters, and the quantiser that uses them."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsse_lib.errors import InputError, check_count
from dsse_lib.planning.objective import checked_sizes

MOST_BITS = 24  # a single-precision number holds no more


def quantise(
    values: ArrayLike, low: ArrayLike, high: ArrayLike, bits: ArrayLike, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Return values as received in `bits` bits, and the standard deviation that this adds.

    The 2^bits levels run from `low` to `high`, and a value beyond them saturates. Sender and
    receiver share a random dither, added before rounding and taken off after it. The error is then
    uniform and independent of the value, even of one that stands still. The arguments broadcast.
    """
    values, low, high, bits = np.broadcast_arrays(values, low, high, bits)
    if not np.isin(bits, np.arange(1, MOST_BITS + 1)).all():
        raise InputError(f"Give bits as whole numbers from 1 to {MOST_BITS}.")
    if not (np.isfinite(low) & np.isfinite(high) & (high > low)).all():
        raise InputError("Give each quantiser a finite range, with high above low.")
    last_code = 2.0**bits - 1
    level, dither = (high - low) / last_code, rng.uniform(-0.5, 0.5, values.shape)
    code = np.clip(np.rint((values - low) / level + dither), 0, last_code)
    return low + (code - dither) * level, level / np.sqrt(12)


def variance_after_reading(change_variance: ArrayLike, noise_variance: ArrayLike) -> NDArray:
    """Return the Kalman filter's long-run variance P of a random walk, just after a reading.

    It solves `P (P + W) = W R`, for the variance W of the change between readings and R of noise.
    """
    half = np.asarray(change_variance) / 2
    return np.sqrt(half**2 + 2 * half * np.asarray(noise_variance)) - half


def share_bits(
    weights: ArrayLike, change_std: ArrayLike, span: ArrayLike, budget: int, sigma: ArrayLike = 0.0
) -> NDArray:
    """Return the bits for each value in a round of readings: one at least, and `budget` in all.

    The arguments and the result have the shape of `weights`, each value's cost per unit of
    variance. A value moves by `change_std` between readings, is measured with noise `sigma`, and
    is quantised over a range `span` wide. The result minimises the weighted sum of
    `variance_after_reading`: as each further bit gains less, the largest gains are the optimum.
    """
    shape, count = np.shape(weights), np.size(weights)
    given = {"weights": weights, "change_std": change_std, "span": span, "sigma": sigma}
    for name, values in given.items():
        if np.shape(values) not in ((), shape):
            raise InputError(
                f"{name} has the shape {np.shape(values)}. Give that of weights, {shape}."
            )
    weight, change, width, noise = (
        checked_sizes(name, np.broadcast_to(values, shape).ravel(), count)
        for name, values in given.items()
    )
    check_count("budget", budget, count)
    if budget > MOST_BITS * count:
        raise InputError(
            f"budget is {budget}. {count} values take {MOST_BITS * count} bits at most."
        )
    levels = width / (2.0 ** np.arange(1, MOST_BITS + 1)[:, None] - 1)
    cost = weight * variance_after_reading(change**2, noise**2 + levels**2 / 12)
    best = np.argsort(np.diff(cost, axis=0), axis=None, kind="stable")[: budget - count]
    return 1 + np.bincount(best % count, minlength=count).reshape(shape)
