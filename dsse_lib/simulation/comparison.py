"""The set-ups on which notebook 08 compares the methods, all in one form."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError, check_count, did_you_mean
from dsse_lib.estimators.result import Estimate
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.loading import load_feeder
from dsse_lib.simulation import cavraro, de_la_varga, dobbe, meters, rangarajan
from dsse_lib.simulation.scenarios import Scenario, make_scenario

_SHARE = 0.1  # of the smart meters, read each minute
_RANGARAJAN = {  # scenario, and whether the meters take turns
    "base": ("base", True),
    "pv": ("pv", True),
    "low-correlation": ("low-correlation", True),
    "fixed meters": ("base", False),
}
_HOUSEHOLDS = {  # feeder, and whether its head has a meter
    "households": ("ieee123", False),
    "head meter": ("ieee123", True),
    "low voltage": ("european_lv", False),
    "33 buses": ("case33bw", False),
}
NAMES = (*_RANGARAJAN, "dobbe", "cavraro", "de la varga", *_HOUSEHOLDS)
_HOUSEHOLDS_FROM = 15 * 60  # the minute of the day at which scoring starts
_DOBBE_WEEK, _VARGA_DAY = 7 * 24, 288  # steps
_MOVING_PU = 1e-4  # a stiff source has no interval to test


@dataclass(frozen=True, eq=False)
class Case:
    """Truth and readings. Errors count after `training_steps`, at the nodes `scored`.

    `start` is that of the forecast-aided method's RLS which does best here, on tuning days.
    """

    truth: Scenario
    readings: pd.DataFrame
    training_steps: int
    scored: NDArray
    start: float

    @property
    def feeder(self) -> Feeder:
        """The network."""
        return self.truth.feeder

    def score(self, estimate: Estimate) -> dict[str, float]:
        """Return the RMSE of |v|, and the share of true values in the 95 % intervals, or NaN."""
        times = self.truth.times[self.training_steps :]
        cells = np.ix_([estimate.times.get_loc(time) for time in times], self.scored)
        true_pu = np.abs(self.truth.voltage_pu[self.training_steps :, self.scored])
        error_pu, coverage = np.abs(estimate.vm_pu[cells] - true_pu), np.nan
        if estimate.vm_std_pu is not None:
            inside = error_pu <= 1.96 * estimate.vm_std_pu[cells]
            coverage = inside[:, true_pu.std(axis=0) > _MOVING_PU].mean()
        return {"rmse_pu": float(np.sqrt(np.mean(error_pu**2))), "coverage": float(coverage)}

    def change_covariance(self) -> NDArray:
        """Return the (2L, 2L) mean square of x's true changes per minute, future included."""
        kva, times = self.truth.demand_kva, self.truth.times
        changes = np.diff(np.hstack([kva.real, kva.imag]), axis=0)
        return changes.T @ changes / ((times[-1] - times[0]) / pd.Timedelta(minutes=1))


def make_case(
    name: str, history: int, steps: int, seed: int = 0, profile_file: str | Path = ""
) -> Case:
    """Return one of `NAMES`, with `history` steps to learn from and `steps` to be scored.

    A step is an hour in "dobbe", five minutes in "de la varga", and a minute in the others.
    """
    if name not in NAMES:
        raise InputError(
            f"There is no set-up {name!r}.{did_you_mean(name, NAMES)} "
            f"Choose one of {', '.join(NAMES)}."
        )
    check_count("history", history, 1)
    check_count("steps", steps, 1)
    whole = _set_up(name, history, steps, seed, profile_file)
    first, later = whole.training_steps, len(whole.truth.times) - whole.training_steps
    if history > first or steps > later:
        raise InputError(
            f"The set-up {name!r} has {first} steps of history and {later} after them. "
            f"Ask for no more than that, not {history} and {steps}."
        )
    kept = slice(first - history, first + steps)
    truth = Scenario(whole.feeder, whole.truth.times[kept], whole.truth.demand_kva[kept])
    readings = whole.readings[whole.readings["time"].between(truth.times[0], truth.times[-1])]
    scored = getattr(whole, "scored", np.flatnonzero(whole.feeder.live))
    return Case(truth, readings, history, scored, getattr(whole, "start", 1.0))


def _set_up(name: str, history: int, steps: int, seed: int, profile_file: str | Path) -> Any:
    """Return the author's own record, or one like it, long enough where it can be."""
    common: dict[str, Any] = {"seed": seed, "profile_file": profile_file}
    if name in _RANGARAJAN:
        scenario, rotating = _RANGARAJAN[name]
        return rangarajan.set_up(
            scenario, _SHARE, rotating, steps=history + steps, training_steps=history, **common
        )
    if name == "dobbe":
        before, after = (-(-count // _DOBBE_WEEK) for count in (history, steps))
        return dobbe.set_up(training_weeks=before, test_weeks=after, step_minutes=60, **common)
    if name == "cavraro":
        return cavraro.set_up(days=2, **common)
    if name == "de la varga":
        before, after = (-(-count // _VARGA_DAY) for count in (history, steps))
        return de_la_varga.metered_days(before + after, training_days=before, **common)
    feeder_name, has_head_meter = _HOUSEHOLDS[name]
    feeder = load_feeder(feeder_name)
    truth = make_scenario(feeder, "households", **common)
    polled = meters.polling(
        len(meters.metered_elements(feeder)), len(truth.times), _SHARE, seed=seed
    )
    schedule = meters.smart_meters(feeder, polled)
    if has_head_meter:
        schedule += meters.head_meter(feeder, len(truth.times))
    readings = meters.simulate_readings(truth, schedule, seed)
    return Case(truth, readings, _HOUSEHOLDS_FROM, np.flatnonzero(feeder.live), 1.0)
