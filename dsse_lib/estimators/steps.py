"""What a method reports at one step of a stream, and how such steps become estimates."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.predictions import as_predictions
from dsse_lib.estimators.result import Estimate, split_deviations
from dsse_lib.estimators.settings_table import SettingsLog
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.stream import Stream


class Predictions(NamedTuple):
    """What was expected of the readings at some `table_rows` (m,) of the stream.

    The other fields are (m,), or one value for all.
    """

    table_rows: NDArray = np.zeros(0, int)
    expected: NDArray | float = np.nan
    expected_std: NDArray | float = np.nan
    reason: NDArray | str = ""


class Step(NamedTuple):
    """The estimate at one time. A method gives its deviations at every step, or at none."""

    feeder: Feeder  # with the taps and switch states then in force
    voltage_pu: NDArray  # (N,)
    demand_kva: NDArray  # (L,)
    predictions: Predictions
    std_pu: NDArray | None = None  # (N + K,) of the magnitudes to ground, and then to neutral
    power_std: NDArray | None = None  # (2L,) of [p_kw; q_kvar]
    source: tuple[NDArray, NDArray, NDArray] | None = None  # for `SettingsLog.add`


def as_estimates(stream: Stream, steps: Iterator[Step], size: int) -> Iterator[Estimate]:
    """Yield the steps at the stream's times as estimates of `size` times each."""
    for start in range(0, len(stream), size):
        times, extra = stream.times[start : start + size], dict[str, Any]()
        feeders, voltage_pu, demand_kva, predictions, std_pu, power_std, sources = zip(
            *islice(steps, size), strict=True
        )
        columns = zip(*(np.broadcast_arrays(*each) for each in predictions), strict=True)
        index, *verdicts = map(np.concatenate, columns)
        if std_pu[0] is not None:
            to_ground, to_neutral = split_deviations(stream.feeder, np.array(std_pu))
            supplied = np.tile([each.supplied for each in feeders], 2)
            extra["p_std_kw"], extra["q_std_kvar"] = np.hsplit(power_std * supplied, 2)
            extra |= {"vm_std_pu": to_ground, "to_neutral_std_pu": to_neutral}
        if sources[0] is not None:
            log = SettingsLog(stream.feeder, [], set())
            for source in sources:
                log.add(*source)
            extra["settings"] = log.table(times)
        yield Estimate(
            stream.feeder,
            times,
            np.array(voltage_pu),
            np.array(demand_kva),
            predictions=as_predictions(stream, index, *verdicts),
            feeders=feeders,
            **extra,
        )
