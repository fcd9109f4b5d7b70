"""What the voltmeters say together: that the source has moved, or that the model is wrong."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.readings.locating import Key

# Slack and alarm level, in standard deviations, for a step and for a drift. Each raises a false
# alarm about once in a million steps.
_TESTS = ((1.0, 6.5), (0.4, 16.0))
_RESTLESS_STEPS = 60  # two alarms this close mean that the source wanders
_MEMORY_STEPS = 20
_LASTING_PU = 0.002  # a third of a regulator's usual step
_LOCAL_SIGMAS = 4.0


class SourceWatch:
    """Page's test on the part of the innovations that all magnitudes, or all angles, share.

    `patience` multiplies the alarm levels, for a filter whose innovations are not white.
    """

    def __init__(self, patience: float) -> None:
        self._tests = [
            (sign, slack, patience * level) for slack, level in _TESTS for sign in (1, -1)
        ]
        self._sums = [0.0] * len(self._tests)
        self._calm_steps = _RESTLESS_STEPS
        self._drift = 0.0  # variance per step, of a source that keeps raising the alarm

    def shift(self, innovation: NDArray, variance: NDArray, noise: NDArray) -> tuple[float, float]:
        """Return the variance to add to the source and the surprise in it, or zeros.

        All are (m,) and per unit: `variance` is the state's share and `noise` the meters'.
        """
        weight = 1 / (variance + noise)
        total = float(np.add.reduce(weight))
        # What the loads leave uncertain is largely the same at all meters: it does not average out.
        uncertain = float((variance + noise * weight / total) @ weight) / total
        surprise = float(innovation @ weight) / total / uncertain**0.5
        self._calm_steps += 1
        for k, (sign, slack, level) in enumerate(self._tests):
            self._sums[k] = max(self._sums[k] + sign * surprise - slack, 0.0)
            # What one step alone proves needs no patience.
            if self._sums[k] > level or sign * surprise > sum(_TESTS[0]):
                self._sums = [0.0] * len(self._tests)
                size = max(surprise**2, 4.0) if slack == _TESTS[0][0] else 1.0
                if self._calm_steps < _RESTLESS_STEPS:
                    moved = min(surprise**2, 9.0) * uncertain
                    self._drift = max(self._drift, 2 * moved / max(self._calm_steps, 10))
                self._calm_steps = 0
                return size * uncertain, min(4 * size, 25.0)
        self._drift *= (1 - 1 / _RESTLESS_STEPS) * (self._calm_steps < 4 * _RESTLESS_STEPS)
        return self._drift, 0.0


class Alarm(NamedTuple):
    """How many lasting biases there have been; the last one's size, and where if not everywhere."""

    number: int = 0
    bias_pu: float = 0.0
    row: int | None = None  # of the sensor that shows it most clearly

    def reason(self, keys: list[Key]) -> str:
        """Return the alarm in words, given the sensors' keys."""
        side = "above" if self.bias_pu > 0 else "below"
        bias = f"keep reading {100 * abs(self.bias_pu):.2f} % {side} the model"
        if self.row is None:
            return (
                f"voltages {bias}: a likely tap or model error, unless the source voltage has moved"
            )
        return f"some voltages, as at {keys[self.row][0]}, {bias}: a likely tap or model error"


class FitWatch:
    """How well the estimates fit the voltage magnitudes that they were given."""

    def __init__(self) -> None:
        self._sums = [0.0] * 5
        self._biased_steps = 0
        self._pending: list[tuple[NDArray, NDArray, NDArray]] = []
        self._by_sensor = np.zeros((3, 0))  # fading sums of weights, residuals and their variance
        self._is_local = False
        self.alarm = Alarm()
        self.misfit_pu2 = 0.0
        """The variance of the residuals that neither the meters' noise nor any state explains."""

    def note(
        self, rows: NDArray, residual_pu: NDArray, noise_pu2: NDArray, source_pu: float
    ) -> None:
        """Take in some sensors' residuals (m,), and how far the source was moved to get them."""
        squares = np.minimum(residual_pu**2, 25 * (noise_pu2 + self.misfit_pu2))
        total, *sums = np.add.reduce([residual_pu, squares, noise_pu2, noise_pu2**2], 1).tolist()
        fresh = (len(squares), total + len(squares) * source_pu, *sums)
        self._sums = [
            old - old / _MEMORY_STEPS + new for old, new in zip(self._sums, fresh, strict=True)
        ]
        count, bias, seen, noise, noise_squared = self._sums
        self.misfit_pu2 = max(seen - 1.2 * noise - 4 * noise_squared**0.5, 0.0) / count
        self._watch_all(bias / count, noise**0.5 / count)
        self._pending.append((rows, residual_pu + source_pu, noise_pu2))
        if len(self._pending) == _MEMORY_STEPS:
            self._watch_each()

    def _watch_all(self, bias_pu: float, std_pu: float) -> None:
        """Raise the alarm for a bias of all the voltmeters together, as from a tap at the head."""
        limit = max(_LASTING_PU, 4 * std_pu) * (0.7 if self._biased_steps else 1.0)
        self._biased_steps = self._biased_steps + 1 if abs(bias_pu) > limit else 0
        if self._biased_steps == _MEMORY_STEPS // 2 and not self._is_local:
            self.alarm = Alarm(self.alarm.number + 1, bias_pu)

    def _watch_each(self) -> None:
        """Raise it for a bias that two or more share, as from a tap on one branch or phase."""
        rows, residual_pu, noise_pu2 = map(np.concatenate, zip(*self._pending, strict=True))
        self._pending = []
        size = max(rows.max() + 1, self._by_sensor.shape[1])
        fresh = np.array([np.bincount(rows, x, size) for x in (None, residual_pu, noise_pu2)])
        fading = (1 - 1 / _MEMORY_STEPS) ** (fresh[0] * [[1], [1], [2]])
        older = np.pad(self._by_sensor, [(0, 0), (0, size - self._by_sensor.shape[1])])
        self._by_sensor = older * fading + fresh
        count, total, variance = self._by_sensor
        bias_pu, score = total / np.maximum(count, 1), total / np.sqrt(variance + 1e-300)
        ease = 0.6 if self._is_local else 1.0
        biased = (np.abs(score) > ease * _LOCAL_SIGMAS) & (count >= 5)
        biased &= np.abs(bias_pu) > ease * 1.5 * _LASTING_PU
        worst = int(np.argmax(np.abs(score) * biased))
        alike = biased & (bias_pu * bias_pu[worst] > 0)
        was_local, self._is_local = self._is_local, int(np.count_nonzero(alike)) >= 2
        if self._is_local and not was_local and not self._biased_steps:
            self.alarm = Alarm(self.alarm.number + 1, float(bias_pu[alike].mean()), worst)
