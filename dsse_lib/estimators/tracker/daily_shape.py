"""The baseline to which powers return: each channel's mean and, once days have passed, its shape.

The shape is a Fourier series in the time of day, with a shorter one added at weekends. What all
loads (or all generators) share is fitted first. Each channel's departure from that is a ridge
regression whose penalties are estimated from all channels together (empirical Bayes).
"""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.dynamics import X
from dsse_lib.estimators.tracker.layout import GENERATOR, LOAD, Layout

_DAY_MIN, _BIN_MIN = 1440, 30
_BINS_A_DAY = _DAY_MIN // _BIN_MIN
_HARMONICS, _WEEKEND_HARMONICS = X.get("harm", 6), 2
_INDEPENDENT_MIN = X.get("indep", 120.0)  # closer readings of one meter count as part of one
_MEMORY_MIN = X.get("mem", 42.0) * _DAY_MIN
_THURSDAY = 3  # time is counted from 1 January 1970


def _features(day_min: NDArray, weekend: NDArray) -> NDArray:
    turns = np.exp(2j * np.pi * np.outer(day_min / _DAY_MIN, np.arange(1, _HARMONICS + 1)))
    daily = np.column_stack([np.ones(len(turns)), turns.view(float)])
    return np.hstack([daily, daily[:, : 1 + 2 * _WEEKEND_HARMONICS] * (weekend[:, None] - 2 / 7)])


def _is_weekend(minutes: NDArray) -> NDArray:
    return (minutes // _DAY_MIN + _THURSDAY) % 7 >= 5


_OF_BIN = _features(
    np.tile(np.arange(_BINS_A_DAY) * _BIN_MIN, 2), np.repeat([0, 1], _BINS_A_DAY)
)  # (bins, F)
_N_FEATURES = _OF_BIN.shape[1]
_PRODUCTS = (_OF_BIN[:, :, None] * _OF_BIN[:, None]).reshape(len(_OF_BIN), -1)
_ORDER = np.r_[0, np.arange(1, _HARMONICS + 1).repeat(2)]
# Features that share a penalty: the sine and cosine of a harmonic, and all those of the weekend.
_GROUP = np.r_[_ORDER, np.full(_N_FEATURES - len(_ORDER), _HARMONICS + 1)]
_OF_MINUTE = _features(np.tile(np.arange(_DAY_MIN), 2), np.repeat([0, 1], _DAY_MIN))


class Baseline:
    """`level` (C,) and `shape` (F, C), fitted to the units' own readings."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.level = layout.nominal.copy()
        self.shape: NDArray | None = None
        self._weight, self._total = np.zeros((2, len(_OF_BIN), layout.n_channels))
        self._squares = np.zeros(layout.n_channels)
        self._last_min = np.full(layout.n_channels, -np.inf)
        self._first_min = self._fitted_min = np.nan

    def at(self, minute: float) -> NDArray:
        """Return the (C,) baseline at a time in minutes since 1970."""
        if self.shape is None:
            return self.level
        row = int(minute % _DAY_MIN) + _DAY_MIN * bool(_is_weekend(np.float64(minute)))
        return self.level + _OF_MINUTE[row] @ self.shape

    def note(self, values: NDArray, minutes: NDArray) -> None:
        """Take in own readings (steps, C), NaN where unread, at times (steps,)."""
        read = np.isfinite(values)
        if np.isnan(self._first_min):
            self._first_min = self._fitted_min = minutes[0]
        when = np.vstack([self._last_min, np.where(read, minutes[:, None], -np.inf)])
        latest = np.maximum.accumulate(when, axis=0)
        self._last_min = latest[-1]
        weight = np.minimum((minutes[:, None] - latest[:-1]) / _INDEPENDENT_MIN, 1) * read
        values = np.where(read, values, 0)
        bins = np.rint(minutes / _BIN_MIN).astype(int) % _BINS_A_DAY
        members = np.eye(len(_OF_BIN))[:, bins + _BINS_A_DAY * _is_weekend(minutes)]
        self._weight += members @ weight
        self._total += members @ (weight * values)
        self._squares += (weight * values**2).sum(axis=0)

    def is_due(self, minute: float) -> bool:
        """Return whether a day has been seen, and the last fit is old enough to be replaced."""
        seen_min = minute - self._first_min
        wait_min = min(max(_DAY_MIN / 4, seen_min / 10), 2 * _DAY_MIN)
        return seen_min >= _DAY_MIN and minute - self._fitted_min >= wait_min

    def fit(self, minute: float, size_kw: NDArray) -> None:
        """Refit, given each unit's typical power (U,)."""
        layout = self._layout
        level, shape = self.level.copy(), np.zeros((_N_FEATURES, layout.n_channels))
        count = self._weight.sum(axis=0)
        for kind in (LOAD, GENERATOR):
            for channel in (0, 1):
                peers = 2 * np.flatnonzero(layout.kind == kind) + channel
                read = peers[count[peers] > 1]
                if not len(read):
                    continue
                mean = self._total[:, read].sum(axis=0) / count[read]
                # A unit without a meter is taken to use the same share of its nominal power.
                nominal = layout.nominal[read]
                usage = (mean @ np.sign(nominal) + 1e-9) / (np.abs(nominal).sum() + 1e-9)
                level[peers] = layout.nominal[peers] * (
                    1 + (usage - 1) * len(read) / (len(read) + 2)
                )
                scale = size_kw[peers // 2]
                if channel:
                    level[read] = mean
                    scale = np.copysign(
                        np.maximum(np.abs(level[peers]), 0.05 * scale), level[peers]
                    )
                is_read = count[peers] > 1
                pooled, own = self._shapes(read, mean, scale[is_read])
                shape[:, peers] = pooled[:, None] * scale
                shape[:, read] += own
                level[read] = mean + shape[0, read]
        shape[0] = 0
        self.level, self.shape = level, shape
        keep = np.exp((self._fitted_min - minute) / _MEMORY_MIN)
        self._fitted_min = minute
        # A meter that has fallen silent keeps what is known of it.
        keep = np.where(minute - self._last_min < 2 * _DAY_MIN, keep, 1.0)
        for sums in (self._weight, self._total, self._squares):
            sums *= keep

    def _shapes(self, read: NDArray, mean: NDArray, scale: NDArray) -> tuple[NDArray, NDArray]:
        """Return the shared shape (F,) per unit of `scale`, and the channels' own (F, n)."""
        weight = self._weight[:, read]
        count = weight.sum(axis=0)
        gram = (weight.T @ _PRODUCTS).reshape(-1, _N_FEATURES, _N_FEATURES)
        moment = (self._total[:, read] - weight * mean).T @ _OF_BIN
        squares = np.maximum(self._squares[read] - count * mean**2, 0) + count * (0.01 * scale) ** 2
        spread = np.sqrt(squares / count)

        # In units of each channel's spread, where the shared shape weighs `scale / spread`.
        gain = np.clip(scale / spread, -5, 5)
        moment, squares = moment / spread[:, None], count
        shared_gram = np.tensordot(gain**2, gram, 1)
        days = np.median(count) * _INDEPENDENT_MIN / _DAY_MIN
        penalty = np.diag(
            _GROUP**2 * (2 + X.get("pen", 0.002) * shared_gram[0, 0] / max(days, 1)) + 1e-6
        )
        pooled = np.linalg.solve(shared_gram + penalty, gain @ moment)
        fitted = gain[:, None] * pooled
        explained = np.einsum("nfg,ng->nf", gram, fitted)
        squares = squares - np.einsum("nf,nf->n", fitted, 2 * moment - explained)
        moment = moment - explained

        prior, noise = 0.1 / (1 + _GROUP), np.maximum(squares / count, 0.02)
        for _ in range(4):
            prior[0] = 10.0
            covariance = np.linalg.inv(gram / noise[:, None, None] + np.diag(1 / prior))
            own = np.einsum("nfg,ng->nf", covariance, moment / noise[:, None])
            determined = 1 - np.einsum("nff->nf", covariance) / prior
            strength = np.bincount(_GROUP, (own**2).sum(axis=0))
            prior = (strength / np.bincount(_GROUP, determined.sum(axis=0) + 1e-9))[_GROUP] + 1e-6
            left = squares - np.einsum(
                "nf,nf->n", own, 2 * moment - np.einsum("nfg,ng->nf", gram, own)
            )
            noise = (
                np.maximum(left + 2 * noise.mean(), 0) / (count - determined.sum(axis=1) + 2) + 1e-3
            )
        return pooled, (
            own * spread[:, None] + (fitted * spread[:, None] - pooled * scale[:, None])
        ).T
