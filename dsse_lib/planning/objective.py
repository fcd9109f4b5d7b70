"""What every plan minimises: the variance of |v|, averaged over the energised phases."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsse_lib.errors import InputError
from dsse_lib.network.feeder import PHASES, Feeder
from dsse_lib.network.power_flow import power_flow
from dsse_lib.network.sensitivity import Sensitivity

_COLUMNS_AT_ONCE = 256


def linearise(feeder: Feeder, demand_kva: NDArray | None = None) -> Sensitivity:
    """Return the power flow's derivative at demands (L,); by default the nominal ones."""
    if demand_kva is not None and np.ndim(demand_kva) != 1:
        raise InputError(f"demand_kva has the shape {np.shape(demand_kva)}. Give one state, (L,).")
    state = power_flow(feeder, demand_kva)
    return Sensitivity(feeder, state.voltage_pu, state.demand_kva)


def node_shares(feeder: Feeder) -> NDArray:
    """Return each node's share (N,) in the mean; none for neutrals and dead nodes."""
    counted = feeder.live & feeder.nodes["phase"].isin(PHASES).to_numpy()
    return counted / max(counted.sum(), 1)


def voltage_weights(feeder: Feeder, demand_kva: NDArray | None = None) -> NDArray:
    """Return (2L,) the mean of `(d|v| / dx)^2` over the nodes, in p.u.^2 per kW^2 or kvar^2.

    Independent errors in x = [p_kw; q_kvar] give a mean square error in |v| of `weights @ std**2`.
    """
    slopes, shares = linearise(feeder, demand_kva), node_shares(feeder)
    weights = np.zeros(2 * len(feeder.injections))
    for first in range(0, len(weights), _COLUMNS_AT_ONCE):
        block = weights[first : first + _COLUMNS_AT_ONCE]
        block[:] = (
            shares
            @ slopes.to_magnitude(slopes.apply(np.eye(len(weights), len(block), -first))) ** 2
        )
    return weights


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


def check_count(name: str, value: int, least: int) -> None:
    """Refuse what is not a whole number of at least `least`."""
    if not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
