"""Demand for any feeder, made from measured days: the scenarios of Rangarajan et al., and one more.

base             each load follows one of six smooth profiles that peak at its nominal power
pv               the same loads, each with a PV plant
low-correlation  the same loads, each shifted by its own random time
households       each load is its own sum of house-days, as many as its nominal power suggests
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError, check_choice, check_count
from dsse_lib.estimators.result import Estimate
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.power_flow import power_flow
from dsse_lib.simulation.draws import drifting, normals
from dsse_lib.simulation.profile_file import MINUTES_PER_DAY
from dsse_lib.simulation.profiles import HouseDays, house_days, pool_of, sun_days
from dsse_lib.simulation.truth import warn_if_implausible

SCENARIOS = ("base", "pv", "low-correlation", "households")
_START = "2024-01-01"  # an arbitrary label: the days are drawn from all seasons and weekdays
_PROFILES = 6
_HOUSES_PER_PROFILE = 230
_LARGEST_SHIFT_MINUTES = 30
_WANDER_MEMORY_MINUTES = 60


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Scenario(Estimate):
    """True powers over time, as an `Estimate` whose voltages are solved on first use.

    The feeder stays as filed: no control acts.

    Args:
        feeder: The network.
        times: The T times.
        demand_kva: The complex powers (T, L), positive when consumed.
        **fields: Any other fields of an `Estimate` but `voltage_pu`.
    """

    def __init__(
        self, feeder: Feeder, times: pd.DatetimeIndex, demand_kva: NDArray, **fields: Any
    ) -> None:
        super().__init__(feeder, times, demand_kva=demand_kva, **fields)
        del vars(self)["voltage_pu"]

    def _solve(self) -> NDArray:
        days = np.array_split(self.demand_kva, -(-len(self.times) // MINUTES_PER_DAY))
        voltage_pu = np.concatenate([power_flow(self.feeder, day).voltage_pu for day in days])
        warn_if_implausible(self.feeder, self.times, voltage_pu, "In `simulate` they do.")
        return voltage_pu

    # Not an argument, so that `dataclasses.replace` of the powers leaves no stale voltages.
    voltage_pu: NDArray = field(init=False, default=cast(NDArray, cached_property(_solve)))

    def __post_init__(self) -> None:
        """Leave the power flow for later: weeks of a large feeder may never be asked for."""

    def what_if(self, more_kw: Mapping[Any, Any]) -> Estimate:
        """Return the truth with more power at some loads or generators.

        Args:
            more_kw: The added kW by element, as for `Estimate.what_if`.

        Returns:
            The state at the same times, solved again.
        """
        return self._solved().what_if(more_kw)

    def _part(self, steps: slice) -> Estimate:
        return self._solved()._part(steps)

    def _solved(self) -> Estimate:
        return Estimate(self.feeder, self.times, self.voltage_pu, self.demand_kva)


def make_scenario(
    feeder: Feeder,
    name: str = "base",
    seed: int = 0,
    *,
    days: int = 1,
    step_minutes: int = 1,
    load_level: float = 1.0,
    pv_share: float | None = None,
    houses: int | None = None,
    profile_file: str | Path = "",
    sun_file: str | Path = "",
) -> Scenario:
    """Make whole days of demand from midnight, as in section VI-A of Rangarajan et al.

    The phases of an element move together. PV systems follow the sun, and other generators stay at
    their nominal power.

    Args:
        feeder: The network.
        name: One of `SCENARIOS`, which `simulate` describes under `loads`.
        seed: Chooses the days and every random draw. Seeds from 1000 up use the tuning days.
        days: The number of days.
        step_minutes: The length of a step, which divides a day. A step holds the mean of its
            minutes.
        load_level: A factor on every load.
        pv_share: The PV capacity behind each load over its nominal power. By default 0.5 in "pv",
            and otherwise 0.
        houses: The number of homes in each load of "households". By default as many as its nominal
            power suggests.
        profile_file: Your own load profiles, in place of the bundled house.
        sun_file: Your own PV profiles, in place of the bundled days of sun.

    Returns:
        The powers at each step.
    """
    check_choice("The scenario", name, SCENARIOS)
    check_count("seed", seed, 0)
    check_count("days", days, 1)
    check_count("houses", 1 if houses is None else houses, 1)
    check_step(step_minutes)
    steps, files = days * MINUTES_PER_DAY // step_minutes, (profile_file, sun_file)
    times, demand_kva = demand_over(
        feeder, name, seed, 0, steps, step_minutes, load_level, pv_share, houses, *files
    )
    return Scenario(feeder, times, demand_kva)


def check_step(step_minutes: int) -> None:
    """Refuse a step that does not divide a day."""
    check_count("step_minutes", step_minutes, 1)
    if MINUTES_PER_DAY % step_minutes:
        raise InputError(f"step_minutes is {step_minutes}. Give a step that divides a day.")


def demand_over(
    feeder: Feeder,
    name: str,
    seed: int,
    first_minute: int,
    steps: int,
    step_minutes: int,
    load_level: NDArray | float,
    pv_share: float | None,
    houses: int | None,
    profile_file: str | Path,
    sun_file: str | Path = "",
) -> tuple[pd.DatetimeIndex, NDArray]:
    """Return the times and demand (T, L) of `make_scenario` over any span.

    `load_level` may be (T, L), a factor for each step and injection.
    """
    last_minute = first_minute + steps * step_minutes
    days, rng = -(-last_minute // MINUTES_PER_DAY), np.random.default_rng(seed)
    pool = house_days(pool_of(seed), profile_file)
    legs, nominal_kva = feeder.injections, feeder.nominal_kva
    is_load = legs["sign"].to_numpy() > 0
    owner, loads = pd.factorize(legs["element"][is_load])

    def by_step(minutes: NDArray) -> NDArray:
        return minutes[first_minute:last_minute].reshape(steps, step_minutes).mean(axis=1)

    # One load at a time: a week of minutes for thousands of loads would take gigabytes.
    if name == "households":
        nominal_kw = np.bincount(owner, nominal_kva.real[is_load], len(loads))
        by_minute = _household_shapes(pool, nominal_kw, houses, days, rng)
    else:
        profiles = _smooth_profiles(pool, days, rng, reuse=not profile_file)
        by_minute = (profiles[k] for k in rng.integers(len(profiles), size=len(loads)))
        if name == "low-correlation":
            by_minute = (np.roll(shape, rng.integers(MINUTES_PER_DAY)) for shape in by_minute)
    shapes = np.reshape([by_step(shape) for shape in by_minute], (len(loads), steps))[owner].T
    sun = by_step(np.resize(sun_days(pool_of(seed), sun_file), last_minute))

    if pv_share is None:
        pv_share = 0.5 if name == "pv" else 0.0
    level = np.broadcast_to(load_level, (steps, len(legs)))[:, is_load]
    p_kw = nominal_kva.real[is_load] * (level * shapes.real - pv_share * sun[:, None])
    demand_kva = np.tile(nominal_kva, (steps, 1))
    demand_kva[:, is_load] = p_kw + 1j * nominal_kva.imag[is_load] * level * shapes.imag
    demand_kva[:, legs["element"].str.startswith("pvsystem.").to_numpy(bool)] *= sun[:, None]
    start = pd.Timestamp(_START) + pd.Timedelta(minutes=first_minute)
    times = pd.date_range(start, periods=steps, freq=f"{step_minutes}min")
    return times, demand_kva * feeder.supplied


def wander_factors(
    feeder: Feeder, steps: int, step_minutes: float, wander: float, seed: int
) -> NDArray:
    """Return (steps, L) positive factors of mean 1 and standard deviation `wander`.

    Each load has its own, which forgets its past in an hour. Those of generators are 1.
    """
    owner, elements = pd.factorize(feeder.injections["element"])
    draws = normals(seed, "wander", [(element,) for element in elements], steps)
    paths = drifting(draws, step_minutes, _WANDER_MEMORY_MINUTES)[:, owner]
    spread = np.sqrt(np.log1p(wander**2)) * (feeder.injections["sign"].to_numpy() > 0)
    return np.exp(spread * paths - spread**2 / 2)


def _mean_of_houses(
    pool: HouseDays, sizes: NDArray, days: int, rng: np.random.Generator
) -> Iterator[NDArray]:
    """Yield the mean kVA (minutes,) of each group of houses, which live through successive days.

    No day is dealt twice until the pool is used up. Each further deal shifts its houses by a few
    minutes, so that two houses with the same day do not switch their appliances together.
    """
    power_kva, n_days = pool.p_kw + 1j * pool.q_kvar, len(pool.dates)
    deals = sizes.sum() // n_days + 1
    first_day = np.concatenate([rng.permutation(n_days) for _ in range(deals)])
    shift = rng.integers(-_LARGEST_SHIFT_MINUTES, _LARGEST_SHIFT_MINUTES + 1, len(first_day))
    shift[:n_days] = 0
    for size, stop in zip(sizes, np.cumsum(sizes), strict=True):
        total_kva = np.zeros(days * MINUTES_PER_DAY, complex)
        for house in range(stop - size, stop):
            lived = (first_day[house] + np.arange(days)) % n_days
            total_kva += np.roll(power_kva[lived].ravel(), shift[house])
        yield total_kva / size


def _smooth_profiles(pool: HouseDays, days: int, rng: np.random.Generator, reuse: bool) -> NDArray:
    """Return up to six profiles, p + jq with each part peaking at 1.

    A user's days are not reused, as they may be aggregates that averaging would make all alike.
    """
    count = min(_PROFILES, len(pool.dates))
    size = _HOUSES_PER_PROFILE if reuse else min(_HOUSES_PER_PROFILE, len(pool.dates) // count)
    mean_kva = np.array([*_mean_of_houses(pool, np.full(count, size), days, rng)])
    return _per_unit(mean_kva, peaks_of=mean_kva)


def _household_shapes(
    pool: HouseDays, nominal_kw: NDArray, houses: int | None, days: int, rng: np.random.Generator
) -> Iterator[NDArray]:
    """Yield each load's p + jq (minutes,), scaled so that the mean of many loads peaks at 1."""
    typical_kva = pool.p_kw.mean(axis=0) + 1j * pool.q_kvar.mean(axis=0)
    fitting = np.rint(np.abs(nominal_kw) / np.abs(typical_kva.real).max())
    sizes = np.full(len(fitting), houses) if houses else fitting.clip(1, _HOUSES_PER_PROFILE)
    for mean_kva in _mean_of_houses(pool, sizes.astype(int), days, rng):
        yield _per_unit(mean_kva, peaks_of=typical_kva)


def _per_unit(power_kva: NDArray, peaks_of: NDArray) -> NDArray:
    peak_kw, peak_kvar = (
        np.abs(part).max(axis=-1, keepdims=True).clip(min=np.finfo(float).tiny)
        for part in (peaks_of.real, peaks_of.imag)
    )
    return power_kva.real / peak_kw + 1j * (power_kva.imag / peak_kvar)
