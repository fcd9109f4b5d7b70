"""Which loads move together, from the changes between their own readings.

Principal components of the interpolated readings say whether there is anything to find. They blur
what happens between readings, so a factor model of the readings at their true times then sharpens
them: `reading = mean + loadings @ (a few random walks) + own noise`, fitted by stochastic EM
with parameter expansion (Liu, Rubin and Wu, *Parameter Expansion to Accelerate EM*).
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from dsse_lib.estimators.gaussian import upright
from dsse_lib.estimators.tracker.dynamics import FOUND, Evidence

_WORTH_REFINING = (0.25, 0.04)  # with a few principal directions, and with many
_LEAST_PRIOR = 0.02  # keeps a factor that explains nothing yet from dying
_WILD = 10.0  # a loading, in units of its component's typical change, that no readings can support
_MOST_SAMPLES = 100
_DRAWS = 4
_MOST_ENTRIES = 1_500_000  # to be visited in one call, over all its iterations
_MOST_ITERATIONS = 12


def _neighbours(read: NDArray) -> tuple[NDArray, NDArray]:
    """Return the step of each column's last reading up to, and first from, each step."""
    step, last = np.arange(len(read))[:, None], len(read) - 1
    before = np.maximum.accumulate(np.where(read, step, 0), axis=0)
    return before, np.minimum.accumulate(np.where(read, step, last)[::-1], axis=0)[::-1]


def _principal(values: NDArray, lag: int, most: int) -> tuple[NDArray, NDArray, int]:
    """Return the leading directions (n, D) of the changes over `lag` steps.

    They are in units of each component's typical change (n,), which comes next. Last is how many of
    them beat chance: the upper edge of the Marchenko-Pastur law.
    """
    before, after = _neighbours(np.isfinite(values))
    step = np.arange(0, len(values), max(lag // 2, 1))[-_MOST_SAMPLES:, None]
    before, after = before[step[:, 0]], after[step[:, 0]]
    start, end = np.take_along_axis(values, before, 0), np.take_along_axis(values, after, 0)
    paths = start + (end - start) * (step - before) / np.maximum(after - before, 1)
    changes = np.nan_to_num(paths[min(lag, 2) :] - paths[: -min(lag, 2)])
    # A component that moved before these samples, and not since, must not be scaled without bound.
    size = np.maximum(np.sqrt(np.mean(changes**2, axis=0)), 1e-3 * np.nanstd(values, axis=0))
    changes = np.clip(changes / size, -4, 4) / np.sqrt(len(changes))
    _, root, directions = np.linalg.svd(changes, full_matrices=False)
    strength, n_powers = root[:most] ** 2, values.shape[1]
    # A device's P and Q are not two independent components, so count half of them.
    edge = 2 * (1 + np.sqrt(n_powers / 2 / (len(changes) / min(lag, 2)))) ** 2
    rest = (np.sum(root**2) - np.cumsum(strength)) / n_powers
    stands_out = np.flatnonzero(strength > edge * np.maximum(rest, 1e-3))
    leading = upright(directions[:most].T) * root[:most]
    return leading, size, int(stands_out.max(initial=-1)) + 1


def _draw_walks(
    centred: NDArray, read: NDArray, loadings: NDArray, own: NDArray, rng: np.random.Generator
) -> NDArray:
    """Return (T, draws, D) paths of the unit random walks, drawn from their posterior.

    `centred` (T, n) is zero where `read` is. The posterior's precision is block tridiagonal.
    """
    n_steps, rank = len(read), loadings.shape[1]
    weighted = loadings / own[:, None]
    products = (weighted[:, :, None] * loadings[:, None]).reshape(len(own), -1)
    blocks = (read @ products).reshape(n_steps, rank, rank) + 2 * np.eye(rank)
    blocks[[0, -1]] -= (1 - 1e-4) * np.eye(rank)
    band = np.zeros((n_steps, rank, rank + 1))
    for column in range(rank):
        band[:, column, : rank - column] = blocks[:, column, column:]
    band[:-1, :, rank] = -1
    root = lapack.dpbtrf(band.reshape(n_steps * rank, -1).T, lower=1, overwrite_ab=1)[0]
    white = lapack.dtbtrs(root, (centred @ weighted).reshape(-1, 1), uplo="L")[0]
    noise = rng.standard_normal((len(white), _DRAWS // 2))
    walks = lapack.dtbtrs(root, white + np.hstack([noise, -noise]), uplo="L", trans="T")[0]
    return walks.reshape(n_steps, rank, _DRAWS).transpose(0, 2, 1)


def _refine(
    values: NDArray, loadings: NDArray, own: NDArray, is_q: NDArray, iterations: int
) -> tuple[NDArray, NDArray]:
    """Improve loadings (n, D) and own variances (n,), given readings (T, n) with NaN for none."""
    read, rank = np.isfinite(values).astype(float), loadings.shape[1]
    count = read.sum(axis=0)
    values = np.nan_to_num(values - np.nanmean(values, axis=0))
    peers = np.eye(2)[is_q] / np.maximum(np.bincount(is_q, minlength=2), 1)
    second = loadings[:, :, None] * loadings[:, None]
    rng, offset = np.random.default_rng(len(values)), np.zeros(len(own))
    for _ in range(iterations):
        walks = _draw_walks(values - read * offset, read, loadings, own, rng)
        path = walks.mean(axis=1)
        centre = read.T @ path / count[:, None]
        squares = (walks.transpose(0, 2, 1) @ walks).reshape(len(walks), -1) / _DRAWS
        gram = (read.T @ squares).reshape(-1, rank, rank)
        gram -= count[:, None, None] * centre[:, :, None] * centre[:, None]
        moment = values.T @ path

        # The loadings of P components share one prior, and those of Q components another.
        priors = np.tensordot(peers.T, second, 1)
        floor = _LEAST_PRIOR * np.trace(priors.mean(axis=0)) / rank * np.eye(rank)
        precision = gram / own[:, None, None] + np.linalg.inv(priors + floor)[is_q]
        covariance = np.linalg.inv(precision)
        fitted = np.einsum("nde,ne->nd", covariance, moment) / own[:, None]
        second = covariance + fitted[:, :, None] * fitted[:, None]
        left = (values**2).sum(axis=0) - 2 * np.vecdot(fitted, moment) + (gram * second).sum((1, 2))
        own = np.maximum((left + 5 * np.median(left / count)) / (count + 4), 1e-5)
        offset = -np.vecdot(fitted, centre)

        steps = np.diff(walks, axis=0).reshape(-1, rank)
        expand = np.linalg.cholesky(steps.T @ steps / len(steps))
        loadings, second = fitted @ expand, expand.T @ second @ expand
    return loadings, own


class CoMovement:
    """`directions` (C, D): how the components move together in an hour, were they random walks.

    D is at most `most`.
    """

    def __init__(self, n_powers: int, most: int) -> None:
        self._most = most
        self.directions = np.zeros((n_powers, 0))
        self._own_share = np.full(n_powers, 0.3)
        self.refined, self._worth = False, 0.0

    def is_due(self, passes: int) -> bool:
        """Return whether to fit again after so many stretches: often at first, or if it pays."""
        return passes < 20 or passes % (2 if self.refined else 6) == 0

    def note_worth(self, evidence: Evidence) -> None:
        """Note how much of the readings' variance the filter has put down to the directions."""
        found = evidence.shared_expected[:, evidence.noise.group >= FOUND].sum()
        worth = found / (evidence.own_expected.sum() + evidence.shared_expected.sum() + 1e-9)
        self._worth += (worth - self._worth) / 2

    def fit(self, values: NDArray, step_min: float) -> None:
        """Learn from own readings (steps, C), NaN where unread."""
        counts = np.isfinite(values).sum(axis=0)
        has_moved = np.fmax.reduce(values) > np.fmin.reduce(values)
        known = np.flatnonzero((counts >= 5) & has_moved)
        # Once most meters have fallen silent, what was learned of them is better than a new fit.
        recent = np.isfinite(values[len(values) // 2 :]).any(axis=0)
        if len(known) < 8 or 2 * recent.sum() < self.directions.any(axis=1).sum():
            return
        revisit = len(values) / np.median(counts[known])
        values = values[:, known].astype(float)
        lag = max(round(revisit), 1)
        leading, size, count = _principal(values, lag, self._most)
        rank, per_hour = min(self._most, len(known) // 4), np.sqrt(max(60 / step_min, revisit))
        loadings = leading / np.sqrt(revisit)
        refine = self._worth > _WORTH_REFINING[count >= 4] and leading.shape[1] >= rank
        directions = np.zeros((len(counts), rank if refine else count))
        if refine:
            if self.refined and self.directions.shape == directions.shape:
                directions = self.directions.copy()
                loadings = directions[known] / per_hour / size[:, None]
                loadings /= np.maximum(np.linalg.norm(loadings, axis=1) / _WILD, 1)[:, None]
            iterations = int(np.clip(_MOST_ENTRIES // values.size, 2, _MOST_ITERATIONS))
            try:
                loadings, self._own_share[known] = _refine(
                    values / size, loadings[:, :rank], self._own_share[known], known % 2, iterations
                )
                has_diverged = not np.median(np.linalg.norm(loadings, axis=1)) < _WILD
            except np.linalg.LinAlgError:
                has_diverged = True
            if has_diverged:  # as it can on smooth readings without noise; start afresh next time
                self.refined, self._own_share[known] = False, 0.3
                return
            # Turned so that, where P and Q move apart, each direction is of one or of the other.
            turn = np.linalg.eigh(loadings.T * (1 - 2 * (known % 2)) @ loadings)[1]
            loadings = loadings @ upright(turn)
        directions[known] = loadings[:, : directions.shape[1]] * size[:, None] * per_hour
        self.directions, self.refined = directions, refine
