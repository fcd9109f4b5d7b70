"""The head meter as a witness: what the customers draw, the source must deliver.

A car and a slipped decimal point look alike on a home's meter, but only the car shows at the head.
"""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.fault_rules import REVERSED, TOO_LARGE, TOO_SMALL, TRUSTED, ZERO
from dsse_lib.estimators.tracker.suspects import Kinds, Suspects

_SIGMAS = 5.0  # of the gap's usual change, before the head can tell one load's step
_MATCH = 0.35  # how nearly, as a share of the step
_FEWEST_STEPS, _MEMORY_STEPS = 5, 50
_AGREEMENTS = 3  # with the customers' sum, after which the head is known to be in the right unit


class HeadBalance:
    """Follows the gap: the head's active power less the sum of the last trusted own readings."""

    def __init__(self) -> None:
        self._gap_then = np.zeros(0)  # (M,) at each sensor's last trusted reading
        self._variance = 0.0  # of its change between two readings of a meter
        self._steps = self._agreements = 0

    def meet(self, kinds: Kinds) -> None:
        """Take on these sensors. There is no balance if a phase is missing or a leg read twice."""
        sensors, feeder = kinds.sensors, kinds.sensors.feeder
        by_phase = kinds.is_head & np.array([key[1] != "" for key in sensors.keys], bool)
        whole = by_phase.sum() == len(feeder.source.nodes)
        self._is_head = by_phase if whole else kinds.is_head & ~by_phase
        legs = sensors.direct[:, : len(feeder.injections)]
        self._sign = np.sign(legs.sum(axis=1))  # (M,) 1 for a load's P, -1 for a generator's
        rated = np.maximum(feeder.injections["rated_kva"].to_numpy(float), 1e-9)
        self._share = abs(legs) @ rated / max(rated.sum(), 1e-9)
        usable = self._sign.any() and abs(legs).sum(axis=0).max() < 1.01
        self._heads = np.count_nonzero(self._is_head) if usable else 0
        # The sum is about to gain terms, so earlier gaps cannot be compared with later ones.
        self._gap_then = np.full(len(self._sign), np.nan)

    def head_kw(self, s: Suspects) -> float:
        """Return the head's total at this step, or NaN if there is none or it has not moved."""
        if not self._heads:
            return np.nan
        head = self._is_head[s.rows]
        fresh = np.count_nonzero(head & (s.values != s.past.last)) == self._heads
        return float(s.values @ head) if fresh and np.count_nonzero(head) == self._heads else np.nan

    def is_upset(self, s: Suspects, head_kw: float) -> bool:
        """Return whether `testify` or `audit_head` could convict anyone."""
        if np.isnan(head_kw):
            return False
        moved = np.abs(self._gap_with(s, head_kw, s.values) - self._gap_then[s.rows])
        limit = (1 - _MATCH) * _SIGMAS * self._variance**0.5
        return self._agreements < _AGREEMENTS or bool(np.count_nonzero(moved > limit))

    def _gap_with(self, s: Suspects, head_kw: float, values: NDArray) -> float:
        return float(
            head_kw - self._sign @ s.everyone.kept - self._sign[s.rows] @ (values - s.past.kept)
        )

    def audit_head(self, s: Suspects, head_kw: float, verdict: NDArray) -> None:
        """Convict a head meter that is far from the customers' sum and has never agreed with it."""
        own = (self._sign[s.rows] != 0) & (verdict == TRUSTED)
        read, latest = s.everyone.trusted > 0, s.everyone.kept.copy()
        read[s.rows[own]], latest[s.rows[own]] = True, s.values[own]
        drawn, share = self._sign * latest, self._share @ read
        # Old readings, or exports that cancel the demand, make the sum a poor guide.
        if share < 0.5 or drawn.sum() <= 0.7 * np.abs(drawn).sum():
            return
        ratio = head_kw * share / drawn.sum()
        if 0.5 < ratio < 2:
            self._agreements += 1
        elif self._agreements < _AGREEMENTS:
            head = self._is_head[s.rows] & (verdict == TRUSTED)
            if ratio < -0.3:
                verdict[head & (s.values < 0)] = REVERSED
            elif 0 < ratio < 0.17 or ratio > 6:
                verdict[head] = TOO_LARGE if ratio > 1 else TOO_SMALL

    def testify(self, s: Suspects, head_kw: float, verdict: NDArray) -> None:
        """Acquit the large steps that the head saw too, and convict the slips that it did not."""
        if self._steps < _FEWEST_STEPS or verdict[self._is_head[s.rows]].any():
            return
        sign, kept, before = self._sign[s.rows], s.past.kept, s.past.verdict.astype(int)
        step = sign * (s.values - kept)
        absent = before != TRUSTED
        gap = self._gap_with(s, head_kw, np.where(absent, kept, s.values)) - step * absent
        unseen = self._gap_then[s.rows] - gap  # how much of its step the head did not see
        limit = _SIGMAS * self._variance**0.5
        clear = np.abs(step) > limit
        seen = clear & (np.abs(unseen) < np.where(absent, limit / 2, _MATCH * np.abs(step)))
        verdict[seen & ~absent & np.isin(verdict, (ZERO, TOO_LARGE, TOO_SMALL, REVERSED))] = TRUSTED

        ratio = s.values / np.where(kept == 0, np.nan, kept)
        looks = np.select(
            [ratio < 0, ratio == 0, ratio < 0.25, ratio > 4], [REVERSED, ZERO, TOO_SMALL, TOO_LARGE]
        )
        begins = clear & ~absent & (np.abs(unseen - step) < _MATCH * np.abs(step))
        verdict[begins & (verdict == TRUSTED)] = looks[begins & (verdict == TRUSTED)]
        # The head's account of the load is still nearer to the reading with the slip undone.
        implied = s.values - sign * unseen
        goes_on = np.select(
            [before == TOO_LARGE, before == TOO_SMALL, before == REVERSED],
            [s.size > 3 * np.abs(implied), 3 * s.size < np.abs(implied), s.values * implied < 0],
            False,
        )
        goes_on &= (verdict == TRUSTED) & (sign != 0) & (np.abs(unseen) > limit / 2)
        verdict[goes_on] = before[goes_on]

    def note(self, s: Suspects, head_kw: float, trusted: NDArray) -> None:
        """Take in the step, before the sensors' records do."""
        if not self._heads:
            return
        own = s.rows[trusted & (self._sign[s.rows] != 0)]
        if np.isnan(head_kw) or np.count_nonzero(self._is_head[s.rows] & ~trusted):
            self._gap_then[own] = np.nan
            return
        gap = self._gap_with(s, head_kw, np.where(trusted, s.values, s.past.kept))
        moved = gap - self._gap_then[own]
        moved = moved[moved == moved]
        if len(moved):
            self._steps += 1
            square = float(moved @ moved) / len(moved)
            if self._steps > _FEWEST_STEPS:
                square = min(square, 25 * self._variance + 1e-12)
            self._variance += (square - self._variance) / min(self._steps, _MEMORY_STEPS)
        self._gap_then[own] = gap
