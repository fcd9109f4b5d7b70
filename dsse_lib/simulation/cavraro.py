"""The set-up of Cavraro et al., section V: IEEE 37 with hourly smart meters and a few PMUs.

`set_up` gives consecutive days as a `Case`, for any method. `MonteCarlo` gives separate
days as arrays, in the paper's per-unit terms: powers in MW and Mvar, voltages in p.u. and radians.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import ConvergenceError, InputError, check_count, did_you_mean
from dsse_lib.estimators.asynchronous import KW_PER_MW
from dsse_lib.estimators.asynchronous_batch import PeriodicReadings
from dsse_lib.estimators.running_state import zero_load_model
from dsse_lib.network.feeder import GROUND, Feeder, Source
from dsse_lib.network.loading import load_feeder
from dsse_lib.network.power_flow import power_flow
from dsse_lib.readings.locating import Key
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.table import as_table
from dsse_lib.simulation.case import Case, options_of
from dsse_lib.simulation.profile_file import MINUTES_PER_DAY
from dsse_lib.simulation.profiles import house_days, pool_of
from dsse_lib.simulation.scenarios import Scenario

__all__ = ["MonteCarlo", "checked_buses", "load_buses", "paper_feeder", "set_up"]

PMU_BUSES = ("701", "720", "734")
_HOUSES_PER_LOAD = 10
_SMART_METER_PERCENT, _PMU_PERCENT = 0.5, 0.05  # the largest error, which is three sigma


@cache
def paper_feeder() -> Feeder:
    """Build the paper's feeder.

    Returns:
        IEEE 37, fed by an ideal, grounded source of 1 p.u. in place of its regulator.
    """
    full = load_feeder("ieee37")
    kept = ~full.nodes["bus"].isin(["sourcebus", "799"]).to_numpy()
    number = np.r_[np.cumsum(kept) - 1, GROUND]  # GROUND is -1, so it maps to itself
    nodes = full.nodes[kept].reset_index(drop=True).replace({"bus": {"799r": "799"}})
    branches = tuple(
        replace(branch, nodes=number[branch.nodes])
        for branch in full.branches
        if np.r_[kept, True][branch.nodes].all()
    )
    injections = full.injections.copy()
    for end in ("node", "return_node"):
        injections[end] = number[injections[end]]
    head = nodes[nodes["bus"] == "799"].sort_values("phase").index.to_numpy()
    source = Source(head, np.exp(-2j * np.pi / 3 * np.arange(3)), np.zeros((3, 3), complex))
    return Feeder("ieee37 with an ideal source", nodes, branches, source, injections)


def load_buses() -> NDArray:
    """Say where the loads of the paper's feeder are.

    Returns:
        The name (L,) of the bus of each row of `feeder.injections`.
    """
    feeder = paper_feeder()
    return feeder.nodes["bus"].to_numpy()[feeder.injections["node"]]


def checked_buses(name: str, buses: Sequence[str | int]) -> list[str]:
    """Refuse a parameter unless it lists one or more buses of the paper's feeder.

    Args:
        name: The parameter's name, for the message.
        buses: What was given.

    Returns:
        The distinct names, as texts.
    """
    if isinstance(buses, str | int) or not len(buses):
        raise InputError(f"{name} is {buses!r}. Give a list of one or more buses.")
    known, names = paper_feeder().nodes["bus"].unique(), list(dict.fromkeys(map(str, buses)))
    for bus in names:
        if bus not in known:
            raise InputError(f"{name}: IEEE 37 has no bus {bus!r}.{did_you_mean(bus, known)}")
    return names


class _Meters:
    """The sensors of the PMUs and then of the smart meters; a meter has several sensors."""

    def __init__(
        self, pmu_buses: Sequence[str], period_minutes: int, unmetered_buses: Sequence[str] = ()
    ) -> None:
        feeder, buses = paper_feeder(), load_buses()
        pmu_buses, unmetered_buses = (
            checked_buses(name, given) if len(given) else []
            for name, given in [("pmu_buses", pmu_buses), ("unmetered_buses", unmetered_buses)]
        )
        without_meter = [*pmu_buses, *unmetered_buses]
        if set(buses) <= set(without_meter):
            raise InputError("No bus is left for a smart meter. Name fewer buses.")
        if not isinstance(period_minutes, int) or period_minutes < 1 or 60 % period_minutes:
            raise InputError(f"period_minutes is {period_minutes!r}. Give a divisor of 60.")

        def keys(bus: str, voltages: Sequence[str]) -> list[Key]:
            legs = feeder.injections.loc[buses == bus, ["element", "phase"]].to_numpy()
            powers = [(name, phase, q) for name, phase in legs for q in ("p_kw", "q_kvar")]
            return [*powers, *((f"bus.{bus}", phase, q) for phase in "abc" for q in voltages)]

        fast = [key for bus in pmu_buses for key in keys(bus, ("vm_pu", "va_deg"))]
        slow = [keys(bus, ("vm_pu",)) for bus in pd.unique(buses) if bus not in without_meter]
        self.sensors = Sensors(feeder, fast + [key for meter in slow for key in meter])
        self.n_fast, self.n_meters, self.period = len(fast), len(slow), period_minutes
        self.meter_of = np.repeat(np.arange(len(slow)), [len(meter) for meter in slow])
        is_fast = np.arange(len(self.sensors.keys)) < len(fast)
        self.relative_sigma = np.where(is_fast, _PMU_PERCENT, _SMART_METER_PERCENT) / 300

    def slots(self, runs: int, seed: int) -> NDArray:
        """Return (runs, S): the minute of the period at which each smart meter's sensor reports."""
        rng = np.random.default_rng([seed, 1])
        return rng.integers(self.period, size=(runs, self.n_meters))[:, self.meter_of]

    def sigma(self, values: NDArray, rows: NDArray | slice = slice(None)) -> NDArray:
        """Return the noise of readings: a share of the value, or of a radian for an angle."""
        size = np.where(self.sensors.is_angle[rows], np.degrees(1), np.abs(values))
        return self.relative_sigma[rows] * np.maximum(size, 0.01 * self.sensors.size[rows])


def _truncated_normal(shape: tuple[int, ...], rng: np.random.Generator) -> NDArray:
    draws = rng.standard_normal(shape)
    outside = np.flatnonzero(np.abs(draws) > 3)
    if len(outside):
        draws.ravel()[outside] = _truncated_normal(outside.shape, rng)
    return draws


def _load_shapes(days: int, seed: int, profile_file: str | Path, first_day: int = 0) -> NDArray:
    """Return (days, minutes, L) demand over nominal. A leg is ten houses living successive days."""
    check_count("days", days, 1)
    check_count("seed", seed, 0)
    check_count("first_day", first_day, 0)
    p_kw = house_days(pool_of(seed), profile_file).p_kw
    houses = len(paper_feeder().injections) * _HOUSES_PER_LOAD
    drawn = np.resize(np.random.default_rng(seed).permutation(len(p_kw)), houses)
    first = drawn.reshape(-1, _HOUSES_PER_LOAD) + first_day
    shapes = np.stack([p_kw[(first + day) % len(p_kw)].mean(axis=1).T for day in range(days)])
    return shapes / np.abs(p_kw).mean()


def set_up(
    days: int = 2,
    seed: int = 0,
    pmu_buses: Sequence[str] = PMU_BUSES,
    period_minutes: int = 60,
    profile_file: str | Path = "",
) -> Case:
    """Make the experiment of section V as consecutive days, in steps of a minute.

    Args:
        days: The number of days. A third of them, and at most one, is for training.
        seed: Chooses the days and every random draw. Seeds from 1000 up use the tuning days.
        pmu_buses: The buses with a PMU, which reports every minute.
        period_minutes: The time between the reports of a smart meter, which divides 60.
        profile_file: Your own load profiles, in place of the bundled house.

    Returns:
        The case.
    """
    options = options_of(locals())
    feeder, meters = paper_feeder(), _Meters(pmu_buses, period_minutes)
    demand_kva = np.concatenate(_load_shapes(days, seed, profile_file)) * feeder.nominal_kva
    times = pd.date_range("2024-01-01", periods=len(demand_kva), freq="min")
    truth = Scenario(feeder, times, demand_kva)
    due = np.arange(len(times))[:, None] % meters.period == meters.slots(1, seed)
    step, row = np.nonzero(np.hstack([np.ones((len(times), meters.n_fast), bool), due]))
    exact = meters.sensors.measure(truth.voltage_pu, demand_kva)[step, row]
    draws = _truncated_normal(exact.shape, np.random.default_rng([seed, 2]))
    value = exact + meters.sigma(exact, row) * draws
    keys = pd.DataFrame(meters.sensors.keys, columns=["element", "phase", "quantity"])
    table = keys.iloc[row].assign(time=times[step], value=value, sigma=meters.sigma(value, row))
    training_steps = min(MINUTES_PER_DAY, len(times) // 3)
    readings = as_table(table.reset_index(drop=True))
    return Case(truth, readings, training_steps, name="Cavraro et al.", seed=seed, options=options)


class MonteCarlo:
    """Separate days of section V, each with its own reporting minutes, as arrays.

    The same seed gives the same loads whatever the sensors.

    Args:
        days: The number of days, each of which is a run.
        seed: Chooses the days and every random draw. Seeds from 1000 up use the tuning days.
        pmu_buses: The buses with a PMU, which reports every minute.
        period_minutes: The time between the reports of a smart meter, which divides 60.
        unmetered_buses: The buses whose loads have no meter.
        profile_file: Your own load profiles, in place of the bundled house.
        repeat: Give every run the first day's loads and reporting minutes, so that the runs differ
            in their noise alone.
        first_day: How many days to skip, so that a long study can run in parts that fit in memory.

    Attributes:
        feeder: The paper's feeder.
        keys: The element, phase and quantity of each sensor, those of the PMUs first.
        nominal_mw: The nominal state x = [p; q], (2L,) in MW and Mvar.
    """

    def __init__(
        self,
        days: int,
        seed: int = 0,
        pmu_buses: Sequence[str] = PMU_BUSES,
        period_minutes: int = 60,
        unmetered_buses: Sequence[str] = (),
        profile_file: str | Path = "",
        repeat: bool = False,
        first_day: int = 0,
    ) -> None:
        self.feeder, self._noise_seed = paper_feeder(), [seed, 2, first_day]
        self._meters = meters = _Meters(pmu_buses, period_minutes, unmetered_buses)
        self.keys, nominal_kva = meters.sensors.keys, self.feeder.nominal_kva
        self.nominal_mw = np.concatenate([nominal_kva.real, nominal_kva.imag]) / KW_PER_MW
        check_count("days", days, 1)
        shapes = _load_shapes(1 if repeat else days, seed, profile_file, first_day)
        slot = meters.slots(first_day + len(shapes), seed)[first_day:]
        starts = np.arange(0, MINUTES_PER_DAY, meters.period)[:, None]
        fast, slow = [], []
        for shape, minutes in zip(shapes, slot, strict=True):
            flow = power_flow(self.feeder, shape * nominal_kva)
            exact = meters.sensors.measure(flow.voltage_pu, flow.demand_kva)
            fast.append(exact[:, : meters.n_fast].copy())
            slow.append(np.take_along_axis(exact[:, meters.n_fast :], starts + minutes, axis=0))
        copies = days if repeat else 1
        self._shapes = shapes.swapaxes(0, 1).repeat(copies, axis=1)
        self._slot = slot.repeat(copies, axis=0)
        self._exact = [np.stack(part * copies, axis=1) for part in (fast, slow)]

    def state_mw(self, every: int = 1) -> NDArray:
        """Give the true states x = [p; q].

        Args:
            every: The minutes between the steps that are kept, from step 0.

        Returns:
            The powers (steps, days, 2L), in MW and Mvar.
        """
        return np.tile(self._shapes[::every], 2) * self.nominal_mw

    def voltage_pu(self, state_mw: NDArray) -> NDArray:
        """Solve the AC power flow of true or estimated states.

        Args:
            state_mw: The powers (steps, days, 2L), in MW and Mvar.

        Returns:
            The complex voltages (steps, days, N). A step is NaN on all days if the feeder cannot
            carry the powers of one of them.
        """
        p_kw, q_kvar = np.split(state_mw * KW_PER_MW, 2, axis=-1)
        voltage_pu = np.full((*p_kw.shape[:2], len(self.feeder.nodes)), np.nan, complex)
        for step, demand_kva in enumerate(p_kw + 1j * q_kvar):
            with suppress(ConvergenceError):
                voltage_pu[step] = power_flow(self.feeder, demand_kva).voltage_pu
        return voltage_pu

    def readings(self, noise_scale: float = 1.0, zero_share: float = 0.0) -> PeriodicReadings:
        """Draw noisy readings, less their values at zero load, with the linear model (6).

        The weights are those of the nominal state, since a zero must not count as exact.

        Args:
            noise_scale: A factor on the meters' errors.
            zero_share: The probability that a meter's whole report is zero, angles aside.

        Returns:
            The readings of all days, in MW, Mvar, p.u. and radians.
        """
        if not (noise_scale > 0 and 0 <= zero_share <= 1):
            raise InputError("Give a noise_scale above 0 and a zero_share from 0 to 1.")
        meters, sensors = self._meters, self._meters.sensors
        offset, at_zero_load = zero_load_model(sensors)
        unit = np.select([sensors.is_direct, sensors.is_angle], [KW_PER_MW, np.degrees(1)], 1.0)
        meter = pd.factorize(np.array([place.bus for place in sensors.locations]))[0]
        rng, parts = np.random.default_rng(self._noise_seed), []
        for exact, rows in zip(self._exact, np.s_[: meters.n_fast, meters.n_fast :], strict=True):
            values = noise_scale * meters.sigma(exact, rows) * _truncated_normal(exact.shape, rng)
            values += exact
            if zero_share:
                lost = rng.random((*exact.shape[:2], meter.max() + 1)) < zero_share
                values[lost[..., meter[rows]] & ~sensors.is_angle[rows]] = 0
            parts.append((values - offset[rows]) / unit[rows])
        nominal = power_flow(self.feeder)
        sigma = noise_scale * meters.sigma(sensors.measure(nominal.voltage_pu, nominal.demand_kva))
        jacobian = at_zero_load * KW_PER_MW / unit[:, None]
        return PeriodicReadings(jacobian, sigma / unit, parts[0], parts[1], self._slot)
