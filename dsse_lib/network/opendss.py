"""Read an OpenDSS model: the engine's own primitive admittances, and one snapshot's powers."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from dsse_lib.errors import ConvergenceError, InputError
from dsse_lib.network.dss_script import Script, run_script
from dsse_lib.network.feeder import (
    GROUND,
    INJECTION_COLUMNS,
    Branch,
    Feeder,
    Source,
    check_size,
    name_some,
)

_BRANCHES = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault")
_INJECTION_SIGNS = {"load": 1, "generator": -1, "pvsystem": -1, "storage": -1}
_REFUSED = (
    *("isource", "vccs", "upfc", "indmach012", "vsconverter"),
    *("gicsource", "gicline", "gictransformer"),
)
_PHASES = {"1": "a", "2": "b", "3": "c"}
_PHASE_PAIRS = {"ab": "ab", "ba": "ab", "bc": "bc", "cb": "bc", "ca": "ca", "ac": "ca"}


def read_opendss(path: Path) -> Feeder:
    """Return the feeder of a master file, in the state of one snapshot under its own controls."""
    with run_script(path) as script:
        engine = script.engine
        if refused := [name for kind in _REFUSED for name in _each(engine, kind)]:
            raise InputError(
                f"{path}: {name_some(refused)} cannot be modelled. Replace each with a load or a "
                "generator of the same power, or disable it."
            )
        engine.Text.Command("makebuslist")
        check_size(engine.Circuit.NumNodes(), str(path))
        _solve_snapshot(script, path)

        order = [name.lower() for name in engine.Circuit.YNodeOrder()]
        names = [name.lower() for name in engine.Circuit.AllNodeNames()]
        number = {name: k for k, name in enumerate(names)}
        node_of = np.array([GROUND, *(number[name] for name in order)])  # by the engine's number
        nodes = pd.DataFrame([name.rsplit(".", 1) for name in names], columns=["bus", "phase"])
        nodes["phase"] = nodes["phase"].replace(_PHASES)
        buses = _buses(script).loc[nodes["bus"]].reset_index(drop=True)
        nodes = nodes.join(buses)

        source_nodes, source_v, impedance_ohm = _source(engine, node_of, path)
        injections = _injections(engine, node_of, nodes["phase"].tolist())
        branches, rated_v = _branches(engine, node_of)
        branches += _disabled_branches(script, number)
        rated_v = dict(zip(source_nodes, _rated_source_v(engine), strict=True)) | rated_v
        name = engine.Circuit.Name()

    # Which nodes are dead does not depend on the bases, but their bases depend on it.
    source = Source(source_nodes, source_v, impedance_ohm)
    feeder = Feeder(name, nodes, tuple(branches), source, injections)
    base_v = _complete_bases(feeder, rated_v, script.notes)
    return replace(
        feeder,
        nodes=nodes.assign(base_v=base_v),
        source=replace(source, voltage_pu=source_v / base_v[source_nodes]),
        notes=tuple(dict.fromkeys(script.notes)),
    )


def _each(engine: Any, kind: str, enabled: bool = True) -> Iterator[str]:
    """Make each element of a class the active one in turn, and yield its name."""
    engine.Circuit.SetActiveClass(kind)
    more = engine.ActiveClass.First()
    while more:
        if engine.CktElement.Enabled() == enabled:
            yield engine.CktElement.Name().lower()
        more = engine.ActiveClass.Next()


def _complex(pairs: list[float]) -> NDArray:
    return np.array(pairs, float).view(complex)


def _primitive_admittance(engine: Any) -> NDArray:
    values = _complex(engine.CktElement.YPrim())
    size = round(len(values) ** 0.5)
    return values.reshape(size, size).T


def _solve_snapshot(script: Script, path: Path) -> None:
    solution = script.engine.Solution
    solution.MaxIterations(max(solution.MaxIterations(), 200))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), 200))
    if not script.solve():
        script.notes.append("The controls did not come to rest: their last state is the nominal.")
    converged = solution.Converged()
    script.engine.Text.Command("set controlmode=off tolerance=1e-9 maxiterations=100")
    script.solve()  # may stop short of this tolerance, on rounding noise
    if not converged or not np.isfinite(script.engine.Circuit.AllBusVMag()).all():
        raise ConvergenceError(
            f"{path}: OpenDSS finds no solution for this model. Check the units of its loads and "
            "lengths, and that every section has a path to ground."
        )


def _buses(script: Script) -> pd.DataFrame:
    engine, rows = script.engine, {}
    for k, name in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(k)
        place = (engine.Bus.X(), engine.Bus.Y()) if engine.Bus.Coorddefined() else (np.nan, np.nan)
        place = script.coordinates.get(name.lower(), place)
        rows[name.lower()] = (1000 * engine.Bus.kVBase(), *place)
    return pd.DataFrame(rows.values(), index=list(rows), columns=["base_v", "x", "y"])


def _source(engine: Any, node_of: NDArray, path: Path) -> tuple[NDArray, NDArray, NDArray]:
    """Return the nodes, open-circuit volts and impedance of all voltage sources together."""
    nodes: list[int] = []
    volts, impedances = [], []
    for name in _each(engine, "vsource"):
        own, returns = node_of[engine.CktElement.NodeRef()].reshape(2, -1)
        if (returns != GROUND).any() or GROUND in own or set(own) & set(nodes):
            raise InputError(
                f"{path}: {name} cannot be modelled. A source must lie between ground and nodes "
                "of its own: remove its Bus2, or connect it through a short line."
            )
        k = len(own)
        impedance = np.linalg.inv(_primitive_admittance(engine)[:k, :k])
        current = _complex(engine.CktElement.Currents())[:k]
        nodes.extend(own)
        volts.append(_complex(engine.CktElement.Voltages())[:k] - impedance @ current)
        impedances.append(impedance)
    if not nodes:
        raise InputError(f"{path}: every voltage source is disabled. Enable one.")
    return np.array(nodes), np.concatenate(volts), block_diag(*impedances)


def _rated_source_v(engine: Any) -> Iterator[float]:
    for source in engine.Vsources:
        phases = source.Phases()
        yield from [1000 * source.BasekV() / (np.sqrt(3) if phases > 1 else 1)] * phases


def _injections(engine: Any, node_of: NDArray, phase_of: list[str]) -> pd.DataFrame:
    rows, element, value = [], engine.CktElement, engine.Properties.Value
    for kind, sign in _INJECTION_SIGNS.items():
        for name in _each(engine, kind):
            nodes, k = node_of[element.NodeRef()], element.NumPhases()
            volts, amps = _complex(element.Voltages()), _complex(element.Currents())
            if value("conn").lower() in ("delta", "ll"):
                back = (np.arange(k) + 1) % len(nodes)
                amps = np.cumsum(amps)
            else:
                back = np.full(k, k)
            across = volts[:k] - volts[back]
            kva = across * np.conj(amps[:k]) / 1000
            if back[-1] == 0 and across.any():
                # The terminals do not show what circulates in a delta: share the power evenly.
                kva -= across * np.vdot(across, kva) / np.vdot(across, across)
            if kind == "load":
                written = complex(float(value("kw")), float(value("kvar"))) / k
                rated_kva = abs(written)
                if np.abs(across).max() < 1e-3:  # dead now, but a switch may yet supply it
                    kva[:] = written * engine.Solution.LoadMult()
            else:
                rated_kva = float(value("kva")) / k
            for start, end, power in zip(nodes[:k], nodes[back], kva, strict=True):
                if start == end:
                    continue
                if start == GROUND:
                    start, end = end, start
                ends = sorted((phase_of[n] for n in (start, end) if n != GROUND), key=str.isdigit)
                phase = _PHASE_PAIRS.get("".join(ends), ends[0])
                rows.append((name, phase, start, end, sign, power.real, power.imag, rated_kva))
    return pd.DataFrame(rows, columns=list(INJECTION_COLUMNS)).astype(INJECTION_COLUMNS)


def _branches(engine: Any, node_of: NDArray) -> tuple[list[Branch], dict[int, float]]:
    """Return the branches, and the rated line-to-ground volts at the nodes of transformers."""
    element, branches, opened = engine.CktElement, {}, []
    for kind in _BRANCHES:
        for name in _each(engine, kind):
            nodes = node_of[element.NodeRef()].reshape(element.NumTerminals(), -1)
            branches[name] = Branch(
                name, nodes, _primitive_admittance(engine), element.NormalAmps() or np.nan
            )
            if _is_open(engine, kind, len(nodes)):
                opened.append(name)

    tapped = {c.Transformer().lower(): c.TapWinding() - 1 for c in engine.RegControls}
    rated_v = {}
    for transformer in engine.Transformers:
        name = transformer.Name().lower()
        branch, phases, taps = branches[f"transformer.{name}"], element.NumPhases(), []
        for winding, nodes in enumerate(branch.nodes):
            transformer.Wdg(winding + 1)
            taps.append(transformer.Tap())
            line_to_line = phases > 1 or (transformer.IsDelta() and GROUND not in nodes)
            volts = 1000 * transformer.kV() / (np.sqrt(3) if line_to_line else 1)
            rated_v[nodes.max()] = volts
            if winding == 0:  # the engine's own rating allows for a standing overload
                amps = transformer.kVA() / transformer.kV() / (np.sqrt(3) if phases > 1 else 1)
        terminal = tapped.get(name, 1)
        branches[branch.name] = replace(
            branch, tap=taps[terminal], tap_terminal=terminal, rating_a=amps
        )

    for name in opened:
        engine.Circuit.SetActiveElement(name)
        _close(engine, name)
    for name, admittance_s in _rebuilt_admittances(engine, opened):
        was = branches[name]
        branches[name] = replace(
            was, admittance_s=admittance_s, closed=False, open_admittance_s=was.admittance_s
        )
    return list(branches.values()), rated_v


def _is_open(engine: Any, kind: str, terminals: int) -> bool:
    """Say whether the active branch has a terminal open on all phases, or no capacitor step on."""
    element = engine.CktElement
    if kind == "capacitor" and "1" not in engine.Properties.Value("states"):
        return True
    return any(
        element.IsOpen(terminal, 0)
        and all(element.IsOpen(terminal, phase + 1) for phase in range(element.NumPhases()))
        for terminal in range(1, terminals + 1)
    )


def _close(engine: Any, name: str) -> None:
    element = engine.CktElement
    for terminal in range(element.NumTerminals()):
        for conductor in range(element.NumConductors()):
            element.Close(terminal + 1, conductor + 1)
    if name.startswith("capacitor.") and "1" not in engine.Properties.Value("states"):
        engine.Capacitors.Name(name.partition(".")[2])
        engine.Capacitors.Close()


def _rebuilt_admittances(engine: Any, names: list[str]) -> Iterator[tuple[str, NDArray]]:
    if names:
        engine.Solution.BuildYMatrix(2, True)  # the whole matrix, with room for new nodes
    for name in names:
        engine.Circuit.SetActiveElement(name)
        yield name, _primitive_admittance(engine)


def _disabled_branches(script: Script, number: dict[str, int]) -> list[Branch]:
    """Return disabled lines and capacitors as open ones, which is what utilities mean by them."""
    engine, branches = script.engine, []
    kinds = (*_BRANCHES, *_INJECTION_SIGNS, *_REFUSED, "vsource")
    disabled = [name for kind in kinds for name in _each(engine, kind, enabled=False)]
    switched = [name for name in disabled if name.startswith(("line.", "capacitor."))]
    for name in switched:
        engine.Circuit.SetActiveElement(name)
        engine.CktElement.Enabled(True)
        _close(engine, name)
    for name, admittance_s in _rebuilt_admittances(engine, switched):
        buses = [bus.partition(".")[0].lower() for bus in engine.CktElement.BusNames()]
        numbers = np.reshape(engine.CktElement.NodeOrder(), (len(buses), -1))
        nodes = [
            [number.get(f"{bus}.{n}") if n else GROUND for n in row]
            for bus, row in zip(buses, numbers, strict=True)
        ]
        if not any(None in row for row in nodes):
            rating_a = engine.CktElement.NormalAmps() or np.nan
            branches.append(Branch(name, np.array(nodes), admittance_s, rating_a, closed=False))
            disabled.remove(name)
    if disabled:
        script.notes.append(f"Disabled in the model, so left out: {name_some(disabled)}.")
    return branches


def _complete_bases(feeder: Feeder, rated_v: dict[int, float], notes: list[str]) -> NDArray:
    """Give dead nodes, and those without a base, that of the voltage level they belong to."""
    bus, buses = pd.factorize(feeder.nodes["bus"])
    energised = np.isin(bus, bus[feeder.live])
    given = pd.Series(feeder.base_v).where(energised & (feeder.base_v > 0))
    if given.notna().all():
        return feeder.base_v
    ends = np.array([b.nodes.max(axis=1)[[0, -1]] for b in feeder.branches if not b.has_windings])
    ends = bus[ends[(ends != GROUND).all(axis=1)]] if len(ends) else np.zeros((0, 2), int)
    joined = sparse.coo_array((np.ones(len(ends)), ends.T), shape=(len(buses), len(buses)))
    level = connected_components(joined, directed=False)[1][bus]

    # A level takes the rating of the source, or else of its first transformer winding.
    rated = pd.Series(rated_v).drop(GROUND, errors="ignore")
    rated = rated.groupby(level[rated.index]).first()
    base_v = given.fillna(given.groupby(level).transform("first"))
    if base_v[energised].isna().any():
        notes.append("Voltage bases were missing: the source's and transformers' ratings are used.")
    base_v = base_v.fillna(pd.Series(level).map(rated))
    return base_v.fillna(base_v[feeder.source.nodes[0]]).to_numpy()
