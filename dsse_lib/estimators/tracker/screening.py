"""Which readings to distrust.

Loads jump, so surprise alone convicts no power reading. It takes the signature of a known fault
as well, judged against the sensor's own past: a zero, a slipped unit, a repeat or a reversed sign.
"""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.batch import MINUTE_NS, Batch
from dsse_lib.estimators.tracker.layout import Shared
from dsse_lib.readings.sensors import Sensors

REASONS = (
    "",
    "impossible voltage",
    "its meter reported an impossible voltage",
    "zero from a meter that never reads near zero",
    "far too large: a slipped unit or decimal point",
    "stuck: the same value again",
    "reversed sign",
    "far from what the other readings imply",
    "impossible tap or switch state",
    "far too small: a slipped unit or decimal point",
)
(TRUSTED, VOLTAGE, SAME_METER, ZERO, TOO_LARGE, STUCK, REVERSED, OUTLIER, SETTING, TOO_SMALL) = (
    range(len(REASONS))
)

_POSSIBLE_PU = (0.5, 1.5)
_APPLIANCE_KW = 25.0  # a car charger or a shower can add this much to the smallest of loads
_OUTLIER_PU, _OUTLIER_SIGMAS = 0.03, 6.0
_STUCK_CHANCE = 1e-4
_PATIENCE_MIN = 1440.0  # zeros that last this long are a disconnection


class _Kinds(Shared):
    """What each of M sensors is, as (M,) arrays."""

    def __init__(self, sensors: Sensors) -> None:
        self.sensors = sensors
        element = np.array([key[0].partition(".")[0] for key in sensors.keys], str)
        self.is_flow = np.isin(sensors.quantity, ("p_kw", "q_kvar", "i_a"))
        self.is_active = self.is_flow & (sensors.quantity != "q_kvar")
        self.is_supply = np.isin(element, ("generator", "pvsystem"))
        self.may_idle = self.is_supply | np.isin(element, ("storage", "capacitor"))
        self.floor = np.where(sensors.quantity == "i_a", 0.5 * sensors.size, _APPLIANCE_KW)
        # The size of a line's meter is a tenth of the whole feeder's rating.
        is_own = np.isin(element, ("load", "bus", "generator", "pvsystem", "storage"))
        self.rating = sensors.size * np.where(is_own, 1, 10)
        self.bus = np.unique([place.bus for place in sensors.locations], return_inverse=True)[1]
        self.meter = np.unique(["|".join(key[:2]) for key in sensors.keys], return_inverse=True)[1]


_FIELDS = ("count", "total", "peak", "low", "signed", "last", "run", "repeats", "verdict", "since")


class Screen:
    """Each sensor's record: its trusted readings so far, and how its last one was judged."""

    def __init__(self) -> None:
        self._record = np.zeros((len(_FIELDS), 0))

    def meet(self, sensors: Sensors) -> None:
        """Take on these sensors, which begin with the ones met before."""
        self._kinds = _Kinds(sensors)
        new = np.zeros((len(_FIELDS), len(sensors.keys) - self._record.shape[1]))
        new[_FIELDS.index("last")] = np.nan
        self._record = np.hstack([self._record, new])

    def judge(self, batch: Batch, expected: NDArray, std: NDArray) -> NDArray:
        """Return each reading's index in REASONS, given its predicted value and deviation (m,)."""
        rows, values, kinds = batch.rows, batch.values, self._kinds
        record = self._record[:, rows]
        count, total, peak, low, signed, last, run, repeats, before, since = record
        size = np.abs(values)
        repeated = values == last
        # Most steps have nothing to look into.
        ratio = values * expected / (expected**2 + 1e-300)
        surprising = np.abs(values - expected) > 3 * std
        doubtful = surprising & ((ratio > 4) | (ratio < 0.5) | kinds.sensors.is_voltage[rows])
        doubtful &= (
            (np.abs(values - expected) > kinds.floor[rows]) | (ratio < 0.01) | ~kinds.is_flow[rows]
        )
        doubtful |= repeated | (ratio <= 0) & kinds.is_active[rows]
        verdict = np.zeros(len(rows), int)
        if np.count_nonzero(doubtful) or np.count_nonzero(before):
            self._convict(verdict, batch, expected, std, dict(zip(_FIELDS, record, strict=True)))
            since[verdict != before] = batch.taken_ns[verdict != before] / MINUTE_NS
            # A meter does not turn itself back: one that seems to has exported power.
            low += 10 * ((before == REVERSED) & (verdict == TRUSTED) & kinds.is_active[rows])
            before[:] = verdict

        trusted = verdict == TRUSTED
        count += trusted
        total += size * trusted
        signed += values * trusted
        np.maximum(peak, size * trusted, out=peak)
        low += trusted & (values * np.sign(signed) * count <= 0.1 * total)
        repeats += run * ~repeated * (before != STUCK)
        run[:] = (run + 1) * repeated
        last[:] = values
        self._record[:, rows] = record
        return verdict

    def _convict(
        self, verdict: NDArray, batch: Batch, expected: NDArray, std: NDArray, past: dict
    ) -> None:
        rows, values, kinds = batch.rows, batch.values, self._kinds
        sensors, size, count = kinds.sensors, np.abs(batch.values), past["count"]
        miss = np.abs(values - expected)
        surprise = miss / std
        flow, active, supply = kinds.is_flow[rows], kinds.is_active[rows], kinds.is_supply[rows]
        lasted_min = batch.taken_ns / MINUTE_NS - past["since"]
        steady = (count >= 3) & (past["low"] <= 0.02 * count) & ~kinds.may_idle[rows]

        chance = (past["repeats"] + 0.1) / (count + 1)
        clipped = supply & (size >= 0.98 * past["peak"])
        verdict[
            (values == past["last"])
            & (values != 0)
            & (count - past["repeats"] - past["run"] >= 6)
            & (chance ** (past["run"] + 1) < _STUCK_CHANCE)
            & ~clipped
        ] = STUCK

        zero = active & (values == 0) & steady & (np.abs(expected) > 3 * batch.sigmas)
        verdict[zero & ~((past["verdict"] == ZERO) & (lasted_min > _PATIENCE_MIN))] = ZERO
        tiny = active & steady & (values != 0) & (size * count < 2e-3 * past["total"])
        verdict[tiny & ((surprise > 3) | (past["verdict"] == TOO_SMALL))] = TOO_SMALL

        # A second large reading confirms a step, unless it is beyond anything the site could draw.
        tenfold = np.abs(values / 10 - expected) < 3 * std
        usual = np.where(count >= 3, past["peak"], kinds.rating[rows])
        beyond = size > np.where(count >= 3, 4, 20) * np.maximum(past["peak"], kinds.rating[rows])
        beyond &= size > 4 * np.abs(expected)
        large = (size > np.where(tenfold, 2.5, 4) * usual) & (size > 5 * np.abs(expected))
        again = past["verdict"] == TOO_LARGE
        large &= ~again | tenfold & (size > 7 * np.abs(expected)) & (size > kinds.rating[rows])
        large &= ~kinds.may_idle[rows] | (size > 1.5 * kinds.rating[rows])
        verdict[active & (surprise > 5) & (miss > kinds.floor[rows]) & (large | beyond)] = TOO_LARGE

        verdict[self._reversed(batch, expected, std, past, steady)] = REVERSED
        if (verdict[active] != TRUSTED).any():  # a meter's reactive power shares the fault
            by_meter = np.zeros(kinds.meter.max() + 1, int)
            by_meter[kinds.meter[rows[active]]] = verdict[active] * (verdict[active] != STUCK)
            shared = by_meter[kinds.meter[rows]]
            verdict[:] = np.where(flow & ~active & (shared != TRUSTED), shared, verdict)
        verdict[flow & (surprise > 5) & (miss > kinds.floor[rows]) & beyond] = TOO_LARGE

        voltage = sensors.is_voltage[rows]
        if voltage.any():
            per_unit, expected_pu = values / sensors.size[rows], expected / sensors.size[rows]
            possible = (per_unit > _POSSIBLE_PU[0]) & (per_unit < _POSSIBLE_PU[1])
            impossible = voltage & ~possible & (np.abs(per_unit - expected_pu) > 0.3)
            verdict[impossible] = VOLTAGE
            for k in np.flatnonzero(impossible):
                beside = flow & (kinds.bus[rows] == kinds.bus[rows[k]])
                beside &= batch.taken_ns == batch.taken_ns[k]
                slip = per_unit[k] / max(expected_pu[k], 0.1)
                if abs(slip) < 1e-3:
                    beside &= (values == 0) & (expected != 0)
                else:
                    beside &= np.abs(values / slip - expected) < miss
                verdict[beside] = SAME_METER

    def _reversed(
        self, batch: Batch, expected: NDArray, std: NDArray, past: dict, steady: NDArray
    ) -> NDArray:
        """Return which active powers have the wrong sign, as opposed to exporting sunshine."""
        rows, values, kinds = batch.rows, batch.values, self._kinds
        real = kinds.is_active[rows] & (kinds.sensors.quantity[rows] == "p_kw")
        flipped = (values * expected < 0) & (np.abs(values) > 3 * batch.sigmas)
        mirrored = flipped & (np.abs(values + expected) < 3 * std)
        mirrored &= np.abs(values) > 0.3 * np.abs(expected)
        # The sun turns the active power alone, and does so at many homes at once.
        reactive = kinds.is_flow[rows] & ~kinds.is_active[rows]
        with_q = np.isin(kinds.meter[rows], kinds.meter[rows[reactive]])
        q_too = np.isin(kinds.meter[rows], kinds.meter[rows[reactive & flipped]])
        alone = np.count_nonzero(real & (values < 0)) <= max(1, 0.2 * real.sum())
        clear = np.abs(values - expected) > 4 * std
        unproven = (past["low"] <= 0.02 * past["count"]) & ~kinds.may_idle[rows]
        starts = np.where(
            with_q, q_too & unproven & (alone | clear & steady), steady & alone & clear
        )
        goes_on = flipped & (past["verdict"] == REVERSED) & (q_too | ~with_q)
        draws = kinds.is_supply[rows] & (values < -0.1 * kinds.rating[rows])
        return real & (mirrored & starts | goes_on | draws)

    def mark_outliers(
        self, verdict: NDArray, batch: Batch, innovation: NDArray, std: NDArray
    ) -> None:
        """Distrust voltages and angles that are far off, and not in a way that all of them share."""
        if not np.count_nonzero(np.abs(innovation) > _OUTLIER_SIGMAS * std):
            return
        sensors = self._kinds.sensors
        for of_kind, unit in ((sensors.is_voltage, sensors.size), (sensors.is_angle, 180 / np.pi)):
            among = np.flatnonzero(of_kind[batch.rows] & (verdict == TRUSTED))
            per_unit = np.broadcast_to(unit, of_kind.shape)[batch.rows[among]]
            off = innovation[among] / per_unit
            limit = np.maximum(_OUTLIER_PU, _OUTLIER_SIGMAS * std[among] / per_unit)
            # One or two meters cannot outvote each other; the source may move by a few taps.
            shared = np.median(off) if len(off) >= 3 else np.clip(off, -0.03, 0.03)
            verdict[among[(np.abs(off - shared) > limit) & (np.abs(off) > limit)]] = OUTLIER
