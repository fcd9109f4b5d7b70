"""A flow meter reports the truth times a factor, which is 1 unless it has slipped.

The factor is a Markov chain. A change of it is weighed against a real change of the flow, whose
density is heavy-tailed and learned for each meter, so a large innovation alone convicts none.
"""

from math import asinh, exp, hypot, log
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from dsse_lib.compiled import Indices, Mask, Vector, kernel
from dsse_lib.estimators.gaussian import student
from dsse_lib.estimators.tracker.algebra import median
from dsse_lib.estimators.tracker.batch import MINUTE_NS, Batch
from dsse_lib.estimators.tracker.screening.kinds import KindRecords, Kinds
from dsse_lib.estimators.tracker.screening.thresholds import LIMITS

SOUND, REVERSED, TENFOLD, TENTH, THOUSANDFOLD, THOUSANDTH, ZERO = range(7)
FACTORS = np.array([1, -1, 10, 0.1, 1e3, 1e-3, 1])  # a zero stands for the last true value
_FADING = LIMITS.fading_per_hour / 60 * np.array([0, -1, 1, 1, 0, 0.04, 0.4])
# `last` is as read at `minute`, under `state`, which has these `odds` against a sound meter. The
# next five are of sound readings, and the sign has been the unusual one since `unusual_min`.
_FIELDS = ("last", "minute", "odds", "count", "size", "lows", "relative", "absolute", "unusual_min")
_PAST = np.dtype(
    [*((name, float) for name in _FIELDS), ("state", int), ("seen", bool), ("is_new", bool)]
)
_Pasts = Annotated[NDArray, _PAST, 1, "C"]


class Slips:
    """Each flow sensor's `past`, and how often each kind of slip has begun."""

    def __init__(self) -> None:
        self.past = np.zeros(0, _PAST)
        self._readings = LIMITS.onset_readings[0]
        self._onsets = np.zeros(len(FACTORS))

    def extend(self, kinds: Kinds) -> None:
        """Take on more sensors."""
        self._kinds = kinds
        self.past = np.append(self.past, np.zeros(len(kinds.meter) - len(self.past), _PAST))

    def true_values(self, batch: Batch, expected: NDArray) -> NDArray:
        """Return the (m, 7) true flows under each factor."""
        past, values = self.past[batch.rows], batch.values[:, None] / FACTORS
        values[:, ZERO] = np.where(past["seen"], past["last"] / FACTORS[past["state"]], expected)
        return values

    def odds(
        self, batch: Batch, expected: NDArray, std: NDArray, voltage_slip: NDArray, rounds: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Return the (m, 7) log probabilities of the factors, but for a constant in each row.

        Next comes whose active power has had the unusual sign for longer than any daylight.
        `std` (m,) is the deviation of the flows that are `expected`.
        `voltage_slip` (m,) is the state into which a voltage at the same bus has just slipped.
        `rounds` (m,) is true of a zero that may be a small flow, rounded.
        """
        self._by_itself, prior = voltage_slip == SOUND, LIMITS.onset_readings[0]
        onsets = (self._onsets + LIMITS.onset_chance * prior) / self._readings
        usage, exporting = self._customers(batch)
        return _odds(
            *self._of(batch), expected, std, voltage_slip, rounds, onsets, usage, exporting
        )

    def note(self, batch: Batch, expected: NDArray, state: NDArray, odds: NDArray) -> None:
        """Take in the readings, each one's state, and its `odds` against being sound."""
        given = expected, state, odds, self._by_itself, self._onsets
        self._readings += _note(*self._of(batch), *given)
        keep = min(LIMITS.onset_readings[1] / self._readings, 1)
        self._onsets, self._readings = keep * self._onsets, keep * self._readings

    def withdraw_voltage(self, which: NDArray) -> None:
        """Take from these sensors' slips the odds that a voltage lent, now that it is sound."""
        self.past["odds"][which] -= LIMITS.meter_evidence - log(LIMITS.first_chance)

    def _of(self, batch: Batch) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray, NDArray]:
        readings = batch.rows, batch.values, batch.sigmas, batch.taken_ns
        return self.past, self._kinds.records, *readings

    def _customers(self, batch: Batch) -> tuple[float, float]:
        """Return the customers' median use of their ratings, and the share but one who export."""
        latest, read = self.past["last"].copy(), self.past["seen"].copy()
        latest[batch.rows], read[batch.rows] = batch.values, True
        read &= self._kinds.is_customer
        shares = latest[read] / self._kinds.rating[read]
        if len(shares) < 3:
            return LIMITS.usage, 0.0
        exporting = max(int(np.count_nonzero(shares < 0)) - 1, 0) / len(shares)
        is_needed = np.count_nonzero(self.past["count"][batch.rows]) < len(batch.rows)
        return max(median(np.abs(shares)), 1e-3) if is_needed else LIMITS.usage, exporting


@kernel
def _odds(
    pasts: _Pasts,
    kinds: KindRecords,
    rows: Indices,
    values: Vector,
    sigmas: Vector,
    taken_ns: Indices,
    expected: Vector,
    std: Vector,
    voltage_slip: Indices,
    rounds: Mask,
    onsets: Vector,
    usage: float,
    exporting: float,
) -> tuple[NDArray, NDArray]:
    """See `Slips.odds`. `onsets` (7,) are the chances that each slip begins at a reading."""
    odds, is_lasting = np.empty((len(rows), len(FACTORS))), np.empty(len(rows), np.bool_)
    q_turned = np.zeros(len(kinds))  # the sun turns active power alone, and a clamp both
    for k in range(len(rows)):
        past, kind = pasts[rows[k]], kinds[rows[k]]
        if kind["is_q"] and abs(values[k]) > 3 * sigmas[k]:
            usual_sign = kind["usual_sign"] if kind["is_direct"] else expected[k]
            before = past["last"] if past["seen"] else usual_sign
            q_turned[kind["meter"]] = -np.sign(values[k] * before)
    for k in range(len(rows)):
        past, kind, value, sigma = pasts[rows[k]], kinds[rows[k]], values[k], sigmas[k]
        state = SOUND if past["state"] == ZERO and value != 0 else past["state"]
        minute, size = taken_ns[k] / MINUTE_NS, _size(past, kind, value, expected[k], std[k], usage)
        has_lasted = past["seen"] and minute - past["unusual_min"] > LIMITS.daylight_min
        is_lasting[k] = has_lasted and _is_unusual(kind, value)
        for slip in range(len(FACTORS)):
            if slip == voltage_slip[k] != SOUND:
                chance = exp(LIMITS.meter_evidence)
            elif slip == state:
                chance = 1.0
            elif slip == SOUND:
                chance = LIMITS.recovery_chances[1 - past["is_new"]] * (not is_lasting[k])
            else:
                chance = _onset_chance(past, slip, onsets, q_turned[kind["meter"]])
            chance *= _plausibility(past, kind, value, state, slip, exporting)
            if value == 0 and slip == SOUND:
                chance *= _zero_chance(past, kind, abs(expected[k]) < 3 * sigma, rounds[k])
            elif value == 0 or slip == ZERO:
                chance *= value == 0 and slip == ZERO
            elif chance:
                chance *= _density(past, kind, value, sigma, size + sigma / 10, state, slip)
            odds[k, slip] = log(chance + 1e-300)
        if state != SOUND:  # a fault that goes on may have been a real change all along
            faded = past["odds"] - _FADING[state] * (minute - past["minute"])
            odds[k, SOUND] = np.logaddexp(odds[k, SOUND], odds[k, state] - faded)
        elif is_lasting[k]:
            odds[k, REVERSED] = odds[k, SOUND] + LIMITS.most_evidence / 2
    return odds, is_lasting


def _size(past: Any, kind: Any, value: float, expected: float, std: float, usage: float) -> float:
    """Return a flow's usual size, given the share of their ratings that customers use."""
    usage = usage if kind["filed_size"] > 0 else 1.0  # of a power that is filed
    filed, rating = usage * kind["filed_size"], usage * kind["rating"]
    if past["count"] > 0:
        return past["size"] if past["size"] > 0 else rating  # zeros say nothing of its size
    if not kind["is_direct"]:  # an expected flow is no guide while it is less than its deviation
        return max(abs(expected), min(abs(value), std))
    # A rating near zero may be a placeholder, or true.
    return min(max(abs(value), filed), rating) if filed < 0.1 * rating else rating


def _is_unusual(kind: Any, value: float) -> bool:
    least = (0.1 if kind["is_generator"] else 1e-3) * kind["rating"]  # an idle one draws a little
    return kind["is_p"] and value * kind["usual_sign"] < -least


def _low_share(past: Any, kind: Any) -> float:
    return max(past["lows"] / (past["count"] + 1), LIMITS.idle_share * kind["may_idle"])


def _onset_chance(past: Any, slip: int, onsets: NDArray, q_turned: float) -> float:
    if slip != REVERSED:
        return onsets[slip] if past["seen"] else LIMITS.first_chance
    chance = onsets[slip] if past["seen"] else LIMITS.first_reversed_chance
    return chance * exp(LIMITS.meter_evidence * q_turned)


def _plausibility(
    past: Any, kind: Any, value: float, state: int, slip: int, exporting: float
) -> float:
    """Return the factor on a slip's chance for this kind of meter and the sign that it implies."""
    if kind["is_q"] and slip != SOUND and slip != THOUSANDFOLD:
        return 0.0
    if kind["may_idle"] and slip > REVERSED and slip != THOUSANDFOLD:
        return 0.0
    is_news = slip != SOUND or not past["seen"] or state == REVERSED
    is_export = is_news and _is_unusual(kind, value / FACTORS[slip])
    factor = LIMITS.export_chance + exporting if is_export else 1.0
    if slip != REVERSED:
        return factor
    if not kind["is_p"] or (kind["may_idle"] and not kind["is_generator"]):
        return 0.0
    if state != REVERSED and value * kind["usual_sign"] > 0:
        return 0.0  # if a sign turns to the usual one, the reading before is the likelier fault
    return factor * LIMITS.export_chance / (LIMITS.export_chance + exporting**2)


def _zero_chance(past: Any, kind: Any, is_expected: bool, may_be_rounded: bool) -> float:
    """Return the chance that a sound meter reads exactly zero."""
    if not past["seen"]:
        return 1.0 if kind["is_direct"] or is_expected else LIMITS.first_chance / 5
    stays = is_expected or past["last"] == 0
    chance = 1.0 if stays else LIMITS.exact_zero_chance + _low_share(past, kind)
    return max(chance, LIMITS.rounded_zero_chance * may_be_rounded)


def _density(
    past: Any, kind: Any, value: float, sigma: float, size: float, state: int, slip: int
) -> float:
    """Return the density of a reading under a slip, given the last one and the usual `size`."""
    if not past["seen"]:
        if slip != SOUND and abs(value) < LIMITS.zero_sigmas * sigma:
            return 0.0  # a zero with noise on it has no size that could have slipped
        return student(log(abs(value / FACTORS[slip]) / size), LIMITS.size_spread, 5)
    # The true flow is taken as it would have been read under the last factor.
    ratio, last, lows = FACTORS[state] / FACTORS[slip], past["last"], _low_share(past, kind)
    flow, size, weight = value * ratio, size * abs(FACTORS[past["state"]]), past["count"] + 1
    small = LIMITS.near_zero * size
    relative = max((past["relative"] + 2 * LIMITS.first_change) / weight, LIMITS.least_change)
    absolute = (past["absolute"] + 2 * LIMITS.first_change * size) / weight
    level = asinh(flow / small)
    anywhere = student(abs(level) - asinh(1 / LIMITS.near_zero), 1.5 * LIMITS.size_spread, 5)
    of_level = student(level - asinh(last / small), relative, 5)
    of_level += (LIMITS.anything_chance + lows) * anywhere
    of_change = LIMITS.appliance_chance * student(flow - last, kind["appliance"], 1)
    if flow * last < 0 or lows > 0:
        of_change += LIMITS.crossing_chance * student(flow - last, absolute, 5)
    return (of_level / hypot(flow, small) + of_change) * abs(ratio)


@kernel
def _note(
    pasts: _Pasts,
    kinds: KindRecords,
    rows: Indices,
    values: Vector,
    sigmas: Vector,
    taken_ns: Indices,
    expected: Vector,
    states: Indices,
    odds: Vector,
    by_itself: Mask,
    onsets: Vector,
) -> int:
    """See `Slips.note`. Counts the `onsets`, and returns how many readings could have had one."""
    count, copies = 0, pasts[rows]  # of a sensor's several readings, the last counts
    for k in range(len(rows)):
        past, kind, value, state = copies[k], kinds[rows[k]], values[k], states[k]
        minute, last = taken_ns[k] / MINUTE_NS, past["last"]
        if not kind["is_q"] and past["seen"] and by_itself[k]:
            onsets[state] += state != past["state"]
            count += 1
        if state == SOUND:
            is_low = abs(value) < 0.1 * past["size"] or (value < 0 and not kind["is_direct"])
            if past["state"] == SOUND and past["seen"]:
                small = LIMITS.near_zero * past["size"] + sigmas[k]
                past["relative"] += min(abs(asinh(value / small) - asinh(last / small)), 1.5)
                past["absolute"] += min(abs(value - last), 2 * past["size"])
                is_low = is_low or value * last < 0
            past["lows"] += is_low
            past["count"] += 1
            past["size"] += (abs(value) - past["size"]) / past["count"]
        if not past["seen"] or (value != 0 and not _is_unusual(kind, value)):
            past["unusual_min"] = minute
        if state == ZERO:
            value = last / FACTORS[past["state"]] if past["seen"] else expected[k]
        past["is_new"], past["seen"] = state != past["state"], past["seen"] or state != ZERO
        past["last"], past["minute"], past["state"] = value, minute, state
        past["odds"] = min(odds[k], LIMITS.most_odds)
        pasts[rows[k]] = past
    return count
