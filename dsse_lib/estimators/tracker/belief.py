"""What the dense and the structured form of the covariance have in common.

Each power is a sum of K parts, so the filter's own vector z is the parts (K C) and then the extras.
*Own* readings are those of a load or generator; the others are the *network's*.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.batch import Windows
from dsse_lib.estimators.tracker.dynamics import N_PARTS, Noise
from dsse_lib.estimators.tracker.layout import Layout
from dsse_lib.estimators.tracker.physics import Jacobian


class Gain(Protocol):
    """What a belief remembers of one update, for passes backward in time."""

    def pull_back(self, scores: NDArray, rng: np.random.Generator) -> None:
        """Add `H' S^-1 (e - H P r)` to the scores r of z, (n, j).

        Column 0 takes the real innovations e, and the others random ones.
        """


class Posterior(NamedTuple):
    """The `change` of x (n,), and the covariance of powers and supply with the supply.

    The belief will keep `kept_change` of the supply, whose covariance before and after is `kept`.
    """

    change: NDArray
    cross: NDArray
    kept_change: NDArray
    kept: NDArray


class Update(Protocol):
    """An update by m readings in the making; `variance` (m,) is that of what they measure.

    Arguments are innovations, their noise variances, which are used, and variances to add first.
    """

    variance: NDArray

    def take_own(
        self, innovation: NDArray, noise: NDArray, used: NDArray, added: NDArray
    ) -> NDArray:
        """Use the own readings, `added` being (K, C); return the network's innovations then."""

    def covariance(self, chosen: NDArray) -> NDArray:
        """Return the covariance then of what the network's sensors in these places measure."""

    def take_network(self, noise: NDArray, used: NDArray, added: NDArray) -> Posterior:
        """Use the network's readings too, `added` being over z."""

    def commit(self) -> Gain | None:
        """Make the result the belief."""


class Belief(ABC):
    """A Gaussian belief about z, with this `mean`. Extras have no variance until given some."""

    jacobian_type: type[Jacobian]
    independence: float  # how much of a step's evidence from the network is new
    most_found: int  # directions that `CoMovement` may add
    repeats: int  # of steps, that each step earns for late readings, which bounds their cost

    def __init__(self, layout: Layout) -> None:
        self.layout, self.n_parts = layout, N_PARTS * layout.n_powers
        self.mean = np.zeros(self.n_parts + layout.ratios.stop)

    @property
    def parts(self) -> NDArray:
        """A (K, C) view of the mean of the parts."""
        return self.mean[: self.n_parts].reshape(N_PARTS, self.layout.n_powers)

    @property
    def extras(self) -> NDArray:
        """A view of the mean of the extras."""
        return self.mean[self.n_parts :]

    @abstractmethod
    def with_powers(self, components: NDArray) -> NDArray:
        """Return the powers' covariance with j of them after the last update, (C, j)."""

    @abstractmethod
    def extend(self, n_gains: int) -> None:
        """Take on more voltmeters."""

    @abstractmethod
    def predict(self, decay: NDArray, renewal: NDArray, noise: Noise) -> None:
        """Let each part decay, and renew the given share of its variance; both are (K,)."""

    @abstractmethod
    def widen_along(self, direction: NDArray, variances: NDArray) -> None:
        """Add variances (K,) to the parts along one direction (C,)."""

    @abstractmethod
    def drift(self, variances: NDArray, reset: list[int]) -> None:
        """Set the extras in `reset` to exactly zero, then add a variance to every extra."""

    @abstractmethod
    def constrain(self, components: NDArray, misses: NDArray, precisions: NDArray) -> Gain | None:
        """Update by pseudo-readings of components of x. A negative precision takes one back."""

    @abstractmethod
    def offset_variances(self) -> NDArray:
        """Return the variances of the ratios and gains."""

    @abstractmethod
    def prepare(
        self, jacobian: Jacobian, rows: NDArray, windows: Windows | None, noise: Noise
    ) -> Update:
        """Begin an update by these sensors."""

    @abstractmethod
    def variances(self, jacobian: Jacobian, supply: NDArray) -> tuple[NDArray, NDArray]:
        """Return the variances of `Jacobian.magnitudes` and the legs (2L,), given the supply's."""

    @abstractmethod
    def errors(self, supply: NDArray, count: int, rng: np.random.Generator) -> NDArray:
        """Return (n, count) random errors of the estimate's powers and supply, given the same."""
