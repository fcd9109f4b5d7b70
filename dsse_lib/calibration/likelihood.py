"""The one likelihood: the residuals of the network's meters, given the customers' own readings.

At each step the residuals r (m,) follow Student's t with the scale C = F diag(v) F' + diag(R).
F is the Jacobian in the step's unknowns, v their variances, and R the meters' noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.calibration.model import Effect, Model, Solved

_FREEDOM = 8.0  # of Student's t
_DAMPING = 2.0  # readings' worth of belief in a variance as it is
_LEAST_SCALE = 1e-3  # of a first variance
# Of powers, unread and read. A reading that may be all noise would excuse a wrong phase.
_MOST_SCALES = np.array([[1e4], [100]])
_ENTRIES_AT_ONCE, _MOST_SAMPLED = 8_000_000, 700
_BLOCK = pd.Timedelta(hours=4)  # over which residuals may be alike


@dataclass(frozen=True, eq=False)
class Scales:
    """The learned variances over the model's first ones: of `powers` (2, 2L) and `noise` (m,).

    The s unknowns of the supply move together, as a regulator does against the source. They are
    `mixing` (s, s) times independent ones.
    """

    powers: NDArray | float = 1.0
    noise: NDArray | float = 1.0
    mixing: Any = None  # at first the model's deviations alone


class Weighed:
    """Residuals of T steps, which fall into P patterns of what was read."""

    def __init__(self, model: Model, solved: Solved, scales: Scales) -> None:
        self.is_present = ~np.isnan(solved.residual)
        packed = np.packbits(np.hstack([solved.is_read, self.is_present]), axis=1)
        _, first, self._pattern = np.unique(packed, return_index=True, return_inverse=True, axis=0)
        self._is_read, present = solved.is_read[first], self.is_present[first]
        self._mixing = np.diag(model.supply_std) if scales.mixing is None else scales.mixing
        variances = np.where(self._is_read, *(model.powers.variances * scales.powers)[::-1])
        self._variances = np.pad(variances, ((0, 0), (0, len(self._mixing))), constant_values=1)
        self._noise = model.noise_variances * scales.noise
        jacobian = self._mixed(model.by_unknown[model.rows])
        # In units of the noise, where a missing reading has a row of the identity.
        seen = jacobian / np.sqrt(self._noise)[:, None] * present[..., None]
        scale = seen * self._variances[:, None] @ seen.mT + np.eye(len(jacobian))
        root = np.linalg.cholesky(scale)
        whiten = np.linalg.inv(root) * (present / np.sqrt(self._noise))[:, None]
        self._precision = whiten.mT @ whiten
        self._jacobian, self._by_unknown = jacobian, self._precision @ jacobian  # (P, m, n)

        residual = np.nan_to_num(solved.residual)[..., None]
        self._whiten = whiten[self._pattern] if len(whiten) > 1 else whiten
        white = (self._whiten @ residual)[..., 0]
        self._scores = (self._whiten.mT @ white[..., None])[..., 0]
        self._diagonal = np.einsum("pmm->pm", self._precision)[self._pattern]
        freedom, squares = _FREEDOM + self.is_present.sum(1), _FREEDOM + (white**2).sum(1)
        volume = np.log(np.einsum("pmm->pm", root)).sum(1) + present @ np.log(self._noise) / 2
        self.log_likelihood = -freedom @ np.log(squares) / 2 - volume[self._pattern].sum()
        self.weights = freedom / squares
        self.white = white * np.sqrt(self.weights)[:, None]
        self.misses = self._scores / np.where(self.is_present, self._diagonal, np.nan)
        """(T, m) each reading less what the model and the step's other readings imply."""
        self._unknowns = self._scores @ jacobian * self._variances[self._pattern]

    def _mixed(self, jacobian: NDArray) -> NDArray:
        by_power, by_supply = np.split(jacobian, [-len(self._mixing)], axis=-1)
        return np.concatenate([by_power, by_supply @ self._mixing], axis=-1)

    def unknowns_without(self, place: int, weights: NDArray) -> NDArray:
        """Return a weighted sum (T,) of the unknowns, as all readings but one show them."""
        weights = self._mixed(weights)
        pull = (self._by_unknown[:, place] * self._variances) @ weights
        return self._unknowns @ weights - pull[self._pattern] * np.nan_to_num(self.misses[:, place])

    def normalised(self, model: Model) -> tuple[NDArray, NDArray]:
        """Return the normalised residuals of all readings (T, M) and of the unread powers (T, 2L).

        Each is the error of that one alone that best explains its step, over its deviation.
        """
        powers, by_reading = slice(self._is_read.shape[1]), model.powers.by_reading
        jacobian, is_read = self._jacobian[:, powers], self._is_read[self._pattern]
        pulls = self._scores @ jacobian
        by_own = jacobian * self._is_read[:, None] @ by_reading  # (P, m, M - m)
        of_own = (self._precision @ by_own * by_own).sum(1)[self._pattern]
        of_powers = (self._by_unknown[..., powers] * jacobian).sum(1)[self._pattern]
        readings = np.empty((len(pulls), model.readings.shape[1]))
        readings[:, model.rows] = _in_sigmas(self._scores, self._diagonal)
        readings[:, model.own_rows] = _in_sigmas(pulls * is_read @ by_reading, of_own)
        return readings, _in_sigmas(pulls, of_powers * ~is_read)

    def whitened(self, changes: NDArray) -> NDArray:
        """Return changes (K, T, m) as `white` has the residuals, (T * m, K)."""
        white = self._whiten * np.sqrt(self.weights)[:, None, None] @ changes.transpose(1, 2, 0)
        return white.reshape(self.white.size, len(changes))

    def learned(self, scales: Scales) -> Scales:
        """Return the variances after one of MacKay's steps: times what was seen over expected."""
        weights, is_read = self.weights[:, None], self._is_read[self._pattern]
        powers, supply = slice(is_read.shape[1]), slice(is_read.shape[1], None)
        seen = (weights * self._unknowns**2 / self._variances[self._pattern])[:, powers]
        expected = ((self._by_unknown * self._jacobian).sum(1) * self._variances)[self._pattern]
        of_powers = [_ratio(seen * own, expected[:, powers] * own) for own in (~is_read, is_read)]
        of_noise = _ratio(weights * self._scores**2 * self._noise, self._diagonal * self._noise)
        # The same ratio, of matrices.
        damping, moves = _DAMPING * np.eye(len(self._mixing)), self._unknowns[:, supply]
        pulls = np.tensordot(np.bincount(self._pattern), self._by_unknown[..., supply], 1)
        sizes, axes = np.linalg.eigh(self._jacobian[:, supply].T @ pulls + damping)
        root = np.linalg.cholesky((weights * moves).T @ moves + damping)
        return Scales(
            np.clip(scales.powers * np.array(of_powers), _LEAST_SCALE, _MOST_SCALES),
            np.maximum(scales.noise * of_noise, _LEAST_SCALE),
            self._mixing @ (axes / np.sqrt(sizes)) @ axes.T @ root,
        )


def _in_sigmas(scores: NDArray, information: NDArray) -> NDArray:
    return np.abs(scores) / np.sqrt(np.where(information > 0, information, np.nan))


def _ratio(seen: NDArray, expected: NDArray) -> NDArray:
    return (seen.sum(axis=0) + _DAMPING) / (expected.sum(axis=0) + _DAMPING)


def chunks(model: Model, steps: NDArray, n_effects: int = 0) -> list[NDArray]:
    """Return the steps in pieces that bound the memory."""
    widest = len(model.rows) * max(n_effects, *model.by_unknown.shape), 4 * len(model.mean_pu)
    return np.array_split(steps, min(-(-len(steps) * max(widest) // _ENTRIES_AT_ONCE), len(steps)))


def learn(model: Model, steps: NDArray, scales: Scales, rounds: int) -> Scales:
    """Return the variances that fit the residuals, on a sample of the steps."""
    most = np.clip(4 * _ENTRIES_AT_ONCE // model.by_unknown[model.rows].size, 50, _MOST_SAMPLED)
    solved = model.solve(np.random.default_rng(0).permutation(steps)[:most])
    for _ in range(rounds):
        scales = Weighed(model, solved, scales).learned(scales)
    return scales


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log likelihood of K effects with the sizes x, as `score @ x - x @ information @ x / 2`.

    `energy` (K, m) is how much of each effect each meter sees. The `log_likelihood` at x = 0 has
    yet to be divided by the `inflation`.
    """

    score: NDArray
    information: NDArray
    energy: NDArray
    log_likelihood: float
    inflation: float


def quadratic(model: Model, steps: NDArray, scales: Scales, effects: Sequence[Effect]) -> Quadratic:
    """Return the likelihood of these effects over the steps.

    Steps are not independent. The evidence is divided by how much more the residuals' sums over
    some hours vary than they would if they were.
    """
    n_effects, n_meters = len(effects), len(model.rows)
    score, information = np.zeros(n_effects), np.zeros((n_effects, n_effects))
    energy, whites, log_likelihood = np.zeros((n_effects, n_meters)), [], 0.0
    for chunk in chunks(model, steps, n_effects):
        weighed = Weighed(model, solved := model.solve(chunk), scales)
        changes = np.empty((n_effects, len(chunk), n_meters))
        for change, effect in zip(changes, effects, strict=True):
            change[:] = effect(solved, weighed)
        white = weighed.whitened(changes)
        score += weighed.white.ravel() @ white
        information += white.T @ white
        energy += np.einsum("ktm,ktm,tm->km", changes, changes, weighed.is_present * 1.0)
        whites.append(weighed.white)
        log_likelihood += weighed.log_likelihood
    white = np.vstack(whites)
    sums = pd.DataFrame(white).groupby(model.archive.times[steps].floor(_BLOCK)).sum().to_numpy()
    inflation = max((sums**2).sum() / ((white**2).sum() + 1e-300), 1.0)
    return Quadratic(score / inflation, information / inflation, energy, log_likelihood, inflation)
