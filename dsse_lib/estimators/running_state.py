"""A single estimate of the powers that moves as readings arrive, with the model about it.

The online estimator and the windowed WLS share this; they differ only in how they choose the move.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.estimators.moving_state import MovingState, sizes_kva
from dsse_lib.estimators.result import Estimate, chunk_steps
from dsse_lib.estimators.steps import Predictions, Step, as_estimates
from dsse_lib.network.feeder import Feeder, as_kva
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.stream import Instant, Stream

_STALE_JACOBIAN_PU = 0.005  # a voltage move that changes the Jacobian by about 1 %


def zero_load_model(sensors: Sensors) -> tuple[NDArray, NDArray]:
    """Return h(0) (M,) and Phi (M, 2L) of Cavraro et al. (6), for x = [p_kw; q_kvar].

    With no load, the fixed-point linear model and the tangent of the AC power flow are the same.
    """
    feeder = sensors.feeder
    for element, _, quantity, *_ in sensors.keys:
        if quantity == "i_a":
            raise InputError(
                f"The current in {element} has no slope at zero load. Use linearization='ac', "
                "or leave out the readings of i_a.",
                element=element,
            )
    no_load = solver_of(feeder).no_load_pu, np.zeros(len(feeder.injections), complex)
    return sensors.measure(*no_load), sensors.jacobian(Sensitivity(feeder, *no_load))


class RunningState(MovingState):
    """The powers `x` = [p_kw; q_kvar], first the nominal ones, and their AC voltages.

    Readings are predicted by the AC power flow (`linearization` "ac") or by the paper's linear
    model ("zero-load"). `size_kva` (2L,) is the rating that goes with each entry of `x`.
    """

    def __init__(self, stream: Stream, linearization: str) -> None:
        if linearization not in ("ac", "zero-load"):
            raise InputError(f"linearization is {linearization!r}. Give 'ac' or 'zero-load'.")
        self.stream, self.is_linear = stream, linearization == "zero-load"
        self.size_kva = np.tile(sizes_kva(stream.feeder), 2)
        super().__init__(stream.sensors, time=stream.times[0])

    def switch_to(self, feeder: Feeder) -> None:
        """Keep the powers on the same feeder with other taps or switch states."""
        if self.is_linear:
            self._offset, self._matrix = zero_load_model(self.sensors.on(feeder))
        super().switch_to(feeder)

    def _solve(self, x: NDArray) -> NDArray:
        return solver_of(self.sensors.feeder).solve(as_kva(x)[None], self._solved_pu[None])[0]

    def _predict(self) -> None:
        self.voltage_pu = self._solved_pu
        if self.is_linear:
            self.expected = self._offset + self._matrix @ self.x
        else:
            self.expected = self.sensors.measure(self.voltage_pu, self.demand_kva)

    def innovation(self, rows: NDArray, values: NDArray) -> NDArray:
        """Return the readings of the sensors in `rows` less what the present powers predict."""
        return self.sensors.residual(rows, values, self.expected[rows])

    def jacobian(self, rows: NDArray) -> NDArray:
        """Return H (rows, 2L). AC rows are kept until the voltages have moved appreciably."""
        if self.is_linear:
            return self._matrix[rows]
        # A current's derivative turns round with the flow.
        if self._is_current[rows].any() or self._has_moved(_STALE_JACOBIAN_PU):
            self._sensitivity = Sensitivity(self.sensors.feeder, self.voltage_pu, self.demand_kva)
            self._of_rows = partial(self.sensors.jacobian, self._sensitivity)
            self._known: dict[int, NDArray] = {}
        if new := [row for row in rows.tolist() if row not in self._known]:
            self._known.update(zip(new, self._of_rows(np.array(new)), strict=True))
        return np.array([self._known[row] for row in rows.tolist()]).reshape(len(rows), len(self.x))

    def follow(self, update: Callable[[Instant], None]) -> Iterator[Estimate]:
        """Return the estimates that result from calling `update` at each instant of the stream."""
        return as_estimates(self.stream, self._steps(update), chunk_steps(self.stream.feeder))

    def _steps(self, update: Callable[[Instant], None]) -> Iterator[Step]:
        for instant, is_newest in self._instants(self.stream):
            predictions = Predictions(instant.index, self.expected[instant.rows])
            fields = ("index", "rows", "values", "sigmas")
            update(replace(instant, **{name: getattr(instant, name)[is_newest] for name in fields}))
            yield Step(instant.feeder, self.voltage_pu, self.demand_kva, predictions)
