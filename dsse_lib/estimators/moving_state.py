"""A state that moves as readings arrive, and stays one that the feeder can carry.

The textbook estimators (`power_state`) and those of Cavraro et al. (`running_state`) build on it.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import ConvergenceError, InputError
from dsse_lib.network.feeder import Feeder, as_kva
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.stream import Instant, Stream

NEVER_NS = np.iinfo(np.int64).min
_STEP_SHARES = 0.25 ** np.arange(6)


def check_option(name: str, value: Any, meaning: str, positive: bool = False) -> None:
    """Refuse what is not a finite number, 0 or more, or above 0 if it must be `positive`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 0 <= value < np.inf and (value or not positive)):
        raise InputError(f"{name} is {value!r}. Give {meaning}.")


def sizes_kva(feeder: Feeder) -> NDArray:
    """Return each leg's rating (L,), or the usual one where it has none."""
    size_kva = np.maximum(feeder.injections["rated_kva"].to_numpy(), abs(feeder.nominal_kva))
    typical_kva = np.median(size_kva[size_kva > 0]) if size_kva.any() else 1.0
    return np.where(size_kva > 0, size_kva, typical_kva)


class MovingState(ABC):
    """A state `x` (n,) that begins with the `powers` [p_kw; q_kvar], before `n_others` more."""

    voltage_pu: NDArray
    expected: NDArray

    def __init__(
        self, sensors: Sensors, n_others: int = 0, time: pd.Timestamp | None = None
    ) -> None:
        kva = sensors.feeder.nominal_kva
        self.nominal = self.x = np.concatenate([kva.real, kva.imag, np.zeros(n_others)])
        self.sensors, self.powers, self.fell_short = sensors, slice(0, 2 * len(kva)), False
        self._is_current, self._time, self._warned = sensors.quantity == "i_a", time, False
        self.switch_to(sensors.feeder)

    @abstractmethod
    def _solve(self, x: NDArray) -> NDArray:
        """Return the power flow (N,) of a state, starting from `_solved_pu`."""

    @abstractmethod
    def _predict(self) -> None:
        """Set `voltage_pu` and the `expected` readings from the state and `_solved_pu`."""

    @property
    def demand_kva(self) -> NDArray:
        """The powers that are drawn in kW + j kvar, (L,): none in a dead section."""
        return as_kva(self.x[self.powers]) * self.sensors.feeder.supplied

    def switch_to(self, feeder: Feeder) -> None:
        """Keep the state, and solve it with other taps or switch states.

        Args:
            feeder: The same feeder, with those settings.
        """
        self.sensors, self._solved_pu = self.sensors.on(feeder), solver_of(feeder).no_load_pu
        self._sensitivity: Sensitivity | None = None
        wanted, self.x = self.x, np.zeros_like(self.x)
        self.move_to(wanted)

    def move_to(self, x: NDArray) -> None:
        """Solve the power flow of a state, or go as far toward it as the feeder can carry.

        Args:
            x: The state, (n,).
        """
        for share in _STEP_SHARES:
            trial = self.x + share * (x - self.x)
            try:
                self._solved_pu, self.x = self._solve(trial), trial
                break
            except ConvergenceError:
                self._fall_short()
        self._predict()

    def _has_moved(self, by_pu: float) -> bool:
        """Return whether a voltage is so far from where the power flow was differentiated."""
        near = self._sensitivity
        return near is None or np.abs(self._solved_pu - near.voltage_pu).max() > by_pu

    def _instants(self, stream: Stream) -> Iterator[tuple[Instant, NDArray]]:
        """Yield each instant on its own feeder, and which readings are their sensor's newest."""
        newest_ns = np.full(len(self.sensors.keys), NEVER_NS)
        for instant in stream:
            self._time, taken_ns = instant.time, stream.taken_ns[instant.index]
            if instant.feeder is not self.sensors.feeder:
                self.switch_to(instant.feeder)
            np.maximum.at(newest_ns, instant.rows, taken_ns)
            self.fell_short = False
            yield instant, taken_ns == newest_ns[instant.rows]

    def _fall_short(self) -> None:
        self.fell_short = True
        if self._time is not None and not self._warned:
            self._warned = True
            warnings.warn(
                f"The powers that fit the readings at {self._time} are more than the feeder can "
                "carry, so the estimate falls short of them, then and whenever this recurs. Check "
                "the readings, or use the tracker, which screens them.",
                stacklevel=2,
            )
