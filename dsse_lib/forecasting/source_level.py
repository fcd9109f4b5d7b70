"""A prior for the voltage of the source, learned from what the readings have said of it."""

import numpy as np
from numpy.typing import NDArray

_FEWEST_INSTANTS = 20  # until then the first guess stands
_FORGETTING = 0.998


class SourceLevel:
    """The mean and variance of the source's voltage over its nominal one, from earlier instants."""

    def __init__(self, sigma_pu: float) -> None:
        self.mean, self.variance = 1.0, sigma_pu**2
        self._variances = self.variance * np.geomspace(1e-6, 1, 25)
        # Running sums of w, w z, w z^2 and log w for each of these variances.
        self._sums = np.zeros((4, len(self._variances)))
        self._count = 0

    def learn(self, white_jacobian: NDArray, white_innovation: NDArray) -> None:
        """Add one instant's readings, and maximise the likelihood of all so far.

        Both arguments are (m,), whitened by the readings' covariance under the present mean and
        variance: their derivative in the level, and their departure from what was expected.
        """
        precision = white_jacobian @ white_jacobian
        if not precision * self.variance > 0:
            return
        level = self.mean - 1 + white_jacobian @ white_innovation / precision
        weight = 1 / (self._variances + max(1 / precision - self.variance, 0))
        self._sums *= _FORGETTING
        self._sums += [weight, weight * level, weight * level**2, np.log(weight)]
        self._count += 1
        if self._count >= _FEWEST_INSTANTS:
            total, first, second, logs = self._sums
            best = np.argmax(logs - second + first**2 / total)
            self.mean = 1 + first[best] / total[best]
            self.variance = self._variances[best] + 1 / total[best]
