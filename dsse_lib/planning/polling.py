"""Whom to poll next, when only a few meters can be read at each step.

Reading the meter whose error is now the largest starves the quiet ones, whose errors then last for
long. The index of Whittle (*Restless Bandits*) counts what a reading saves over all later steps.
"""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsse_lib.errors import InputError, check_count, did_you_mean
from dsse_lib.network.feeder import Feeder
from dsse_lib.planning.objective import MeterWeights, checked_sizes
from dsse_lib.readings.locating import Key

_LONGEST_ROUNDS = 4
# The costs are learned from few readings, and leave out what a meter tells about the others. So
# their ratios are trusted only to this power; 0 would poll in turn. It and the longest wait were
# chosen on the tuning days.
_TRUST = 0.7


def age_index(rate: NDArray, age: NDArray) -> NDArray:
    """Compute Whittle's index of meters that cost `rate * age` at each step.

    It is the price of a reading at which one every `age` steps is as good as one every `age + 1`.

    Args:
        rate: How fast each meter's cost grows with the age of its reading, (M,), in any unit.
        age: The age of each last reading in steps, (M,).

    Returns:
        The indices (M,). The largest is polled first.
    """
    return rate * age * (age + 1) / 2


class Poller:
    """Chooses a few of M meters at each step, to keep the error in |v| small.

    Args:
        feeder: The network, with L legs.
        per_step: How many meters can be read at each step.
        step_minutes: The time between steps in minutes.
        meters: The loads and generators that can be polled; by default all that are supplied, in
            the feeder's order.
        longest_steps: No meter waits more steps than this. It is at least one round of turns, and
            by default four.
        age_steps: How many steps old each last reading is at the first step, (M,); by default 1.
        existing: The (element, phase, quantity) of sensors on buses, branches or the source that
            report at every step, such as a head meter.
        demand_kva: The powers in kW + j kvar at which to linearise, (L,); by default the nominal.
    """

    def __init__(
        self,
        feeder: Feeder,
        per_step: int,
        *,
        step_minutes: float = 1.0,
        meters: Iterable[str] | None = None,
        longest_steps: int | None = None,
        age_steps: ArrayLike | None = None,
        existing: Iterable[Key] = (),
        demand_kva: NDArray | None = None,
    ) -> None:
        check_count("per_step", per_step, 1)
        if not 0 < step_minutes < np.inf:
            raise InputError(f"step_minutes is {step_minutes}. Give a positive number of minutes.")
        self._weights = MeterWeights(feeder, existing, demand_kva)
        column_of = {element: k for k, element in enumerate(self._weights.elements)}
        self.meters = list(column_of) if meters is None else _known(feeder, meters, column_of)
        self._columns = [column_of[meter] for meter in self.meters]
        if per_step > len(self.meters):
            raise InputError(f"per_step is {per_step}. Give at most the {len(self.meters)} meters.")
        self._per_step, self._step_minutes = per_step, step_minutes
        self._round_steps = -(-len(self.meters) // per_step)
        if longest_steps is None:
            longest_steps = _LONGEST_ROUNDS * self._round_steps
        check_count("longest_steps", longest_steps, self._round_steps)
        self.longest_steps = longest_steps
        ages = np.ones(len(self.meters)) if age_steps is None else age_steps
        self._age = np.ceil(checked_sizes("age_steps", ages, len(self.meters))).clip(1).astype(int)

    def plan(self, change_std: Callable[[float], NDArray], steps: int) -> NDArray:
        """Plan the next steps. The next call goes on from their end.

        Args:
            change_std: Takes minutes to how far each of [p_kw; q_kvar] moves on its own in that
                time, (2L,). Pass `Tracker.change_std`, and plan again now and then as the tracker
                learns.
            steps: How many steps to plan.

        Returns:
            A mask (steps, M) that is true where one of `meters` is polled.
        """
        check_count("steps", steps, 0)
        rate, everyone = self._rates(change_std), np.arange(len(self.meters))
        polled = np.zeros((steps, len(self.meters)), bool)
        pace = max(-(-len(everyone) // self.longest_steps), self._per_step // 2)
        for now in polled:
            age = np.minimum(self._age, self.longest_steps)
            priority = age_index(rate, age)
            # As many of the oldest go first as later steps could not serve in time at this pace.
            # At the full pace they would come in bursts, and shut out all the others meanwhile.
            oldest = np.argsort(-self._age, kind="stable")
            due = np.max(everyone + 1 - pace * (self.longest_steps - age[oldest]))
            priority[oldest[: max(due, 0)]] = np.inf
            now[np.lexsort((-self._age, -priority))[: self._per_step]] = True
            self._age = np.where(now, 1, self._age + 1)
        return polled

    def _rates(self, change_std: Callable[[float], NDArray]) -> NDArray:
        """Return (M,) how fast each meter's cost grows with age, up to a common factor.

        It is the mean growth over a round of turns. The learned growth levels off later, but
        readings a round apart say little of that, and a load on a ramp does the opposite.
        """
        # A forecast of a mean-reverting power errs by half the variance of its change over twice
        # the time. For a random walk that is simply the variance of the change.
        round_min = self._round_steps * self._step_minutes
        midway, at_end, unread = (
            self._weights.totals(change_std(2 * rounds * round_min)) ** 2 / 2
            for rounds in (0.5, 1, _LONGEST_ROUNDS)
        )
        usual = np.where(np.isin(np.arange(unread.shape[1]), self._columns), midway, unread)
        return np.sum(at_end * self._weights.at(usual), axis=0)[self._columns] ** _TRUST


def _known(feeder: Feeder, meters: Iterable[str], supplied: dict[str, int]) -> list[str]:
    given = [meters] if isinstance(meters, str) else meters
    names = [feeder.aliases.get(name.lower(), name.lower()) for name in given]
    for name in names:
        if name not in supplied:
            raise InputError(
                f"{feeder.name} supplies no load or generator {name!r} to poll."
                f"{did_you_mean(name, supplied)}"
            )
    if len(set(names)) < len(names):
        raise InputError("meters names an element more than once. Give each one once.")
    return names
