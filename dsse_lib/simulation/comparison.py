"""The named set-ups on which notebook 08 compares the methods, each as a `Case`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError, check_choice, check_count, check_flags, check_number
from dsse_lib.estimators.result import Estimate
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.loading import load_feeder
from dsse_lib.readings.table import POWERS, numbered_sensors
from dsse_lib.simulation import cavraro, de_la_varga, dobbe, meters, rangarajan
from dsse_lib.simulation.case import Case, options_of
from dsse_lib.simulation.profile_file import MINUTES_PER_DAY
from dsse_lib.simulation.scenarios import Scenario, make_scenario, wander_factors
from dsse_lib.simulation.simulator import simulate

_SHARE = 0.1  # of the meters, read each minute
_RANGARAJAN = {  # scenario, and whether the meters take turns
    "base": ("base", True),
    "pv": ("pv", True),
    "low-correlation": ("low-correlation", True),
    "fixed meters": ("base", False),
}
_HOUSEHOLDS = {  # feeder, and whether its head has a meter
    "households": ("ieee123", False),
    "head meter": ("ieee123", True),
    "low voltage": ("european_lv", False),
    "33 buses": ("case33bw", False),
}
SET_UP_NAMES = (*_RANGARAJAN, "dobbe", "cavraro", "de la varga", *_HOUSEHOLDS)
ON_ANY_FEEDER = (*_RANGARAJAN, "households", "head meter")  # the others are tied to their own
_HOUSEHOLDS_FROM = 15 * 60  # the minute of the day at which scoring starts
_DOBBE_WEEK, _VARGA_DAY = 7 * 24, 288  # steps


def make_case(
    name: str,
    history: int,
    steps: int,
    seed: int = 0,
    profile_file: str | Path = "",
    *,
    feeder: Feeder | str | Path | None = None,
    wander: float = 0.0,
    head_meter: bool | None = None,
) -> Case:
    """Make one of the set-ups on which notebook 08 compares the methods.

    A step is an hour in "dobbe", five minutes in "de la varga", and a minute in the others.

    Args:
        name: One of `SET_UP_NAMES`.
        history: The number of steps to learn from.
        steps: The number of steps that are scored after them.
        seed: Chooses the days and every random draw. Seeds from 1000 up use the tuning days.
        profile_file: Your own load profiles, in place of the bundled house.
        feeder: Another feeder, for the set-ups in `ON_ANY_FEEDER`. Its controls act and report
            their states, whereas on a set-up's own feeder the taps stay as filed.
        wander: How far each load strays from its profile, as in `simulate`.
        head_meter: True adds a meter of the source's powers at every step, and False removes it. By
            default the set-up decides.

    Returns:
        The case.
    """
    options = options_of(locals())
    check_choice("The set-up", name, SET_UP_NAMES)
    check_count("history", history, 1)
    check_count("steps", steps, 1)
    check_number("wander", wander, 1, 0.03)
    check_flags(head_meter=False if head_meter is None else head_meter)
    if feeder is not None and name not in ON_ANY_FEEDER:
        raise InputError(
            f"The set-up {name!r} belongs to its own feeder. These take another: "
            f"{', '.join(ON_ANY_FEEDER)}."
        )
    if name in _HOUSEHOLDS or feeder is not None:
        return _simulated(name, history, steps, seed, profile_file, feeder, wander, head_meter)

    whole = _set_up(name, history, steps, seed, profile_file)
    kept = _window(name, history, steps, whole.training_steps, len(whole.truth.times))
    times = whole.truth.times[kept]
    truth = Scenario(whole.feeder, times, whole.truth.demand_kva[kept])
    readings = whole.readings[whole.readings["time"].between(times[0], times[-1])]
    if wander:
        loads_kva = truth.demand_kva
        if name == "pv":  # the plants do not wander
            day = make_scenario(whole.feeder, "base", seed, profile_file=profile_file)
            loads_kva = day.demand_kva[kept]
        truth, readings = _wandering(truth, readings, loads_kva, wander, seed)
    if head_meter is not None:
        readings = _with_head_meter(truth, readings, head_meter, seed)
    return Case(truth, readings, history, whole.scored, whole.start, name, seed, options=options)


def _window(name: str, history: int, steps: int, first: int, length: int) -> slice:
    """Return the steps to keep of a set-up's `length`, in which scoring starts at `first`."""
    if history > first or steps > length - first:
        raise InputError(
            f"The set-up {name!r} has {first} steps of history and {length - first} after them. "
            f"Ask for no more than that, not {history} and {steps}."
        )
    return slice(first - history, first + steps)


def _set_up(name: str, history: int, steps: int, seed: int, profile_file: str | Path) -> Case:
    """Return the paper's own case, long enough where it can be."""
    common: dict[str, Any] = {"seed": seed, "profile_file": profile_file}
    if name in _RANGARAJAN:
        scenario, rotating = _RANGARAJAN[name]
        return rangarajan.set_up(
            scenario, _SHARE, rotating, steps=history + steps, training_steps=history, **common
        )
    if name == "dobbe":
        before, after = (-(-count // _DOBBE_WEEK) for count in (history, steps))
        return dobbe.set_up(training_weeks=before, test_weeks=after, step_minutes=60, **common)
    if name == "cavraro":
        return cavraro.set_up(days=2, **common)
    before, after = (-(-count // _VARGA_DAY) for count in (history, steps))
    return de_la_varga.metered_days(before + after, training_days=before, **common)


def _simulated(
    name: str,
    history: int,
    steps: int,
    seed: int,
    profile_file: str | Path,
    feeder: Feeder | str | Path | None,
    wander: float,
    head_meter: bool | None,
) -> Case:
    """Return a set-up of households, or that of Rangarajan et al. on another feeder."""
    own, has_head_meter = _HOUSEHOLDS.get(name, ("", False))
    loads, rotating = _RANGARAJAN.get(name, ("households", True))
    first = _HOUSEHOLDS_FROM if own else history
    network = load_feeder(own if feeder is None else feeder)
    options: dict[str, Any] = {
        "meters_at": "loads" if own else "buses",
        "head_meter": has_head_meter if head_meter is None else head_meter,
        "loads": loads,
        "profile_file": profile_file,
        "scale": 1.0,
        "wander": wander,
        "controls": feeder is not None,
        "report_controls": True,
        "first_minute": _window(name, history, steps, first, MINUTES_PER_DAY).start,
        "training_steps": history,
        "name": name,
    }
    case = simulate(network, history + steps, 1, _SHARE, seed, **options)
    if rotating:
        return case
    fixed = simulate(network, history + steps, 1, _SHARE, seed, rotating=False, **options).readings
    turns, since = case.readings, case.truth.times[history]  # in training they still take turns
    parts = [turns[turns["time"] < since], fixed[fixed["time"] >= since]]
    return replace(case, readings=pd.concat(parts, ignore_index=True))


def _wandering(
    calm: Scenario, readings: pd.DataFrame, loads_kva: NDArray, wander: float, seed: int
) -> tuple[Scenario, pd.DataFrame]:
    """Return the truth with its loads (T, L) wandering, and the same meters' readings of that.

    Each reading keeps its error in sigmas. A sigma that varies is a share of the value.
    """
    feeder, times = calm.feeder, calm.times
    minutes = (times[1] - times[0]) / pd.Timedelta(minutes=1)
    factors = wander_factors(feeder, len(times), minutes, wander, seed)
    truth = Scenario(feeder, times, calm.demand_kva + loads_kva * (factors - 1))
    keys, sensor = numbered_sensors(readings)
    every, step = meters.every_step(keys, len(times)), times.get_indexer(readings["time"])
    before, after = (
        meters.exact_values(state, every).reshape(len(times), -1)[step, sensor]
        for state in (calm, truth)
    )
    sigma = readings["sigma"]
    is_share = (sigma.groupby(sensor).transform("nunique") > 1) & (readings["quantity"] != "va_deg")
    growth = np.ones(len(sigma))
    np.divide(np.abs(after), np.abs(before), out=growth, where=is_share.to_numpy() & (before != 0))
    value = after + (readings["value"] - before) * growth
    return truth, readings.assign(value=value, sigma=sigma * growth)


def _with_head_meter(
    truth: Estimate, readings: pd.DataFrame, has_one: bool, seed: int
) -> pd.DataFrame:
    others = readings[(readings["element"] != "source") | ~readings["quantity"].isin(POWERS)]
    if not has_one:
        return others
    head = meters.read_meters(truth, meters.head_meter(truth.feeder, len(truth.times)), seed)
    return pd.concat([others, head]).sort_values("time", kind="stable", ignore_index=True)
