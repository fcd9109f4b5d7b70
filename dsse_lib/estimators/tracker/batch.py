"""The readings that one step of the filter uses, and the stretch of time that each describes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.dynamics import look_back

MINUTE_NS = 60e9


class Batch(NamedTuple):
    """m readings; every field is (m,). `rows` are rows of the sensors."""

    rows: NDArray
    values: NDArray
    sigmas: NDArray
    minutes: NDArray
    taken_ns: NDArray

    def take(self, which: NDArray | slice) -> "Batch":
        """Return some of the readings."""
        rows, values, sigmas, minutes, taken_ns = self
        return Batch(rows[which], values[which], sigmas[which], minutes[which], taken_ns[which])

    def by(self, time_ns: int) -> "Batch":
        """Return the readings as taken at this time, or before."""
        return self._replace(taken_ns=np.minimum(self.taken_ns, time_ns))

    def joined(self, other: "Batch") -> "Batch":
        """Return these readings, then the others."""
        return Batch(*map(np.concatenate, zip(self, other, strict=True)))


@dataclass(frozen=True)
class Windows:
    """The W distinct stretches of the past that m readings average over.

    A reading sees `weights[of] @ parts`, plus what the present state does not explain, whose
    variance is `leftover[of]` times each part's own.
    """

    of: NDArray  # (m,)
    middle_min: NDArray  # (W,) how long ago
    weights: NDArray  # (W, K)
    leftover: NDArray  # (W, K)

    @classmethod
    def find(
        cls, minutes: NDArray, lag_min: NDArray, time_constants_min: tuple[float, ...]
    ) -> "Windows | None":
        """Return the windows of means over `minutes`, ended `lag_min` ago; None if all are now."""
        if not (np.count_nonzero(minutes) or np.count_nonzero(lag_min)):
            return None
        spans, of = np.unique(minutes + 1j * lag_min, return_inverse=True)
        weights, leftover = zip(
            *(look_back(span.real, span.imag, time_constants_min) for span in spans), strict=True
        )
        return cls(of, spans.imag + spans.real / 2, np.array(weights), np.array(leftover))
