"""The tracker's model of the loads, and how it is learned from the steps as they pass.

The disturbance smoother (Durbin and Koopman, *Time Series Analysis by State Space Methods*, 4.5)
gives a score r for each step, and the likelihood's slope along an atom u is `(u'r)^2 - E (u'r)^2`.
The expectation comes from sending white noise, in place of the innovations, through the same pass.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.co_movement import CoMovement
from dsse_lib.estimators.tracker.daily_shape import Baseline
from dsse_lib.estimators.tracker.dynamics import SLOW, Dynamics, Evidence, Noise
from dsse_lib.estimators.tracker.layout import Layout, Shared
from dsse_lib.estimators.tracker.meters import Meters

_PROBES = 7
_STRETCHES = 3  # how far back each pass goes
_STRETCH_STEPS = (15, 90)
_HISTORY_STEPS = 1000


class Update(Protocol):
    """What a belief remembers of one conditioning step."""

    def pull_back(self, scores: NDArray, rng: np.random.Generator) -> NDArray:
        """Carry scores (K, C, j) from after the step to before it.

        Column 0 takes the real innovations, and the others random ones.
        """


class Step(NamedTuple):
    """One step of the filter: its transition (K,), its update if any, and its trusted readings."""

    minute: float
    decay: NDArray
    renewal: NDArray
    update: Update | None
    rows: NDArray
    values: NDArray

    def __deepcopy__(self, memo: dict) -> "Step":
        return self


@dataclass(eq=False)
class _Stretch:
    """Consecutive steps that were filtered with the same noise.

    `surplus` (C,) and `shared_surplus` (K, D) are the squared surprise that the filter put down to
    jumps, and so did not feel.
    """

    noise: Noise
    surplus: NDArray
    shared_surplus: NDArray
    steps: list[Step] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _History(Shared):
    minutes: NDArray  # (steps,)
    values: NDArray  # (steps, C) own readings, NaN where there is none


class Model:
    """The `dynamics` and the `baseline`, refitted after each stretch of steps."""

    def __init__(self, layout: Layout, without: frozenset[str], most_found: int) -> None:
        self.dynamics = Dynamics(layout, sharing="sharing" not in without)
        self.baseline = Baseline(layout)
        self._co_movement = CoMovement(layout.n_channels, most_found)
        self.shares = self.dynamics.own_changes(10.0) + 1e-300
        """(K, C) in proportion to how much each part adds to the surprises of a channel's meter."""
        self._without = without
        self._history = _History(np.zeros(0), np.zeros((0, layout.n_channels), np.float32))
        self._stretches: list[_Stretch] = []
        self._stretch_steps, self._lessons = _STRETCH_STEPS[0] // 3, 0
        self._begin_stretch()

    def _begin_stretch(self) -> None:
        noise = self.dynamics.noise
        fresh = _Stretch(noise, np.zeros(len(noise.directions)), np.zeros_like(noise.shared))
        self._stretches = [*self._stretches[1 - _STRETCHES :], fresh]

    def note_jumps(self, channels: NDArray, surplus: NDArray) -> None:
        """Count the squared surprise in jumps of these channels as evidence of their volatility."""
        np.add.at(self._stretches[-1].surplus, channels, surplus)

    def note_common_jump(self, direction: int, surplus: float) -> None:
        """The same for a jump along a shared direction."""
        self._stretches[-1].shared_surplus[SLOW, direction] += surplus

    def note(self, step: Step, meters: Meters) -> None:
        """Take in a step, and learn if it ends a stretch."""
        steps = self._stretches[-1].steps
        steps.append(step)
        if len(steps) < self._stretch_steps:
            return
        dynamics = self.dynamics
        minutes = np.array([each.minute for each in steps])
        values = meters.by_channel([(each.rows, each.values) for each in steps])
        self._history = history = _History(
            np.concatenate([self._history.minutes, minutes])[-_HISTORY_STEPS:],
            np.concatenate([self._history.values, values], dtype=np.float32)[-_HISTORY_STEPS:],
        )
        self._lessons += 1
        dynamics.note_step(float(np.median(np.diff(history.minutes[-100:]))))
        if "learning" not in self._without:
            evidence = _gather(self._stretches, np.random.default_rng(self._lessons))
            dynamics.learn(evidence)
            dynamics.note_sizes(values)
            self._co_movement.note_worth(evidence[0])
        if "daily shape" not in self._without:
            self.baseline.note(values, minutes)
            if self.baseline.is_due(step.minute):
                self.baseline.fit(step.minute, dynamics.size_kw)
        if "co-movement" not in self._without and self._co_movement.is_due(self._lessons):
            self._co_movement.fit(history.values, dynamics.step_min)
            dynamics.found = self._co_movement.directions

        counts = np.isfinite(history.values[-200:]).sum(axis=0)
        revisit = len(history.values[-200:]) / np.median(counts[counts > 0]) if counts.any() else 1
        dynamics.silent = np.isnan(history.values[-4 * self._stretch_steps :]).all(axis=0)
        dynamics.rebuild()
        self.shares = dynamics.own_changes(revisit * dynamics.step_min) + 1e-300
        # Telling the fast part from the slow takes a few readings of each meter in one pass.
        self._stretch_steps = int(np.clip(revisit, *_STRETCH_STEPS))
        self._begin_stretch()


def _gather(stretches: list[_Stretch], rng: np.random.Generator) -> list[Evidence]:
    """Return the evidence of each stretch, newest first, given all readings up to the last."""
    n_parts, _, n_units = stretches[0].noise.own.shape
    scores = np.zeros((n_parts, 2 * n_units, 1 + _PROBES))
    evidence = []
    for stretch in reversed(stretches):
        noise = stretch.noise
        kept = np.empty((n_parts, 2 * n_units, len(stretch.steps), 1 + _PROBES))
        for t, step in reversed(list(enumerate(stretch.steps))):
            if step.update is not None:
                scores = step.update.pull_back(scores, rng)
            kept[:, :, t] = scores
            scores = scores * step.decay[:, None, None]
        # Columns of `weights`: the sum over steps of the real score, and of the probes' mean.
        renewal = np.array([step.renewal for step in stretch.steps])
        kinds = np.array([[1, 0]] + [[0, 1 / _PROBES]] * _PROBES)
        weights = (renewal.T[:, :, None, None] * kinds).reshape(n_parts, -1, 2)
        own, shared = noise.squared_scores(kept.reshape(n_parts, 2 * n_units, -1), weights)
        seen = own[..., 0] + _spread(stretch.surplus, noise, own[..., 1])
        shared_seen = shared[..., 0] + stretch.shared_surplus
        evidence.append(Evidence(noise, seen, own[..., 1], shared_seen, shared[..., 1]))
    return evidence


def _spread(surplus: NDArray, noise: Noise, expected: NDArray) -> NDArray:
    """Share each channel's surplus (C,) among its unit's atoms (K, 3, U), as its surprises are."""
    q_with_p = noise.own[:, 0] * noise.q_per_p**2
    reach = np.zeros((2, *expected.shape))
    reach[0, :, :2] = reach[1, :, 2] = 1
    reach[1, :, 0] = q_with_p / (q_with_p + noise.own[:, 2] + 1e-300)
    share = reach * expected
    share[..., -1] = 0
    share[0, SLOW, 1, -1] = share[1, SLOW, 2, -1] = 1  # a source that has jumped will move again
    share /= share.sum(axis=(1, 2), keepdims=True) + 1e-300
    return np.einsum("ckau,uc->kau", share, surplus.reshape(-1, 2))
