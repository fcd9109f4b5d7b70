"""Plans put to the test: the tracker runs on what they have read, and is scored on the AC truth."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.estimators.tracker.streaming import Tracker
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.loading import load_feeder
from dsse_lib.planning.bits import quantise, share_bits
from dsse_lib.planning.objective import MeterWeights, node_shares
from dsse_lib.planning.polling import Poller
from dsse_lib.readings.locating import Key
from dsse_lib.simulation.meters import (
    every_step,
    head_meter,
    metered_elements,
    polling,
    simulate_readings,
)
from dsse_lib.simulation.profile_file import MINUTES_PER_DAY
from dsse_lib.simulation.scenarios import SCENARIOS, Scenario, make_scenario

_QUANTITIES = ("p_kw", "q_kvar", "vm_pu")
_START_MINUTE = 10 * 60  # so that the sun is up
_RESTLESS_SHARE, _RESTLESS_HOUSES = 0.25, 8
_REPLAN_STEPS = 30
_RANGE_MARGIN = 0.25  # of yesterday's range, on either side


@cache
def _feeder(name: str, equal: bool) -> Feeder:
    feeder = load_feeder(name)
    if not equal:
        return feeder
    means = feeder.injections[["p_kw", "q_kvar", "rated_kva"]].mean()
    return replace(feeder, injections=feeder.injections.assign(**means))


def _two_days(feeder: Feeder, loads: str, seed: int, profile_file: str | Path) -> Scenario:
    name = "households" if loads in ("equal", "mixed") else loads
    days = make_scenario(feeder, name, seed, days=2, profile_file=profile_file)
    if loads != "mixed":
        return days
    few = make_scenario(
        feeder, name, seed, days=2, houses=_RESTLESS_HOUSES, profile_file=profile_file
    )
    owner, elements = pd.factorize(feeder.injections["element"])
    rank = np.random.default_rng([seed, 3]).permutation(len(elements))
    restless = rank[owner] < _RESTLESS_SHARE * len(elements)
    return replace(days, demand_kva=np.where(restless, few.demand_kva, days.demand_kva))


class Trial:
    """Minutes in which plans for polling, sensors and bits are tried on the tracker.

    Each meter reads its total P, Q and |v|. The tracker first learns from meters read in turn. Each
    method of this class then goes on from a copy of it, with the same noise on the same reading.

    Args:
        feeder: A bundled name or a file.
        loads: One of `Trial.LOADS`: a scenario of `make_scenario`; "equal", households with every
            load of the mean size; or "mixed", households of which a random quarter move like only
            eight houses.
        seed: Chooses the days and every random draw. Seeds from 1000 up use the tuning days.
        share: The fraction of the meters that are read each minute.
        head: Whether the source's powers are read every minute too.
        steps: The minutes that are scored.
        training_steps: The minutes before them. Together they are at most `Trial.MOST_STEPS`.
        profile_file: Your own load profiles, in place of the bundled house.

    Attributes:
        meters: The names of the metered loads and generators.
        per_step: How many of them are read each minute.
        existing: The sensors that always report.
        truth: The true state at every minute.
        tracker: The tracker at the end of its training.
        std: Its standard deviations (2L,) of the powers, in kW and kvar, over the second half of
            the training.
        demand_kva: Its mean estimate (L,) of the powers over that time.
    """

    LOADS = ("equal", "mixed", *SCENARIOS)
    MOST_STEPS = MINUTES_PER_DAY - _START_MINUTE

    def __init__(
        self,
        feeder: str = "case33bw",
        loads: str = "households",
        seed: int = 0,
        *,
        share: float = 0.1,
        head: bool = False,
        steps: int = 240,
        training_steps: int = 120,
        profile_file: str | Path = "",
    ) -> None:
        total = training_steps + steps
        if min(steps, training_steps) < 1 or total > self.MOST_STEPS:
            raise InputError(
                f"training_steps is {training_steps} and steps is {steps}. Give at least one of "
                f"each, and at most {self.MOST_STEPS} together."
            )
        self.feeder = _feeder(feeder, loads == "equal")
        self.meters, self._seed, self._start = metered_elements(self.feeder), seed, training_steps
        days = _two_days(self.feeder, loads, seed, profile_file)
        window = MINUTES_PER_DAY + _START_MINUTE + np.arange(total)
        self.truth = Scenario(self.feeder, days.times[window], days.demand_kva[window])
        self._yesterday_kva = days.demand_kva[:MINUTES_PER_DAY]

        self.existing = list(head_meter(self.feeder, total).keys) if head else []
        keys = [(meter, "", quantity) for meter in self.meters for quantity in _QUANTITIES]
        self._all = simulate_readings(self.truth, every_step(keys + self.existing, total), seed)
        self._turns = polling(len(self.meters), total, share, seed=seed)
        self.per_step = int(self._turns[0].sum())
        self.tracker = Tracker(self.feeder)
        learned = self.tracker.update(self._read(0, self._turns[:training_steps]))
        settled = slice(training_steps // 2, None)
        variance = np.hstack([np.asarray(learned.p_std_kw), np.asarray(learned.q_std_kvar)]) ** 2
        self.std = np.sqrt(variance[settled].mean(axis=0))
        self.demand_kva = learned.demand_kva[settled].mean(axis=0)

    def in_turn(self, sensors: Sequence[Key] = ()) -> float:
        """Go on reading the meters in turn.

        Args:
            sensors: The element, phase and quantity of new class 1 sensors that always report.

        Returns:
            The RMSE of the voltage magnitudes, in p.u.
        """
        readings = self._read(self._start, self._turns[self._start :])
        if len(sensors):
            schedule = every_step(sensors, len(self._turns))
            schedule.reports[: self._start] = False
            noise_seed = self._seed + 2**32  # not the meters' noise again
            readings = pd.concat([readings, simulate_readings(self.truth, schedule, noise_seed)])
        return self._error_pu(deepcopy(self.tracker).update(readings).vm_pu)

    def planned(self, longest_steps: int | None = None) -> tuple[float, NDArray]:
        """Poll as many meters by plan, and plan again every half hour.

        Args:
            longest_steps: The longest that a meter may wait, as for `Poller`.

        Returns:
            The RMSE of the voltage magnitudes in p.u., and who was polled, (steps, meters).
        """
        tracker, before = deepcopy(self.tracker), self._turns[: self._start][::-1]
        poller = Poller(
            self.feeder,
            self.per_step,
            longest_steps=longest_steps,
            age_steps=1 + np.where(before.any(axis=0), before.argmax(axis=0), len(before)),
            existing=self.existing,
            demand_kva=self.demand_kva,
        )
        plans, vm_pu = [], []
        for step in range(self._start, len(self._turns), _REPLAN_STEPS):
            plans.append(
                poller.plan(tracker.change_std, min(_REPLAN_STEPS, len(self._turns) - step))
            )
            vm_pu.append(tracker.update(self._read(step, plans[-1])).vm_pu)
        return self._error_pu(np.vstack(vm_pu)), np.vstack(plans)

    def shared_bits(self, bits_per_value: int) -> NDArray:
        """Share a budget of bits among the meters.

        Args:
            bits_per_value: The mean number of bits, over every meter's P and Q.

        Returns:
            The bits (2, meters) of P and of Q.
        """
        weights, (low, high) = (
            MeterWeights(self.feeder, self.existing, self.demand_kva),
            self._ranges(),
        )
        change = weights.totals(self.tracker.change_std(len(self.meters) / self.per_step))
        return share_bits(weights.at(change**2), change, high - low, bits_per_value * change.size)

    def quantised(self, bits: NDArray | int) -> float:
        """Go on in turn, with meters that send only P and Q, rounded.

        Args:
            bits: The bits (2, meters) of P and of Q, or one number for all.

        Returns:
            The RMSE of the voltage magnitudes, in p.u.
        """
        readings = self._read(self._start, self._turns[self._start :])
        readings = readings[readings["quantity"] != "vm_pu"].reset_index(drop=True)
        meter = pd.Index(self.meters).get_indexer(readings["element"])
        sent = meter >= 0
        place = (readings["quantity"] == "q_kvar").to_numpy(int)[sent], meter[sent]
        low, high, bits = (each[place] for each in np.broadcast_arrays(*self._ranges(), bits))
        rng = np.random.default_rng([self._seed, 4])
        value, added = quantise(readings["value"][sent], low, high, bits, rng)
        readings.loc[sent, "value"] = value
        readings.loc[sent, "sigma"] = np.hypot(readings["sigma"][sent], added)
        return self._error_pu(deepcopy(self.tracker).update(readings).vm_pu)

    def _ranges(self) -> tuple[NDArray, NDArray]:
        """Return the ends (2, meters) of each scale, set by the extremes of the day before."""
        legs = self.feeder.injections
        owns = legs["element"].to_numpy()[:, None] == np.array(self.meters, object)
        kva = (self._yesterday_kva * legs["sign"].to_numpy()) @ owns
        powers = np.stack([kva.real, kva.imag], axis=1)
        margin = np.maximum(_RANGE_MARGIN * np.ptp(powers, axis=0), 1e-3)
        return powers.min(axis=0) - margin, powers.max(axis=0) + margin

    def _read(self, first_step: int, polled: NDArray) -> pd.DataFrame:
        always = np.ones((len(polled), len(self.existing)), bool)
        reports = np.hstack([polled.repeat(len(_QUANTITIES), axis=1), always])
        return self._all.iloc[first_step * reports.shape[1] + np.flatnonzero(reports)]

    def _error_pu(self, vm_pu: NDArray) -> float:
        error = vm_pu - np.abs(self.truth.voltage_pu[self._start :])
        return float(np.sqrt(np.mean(error**2 @ node_shares(self.feeder))))
