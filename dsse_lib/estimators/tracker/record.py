"""From a stream of readings to the filter's steps, and from those steps to an `Estimate`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.estimators.predictions import as_predictions, warn_of_misfit
from dsse_lib.estimators.result import Estimate, split_deviations
from dsse_lib.estimators.settings_table import SettingsLog
from dsse_lib.estimators.tracker.batch import Batch
from dsse_lib.estimators.tracker.filter import Filter
from dsse_lib.estimators.tracker.layout import Layout
from dsse_lib.estimators.tracker.physics import Point
from dsse_lib.estimators.tracker.screening import REASONS
from dsse_lib.estimators.tracker.update import Judgement
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.stream import Stream
from dsse_lib.readings.table import key_table, stacked

_LEAST_RATIO = 0.01  # of a fixed transformer's tap, to be worth a finding
_UNLIKELY = 1e-3


def batches(stream: Stream) -> Iterator[tuple[int, Batch]]:
    """Yield each step's time in nanoseconds and the readings that become known then."""
    values, sigmas, minutes = (stream.columns[c] for c in ("value", "sigma", "minutes"))
    whole, bounds = Batch(stream.rows, values, sigmas, minutes, stream.taken_ns), stream.bounds
    for step, time_ns in enumerate(stream.times.as_unit("ns").asi8.tolist()):
        yield time_ns, whole.take(slice(bounds[step], bounds[step + 1]))


class Context(NamedTuple):
    """What goes with a step's estimate, whether that is filtered or smoothed."""

    judgement: Judgement
    surge: tuple[float, NDArray | float]  # factors on the variances of |v| and of the legs
    added_pu2: NDArray | float  # to the variances of |v|
    filed: NDArray  # the values of `Settings`
    is_open: NDArray  # each of those
    tap_variances: NDArray  # of the fixed transformers
    is_unexplained: bool
    dead: frozenset[str]  # branches with no supply behind them, or "source"

    @classmethod
    def of(cls, state: Filter, judgement: Judgement) -> "Context":
        """Return the context of the filter's last step."""
        supply, layout, jumps = state.supply, state.layout, state.updater.jumps
        of_nodes, of_taps = state.offsets.variances(state.belief)
        is_open = np.concatenate([supply.is_open[1:], state.offsets.prior[: len(of_taps)] > 0])
        is_open[: layout.source.stop - 2] = True
        # With no voltmeter before a regulator, its taps cannot be told from the source.
        is_unexplained = supply.is_unseen and supply.regimes.weights[0, 0] < _UNLIKELY
        is_unexplained = is_unexplained and not supply.decision.settings.any()
        surge = jumps.surge() if jumps else (1.0, 1.0)
        added_pu2, dead = of_nodes + state.updater.added_pu2, supply.outages.dead
        filed = supply.settings.filed
        return cls(judgement, surge, added_pu2, filed, is_open, of_taps, is_unexplained, dead)


class States:
    """Gathers the states of consecutive steps. `told` holds what has been reported."""

    def __init__(self, feeder: Feeder, layout: Layout, told: set[str]) -> None:
        names = layout.setting_names + [(name, "tap") for name in layout.transformers]
        self._log, self._states = SettingsLog(feeder, names, told), list[tuple]()
        self._feeder = self._solved = self._kept = feeder
        self._layout = layout

    def add(self, context: Context, point: Point, supply: NDArray, variances: tuple) -> None:
        """Note the next step, with the supply's covariance and the variances of |v| and legs."""
        if (feeder := point.sensors.feeder) is not self._solved:
            self._solved, self._kept = feeder, replace(feeder)  # so its solver need not be kept
        of_nodes = variances[0] * context.surge[0] + context.added_pu2
        of_legs = variances[1] * context.surge[1]
        arrays = point.voltage_pu, point.demand_kva, feeder.supplied, feeder.live, of_nodes, of_legs
        self._states.append((self._kept, context, point.extras, supply, *arrays))

    def fields(self, times: pd.DatetimeIndex) -> dict[str, Any]:
        """Return the states that have been noted as arguments of an `Estimate`. Call it once."""
        feeders, contexts, *arrays = zip(*self._states, strict=True)
        extras, supply, voltage_pu, demand_kva, supplied, live, *variances = map(np.array, arrays)
        is_on = np.array([["source" not in context.dead] for context in contexts])
        voltage_pu[~is_on[:, 0]] = 0
        supplied, live = supplied & is_on, live & is_on
        std_pu = np.sqrt(variances[0], dtype=float)
        std_pu *= np.hstack([live, live[:, self._layout.neutrals.nodes]])
        vm_std_pu, to_neutral_std_pu = split_deviations(self._feeder, std_pu)
        p_std_kw, q_std_kvar = (each * supplied for each in np.hsplit(np.sqrt(variances[1]), 2))
        self._note_settings(contexts, extras, supply, is_on)
        return {
            "feeder": self._feeder,
            "times": times,
            "voltage_pu": voltage_pu,
            "demand_kva": demand_kva * supplied,
            "vm_std_pu": vm_std_pu,
            "p_std_kw": p_std_kw,
            "q_std_kvar": q_std_kvar,
            "feeders": list(feeders),
            "settings": self._log.table(times),
            "to_neutral_std_pu": to_neutral_std_pu,
        }

    def _note_settings(
        self, contexts: Sequence[Context], extras: NDArray, supply: NDArray, is_on: NDArray
    ) -> None:
        """Log the source and settings of T steps, from the extras and the supply's covariances."""
        layout, source_pu = self._layout, np.abs(self._feeder.source.voltage_pu)
        # The source's phases are the sums of what they share and their own.
        scales = [0], source_pu, [180 / np.pi], np.ones(len(layout.setting_names))
        to_values = np.diag(np.concatenate(scales))[1:]
        to_values[: len(source_pu), 0] = source_pu
        filed = np.array([context.filed for context in contexts])
        taps = filed[:, len(to_values) :]
        of_taps = taps * (layout.to_taps @ extras[:, layout.ratios].T).T
        values = filed + np.hstack([extras[:, layout.supply] @ to_values.T, of_taps])
        values[:, : len(source_pu)] *= is_on
        of_taps = taps**2 * np.array([context.tap_variances for context in contexts])
        stds = np.sqrt(np.hstack([np.vecdot(to_values @ supply, to_values), of_taps]).clip(0))
        counts = [layout.source.stop - 1, len(layout.setting_names), len(layout.transformers)]
        least = np.repeat([np.inf, 0, _LEAST_RATIO], counts)
        for context, value, std in zip(contexts, values, stds, strict=True):
            self._log.add(value, std, context.is_open)
            self._log.note_departures(context.filed, least)
            self._log.note_outages(context.dead)
            if context.is_unexplained:
                self._log.note_unexplained(context.filed)


class Record(States):
    """Gathers the steps of a stream, from step `start` on, with the verdicts on its readings."""

    def __init__(self, stream: Stream, state: Filter, start: int, told: set[str]) -> None:
        super().__init__(stream.feeder, state.layout, told)
        self._stream, self._start, self._told = stream, start, told

    def estimate(self, state: Filter) -> Estimate:
        """Return what has been noted, with what the filter has learned of the sensors."""
        stream, steps = self._stream, slice(self._start, self._start + len(self._states))
        times, judgements = stream.times[steps], (each[1].judgement for each in self._states)
        fields = self.fields(times)
        expected, std, verdict = map(np.concatenate, zip(*judgements, strict=True))
        rows = np.arange(stream.bounds[steps.start], stream.bounds[steps.stop])
        reason = np.array(REASONS, object)[verdict]
        predictions = as_predictions(stream, rows, expected, std, reason)
        if self._log.has_findings:
            findings = self._log.findings(times).reindex(columns=predictions.columns, fill_value="")
            predictions = stacked([predictions, findings]) if len(predictions) else findings
            predictions = predictions.reset_index(drop=True)
        warn_of_misfit(predictions, self._told)
        offsets = state.offsets.columns(state.belief, state.jacobian)
        noise = state.updater.noise.scale**0.5
        errors = key_table(state.point.sensors.keys, **offsets, noise_over_sigma=noise)
        return Estimate(**fields, predictions=predictions, sensor_errors=errors)
