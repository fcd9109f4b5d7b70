"""A case on which methods are compared: readings, the truth behind them, and the score."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import erf
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.estimators.result import Estimate
from dsse_lib.metrics import coverage, rmse
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.table import COLUMNS
from dsse_lib.simulation.truth import phase_nodes

FAULT_COLUMNS = (*COLUMNS[:5], "sound_value", "fault")
_MOVING_PU = 1e-4  # a stiff source has no interval to test
_EVERY_PHASE: Any = None  # the default of `scored`, which is an array once the case is made
_LEVEL = erf(1.96 / 2**0.5)  # 95 %, as the usual 1.96 deviations


def options_of(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return `Case.options` from the arguments of the function that makes the case."""
    return {key: value for key, value in arguments.items() if key not in ("feeder", "seed", "name")}


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """Readings and the truth behind them, on which methods are scored.

    `simulate` and the papers' set-ups return one. A method is given `feeder` and `readings`, and
    nothing else.

    Attributes:
        truth: The true state at each of T times.
        readings: The readings table.
        training_steps: How many of the first steps are not scored.
        scored: The rows of `feeder.nodes` at which errors count. By default every live phase.
        start: The `start` with which the forecast-aided method does best here, on tuning days.
        name: The case's name in a comparison. By default the feeder's.
        seed: The seed that it was made with, which tells repeats apart.
        faults: A row for each bad reading, under its label in `readings`, with its `sound_value`
            and its `fault`.
        options: The other arguments that it was made with. `compare` adds to the name those in
            which cases of one name differ.
    """

    truth: Estimate
    readings: pd.DataFrame
    training_steps: int
    scored: NDArray = _EVERY_PHASE
    start: float = 1.0
    name: str = ""
    seed: int = 0
    faults: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=list(FAULT_COLUMNS)))
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.scored is None:
            object.__setattr__(self, "scored", phase_nodes(self.feeder))
        object.__setattr__(self, "name", self.name or self.feeder.name)

    def __repr__(self) -> str:
        return (
            f"Case({self.name!r}, seed {self.seed}, {len(self.truth.times):,} steps of which "
            f"{self.training_steps:,} for training, {len(self.readings):,} readings)"
        )

    @cached_property
    def feeder(self) -> Feeder:
        """The network as filed: with its nominal loads, taps and source."""
        return self.truth.feeder

    @property
    def scored_steps(self) -> NDArray:
        """The steps after the training with a reading: no method is asked for the others."""
        steps = np.flatnonzero(self.truth.times.isin(self.readings["time"].unique()))
        return steps[steps >= self.training_steps]

    def score(self, estimate: Estimate) -> dict[str, float]:
        """Score an estimate of the voltage magnitudes, at the scored steps and nodes.

        An estimate that lacks one of these voltages is refused, since the rest would flatter it.

        Args:
            estimate: An estimate on `feeder`, with a state at each of the `scored_steps`.

        Returns:
            `rmse_pu`, and `coverage`: the share of true values in the 95 % intervals, at the nodes
            whose voltage moves. It is NaN for an estimate without standard deviations.
        """
        steps = self.scored_steps
        if not len(steps) or not len(self.scored):
            raise InputError(f"{self!r} has no reading after its training, or no node to score.")
        times = self.truth.times[steps]
        cells = np.ix_(self._rows_of(estimate, times), self.scored)
        true_pu = np.abs(self.truth.voltage_pu[np.ix_(steps, self.scored)])
        vm_pu, inside = np.abs(estimate.voltage_pu[cells]), np.nan
        self._refuse(~np.isfinite(vm_pu - true_pu), times, "voltages are not finite numbers")
        if estimate.vm_std_pu is not None and not np.isnan(estimate.vm_std_pu).all():
            std_pu, moves = estimate.vm_std_pu[cells], true_pu.std(axis=0) > _MOVING_PU
            self._refuse(~(std_pu >= 0) & moves, times, "deviations are negative or NaN")
            if moves.any():
                inside = coverage(vm_pu[:, moves], true_pu[:, moves], std_pu[:, moves], _LEVEL)
        return {"rmse_pu": float(rmse(vm_pu, true_pu)), "coverage": float(inside)}

    def change_covariance(self) -> NDArray:
        """Return how the true powers x = [p; q] move over the whole run, future included.

        Returns:
            The mean of the outer products of their changes, (2L, 2L) in kW² per minute.
        """
        kva, times = self.truth.demand_kva, self.truth.times
        changes = np.diff(np.hstack([kva.real, kva.imag]), axis=0)
        return changes.T @ changes / ((times[-1] - times[0]) / pd.Timedelta(minutes=1))

    def _rows_of(self, estimate: Estimate, times: pd.DatetimeIndex) -> NDArray:
        """Return the estimate's row for each of the times."""
        if not isinstance(estimate, Estimate):
            raise InputError(f"Only an Estimate can be scored, not a {type(estimate).__name__}.")
        own, theirs = (f.nodes[["bus", "phase"]].to_numpy() for f in (self.feeder, estimate.feeder))
        if not np.array_equal(own, theirs):
            raise InputError(
                f"The estimate is of other nodes ({len(theirs)} of {estimate.feeder.name}) than "
                f"the case has ({len(own)} of {self.feeder.name}), or has them in another order. "
                "Estimate on `case.feeder`."
            )
        if len(twice := estimate.times[estimate.times.duplicated()]):
            raise InputError(f"The estimate has several states at {twice[0]}. Give one a time.")
        if (estimate.times.tz is None) != (times.tz is None):
            raise InputError(
                "Only one of the estimate and the case has a time zone. Use the readings' times."
            )
        rows = estimate.times.get_indexer(times)
        if len(missing := times[rows < 0]):
            raise InputError(
                f"The estimate lacks {len(missing):,} of the {len(times):,} scored times, first "
                f"{missing[0]}. Estimate at each time that has a reading."
            )
        return rows

    def _refuse(self, bad: NDArray, times: pd.DatetimeIndex, cause: str) -> None:
        if bad.any():
            step, place = np.argwhere(bad)[0]
            bus, phase = self.feeder.nodes[["bus", "phase"]].to_numpy()[self.scored][place]
            raise InputError(
                f"{bad.sum():,} of the estimate's {bad.size:,} scored {cause}, first at bus {bus}, "
                f"phase {phase}, at {times[step]}."
            )
