"""Repeated values: a meter that rounds, one that reports only on a change, or one that is stuck."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from dsse_lib.compiled import Indices, Vector, kernel
from dsse_lib.estimators.tracker.screening.kinds import Kinds
from dsse_lib.estimators.tracker.screening.thresholds import LIMITS

# `run` repeats of `last` so far; `repeats` in earlier sound runs, of which the `longest`.
# `runs` counts the stuck ones too: a meter that often comes loose has a dead band.
# `support` is the evidence so far that the present run is real.
_FIELDS = ("last", "count", "run", "repeats", "longest", "runs", "peak", "stuck", "support")
_PAST = np.dtype([(name, float) for name in _FIELDS])
_Pasts = Annotated[NDArray, _PAST, 1, "C"]


class Repeats:
    """Each sensor's `past` runs of equal readings."""

    def __init__(self) -> None:
        self.past = np.zeros(0, _PAST)

    def extend(self, kinds: Kinds) -> None:
        """Take on more sensors."""
        self._kinds = kinds
        self.past = np.append(self.past, np.zeros(len(kinds.meter) - len(self.past), _PAST))

    def judge(self, rows: NDArray, values: NDArray, is_expected: NDArray) -> NDArray:
        """Take in m readings, and return which end a run too long to be chance."""
        repeated = _note_runs(self.past, rows, values)
        if not np.count_nonzero(repeated):
            return repeated
        past, kinds = self.past[rows], self._kinds
        of_peers, longest = self._of_peers(rows, repeated)
        has_dead_band = past["runs"] >= LIMITS.dead_band_runs
        has_dead_band |= of_peers > LIMITS.dead_band_share
        by_digits = np.where(_fits(values, LIMITS.many_digits - 1), *LIMITS.repeat_chances)
        of_own = past["repeats"] / (past["count"] - past["run"])
        chance = np.max([of_own, of_peers, by_digits], axis=0)
        chance = np.maximum(chance, 0.9 * (has_dead_band & _fits(values, 2)))  # one coarse step
        stuck = chance ** past["run"] < LIMITS.stuck_chance
        stuck &= past["run"] > LIMITS.run_factor * np.maximum(past["longest"], longest)
        # A set point or a stiff source's voltage may never move, and an inverter clips.
        is_set = kinds.may_idle[rows] | is_expected & ~kinds.sensors.is_flow[rows]
        stuck &= ~(is_set & (past["run"] + 1 == past["count"]))
        is_at_peak = np.abs(values) >= LIMITS.clipped_share * past["peak"]
        stuck &= ~(kinds.is_generator[rows] & is_at_peak)
        self.past["stuck"][rows] = stuck & ~has_dead_band
        return stuck

    def is_borne_out(self, rows: NDArray, evidence: NDArray) -> NDArray:
        """Take in the network's evidence on some runs, and return which it shows to be real."""
        most, support = LIMITS.most_evidence, self.past["support"]
        support[rows] = np.clip(support[rows] + evidence, -most, most)
        return (support[rows] > LIMITS.real_run_evidence) & (evidence > -1)

    def may_round_to_zero(self, rows: NDArray, values: NDArray, before: NDArray) -> NDArray:
        """Return which readings are zeros of meters that count a small load in coarse steps."""
        asked = (values == 0) & (before != 0) & (np.abs(before) <= self._kinds.appliance[rows])
        if np.count_nonzero(asked):  # seldom, and counting digits is slow
            asked &= _fits(before, 2)
        if not np.count_nonzero(asked):
            return asked
        of_own = self.past["repeats"][rows] / self.past["count"][rows]
        return asked & (np.maximum(of_own, self._of_peers(rows, asked)[0]) > LIMITS.rounding_share)

    def _of_peers(self, rows: NDArray, wanted: NDArray) -> NDArray:
        """Return the median share of repeats and longest run, of its quantity if that has 3."""
        past, quantity, found = self.past, self._kinds.sensors.quantity, np.zeros((2, len(rows)))
        known = (past["count"] > 1) & (past["last"] != 0)
        for name in set(quantity[rows[wanted]]):
            alike = known & (quantity == name)
            peers = past[alike if np.count_nonzero(alike) >= 3 else known]
            if not len(peers):
                continue
            shares = (peers["repeats"] + peers["run"]) / (peers["count"] - 1)
            both = np.sort([shares, np.maximum(peers["longest"], peers["run"])])
            found[:, quantity[rows] == name] = both[:, (len(peers) - 1) // 2, None]
        return found


@kernel
def _note_runs(pasts: _Pasts, rows: Indices, values: Vector) -> NDArray:
    """Take in m readings, and return which repeat their sensor's last."""
    repeated = np.empty(len(rows), np.bool_)
    copies = pasts[rows]  # two voltmeters on one bus do not repeat each other
    for k in range(len(rows)):
        past, value = copies[k], values[k]
        repeated[k] = value == past["last"] and value != 0
        if not repeated[k] and past["run"]:
            past["runs"] += 1
            if not past["stuck"]:
                past["repeats"] += past["run"]
                past["longest"] = max(past["longest"], past["run"])
        past["run"], past["last"], past["stuck"] = (past["run"] + 1) * repeated[k], value, 0
        past["peak"] = max(past["peak"], abs(value))
        past["support"] *= LIMITS.run_fading * repeated[k]
        past["count"] += 1
        pasts[rows[k]] = past
    return repeated


def _fits(values: NDArray, digits: int) -> NDArray:
    scaled = values / 10 ** (np.floor(np.log10(np.abs(values) + 1e-100)) + 1 - digits)
    return np.abs(scaled - np.round(scaled)) < 1e-6
