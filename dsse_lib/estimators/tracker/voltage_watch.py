"""What the voltmeters say together: that the source has moved, or that the model is wrong."""

import numpy as np
from numpy.typing import NDArray

# Slack and alarm level, in standard deviations, for a step and for a drift. Each raises a false
# alarm about once in a million steps.
_TESTS = ((1.0, 6.5), (0.4, 16.0))
_MEMORY_STEPS = 20
_LASTING_PU = 0.002  # a third of a regulator's usual step


class SourceWatch:
    """Page's test on the part of the innovations that all magnitudes, or all angles, share.

    `patience` multiplies the alarm levels, for a filter whose innovations are not white.
    """

    def __init__(self, patience: float) -> None:
        self._tests = [
            (sign, slack, patience * level) for slack, level in _TESTS for sign in (1, -1)
        ]
        self._sums = [0.0] * len(self._tests)

    def shift(self, innovation: NDArray, variance: NDArray, noise: NDArray) -> tuple[float, float]:
        """Return the variance to add to the source and the surprise in it, or zeros.

        The arguments are (m,) and per unit: `variance` is the state's share and `noise` the meters'.
        """
        weight = 1 / (variance + noise)
        total = float(np.add.reduce(weight))
        # What the loads leave uncertain is largely the same at all meters: it does not average out.
        uncertain = float((variance + noise * weight / total) @ weight) / total
        surprise = float(innovation @ weight) / total / uncertain**0.5
        for k, (sign, slack, level) in enumerate(self._tests):
            self._sums[k] = max(self._sums[k] + sign * surprise - slack, 0.0)
            if self._sums[k] > level:
                self._sums = [0.0] * len(self._tests)
                size = max(surprise**2, 4.0) if slack == _TESTS[0][0] else 1.0
                return size * uncertain, min(4 * size, 25.0)
        return 0.0, 0.0


class FitWatch:
    """How well the estimates fit the voltage magnitudes that they were given."""

    def __init__(self) -> None:
        self._sums = [0.0] * 5
        self._biased_steps = 0
        self.alarm = (0, 0.0)
        """How many lasting biases there have been, and the size of the last one in p.u."""
        self.misfit_pu2 = 0.0
        """The variance of the residuals that neither the meters' noise nor any state explains."""

    def note(self, residual_pu: NDArray, noise_pu2: NDArray, source_pu: float) -> None:
        """Take in a step's residuals (m,), and how far the source was moved to get them."""
        squares = np.minimum(residual_pu**2, 25 * (noise_pu2 + self.misfit_pu2))
        total, *sums = np.add.reduce([residual_pu, squares, noise_pu2, noise_pu2**2], 1).tolist()
        fresh = (len(squares), total + len(squares) * source_pu, *sums)
        self._sums = [
            old - old / _MEMORY_STEPS + new for old, new in zip(self._sums, fresh, strict=True)
        ]
        count, bias, seen, noise, noise_squared = self._sums
        self.misfit_pu2 = max(seen - 1.2 * noise - 4 * noise_squared**0.5, 0.0) / count
        bias_pu = bias / count
        limit = max(_LASTING_PU, 4 * noise**0.5 / count) * (0.7 if self._biased_steps else 1.0)
        self._biased_steps = self._biased_steps + 1 if abs(bias_pu) > limit else 0
        if self._biased_steps == _MEMORY_STEPS // 2:
            self.alarm = (self.alarm[0] + 1, bias_pu)
