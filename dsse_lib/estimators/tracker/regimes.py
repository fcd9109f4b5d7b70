"""What a Gaussian cannot say of the supply: a source may be just as filed, and taps take steps.

The filter leaves the supply free. Its posterior over its prior, at any value of the supply, is the
likelihood of that value (the Savage-Dickey ratio). That weighs six regimes: the source as filed or
free, with settings that are held, follow their control law, or roam. Within each, every setting is
a Markov chain on its steps, taken in turn given the likeliest step of those before it.
"""

from copy import copy
from math import erfc, exp, log, sqrt
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.compiled import Matrix, Stack, Vector, add, kernel
from dsse_lib.estimators.tracker.algebra import conditioned
from dsse_lib.estimators.tracker.settings import STEPS, Law, Steps

_FIRST_WEIGHTS = np.outer([0.5, 0.5], [0.6, 0.3, 0.1])  # (filed, free) by (held, lawful, roaming)
_LAWFUL = 1
_SOURCE_SWITCH, _SETTINGS_SWITCH = 1e-6, 1e-8  # chances of another regime, at a step
_MOVES_PER_MINUTE, _MOST_MOVES = np.array([1e-9, 1e-3, 0.02])[:, None], 0.3  # besides the law's
_OFF_FILE_CHANCE = np.array([1e-3, 0.5, 0.5])[:, None, None]  # of a setting, at the start
_CAUTION = np.array([10, 1, 1])  # a tap that seems to move once is often the voltmeters' long tails
_FAR_SIGMAS = 5.0  # further from the posterior, a ratio of two tails is no likelihood
_MOVE = np.exp(-np.abs(STEPS[:, None] - STEPS) / 1.2) - np.eye(len(STEPS))
_LAW_ERROR, _OBEYED = 0.0015, 0.98  # of the voltage that a control senses; of its orders
_ByRegime = Annotated[NDArray, np.dtype(float), 4, "A"]
_Allowed = Annotated[NDArray, np.dtype(bool), 2, "A"]


class Decision(NamedTuple):
    """The chance that the source `is_filed`; each setting's likeliest value and squared error."""

    is_filed: float
    settings: NDArray
    squared_errors: NDArray

    def applied(self, mean: NDArray, covariance: NDArray) -> tuple[NDArray, NDArray]:
        """Return the supply's mean and covariance, given those that the free filter has."""
        return _applied(mean, covariance, self.is_filed, self.settings, self.squared_errors)


@kernel
def _applied(
    mean: Vector, covariance: Matrix, is_filed: float, settings: Vector, squared_errors: Vector
) -> tuple[NDArray, NDArray]:
    size, n_source, free = len(mean), len(mean) - len(settings), 1 - is_filed
    _, _, given, own, slope = conditioned(mean, covariance, n_source, settings)  # of a free source
    decided, errors = np.zeros(size), np.zeros((size, size))
    for i in range(size):
        decided[i] = free * given[i] if i < n_source else settings[i - n_source]
        for k in range(len(settings)):
            slope[i, k] = free * slope[i, k] if i < n_source else 1.0 * (i == n_source + k)
    for i in range(size):
        for j in range(size):
            for k in range(len(settings)):
                errors[i, j] += slope[i, k] * squared_errors[k] * slope[j, k]
            if i < n_source and j < n_source:
                errors[i, j] += free * (own[i, j] + is_filed * given[i] * given[j])
    return decided, errors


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
        """Return the likeliest steps given the likelier source, and their error in all regimes."""
        of_source = self.weights.sum(axis=1)  # as filed, and free
        if not len(step_sizes):
            return Decision(of_source[0], step_sizes, step_sizes)
        source = of_source.argmax()
        kind = (self.weights[source] * _CAUTION).argmax()
        places = self.chances[:, source, kind].argmax(axis=1)
        likeliest = STEPS[places]
        chances = np.einsum("sfkp,fk->sp", self.chances, self.weights)
        errors = np.vecdot(chances, (STEPS - likeliest[:, None]) ** 2)
        # Steps that need the source to be off its filed voltage cannot go with the filed one.
        with_steps = self.weights * self.chances[np.arange(len(places)), :, :, places].prod(axis=0)
        is_filed = min(of_source[0], with_steps[0].sum() / (with_steps.sum() + 1e-300))
        return Decision(is_filed, likeliest * step_sizes, errors * step_sizes**2)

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
        n_source, after = means.shape[1] - len(self.chances), copy(self)
        weights, evidence, mean, covariance = _weigh_source(
            self.weights, means, covariances, n_source, odds
        )
        if law:
            stay = (self.weights / weights)[..., None]
            overall = np.einsum("sfkp,fk->sp", self.chances, self.weights)[:, None, None]
            chances = stay * self.chances + (1 - stay) * overall
            moves = np.minimum(_MOVES_PER_MINUTE * minutes, _MOST_MOVES)
            landing = (chances @ _MOVE + 1e-12) * steps.allowed[:, None, None]
            after.chances = (1 - moves) * chances + moves * _normalised(landing)
            _weigh_settings(evidence, after.chances, landing, mean, covariance, *steps, *law)
        weights *= np.exp(evidence - np.maximum.reduce(evidence, None))
        after.weights = weights / np.add.reduce(weights, None)
        return after


@kernel
def _weigh_source(
    weights: Matrix, means: Matrix, covariances: Stack, n_source: int, odds: float
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Return the regimes' weights before the step and their log likelihoods so far, both (2, 3).

    Then come the supply's mean (2, 2, n) and covariance: prior and posterior, filed and free.
    """
    size, filed, near = means.shape[1], 0.0, 0.0
    mean, covariance = np.zeros((2, 2, size)), np.zeros((2, 2, size, size))
    for stage in range(2):
        log_det, square, given, spread, _ = conditioned(
            means[stage], covariances[stage], 0, np.zeros(n_source)
        )
        filed += (2 * stage - 1) * (log_det - square / 2)
        near = near if stage else exp(-min(square / 2, 500))
        add(mean[stage, 0], 1.0, given)
        add(mean[stage, 1], 1.0, means[stage])
        for i in range(size):
            add(covariance[stage, 0, i], 1.0, spread[i])
            add(covariance[stage, 1, i], 1.0, covariances[stage, i])
    switched, evidence = np.zeros((2, 3)), np.zeros((2, 3))
    for free in range(2):  # a free source can settle as filed only from near there
        add(switched[free], 1.0, weights[free])
        add(switched[free], _SOURCE_SWITCH * (1 if free else near), weights[1 - free])
        total = switched[free, 0] + switched[free, 1] + switched[free, 2]
        for kind in range(3):
            switched[free, kind] += _SETTINGS_SWITCH * total
            evidence[free, kind] = odds if free else filed
    return switched, evidence, mean, covariance


@kernel
def _weigh_settings(
    evidence: Matrix,
    chances: _ByRegime,
    landing: _ByRegime,
    means: Stack,
    covariances: _ByRegime,
    sizes: Vector,
    allowed: _Allowed,
    half_bands: Vector,
    errors: Vector,
    by_supply: Matrix,
) -> None:
    """Update the `chances` in place, and add the regimes' log likelihoods to `evidence`.

    `landing` is where a setting that moves may go. The last five are a `Steps` and a `Law`.
    """
    size, logs, variance = means.shape[2], np.empty(len(STEPS)), np.empty(2)
    for free in range(2):
        covariance, mean = covariances[:, free], np.zeros((3, 2, size))
        for kind in range(3):
            for stage in range(2):
                add(mean[kind, stage], 1.0, means[stage, free])
        for k in range(len(sizes)):
            j, slope = size - len(sizes) + k, np.zeros((2, size))
            for stage in range(2):
                variance[stage] = max(covariance[stage, j, j], (1e-4 * sizes[k]) ** 2)
                add(slope[stage], 1 / variance[stage], covariance[stage, :, j])
            if np.isfinite(errors[k]):
                error, rise = errors[k], 0.0
                for i in range(size):
                    error += mean[_LAWFUL, 1, i] * by_supply[k, i]
                    rise += slope[1, i] * by_supply[k, i]
                error -= rise * mean[_LAWFUL, 1, j]
                lawful = chances[k, free, _LAWFUL], landing[k, free, _LAWFUL]
                _obey(lawful[0], lawful[1], error, rise * sizes[k], half_bands[k])
            for kind in range(3):
                chance, centre, best = chances[k, free, kind], mean[kind, :, j], 0
                for step in range(len(STEPS)):
                    before = (STEPS[step] * sizes[k] - centre[0]) ** 2 / variance[0]
                    after = (STEPS[step] * sizes[k] - centre[1]) ** 2 / variance[1]
                    ratio = (before - after - max(after - _FAR_SIGMAS**2, 0)) / 2
                    logs[step] = log(chance[step] + 1e-300) + ratio if allowed[k, step] else -np.inf
                    best = step if logs[step] > logs[best] else best
                total = 0.0
                for step in range(len(STEPS)):
                    chance[step] = exp(logs[step] - logs[best])
                    total += chance[step]
                for step in range(len(STEPS)):
                    chance[step] /= total
                evidence[free, kind] += logs[best] + log(total * sqrt(variance[0] / variance[1]))
                for stage in range(2):
                    add(mean[kind, stage], STEPS[best] * sizes[k] - centre[stage], slope[stage])
            for stage in range(2):
                row = covariance[stage, j].copy()
                for i in range(size):
                    add(covariance[stage, i], -slope[stage, i], row)


def _obey(chances: NDArray, landing: NDArray, error: float, per_step: float, band: float) -> None:
    """Move the chances of the steps whose control error is out of band to those within it."""
    left, arriving, total = 0.0, np.empty(len(STEPS)), 1e-300
    for step in range(len(STEPS)):
        in_band = erfc((abs(error + per_step * STEPS[step]) - band) / _LAW_ERROR / sqrt(2)) / 2
        leaving, arriving[step] = chances[step] * (1 - in_band) * _OBEYED, landing[step] * in_band
        chances[step] -= leaving
        left, total = left + leaving, total + arriving[step]
    for step in range(len(STEPS)):
        chances[step] += left * (arriving[step] / total)


def _normalised(weights: NDArray) -> NDArray:
    return weights / (weights.sum(axis=-1, keepdims=True) + 1e-300)
