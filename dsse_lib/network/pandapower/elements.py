"""Turn a solved pandapower net into a feeder, with pandapower's own branch models.

A balanced net keeps one node per bus. In a three-phase net, each branch's three sequence models
become one model in phases. A transformer then has a zero-sequence magnetising impedance, where
OpenDSS builds a bank of windings, so one nameplate gives them different unbalanced voltages.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import block_diag

from dsse_lib.network.branch import FOR_GOOD, Branch, TapCurve
from dsse_lib.network.feeder import PHASES, Feeder, Source, name_some
from dsse_lib.network.pandapower import taps
from dsse_lib.network.pandapower.injections import read_legs
from dsse_lib.network.pandapower.internals import branch_admittances
from dsse_lib.network.pandapower.tables import BRANCH_BUSES, SWITCHED, Names, in_service
from dsse_lib.network.switching import Switch

_TO_PHASES = np.exp(-2j * np.pi / 3) ** np.outer(range(3), range(3))  # from sequences 0, 1, 2
_SWITCH_OHM_PER_KV = 1e-7  # drops under 1e-6 p.u., yet keeps the equations well conditioned
_SERIES = np.array([[1, -1], [-1, 1]])


class Converter:
    """Turns a net and its solved voltages (buses, phases) into the parts of a feeder."""

    def __init__(self, net: Any, voltage_pu: NDArray) -> None:
        self.net, self.voltage_pu, self.width = net, voltage_pu, voltage_pu.shape[1]
        self.position = {bus: k for k, bus in enumerate(net.bus.index)}
        self.base_v = (net.bus["vn_kv"].astype(float) * 1000 / np.sqrt(3)).to_dict()
        self.usable = set(in_service(net, "bus"))
        self.names = Names(net)
        self._ignored_taps: list[str] = []
        self._open_switches: dict[tuple[str, int], list[Switch]] = defaultdict(list)

    def feeder(self) -> Feeder:
        """Return the net as a feeder."""
        net, width = self.net, self.width
        buses = [self.names.of["bus", bus].removeprefix("bus.") for bus in net.bus.index]
        places = np.reshape([_place(geo) for geo in net.bus["geo"]], (-1, 2))
        nodes = pd.DataFrame(
            {
                "bus": np.repeat(buses, width).astype(object),
                "phase": PHASES[:width] * len(buses),
                "base_v": np.repeat(list(self.base_v.values()), width),
                "x": np.repeat(places[:, 0], width),
                "y": np.repeat(places[:, 1], width),
            }
        )
        aliases, switches = self._branch_switches()
        branches = [branch for table in BRANCH_BUSES for branch in self._branches(table)]
        notes = self.names.notes
        if self._ignored_taps:
            notes.append(
                f"The tap position is ignored, as in pandapower: {name_some(self._ignored_taps)}. "
                "It needs a tap_changer_type, tap_side, tap_neutral and tap_step_percent, and at a "
                "star point a tap_step_degree."
            )
        return Feeder(
            str(net.name or "pandapower net"),
            nodes,
            (*branches, *self._bus_switches(), *self._shunts()),
            self._source(),
            read_legs(net, self.names, width),
            balanced=width == 1,
            aliases=aliases,
            notes=tuple(notes),
            switches=switches,
        )

    def _nodes(self, *buses: int) -> NDArray:
        first = np.array([self.position[bus] for bus in buses]) * self.width
        return first[:, None] + np.arange(self.width)

    def _in_phases(self, by_sequence: NDArray) -> NDArray:
        """Return the matrix over terminals and phases, from (sequences, terminals, terminals)."""
        if self.width == 1:
            return by_sequence[0]
        blocks = np.einsum("ps,sij,qs->ipjq", _TO_PHASES, by_sequence, _TO_PHASES.conj() / 3)
        return blocks.reshape(3 * by_sequence.shape[1], -1)

    def _siemens(self, per_unit: NDArray, buses: list[int]) -> NDArray:
        base_v = np.array([self.base_v[bus] for bus in buses])
        return self._in_phases(per_unit * self.net.sn_mva * 1e6 / np.outer(base_v, base_v))

    def _branch_switches(self) -> tuple[dict[str, str], dict[str, Switch]]:
        """Return the aliases, where a switch on a branch is one, and such switches by spelling."""
        net, on, switches = self.net, {}, {}
        opens_all = net.user_pf_options.get("neglect_open_switch_branches")
        for row in net.switch[net.switch["et"] != "b"].itertuples():
            table, name = SWITCHED[row.et], self.names.of["switch", row.Index]
            if row.element not in net[table].index:  # left behind when its branch was dropped
                continue
            buses = [net[table].at[row.element, column] for column in BRANCH_BUSES[table]]
            # pandapower takes a line's switch at neither of its buses for one at its start.
            ends = [buses.index(row.bus) if row.bus in buses else 0]
            ends += [1 - ends[0]] if opens_all and len(buses) == 2 else []
            on[name], switches[name] = self.names.of[table, row.element], Switch(name, tuple(ends))
            if not row.closed:
                self._open_switches[table, row.element].append(switches[name])
        aliases = self.names.aliases
        switches |= {alias: switches[name] for alias, name in aliases.items() if name in on}
        return {alias: on.get(name, name) for alias, name in aliases.items()} | on, switches

    def _branches(self, table: str) -> Iterator[Branch]:
        net, three_phase = self.net, self.width == 3
        if not len(net[table]):
            return
        if table == "tcsc":  # at the reactance that its control has found
            ohm_pu = net.bus.loc[net.tcsc["from_bus"], "vn_kv"].to_numpy() ** 2 / net.sn_mva
            x_pu = net.res_tcsc["x_ohm"].reindex(net.tcsc.index).to_numpy(float) / ohm_pu
            per_unit = _SERIES / (1j * x_pu[:, None, None, None])
        else:
            per_unit = branch_admittances(net, table, three_phase)
        is_wound = table.startswith("trafo")
        idle = ~net[table]["in_service"].to_numpy(bool)
        if is_wound and three_phase and idle.any():  # pandapower gave those no zero sequence
            rows = net[table][idle].to_dict("records")
            per_unit[idle] = taps.admittances_alone(net, table, rows, three_phase)
        tried = taps.tried_positions(net, table, three_phase) if is_wound else {}
        for own_pu, (index, row) in zip(per_unit, net[table].to_dict("index").items(), strict=True):
            buses = [row[column] for column in BRANCH_BUSES[table]]
            name, siemens = self.names.of[table, index], self._siemens(own_pu, buses)
            branch = Branch(name, self._nodes(*buses), siemens, _rating_a(table, row))
            if is_wound:
                branch = self._with_tap(branch, table, row, tried.get(index))
            elif isinstance(code := row.get("std_type"), str):
                branch = replace(branch, line_code=code.strip().lower())
            gaps = set() if row["in_service"] else set(branch.gaps_at())
            for switch in self._open_switches[table, index]:
                gaps |= branch.gaps_at(switch.terminals, switch.name)
            if lost := [k for k, bus in enumerate(buses) if bus not in self.usable]:
                gaps |= branch.gaps_at(lost if table in ("line", "trafo3w") else (), FOR_GOOD)
            yield branch.filed_with(gaps)

    def _with_tap(
        self, branch: Branch, table: str, row: dict, tried: tuple[NDArray, NDArray] | None
    ) -> Branch:
        ratio, curve = taps.ratio_at(self.net, table, row, taps.number_in(row, "tap_pos")), None
        if tried and np.allclose(tried[1], tried[1][0], rtol=1e-9, atol=0):
            ratio = np.nan
        elif tried:
            buses = [row[column] for column in BRANCH_BUSES[table]]
            curve = TapCurve(tried[0], np.array([self._siemens(each, buses) for each in tried[1]]))
        is_second_ignored = taps.is_off_neutral(row, "tap2") and pd.isna(
            row.get("tap2_changer_type")
        )
        if (np.isnan(ratio) and taps.is_off_neutral(row)) or is_second_ignored:
            self._ignored_taps.append(branch.name)
        terminal = taps.tap_terminal(table, row)
        return replace(
            branch,
            tap=1.0 if np.isnan(ratio) else ratio,
            tap_terminal=1 if terminal is None else terminal,
            tap_curve=curve,
        )

    def _bus_switches(self) -> Iterator[Branch]:
        r_to_x = self.net.user_pf_options.get("switch_rx_ratio", 2)
        for switch in self.net.switch[self.net.switch["et"] == "b"].itertuples():
            ohm = _SWITCH_OHM_PER_KV * self.net.bus.at[switch.bus, "vn_kv"]
            if switch.z_ohm > 0:
                ohm = switch.z_ohm * (r_to_x + 1j) / np.hypot(r_to_x, 1)
            siemens = np.kron(_SERIES, np.eye(self.width)) * 3 / self.width / complex(ohm)
            name, buses = self.names.of["switch", switch.Index], (switch.bus, switch.element)
            nodes, rating_a = self._nodes(*buses), 1000 * switch.in_ka
            branch = Branch(name, nodes, siemens, rating_a, bool(switch.closed), is_switch=True)
            if not self.usable.issuperset(buses):
                branch = branch.with_gaps(branch.gaps_at(switch=FOR_GOOD))
            yield branch

    def _shunts(self) -> Iterator[Branch]:
        for index, row in self.net.shunt.to_dict("index").items():
            step = row["step"] or row["max_step"]  # switched off: what closing it would connect
            mva = step * complex(row["p_mw"], -row["q_mvar"])
            if taps.number_in(row, "step_dependency_table", 0):
                steps = self.net.shunt_characteristic_table
                steps = steps[steps["id_characteristic"] == row["id_characteristic_table"]]
                steps = steps[steps["step"] == step]
                mva = complex(steps["p_mw"].sum(), -steps["q_mvar"].sum())
            bus, kv = row["bus"], taps.number_in(row, "vn_kv")
            rated_v = 1000 * kv / np.sqrt(3) if kv > 0 else self.base_v[bus]
            siemens = np.eye(self.width) * mva * 1e6 / rated_v**2 / self.width
            closed = bool(row["in_service"] and row["step"])
            yield Branch(self.names.of["shunt", index], self._nodes(bus), siemens, closed=closed)

    def _source(self) -> Source:
        grids, slack = self.net.ext_grid, self.net.gen[self.net.gen["slack"].astype(bool)]
        rows: dict[int, dict] = {}
        for row in [*grids.to_dict("records"), *slack.to_dict("records")]:
            if row["in_service"] and row["bus"] in self.usable:
                rows.setdefault(row["bus"], row)
        voltages, impedances, turns = [], [], _TO_PHASES[: self.width, 1]
        for bus, grid in rows.items():
            # pandapower holds the positive sequence, at an angle that its options have a say in.
            angle_deg = np.angle(np.mean(self.voltage_pu[self.position[bus]] / turns), deg=True)
            voltages.append(grid["vm_pu"] * np.exp(1j * np.radians(angle_deg.round(9) + 0)) * turns)
            by_sequence = [0j]
            if self.width == 3:
                ohm = 1.1 * 3 * self.base_v[bus] ** 2 / (grid["s_sc_max_mva"] * 1e6)
                x = ohm / np.hypot(1, grid["rx_max"])
                zero = grid["x0x_max"] * x * (grid["r0x0_max"] + 1j)
                by_sequence = [zero, 0j, x * (grid["rx_max"] + 1j)]
            impedances.append(self._in_phases(np.reshape(by_sequence, (-1, 1, 1))))
        return Source(self._nodes(*rows).ravel(), np.concatenate(voltages), block_diag(*impedances))


def _rating_a(table: str, row: dict) -> float:
    derating = row.get("df", 1) * row.get("parallel", 1)
    if not table.startswith("trafo"):
        return 1000 * row.get("max_i_ka", np.nan) * derating
    mva = row["sn_mva" if table == "trafo" else "sn_hv_mva"] * derating
    return 1000 * mva / np.sqrt(3) / row["vn_hv_kv"]


def _place(geo: Any) -> tuple[float, float]:
    """Return the coordinates of a GeoJSON point, or NaN."""
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError):
        return np.nan, np.nan
