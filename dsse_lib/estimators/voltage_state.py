"""Readings as a function of the classical state: the magnitude and angle of every voltage.

The other estimators take load powers as the state. De la Varga et al. and the textbook WLS take
voltages, and then a bus's power is a reading like any other: equations (14a) to (14f).
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.estimators.gaussian import whitener
from dsse_lib.estimators.nonlinear_wls import Solution, gauss_newton
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.power_flow import solver_of
from dsse_lib.network.switching import terminals_at
from dsse_lib.readings.locating import Key

# Each reading is the real part of its factor times a complex power.
_POWER_FACTOR = {"p_kw": 1, "q_kvar": -1j}
_VOLTAGE_QUANTITIES = ("vm_pu", "va_deg")
_PLAUSIBLE_MOVE = 0.2  # of each magnitude (p.u.) or angle (rad) from the flat state
_TOLERANCE = 0.01  # of the estimate's own standard deviation
_STIFF = 100  # times the admittance of a typical node
_MAX_ITERATIONS = 300  # vague pseudo-measurements beside exact readings can need over a hundred


class VoltageMeters:
    """Meters as functions of the classical state: De la Varga et al., (14a) to (14f).

    The state is the magnitudes of the N voltages in p.u., and then their angles in radians. The
    angle of the source's first node is the reference and no part of the state, so a balanced feeder
    has n = 2N - 1 unknowns. An ideal source fixes the angles of its other nodes too.

    Args:
        feeder: The network.
        keys: The (element, phase, quantity) of m meters, as in the readings table. They read
            `vm_pu` or `va_deg` of a bus, or `p_kw` or `q_kvar` consumed at a bus or entering a
            branch. A fourth entry names the branch's side. Leave the phase empty on a balanced
            feeder, and name it on any other.

    Attributes:
        flat: The flat state, (n,).
    """

    def __init__(self, feeder: Feeder, keys: Iterable[Key]) -> None:
        self.feeder, self.keys = feeder, list(keys)
        n_nodes = len(feeder.nodes)
        self._flat_rad = np.angle(solver_of(feeder).no_load_pu)
        source = feeder.source
        fixed = source.nodes[:1] if source.impedance_ohm.any() else source.nodes
        self._free = np.setdiff1d(np.arange(n_nodes), fixed)
        self.flat = np.concatenate([np.ones(n_nodes), self._flat_rad[self._free]])

        node, current_row = np.array(list(_locate(feeder, self.keys)), int).reshape(-1, 2).T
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
        """Split states into magnitudes and angles.

        Args:
            state: (..., n).

        Returns:
            The magnitudes in p.u. and the angles in radians, each (..., N).
        """
        n_nodes = len(self._flat_rad)
        angle_rad = np.tile(self._flat_rad, (*state.shape[:-1], 1))
        angle_rad[..., self._free] = state[..., n_nodes:]
        return state[..., :n_nodes], angle_rad

    def state_of(self, voltage_pu: NDArray) -> NDArray:
        """Turn voltages into states, with their angles counted from the reference.

        Args:
            voltage_pu: Complex voltages in p.u., (..., N).

        Returns:
            The states, (..., n).
        """
        from_flat = voltage_pu * np.exp(-1j * self._flat_rad)
        reference = from_flat[..., self.feeder.source.nodes[:1]]
        angle_rad = self._flat_rad + np.angle(from_flat / reference)
        return np.concatenate([np.abs(voltage_pu), angle_rad[..., self._free]], axis=-1)

    def measure(self, state: NDArray) -> NDArray:
        """Compute the exact readings of K states.

        Args:
            state: (K, n).

        Returns:
            The readings (K, m), each in the unit of its quantity.
        """
        magnitude_pu, angle_rad = self.polar(state)
        voltage_pu = magnitude_pu * np.exp(1j * angle_rad)
        readings = np.empty((len(state), len(self.keys)))
        readings[:, self._magnitude] = magnitude_pu[:, self._node[self._magnitude]]
        readings[:, self._angle] = np.degrees(angle_rad[:, self._node[self._angle]])
        readings[:, self._power] = self._power_kva(voltage_pu).real
        return readings

    def jacobian(self, state: NDArray) -> NDArray:
        """Differentiate the readings at K states.

        Args:
            state: (K, n).

        Returns:
            The Jacobians (K, m, n), per p.u. and per radian.
        """
        magnitude_pu, angle_rad = self.polar(state)
        voltage_pu = magnitude_pu * np.exp(1j * angle_rad)
        jacobian = np.zeros((len(state), len(self.keys), len(self.flat) + 1))
        jacobian[:, self._magnitude, self._node[self._magnitude]] = 1
        jacobian[:, self._angle, self._angle_column[self._node[self._angle]]] = np.degrees(1)

        # s = v_own * conj(sum of y * v_far): first through each v_far, then through v_own.
        own, meter, far = self._node[self._power], self._current.row, self._current.col
        term = voltage_pu[:, own[meter]] * np.conj(self._current.data * voltage_pu[:, far])
        term *= self._factor[meter]
        jacobian[:, self._power[meter], far] = term.real / magnitude_pu[:, far]
        jacobian[:, self._power[meter], self._angle_column[far]] = term.imag
        power_kva = self._power_kva(voltage_pu)
        jacobian[:, self._power, own] += power_kva.real / magnitude_pu[:, own]
        jacobian[:, self._power, self._angle_column[own]] -= power_kva.imag
        return jacobian[..., :-1]

    def wls(
        self,
        readings: ArrayLike,
        sigma: ArrayLike,
        prior: tuple[NDArray, NDArray] | None = None,
    ) -> Solution:
        """Solve the WLS problem (2) for K instances, from the flat state.

        With too few readings this is problem (8), and the answer is one of its many solutions.

        Args:
            readings: (K, m), each in the unit of its quantity, with NaN for a missing one.
            sigma: Their standard deviations, (m,) or (K, m), in the same units.
            prior: The mean (n,) and covariance (n, n) of a Gaussian prior, for the MAP estimate.

        Returns:
            The states, and whether each converged.
        """
        limit = _STIFF * np.median(np.abs(self.feeder.admittance.diagonal()[self.feeder.live]))
        if prior is None:
            return _solve(self.measure, self.jacobian, readings, sigma, self.flat, limit)

        # The prior is n more readings, which say that the whitened distance from its mean is zero.
        mean, whiten = prior[0], whitener(prior[1])

        def measure(state: NDArray) -> NDArray:
            return np.hstack([self.measure(state), (state - mean) @ whiten.T])

        def jacobian(state: NDArray) -> NDArray:
            return np.hstack([self.jacobian(state), np.tile(whiten, (len(state), 1, 1))])

        readings = np.atleast_2d(readings)
        extra = ((0, 0), (0, len(mean)))
        sigma = np.pad(np.atleast_2d(sigma) * np.ones(len(self.keys)), extra, constant_values=1)
        return _solve(measure, jacobian, np.pad(readings, extra), sigma, mean, limit)

    def _power_kva(self, voltage_pu: NDArray) -> NDArray:
        current = (self._current @ voltage_pu.T).T
        return self._factor * voltage_pu[:, self._node[self._power]] * np.conj(current)


def _solve(
    measure: Callable[[NDArray], NDArray],
    jacobian: Callable[[NDArray], NDArray],
    readings: ArrayLike,
    sigma: ArrayLike,
    start: NDArray,
    limit: float,
) -> Solution:
    """Run Gauss-Newton, in coordinates that stretch the voltage differences across switches.

    A switch is a million times stiffer than a line, and the normal equations square that. No
    direction is left to move the readings by more than `limit` per unit.
    """
    reach = _PLAUSIBLE_MOVE * np.sqrt(len(start))
    solve = partial(gauss_newton, reach=reach, tolerance=_TOLERANCE, max_iterations=_MAX_ITERATIONS)
    _, stiffness, directions = np.linalg.svd(jacobian(start[None])[0], full_matrices=False)
    stiff = stiffness > limit
    if not stiff.any():
        return solve(measure, jacobian, readings, sigma, start)
    shrink = 1 - limit / stiffness[stiff]
    scale = np.eye(len(start)) - directions[stiff].T * shrink @ directions[stiff]
    moves = solve(
        lambda move: measure(start + move @ scale),
        lambda move: jacobian(start + move @ scale) @ scale,
        readings,
        sigma,
        np.zeros(len(start)),
    )
    return replace(moves, state=start + moves.state @ scale)


def _locate(feeder: Feeder, keys: list[Key]) -> Iterator[tuple[int, int]]:
    """Yield each meter's node, and its current's row among those of nodes and then conductors."""
    phases = [""] * len(feeder.nodes) if feeder.balanced else feeder.nodes["phase"].tolist()
    places: dict[tuple[str, int], dict[str, tuple[int, int]]] = {}  # by element and terminal
    for node, bus in enumerate(feeder.nodes["bus"]):
        places.setdefault((f"bus.{bus}".lower(), 0), {})[phases[node]] = node, node
    for row, branch, terminal, node in feeder.conductors.itertuples():
        name = feeder.branches[branch].name
        places.setdefault((name, terminal), {})[phases[node]] = node, len(phases) + row

    for element, phase, quantity, *side in keys:
        name = feeder.aliases.get(element.lower(), element.lower())
        if (name, 0) not in places:
            hint = did_you_mean(name, {known for known, _ in places})
            message = f"{element!r} is no bus or branch of {feeder.name}.{hint}"
            raise InputError(message, element=element)
        ends = [0]
        if side and name in feeder.branch_index:
            ends = terminals_at(feeder, feeder.branches[feeder.branch_index[name]], side[0])
        own = {wire: place for end in ends for wire, place in places[name, end].items()}
        quantities = [*_POWER_FACTOR, *(_VOLTAGE_QUANTITIES if name.startswith("bus.") else ())]
        if quantity not in quantities:
            raise InputError(
                f"{element} cannot read {quantity!r} when the state is the voltages. "
                f"Use one of {', '.join(quantities)}.",
                element=element,
            )
        if phase not in own:
            raise InputError(
                f"{element} cannot read phase {phase!r} when the state is the voltages. "
                f"Use {' or '.join(map(repr, own))}.",
                element=element,
            )
        yield own[phase]
