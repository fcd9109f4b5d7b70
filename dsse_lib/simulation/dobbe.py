"""The set-ups of Dobbe et al., section VI: weeks of load history, then a few voltage sensors.

The paper shows its sensors only in figures, so the layouts here are our own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.loading import load_feeder
from dsse_lib.network.power_flow import power_flow
from dsse_lib.readings.sensors import CLASS_1_SIGMA, Sensors
from dsse_lib.readings.table import as_table
from dsse_lib.simulation._released import DobbeFields
from dsse_lib.simulation.case import Case, options_of
from dsse_lib.simulation.customers import customer_loads, spot_load_scenario
from dsse_lib.simulation.scenarios import Scenario

__all__ = ["SetUp", "low_voltage_trial", "nodes_of", "primary_nodes", "set_up"]

# The feeder head first, then an order in which any first few are spread over the feeder.
SENSOR_BUSES = {
    "ieee37": ("799r", "711", "707", "709", "702", "734", "744", "704", "705"),
    "case33bw": ("0", "17", "32", "5", "24", "21", "11", "28", "2", "14"),
}
_SUBSTATION_BUSES = {"ieee37": ["799"]}  # before the regulator, where the feeder has not begun
_SENSORS_8500 = 612
_PRIMARY_BASE_V = (1e3, 2e4)


@dataclass(frozen=True, eq=False, repr=False)
class SetUp(Case, DobbeFields):
    """A `Case` with load readings in training, and after that only a few voltage sensors.

    Its `readings` and `scored` are not arguments, since they follow from the fields below.

    Attributes:
        history: The powers x = [p_kw; q_kvar] as the estimator knows them, (training steps, 2L).
        sensors: The M rows of `feeder.nodes` whose voltage magnitudes are read.
        sigma_pu: The standard deviation of the sensors' noise.
    """

    @cached_property
    def test(self) -> Scenario:
        """The truth of the test period alone."""
        later = slice(self.training_steps, None)
        return Scenario(self.feeder, self.truth.times[later], self.truth.demand_kva[later])

    @cached_property
    def vm_pu(self) -> NDArray:
        """(test steps, M) noisy readings of the sensors."""
        exact = np.abs(self.test.voltage_pu[:, self.sensors])
        return exact + np.random.default_rng([self.seed, 1]).normal(0, self.sigma_pu, exact.shape)

    def _scored(self) -> NDArray:
        """The nodes on which errors are counted: live, with no sensor, past the substation."""
        substation = nodes_of(self.feeder, _SUBSTATION_BUSES.get(self.feeder.name, []))
        taken = np.r_[self.sensors, self.feeder.source.nodes, substation]
        return np.setdiff1d(np.flatnonzero(self.feeder.live), taken)

    def _readings(self) -> pd.DataFrame:
        """`history` and `vm_pu` as a readings table."""
        legs, nodes = self.feeder.injections, self.feeder.nodes.iloc[self.sensors]
        phase = "" if self.feeder.balanced else legs["phase"]
        meters = pd.concat(
            [legs[["element"]].assign(phase=phase, quantity=name) for name in ("p_kw", "q_kvar")]
        )
        powers = self.history.to_numpy() * np.tile(legs["sign"], 2)
        floor = 0.01 * np.tile(legs["rated_kva"], 2)
        sigma = CLASS_1_SIGMA * np.maximum(np.abs(powers), floor)
        sensors = nodes[["phase"]].assign(element="bus." + nodes["bus"], quantity="vm_pu")
        parts = [
            (self.history.index, meters, powers, sigma.ravel()),
            (self.test.times, sensors, self.vm_pu, self.sigma_pu),
        ]
        tables = [
            pd.DataFrame({"time": times}).merge(keys, "cross").assign(value=y.ravel(), sigma=std)
            for times, keys, y, std in parts
        ]
        return as_table(pd.concat(tables, ignore_index=True))

    # Both follow from the sensors, and the table of a large feeder is made only if it is used.
    scored: NDArray = field(init=False, default=cast(NDArray, cached_property(_scored)))
    readings: pd.DataFrame = field(init=False, default=cached_property(_readings))


def set_up(
    name: str = "ieee37",
    seed: int = 0,
    *,
    training_weeks: int = 4,
    test_weeks: int = 1,
    step_minutes: int = 15,
    sigma_pu: float = 1e-4,
    sensor_buses: Sequence[str] = (),
    profile_file: str | Path = "",
) -> SetUp:
    """Make the experiment of section VI-B, or that of VI-A on a single-phase feeder.

    Taps do not move, and those of "ieee8500" are neutral.

    Args:
        name: "ieee37" or "ieee8500" for VI-B, "case33bw" for VI-A, or another bundled name or file.
        seed: Chooses the days and every random draw. Seeds from 1000 up use the tuning days.
        training_weeks: The weeks of history, in which the loads are read by class 1 meters.
        test_weeks: The weeks after them, in which only the voltage sensors report.
        step_minutes: The length of a step, which divides a day.
        sigma_pu: The standard deviation of the sensors' noise. By default that of a micro-PMU.
        sensor_buses: The buses with a sensor on each phase. The three feeders above have a default.
        profile_file: Your own load profiles, in place of the bundled house.

    Returns:
        The case.
    """
    options = options_of(locals())
    weeks, feeder = _total_weeks(training_weeks, test_weeks, sigma_pu), load_feeder(name)
    if name == "ieee8500":
        # Its nominal taps suit full load. Single homes average a quarter of their peaks.
        tapped = [each.name for each in feeder.branches if each.tap != 1]
        feeder = feeder.with_settings({(branch, "tap"): 1.0 for branch in tapped})
    if not len(sensor_buses) and name == "ieee8500":
        buses = feeder.nodes["bus"].iloc[primary_nodes(feeder)].unique()
        sensor_buses = list(np.random.default_rng([seed, 2]).permutation(buses)[:_SENSORS_8500])
    elif not len(sensor_buses):
        if name not in SENSOR_BUSES:
            raise InputError(f"There is no sensor layout for {name}. Give sensor_buses.")
        sensor_buses = SENSOR_BUSES[name]
    truth = spot_load_scenario(feeder, weeks, seed, step_minutes, profile_file)
    steps = len(truth.times) * training_weeks // weeks
    history = _metered(truth.demand_kva[:steps], truth.times[:steps], seed)
    sensors, label = nodes_of(feeder, sensor_buses), f"Dobbe et al. on {feeder.name}"
    return SetUp(truth, steps, history, sensors, sigma_pu, seed, name=label, options=options)


def low_voltage_trial(
    seed: int = 0,
    *,
    training_weeks: int = 4,
    test_weeks: int = 1,
    step_minutes: int = 15,
    sigma_pu: float = 1e-4,
    profile_file: str | Path = "",
) -> tuple[SetUp, NDArray]:
    """Make the trial of section VI-C on the European LV feeder, without its battery.

    A third of the homes have a history. Each of the others is given an equal share of what the
    transformer supplied beyond those, losses included. One sensor is at the transformer and one at
    the home with the longest cable.

    Args:
        seed: Chooses the days and every random draw. Seeds from 1000 up use the tuning days.
        training_weeks: The weeks of history, in which the loads are read by class 1 meters.
        test_weeks: The weeks after them, in which only the voltage sensors report.
        step_minutes: The length of a step, which divides a day.
        sigma_pu: The standard deviation of the sensors' noise. By default that of a micro-PMU.
        profile_file: Your own load profiles, in place of the bundled house.

    Returns:
        The case, and a truth value (L,) that says which homes have a history.
    """
    options = options_of(locals())
    weeks, feeder = _total_weeks(training_weeks, test_weeks, sigma_pu), load_feeder("european_lv")
    n_homes = len(feeder.injections)
    homes = customer_loads(np.zeros(n_homes), weeks, seed, step_minutes, profile_file)
    truth = Scenario(feeder, pd.DatetimeIndex(homes.index), homes.to_numpy())
    steps = len(homes) * training_weeks // weeks
    metered = np.random.default_rng([seed, 2]).permutation(n_homes) < round(n_homes / 3)

    head, known_kva = Sensors(feeder, [("source", "", "p_kw"), ("source", "", "q_kvar")]), []
    for demand_kva in np.array_split(truth.demand_kva[:steps], 7 * training_weeks):
        supplied_kva = head.measure(power_flow(feeder, demand_kva).voltage_pu, demand_kva) @ [1, 1j]
        residual_kva = supplied_kva - demand_kva[:, metered].sum(axis=1)
        known_kva.append(np.where(metered, demand_kva, residual_kva[:, None] / np.sum(~metered)))
    history = _metered(np.vstack(known_kva), truth.times[:steps], seed)

    # A home's own voltage drop for one kW measures the resistance of its cable.
    node = feeder.injections["node"].to_numpy()
    alone = np.abs(power_flow(feeder, np.eye(n_homes)).voltage_pu[np.arange(n_homes), node])
    transformer = next(each for each in feeder.branches if each.name.startswith("transformer."))
    ends = feeder.nodes["bus"].iloc[[transformer.nodes[1, 0], node[alone.argmin()]]]
    sensors, label = nodes_of(feeder, list(ends)), "Dobbe et al., low-voltage trial"
    case = SetUp(truth, steps, history, sensors, sigma_pu, seed, name=label, options=options)
    return case, metered


def nodes_of(feeder: Feeder, buses: Sequence[str]) -> NDArray:
    """Find the nodes of some buses.

    Args:
        feeder: The network.
        buses: The names of the buses.

    Returns:
        Their rows of `feeder.nodes`, bus after bus.
    """
    known = feeder.nodes.groupby("bus").indices
    names = list(dict.fromkeys(str(bus).lower() for bus in buses))
    for name in names:
        if name not in known:
            raise InputError(f"{feeder.name} has no bus {name!r}.{did_you_mean(name, known)}")
    return np.array([node for name in names for node in known[name]], int)


def primary_nodes(feeder: Feeder) -> NDArray:
    """Find the live nodes with a base of 1 to 20 kV to ground.

    Args:
        feeder: The network.

    Returns:
        Their rows of `feeder.nodes`.
    """
    low, high = _PRIMARY_BASE_V
    return np.flatnonzero(feeder.live & (feeder.base_v > low) & (feeder.base_v < high))


def _total_weeks(training_weeks: int, test_weeks: int, sigma_pu: float) -> int:
    if not all(isinstance(n, Integral) and n > 0 for n in (training_weeks, test_weeks)):
        raise InputError("Give training_weeks and test_weeks as whole numbers, 1 or more.")
    if not 0 <= sigma_pu < 1:
        raise InputError(f"sigma_pu is {sigma_pu}. Give the sensors' noise in p.u., as 1e-4.")
    return training_weeks + test_weeks


def _metered(demand_kva: NDArray, times: pd.DatetimeIndex, seed: int) -> pd.DataFrame:
    powers = np.hstack([demand_kva.real, demand_kva.imag])
    noise = np.random.default_rng([seed, 3]).normal(1, CLASS_1_SIGMA, powers.shape)
    return pd.DataFrame(powers * noise, times)
