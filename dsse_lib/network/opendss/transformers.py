"""What a transformer has beyond its admittance: windings, taps, and a regulator's control."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dsse_lib.network.branch import GROUND, Branch, TapChanger, TapCurve
from dsse_lib.network.opendss.engine import each
from dsse_lib.network.opendss.syntax import items

_CURVE_RATIOS = np.linspace(0.5, 1.5, 101)


class _Winding(NamedTuple):
    kv: float
    kva: float
    tap: float
    is_delta: bool
    earthing_s: complex


def with_windings(engine: Any, branches: dict[str, Branch]) -> dict[int, float]:
    """Complete the transformers among `branches`; return the rated volts to ground by node."""
    controls = {
        c.Transformer().lower(): (c.TapWinding() - 1, _law(engine)) for c in engine.RegControls
    }
    rated_v = {}
    for kind in ("transformer", "autotrans"):
        for name in each(engine, kind):
            branch, phases = branches[name], engine.CktElement.NumPhases()
            terminal, law = controls.get(name.partition(".")[2], (1, None))
            if kind == "autotrans" and f"transformer.{name.partition('.')[2]}" in branches:
                terminal, law = 1, None  # the engine gives a control to the transformer
            windings = _windings(engine, name, len(branch.nodes))
            earthing_s = np.zeros(branch.nodes.shape, complex)
            earthing_s[:, -1] = [winding.earthing_s for winding in windings]
            first, root = windings[0], np.sqrt(3) if phases > 1 else 1
            branch = replace(
                branch,
                rating_a=first.kva / first.kv / root,  # the engine's allows a standing overload
                tap=windings[terminal].tap,
                tap_terminal=terminal,
                fixed_taps=tuple(winding.tap for winding in windings),
                poles=phases,
                untapped_admittance_s=np.diag(earthing_s.ravel()) if earthing_s.any() else None,
            )
            if law is not None:
                changer = _tap_changer(engine, branch, windings, phases, law)
                branch = replace(branch, tap_changer=changer)
            branches[name] = branch = _folded(branch, phases) if kind == "autotrans" else branch
            for winding, nodes in zip(windings, branch.nodes, strict=True):
                line_to_line = phases > 1 or (winding.is_delta and GROUND not in nodes)
                rated_v[nodes.max()] = 1000 * winding.kv / (np.sqrt(3) if line_to_line else 1)
    return rated_v


def tap_of(engine: Any, branch: Branch) -> float:
    """Return the present ratio of a transformer's tapped winding."""
    engine.Circuit.SetActiveElement(branch.name)
    return float(items(engine.Properties.Value("taps"))[branch.tap_terminal])


def _windings(engine: Any, name: str, count: int) -> list[_Winding]:
    kind, _, own_name = name.partition(".")
    if kind == "autotrans":  # which has no interface of its own
        columns = (items(engine.Properties.Value(key)) for key in ("kvs", "kvas", "taps", "conns"))
        return [
            _Winding(float(kv), float(kva), float(tap), c == "delta", 0)
            for kv, kva, tap, c in zip(*columns, strict=True)
        ]
    own, windings = engine.Transformers, []
    own.Name(own_name)
    for winding in range(count):
        own.Wdg(winding + 1)
        earthing_s = 0j
        if not own.IsDelta() and own.Rneut() >= 0:
            ohm = complex(own.Rneut(), own.Xneut())
            earthing_s = 1 / ohm if ohm else 1e6  # the engine's solid earth
        windings.append(_Winding(own.kV(), own.kVA(), own.Tap(), own.IsDelta(), earthing_s))
    return windings


def _folded(branch: Branch, phases: int) -> Branch:
    """Return an autotransformer with one bus at each terminal, as every other branch has.

    The engine lists both ends of the series winding at the first terminal.
    """
    nodes, lower = branch.nodes.copy(), np.arange(phases, 2 * phases)
    nodes[0, lower] = GROUND
    joined = np.eye(nodes.size)
    joined[lower] = joined[lower + phases]
    curve_s = np.array([joined.T @ branch.with_tap(r).admittance_s @ joined for r in _CURVE_RATIOS])
    return replace(
        branch,
        nodes=nodes,
        admittance_s=joined.T @ branch.admittance_s @ joined,
        tap_curve=TapCurve(_CURVE_RATIOS, curve_s),
    )


def _law(engine: Any) -> dict[str, Any]:
    """Return the active RegControl's law in the winding's own volts and amperes."""
    control = engine.RegControls
    engine.Circuit.SetActiveElement(f"regcontrol.{control.Name()}")
    phase, ratio = engine.Properties.Value("ptphase"), control.PTRatio()
    if control.MonitoredBus() or not phase.isdigit():
        return {}
    return {
        "target_v": control.ForwardVreg() * ratio,
        "band_v": control.ForwardBand() * ratio,
        "drop_ohm": complex(control.ForwardR(), control.ForwardX())
        * (ratio / (control.CTPrimary() or np.inf)),
        "terminal": control.Winding() - 1,
        "wires": (int(phase) - 1, -1),
        "delay_s": control.Delay(),
    }


def _tap_changer(
    engine: Any, branch: Branch, windings: list[_Winding], phases: int, law: dict[str, Any]
) -> TapChanger | None:
    """Return the tap changer of the active transformer, which a RegControl with this law moves."""
    engine.Properties.Value("wdg", str(branch.tap_terminal + 1))
    lowest, highest, steps = (
        float(engine.Properties.Value(key)) for key in ("mintap", "maxtap", "numtaps")
    )
    if steps < 1 or highest <= lowest:
        return None
    if law:
        wire = min(law["wires"][0], phases - 1)
        across_delta = windings[law["terminal"]].is_delta and phases > 1
        law = law | {"wires": (wire, (wire + 1) % phases if across_delta else -1)}
    return TapChanger((highest - lowest) / steps, lowest, highest, **law)
