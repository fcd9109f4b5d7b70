"""All that we read of pandapower's private state, and the releases in which that was tested.

pandapower has no public call that gives a branch's admittance, least of all by sequence.
.ci/check-oldest-pandapower runs the tests of the reader on the oldest release.
"""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.network.branch import disconnect

OLDEST, TOO_NEW = "3.2.2", "3.6"  # as in pyproject.toml


def tested_pandapower() -> Any:
    """Import pandapower and return it, or refuse a release whose private state may differ."""
    import pandapower

    def numbers(version: str) -> list[int]:
        return [int(number) for number in re.findall(r"\d+", version)[:3]]

    if not numbers(OLDEST) <= numbers(pandapower.__version__) < numbers(TOO_NEW):
        raise InputError(
            f"pandapower {pandapower.__version__} is installed, and nets cannot be read with that "
            f'release. Run: pip install "pandapower>={OLDEST},<{TOO_NEW}"'
        )
    return pandapower


def branch_admittances(net: Any, table: str, three_phase: bool) -> NDArray:
    """Return the last power flow's admittances of a table's branches, as if all were closed.

    The shape is (branches, sequences, terminals, terminals), per unit of `net.sn_mva` and of the
    buses' voltages. A three-phase flow has the sequences 0, 1 and 2, and a balanced one has one.
    """
    from pandapower.pypower.idx_brch import BR_STATUS, T_BUS
    from pandapower.pypower.idx_bus import BS, GS
    from pandapower.pypower.makeYbus import branch_vectors

    by_sequence = []
    for case in [net._ppc0, net._ppc1, net._ppc2] if three_phase else [net._ppc]:
        rows = case["branch"][slice(*net._pd2ppc_lookups["branch"][table])].copy()
        rows[:, BR_STATUS] = 1
        with np.errstate(all="ignore"):  # one that is out of service may lack its data
            to_to, from_from, from_to, to_from = branch_vectors(rows, len(rows))
        ports = np.stack([from_from, from_to, to_from, to_to], axis=1).reshape(-1, 2, 2)
        if table == "trafo3w":
            stars = case["bus"][rows[: len(net[table]), T_BUS].real.astype(int)]
            losses = (stars[:, GS] + 1j * stars[:, BS]) / net.sn_mva
            legs = ports.reshape(3, -1, 2, 2).swapaxes(0, 1)
            ports = np.array([*map(_without_star, legs, losses)])
        by_sequence.append(ports)
    return np.stack(by_sequence, axis=1)


def _without_star(legs: NDArray, at_star: complex) -> NDArray:
    """Return a three-winding transformer (3, 3) from its legs: high-star, star-medium, star-low."""
    admittance = np.diag([0j, 0, 0, at_star])
    for ends, leg in zip(([0, 3], [3, 1], [3, 2]), legs, strict=True):
        admittance[np.ix_(ends, ends)] += leg
    return disconnect(admittance, np.arange(4) == 3)[:3, :3]
