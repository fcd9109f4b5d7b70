"""Where on the feeder a reading's element and phase are, and what it measures there.

Every reading is a weighted sum of terms in the *phasors* of a solved state: the N node voltages,
then the currents through the L injections, then the currents into the branch conductors.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.network.feeder import GROUND, Feeder
from dsse_lib.network.power_flow import solver_of
from dsse_lib.readings.table import SETTINGS

Key = tuple[str, str, str]  # element, phase, quantity
Phasor = tuple[tuple[int, complex], ...]  # a linear combination: (position, coefficient) pairs
_TURN = {"a": 1.0, "b": np.exp(-2j * np.pi / 3), "c": np.exp(2j * np.pi / 3)}


@dataclass(frozen=True)
class Location:
    """What one reading measures: `weight` times the sum of its terms."""

    kind: str  # "power" (entries of x), "flow", "magnitude", "angle" or "setting"
    terms: tuple  # positions in x, (voltage, current) pairs of phasors, or phasors
    weight: complex = 1.0  # the real part is taken, so -1j picks reactive power
    size: float = 1.0  # a typical magnitude, in the reading's unit
    bus: str = ""


class _Directory:
    """Plain look-up tables of a feeder; DataFrames are too slow to ask once per reading."""

    def __init__(self, feeder: Feeder) -> None:
        nodes, injections = feeder.nodes, feeder.injections
        self.bus, self.phase = nodes["bus"].tolist(), nodes["phase"].tolist()
        self.nodes_of: dict[str, list[int]] = {}
        for node, bus in enumerate(self.bus):
            self.nodes_of.setdefault(f"bus.{bus}".lower(), []).append(node)
        self.nodes_of["source"] = feeder.source.nodes.tolist()
        self.legs = list(injections.itertuples(index=False))
        self.legs_of: dict[str, list[int]] = {}
        for k, leg in enumerate(self.legs):
            self.legs_of.setdefault(leg.element, []).append(k)
        self.total_kva = float(injections["rated_kva"].sum()) or 1.0


_DIRECTORIES: WeakKeyDictionary[Feeder, _Directory] = WeakKeyDictionary()


def _directory(feeder: Feeder) -> _Directory:
    if feeder not in _DIRECTORIES:
        _DIRECTORIES[feeder] = _Directory(feeder)
    return _DIRECTORIES[feeder]


def element_names(feeder: Feeder) -> set[str]:
    """Return every name by which a reading can refer to an element of the feeder."""
    directory = _directory(feeder)
    return {*directory.nodes_of, *directory.legs_of, *feeder.branch_index, *feeder.aliases}


def locate(feeder: Feeder, element: str, phase: str, quantity: str) -> Location:
    """Return what a reading measures, or raise an InputError that says why it cannot be placed.

    A voltage or current with no phase is the mean over the element's phases. On a balanced feeder
    a power with a phase is a third of the total.
    """
    directory = _directory(feeder)
    element = feeder.aliases.get(element, element)
    if element in directory.legs_of:
        legs = directory.legs_of[element]
        nodes = directory.nodes_of[f"bus.{directory.bus[directory.legs[legs[0]].node]}".lower()]
    elif element in feeder.branch_index:
        legs = []
        nodes = [n for n in feeder.branches[feeder.branch_index[element]].nodes[0] if n != GROUND]
    elif element in directory.nodes_of:
        legs, nodes = [], directory.nodes_of[element]
    else:
        hint = did_you_mean(element, element_names(feeder))
        raise InputError(f"The feeder has no element {element!r}.{hint}")
    if quantity in SETTINGS:
        tappable = element.startswith("transformer.") or quantity == "closed"
        if element not in feeder.branch_index or not tappable:
            raise InputError(
                f"{element} cannot report {quantity!r}: a transformer has a tap, and a line, "
                "transformer or capacitor can be closed."
            )
        return Location("setting", ())
    if quantity in ("vm_v", "vm_pu", "va_deg"):
        return _voltage(feeder, element, phase, quantity, nodes, legs)
    if element.startswith("bus."):
        if quantity == "i_a":
            raise InputError(f"{element} has no current; name the line or load that carries it.")
        legs = [k for k, leg in enumerate(directory.legs) if leg.node in nodes]
        if not legs:
            raise InputError(f"{element} has no load or generator to which {quantity} can belong.")
    if legs:
        return _injection(feeder, element, phase, quantity, legs)
    return _flow(feeder, element, phase, quantity, nodes)


def _lacks(element: str, phase: str, phases: list[str]) -> InputError:
    return InputError(
        f"{element} has no phase {phase!r}. Use {', '.join(map(repr, dict.fromkeys(phases)))}, "
        "or leave the phase empty for the whole element."
    )


def _pick(feeder: Feeder, element: str, phase: str, phases: list[str]) -> list[int]:
    """Return the positions in `phases` that a reading on `phase` covers."""
    if not phase or (feeder.balanced and phase in _TURN):
        return list(range(len(phases)))
    picked = [k for k, name in enumerate(phases) if sorted(name) == sorted(phase)]
    if not picked:
        raise _lacks(element, phase, phases)
    return picked


def _voltage(
    feeder: Feeder, element: str, phase: str, quantity: str, nodes: list[int], legs: list[int]
) -> Location:
    directory = _directory(feeder)
    at = {directory.phase[node]: (node, 1.0) for node in nodes}
    if feeder.balanced:
        at = {name: (nodes[0], turn) for name, turn in _TURN.items()}
    phasors: list[Phasor]
    if phase in at:
        phasors = [(at[phase],)]
    elif len(phase) == 2 and phase[0] != phase[1] and set(phase) <= set(at):
        node, turn = at[phase[1]]
        phasors = [(at[phase[0]], (node, -turn))]
    elif phase:
        raise _lacks(element, phase, list(at))
    elif legs:
        ends = [(directory.legs[k].node, directory.legs[k].return_node) for k in legs]
        phasors = [((m, 1.0),) if n == GROUND else ((m, 1.0), (n, -1.0)) for m, n in ends]
    else:
        phasors = [((n, 1.0),) for n in nodes if directory.phase[n] in _TURN] or [((nodes[0], 1),)]
    bus = directory.bus[nodes[0]]
    if quantity == "va_deg":
        return Location("angle", tuple(phasors[:1]), 180 / np.pi, 30.0, bus)
    span = 1.0  # the nominal voltage across the phasor: to ground, between phases or split-phase
    if len(phasors[0]) == 2:
        no_load_pu = solver_of(feeder).no_load_pu
        across = abs(sum(turn * no_load_pu[node] for node, turn in phasors[0]))
        ratio = across / max(abs(no_load_pu[phasors[0][0][0]]), 1e-9)
        span = min((1.0, np.sqrt(3), 2.0), key=lambda candidate: abs(candidate - ratio))
    unit = feeder.base_v[nodes[0]] if quantity == "vm_v" else 1 / span
    return Location("magnitude", tuple(phasors), unit / len(phasors), unit * span, bus)


def _amperes(feeder: Feeder, node: int) -> float:
    """Return the amperes in a conductor per kVA/p.u. of current."""
    return 1000 / feeder.base_v[node] / (3 if feeder.balanced else 1)


def _injection(
    feeder: Feeder, element: str, phase: str, quantity: str, legs: list[int]
) -> Location:
    directory = _directory(feeder)
    phases = [directory.legs[k].phase for k in legs]
    legs = [legs[k] for k in _pick(feeder, element, phase, phases)]
    first = directory.legs[legs[0]]
    kva = sum(directory.legs[k].rated_kva for k in legs) or 1e-3 * directory.total_kva
    bus = directory.bus[first.node]
    if quantity == "i_a":
        weight = _amperes(feeder, first.node) / len(legs)
        currents = tuple(((len(feeder.nodes) + k, 1.0),) for k in legs)
        return Location("magnitude", currents, weight, weight * kva, bus)
    weight = 1 if element.startswith("bus.") else first.sign  # a bus reports its net consumption
    weight /= 3 if feeder.balanced and phase else 1
    offset = len(directory.legs) if quantity == "q_kvar" else 0
    return Location("power", tuple(offset + k for k in legs), weight, abs(weight) * kva, bus)


def _flow(feeder: Feeder, element: str, phase: str, quantity: str, nodes: list[int]) -> Location:
    directory = _directory(feeder)
    n_nodes, conductors = len(feeder.nodes), feeder.conductors
    first_conductor = n_nodes + len(directory.legs)
    currents: list[Phasor] = []
    if element == "source":
        for node in nodes:
            leaving = np.flatnonzero(conductors["node"].to_numpy() == node) + first_conductor
            legs = feeder.incidence[:, [node]].tocoo()
            drawn = zip(legs.row + n_nodes, legs.data, strict=True)
            currents.append((*((k, 1.0) for k in leaving.tolist()), *drawn))
    else:
        start = np.searchsorted(conductors["branch"].to_numpy(), feeder.branch_index[element])
        currents = [((first_conductor + int(start) + k, 1.0),) for k in range(len(nodes))]
    phases = [directory.phase[node] for node in nodes]
    picked = _pick(feeder, element, phase, phases)
    kva = 0.1 * directory.total_kva
    bus = directory.bus[nodes[0]]
    if quantity == "i_a":
        picked = [k for k in picked if phases[k] in _TURN] or picked
        unit = _amperes(feeder, nodes[0])
        terms = tuple(currents[k] for k in picked)
        return Location("magnitude", terms, unit / len(picked), unit * kva, bus)
    weight = (1 if quantity == "p_kw" else -1j) / (3 if feeder.balanced and phase else 1)
    return Location(
        "flow", tuple((((nodes[k], 1.0),), currents[k]) for k in picked), weight, kva, bus
    )
