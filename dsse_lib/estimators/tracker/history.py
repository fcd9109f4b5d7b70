"""What the tracker keeps of its past estimates, for looking ahead."""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.belief import Belief
from dsse_lib.estimators.tracker.physics import Point
from dsse_lib.estimators.tracker.supply import Supply

_SPACING_MIN, _MOST_ROWS = 14.5, 14 * 96
_MOST_ENTRIES, _FEWEST_ROWS = 5_000_000, 7 * 48


class History:
    """Estimates of the powers and the supply over the last weeks, a few to the hour.

    Each comes with one random draw of its error, so that their sums spread as the truth did.
    """

    def __init__(self) -> None:
        self.minutes: list[float] = []
        self.rows: list[NDArray] = []  # (2, n) each: the estimate, then its error
        self.first_min, self.count = np.inf, 0

    def __deepcopy__(self, memo: dict) -> "History":
        twin = History()  # rows never change, so copies share them
        vars(twin).update(vars(self), minutes=list(self.minutes), rows=list(self.rows))
        return twin

    def note(self, minute: float, point: Point, supply: Supply, belief: Belief) -> None:
        """Take in a step's estimate, unless the last one is too recent."""
        size = point.layout.n_powers + point.layout.supply.stop
        most = min(max(_MOST_ENTRIES // size, _FEWEST_ROWS), _MOST_ROWS)
        spacing_min = _SPACING_MIN * (1 if 2 * most > _MOST_ROWS else 2)
        if self.minutes and minute - self.minutes[-1] < spacing_min:
            return
        self.first_min, self.count = min(self.first_min, minute), self.count + 1
        error = belief.errors(supply.covariance, 1, np.random.default_rng(self.count))[:, 0]
        self.minutes.append(minute)
        self.rows.append(np.array([absolute(point, supply), error]))
        del self.minutes[:-most], self.rows[:-most]


def absolute(point: Point, supply: Supply) -> NDArray:
    """Return the powers and the supply, with whole settings in place of their departures."""
    layout, extras = point.layout, point.extras[point.layout.supply].copy()
    extras[layout.settings] += supply.settings.values
    return np.concatenate([point.powers, extras])
