"""Read an OpenDSS model: the engine's own primitive admittances, and one snapshot's powers."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import ConvergenceError, InputError
from dsse_lib.network.feeder import GROUND, Feeder, Source, check_size, name_some
from dsse_lib.network.opendss import injections
from dsse_lib.network.opendss.bases import complete_bases
from dsse_lib.network.opendss.branches import BRANCHES, present_gaps, read_branches
from dsse_lib.network.opendss.engine import as_complex, each, node_numbers, primitive_admittance
from dsse_lib.network.opendss.master_file import (
    OPENING_CONTROLS,
    MasterFile,
    read_impedances,
    read_steps_on,
    read_switched,
    read_vsources,
)
from dsse_lib.network.opendss.script import ONLY_WATCHING, Script, run_script
from dsse_lib.network.opendss.solving import EARTH, calculate_bases, settle
from dsse_lib.network.opendss.transformers import tap_of
from dsse_lib.network.restoring import UNSOLVED_NOTE, restored

_PHASES = {"1": "a", "2": "b", "3": "c"}
_REFUSED = ("upfc", "vsconverter", "gicsource", "gicline", "gictransformer")


def read_opendss(path: Path) -> tuple[Feeder, NDArray]:
    """Return the feeder of a master file, and OpenDSS's voltages (N,) in p.u.

    The feeder is in the state of one snapshot under the file's own controls.
    """
    with run_script(path) as script:
        engine, notes = script.engine, script.notes
        _solve_snapshot(script, path)
        number = {name.lower(): k for k, name in enumerate(engine.Circuit.AllNodeNames())}
        node_of, buses = node_numbers(engine, number), _buses(engine)
        solved_v = as_complex(engine.Circuit.AllBusVolts())
        source, source_rated_v = _source(engine, node_of, path)  # in volts, until bases are known
        legs = injections.read_legs(engine, node_of, _nodes(number)["phase"].tolist())
        kinds = (*BRANCHES, *injections.SIGNS, *injections.OTHER_SIGNS, *_REFUSED, "vsource")
        disabled = [name for kind in kinds for name in each(engine, kind, enabled=False)]

        vsources, switched = read_vsources(engine, node_of), read_switched(engine)
        branches, rated_v, disabled_wires = read_branches(engine, number)
        steps_on, impedances = read_steps_on(engine), read_impedances(engine)
        nodes = _nodes(number).join(buses, on="bus")
        places = nodes["bus"].map(script.coordinates).dropna()
        nodes.loc[places.index, ["x", "y"]] = np.reshape(places.tolist(), (-1, 2))
        solved_v = np.pad(solved_v, (0, len(nodes) - len(solved_v)))
        feeder = Feeder(engine.Circuit.Name(), nodes, tuple(branches), source, legs)
        left_out = [n for n in disabled if n not in feeder.branch_index and EARTH not in n]
        if left_out:
            notes.append(f"Disabled in the model, so left out: {name_some(left_out)}.")

        listed_kv = engine.Settings.VoltageBases() if script.has_bases else []
        listed_v = 1000 * np.array([kv for kv in listed_kv if kv > 0]) / np.sqrt(3)
        is_positive_sequence = engine.Settings.CktModel() == 1
        # Which nodes are dead does not depend on the bases, but their bases depend on it.
        base_v = complete_bases(feeder, solved_v, source_rated_v | rated_v, listed_v, notes)
        source = replace(source, voltage_pu=source.voltage_pu / base_v[source.nodes])
        feeder = replace(feeder, nodes=nodes.assign(base_v=base_v), source=source)
        feeder = _with_dead_sections(engine, feeder, number, solved_v, notes)

    if misfits := injections.misfits(feeder, legs, solved_v):
        notes.append(
            "The kV of these does not fit the voltage of their bus, so OpenDSS gives them another "
            f"power than is written: {name_some(misfits)}."
        )
    if is_positive_sequence:
        feeder = _balanced(feeder, notes)
    master_file = MasterFile(
        replace(feeder), vsources, disabled_wires, steps_on, switched, impedances
    )
    told = tuple(dict.fromkeys(script.all_notes()))
    return replace(feeder, notes=told, master_file=master_file), solved_v / base_v


def _solve_snapshot(script: Script, path: Path) -> None:
    engine = script.engine
    if refused := [name for kind in _REFUSED for name in each(engine, kind)]:
        raise InputError(
            f"{path}: {name_some(refused)} cannot be modelled. Replace each with a load or a "
            "generator of the same power, or disable it.",
            file=path,
            element=refused[0],
        )
    if not any(each(engine, "vsource")):
        raise InputError(f"{path}: every voltage source is disabled. Enable one.", file=path)
    for kind in ONLY_WATCHING:
        for _ in each(engine, kind):
            engine.CktElement.Enabled(False)
    engine.Text.Command("makebuslist")
    check_size(engine.Circuit.NumNodes(), str(path))
    engine.Circuit.SetActiveBusi(0)
    if script.has_bases and not engine.Bus.kVBase():  # listed, but never applied
        calculate_bases(engine)
    converged, at_rest = settle(engine)
    if not converged:
        raise ConvergenceError(
            f"{path}: OpenDSS finds no solution for this model. Check the units of its loads and "
            "lengths, and that every section has a path to ground.",
            file=path,
        )
    if not at_rest:
        script.notes.append("The controls did not come to rest: their last state is the nominal.")


def _nodes(number: dict[str, int]) -> pd.DataFrame:
    nodes = pd.DataFrame([name.rsplit(".", 1) for name in number], columns=["bus", "phase"])
    return nodes.assign(phase=nodes["phase"].replace(_PHASES))


def _buses(engine: Any) -> pd.DataFrame:
    rows = {}
    for k, name in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(k)
        place = (engine.Bus.X(), engine.Bus.Y()) if engine.Bus.Coorddefined() else (np.nan, np.nan)
        rows[name.lower()] = (1000 * engine.Bus.kVBase(), *place)
    return pd.DataFrame(rows.values(), index=list(rows), columns=["base_v", "x", "y"])


def _source(engine: Any, node_of: NDArray, path: Path) -> tuple[Source, dict[int, float]]:
    """Return all voltage sources as one, in volts, and the rated volts at its nodes."""
    element, parts, volts, rated_v = engine.CktElement, [], dict[int, complex](), dict[int, float]()
    for name in each(engine, "vsource"):
        own, returns = node_of[element.NodeRef()].reshape(2, -1)
        if (returns != GROUND).any() or GROUND in own:
            raise InputError(
                f"{path}: {name} cannot be modelled. A source must lie between ground and a bus: "
                "remove its Bus2.",
                file=path,
                element=name,
            )
        k = len(own)
        volts.update(zip(own.tolist(), as_complex(element.Voltages()), strict=False))
        admittance_s = primitive_admittance(engine)[:k, :k]
        parts.append((own.tolist(), admittance_s, as_complex(element.Currents())[:k]))
        rated = 1000 * float(engine.Properties.Value("basekv")) / (np.sqrt(3) if k > 1 else 1)
        rated_v |= dict.fromkeys(own.tolist(), rated)
    # Sources on the same nodes are in parallel: their admittances and currents add up.
    nodes = list(rated_v)
    total_s, total_a = np.zeros((len(nodes),) * 2, complex), np.zeros(len(nodes), complex)
    for own, admittance_s, amps in parts:
        places = [nodes.index(node) for node in own]
        np.add.at(total_s, np.ix_(places, places), admittance_s)
        np.add.at(total_a, places, amps)
    impedance_ohm = np.linalg.inv(total_s)
    open_circuit_v = np.array(list(volts.values())) - impedance_ohm @ total_a
    if np.abs(open_circuit_v).max() < 1e-3:
        raise InputError(
            f"{path}: the source gives no voltage. Check its BasekV and pu, and put "
            "`Set DefaultBaseFrequency` before `New Circuit`.",
            file=path,
        )
    return Source(np.array(nodes), open_circuit_v, impedance_ohm), rated_v


def _with_dead_sections(
    engine: Any, feeder: Feeder, number: dict[str, int], solved_v: NDArray, notes: list[str]
) -> Feeder:
    """Give what is dead the powers, taps and capacitor states that it has once it is switched on.

    Without a voltage, a load draws nothing and a regulator runs to its last step.
    """
    whole, restored_kva, settings = restored(feeder), None, {}
    if whole is not feeder and _solves_as(engine, whole):
        node_of = node_numbers(engine, known := dict(number))
        legs = injections.read_legs(engine, node_of, _nodes(known)["phase"].tolist())
        restored_kva = (legs["p_kw"] + 1j * legs["q_kvar"]).to_numpy()
        woken = np.append(whole.live & ~feeder.live, False)  # GROUND indexes the last
        for branch in feeder.branches:
            if branch.tap_changer and woken[branch.nodes[branch.tap_terminal]].any():
                settings[branch.name, "tap"] = tap_of(engine, branch)
        for name in {f"capacitor.{control.Capacitor().lower()}" for control in engine.CapControls}:
            if woken[feeder.branches[feeder.branch_index[name]].nodes].any():
                engine.Circuit.SetActiveElement(name)
                settings[name, "closed"] = not present_gaps(engine, name)
    elif whole is not feeder:
        notes.append(UNSOLVED_NOTE)
    legs = injections.settled(feeder, whole, solved_v, restored_kva, notes)
    return replace(feeder.with_settings(settings), injections=legs)


def _solves_as(engine: Any, feeder: Feeder) -> bool:
    """Open the feeder's gaps in an engine that has none, and return whether it then solves."""
    for kind in OPENING_CONTROLS:
        for _ in each(engine, kind):
            engine.CktElement.Enabled(False)
    for kind in BRANCHES:
        for name in each(engine, kind):
            if name not in feeder.branch_index:
                engine.CktElement.Enabled(False)
                continue
            branch = feeder.branches[feeder.branch_index[name]]
            for terminal, wire, _ in branch.gaps:
                engine.CktElement.Open(terminal + 1, wire + 1)
                if branch.loose[terminal].all():  # with any wire that was left out of a tie
                    engine.CktElement.Open(terminal + 1, 0)
    engine.YMatrix.SolutionInitialized(False)
    try:
        return settle(engine)[0]
    except engine.DSSException:
        return False


def _balanced(feeder: Feeder, notes: list[str]) -> Feeder:
    """Return a positive-sequence model with the power of all three phases on its one."""
    if (feeder.nodes["phase"] != "a").any():
        notes.append("CktModel=Positive is ignored, since the model has more than one phase.")
        return feeder

    def tripled(admittance_s: NDArray | None) -> Any:
        return None if admittance_s is None else 3 * admittance_s

    branches = []
    for branch in feeder.branches:
        curve, law = branch.tap_curve, branch.tap_changer
        branches.append(
            replace(
                branch,
                admittance_s=tripled(branch.admittance_s),
                untapped_admittance_s=tripled(branch.untapped_admittance_s),
                tap_curve=curve and replace(curve, admittances_s=3 * curve.admittances_s),
                tap_changer=law and replace(law, drop_ohm=law.drop_ohm / 3),
            )
        )
    legs = feeder.injections.copy()
    legs[["p_kw", "q_kvar", "rated_kva"]] *= 3
    notes.append("A positive-sequence model: its powers, and the readings', are of three phases.")
    source = replace(feeder.source, impedance_ohm=feeder.source.impedance_ohm / 3)
    return replace(feeder, branches=tuple(branches), source=source, injections=legs, balanced=True)
