"""The mean and the spread of the powers and the supply ahead, from the filter and its history.

The filter's model says how fast the present is forgotten, but knows only how restless the last few
hours were. The history says what the powers return to, and how they spread at each time of day.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.daily_shape import Baseline
from dsse_lib.estimators.tracker.dynamics import LEVEL, SLOW, transition
from dsse_lib.estimators.tracker.filter import Filter
from dsse_lib.estimators.tracker.history import absolute
from dsse_lib.estimators.tracker.network_correction import Spread
from dsse_lib.estimators.tracker.regulation import Regulation
from dsse_lib.estimators.tracker.supply import SWITCH
from dsse_lib.forecasting.reverting import forecast_series

_DAY_MIN = 1440.0
_SETTLING_MIN = 360.0  # the first estimates are the feeder file's as much as the readings'
_SHAPE_DAYS = 0.7  # of history; with the settling, a whole day of readings
_ALIKE_MIN = 60.0  # the deviation of the kernel over the times of day
_MODEL_DAYS = 0.3  # of history, that the filter's own variance counts for
_FITTED_DAYS = 0.5  # of history, that fitting the baseline uses up
_UNSEEN_SKEW = 1.3  # estimates miss some of the peaks, and their errors are drawn as Gaussian
_DRAWS, _MOST_ENTRIES = 200, 4_000_000
_TINY = 1e-100


class Outlook:
    """x, the powers and the supply, at H times. `change` (H, n) is its mean less the last one."""

    def __init__(self, state: Filter, now_min: float, ahead_min: NDArray) -> None:
        self._state, self._ahead_min, self._lead_min = state, ahead_min, ahead_min - now_min
        history, supply, n_powers = state.history, state.supply, state.layout.n_powers
        self._rng, now = np.random.default_rng(0), absolute(state.point, supply)
        self._present = state.belief.errors(supply.covariance, _DRAWS, self._rng)
        minutes = np.array(history.minutes)
        settled_min = history.first_min + min(_SETTLING_MIN, (now_min - history.first_min) / 4)
        kept = np.flatnonzero((minutes >= settled_min) & (minutes < now_min))
        self._minutes = np.append(minutes[kept], now_min)
        rows = np.array([*(history.rows[k] for k in kept), [now, self._present[:, 0]]])
        past, self._errors = rows[:, 0], rows[:, 1]
        self._days = np.minimum(np.diff(self._minutes), 2 * _ALIKE_MIN).sum() / _DAY_MIN

        powers, self._departures = self._powers(past[:, :n_powers])
        self._regulation = Regulation(state.jacobian, supply, past)
        own = self._regulation.removed((past - now).T)[n_powers:].T
        moved, self._wander = forecast_series(self._minutes, own, ahead_min, supply.wander_rate())
        moved = np.where(supply.kind == SWITCH, np.rint(moved), moved)
        self.change = self._regulation.added(np.hstack([powers - now[:n_powers], moved]).T).T

    @property
    def has_shape(self) -> bool:
        """Whether there is enough history to know the times of day."""
        return self._days > _SHAPE_DAYS

    def _powers(self, past: NDArray) -> tuple[NDArray, NDArray]:
        """Return the powers ahead (H, C), and the past ones' departures from their baseline."""
        model, baseline = self._state.model, Baseline(self._state.layout)
        baseline.level = past.mean(axis=0)
        if self.has_shape and model.has_shape:
            # Unlike the filter's baseline, this has what the network shows of unmetered loads.
            baseline.note(past, self._minutes, self._days * _DAY_MIN / len(past))
            baseline.fit(self._minutes[-1], model.dynamics.size_kw)
        departures = past - [baseline.at(minute) for minute in self._minutes]
        parts = self._state.belief.parts[:LEVEL].copy()
        parts[SLOW] += departures[-1] - parts.sum(axis=0)
        ahead = np.exp(-self._lead_min[:, None] / model.dynamics.time_constants_min[:LEVEL]) @ parts
        # One load's departure tends to pass. Whether their sum's lasts, the history can show.
        total_kw = departures[:, 0::2].sum(axis=1, keepdims=True)
        lasting_kw = forecast_series(self._minutes, total_kw, self._ahead_min, np.zeros(1))[0]
        shares = total_kw.T @ departures / (np.sum(total_kw**2) + _TINY)
        ahead += (lasting_kw - ahead[:, 0::2].sum(axis=1, keepdims=True)) * shares
        return [baseline.at(minute) for minute in self._ahead_min] + ahead, departures

    def spread(self, outputs: Callable[[NDArray], NDArray]) -> tuple[NDArray, NDArray]:
        """Return the variances and skewnesses (H, m) of m outputs, which are linear in x.

        `outputs` takes changes of x (n, k) to those of the outputs (m, k).
        """
        layout, dynamics, answered = (
            self._state.layout,
            self._state.model.dynamics,
            self._regulation.added,
        )
        n_supply, noise = layout.supply.stop, dynamics.noise
        present, of_parts = np.mean(outputs(self._present) ** 2, axis=1), []
        for blocks, shared in zip(noise.blocks, noise.shared, strict=True):
            part = Spread(blocks, noise.directions * shared**0.5, np.zeros((n_supply, n_supply)))
            of_parts.append(np.mean(outputs(answered(part.draw(_DRAWS, self._rng))) ** 2, axis=1))
        leads_min = (*self._lead_min, _DAY_MIN)
        renewal = np.array([transition(lead, dynamics.time_constants_min)[1] for lead in leads_min])
        modelled, in_a_day = np.vsplit(renewal @ of_parts, [-1])

        weights = self._likeness()
        days, (squares, cubes) = weights.sum(axis=1, keepdims=True), np.zeros((2, *modelled.shape))
        n_pieces = 1 + len(self._minutes) * len(present) // _MOST_ENTRIES
        for rows in np.array_split(np.arange(len(self._minutes)), n_pieces):
            departures = np.pad(self._departures[rows], ((0, 0), (0, n_supply)))
            moved = outputs(answered(departures.T) + self._errors[rows].T).T
            squares += weights[:, rows] @ moved**2
            cubes += weights[:, rows] @ moved**3
        free_days = days**2 / (days + _FITTED_DAYS)
        usual = (squares + _MODEL_DAYS * (in_a_day + present)) / (free_days + _MODEL_DAYS)
        grown = np.minimum(modelled / (in_a_day + _TINY), 1)
        of_powers = grown * usual + (1 - grown) * present + np.maximum(modelled - in_a_day, 0)

        by_supply = outputs(answered(np.eye(len(self._present), n_supply, -layout.n_powers)))
        variance = of_powers + self._wander @ by_supply.T**2
        # A few days say little of the skewness at one time of day, so all times share one.
        skewness = cubes.sum(axis=0) / (
            np.sum(squares**1.5 / (days + _TINY) ** 0.5, axis=0) + _TINY
        )
        return variance, _UNSEEN_SKEW * skewness * (of_powers / (variance + _TINY)) ** 1.5

    def _likeness(self) -> NDArray:
        """Return the weight (H, T) of each past row at each time ahead; a day's sum to 1."""
        half_day, spacing_min = _DAY_MIN / 2, self._days * _DAY_MIN / len(self._minutes)
        apart_min = (self._ahead_min[:, None] - self._minutes + half_day) % _DAY_MIN - half_day
        kernel = np.exp(-((apart_min / _ALIKE_MIN) ** 2) / 2) / (_ALIKE_MIN * np.sqrt(2 * np.pi))
        return kernel * spacing_min
