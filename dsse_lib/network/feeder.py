"""The one feeder record that every reader produces and every method uses.

Voltages are line to ground, per unit of each node's base. Powers are in kVA, so admittances are
in kVA per p.u. squared and currents in kVA per p.u.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dsse_lib.errors import InputError, did_you_mean

GROUND = -1
MAX_NODES = 1_000_000
INJECTION_COLUMNS = {
    "element": object,
    "phase": object,
    "node": int,
    "return_node": int,
    "sign": int,
    "p_kw": float,
    "q_kvar": float,
    "rated_kva": float,
}


def check_size(n_nodes: int, origin: str) -> None:
    """Refuse a network of more than `MAX_NODES` nodes."""
    if n_nodes > MAX_NODES:
        raise InputError(
            f"{origin} has {n_nodes:,} nodes, and the limit is {MAX_NODES:,}. "
            "Split it at its substations and load one part at a time."
        )


def name_some(names: Iterable[str], at_most: int = 10) -> str:
    """Return `a, b, c and 7 more`, for messages about many elements."""
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - at_most:,} more" if len(names) > at_most else ""
    return ", ".join(names[:at_most]) + more


@dataclass(frozen=True, eq=False)
class Branch:
    """A line, switch, transformer, regulator, capacitor or reactor."""

    name: str  # lower case, with its class: "line.l1"
    nodes: NDArray  # (terminals, conductors) node numbers, or GROUND
    admittance_s: NDArray  # primitive admittance over nodes.ravel(), when closed and at `tap`
    rating_a: float = np.nan  # at the first terminal
    closed: bool = True
    tap: float = 1.0
    tap_terminal: int = 1
    open_admittance_s: NDArray | None = None  # a cable that is open at one end still charges

    @property
    def has_windings(self) -> bool:
        """Whether the terminals are coupled magnetically, and not conductor by conductor."""
        return self.name.startswith(("transformer.", "autotrans."))

    @property
    def present_admittance_s(self) -> NDArray:
        """The primitive admittance in the present state, open or closed."""
        if self.closed:
            return self.admittance_s
        return 0 * self.admittance_s if self.open_admittance_s is None else self.open_admittance_s

    def with_tap(self, tap: float) -> "Branch":
        """Return the branch with the turns of its tapped winding set to `tap` p.u."""
        turns = np.ones(self.nodes.shape)
        turns[self.tap_terminal] = self.tap / tap
        return replace(self, tap=tap, admittance_s=self.admittance_s * np.outer(turns, turns))


@dataclass(frozen=True, eq=False)
class Source:
    """A voltage behind an impedance, which is zero for an ideal source."""

    nodes: NDArray  # (k,)
    voltage_pu: NDArray  # (k,) complex
    impedance_ohm: NDArray  # (k, k) complex


@dataclass(frozen=True, eq=False)
class Feeder:
    """A network of N nodes, each a (bus, phase), with L injections.

    `nodes` has the columns bus, phase, base_v (line to ground), x and y (NaN if unknown).

    `injections` has a row for each leg of a load or generator: element, phase, node, return_node
    (a node or GROUND), sign (1 for a load, -1 for an element whose readings count supply as
    positive), p_kw and q_kvar (nominal, positive when *consumed* whatever the sign) and rated_kva.

    A `balanced` feeder has one node per bus, phase "a", which carries the power of all three
    phases; its admittances are three times the per-phase ones.
    """

    name: str
    nodes: pd.DataFrame = field(repr=False)
    branches: tuple[Branch, ...] = field(repr=False)
    source: Source = field(repr=False)
    injections: pd.DataFrame = field(repr=False)
    balanced: bool = False
    aliases: Mapping[str, str] = field(default_factory=dict, repr=False)  # other name -> element
    notes: tuple[str, ...] = field(default=(), repr=False)  # what the reader has to tell the user

    @cached_property
    def nominal_kva(self) -> NDArray:
        """(L,) complex power that each injection consumes in the nominal state."""
        return self.injections["p_kw"].to_numpy() + 1j * self.injections["q_kvar"].to_numpy()

    @cached_property
    def base_v(self) -> NDArray:
        """(N,) line-to-ground base voltage."""
        return self.nodes["base_v"].to_numpy(float)

    @cached_property
    def branch_index(self) -> dict[str, int]:
        """Position of each branch in `branches`, by name."""
        return {branch.name: k for k, branch in enumerate(self.branches)}

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """(L, N): takes node voltages to the voltage across each injection."""
        ends = self.injections[["node", "return_node"]].to_numpy(int)
        row, end = np.nonzero(ends != GROUND)
        shape = (len(ends), len(self.nodes))
        return sparse.csr_array((1.0 - 2.0 * end, (row, ends[row, end])), shape=shape)

    @cached_property
    def conductors(self) -> pd.DataFrame:
        """A row for each ungrounded conductor of each branch terminal: branch, terminal, node."""
        rows = [
            (k, terminal, node)
            for k, branch in enumerate(self.branches)
            for terminal, nodes in enumerate(branch.nodes.tolist())
            for node in nodes
            if node != GROUND
        ]
        return pd.DataFrame(rows, columns=["branch", "terminal", "node"], dtype=int)

    @cached_property
    def conductor_admittance(self) -> sparse.csr_array:
        """(conductors, N): takes node voltages to the current entering each conductor."""
        values, columns, lengths = [np.zeros(0, complex)], [np.zeros(0, int)], [0]
        for branch in self.branches:
            nodes = branch.nodes.ravel()
            kept = np.flatnonzero(nodes != GROUND)
            values.append(branch.present_admittance_s[kept[:, None], kept].ravel())
            columns.extend([nodes[kept]] * len(kept))
            lengths.extend([len(kept)] * len(kept))
        siemens = sparse.csr_array(
            (np.concatenate(values), np.concatenate(columns), np.cumsum(lengths)),
            shape=(len(self.conductors), len(self.nodes)),
        )
        own_base_v = self.base_v[self.conductors["node"].to_numpy()]
        return sparse.diags_array(own_base_v / 1000) @ siemens @ sparse.diags_array(self.base_v)

    @cached_property
    def admittance(self) -> sparse.csr_array:
        """(N, N) admittance of the branches alone, without source or loads."""
        node = self.conductors["node"].to_numpy()
        shape = (len(self.nodes), len(node))
        gather = sparse.csr_array((np.ones(len(node)), (node, np.arange(len(node)))), shape=shape)
        return gather @ self.conductor_admittance

    @cached_property
    def live(self) -> NDArray:
        """(N,) whether a node has a path to the source."""
        admittance = self.admittance if self.base_v.all() else replace(self, nodes=self.nodes.assign(base_v=1.0)).admittance
        _, island = connected_components(abs(admittance) > 0, directed=False)
        return np.isin(island, island[self.source.nodes])

    @cached_property
    def supplied(self) -> NDArray:
        """(L,) whether an injection has live nodes at both ends. The others draw nothing."""
        return abs(self.incidence) @ (~self.live).astype(float) == 0

    def with_settings(self, settings: Mapping[tuple[str, str], float]) -> "Feeder":
        """Return the feeder with new taps and switch states, keyed (branch, "tap" or "closed")."""
        branches = list(self.branches)
        for (name, quantity), value in settings.items():
            k = self.branch_index[name]
            if quantity == "tap":
                branches[k] = branches[k].with_tap(value)
            else:
                branches[k] = replace(branches[k], closed=bool(value))
        return replace(self, branches=tuple(branches))
