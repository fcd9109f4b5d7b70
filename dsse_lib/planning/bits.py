"""How to share the bits of a narrow link among the meters, and the quantiser that uses them."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsse_lib.errors import InputError, check_count
from dsse_lib.planning.objective import checked_sizes

MOST_BITS = 24
"""The most bits for one value. A single-precision number holds no more."""


def quantise(
    values: ArrayLike, low: ArrayLike, high: ArrayLike, bits: ArrayLike, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Send values through a uniform quantiser with dither.

    Sender and receiver share a random dither, which is added before rounding and taken off after
    it. The error is then uniform and independent of the value, even of one that stands still. The
    arrays broadcast.

    Args:
        values: What is sent, in any unit.
        low: The lowest of the 2^bits levels, in that unit. A value beyond the levels saturates.
        high: The highest level.
        bits: Whole numbers from 1 to 24.
        rng: Draws the dither.

    Returns:
        The values as received, and the standard deviation that the quantiser adds to each.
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
    """Share the bits of one round of readings among the values.

    The result minimises the weighted sum of the Kalman filter's long-run variances. Each further
    bit gains less than the last, so taking the largest gains is the optimum.

    Args:
        weights: Each value's cost per unit of variance, as from `MeterWeights.at`, in any shape.
            The other arrays are one number, or have this shape.
        change_std: How far each value moves between readings, in kW or kvar.
        span: The width of each quantiser's range, in kW or kvar.
        budget: The bits in one round.
        sigma: The standard deviation of each meter's own noise, in kW or kvar.

    Returns:
        From 1 to 24 bits for each value, in the shape of `weights`.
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
