"""The priors of the numbers' parts, which are learned, and their posterior.

The parts of one family share a usual size, which the readings set. Each also has a small chance
of being an outlier of a far larger size.
"""

from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.special import logit, softmax


class Family(NamedTuple):
    """The usual size at `first` and at `most`; the `chance` and the size of an `outlier`."""

    first: Any  # each a number, or an array with one for each part
    most: Any
    chance: Any
    outlier: Any


FAMILIES = {
    "cable type": Family(0.3, 0.5, 0.02, 1.0),
    "section": Family(0.2, 0.4, 0.005, 1.0),
    "windings": Family(0.1, 0.2, 0.005, 0.5),
    "voltmeter": Family(0.003, 0.005, 0.005, 0.03),
    "meter": Family(0.002, 0.004, 0.005, 0.03),  # what the voltmeters of one meter share
    "tap": Family(0.003, 0.005, 0.05, 0.03),
    "all taps": Family(0.003, 0.005, 0.02, 0.03),
    "regulator": Family(0.05, 0.05, 0.05, 0.05),  # its mean tap
}
_DAMPING = 0.02  # parts' worth of belief in a usual size as it is


class Priors:
    """The prior `variances` (U,) of parts, by their `family`."""

    def __init__(self, family: NDArray) -> None:
        self._family = Family(*np.reshape([FAMILIES[name] for name in family], (-1, 4)).T)
        self._number, self._usual = np.unique(family, return_inverse=True)[1], self._family.first**2
        self.variances, self._is_outlier = self._usual.copy(), np.zeros(len(family), bool)

    @property
    def log_odds(self) -> float:
        """Of the present outliers, against none."""
        return float(logit(self._family.chance) @ self._is_outlier)

    def _outlier_odds(self, mean: NDArray, covariance: NDArray) -> NDArray:
        """Return each part's log odds of being an outlier, given the others' priors."""
        settled = np.clip(1 - covariance.diagonal() / self.variances, 1e-9, 1)
        alone, usual = mean / settled, self._usual + covariance.diagonal() / settled
        outlier = usual + self._family.outlier**2
        evidence = (alone**2 * (1 / usual - 1 / outlier) + np.log(usual / outlier)) / 2
        return evidence + logit(self._family.chance)

    def _toggle(self, k: int, mean: NDArray, covariance: NDArray) -> tuple[NDArray, NDArray]:
        """Make a part an outlier or a usual one, and return the posterior then."""
        was, self._is_outlier[k] = self.variances[k], not self._is_outlier[k]
        self.variances[k] = self._usual[k] + self._is_outlier[k] * self._family.outlier[k] ** 2
        pull = covariance[k] / (1 / (1 / self.variances[k] - 1 / was) + covariance[k, k])
        return mean - pull * mean[k], covariance - np.outer(pull, covariance[k])

    def learn(self, mean: NDArray, covariance: NDArray) -> None:
        """Move the priors toward those that make the readings likeliest, given the posterior.

        Parts become outliers, or cease to be, one at a time and the likeliest first. Then the usual
        sizes take MacKay's step.
        """
        for _ in mean:
            gains = self._outlier_odds(mean, covariance) * np.where(self._is_outlier, -1, 1)
            if gains.max() <= 0:
                break
            mean, covariance = self._toggle(int(gains.argmax()), mean, covariance)
        seen, expected = (
            np.bincount(self._number, each * ~self._is_outlier)[self._number] + _DAMPING
            for each in (mean**2 / self.variances, 1 - covariance.diagonal() / self.variances)
        )
        family = self._family
        self._usual = np.clip(self._usual * seen / expected, 1e-6 * family.first**2, family.most**2)
        self.variances = self._usual + self._is_outlier * family.outlier**2

    def rivals(self, mean: NDArray, covariance: NDArray) -> dict[int, tuple[float, int]]:
        """Return for each outlier the chance that it is this part, and the likeliest other one."""
        found = {}
        for k in np.flatnonzero(self._is_outlier).tolist():
            without = deepcopy(self)
            odds = without._outlier_odds(*without._toggle(k, mean, covariance))
            # What explains something else is as likely with this outlier as without it.
            odds[(odds < self._outlier_odds(mean, covariance) + 1) | without._is_outlier] = -np.inf
            odds[k] = self._outlier_odds(mean, covariance)[k]
            chances = softmax(odds)
            found[k] = chances[k], int(np.where(np.arange(len(odds)) == k, -1, chances).argmax())
        return found


def posterior(
    information: NDArray, score: NDArray, variances: NDArray
) -> tuple[NDArray, NDArray, float]:
    """Return the mean and covariance, and the log of Occam's factor, for a prior about zero."""
    std = np.sqrt(variances)
    factor = linalg.cho_factor(information * np.outer(std, std) + np.eye(len(std)))
    covariance = linalg.cho_solve(factor, np.eye(len(std))) * np.outer(std, std)
    mean = covariance @ score
    return mean, covariance, -np.log(factor[0].diagonal()).sum() - mean**2 @ (0.5 / variances)
