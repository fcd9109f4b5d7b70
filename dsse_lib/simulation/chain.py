"""A feeder small enough to solve by hand."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dsse_lib.errors import InputError
from dsse_lib.network.feeder import GROUND, Branch, Feeder, Source


def chain_feeder(impedances_pu: Sequence[complex], loads_kva: Sequence[complex]) -> Feeder:
    """Build a balanced row of buses 0, 1, 2, ..., with an ideal source of 1 p.u. at bus 0.

    The base is 1 MVA and 10 kV, so a power in p.u. is in MW, and an impedance of 1 p.u. is 100
    ohms.

    Args:
        impedances_pu: The complex impedance (L,) of each `line.k`, from bus k - 1 to bus k.
        loads_kva: The complex power (L,) of each `load.k`, at bus k.

    Returns:
        The feeder.
    """
    loads = np.asarray(loads_kva, complex)
    if not len(loads) or len(impedances_pu) != len(loads) or not np.all(impedances_pu):
        raise InputError(
            f"A chain cannot have the impedances {list(impedances_pu)} and {len(loads)} loads. "
            "Give one impedance, not zero, for each load."
        )
    numbers, base_v = np.arange(len(loads) + 1), 10_000 / np.sqrt(3)
    nodes = pd.DataFrame(
        {"bus": list(map(str, numbers)), "phase": "a", "base_v": base_v, "x": numbers, "y": 0.0}
    )
    series_s = np.array([[1, -1], [-1, 1]], complex) * 1e6 / base_v**2
    lines = tuple(
        Branch(f"line.{k}", np.array([[k - 1], [k]]), series_s / impedance_pu)
        for k, impedance_pu in enumerate(impedances_pu, 1)
    )
    injections = pd.DataFrame(
        {
            "element": [f"load.{k}" for k in numbers[1:]],
            "phase": "a",
            "node": numbers[1:],
            "return_node": GROUND,
            "sign": 1,
            "p_kw": loads.real,
            "q_kvar": loads.imag,
            "rated_kva": np.maximum(np.abs(loads), 1.0),
        }
    )
    source = Source(np.array([0]), np.ones(1, complex), np.zeros((1, 1), complex))
    return Feeder("chain", nodes, lines, source, injections, balanced=True)
