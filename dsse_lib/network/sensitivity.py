"""The exact derivative of the AC power flow, applied by sparse solves."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from dsse_lib.network.elimination import Elimination
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.power_flow import solver_of

_ELIMINATION_NODES = 1000  # on smaller feeders SuperLU is as fast


def _real_form(matrix: sparse.sparray, conjugating: bool = False) -> sparse.csc_array:
    """Return the real matrix that does to interleaved (re, im) what `matrix` does to z or z*."""
    sign = -1.0 if conjugating else 1.0
    real = sparse.kron(matrix.real, np.array([[1.0, 0.0], [0.0, sign]]), format="csc")
    return real + sparse.kron(matrix.imag, np.array([[0.0, -sign], [1.0, 0.0]]), format="csc")


class Sensitivity:
    """How the N complex voltages move with x = [p_kw; q_kvar] (2L,) at one solved state.

    Differentiating `matrix @ v = excitation - drive @ conj(s / u)`, with u the voltages across the
    injections, gives a system in dv and conj(dv), which is solved in real arithmetic. With
    `many_solves`, a large feeder takes longer to factorise and a third of the time to solve.
    """

    def __init__(
        self, feeder: Feeder, voltage_pu: NDArray, demand_kva: NDArray, many_solves: bool = False
    ) -> None:
        solver = solver_of(feeder)
        self.feeder, self.voltage_pu, self.demand_kva = feeder, voltage_pu, demand_kva
        across = solver.incidence @ voltage_pu + solver.unsupplied
        feedback = sparse.diags_array(np.conj(demand_kva / across**2))
        coupling = _real_form(solver.drive @ feedback @ solver.incidence, conjugating=True)
        system = (_real_form(solver.matrix) - coupling).tocsc()
        self._factors = (
            Elimination(system)
            if many_solves and len(voltage_pu) > _ELIMINATION_NODES
            else splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1)
        )
        push = _real_form(-solver.drive @ sparse.diags_array(1 / np.conj(across)), conjugating=True)
        self._push = sparse.hstack([push[:, 0::2], push[:, 1::2]], format="csr")
        self.by_source = self.of_excitation(solver.excitation[:, None])[:, 0]
        """(N,) change of the voltages per unit of relative change in the source voltage."""

    def of_excitation(self, change: NDArray) -> NDArray:
        """Return the complex voltage changes (N, k) for k changes of the solver's excitation."""
        parts = self._factors.solve(np.ascontiguousarray(change.T, complex).view(float).T)
        return np.ascontiguousarray(parts.T).view(complex).T

    def apply(self, change: NDArray) -> NDArray:
        """Return the complex voltage changes (N, k) for k changes of x, (2L, k)."""
        return np.ascontiguousarray(self.apply_parts(change).T).view(complex).T

    def apply_parts(self, change: NDArray) -> NDArray:
        """Return the same as (2N, k): each node's real part, then its imaginary part."""
        return self._factors.solve(self._push @ change)

    def adjoint(self, by_voltage: NDArray) -> NDArray:
        """Return the gradients (k, 2L) in x of the k functions `Re(by_voltage @ v)`, (k, N)."""
        weights = np.ascontiguousarray(np.conj(by_voltage), complex).view(float)
        return self.adjoint_parts(weights.T).T

    def adjoint_parts(self, weights: NDArray) -> NDArray:
        """Return the gradients (2L, k) of k weighted sums (2N, k) of the rows of `apply_parts`."""
        return self._push.T @ self._factors.solve(weights, trans="T")

    def adjoint_currents(self, by_voltage: NDArray) -> NDArray:
        """Return A (k, N): currents i into the nodes move `Re(by_voltage @ v)` by `Re(A @ i)`."""
        weights = np.ascontiguousarray(np.conj(by_voltage), complex).view(float)
        parts = np.ascontiguousarray(self._factors.solve(weights.T, trans="T").T)
        return np.conj(parts.view(complex)) @ solver_of(self.feeder).node_drive

    def matrix(self) -> NDArray:
        """Return the dense complex Jacobian (N, 2L)."""
        return self.apply(np.eye(self._push.shape[1]))

    def to_magnitude(self, voltage_change: NDArray) -> NDArray:
        """Return the changes (N, k) in |v| that go with complex voltage changes (N, k)."""
        return (np.exp(-1j * np.angle(self.voltage_pu))[:, None] * voltage_change).real
