"""An estimate as an operating point of its feeder: source, taps, switches and powers.

No method has to record its source. Voltages and powers together show it, as `e = v + Z i`.
"""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import ConvergenceError, InputError, did_you_mean
from dsse_lib.network.feeder import Branch, Feeder, name_some
from dsse_lib.network.power_flow import Solver, solver_of

if TYPE_CHECKING:
    from dsse_lib.estimators.result import Estimate

TimeLike = str | date | np.datetime64
_FIT_PU = 1e-4  # voltages further than this from the power flow of their powers get a warning
_EXAMPLE = '{"load.house03": 7.0}'


def step_at(times: pd.DatetimeIndex, time: TimeLike) -> int:
    """Return the position of a time. One without a zone is on the clock of `times`."""
    try:
        wanted = pd.Timestamp(time) if isinstance(time, str | date | np.datetime64) else pd.NaT
    except ValueError:
        wanted = pd.NaT
    if pd.isna(wanted):
        raise InputError(
            f"{time!r} is not a time. Give one of the estimate's `times`, such as `times[-1]`, "
            'or a text like "2025-01-06 18:00".'
        )
    if wanted.tz and not times.tz:
        raise InputError(f"{wanted} has a zone, and the estimate's times have none. Leave it out.")
    if not len(times):
        raise InputError("The estimate has no times.")
    clock = times if wanted.tz else times.tz_localize(None)
    found = np.flatnonzero(clock == wanted)
    if not len(found):
        raise InputError(
            f"The estimate has no time {wanted}. It runs from {times.min()} to {times.max()}, and "
            f"its nearest time is {times[abs(clock - wanted).argmin()]}."
        )
    if times[found[0]] != times[found[-1]]:
        raise InputError(f"The clocks show {wanted} twice. Add its offset, as {times[found[0]]}.")
    return int(found[-1])


def feeder_at(estimate: "Estimate", time: TimeLike) -> Feeder:
    """Return the feeder whose nominal state is the estimate at this time."""
    step = step_at(estimate.times, time)
    steps, state = np.array([step]), _state(estimate, step)
    _check_complete(estimate, steps)
    if not estimate.voltage_pu[step].any():
        raise InputError(
            f"{state.name} has no supply at {estimate.times[step]}, so it has no operating point."
        )
    factors, solved_pu = _refitted(estimate, solver_of(state), steps)
    _warn_of_misfit(estimate, steps, np.abs(solved_pu - estimate.voltage_pu[steps]).max(axis=1))
    # As in a filed model, a leg with no supply keeps the power that it would draw with one.
    kva = np.where(state.supplied, estimate.demand_kva[step], state.nominal_kva)
    return replace(
        state,
        source=replace(state.source, voltage_pu=state.source.voltage_pu * factors[0]),
        injections=state.injections.assign(p_kw=kva.real, q_kvar=kva.imag),
    )


def with_more_power(estimate: "Estimate", more_kw: Mapping, at_once: int) -> tuple[NDArray, ...]:
    """Return the voltages (T, N) and demands (T, L) with so much more power, solved `at_once`."""
    added_kva, legs_of = _added_kva(estimate.feeder, estimate.times, more_kw)
    everywhen = np.arange(len(estimate.times))
    _check_complete(estimate, everywhen)
    voltage_pu, demand_kva = estimate.voltage_pu.astype(complex), estimate.demand_kva + 0j
    misfit_pu, has_supply = np.zeros(len(everywhen)), np.zeros(added_kva.shape[1], bool)
    for state, same in _states(estimate):
        has_supply |= state.supplied
        solver = solver_of(state)
        for steps in np.split(same, range(at_once, len(same), at_once)):
            factors, before_pu = _refitted(estimate, solver, steps)
            misfit_pu[steps] = np.abs(before_pu - voltage_pu[steps]).max(axis=1)
            demand_kva[steps] += added_kva[steps] * state.supplied
            after_pu = _solved(solver, estimate, steps, demand_kva[steps], factors, "these changes")
            voltage_pu[steps] += after_pu - before_pu
    _warn_of_misfit(estimate, everywhen, misfit_pu)
    if dead := [name for name, legs in legs_of.items() if not has_supply[legs].any()]:
        warnings.warn(
            f"These have no supply at any time, so they change nothing: {name_some(dead)}.",
            stacklevel=3,
        )
    return voltage_pu, demand_kva


def _states(estimate: "Estimate") -> Iterator[tuple[Feeder, NDArray]]:
    """Yield each distinct state of the taps and switches, with its steps that have a supply."""
    filed, last = estimate.feeder, None
    groups: dict[tuple, tuple[dict[int, Branch], list[int]]] = {}
    for step in np.flatnonzero(estimate.voltage_pu.any(axis=1)).tolist():
        if (branches := _state(estimate, step).branches) is not last:
            last, pairs = branches, zip(branches, filed.branches, strict=True)
            moved = {k: new for k, (new, old) in enumerate(pairs) if new is not old}
            key = tuple((k, new.present_admittance_s.tobytes()) for k, new in moved.items())
        groups.setdefault(key, (moved, []))[1].append(step)
    solver_of(filed)  # works out what every state of it can share
    for moved, steps in groups.values():
        # Built afresh, so that its factorisation is not kept as long as the estimate.
        yield filed._with_states(moved), np.array(steps)


def _state(estimate: "Estimate", step: int) -> Feeder:
    return estimate.feeders[step] if len(estimate.feeders) else estimate.feeder


def _check_complete(estimate: "Estimate", steps: NDArray) -> None:
    if not estimate.has_angles:
        raise InputError(
            "This estimate has magnitudes with no angles, so it is no operating point. Give "
            "complex voltages and their powers, or the powers alone."
        )
    known = np.isfinite(estimate.demand_kva[steps])
    if not known.all():
        step, leg = np.argwhere(~known)[0]
        raise InputError(
            f"This estimate has no power for {estimate.feeder.injections['element'].iloc[leg]} at "
            f"{estimate.times[steps[step]]}, so it is no operating point. Give it `demand_kva`."
        )
    if len(gaps := steps[~np.isfinite(estimate.voltage_pu[steps]).all(axis=1)]):
        raise InputError(
            f"This estimate lacks voltages at {estimate.times[gaps[0]]}, so it is no operating "
            "point. Give every node's, or the powers alone."
        )


def _refitted(estimate: "Estimate", solver: Solver, steps: NDArray) -> tuple[NDArray, NDArray]:
    """Return the factors (T, k) on the source that the estimate shows, and that power flow."""
    demand_kva = estimate.demand_kva[steps]
    factors = solver.source_factors(estimate.voltage_pu[steps], demand_kva)
    return factors, _solved(solver, estimate, steps, demand_kva, factors, "the estimate's powers")


def _solved(
    solver: Solver, estimate: "Estimate", steps: NDArray, kva: NDArray, factors: NDArray, what: str
) -> NDArray:
    try:
        return solver.solve_with_sources(kva, factors, estimate.voltage_pu[steps])
    except ConvergenceError:
        if len(steps) == 1:
            raise ConvergenceError(
                f"{estimate.feeder.name} cannot carry {what} at {estimate.times[steps[0]]}: the "
                "power flow does not converge. Check that the powers are in kW and kvar."
            ) from None
    halves = np.array_split(np.arange(len(steps)), 2)  # to find the time
    return np.vstack(
        [_solved(solver, estimate, steps[k], kva[k], factors[k], what) for k in halves]
    )


def _warn_of_misfit(estimate: "Estimate", steps: NDArray, misfit_pu: NDArray) -> None:
    if misfit_pu.max(initial=0) > _FIT_PU:
        time = estimate.times[steps[misfit_pu.argmax()]]
        warnings.warn(
            f"This estimate does not obey the power flow: at {time} its voltages are up to "
            f"{misfit_pu.max():.2g} p.u. from those that its powers give.",
            stacklevel=4,
        )


def _added_kva(feeder: Feeder, times: pd.DatetimeIndex, more_kw: Mapping) -> tuple[NDArray, dict]:
    """Return the demands (T, L) to add, and the legs of each element that is named."""
    if not isinstance(more_kw, Mapping | pd.Series | pd.DataFrame):
        raise InputError(f"Give a mapping from loads or generators to kW, as {_EXAMPLE}.")
    added_kva, legs_of = np.zeros((len(times), len(feeder.injections)), complex), {}
    named = feeder.injections.groupby("element", sort=False).indices
    signs = feeder.injections["sign"].to_numpy()
    for key, value in more_kw.items():
        name, legs = _legs(feeder, named, key)
        added_kva[:, legs] += np.outer(_by_time(name, value, times), signs[legs] / len(legs))
        legs_of[name] = legs
    return added_kva, legs_of


def _legs(feeder: Feeder, named: dict, key: Any) -> tuple[str, NDArray]:
    """Return the name and the legs of an element, or of an (element, phase)."""
    given, phase = key if isinstance(key, tuple) and len(key) == 2 else (key, "")
    name, phase = str(given).strip().lower(), str(phase).strip().lower()
    name = feeder.aliases.get(name, name)
    if name not in named:
        buses = "bus." + feeder.nodes["bus"].str.lower().iloc[feeder.injections["node"]]
        there = feeder.injections["element"][(buses == name).to_numpy()]
        hint = f" That bus has {name_some(there)}." if len(there) else did_you_mean(name, named)
        raise InputError(f"The feeder has no load or generator {given!r}.{hint}", element=name)
    legs = named[name]
    phases = feeder.injections["phase"].to_numpy()[legs]
    if phase and (feeder.balanced or phase not in phases):
        choice = "" if feeder.balanced else f"Use {', '.join(phases)}. "
        raise InputError(
            f"{name} has no leg on phase {phase!r}. {choice}Its name alone means all of it.",
            element=name,
        )
    return name, legs[phases == phase] if phase else legs


def _by_time(name: str, value: Any, times: pd.DatetimeIndex) -> NDArray:
    """Return (T,) kVA from a number, one for each time, or a Series indexed by time."""
    if isinstance(value, pd.Series) and isinstance(value.index, pd.DatetimeIndex):
        if len(missing := times[~times.isin(value.index)]) or not value.index.is_unique:
            cause = f"has no value at {missing[0]}" if len(missing) else "has a time twice"
            raise InputError(f"The Series for {name} {cause}. Index it by `times`.", element=name)
        value = value.reindex(times)
    try:
        kva = np.asarray(value)
    except ValueError:
        kva = np.array(None)
    if kva.dtype.kind not in "iufc" or not np.isfinite(kva).all():
        shown = "holds something that is not" if kva.ndim else f"is {value!r}, which is not"
        raise InputError(
            f"The change of {name} {shown} a finite number. Give kW, as {_EXAMPLE}.", element=name
        )
    if kva.shape not in ((), (len(times),)):
        raise InputError(
            f"The change of {name} has the shape {kva.shape}. Give one number, or one for each of "
            f"the {len(times)} times.",
            element=name,
        )
    return np.broadcast_to(kva, len(times))
