"""What an open phase leaves behind a delta: voltages that the loads alone decide.

The phase is fed back through delta loads and windings, which puts loads in series at about half
their voltage. No device keeps its power there. Like OpenDSS, we take each for its impedance.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

if TYPE_CHECKING:
    from dsse_lib.network.feeder import Feeder

_LEAK = 1e-4  # of a leg's rating: holds a node that nothing else does


def starved_legs(feeder: "Feeder", is_live: NDArray) -> NDArray:
    """Return which of the legs marked `is_live` (L,) the branches cannot hold a voltage across.

    Their rated current would move that voltage by more than 1 p.u.
    """
    free = feeder.live.copy()
    free[feeder.source.nodes] = False
    rated_kva = np.fmax(feeder.injections["rated_kva"].to_numpy(), 1e-3) * is_live
    across = feeder.incidence[:, free]
    matrix = feeder.admittance[free][:, free] + _between(across, _LEAK * rated_kva)
    matrix += sparse.eye_array(free.sum()) * 1e-12
    turned = np.exp(1j * np.arange(len(rated_kva)) ** 2)  # so that equal loads do not cancel
    shift_pu = splu(matrix.tocsc()).solve(across.T @ (rated_kva * turned))
    return is_live & (np.abs(across @ shift_pu) > 1)


def starved_kva(feeder: "Feeder") -> NDArray:
    """Return the power (L,) at full voltage of each leg's impedance. Generators have tripped."""
    leak_kva = _LEAK * feeder.injections["rated_kva"]
    return np.where(feeder.nominal_kva.real > 0, feeder.nominal_kva, leak_kva)


def starved_admittance(feeder: "Feeder") -> sparse.csr_array:
    """Return the admittance (N, N) of the starved legs."""
    squared_pu = np.where(feeder.injections["phase"].isin(["ab", "bc", "ca"]), 3, 1)
    return _between(feeder.incidence, feeder.starved * np.conj(starved_kva(feeder)) / squared_pu)


def _between(incidence: sparse.csr_array, admittances: NDArray) -> sparse.csr_array:
    return incidence.T @ sparse.diags_array(admittances.astype(complex)) @ incidence
