"""How well the readings were predicted and which were distrusted, in bounded memory."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from dsse_lib.estimators.predictions import MISFIT_WARNING, MODEL_ERROR, SUPPLY_LOST, UNFIT
from dsse_lib.estimators.result import Estimate
from dsse_lib.metrics import Z_95
from dsse_lib.network.feeder import Feeder, name_some
from dsse_lib.readings.sensors import Sensors
from dsse_lib.readings.table import SENSOR, SETTINGS, Key, as_key, sensor_columns
from dsse_lib.reporting.report.rounding import side_of

LEAST_COVERAGE = 0.85
COVERAGE = (100 * LEAST_COVERAGE, np.inf)  # what is not marked, in percent
SCORE_EDGES = np.linspace(-5.25, 5.25, 22)
_SUMS = [
    "predicted",
    "compared",
    "error",
    "hold_error",
    "square",
    "hold_square",
    "banded",
    "inside",
    "score",
    "relative",
]
_MOST_MISS = 0.1  # of a prediction; one absurd reading must not pass for a lasting error
_LASTING_MISS = 0.015  # of a voltmeter's mean: its class, and the estimate's own error
_FEWEST_BANDS = 50  # below this, the share inside the bands is mostly chance
_MOST_POINTS, _MOST_FLAGS_KEPT = 1500, 20_000


@dataclass
class _Flags:
    readings: int
    first: pd.Timestamp
    last: pd.Timestamp
    value: float
    expected: float
    reason: str


def _with_flag(before: _Flags | None, row: Any) -> _Flags:
    count, first = (before.readings, before.first) if before else (0, row.time)
    return _Flags(count + 1, first, row.time, row.value, row.expected, row.reason)


class FlagSummary:
    """For each sensor, how often and when it was distrusted, and its last such reading."""

    def __init__(self) -> None:
        self._flags: dict[tuple[Key, bool], _Flags] = {}
        self.blamed: dict[Key, _Flags] = {}  # only the flags that are the meter's fault
        self._outages: dict[str, pd.Timestamp] = {}  # when each part first lost its supply
        self._unfit_times: set[pd.Timestamp] = set()
        self.kept: set[tuple] = set()  # the time and the sensor's key of the first ones

    def add(self, flagged: pd.DataFrame) -> None:
        """Take in the next flagged readings."""
        self._unfit_times.update(
            flagged["time"][flagged["reason"].str.contains(UNFIT)] if len(flagged) else ()
        )
        for row in flagged.itertuples(index=False):
            if SUPPLY_LOST in row.reason:
                self._outages.setdefault(row.element, row.time)
                continue
            sensor = as_key((row.element, row.phase, row.quantity, getattr(row, "side", "")))
            key = sensor, MODEL_ERROR in row.reason
            self._flags[key] = _with_flag(self._flags.get(key), row)
            if not (key[1] or UNFIT in row.reason):
                self.blamed[sensor] = _with_flag(self.blamed.get(sensor), row)
            if len(self.kept) < _MOST_FLAGS_KEPT:
                self.kept.add((row.time, *sensor))

    def table(self, *, model_errors: bool = False) -> pd.DataFrame:
        """Return the sensors with most flags first: those that blame the meter, or the model."""
        rows = [
            (*(*sensor, "")[:4], *vars(flags).values())
            for (sensor, blames_model), flags in sorted(self._flags.items())
            if blames_model == model_errors
        ]
        table = pd.DataFrame(rows, columns=[*SENSOR, "side", *_Flags.__annotations__])
        return table.sort_values("readings", ascending=False, kind="stable", ignore_index=True)

    def misfit_warning(self, clock: Callable[[pd.Timestamp], str]) -> str:
        """Return when the estimate did not fit its readings, or "" if it always did."""
        if not (times := self._unfit_times):
            return ""
        return (
            f"{MISFIT_WARNING} at {len(times):,} of its times, from {clock(min(times))} to "
            f"{clock(max(times))}. Do not rely on it there; its bands are widened."
        )

    def outage_warning(self, clock: Callable[[pd.Timestamp], str] = pd.Timestamp.isoformat) -> str:
        """Return what to tell the user of a loss of supply, or "" if there was none."""
        if not self._outages:
            return ""
        return (
            f"The supply was lost behind {name_some(self._outages, 5)}, first at "
            f"{clock(min(self._outages.values()))}. The voltages there are 0 while that lasts."
        )

    def model_warning(self, clock: Callable[[pd.Timestamp], str] = pd.Timestamp.isoformat) -> str:
        """Return what to tell the user of settings unlike the file, or "" if there was none."""
        table = self.table(model_errors=True)
        if table.empty:
            return ""
        return (
            f"A {MODEL_ERROR} is likely: from {clock(table['first'].min())}, the voltmeters show "
            f"{name_some(table['element'], 5)} away from the feeder's file. The estimate follows "
            "them, and `settings` has the values. If you know these settings, correct the file or "
            "add them to the readings as `tap` and `closed`."
        )


class PredictionSummary:
    """Sums, for each sensor, of the errors of the predictions made before readings were used.

    Errors are summed over trusted readings that have a trusted one before them, so that the
    prediction and "the last reading" are compared on the same rows. Bands count every reading.
    """

    def __init__(self, readings: pd.DataFrame) -> None:
        self._columns = sensor_columns(readings)
        counts = readings[~readings["quantity"].isin(SETTINGS)].groupby(self._columns).size()
        self.sensors = pd.DataFrame({"readings": counts} | dict.fromkeys(_SUMS, 0.0))
        self.score_counts = np.zeros(len(SCORE_EDGES) - 1, int)
        self._held = np.full(len(counts), np.nan)
        # The most often read power and voltage, at the feeder's head if it is metered, are plotted.
        table = counts.reset_index(name="readings")
        table["head"] = table["element"].str.match(r"source|line\.|transformer\.")
        table = table.sort_values(["readings", "head"], ascending=False, kind="stable")
        shown = [table.index[table["quantity"].isin(q)] for q in (["p_kw"], ["vm_v", "vm_pu"])]
        chosen = [rows[0] for rows in shown if len(rows)] or table.index[:1]
        self.samples: dict[int, list[pd.DataFrame]] = {row: [] for row in chosen}

    def add(self, predictions: pd.DataFrame) -> None:
        """Take in the next predictions."""
        table = predictions[predictions["expected"].notna()]
        if table.empty or self.sensors.empty:
            return
        names = table.reindex(columns=self._columns, fill_value="")
        sensor = self.sensors.index.get_indexer(pd.MultiIndex.from_frame(names))
        table, sensor = table[sensor >= 0], sensor[sensor >= 0]
        value, is_angle = table["value"].to_numpy(float), table["quantity"].to_numpy() == "va_deg"

        def miss(expected: np.ndarray) -> np.ndarray:
            return np.where(is_angle, (value - expected + 180) % 360 - 180, value - expected)

        trusted = (table["reason"] == "").to_numpy()
        latest = pd.Series(np.where(trusted, value, np.nan)).groupby(sensor).ffill()
        held = latest.groupby(sensor).shift().to_numpy()
        held = np.where(np.isnan(held), self._held[sensor], held)
        last = latest.groupby(sensor).last().dropna()
        self._held[last.index] = last

        error, std = miss(table["expected"].to_numpy(float)), table["expected_std"].to_numpy(float)
        compared, banded = trusted & ~np.isnan(held), std > 0
        score = np.divide(error, std, out=np.zeros(len(std)), where=banded)
        clipped = score.clip(-5, 5)
        self.score_counts += np.histogram(clipped[banded], SCORE_EDGES)[0]
        for row, samples in self.samples.items():
            readings, so_far = self.sensors[["readings", "predicted"]].iloc[row]
            own = table[sensor == row]
            own = own[(so_far + np.arange(len(own))) % np.ceil(readings / _MOST_POINTS) == 0]
            samples += [own] if len(own) else []
        sizes = np.where(compared, np.abs([error, miss(held)]), 0)
        terms = (
            np.ones(len(value)),
            compared,
            *sizes,
            *sizes**2,
            banded,
            banded & (np.abs(score) <= Z_95),
            clipped,
            compared * np.clip(error / (np.abs(value - error) + 1e-9), -_MOST_MISS, _MOST_MISS),
        )
        for name, term in zip(_SUMS, terms, strict=True):
            self.sensors[name] += np.bincount(sensor, term, len(self.sensors))

    @property
    def coverage_percent(self) -> float | None:
        """The share of the readings inside their predicted 95 % bands, if any has one."""
        sums = self.sensors.sum()
        return 100 * sums["inside"] / sums["banded"] if sums["banded"] else None

    @property
    def are_many(self) -> bool:
        """Whether `coverage_percent` says more than chance would."""
        return bool(self.sensors["banded"].sum() >= _FEWEST_BANDS)

    @property
    def is_overconfident(self) -> bool:
        """Whether far fewer readings are inside their bands than should be."""
        return self.are_many and side_of(self.coverage_percent or 0, COVERAGE) != 0

    def missed_voltmeters(self) -> dict[Key, float]:
        """Return the voltmeters that the predictions miss to one side, and by what share."""
        sums = self.sensors.query("quantity in ('vm_v', 'vm_pu') and compared >= 3")
        share = (sums["relative"] / sums["compared"]).abs().sort_values(ascending=False)
        return {as_key(key): x for key, x in share[share > _LASTING_MISS].items()}


class LastEstimate:
    """Predicts readings by the estimate of the time before, for a method that predicts none."""

    def __init__(self, feeder: Feeder, readings: pd.DataFrame) -> None:
        sensor = sensor_columns(readings)
        table = readings.loc[~readings["quantity"].isin(SETTINGS), ["time", *sensor, "value"]]
        self._table = table.sort_values("time", kind="stable", ignore_index=True)
        self._rows, keys = pd.MultiIndex.from_frame(self._table[sensor]).factorize()
        self._sensors = Sensors(feeder, keys)
        self._last = np.full((1, len(keys)), np.nan)

    def predict(self, chunk: Estimate) -> pd.DataFrame:
        """Return predictions, without deviations, for the readings taken at the chunk's times."""
        measured = [self._last]
        feeders = chunk.feeders or [chunk.feeder] * len(chunk.times)
        for feeder, run in groupby(range(len(feeders)), key=feeders.__getitem__):
            steps, self._sensors = list(run), self._sensors.on(feeder)
            measured.append(self._sensors.measure(chunk.voltage_pu[steps], chunk.demand_kva[steps]))
        self._last = measured[-1][-1:]
        taken = self._table["time"]
        now = slice(
            taken.searchsorted(chunk.times[0]), taken.searchsorted(chunk.times[-1], "right")
        )
        table = self._table.iloc[now]
        expected = np.concatenate(measured)[
            chunk.times.searchsorted(table["time"]), self._rows[now]
        ]
        return table.assign(expected=expected, expected_std=np.nan, reason="")
