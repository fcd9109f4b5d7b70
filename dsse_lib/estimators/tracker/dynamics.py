"""How powers move between readings, and how the tracker learns that.

Each channel is a baseline plus K mean-reverting (Ornstein-Uhlenbeck) parts: fast, slow and level.
Each part's covariance is a sum of *atoms* `theta u u'`: three inside every unit (P and Q together,
P alone, Q alone), and a few that units share. Learning moves the amplitudes `theta`.
"""

import json
import os
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.layout import GENERATOR, IMBALANCE, LOAD, SOURCE, Layout, Shared

X = json.loads(os.environ.get("X", "{}"))

FAST, SLOW, LEVEL = 0, 1, -1
TIME_CONSTANTS_MIN = np.array(X.get("tau", [4.0, 120.0, 5760.0]))
TIME_CONSTANTS_STEPS = np.array(
    X.get("taus", [0.5, 6.0, 240.0])
)  # with long steps, shorter parts are just noise
N_PARTS = len(TIME_CONSTANTS_MIN)

# Starting amplitudes by part. A unit's own variance is these times (its size in kW) ** SIZE_POWER,
# between that of independent customers (1) and that of customers who act as one (2).
SIZE_POWER = 1.5
_OWN_START = np.outer(X.get("own", [0.12, 0.08, 0.2]), [0.7, 0.3, 0.3])
_SOURCE_START = np.outer(
    X.get("src", [1e-11, 2e-10, 1e-9]), [0.0, 1.0, 1.0]
)
# Shared groups: all loads by their size, loads' P by rating (sun behind the meter), loads' Q,
# all generators, and the directions found in the readings.
_SHARED_START = np.outer(X.get("shared", [1e-4, 4e-3, 1.0]), [1.0, 0.2, 0.05, 5.0, 0.0, 0.0])
_SHARED_START[:, -2:] = np.c_[X.get("found", [0.05, 0.5, 10.0])]
FOUND = 4
TOGETHER = {LOAD: (0, 1), GENERATOR: (3,)}  # the directions in which all of a kind may jump

# How many readings' worth of evidence the present value of an amplitude counts for.
_POOLED_WEIGHT, _SHARED_WEIGHT = X.get("pw", 20.0), X.get("sw", 1.5)
_UNIT_WEIGHT = X.get("uw", (12.0, 100.0))  # at first, and at most
_PART_WEIGHT = X.get("kw", (40.0, 200.0))
_SIZE_WEIGHT = (X.get("zw", 4.0), 500.0)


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

    q_per_p: NDArray  # (U,) direction (1, q_per_p) of a unit's first atom
    own: NDArray  # (K, 3, U) amplitudes of the atoms inside each unit
    directions: NDArray  # (C, D) shared directions
    shared: NDArray  # (K, D) their amplitudes
    group: NDArray  # (D,) which amplitudes are learned together

    @cached_property
    def blocks(self) -> NDArray:
        """(K, U, 2, 2) covariance inside each unit."""
        both, p_alone, q_alone = self.own.transpose(1, 0, 2)
        cross = both * self.q_per_p
        entries = [both + p_alone, cross, cross, cross * self.q_per_p + q_alone]
        return np.stack(entries, axis=-1).reshape(*both.shape, 2, 2)

    @cached_property
    def matrices(self) -> NDArray:
        """(K, C, C) whole covariance; for small feeders only."""
        matrices = (self.directions * self.shared[:, None]) @ self.directions.T
        n_parts, n_units = self.blocks.shape[:2]
        unit = np.arange(n_units)
        by_unit = matrices.reshape(n_parts, n_units, 2, n_units, 2)
        by_unit[:, unit, :, unit, :] += self.blocks.transpose(1, 0, 2, 3)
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
        self._pooled = np.stack([_OWN_START] * 3 + [_SOURCE_START], axis=-1)  # (K, 3, kinds)
        self._shared = _SHARED_START * sharing
        self._unit, self._unit_weight = np.ones(layout.n_units), np.zeros(layout.n_units)
        self._part = np.ones((N_PARTS, 1, layout.n_units))
        self._part_weight = np.zeros_like(self._part)
        self._members = np.eye(4)[layout.kind]  # (U, kinds)
        self._total, self._count = np.zeros((2, layout.n_channels))
        self.found = np.zeros((layout.n_channels, 0))
        self.step_min = 0.0
        self._imposed: Noise | None = None
        self.time_constants_min = tuple(TIME_CONSTANTS_MIN)
        self.rebuild()

    def start(self) -> Noise:
        """Return the covariance before any reading, when the feeder file is all there is to go by."""
        layout, noise = self.layout, self._assumed()
        own = noise.own.copy()
        spread = np.array([0.35, 0.35, 0.5, 0.0])[layout.kind] * layout.rated_kva
        own[LEVEL] = np.outer([1.0, 0.1, 0.05], spread**2)
        own[LEVEL, :, -1] = noise.own[SLOW, :, -1]
        shared = noise.shared.copy()
        shared[LEVEL] = [0.7, 0.02, 0.1, 1.0]
        return Noise(noise.q_per_p, own, noise.directions, shared, noise.group)

    def note_sizes(self, values: NDArray) -> None:
        """Take in the units' own readings, (steps, C) with NaN where there is none."""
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
        self.time_constants_min = tuple(
            np.maximum(TIME_CONSTANTS_MIN, TIME_CONSTANTS_STEPS * minutes)
        )

    def _sizes(self) -> tuple[NDArray, NDArray]:
        """Return each unit's typical |P| and its Q per P: its own readings, shrunk to its peers'."""
        layout, weight = self.layout, _SIZE_WEIGHT[0]
        (p_total, q_total), (p_count, q_count) = (
            a.reshape(-1, 2).T for a in (self._total, self._count)
        )
        rated = layout.rated_kva
        usage = (0.6 * weight + (p_total / rated) @ self._members) / (
            weight + p_count @ self._members
        )
        p_kw = (weight * usage[layout.kind] * rated + p_total) / (weight + p_count)
        p_kw = np.maximum(p_kw, 0.02 * rated)
        nominal = layout.nominal.view(complex)
        sign = np.where(layout.kind == GENERATOR, -1.0, 1.0)
        filed = sign * nominal.imag / np.maximum(np.abs(nominal.real), 0.2 * rated)
        q_per_p = (weight * filed + sign * q_total / p_kw) / (weight + q_count)
        p_kw[-1], q_per_p[-1] = 1.0, 0.0
        return p_kw, np.clip(q_per_p, -5, 5)

    def impose(self, change_covariance: NDArray) -> None:
        """Replace the model by a random walk of x with this covariance (2L, 2L) per minute."""
        from_x, n_units = self.layout.from_x, self.layout.n_units
        strength, directions = np.linalg.eigh(from_x @ (from_x @ change_covariance).T)
        kept = strength > 1e-12 * strength.max()
        shared = np.zeros((N_PARTS, kept.sum()))
        shared[LEVEL] = strength[kept] * TIME_CONSTANTS_MIN[LEVEL] / 2
        own, group = np.zeros((N_PARTS, 3, n_units)), np.full(kept.sum(), FOUND)
        self.noise = self._imposed = Noise(
            np.zeros(n_units), own, directions[:, kept], shared, group
        )

    def change_variance(self, minutes: float) -> NDArray:
        """Return the (2L,) variance of each power's own change over `minutes`."""
        decay, _ = transition(float(minutes), self.time_constants_min)
        by_part = self.noise.blocks.diagonal(axis1=2, axis2=3).reshape(N_PARTS, -1)
        return self.layout.to_x.power(2) @ (2 * (1 - decay) @ by_part)

    def rebuild(self) -> None:
        """Make `noise` from what has been learned so far."""
        self.noise = self._imposed or self._assumed()

    def _assumed(self) -> Noise:
        layout = self.layout
        self.size_kw, q_per_p = p_kw, _ = self._sizes()
        q_squared = q_per_p**2 + 0.15**2
        scale = np.stack([np.ones_like(p_kw), np.ones_like(p_kw), q_squared]) * p_kw**SIZE_POWER
        scale[:, -1] = 1.0
        own = self._pooled[:, :, layout.kind] * scale * self._unit * self._part
        loads, generators = layout.kind == LOAD, layout.kind == GENERATOR
        fixed = [
            loads * p_kw * (1 + 1j * q_per_p),
            loads * layout.rated_kva * (0.6 + 0j),
            loads * p_kw * 1j * q_per_p,
            generators * layout.rated_kva * 0.6 * (1 + 1j * q_per_p),
        ]
        directions = np.hstack([np.array(fixed).view(float).T, self.found])
        relative = np.square(self.found.reshape(len(p_kw), 2, self.found.shape[1]) / p_kw[:, None, None]).sum(axis=0)
        group = np.r_[np.arange(FOUND), FOUND + (relative[1] > 0.25 * relative[0] * X.get("qg", 4))]
        # Of a unit that has no meter, the level stays as uncertain as it was at the start.
        unread = (self._count[0::2] == 0) & (layout.kind < IMBALANCE)
        own[LEVEL, 0, unread] = np.maximum(
            own[LEVEL, 0, unread], (0.35 * layout.rated_kva[unread]) ** 2
        )
        return Noise(q_per_p, own, directions, self._shared[:, group], group)

    def learn(self, evidence: list[Evidence]) -> None:
        """Move each amplitude by the ratio of what was seen to what was expected.

        This is MacKay's fixed-point step toward the maximum of the likelihood, damped by a prior
        weight. What units of a kind have in common is learned first, then how each one differs.
        """
        now, tiny = self.noise, np.finfo(float).tiny
        # Evidence was gathered under earlier amplitudes; restate it for the present ones.
        seen = sum(e.own_seen * e.noise.own for e in evidence) / (now.own + tiny)
        expected = np.sum([e.own_expected for e in evidence], axis=0)
        weight = np.array([_POOLED_WEIGHT] * SOURCE + [_SHARED_WEIGHT])
        pooled_seen, pooled_expected = seen @ self._members, expected @ self._members
        total_seen, total_expected = pooled_seen.sum(axis=(0, 1)), pooled_expected.sum(axis=(0, 1))
        overall = (total_seen + weight) / (total_expected + weight)
        overall[SOURCE] = 1.0
        weight = np.array([X.get("pw2", 4.0)] * SOURCE + [_SHARED_WEIGHT])
        change = overall * ((pooled_seen / overall + weight) / (pooled_expected + weight)) ** X.get(
            "boost", 2.0
        )
        change = np.clip(change / overall, 1 / X.get("clip", 1.6), X.get("clip", 1.6)) * overall
        if total_expected[IMBALANCE] < 1:  # unread imbalance follows the loads
            change[..., IMBALANCE] = change[..., LOAD]
        start = np.stack([_OWN_START] * 3 + [_SOURCE_START], axis=-1)
        lowest = start * np.array([1e-5] * SOURCE + [0.1])
        self._pooled = np.maximum(self._pooled * change, lowest)

        # A unit's evidence is restated once more, against that of its kind in the same readings.
        seen = seen / (((pooled_seen + 1) / (pooled_expected + 1))[..., self.layout.kind])
        seen[..., -1] = expected[..., -1]
        change = _shrunk(
            seen.sum(axis=(0, 1)), expected.sum(axis=(0, 1)), self._unit_weight, _UNIT_WEIGHT
        )
        self._unit *= change
        seen, expected = (
            (seen / change).sum(axis=1, keepdims=True),
            expected.sum(axis=1, keepdims=True),
        )
        self._part *= _shrunk(seen, expected, self._part_weight, _PART_WEIGHT)
        np.clip(self._unit, 1e-3, 1e3, out=self._unit)
        np.clip(self._part, 1e-2, 1e2, out=self._part)

        seen, expected = np.zeros((2, *self._shared.shape))
        for each in evidence:
            members = np.eye(FOUND + 2)[each.noise.group]
            seen += (each.shared_seen * each.noise.shared) @ members / (self._shared + tiny)
            expected += each.shared_expected @ members
        change = ((seen + _SHARED_WEIGHT) / (expected + _SHARED_WEIGHT)) ** X.get("sboost", 1.0)
        self._shared = np.maximum(
            self._shared * change, X.get("sfloor", 1e-4) * _SHARED_START * (self._shared > 0)
        )


def _shrunk(seen: NDArray, expected: NDArray, gathered: NDArray, weights: tuple) -> NDArray:
    """Return the ratio seen / expected, shrunk to 1 by the evidence `gathered`, and add to that."""
    weight = np.minimum(weights[0] + gathered, weights[1])
    gathered += expected
    return (seen + weight) / (expected + weight)
