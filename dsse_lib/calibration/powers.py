"""The powers at each step of an archive: as the customers' own meters read them, or else expected.

The powers are x = [p_kw; q_kvar] = basis @ z. Each load or generator has a component for its
total P at its filed power factor, one for the rest of its Q, and two for each further leg's
imbalance. A component is read at a step, or else follows its mean and the feeder's usage.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.sensors import CLASS_1_SIGMA

_IMBALANCE = 0.1  # of an element's size
_REACTIVE = 0.2  # of its size, for the Q that its power factor does not give
_FEWEST_STEPS = 6


@dataclass(frozen=True, eq=False)
class Powers:
    """The n components of the powers over T steps, as far as customers' own readings give them.

    `by_reading` (n, m) takes those readings to the components, where `is_read` (T, n). `free`
    (T, n) is the share of each that they leave open, to follow `mean + slope * driver`. `size`
    (n,) is its usual size, and `variances` (2, n) its variance when not read and when read.
    """

    basis: NDArray
    by_reading: NDArray
    is_read: NDArray
    free: NDArray
    driver: NDArray
    values: NDArray
    size: NDArray
    variances: NDArray
    is_unread: NDArray  # (n,) whether the readings never settle it
    alike: NDArray  # (2, n) the loads' total P, and Q, which may all be off together


def _basis(feeder: Feeder) -> tuple[NDArray, NDArray, NDArray]:
    """Return the basis (2L, 2L), each component's element, and the elements' ratings."""
    legs, nominal = feeder.injections, feeder.nominal_kva
    rated = np.maximum(legs["rated_kva"].to_numpy(float), np.abs(nominal))
    rated = np.where(rated > 0, rated, np.median(rated[rated > 0]) if rated.any() else 1.0)
    shares, first, tangent = np.eye(len(legs)), np.arange(len(legs)), np.zeros(len(legs))
    for own in legs.groupby("element", sort=False).indices.values():
        shares[own[0], own], first[own] = -1, own[0]
        shares[own, own[0]], total = rated[own] / rated[own].sum(), nominal[own].sum()
        tangent[own[0]] = np.clip(total.imag / total.real, -1, 1) if total.real else 0
    basis = np.block([[shares, 0 * shares], [shares * tangent, shares]])
    return basis, np.tile(first, 2), np.bincount(first, rated, len(legs))


def powers_of(feeder: Feeder, direct: NDArray, readings: NDArray) -> Powers:
    """Return the powers, given own readings (T, m) that are `direct` (m, 2L) times x."""
    basis, element, rated = _basis(feeder)
    n_legs, is_present = len(rated), ~np.isnan(readings)
    is_total, is_p = element == np.arange(2 * n_legs) % n_legs, np.arange(2 * n_legs) < n_legs
    share = np.where(is_total, np.where(is_p, 1, _REACTIVE), _IMBALANCE)
    scale, sees = rated[element] * share, direct @ basis
    by_reading = scale[:, None] * np.linalg.pinv(sees * scale, rcond=1e-9)
    by_reading[np.abs(by_reading) < 1e-9] = 0
    settled = np.einsum("nm,mn->n", by_reading, sees).clip(0, 1)
    is_read = (~is_present @ (by_reading != 0).T.astype(float) == 0) & (settled > 1e-6)
    read = np.nan_to_num(readings) @ by_reading.T
    counts = is_read.sum(axis=0).clip(1)
    is_known = (settled > 0.2) & (counts >= _FEWEST_STEPS)

    def mean(values: NDArray) -> NDArray:
        return (values * is_read).sum(axis=0) / counts

    # Loads with no meter use the same share of their ratings as those with one, and in step.
    is_load = is_total & is_p & np.tile(feeder.injections["sign"].to_numpy() > 0, 2)
    metered, level, rms = is_load & is_known, mean(read), np.sqrt(mean(read**2))
    usage = np.abs(level[metered]).sum() / scale[metered].sum() if metered.any() else 0.5
    weights = is_read[:, metered] * 1.0
    swing = ((read - level)[:, metered] * weights).sum(axis=1) / (weights @ rms[metered] + 1e-12)
    nominal = np.linalg.solve(basis, np.r_[feeder.nominal_kva.real, feeder.nominal_kva.imag])
    level = np.where(is_known, level, nominal * np.where(is_load[element], usage, 0.5))
    typical = np.where(is_known, rms, scale * np.where(is_load, max(usage, 0.05), 0.5))
    size = np.where(is_known, rms, typical[element] * share).clip(1e-3 * scale)

    def filled(driver: NDArray) -> tuple[NDArray, NDArray]:
        slope = is_known * mean((read - level) * driver) / (mean(driver**2) + 1e-12)
        prior = level + slope * driver
        return prior + is_read * (read - prior @ (by_reading @ sees).T), prior

    driver = np.outer(swing, is_total & is_p)
    own_p = filled(driver)[0][:, element]
    driver = np.where(is_total & is_p, driver, (own_p - own_p.mean(axis=0)) / size[element])
    values, prior = filled(driver)
    unread = np.where(is_known, mean((values - prior) ** 2), size**2 / 2) + (1e-3 * size) ** 2
    noise = (CLASS_1_SIGMA * np.maximum(size, size[element] * _REACTIVE)) ** 2
    variances = np.array([unread, noise + unread * (1 - settled)])
    free, is_unread = 1 - is_read * settled, ~is_known | (settled < 0.9)
    alike = is_total & is_load[element] & np.array([is_p, ~is_p])
    return Powers(
        basis, by_reading, is_read, free, driver, values, size, variances, is_unread, alike
    )
