"""Loads do not move like Gaussian noise: now and then one of them jumps, or all of them do.

A surprise is met by widening the prior until it is ordinary, which is one step of a Student's t
update. It keeps one home's kettle from moving the others, and lets a cloud move them all.
"""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.dynamics import TOGETHER, Noise
from dsse_lib.estimators.tracker.layout import GENERATOR, LOAD, Layout

_OWN_SIGMAS, _COMMON_SIGMAS = 2.0, 2.0
# Which parts take a jump. One that is still there at the next reading was not a passing one.
_FIRST_TILT = np.array([2.0, 1.0, 1.0])[:, None]
_REPEATED_TILT = np.array([0.2, 1.0, 2.0])[:, None]
COMMON_SHARES = np.array([0.0, 0.5, 0.5])
_LARGEST_SURPLUS = 100.0
_CHANCE_SIGMAS = 3.5  # for independent surprises, whose mean square is 1 / count
_FEWEST_FOR_COMMON = 3
# Of a usual power. A kettle is ten times a small home's, and must not be passed on at that size.
_LARGEST_COMMON = 0.5


def _agreed_size(sizes: NDArray) -> float:
    """Return the size of the median less one standard error, by the sign test, or zero."""
    ordered = np.sort(sizes)
    rank = int((len(sizes) - len(sizes) ** 0.5) / 2)
    return float(max(ordered[rank], -ordered[-1 - rank], 0.0))


class Jumps:
    """Judges j own readings by their `channels`, how far they `moved` and its `variance`; (j,)."""

    def __init__(self, layout: Layout) -> None:
        self._last = np.zeros(layout.n_channels)
        self._kind_of_p = np.column_stack([layout.kind, np.full(layout.n_units, -1)]).ravel()
        self._kinds = [kind for kind in (LOAD, GENERATOR) if (layout.kind == kind).any()]
        self._usual = dict.fromkeys(self._kinds, 0.5)  # mean square of the readings' mean surprise

    def common(
        self, channels: NDArray, moved: NDArray, variance: NDArray, noise: Noise
    ) -> list[tuple[int, float, float]]:
        """Return each shared direction that has jumped, the variance to add, and the surprise."""
        found = []
        weight = variance**-0.5
        surprise = np.minimum(np.maximum(moved * weight, -4.0), 4.0)
        for kind in self._kinds:
            among = self._kind_of_p[channels] == kind
            count = np.count_nonzero(among)
            if count < _FEWEST_FOR_COMMON:
                continue
            square, usual = float(surprise @ among / count) ** 2, self._usual[kind]
            limit = max(_COMMON_SIGMAS**2 * usual, _CHANCE_SIGMAS**2 / count)
            self._usual[kind] += (min(square, limit, 1.0) - usual) / 30
            if square > limit:
                for direction in TOGETHER[kind]:
                    sizes = moved[among] / noise.directions[channels[among], direction]
                    if size := min(_agreed_size(sizes), _LARGEST_COMMON):
                        found.append((direction, size**2 / len(TOGETHER[kind]), square / limit))
        return found

    def own(
        self, channels: NDArray, moved: NDArray, variance: NDArray, usual_shares: NDArray
    ) -> tuple[NDArray, NDArray, NDArray] | None:
        """Return the i channels that jumped, the variances (K, i) to add, and their surplus."""
        surprise = moved**2 / variance
        jumped = surprise > _OWN_SIGMAS**2
        repeated = self._last[channels] * moved > 0
        self._last[channels] = moved * jumped
        if not np.count_nonzero(jumped):
            return None
        which = list({channels[k]: k for k in jumped.nonzero()[0]}.values())
        excess = surprise[which] / _OWN_SIGMAS**2 - 1
        shares = usual_shares[:, channels[which]] * np.where(
            repeated[which], _REPEATED_TILT, _FIRST_TILT
        )
        shares /= np.add.reduce(shares)
        surplus = np.minimum(excess * _OWN_SIGMAS**2, _LARGEST_SURPLUS)
        return channels[which], shares * (variance[which] * excess), surplus
