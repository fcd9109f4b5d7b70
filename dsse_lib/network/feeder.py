"""The one feeder record that every reader produces and every method uses.

Voltages are line to ground, per unit of each node's base. Powers are in kVA, so admittances are
in kVA per p.u. squared and currents in kVA per p.u.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dsse_lib.errors import InputError
from dsse_lib.network.branch import GROUND, Branch, disconnect
from dsse_lib.network.branch import TapChanger as TapChanger
from dsse_lib.network.open_phases import starved_legs
from dsse_lib.network.switching import Switch, changed_branches

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dsse_lib.network.opendss.master_file import MasterFile

PHASES = ("a", "b", "c")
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


def check_feeder(feeder: object) -> None:
    """Refuse a name, a path or a net that was given in place of its `Feeder`."""
    if not isinstance(feeder, Feeder):
        raise InputError("The feeder must be a Feeder; load it with load_feeder first.")


def as_kva(powers: NDArray) -> NDArray:
    """Turn state vectors x = [p_kw; q_kvar] into complex powers.

    Args:
        powers: (..., 2L) the active powers of L injections in kW, then the reactive ones in kvar.

    Returns:
        (..., L) complex powers in kVA.
    """
    n_legs = powers.shape[-1] // 2
    return powers[..., :n_legs] + 1j * powers[..., n_legs:]


def name_some(names: Iterable[str], at_most: int = 10) -> str:
    """Return `a, b, c and 7 more`, for messages about many elements."""
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - at_most:,} more" if len(names) > at_most else ""
    return ", ".join(names[:at_most]) + more


@dataclass(frozen=True, eq=False)
class Source:
    """A voltage behind an impedance, on k nodes.

    Attributes:
        nodes: (k,) the nodes, as rows of `Feeder.nodes`.
        voltage_pu: (k,) the complex open-circuit voltages in p.u.
        impedance_ohm: (k, k) the complex impedance in ohms; zero for an ideal source.
    """

    nodes: NDArray
    voltage_pu: NDArray
    impedance_ohm: NDArray


@dataclass(frozen=True, eq=False)
class Feeder:
    """A network of N nodes, each one phase of a bus, with L injections. `load_feeder` makes one.

    An injection is one leg of a load, generator, PV system or battery. It lies between two nodes,
    or between a node and ground, which has the number -1.

    Attributes:
        name: The name of the circuit or net.
        nodes: N rows with the columns `bus`, `phase`, `base_v` (line to ground, in volts) and the
            coordinates `x` and `y` (NaN if unknown). OpenDSS's nodes 1, 2 and 3 are the phases
            "a", "b" and "c", and any other keeps its number.
        branches: The lines, switches, transformers, capacitors and reactors, each with its
            primitive admittance in siemens, its rating, its taps and its open conductors.
        source: The voltages that supply the feeder, each behind its impedance.
        injections: L rows with the columns `element`, `phase`, `node`, `return_node`, `sign` (1
            for a load, -1 if readings count supply as positive), the nominal `p_kw` and `q_kvar`
            (positive when consumed, whatever the sign) and `rated_kva`.
        balanced: Whether each bus is one node, phase "a", that carries the power of all three
            phases. The admittances are then three times those of one phase.
        aliases: For each other name by which readings may call an element, its own name.
        notes: What the reader assumed, left out or found dead.
        switches: For each named switch on a branch, the terminals that it opens.
        master_file: What an export has to know of an OpenDSS model, or None for any other.
    """

    name: str
    nodes: pd.DataFrame = field(repr=False)
    branches: tuple[Branch, ...] = field(repr=False)
    source: Source = field(repr=False)
    injections: pd.DataFrame = field(repr=False)
    balanced: bool = False
    aliases: Mapping[str, str] = field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)
    switches: Mapping[str, Switch] = field(default_factory=dict, repr=False)
    master_file: "MasterFile | None" = field(default=None, repr=False)

    @cached_property
    def nominal_kva(self) -> NDArray:
        """(L,) complex power in kVA that each injection consumes in the nominal state."""
        return self.injections["p_kw"].to_numpy() + 1j * self.injections["q_kvar"].to_numpy()

    @cached_property
    def base_v(self) -> NDArray:
        """(N,) line-to-ground base voltage in volts."""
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
    def _ends(self) -> pd.DataFrame:
        """Like `conductors`, with the grounded ones too, and each one's place in its terminal."""
        terminals, width = np.reshape([b.nodes.shape for b in self.branches], (-1, 2)).astype(int).T
        branch, place = _enumerate_groups(terminals * width)
        terminal, wire = np.divmod(place, width[branch])
        node = np.concatenate([np.zeros(0, int), *(b.nodes.ravel() for b in self.branches)])
        return pd.DataFrame({"branch": branch, "terminal": terminal, "node": node, "wire": wire})

    @cached_property
    def _primitives_s(self) -> sparse.coo_array:
        """The block diagonal of the present primitive admittances, over the rows of `_ends`."""
        sizes = np.bincount(self._ends["branch"].to_numpy(), minlength=len(self.branches))
        branch, place = _enumerate_groups(sizes**2)
        row, column = (np.cumsum(sizes) - sizes)[branch] + np.divmod(place, sizes[branch])
        blocks = (b.present_admittance_s.ravel() for b in self.branches)
        values = np.concatenate([np.zeros(0, complex), *blocks])
        return sparse.coo_array((values, (row, column)), shape=(sizes.sum(), sizes.sum()))

    @cached_property
    def conductors(self) -> pd.DataFrame:
        """A row for each ungrounded conductor of each branch terminal: branch, terminal, node."""
        ends = self._ends
        return ends[ends["node"] != GROUND].drop(columns="wire").reset_index(drop=True)

    @cached_property
    def conductor_admittance(self) -> sparse.csr_array:
        """(conductors, N): takes node voltages in p.u. to the entering currents in kVA per p.u."""
        branch, node = self._ends["branch"].to_numpy(), self._ends["node"].to_numpy()
        (row, column), siemens = self._primitives_s.coords, self._primitives_s.data.copy()
        wired = node != GROUND
        live, dead = wired & self.live[node], wired & ~self.live[node]
        # A dead conductor beside live ones reads 0 V but is not earthed: it must carry no current.
        entry_branch = branch[row]
        for k in np.unique(entry_branch[live[row] & dead[column] & (siemens != 0)]):
            entries = slice(*np.searchsorted(entry_branch, [k, k + 1]))
            ends = slice(*np.searchsorted(branch, [k, k + 1]))
            siemens[entries] = disconnect(self.branches[k].present_admittance_s, dead[ends]).ravel()
        kept = wired[row] & wired[column] & (siemens != 0)
        row, column, siemens = row[kept], column[kept], siemens[kept]
        per_unit = siemens * self.base_v[node[row]] * self.base_v[node[column]] / 1000
        place = (np.cumsum(wired)[row] - 1, node[column])
        return sparse.csr_array((per_unit, place), shape=(wired.sum(), len(self.nodes)))

    @cached_property
    def admittance(self) -> sparse.csr_array:
        """(N, N) admittance of the branches, without source or loads, in kVA per p.u. squared."""
        node = self.conductors["node"].to_numpy()
        shape = (len(self.nodes), len(node))
        gather = sparse.csr_array((np.ones(len(node)), (node, np.arange(len(node)))), shape=shape)
        return gather @ self.conductor_admittance

    @cached_property
    def _reach(self) -> tuple[NDArray, NDArray, NDArray]:
        """(N,) each: whether the source drives a node, whether it is live, and its `island`."""
        branch, node, wire = (self._ends[name].to_numpy() for name in ("branch", "node", "wire"))
        coupled = self._primitives_s.data != 0
        row, column = (index[coupled] for index in self._primitives_s.coords)
        wound = np.array([b.has_windings for b in self.branches], bool)[branch]
        capacitor = np.array([b.name.startswith("capacitor.") for b in self.branches], bool)[branch]
        wired = (node[row] != GROUND) & (node[column] != GROUND)
        along = ~wound[row] & (wire[row] == wire[column])

        def islands(entries: NDArray, *pairs: NDArray) -> NDArray:
            edges = np.column_stack([(node[row[entries]], node[column[entries]]), *pairs])
            graph = sparse.coo_array((np.ones(edges.shape[1]), edges), shape=(len(self.nodes),) * 2)
            return connected_components(graph, directed=False)[1]

        def reached(island: NDArray, start: NDArray) -> NDArray:
            return np.isin(island, island[start[start != GROUND]])

        # A winding is energised through its phases, never through its neutral alone.
        numbered = np.append(~self.nodes["phase"].isin(PHASES), False)  # GROUND indexes the last
        is_last_wire = np.append(wire[1:] == 0, True)[: len(wire)]
        neutral = np.isin(node, node[wound & is_last_wire & numbered[node]])
        through = wound[row] & ~neutral[row] & ~neutral[column]
        deltas = []
        if self.has_open_phase:  # which a load between phases feeds back
            ends = self.injections[["node", "return_node"]].to_numpy(int)
            deltas = list(ends[(ends != GROUND).all(axis=1) & ~numbered[ends].any(axis=1)])
        island = islands(wired & (along | through), *deltas)
        driven = reached(island, self.source.nodes)
        earthing = along & ~capacitor[row] & (node[column] == GROUND)
        earthed = np.concatenate([np.flatnonzero(numbered), node[row[earthing]]])
        beside = reached(islands(wired), self.source.nodes)
        return driven, driven | (reached(islands(wired & along), earthed) & beside), island

    @property
    def island(self) -> NDArray:
        """(N,) a number that nodes share if a voltage at one would energise the others."""
        return self._reach[2]

    @cached_property
    def live(self) -> NDArray:
        """(N,) whether a node is energised.

        A phase needs a path to the source along wires and through windings. For a neutral, or any
        other earthed wire, it is enough to run beside a live one.
        """
        return self._reach[1]

    @cached_property
    def has_open_phase(self) -> bool:
        """Whether some branch is closed in only some of its phases."""
        return any(branch.has_open_phase for branch in self.branches if branch.gaps)

    @cached_property
    def _has_voltage(self) -> NDArray:
        touches = abs(self.incidence)
        return (touches @ (1.0 * self._reach[0]) > 0) & (touches @ (1.0 * ~self.live) == 0)

    @cached_property
    def starved(self) -> NDArray:
        """(L,) whether an injection is fed only in series with others, for an open phase."""
        if not self.has_open_phase:
            return np.zeros(len(self.injections), bool)
        return starved_legs(self, self._has_voltage)

    @cached_property
    def supplied(self) -> NDArray:
        """(L,) whether an injection has its voltage across it. The others have no power."""
        return self._has_voltage & ~self.starved

    def _repr_html_(self) -> str:
        from dsse_lib.reporting.summaries import feeder_html

        return feeder_html(self)

    def plot(
        self,
        what: str = "map",
        phase: str = "",
        *,
        limits: tuple[float, float] | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the voltages of the nominal state.

        Args:
            what: "map" draws the feeder on its coordinates, and "profile" draws each voltage
                against the number of branches between it and the source.
            phase: The one phase to draw, such as "a". By default all are drawn.
            limits: The lowest and the highest allowed voltage in p.u., to mark in the figure.
            ax: The matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        from dsse_lib.reporting.voltage_plots import plot_feeder

        return plot_feeder(self, what, phase, limits, ax)

    def with_settings(self, settings: Mapping[Any, float]) -> "Feeder":
        """Move taps and switches. The feeder itself is not changed.

        Args:
            settings: The new value for each key `(element, quantity)`. A "tap" is a ratio in
                p.u., and "closed" is 0 or 1. A key may go on with a phase and then a side, as
                in `("line.l1", "closed", "b", "to")`.

        Returns:
            The feeder in that state.
        """
        return self._with_states(changed_branches(self, settings))

    def _with_states(self, moved: Mapping[int, Branch]) -> "Feeder":
        """Return the feeder with the branches at these positions in other states."""
        if not moved:
            return self
        branches = list(self.branches)
        for k, branch in moved.items():
            branches[k] = branch
        switched = any(branches[k].gaps != self.branches[k].gaps for k in moved)
        changed = replace(self, branches=tuple(branches))
        unchanged = ["nominal_kva", "base_v", "branch_index", "incidence", "_ends", "conductors"]
        unchanged += [] if switched else ["_reach", "has_open_phase", "_has_voltage", "starved"]
        vars(changed).update({name: vars(self)[name] for name in unchanged if name in vars(self)})
        return changed


def _enumerate_groups(sizes: NDArray) -> tuple[NDArray, NDArray]:
    """Return the group of each item and its place in it, for consecutive groups of these sizes."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    return group, np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group]
