"""Which node is the neutral of each bus, and the voltages from the phases to it."""

from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from dsse_lib.errors import InputError
from dsse_lib.network.feeder import GROUND, PHASES, Feeder
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.sensitivity import Sensitivity

_NEUTRAL_PU = 0.3  # with no load; a neutral that has a phase's number must be under a third of it


class Neutrals:
    """`of_node` (N,) is the neutral of each node's bus, or GROUND if the bus has none.

    A neutral is a wire with almost no voltage, whatever its number, beside one that has. Of several
    on a bus, such as a neutral and an earth wire, it is the one on which most loads return.
    `nodes` (K,) are the nodes of the buses that have one, the neutrals among them.
    `is_phase` (N,) marks the nodes a, b and c that are no neutral: those that have limits.
    `no_load_pu` (N,) is each node's voltage without load, once it is switched in.
    """

    def __init__(self, feeder: Feeder) -> None:
        self.no_load_pu = _energised_pu(feeder)
        size_pu, phase = np.abs(self.no_load_pu), feeder.nodes["phase"]
        bus, buses = pd.factorize(feeder.nodes["bus"])
        is_phase = phase.isin(PHASES).to_numpy()
        is_low = np.where(
            is_phase, (size_pu < _NEUTRAL_PU / 3) & feeder.live, size_pu < _NEUTRAL_PU
        )
        low = np.flatnonzero(is_low & np.isin(bus, bus[size_pu > _NEUTRAL_PU]))
        here = abs(feeder.incidence).sum(axis=0)[low]
        alike = pd.Series(here).groupby(phase.to_numpy()[low]).transform("sum").to_numpy()
        of_bus = np.full(len(buses), GROUND)
        likeliest = low[np.lexsort((is_phase[low], -alike, -here))]
        owners, first = np.unique(bus[likeliest], return_index=True)
        of_bus[owners] = likeliest[first]
        self.of_node: NDArray = of_bus[bus]
        self.nodes = np.flatnonzero(self.of_node != GROUND)
        self.is_phase: NDArray = is_phase & (self.of_node != np.arange(len(bus)))

    def __deepcopy__(self, memo: dict) -> "Neutrals":
        return self  # it never changes

    def to_neutral(self, voltage_pu: NDArray) -> NDArray:
        """Return the phasors (..., N) from each node to its neutral. A dead node stays at 0."""
        if not len(self.nodes):
            return voltage_pu
        across, own = voltage_pu.copy(), voltage_pu[..., self.nodes]
        across[..., self.nodes] -= voltage_pu[..., self.of_node[self.nodes]] * (own != 0)
        return across

    def magnitude_gradients(self, voltage_pu: NDArray) -> sparse.csr_array:
        """Return G (N + K, N) such that `Re(G @ dv)` is how the magnitudes move at one state.

        They are those of all nodes to ground, and then those of `nodes` to their neutrals.
        """
        to_ground = sparse.diags_array(np.exp(-1j * np.angle(voltage_pu)), format="csr")
        if not len(self.nodes):
            return to_ground
        each = sparse.eye_array(len(voltage_pu), format="csr")
        across = each[self.nodes] - each[self.of_node[self.nodes]]
        turned = sparse.diags_array(np.exp(-1j * np.angle(across @ voltage_pu))) @ across
        return sparse.vstack([to_ground, turned], format="csr")

    def extended(self, by_node: NDArray) -> NDArray:
        """Return values (N,) of the nodes in the N + K rows of `magnitude_gradients`."""
        return np.append(by_node, by_node[self.nodes]) if len(self.nodes) else by_node


def _energised_pu(feeder: Feeder) -> NDArray:
    """Return the voltages (N,) with no load; of dead nodes, with the switches to them closed."""
    voltage_pu, is_dead = solver_of(feeder).no_load_pu, np.append(~feeder.live, False)
    if is_dead.any():
        around = [branch.name for branch in feeder.branches if is_dead[branch.nodes].any()]
        with suppress(InputError):  # they may not all be closed at once
            closed = feeder.with_settings({(name, "closed"): 1 for name in around})
            voltage_pu = np.where(feeder.live, voltage_pu, solver_of(closed).no_load_pu)
    return voltage_pu


_NEUTRALS: WeakKeyDictionary[Feeder, Neutrals] = WeakKeyDictionary()


def neutrals_of(feeder: Feeder) -> Neutrals:
    """Return the feeder's neutrals, which are found once."""
    if feeder not in _NEUTRALS:
        _NEUTRALS[feeder] = Neutrals(feeder)
    return _NEUTRALS[feeder]


def neutral_sensitivities(feeder: Feeder) -> tuple[NDArray, NDArray]:
    """Return the n neutral nodes, and their phasors' Jacobian (n, 2L) in the powers at no load."""
    neutrals, no_load = neutrals_of(feeder), np.zeros(len(feeder.injections), complex)
    nodes = np.unique(neutrals.of_node[neutrals.nodes])
    if not len(nodes):
        return nodes, np.zeros((0, 2 * len(no_load)), complex)
    return nodes, Sensitivity(feeder, solver_of(feeder).no_load_pu, no_load).matrix()[nodes]
