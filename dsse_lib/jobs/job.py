"""What a command was asked to do with one feeder, checked before any work."""

import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from dsse_lib.errors import InputError, check_choice
from dsse_lib.estimators.registry import METHODS
from dsse_lib.estimators.tracker import forecast
from dsse_lib.estimators.violations import check_limits
from dsse_lib.jobs.own_method import OwnMethod
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.loading import load_feeder
from dsse_lib.network.text_file import read_text
from dsse_lib.readings.account import Account
from dsse_lib.readings.reader import read_with_account
from dsse_lib.readings.time_grid import as_step

TABLES = ("voltages", "injections", "branches", "flagged", "settings", "meters")
OUTPUTS = (*TABLES, "report")
FORECAST = "forecast"  # the output that `ahead` adds
FORMATS = ("csv", "parquet")
PATH_OPTIONS = ("meters", "channels")  # the reading options that name a file


@dataclass(frozen=True)
class Job:
    """The arguments of a command. `reading` and `options` go to the reader and the method.

    With no `readings`, the feeder is a pandapower JSON file and its own measurements are read.
    `state` is the file that the tracker goes on from, and `ahead` how far it forecasts.
    `corrections` is a table that applies to the feeder and the readings.
    """

    feeder: str
    readings: tuple[Path, ...]
    out: Path
    method: str | OwnMethod = "tracker"
    format: str = "csv"
    outputs: tuple[str, ...] = OUTPUTS
    limits_pu: tuple[float, float] = (0.95, 1.05)
    checks: bool = True
    reading: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    step: str | None = None
    three_phase: bool | None = None
    state: Path | None = None
    ahead: str | None = None
    corrections: Path | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.method, OwnMethod):
            check_choice("--method", self.method, METHODS)
        check_choice("--format", self.format, FORMATS)
        for output in self.outputs or ("",):
            check_choice("--outputs", output, (*OUTPUTS, FORECAST))
        if "step" in self.options:
            raise InputError("Give the step as --step, not with --set.")
        if self.step is not None:
            as_step(self.step)
        check_limits(*self.limits_pu, "--limits")
        for name, value in (("--state", self.state), ("--ahead", self.ahead)):
            if value is not None and self.method != "tracker":
                raise InputError(
                    f"{name} needs the tracker, and --method is {self.method}. Leave one out."
                )
        if self.ahead is not None:
            forecast.check_ahead(self.ahead, "--ahead")
        elif FORECAST in self.outputs:
            raise InputError(
                "The output forecast needs to know how far. Add --ahead, as --ahead 4h."
            )

    @property
    def inputs(self) -> list[str]:
        """The paths of the files that the job was given."""
        tables = filter(None, (*map(self.reading.get, PATH_OPTIONS), self.corrections))
        return [os.path.expanduser(str(path)) for path in (self.feeder, *self.readings, *tables)]

    @property
    def method_options(self) -> dict[str, Any]:
        """What a named method is called with."""
        return self.options | ({} if self.step is None else {"step": self.step})

    def file_name(self, output: str) -> str:
        """Return the name of the file that holds an output."""
        return "report.html" if output == "report" else f"{output}.{self.format}"

    def load_feeder(self) -> Feeder:
        """Load the feeder, and say if --three-phase or --balanced has no effect on it."""
        feeder = load_feeder(self.feeder, self.three_phase)
        if self.three_phase == feeder.balanced:
            warnings.warn(
                f"--{'three-phase' if self.three_phase else 'balanced'} concerns pandapower nets "
                f"alone, so {self.feeder} is read as its file has it.",
                stacklevel=2,
            )
        return feeder

    def read_readings(self) -> tuple[pd.DataFrame, Account]:
        """Return the readings table, and the account of what was read."""
        if not self.readings and not holds_a_net(self.feeder):
            raise InputError(
                f"No meter file is given for {self.feeder}. Name one or more after the feeder; "
                "only a pandapower JSON file brings its own measurements."
            )
        return read_with_account(self.readings or Path(self.feeder).expanduser(), **self.reading)


def holds_a_net(feeder: str) -> bool:
    """Return whether a feeder is a pandapower JSON file, which may have its own measurements."""
    path = Path(feeder).expanduser()
    return path.suffix.lower() == ".json" or (
        os.path.isfile(path) and read_text(path).lstrip().startswith("{")
    )


def warn_of_inputs(feeder: Feeder, account: Account) -> list[str]:
    """Give a warning for each thing that was assumed or skipped in the files, and return them."""
    lines = [*(f"{feeder.name}: {note}" for note in feeder.notes), *account.cautions()]
    for line in lines:
        warnings.warn(line, stacklevel=2)
    return lines
