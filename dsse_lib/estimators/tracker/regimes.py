"""What a Gaussian cannot say of the supply: a source may be just as filed, and taps take steps.

The filter leaves the supply free. Its posterior over its prior, at any value of the supply, is the
likelihood of that value (the Savage-Dickey ratio). That weighs six regimes: the source as filed or
free, with settings that are held, follow their control law, or roam. Within each, every setting is
a Markov chain on its steps, taken in turn given the likeliest step of those before it.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from dsse_lib.estimators.gaussian import regression, whitener
from dsse_lib.estimators.tracker.settings import STEPS, Law, Steps

_FIRST_WEIGHTS = np.outer([0.5, 0.5], [0.6, 0.3, 0.1])  # (filed, free) by (held, lawful, roaming)
_SOURCE_SWITCH, _SETTINGS_SWITCH = 1e-6, 1e-8  # chances of another regime, at a step
_MOVES_PER_MINUTE, _MOST_MOVES = np.array([1e-9, 1e-3, 0.02])[:, None], 0.3  # besides the law's
_OFF_FILE_CHANCE = np.array([1e-3, 0.5, 0.5])[:, None, None]  # of a setting, at the start
_CAUTION = np.array([10, 1, 1])  # a tap that seems to move once is often the voltmeters' long tails
_FAR_SIGMAS = 5.0  # further from the posterior, a ratio of two tails is no likelihood
_MOVE = np.exp(-np.abs(STEPS[:, None] - STEPS) / 1.2) - np.eye(len(STEPS))
_LAW_ERROR, _OBEYED = 0.0015, 0.98  # of the voltage that a control senses; of its orders


class Decision(NamedTuple):
    """The chance that the source `is_filed`; each setting's likeliest value and squared error."""

    is_filed: float
    settings: NDArray
    squared_errors: NDArray

    def applied(self, mean: NDArray, covariance: NDArray) -> tuple[NDArray, NDArray]:
        """Return the supply's mean and covariance, given those that the free filter has."""
        n_source, free = len(mean) - len(self.settings), 1 - self.is_filed
        source, settings = slice(n_source), slice(n_source, None)
        slope = regression(covariance[source, settings], covariance[settings, settings])
        given = mean[source] + slope @ (self.settings - mean[settings])  # of a free source
        own = covariance[source, source] - slope @ covariance[settings, source]
        by_settings = np.vstack([free * slope, np.eye(len(self.settings))])
        covariance = by_settings * self.squared_errors @ by_settings.T
        covariance[source, source] += free * (own + self.is_filed * np.outer(given, given))
        return np.concatenate([free * given, self.settings]), covariance


class Regimes:
    """The regimes' `weights` (2, 3), and in each the `chances` (S, 2, 3, steps) of every step."""

    def __init__(self, steps: Steps) -> None:
        near = np.exp(-np.abs(STEPS) / 3) * steps.allowed * (STEPS != 0)
        chances = (1 - _OFF_FILE_CHANCE) * (STEPS == 0) + _OFF_FILE_CHANCE * _normalised(near)
        self.weights, self.chances = _FIRST_WEIGHTS, np.stack([chances.swapaxes(0, 1)] * 2, axis=1)

    def reported(self, settings: list[int]) -> "Regimes":
        """Return the regimes once these settings are as their feeder has them."""
        if not settings:
            return self
        after = copy(self)
        after.chances = self.chances.copy()
        after.chances[settings] = STEPS == 0
        return after

    def decision(self, step_sizes: NDArray) -> Decision:
        """Return the steps of the likeliest regime, with their error over all regimes."""
        filed, kind = divmod((self.weights * _CAUTION).argmax(), self.weights.shape[1])
        likeliest = STEPS[self.chances[:, filed, kind].argmax(axis=1)]
        chances = np.einsum("sfkp,fk->sp", self.chances, self.weights)
        errors = np.vecdot(chances, (STEPS - likeliest[:, None]) ** 2)
        return Decision(self.weights[0].sum(), likeliest * step_sizes, errors * step_sizes**2)

    def updated(
        self,
        means: NDArray,
        covariances: NDArray,
        minutes: float,
        steps: Steps,
        law: Law | None,
        odds: float,
    ) -> "Regimes":
        """Return the regimes after a step, given the supply's prior and posterior, stacked.

        There is no `law` while no reading has seen the settings. A prior that was widened for a
        jump of the source has been fitted to the readings, and pays that jump's log `odds`.
        """
        source, after = slice(0, means.shape[1] - len(self.chances)), copy(self)
        evidence, squares = np.zeros((2, 3)), []
        evidence[1] = odds
        mean, covariance = means[:, None].repeat(2, 1), covariances[:, None].repeat(2, 1)
        for stage, sign in enumerate((-1, 1)):
            own = covariances[stage, source, source]
            whiten = whitener(own + np.diag(own.diagonal() <= 0))
            white, link = whiten @ means[stage, source], whiten @ covariances[stage, source]
            evidence[0] += sign * (np.linalg.slogdet(whiten)[1] - white @ white / 2)
            squares.append(white @ white)
            mean[stage, 0] -= white @ link
            covariance[stage, 0] -= link.T @ link
        # A free source can settle as filed only from near there.
        switch = _SOURCE_SWITCH * np.array([[np.exp(-min(squares[0] / 2, 500))], [1]])
        weights = self.weights + switch * self.weights[::-1]
        weights += _SETTINGS_SWITCH * weights.sum(axis=1, keepdims=True)
        if law:
            stay = (self.weights / weights)[..., None]
            overall = np.einsum("sfkp,fk->sp", self.chances, self.weights)[:, None, None]
            after.chances = stay * self.chances + (1 - stay) * overall
            evidence += after._weigh(mean[:, :, None], covariance[:, :, None], minutes, steps, law)
        weights = weights * np.exp(evidence - evidence.max())
        after.weights = weights / weights.sum()
        return after

    def _weigh(
        self, mean: NDArray, covariance: NDArray, minutes: float, steps: Steps, law: Law
    ) -> NDArray:
        """Move and update the chances, and return the regimes' log likelihoods (2, 3)."""
        moves, evidence = np.minimum(_MOVES_PER_MINUTE * minutes, _MOST_MOVES), np.zeros((2, 3))
        landing = (self.chances @ _MOVE + 1e-12) * steps.allowed[:, None, None]
        self.chances = (1 - moves) * self.chances + moves * _normalised(landing)
        mean, covariance = mean.repeat(3, 2), covariance.repeat(3, 2)
        for k, (chances, error, by_supply) in enumerate(zip(self.chances, *law, strict=True)):
            j, values = k - len(self.chances), STEPS * steps.size[k]
            variance = np.maximum(covariance[..., j, j, None], (1e-4 * steps.size[k]) ** 2)
            slope, misses = covariance[..., j] / variance, values - mean[..., j, None]
            if np.isfinite(error):
                error = error + mean[1, :, 1] @ by_supply
                error = error[:, None] + (slope[1, :, 1] @ by_supply)[:, None] * misses[1, :, 1]
                in_band = ndtr((steps.half_band[k] - np.abs(error)) / _LAW_ERROR)
                leaving = chances[:, 1] * (1 - in_band) * _OBEYED
                arriving = _normalised(landing[k, :, 1] * in_band)
                chances[:, 1] += leaving.sum(axis=1, keepdims=True) * arriving - leaving
            squares = misses**2 / variance + np.log(variance)
            logs = np.log(chances + 1e-300) + (squares[0] - squares[1]) / 2
            logs -= np.maximum(misses[1] ** 2 / variance[1] - _FAR_SIGMAS**2, 0) / 2
            logs[..., ~steps.allowed[k]] = -np.inf
            top = logs.max(axis=-1, keepdims=True)
            scaled = np.exp(logs - top)
            chances[:] = _normalised(scaled)
            evidence += top[..., 0] + np.log(scaled.sum(axis=-1))
            mean = mean + slope * (values[logs.argmax(axis=-1)] - mean[..., j])[..., None]
            covariance = covariance - slope[..., None] * covariance[..., j, None, :]
        return evidence


def _normalised(weights: NDArray) -> NDArray:
    return weights / (weights.sum(axis=-1, keepdims=True) + 1e-300)
