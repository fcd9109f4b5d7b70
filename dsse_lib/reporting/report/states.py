"""What the report needs to know of a run, gathered chunk by chunk in bounded memory."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.estimators.result import Estimate
from dsse_lib.estimators.violations import chances_beyond
from dsse_lib.metrics import Z_95
from dsse_lib.network.feeder import GROUND, Feeder
from dsse_lib.network.neutrals import neutrals_of
from dsse_lib.readings.locating import locate
from dsse_lib.readings.table import SENSOR as SENSOR  # released under this path
from dsse_lib.readings.table import sensor_columns
from dsse_lib.reporting.outcome import phase_voltages_pu

_MOST_BINS, _FEWEST_BINS, _MOST_ENTRIES = 1500, 100, 2_500_000
_NO_RATING_A = 1e6  # models say "no limit" with 99999 kA
_TURN = np.exp(2j * np.pi / 3 * np.arange(3))


class Trace:
    """The running mean and peak of W series, and their peak in each of B bins of time.

    NaN stands for no value. `peak_step` is the first step at which the peak was reached.
    """

    def __init__(self, bin_of_step: NDArray, width: int) -> None:
        self._bin_of_step = bin_of_step
        self.by_bin = np.full((bin_of_step[-1] + 1, width), np.nan, np.float32)
        self.peak, self.peak_step = np.full(width, np.nan), np.zeros(width, int)
        self._total, self.count = np.zeros(width), np.zeros(width, int)

    def add(self, steps: NDArray, values: NDArray) -> None:
        """Take in the values (T, W) of increasing steps (T,)."""
        bins, starts = np.unique(self._bin_of_step[steps], return_index=True)
        self.by_bin[bins] = np.fmax(self.by_bin[bins], np.fmax.reduceat(values, starts))
        peak = np.fmax.reduce(values)
        higher = (peak > self.peak) | np.isnan(self.peak)
        self.peak[higher] = peak[higher]
        self.peak_step[higher] = steps[np.argmax(values == peak, axis=0)][higher]
        self._total += np.nansum(values, axis=0)
        self.count += np.count_nonzero(~np.isnan(values), axis=0)

    @property
    def mean(self) -> NDArray:
        """(W,) mean over the steps that have a value."""
        return self._total / np.where(self.count, self.count, np.nan)


def largest(values: NDArray, count: int) -> NDArray:
    """Rank values, so that rounding noise breaks no tie.

    Args:
        values: (N,) numbers in any unit. NaN is never chosen.
        count: How many to return at most.

    Returns:
        The positions of the largest values, the largest first.
    """
    order = np.argsort(-np.round(values, 9), kind="stable")[:count]
    return order[~np.isnan(values[order])]


class StateSummary:
    """Voltages to neutral, their risk of leaving `limits_pu`, unbalance and currents over `times`.

    A long run is cut into bins that keep their extremes, so no excursion is lost from a plot.
    The traces `low` and `band_low` hold negated voltages. Dead nodes and neutrals have no value.
    """

    def __init__(
        self, feeder: Feeder, times: pd.DatetimeIndex, limits_pu: tuple[float, float]
    ) -> None:
        self.feeder, self.times, self.limits_pu = feeder, times, limits_pu
        n_nodes = len(feeder.nodes)
        bins = min(len(times), int(np.clip(_MOST_ENTRIES // n_nodes, _FEWEST_BINS, _MOST_BINS)))
        self.bin_of_step = np.arange(len(times)) * bins // len(times)
        self.bin_times = times[np.searchsorted(self.bin_of_step, np.arange(bins), "right") - 1]
        self.low, self.high, self.band_low, self.band_high, self.std, self.risk = (
            Trace(self.bin_of_step, n_nodes) for _ in range(6)
        )
        self.nodes_outside = Trace(self.bin_of_step, 1)  # the expected number
        self.dead_steps = np.zeros(n_nodes, int)

        nodes = feeder.nodes.assign(node=np.arange(n_nodes))
        triples = nodes[nodes["phase"].isin(list("abc"))].pivot(
            index="bus", columns="phase", values="node"
        )
        triples = triples.reindex(columns=list("abc")).dropna()
        self.three_phase_buses, self._triples = triples.index, triples.to_numpy(int)
        self.unbalance_percent = Trace(self.bin_of_step, len(triples))

        self.conductors = pd.DataFrame()  # element, phase and rating_a of each current
        self.current_a = Trace(self.bin_of_step, 0)
        self.last_feeder = feeder  # with the taps and switch states at the end
        self.mean_demand_kva = np.zeros(len(feeder.injections), complex)
        self._supply_pu = np.zeros(2)  # the sum and the count of the source's estimated voltages
        self._power_variance, self._power_steps = np.zeros(2 * len(feeder.injections)), 0

    @property
    def has_deviations(self) -> bool:
        """Whether the method says how uncertain its voltages are."""
        return bool(self.std.count.any())

    @property
    def concern(self) -> NDArray:
        """(N,) the expected share of the time outside the limits; ties go to the furthest out."""
        low, high = self.limits_pu
        return self.risk.mean + 1e-4 * np.maximum(low + self.low.peak, self.high.peak - high)

    @property
    def power_std(self) -> NDArray | None:
        """(2L,) typical deviation of [p_kw; q_kvar], from the second half of the run."""
        return np.sqrt(self._power_variance / self._power_steps) if self._power_steps else None

    @property
    def supply_shift(self) -> float:
        """By what share the source's mean estimate is above its voltage in the feeder's file."""
        total, count = self._supply_pu
        return total / count / np.abs(self.feeder.source.voltage_pu).mean() - 1 if count else 0.0

    def add(self, chunk: Estimate, branches: pd.DataFrame) -> None:
        """Take in the next chunk and its table of branches."""
        steps = np.asarray(self.times.searchsorted(chunk.times))
        self.dead_steps += np.count_nonzero(np.abs(chunk.voltage_pu) == 0, axis=0)
        vm_pu = phase_voltages_pu(chunk)
        std_pu = vm_pu * 0 + (np.nan if chunk.vm_std_pu is None else chunk.vm_ln_std_pu)
        self.low.add(steps, -vm_pu)
        self.high.add(steps, vm_pu)
        self.std.add(steps, std_pu)
        self.band_low.add(steps, Z_95 * std_pu - vm_pu)
        self.band_high.add(steps, Z_95 * std_pu + vm_pu)
        risk = chances_outside(chunk, self.limits_pu).sum(axis=0)
        self.risk.add(steps, risk)
        self.nodes_outside.add(steps, np.nansum(risk, axis=1, keepdims=True))

        whole = ~np.isnan(vm_pu[:, self._triples]).any(axis=2, keepdims=True)
        phasors = np.where(whole, chunk.voltage_pu[:, self._triples], np.nan)
        self.unbalance_percent.add(steps, unbalance_percent(phasors))

        if self.conductors.empty:
            self.conductors = branches.loc[: len(branches) // len(steps) - 1, ["element", "phase"]]
            # A capacitor's current follows from its voltage alone, so its "loading" says nothing.
            rating_a = {
                b.name: b.rating_a or np.nan for b in self.feeder.branches if not b.is_shunt
            }
            rated = self.conductors["element"].map(rating_a).astype(float)
            self.conductors = self.conductors.assign(rating_a=rated.where(rated < _NO_RATING_A))
            self.current_a = Trace(self.bin_of_step, len(self.conductors))
        self.current_a.add(steps, branches["i_a"].to_numpy().reshape(len(steps), -1))

        supply = chunk.settings.query("element == 'source' and quantity == 'vm_pu'")["value"]
        self._supply_pu += supply.sum(), supply.count()
        self.last_feeder = chunk.feeders[-1] if chunk.feeders else chunk.feeder
        self.mean_demand_kva += chunk.demand_kva.sum(axis=0) / len(self.times)
        if chunk.p_std_kw is not None and chunk.q_std_kvar is not None:
            settled = np.hstack([chunk.p_std_kw, chunk.q_std_kvar])[steps >= len(self.times) // 2]
            settled = settled[~np.isnan(settled).any(axis=1)]
            self._power_variance += np.sum(settled**2, axis=0)
            self._power_steps += len(settled)


def chances_outside(chunk: Estimate, limits_pu: tuple[float, float]) -> NDArray:
    """Return the (2, T, N) probabilities of being below and above; NaN if dead or a neutral."""
    vm_pu, chances = phase_voltages_pu(chunk), np.array(chunk._chances_beyond(*limits_pu))
    if np.isnan(chances).any():  # a user's method may know only some deviations
        by_estimate = chances_beyond(vm_pu, np.zeros_like(vm_pu), *limits_pu)
        chances = np.where(np.isnan(chances), by_estimate, chances)
    return np.where(np.isnan(vm_pu), np.nan, chances)


def risk_outside(vm_pu: NDArray, std_pu: NDArray, limits_pu: tuple[float, float]) -> NDArray:
    """Compute the Gaussian probability that voltages are outside their limits.

    Args:
        vm_pu: Estimated magnitudes in p.u., of any shape.
        std_pu: Their standard deviations in p.u., of the same shape.
        limits_pu: The lower and the upper limit in p.u.

    Returns:
        Probabilities of that shape: 0 or 1 where the deviation is 0.
    """
    return np.add(*chances_beyond(vm_pu, std_pu, *limits_pu))


def unbalance_percent(phasors: NDArray) -> NDArray:
    """Return negative over positive sequence of (..., 3) phasors, whichever way they rotate."""
    forward, backward = np.abs(phasors @ _TURN), np.abs(phasors @ _TURN.conj())
    return 100 * np.minimum(forward, backward) / np.maximum(forward, backward)


def voltage_readings(feeder: Feeder, readings: pd.DataFrame, most: int) -> pd.DataFrame:
    """Return up to `most` evenly spaced readings of each voltage sensor, with the nodes it sees.

    Adds the columns node, vm_pu and `own`: true for a reading of that node to its neutral, or to
    ground where there is none, and false for one between phases or their mean.
    """
    sensor, neutral = sensor_columns(readings), neutrals_of(feeder).of_node
    table = readings.loc[readings["quantity"].isin(["vm_v", "vm_pu"]), ["time", *sensor, "value"]]
    table = table.sort_values("time", kind="stable")
    by_sensor = table.groupby(sensor)["value"]
    table = table[by_sensor.cumcount() % -(-by_sensor.transform("size") // most) == 0]
    places = []
    for key in table[sensor].drop_duplicates().itertuples(index=False):
        place = locate(feeder, *key)
        ends = {node for phasor in place.terms for node, _ in phasor}
        nodes = sorted(node for node in ends if neutral[node] != node)
        if len(place.terms[0]) == 1 and neutral[min(ends)] != GROUND:
            continue  # to ground, which is not what is plotted there
        places += [(*key, node, place.size, len(nodes) == 1) for node in nodes]
    table = table.merge(pd.DataFrame(places, columns=[*sensor, "node", "size", "own"]), on=sensor)
    return table.assign(vm_pu=table["value"] / table.pop("size").astype(float))
