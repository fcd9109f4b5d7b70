"""Simulated meters: who reports when, and with what noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.estimators.result import Estimate
from dsse_lib.network.controls import branch_of
from dsse_lib.network.feeder import GROUND, Feeder
from dsse_lib.readings.locating import Key
from dsse_lib.readings.sensors import CLASS_1_SIGMA, Sensors
from dsse_lib.readings.table import VOLTAGES, as_table, key_table
from dsse_lib.simulation.draws import normals
from dsse_lib.simulation.truth import FeederByStep, phase_nodes

__all__ = [
    "Schedule",
    "head_meter",
    "metered_elements",
    "polling",
    "simulate_readings",
    "smart_meters",
]

_SMALLEST_SIGMA = 1e-6  # in the reading's unit: a reading of zero is still not exact
_STEPS_AT_ONCE = 1440


@dataclass(frozen=True, eq=False)
class Schedule:
    """Which of K sensors report at each of T steps. `+` puts two schedules side by side.

    Attributes:
        keys: The element, phase and quantity of each sensor.
        reports: Whether each sensor reports at each step, (T, K).
    """

    keys: Sequence[Key]
    reports: NDArray

    def __add__(self, other: "Schedule") -> "Schedule":
        """Return both schedules side by side."""
        return Schedule([*self.keys, *other.keys], np.hstack([self.reports, other.reports]))


def every_step(keys: Sequence[Key], steps: int) -> Schedule:
    """Return the schedule of sensors that always report."""
    return Schedule(list(keys), np.ones((steps, len(keys)), bool))


def head_meter(feeder: Feeder, steps: int) -> Schedule:
    """Schedule a meter that reads the source's powers on each phase, at every step.

    Args:
        feeder: The network.
        steps: The number of steps.

    Returns:
        The schedule.
    """
    phases = [""] if feeder.balanced else feeder.nodes["phase"].iloc[feeder.source.nodes]
    return every_step([("source", p, q) for p in phases for q in ("p_kw", "q_kvar")], steps)


def polling(
    meters: int,
    steps: int,
    share: float,
    rotating: bool = True,
    seed: int = 0,
    coverage: float = 1.0,
) -> NDArray:
    """Say which meters are polled at each step, as in section VI-A3 of Rangarajan et al.

    Args:
        meters: The number of meters, which are shuffled once.
        steps: The number of steps.
        share: The fraction of the meters that are polled at each step.
        rotating: Whether each step takes the next ones, round and round, or always the first.
        seed: Chooses the shuffle.
        coverage: The fraction of the meters that are ever polled.

    Returns:
        Truth values (steps, meters).
    """
    for label, value in (("share", share), ("coverage", coverage)):
        if not 0 < value <= 1:
            raise InputError(f"{label} is {value}. Give a fraction above 0 and up to 1, as 0.1.")
    order = np.random.default_rng([seed, 1]).permutation(meters)
    order = order[: max(1, round(coverage * meters))]
    at_once = min(len(order), max(1, round(share * meters)))
    turn = np.arange(steps)[:, None] * at_once * rotating + np.arange(at_once)
    polled = np.zeros((steps, meters), bool)
    np.put_along_axis(polled, order[turn % len(order)], True, axis=1)
    return polled


def metered_elements(feeder: Feeder) -> list[str]:
    """List the loads and generators that can have a smart meter.

    Args:
        feeder: The network.

    Returns:
        The names of those that are supplied, in the feeder's order.
    """
    return list(feeder.injections["element"][feeder.supplied].unique())


def smart_meters(
    feeder: Feeder, polled: NDArray, quantities: Sequence[str] = ("p_kw", "q_kvar", "vm_pu")
) -> Schedule:
    """Schedule meters that read each phase of their load or generator.

    Args:
        feeder: The network.
        polled: Truth values (T, meters), with a column for each of `metered_elements(feeder)`.
        quantities: What each meter reads, named as in the readings table.

    Returns:
        The schedule.
    """
    legs = feeder.injections[feeder.supplied]
    meter, _ = pd.factorize(legs["element"])
    keys = [
        (element, phase, quantity)
        for element, phase in zip(legs["element"], legs["phase"], strict=True)
        for quantity in quantities
    ]
    return Schedule(keys, polled[:, np.repeat(meter, len(quantities))])


def meter_sensors(feeder: Feeder, at: str, quantities: Sequence[str]) -> tuple[list[Key], NDArray]:
    """Return K sensors of meters at the "loads" or at all "buses", and the meter (K,) of each.

    The meter of a bus reads the voltages of its phases, and the rest at its loads and generators.
    """
    legs, bus_of = feeder.injections[feeder.supplied], feeder.nodes["bus"].to_numpy()
    at_nodes = [quantity for quantity in quantities if quantity in VOLTAGES and at == "buses"]
    nodes = feeder.nodes.iloc[phase_nodes(feeder)]
    sensors = [
        ((f"bus.{node.bus}", node.phase, quantity), node.bus)
        for node in nodes.itertuples()
        for quantity in at_nodes
    ]
    for leg in legs.itertuples():
        # On a balanced feeder a power with a phase would be a third of the element's.
        phase = "" if feeder.balanced else leg.phase
        owner = bus_of[leg.node] if at == "buses" else leg.element
        sensors += [((leg.element, phase, q), owner) for q in quantities if q not in at_nodes]
    owners = np.array([owner for _, owner in sensors], object)
    return [key for key, _ in sensors], pd.factorize(owners)[0]


def simulate_readings(
    truth: Estimate,
    schedule: Schedule,
    seed: int = 0,
    noise_percent: float = 1.0,
    sigma: NDArray | float | None = None,
) -> pd.DataFrame:
    """Read a true state on a schedule, with unbiased Gaussian noise.

    The table's sigma is worked out from the noisy value, so that it does not give the truth away.

    Args:
        truth: The state at T times.
        schedule: Which of K sensors report at each of those times.
        seed: Chooses the noise.
        noise_percent: The meters' class: three sigma, in percent of the value, or in hundredths of
            a radian for an angle.
        sigma: The standard deviation (K,) of each sensor in its own unit, or one for all. Where it
            is NaN, `noise_percent` holds.

    Returns:
        The readings table.
    """
    if not noise_percent >= 0:
        raise InputError(f"noise_percent is {noise_percent}. Give the meter's class, as 1.0.")
    if schedule.reports.shape != (len(truth.times), len(schedule.keys)):
        raise InputError(
            f"The schedule is {schedule.reports.shape}, for {len(truth.times)} steps and "
            f"{len(schedule.keys)} sensors. Give it a row per step and a column per sensor."
        )
    draws = np.random.default_rng([seed, 2]).standard_normal(np.count_nonzero(schedule.reports))
    return _noisy_table(truth, schedule, draws, noise_percent, sigma)


def read_meters(
    truth: Estimate, schedule: Schedule, seed: int, noise_percent: float = 1.0
) -> pd.DataFrame:
    """Return `simulate_readings`, with noise that does not depend on who else reports."""
    draws = normals(seed, "noise", schedule.keys, len(truth.times))[schedule.reports]
    return _noisy_table(truth, schedule, draws, noise_percent, None)


def exact_values(truth: Estimate, schedule: Schedule) -> NDArray:
    """Return the noise-free value of each report, in the order of the steps and then the keys."""
    sensors, steps = Sensors(truth.feeder, schedule.keys), len(truth.times)
    starts = set(range(0, steps, _STEPS_AT_ONCE))
    feeders = truth.feeders
    if follows := isinstance(feeders, FeederByStep) and _see_settings(sensors, feeders):
        starts |= {*(np.flatnonzero(np.diff(feeders.values, axis=0).any(axis=1)) + 1)}
    values = []
    for start, stop in pairwise([*sorted(starts), steps]):
        block, placed = slice(start, stop), sensors.on(feeders[start]) if follows else sensors
        every = placed.measure(truth.voltage_pu[block], truth.demand_kva[block])
        values.append(every[schedule.reports[block]])
    return np.concatenate(values)


def _see_settings(sensors: Sensors, feeders: FeederByStep) -> bool:
    """Return whether a flow is read at the bus of a branch whose admittance moves."""
    feeder = feeders.filed
    ends = [branch_of(feeder, name).nodes for name, _ in feeders.settings]
    buses = [bus for nodes in ends for bus in feeder.nodes["bus"].iloc[nodes[nodes != GROUND]]]
    at_source = np.isin(feeder.nodes["bus"].iloc[feeder.source.nodes], buses).any()
    return bool(
        at_source or np.isin(sensors.bus[sensors.is_flow & ~sensors.is_direct], buses).any()
    )


def _noisy_table(
    truth: Estimate,
    schedule: Schedule,
    draws: NDArray,
    noise_percent: float,
    sigma: NDArray | float | None,
) -> pd.DataFrame:
    exact = exact_values(truth, schedule)
    step, sensor = np.nonzero(schedule.reports)
    keys = key_table(schedule.keys)
    is_angle = (keys["quantity"] == "va_deg").to_numpy()[sensor]
    given = np.broadcast_to(np.nan if sigma is None else sigma, len(keys))[sensor]

    def sigma_of(value: NDArray) -> NDArray:
        by_class = noise_percent * CLASS_1_SIGMA * np.where(is_angle, np.degrees(1), np.abs(value))
        return np.where(np.isnan(given), by_class, given)

    value = exact + sigma_of(exact) * draws
    rows = keys.iloc[sensor].reset_index(drop=True)
    stated = np.maximum(sigma_of(value), _SMALLEST_SIGMA)
    return as_table(rows.assign(time=truth.times[step], value=value, sigma=stated))
