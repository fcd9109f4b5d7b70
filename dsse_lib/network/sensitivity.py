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
    injections, gives a system in dv and conj(dv), which is solved in real arithmetic.

    Args:
        feeder: The feeder, with N nodes and L injections.
        voltage_pu: Its solved complex voltages, (N,).
        demand_kva: The complex powers that give them, (L,), positive when consumed.
        many_solves: Take longer to factorise a large feeder, and a fraction of the time to solve.

    Attributes:
        by_source: The change of the voltages per relative change in the source's, (N,), in p.u.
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
        is_large = many_solves and len(voltage_pu) > _ELIMINATION_NODES
        self._factors = Elimination(system) if is_large else _Factors(system)
        push = _real_form(-solver.drive @ sparse.diags_array(1 / np.conj(across)), conjugating=True)
        form = "coo" if is_large else "csr"  # that which each kind of factors takes as it is
        self._push = sparse.hstack([push[:, 0::2], push[:, 1::2]], format=form)
        self._pull, self._all = self._push.T, sparse.eye_array(system.shape[0], format=form)
        self.by_source = self.of_excitation(solver.excitation[:, None])[:, 0]

    def of_excitation(self, change: NDArray) -> NDArray:
        """Return the complex voltage changes (N, k) for changes of the right-hand side.

        Args:
            change: k complex changes of the solver's `excitation`, (N, k).
        """
        parts = np.ascontiguousarray(change.T, complex).view(float).T
        return _as_complex(self._factors.product(self._all, self._all, parts))

    def apply(self, change: NDArray) -> NDArray:
        """Return the complex voltage changes (N, k), in p.u.

        Args:
            change: k changes of x, (2L, k), in kW and kvar.
        """
        return _as_complex(self.apply_parts(change))

    def apply_parts(self, change: NDArray, outputs: sparse.sparray | None = None) -> NDArray:
        """Return the voltage changes as (2N, k): each node's real part, then its imaginary part.

        Args:
            change: k changes of x, (2L, k), in kW and kvar.
            outputs: A matrix (m, 2N). If given, only its product with those is found, (m, k).
        """
        return self._factors.product(self._all if outputs is None else outputs, self._push, change)

    def adjoint(self, by_voltage: NDArray) -> NDArray:
        """Return the gradients (k, 2L) in x of the k functions `Re(by_voltage @ v)`.

        Args:
            by_voltage: Complex weights (k, N), per p.u.
        """
        weights = np.ascontiguousarray(np.conj(by_voltage), complex).view(float)
        return self.adjoint_parts(weights.T).T

    def adjoint_parts(self, weights: NDArray, outputs: sparse.sparray | None = None) -> NDArray:
        """Return the gradients (2L, k) in x of k weighted sums of the rows of `apply_parts`.

        Args:
            weights: The weights, (2N, k), or (m, k) with `outputs`.
            outputs: As in `apply_parts`.
        """
        inputs = self._all if outputs is None else outputs.T
        return self._factors.product(self._pull, inputs, weights, "T")

    def adjoint_currents(self, by_voltage: NDArray) -> NDArray:
        """Return A (k, N): currents i into the nodes move `Re(by_voltage @ v)` by `Re(A @ i)`.

        Args:
            by_voltage: Complex weights (k, N), per p.u.
        """
        weights = np.ascontiguousarray(np.conj(by_voltage), complex).view(float)
        parts = self._factors.product(self._all, self._all, weights.T, "T")
        return np.conj(_as_complex(parts).T) @ solver_of(self.feeder).node_drive

    def matrix(self) -> NDArray:
        """Return the dense complex Jacobian (N, 2L), in p.u. per kW and per kvar."""
        return self.apply(np.eye(self._push.shape[1]))

    def to_magnitude(self, voltage_change: NDArray) -> NDArray:
        """Return the changes (N, k) in |v|, in p.u.

        Args:
            voltage_change: Complex changes of the voltages, (N, k), in p.u.
        """
        return (np.exp(-1j * np.angle(self.voltage_pu))[:, None] * voltage_change).real


class _Factors:
    """SuperLU's factors, with the `product` of an `Elimination`."""

    def __init__(self, matrix: sparse.csc_array) -> None:
        self._lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1)

    def product(
        self, outputs: sparse.sparray, inputs: sparse.sparray, columns: NDArray, trans: str = "N"
    ) -> NDArray:
        return outputs @ self._lu.solve(inputs @ columns, trans=trans)


def _as_complex(parts: NDArray) -> NDArray:
    return np.ascontiguousarray(parts.T).view(complex).T
