"""The online asynchronous state estimator of Cavraro, Comden, Dall'Anese and Bernstein.

Each step fits the few readings that have just arrived, and pays for moving from the last estimate:
it minimises `|y - H x|^2` weighted by `1 / sigma^2`, plus `inertia * |x - previous|^2` (12).
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.estimators.gaussian import whitener
from dsse_lib.estimators.moving_state import check_option
from dsse_lib.estimators.result import Estimate
from dsse_lib.estimators.running_state import RunningState
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.stream import Instant, Stream

KW_PER_MW = 1000.0
# Of a load's rating, from one step to the next. More lets in the noise of class 1 voltmeters.
_TYPICAL_CHANGE = 0.03


def inertia_step(
    jacobian: NDArray, sigma: NDArray, inertia: NDArray | float, innovation: NDArray
) -> NDArray:
    """Take one step of the online estimator: Cavraro et al., (13).

    It is `H' (H H' + inertia R)^-1 innovation`, which inverts an m by m matrix where (14) inverts
    an n by n one.

    Args:
        jacobian: H (m, n), in the readings' units per unit of the state.
        sigma: The standard deviations of the readings, (m,), in their units.
        inertia: Gamma, in the inverse square of the state's unit: one number, or (n,).
        innovation: `y - H @ previous`, (m,), or (m, k) for k cases at once.

    Returns:
        The change of the state, (n,) or (n, k).
    """
    cross = jacobian / inertia
    whiten = whitener(cross @ jacobian.T + np.diag(sigma**2))
    return cross.T @ (whiten.T @ (whiten @ innovation))


def inertia_gain(jacobian: NDArray, sigma: NDArray, inertia: NDArray | float) -> NDArray:
    """Return the gain K (n, m) of (13). The paper's Lambda (14) is `I - K @ jacobian`."""
    return inertia_step(jacobian, sigma, inertia, np.eye(len(sigma)))


def run(
    feeder: Feeder, readings: pd.DataFrame, inertia: float | None = None, linearization: str = "ac"
) -> Iterator[Estimate]:
    """Yield the online estimates, starting from the nominal powers. They have no deviations.

    `inertia` is the paper's gamma, in 1 / MW^2. By default each load has its own, the inverse
    square of 3 % of its rating. `linearization` is "ac", about the last estimate, or the
    paper's "zero-load".
    """
    if inertia is not None:
        check_option("inertia", inertia, "a positive number in 1/MW^2, such as 1e6", positive=True)
    state = RunningState(Stream(feeder, readings), linearization)
    per_kw2 = (
        (_TYPICAL_CHANGE * state.size_kva) ** -2 if inertia is None else inertia / KW_PER_MW**2
    )

    def update(instant: Instant) -> None:
        innovation = state.innovation(instant.rows, instant.values)
        jacobian = state.jacobian(instant.rows)
        state.move_to(state.x + inertia_step(jacobian, instant.sigmas, per_kw2, innovation))

    yield from state.follow(update)
