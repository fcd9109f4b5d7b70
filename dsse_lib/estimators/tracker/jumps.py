"""Loads do not move like Gaussian noise: now and then one of them jumps, or all of them do.

A large innovation is met by widening the prior until it is ordinary, which is one step of a
Student's t update. It keeps one home's kettle from moving the others, and lets a cloud move all.
"""

from math import exp

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.belief import Belief
from dsse_lib.estimators.tracker.dynamics import TOGETHER
from dsse_lib.estimators.tracker.layout import GENERATOR, LOAD, Layout
from dsse_lib.estimators.tracker.learning import Model
from dsse_lib.estimators.tracker.meters import NONE
from dsse_lib.estimators.tracker.trial import Trial

_OWN_SIGMAS, _COMMON_SIGMAS = 2.0, 2.0
# Which parts take a jump, at first and again. One that goes on was not a passing one.
_TILTS = np.array([[2.0, 1.0, 1.0], [0.2, 1.0, 2.0]])[..., None]
_COMMON_SHARES = np.array([0.0, 0.5, 0.5])
_CHANCE_SIGMAS = 3.5  # for independent innovations, whose mean square is 1 / count
_FEWEST_FOR_COMMON = 3
# Of a usual power. A kettle is ten times a small home's, and must not be passed on at that size.
_LARGEST_COMMON = 0.5
_SURGE_READINGS, _SURGE_STEPS = 100, 60  # its memory, whichever is shorter
_USUAL_SQUARE, _LARGEST_SQUARE = 2.0, 400.0  # of a normalised innovation, with heavy tails


class Jumps:
    """Judges the own readings by how far their components moved."""

    def __init__(self, layout: Layout, sharing: bool) -> None:
        self._layout, self._last = layout, np.zeros(layout.n_powers)
        self._kind_of_p = np.column_stack([layout.kind, np.full(layout.n_devices, -1)]).ravel()
        kinds = [kind for kind in (LOAD, GENERATOR) if sharing and kind in layout.kind]
        self._usual = dict.fromkeys(kinds, 0.5)  # mean square of a step's mean innovation
        self._surge, self._read = np.zeros(2), np.zeros(0, int)

    def widen(self, trial: Trial, belief: Belief, model: Model) -> NDArray:
        """Widen the belief for common jumps, and return the variances (K, C) for the others."""
        rows, added = trial.batch.rows, np.zeros(belief.parts.shape)
        own = (trial.used & (trial.meters.component[rows] != NONE)).nonzero()[0]
        components, slope = trial.meters.component[rows[own]], trial.meters.slope[rows[own]]
        moved = trial.innovation[own] / slope
        variance = (trial.update.variance + trial.noise)[own] / slope**2
        is_p, fading = components % 2 == 0, max(len(self._read) / _SURGE_READINGS, 1 / _SURGE_STEPS)
        self._read, squares = components[is_p], np.minimum(moved**2 / variance, _LARGEST_SQUARE)
        self._surge = exp(-fading) * self._surge + (squares.dot(is_p), len(self._read))
        if self._widen_common(components, moved, variance, belief, model):
            trial.linearise(trial.jacobian)
            variance = (trial.update.variance + trial.noise)[own] / slope**2
        excess = moved**2 / variance / _OWN_SIGMAS**2 - 1
        repeated = self._last[components] * moved > 0
        self._last[components] = trial.jumped[components] = moved * (excess > 0)
        if which := list({components[k]: k for k in (excess > 0).nonzero()[0]}.values()):
            components = components[which]
            shares = model.shares[:, components] * np.where(repeated[which], *_TILTS[::-1])
            added[:, components] = shares / shares.sum(axis=0) * (variance * excess)[which]
            model.note_jumps(components, excess[which] * _OWN_SIGMAS**2)
        return added

    def _widen_common(
        self, components: NDArray, moved: NDArray, variance: NDArray, belief: Belief, model: Model
    ) -> bool:
        found, directions = False, model.dynamics.noise.directions
        normalised = np.minimum(np.maximum(moved * variance**-0.5, -4.0), 4.0)
        for kind, usual in self._usual.items():
            among = self._kind_of_p[components] == kind
            if (count := np.count_nonzero(among)) < _FEWEST_FOR_COMMON:
                continue
            square = float(normalised.dot(among) / count) ** 2
            limit = max(_COMMON_SIGMAS**2 * usual, _CHANCE_SIGMAS**2 / count)
            self._usual[kind] += (min(square, limit, 1.0) - usual) / 30
            for direction in TOGETHER[kind] if square > limit else ():
                # The median jump less one standard error, by the sign test.
                sizes = np.sort(moved[among] / directions[components[among], direction])
                rank = int((count - count**0.5) / 2)
                if size := min(max(sizes[rank], -sizes[-1 - rank], 0.0), _LARGEST_COMMON):
                    found, added = True, size**2 / len(TOGETHER[kind])
                    belief.widen_along(directions[:, direction], added * _COMMON_SHARES)
                    model.note_common_jump(direction, square / limit)
        return found

    def surge(self) -> tuple[float, NDArray | float]:
        """Return factors for the variances of |v| and of the legs (2L,) that were not just read.

        When homes wake up, their loads turn restless an hour before the learning has caught up.
        Meanwhile the intervals follow the recent innovations; the estimate would hardly change.
        """
        excess = self._surge[0] / (self._surge[1] + 1) / _USUAL_SQUARE - 1
        if excess <= 0:
            return 1.0, 1.0
        read = np.isin(np.arange(self._layout.n_powers) // 2, self._read // 2)
        unread = self._layout.to_legs @ read == 0
        return 1 + excess * unread.mean(), 1 + excess * unread
