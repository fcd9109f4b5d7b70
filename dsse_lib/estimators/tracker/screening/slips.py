"""A flow meter reports the truth times a factor, which is 1 unless it has slipped.

The factor is a Markov chain. A change of it is weighed against a real change of the flow, whose
density is heavy-tailed and learned for each meter, so surprise alone convicts no reading.
"""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.gaussian import student
from dsse_lib.estimators.tracker.batch import MINUTE_NS, Batch
from dsse_lib.estimators.tracker.screening.kinds import Kinds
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
    ) -> NDArray:
        """Return the (m, 7) log probabilities of the factors, but for a constant in each row.

        `std` (m,) is the deviation of the flows that are `expected`.
        `voltage_slip` (m,) is the state into which a voltage at the same bus has just slipped.
        `rounds` (m,) is true of a zero that may be a small flow, rounded.
        """
        rows, values, kinds = batch.rows, batch.values, self._kinds
        past, index = self.past[rows], np.arange(len(rows))
        state = np.where((past["state"] == ZERO) & (values != 0), SOUND, past["state"])
        customers, exporting = self._customers(batch)
        usage = np.where(kinds.filed_size[rows] > 0, customers, 1.0)  # of a power that is filed
        filed, rating = usage * kinds.filed_size[rows], usage * kinds.rating[rows]
        # A rating near zero may be a placeholder, or true.
        usual = np.where(filed < 0.1 * rating, np.clip(np.abs(values), filed, rating), rating)
        # Nor is an expected flow a guide to the size while it is less than its own deviation.
        of_flow = np.maximum(np.abs(expected), np.minimum(np.abs(values), std))
        usual = np.where(kinds.sensors.is_direct[rows], usual, of_flow)
        known = np.where(past["size"] > 0, past["size"], rating)  # zeros say nothing of its size
        usual = np.where(past["count"] > 0, known, usual) + batch.sigmas / 10
        idle = LIMITS.idle_share * kinds.may_idle[rows]
        lows = np.maximum(past["lows"] / (past["count"] + 1), idle)

        prior = LIMITS.onset_chance * LIMITS.onset_readings[0]
        chance = np.tile((self._onsets + prior) / self._readings, (len(rows), 1))
        chance[~past["seen"]] = LIMITS.first_chance
        chance[~past["seen"], REVERSED] = LIMITS.first_reversed_chance
        chance[:, REVERSED] *= np.exp(self._q_evidence(batch, past, expected))
        is_lasting = self.is_lasting(batch)
        chance[:, SOUND] = np.where(past["is_new"], *LIMITS.recovery_chances) * ~is_lasting
        chance[index, state], self._by_itself = 1.0, voltage_slip == SOUND
        chance[~self._by_itself, voltage_slip[~self._by_itself]] = np.exp(LIMITS.meter_evidence)

        # Each factor's true flow, as it would have been read under the last one.
        ratio = FACTORS[state, None] / FACTORS
        density = self._density(values[:, None] * ratio, past, usual, lows, rows) * np.abs(ratio)
        stays_zero = past["seen"] & (past["last"] == 0) | (np.abs(expected) < 3 * batch.sigmas)
        at_zero = np.where(stays_zero, 1, LIMITS.exact_zero_chance + lows)
        at_zero = np.maximum(at_zero, LIMITS.rounded_zero_chance * rounds)
        at_first = np.where(kinds.sensors.is_direct[rows] | stays_zero, 1, LIMITS.first_chance / 5)
        is_zero = values == 0
        density[is_zero], density[:, ZERO] = 0, is_zero
        density[is_zero, SOUND] = np.where(past["seen"], at_zero, at_first)[is_zero]
        if not past["seen"].all():
            first = ~past["seen"] & ~is_zero
            sizes = np.log(np.abs(values[first, None] / FACTORS[:-1]) / usual[first, None])
            density[first, :-1] = student(sizes, LIMITS.size_spread, 5)
            # A zero with noise on it has no size that could have slipped.
            density[first & (np.abs(values) < LIMITS.zero_sigmas * batch.sigmas), 1:] = 0
        is_unusual = self._is_unusual(rows[:, None], values[:, None] / FACTORS)
        is_unusual[:, SOUND] &= ~past["seen"] | (state == REVERSED)
        chance[is_unusual] *= LIMITS.export_chance + exporting
        chance[:, REVERSED] *= LIMITS.export_chance / (LIMITS.export_chance + exporting**2)
        chance[kinds.is_q[rows, None] & (FACTORS != 1e3) & (np.arange(7) != SOUND)] = 0
        chance[kinds.may_idle[rows, None] & (FACTORS < 1e3) & (np.arange(7) > REVERSED)] = 0
        chance[~kinds.is_p[rows] | kinds.may_idle[rows] & ~kinds.is_generator[rows], REVERSED] = 0
        # Of a sign that turns to the usual one, the reading before is the likelier fault.
        chance[(state != REVERSED) & (values * kinds.usual_sign[rows] > 0), REVERSED] = 0
        odds = np.log(chance * density + 1e-300)

        # A fault that goes on may have been a real change all along.
        minute = batch.taken_ns / MINUTE_NS
        faded = past["odds"] - _FADING[state] * (minute - past["minute"])
        all_along = np.where(state != SOUND, odds[index, state] - faded, -np.inf)
        odds[:, SOUND] = np.logaddexp(odds[:, SOUND], all_along)
        overdue = is_lasting & (state == SOUND)
        odds[overdue, REVERSED] = odds[overdue, SOUND] + LIMITS.most_evidence / 2
        return odds

    def is_lasting(self, batch: Batch) -> NDArray:
        """Return whose active power has had the unusual sign for longer than any daylight."""
        past = self.past[batch.rows]
        lasted = batch.taken_ns / MINUTE_NS - past["unusual_min"] > LIMITS.daylight_min
        return lasted & past["seen"] & self._is_unusual(batch.rows, batch.values)

    def _is_unusual(self, rows: NDArray, values: NDArray) -> NDArray:
        kinds = self._kinds  # an idle generator draws a little
        least = np.where(kinds.is_generator[rows], 0.1, 1e-3) * kinds.rating[rows]
        return kinds.is_p[rows] & (values * kinds.usual_sign[rows] < -least)

    def _customers(self, batch: Batch) -> tuple[float, float]:
        """Return the customers' median use of their ratings, and the share but one who export."""
        latest, read = self.past["last"].copy(), self.past["seen"].copy()
        latest[batch.rows], read[batch.rows] = batch.values, True
        read &= self._kinds.is_customer
        shares = latest[read] / self._kinds.rating[read]
        if len(shares) < 3:
            return LIMITS.usage, 0.0
        exporting = max(int(np.count_nonzero(shares < 0)) - 1, 0) / len(shares)
        is_needed = not self.past["count"][batch.rows].all()
        return max(float(np.median(np.abs(shares))), 1e-3) if is_needed else LIMITS.usage, exporting

    def _q_evidence(self, batch: Batch, past: NDArray, expected: NDArray) -> NDArray:
        """Return the evidence of a reversal: the sun turns active power alone, a clamp both."""
        kinds, rows = self._kinds, batch.rows
        usual = np.where(kinds.sensors.is_direct[rows], kinds.usual_sign[rows], np.sign(expected))
        before = np.where(past["seen"], np.sign(past["last"]), usual)
        is_clear = kinds.is_q[rows] & (np.abs(batch.values) > 3 * batch.sigmas)
        turned = np.zeros(len(kinds.meter))
        turned[kinds.meter[rows[is_clear]]] = -(np.sign(batch.values) * before)[is_clear]
        return LIMITS.meter_evidence * turned[kinds.meter[rows]]

    def _density(
        self, flows: NDArray, past: NDArray, usual: NDArray, lows: NDArray, rows: NDArray
    ) -> NDArray:
        """Return the density of a sound meter's next flows (m, j), given its last."""
        usual = (usual * np.abs(FACTORS[past["state"]]))[:, None]
        last, small = past["last"][:, None], LIMITS.near_zero * usual
        level, weight = np.arcsinh(flows / small), past["count"][:, None] + 1
        relative = (past["relative"][:, None] + 2 * LIMITS.first_change) / weight
        relative = np.maximum(relative, LIMITS.least_change)
        absolute = (past["absolute"][:, None] + 2 * LIMITS.first_change * usual) / weight
        anywhere = student(np.abs(level) - np.arcsinh(usual / small), 1.5 * LIMITS.size_spread, 5)
        of_level = student(level - np.arcsinh(last / small), relative, 5)
        of_level += (LIMITS.anything_chance + lows[:, None]) * anywhere
        crossing = LIMITS.crossing_chance * ((flows * last < 0) | (lows[:, None] > 0))
        of_change = crossing * student(flows - last, absolute, 5)
        appliance = self._kinds.appliance[rows, None]
        of_change += LIMITS.appliance_chance * student(flows - last, appliance, 1)
        return of_level / np.hypot(flows, small) + of_change

    def note(self, batch: Batch, expected: NDArray, state: NDArray, odds: NDArray) -> None:
        """Take in the readings, each one's state, and its `odds` against being sound."""
        past, values, minute = self.past[batch.rows], batch.values, batch.taken_ns / MINUTE_NS
        kinds, rows = self._kinds, batch.rows
        is_active = ~kinds.is_q[rows] & past["seen"] & self._by_itself
        begun = np.bincount(state[is_active & (state != past["state"])], minlength=len(FACTORS))
        self._readings += np.count_nonzero(is_active)
        keep = min(LIMITS.onset_readings[1] / self._readings, 1)
        self._onsets, self._readings = keep * (self._onsets + begun), keep * self._readings

        sound, size = state == SOUND, np.abs(values)
        again = sound & (past["state"] == SOUND) & past["seen"]
        small = LIMITS.near_zero * past["size"] + batch.sigmas
        change = np.abs(np.arcsinh(values / small) - np.arcsinh(past["last"] / small))
        past["relative"] += again * np.minimum(change, 1.5)
        past["absolute"] += again * np.minimum(np.abs(values - past["last"]), 2 * past["size"])
        crosses = again & (values * past["last"] < 0)
        crosses |= (values < 0) & ~kinds.sensors.is_direct[rows]
        past["lows"] += sound & ((size < 0.1 * past["size"]) | crosses)
        past["count"] += sound
        past["size"] += sound * (size - past["size"]) / np.maximum(past["count"], 1)
        is_usual = ~self._is_unusual(batch.rows, values) & (values != 0)
        past["unusual_min"] = np.where(is_usual | ~past["seen"], minute, past["unusual_min"])
        past["last"] = np.where(state == ZERO, self.true_values(batch, expected)[:, ZERO], values)
        past["is_new"] = state != past["state"]
        past["minute"], past["state"] = minute, state
        past["seen"] |= state != ZERO
        past["odds"] = np.minimum(odds, LIMITS.most_odds)
        self.past[batch.rows] = past
