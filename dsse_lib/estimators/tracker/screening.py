"""Which readings to distrust: keeps each sensor's record, and applies the rules in order."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker import fault_rules as rules
from dsse_lib.estimators.tracker.batch import Batch
from dsse_lib.estimators.tracker.fault_rules import REASONS, SETTING, TRUSTED
from dsse_lib.estimators.tracker.head_balance import HeadBalance
from dsse_lib.estimators.tracker.suspects import Kinds, Past, Suspects
from dsse_lib.readings.sensors import Sensors

__all__ = ["REASONS", "SETTING", "TRUSTED", "Screen"]

_OUTLIER_PU, _OUTLIER_SIGMAS = 0.03, 6.0
_WITNESS_SIGMAS = 3.0
_DEGREES = 180 / np.pi

Effect = Callable[[NDArray], NDArray]


class Screen:
    """Judges readings by their sensors' records, and keeps those records."""

    def __init__(self) -> None:
        self._record = Past.blank(0)
        self._balance = HeadBalance()

    def meet(self, sensors: Sensors) -> None:
        """Take on these sensors, which begin with the ones met before."""
        self._kinds = Kinds(sensors)
        self._balance.meet(self._kinds)
        new = Past.blank(len(sensors.keys) - self._record.shape[1])
        self._record = np.hstack([self._record, new])

    def judge(self, batch: Batch, expected: NDArray, std: NDArray, effect: Effect) -> NDArray:
        """Return each reading's index in REASONS, given its predicted value and deviation (m,).

        `effect(chosen)` is how far all m would move if the chosen loads' readings were true.
        """
        record = self._record[:, batch.rows]
        s = Suspects(batch, expected, std, self._kinds, Past(*record), Past(*self._record))
        head_kw = self._balance.head_kw(s)
        verdict = np.zeros(len(batch.rows), int)
        if _needs_a_look(s) or self._balance.is_upset(s, head_kw):
            verdict = self._convict(s, head_kw, effect)
        self._balance.note(s, head_kw, verdict == TRUSTED)
        _remember(s, verdict)
        self._record[:, batch.rows] = record
        return verdict

    def _convict(self, s: Suspects, head_kw: float, effect: Effect) -> NDArray:
        """Apply the rules. A later one overrules an earlier one."""
        verdict = np.zeros(len(s.rows), int)
        verdict[rules.is_stuck(s)] = rules.STUCK
        verdict[rules.is_zero(s)] = rules.ZERO
        verdict[rules.is_a_thousandth(s) | rules.is_a_tenth(s)] = rules.TOO_SMALL
        verdict[rules.is_too_large(s)] = rules.TOO_LARGE
        verdict[rules.is_reversed(s)] = rules.REVERSED
        impossible = rules.is_impossible_voltage(s)
        _acquit_witnessed(s, verdict, effect, ~impossible)
        verdict[rules.is_absurd(s) | rules.is_impossible_angle(s)] = rules.TOO_LARGE
        if not np.isnan(head_kw):
            self._balance.audit_head(s, head_kw, verdict)
            self._balance.audit_customers(s, head_kw, verdict)
            self._balance.testify(s, head_kw, verdict)
        verdict[rules.shares_slip(s, impossible)] = rules.SAME_METER
        verdict[impossible] = rules.VOLTAGE
        # A meter's reactive power shares the fault of its active power.
        for fault in set(verdict[s.is_active].tolist()) - {TRUSTED, rules.STUCK}:
            shared = s.on_meter_with(s.is_active & (verdict == fault))
            verdict[shared & s.kinds.is_q[s.rows] & (verdict == TRUSTED)] = fault
        return verdict

    def mark_outliers(
        self, verdict: NDArray, batch: Batch, innovation: NDArray, std: NDArray
    ) -> None:
        """Distrust voltages and angles that are far off, unless meters elsewhere bear them out."""
        far = np.abs(innovation) > _OUTLIER_SIGMAS * std
        if not np.count_nonzero(far):
            return
        sensors, rows = self._kinds.sensors, batch.rows
        unit = np.where(sensors.is_angle[rows], _DEGREES, sensors.size[rows])
        for of_kind in (sensors.is_voltage, sensors.is_angle):
            among = np.flatnonzero(of_kind[rows] & (verdict == TRUSTED))
            if far[among].any():
                off, spread = innovation[among] / unit[among], std[among] / unit[among]
                alone = _stands_alone(off, spread, self._kinds.bus[rows[among]])
                verdict[among[alone]] = rules.OUTLIER

    def deviation_if_sound(self, batch: Batch, expected: NDArray) -> NDArray:
        """Return the (m,) sigmas that the readings would have had at their expected values."""
        sensors = self._kinds.sensors
        of_value, of_expected = (
            sensors.class_1_sigma(batch.rows, x) for x in (batch.values, expected)
        )
        # A sigma of about a class 1 meter's at this value was worked out from the value.
        by_class = (batch.sigmas > 0.3 * of_value) & (batch.sigmas < 3 * of_value)
        return np.where(by_class, batch.sigmas * of_expected / of_value, batch.sigmas)


def _needs_a_look(s: Suspects) -> bool:
    """Return False only if no rule can apply, as on most steps. A test holds it to that."""
    past, sensors = s.past, s.kinds.sensors
    doubtful = (past.verdict != TRUSTED) | (s.values == past.last) | (s.values == 0) | ~s.is_known
    doubtful |= s.is_active & ((s.values < 0.004 * s.mean) | (s.expected < 0) & (past.signed < 0))
    doubtful |= s.kinds.is_flow[s.rows] & (
        s.miss > np.maximum(3 * s.std, 0.5 * s.kinds.appliance[s.rows])
    )
    doubtful |= rules.is_impossible_angle(s)
    limit = rules.IMPOSSIBLE_MISS_PU * sensors.size[s.rows]
    return bool(np.count_nonzero(doubtful | sensors.is_voltage[s.rows] & (s.miss > limit)))


def _acquit_witnessed(s: Suspects, verdict: NDArray, effect: Effect, possible: NDArray) -> None:
    """Trust a load's step after all if the voltages and line flows moved as it would move them."""
    accused = (verdict != TRUSTED) & (verdict != rules.STUCK) & s.kinds.is_own[s.rows]
    accused &= s.was(TRUSTED) & s.is_known
    witness = possible & (verdict == TRUSTED) & ~s.kinds.sensors.is_direct[s.rows]
    if not (accused.any() and witness.any()):
        return
    bus, noise = s.kinds.bus[s.rows], s.batch.sigmas[witness] ** 2
    # What the loads leave uncertain is largely the same at all meters: it does not average out.
    variance = noise + np.count_nonzero(witness) * np.maximum(s.std[witness] ** 2 - noise, 0)
    for place in set(bus[accused].tolist()):
        moved = effect((bus == place) & s.on_meter_with(accused))[witness]
        strength = moved**2 @ (1 / variance)
        seen = (moved * (s.values - s.expected)[witness]) @ (1 / variance)
        if strength > _WITNESS_SIGMAS**2 and 0.6 * strength < seen < 2.5 * strength:
            verdict[accused & (bus == place)] = TRUSTED


def _remember(s: Suspects, verdict: NDArray) -> None:
    """Add the readings to `s.past`, in place."""
    count, total, peak, signed, lows, kept, last, run, repeats = s.past[:9]
    positive_min, exports, before, since_min = s.past[9:]
    trusted, repeated, positive = verdict == TRUSTED, s.values == last, s.values > 0
    count += trusted
    total += s.size * trusted
    signed += s.values * trusted
    np.maximum(peak, s.size * trusted, out=peak)
    lows += trusted & (s.values * np.sign(signed) * count <= 0.1 * total)
    exports += positive & (kept < 0) & trusted
    np.copyto(kept, s.values, where=trusted)
    np.copyto(positive_min, s.minute, where=positive | np.isnan(last))
    repeats += run * (~repeated & (before != rules.STUCK))
    run[:] = (run + 1) * repeated
    last[:] = s.values
    np.copyto(since_min, s.minute, where=verdict != before)
    before[:] = verdict


def _stands_alone(off: NDArray, spread: NDArray, bus: NDArray) -> NDArray:
    """Return which of j misses, per unit or in radians, no source, tap or load could explain."""
    limit = np.maximum(_OUTLIER_PU, _OUTLIER_SIGMAS * spread)
    # One or two meters cannot outvote each other; the source may move by a few taps.
    shared = np.median(off) if len(off) >= 3 else np.clip(off, -_OUTLIER_PU, _OUTLIER_PU)
    alone = (np.abs(off - shared) > limit) & (np.abs(off) > limit)
    for k in np.flatnonzero(alone & (np.abs(off) < 4 * _OUTLIER_PU)):
        alike = (off / off[k] > 0.5) & (off / off[k] < 2) & (np.abs(off) > 3 * spread)
        alone[k] = not (alike & (bus != bus[k])).any()
    return alone
