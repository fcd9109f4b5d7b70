"""A forecast as an `Estimate`: the power flow at the outlook's mean, with the spread about it."""

import warnings
from copy import copy, deepcopy

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.errors import InputError
from dsse_lib.estimators.result import Estimate
from dsse_lib.estimators.tracker.batch import MINUTE_NS
from dsse_lib.estimators.tracker.filter import Filter
from dsse_lib.estimators.tracker.outlook import Outlook
from dsse_lib.estimators.tracker.physics import Jacobian
from dsse_lib.estimators.tracker.record import Context, States
from dsse_lib.estimators.tracker.settings import STEPS
from dsse_lib.estimators.tracker.update import Judgement
from dsse_lib.network.controls import current_derivatives
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.clock import SAME_TICK
from dsse_lib.readings.time_grid import StepLike, as_step

_FURTHEST, _MOST_TIMES = pd.Timedelta(days=14), 20_160


def check_ahead(ahead: StepLike, name: str = "ahead") -> pd.Timedelta:
    """Return how far to look ahead, or say what is wrong with it."""
    try:
        if (length := as_step(ahead)) <= _FURTHEST:
            return length
    except InputError:
        pass
    raise InputError(
        f"{name} cannot be {ahead!r}. Give a length of up to {_FURTHEST.days} days with its unit, "
        "as 4h or 1D."
    )


def look_ahead(
    state: Filter,
    feeder: Feeder,
    now: pd.Timestamp | None,
    ahead: StepLike,
    step: pd.Timedelta | None,
) -> Estimate:
    """Return the forecast after `now`, by default at the readings' step. `state` stays as it is."""
    length = check_ahead(ahead)
    if now is None or state.time_ns is None:
        raise InputError("The tracker has no readings to forecast from. Call `update` first.")
    times = _times(now, length, step or pd.Timedelta(minutes=state.step_min).round("ms") or length)
    outlook = Outlook(state, state.time_ns / MINUTE_NS, times.as_unit("ns").asi8 / MINUTE_NS)
    if not outlook.has_shape:
        warnings.warn(
            "The forecast rests on less than a day of readings. It knows no daily cycle, and its "
            "intervals may be far off.",
            stacklevel=3,
        )
    layout, outputs = state.layout, _Outputs(state.jacobian)
    variances, skewness = outlook.spread(outputs)
    of_nodes, of_legs, of_supply, of_flows = np.hsplit(variances, outputs.starts)
    context = Context.of(state, Judgement.blank(0))._replace(surge=(1.0, 1.0))
    supply, point, states = copy(state.supply), state.point, States(feeder, layout, set())
    supply.settings = deepcopy(supply.settings)  # which remembers the last feeder that it made
    for k, x in enumerate(_within_ranges(state, outlook.change)):
        point = supply.solve(x, point)
        states.add(context, point, np.diag(of_supply[k]), (of_nodes[k], of_legs[k]))
    n_nodes = len(feeder.nodes)
    skewness[:, layout.neutrals.nodes] = skewness[:, n_nodes : outputs.starts[0]]
    flow_std = np.sqrt(of_flows).reshape(len(times), 2, -1) * ("source" not in context.dead)
    return Estimate(
        **states.fields(times), vm_skewness=skewness[:, :n_nodes].copy(), flow_std=flow_std
    )


def _times(now: pd.Timestamp, length: pd.Timedelta, step: pd.Timedelta) -> pd.DatetimeIndex:
    """Return the steps after `now` until `length` is reached."""
    count = max(int(np.ceil(length / step - SAME_TICK)), 1)
    if count > _MOST_TIMES:
        raise InputError(
            f"Looking {length} ahead takes {count:,} steps of the readings, and the limit is "
            f"{_MOST_TIMES:,}. Look less far, or give a longer step."
        )
    return now + pd.to_timedelta(step.value * np.arange(1, count + 1))


def _within_ranges(state: Filter, changes: NDArray) -> NDArray:
    """Return the states (H, n) after these changes, with each setting between its end stops."""
    layout, point, steps = state.layout, state.point, state.supply.settings.steps
    x = np.tile(np.append(point.powers, point.extras), (len(changes), 1))
    x[:, : changes.shape[1]] += changes
    settings = x[:, layout.n_powers :][:, layout.settings]
    reached = steps.size[:, None] * STEPS * steps.allowed
    np.clip(settings, reached.min(axis=1), reached.max(axis=1), out=settings)
    return x


class _Outputs:
    """The linear map from changes of x to four blocks, of which the last three have `starts`.

    They are the magnitudes, the legs' powers, the supply, and the flows of `Estimate.branches`.
    """

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian, layout, feeder = jacobian, jacobian.point.layout, jacobian.sensors.feeder
        voltage_pu = jacobian.point.unturned_pu
        first = np.flatnonzero(feeder.conductors["terminal"] == 0)
        self._node = feeder.conductors["node"].to_numpy()[first]
        self._admittance = feeder.conductor_admittance[first]
        self._by_setting = current_derivatives(feeder, layout.setting_names, voltage_pu)[first]
        self._voltage_pu, self._current = voltage_pu[self._node], self._admittance @ voltage_pu
        sizes = len(voltage_pu) + len(layout.neutrals.nodes), layout.n_powers, layout.supply.stop
        self.starts = np.cumsum(sizes)

    def __call__(self, changes: NDArray) -> NDArray:
        jacobian, layout = self._jacobian, self._jacobian.point.layout
        powers, supply = np.vsplit(changes, [layout.n_powers])
        parts = jacobian.voltages(changes)
        voltage_pu = parts[0::2] + 1j * parts[1::2]
        current = self._admittance @ voltage_pu + self._by_setting @ supply[layout.settings]
        kva = voltage_pu[self._node] * self._current.conj()[:, None]
        kva += self._voltage_pu[:, None] * current.conj()
        magnitudes = jacobian.magnitudes(changes)
        return np.vstack([magnitudes, layout.to_legs @ powers, supply, kva.real, kva.imag])
