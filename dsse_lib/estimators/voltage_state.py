"""Readings as a function of the classical state: the magnitude and angle of every voltage.

The other estimators take load powers as the state. De la Varga et al. and the textbook WLS take
voltages, and then a bus's power is a reading like any other: equations (14a) to (14f).
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.estimators.nonlinear_wls import Solution, gauss_newton
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.power_flow import solver_of

Key = tuple[str, str, str]

# Each reading is the real part of its factor times a complex power.
_POWER_FACTOR = {"p_kw": 1, "q_kvar": -1j}
_VOLTAGE_QUANTITIES = ("vm_pu", "va_deg")
_PLAUSIBLE_MOVE = 0.2  # of each magnitude (p.u.) or angle (rad) from the flat state


class VoltageMeters:
    """m meters on a feeder of N nodes, as functions of the state `[|v| in p.u.; angle in rad]`.

    The angles of the source's nodes are the reference and no part of the state, so a balanced
    feeder has n = 2N - 1 unknowns. `keys` are (element, phase, quantity), as in the readings table:
    `vm_pu` and `va_deg` of a bus, `p_kw` and `q_kvar` consumed at a bus or entering the first
    terminal of a branch. The phase may be empty where the element has only one.
    """

    def __init__(self, feeder: Feeder, keys: Iterable[Key]) -> None:
        self.feeder, self.keys = feeder, list(keys)
        n_nodes = len(feeder.nodes)
        self._flat_rad = np.angle(solver_of(feeder).no_load_pu)
        self._free = np.setdiff1d(np.arange(n_nodes), feeder.source.nodes)
        self.flat = np.concatenate([np.ones(n_nodes), self._flat_rad[self._free]])

        located = [_locate(feeder, key) for key in self.keys]
        node, current_row = np.array(located, int).reshape(-1, 2).T
        quantity = np.array([key[2] for key in self.keys], str)
        self._node = node
        self._magnitude = np.flatnonzero(quantity == "vm_pu")
        self._angle = np.flatnonzero(quantity == "va_deg")
        self._power = np.flatnonzero(np.isin(quantity, list(_POWER_FACTOR)))
        self._factor = np.array([_POWER_FACTOR[name] for name in quantity[self._power]], complex)
        currents = sparse.vstack([-feeder.admittance, feeder.conductor_admittance], format="csr")
        self._current = currents[current_row[self._power]].tocoo()

        # Reference angles have no column: their derivatives go to a spare one that is cut off.
        self._angle_column = np.full(n_nodes, len(self.flat))
        self._angle_column[self._free] = n_nodes + np.arange(len(self._free))

    def polar(self, state: NDArray) -> tuple[NDArray, NDArray]:
        """Return magnitudes (..., N) in p.u. and angles (..., N) in radians of states (..., n)."""
        n_nodes = len(self._flat_rad)
        angle_rad = np.tile(self._flat_rad, (*state.shape[:-1], 1))
        angle_rad[..., self._free] = state[..., n_nodes:]
        return state[..., :n_nodes], angle_rad

    def state_of(self, voltage_pu: NDArray) -> NDArray:
        """Return the states (..., n) of complex voltages (..., N), turned to the reference."""
        from_flat = voltage_pu * np.exp(-1j * self._flat_rad)
        reference = from_flat[..., self.feeder.source.nodes[:1]]
        angle_rad = self._flat_rad + np.angle(from_flat / reference)
        return np.concatenate([np.abs(voltage_pu), angle_rad[..., self._free]], axis=-1)

    def measure(self, state: NDArray) -> NDArray:
        """Return the exact readings (K, m) of the states (K, n)."""
        magnitude_pu, angle_rad = self.polar(state)
        voltage_pu = magnitude_pu * np.exp(1j * angle_rad)
        readings = np.empty((len(state), len(self.keys)))
        readings[:, self._magnitude] = magnitude_pu[:, self._node[self._magnitude]]
        readings[:, self._angle] = np.degrees(angle_rad[:, self._node[self._angle]])
        readings[:, self._power] = self._power_kva(voltage_pu).real
        return readings

    def jacobian(self, state: NDArray) -> NDArray:
        """Return the derivatives (K, m, n) of the readings at the states (K, n)."""
        magnitude_pu, angle_rad = self.polar(state)
        voltage_pu = magnitude_pu * np.exp(1j * angle_rad)
        slope = np.zeros((len(state), len(self.keys), len(self.flat) + 1))
        slope[:, self._magnitude, self._node[self._magnitude]] = 1
        slope[:, self._angle, self._angle_column[self._node[self._angle]]] = np.degrees(1)

        # s = v_own * conj(sum of y * v_far): first through each v_far, then through v_own.
        own, meter, far = self._node[self._power], self._current.row, self._current.col
        term = voltage_pu[:, own[meter]] * np.conj(self._current.data * voltage_pu[:, far])
        term *= self._factor[meter]
        slope[:, self._power[meter], far] = term.real / magnitude_pu[:, far]
        slope[:, self._power[meter], self._angle_column[far]] = term.imag
        power_kva = self._power_kva(voltage_pu)
        slope[:, self._power, own] += power_kva.real / magnitude_pu[:, own]
        slope[:, self._power, self._angle_column[own]] -= power_kva.imag
        return slope[..., :-1]

    def wls(self, readings: ArrayLike, sigma: ArrayLike) -> Solution:
        """Solve the WLS problem (2) for readings (K, m), from the flat state.

        With too few readings this is problem (8), and the answer is one of its many solutions.
        """
        reach = _PLAUSIBLE_MOVE * np.sqrt(len(self.flat))
        return gauss_newton(
            self.measure, self.jacobian, readings, sigma, self.flat, reach=reach, tolerance=0.01
        )

    def _power_kva(self, voltage_pu: NDArray) -> NDArray:
        current = (self._current @ voltage_pu.T).T
        return self._factor * voltage_pu[:, self._node[self._power]] * np.conj(current)


def _locate(feeder: Feeder, key: Key) -> tuple[int, int]:
    """Return a meter's node, and its current's row among those of nodes and then conductors."""
    element, phase, quantity = key
    name = feeder.aliases.get(element.lower(), element.lower())
    buses = "bus." + feeder.nodes["bus"].astype(str)
    if name in feeder.branch_index:
        known_quantities = list(_POWER_FACTOR)
        branch, terminal, node = feeder.conductors[["branch", "terminal", "node"]].to_numpy().T
        rows = np.flatnonzero((branch == feeder.branch_index[name]) & (terminal == 0))
        nodes, rows = node[rows], len(feeder.nodes) + rows
    else:
        known_quantities = [*_VOLTAGE_QUANTITIES, *_POWER_FACTOR]
        nodes = rows = np.flatnonzero(buses == name)
    if not len(rows):
        hint = did_you_mean(name, {*buses, *feeder.branch_index})
        raise InputError(f"{element!r} is no bus or branch of {feeder.name}.{hint}")
    if quantity not in known_quantities:
        raise InputError(
            f"{element} cannot read {quantity!r} when the state is the voltages. "
            f"Use one of {', '.join(known_quantities)}."
        )
    phases = feeder.nodes["phase"].to_numpy()[nodes]
    chosen = np.flatnonzero((phases == phase) | (phase == ""))
    if len(chosen) != 1:
        raise InputError(
            f"{element} has no single phase {phase!r}. Name one of {', '.join(phases)}."
        )
    return nodes[chosen[0]], rows[chosen[0]]
