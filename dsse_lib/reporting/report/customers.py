"""How long and how surely each customer is outside the limits, gathered chunk by chunk."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.estimators.result import Estimate
from dsse_lib.metrics import Z_95
from dsse_lib.network.feeder import GROUND, Feeder
from dsse_lib.reporting.outcome import phase_voltages_pu
from dsse_lib.reporting.report.states import Trace, chances_outside

BELOW, ABOVE = range(2)


class CustomerSummary:
    """The C loads and generators against `limits_pu`. Each counts by its worst phase at each time.

    Lists and first axes of two are for `BELOW` and `ABOVE`; `worst[BELOW]` holds negated voltages.
    A time stands for the span since the one before, but for at most `usual_min`: nothing is
    known of a gap in the readings.
    """

    def __init__(
        self,
        feeder: Feeder,
        times: pd.DatetimeIndex,
        limits_pu: tuple[float, float],
        usual_min: float = np.inf,
    ) -> None:
        self.times, self.limits_pu = times, limits_pu
        legs = feeder.injections.reset_index(drop=True)
        ends = pd.concat([legs["node"], legs["return_node"]]).loc[lambda node: node != GROUND]
        owner, self.elements = pd.factorize(legs["element"])
        owner = owner[ends.index]
        order = np.argsort(owner, kind="stable")
        self._nodes = ends.to_numpy(int)[order]
        self._is_supply = order < len(legs)  # a return may be a neutral, which is low when live
        self._starts = np.searchsorted(owner[order], np.arange(len(self.elements)))

        gaps_min = ((times[1:] - times[:-1]) / pd.Timedelta(minutes=1)).to_numpy(float)
        first_min = np.median(gaps_min) if len(gaps_min) else 0.0
        self.step_min = np.minimum(np.append(first_min, gaps_min), usual_min)
        width, one_bin = len(self.elements), np.zeros(len(times), int)
        self.worst, self.chance = ([Trace(one_bin, width) for _ in range(2)] for _ in range(2))
        self.dead = Trace(one_bin, width)
        self.likely_min, self.expected_min = np.zeros((2, 2, width))
        self.dead_min = np.zeros(width)

    def add(self, chunk: Estimate) -> None:
        """Take in the next chunk."""
        if not len(self.elements):
            return
        steps, vm_pu = np.asarray(self.times.searchsorted(chunk.times)), phase_voltages_pu(chunk)
        minutes = self.step_min[steps]
        for side, chances in enumerate(chances_outside(chunk, self.limits_pu)):
            chance = self._most(chances[:, self._nodes])
            self.worst[side].add(steps, self._most((2 * side - 1) * vm_pu[:, self._nodes]))
            self.chance[side].add(steps, chance)
            self.likely_min[side] += minutes @ (chance > 0.5)
            self.expected_min[side] += minutes @ np.nan_to_num(chance)
        is_dead = self._most(1.0 * ((chunk.vm_pu[:, self._nodes] == 0) & self._is_supply))
        self.dead.add(steps, is_dead)
        self.dead_min += minutes @ is_dead

    def _most(self, values: NDArray) -> NDArray:
        return np.fmax.reduceat(values, self._starts, axis=1)

    @property
    def highest_chance(self) -> NDArray:
        """(C,) of being beyond a limit at one time; NaN where no voltage was estimated."""
        return np.fmax(self.chance[BELOW].peak, self.chance[ABOVE].peak)


class Outlook:
    """What the report keeps of a forecast: its `customers`, and the worst of them at each time.

    `vm_pu` (2, T) is the lowest and the highest of their voltages, and `band_pu` holds all their
    bands. `chance` (2, T) is the highest that any one has of being below, and above, the limits.
    """

    def __init__(self, forecast: Estimate, limits_pu: tuple[float, float]) -> None:
        self.times, legs = forecast.times, forecast.feeder.injections
        self.customers = CustomerSummary(forecast.feeder, self.times, limits_pu)
        self.customers.add(forecast)
        nodes = np.setdiff1d(legs[["node", "return_node"]].to_numpy(int), GROUND)
        nodes = nodes if len(nodes) else np.arange(len(forecast.feeder.nodes))
        vm_pu, std_pu = phase_voltages_pu(forecast)[:, nodes], forecast.vm_ln_std_pu
        reach_pu = np.nan if std_pu is None else Z_95 * std_pu[:, nodes]
        self.vm_pu = np.fmin.reduce(vm_pu, axis=1), np.fmax.reduce(vm_pu, axis=1)
        self.band_pu = np.fmin.reduce(vm_pu - reach_pu, 1), np.fmax.reduce(vm_pu + reach_pu, 1)
        self.chance = np.fmax.reduce(chances_outside(forecast, limits_pu)[:, :, nodes], axis=2)
