"""How the regulators will answer a change in the powers or the source, to first order.

A tap that follows its control undoes what moves the voltage that the control senses, and one that
is held undoes nothing. The share that each has undone in the past is taken for the future too.
"""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.physics import Jacobian
from dsse_lib.estimators.tracker.supply import Supply
from dsse_lib.network.controls import branch_of, control_error
from dsse_lib.network.feeder import GROUND

_PRIOR_MOVES = 8  # of one step each, that the regimes' view of a regulator counts for
_LEAST_SAY, _NUDGE_PU = 0.1, 1e-9


class Regulation:
    """Fitted to `past` values (T, n) of x, the powers and the supply."""

    def __init__(self, jacobian: Jacobian, supply: Supply, past: NDArray) -> None:
        layout, past = jacobian.point.layout, past - past.mean(axis=0)
        is_lawful = supply.regimes.weights[:, 1].sum() * supply.is_open[layout.settings]
        self._answers: list[tuple[int, NDArray]] = []  # a tap's place in x, and its gradient (n,)
        for k, (name, quantity) in enumerate(layout.setting_names):
            place = layout.n_powers + layout.settings.start + k
            if quantity != "tap" or abs((sensed := _gradient(jacobian, name))[place]) < _LEAST_SAY:
                continue
            # Regulators nearer to the source come earlier in x, and act first.
            undoing = -sensed / sensed[place] * (np.arange(len(sensed)) < place)
            asked, weight = past @ undoing, _PRIOR_MOVES * supply.settings.steps.size[k] ** 2
            share = (asked @ past[:, place] + weight * is_lawful[k]) / (asked @ asked + weight)
            self._answers.append((place, np.clip(share, 0, 1) * undoing))

    def added(self, changes: NDArray) -> NDArray:
        """Return changes of x (n, k) with the regulators' answers to them."""
        changes = changes.copy()
        for place, gradient in self._answers:
            changes[place] += gradient @ changes
        return changes

    def removed(self, changes: NDArray) -> NDArray:
        """Undo `added`."""
        changes = changes.copy()
        for place, gradient in reversed(self._answers):
            changes[place] -= gradient @ changes
        return changes


def _gradient(jacobian: Jacobian, regulator: str) -> NDArray:
    """Return the gradient (n,) in x of the relative voltage that a regulator's control senses."""
    feeder, voltage_pu = jacobian.sensors.feeder, jacobian.point.unturned_pu
    branch, by_parts = branch_of(feeder, regulator), np.zeros(2 * len(voltage_pu))
    error, node = control_error(feeder, branch, voltage_pu)
    for part in (2 * branch.nodes[branch.nodes != GROUND][:, None] + [0, 1]).ravel():
        nudged = voltage_pu.copy()
        nudged.view(float)[part] += _NUDGE_PU
        by_parts[part] = (control_error(feeder, branch, nudged)[0] - error) / _NUDGE_PU
    by_powers = jacobian.by_powers(np.nan_to_num(by_parts))  # its law may be unknown
    return np.append(by_powers, jacobian.magnitude_by_supply[node])
