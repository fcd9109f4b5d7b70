"""OpenDSS, pandapower and power-grid-model, set up to do the same work as we do, and timed.

A peer is timed on solving and returning the voltages: its model and new inputs come free.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from time import process_time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.compiled import without_compiling
from dsse_lib.errors import InputError
from dsse_lib.network.feeder import PHASES, Feeder
from dsse_lib.network.loading import NETS
from dsse_lib.network.opendss.engine import new_engine, own_settings
from dsse_lib.resources import DATA_DIR
from dsse_lib.simulation.scenarios import Scenario

_SOURCE_SIGMA_PU = 1e-5  # the source's voltage is as the feeder file says, and the peers are told
_SMALLEST_SIGMA_W = 1.0  # with less, power-grid-model finds its matrix singular


class Timed(NamedTuple):
    """What a program found, and how long it took.

    Attributes:
        vm_pu: Voltage magnitudes (T, N), in the order of our nodes.
        seconds: The CPU time of one step.
    """

    vm_pu: NDArray
    seconds: float


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """Return what a call returns, and the CPU seconds that it took, compiling left out.

    Args:
        work: The function to call.
        *arguments: Its arguments.
        **options: Its keywords.
    """
    started = without_compiling(process_time)
    return work(*arguments, **options), without_compiling(process_time) - started


def with_equal_legs(truth: Scenario) -> Scenario:
    """Return the truth with each load's power spread evenly over its legs, as OpenDSS does.

    Args:
        truth: The powers to spread.
    """
    owner = pd.factorize(truth.feeder.injections["element"])[0]
    total_kva = np.zeros((owner.max() + 1, len(truth.times)), complex)
    np.add.at(total_kva, owner, truth.demand_kva.T)
    demand_kva = (total_kva.T / np.bincount(owner)).take(owner, axis=1)
    return Scenario(truth.feeder, truth.times, demand_kva)


@own_settings()
def opendss_flows(name: str, truth: Scenario, tolerance_pu: float) -> Timed:
    """Solve a bundled OpenDSS feeder at each step, from the last solution, with controls off.

    Args:
        name: The feeder's bundled name.
        truth: The powers at T steps, from `with_equal_legs`.
        tolerance_pu: The change of voltage at which it stops iterating.
    """
    engine, feeder = new_engine(), truth.feeder
    for command in (
        f'redirect "{DATA_DIR / "feeders" / name}.dss"',
        "set maxiterations=300 maxcontroliter=200",
        "solve",
        "batchedit load..* model=1 vminpu=0.5 vmaxpu=2 vlowpu=0.1",
        f"set controlmode=off loadmult=1 tolerance={tolerance_pu}",
        "solve",
    ):
        engine.Text.Command(command)
    loads = pd.Index([f"load.{load}" for load in engine.Loads.AllNames()])
    owner = loads.get_indexer(feeder.injections["element"])
    number = feeder.nodes["phase"].replace(dict(zip(PHASES, "123", strict=True)))
    order = pd.Index(engine.Circuit.AllNodeNames()).get_indexer(feeder.nodes["bus"] + "." + number)
    circuit = engine.to_dss_python().ActiveCircuit  # returns arrays, which is faster than lists
    vm_v, seconds = [], []
    for demand_kva in truth.demand_kva:
        p_kw, q_kvar = (np.bincount(owner, part) for part in (demand_kva.real, demand_kva.imag))
        for load, p, q in zip(engine.Loads, p_kw, q_kvar, strict=True):
            load.kW(p)
            load.kvar(q)
        solving = timed(engine.Solution.Solve)[1]
        solved, fetching = timed(getattr, circuit, "AllBusVmag")
        seconds.append(solving + fetching)
        vm_v.append(solved[order])
    engine.Text.Command("clear")
    return Timed(np.array(vm_v) / feeder.base_v, float(np.median(seconds)))


@dataclass(frozen=True, eq=False)
class Held:
    """Each sensor's last reading at each step, for an estimator that has no memory.

    Attributes:
        value: A row per step and a column per (element, phase, quantity), in the quantity's unit.
            Only powers are held: a voltage is NaN at the steps when it is not read.
        sigma: Their standard deviations, which allow for each reading's age.
    """

    value: pd.DataFrame
    sigma: pd.DataFrame

    @classmethod
    def of(cls, readings: pd.DataFrame, tuning: Scenario) -> "Held":
        """Hold the readings.

        Args:
            readings: A readings table.
            tuning: Other days, on which a load's change over each age is measured.
        """
        keys = ["element", "phase", "quantity"]
        table = readings.astype(dict.fromkeys(keys, str))
        value, sigma = (
            table.pivot(index="time", columns=keys, values=c) for c in ("value", "sigma")
        )
        step = np.arange(len(value))[:, None]
        age = step - np.maximum.accumulate(np.where(value.notna(), step, 0))
        legs = tuning.feeder.injections
        own = [(*leg, q) for leg in legs[keys[:2]].to_numpy() for q in ("p_kw", "q_kvar")]
        column = value.columns.get_indexer(own)
        powers, size = tuning.demand_kva.view(float), np.abs(tuning.feeder.nominal_kva.view(float))
        powers = powers / 3 if tuning.feeder.balanced else powers  # the meters are on one phase
        squares = np.zeros((age.max() + 1, len(own)))
        for lag in range(1, len(squares)):
            squares[lag] = np.mean((powers[lag:] - powers[:-lag]) ** 2, axis=0)
        # A load follows other houses on other days, so only the trend with its size carries over.
        for part in (slice(0, None, 2), slice(1, None, 2)):
            logs = np.log(size[part].clip(1e-9))
            slope = np.polyfit(logs, np.log(squares[-1, part] + 1e-18), 1)[0] if np.ptp(logs) else 0
            trend = np.exp(slope * logs)
            squares[:, part] = np.outer(squares[:, part].sum(axis=1), trend / trend.sum())
        change = np.take_along_axis(squares, age[:, column], axis=0)
        value.iloc[:, column] = value.iloc[:, column].ffill()
        sigma.iloc[:, column] = np.sqrt(sigma.iloc[:, column].ffill() ** 2 + change)
        return cls(value, sigma)

    def at(self, steps: slice) -> "Held":
        """Return some of the steps.

        Args:
            steps: Which to keep.
        """
        return Held(self.value.iloc[steps], self.sigma.iloc[steps])

    def powers(self, places: list[tuple[str, str]], quantity: str) -> tuple[NDArray, NDArray]:
        """Return the values and sigmas (T, places) of one quantity.

        Args:
            places: Pairs of element and phase.
            quantity: "p_kw" or "q_kvar".
        """
        keys = [(*place, quantity) for place in places]
        return self.value[keys].to_numpy(), self.sigma[keys].to_numpy()


def _net(name: str) -> Any:
    import pandapower.networks

    return getattr(pandapower.networks, NETS[name])()


def pandapower_estimates(feeder: Feeder, held: Held, tolerance_pu: float = 1e-6) -> Timed:
    """Run `pandapower.estimation` on case33bw at each step, starting from the last estimate.

    Args:
        feeder: That feeder.
        held: The readings at T steps.
        tolerance_pu: The change of the state at which it stops iterating.
    """
    from pandapower.estimation import estimate

    net = _net("case33bw")
    source, legs = int(net.ext_grid["bus"].iloc[0]), feeder.injections
    bus_of = dict(zip(legs["element"], legs["node"], strict=True)) | {"source": source}
    element, phase, quantity = (held.value.columns.get_level_values(k) for k in range(3))
    unit = np.where(quantity == "vm_pu", 1.0, np.where(phase == "", 1e-3, 3e-3))
    sign = np.where(element == "source", -1.0, 1.0)
    sensors = pd.DataFrame(
        {"name": None, "element_type": "bus", "side": None}, range(len(unit) + 1)
    )
    sensors["measurement_type"] = [*quantity.str[0], "v"]
    sensors["element"] = [*element.map(bus_of), source]
    vm_pu: list[NDArray] = []
    seconds = []
    for value, sigma in zip(held.value.to_numpy(), held.sigma.to_numpy(), strict=True):
        net.measurement = sensors.assign(
            value=[*(value * unit * sign), net.ext_grid["vm_pu"].iloc[0]],
            std_dev=[*(sigma * unit), _SOURCE_SIGMA_PU],
        ).dropna(subset="value")
        with warnings.catch_warnings(action="ignore"):
            seconds.append(
                timed(estimate, net, init="results" if vm_pu else "flat", tolerance=tolerance_pu)[1]
            )
        net.res_bus = net.res_bus_est  # where it looks for its start
        vm_pu.append(net.res_bus_est["vm_pu"].to_numpy(copy=True))
    return Timed(np.array(vm_pu), float(np.median(seconds)))


def require_power_grid_model() -> None:
    """Raise an InputError that says how to install power-grid-model, if it is missing."""
    if find_spec("power_grid_model") is None:
        raise InputError(
            "The benchmark needs power-grid-model, which is not installed. It comes with the extra "
            "`benchmark`, or with: pip install power-grid-model"
        )


def _table(component: str, shape: Any, kind: str = "input", /, **columns: Any) -> NDArray:
    from power_grid_model import initialize_array

    table = initialize_array(kind, component, shape)  # type: ignore[arg-type]
    for name, values in columns.items():
        table[name] = values
    return table


def _grid_model(net: Any) -> dict[str, NDArray]:
    """Return power-grid-model's tables for a net of lines, one Dyn transformer and one source."""
    line, trafo, grid = net.line, net.trafo.iloc[0], net.ext_grid.iloc[0]
    closed, km = {"from_status": 1, "to_status": 1}, line["length_km"]
    sequences: dict[str, Any] = {}
    for ours, theirs in (("1", ""), ("0", "0")):
        sequences |= {f"{z}{ours}": line[f"{z}{theirs}_ohm_per_km"] * km for z in "rx"}
        sequences |= {f"c{ours}": line[f"c{theirs}_nf_per_km"] * km * 1e-9, f"tan{ours}": 0}
    ends = {"from_node": line["from_bus"], "to_node": line["to_bus"]}
    windings = {
        "from_node": trafo["hv_bus"],
        "to_node": trafo["lv_bus"],
        "u1": trafo["vn_hv_kv"] * 1e3,
        "u2": trafo["vn_lv_kv"] * 1e3,
        "sn": trafo["sn_mva"] * 1e6,
        "uk": trafo["vk_percent"] / 100,
        "pk": trafo["vkr_percent"] * trafo["sn_mva"] * 1e4,
        "winding_from": 2,  # delta
        "winding_to": 1,  # earthed wye
        "clock": round(trafo["shift_degree"] / 30),
    }
    zeros = dict.fromkeys(["i0", "p0", "tap_side", "tap_pos", "tap_min", "tap_max", "tap_size"], 0)
    source = {"node": grid["bus"], "u_ref": grid["vm_pu"], "sk": 1e14}
    return {
        "node": _table("node", len(net.bus), id=net.bus.index, u_rated=net.bus["vn_kv"] * 1e3),
        "line": _table("line", len(line), id=10_000 + line.index, **ends, **closed, **sequences),
        "transformer": _table("transformer", 1, id=20_000, **windings, **closed, **zeros),
        "source": _table("source", 1, id=20_001, status=1, **source),
    }


def power_grid_model_estimates(
    feeder: Feeder, held: Held, method: str, tolerance_pu: float = 1e-7, batch: bool = True
) -> Timed:
    """Run power-grid-model's asymmetric estimation on European LV.

    Args:
        feeder: That feeder.
        held: The readings at T steps.
        method: "iterative_linear", its default, or "newton_raphson".
        tolerance_pu: The change of voltage at which it stops iterating.
        batch: Whether to give it all steps in one call, or each in its own.
    """
    require_power_grid_model()
    from power_grid_model import MeasuredTerminalType, PowerGridModel

    net, legs = _net("european_lv"), feeder.injections
    tables: Any = _grid_model(net)
    bus, phase = np.divmod(legs["node"].to_numpy(), 3)
    loads, meters = 30_000 + np.arange(len(legs)), 40_000 + np.arange(len(legs) + 1)
    tables["asym_load"] = _table("asym_load", len(legs), id=loads, node=bus, status=1, type=0)
    source = tables["source"][0]
    rated_v = tables["node"]["u_rated"][source["node"]] / np.sqrt(3)
    voltage = {"u_measured": source["u_ref"] * rated_v, "u_sigma": _SOURCE_SIGMA_PU * rated_v}
    tables["asym_voltage_sensor"] = _table(
        "asym_voltage_sensor", 1, id=20_002, measured_object=source["node"], **voltage
    )
    tables["asym_power_sensor"] = _table(
        "asym_power_sensor",
        len(meters),
        id=meters,
        measured_object=[*loads, source["id"]],
        measured_terminal_type=[MeasuredTerminalType.load] * len(legs)
        + [MeasuredTerminalType.source],
    )
    update = _table("asym_power_sensor", (len(held.value), len(meters)), "update", id=meters)
    places = [*zip(legs["element"], legs["phase"], strict=True), *(("source", p) for p in PHASES)]
    where = (slice(None), [*range(len(legs)), *[len(legs)] * 3], [*phase, 0, 1, 2])
    for letter, quantity in (("p", "p_kw"), ("q", "q_kvar")):
        value, sigma = held.powers(places, quantity)
        update[f"{letter}_measured"], update[f"{letter}_sigma"] = 0, _SMALLEST_SIGMA_W
        update[f"{letter}_measured"][where] = value * 1e3
        update[f"{letter}_sigma"][where] = np.maximum(sigma * 1e3, _SMALLEST_SIGMA_W)
    model, options = PowerGridModel(tables), dict[str, Any]()
    options |= {"symmetric": False, "calculation_method": method, "max_iterations": 100}
    options |= {"error_tolerance": tolerance_pu, "output_component_types": {"node": ["u_pu"]}}
    if batch:
        steps = {"update_data": {"asym_power_sensor": update}, "threading": -1}
        result, seconds = timed(model.calculate_state_estimation, **steps, **options)
        return Timed(result["node"]["u_pu"].reshape(len(update), -1), seconds / len(update))
    runs = []
    for step in update:
        model.update(update_data={"asym_power_sensor": step})  # type: ignore[dict-item]
        runs.append(timed(model.calculate_state_estimation, **options))
    vm_pu = np.array([result["node"]["u_pu"].ravel() for result, _ in runs])
    return Timed(vm_pu, float(np.median([seconds for _, seconds in runs])))
