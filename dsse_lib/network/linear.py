"""Linear models of the power flow: Lin3DistFlow and the fixed-point model.

Both freeze the voltage u across each injection, so that its current conj(s / u) is linear in its
power s, and pass these currents through the network's impedances. They differ in the u that they
assume, in how they treat capacitors, and in whether |v| or its square is taken to be linear.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.cluster.hierarchy import DisjointSet

from dsse_lib.errors import InputError
from dsse_lib.network.feeder import GROUND, PHASES, Feeder
from dsse_lib.network.power_flow import Solver, power_flow, solver_of

_ROWS_AT_ONCE = 256  # bounds the working memory on large feeders


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The voltages of n nodes as `offset + matrix @ x`, where x = [p_kw; q_kvar] is consumed.

    Attributes:
        magnitude_offset: (n,) the magnitudes at x = 0, in p.u. or, if `squared`, p.u. squared.
        magnitude_matrix: (n, 2L) their change per kW and per kvar of each injection.
        angle_offset_rad: (n,) the angles at x = 0, in radians.
        angle_matrix: (n, 2L) their change in radians per kW and per kvar.
        squared: Whether the model is linear in |v|^2, and not in |v|.
    """

    magnitude_offset: NDArray
    magnitude_matrix: NDArray
    angle_offset_rad: NDArray
    angle_matrix: NDArray
    squared: bool

    def voltage_pu(self, demand_kva: NDArray) -> NDArray:
        """Evaluate the model.

        Args:
            demand_kva: (..., L) complex power that each injection consumes, in kVA.

        Returns:
            (..., n) complex voltages in p.u.
        """
        x = np.concatenate([demand_kva.real, demand_kva.imag], axis=-1)
        magnitude = self.magnitude_offset + x @ self.magnitude_matrix.T
        if self.squared:
            magnitude = np.sqrt(np.maximum(magnitude, 0))
        return magnitude * np.exp(1j * (self.angle_offset_rad + x @ self.angle_matrix.T))

    def as_magnitude(self) -> "LinearModel":
        """Linearise a model of |v|^2 once more, in |v|.

        Returns:
            The model of |v| that has the same value and derivative at x = 0.
        """
        if not self.squared:
            return self
        offset = np.sqrt(self.magnitude_offset)
        slope = self.magnitude_matrix / (2 * np.where(offset > 0, offset, 1))[:, None]
        return replace(self, magnitude_offset=offset, magnitude_matrix=slope, squared=False)


def fixed_point_model(
    feeder: Feeder, demand_kva: NDArray | None = None, nodes: ArrayLike | None = None
) -> LinearModel:
    """Linearise any feeder by one step of the power flow's fixed-point iteration.

    This is the model of Bernstein and Dall'Anese, and (2) to (5) of Cavraro et al., with wye and
    delta injections.

    Args:
        feeder: The network, radial or meshed.
        demand_kva: (L,) complex consumed powers in kVA, at which the model is exact. By default
            there is no load.
        nodes: (n,) the rows of `feeder.nodes` to model. By default all N.

    Returns:
        A model of the magnitudes |v| and the angles.
    """
    demand_kva = np.zeros(len(feeder.injections)) if demand_kva is None else np.asarray(demand_kva)
    voltage_pu = power_flow(feeder, demand_kva).voltage_pu
    nodes = _rows(feeder, nodes)
    by_magnitude, by_angle = _relative_jacobian(solver_of(feeder), voltage_pu, nodes)
    magnitude, angle = np.abs(voltage_pu[nodes]), np.angle(voltage_pu[nodes])
    by_magnitude *= magnitude[:, None]
    x = np.concatenate([demand_kva.real, demand_kva.imag])
    return LinearModel(
        magnitude - by_magnitude @ x, by_magnitude, angle - by_angle @ x, by_angle, squared=False
    )


def lin3distflow(feeder: Feeder, nodes: ArrayLike | None = None) -> LinearModel:
    """Linearise a radial feeder by Lin3DistFlow, (14) to (16) of Dobbe et al., without losses.

    Along a line that carries the powers s, |v|^2 falls by 2 Re(G s) and the angle rises by
    Im(G s), where G[i, j] = conj(z[i, j]) w[i] / w[j] and w is the balanced no-load voltage.
    Summed along each path, that is the voltage drop of the currents conj(s / w). Computed so, it
    also covers delta and split-phase loads, transformers and regulators. Capacitors are fixed
    injections in the offset.

    Args:
        feeder: The network. A meshed one raises an `InputError`.
        nodes: (n,) the rows of `feeder.nodes` to model. By default all N.

    Returns:
        A model of the squared magnitudes |v|^2 and the angles.
    """
    require_radial(feeder)
    series = tuple(b for b in feeder.branches if not (b.is_shunt and "capacitor." in b.name))
    bare = feeder if len(series) == len(feeder.branches) else replace(feeder, branches=series)
    solver, nodes = solver_of(bare), _rows(feeder, nodes)
    no_load_pu = solver.no_load_pu
    rise_pu = solver.response((bare.admittance - feeder.admittance) @ no_load_pu)
    rise = (rise_pu * _reciprocal(no_load_pu))[nodes]
    by_magnitude, by_angle = _relative_jacobian(solver, no_load_pu, nodes)
    squared = np.abs(no_load_pu[nodes]) ** 2
    by_magnitude *= 2 * squared[:, None]
    angle = np.angle(no_load_pu[nodes]) + rise.imag
    return LinearModel(squared * (1 + 2 * rise.real), by_magnitude, angle, by_angle, squared=True)


def require_radial(feeder: Feeder) -> None:
    """Raise an `InputError` that names a branch on a loop, if the live phases have one.

    Branches side by side between the same nodes act as one. Neutrals may form loops with the earth.

    Args:
        feeder: The network, in its present state of switches.
    """
    counted = feeder.live & feeder.nodes["phase"].isin(PHASES).to_numpy()
    trees = DisjointSet(range(len(feeder.nodes)))
    for node in feeder.source.nodes:
        trees.merge(feeder.source.nodes[0], node)
    seen = set()
    for branch in feeder.branches:
        first, *others = np.where(branch.loose, GROUND, branch.nodes).tolist()
        pairs = [pair for other in others for pair in zip(first, other, strict=True)]
        for pair in pairs if branch.closed else ():
            ends = frozenset(pair)
            if GROUND in ends or len(ends) == 1 or ends in seen or not counted[list(ends)].all():
                continue
            seen.add(ends)
            if not trees.merge(*pair):
                raise InputError(
                    f"Lin3DistFlow needs a radial feeder, but {feeder.name} is meshed: "
                    f"{branch.name} closes a loop. Open a switch on the loop, or use a method "
                    "that takes meshes, such as the tracker or the fixed-point model."
                )


def _rows(feeder: Feeder, nodes: ArrayLike | None) -> NDArray:
    every = np.arange(len(feeder.nodes))
    return every if nodes is None else every[np.asarray(nodes)]


def _reciprocal(voltage_pu: NDArray) -> NDArray:
    """Return 1 / v, and 0 at dead nodes and earthed neutrals, which have no angle to speak of."""
    return np.divide(1, voltage_pu, out=np.zeros_like(voltage_pu), where=np.abs(voltage_pu) > 1e-6)


def _relative_jacobian(
    solver: Solver, voltage_pu: NDArray, nodes: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the real and imaginary parts (n, 2L) of (dv / dx) / v, with u frozen."""
    current_per_kw = 1 / np.conj(solver.incidence @ voltage_pu + solver.unsupplied)
    real, imaginary = np.empty((2, len(nodes), 2 * len(current_per_kw)))
    for start in range(0, len(nodes), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        pick = np.zeros((len(voltage_pu), len(nodes[rows])), complex)
        pick[nodes[rows], np.arange(pick.shape[1])] = _reciprocal(voltage_pu[nodes[rows]])
        per_kw = -(solver.drive.T @ solver.factors.solve(pick, trans="T")).T * current_per_kw
        real[rows] = np.hstack([per_kw.real, per_kw.imag])  # a kvar draws -j times a kW's current
        imaginary[rows] = np.hstack([per_kw.imag, -per_kw.real])
    return real, imaginary
