"""What every plan minimises: the variance of |v|, averaged over the energised phases."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from dsse_lib.errors import InputError
from dsse_lib.network.feeder import PHASES, Feeder
from dsse_lib.network.power_flow import power_flow
from dsse_lib.network.sensitivity import Sensitivity
from dsse_lib.readings.locating import Key
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.table import SETTINGS, as_key

_COLUMNS_AT_ONCE = 256


def linearise(feeder: Feeder, demand_kva: NDArray | None = None) -> Sensitivity:
    """Differentiate the power flow at one state.

    Args:
        feeder: The network.
        demand_kva: The powers consumed in kW + j kvar, (L,); by default the nominal ones.

    Returns:
        The derivative of the voltages in the powers.
    """
    if demand_kva is not None and np.ndim(demand_kva) != 1:
        raise InputError(f"demand_kva has the shape {np.shape(demand_kva)}. Give one state, (L,).")
    state = power_flow(feeder, demand_kva)
    return Sensitivity(feeder, state.voltage_pu, state.demand_kva)


def node_shares(feeder: Feeder) -> NDArray:
    """Return each node's share (N,) in the mean; none for neutrals and dead nodes."""
    counted = feeder.live & feeder.nodes["phase"].isin(PHASES).to_numpy()
    return counted / max(counted.sum(), 1)


def on_the_network(feeder: Feeder, keys: Iterable[Key]) -> list[Key]:
    """Return the distinct keys that are neither settings nor readings of a load or generator."""
    customers, kept = set(feeder.injections["element"]), []
    for key in keys:
        if isinstance(key, str) or len(key) not in (3, 4):
            raise InputError(f"existing holds {key!r}. Give each as (element, phase, quantity).")
        element, phase, quantity, *side = as_key(part.lower() for part in key)
        element = feeder.aliases.get(element, element)
        is_bus_load = element.startswith("bus.") and quantity in ("p_kw", "q_kvar")
        if element not in customers and quantity not in SETTINGS and not is_bus_load:
            kept.append((element, phase, quantity, *side))
    return list(dict.fromkeys(kept))


class MeterWeights:
    """What an error in the total P or Q of each of M loads and generators costs in voltage.

    Its arrays are (2, M), with P above Q.

    Args:
        feeder: The network.
        existing: The (element, phase, quantity) of sensors on buses, branches or the source that
            report at every step.
        demand_kva: The powers in kW + j kvar at which to linearise, (L,); by default the nominal.

    Attributes:
        elements: The M loads and generators that are supplied, in the feeder's order.
    """

    def __init__(
        self, feeder: Feeder, existing: Iterable[Key] = (), demand_kva: NDArray | None = None
    ) -> None:
        legs = np.flatnonzero(feeder.supplied)
        owner, names = pd.factorize(feeder.injections["element"].iloc[legs])
        self.elements: list[str] = list(names)
        rated_kva = np.maximum(feeder.injections["rated_kva"].to_numpy()[legs], 1e-9)
        shares = rated_kva / np.bincount(owner, rated_kva)[owner]
        shape = (len(feeder.injections), len(names))
        split = sparse.csr_array((shares, (legs, owner)), shape=shape)
        self._to_x = sparse.block_diag([split, split], format="csc")
        self._sensitivity, self._shares = linearise(feeder, demand_kva), node_shares(feeder)

        self._alone = np.zeros(2 * len(names))
        for first in range(0, len(self._alone), _COLUMNS_AT_ONCE):
            block = slice(first, first + _COLUMNS_AT_ONCE)
            self._alone[block] = self._shares @ self._moved(self._to_x[:, block].toarray()) ** 2
        self._jacobian = np.zeros((0, len(self._alone)))
        if keys := on_the_network(feeder, existing):
            sensors = Sensors(feeder, keys)
            values = sensors.measure(self._sensitivity.voltage_pu, self._sensitivity.demand_kva)
            sigma = sensors.class_1_sigma(np.arange(len(keys)), values)
            self._jacobian = sensors.jacobian(self._sensitivity) @ self._to_x / sigma[:, None]

    def totals(self, std: ArrayLike) -> NDArray:
        """Add up the deviations of each element's legs.

        Args:
            std: The standard deviations of [p_kw; q_kvar], (2L,).

        Returns:
            Those of the elements in kW and kvar, (2, M).
        """
        std = checked_sizes("std", std, self._to_x.shape[0])
        return ((self._to_x != 0).T @ std).reshape(2, -1)

    def at(self, variance: NDArray) -> NDArray:
        """Differentiate the mean variance of |v| in the variance of each power.

        With G = d|v|/dx it is the mean square of a column of `G (I - K H)`, where the gain K of the
        existing sensors H is all that depends on `variance`.

        Args:
            variance: The present variances in kW^2 and kvar^2, (2, M).

        Returns:
            The weights (2, M), in p.u.^2 per kW^2 or kvar^2.
        """
        jacobian = self._jacobian
        if not len(jacobian):
            return self._alone.reshape(2, -1)
        cross = jacobian * variance.ravel()
        gain = np.linalg.solve(cross @ jacobian.T + np.eye(len(cross)), cross).T
        moved = self._moved(self._to_x @ gain)
        weighted = moved.T * self._shares
        turned = weighted * np.exp(-1j * np.angle(self._sensitivity.voltage_pu))
        overlap = self._sensitivity.adjoint(turned) @ self._to_x
        change = np.sum(jacobian * (weighted @ moved @ jacobian - 2 * overlap), axis=0)
        return np.maximum(self._alone + change, 0).reshape(2, -1)

    def _moved(self, changes: NDArray) -> NDArray:
        return self._sensitivity.to_magnitude(self._sensitivity.apply(changes))


def checked_sizes(name: str, values: ArrayLike, length: int) -> NDArray:
    """Return `length` finite numbers, none negative, or say what is wrong with them."""
    sizes = np.asarray(values, float)
    if sizes.shape != (length,):
        raise InputError(f"{name} has the shape {sizes.shape}. Give {length} numbers.")
    wrong = np.flatnonzero(~(np.isfinite(sizes) & (sizes >= 0)))
    if len(wrong):
        raise InputError(
            f"{name}[{wrong[0]}] is {sizes[wrong[0]]}. Give finite numbers, zero or more."
        )
    return sizes
