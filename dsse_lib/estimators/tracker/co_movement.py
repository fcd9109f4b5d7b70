"""Which loads move together, from the changes between their own readings.

Principal components of the interpolated readings say whether there is anything to find. They blur
what happens between readings, so a factor model of the readings at their true times then sharpens
them: `change = loadings @ (change of a few random walks) + own change`, fitted by stochastic EM
with parameter expansion (Liu, Rubin and Wu, *Parameter Expansion to Accelerate EM*).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from dsse_lib.estimators.tracker.dynamics import FOUND, Evidence, X

_FACTORS = X.get("dirs", 14)
_LONGEST_LAG = 12  # on a grid of times that is coarsened until most meters report this often
_DRAWS = X.get("emdraws", 4)
_MOST_CHANGES = 60_000  # to be visited in one call, over all its iterations
_MOST_ITERATIONS = X.get("emit", 6)


def _neighbours(read: NDArray) -> tuple[NDArray, NDArray]:
    """Return the step of each column's last reading up to, and first from, each step."""
    step, last = np.arange(len(read))[:, None], len(read) - 1
    before = np.maximum.accumulate(np.where(read, step, 0), axis=0)
    return before, np.minimum.accumulate(np.where(read, step, last)[::-1], axis=0)[::-1]


def _principal(values: NDArray, lag: int) -> tuple[NDArray, int]:
    """Return the leading directions (n, D) of changes over `lag` steps, and how many beat chance.

    Chance is the upper edge of the Marchenko-Pastur law.
    """
    before, after = _neighbours(np.isfinite(values))
    step = np.arange(0, len(values), max(lag // 2, 1))[:, None]
    before, after = before[step[:, 0]], after[step[:, 0]]
    start, end = np.take_along_axis(values, before, 0), np.take_along_axis(values, after, 0)
    paths = start + (end - start) * (step - before) / np.maximum(after - before, 1)
    changes = np.nan_to_num(paths[min(lag, 2) :] - paths[: -min(lag, 2)])
    size = np.sqrt(np.mean(changes**2, axis=0)) + 1e-12
    changes = np.clip(changes / size, -4, 4) / np.sqrt(len(changes))
    _, root, directions = np.linalg.svd(changes, full_matrices=False)
    strength, n_channels = root[:_FACTORS] ** 2, values.shape[1]
    # A unit's P and Q are not two independent channels, so count half of them.
    edge = X.get("edge", 1.0) * 2 * (1 + np.sqrt(n_channels / 2 / (len(values) / lag))) ** 2
    rest = (np.sum(root**2) - np.cumsum(strength)) / n_channels
    stands_out = np.flatnonzero(strength > edge * np.maximum(rest, 1e-3))
    leading = size[:, None] * (directions[:_FACTORS].T * root[:_FACTORS])
    return leading, int(stands_out.max(initial=-1)) + 1


@dataclass(frozen=True)
class _Changes:
    """J changes between consecutive readings of one channel, sorted by channel; all are (J,)."""

    channel: NDArray
    start: NDArray
    end: NDArray
    value: NDArray

    @classmethod
    def of(cls, values: NDArray, stride: int) -> "_Changes":
        channel, step = np.nonzero(np.isfinite(values.T))
        node, value = step // stride, np.diff(values[step, channel])
        lag = np.diff(node)
        kept = (np.diff(channel) == 0) & (lag > 0) & (lag <= _LONGEST_LAG)
        return cls(channel[1:][kept], node[:-1][kept], node[1:][kept], value[kept])


def _draw_walks(
    changes: _Changes, loadings: NDArray, own: NDArray, rng: np.random.Generator
) -> NDArray:
    """Return (T, D, draws) paths of the unit random walks, drawn from their posterior."""
    n_nodes, (n_channels, rank) = changes.end.max() + 1, loadings.shape
    start, end, channel = changes.start, changes.end, changes.channel
    width = (end - start).max() + 1
    products = (loadings[:, :, None] * loadings[:, None]).reshape(n_channels, -1) / own[:, None]
    place = np.concatenate([start * width, end * width, start * width + end - start])
    signs = np.repeat([1.0, 1.0, -1.0], len(start))
    gather = sparse.csr_array((signs, (place, np.tile(channel, 3))), (n_nodes * width, n_channels))
    blocks = (gather @ products).reshape(n_nodes, width, rank, rank)
    blocks[:, 0] += 2 * np.eye(rank)
    blocks[-1, 0] -= np.eye(rank)
    blocks[:-1, 1] -= np.eye(rank)
    band = np.zeros((n_nodes, rank, width * rank))
    for column in range(rank):
        below = blocks[..., column].reshape(n_nodes, -1)[:, column:]
        band[:, column, : below.shape[1]] = below
    root = lapack.dpbtrf(band.reshape(n_nodes * rank, -1).T, lower=1, overwrite_ab=1)[0]

    pull = np.r_[changes.value, -changes.value] / np.tile(own[channel], 2)
    place = (np.r_[end, start], np.tile(channel, 2))
    pulled = sparse.csr_array((pull, place), (n_nodes, n_channels)) @ loadings
    white = lapack.dtbtrs(root, pulled.reshape(-1, 1), uplo="L")[0]
    noise = rng.standard_normal((len(white), _DRAWS // 2))
    walks = lapack.dtbtrs(root, white + np.hstack([noise, -noise]), uplo="L", trans="T")[0]
    return walks.reshape(n_nodes, rank, _DRAWS)


def _refine(
    changes: _Changes, loadings: NDArray, own: NDArray, iterations: int, is_q: NDArray
) -> tuple[NDArray, NDArray]:
    """Improve loadings (n, D) and own variances (n,) of channels whose changes have unit size."""
    n_channels, rank = loadings.shape
    count = np.bincount(changes.channel, minlength=n_channels)
    slot = np.arange(len(changes.channel)) - (np.cumsum(count) - count)[changes.channel]
    target = np.zeros((n_channels, count.max(), _DRAWS))
    target[changes.channel, slot] = changes.value[:, None]
    target = target.reshape(n_channels, -1, 1) / np.sqrt(_DRAWS)
    rng = np.random.default_rng(len(slot))
    priors = np.array(
        [loadings[is_q == q].T @ loadings[is_q == q] / max((is_q == q).sum(), 1) for q in (0, 1)]
    )
    for _ in range(iterations):
        walks = _draw_walks(changes, loadings, own, rng).transpose(0, 2, 1)
        moved = np.zeros((n_channels, count.max(), _DRAWS, rank))
        moved[changes.channel, slot] = (walks[changes.end] - walks[changes.start]) / np.sqrt(_DRAWS)
        moved = moved.reshape(n_channels, -1, rank)
        gram = moved.transpose(0, 2, 1) @ moved
        floor = X.get("lfloor", 0.1) * np.trace(priors.mean(axis=0)) / rank * np.eye(rank)
        precision = np.linalg.inv(priors + floor)[is_q]
        covariance = np.linalg.inv(gram / own[:, None, None] + precision)
        fitted = covariance @ (moved.transpose(0, 2, 1) @ target) / own[:, None, None]
        left = ((target - moved @ fitted) ** 2).sum(axis=(1, 2)) + (covariance * gram).sum(
            axis=(1, 2)
        )
        own = np.maximum((left + 5 * np.median(left / count)) / (count + 5), 1e-4)
        steps = np.diff(walks, axis=0).reshape(-1, rank)
        expand = np.linalg.cholesky(steps.T @ steps / len(steps))
        loadings = fitted[..., 0] @ expand
        second = expand.T @ (covariance + fitted * fitted.transpose(0, 2, 1)) @ expand
        priors = np.array(
            [second[is_q == q].sum(axis=0) / max((is_q == q).sum(), 1) for q in (0, 1)]
        )
    return loadings, own


class CoMovement:
    """`directions` (C, D): how the channels move together in an hour, were they random walks."""

    def __init__(self, n_channels: int) -> None:
        self.directions = np.zeros((n_channels, 0))
        self._own_share = np.full(n_channels, 0.3)
        self._refined, self._worth = False, 0.0

    def note_worth(self, evidence: Evidence) -> None:
        """Note how much of the readings' variance the filter has put down to the directions."""
        found = evidence.shared_expected[:, evidence.noise.group >= FOUND].sum()
        worth = found / (evidence.own_expected.sum() + evidence.shared_expected.sum() + 1e-9)
        self._worth += (worth - self._worth) / 2

    def fit(self, values: NDArray, step_min: float) -> None:
        """Learn from own readings (steps, C), NaN where unread."""
        counts = np.isfinite(values).sum(axis=0)
        known = np.flatnonzero(counts >= 5)
        # Once most meters have fallen silent, what was learned of them is better than a new fit.
        recent = np.isfinite(values[len(values) // 2 :]).any(axis=0)
        if len(known) < 8 or 2 * recent.sum() < self.directions.any(axis=1).sum():
            return
        revisit = len(values) / np.median(counts[known])
        values = values[:, known].astype(float)
        leading, count = _principal(values, max(round(revisit), 1))
        rank = min(_FACTORS, len(known) // 4)
        if X.get("v"):
            print("worth", len(values), count, self._worth)
        if self._worth < (X.get("worth", 0.04) if count >= 4 else 0.25) or leading.shape[1] < rank:
            self._refined = False
            self.directions = np.zeros((len(counts), count))
            self.directions[known] = leading[:, :count] * np.sqrt(max(60 / step_min / revisit, 1))
            return

        stride = int(np.ceil(revisit / (_LONGEST_LAG - 0.5)))
        changes = _Changes.of(values, stride)
        counted = np.bincount(changes.channel, minlength=len(known))
        if counted.min() < 3:
            if (counted >= 3).sum() < 4 * rank:
                return
            known, values, leading = (
                known[counted >= 3],
                values[:, counted >= 3],
                leading[counted >= 3],
            )
            changes, counted = _Changes.of(values, stride), counted[counted >= 3]
        size = np.sqrt(np.bincount(changes.channel, changes.value**2) / counted)[:, None] + 1e-12
        changes = _Changes(
            changes.channel,
            changes.start,
            changes.end,
            np.clip(changes.value / size[changes.channel, 0], -5, 5),
        )
        per_hour = np.sqrt(max(60 / (step_min * stride), revisit / stride))
        start = leading[:, :rank] / np.sqrt(revisit / stride)
        if self._refined and self.directions.shape[1] == rank:
            start = self.directions[known] / per_hour
        else:
            self.directions = np.zeros((len(counts), rank))
        iterations = int(
            np.clip(_MOST_CHANGES * X.get("emx", 1) // len(changes.value), 1, _MOST_ITERATIONS)
        )
        loadings, self._own_share[known] = _refine(
            changes, start / size, self._own_share[known], iterations, known % 2
        )
        self.directions = self.directions.copy()
        # Turned so that, where P and Q move apart, each direction is of one or of the other.
        loadings = loadings @ np.linalg.eigh(loadings.T * (1 - 2 * (known % 2)) @ loadings)[1]
        self.directions[known] = loadings * size * per_hour
        self._refined = True
        if X.get("v"):
            print(
                len(values),
                count,
                np.median(self._own_share[known]).round(4),
                np.linalg.svd(loadings)[1].round(2),
            )
