"""A copy of a pandapower net, in a feeder's nominal state."""

import copy
import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.network.branch import Branch, check_same_branches
from dsse_lib.network.feeder import GROUND, PHASES, Feeder, name_some
from dsse_lib.network.pandapower import taps
from dsse_lib.network.pandapower.injections import TABLES
from dsse_lib.network.pandapower.internals import tested_pandapower
from dsse_lib.network.pandapower.reader import read_pandapower
from dsse_lib.network.pandapower.solving import as_runpp_3ph_needs, solve, solved_voltages
from dsse_lib.network.pandapower.tables import BRANCH_BUSES, CLASSES, SWITCHED, Names, in_service
from dsse_lib.network.power_flow import power_flow

_AGREED_PU, _NEGLIGIBLE_PU = 1e-4, 1e-8
_TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))
_IMPEDANCES = re.compile(r"length_km|vkr?0?(_[hml]v)?_percent")
_SWITCH_TYPE = {table: kind for kind, table in SWITCHED.items()}


def pandapower_net(feeder: Feeder, net: Any) -> Any:
    """Return a solved copy of the net that the feeder was read from, in the feeder's state."""
    if not (isinstance(net, dict) and hasattr(net, "bus")):
        raise InputError(
            f"Give the pandapower net that {feeder.name} was read from, not a {type(net).__name__}."
        )
    if feeder.master_file is not None:
        raise InputError(f"{feeder.name} was read from an OpenDSS model. Use `to_opendss`.")
    names = Names(net)
    buses = [names.of["bus", bus].removeprefix("bus.") for bus in net.bus.index]
    if buses != feeder.nodes["bus"].unique().tolist():
        odd = name_some(sorted({*buses} ^ {*feeder.nodes["bus"]}), 3)
        cause = f"only one of them has bus {odd}" if odd else "its buses are in another order"
        raise InputError(f"This is not the net that {feeder.name} was read from: {cause}.")
    filed = read_pandapower(net, "The pandapower net", not feeder.balanced)[0]
    check_same_branches(feeder.branches, filed.branches, "this net")
    if odd := name_some(sorted({*filed.injections["element"]} - {*feeder.injections["element"]})):
        raise InputError(f"This is not the net that {feeder.name} was read from: it adds {odd}.")

    writer = _Writer(feeder, copy.deepcopy(net), names)
    writer.hold_controls()
    for branch, as_filed in zip(feeder.branches, filed.branches, strict=True):
        if branch.impedance_factor != 1:
            writer.set_impedance(branch)
        if branch.taps != as_filed.taps:
            writer.set_taps(branch, as_filed)
        if branch.gaps != as_filed.gaps:
            writer.set_switches(branch)
    writer.set_injections()
    writer.set_source()
    return writer.solved()


class _Writer:
    def __init__(self, feeder: Feeder, net: Any, names: Names) -> None:
        self.feeder, self.net, self.names, self.pandapower = feeder, net, names, tested_pandapower()
        self.rows = {name: row for row, name in names.of.items()}
        self.width, self.voltage_pu = 1 if feeder.balanced else 3, power_flow(feeder).voltage_pu
        self.bus_of = net.bus.index.repeat(self.width)  # of each node

    def _put(self, table: str, index: int, **values: Any) -> None:
        rows = self.net[table]
        for column, value in values.items():
            if isinstance(value, float) and column in rows and rows[column].dtype.kind in "iu":
                rows[column] = rows[column].astype(float)
            rows.at[index, column] = value

    def hold_controls(self) -> None:
        """Switch the controllers off, and keep each series compensator where it had settled."""
        net = self.net
        net.controller["in_service"] = False
        if net.tcsc["controllable"].any():
            solve(settled := copy.deepcopy(net), False)
            angles = settled.res_tcsc["thyristor_firing_angle_degree"]
            net.tcsc = net.tcsc.assign(thyristor_firing_angle_degree=angles, controllable=False)

    def set_impedance(self, branch: Branch) -> None:
        """Change a line's length, or a transformer's short-circuit voltages and no-load losses."""
        table, index = self.rows[branch.name]
        for column, value in self.net[table].loc[index].items():
            power = bool(_IMPEDANCES.fullmatch(column)) - (column in ("pfe_kw", "i0_percent"))
            if power:
                self._put(table, index, **{column: float(value) * branch.impedance_factor**power})

    def set_taps(self, branch: Branch, filed: Branch) -> None:
        """Move the tap changer as far as it goes, and leave the rest to the rated voltages."""
        table, index = self.rows[branch.name]
        row, reached = self.net[table].loc[index].to_dict(), list(filed.taps)
        if branch.tap != filed.tap and (filed.tap_curve or taps.is_plain(row)):
            position = taps.position_at(self.net, table, row, branch.tap)
            if not np.isnan(position):
                self._put(table, index, tap_pos=position)
                reached[branch.tap_terminal] = taps.ratio_at(self.net, table, row, position)
        for bus, tap, so_far in zip(BRANCH_BUSES[table], branch.taps, reached, strict=True):
            if abs(tap - so_far) > _NEGLIGIBLE_PU:
                rated = f"vn_{bus.removesuffix('_bus')}_kv"
                self._put(table, index, **{rated: float(row[rated] * tap / so_far)})

    def set_switches(self, branch: Branch) -> None:
        """Put a branch and the switches on it in its state. One open end gets a new switch."""
        net, (table, index) = self.net, self.rows[branch.name]
        if (branch.loose.any(axis=1) != branch.loose.all(axis=1)).any():
            raise InputError(
                f"{branch.name} is open in only some of its phases, which pandapower cannot model.",
                element=branch.name,
            )
        if table == "switch":
            return self._put(table, index, closed=branch.closed)
        if table == "shunt":
            step = net.shunt.at[index, "step"] or net.shunt.at[index, "max_step"]
            return self._put(table, index, in_service=branch.closed, step=step)
        kind = _SWITCH_TYPE.get(table)
        ends = {gap.terminal for gap in branch.gaps if not gap.switch}
        is_in_service = not ends or (kind is not None and len(ends) < len(branch.nodes))
        self._put(table, index, in_service=is_in_service)
        opened = {gap.switch for gap in branch.gaps}
        is_on_it = (net.switch["et"] == kind) & (net.switch["element"] == index)
        for switch in net.switch.index[is_on_it]:
            self._put("switch", switch, closed=self.names.of["switch", switch] not in opened)
        for end in sorted(ends) if is_in_service else ():
            bus = net[table].at[index, BRANCH_BUSES[table][end]]
            self.pandapower.create_switch(net, bus, index, kind, closed=False)

    def set_injections(self) -> None:
        """Give each element its power, or a stand-in if pandapower would work out another."""
        net, legs = self.net, self.feeder.injections
        node, back = (legs[end].to_numpy(int) for end in ("node", "return_node"))
        waiting = {(table, index) for table in TABLES for index in in_service(net, table)}
        for name, own in legs.groupby("element", sort=False).indices.items():
            mva = np.zeros(self.width, complex)
            np.add.at(mva, node[own] % self.width, self.feeder.nominal_kva[own] / 1000)
            table, index = self.rows.get(name, ("", -1))
            if (table, index) in waiting and self._edited(table, index, mva, node[own[0]]):
                waiting.remove((table, index))
            else:
                kind = "sgen" if CLASSES.get(table) == "generator" else "load"
                self._add(kind, name, node[own[0]], mva, back[own[0]] != GROUND)
        for table, index in waiting:
            if not (table == "gen" and net.gen.at[index, "slack"]):
                self._put(table, index, in_service=False)

    def _edited(self, table: str, index: int, mva: NDArray, node: int) -> bool:
        """Give an element the consumed powers (phases,), and return whether it can take them."""
        mva = mva * (-1 if CLASSES[table] == "generator" else 1) + 0
        if table.startswith("asymmetric"):
            values = _by_phase(mva if self.width == 3 else np.repeat(mva / 3, 3))
        elif self.width == 1 and table in ("load", "sgen", "storage"):
            values = {"p_mw": mva[0].real, "q_mvar": mva[0].imag}
            values |= {column: 0.0 for column in self.net[table] if column.startswith("const_")}
        else:
            return False
        self._put(table, index, scaling=1.0, bus=self.bus_of[node], **values)
        return True

    def _add(self, kind: str, name: str, node: int, mva: NDArray, is_delta: bool = False) -> None:
        """Add a "load" or an "sgen" that consumes these powers (phases,)."""
        mva = mva * (-1 if kind == "sgen" else 1) + 0
        values = {"p_mw": mva[0].real, "q_mvar": mva[0].imag}
        if self.width == 3:
            kind, values = f"asymmetric_{kind}", _by_phase(mva)
        create = getattr(self.pandapower, f"create_{kind}")
        create(
            self.net, self.bus_of[node], name=name, type="delta" if is_delta else "wye", **values
        )

    def set_source(self) -> None:
        """A grid holds only the positive sequence, so the others become currents (Norton)."""
        net, source, turns = self.net, self.feeder.source, _TURNS[: self.width]
        for own in np.arange(len(source.nodes)).reshape(-1, self.width):
            nodes = source.nodes[own]
            bus, positive = self.bus_of[nodes[0]], np.mean(source.voltage_pu[own] / turns)
            vm_pu, va_degree = float(abs(positive)), float(np.angle(positive, deg=True))
            grids = net.ext_grid.index[(net.ext_grid["bus"] == bus) & net.ext_grid["in_service"]]
            for grid in grids:
                self._put("ext_grid", grid, vm_pu=vm_pu, va_degree=va_degree)
            is_slack = (net.gen["bus"] == bus) & net.gen["slack"].astype(bool)
            net.gen.loc[is_slack, "vm_pu"] = vm_pu
            if not len(grids) and abs(np.angle(positive)) > _NEGLIGIBLE_PU:  # a gen has no angle
                net.gen.loc[is_slack, "in_service"] = False
                self.pandapower.create_ext_grid(net, bus, vm_pu, va_degree, name="source")
            rest_pu = source.voltage_pu[own] - positive * turns
            if np.abs(rest_pu).max() > _NEGLIGIBLE_PU:
                siemens = np.linalg.pinv(source.impedance_ohm[np.ix_(own, own)], rcond=1e-10)
                current = siemens @ rest_pu * self.feeder.base_v[nodes] ** 2 / 1e6
                self._add("sgen", "unbalance", nodes[0], -self.voltage_pu[nodes] * current.conj())

    def solved(self) -> Any:
        """Return the net after the power flow that the user would run, if that agrees with ours."""
        net, three_phase = self.net, self.width == 3
        if three_phase:
            net.update(as_runpp_3ph_needs(net))
        run = self.pandapower.runpp_3ph if three_phase else self.pandapower.runpp
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                run(net, numba=False)
            theirs = np.abs(solved_voltages(net, three_phase)).ravel()
        except Exception as error:  # pandapower fails in many ways
            raise InputError(
                f"pandapower cannot solve {self.feeder.name} in this state "
                f"({type(error).__name__}: {error})."
            ) from error
        error_pu = np.abs(theirs - np.abs(self.voltage_pu))
        if error_pu.max() > _AGREED_PU:
            raise InputError(
                f"In this state pandapower's voltages differ from ours by {error_pu.max():.2g} "
                f"p.u., at bus {self.feeder.nodes['bus'].iloc[error_pu.argmax()]}. Check that this "
                f"is the net that {self.feeder.name} was read from, with the same grids and "
                "options."
            )
        return net


def _by_phase(mva: NDArray) -> dict[str, float]:
    powers = {f"p_{phase}_mw": each.real for phase, each in zip(PHASES, mva, strict=True)}
    return powers | {f"q_{phase}_mvar": each.imag for phase, each in zip(PHASES, mva, strict=True)}
