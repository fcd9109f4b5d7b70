"""Where single-phase customers hang on a bus with several phases, and moving them to another."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dsse_lib.network.feeder import GROUND, Feeder
from dsse_lib.network.neutrals import neutrals_of
from dsse_lib.network.topology import Tree


@dataclass(frozen=True, eq=False)
class Service:
    """A load or generator between one phase and its return, or a single-phase lateral.

    It hangs on `phase` of `bus`, whose phase wires are `wires`. A lateral begins with `branches`
    and has the `nodes` behind them. Its `elements` can only move together.
    """

    bus: str
    phase: str
    wires: Mapping[str, int]
    return_node: int
    elements: tuple[str, ...]
    legs: NDArray
    branches: tuple[int, ...]
    nodes: NDArray


def services_of(feeder: Feeder) -> dict[str, Service]:
    """Return the service of each load and generator that could be on another phase."""
    tree, neutrals, phase = Tree(feeder), neutrals_of(feeder), feeder.nodes["phase"].to_numpy()
    wires: dict[int, dict[str, int]] = {}
    for node in np.flatnonzero(neutrals.is_phase).tolist():
        wires.setdefault(tree.bus[node], {})[phase[node]] = node

    def has_phases(bus: int) -> bool:  # the halves of a centre-tapped winding are none
        turns = np.exp(1j * np.angle(neutrals.no_load_pu[list(wires.get(bus, {}).values())]))
        return bool((np.abs((turns * np.conj(turns[:1])).real + 0.5) < 0.3).any())

    legs, names = feeder.injections, feeder.injections["element"].to_numpy()
    ends, found = legs[["node", "return_node"]].to_numpy(int), dict[str, Service]()
    for element, own in legs.groupby("element", sort=False).indices.items():
        bus, branches, nodes = tree.bus[ends[own].max()], list[int](), np.zeros(0, int)
        touched = ends[own].ravel()
        if element in found or (len(own) > 1 and has_phases(bus)):
            continue
        while bus >= 0 and not has_phases(bus):
            head, bus = bus, tree.parent[bus]
        if bus >= 0 and bus != tree.bus[ends[own].max()]:
            branches, is_behind = tree.feeding.get(head, []), tree.is_behind(tree.bus, head)
            nodes, own = np.flatnonzero(is_behind), np.flatnonzero(is_behind[ends.max(axis=1)])
            touched = np.concatenate([own[:0], *(feeder.branches[k].nodes.flat for k in branches)])
        hung = [name for name, node in wires.get(bus, {}).items() if node in touched]
        if len(hung) == 1:
            node = wires[bus][hung[0]]
            back = neutrals.of_node[node] if neutrals.of_node[node] in touched else GROUND
            elements, name = tuple(dict.fromkeys(names[own])), feeder.nodes["bus"].iat[node]
            service = Service(name, hung[0], wires[bus], back, elements, own, (*branches,), nodes)
            found |= dict.fromkeys(elements, service)
    return found


def rephased(feeder: Feeder, moves: Mapping[Service, str]) -> tuple[Feeder, dict[str, dict]]:
    """Return the feeder with services on other phases, and by element the phases' new names.

    The nodes keep their numbers. Those of a lateral take its new phase's name, as far as a
    transformer to another voltage.
    """
    branches, phase = list(feeder.branches), feeder.nodes["phase"].to_numpy().copy()
    bus, legs = feeder.nodes["bus"].to_numpy(), feeder.injections.copy()
    ends, renamed = legs[["node", "return_node"]].to_numpy(int).copy(), dict[str, dict]()
    for service, new in moves.items():
        was, now, behind = service.wires[service.phase], service.wires[new], service.nodes
        own = behind[np.isclose(feeder.base_v[behind], feeder.base_v[was], rtol=0.2)]
        own = own[(phase[own] == service.phase) & ~np.isin(bus[own], bus[own][phase[own] == new])]
        phase[own], moved = new, np.isin(ends[service.legs], [was, *own]).any(axis=1)
        ends[service.legs] = np.where(ends[service.legs] == was, now, ends[service.legs])
        for k in service.branches:
            nodes = branches[k].nodes
            branches[k] = replace(branches[k], nodes=np.where(nodes == was, now, nodes))
        legs.iloc[service.legs[moved], legs.columns.get_loc("phase")] = new
        on_them = feeder.conductors["branch"][feeder.conductors["node"].isin(own)]
        names = [branches[k].name for k in {*service.branches, *on_them}]
        names += [f"bus.{name}".lower() for name in bus[own]]
        names += [*legs["element"].iloc[service.legs[moved]]]
        renamed |= {name: {service.phase: new, f"{service.phase}n": f"{new}n"} for name in names}
    legs[["node", "return_node"]] = ends
    nodes = feeder.nodes.assign(phase=phase)
    return replace(feeder, nodes=nodes, branches=tuple(branches), injections=legs), renamed
