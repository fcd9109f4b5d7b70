"""Where the tracker's time goes, by sampling its stack, which slows no call more than another."""

import signal
from collections import Counter
from collections.abc import Callable
from types import FrameType

import pandas as pd

from dsse_lib.estimators.tracker import Tracker
from dsse_lib.estimators.tracker.causes import Causes
from dsse_lib.estimators.tracker.dense import DenseBelief, DenseUpdate
from dsse_lib.estimators.tracker.jumps import Jumps
from dsse_lib.estimators.tracker.learning import Model
from dsse_lib.estimators.tracker.physics import Jacobian, Point
from dsse_lib.estimators.tracker.screening import Screen
from dsse_lib.estimators.tracker.structured import StructuredBelief, StructuredUpdate
from dsse_lib.estimators.tracker.supply import Supply
from dsse_lib.estimators.tracker.trial import Trial
from dsse_lib.network.feeder import Feeder

_SAMPLE_SECONDS, _REST = 0.001, "the rest"
_PARTS: dict[str, list[Callable]] = {
    "prediction": [Model.predict],
    "screening and jumps": [Screen.judge, Jumps.widen],
    "Kalman update": [
        *(Trial.linearise, Trial.innovation_at),
        *(DenseUpdate.take_own, DenseUpdate.take_network, DenseUpdate.commit),
        *(StructuredUpdate.take_own, StructuredUpdate.take_network, StructuredUpdate.commit),
    ],
    "source, taps and outliers": [Causes.find, Supply.decide],
    "power flow": [Point.__init__, Jacobian.__init__],
    "deviations": [DenseBelief.variances, StructuredBelief.variances],
    "learning": [Model.learn],
}
_PART_OF = {function.__code__: part for part, some in _PARTS.items() for function in some}


def tracker_profile(feeder: Feeder, readings: pd.DataFrame) -> pd.Series:
    """Return the share of the tracker's CPU time that each part of a step takes, from 0 to 1.

    Call it from the main thread. The shares are NaN on Windows, which has no timer of CPU time.

    Args:
        feeder: The feeder as filed.
        readings: A readings table, which the tracker gets in one call.
    """
    samples, tracker = Counter[str](), Tracker(feeder)

    def sample(_: int, frame: FrameType | None) -> None:
        part = _REST
        while frame:  # outward, so that a call within two parts counts for the outer one
            if frame.f_globals.get("__name__", "").startswith("numba"):  # it is compiling
                return
            part, frame = _PART_OF.get(frame.f_code, part), frame.f_back
        samples[part] += 1

    if hasattr(signal, "setitimer"):
        before = signal.signal(signal.SIGPROF, sample)
        signal.setitimer(signal.ITIMER_PROF, _SAMPLE_SECONDS, _SAMPLE_SECONDS)
        try:
            tracker.update(readings)
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
            signal.signal(signal.SIGPROF, before)
    counts = pd.Series({part: samples[part] for part in [*_PARTS, _REST]}).rename_axis("part")
    return counts / counts.sum()
