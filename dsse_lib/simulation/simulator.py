"""`simulate`: a case on any feeder, from loads through the power flow to readings."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError, check_choice, check_count, check_flags, check_number
from dsse_lib.estimators.result import Estimate
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.loading import load_feeder
from dsse_lib.readings.table import as_table, numbered_sensors
from dsse_lib.simulation import meters
from dsse_lib.simulation.case import Case, options_of
from dsse_lib.simulation.draws import drifting, generator, normals
from dsse_lib.simulation.faults import fault_shares, with_faults
from dsse_lib.simulation.scenarios import SCENARIOS, demand_over, wander_factors
from dsse_lib.simulation.truth import solve_truth

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_QUANTITIES = ("p_kw", "q_kvar", "vm_pu", "vm_v", "va_deg", "i_a")
_SUPPLY_MEMORY_MINUTES = 240
_UNBALANCE = 0.25  # of the supply's wander: how far each phase strays from the three together


def simulate(
    feeder: "Feeder | str | Path | pandapowerNet",
    steps: int = 672,
    minutes: int = 15,
    share: float = 0.2,
    seed: int = 0,
    *,
    rotating: bool = True,
    unmetered: float = 0.0,
    meters_at: str = "loads",
    quantities: Sequence[str] = ("p_kw", "q_kvar", "vm_pu"),
    head_meter: bool = True,
    noise_percent: float = 1.0,
    faults: float | Mapping[str, float] = 0.0,
    loads: str = "households",
    profile_file: str | Path = "",
    scale: float = 0.7,
    wander: float = 0.0,
    pv: float | None = None,
    supply_wander: float = 0.0,
    controls: bool = True,
    report_controls: bool = False,
    first_minute: int = 0,
    training_steps: int | None = None,
    name: str = "",
) -> Case:
    """Make a case on any feeder: loads, their AC power flow, and noisy readings of it.

    The same seed gives the same case, and changing one option leaves the other random draws as they
    were. A truth that leaves 0.85 to 1.15 p.u. gives a warning.

    Args:
        feeder: Whatever `load_feeder` takes, or a `Feeder`.
        steps: The number of steps.
        minutes: The length of a step.
        share: The fraction of all customers whose meter reports at each step.
        seed: Chooses the days and every random draw. Seeds from 1000 up use the tuning days.
        rotating: Whether the meters take turns. Otherwise the same ones always report.
        unmetered: The fraction of the customers that never report.
        meters_at: "loads" for a meter on each load and generator, or "buses" for one on each bus,
            loaded or not.
        quantities: What a meter reads on each phase: any of "p_kw", "q_kvar", "vm_pu", "vm_v",
            "va_deg" and "i_a".
        head_meter: Whether the source's powers are read at every step.
        noise_percent: The meters' class: three sigma, in percent of the value.
        faults: The fraction of the readings that are bad, or a fraction for each kind, as `{"zero":
            0.01}`. The other kinds are "stuck", "reversed", "tenfold", "thousandfold", "tenth" and
            "thousandth".
        loads: In "households" each load is its own sum of homes. In "base" all share six smooth
            profiles, "low-correlation" shifts those in time, and "pv" adds PV to them.
        profile_file: Your own load profiles, in place of the bundled house.
        scale: The peak of a typical day, over the filed power.
        wander: The standard deviation by which each load strays from its profile, as a fraction of
            it. It is independent between loads, and forgotten in an hour.
        pv: The PV capacity behind each load's meter, over its filed power. By default none, or 0.5
            with `loads="pv"`. Filed PV systems always follow the sun, and other generators keep
            their power.
        supply_wander: The standard deviation of the source's voltage, as a fraction of it. It is
            forgotten in four hours, and each phase strays by a further quarter of it.
        controls: Whether an OpenDSS model's regulators and switched capacitors act. Each step is
            then the state in which they come to rest. A control stays as filed, with a warning, if
            it goes by another bus, the highest, lowest or mean phase, the time or the power factor,
            or switches a bank in steps. Reverse settings, inverter controls and pandapower's
            controllers are not simulated.
        report_controls: Whether the taps and capacitor states are among the readings.
        first_minute: When the first step begins, in minutes after midnight.
        training_steps: How many of the first steps are not scored. By default a quarter.
        name: The case's name in a comparison. By default the feeder's.

    Returns:
        The case. The `settings` of its truth hold each step's source voltages and taps.
    """
    options = options_of(locals())
    for label, count, least in (("steps", steps, 1), ("minutes", minutes, 1), ("seed", seed, 0)):
        check_count(label, count, least)
    check_count("first_minute", first_minute, 0)
    training_steps = steps // 4 if training_steps is None else training_steps
    check_count("training_steps", training_steps, 0, steps - 1)
    check_flags(rotating=rotating, head_meter=head_meter, controls=controls)
    check_flags(report_controls=report_controls)
    check_number("share", share, 1, 0.2, may_be_zero=False)
    check_number("unmetered", unmetered, 1, 0.3)
    check_number("noise_percent", noise_percent, 100, 1.0)
    check_number("scale", scale, 100, 0.7, may_be_zero=False)
    check_number("wander", wander, 1, 0.03)
    check_number("pv", 0 if pv is None else pv, 100, 0.5)
    check_number("supply_wander", supply_wander, 0.1, 0.005)
    check_choice("loads", loads, SCENARIOS)
    check_choice("meters_at", meters_at, ("loads", "buses"))
    quantities = [quantities] if isinstance(quantities, str) else quantities
    if not isinstance(quantities, list | tuple) or not quantities:
        raise InputError(f"quantities is {quantities!r}. Give a list, as ['p_kw', 'vm_pu'].")
    for quantity in quantities:
        check_choice("quantities", quantity, _QUANTITIES)
    shares, feeder = fault_shares(faults), load_feeder(feeder)

    keys, meter = meters.meter_sensors(feeder, meters_at, list(dict.fromkeys(quantities)))
    polled = np.zeros((steps, meter.max(initial=-1) + 1), bool)
    if len(keys) and unmetered < 1:
        polled = meters.polling(polled.shape[1], steps, share, rotating, seed, 1 - unmetered)
    elif not head_meter:
        raise InputError(
            f"No meter is left on {feeder.name}. Lower `unmetered`, or add a head meter."
        )
    schedule = meters.Schedule(keys, polled[:, meter])
    if head_meter:
        schedule += meters.head_meter(feeder, steps)

    factors = wander_factors(feeder, steps, minutes, wander, seed)
    times, demand_kva = demand_over(
        feeder, loads, seed, first_minute, steps, minutes, scale * factors, pv, None, profile_file
    )
    supply = _supply(feeder, steps, minutes, supply_wander, seed)
    truth = solve_truth(feeder, times, demand_kva, supply, controls)
    sound = meters.read_meters(truth, schedule, seed, noise_percent)
    if report_controls:
        sound = _with_control_reports(sound, truth)
    readings, bad = with_faults(sound, shares, _fault_draws(sound, times, seed) if shares else None)
    labels: dict[str, Any] = {"name": str(name), "seed": seed, "options": options}
    return Case(truth, readings, training_steps, faults=bad, **labels)


def _supply(feeder: Feeder, steps: int, minutes: int, wander: float, seed: int) -> NDArray:
    """Return the source's k voltages over those filed, (steps, k)."""
    phases = feeder.nodes["phase"].to_numpy()[feeder.source.nodes]
    draws = normals(seed, "supply", [("all",), *((phase,) for phase in phases)], steps)
    paths = drifting(draws, minutes, _SUPPLY_MEMORY_MINUTES)
    return 1 + wander * (paths[:, :1] + _UNBALANCE * paths[:, 1:] * (not feeder.balanced))


def _with_control_reports(readings: pd.DataFrame, truth: Estimate) -> pd.DataFrame:
    """Add each tap and capacitor state at the first step, and whenever it has changed."""
    states = truth.settings[truth.settings["quantity"] != "vm_pu"].drop(columns="std")
    reports = states[states.groupby("element")["value"].diff() != 0]
    if reports.empty:
        return readings
    return pd.concat([readings, as_table(reports)]).sort_values(
        "time", kind="stable", ignore_index=True
    )


def _fault_draws(readings: pd.DataFrame, times: pd.DatetimeIndex, seed: int) -> NDArray:
    """Return two uniform draws (rows, 2) for each reading, fixed by its sensor and step."""
    keys, sensor = numbered_sensors(readings)
    draws = np.array([generator(seed, "faults", *key).random((len(times), 2)) for key in keys])
    return draws[sensor, times.get_indexer(readings["time"])]
