"""The head meter as a witness: what the customers draw, the source must deliver.

A car and a slipped decimal point look alike on a home's meter, but only the car shows at the head.
"""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.fault_rules import REVERSED, TOO_LARGE, TOO_SMALL, TRUSTED, ZERO
from dsse_lib.estimators.tracker.suspects import Kinds, Suspects

_SIGMAS = 4.5  # of the gap's usual change, before the head can tell one load's step
_MATCH = 0.35  # how nearly, as a share of the step
_EXCESS = 0.1  # of the head's power, by which the customers' sum cannot exceed it
_SAMPLE_KW = 100.0
_FEWEST_STEPS, _MEMORY_STEPS = 5, 50
_AGREEMENTS = 3  # with the customers' sum, after which the head is known to be in the right unit


class HeadBalance:
    """Follows the gap: the head's active power less the sum of the last trusted own readings."""

    def __init__(self) -> None:
        self._gap_then = np.zeros(0)  # (M,) at each sensor's last trusted reading
        self._variance = 0.0  # of its change between two readings of a meter
        self._firsts_kw = 0.0  # a meter's first reading adds to the sum, but is no step
        self._steps = self._agreements = 0

    def meet(self, kinds: Kinds) -> None:
        """Take on these sensors. There is no balance if a phase is missing or a leg read twice."""
        sensors, feeder = kinds.sensors, kinds.sensors.feeder
        by_phase = kinds.is_head & np.array([key[1] != "" for key in sensors.keys], bool)
        whole = by_phase.sum() == (3 if feeder.balanced else len(feeder.source.nodes))
        self._is_head = by_phase if whole else kinds.is_head & ~by_phase
        legs = sensors.direct[:, : len(feeder.injections)]
        cover = abs(legs).sum(axis=0)  # a third, if one phase of a balanced load is read
        legs = legs.multiply(1 / np.maximum(cover, 1e-9)).tocsr()
        direct = abs(sensors.direct).sum(axis=1)
        # (M,) the kW drawn per unit of each reading: 1 for a load, -1 for a generator, else 0.
        self._weight = legs.sum(axis=1) / np.maximum(direct, 1e-9)
        rated = np.maximum(feeder.injections["rated_kva"].to_numpy(float), 1e-9)
        self._share = abs(legs) @ rated / max(rated.sum(), 1e-9)
        self._supply_kw = abs(legs) @ kinds.supply_kw
        usable = self._weight.any() and cover.max() < 1.01
        self._heads = np.count_nonzero(self._is_head) if usable else 0
        new = np.full(len(self._weight) - len(self._gap_then), np.nan)
        self._gap_then = np.concatenate([self._gap_then, new])

    def head_kw(self, s: Suspects) -> float:
        """Return the head's total at this step, or NaN if there is none or it has not moved."""
        if not self._heads:
            return np.nan
        head = self._is_head[s.rows]
        fresh = np.count_nonzero(head & (s.values != s.past.last)) == self._heads
        return float(s.values @ head) if fresh and np.count_nonzero(head) == self._heads else np.nan

    def is_upset(self, s: Suspects, head_kw: float) -> bool:
        """Return whether an audit or `testify` could convict anyone."""
        if np.isnan(head_kw):
            return False
        if self._weight[s.rows] @ s.values > (1 + _EXCESS) * head_kw:
            return True
        moved = np.abs(self._gap_with(s, head_kw, s.values) - self._gap_then[s.rows])
        limit = (1 - _MATCH) * _SIGMAS * self._variance**0.5
        return self._agreements < _AGREEMENTS or bool(np.count_nonzero(moved > limit))

    def _gap_with(self, s: Suspects, head_kw: float, values: NDArray) -> float:
        steps = (values - s.past.kept) * (s.past.trusted > 0)
        drawn_kw = self._weight @ s.everyone.kept + self._weight[s.rows] @ steps
        return float(head_kw - drawn_kw + self._firsts_kw)

    def audit_head(self, s: Suspects, head_kw: float, verdict: NDArray) -> None:
        """Convict a head meter that is far from the customers' sum and has never agreed with it."""
        own = (self._weight[s.rows] != 0) & (verdict == TRUSTED)
        read, latest = s.everyone.trusted > 0, s.everyone.kept.copy()
        read[s.rows[own]], latest[s.rows[own]] = True, s.values[own]
        drawn, share = self._weight * latest, self._share @ read
        if drawn.sum() <= 0.7 * np.abs(drawn).sum():  # exports cancel the demand
            return
        ratio = head_kw * share / drawn.sum()
        # Generators that nobody reads may cancel the demand too, or turn the flow round.
        unread_kw = s.kinds.supply_kw.sum() - self._supply_kw @ read
        at_most = (head_kw + unread_kw) * share / drawn.sum()
        # A sample of the customers is a guide only where no one appliance could explain the miss.
        is_sample = share > 0.05 and np.count_nonzero(drawn) >= 5
        if share < 0.5 and not (is_sample and abs(head_kw - drawn.sum() / share) > _SAMPLE_KW):
            return
        if 0.5 < ratio < 2:
            self._agreements += 1
        elif self._agreements < _AGREEMENTS:
            head = self._is_head[s.rows] & (verdict == TRUSTED)
            if at_most < -0.3:
                verdict[head & (s.values < 0)] = REVERSED
            elif (ratio > 0 and at_most < 0.17) or ratio > 6:
                verdict[head] = TOO_LARGE if ratio > 1 else TOO_SMALL

    def audit_customers(self, s: Suspects, head_kw: float, verdict: NDArray) -> None:
        """When all are read and draw more than is delivered, convict one whose tenth would fit."""
        own = (self._weight[s.rows] != 0) & (verdict == TRUSTED)
        drawn = self._weight[s.rows] * s.values * own
        excess = drawn.sum() - head_kw
        if self._share[s.rows] @ own < 0.99 or excess < _EXCESS * head_kw or head_kw <= 0:
            return
        misfit = np.abs(0.9 * drawn - excess)
        fits = (misfit < _MATCH * excess) & (s.values > s.kinds.rating[s.rows])
        fits &= (s.past.trusted == 0) | (
            s.values < 2 * s.past.peak
        )  # else it is a step, to testify on
        if np.count_nonzero(fits) == 1 and not verdict[self._is_head[s.rows]].any():
            verdict[fits] = TOO_LARGE

    def testify(self, s: Suspects, head_kw: float, verdict: NDArray) -> None:
        """Acquit the large steps that the head saw too, and convict the slips that it did not."""
        if self._steps < _FEWEST_STEPS or verdict[self._is_head[s.rows]].any():
            return
        weight, kept, before = self._weight[s.rows], s.past.kept, s.past.verdict.astype(int)
        step = weight * (s.values - kept)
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
        implied = s.values - unseen / np.where(weight == 0, 1, weight)
        goes_on = _goes_on(s, np.where(np.abs(unseen) > limit / 2, implied, np.nan))
        goes_on &= (verdict == TRUSTED) & (weight != 0)
        verdict[goes_on] = before[goes_on]

    def note(self, s: Suspects, head_kw: float, trusted: NDArray) -> None:
        """Take in the step, before the sensors' records do."""
        if not self._heads:
            return
        weight = self._weight[s.rows] * trusted
        own = s.rows[weight != 0]
        if np.count_nonzero(self._is_head[s.rows] & ~trusted):
            head_kw = np.nan
        gap = self._gap_with(s, head_kw, np.where(trusted, s.values, s.past.kept))
        self._firsts_kw += weight @ (s.values * (s.past.trusted == 0))
        moved = gap - self._gap_then[own]
        moved = moved[np.isfinite(moved)]
        if len(moved):
            self._steps += 1
            square = float(moved @ moved) / len(moved)
            if self._steps > _FEWEST_STEPS:
                square = min(square, 25 * self._variance + 1e-12)
            self._variance += (square - self._variance) / min(self._steps, _MEMORY_STEPS)
        self._gap_then[own] = gap


def _goes_on(s: Suspects, implied: NDArray) -> NDArray:
    """Return whose fault still shows: by the head's account of the load, else by the forecast."""
    told = np.isfinite(implied)
    size = np.where(told, np.abs(implied), s.usual)
    # The forecast of a load whose readings are distrusted never changes, so it counts for a day.
    in_use = np.where(
        told, implied * s.past.kept > 0, (np.abs(s.expected) > 0.05 * s.mean) & ~s.is_overdue
    )
    return (
        s.was(TOO_LARGE) & (s.size > np.where(told, 3 * size, np.maximum(5 * size, s.past.peak)))
        | s.was(TOO_SMALL) & (3 * s.size < size) & in_use
        | s.was(ZERO) & (s.values == 0) & in_use
        | s.was(REVERSED) & (s.values * implied < 0)
    )
