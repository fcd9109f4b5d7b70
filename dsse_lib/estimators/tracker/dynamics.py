"""How powers move between readings, and how the tracker learns that.

Each component is a baseline plus K mean-reverting (Ornstein-Uhlenbeck) parts: fast, slow and level.
Each part's covariance is a sum of *atoms* `theta u u'`: three inside each device (P and Q together,
P alone, Q alone), and a few that devices share. Learning moves the amplitudes `theta`.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.layout import GENERATOR, IMBALANCE, KINDS, LOAD, Layout, Shared

SLOW, LEVEL = 1, -1  # part 0 is the fast one
TIME_CONSTANTS_MIN = np.array([4.0, 120.0, 5760.0])
_LEAST_STEPS = np.array([0.5, 6.0, 240.0])  # with long steps, shorter parts would all be noise
N_PARTS = len(TIME_CONSTANTS_MIN)

# Starting amplitudes, (K, atoms, kinds). A device's own variance is these times its size in kW to a
# power between that of independent customers (1) and that of customers who act as one (2).
_SIZE_POWER = 1.5
_OF_POWERS = np.outer([0.12, 0.08, 0.2], [0.7, 0.3, 0.3])
_OWN_START = np.stack([_OF_POWERS] * len(KINDS), axis=-1)
_FILED_ERROR = np.array([0.35, 0.35, 0.5])  # of the file's power, in ratings, by kind
_FULL_USAGE = 0.3  # where the metered loads use less of their ratings, all ratings are too high

# Shared groups: all loads by their size, loads' P by rating (sun behind the meter), loads' Q and
# all generators; then the directions found in the readings, those of P and those of Q.
FOUND = 4
TOGETHER = {LOAD: (0, 1), GENERATOR: (3,)}  # the directions in which all of a kind may jump
_SHARED_START = np.hstack(
    [np.outer([1e-4, 4e-3, 1.0], [1.0, 0.2, 0.05, 5.0]), np.outer([0.05, 0.5, 10.0], [1.0, 1.0])]
)
_SHARED_FILED_ERROR = (0.7, 0.02, 0.1, 1.0)
_SILENT_SHARE = 0.5

# How many readings' worth of evidence the present value of an amplitude counts for. A pair gives
# that at first, and the most that it grows to.
_KIND_WEIGHT, _MIX_WEIGHT, _SHARED_WEIGHT = 20.0, 4.0, 0.7
_DEVICE_WEIGHT, _PART_WEIGHT, _SIZE_WEIGHT = (12.0, 100.0), (40.0, 200.0), (4.0, 500.0)
FEW_READINGS = 50  # say little of a load that has since fallen silent
_LARGEST_MIX_CHANGE = 1.6
_TINY = np.finfo(float).tiny


@lru_cache(maxsize=256)
def transition(minutes: float, time_constants_min: tuple[float, ...]) -> tuple[NDArray, NDArray]:
    """Return each part's decay over `minutes`, and the share of its variance that is new; (K,)."""
    spans = minutes / np.array(time_constants_min)
    return np.exp(-spans), -np.expm1(-2 * spans)


@lru_cache(maxsize=256)
def look_back(
    minutes: float, lag_min: float, time_constants_min: tuple[float, ...]
) -> tuple[NDArray, NDArray]:
    """Describe a part's mean over `minutes`, ending `lag_min` ago, by its present value.

    Returns the regression weight on the present value and the share of the part's variance that is
    left unexplained, both (K,).
    """
    tau = np.array(time_constants_min)
    span = np.maximum(minutes / tau, 1e-5)
    weight = np.exp(-lag_min / tau) * -np.expm1(-span) / span
    variance = 2 * (span + np.expm1(-span)) / span**2
    return weight, np.maximum(variance - weight**2, 0)


@dataclass(frozen=True, eq=False)
class Noise(Shared):
    """The long-run covariance of each part, as atoms."""

    q_per_p: NDArray  # (U,) direction (1, q_per_p) of a device's first atom
    own: NDArray  # (K, 3, U) amplitudes of the atoms inside each device
    directions: NDArray  # (C, D) shared directions
    shared: NDArray  # (K, D) their amplitudes
    group: NDArray  # (D,) which amplitudes are learned together

    @cached_property
    def blocks(self) -> NDArray:
        """(K, U, 2, 2) covariance inside each device."""
        both, p_alone, q_alone = self.own.transpose(1, 0, 2)
        cross = both * self.q_per_p
        entries = [both + p_alone, cross, cross, cross * self.q_per_p + q_alone]
        return np.stack(entries, axis=-1).reshape(*both.shape, 2, 2)

    @cached_property
    def matrices(self) -> NDArray:
        """(K, C, C) whole covariance; for small feeders only."""
        matrices = (self.directions * self.shared[:, None]) @ self.directions.T
        n_parts, n_devices = self.blocks.shape[:2]
        device = np.arange(n_devices)
        by_device = matrices.reshape(n_parts, n_devices, 2, n_devices, 2)
        by_device[:, device, :, device, :] += self.blocks.transpose(1, 0, 2, 3)
        return matrices

    def squared_scores(self, scores: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
        """Return `theta (u'r)^2` for each atom, summed over the scores r (K, C, j) in i ways.

        `weights` is (K, j, i), and the results are (K, 3, U, i) and (K, D, i).
        """
        squares = np.square(scores) @ weights
        p, q, ratio = squares[:, 0::2], squares[:, 1::2], self.q_per_p[:, None]
        both = p + 2 * ratio * ((scores[:, 0::2] * scores[:, 1::2]) @ weights) + ratio**2 * q
        own = np.stack([np.maximum(both, 0), p, q], axis=1)
        shared = np.square(self.directions.T @ scores) @ weights
        return self.own[..., None] * own, self.shared[..., None] * shared


@dataclass(frozen=True)
class Evidence:
    """For each atom of `noise`, the squared disturbance `seen` in the readings and that `expected`.

    Both are in readings' worth, and are equal on average if the atom's amplitude is right.
    """

    noise: Noise
    own_seen: NDArray  # (K, 3, U)
    own_expected: NDArray
    shared_seen: NDArray  # (K, D)
    shared_expected: NDArray


class Dynamics:
    """The learned sizes and amplitudes, and the `noise` that they make."""

    def __init__(self, layout: Layout, sharing: bool = True) -> None:
        self.layout = layout
        self._pooled = _OWN_START  # (K, 3, kinds)
        self._shared = _SHARED_START * sharing
        self._device, self._device_weight = np.ones(layout.n_devices), np.zeros(layout.n_devices)
        self._part = np.ones((N_PARTS, layout.n_devices))
        self._part_weight = np.zeros_like(self._part)
        self._members = np.eye(len(KINDS))[layout.kind]  # (U, kinds)
        self._total, self._count = np.zeros((2, layout.n_powers))
        self.found = np.zeros((layout.n_powers, 0))
        self.silent = np.zeros(layout.n_powers, bool)
        self.step_min, self._assumed_kva = 0.0, layout.rated_kva.copy()
        self._imposed: tuple[NDArray, NDArray] | None = None
        self.time_constants_min = tuple(TIME_CONSTANTS_MIN)
        self.rebuild()

    def start(self) -> Noise:
        """Return the covariance before any reading, when there is only the feeder file."""
        layout, noise = self.layout, self._assumed()
        own = noise.own.copy()
        spread = _FILED_ERROR[layout.kind] * layout.rated_kva
        # A load that is filed at next to nothing is no guide to how wrong the file is.
        spread *= 1 + 9 * (np.abs(layout.nominal[0::2]) < 0.01 * spread) * (layout.kind == LOAD)
        own[LEVEL] = np.outer([1.0, 0.1, 0.05], spread**2)
        shared = noise.shared.copy()
        shared[LEVEL] = _SHARED_FILED_ERROR
        return Noise(noise.q_per_p, own, noise.directions, shared, noise.group)

    def narrow_unread(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return pseudo-readings that undo a start made for too high a rating.

        They are components, values and precisions, and size the unread loads like the others.
        """
        devices = np.flatnonzero(self.unread & (self.rated_kva < 0.7 * self._assumed_kva))
        gained = (self.rated_kva**-2 - self._assumed_kva**-2)[devices] / _FILED_ERROR[LOAD] ** 2
        self._assumed_kva[devices] = self.rated_kva[devices]
        kva = self.size_kw[devices] * (1 + 1j * self.noise.q_per_p[devices])
        return (2 * devices[:, None] + [0, 1]).ravel(), kva.view(float), np.kron(gained, [1, 4])

    def note_sizes(self, values: NDArray) -> None:
        """Take in the devices' own readings, (steps, C) with NaN where there is none."""
        sized = values.copy()
        sized[:, 0::2] = np.abs(sized[:, 0::2])
        self._count += np.isfinite(sized).sum(axis=0)
        self._total += np.nansum(sized, axis=0)
        keep = _SIZE_WEIGHT[1] / np.maximum(self._count, _SIZE_WEIGHT[1])
        self._count *= keep
        self._total *= keep

    def note_step(self, minutes: float) -> None:
        """Take in the usual time between readings."""
        self.step_min = minutes
        self.time_constants_min = tuple(np.maximum(TIME_CONSTANTS_MIN, _LEAST_STEPS * minutes))
        if self._imposed is not None:
            self.rebuild()

    def _sizes(self) -> tuple[NDArray, NDArray]:
        """Return each device's typical |P| and Q per P: its own readings, shrunk to its peers'."""
        layout, weight = self.layout, _SIZE_WEIGHT[0]
        (p_total, q_total), (p_count, q_count) = (
            a.reshape(-1, 2).T for a in (self._total, self._count)
        )
        rated = layout.rated_kva
        usage = (0.6 * weight + np.minimum(p_total / rated, 10 * p_count) @ self._members) / (
            weight + p_count @ self._members
        )
        is_overrated = (layout.kind != GENERATOR) * max(1 - usage[LOAD] / _FULL_USAGE, 0)
        self.rated_kva = rated * (1 - is_overrated)
        p_kw = (weight * usage[layout.kind] * rated + p_total) / (weight + p_count)
        p_kw = np.maximum(p_kw, 0.02 * self.rated_kva)
        nominal = layout.nominal.view(complex)
        sign = np.where(layout.kind == GENERATOR, -1.0, 1.0)
        filed = sign * nominal.imag / np.maximum(np.abs(nominal.real), 0.2 * rated)
        q_per_p = (weight * filed + sign * q_total / p_kw) / (weight + q_count)
        return p_kw, np.clip(q_per_p, -5, 5)

    def impose(self, change_covariance: NDArray) -> None:
        """Replace the model by a random walk of x with this covariance (2L, 2L) per minute."""
        from_legs = self.layout.from_legs
        strength, directions = np.linalg.eigh(from_legs @ (from_legs @ change_covariance).T)
        kept = strength > 1e-12 * strength.max()
        self._imposed = strength[kept], directions[:, kept]
        self.rebuild()

    def own_changes(self, minutes: float) -> NDArray:
        """Return the (K, C) variance of each part's own change over `minutes`."""
        decay, _ = transition(float(minutes), self.time_constants_min)
        variance = self.noise.blocks.diagonal(axis1=2, axis2=3).reshape(N_PARTS, -1)
        return 2 * (1 - decay[:, None]) * variance

    def change_variance(self, minutes: float) -> NDArray:
        """Return the (2L,) variance of each power's own change over `minutes`."""
        return self.layout.to_legs.power(2) @ self.own_changes(minutes).sum(axis=0)

    def rebuild(self) -> None:
        """Make `noise` from what has been learned so far."""
        self.noise = self._assumed()
        if self._imposed is not None:
            strength, directions = self._imposed
            shared = np.zeros((N_PARTS, len(strength)))
            shared[LEVEL] = strength * self.time_constants_min[LEVEL] / 2
            group = np.full(len(strength), FOUND)
            self.noise = Noise(self.noise.q_per_p, 0 * self.noise.own, directions, shared, group)

    def _assumed(self) -> Noise:
        layout = self.layout
        self.size_kw, q_per_p = p_kw, _ = self._sizes()
        q_squared = q_per_p**2 + 0.15**2
        scale = np.stack([np.ones_like(p_kw), np.ones_like(p_kw), q_squared]) * p_kw**_SIZE_POWER
        own = self._pooled[:, :, layout.kind] * scale * self._device * self._part[:, None]
        loads, generators = layout.kind == LOAD, layout.kind == GENERATOR
        fixed = [
            loads * p_kw * (1 + 1j * q_per_p),
            loads * self.rated_kva * (0.6 + 0j),
            loads * p_kw * 1j * q_per_p,
            generators * layout.rated_kva * 0.6 * (1 + 1j * q_per_p),
        ]
        directions = np.hstack([np.array(fixed, complex).view(float).T, self.found])
        by_device = self.found.reshape(len(p_kw), 2, self.found.shape[1]) / p_kw[:, None, None]
        of_p, of_q = np.square(by_device).sum(axis=0)
        group = np.r_[np.arange(FOUND), FOUND + (of_q > of_p)]
        # Of a device that has no meter, the level stays as uncertain as it was at the start.
        self.unread = (self._count[0::2] == 0) & (layout.kind < IMBALANCE)
        filed = self.unread * (_FILED_ERROR[layout.kind] * self.rated_kva) ** 2
        own[LEVEL, 0] = np.maximum(own[LEVEL, 0], filed)
        # Nothing corrects what was learned of how a silent meter's load moves with the others.
        with_others = self._shared[:, group[FOUND:]] @ self.found.T**2 * self.silent
        own[:, 1:] += _SILENT_SHARE * with_others.reshape(N_PARTS, -1, 2).transpose(0, 2, 1)
        return Noise(q_per_p, own, directions, self._shared[:, group], group)

    def learn(self, evidence: list[Evidence]) -> None:
        """Move each amplitude by the ratio of what was seen to what was expected.

        This is MacKay's fixed-point step toward the maximum of the likelihood, damped by a prior
        weight. What devices of a kind share is learned first, then how each one differs.
        """
        # Evidence was gathered under earlier amplitudes; restate it for the present ones.
        seen = sum(e.own_seen * e.noise.own for e in evidence) / (self.noise.own + _TINY)
        expected = np.sum([e.own_expected for e in evidence], axis=0)
        # What the network says of a load that has hardly been read may be an error of the model.
        if self._count.any():
            is_unknown = self.silent[0::2] & (self._count[0::2] < FEW_READINGS)
            seen = np.where(is_unknown, np.minimum(seen, expected), seen)
        kind_seen, kind_expected = seen @ self._members, expected @ self._members
        self._learn_kinds(kind_seen, kind_expected)
        against_kind = seen / ((kind_seen + 1) / (kind_expected + 1))[..., self.layout.kind]
        self._learn_devices(against_kind.sum(axis=1), expected.sum(axis=1))
        self._learn_shared(evidence)

    def _learn_kinds(self, seen: NDArray, expected: NDArray) -> None:
        """Learn each kind's overall volatility, then its mix of parts and atoms; (K, 3, kinds)."""
        total = expected.sum(axis=(0, 1))
        overall = (seen.sum(axis=(0, 1)) + _KIND_WEIGHT) / (total + _KIND_WEIGHT)
        # One part can nearly stand in for another, so the plain step would creep: take two.
        mix = ((seen / overall + _MIX_WEIGHT) / (expected + _MIX_WEIGHT)) ** 2
        change = overall * np.clip(mix, 1 / _LARGEST_MIX_CHANGE, _LARGEST_MIX_CHANGE)
        if total[IMBALANCE] < 1:  # unread imbalance follows the loads
            change[..., IMBALANCE] = change[..., LOAD]
        self._pooled = np.clip(self._pooled * change, 1e-5 * _OWN_START, 1e6 * _OWN_START)

    def _learn_devices(self, seen: NDArray, expected: NDArray) -> None:
        """Learn how each device differs from its kind, overall and part by part; (K, U)."""
        change = _shrunk(
            seen.sum(axis=0), expected.sum(axis=0), self._device_weight, _DEVICE_WEIGHT
        )
        self._device = np.clip(self._device * change, 1e-3, 1e3)
        change = _shrunk(seen / change, expected, self._part_weight, _PART_WEIGHT)
        self._part = np.clip(self._part * change, 1e-2, 1e2)

    def _learn_shared(self, evidence: list[Evidence]) -> None:
        seen, expected = np.zeros((2, *self._shared.shape))
        for each in evidence:
            members = np.eye(FOUND + 2)[each.noise.group]
            seen += (each.shared_seen * each.noise.shared) @ members / (self._shared + _TINY)
            expected += each.shared_expected @ members
        change = (seen + _SHARED_WEIGHT) / (expected + _SHARED_WEIGHT)
        least = 1e-4 * _SHARED_START * (self._shared > 0)
        self._shared = np.clip(self._shared * change, least, 1e4 * _SHARED_START)


def _shrunk(seen: NDArray, expected: NDArray, gathered: NDArray, weights: tuple) -> NDArray:
    """Return the ratio seen / expected, shrunk to 1 by the evidence `gathered`, and add to that."""
    weight = np.minimum(weights[0] + gathered, weights[1])
    gathered += expected
    return (seen + weight) / (expected + weight)
