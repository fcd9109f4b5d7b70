"""The after-the-fact estimate: each step also uses the readings that came after it.

This is the modified Bryson-Frazier smoother (Bierman, *Factorization Methods for Discrete
Sequential Estimation*), run back over the tracker's own steps. It inverts no state covariance.
"""

from collections.abc import Iterable, Iterator
from copy import copy
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsse_lib.estimators.result import Estimate
from dsse_lib.estimators.tracker.dense import DenseUpdate, variances_of
from dsse_lib.estimators.tracker.filter import Filter
from dsse_lib.estimators.tracker.options import Options
from dsse_lib.estimators.tracker.physics import DenseSlopes, Point
from dsse_lib.estimators.tracker.record import Record, batches
from dsse_lib.estimators.tracker.surge import Surge
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.stream import Stream

_LAG_STEPS = (12, 90)  # the fewest and most later steps that each estimate is sure to see
_WINDOW_BYTES = 500e6


class _Filtered(NamedTuple):
    point: Point
    slopes: DenseSlopes
    with_total: NDArray  # (C, K C)
    misfit_pu2: float
    surge: Surge
    decay: NDArray
    update: DenseUpdate | None


def _smoothed(window: list[_Filtered], count: int) -> list[tuple[Point, NDArray, NDArray]]:
    """Return the first `count` states of a window, each with the deviations of |v| and of x."""
    n_channels, size = window[0].with_total.shape
    score, information = np.zeros(size), np.zeros((size, size))
    states = []
    for t, step in reversed(list(enumerate(window))):
        if t < count:
            cross, near = step.with_total, step.point
            total = cross.reshape(n_channels, -1, n_channels).sum(axis=1)
            variances = variances_of(total - cross @ information @ cross.T, step.slopes)
            of_voltage, of_power = step.surge.widened(*variances)
            point = Point(near.layout, near.sensors, near.channels + cross @ score, near)
            point.feasible &= near.feasible
            states.append((point, np.sqrt(of_voltage + step.misfit_pu2), np.sqrt(of_power)))
        if step.update is not None:
            jacobian, cross = step.update.jacobian, step.update.cross
            score = score + jacobian.T @ (step.update.innovation - cross @ score)
            information -= (information @ cross.T) @ jacobian
            information += jacobian.T @ (jacobian - cross @ information)
        decay = step.decay.repeat(n_channels)
        score, information = score * decay, information * decay * decay[:, None]
    return states[::-1]


def run(
    feeder: Feeder,
    readings: pd.DataFrame,
    without: Iterable[str] | str = (),
    change_covariance: ArrayLike | None = None,
) -> Iterator[Estimate]:
    """Yield smoothed estimates. Late readings count as on time; the options are `Tracker`'s."""
    options = Options.check(len(feeder.injections), without, True, change_covariance)
    stream = Stream(feeder, readings.drop(columns="received", errors="ignore"))
    state = Filter(stream.sensors, options)
    lag = int(np.clip(_WINDOW_BYTES / 3 / state.belief.with_total().nbytes, *_LAG_STEPS))
    window: list[_Filtered] = []
    judged, alarms = [], 0
    for number, (time_ns, batch) in enumerate(batches(stream), start=1):
        judged.append((state.step(time_ns, batch), state.fit.alarm))
        step, cross = state.last_step, state.belief.with_total()
        slopes, update = cast(DenseSlopes, state.slopes), cast(DenseUpdate | None, step.update)
        misfit_pu2, surge = state.fit.misfit_pu2, copy(state.surge)
        window.append(_Filtered(state.point, slopes, cross, misfit_pu2, surge, step.decay, update))
        if len(window) == 3 * lag or number == len(stream):
            count = len(window) if number == len(stream) else 2 * lag
            record = Record(stream, number - len(window), alarms)
            for (judgement, alarm), smoothed in zip(judged, _smoothed(window, count), strict=False):
                record.add(judgement, alarm, *smoothed)
            yield record.estimate()
            window, judged, alarms = window[count:], judged[count:], record.alarms
