"""The after-the-fact estimate: each step also uses the readings that came after it.

This is the modified Bryson-Frazier smoother (Bierman, *Factorization Methods for Discrete
Sequential Estimation*), run back over the tracker's own steps. It inverts no state covariance.
"""

from collections.abc import Iterable, Iterator
from functools import partial, reduce
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dsse_lib.estimators.gaussian import regression
from dsse_lib.estimators.result import Estimate
from dsse_lib.estimators.tracker.batch import MINUTE_NS, Batch
from dsse_lib.estimators.tracker.dense import DenseBelief, DenseGain, variances_of
from dsse_lib.estimators.tracker.filter import Filter
from dsse_lib.estimators.tracker.learning import Step
from dsse_lib.estimators.tracker.options import Options
from dsse_lib.estimators.tracker.physics import DenseJacobian, Point
from dsse_lib.estimators.tracker.record import Context, Record, batches
from dsse_lib.estimators.tracker.regimes import Decision
from dsse_lib.estimators.tracker.update import Judgement
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.clock import Clock
from dsse_lib.readings.stream import Stream
from dsse_lib.readings.time_grid import StepLike, as_step

_LAG_STEPS = (12, 90)  # the fewest and most later steps that each estimate is sure to see
_WINDOW_BYTES = 500e6


class _Filtered(NamedTuple):
    """A step of the free filter: the `mean` of powers and supply, and their `cross` with z."""

    contexts: list[Context]  # one for each of its stamps
    point: Point
    jacobian: DenseJacobian
    decision: Decision
    mean: NDArray
    cross: NDArray
    step: Step
    reset: list[int]


def _smoothed(state: Filter, window: list[_Filtered], count: int) -> list[tuple]:
    """Return the arguments of `Record.add` for the first `count` steps of a window."""
    belief, layout, size = cast(DenseBelief, state.belief), state.layout, len(state.belief.mean)
    powers, supply = slice(layout.n_powers), slice(layout.n_powers, None)
    score, information, states = np.zeros(size), np.zeros((size, size)), []
    for t, past in reversed(list(enumerate(window))):
        if t < count:
            mean = past.mean + past.cross @ score
            total = belief.total(past.cross.T, layout.supply.stop)
            total -= past.cross @ information @ past.cross.T
            decided, covariance = past.decision.applied(mean[supply], total[supply, supply])
            pull = regression(decided - mean[supply], total[supply, supply])
            mean[powers] += total[powers, supply] @ pull
            drawn = state.model.without_exports(mean[powers], partial(total[powers].take, axis=1))
            extras = np.concatenate([decided, past.point.extras[layout.ratios]])
            point = Point(layout, past.point.sensors, drawn, extras, past.point)
            variances = variances_of(total, past.jacobian, covariance)
            states += [(each, point, covariance, variances) for each in past.contexts[::-1]]
        for gain in cast(list[DenseGain], past.step.gains[::-1]):
            signed, cross = gain.signs * gain.jacobian, gain.cross
            score = score + signed.T @ (gain.innovation - cross @ score)
            information -= (information @ cross.T) @ signed
            information += signed.T @ (gain.jacobian - cross @ information)
        decay = np.ones(size)
        decay[: belief.n_parts] = past.step.decay.repeat(layout.n_powers)
        decay[belief.n_parts + np.array(past.reset, int)] = 0
        score, information = score * decay, information * decay * decay[:, None]
    return states[::-1]


def _steps(stream: Stream) -> list[list[tuple[int, Batch]]]:
    """Return `batches`, with those together that only their meters' clocks set apart."""
    clock, steps = Clock(), list[list[tuple[int, Batch]]]()
    for time_ns, batch in batches(stream):
        if not clock.is_same_step(time_ns / MINUTE_NS, batch.rows, stream.sensors.is_setting):
            steps.append([])
        first_ns = steps[-1][0][0] if steps[-1] else time_ns
        clock.note(first_ns / MINUTE_NS, batch.rows)
        steps[-1].append((first_ns, batch.by(first_ns)))
    return steps


def run(
    feeder: Feeder,
    readings: pd.DataFrame,
    without: Iterable[str] | str = (),
    change_covariance: ArrayLike | None = None,
    step: StepLike | None = None,
) -> Iterator[Estimate]:
    """Yield smoothed estimates. Late readings count as on time; the options are `Tracker`'s."""
    options = Options.check(len(feeder.injections), without, True, change_covariance)
    readings = readings.drop(columns="received", errors="ignore")
    stream = Stream(feeder, readings, step=None if step is None else as_step(step))
    state = Filter(stream.sensors, options)
    belief, n_supply = cast(DenseBelief, state.belief), state.layout.supply.stop
    step_bytes = belief.total(belief.covariance, n_supply).nbytes
    lag, steps = int(np.clip(_WINDOW_BYTES / 3 / step_bytes, *_LAG_STEPS)), _steps(stream)
    window, told, done = list[_Filtered](), set[str](), 0
    for stamps in steps:
        batch = reduce(Batch.joined, (each for _, each in stamps))
        context, last = Context.of(state, state.step(stamps[0][0], batch)), state.last_step
        contexts = [context] + [context._replace(judgement=Judgement.blank(0))] * (len(stamps) - 1)
        mean = belief.total(belief.mean[:, None], n_supply)[:, 0]
        mean[: state.layout.n_powers] += state.model.baseline.at(last.minute)
        estimate = state.point, cast(DenseJacobian, state.jacobian), state.supply.decision
        cross = belief.total(belief.covariance, n_supply)
        window.append(_Filtered(contexts, *estimate, mean, cross, last, state.supply.reset))
        if len(window) == 3 * lag or stamps is steps[-1]:
            count = len(window) if stamps is steps[-1] else 2 * lag
            record, states = Record(stream, state, done, told), _smoothed(state, window, count)
            for smoothed in states:
                record.add(*smoothed)
            yield record.estimate(state)
            window, done = window[count:], done + len(states)
