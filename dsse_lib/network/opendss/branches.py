"""Read the branches of a solved circuit: each one's admittance when closed, and its gaps."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.network.branch import GROUND, Branch, Gap, disconnect
from dsse_lib.network.opendss.capacitors import add_capacitor_controls
from dsse_lib.network.opendss.engine import each, node_numbers, primitive_admittance
from dsse_lib.network.opendss.transformers import with_windings

_SWITCHED_BY_DISABLING = ("line", "transformer", "autotrans", "capacitor", "reactor")
BRANCHES = (*_SWITCHED_BY_DISABLING, "fault")


def read_branches(
    engine: Any, number: dict[str, int]
) -> tuple[list[Branch], dict[int, float], dict[str, NDArray]]:
    """Return the branches, transformers' rated volts to ground by node, and disabled ones' wires.

    A disabled branch is an open one, which is what utilities mean by it. `number` gains the nodes
    that only those have. The engine is left with every branch closed.
    """
    gaps: dict[str, list[Gap] | None] = {}
    for kind in BRANCHES:
        for name in each(engine, kind):
            if name in gaps:
                raise InputError(
                    f"The model has two elements called {name}. Rename one of them.", element=name
                )
            gaps[name] = present_gaps(engine, name)
    disabled = [n for k in _SWITCHED_BY_DISABLING for n in each(engine, k, False) if n not in gaps]
    to_close = [*(name for name, own in gaps.items() if own), *disabled]
    for name in to_close:
        _close(engine, name)
    if to_close:
        engine.Solution.BuildYMatrix(2, True)  # the whole matrix, with room for new nodes

    known = dict(number)
    node_of, element, branches = node_numbers(engine, known), engine.CktElement, {}
    for kind in BRANCHES:
        for name in each(engine, kind):
            nodes = node_of[element.NodeRef()].reshape(element.NumTerminals(), -1)
            rating_a = element.NormalAmps() or np.nan
            of_line = _line_fields(engine) if kind == "line" else {}
            branches[name] = Branch(name, nodes, primitive_admittance(engine), rating_a, **of_line)
    rated_v = with_windings(engine, branches)
    add_capacitor_controls(engine, branches)
    wires: dict[str, NDArray] = {}
    if disabled:
        renumbered, wires = _keep_needed_nodes(branches, disabled, list(known), number)
        rated_v = {renumbered[node]: volts for node, volts in rated_v.items()}
    for name in filter(branches.__contains__, to_close):
        branch = branches[name]
        every_wire = (Gap(*place) for place in np.ndindex(branch.nodes.shape))
        branches[name] = branch.filed_with(gaps.get(name) or every_wire)
    return [branches[name] for name in [*gaps, *disabled] if name in branches], rated_v, wires


def _line_fields(engine: Any) -> dict[str, Any]:
    code, geometry, switch = map(engine.Properties.Value, ("linecode", "geometry", "switch"))
    return {"line_code": (code or geometry).lower(), "is_switch": switch.lower() in ("yes", "true")}


def present_gaps(engine: Any, name: str) -> list[Gap]:
    """Return the active branch's open conductors: all, of a capacitor with no step on."""
    element = engine.CktElement
    is_off = name.startswith("capacitor.") and "1" not in engine.Properties.Value("states")
    return [
        Gap(terminal, wire)
        for terminal in range(element.NumTerminals())
        if is_off or element.IsOpen(terminal + 1, 0)
        for wire in range(element.NumConductors())
        if is_off or element.IsOpen(terminal + 1, wire + 1)
    ]


def _close(engine: Any, name: str) -> None:
    engine.Circuit.SetActiveElement(name)
    element = engine.CktElement
    element.Enabled(True)
    for terminal in range(element.NumTerminals()):
        for conductor in range(element.NumConductors()):
            element.Close(terminal + 1, conductor + 1)
    if name.startswith("capacitor.") and "1" not in engine.Properties.Value("states"):
        engine.Capacitors.Name(name.partition(".")[2])
        engine.Capacitors.Close()


def _keep_needed_nodes(
    branches: dict[str, Branch], disabled: list[str], names: list[str], number: dict[str, int]
) -> tuple[NDArray, dict[str, NDArray]]:
    """Add the disabled branches' own nodes to `number`. Return each name's, and the wires kept.

    A three-phase tie often joins single-phase buses. Its wires that lead nowhere are left out.
    """
    buses = {name.rpartition(".")[0] for name in number}
    uses = Counter(node for name in disabled for node in set(branches[name].nodes.ravel()))
    spare = [
        node
        for node in range(len(number), len(names))
        if uses[node] == 1 and names[node].rpartition(".")[0] in buses
    ]
    renumbered = np.append(np.arange(len(names)), GROUND)  # GROUND indexes the last
    kept_wires: dict[str, Any] = {}
    for name in disabled:
        branch = branches.pop(name)
        wires = ~np.isin(branch.nodes, spare).any(axis=0) | (not name.startswith("line."))
        if not wires.any():
            continue
        nodes, kept = branch.nodes[:, wires], np.tile(wires, len(branch.nodes))
        for node in nodes[nodes != GROUND]:
            renumbered[node] = number.setdefault(names[node], len(number))
        admittance_s = branch.admittance_s
        if not kept.all():
            admittance_s = disconnect(admittance_s, ~kept)[np.ix_(kept, kept)]
        branches[name] = replace(branch, nodes=renumbered[nodes], admittance_s=admittance_s)
        kept_wires[name] = wires
    return renumbered, kept_wires
