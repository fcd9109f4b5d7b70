"""The set-up of Rangarajan et al., section VI-A: a day on IEEE 123, with polled smart meters."""

from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.estimators.registry import estimate
from dsse_lib.estimators.result import Estimate
from dsse_lib.network.controls import controlled
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.linear import lin3distflow
from dsse_lib.network.loading import load_feeder
from dsse_lib.network.power_flow import power_flow
from dsse_lib.simulation._released import MeteredDays
from dsse_lib.simulation.case import options_of
from dsse_lib.simulation.meters import Schedule, meter_sensors, polling, simulate_readings
from dsse_lib.simulation.profile_file import MINUTES_PER_DAY
from dsse_lib.simulation.scenarios import Scenario, make_scenario
from dsse_lib.simulation.truth import PLAUSIBLE_PU

__all__ = ["AS_PUBLISHED", "PAPER_FEEDER", "SetUp", "set_up"]

PAPER_FEEDER = "ieee123_simplified"
# The method as printed. The paper gives no values for RLS; notebook 04 chooses these. They keep the
# transition at its start, so the forecast is in effect persistence, and only its noise is learned.
AS_PUBLISHED = {
    "network_model": "lin3distflow",
    "retrain_steps": 0,
    "drift": 0.0,
    "forgetting": 1.0,
    "start": 1.0,
    "start_covariance": 1e-6,
}
# A fixed set of meters does best with this start instead, if the loads share their daily shape.
_FIXED_SET_START = {"base": 0.8, "pv": 0.8}


@cache
def paper_feeder() -> Feeder:
    """Return IEEE 123 without capacitors, regulators and switches."""
    return load_feeder(PAPER_FEEDER)


class SetUp(MeteredDays):
    """A day of the paper's experiment: a `Case`, with the published method and two baselines.

    Attributes:
        feeder: The network. The other fields are those of `Case`.
    """

    def forecast_aided(self, **options: Any) -> Estimate:
        """Run the method as published, equations (20) to (29).

        Args:
            **options: Those of the method "forecast-aided" that are to differ from the paper's.

        Returns:
            The estimate at every step.
        """
        options = (
            AS_PUBLISHED | {"training_steps": self.training_steps, "start": self.start} | options
        )
        return estimate(self.feeder, self.readings, "forecast-aided", **options)

    def floor_pu(self) -> NDArray:
        """Put the true powers through Lin3DistFlow, whose error is the floor of the method's.

        Returns:
            The complex voltages (T, N).
        """
        return lin3distflow(self.feeder).voltage_pu(self.truth.demand_kva)

    def read_kva(self) -> NDArray:
        """Arrange the readings of power by time and injection.

        Returns:
            The complex powers (T, L), positive when consumed, and NaN where they were not read.
        """
        legs = self.feeder.injections
        names = ["element"] if self.feeder.balanced else ["element", "phase"]
        index = pd.MultiIndex.from_frame(legs[names])
        parts = np.full((2, *self.truth.demand_kva.shape), np.nan)
        for part, quantity in zip(parts, ("p_kw", "q_kvar"), strict=True):
            rows = self.readings[self.readings["quantity"] == quantity]
            leg = index.get_indexer(pd.MultiIndex.from_frame(rows[names]))
            part[self.truth.times.get_indexer(rows["time"]), leg] = rows["value"]
        return (parts[0] + 1j * parts[1]) * legs["sign"].to_numpy()

    def steps_to_read_all(self) -> float:
        """Count the steps until every power has been read.

        The paper's training needs at least so many: it has no rule for a load that was not read.

        Returns:
            The number of steps, which is infinite if some power is never read.
        """
        was_read = np.logical_or.accumulate(~np.isnan(self.read_kva()[:, self.feeder.supplied]))
        complete = was_read.all(axis=1)
        return complete.argmax() + 1.0 if complete.any() else np.inf

    def hold_pu(self) -> NDArray:
        """Put each meter's last value through the AC power flow.

        This is the method "allocation" without a head meter, in one batch.

        Returns:
            The complex voltages (T, N).
        """
        read_kva = np.vstack([self.feeder.nominal_kva, self.read_kva()])
        read_at = np.arange(len(read_kva))[:, None] * ~np.isnan(read_kva)
        held_kva = np.take_along_axis(read_kva, np.maximum.accumulate(read_at), axis=0)
        return power_flow(self.feeder, held_kva[1:]).voltage_pu

    def error_pu(self, voltage_pu: NDArray) -> NDArray:
        """Subtract the true voltage magnitudes from estimated ones.

        Args:
            voltage_pu: Complex voltages or magnitudes (T, N).

        Returns:
            The errors (T - training_steps, N), after the training.
        """
        return (np.abs(voltage_pu) - np.abs(self.truth.voltage_pu))[self.training_steps :]


@lru_cache(maxsize=4)
def _truth(
    feeder: Feeder, name: str, seed: int, steps: int, level: float, profile_file: str | Path
) -> Scenario:
    day = make_scenario(feeder, name, seed, load_level=level, profile_file=profile_file)
    truth = Scenario(day.feeder, day.times[:steps], day.demand_kva[:steps])
    highest_pu = np.abs(truth.voltage_pu).max()
    if highest_pu > PLAUSIBLE_PU[1] and controlled(feeder):
        raise InputError(
            f"On {feeder.name} the true voltage would reach {highest_pu:.2f} p.u. The paper has no "
            "regulators, so in its set-up taps and capacitors stay as filed all day. Set them for "
            "a lighter load, or use dsse.simulate, in which the controls act."
        )
    return truth


def set_up(
    scenario: str = "base",
    share: float = 0.1,
    rotating: bool = True,
    seed: int = 0,
    *,
    steps: int = MINUTES_PER_DAY,
    training_steps: int = 200,
    training_share: float | None = None,
    noise_percent: float = 1.0,
    coverage: float = 1.0,
    load_level: float = 1.0,
    profile_file: str | Path = "",
    sampled: str = "buses",
    feeder: Feeder | str | Path = PAPER_FEEDER,
) -> SetUp:
    """Make the experiment of section VI-A: minutes from midnight, with meters of p, q and |v|.

    Args:
        scenario: "base", "pv", "low-correlation" or "households".
        share: The fraction of all the buses that report at each step after the training.
        rotating: Whether they take turns then. In training they always do.
        seed: Chooses the days and every random draw. Seeds from 1000 up use the tuning days.
        steps: The number of minutes, up to a day.
        training_steps: How many of them are for training.
        training_share: The fraction that report at each step of the training. By default `share`.
        noise_percent: The meters' class: three sigma, in percent of the value.
        coverage: The fraction of the buses that have a meter at all.
        load_level: The peak load over the nominal one.
        profile_file: Your own load profiles, in place of the bundled house.
        sampled: With "buses", as in the paper, a bus gives |v| on each phase, loaded or not. With
            "loads" only loads and generators have meters.
        feeder: Another feeder, or its bundled name or file. Its taps stay as filed, and a day that
            they take past 1.15 p.u. is refused.

    Returns:
        The case.
    """
    options = options_of(locals())
    if not 0 <= training_steps < steps <= MINUTES_PER_DAY:
        raise InputError(
            f"training_steps is {training_steps} and steps is {steps}. Give fewer training steps "
            f"than steps, and at most a day of them, {MINUTES_PER_DAY}."
        )
    if sampled not in ("buses", "loads"):
        raise InputError(f"sampled is {sampled!r}. Give 'buses' or 'loads'.")
    feeder = paper_feeder() if feeder == PAPER_FEEDER else load_feeder(feeder)
    build = _truth.__wrapped__ if profile_file else _truth  # a user's file may have been edited
    truth = build(feeder, scenario, seed, steps, load_level, profile_file)
    keys, meter = meter_sensors(feeder, sampled, ("p_kw", "q_kvar", "vm_pu"))
    meters = meter.max() + 1
    training_share = share if training_share is None else training_share
    polled = polling(meters, steps, share, rotating, seed, coverage)
    polled[:training_steps] = polling(meters, training_steps, training_share, True, seed, coverage)
    readings = simulate_readings(truth, Schedule(keys, polled[:, meter]), seed, noise_percent)
    start = 1.0 if rotating else _FIXED_SET_START.get(scenario, 1.0)
    name = f"Rangarajan et al. on {feeder.name}"
    return SetUp(feeder, truth, readings, training_steps, start, name, seed, options=options)
