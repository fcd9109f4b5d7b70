"""Everything that the report shows of one run."""

import pickle
from pathlib import Path
from typing import Any

import pandas as pd

from dsse_lib.estimators.meter_health import MeterTally
from dsse_lib.estimators.predictions import UNFIT
from dsse_lib.estimators.result import Estimate
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.account import Account
from dsse_lib.readings.files.times.zones import zone_named
from dsse_lib.readings.sides import with_usual_sides
from dsse_lib.readings.table import as_key, sensor_columns
from dsse_lib.readings.zero_injections import without_zero_injections
from dsse_lib.reporting.report.customers import CustomerSummary, Outlook
from dsse_lib.reporting.report.readings import FlagSummary, LastEstimate, PredictionSummary
from dsse_lib.reporting.report.roster import Roster
from dsse_lib.reporting.report.states import StateSummary, voltage_readings


class RunSummary:
    """Gathers what the report shows of a run, chunk by chunk, without keeping the estimates.

    Args:
        feeder: The feeder that is estimated.
        readings: The readings table of the whole run.
        method: The name of the method.
        account: The record of what was read, converted, assumed and skipped.
        limits_pu: The lower and the upper voltage limit in p.u.
        zone: The time zone in which to show times that have one. By default UTC.
        options: The method's options, to be quoted.
        times: (T,) the times of the estimates. By default those of the readings.

    Attributes:
        states: The extremes and means of the voltages, unbalance and currents.
        customers: How long and how surely each customer is outside the limits.
        predictions: How well each sensor was predicted.
        flags: Which readings were distrusted.
        meters: The lasting errors of the sensors.
        roster: The meters' own identifiers, and when each was last read.
        outlook: Set this to a forecast from the last time, and the report shows it.
    """

    def __init__(
        self,
        feeder: Feeder,
        readings: pd.DataFrame,
        method: str,
        account: Account | None = None,
        limits_pu: tuple[float, float] = (0.95, 1.05),
        zone: str | None = None,
        options: dict[str, Any] | None = None,
        times: pd.DatetimeIndex | None = None,
    ) -> None:
        if times is None:
            times = pd.DatetimeIndex(readings["time"]).unique().sort_values()
        self.n_readings = len(readings)
        readings = without_zero_injections(feeder, with_usual_sides(feeder, readings))[0]
        self.meters = MeterTally(UNFIT)
        self.feeder, self.method, self.account = feeder, method, account or Account()
        self.zone = None if times.tz is None else zone_named(zone or "UTC")
        self.options = options or {}
        self.warnings: list[str] = []  # the method's
        self.outlook: Estimate | None = None  # a forecast from the last time, if one was asked for
        self.states = StateSummary(feeder, times, limits_pu)
        self.roster = Roster(feeder, readings, self.account.meters)
        self.customers = CustomerSummary(feeder, times, limits_pu, self.roster.usual_min)
        self._ahead: tuple[Estimate | None, Outlook | None] = None, None
        self.predictions, self.flags = PredictionSummary(readings), FlagSummary()
        self.voltage_readings = voltage_readings(feeder, readings, len(self.states.bin_times))
        self.minutes = float(readings["minutes"].median())  # the usual averaging interval
        self.method_predicts = False
        self._readings: pd.DataFrame | None = readings  # until the method predicts them itself
        self._last_estimate: LastEstimate | None = None

    def add(self, chunk: Estimate, branches: pd.DataFrame | None = None) -> None:
        """Take in the next chunk of the estimate.

        Args:
            chunk: The estimate at the next few times.
            branches: `chunk.branches`, if that table is made already.
        """
        self.states.add(chunk, chunk.branches if branches is None else branches)
        self.customers.add(chunk)
        self.flags.add(chunk.flagged)
        if (errors := chunk.sensor_errors) is not None:
            self.roster.earlier = [*map(as_key, errors[sensor_columns(errors)].to_numpy())]
        self.meters.add(chunk.predictions, chunk.sensor_errors)
        if self._readings is not None and chunk.predictions["expected"].notna().any():
            self.method_predicts, self.predictions = True, PredictionSummary(self._readings)
            self._readings = self._last_estimate = None
        if self._readings is None:
            self.predictions.add(chunk.predictions)
        elif len(self.predictions.sensors):
            self._last_estimate = self._last_estimate or LastEstimate(self.feeder, self._readings)
            self.predictions.add(self._last_estimate.predict(chunk))

    @property
    def ahead(self) -> Outlook | None:
        """What the report shows of the `outlook`."""
        if self.outlook is not None and self.outlook is not self._ahead[0]:
            self._ahead = self.outlook, Outlook(self.outlook, self.states.limits_pu)
        return self._ahead[1]

    @property
    def limits_text(self) -> str:
        """The voltage limits, as `0.95 to 1.05 p.u.`."""
        return "{:g} to {:g} p.u.".format(*self.states.limits_pu)

    def clock(self, time: pd.Timestamp) -> str:
        """Write a time as the report prints it.

        Args:
            time: A time of the run.

        Returns:
            The date and the time in the report's zone.
        """
        local = time.tz_convert(self.zone) if self.zone else time
        return f"{local:%Y-%m-%d %H:%M:%S}".removesuffix(":00")

    def node_name(self, node: int) -> str:
        """Name a node for a reader.

        Args:
            node: Its row in `feeder.nodes`.

        Returns:
            A name such as `bus 671, phase a`.
        """
        bus, phase = self.feeder.nodes[["bus", "phase"]].iloc[node]
        return f"bus {bus}" if self.feeder.balanced else f"bus {bus}, phase {phase}"

    def __getstate__(self) -> dict:
        large = dict.fromkeys(("_readings", "_last_estimate", "outlook"))
        return vars(self) | large | {"_ahead": (None, self.ahead)}

    def save(self, path: Path) -> None:
        """Write the finished summary for the notebook's process. It is no format to keep.

        Args:
            path: The file to write.
        """
        with path.open("wb") as file:
            pickle.dump(self, file, protocol=5)  # which writes arrays without a copy

    @staticmethod
    def load(path: str | Path) -> "RunSummary":
        """Read what `save` has just written. This unpickles, so never give it another's file.

        Args:
            path: The file.

        Returns:
            The summary.
        """
        with open(path, "rb") as file:
            return pickle.load(file)
