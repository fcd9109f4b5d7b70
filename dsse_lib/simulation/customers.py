"""Distinct customers from one measured house, each shifted by its own number of whole weeks."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.network.feeder import Feeder
from dsse_lib.simulation.profiles import house_days, pool_of
from dsse_lib.simulation.scenarios import Scenario, check_step

_A_MONDAY = "2024-01-01"


def customer_loads(
    sizes: NDArray, weeks: int, seed: int = 0, step_minutes: int = 15, profile_file: str | Path = ""
) -> pd.DataFrame:
    """Make the loads of groups of customers from one measured house.

    Every customer lives through successive weeks of the house, from a week of its own, so weekday
    and hour stay right and the season does not. Two customers have the same load only if there are
    more groups than weeks on record.

    Args:
        sizes: The relative size (G,) of each group. The recorded weeks are shared out in this
            proportion, rounded down but at least one each, so zeros give single homes.
        weeks: The number of weeks, from a Monday.
        seed: Chooses the days and every random draw. Seeds from 1000 up use the tuning days.
        step_minutes: The length of a step, which divides a day.
        profile_file: Your own load profiles, in place of the bundled house.

    Returns:
        The complex powers in kVA, with a row for each time and a column for each group.
    """
    check_step(step_minutes)
    record_kva = _weeks_of_house(seed, step_minutes, profile_file)
    available = len(record_kva)
    if not 0 < weeks <= available:
        raise InputError(
            f"{profile_file or 'The bundled house'} gives {available} weeks, and {weeks} are asked "
            "for. Ask for 1 or more, but no more than that, or give a longer profile file."
        )
    spare = max(available - len(sizes), 0)
    counts = 1 + np.floor(spare * np.asarray(sizes) / (np.sum(sizes) or 1)).astype(int)
    rng = np.random.default_rng(seed)
    shifts = np.concatenate([rng.permutation(available) for _ in range(0, sum(counts), available)])
    loads = [
        record_kva[(own[:, None] + np.arange(weeks)) % available].sum(axis=0).ravel()
        for own in np.split(shifts, np.cumsum(counts))[:-1]
    ]
    times = pd.date_range(_A_MONDAY, periods=len(loads[0]), freq=f"{step_minutes}min")
    return pd.DataFrame(np.transpose(loads), times)


def spot_load_scenario(
    feeder: Feeder, weeks: int, seed: int = 0, step_minutes: int = 15, profile_file: str | Path = ""
) -> Scenario:
    """Return sums of customers that peak at each load's nominal power: Dobbe et al., VI-B.

    The legs of a load move together, and generators stay at their nominal power.
    """
    nominal_kva, is_load = feeder.nominal_kva, feeder.injections["sign"].to_numpy() > 0
    owner, _ = pd.factorize(feeder.injections["element"][is_load])
    sizes = np.bincount(owner, np.abs(nominal_kva.real[is_load]))
    loads = customer_loads(sizes, weeks, seed, step_minutes, profile_file)
    demand_kva = np.tile(nominal_kva, (len(loads), 1))
    for part in (np.real, np.imag):
        shapes = part(loads.to_numpy())
        part(demand_kva)[:, is_load] *= (shapes / np.abs(shapes).max(axis=0).clip(1e-12))[:, owner]
    return Scenario(feeder, pd.DatetimeIndex(loads.index), demand_kva * feeder.supplied)


def _weeks_of_house(seed: int, step_minutes: int, profile_file: str | Path) -> NDArray:
    """Return (weeks, steps) kVA from Monday. A gap is closed by moving later days up a week."""
    days = house_days(pool_of(seed), profile_file)
    shape = (len(days.dates), -1, step_minutes)
    kva = days.p_kw.reshape(shape).mean(axis=2) + 1j * days.q_kvar.reshape(shape).mean(axis=2)
    by_weekday = [kva[days.dates.dayofweek == weekday] for weekday in range(7)]
    weeks = min(map(len, by_weekday))
    # Spare days are left out evenly, so that the weekdays stay in the same season.
    return np.hstack([same[np.arange(weeks) * len(same) // max(weeks, 1)] for same in by_weekday])
