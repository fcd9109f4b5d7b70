"""What the voltmeters say together: that the source has moved, or that the model is wrong."""

import numpy as np
from numpy.typing import NDArray

_SLACK, _ALARM = 1.0, 5.0  # of Page's cumulative sum, in standard deviations
_MEMORY_STEPS = 20
_LASTING_PU = 0.002  # a third of a regulator's usual step


class SourceWatch:
    """Page's test on the part of the innovations that all magnitudes, or all angles, share."""

    def __init__(self) -> None:
        self._rise = self._fall = 0.0

    def shift(self, innovation: NDArray, variance: NDArray, noise: NDArray) -> tuple[float, float]:
        """Return the variance to add to the source and the surprise in it, or zeros.

        The arguments are (m,) and per unit: `variance` is the state's share and `noise` the meters'.
        """
        weight = 1 / (variance + noise)
        total = weight.sum()
        common = float(innovation @ weight / total)
        # What the loads leave uncertain is largely the same at all meters: it does not average out.
        uncertain = float(variance @ weight / total + noise @ weight**2 / total**2)
        surprise = common / uncertain**0.5
        self._rise = max(self._rise + surprise - _SLACK, 0.0)
        self._fall = max(self._fall - surprise - _SLACK, 0.0)
        if max(self._rise, self._fall) < _ALARM:
            return 0.0, 0.0
        self._rise = self._fall = 0.0
        return common**2, min(surprise**2, 25.0)


class FitWatch:
    """How well the estimates fit the voltage magnitudes that they were given."""

    def __init__(self) -> None:
        self._sums = np.zeros(5)
        self._biased_steps = 0
        self.alarm = (0, 0.0)
        """How many lasting biases there have been, and the size of the last one in p.u."""
        self.misfit_pu2 = 0.0
        """The variance of the residuals that neither the meters' noise nor any state explains."""

    def note(self, residual_pu: NDArray, noise_pu2: NDArray, source_pu: float) -> None:
        """Take in a step's residuals (m,), and how far the source was moved to get them."""
        count = len(residual_pu)
        squares = np.minimum(residual_pu**2, 25 * (noise_pu2 + self.misfit_pu2))
        bias = residual_pu.sum() + count * source_pu
        self._sums *= 1 - 1 / _MEMORY_STEPS
        self._sums += (count, bias, squares.sum(), noise_pu2.sum(), noise_pu2 @ noise_pu2)
        count, bias, seen, noise, noise_squared = self._sums.tolist()
        self.misfit_pu2 = max(seen - 1.2 * noise - 4 * noise_squared**0.5, 0.0) / count
        bias_pu = bias / count
        limit = max(_LASTING_PU, 4 * noise**0.5 / count) * (0.7 if self._biased_steps else 1.0)
        self._biased_steps = self._biased_steps + 1 if abs(bias_pu) > limit else 0
        if self._biased_steps == _MEMORY_STEPS // 2:
            self.alarm = (self.alarm[0] + 1, bias_pu)
