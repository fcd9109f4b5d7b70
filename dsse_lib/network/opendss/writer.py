"""The OpenDSS commands that take a master file to a feeder's nominal state.

They set whatever a control could have moved, so it does not matter whether the file has solved.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.network.branch import GROUND, Branch, check_same_branches
from dsse_lib.network.feeder import PHASES, Feeder
from dsse_lib.network.nominal import EARTHING
from dsse_lib.network.open_phases import starved_kva
from dsse_lib.network.opendss.master_file import IMPEDANCES, MasterFile
from dsse_lib.network.opendss.syntax import items, quote
from dsse_lib.network.power_flow import power_flow

# The mode comes first, since setting it resets the controls and switches them on.
_OPTIONS = "set mode=snapshot controlmode=off loadmodel=powerflow loadmult=1 genmult=1 year=0"
_PRECISION = "set tolerance=1e-7 maxiterations=200"
_CONSTANT_POWER, _CONSTANT_IMPEDANCE = "model=1 vminpu=0.5 vmaxpu=1.5", "model=2"
_ACROSS_PU = np.array([1, np.sqrt(3), 2])  # to neutral, between phases, across a centre tap
_LEAK_OHM = 1e7
_NEGLIGIBLE_PU = 1e-8


def opendss_commands(feeder: Feeder) -> str:
    """Return lines to run after the master file that the feeder was read from. The last solves."""
    master = feeder.master_file
    if master is None:
        raise InputError(
            f"{feeder.name} was not read from an OpenDSS model, so there is no master file for "
            "commands to follow. For a pandapower net, use `to_pandapower`."
        )
    own = [branch for branch in feeder.branches if not branch.name.startswith(EARTHING)]
    filed = [branch for branch in master.feeder.branches if not branch.name.startswith(EARTHING)]
    buses = np.append(feeder.nodes["bus"], "")  # GROUND is last
    check_same_branches(own, filed, f"the master file of {feeder.name}", buses)
    writer = _Writer(feeder, master)
    lines = [_OPTIONS, _PRECISION, *writer.source()]
    for branch, as_filed in zip(own, filed, strict=True):
        lines += [*writer.corrections(branch, as_filed), *writer.branch(branch, as_filed)]
    lines += [*writer.injections(), *writer.earths(), *writer.bases(), "solve"]
    return "".join(f"{line}\n" for line in lines)


def _word(text: str) -> str:
    return text if re.fullmatch(r"[\w.\-]+", text) else quote(text)


class _Writer:
    def __init__(self, feeder: Feeder, master: MasterFile) -> None:
        self.feeder, self.master, self.share = feeder, master, 1 / 3 if feeder.balanced else 1.0
        self.volts = np.append(power_flow(feeder).voltage_pu * feeder.base_v, 0)  # GROUND is last
        self.buses = feeder.nodes["bus"].to_numpy()
        numbers = dict(zip(PHASES, "123", strict=True))
        self.numbers = [numbers.get(phase, phase) for phase in feeder.nodes["phase"]] + ["0"]
        self._is_renamed = np.append(feeder.nodes["phase"] != master.feeder.nodes["phase"], False)
        self.earthing = [branch for branch in feeder.branches if branch.name.startswith(EARTHING)]
        self._taken = {*master.feeder.injections["element"], *feeder.branch_index}

    def _place(self, *nodes: int) -> str:
        return _word(".".join([self.buses[max(nodes)], *(self.numbers[node] for node in nodes)]))

    def _new(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return f"new {_word(name)} phases=1"

    def _currents(self, name: str, nodes: NDArray, amps: NDArray) -> Iterator[str]:
        for node, current in zip(nodes, amps, strict=True):
            start = self._new(f"isource.{name}_{self.buses[node]}_{self.numbers[node]}")
            size = f"amps={abs(current):.12g} angle={np.angle(current, deg=True):.12g}"
            yield f"{start} bus1={self._place(node)} {size}"

    def source(self) -> Iterator[str]:
        """A Vsource is balanced, so the rest of its voltages become currents beside it (Norton)."""
        source, filed = self.feeder.source, self.master.feeder.source
        if not np.array_equal(source.nodes, filed.nodes) or not np.allclose(
            source.impedance_ohm, filed.impedance_ohm, rtol=1e-6, atol=0
        ):
            raise InputError(f"The source of {self.feeder.name} is not that of its master file.")
        rest_pu = source.voltage_pu.copy()
        for name, nodes, pu, angle_deg in self.master.vsources:
            own = np.isin(source.nodes, nodes)
            was, now = filed.voltage_pu[own], source.voltage_pu[own]
            factor = np.vdot(was, now) / (np.vdot(was, was) or 1)
            rest_pu[own] = now - factor * was
            angle_deg += np.angle(factor, deg=True)
            yield f"edit {_word(name)} pu={pu * abs(factor):.12g} angle={angle_deg:.12g}"
        if np.abs(rest_pu).max() > _NEGLIGIBLE_PU:
            rest_v = rest_pu * self.feeder.base_v[source.nodes]
            amps = np.linalg.solve(source.impedance_ohm, rest_v) * self.share
            yield from self._currents("unbalance", source.nodes, amps)

    def _is_left_disabled(self, branch: Branch) -> bool:
        return branch.name in self.master.disabled and bool(branch.loose.all())

    def corrections(self, branch: Branch, filed: Branch) -> Iterator[str]:
        """Give a branch its impedance, and the phases of a lateral that has moved."""
        name, factor, kind = _word(branch.name), branch.impedance_factor, branch.name.split(".")[0]
        has_moved = self._is_renamed[branch.nodes].any() or (branch.nodes != filed.nodes).any()
        if (factor != 1 and kind not in IMPEDANCES) or (
            has_moved and not np.all(self.master.disabled.get(branch.name, True))
        ):
            raise InputError(f"The correction of {name} cannot be exported.", element=branch.name)
        for key, text in self.master.impedances[branch.name].items() if factor != 1 else ():
            values = np.array(items(text), float)
            texts = [f"{value:.12g}" for value in values * factor ** IMPEDANCES[kind][key]]
            yield f"edit {name} {key}=({' '.join(texts)})"
        for terminal, nodes in enumerate(branch.nodes, 1) if has_moved else ():
            key = f"wdg={terminal} bus" if branch.has_windings else f"bus{terminal}"
            if nodes.max() != GROUND:
                yield f"edit {name} {key}={self._place(*nodes)}"

    def branch(self, branch: Branch, filed: Branch) -> Iterator[str]:
        """Set the taps, and the state of each conductor that may be in another."""
        name, disabled = _word(branch.name), self.master.disabled
        if self._is_left_disabled(branch):
            return
        if branch.name in disabled:
            yield f"enable {name}"
        if branch.tap_changer or branch.taps != filed.taps:
            yield f"edit {name} taps=[{' '.join(f'{tap:.12g}' for tap in branch.taps)}]"
        if steps := self.master.steps_on.get(branch.name):
            is_off = not branch.closed and branch.is_shunt
            yield f"edit {name} states={steps.replace('1', '0') if is_off else steps}"
        if not (steps or branch.gaps or filed.gaps or branch.name in self.master.switched):
            return
        kept, phases = disabled.get(branch.name, np.ones(branch.nodes.shape[1], bool)), branch.poles
        loose = np.ones((len(branch.nodes), len(kept)), bool)
        loose[:, kept] = branch.loose
        for terminal, own in enumerate(loose):
            # Conductor 0 means all the phases, and a winding's neutral stays as it was filed.
            so_far = np.full(len(own), is_open := own[:phases].all())
            if phases:
                so_far[phases:] = filed.loose[terminal, phases:] & (branch.name not in disabled)
            yield f"{'open' if is_open else 'close'} {name} {terminal + 1} 0"
            for wire in np.flatnonzero(own != so_far):
                yield f"{'open' if own[wire] else 'close'} {name} {terminal + 1} {wire + 1}"

    def injections(self) -> Iterator[str]:
        """Edit each load of one leg. Other elements cannot differ by leg, and get stand-ins."""
        feeder, filed = self.feeder, dict.fromkeys(self.master.feeder.injections["element"])
        legs = self._legs()
        is_edited = ~legs["element"].duplicated(keep=False) & legs["element"].isin(filed)
        is_edited &= legs["element"].str.startswith("load.") & legs["is_kept"]
        edited = set(legs["element"][is_edited])
        yield from (f"disable {_word(name)}" for name in filed if name not in edited)
        for leg in legs[legs["is_kept"]].itertuples():
            kind, _, name = leg.element.partition(".")
            # A generator has no model for the impedance of a leg that has lost its supply.
            supplies = leg.sign < 0 and leg.model == _CONSTANT_POWER and feeder.supplied[leg.Index]
            stand_in = "generator" if supplies else "load"
            name = f"{stand_in}.{'' if kind == stand_in else f'{kind}_'}{name}_{leg.phase}"
            start = f"edit {_word(leg.element)} phases=1" if leg.element in edited else ""
            kva = leg.kva * self.share * (-1 if supplies else 1) + 0
            rating = f" kva={max(leg.rated_kva * self.share, abs(kva), 1e-3):.6g}" * int(supplies)
            yield (
                f"{start or self._new(name)} conn={'delta' if leg.is_delta else 'wye'} "
                f"bus1={self._place(leg.node, leg.return_node)} kv={leg.kv:.9g} "
                f"kw={kva.real:.9g} kvar={kva.imag:.9g}{rating} {leg.model}"
            )

    def _legs(self) -> pd.DataFrame:
        """Return the injections with what OpenDSS needs to give each its power."""
        feeder, legs = self.feeder, self.feeder.injections.reset_index(drop=True)
        ends = legs[["node", "return_node"]].to_numpy(int)
        base_v, is_delta = feeder.base_v[ends[:, 0]], legs["phase"].isin(["ab", "bc", "ca"])
        across_pu = np.abs(self.volts[ends[:, 0]] - self.volts[ends[:, 1]]) / base_v
        rated_pu = _ACROSS_PU[np.abs(across_pu[:, None] - _ACROSS_PU).argmin(axis=1)]
        # Constant powers leave a neutral point undetermined that only loads connect to ground.
        earthed = [self.buses[branch.nodes.max()] for branch in self.earthing]
        floats = feeder.supplied & np.isin(self.buses[ends[:, 0]], earthed)
        rated_pu = np.where(floats | (np.abs(across_pu / rated_pu - 1) > 0.3), across_pu, rated_pu)
        rated_pu = np.where(feeder.supplied, rated_pu, _ACROSS_PU[is_delta.astype(int)])
        # A leg from a live phase to a dead one draws nothing here, but would feed that one there.
        is_hot = (np.abs(self.volts[ends]) > 0.3 * base_v[:, None]).any(axis=1)
        return legs.assign(
            kva=np.where(feeder.starved, starved_kva(feeder), feeder.nominal_kva),
            kv=rated_pu * base_v / 1000,
            is_delta=is_delta,
            model=np.where(floats | feeder.starved, _CONSTANT_IMPEDANCE, _CONSTANT_POWER),
            is_kept=feeder.supplied | feeder.starved | ~is_hot,
        )

    def earths(self) -> Iterator[str]:
        """Stand in for our earthing branches, and earth dead sections, which would be singular."""
        feeder = self.feeder
        for branch in self.earthing:
            amps = branch.present_admittance_s @ self.volts[branch.nodes[0]]
            yield from self._currents("earthing", branch.nodes[0], -amps)
        if feeder.live.all():
            return
        wired = [b.nodes.ravel() for b in feeder.branches if not self._is_left_disabled(b)]
        nodes = np.unique(np.concatenate([*wired, feeder.injections["node"].to_numpy(int)]))
        dead = nodes[(nodes != GROUND) & ~feeder.live[nodes]]
        for node in dead[np.unique(feeder.island[dead], return_index=True)[1]]:
            start = self._new(f"reactor.leak_{self.buses[node]}_{self.numbers[node]}")
            yield f"{start} bus1={self._place(node)} r={_LEAK_OHM:g} x=0"

    def bases(self) -> Iterator[str]:
        """Give their bases to the buses that were dead when the file worked those out."""
        feeder = self.feeder
        woken = feeder.nodes[feeder.live & ~self.master.feeder.live].drop_duplicates("bus")
        if len(woken):
            yield "makebuslist"
        for bus, base_v in zip(woken["bus"], woken["base_v"], strict=True):
            yield f"setkvbase bus={_word(bus)} kvln={base_v / 1000:.12g}"
